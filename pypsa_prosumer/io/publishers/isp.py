"""Traces of AEMO's Integrated System Plan.

A row is a day in NEM time, and column 1 is its first half hour. The file states no unit: demand is
in MW, and wind and solar are per unit.
"""

from dataclasses import replace

from pypsa_prosumer.io.layouts import read_day_rows
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.trace import Layout, Trace
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("AEMO ISP trace", stamps="start", zone=NEM_TIME)
_HEADER = ["year", "month", "day", *map(str, range(1, 49))]


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read Year, Month, Day and 48 numbered half hours."""
    if cells.find(lambda row: [cell.lstrip("0") for cell in row] == _HEADER, 30) is None:
        return None
    return [replace(trace, layout=LAYOUT) for trace in read_day_rows(cells, options) or ()]
