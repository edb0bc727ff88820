"""A table of series: its columns by name, as means over the periods that are asked for."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.files.cells import read_cells
from pypsa_prosumer.files.header import TIME_HEADER, find_header
from pypsa_prosumer.files.labels import UNITS, Names, key, quoted, split_unit, suggestion
from pypsa_prosumer.files.options import ReadOptions
from pypsa_prosumer.files.periods import HOUR, Periods, minutes, read_periods
from pypsa_prosumer.files.stamps import is_clock, is_stamp, read_stamps
from pypsa_prosumer.files.table import Array, Rows, Table

_PREFERRED_TIME = ("settlementdate", "intervaldatetime", "snapshot", "timestep")
_REGION_HEADERS = ("region", "regionid")
_DEMAND_HEADERS = ("totaldemand", "operationaldemand")


@dataclass(frozen=True)
class Quantity:
    """What a series must be: its unit, as in the component's attribute table, and its range."""

    unit: str
    low: float = -math.inf
    high: float = math.inf


@dataclass(frozen=True)
class Source:
    """Where one series is in a table: a column, in all rows or in those of one region."""

    column: int
    region: str | None = None


class SeriesFile:
    """A table with a row for each time and a column for each series, or AEMO's rows by region.

    `zone` is the clock on which periods are asked for, if it is known.
    """

    def __init__(
        self, path: Path, options: ReadOptions, likely_sheet: str, zone: str | None
    ) -> None:
        cells = read_cells(path, options, likely_sheet)
        self.table = table = Table(cells, find_header(cells), options)
        self._zone = zone
        self._periods: dict[str | None, Periods] = {}
        first = [table.cell(0, column) for column in range(len(table.headers))]
        keys = [key(header) for header in table.headers]

        dated = [column for column, cell in enumerate(first) if is_stamp(cell)]
        dated.sort(key=lambda column: keys[column] not in _PREFERRED_TIME)
        timed = [column for column, name in enumerate(keys) if TIME_HEADER.search(name)]
        self.time_column = time = [*dated, *timed, 0][0]
        follows = time + 1 < len(first) and is_clock(first[time + 1])
        clock = time + 1 if follows and ":" not in first[time] else None
        self.stamps = (
            read_stamps(table, time, clock) if dated or not table.counts_rows(time) else None
        )

        others = [
            column
            for column in range(len(keys))
            if column not in (*dated, time, clock) and not table.is_filler(column)
        ]
        self._region = next((c for c in others if keys[c] in _REGION_HEADERS), None)
        if self._region is None:
            names, self.sources = [table.headers[c] for c in others], list(map(Source, others))
        else:
            names = list(dict.fromkeys(table.column(self._region)))
            column = self._value_column([c for c in others if c != self._region])
            self.sources = [Source(column, name) for name in names]
        self.names = Names(names, units=True)
        if not names:
            raise table.error("there is no column beside the times. Add the series.")

    def _value_column(self, columns: list[int]) -> int:
        headers = self.table.headers
        demand = [c for c in columns if key(split_unit(headers[c])[0]) in _DEMAND_HEADERS]
        if len(demand or columns) != 1:
            raise self.table.error(
                "a table with rows by region needs one column of values, or AEMO's TOTALDEMAND. "
                "Delete the others, or give each region a column."
            )
        return (demand or columns)[0]

    def find(self, name: str) -> Source | None:
        """Return the series of that name, however it is spelt."""
        found = self.names.find(name)
        if len(found) > 1:
            both = " and ".join(quoted(self.names.names[place]) for place in found[:2])
            raise self.table.error(f"{both} both stand for {name!r}. Delete or rename one.")
        return self.sources[found[0]] if found else None

    def find_own(self, name: str) -> Source | None:
        """Return the series named after a component. What looks like a unit in its name is none."""
        source = self.find(name)
        if source and key(self.table.headers[source.column]) == key(name):
            self.table.units[source.column] = None
        return source

    def require(self, name: str) -> Source:
        """Return the series of that name, or raise an error that offers the closest."""
        if source := self.find(name):
            return source
        kind = "column" if self._region is None else "region"
        remedy = suggestion(name, self.names.names)
        raise self.table.error(f"there is no {kind} {quoted(name)}. Add or rename one. {remedy}")

    def unit(self, source: Source) -> str | None:
        """Return the kind of unit that a series' header states."""
        stated = self.table.units[source.column]
        return UNITS[stated][0] if stated else None

    def rows(self, source: Source) -> Rows:
        """Return a series' rows, in the order of the file."""
        if self._region is None:
            return np.arange(len(self.table))
        return np.flatnonzero(np.array(self.table.column(self._region), object) == source.region)

    def periods(self, source: Source) -> Periods:
        """Return the periods for which a series has rows."""
        if self.stamps is None:
            raise self.table.error(
                "it numbers the rows, but dates are needed. Write them as 2010-01-12 13:30.",
                column=self.time_column,
            )
        if source.region not in self._periods:
            self._periods[source.region] = read_periods(
                self.table, self.time_column, self.stamps, self.rows(source), self._zone
            )
        return self._periods[source.region]

    def by_row(self, source: Source, quantity: Quantity, hours: Array) -> Array:
        """Return a series whose rows are the snapshots themselves, of the given lengths."""
        rows = self.rows(source)
        values = self._values(source, quantity, rows, hours)
        if np.isnan(values).any():
            raise self._empty_cell(source, rows[np.isnan(values).argmax()])
        return values

    def means(
        self, source: Source, quantity: Quantity, starts: pd.DatetimeIndex, hours: Array
    ) -> Array:
        """Return a series' mean over each period that has the given start and length."""
        periods = self.periods(source)
        step, origin = round(periods.step.total_seconds()), periods.starts[0]
        values = self._values(source, quantity, periods.rows, step / 3600)
        slots = np.asarray((periods.starts - origin) // periods.step)
        begin = np.asarray((starts - origin) // pd.Timedelta(seconds=1))
        end = begin + np.round(hours * 3600).astype(int).clip(1)
        if (outside := (begin < 0) | (end > (slots[-1] + 1) * step)).any():
            how = " (its stamps mark the end of each period)" * periods.stamped_at_end
            raise self.table.error(
                f"it runs from {origin} to {periods.starts[-1] + periods.step}{how}, but the "
                f"period from {starts[outside][0]} is needed. Give a file that covers every period."
            )
        if step > (end - begin).max():
            self.table.warn(
                f"its step is {minutes(periods.step)}, so each value holds for several snapshots."
            )

        # One entry for each pair of a period asked for and a period of the file that overlaps it.
        counts = (end - 1) // step - begin // step + 1
        owner = np.repeat(np.arange(len(begin)), counts)
        slot = np.arange(len(owner)) + (begin // step - counts.cumsum() + counts)[owner]
        overlap = np.minimum(end[owner], (slot + 1) * step) - np.maximum(begin[owner], slot * step)
        found = self._at(source, periods, slots, values, slot)
        return np.bincount(owner, found * (overlap / (end - begin)[owner])).astype(float)

    def _values(
        self, source: Source, quantity: Quantity, rows: Rows, hours: Array | float
    ) -> Array:
        values = self.table.numbers(source.column, quantity.unit, rows, hours)
        if (bad := (values < quantity.low) | (values > quantity.high)).any():
            row, value = rows[bad.argmax()], values[bad.argmax()]
            fault = f"is below {quantity.low:g}. Correct it, or empty the cell if it marks a gap."
            if value > quantity.high:
                fault = f"is above {quantity.high:g} {quantity.unit}. Correct it."
                if quantity.unit == "per unit":
                    fault += " If the column is in per cent, end its header with (%)."
            cell = quoted(self.table.cell(row, source.column))
            raise self.table.error(f"{cell} {fault}", row, source.column)
        return values

    def _at(
        self, source: Source, periods: Periods, slots: Rows, values: Array, slot: Rows
    ) -> Array:
        """Return the values in the wanted `slot`s, of which the file has `slots`."""
        known = ~np.isnan(values)
        edges = np.concatenate([[-np.inf], slots[known], [np.inf]])
        after = np.searchsorted(edges, slot)
        missing = edges[after] != slot
        if not missing.any():
            return values[known][after - 1]
        gap = (edges[after] - edges[after - 1] - 1) * (periods.step / HOUR)
        refused = missing & (gap > self.table.options.fill_gaps + 1e-9)
        at = (refused if refused.any() else missing).argmax()
        when = periods.starts[0] + int(slot[at] + periods.stamped_at_end) * periods.step
        if not refused.any():
            count = len(np.unique(slot[missing]))
            self.table.warn(f"interpolated {count} missing periods, the first at {when}.")
            return np.interp(slot, slots[known], values[known])
        place = np.searchsorted(slots, slot[at])
        fill = (
            f", or set the read option fill_gaps={math.ceil(gap[at])} to interpolate"
            if gap[at] < math.inf
            else ""
        )
        if slots[place] == slot[at]:
            raise self._empty_cell(source, periods.rows[place], fill)
        clocks = ""
        if gap[at] == 1 and not self.table.options.timezone:
            clocks = " If the clocks went forward, set timezone, such as Australia/Sydney, instead."
        raise self.table.error(
            f"{gap[at]:g} h are missing before this row, from {when}, at a step of "
            f"{minutes(periods.step)}. Add the rows{fill}.{clocks}",
            periods.rows[place],
        )

    def _empty_cell(self, source: Source, row: int, fill: str = "") -> InputError:
        return self.table.error(f"the value is missing. Fill it in{fill}.", row, source.column)
