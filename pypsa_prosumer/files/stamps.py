"""Dates and times of day as people write them."""

import datetime as dt
import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_prosumer.files.labels import quoted
from pypsa_prosumer.files.table import Table

_OFFSET_HOURS = {"z": 0, "utc": 0, "gmt": 0, "aest": 10, "aedt": 11, "acst": 9.5, "acdt": 10.5}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]*\.?"
_DAY = r"\d\d?(?:st|nd|rd|th|\.)?"
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|(?:19|20)\d\d[01]\d[0-3]\d|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)"
    rf"|(?:{_DAY}[- /]?{_MONTH}|{_MONTH} {_DAY}(?!\d)),?[- /]?(?:\d{{4}}|\d\d)"
)
_CLOCK = r"(\d\d?)[:.](\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
_OFFSET = r"([+-])(\d\d?)(?::?(\d\d))?"
_ZONE = rf"(?:utc|gmt)?{_OFFSET}|{'|'.join(_OFFSET_HOURS)}"
_STAMP = re.compile(
    rf"'?(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?(?P<date>{_DATE})"
    rf"(?:[t\s,_]+(?P<clock>{_CLOCK})\s*(?P<zone>{_ZONE})?)?"
)
_HEADER_ZONE = re.compile(rf"(?<![a-z])((?:utc|gmt)(?:{_OFFSET})?|a[ec][sd]t)(?![a-z])")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_EXAMPLE = "2010-01-12 13:30"


@dataclass(frozen=True)
class Stamps:
    """A time for each row as the file writes it, and its offset from UTC if the file gives one."""

    header: str
    clock: pd.DatetimeIndex
    offset: pd.TimedeltaIndex | None = None


def is_stamp(text: str) -> bool:
    """Tell whether a cell looks like a date, with or without a time."""
    return _STAMP.fullmatch(text.lower()) is not None


def is_clock(text: str) -> bool:
    """Tell whether a cell looks like a time of day."""
    return ":" in text and re.fullmatch(rf"{_CLOCK}\s*(?:{_ZONE})?", text.lower()) is not None


def read_stamps(table: Table, column: int, clock_column: int | None = None) -> Stamps:
    """Read a column of stamps, or a column of dates and one of times of day."""
    cells = table.column(column)
    header = " ".join(table.headers[column : (clock_column or column) + 1]).lower()
    if clock_column is not None:
        cells = [f"{a} {b}" for a, b in zip(cells, table.column(clock_column), strict=True)]
    if all(map(_SERIAL.fullmatch, cells)):  # A spreadsheet's days, where the format was lost.
        minutes = np.round([float(cell.replace(",", ".")) * 1440 for cell in cells])
        return Stamps(header, pd.Timestamp("1899-12-30") + pd.to_timedelta(minutes, unit="min"))

    def refuse(row: int, fault: str) -> Exception:
        return table.error(f"{quoted(cells[row])} {fault}", row, column)

    matches = [_STAMP.fullmatch(cell.lower()) for cell in cells]
    if None in matches:
        fault = f"is not a date and time. Write it as {_EXAMPLE}, or delete the row."
        raise refuse(matches.index(None), fault)
    dates, clocks, zones = zip(
        *(m.group("date", "clock", "zone") for m in matches if m), strict=True
    )

    days = dict.fromkeys(dates)
    dayfirst = table.options.dayfirst
    if dayfirst is None:
        orders = {date: _numeric_order(date) for date in days}
        shown = [order for order in orders.values() if isinstance(order, bool)]
        if not shown and (open_ := [date for date, order in orders.items() if order]):
            raise refuse(
                dates.index(open_[0]),
                "may have the day or the month first. Set the read option dayfirst=true or "
                "dayfirst=false.",
            )
        dayfirst = not shown or shown[0]
    day = {date: _day(date, dayfirst) for date in days}
    second = {clock: _second(clock) for clock in set(clocks)}
    seconds = np.array([day[d] + second[c] for d, c in zip(dates, clocks, strict=True)])
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        order = f" with the {'day' if dayfirst else 'month'} first"
        how = order if _numeric_order(dates[row]) is not None else ""
        raise refuse(row, f"is no possible time{how}. Write it as {_EXAMPLE}.")
    clock = pd.to_datetime(seconds.astype(np.int64), unit="s")

    stated = _HEADER_ZONE.search(header)
    offset = {zone: _offset(zone or (stated and stated[1])) for zone in set(zones)}
    offsets = np.array([offset[zone] for zone in zones])
    if np.isnan(offsets).all():
        return Stamps(header, clock)
    if np.isnan(offsets).any():
        fault = "has no offset from UTC, but other rows have one. Give it in every row."
        raise refuse(int(np.isnan(offsets).argmax()), fault)
    return Stamps(header, clock, pd.to_timedelta(offsets, unit="s"))


def _numeric_order(date: str) -> bool | str | None:
    """Return whether the day is first, "open" if that cannot be told, None if it is no matter."""
    if not (match := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.]\d+", date)):
        return None
    first, second = int(match[1]), int(match[2])
    if max(first, second) > 12:
        return first > 12
    return "open" if first != second else None


def _day(date: str, dayfirst: bool) -> float:
    """Return the seconds from 1970 to the date, or NaN if there is no such date."""
    numbers = re.findall(r"\d+", date)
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
        if pd.Timestamp.min.year < year < pd.Timestamp.max.year:
            return (dt.date(year, month, day) - dt.date(1970, 1, 1)).total_seconds()
    return np.nan


def _second(clock: str | None) -> float:
    """Return the seconds since midnight. Spreadsheets leave midnight out; meters write 24:00."""
    if not (match := re.fullmatch(_CLOCK, clock or "0:00")):
        return np.nan
    hour, minute, second = int(match[1]), int(match[2]), float((match[3] or "0").replace(",", "."))
    possible = minute < 60 and second < 60 and not (match[4] and hour > 12)
    if match[4]:
        hour = hour % 12 + 12 * (match[4] == "p")
    total = round(3600 * hour + 60 * minute + second)
    return total if possible and total <= 86400 else np.nan


def _offset(zone: str | None) -> float:
    if not zone:
        return np.nan
    if match := re.search(_OFFSET, zone):
        return int(match[1] + "1") * (3600 * int(match[2]) + 60 * int(match[3] or 0))
    return 3600 * _OFFSET_HOURS[zone]
