"""Reports of AEMO's Market Management System, as NEMWEB publishes them.

A row starts with C for a comment, I for a table's header or D for its data, and the next three
cells name the table and its version. The last row is C,"END OF REPORT". One version of a table may
order its columns differently from month to month.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Cells, Rows
from pypsa_prosumer.io.labels import has_columns, key, quoted
from pypsa_prosumer.io.metadata import Parsed
from pypsa_prosumer.io.numbers import whole_number_text
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.publishers import aemo
from pypsa_prosumer.io.table import TextTable

LAYOUT = replace(aemo.LAYOUT, name="AEMO MMS report")


def _version(row: Sequence[str]) -> int | None:
    text = whole_number_text("".join(row[3:4]))
    return int(text) if text.isdecimal() and len(text) < 9 else None


@lru_cache
def _table_name(*cells: str) -> tuple[str, ...]:
    return tuple(whole_number_text(cell).lower() for cell in cells)


def _first_header(cells: Cells) -> int | None:
    rows = map(cells.row, range(min(10, len(cells))))
    headers = (row[0].upper() == "I" and len(row) > 4 and _version(row) is not None for row in rows)
    return next((position for position, found in enumerate(headers) if found), None)


def is_report(cells: Cells) -> bool:
    """Return whether a file is a report."""
    return _first_header(cells) is not None


def read(reports: Sequence[Cells], options: ReadOptions) -> Parsed:
    """Read the reports' tables that have rows by interval and by region or unit."""
    blocks: dict[tuple[str, ...], list[tuple[Cells, Rows]]] = defaultdict(list)
    for cells in reports:
        for header, rows in _blocks(cells):
            blocks[header].append((cells, rows))

    parsed: Parsed = []
    newest: dict[tuple[str, str], int | None] = {}
    for header in sorted(blocks, key=lambda header: -(_version(header) or 0)):
        if not has_columns(header, aemo.TIMES, aemo.PLACES):
            continue
        table = _joined(header, blocks[header], options)
        name, time = "_".join(filter(None, header[1:3])), table.find(*aemo.TIMES)
        # Daily reports repeat a table in an older version.
        version = _version(header)
        if newest.setdefault((key(name), str(table.text[0, time])), version) == version:
            coarser = 10 * key(name).startswith(("trading", "tregion"))
            parsed += [
                (data, replace(meta, keys=(*meta.keys, name), rank=meta.rank + coarser))
                for data, meta in aemo.read_table(LAYOUT, table, skip=4)
            ]
    if not parsed:
        raise InputError(
            f"{reports[0].source} has no table with rows by SETTLEMENTDATE or INTERVAL_DATETIME, "
            "and by REGIONID or DUID. Give one such as DISPATCHREGIONSUM or ROOFTOP_PV_ACTUAL."
        )
    return parsed


def _blocks(cells: Cells) -> Iterator[tuple[tuple[str, ...], Rows]]:
    """Yield each header of a report with the rows of data that follow it."""
    start, last = _first_header(cells) or 0, len(cells) - 1
    kinds = np.char.upper(cells.text[:, 0].astype("U2"))
    if kinds[last] != "C" and ("C" in kinds[:start] or cells.cut_short):
        raise cells.error(
            "the report stops here, without END OF REPORT, so it was cut short. Download it "
            'again, or end it with the row C,"END OF REPORT".',
            last,
        )
    kinds[:start] = "C"
    if (unknown := ~np.isin(kinds, ("C", "I", "D"))).any():
        fault = "a row of a report starts with C, I or D. Download it again, or delete the row."
        raise cells.error(fault, int(unknown.argmax()))

    # Tables may be interleaved, so a row belongs to the latest header of its own table.
    tables = defaultdict(list)
    for row in np.flatnonzero(kinds != "C").tolist():
        tables[_table_name(*cells.text[row, 1:4].tolist())].append(row)
    for rows in map(np.array, tables.values()):
        if kinds[rows[0]] != "I":
            fault = f"no I row names the columns of {quoted(','.join(cells.text[rows[0], 1:4]))}."
            raise cells.error(f"{fault} Download the file again.", rows[0])
        for block in np.split(rows, np.flatnonzero(kinds[rows] == "I")[1:]):
            header, data = cells.row(block[0]), block[1:]
            cells.check_widths(block[0], data)
            if len(data):
                yield tuple(header), data


def _joined(
    header: Sequence[str], blocks: list[tuple[Cells, Rows]], options: ReadOptions
) -> TextTable:
    """Return one table of the rows that have the same header in any of the reports."""
    text = np.concatenate([cells.text[rows, : len(header)] for cells, rows in blocks])
    lines = np.concatenate([cells.frame.index[rows] for cells, rows in blocks])
    sources = np.array([cells.source for cells, _ in blocks], object)
    files = np.repeat(sources, [len(rows) for _, rows in blocks])
    frame = pd.DataFrame(text, lines, dtype=object, copy=False)
    joined = Cells(sources[0], frame, blocks[0][0].delimiter, files=files)
    return TextTable(joined, header, np.arange(len(joined)), options)
