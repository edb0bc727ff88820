"""A module for each publisher's layout.

Its `read(cells, options)` returns the traces in a file, or None if the file is not of that layout.
It says where the values are and what the publisher specifies of them, and converts nothing.
"""

from collections.abc import Iterator
from pathlib import Path

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io import layouts
from pypsa_prosumer.io.cells import check_shape, parse_cells
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.publishers import (
    aemo,
    ausgrid,
    entsoe,
    isp,
    mms,
    nem12,
    ninja,
    pvgis,
    pvwatts,
)
from pypsa_prosumer.io.sources import MAX_SET, open_files
from pypsa_prosumer.io.trace import Trace

_READERS = (
    *(module.read for module in (nem12, pvgis, pvwatts, ninja, entsoe, aemo, ausgrid, isp)),
    layouts.read_day_rows,
)


def read_traces(path: Path, options: ReadOptions, likely_sheet: str) -> list[Trace]:
    """Return the traces in all the files that a path stands for, which must be of one layout."""
    traces: list[Trace] = []
    reports: list[Cells] = []
    places: dict[str, str] = {}
    for cells in _files(path, options, likely_sheet):
        if mms.is_report(cells):
            reports.append(mms.records(cells))
            places.setdefault(mms.LAYOUT.name, cells.place(0))
        else:
            found = _read(cells, options)
            traces += found
            places.setdefault(found[0].layout.name, cells.place(0))
        if len(places) > 1:
            (first, where), (second, place) = places.items()
            raise InputError(
                f"{place}: its layout is {second!r}, but that of {where} is {first!r}. Give "
                "files of one kind, with a pattern that leaves out the others."
            )
    # A day's reports are 288 files of a few rows, which are read far sooner as one.
    return mms.read(Cells.joined(reports), options) if reports else traces


def _files(path: Path, options: ReadOptions, likely_sheet: str) -> Iterator[Cells]:
    rows = count = 0
    for name, data in open_files(path):
        cells = pvgis.json_cells(name, data) or parse_cells(name, data, options, likely_sheet)
        rows, count = rows + len(cells), count + len(cells.edges)
        check_shape(path, rows, count, MAX_SET)
        yield cells


def _read(cells: Cells, options: ReadOptions) -> list[Trace]:
    found = next(filter(None, (read(cells, options) for read in _READERS)), None)
    found = found or layouts.read_time_rows(cells, options)
    last = len(cells) - 1
    if cells.cut_short and any(trace.table.rows[-1] == last for trace in found):
        raise InputError(
            f"{cells.place(last)}: the file ends in the middle of this row, so it was cut short. "
            "Download it again, or delete the row."
        )
    return found
