"""A file's cells as one run of bytes, so that a column is read without a loop over its rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
Bytes = NDArray[np.uint8]

_LONGEST = 128  # No number, time or label is longer.
_HEAD = 200


@dataclass(frozen=True)
class Column:
    """Some cells, or a part of each: from `starts` up to `ends` in `data`."""

    data: bytes
    starts: Rows
    ends: Rows

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, row: int) -> str:
        return self.data[self.starts[row] : self.ends[row]].decode(errors="replace").strip()

    def split(self, at: Rows | int, skip: int = 0) -> tuple["Column", "Column"]:
        """Return what stands before the byte `at` of each cell, and what from `skip` after it."""
        cut = np.minimum(self.starts + at, self.ends)
        after = np.minimum(cut + skip, self.ends)
        return Column(self.data, self.starts, cut), Column(self.data, after, self.ends)

    @cached_property
    def bytes(self) -> Bytes:
        """A row of bytes for each cell, filled up with zeros to a multiple of eight."""
        lengths = self.ends - self.starts
        width = min(int(lengths.max(initial=0)) // 8 * 8 + 8, _LONGEST)
        found = sliding_window_view(np.frombuffer(self.data, np.uint8), width)[self.starts]
        found *= np.tri(width + 1, width, -1, np.uint8).take(np.minimum(lengths, width), axis=0)
        found[lengths > width, -1] = ord("?")
        return found

    @property
    def strings(self) -> NDArray[np.bytes_]:
        """The cells as byte strings."""
        return self.bytes.view(f"S{self.bytes.shape[1]}")[:, 0]

    def distinct(self) -> tuple[Rows, list[str]]:
        """Return each cell's place among the distinct cells, and those in order of appearance."""
        codes = combine(self.bytes.view(np.uint64).T)
        return codes, [self[row] for row in first_of_each(codes)]


def combine(keys: Iterable[NDArray[np.integer]]) -> Rows:
    """Number the distinct combinations of some keys, in order of appearance."""
    codes, *others = (pd.factorize(key)[0] for key in keys)
    for other in others:
        if other.any():
            codes = pd.factorize(codes * (other.max() + 1) + other)[0]
    return codes


def first_of_each(codes: Rows) -> Rows:
    """Return where each code first stands, if they are numbered in order of appearance."""
    return np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))


def groups(codes: Rows) -> list[Rows]:
    """Return the places of code 0, of code 1 and so on."""
    return np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])


