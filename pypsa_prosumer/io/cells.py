"""The one place that opens users' files: from bytes to rows of text."""

import codecs
import csv
import datetime as dt
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import Names, suggestion
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Array as Array
from pypsa_prosumer.io.packed import Cells, split_plain

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".xlsm")
MAX_BYTES = 250_000_000
MAX_ROWS = 5_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 200_000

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
    """Refuse more bytes than `times` the limit."""
    if size > times * MAX_BYTES:
        limit = times * MAX_BYTES / 1e6
        raise InputError(f"{source} holds more than the limit of {limit:g} MB. {_TRIM}")


def check_shape(source: object, rows: int, cells: int, times: int = 1) -> None:
    """Refuse a table that is small as a file and would still fill the memory."""
    if rows > times * MAX_ROWS or cells > times * MAX_CELLS:
        raise InputError(
            f"{source} holds more than the limit of {times * MAX_ROWS:,} rows or "
            f"{times * MAX_CELLS:,} cells. {_TRIM}"
        )


def read_cells(
    path: Path, options: ReadOptions, likely_sheet: str, other_sheets: Collection[str] = ()
) -> Cells:
    """Read delimited text or one sheet of a workbook, whatever the file's name says."""
    return parse_cells(str(path), read_bytes(path), options, likely_sheet, other_sheets)


def parse_cells(
    path: str, data: bytes, options: ReadOptions, likely_sheet: str, others: Collection[str] = ()
) -> Cells:
    """Return the cells in a file's content."""
    if data.startswith(b"PK\x03\x04"):
        with _workbook(path, data) as book:
            name = _chosen_sheet(path, book, options.sheet, likely_sheet, others)
            cells = Cells.of_rows(f"{path}, sheet {name!r}", _sheet_rows(path, book[name]))
    else:
        text, guessed = _decode(path, data, options.encoding)
        cells = _text_cells(path, text)
        cells.guessed_encoding = guessed
    if not len(cells):
        raise InputError(f"{cells.source} is empty. Give a table with a header and rows.")
    if cells.widths.max() > MAX_COLUMNS:
        place = cells.place(int(cells.widths.argmax()))
        raise InputError(f"{place} holds more than the limit of {MAX_COLUMNS:,} cells. {_TRIM}")
    return cells


def _text_cells(path: str, text: str) -> Cells:
    if "\r" in text:
        text = text.replace("\r", "") if _is_windows(text) else re.sub(r"\r\n?", "\n", text)
    delimiter = _delimiter(text)
    if len(text) > MAX_ROWS:
        check_shape(path, text.count("\n"), text.count(delimiter))
    if plain := split_plain(text, delimiter):
        data, counts = plain
        cells = Cells.of(path, data, counts, np.arange(1, len(counts) + 1))
        if (long := np.diff(cells.edges) > csv.field_size_limit()).any():
            line = np.searchsorted(counts.cumsum(), long.argmax(), "right") + 1
            raise InputError(f"{path}, row {line}: a cell is far too long. Correct the row.")
    else:
        cells = Cells.of_rows(path, _text_rows(path, text, delimiter))
    *above, last = (line.count(delimiter) for line in text[-100_000:].rsplit("\n", 4)[-4:])
    cells.delimiter = delimiter
    cells.cut_short = not text.endswith("\n") and last < min(above, default=0)
    return cells


def _is_windows(text: str) -> bool:
    """Tell whether a line feed follows every carriage return."""
    data = np.frombuffer(text.encode(errors="replace"), np.uint8)
    return not ((data[:-1] == 13) & (data[1:] != 10)).any()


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
    sample = "\n".join(text[:1_000_000].split("\n", 400)[:400])
    marks = [mark for mark in "\t;|," if mark in sample] or ["\t"]

    def rows_alike(delimiter: str) -> int:
        try:
            rows = islice(_reader(sample, delimiter), 200)
            return max(Counter(len(row) for row in rows if any(row[1:])).values(), default=0)
        except csv.Error:
            return 0

    return max(marks, key=rows_alike) if marks[1:] else marks[0]


def _text_rows(path: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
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
            "Correct the row, or, if the file was cut short, download it again."
        )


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
        return _plain(str(value)).replace("\0", "")
    if "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""):
        return f"{value * 100:.15g}e0%"
    text = repr(value).removesuffix(".0")
    return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 1.234 is not 1234
