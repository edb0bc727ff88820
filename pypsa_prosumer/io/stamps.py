"""Read a column of time stamps or intervals.

A stamp is split into its date, its time of day and its zone. pandas parses each distinct date and
each distinct time of day once.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from pypsa_prosumer.io.cells import Array, Texts
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.zones import Seconds, offset_of

DAY = 86400
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# These formats apply once a date's fields are separated by spaces.
_FORMATS = ("%Y %m %d", "%Y%m%d", "%d %b %Y", "%d %b %y", "%b %d %Y", "%b %d %y")
_DAY_FIRST, _MONTH_FIRST = ("%d %m %Y", "%d %m %y"), ("%m %d %Y", "%m %d %y")

_MONTH = rf"(?:{'|'.join(MONTHS)})[a-z]*"
_DATE_AND_REST = re.compile(
    r"'?(?:[a-z]{3,9},? )??(\d{4}[-/.]\d\d?[-/.]\d\d?(?!\d)|(?:19|20)\d\d[01]\d[0-3]\d"
    rf"|(?:\d\d?[-/.]\d\d?[-/.]|(?:\d\d?[a-z]{{0,2}}\W*{_MONTH}|{_MONTH}\W+\d\d?(?!\d)[a-z]*)\W*)"
    r"(?:\d{4}|\d\d)(?!\d))(.*)",
    re.I,
)
_TIME_OF_DAY = re.compile(
    r"[t\s,_:-]*(\d\d?)(?:[:.]|(?=\d\d(?:\d\d)?(?!\d)))(\d\d)(?:[:.]??(\d\d)(?:[.,](\d+))?)?\s*"
    r"(?:([ap])\.?m\b\.?)?\s*[(\[]?((?:utc|gmt)? ?[+-]\d\d?(?::?\d\d)?|[a-z][\w/+-]*)?[)\]]?",
    re.I,
)
_BETWEEN = re.compile(
    r" [-–] | to |(?<=[\dZ])/(?=\d{4}-)|(?<=\d:\d\d)[-–](?=\d\d?:\d\d$|\d\d[./]\d\d[./]\d)"
)
_SERIAL_DAY = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_GROUPED_DATE = re.compile(r"^(19|20)[,.' ](\d{3})[,.' ](\d{3})$")  # 20,240,101
_AS_FLOAT = re.compile(r"^(|\d{4}|\d{6})[.,]0+$")  # what follows the date in 20240101.0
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
    typical: bool = False  # The rows are a typical year, so their year does not matter.
    zone_words: str = ""  # what follows the times and is no fixed offset, such as CET/CEST


def is_stamp(text: str) -> bool:
    """Return whether a cell looks like a date, with or without a time, or like two of them."""
    match = _DATE_AND_REST.fullmatch(_BETWEEN.split(text)[0]) if len(text) < 100 else None
    return match is not None and _match_time(match[2]) is not None


def is_clock(text: str) -> bool:
    """Return whether a cell looks like a time of day, or like two of them."""
    return ":" in text[:3] and _match_time(_BETWEEN.split(text)[0]) is not None


def seconds_of_day(cells: Iterable[str]) -> Array:
    """Return the seconds since midnight of each cell, or NaN. An interval gives its start."""
    starts = [_BETWEEN.split(cell)[0] if ":" in cell[:3] else "?" for cell in cells]
    return _times_of_day(np.array(starts, object))[0]


def read_stamps(
    table: TextTable, column: int, clock_column: int | None = None, *, consecutive: bool = False
) -> Stamps:
    """Read a column of stamps or intervals, or a column of dates and one of times of day.

    If the days are known to be `consecutive`, that tells the day from the month.
    """
    table.check_complete()
    header = " ".join(table.headers[c] for c in (column, clock_column) if c is not None)
    cells, days = table.column(column), None
    if _GROUPED_DATE.fullmatch(cells[0]):
        cells = np.array([_GROUPED_DATE.sub(r"\1\2\3", cell) for cell in cells], object)
    if all(map(_SERIAL_DAY.fullmatch, cells)):  # a spreadsheet's dates that lost their format
        serial = np.array([cell.replace(",", ".") for cell in cells], float)
        days = 60 * np.round((serial - 25569) * 1440)
        if clock_column is None:
            return Stamps(header, column, days.astype(np.int64))
    elif clock_column is not None:
        days = _read(table, column, cells, True, consecutive)[0]

    timed = column if clock_column is None else clock_column
    starts, ends = _split_intervals(table, timed, cells if days is None else table.column(timed))
    clock, zones = _read(table, timed, starts, days is None, consecutive)
    clock, lengths = clock if days is None else clock + days, None
    offset, words = _offsets(zones)
    if ends is not None:
        dated = is_stamp(ends[0])
        end, last_zones = _read(table, timed, ends, dated, consecutive)
        lengths = _lengths(clock, end, dated)
        table.refuse_cells(lengths <= 0, timed, "does not end after it starts. Correct it.")
        if not any(zones):  # A zone after an interval holds for both of its ends.
            offset, words = _offsets(last_zones)
            if {zone.lower() for zone in set(last_zones)} <= {"cet", "eet", "wet"}:
                offset, words = None, last_zones[0]  # ENTSO-E writes these in summer too.
    return Stamps(header, column, clock.astype(np.int64), offset, lengths, zone_words=words)


def _offsets(zones: Texts) -> tuple[Array | None, str]:
    """Return each row's seconds from UTC if any row gives them, and all other words for a zone."""
    codes, texts = pd.factorize(zones)
    offsets = np.array([offset_of(text.lower()) for text in texts])
    words = " ".join(texts[np.isnan(offsets)][:20]).strip()
    return None if np.isnan(offsets).all() else offsets[codes], words


