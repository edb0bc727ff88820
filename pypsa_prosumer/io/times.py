"""Find a table's header, and the columns that give its times."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.numbers import whole_number_text
from pypsa_prosumer.io.stamps import (
    DAY,
    MONTHS,
    Stamps,
    is_clock,
    is_stamp,
    read_stamps,
    seconds_of_day,
)
from pypsa_prosumer.io.table import TextTable, is_comment, is_unit_row
from pypsa_prosumer.io.zones import HOURS, Seconds, zone_in

TYPICAL_YEAR = 2000  # It has every day that a year can have.
PERIODS_A_DAY = (24, 48, 96, 144, 288)

_TIME_HEADER = re.compile(r"snapshot|time|date|period|interval|hour")
_NUMERIC = re.compile(r"[\d.,+-]+")
_PREFERRED = ("settlementdate", "intervaldatetime", "snapshot", "timestep")
_HOUR = re.compile(r"(?:hour|hr|hh|he)(?:ofday|ending|beginning|starting|end|start)?(?:\(.*\))?")
_PERIOD = re.compile(r"(?:trading|settlement)?(?:period|interval|halfhour)(?:id|no|number)?")
_MIDNIGHT = re.compile(r"[ T](?:0?0:00(?::00)?|12:00(?::00)? ?am)$", re.I)
_ZONED = re.compile(rf"[(\[,] ?((?:{'|'.join(HOURS.keys() - {'z'})})\b[^)\]]*)", re.I)


class Times(NamedTuple):
    """A table's times, which are None if its rows are numbered, and the columns that hold them."""

    stamps: Stamps | None
    columns: list[int]


def find_header(cells: Cells) -> int:
    """Return the row above the first row of data, passing over comments and a row of units."""
    rows = cells.head
    first = next((position for position, row in enumerate(rows) if _is_data(row)), None)
    for position, row in enumerate(rows[:first]):
        names = set(map(key, row))
        if {"month", "day"} <= names or {"yyyy", "mm", "dd"} <= names:
            return position
    if first is None:
        return _undated_header(cells)

    # The first rows of data may have a date and no value.
    column = next(column for column, cell in enumerate(rows[first]) if is_stamp(cell))
    position = first - 1
    while position > 0 and (
        is_comment(rows[position])
        or any(map(is_stamp, rows[position][column : column + 1]))
        or (is_unit_row(rows[position]) and len(rows[position - 1]) >= len(rows[position]))
    ):
        position -= 1
    if position < 0 or not _is_header(rows[position], column):
        raise cells.error(
            "this is not a header, or its time is wrong. Start the table with a row of names, such "
            "as time,NSW,VIC.",
            max(position, 0),
        )
    return position


def _is_data(row: list[str]) -> bool:
    numbers = (cell for cell in row if _NUMERIC.match(cell) and not is_clock(cell))
    return any(map(is_stamp, row[:8])) and not all(map(is_stamp, numbers))


def _is_header(row: list[str], time_column: int) -> bool:
    """Tell a header from a row of data whose time is wrong. Buses may be named by numbers."""
    time = row[time_column] if time_column < len(row) else ""
    others = [cell for column, cell in enumerate(row) if cell and column != time_column]
    if not all(map(_NUMERIC.fullmatch, others)):
        return True
    return bool(_TIME_HEADER.search(key(time))) or (not time and "".join(others).isdecimal())


def _undated_header(cells: Cells) -> int:
    """Return the header of a table whose rows are numbered, or whose dates cannot be read."""
    rows = cells.head
    wide = [position for position, row in enumerate(rows) if len(row) > 1]
    if not wide:
        raise InputError(
            f"{cells.source} has one column. Give a column of times and one for each series, "
            "separated by commas, semicolons or tabs."
        )
    timed = (at for at in wide if any(_TIME_HEADER.match(key(cell)) for cell in rows[at]))
    return next(timed, wide[0])


def find_times(table: TextTable, skip: range = range(0), *, consecutive: bool = False) -> Times:
    """Return the times of a table: its stamps, or a date and time that are split over columns.

    The columns `skip` hold values. If the days are `consecutive`, that tells day from month.
    """
    table.check_complete()
    first = table.text[0]
    keys = {c: key(header) for c, header in enumerate(table.headers) if c not in skip}
    timed = [column for column, name in keys.items() if _TIME_HEADER.search(name)]
    dated = [column for column in keys if is_stamp(first[column])]
    numbers = [c for c in dated if whole_number_text(first[c]).isdecimal() and c not in timed]
    dated.sort(key=lambda column: (keys[column] not in _PREFERRED, column in numbers))
    hour = next((c for c, name in keys.items() if _HOUR.fullmatch(name)), None)
    period = next((c for c, name in keys.items() if _PERIOD.fullmatch(name)), None)
    clocks = [column for column in keys if is_clock(first[column])]
    parts = [table.find(*n) for n in (("year", "yyyy"), ("month", "mm", "mo"), ("day", "dd", "dy"))]

    year, month, day = parts
    if not dated and month is not None and day is not None:
        used = [column for column in parts if column is not None]
        stamps = _split_dates(table, year, month, day)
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
        stamps = read_stamps(table, time, clock, consecutive=consecutive)
        if clock is not None:
            return Times(with_zone(table, stamps), [*used, clock, *clocks])
        counter = hour if hour is not None else period
        if counter is None or counter == time or not _counts_within_days(stamps, first[counter]):
            return Times(with_zone(table, stamps), used)
        clocks = []

    minute = table.find("minute", "minutes", "min")
    within = next((c for c in (*clocks, hour, period) if c is not None), None)
    if within is not None:
        stamps = _add_time_of_day(table, stamps, within, minute, counts=within == period)
    return Times(with_zone(table, stamps), used + [c for c in (within, minute) if c is not None])


