"""A user's table: columns under a header, and messages that name the place."""

import re
import warnings
from contextlib import suppress
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.files.cells import Cells, check_shape
from pypsa_prosumer.files.labels import UNITS, quoted, split_unit
from pypsa_prosumer.files.numbers import decimal_marks, parse_number
from pypsa_prosumer.files.options import ReadOptions

Array = NDArray[np.float64]
Rows = NDArray[np.intp]

# Western text has few accents in a row. Other scripts, read as Western, consist of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd")


def is_comment(row: list[str]) -> bool:
    """Tell whether a row is one cell that starts with #."""
    return len(row) == 1 and row[0].startswith("#")


def is_unit_row(row: list[str]) -> bool:
    """Tell whether a row gives only the units of the columns."""
    first, *others = (cell.strip("()[]-").lower() for cell in row)
    if first not in ("", "unit", "units", "utc", "aest", *UNITS):
        return False
    return all(not unit or unit in UNITS for unit in others)


class Table:
    """The rows below the header, which is row number `header` of `cells`."""

    def __init__(self, cells: Cells, header: int, options: ReadOptions) -> None:
        self.source, self.options = cells.source, options
        self._delimiter, self._guessed = cells.delimiter, cells.guessed_encoding
        self._said: set[str] = set()
        names = cells.rows[header]
        # Files that were joined repeat their header.
        body = [
            (row, line)
            for row, line in zip(cells.rows[header + 1 :], cells.lines[header + 1 :], strict=True)
            if row != names and not is_comment(row)
        ]
        self.headers = [" ".join(name.split()) for name in names]
        if body and is_unit_row(body[0][0]):
            for column, unit in enumerate(body.pop(0)[0][: len(names)]):
                if unit.strip("-"):
                    self.headers[column] += f" ({unit.strip('()[]')})"
        self.units = [split_unit(header)[1] for header in self.headers]
        if not body:
            raise InputError(f"{self.source} has a header and no rows. Add the rows.")
        check_shape(self.source, len(body), len(body) * len(names))
        self.lines = [line for _, line in body]
        self._cells = np.full((len(body), len(names)), "", object)
        for place, (row, _) in enumerate(body):
            if len(row) > len(names):
                raise self.error(
                    f"it has {len(row)} cells, but the header in row {cells.lines[header]} has "
                    f"{len(names)}. Name every column, and quote cells that hold the delimiter.",
                    place,
                )
            self._cells[place, : len(row)] = row

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int | None = None, column: int | None = None) -> str:
        """Return the file, row and column as a message names them."""
        parts = [self.source]
        if row is not None:
            parts.append(f"row {self.lines[row]}")
        if column is not None:
            name = self.headers[column]
            parts.append(f"column {quoted(name) if name else column + 1}")
        return ", ".join(parts)

    def error(self, fault: str, row: int | None = None, column: int | None = None) -> InputError:
        """Return an error that starts with the place."""
        return InputError(f"{self.place(row, column)}: {fault}")

    def warn(self, message: str) -> None:
        """Tell the user once what was done to the file's data."""
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{self.source}: {message}", stacklevel=2)

    def cell(self, row: int, column: int) -> str:
        """Return one cell."""
        return self._cells[row, column]

    def column(self, column: int) -> list[str]:
        """Return a column's cells."""
        return self._cells[:, column].tolist()

    def names(self, column: int) -> list[str]:
        """Return a column whose every letter matters, so that a guessed encoding is checked."""
        cells = self.column(column)
        foreign = [row for row, cell in enumerate(cells) if self._guessed and not cell.isascii()]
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
        numbers = [str(number) for number in range(len(self) + 1)]
        return self.column(column) in (numbers[:-1], numbers[1:])

    def is_filler(self, column: int) -> bool:
        """Tell whether a column has no header, and is empty or only numbers the rows."""
        if self.headers[column]:
            return False
        return not any(self.column(column)) or self.counts_rows(column)

    def numbers(
        self, column: int, unit: str, rows: Rows | None = None, hours: Array | float | None = None
    ) -> Array:
        """Return some rows of a column in `unit`, with NaN where a value is missing.

        With the rows' length in `hours`, energy may stand for power.
        """
        rows = np.arange(len(self)) if rows is None else rows
        cells = self._cells[rows, column]
        stated = self.units[column]
        values, units = self._parse(cells, rows, column)
        for found in dict.fromkeys(units):
            here = units == found if len(units) == len(values) else np.ones(len(values), bool)
            given, factor = UNITS.get(found or stated or "", (unit, 1.0))
            if (given, unit) == ("MWh", "MW") and hours is not None:
                values[here] /= np.broadcast_to(hours, values.shape)[here]
            elif given != unit:
                raise self.error(
                    f"the unit is one of {given}, but {unit} is needed. Convert the values, or "
                    "correct the unit.",
                    rows[here][0] if found else None,
                    column,
                )
            # Division keeps 95% exactly 0.95.
            values[here] = (
                values[here] * factor if factor >= 1 else values[here] / round(1 / factor)
            )
        return values

    def _parse(self, cells: NDArray[np.object_], rows: Rows, column: int) -> tuple[Array, Array]:
        """Return the numbers, and their units: one for each, or one for all."""
        if self._decimal(".") == "." and "_" not in "".join(cells):
            with suppress(ValueError):
                return cells.astype(float), np.array([""])
        parsed: dict[str, tuple[float, str | None]] = {}
        for row, cell in zip(rows, cells, strict=True):
            if cell not in parsed:
                try:
                    parsed[cell] = parse_number(cell, self._decimal)
                except ValueError as error:
                    raise self.error(f"{quoted(cell)} {error}", row, column) from None
        values = np.array([parsed[cell][0] for cell in cells])
        return values, np.array([parsed[cell][1] or "" for cell in cells])

    def _decimal(self, mark: str) -> str | None:
        """Return the decimal mark, if it is known, for a cell such as 1.234 that holds `mark`."""
        if self.options.decimal:
            return self.options.decimal
        shown = self._decimal_marks
        if self._delimiter is None:  # A workbook's true numbers say nothing about its text.
            shown = shown.replace(".", "")
        if not shown and mark == "." and self._delimiter in (",", None):
            return "."
        return shown if len(shown) == 1 else None

    @cached_property
    def _decimal_marks(self) -> str:
        return decimal_marks("\n".join(set(self._cells.flat)))
