"""The values that a table of prosumers gives: for each aggregator, and for each snapshot."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import BEHAVIOURS, NAME
from pypsa_prosumer.dates import parse_timezone
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.attributes import HOURS_OF_DAY
from pypsa_prosumer.io.cells import Array
from pypsa_prosumer.io.choice import FileSeries
from pypsa_prosumer.io.labels import Names, key, quoted, suggestion
from pypsa_prosumer.io.options import options_for
from pypsa_prosumer.io.prosumer_table import FileReference, ProsumerTable
from pypsa_prosumer.io.reading import needs_size, read_values
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.snapshots import Snapshots
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.units import unit_of

SeriesByRow = dict[str, dict[int, Array]]  # by attribute and row

_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "1,0", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "0,0", "falsch", "faux"), False),
}
_SPAN = re.compile(r"([0-9]{1,2})(?::([0-5][0-9]))?\s*(?:-|–|to)\s*([0-9]{1,2})(?::([0-5][0-9]))?")
_COMPONENTS = {"bus": "buses", "load": "loads", "pv_generator": "generators"}


def read_static(n: pypsa.Network, given: ProsumerTable, owners: Sequence[str] = ()) -> pd.DataFrame:
    """Return the table's values by row, in every column that it may have.

    A value is None if its cell is empty or names a file, or if the table lacks its column.
    `owners` are the aggregators that a store or a charge may name.
    """
    lists = {attr: (f"in n.{name}", n.components[name].names) for attr, name in _COMPONENTS.items()}
    lists |= {"behaviour": ("a behaviour", BEHAVIOURS), "aggregator": ("an aggregator", owners)}
    lists |= {attr: (f"a {attr}", words) for attr, words in given.kind.words.items()}
    columns = {attr: _column(given, attr, c, lists.get(attr)) for attr, c in given.columns.items()}
    columns |= {attr: [None] * len(given.table) for attr in given.kind.units if attr not in columns}
    return pd.DataFrame({attr: pd.Series(cells, dtype=object) for attr, cells in columns.items()})


def _column(
    given: ProsumerTable, attr: str, column: int, allowed: tuple[str, Sequence[str]] | None
) -> list[Any]:
    table, unit = given.table, given.kind.units[attr]
    kind = given.kind.inputs["type"].get(attr)
    if unit == HOURS_OF_DAY:
        return [_hours_of_day(table, row, column) for row in range(len(table))]
    if allowed:
        where, known = allowed
        choices = Names(known)
        cells = table.column(column)
        for row, cell in enumerate(cells):
            if cell and len(choices.find(cell)) != 1:
                fault = f"{quoted(cell)} is not {where}. {suggestion(cell, known)}"
                raise table.error(fault, row, column)
        return [choices.names[choices.find(cell)[0]] if cell else None for cell in cells]
    if attr == "timezone":
        return [_timezone(table, row, column) for row in range(len(table))]
    if kind == "string":
        return [cell or None for cell in table.names(column)]
    if kind == "boolean":
        for row, cell in enumerate(table.column(column)):
            if cell and cell.lower() not in _TRUTH:
                raise table.error(f"{quoted(cell)} is unclear. Write true or false.", row, column)
        return [_TRUTH.get(cell.lower()) for cell in table.column(column)]

    rows = np.setdiff1d(np.arange(len(table)), list(given.references.get(attr, ()))).astype(int)
    values = np.full(len(table), np.nan)
    stated, units = _stated_unit(table, attr, column), _row_units(given, unit)
    for unit in set(units[rows].tolist()):
        # A household's figures stay in the unit of their name, such as kW.
        here, own = rows[units[rows] == unit], unit_of(unit) if kind is None else None
        found = table.numbers(column, own.kind if own else unit, here, stated or (own and unit))
        values[here] = found / (own.factor if own else 1)
    for row in rows:
        cell = table.text[row, column]
        if np.isnan(values[row]) and cell and not given.kind.is_optional(attr):
            fault = f"{quoted(cell)} is not a value. Give one, or empty the cell for the default."
            raise table.error(fault, row, column)
        if kind == "int" and cell and not values[row].is_integer():
            raise table.error(f"{quoted(cell)} is not a whole number. Correct it.", row, column)
    return [None if np.isnan(value) else value for value in values.tolist()]


def _row_units(given: ProsumerTable, unit: str) -> np.ndarray:
    """Return a column's unit in each row. For a charge, "MWh or MW" depends on its `measure`."""
    if " or " not in unit:
        return np.full(len(given.table), unit)

    def cells(attr: str) -> np.ndarray:
        default, column = given.kind.inputs.at[attr, "default"], given.columns.get(attr)
        texts = [""] * len(given.table) if column is None else given.table.column(column)
        return np.array([key(text) or default for text in texts])

    energy, peak = unit.split(" or ")
    monthly = np.where(cells("period") == "month", f"{peak}/month", peak)  # as in $/kW/month
    return np.where(cells("measure") == "peak", monthly if "currency" in peak else peak, energy)


def _stated_unit(table: TextTable, attr: str, column: int) -> str | None:
    return table.unit(column) if key(table.headers[column]) != key(attr) else None


def _timezone(table: TextTable, row: int, column: int) -> str | None:
    try:
        return parse_timezone(table.text[row, column])
    except InputError as error:
        raise table.error(str(error), row, column) from error


