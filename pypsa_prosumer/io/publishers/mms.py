"""Reports of AEMO's Market Management System, as NEMWEB publishes them.

A row starts with C for a comment, I for a table's header or D for its data, and the next three
cells name the table and its version. The last row is C,"END OF REPORT".
"""

from dataclasses import replace

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells, Column, Rows, combine, groups
from pypsa_prosumer.io.publishers import aemo
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.trace import Trace

LAYOUT = replace(aemo.LAYOUT, name="AEMO MMS report")


def _first_header(cells: Cells) -> int | None:
    for place in range(min(10, len(cells))):
        row = cells.row(place)
        if row[0].upper() == "I" and len(row) > 4 and row[3].isdecimal():
            return place
    return None


def is_report(cells: Cells) -> bool:
    """Tell whether a file is a report."""
    return _first_header(cells) is not None


def records(cells: Cells) -> Cells:
    """Return a report's rows from its first header on, unless it was cut short."""
    start, last = _first_header(cells) or 0, len(cells) - 1
    opened = any(cells.row(place)[0].upper() == "C" for place in range(start))
    if cells.row(last)[0].upper() != "C" and (opened or cells.cut_short):
        raise InputError(
            f"{cells.place(last)}: the report stops here, without END OF REPORT, so it was cut "
            'short. Download it again, or end it with the row C,"END OF REPORT".'
        )
    kept = {name: getattr(cells, name)[start:] for name in ("first", "widths", "lines")}
    return replace(cells, **kept)


def read(cells: Cells, options: ReadOptions) -> list[Trace]:
    """Read the tables that have rows by interval and by region or unit."""
    rows = np.arange(len(cells))
    codes, texts = cells.column(rows, 0).distinct()
    kinds = np.array([text.upper()[:2] for text in texts])[codes]
    if (strange := ~np.isin(kinds, ("C", "I", "D"))).any():
        raise InputError(
            f"{cells.place(int(strange.argmax()))}: a row of a report starts with C, I or D. "
            "Download the file again, or delete the row."
        )
    rows = rows[kinds != "C"]
    names = combine(_in_any_case(cells.column(rows, column)) for column in (1, 2, 3))
    tables = [
        _table(cells, rows[here], kinds[rows[here]] == "I", options) for here in groups(names)
    ]

    found: list[Trace] = []
    seen: set[tuple[str, str]] = set()
    for table in sorted(filter(None, tables), key=lambda table: -_version(table)):
        name, time = "_".join(filter(None, table.headers[1:3])), table.find(*aemo.TIMES)
        if time is None or table.find(*aemo.PLACES) is None:
            continue
        # Daily reports repeat a table in an older version.
        if (first := (key(name), table.cell(0, time))) not in seen:
            seen.add(first)
            coarser = 10 * key(name).startswith(("trading", "tregion"))
            found += [
                replace(trace, keys=(*trace.keys, name), rank=trace.rank + coarser)
                for trace in aemo.traces(LAYOUT, table, skip=4)
            ]
    if not found:
        raise InputError(
            f"{cells.source} has no table with rows by SETTLEMENTDATE or INTERVAL_DATETIME, and by "
            "REGIONID or DUID. Give one such as DISPATCHREGIONSUM or ROOFTOP_PV_ACTUAL."
        )
    return found


def _in_any_case(cells: Column) -> Rows:
    codes, texts = cells.distinct()
    return np.unique([text.lower() for text in texts], return_inverse=True)[1][codes]


def _version(table: Table) -> int:
    text = "".join(table.headers[3:4])
    return int(text) if text.isdecimal() and len(text) < 9 else 0


def _table(cells: Cells, rows: Rows, is_header: np.ndarray, options: ReadOptions) -> Table | None:
    names = cells.row(rows[0])
    if not is_header[0]:
        fault = f"no I row names the columns of {quoted(','.join(names[1:4]))}."
        raise InputError(f"{cells.place(rows[0])}: {fault} Download the file again.")
    for row in rows[is_header][1:]:
        if (other := cells.row(row)) != names and list(map(key, other)) != list(map(key, names)):
            raise InputError(
                f"{cells.place(row)}: the columns differ from those of the same table in "
                f"{cells.place(rows[0])}. Download both again."
            )
    if is_header.all():
        return None
    table = Table(cells, names, rows[~is_header], options)
    table.check_widths(rows[0])
    return table
