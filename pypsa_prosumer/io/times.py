"""Find the columns that give a table's times: stamps, or a date that is split over columns."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from pypsa_prosumer.io.header import TIME_HEADER
from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.stamps import DAY, Stamps, is_clock, is_stamp, read_stamps, second_of_day
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.zones import HOURS, Seconds, zone_in

TYPICAL_YEAR = 2000  # It has every day that a year can have.
PERIODS_A_DAY = (24, 48, 96, 144, 288)

_PREFERRED = ("settlementdate", "intervaldatetime", "snapshot", "timestep")
_HOUR = re.compile(r"(?:hour|hr|hh|he)(?:ofday|ending|beginning|starting|end|start)?(?:\(.*\))?")
_PERIOD = re.compile(r"(?:trading|settlement)?(?:period|interval|halfhour)(?:id|no|number)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00)?|12:00(?::00)? ?am)$", re.I)
_ZONED = re.compile(rf"[(\[,] ?((?:{'|'.join(HOURS.keys() - {'z'})})\b[^)\]]*)", re.I)


class Times(NamedTuple):
    """How to read a table's times (None if its rows are numbered), and the columns they take."""

    stamps: Callable[[], Stamps] | None
    columns: list[int]


def find_times(table: Table, skip: range = range(0), *, unbroken: bool = False) -> Times:
    """Return the times of a table, passing over the columns `skip`."""
    first = table.cells.row(table.rows[0])
    first += [""] * (len(table.headers) - len(first))
    keys = {c: key(header) for c, header in enumerate(table.headers) if c not in skip}
    timed = [column for column, name in keys.items() if TIME_HEADER.search(name)]
    dated = [column for column in keys if is_stamp(first[column])]
    dated.sort(key=lambda c: (keys[c] not in _PREFERRED, first[c].isdecimal() and c not in timed))
    hour = next((c for c, name in keys.items() if _HOUR.fullmatch(name)), None)
    period = next((c for c, name in keys.items() if _PERIOD.fullmatch(name)), None)
    clocks = [column for column in keys if is_clock(first[column])]
    parts = [table.find(*n) for n in (("year", "yyyy"), ("month", "mm", "mo"), ("day", "dd", "dy"))]

    year, month, day = parts
    if not dated and month is not None and day is not None:
        used = [column for column in parts if column is not None]
        days: Callable[[], Stamps] = partial(_split_days, table, year, month, day)
    else:
        time = [*dated, *timed, 0][0]
        if not dated and table.counts_rows(time):
            return Times(None, [time])
        used = [time, *dated]
        clock = next((c for c in clocks if c == time + 1 or c in timed), None)
        if clock is None and (named := table.find("time")) != time and named is not None:
            clock = named if _holds_compact_clocks(table, named) else None
        if clock is not None and not _only_dates(table, time):
            clock = None
        days = cache(partial(read_stamps, table, time, clock, unbroken=unbroken))
        counter = hour if hour is not None else period
        if (
            clock is not None
            or counter is None
            or counter == time
            or not _counts_in_days(days, first[counter])
        ):
            used += [] if clock is None else [clock, *clocks]
            return Times(cache(lambda: with_zone(table, days())), used)
        clocks = []

    minute = table.find("minute", "minutes", "min")
    within = next((c for c in (*clocks, hour, period) if c is not None), None)
    used += [column for column in (within, minute) if column is not None]

    @cache
    def stamps() -> Stamps:
        found = days()
        if within is not None:
            found = _within_days(table, found, within, minute, counts=within == period)
        return with_zone(table, found)

    return Times(stamps, used)


def _only_dates(table: Table, column: int) -> bool:
    """Tell whether no cell has a time of day, but for the midnight that spreadsheets add."""
    cells = table.packed(column, slice(1000)).distinct()[1]
    return all(":" not in cell or _MIDNIGHT.search(cell) for cell in cells)


def _holds_compact_clocks(table: Table, column: int) -> bool:
    """Tell whether a column holds times such as 1330, of which a spreadsheet drops the zeros."""
    cells = table.packed(column, slice(1000)).distinct()[1]
    return all(re.fullmatch(r"[0-9]{1,4}", c) for c in cells) and max(map(int, cells)) >= 300


