"""The values that a table of prosumers gives: for each aggregator, and for each snapshot."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import BEHAVIOURS
from pypsa_prosumer.files.labels import Names, quoted, suggestion
from pypsa_prosumer.files.options import options_for
from pypsa_prosumer.files.prosumer_table import INPUTS, ProsumerTable, Reference
from pypsa_prosumer.files.series import Quantity, SeriesFile, Source
from pypsa_prosumer.files.snapshots import on_snapshots
from pypsa_prosumer.files.table import Array

Series = dict[str, dict[int, Array]]  # by attribute and row

_TRUTH = {
    **dict.fromkeys(("true", "t", "yes", "y", "1", "1.0", "wahr", "vrai"), True),
    **dict.fromkeys(("false", "f", "no", "n", "0", "0.0", "falsch", "faux"), False),
}
_COMPONENTS = {"bus": "buses", "load": "loads", "pv_generator": "generators"}
_UNITS = {**INPUTS["unit"].fillna("per unit"), "share": "per unit", "homes": "a count"}
_RANGES = {"demand": (0, np.inf), "pv_p_max_pu": (0, 1.5)}


def read_static(n: pypsa.Network, given: ProsumerTable) -> pd.DataFrame:
    """Return the table's values by row, with None where a cell is empty or names a file."""
    columns = {attr: _column(n, given, attr, column) for attr, column in given.columns.items()}
    return pd.DataFrame(columns, dtype=object)


def _column(n: pypsa.Network, given: ProsumerTable, attr: str, column: int) -> list[Any]:
    table = given.table
    kind = INPUTS["type"].get(attr)
    if attr in _COMPONENTS or attr == "behaviour":
        known = BEHAVIOURS if attr == "behaviour" else n.components[_COMPONENTS[attr]].names
        choices = Names(known)
        cells = table.column(column)
        for row, cell in enumerate(cells):
            if cell and len(choices.find(cell)) != 1:
                where = "a behaviour" if attr == "behaviour" else f"in n.{_COMPONENTS[attr]}"
                fault = f"{quoted(cell)} is not {where}. {suggestion(cell, known)}"
                raise table.error(fault, row, column)
        return [choices.names[choices.find(cell)[0]] if cell else None for cell in cells]
    if kind == "string":
        return [cell or None for cell in table.names(column)]
    if kind == "boolean":
        for row, cell in enumerate(table.column(column)):
            if cell and cell.lower() not in _TRUTH:
                raise table.error(f"{quoted(cell)} is unclear. Write true or false.", row, column)
        return [_TRUTH.get(cell.lower()) for cell in table.column(column)]

    rows = np.setdiff1d(np.arange(len(table)), list(given.references.get(attr, ()))).astype(int)
    values = np.full(len(table), np.nan)
    if rows.size:
        values[rows] = table.numbers(column, _UNITS[attr], rows)
    for row in rows:
        cell = table.cell(row, column)
        if np.isnan(values[row]) and cell and attr not in ("p_set", "q_set"):
            fault = f"{quoted(cell)} is no value. Give one, or empty the cell for the default."
            raise table.error(fault, row, column)
        if kind == "int" and cell and not values[row].is_integer():
            raise table.error(f"{quoted(cell)} is not a whole number. Correct it.", row, column)
    return [None if np.isnan(value) else value for value in values.tolist()]


class SeriesReader:
    """Reads the series of a table's aggregators, opening each file once."""

    def __init__(self, n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame) -> None:
        self._n, self._given, self._static = n, given, static
        self._files: dict[tuple[Path, str | None], SeriesFile] = {}
        self._read: dict[tuple[SeriesFile, Source, Quantity], Array] = {}

    def read(self) -> Series:
        """Return the series that cells name, and those of companion files and sheets."""
        series: Series = {}
        for attr, rows in self._given.references.items():
            for row, reference in rows.items():
                file = self._open(reference, attr)
                source = self._named_source(file, reference, row)
                series.setdefault(attr, {})[row] = self._values(file, source, attr, row)
        for attr, reference in self._given.companions.items():
            file = self._open(reference, attr)
            for row, source in self._own_sources(file).items():
                if row in series.setdefault(attr, {}):
                    fault = f"{attr} is also in {file.table.source}. Give it in one place."
                    raise self._given.table.error(fault, row)
                series[attr][row] = self._values(file, source, attr, row)
        return series

    def _open(self, reference: Reference, attr: str) -> SeriesFile:
        path = reference.path
        place = (path, attr if path.suffix.lower().startswith(".xls") else None)
        if place not in self._files:
            options = options_for(path, self._given.read_options)
            if path == self._given.path:  # There, the option is about the table's own sheet.
                options = replace(options, sheet=reference.sheet)
            self._files[place] = SeriesFile(path, options, attr, options.network_timezone)
        return self._files[place]

    def _named_source(self, file: SeriesFile, reference: Reference, row: int) -> Source:
        if reference.column:
            return file.require(reference.column)
        name, bus = self._static.at[row, "name"], self._static.at[row, "bus"]
        if source := file.find_own(name) or file.find_own(bus):
            return source
        if len(file.sources) > 1:
            raise file.table.error(
                f"no column is named {quoted(name)} or {quoted(bus)}, as row "
                f"{self._given.table.lines[row]} of {self._given.path.name} needs. Rename one, or "
                f"choose one there, as in {reference.path.name}#{file.names.names[0]}."
            )
        return file.sources[0]

    def _own_sources(self, file: SeriesFile) -> dict[int, Source]:
        names = self._static["name"]
        exact = Names(names)
        sources = {row: source for row, name in enumerate(names) if (source := file.find_own(name))}
        used = set(sources.values())
        for label, source in zip(file.names.names, file.sources, strict=True):
            if source not in used:
                fault = f"{quoted(label)} is no aggregator of the table. {suggestion(label, names)}"
                raise file.table.error(fault)
        # Of "a" and "A", a column "a" belongs to the first alone.
        label_of = dict(zip(file.sources, file.names.names, strict=True))
        return {r: s for r, s in sources.items() if r in (exact.find(label_of[s]) or [r])}

    def _values(self, file: SeriesFile, source: Source, attr: str, row: int) -> Array:
        quantity, size = Quantity(_UNITS[attr], *_RANGES.get(attr, ())), 1.0
        if attr == "pv_p_max_pu" and file.unit(source) in ("MW", "MWh"):
            quantity, size = Quantity("MW", 0), self._static.loc[row].get("pv_p_nom")
            if not size:
                raise self._given.table.error(
                    f"{file.table.place(column=source.column)} is PV output, which needs the "
                    "size of that PV. Give it as pv_p_nom.",
                    row,
                )
        if (file, source, quantity) not in self._read:
            self._read[file, source, quantity] = on_snapshots(self._n, file, source, quantity)
        return self._read[file, source, quantity] / size
