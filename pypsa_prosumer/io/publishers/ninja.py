"""Renewables.ninja's files for a site or a country.

The column time is in UTC and marks the start of its hour. A site's output is in kW, of a capacity
that a comment gives in JSON. A country's columns are capacity factors.
"""

import re
from dataclasses import replace

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import read_columns
from pypsa_prosumer.io.metadata import Layout, Parsed
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import read_stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import Times
from pypsa_prosumer.io.units import split_unit

LAYOUT = Layout("Renewables.ninja", stamps="start")
_OUTPUT = ("electricity", "output", "national")


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read the output and the weather."""
    header = cells.find_row(lambda row: "time" in row or "time (utc)" in row, 10)
    if header is None:
        return None
    # A spreadsheet splits the comments at their commas, and may double their quotation marks.
    notes = ", ".join(", ".join(row) for row in cells.head[:header]).lower().replace('"', "")
    columns = set(map(key, cells.head[header][:20]))
    if (
        not re.search(r"renewables\.ninja|ninja_", notes)
        and not {"localtime", "electricity"} <= columns
    ):
        return None
    table = TextTable.below(cells, header, options)
    time, local = table.find("time", "time (utc)") or 0, table.find("local_time")
    stamps = replace(read_stamps(table, time, consecutive=True), zone="UTC")
    times = Times(stamps, [time] if local is None else [time, local])

    stated = re.search(
        r"\bcapacity: ?([0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?)(?![0-9.]|, ?[0-9])", notes
    )
    capacity = float(stated[1]) / 1000 if stated else None
    units = {key(name): unit for name, unit in re.findall(r"(\w+) in ([^,\s]+)", notes[:5000])}
    factors = "capacity factor" in notes
    parsed = []
    for data, meta in read_columns(LAYOUT, table, times):
        name = key(split_unit(meta.name)[0])
        if factors or name in _OUTPUT:
            meta = replace(meta, meaning="pv", capacity=capacity)
        unit = meta.unit or ("per unit" if factors else units.get(name))
        parsed.append((data, replace(meta, unit=unit, rank=name not in _OUTPUT)))
    return parsed
