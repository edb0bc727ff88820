"""The one place that opens users' files: from bytes to rows of text."""

import codecs
import csv
import datetime as dt
import io
import re
import sys
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.files.labels import Names, suggestion
from pypsa_prosumer.files.options import ReadOptions

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
MAX_BYTES = 250_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000

_MARKS = (  # UTF-32's mark starts with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_TRIM = "Keep only the period and the columns that you need."
_SAVE = "Save it as .csv or .xlsx."


@dataclass
class Cells:
    """The rows of a file or sheet that are not empty, without padding or empty cells at the end."""

    source: str
    rows: list[list[str]]
    lines: list[int]  # of each row, as an editor or a spreadsheet counts them
    delimiter: str | None = None  # None in a workbook
    guessed_encoding: bool = False


def read_bytes(path: Path) -> bytes:
    """Return a file's content, unless it is over the size limit."""
    try:
        _check_size(path, path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)  # A pipe has no size.
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    _check_size(path, len(data))
    return data


def _check_size(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"{path} holds more than the limit of {MAX_BYTES / 1e6:g} MB. {_TRIM}")


def check_shape(source: str, rows: int, cells: int) -> None:
    """Refuse a table that is small as a file and would still fill the memory."""
    if rows > MAX_ROWS or cells > MAX_CELLS:
        raise InputError(
            f"{source} holds more than the limit of {MAX_ROWS:,} rows or {MAX_CELLS:,} cells. "
            f"{_TRIM}"
        )


def read_cells(
    path: Path, options: ReadOptions, likely_sheet: str, other_sheets: Collection[str] = ()
) -> Cells:
    """Read delimited text or one sheet of a workbook, whatever the file's name says."""
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        with _workbook(path, data) as book:
            name = _chosen_sheet(path, book, options.sheet, likely_sheet, other_sheets)
            cells = Cells(f"{path}, sheet {name!r}", *_tidy(_sheet_rows(book[name])))
    else:
        text, guessed = _decode(path, data, options.encoding)
        delimiter = _delimiter(text)
        check_shape(str(path), max(text.count("\n"), text.count("\r")), text.count(delimiter))
        cells = Cells(str(path), *_tidy(_text_rows(path, text, delimiter)), delimiter, guessed)
    if not cells.rows:
        raise InputError(f"{cells.source} is empty. Give a table with a header and rows.")
    return cells


def sheet_names(path: Path) -> list[str]:
    """Return the visible sheets that hold anything. A text file has none."""
    if not path.is_file() or not zipfile.is_zipfile(path):
        return []
    with _workbook(path, read_bytes(path)) as book:
        return _filled_sheets(book)


def _tidy(numbered: Iterable[tuple[int, list[str]]]) -> tuple[list[list[str]], list[int]]:
    rows, lines = [], []
    for line, cells in numbered:
        row = list(map(sys.intern, map(str.strip, cells)))  # Traces repeat few values often.
        while row and not row[-1]:
            row.pop()
        if row:
            rows.append(row)
            lines.append(line)
    return rows, lines


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, bool]:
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
    return _plain(text.rstrip("\x1a")), guessed


def _plain(text: str) -> str:
    """Make text that looks the same be the same."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).replace("\xa0", " ")


def _reader(text: str, delimiter: str) -> Any:
    return csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)


def _delimiter(text: str) -> str:
    """Return the mark that splits the most rows alike. A comma, which may be decimal, is last."""
    if declared := re.match(r'"?sep=([,;|\t])', text):
        return declared[1]

    def rows_alike(delimiter: str) -> int:
        try:
            rows = islice(_reader(text[:1_000_000], delimiter), 200)
            return max(Counter(len(row) for row in rows if any(row[1:])).values(), default=0)
        except csv.Error:
            return 0

    return max("\t;|,", key=rows_alike)


def _text_rows(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    # A last line of our own shows whether an open quote has swallowed the rest of the file.
    reader, line, row = _reader(text + "\n\n", delimiter), 1, []
    start = line
    try:
        for row in reader:
            start = line
            yield start, row
            line = reader.line_num + 1
    except csv.Error:
        start, row = line, ["too long"]
    if row:
        raise InputError(
            f"{path}, row {start}: a quotation mark is never closed, or a cell is far too long. "
            "Correct the row."
        )


@contextmanager
def _workbook(path: Path, data: bytes) -> Iterator[Any]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(path, sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            with closing(book):
                yield book
    except InputError:
        raise
    except Exception as error:  # openpyxl lets through whatever its parsers raise
        raise InputError(f"{path} is damaged, or is not an .xlsx workbook. {_SAVE}") from error


def _filled_sheets(book: Any) -> list[str]:
    return [
        sheet.title
        for sheet in book.worksheets
        if sheet.sheet_state == "visible" and any(any(row) for _, row in _sheet_rows(sheet))
    ]


def _chosen_sheet(
    path: Path, book: Any, wanted: str | None, likely: str, others: Collection[str]
) -> str:
    """Return the sheet that is wanted, or has the likely name, or is the only table."""
    names = _filled_sheets(book)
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
        and any(sum(map(bool, row)) > 1 for _, row in islice(_sheet_rows(book[name]), 200))
    ]
    if len(tables or names) > 1:
        raise InputError(
            f"{path} has the sheets {', '.join(map(repr, names))}. Set the read option sheet to "
            "the one to read."
        )
    return (tables or names)[0]


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # Some programs state them wrongly, which would cut the table short.
    for line, row in enumerate(sheet.iter_rows(), 1):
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
        return _plain(str(value))
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{value * 100:.15g}e0%"
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is not 1234