def _only_dates(table: TextTable, column: int) -> bool:
    """Return whether no cell has a time of day, but for the midnight that spreadsheets add."""
    return all(":" not in cell or _MIDNIGHT.search(cell) for cell in table.text[:1000, column])


def _holds_compact_clocks(table: TextTable, column: int) -> bool:
    """Return whether a column holds times such as 1330, perhaps without their leading zeros."""
    cells = set(table.text[:1000, column])
    return all(re.fullmatch(r"[0-9]{1,4}", c) for c in cells) and max(map(int, cells)) >= 300


def _counts_within_days(days: Stamps, first: str) -> bool:
    """Return whether a column that starts with `first` tells apart the rows of one day."""
    if not re.fullmatch(r"[0-9]{1,3}", whole_number_text(first)):
        return False
    return not (days.clock % DAY).any() and not pd.Index(days.clock).is_unique


def with_zone(table: TextTable, stamps: Stamps) -> Stamps:
    """Return the stamps with the zone that a header, a column or the stamps themselves state."""
    if stamps.offset is not None and not np.isnan(stamps.offset).any():
        return stamps
    values = (h for h, cell in zip(table.headers, table.text[0], strict=True) if ":" not in cell)
    stated = [
        stamps.header,
        *(" ".join(pd.unique(table.column(c))[:20]) for c in table.find_all("timezone", "tz")),
        *(match[1] for header in values if (match := _ZONED.search(header))),
    ]
    try:
        zone = _zone_beside(stamps) or next(filter(None, map(zone_in, stated)), None)
    except ValueError as word:
        if table.options.timezone:
            return stamps
        raise table.error(
            f"{quoted(str(word))} looks like a time zone, but does not say which, or whether it "
            "has daylight saving. Set the read option timezone, such as Europe/Paris or UTC+01:00.",
            column=stamps.column,
        ) from None
    return replace(stamps, zone=zone)


def _zone_beside(stamps: Stamps) -> str | None:
    """Return the zone that follows the stamps. A ValueError holds words that name none, or two."""
    words = [
        word for word in stamps.zone_words.split() if word.lower() not in stamps.header.lower()
    ]
    if not words:
        return None
    zone = zone_in(f"({' '.join(words)})")
    if not zone or sum("/" in word for word in words) > 1:
        raise ValueError(" ".join(words))
    return zone


def _whole_numbers(table: TextTable, column: int, low: int, high: int) -> Seconds:
    """Return a column of whole numbers from `low` to `high`. Months may be named."""
    codes, texts = pd.factorize(table.column(column))
    if high == 12:
        named = {month: str(number) for number, month in enumerate(MONTHS, 1)}
        texts = [named.get(text[:3].lower(), text) for text in texts]
    texts = [whole_number_text(text) for text in texts]
    numbers = np.array([int(t) if t.isdecimal() and len(t) < 5 else -1 for t in texts])[codes]
    fault = f"is not a whole number from {low} to {high}. Correct the row."
    table.refuse_cells((numbers < low) | (numbers > high), column, fault)
    return numbers


def _split_dates(table: TextTable, year: int | None, month: int, day: int) -> Stamps:
    years = TYPICAL_YEAR if year is None else _whole_numbers(table, year, 1700, 2200)
    months = (12 * (years - 1970) + _whole_numbers(table, month, 1, 12) - 1).astype("M8[M]")
    days = months.astype("M8[D]") + (_whole_numbers(table, day, 1, 31) - 1)
    table.refuse_cells(
        days.astype("M8[M]") != months, day, "is not a day of its month. Correct it."
    )
    return Stamps("", day, days.astype(np.int64) * DAY, typical=year is None)


def _periods_a_day(days: Seconds, numbers: Seconds) -> Seconds:
    """Return the number of periods in each row's day, which changes when a market's step does.

    A single day that stops short, unless it is the first, is taken to lack rows.
    """
    last = pd.Series(numbers).groupby(days).max()
    steady = (last == last.shift(-1)) | (last == last.shift(1).fillna(last))
    return last.where(steady & last.isin(PERIODS_A_DAY), numbers.max())[days].to_numpy()


def _add_time_of_day(
    table: TextTable, days: Stamps, column: int, minute: int | None, *, counts: bool
) -> Stamps:
    """Add a time of day, an hour, or a period that is counted from 1."""
    header = f"{days.header} {table.headers[column]}"
    if is_clock(table.text[0, column]):
        seconds = seconds_of_day(table.column(column))
        table.refuse_cells(np.isnan(seconds), column, "is not a time of day. Write it as 13:30.")
        return replace(days, header=header, clock=days.clock + seconds.astype(np.int64))
    numbers = _whole_numbers(table, column, int(counts), 288 if counts else 24)
    if counts and numbers.max() not in PERIODS_A_DAY:
        raise table.error(
            f"the periods count to {numbers.max()}, which does not tell their length. Give whole "
            "days of 24, 48, 96, 144 or 288 periods, or a column of times.",
            int(numbers.argmax()),
            column,
        )
    if counts or (minute is None and numbers.min() == 1 and numbers.max() == 24):
        lengths = DAY // _periods_a_day(days.clock, numbers)
        clock = days.clock + (numbers - 1) * lengths
        return replace(days, header=header, clock=clock, lengths=lengths)
    minutes = 0 if minute is None else _whole_numbers(table, minute, 0, 60)
    return replace(days, header=header, clock=days.clock + 3600 * numbers + 60 * minutes)
