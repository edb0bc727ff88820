"""A user's table: columns under a header, and messages that name the place."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import check_shape
from pypsa_prosumer.io.labels import Names, quoted
from pypsa_prosumer.io.numbers import decimal_marks, parse_number, plain_numbers
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Array, Cells, Column, Rows, combine, first_of_each, groups
from pypsa_prosumer.io.units import RATES, Unit, split_unit, unit_of
from pypsa_prosumer.io.zones import HOURS

# Western text has few accents in a row. Other scripts, read as Western, consist of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd")


def is_comment(row: list[str]) -> bool:
    """Tell whether a row is one cell that starts with #."""
    return len(row) == 1 and row[0].startswith("#")


def is_unit_row(row: list[str]) -> bool:
    """Tell whether a row gives only the units of the columns, and the zone of the times."""

    def fits(cell: str) -> bool:
        zone = cell in HOURS or re.fullmatch(r"(?:utc|gmt) ?[+-][ \d:]+|[a-z]{4,}/[a-z_]{4,}", cell)
        return not cell or bool(unit_of(cell) or zone or split_unit(f"({cell})")[1] == cell)

    first, *others = (cell.strip("()[]-").lower() for cell in row)
    return (first in ("unit", "units") or fits(first)) and all(map(fits, others))


class Table:
    """Some `rows` of `cells`, whose columns have the given names."""

    def __init__(
        self, cells: Cells, names: Sequence[str], rows: Rows, options: ReadOptions
    ) -> None:
        self.cells, self.rows, self.options = cells, rows, options
        self.source, self.lines = cells.source, cells.lines[rows]
        self.headers = [" ".join(name.split()) for name in names]
        self._said: set[str] = set()
        if not len(rows):
            raise InputError(f"{self.source} has a header and no rows. Add the rows.")

    @classmethod
    def below(
        cls, cells: Cells, header: int, options: ReadOptions, end: int | None = None
    ) -> "Table":
        """Return the rows between row number `header` and `end`, but for comments and units."""
        names, rows = cells.row(header), np.arange(header + 1, end or len(cells))
        # Files that were joined repeat their header. Only a row that starts alike can be one.
        named = next(column for column, name in enumerate(names) if name)
        data, first = np.frombuffer(cells.data, np.uint8), cells.column(rows, named)
        word = names[named].encode()
        alike = (data[first.starts] == word[0]) & (first.ends - first.starts == len(word))
        doubtful = rows[alike | (cells.widths[rows] == 1)]
        if skipped := [r for r in doubtful if (row := cells.row(r)) == names or is_comment(row)]:
            rows = np.setdiff1d(rows, skipped)
        if len(rows) and is_unit_row(units := cells.row(rows[0])):
            rows = rows[1:]
            for column, unit in enumerate(units[: len(names)]):
                if unit.strip("-"):
                    names[column] += f" ({unit.strip('()[]')})"
        check_shape(cells.source, len(rows), len(rows) * len(names))
        table = cls(cells, names, rows, options)
        table.check_widths(header)
        return table

    def check_widths(self, header: int) -> None:
        """Refuse a row that has more cells than the header, which is that row of the cells."""
        widths = self.cells.widths[self.rows]
        if (long := widths > len(self.headers)).any():
            raise self.error(
                f"it has {widths[long][0]} cells, but the header in row "
                f"{self.cells.lines[header]} has {len(self.headers)}. Name every column, and "
                "quote cells that hold the delimiter.",
                int(long.argmax()),
            )

    def __len__(self) -> int:
        return len(self.lines)

    def unit(self, column: int) -> str | None:
        """Return what looks like a unit in a column's header."""
        return split_unit(self.headers[column])[1]

    def find(self, *names: str) -> int | None:
        """Return the column that has the first of these names, however it is spelt."""
        return next((found[0] for found in map(self._names.find, names) if found), None)

    @cached_property
    def _names(self) -> Names:
        return Names(self.headers)

    def place(self, row: int | None = None, column: int | None = None) -> str:
        """Return the file, row and column as a message names them."""
        place = self.source if row is None else self.cells.place(self.rows[row])
        if column is None:
            return place
        name = self.headers[column]
        return f"{place}, column {quoted(name) if name else column + 1}"

    def error(self, fault: str, row: int | None = None, column: int | None = None) -> InputError:
        """Return an error that starts with the place."""
        return InputError(f"{self.place(row, column)}: {fault}")

    def warn(self, message: str) -> None:
        """Tell the user once what was done to the file's data."""
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{self.source}: {message}", stacklevel=2)

    def packed(self, column: int | Rows, rows: Rows | slice = slice(None)) -> Column:
        """Return the cells of some rows: in one column, or in a column for each."""
        return self.cells.column(self.rows[rows], column)

    def cell(self, row: int, column: int) -> str:
        """Return one cell."""
        return self.packed(column, slice(row, row + 1))[0]

    def column(self, column: int) -> list[str]:
        """Return a column's cells."""
        cells = self.packed(column)
        return [cells[row] for row in range(len(cells))]

    def groups(self, columns: Sequence[int]) -> dict[tuple[str, ...], Rows]:
        """Return the rows for each combination of the cells in some columns."""
        if not columns:
            return {(): np.arange(len(self))}
        found = [self.packed(column).distinct() for column in columns]
        both = combine(codes for codes, _ in found)
        keys = (tuple(texts[codes[row]] for codes, texts in found) for row in first_of_each(both))
        return dict(zip(keys, groups(both), strict=False))

    def names(self, column: int) -> list[str]:
        """Return a column whose every letter matters, so that a guessed encoding is checked."""
        cells, guessed = self.column(column), self.cells.guessed_encoding
        foreign = [row for row, cell in enumerate(cells) if guessed and not cell.isascii()]
        remedy = "ave the file as UTF-8, or set the read option encoding, such as cp1250."
        for row in foreign:
            if _NOT_WESTERN.search(cells[row]):
                fault = f"{quoted(cells[row])} is in an unknown code page. S{remedy}"
                raise self.error(fault, row, column)
        if foreign:
            example = quoted(cells[foreign[0]])
            self.warn(f"read as Windows-1252, which gives {example}. If that is wrong, s{remedy}")
        return cells

    def counts_rows(self, column: int) -> bool:
        """Tell whether a column only numbers the rows, from 0 or 1."""
        if (first := self.cell(0, column)) not in ("0", "1"):
            return False
        numbers = np.arange(len(self)) + int(first)
        return bool((self.packed(column).strings == numbers.astype(bytes)).all())

    def is_filler(self, column: int) -> bool:
        """Tell whether a column has no header, and is empty or only numbers the rows."""
        if self.headers[column]:
            return False
        return not self.packed(column).bytes.any() or self.counts_rows(column)

    def numbers(
        self,
        column: int | Rows,
        unit: str,
        rows: Rows,
        stated: str | None = None,
        hours: Array | None = None,
    ) -> Array:
        """Return some cells in `unit`, with NaN where a value is missing.

        `stated` is the unit of cells that give none. With the rows' length in `hours`, energy
        may stand for power.
        """
        columns = np.broadcast_to(column, rows.shape)
        values, units = self._parse(self.packed(column, rows), rows, columns)
        for found, here in units.items():
            given = unit_of(found or stated or "") if found or stated else Unit(unit)
            if given and RATES.get(given.kind) == unit and hours is not None:
                values[here] /= hours[here]
            elif not given or given.kind not in (unit, unit.removesuffix("/month")):
                raise self.error(
                    f"the unit is one of {given.kind}, but {unit} is needed. Convert the values, "
                    "or correct the unit."
                    if given
                    else f"{quoted(stated or '')} looks like a unit, but is not understood. Write "
                    f"one that converts to {unit}, or set the read option unit.",
                    rows[here][0] if found else None,
                    columns[here][0],
                )
            # Division keeps 95% exactly 0.95.
            if given.factor >= 1:
                values[here] *= given.factor
            else:
                values[here] /= float(f"{1 / given.factor:.12g}")
        return values

    def _parse(
        self, cells: Column, rows: Rows, columns: Rows
    ) -> tuple[Array, dict[str, Rows | slice]]:
        """Return the numbers, and the places of those that each unit follows."""
        if (mark := self._decimal(".")) and (values := plain_numbers(cells, mark)) is not None:
            return values, {"": slice(None)}
        codes, texts = cells.distinct()
        parsed = []
        for code, cell in enumerate(texts):
            try:
                parsed.append(parse_number(cell, self._decimal))
            except ValueError as error:
                at = (codes == code).argmax()
                raise self.error(f"{quoted(cell)} {error}", rows[at], columns[at]) from None
        units = np.array([unit or "" for _, unit in parsed])[codes]
        values = np.array([value for value, _ in parsed])[codes]
        return values, {unit: np.flatnonzero(units == unit) for unit in np.unique(units).tolist()}

    def _decimal(self, mark: str) -> str | None:
        """Return the decimal mark, if it is known, for a cell such as 1.234 that holds `mark`."""
        if self.options.decimal:
            return self.options.decimal
        shown = self._decimal_marks
        if self.cells.delimiter is None:  # A workbook's true numbers say nothing about its text.
            shown = shown.replace(".", "")
        if not shown and mark == "." and self.cells.delimiter in (",", None):
            return "."
        return shown if len(shown) == 1 else None

    @cached_property
    def _decimal_marks(self) -> str:
        cells, last = self.cells, self.rows[-1]
        start, end = cells.edges[
            [cells.first[self.rows[0]], cells.first[last] + cells.widths[last]]
        ]
        if cells.delimiter == "," and cells.data.find(b",", start, end) < 0:
            return "."
        return decimal_marks(cells.data, start, end + 1)
