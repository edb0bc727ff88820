"""Ausgrid's solar home electricity data.

A row is one day of a customer's general consumption (GC), controlled load (CL) or gross generation
(GG), in kWh for each half hour of Sydney's clock. NA in Row Quality marks estimates.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import days_of, find_day_rows
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells, Rows
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import find_times
from pypsa_prosumer.io.trace import ESTIMATED, Caveat, Layout, Trace

LAYOUT = Layout("Ausgrid solar home data", stamps="start", zone="Australia/Sydney")
_KEYS = ("customer", "consumptioncategory", "generatorcapacity")
_MEANINGS = {"gc": "demand", "cl": "controlled load", "gg": "pv"}
_CONTROLLED = Caveat("demand", "GC leaves out the home's controlled load. Ask for #GC+CL.", "CL")


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read each customer's three series."""
    if cells.find(lambda row: set(_KEYS) <= set(map(key, row[:10])), 30) is None:
        return None
    found = find_day_rows(cells, options)
    columns = [c for c in map(found[0].find, _KEYS) if c is not None] if found else []
    if not found or len(columns) < len(_KEYS):
        return None
    table, periods, _ = found
    stamps = find_times(table, periods, unbroken=True).stamps
    assert stamps
    stamps = days_of(stamps, len(periods))
    groups = table.groups(columns[:2])
    traces = []
    for (customer, category), rows in groups.items():
        trace = Trace(LAYOUT, table, stamps, rows, periods.start, category, (customer,), "kWh")
        pv = key(category) == "gg"
        traces.append(
            replace(
                trace,
                meaning=_MEANINGS.get(key(category)),
                width=len(periods),
                capacity=table.numbers(columns[2], "MW", rows[:1], "kW")[0] if pv else None,
                quality=partial(_quality, table, rows, len(periods)),
                caveats=(_CONTROLLED,) * (category == "GC" and (customer, "CL") in groups),
            )
        )
    return traces


def _quality(table: Table, rows: Rows, width: int) -> NDArray[np.int8]:
    column = table.find("row quality")
    flagged = np.zeros(len(rows)) if column is None else table.packed(column, rows).strings != b""
    return np.repeat(flagged * ESTIMATED, width).astype(np.int8)