def _split_intervals(table: TextTable, column: int, cells: Texts) -> tuple[Texts, Texts | None]:
    """Return the starts and ends if the cells are intervals, or else the cells and None."""
    if not (between := _BETWEEN.search(cells[0])):
        return cells, None
    # 10:00-05:00 has an offset from UTC. An interval's end differs from row to row.
    ends_in_clock = between[0] == "-" and re.search(r"-\d\d?:\d\d$", cells[0])
    if ends_in_clock and len({cell[-5:] for cell in cells[:3]}) < 3:
        return cells, None
    mark = between[0].replace("–", "-")
    starts, marks, ends = np.array([c.replace("–", "-").rpartition(mark) for c in cells], object).T
    table.refuse_cells(
        marks == "", column, "is not an interval, as the first row is. Correct the row."
    )
    return starts, ends


def _lengths(starts: Array, ends: Array, dated: bool) -> Seconds:
    """Return the length of each interval in seconds."""
    on_clock = ends - starts
    lengths = on_clock.astype(np.int64) if dated else (on_clock.astype(np.int64) - 1) % DAY + 1
    lengths += lengths % 60 == 59  # 00:00:00 to 00:29:59
    lengths += 60 * (lengths % 300 == 240)  # 00:00 to 00:29
    # On the clock, the period in which it changes is an hour shorter or longer than those around.
    new = np.r_[True, (np.diff(starts) != 0) | (np.diff(lengths) != 0)]  # Areas repeat a period.
    each = lengths[new]
    if len(each) > 2:
        before, after = np.r_[each[1], each[:-1]], np.r_[each[1:], each[-2]]
        changed = (before == after) & np.isin((each - before) % DAY, (3600, DAY - 3600))
        each[changed] = before[changed]
    return each[new.cumsum() - 1]


def _read(
    table: TextTable, column: int, cells: Texts, dated: bool, consecutive: bool
) -> tuple[Array, Texts]:
    """Return the seconds since 1970, or since midnight if not `dated`, and each cell's zone."""
    if dated:
        dates, cells = np.frompyfunc(cache(_split_stamp), 1, 2)(cells)
    seconds, zones = _times_of_day(cells)
    fault = f"is not a date and time. Write it as {_EXAMPLE}, or delete the row."
    table.refuse_cells(pd.isna(zones), column, fault)
    table.refuse_cells(np.isnan(seconds), column, f"is not a valid time. Write it as {_EXAMPLE}.")
    return seconds + (_days(table, column, dates, consecutive) if dated else 0), zones


