"""Read a text file or a sheet of a workbook into a DataFrame of text."""

import codecs
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import Names, suggestion
from pypsa_prosumer.io.options import ReadOptions

Array = NDArray[np.float64]
Rows = NDArray[np.intp]
Texts = NDArray[np.object_]

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
MAX_BYTES = 250_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 200_000
MAX_CELL_LENGTH = 2**17

_MARKS = (  # UTF-32's mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_QUOTED = re.compile(r'"(?<![^\s;|,]")[^"]*"')  # only from the start of a cell
# No text that was read holds this line. It closes an open quoted cell, and is otherwise a row.
_LAST_LINE = '\u200b"'
_TRIM = "Keep only the period and the columns that you need."
_SAVE = "Save it as .csv or .xlsx."


@dataclass(eq=False)
class Cells:
    """The rows of a file or sheet that are not empty.

    `frame` holds the cells as stripped text. Its index is the row number that an editor shows.
    """

    source: str
    frame: pd.DataFrame
    delimiter: str | None = None  # None in a workbook
    guessed_encoding: bool = False
    cut_short: bool = False  # The last line has no line break, and fewer cells than those above.
    files: Texts | None = None  # each row's file, if several were joined

    @classmethod
    def from_frame(cls, source: str, frame: pd.DataFrame) -> "Cells":
        """Return the cells of a frame of text, without padding and empty rows."""
        text = np.frompyfunc(str.strip, 1, 1)(frame.to_numpy(object))
        filled = text.astype(bool).any(axis=1)
        return cls(source, pd.DataFrame(text[filled], frame.index[filled], dtype=object))

    @classmethod
    def from_rows(cls, source: str, numbered: Iterable[tuple[int, list[str]]]) -> "Cells":
        """Return the cells of rows of any length, which come with their row numbers."""
        rows = {line: row for line, row in numbered if row}
        width = max(map(len, rows.values()), default=0)
        _check_width(source, len(rows), width)
        padded = np.array([row + [""] * (width - len(row)) for row in rows.values()], object)
        return cls.from_frame(source, pd.DataFrame(padded, list(rows), dtype=object))

    def __len__(self) -> int:
        return len(self.frame)

    @cached_property
    def text(self) -> Texts:
        """The cells as an array, by position."""
        return self.frame.to_numpy()

    @cached_property
    def head(self) -> list[list[str]]:
        """The first rows, which hold any title and the header."""
        return [self.row(row) for row in range(min(len(self), 200))]

    def row(self, row: int) -> list[str]:
        """Return a row's cells, without the empty ones at its end."""
        return "\0".join(self.text[row].tolist()).rstrip("\0").split("\0")

    def file(self, row: int) -> str:
        """Return the name of the file that a row is from."""
        return self.source if self.files is None else self.files[row]

    def place(self, row: int) -> str:
        """Return a row's file and number, for a message."""
        return f"{self.file(row)}, row {self.frame.index[row]}"

    def error(self, fault: str, row: int) -> InputError:
        """Return an error that starts with a row's file and number."""
        return InputError(f"{self.place(row)}: {fault}")

    def check_widths(self, header: int, rows: Rows) -> None:
        """Raise `InputError` if one of the rows has more cells than the header."""
        width = len(self.row(header))
        if (too_long := rows[self.text[rows, width:].astype(bool).any(axis=1)]).size:
            raise self.error(
                f"it has {len(self.row(too_long[0]))} cells, but the header in row "
                f"{self.frame.index[header]} has {width}. Name every column, and quote cells that "
                "hold the delimiter.",
                too_long[0],
            )

    def find_row(self, fits: Callable[[list[str]], object], within: int) -> int | None:
        """Return the first row whose filled cells, in lower case, fit. Only `within` are tried."""
        for position, row in enumerate(self.head[:within]):
            if fits([cell.lower() for cell in row[:300] if cell]):
                return position
        return None


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unless it is over the size limit."""
    try:
        check_size(path, size := path.stat().st_size)
        with path.open("rb") as file:
            # Whatever is asked for is reserved in memory. Only a pipe has no size.
            data = file.read(size or MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    check_size(path, len(data))
    return data


def check_size(source: object, size: int, times: int = 1) -> None:
    """Raise `InputError` if `size` is more than `times` the limit on bytes."""
    if size > times * MAX_BYTES:
        limit = times * MAX_BYTES / 1e6
        raise InputError(f"{source} holds more than the limit of {limit:g} MB. {_TRIM}")


def check_shape(source: object, rows: int, cells: int, times: int = 1) -> None:
    """Raise `InputError` for more than `times` the limit on rows or cells."""
    if rows > times * MAX_ROWS or cells > times * MAX_CELLS:
        raise InputError(
            f"{source} holds more than the limit of {times * MAX_ROWS:,} rows or "
            f"{times * MAX_CELLS:,} cells. {_TRIM}"
        )


def _check_width(source: str, rows: int, width: int) -> None:
    """Raise `InputError` if a table is too large once every row is as wide as the widest."""
    if width > MAX_COLUMNS:
        raise InputError(
            f"{source} has a row with more than the limit of {MAX_COLUMNS:,} cells. {_TRIM}"
        )
    check_shape(source, rows, rows * width)


def parse_cells(
    path: str, data: bytes, options: ReadOptions, likely_sheet: str, others: Collection[str] = ()
) -> Cells:
    """Return the cells of delimited text or of one sheet, whatever the file's name says.

    Of a workbook's sheets, `likely_sheet` is read if it exists, and `others` are passed over.
    """
    if data.startswith(b"PK\x03\x04"):
        with _workbook(path, data) as book:
            name = _chosen_sheet(path, book, options.sheet, likely_sheet, others)
            cells = Cells.from_rows(f"{path}, sheet {name!r}", _sheet_rows(path, book[name]))
    else:
        text, guessed = _decode(path, data, options.encoding)
        cells = _text_cells(path, text)
        cells.guessed_encoding = guessed
    if not len(cells):
        raise InputError(f"{cells.source} is empty. Give a table with a header and rows.")
    return cells


def _text_cells(path: str, text: str) -> Cells:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    check_shape(path, text.count("\n"), 0)
    if text.lstrip()[:3] == "```":  # copied from Markdown
        text = re.sub(r"(?m)^```\w* *$", "", text)
    delimiter = _delimiter(text)
    cells = Cells.from_frame(path, _read_csv(path, text, delimiter))
    *above, last = (line.count(delimiter) for line in text[-100_000:].rsplit("\n", 4)[-4:])
    cells.delimiter = delimiter
    cells.cut_short = not text.endswith("\n") and last < min(above, default=0)
    return cells


class _LineByLine(io.StringIO):
    """Text that is read a line at a time, as pandas overflows if it pads short rows in a block."""

    def read(self, size: int | None = None) -> str:
        return self.readline()


def _read_csv(path: str, text: str, delimiter: str) -> pd.DataFrame:
    """Return the rows as text, indexed by the number of the line on which each starts."""
    lines = text.removesuffix("\n").split("\n")
    width, frame = 1 + max(line.count(delimiter) for line in lines), None
    while frame is None:
        _check_width(path, len(lines), width)
        first = delimiter.join("x" * width)  # pandas takes the width from the first row.
        try:
            frame = pd.read_csv(
                _LineByLine("\n".join([first, *lines, _LAST_LINE])),
                sep=delimiter,
                header=None,
                converters=dict.fromkeys(range(width), str),
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                encoding_errors="replace",
            )
        except pd.errors.ParserError:  # A row that spans lines may be wider than any of them.
            width *= 2

    remedy = "Correct the row, or, if the file was cut short, download it again."
    if spans_lines := len(frame) < len(lines) + 2:
        breaks = np.array(["".join(row).count("\n") for row in frame.to_numpy()])
        frame.index += breaks.cumsum() - breaks
    if frame.iat[-1, 0] != _LAST_LINE:
        line = frame.index[-1]
        raise InputError(f"{path}, row {line}: a quotation mark is never closed. {remedy}")
    if spans_lines or max(map(len, lines)) > MAX_CELL_LENGTH:
        longest = frame.map(len).max(axis=1)
        if longest.max() > MAX_CELL_LENGTH:
            raise InputError(f"{path}, row {longest.idxmax()}: a cell is far too long. {remedy}")
    return frame.iloc[1:-1]


def sheet_names(path: Path) -> list[str]:
    """Return the visible sheets that hold anything. A text file has none."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return []
    with _workbook(str(path), read_bytes(path)) as book:
        return _filled_sheets(str(path), book)


def _decode(path: str, data: bytes, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether its encoding had to be guessed."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an .xls workbook, or has a password. {_SAVE}")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    for start, name in ((0, "utf-16-be"), (1, "utf-16-le")):
        half = data[start:2000:2]
        if not encoding and half.count(0) > len(half) / 2:
            encoding = name
    try:
        text, guessed = data.decode(encoding or "utf-8"), False
    except UnicodeError as error:
        if encoding:
            raise InputError(
                f"{path} is not text in {encoding}. Save it as UTF-8, or set the read option "
                "encoding to the one that it has."
            ) from error
        # Only the bytes that are not UTF-8, since files get edited in two programs.
        text, guessed = data.decode("utf-8", "surrogateescape").translate(_WINDOWS), True
    text = text.rstrip("\0")
    if "\0" in text:
        raise InputError(f"{path} is neither text nor an .xlsx workbook. {_SAVE}")
    return _normalised(text.rstrip("\x1a")), guessed


def _normalised(text: str) -> str:
    """Return text with normalised Unicode, and without invisible characters."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")


def _delimiter(text: str) -> str:
    """Return the delimiter that gives most rows one length. In a tie, a comma may be decimal."""
    if declared := re.match(r'"?sep=([,;|\t])', text):
        return declared[1]
    sample = _QUOTED.sub("cell", "\n".join(text[:1_000_000].split("\n", 400)[:400]))
    marks = [mark for mark in "\t;|," if mark in sample] or ["\t"]

    def rows_alike(delimiter: str) -> int:
        rows = (line.split(delimiter) for line in sample.split("\n")[:200])
        widths = Counter(len(row) for row in rows if "".join(row[1:]).strip(" "))
        return max(widths.values(), default=0)

    return max(marks, key=rows_alike) if marks[1:] else marks[0]


@contextmanager
def _workbook(path: str, data: bytes) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                yield book
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path} is damaged, or is not an .xlsx workbook. {_SAVE}") from error


def _filled_sheets(path: str, book: Any) -> list[str]:
    return [
        sheet.title
        for sheet in book.worksheets
        if sheet.sheet_state == "visible" and any(any(row) for _, row in _sheet_rows(path, sheet))
    ]


def _chosen_sheet(
    path: str, book: Any, wanted: str | None, likely: str, others: Collection[str]
) -> str:
    """Return the sheet that is wanted, or has the likely name, or is the only table."""
    names = _filled_sheets(path, book)
    if not names:
        raise InputError(f"{path} is empty. Give a table with a header and rows.")
    if found := Names(names).find(wanted or likely):
        return names[found[0]]
    if wanted:
        raise InputError(f"{path} has no sheet {wanted!r}. {suggestion(wanted, names)}")
    tables = [
        name
        for name in names
        if name not in others
        and any(sum(map(bool, row)) > 1 for _, row in islice(_sheet_rows(path, book[name]), 200))
    ]
    if len(tables or names) > 1:
        raise InputError(
            f"{path} has the sheets {', '.join(map(repr, names))}. Set the read option sheet to "
            "the one to read."
        )
    return (tables or names)[0]


def _sheet_rows(path: str, sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    count = 0
    for line, row in enumerate(sheet.iter_rows(), 1):
        check_shape(path, line, count := count + len(row))
        yield line, [_cell_text(cell) for cell in row]


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, dt.datetime):
        # A column filled by adding 1/24 drifts by milliseconds.
        rounded = (value + dt.timedelta(seconds=0.5)).replace(microsecond=0)
        return str(rounded).removesuffix(" 00:00:00")
    if isinstance(value, dt.timedelta):
        minutes = round(value.total_seconds() / 60)
        return f"{minutes // 60}:{minutes % 60:02}"
    if type(value) not in (int, float):
        return _normalised(str(value)).replace("\0", "")
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{value * 100:.15g}e0%"
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is not 1234
