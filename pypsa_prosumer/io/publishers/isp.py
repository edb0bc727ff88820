"""Traces of AEMO's Integrated System Plan.

A row is a day in NEM time, and column 1 is its first half hour. The file states no unit: demand is
in MW, and wind and solar are per unit.
"""

from dataclasses import replace

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.layouts import read_day_rows
from pypsa_prosumer.io.metadata import Layout, Parsed
from pypsa_prosumer.io.numbers import whole_number_text
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("AEMO ISP trace", stamps="start", zone=NEM_TIME)
_HEADER = ["year", "month", "day", *map(str, range(1, 49))]


def _is_header(row: list[str]) -> bool:
    return [whole_number_text(cell).lstrip("0") for cell in row] == _HEADER


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read Year, Month, Day and 48 numbered half hours."""
    if cells.find_row(_is_header, 30) is None:
        return None
    parsed = read_day_rows(cells, options) or []
    return [(data, replace(meta, layout=LAYOUT)) for data, meta in parsed]
