"""Hourly results of NREL's PVWatts calculator.

They are a typical year in the site's standard time, and hour 0 starts at midnight. The rows above
the header give the system's size and location.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import read_columns
from pypsa_prosumer.io.metadata import Layout, Parsed
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import find_times

LAYOUT = Layout("PVWatts", stamps="start", standard_time=True)
_SETTINGS = {  # by label: the field of `Metadata`, and what the value is divided by
    "dcsystemsize(kw)": ("capacity", 1000),
    **dict.fromkeys(("long(dege)", "longitude(dege)", "longitude(dd)"), ("longitude", 1)),
    **dict.fromkeys(("long(degw)", "longitude(degw)"), ("longitude", -1)),
    **dict.fromkeys(("lat(degn)", "latitude(degn)", "latitude(dd)"), ("latitude", 1)),
    **dict.fromkeys(("lat(degs)", "latitude(degs)"), ("latitude", -1)),
}


def _is_header(row: list[str]) -> bool:
    return {"month", "day", "hour"} <= set(row) and any(map(_is_output, row))


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read the output and the weather."""
    if (header := cells.find_row(_is_header, 60)) is None:
        return None
    totals = any(key(cell).startswith("total") for cell in cells.row(len(cells) - 1))
    table = TextTable.below(cells, header, options, len(cells) - totals)

    settings: dict[str, Any] = {}
    for position, row in enumerate(cells.head[:header]):
        filled = [column for column, cell in enumerate(row) if cell]
        if len(filled) > 1 and (label := key(row[filled[0]]).rstrip(":")) in _SETTINGS:
            # The rows below show the decimal mark.
            names = row + table.headers[len(row) :]
            with_rows = TextTable(cells, names, np.r_[position, table.rows[:200]], options)
            field, divisor = _SETTINGS[label]
            settings[field] = with_rows.numbers(filled[1], "", np.array([0]))[0] / divisor
    return [
        (data, replace(meta, meaning="pv" if _is_output(meta.name) else "other", **settings))
        for data, meta in read_columns(LAYOUT, table, find_times(table))
    ]


def _is_output(header: str) -> bool:
    return key(header).startswith("acsystemoutput")
