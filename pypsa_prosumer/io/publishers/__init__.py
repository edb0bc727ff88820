"""A reader for each publisher's layout.

Each module's `read(cells, options)` returns a `(DataFrame, Metadata)` pair for each series in a
file, or None if the file is not of its layout. `pypsa_prosumer.io.metadata` describes the pair.
"""

from collections.abc import Iterator
from pathlib import Path

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io import layouts
from pypsa_prosumer.io.cells import Cells, check_shape, parse_cells
from pypsa_prosumer.io.metadata import Parsed
from pypsa_prosumer.io.options import ReadOptions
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

_READERS = (
    *(module.read for module in (nem12, pvgis, pvwatts, ninja, entsoe, aemo, ausgrid, isp)),
    layouts.read_day_rows,
)


def read_files(path: Path, options: ReadOptions, likely_sheet: str) -> Parsed:
    """Return the series in all the files that a path stands for, which must be of one layout."""
    parsed: Parsed = []
    reports: list[Cells] = []
    first_files: dict[str, str] = {}
    for cells in _files(path, options, likely_sheet):
        if mms.is_report(cells):
            reports.append(cells)
            first_files.setdefault(mms.LAYOUT.name, cells.place(0))
        else:
            found = next(filter(None, (read(cells, options) for read in _READERS)), None)
            parsed += found or layouts.read_time_rows(cells, options)
            first_files.setdefault(parsed[-1][1].layout.name, cells.place(0))
        if len(first_files) > 1:
            (first, where), (second, place) = first_files.items()
            raise InputError(
                f"{place}: its layout is {second!r}, but that of {where} is {first!r}. Give "
                "files of one kind, with a pattern that leaves out the others."
            )
    # A day's reports are 288 files of a few rows, which are read far sooner together.
    return mms.read(reports, options) if reports else parsed


def _files(path: Path, options: ReadOptions, likely_sheet: str) -> Iterator[Cells]:
    rows = count = 0
    for name, data in open_files(path):
        cells = pvgis.json_cells(name, data) or parse_cells(name, data, options, likely_sheet)
        rows, count = rows + len(cells), count + cells.text.size
        check_shape(path, rows, count, MAX_SET)
        yield cells