def _hours_of_day(
    table: TextTable, row: int, column: int
) -> tuple[tuple[float, float], ...] | None:
    """Read spans such as "18 to 7" and "6:30-9, 18-22"."""
    text = table.text[row, column]
    if re.sub(r"and|[\s,;&]", "", _SPAN.sub("", text.lower())):
        fault = f"{quoted(text)} are not hours of the day. Write them as in 6 to 9, 17:30 to 22."
        raise table.error(fault, row, column)
    spans = (list(map(int, match.groups("0"))) for match in _SPAN.finditer(text.lower()))
    return tuple((a + b / 60, c + d / 60) for a, b, c, d in spans) or None


def is_given(static: pd.DataFrame, series: SeriesByRow, attr: str, row: int) -> bool:
    """Return whether a row gives an attribute."""
    return row in series.get(attr, ()) or static.at[row, attr] is not None


@contextmanager
def errors_with_row(
    table: TextTable, static: pd.DataFrame, component: str = NAME
) -> Iterator[None]:
    """Put the file and the row before an error about one of the table's components."""
    try:
        yield
    except InputError as error:
        named = (
            row for row, name in static["name"].items() if f"{component} {name!r}" in str(error)
        )
        raise table.error(str(error), next(named, None)) from error


class SeriesReader:
    """Reads the series of a table's aggregators, opening each file once."""

    def __init__(self, n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame) -> None:
        self._given, self._static = given, static
        self._snapshots, self._buses = Snapshots.of(n), Names(n.c.buses.names)
        self._files: dict[tuple[Path, str | None], SeriesFile] = {}
        self._read: dict[tuple[tuple[FileSeries, ...], str, float | None], Array] = {}

    def read(self) -> SeriesByRow:
        """Return the series that cells name, and those of companion files and sheets."""
        series: SeriesByRow = {}
        for attr, rows in self._given.references.items():
            for row, reference in rows.items():
                file = self._open(reference, attr)
                sources = self._named_sources(file, reference, attr, row)
                series.setdefault(attr, {})[row] = self._values(file, sources, attr, row)
        for attr, reference in self._given.companions.items():
            file = self._open(reference, attr)
            for row, source in self._own_sources(file, attr).items():
                if row in series.setdefault(attr, {}):
                    fault = f"{attr} is also in {file.table.source}. Give it in one place."
                    raise self._given.table.error(fault, row)
                series[attr][row] = self._values(file, [source], attr, row)
        return series

    def _open(self, reference: FileReference, attr: str) -> SeriesFile:
        path = reference.path
        place = (path, attr if path.suffix.lower().startswith(".xls") else None)
        if place not in self._files:
            options = options_for(path, self._given.read_options)
            if path == self._given.path:  # There, the option is about the table's own sheet.
                options = replace(options, sheet=reference.sheet)
            options = self._snapshots.with_defaults(options)
            self._files[place] = SeriesFile(path, options, attr, options.network_timezone)
        return self._files[place]

    def _named_sources(
        self, file: SeriesFile, reference: FileReference, attr: str, row: int
    ) -> list[FileSeries]:
        table, column = self._given.table, self._given.columns[attr]
        name, bus = self._static.at[row, "name"], self._static.at[row, self._given.kind.needs[0]]
        with self._naming(row):
            sources = file.catalogue.choose(reference.column, attr, [name, bus])
        label = sources[0].labels[0]
        asked = reference.column or key(label) in map(key, (name, bus))
        if not asked and self._buses.find(label):
            file.table.warn(f"its {quoted(label)} is read for {quoted(bus)}.")
        unit = _stated_unit(table, attr, column)
        return [replace(source, default_unit=unit) for source in sources]

    def _own_sources(self, file: SeriesFile, attr: str) -> dict[int, FileSeries]:
        names, catalogue = self._static["name"], file.catalogue
        exact = Names(names)
        sources = {r: s for r, name in enumerate(names) if (s := catalogue.find_own(name, attr))}
        used = {source.labels[0] for source in sources.values()}
        for label in (source.labels[0] for source in catalogue.series):
            if label not in used:
                fault = f"{quoted(label)} is not among the table's {self._given.kind.noun}s."
                raise file.error(f"{fault} {suggestion(label, names)}")
        # Of "a" and "A", a column "a" belongs to the first alone.
        return {r: s for r, s in sources.items() if r in (exact.find(s.labels[0]) or [r])}

    def _values(self, file: SeriesFile, sources: list[FileSeries], attr: str, row: int) -> Array:
        size = self._static.at[row, "pv_p_nom"] if attr == "pv_p_max_pu" else None
        if not any(needs_size(source) for source in sources):
            size = None
        if (known := (tuple(sources), attr, size)) not in self._read:
            with self._naming(row):
                quantity = self._given.kind.quantity(attr)
                values = read_values(
                    file, sources, attr, quantity, self._snapshots, size, "pv_p_nom"
                )
            self._read[known] = values
        return self._read[known]

    @contextmanager
    def _naming(self, row: int) -> Iterator[None]:
        """Add to an error about a file of series which row of the table reads it."""
        try:
            yield
        except InputError as error:
            line = self._given.table.lines[row]
            raise InputError(f"{error} (Read for {self._given.path.name}, row {line}.)") from error
