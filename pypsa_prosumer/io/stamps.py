"""Dates and times of day as people write them."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.packed import Array, Column, Rows
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.zones import HOURS, OFFSET, SEASONAL_HOURS, Seconds, offset_of

DAY = 86400
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d[01]\d[0-3]\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|(?:{_DAY}[- /]?{_MONTH}|{_MONTH} {_DAY}(?!\d)),?[- /]?(?:\d{{4}}|\d\d)"
)
_CLOCK = (
    r"(\d\d?)(?:[:.]|(?=\d\d(?:\d\d)?(?!\d)))(\d\d)(?::?(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
)
_ZONE = rf"(?:utc|gmt)? ?{OFFSET}|{'|'.join(HOURS | SEASONAL_HOURS)}"
_ON_DAY = rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
_AT_TIME = rf"(?P<clock>{_CLOCK})\s*\(?(?P<zone>{_ZONE})?\)?"
# Only a date of eight digits may run into its time, as in 202401010030 and 20240101:0030.
_STAMP = re.compile(rf"{_ON_DAY}(?:(?:[t\s,_]+|(?<=\d{{8}})(?:[:-]|(?=\d{{4}}))){_AT_TIME})?")
_HEAD = re.compile(rf"{_ON_DAY}[t\s,_]*")
_TAIL = re.compile(rf"[t\s,_:-]*{_AT_TIME}")
_BETWEEN = re.compile(
    r" [-–] | to |(?<=[\dZ])/(?=\d{4}-)|(?<=\d:\d\d)[-–](?=\d\d?:\d\d$|\d\d[./]\d\d[./]\d)"
)
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_NUMERIC_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.]\d+")
_EXAMPLE = "2010-01-12 13:30"


@dataclass(frozen=True)
class Stamps:
    """A time for each row of a table as the file writes it, and what else the file says of it."""

    header: str
    column: int
    clock: Seconds
    offset: Array | None = None  # seconds from UTC, or NaN in a row that gives none
    lengths: Seconds | None = None  # If the file gives them, the times are the periods' starts.
    zone: str | None = None
    typical: bool = False  # The year does not matter.


def is_stamp(text: str) -> bool:
    """Tell whether a cell looks like a date, with or without a time, or like two of them."""
    return len(text) < 100 and _STAMP.fullmatch(_BETWEEN.split(text)[0].lower()) is not None


def is_clock(text: str) -> bool:
    """Tell whether a cell looks like a time of day, or like two of them."""
    return ":" in text[:3] and _TAIL.fullmatch(_BETWEEN.split(text)[0].lower()) is not None


def second_of_day(text: str) -> float:
    """Return the seconds since midnight of a time of day, or of the first of two; else NaN."""
    match = _TAIL.fullmatch(_BETWEEN.split(text)[0].lower())
    return _second(match["clock"]) if match else np.nan


def read_stamps(
    table: Table, column: int, clock_column: int | None = None, *, unbroken: bool = False
) -> Stamps:
    """Read a column of stamps or intervals, or a column of dates and one of times of day.

    `unbroken` says that the days follow one another, which tells the day from the month.
    """
    header = " ".join(table.headers[c] for c in (column, clock_column) if c is not None)
    cells = table.packed(column)
    if _SERIAL.fullmatch(cells[0]) and all(map(_SERIAL.fullmatch, texts := table.column(column))):
        # A spreadsheet's days, where the format was lost.
        minutes = np.round([(float(text.replace(",", ".")) - 25569) * 1440 for text in texts])
        if clock_column is None:
            return Stamps(header, column, 60 * minutes.astype(np.int64))
        days = 60 * minutes
    elif clock_column is not None:
        days = _Reader(table, column, unbroken).stamps(cells)[0]

    reader = _Reader(table, column if clock_column is None else clock_column, unbroken)
    starts, ends = reader.halves()
    if clock_column is None:
        clock, offset = reader.stamps(starts)
    else:
        clock, offset = reader.clocks(starts)
        clock += days
    lengths = None
    if ends is not None:
        dated = is_stamp(ends[0])
        lengths = _lengths(clock, (reader.stamps if dated else reader.clocks)(ends)[0], dated)
        if (lengths <= 0).any():
            raise reader.refuse(lengths <= 0, "does not end after it starts. Correct it.")
    return Stamps(
        header, column, clock.astype(np.int64), None if np.isnan(offset).all() else offset, lengths
    )


def _lengths(starts: Array, ends: Array, dated: bool) -> Seconds:
    on_clock = ends - starts
    lengths = on_clock.astype(np.int64) if dated else (on_clock.astype(np.int64) - 1) % DAY + 1
    lengths += lengths % 60 == 59  # 00:00:00 to 00:29:59
    lengths += 60 * (lengths % 300 == 240)
    # On the clock, the period in which it changes is an hour shorter or longer than those around.
    new = np.r_[True, (np.diff(starts) != 0) | (np.diff(lengths) != 0)]  # Areas repeat a period.
    each = lengths[new]
    if len(each) > 2:
        before, after = np.r_[each[1], each[:-1]], np.r_[each[1:], each[-2]]
        changed = (before == after) & np.isin((each - before) % DAY, (3600, DAY - 3600))
        each[changed] = before[changed]
    return each[new.cumsum() - 1]


class _Reader:
    """Reads a column by parsing each distinct date and each distinct time of day once."""

    def __init__(self, table: Table, column: int, unbroken: bool) -> None:
        self._table, self._column, self._unbroken = table, column, unbroken

    def refuse(self, bad: np.ndarray, fault: str) -> Exception:
        row = int(bad.argmax())
        cell = quoted(self._table.cell(row, self._column))
        return self._table.error(f"{cell} {fault}", row, self._column)

    def halves(self) -> tuple[Column, Column | None]:
        """Return the starts and ends if the cells are intervals, or else the cells."""
        cells = self._table.packed(self._column)
        if not (between := _BETWEEN.search(cells[0])):
            return cells, None
        mark = between[0].encode()
        # 10:00-05:00 has an offset from UTC. An interval's end differs from row to row.
        bare_clock = re.search(r"-\d\d?:\d\d$", cells[0])
        if (
            mark == b"-"
            and bare_clock
            and len({cells[row][-5:] for row in range(min(3, len(cells)))}) < 3
        ):
            return cells, None
        at = np.char.rfind(cells.strings, mark)
        if (at < 0).any():
            raise self.refuse(at < 0, "is no interval, as the first row is. Correct the row.")
        return cells.split(at, len(mark))

    def stamps(self, cells: Column) -> tuple[Array, Array]:
        """Return the seconds since 1970 and from UTC."""
        colon = (cells.bytes == ord(":")).argmax(axis=1)
        compact = re.match(r"\d{8}(?::?\d\d|T\d{4})", cells[0])
        heads, tails = cells.split(np.where(colon > 2, colon - 2, 999) if not compact else 8)
        codes, texts = heads.distinct()
        dates = [_HEAD.fullmatch(text.lower()) for text in texts]
        if not all(dates):
            heads, tails = cells.split(self._ends_of_dates(cells))
            codes, texts = heads.distinct()
            dates = [_HEAD.fullmatch(text.lower()) for text in texts]
        seconds, offset = self.clocks(tails, hours_alone=bool(compact))
        return self._days([date["date"] if date else "" for date in dates], codes) + seconds, offset

    def _ends_of_dates(self, cells: Column) -> Rows:
        codes, texts = cells.distinct()
        ends = []
        for code, text in enumerate(texts):
            if not (match := _STAMP.fullmatch(text.lower())):
                raise self._no_stamp(codes == code)
            ends.append(len(text[: match.end("date")].encode()))
        return np.array(ends)[codes]

    def _no_stamp(self, bad: np.ndarray) -> Exception:
        return self.refuse(
            bad, f"is not a date and time. Write it as {_EXAMPLE}, or delete the row."
        )

    def clocks(self, cells: Column, hours_alone: bool = False) -> tuple[Array, Array]:
        """Return the seconds since midnight and from UTC. Spreadsheets leave midnight out."""
        codes, texts = cells.distinct()
        found = []
        for code, text in enumerate(texts):
            whole = f"{text}:00" if hours_alone and len(text) == 2 else text or "0:00"
            whole = whole.zfill(4) if whole.isdecimal() and not hours_alone else whole  # 30 is 0030
            if not (match := _TAIL.fullmatch(whole.lower())):
                raise self._no_stamp(codes == code)
            found.append((_second(match["clock"]), offset_of(match["zone"] or "")))
        seconds, offset = (np.array(values, float)[codes] for values in zip(*found, strict=True))
        if np.isnan(seconds).any():
            raise self.refuse(np.isnan(seconds), f"is no possible time. Write it as {_EXAMPLE}.")
        return seconds, offset

    def _days(self, dates: list[str], codes: Rows) -> Array:
        dayfirst = self._table.options.dayfirst
        if dayfirst is None:
            dayfirst = self._dayfirst(dates, codes)
        days = _iso_days(dates)
        days = np.array([_day(date, dayfirst) for date in dates]) if days is None else days
        if np.isnan(days).any():
            order = f" with the {'day' if dayfirst else 'month'} first"
            how = order if _numeric_order(dates[np.isnan(days).argmax()]) is not None else ""
            fault = f"is no possible time{how}. Write it as {_EXAMPLE}."
            raise self.refuse(np.isnan(days)[codes], fault)
        return days[codes]

    def _dayfirst(self, dates: list[str], codes: Rows) -> bool:
        orders = [_numeric_order(date) for date in dates]
        if "open" not in orders or any(isinstance(order, bool) for order in orders):
            return next((order for order in orders if isinstance(order, bool)), True)
        if self._unbroken:
            spans = [np.ptp([_day(date, order) for date in dates]) for order in (True, False)]
            if spans[0] != spans[1]:
                return bool(spans[0] < spans[1])
        raise self.refuse(
            codes == orders.index("open"),
            "may have the day or the month first. Set the read option dayfirst=true or "
            "dayfirst=false.",
        )


def _numeric_order(date: str) -> bool | str | None:
    """Return whether the day is first, "open" if that cannot be told, None if it is no matter."""
    if not (match := _NUMERIC_DATE.fullmatch(date)):
        return None
    first, second = int(match[1]), int(match[2])
    if max(first, second) > 12:
        return first > 12
    return "open" if first != second else None


def _iso_days(dates: list[str]) -> Array | None:
    """Return the seconds from 1970 to dates that are all like 2010-01-12 or 20100112, at once."""
    try:
        days = [dt.date.fromisoformat(date.replace("/", "-")).toordinal() for date in dates]
    except ValueError:
        return None
    seconds = DAY * (np.array(days, float) - dt.date(1970, 1, 1).toordinal())
    return seconds if np.abs(seconds).max() < 9e9 else None


def _day(date: str, dayfirst: bool) -> float:
    """Return the seconds from 1970 to the date, or NaN if there is no such date."""
    if not (numbers := re.findall(r"\d+", date)):
        return np.nan
    if name := re.search(_MONTH, date):
        numbers = [numbers[1], str(_MONTHS.index(name[0][:3]) + 1), numbers[0]]
    elif len(numbers) == 1:
        numbers = [date[:4], date[4:6], date[6:]]
    elif len(numbers[0]) < 4:
        numbers = numbers[::-1] if dayfirst else [numbers[2], *numbers[:2]]
    year, month, day = map(int, numbers)
    if len(numbers[0]) == 2:
        year += 2000 if year < 70 else 1900
    with suppress(ValueError):
        if 1678 < year < 2261:
            return (dt.date(year, month, day) - dt.date(1970, 1, 1)).total_seconds()
    return np.nan


def _second(clock: str) -> float:
    """Return the seconds since midnight. Meters write 24:00."""
    if not (match := re.fullmatch(_CLOCK, clock)):
        return np.nan
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    possible = minute < 60 and second < 60 and not (match[4] and hour > 12)
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "p")
    total = round(3600 * hour + 60 * minute + second)
    return total if possible and total <= 86400 else np.nan
