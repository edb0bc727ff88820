"""Hourly results of NREL's PVWatts calculator.

They are a typical year in the site's standard time, and hour 0 starts at midnight. The rows above
the header give the system's size.
"""

from dataclasses import replace

import numpy as np

from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import column_traces
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import find_times
from pypsa_prosumer.io.trace import Layout, Trace

LAYOUT = Layout("PVWatts", stamps="start", standard_time=True)
_LONGITUDES = {"long(degw)": -1, "long(dege)": 1, "longitude(degw)": -1, "longitude(dd)": 1}


def _is_header(row: list[str]) -> bool:
    return {"month", "day", "hour"} <= set(row) and any("acsystemoutput" in key(c) for c in row)


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read the output and the weather."""
    if (header := cells.find(_is_header, 60)) is None:
        return None
    totals = any(key(cell).startswith("total") for cell in cells.row(len(cells) - 1))
    table = Table.below(cells, header, options, len(cells) - totals)

    capacity = longitude = None
    for place, row in enumerate(cells.head[:header]):
        filled = [column for column, cell in enumerate(row) if cell]
        name = key(row[filled[0]]).rstrip(":")
        if len(filled) > 1 and (name in _LONGITUDES or name == "dcsystemsize(kw)"):
            # The rows below show the decimal mark.
            above = Table(cells, row, np.r_[place, table.rows], options)
            value = above.numbers(filled[1], "", np.array([0]))[0]
            if name in _LONGITUDES:
                longitude = _LONGITUDES[name] * value
            else:
                capacity = value / 1000
    return [
        replace(
            trace,
            meaning="pv" if key(trace.name).startswith("acsystemoutput") else "other",
            capacity=capacity,
            longitude=longitude,
        )
        for trace in column_traces(LAYOUT, table, find_times(table), [])
    ]