def _split_stamp(text: str) -> tuple[str, ...]:
    match = _DATE_AND_REST.fullmatch(text.strip()) if len(text) < 100 else None
    return match.groups() if match else ("", "?")


def _match_time(text: str) -> re.Match[str] | None:
    text = _AS_FLOAT.sub(r"\1", text)
    return _TIME_OF_DAY.fullmatch(text.strip() or "0:00")  # Spreadsheets leave midnight out.


def _times_of_day(cells: Texts) -> tuple[Array, Texts]:
    """Return the seconds since midnight, and the zone or None for a cell that has no time."""
    codes, cells = pd.factorize(cells)
    # 0 to 23 are hours, as in 2024010113. Otherwise 30 is 00:30, without its leading zeros.
    hours_alone = all(len(cell) == 2 and cell.isdecimal() for cell in cells)
    texts, zones, next_day = [], np.full(len(cells), None), np.zeros(len(cells))
    for at, cell in enumerate(cells):
        cell = f"{cell}00" if hours_alone else cell.zfill(4) if cell.isdecimal() else cell
        match = _match_time(cell)
        hour, minute, second, fraction, half, zone = match.groups("") if match else [""] * 6
        if hour == "24" and not half and not f"{minute}{second}".strip("0"):  # as meters write it
            hour, next_day[at] = "0", DAY
        hour = "12" if half and not int(hour) else hour
        texts.append(f"{hour}:{minute}:{second or 0}.{fraction[:6] or 0}{half and half + 'm'}")
        zones[at] = zone if match else None
    seconds = np.round(_parse(texts, ("%H:%M:%S.%f", "%I:%M:%S.%f%p")) % DAY) + next_day
    return seconds[codes], zones[codes]


def _days(table: TextTable, column: int, dates: Texts, consecutive: bool) -> Array:
    """Return the seconds from 1970 to each row's date."""
    codes, dates = pd.factorize(dates)
    fields = [" ".join(re.findall(rf"\d+|{'|'.join(MONTHS)}", date.lower())) for date in dates]
    days, order = _parse(fields, _FORMATS), ""
    if (numeric := np.isnan(days)).any():
        by_day = np.where(numeric, _parse(fields, _DAY_FIRST), days)
        by_month = np.where(numeric, _parse(fields, _MONTH_FIRST), days)
        dayfirst = table.options.dayfirst
        if dayfirst is None:
            dayfirst = _is_day_first(by_day, by_month, consecutive)
        if dayfirst is None:
            table.refuse_cells(
                (np.abs(by_day - by_month) > 0)[codes],
                column,
                "may have the day or the month first. Set the read option dayfirst=true or "
                "dayfirst=false.",
            )
        days = by_day if dayfirst else by_month
        if (np.isnan(days) & ~np.isnan(np.fmax(by_day, by_month))).any():
            order = f" with the {'day' if dayfirst else 'month'} first"
    fault = f"is not a valid time{order}. Write it as {_EXAMPLE}."
    table.refuse_cells(np.isnan(days)[codes], column, fault)
    return days[codes]


def _is_day_first(by_day: Array, by_month: Array, consecutive: bool) -> bool | None:
    """Return which reading of the dates is right, or None if they do not show it."""
    if (one_way := np.isnan(by_day) != np.isnan(by_month)).any():
        return bool(np.isnan(by_month[one_way][0]))
    if consecutive and not np.isnan(by_day).any() and np.ptp(by_day) != np.ptp(by_month):
        return bool(np.ptp(by_day) < np.ptp(by_month))
    return None


def _parse(texts: list[str], formats: Iterable[str]) -> Array:
    """Return the seconds since 1970 by the first format that fits each text, or else NaN."""
    given, seconds = np.array(texts, object), np.full(len(texts), np.nan)
    for form in formats:
        if (left := np.isnan(seconds)).any():
            times = pd.to_datetime(given[left], format=form, errors="coerce")
            seconds[left] = times.to_numpy("M8[ms]").astype(float) / 1000
            seconds[np.abs(seconds) > 9e9] = np.nan  # NaT, or beyond the years that pandas 2 has
    return seconds