@dataclass(eq=False)
class Cells:
    """The rows of a file or sheet that are not empty, without padding or empty cells at the end.

    In `data`, a zero byte stands before and after every cell, at the places `edges`.
    """

    source: str
    data: bytes
    edges: NDArray[np.int32]
    first: Rows  # each row's first cell
    widths: Rows
    lines: Rows  # of each row, as an editor or a spreadsheet counts them
    delimiter: str | None = None  # None in a workbook
    guessed_encoding: bool = False
    cut_short: bool = False  # The last line has no end, and fewer cells than those above it.
    files: dict[int, str] = field(default_factory=dict)  # of joined files, by their first row

    @classmethod
    def of(cls, source: str, data: bytes, counts: Rows, lines: Rows) -> "Cells":
        """Return rows of `counts` cells each."""
        edges = np.flatnonzero(np.frombuffer(data, np.uint8) == 0).astype(np.int32)
        ends = counts.cumsum()
        first, widths = ends - counts, counts
        if (edges[ends] - edges[ends - 1] == 1).any():
            filled = np.arange(1, len(edges), dtype=np.int32) * (np.diff(edges) > 1)
            widths = np.maximum.reduceat(filled, first) - first
        kept = widths > 0
        return cls(source, data + bytes(_LONGEST), edges, first[kept], widths[kept], lines[kept])

    @classmethod
    def of_rows(cls, source: str, numbered: Iterable[tuple[int, list[str]]]) -> "Cells":
        """Return the cells of rows that come with their line numbers."""
        data, counts, lines = bytearray(1), [], []
        for line, row in numbered:
            if row:
                data += "\0".join(map(str.strip, row)).encode(errors="replace") + b"\0"
                counts.append(len(row))
                lines.append(line)
        return cls.of(source, bytes(data), np.array(counts, int), np.array(lines, int))

    @classmethod
    def joined(cls, parts: Sequence["Cells"]) -> "Cells":
        """Return the rows of several files as if they were one."""
        if len(parts) == 1:
            return parts[0]
        sizes = np.array([(len(p.data), len(p.edges), len(p)) for p in parts])
        byte, cell, row = (sizes.cumsum(axis=0) - sizes).T.tolist()
        return cls(
            parts[0].source,
            b"".join(part.data for part in parts),
            np.concatenate([part.edges + at for part, at in zip(parts, byte, strict=True)]),
            np.concatenate([part.first + at for part, at in zip(parts, cell, strict=True)]),
            np.concatenate([part.widths for part in parts]),
            np.concatenate([part.lines for part in parts]),
            parts[0].delimiter,
            files={at: part.source for part, at in zip(parts, row, strict=True)},
        )

    def __len__(self) -> int:
        return len(self.first)

    def file(self, row: int) -> str:
        """Return the name of the file that a row is from."""
        return next((name for at, name in reversed(self.files.items()) if at <= row), self.source)

    def place(self, row: int) -> str:
        """Return a row's file and line as a message names them."""
        return f"{self.file(row)}, row {self.lines[row]}"

    def row(self, row: int) -> list[str]:
        """Return one row."""
        first = self.first[row]
        text = self.data[self.edges[first] + 1 : self.edges[first + self.widths[row]]]
        return text.decode().split("\0")

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, which hold any title and the header."""
        return [self.row(row) for row in range(min(len(self), _HEAD))]

    def find(self, fits: Callable[[list[str]], object], within: int) -> int | None:
        """Return the first of the first rows whose filled cells, in lower case, fit a header."""
        for place, row in enumerate(self.head[:within]):
            if fits([cell.lower() for cell in row[:300] if cell]):
                return place
        return None

    def column(self, rows: Rows, column: int | Rows) -> Column:
        """Return one cell of each of some rows. It is empty where the row is too short."""
        there = column < self.widths[rows]
        cell = self.first[rows] + column * there
        starts = self.edges[cell].astype(np.intp) + 1
        return Column(self.data, starts, np.where(there, self.edges[cell + 1], starts))


def split_plain(text: str, delimiter: str) -> tuple[bytes, Rows] | None:
    """Return the data of `Cells` and each line's number of cells, if the text is plain.

    It is plain if no cell has much padding, or holds a line break or a quotation mark.
    """
    data = np.frombuffer(bytearray(b"\n%b\n" % text.encode(errors="replace")), np.uint8)
    marks = np.flatnonzero((data == ord(delimiter)) | (data == 10))
    ends_line = data[marks] == 10
    if '"' in text:
        quotes = np.flatnonzero(data == 34)
        outside = np.concatenate([data[quotes[::2] - 1], data[quotes[1::2] + 1]])
        if len(quotes) % 2 or not ((outside == ord(delimiter)) | (outside == 10)).all():
            return None
        quoted = np.logical_xor.accumulate(data == 34)[marks]
        if (quoted & ends_line).any():
            return None
        marks, ends_line = marks[~quoted], ends_line[~quoted]
    data[marks] = 0
    counts = np.diff(np.flatnonzero(ends_line))
    del marks
    if '"' in text:
        data = data[data != 34]
    for _ in range(3):
        blank, edge = (data == 32) | (data == 9), data == 0
        blank[1:-1] &= edge[:-2] | edge[2:]
        if not blank.any():
            return data.tobytes(), counts
        data = data[~blank]
    return None
