"""Read a file's series as means over the periods that are asked for."""

import logging
import math
from functools import lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import MAX_CELLS, Array, Rows, check_shape
from pypsa_prosumer.io.choice import Catalogue, FileSeries
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.periods import Periods, minutes, read_periods, repeat_year
from pypsa_prosumer.io.publishers import read_files
from pypsa_prosumer.io.registers import is_cumulative, refuse_running_totals
from pypsa_prosumer.io.stamps import DAY
from pypsa_prosumer.io.times import TYPICAL_YEAR
from pypsa_prosumer.io.values import Quantity, SeriesValues
from pypsa_prosumer.io.zones import Seconds, as_seconds, as_time, fixed, standard_offset, to_utc

logger = logging.getLogger(__name__)

_METERED = ("MW", "MVar")


class SeriesFile:
    """The series in a file, an archive or the files of a pattern, in any layout.

    `attribute` is what they are read for. `zone` is the clock on which periods are asked for, if
    it is known.
    """

    def __init__(self, path: Path, options: ReadOptions, attribute: str, zone: str | None) -> None:
        try:
            parsed = read_files(path, options, attribute)
        except MemoryError as error:
            raise InputError(f"{path} does not fit in memory. Read fewer files at once.") from error
        self.table, self.options, self.zone = parsed[0][1].table, options, zone
        files = {meta.table.cells.file(row) for _, meta in parsed for row in (0, -1)}
        self.name = self.table.source if len(files) == 1 else str(path)
        self.catalogue, self._attribute = Catalogue(self.name, parsed), attribute
        self.error = self.catalogue.error
        # A file may hold thousands of series, so only the periods of the latest few are kept.
        self.periods = lru_cache(4)(lambda series: read_periods(SeriesValues(series), zone))

    def require(self, name: str) -> FileSeries:
        """Return the series of that name, or raise an error that offers the closest."""
        first, *others = self.catalogue.choose(name, self._attribute)
        if others:
            raise self.error(f"there is no column {quoted(name)}. Add or rename one.")
        return first

    def own_starts(self, series: FileSeries) -> pd.DatetimeIndex:
        """Return the start of every period from a series' first to its last."""
        periods = self.periods(series)
        count = (periods.begins[-1] - periods.begins[0]) // periods.seconds + 1
        check_shape(self.name, count, count)
        starts = pd.date_range(periods.starts[0], periods=count, freq=periods.step, name="snapshot")
        if not periods.zone or not self.zone:
            return starts
        zoned = starts.tz_localize(fixed(standard_offset(self.zone))).tz_convert(self.zone)
        return starts if (zoned.tz_localize(None) == starts).all() else zoned

    def by_row(self, series: FileSeries, quantity: Quantity, hours: Array) -> Array:
        """Return a series whose rows are the snapshots themselves, of the given lengths."""
        given, rows = SeriesValues(series), np.arange(len(hours))
        if is_cumulative(given):
            raise self.error("running totals need dates. Write them as 2010-01-12 13:30.")
        values = given.convert(given["number"], quantity, hours)
        if quantity.unit in _METERED:
            refuse_running_totals(given, rows, hours.sum())
        given.check(quantity, values, rows)
        if np.isnan(values).any() and not quantity.may_be_empty:
            raise given.missing_error(int(np.isnan(values).argmax()))
        stamps = series.parts[0].stamps
        clock = stamps.clock[series.frames[0].index] if stamps else None
        span = "" if clock is None else f", from {as_time(clock[0])} to {as_time(clock[-1])}"
        self._log(series, quantity, stamps.zone if stamps else None, f"a row a snapshot{span}")
        return values

    def means(
        self, series: FileSeries, quantity: Quantity, starts: pd.DatetimeIndex, hours: Array
    ) -> Array:
        """Return a series' mean over each period that has the given start and length."""
        in_file = self.periods(series)
        values = in_file.values.convert(in_file.numbers, quantity, in_file.hours)
        if quantity.unit in _METERED:
            covered = len(in_file.begins) * in_file.seconds / 3600
            refuse_running_totals(in_file.values, pd.unique(in_file.positions), covered)
        begin = self._on_clock(starts, in_file)
        end = begin + np.round(hours * 3600).astype(int).clip(1)
        periods = self._covering(in_file, begin, end)
        self._check_clock_changes(periods, values, begin.min(), end.max())
        step, origin = periods.seconds, periods.begins[0]
        begin, end = begin - origin, end - origin

        # One entry for each pair of a period asked for and a period of the file that overlaps it.
        counts = (end - 1) // step - begin // step + 1
        if counts.sum() > MAX_CELLS:
            raise self.error(f"its step of {minutes(step)} is too short. Resample the file.")
        owner = np.repeat(np.arange(len(begin)), counts)
        slot = np.arange(len(owner)) + (begin // step - counts.cumsum() + counts)[owner]
        overlap = np.minimum(end[owner], (slot + 1) * step) - np.maximum(begin[owner], slot * step)
        found, used = self._at(periods, values, slot)
        periods.values.check(quantity, values, used)
        if (longest := 3600 * periods.hours[used].max(initial=0)) > (end - begin).max() + 0.5:
            self.table.warn(
                f"its step is {minutes(round(longest))}, so each value holds for several snapshots."
            )
        self._log(series, quantity, in_file.zone, self._described(in_file))
        means = np.bincount(owner, found * (overlap / (end - begin)[owner]))
        return means.clip(quantity.low, quantity.high)  # A sum of shares may round to above 1.

    def _on_clock(self, starts: pd.DatetimeIndex, periods: Periods) -> Seconds:
        if not periods.zone or not self.zone:
            return as_seconds(starts.tz_localize(None))
        utc, standard = as_seconds(starts), standard_offset(self.zone)
        if starts.tz is None:
            distinct, places = np.unique(utc, return_inverse=True)  # Investment periods repeat.
            utc, unclear = to_utc(distinct, self.zone)
            utc, unclear = utc[places], unclear[places]
            if unclear.any() and not self.options.fill_gaps:
                raise self.error(
                    f"the clocks of {self.zone} skip or repeat the snapshot {starts[unclear][0]}. "
                    "Give network_timezone a zone without daylight saving, such as "
                    f"{fixed(standard) if standard % 3600 else f'Etc/GMT{-standard // 3600:+d}'}."
                )
        return utc + standard

    def _covering(self, periods: Periods, begin: Seconds, end: Seconds) -> Periods:
        """Return the periods, in the network's years if one of the file's stands for those."""
        found: Periods | None = periods
        if year := TYPICAL_YEAR if periods.typical else self.options.year:
            shift = (
                standard_offset(self.zone) - standard_offset(periods.zone) if periods.zone else 0
            )
            if DAY % periods.seconds:
                raise self.error(f"its step, {minutes(periods.seconds)}, does not divide a day.")
            found = repeat_year(periods, year, np.r_[begin, end - 1], shift)
        outside = np.ones(len(begin), bool)
        if found:
            outside = (begin < found.begins[0]) | (end > found.begins[-1] + found.seconds)
        if found and not outside.any():
            return found
        remedy = "Give a file that covers every period."
        if not year and periods.begins[-1] + periods.seconds - periods.begins[0] >= 365 * DAY:
            whole = pd.Timestamp(periods.begins[-1] - 183 * DAY, unit="s").year
            remedy = f"{remedy[:-1]}, or let one year stand for all: the read option year={whole}."
        raise self.error(
            f"it runs {self._span(periods)}"
            f"{' (its stamps mark the end of each period)' * periods.stamped_at_end}, but the "
            f"period from {as_time(begin[outside][0])} is needed. {remedy}"
        )

    def _check_clock_changes(self, periods: Periods, values: Array, begin: int, end: int) -> None:
        unclear = [
            (value, stamp)
            for value, (time, stamp) in periods.unclear.items()
            if begin - 3600 <= time < end and not np.isnan(values[value])
        ]
        if unclear and not self.options.fill_gaps:
            value, stamp = unclear[0]
            time = pd.Timestamp(stamp, unit="s")
            skipped = pd.isna(time.tz_localize(periods.zone, ambiguous=True, nonexistent="NaT"))
            raise periods.values.error(
                value,
                f"{time} {'does not exist' if skipped else 'has one row, but comes twice'} in "
                f"{periods.zone}, as the clocks changed. Correct the rows, or set the read option "
                "fill_gaps=2 to leave them out and interpolate.",
            )
        if unclear:
            located = (periods.values.locate(value) for value, _ in unclear[:12])
            lines = [str(meta.table.lines[row]) for meta, row, _ in located]
            self.table.warn(
                f"left out {len(unclear)} rows at a change of the clocks: "
                f"{', '.join(lines)}{', ...' if len(unclear) > 12 else ''}."
            )

    def _at(self, periods: Periods, values: Array, slot: Rows) -> tuple[Array, Rows]:
        """Return the means in the wanted `slot`s, and the series' values that gave them."""
        slots = (periods.begins - periods.begins[0]) // periods.seconds
        known = ~np.isnan(values[periods.positions])
        edges, places = (
            np.concatenate([[-np.inf], slots[known], [np.inf]]),
            periods.positions[known],
        )
        after = np.searchsorted(edges, slot)
        missing = edges[after] != slot
        if not missing.any():
            return values[places[after - 1]], places[after - 1]
        gap = (edges[after] - edges[after - 1] - 1) * (periods.seconds / 3600)
        refused = missing & (gap > self.options.fill_gaps + 1e-9)
        at = (refused if refused.any() else missing).argmax()
        when = as_time(periods.begins[0] + (slot[at] + periods.stamped_at_end) * periods.seconds)
        if not refused.any():
            count = len(np.unique(slot[missing]))
            self.table.warn(f"interpolated {count} missing periods, the first at {when}.")
            used = places[np.r_[after - 1, after[missing] - 2]]
            return np.interp(slot, slots[known], values[places]), used
        place = np.searchsorted(slots, slot[at])
        fill = (
            f", or set the read option fill_gaps={math.ceil(gap[at])} to interpolate"
            if gap[at] < math.inf
            else ""
        )
        if slots[place] == slot[at]:
            raise periods.values.missing_error(periods.positions[place], fill)
        clocks = ""
        if (
            gap[at] == 1
            and not self.options.timezone
            and not periods.values.parts[0].layout.published
        ):
            clocks = " If the clocks went forward, set timezone, such as Australia/Sydney, instead."
        raise periods.values.error(
            periods.positions[place],
            f"{gap[at]:g} h are missing before this row, from {when}, at a step of "
            f"{minutes(periods.seconds)}. Add the rows{fill}.{clocks}",
        )

    def _span(self, periods: Periods) -> str:
        first, end = as_time(periods.begins[0]), as_time(periods.begins[-1] + periods.seconds)
        if periods.typical:
            return f"from {first[5:]} to {end[5:]} of a typical year"
        return f"from {first} to {end}"

    def _described(self, periods: Periods) -> str:
        stamped = "end" if periods.stamped_at_end else "start"
        return f"{minutes(periods.seconds)} stamped at the {stamped}, {self._span(periods)}"

    def _log(self, series: FileSeries, quantity: Quantity, zone: str | None, periods: str) -> None:
        layout = series.parts[0].layout
        logger.info(
            "%s: %s, %s in %s, %s, %s.",
            self.name,
            layout.name,
            quoted("#".join(filter(None, series.labels)) or "its values"),
            series.unit() or f"{quantity.unit} (not stated)",
            zone or layout.zone or "on the network's clock",
            periods,
        )