def _counts_in_days(days: Callable[[], Stamps], first: str) -> bool:
    """Tell whether a column that starts with `first` tells apart the rows of one day."""
    if not re.fullmatch(r"[0-9]{1,3}(?:[.,]0+)?", first):
        return False
    clock = days().clock
    return not (clock % DAY).any() and len(np.unique(clock)) < len(clock)


def with_zone(table: Table, stamps: Stamps) -> Stamps:
    """Add the zone that the header of the times states, or that of some values, or a column."""
    first = table.cells.row(table.rows[0])
    values = (h for h, cell in zip(table.headers, first, strict=False) if ":" not in cell)
    said = [stamps.header, *(m[1] for header in values if (m := _ZONED.search(header)))]
    if (own := table.find("timezone", "tz")) is not None:
        said[1:1] = [" ".join(table.packed(own).distinct()[1][:20])]
    if stamps.offset is not None and not np.isnan(stamps.offset).any():
        return stamps
    try:
        return replace(stamps, zone=next(filter(None, map(zone_in, said)), None))
    except ValueError as word:
        if table.options.timezone:
            return stamps
        raise table.error(
            f"{quoted(str(word))} looks like a time zone, but does not say which, or whether it "
            "has daylight saving. Set the read option timezone, such as Europe/Paris or Etc/GMT-1 "
            "(which is UTC+1).",
            column=stamps.column,
        ) from None


def _whole(table: Table, column: int, low: int, high: int) -> Seconds:
    codes, texts = table.packed(column).distinct()
    numbers = []
    for code, text in enumerate(texts):
        match = re.fullmatch(r"'?([0-9]{1,4})(?:[.,]0+)?", text)
        named = high == 12 and text[:3].lower() in _MONTHS
        number = int(match[1]) if match else _MONTHS.index(text[:3].lower()) + 1 if named else -1
        if not low <= number <= high:
            fault = f"{quoted(text)} is no whole number from {low} to {high}. Correct the row."
            raise table.error(fault, int((codes == code).argmax()), column)
        numbers.append(number)
    return np.array(numbers, np.int64)[codes]


def _split_days(table: Table, year: int | None, month: int, day: int) -> Stamps:
    years = TYPICAL_YEAR if year is None else _whole(table, year, 1700, 2200)
    months = (12 * (years - 1970) + _whole(table, month, 1, 12) - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (_whole(table, day, 1, 31) - 1)
    if (beyond := days.astype("datetime64[M]") != months).any():
        raise table.error("its month has no such day. Correct it.", int(beyond.argmax()), day)
    return Stamps("", day, days.astype(np.int64) * DAY, typical=year is None)


def _within_days(
    table: Table, days: Stamps, column: int, minute: int | None, *, counts: bool
) -> Stamps:
    """Add a time of day, an hour, or a period that is counted from 1."""
    header = f"{days.header} {table.headers[column]}"
    if is_clock(table.cell(0, column)):
        codes, texts = table.packed(column).distinct()
        seconds = np.array(list(map(second_of_day, texts)))[codes]
        if np.isnan(seconds).any():
            fault = "this is no time of day. Write it as 13:30."
            raise table.error(fault, int(np.isnan(seconds).argmax()), column)
        return replace(days, header=header, clock=days.clock + seconds.astype(np.int64))
    numbers = _whole(table, column, int(counts), 288 if counts else 24)
    if counts and numbers.max() not in PERIODS_A_DAY:
        raise table.error(
            f"the periods count to {numbers.max()}, which does not tell their length. Give whole "
            "days of 24, 48, 96, 144 or 288 periods, or a column of times.",
            int(numbers.argmax()),
            column,
        )
    if counts or (minute is None and numbers.min() == 1 and numbers.max() == 24):
        lengths = np.full(len(numbers), DAY // numbers.max())
        clock = days.clock + (numbers - 1) * lengths
        return replace(days, header=header, clock=clock, lengths=lengths)
    minutes = 0 if minute is None else _whole(table, minute, 0, 60)
    return replace(days, header=header, clock=days.clock + 3600 * numbers + 60 * minutes)
