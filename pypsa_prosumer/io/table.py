"""A table of text under a header, whose errors name the file, the row and the column."""

import re
import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Array, Cells, Rows, Texts, check_shape
from pypsa_prosumer.io.labels import Names, quoted
from pypsa_prosumer.io.numbers import decimal_marks, parse_number, plain_numbers
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.units import RATES, Unit, split_unit, unit_of
from pypsa_prosumer.io.zones import HOURS

# Western text has few accents in a row. Other scripts, read as Western, consist of them.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|\ufffd")


def is_comment(row: list[str]) -> bool:
    """Return whether a row is one cell that starts with #."""
    return len(row) == 1 and row[0].startswith("#")


def is_unit_row(row: list[str]) -> bool:
    """Return whether a row gives only the units of the columns, and the zone of the times."""

    def fits(cell: str) -> bool:
        zone = cell in HOURS or re.fullmatch(r"(?:utc|gmt) ?[+-][ \d:]+|[a-z]{4,}/[a-z_]{4,}", cell)
        return not cell or bool(unit_of(cell) or zone or split_unit(f"({cell})")[1] == cell)

    first, *others = (cell.strip("()[]-").lower() for cell in row)
    return (first in ("unit", "units") or fits(first)) and all(map(fits, others))


class TextTable:
    """Some `rows` of `cells`, whose columns have the given names.

    `text` holds their cells. Rows and columns are addressed by their position in the table.
    """

    def __init__(
        self, cells: Cells, names: Sequence[str], rows: Rows, options: ReadOptions
    ) -> None:
        self.cells, self.rows, self.options = cells, rows, options
        self.source, self.lines = cells.source, cells.frame.index[rows]
        self.headers = [" ".join(name.split()) for name in names]
        self._warned: set[str] = set()
        if not len(rows):
            raise InputError(f"{self.source} has a header and no rows. Add the rows.")
        check_shape(self.source, len(rows), len(rows) * len(names))
        self.text: Texts = cells.text[rows, : len(names)]
        if missing := len(names) - self.text.shape[1]:
            self.text = np.hstack([self.text, np.full((len(rows), missing), "", object)])

    @classmethod
    def below(
        cls, cells: Cells, header: int, options: ReadOptions, end: int | None = None
    ) -> "TextTable":
        """Return the rows between the positions `header` and `end`, without comments and units."""
        names, rows = cells.row(header), np.arange(header + 1, end or len(cells))
        # Files that were joined repeat their header. Only a row that starts alike can be one.
        named = next(column for column, name in enumerate(names) if name)
        suspect = (cells.text[rows, named] == names[named]) | (
            cells.text[rows, 0].astype("U1") == "#"
        )
        skipped = [r for r in rows[suspect] if (row := cells.row(r)) == names or is_comment(row)]
        rows = rows[~np.isin(rows, skipped)]
        if len(rows) and is_unit_row(units := cells.row(rows[0])):
            rows = rows[1:]
            for column, unit in enumerate(units[: len(names)]):
                if unit.strip("-"):
                    names[column] += f" ({unit.strip('()[]')})"
        cells.check_widths(header, rows)
        return cls(cells, names, rows, options)

    def __len__(self) -> int:
        return len(self.rows)

    def check_complete(self) -> None:
        """Raise `InputError` if the file ends in the middle of the table's last row."""
        if self.cells.cut_short and self.rows[-1] == len(self.cells) - 1:
            raise self.error(
                "the file ends in the middle of this row, so it was cut short. Download it again, "
                "or delete the row.",
                len(self) - 1,
            )

    def unit(self, column: int) -> str | None:
        """Return what looks like a unit in a column's header."""
        return split_unit(self.headers[column])[1]

    def find(self, *names: str) -> int | None:
        """Return the column that has the first of these names, however it is spelt."""
        return next((found[0] for found in map(self._names.find, names) if found), None)

    def find_all(self, *names: str) -> list[int]:
        """Return the column of each of these names that the table has."""
        return [column for column in map(self.find, names) if column is not None]

    @cached_property
    def _names(self) -> Names:
        return Names(self.headers)

    def place(self, row: int | None = None, column: int | None = None) -> str:
        """Return the file, row and column, for a message."""
        place = self.source if row is None else self.cells.place(self.rows[row])
        if column is None:
            return place
        name = self.headers[column]
        return f"{place}, column {quoted(name) if name else column + 1}"

    def error(self, fault: str, row: int | None = None, column: int | None = None) -> InputError:
        """Return an error that starts with the file, row and column."""
        return InputError(f"{self.place(row, column)}: {fault}")

    def refuse_cells(self, bad: np.ndarray, column: int, fault: str) -> None:
        """Raise `InputError` for the first of a column's cells that is `bad`, if there is one."""
        if bad.any():
            row = int(bad.argmax())
            raise self.error(f"{quoted(self.text[row, column])} {fault}", row, column)

    def warn(self, message: str) -> None:
        """Warn about the file, but only once with each message."""
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(f"{self.source}: {message}", stacklevel=2)

    def column(self, column: int) -> Texts:
        """Return a column's cells."""
        return self.text[:, column]

    def groups(self, columns: Sequence[int]) -> dict[tuple[str, ...], Rows]:
        """Return the rows of each combination of some columns' cells, in order of appearance."""
        if not columns:
            return {(): np.arange(len(self))}
        keys = pd.DataFrame(self.text[:, columns], dtype=object)
        groups = keys.groupby(list(keys), sort=False).indices.values()
        return {
            tuple(self.text[rows[0], columns]): rows for rows in sorted(groups, key=lambda r: r[0])
        }

    def names(self, column: int) -> Texts:
        """Return a column of names, and warn if their spelling depends on a guessed encoding."""
        cells, guessed = self.column(column), self.cells.guessed_encoding
        foreign = [row for row, cell in enumerate(cells) if guessed and not cell.isascii()]
        remedy = "save the file as UTF-8, or set the read option encoding, such as cp1250."
        for row in foreign:
            if _NOT_WESTERN.search(cells[row]):
                fault = f"{quoted(cells[row])} is in an unknown code page. To read it, {remedy}"
                raise self.error(fault, row, column)
        if foreign:
            example = quoted(cells[foreign[0]])
            self.warn(f"read as Windows-1252, which gives {example}. If that is wrong, {remedy}")
        return cells

    def counts_rows(self, column: int) -> bool:
        """Return whether a column only numbers the rows, from 0 or 1."""
        if (first := self.text[0, column]) not in ("0", "1"):
            return False
        return bool(
            (plain_numbers(self.column(column), None) == np.arange(len(self)) + int(first)).all()
        )

    def is_filler(self, column: int) -> bool:
        """Return whether a column has no header, and is empty or only numbers the rows."""
        return not self.headers[column] and (
            not any(self.column(column)) or self.counts_rows(column)
        )

    def numbers(self, column: int, unit: str, rows: Rows, stated: str | None = None) -> Array:
        """Return some cells of a column in `unit`. `stated` is the unit of cells that give none."""
        return self.convert(self.parse(self.text[rows, column], rows, column), unit, stated)

    def parse(self, cells: Texts, rows: Rows, columns: Rows | int) -> pd.DataFrame:
        """Return the `number` and `unit` of some cells, beside their `row` and `column`.

        A missing number is NaN, and a missing unit is empty.
        """
        columns = np.broadcast_to(columns, rows.shape)
        numbers = plain_numbers(cells, self._decimal("."), grouped=bool(self._decimal(",")))
        others = np.flatnonzero(np.isnan(numbers))
        codes, texts = pd.factorize(cells[others])
        parsed = []
        for code, cell in enumerate(texts):
            try:
                parsed.append(parse_number(cell, self._decimal))
            except ValueError as error:
                at = others[codes == code][0]
                raise self.error(f"{quoted(cell)} {error}", rows[at], columns[at]) from None
        numbers[others] = np.array([number for number, _ in parsed])[codes]
        unit_codes, units = pd.factorize(np.array(["", *(u or "" for _, u in parsed)], object))
        in_cells = np.zeros(len(cells), np.int32)
        in_cells[others] = unit_codes[1:][codes]
        unit = pd.Categorical.from_codes(in_cells, units)
        found = {"number": numbers, "unit": unit, "row": rows, "column": columns}
        return pd.DataFrame(found, copy=False)

    def convert(
        self, parsed: pd.DataFrame, unit: str, stated: str | None, hours: Array | None = None
    ) -> Array:
        """Return parsed cells in `unit`.

        `stated` is the unit of cells that give none. With the `hours` that each value lasts,
        energy is converted to power.
        """
        values = parsed["number"].to_numpy(copy=True)
        codes, own_units = pd.factorize(parsed["unit"])
        for code, own in enumerate(own_units):
            here = codes == code
            given = unit_of(own or stated or "") if own or stated else Unit(unit)
            if given and RATES.get(given.kind) == unit and hours is not None:
                values[here] /= hours[here]
            elif not given or given.kind not in (unit, unit.removesuffix("/month")):
                raise self.error(
                    f"the unit converts to {given.kind}, but {unit} is needed. Convert the values, "
                    "or correct the unit."
                    if given
                    else f"{quoted(stated or '')} looks like a unit, but is not understood. Write "
                    f"one that converts to {unit}, or set the read option unit.",
                    parsed["row"][here].iloc[0] if own else None,
                    parsed["column"][here].iloc[0],
                )
            # Division keeps 95% exactly 0.95.
            if given.factor >= 1:
                values[here] *= given.factor
            else:
                values[here] /= float(f"{1 / given.factor:.12g}")
        return values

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
        return decimal_marks(self.text)
