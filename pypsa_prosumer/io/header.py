"""Find the header of a table of series, below any title."""

import re

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.stamps import is_clock, is_stamp
from pypsa_prosumer.io.table import is_comment, is_unit_row

TIME_HEADER = re.compile(r"snapshot|time|date|period|interval|hour")

_NUMERIC = re.compile(r"[\d.,+-]+")


def find_header(cells: Cells) -> int:
    """Return the row above the first row of data, passing over comments and a row of units."""
    rows = cells.head
    first = next((place for place, row in enumerate(rows) if _is_data(row)), None)
    for place, row in enumerate(rows[:first]):
        if {"month", "day"} <= set(map(key, row)) or {"yyyy", "mm", "dd"} <= set(map(key, row)):
            return place
    if first is None:
        return _undated_header(cells)

    # The first rows of data may have a date and no value.
    column = next(column for column, cell in enumerate(rows[first]) if is_stamp(cell))
    place = first - 1
    while place > 0 and (
        is_comment(rows[place])
        or any(map(is_stamp, rows[place][column : column + 1]))
        or (is_unit_row(rows[place]) and len(rows[place - 1]) >= len(rows[place]))
    ):
        place -= 1
    if place < 0 or not _names_columns(rows[place], column):
        raise InputError(
            f"{cells.source}, row {cells.lines[max(place, 0)]}: this is no header, or its time is "
            "wrong. Start the table with a row of names, such as time,NSW,VIC."
        )
    return place


def _is_data(row: list[str]) -> bool:
    numbers = (cell for cell in row if _NUMERIC.match(cell) and not is_clock(cell))
    return any(map(is_stamp, row[:8])) and not all(map(is_stamp, numbers))


def _names_columns(row: list[str], time_column: int) -> bool:
    """Tell a header from a row of data whose time is wrong. Buses may be named by numbers."""
    time = row[time_column] if time_column < len(row) else ""
    others = [cell for column, cell in enumerate(row) if cell and column != time_column]
    if not all(map(_NUMERIC.fullmatch, others)):
        return True
    return bool(TIME_HEADER.search(key(time))) or (not time and "".join(others).isdecimal())


def _undated_header(cells: Cells) -> int:
    """Return the header of rows that are numbered, or whose dates the caller will refuse."""
    rows = cells.head
    wide = [place for place, row in enumerate(rows) if len(row) > 1]
    if not wide:
        raise InputError(
            f"{cells.source} has one column. Give a column of times and one for each series, "
            "separated by commas, semicolons or tabs."
        )
    timed = (place for place in wide if any(TIME_HEADER.match(key(cell)) for cell in rows[place]))
    return next(timed, wide[0])
