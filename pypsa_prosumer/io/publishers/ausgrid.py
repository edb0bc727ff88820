"""Ausgrid's solar home electricity data.

A row is one day of a customer's general consumption (GC), controlled load (CL) or gross generation
(GG), in kWh for each half hour of Sydney's clock. NA in Row Quality marks estimates.
"""

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import find_day_rows, to_frames
from pypsa_prosumer.io.metadata import ESTIMATED, Caveat, Layout, Metadata, Parsed
from pypsa_prosumer.io.options import ReadOptions

LAYOUT = Layout("Ausgrid solar home data", stamps="start", zone="Australia/Sydney")
_KEYS = ("customer", "consumptioncategory", "generatorcapacity")
_MEANINGS = {"gc": "demand", "cl": "controlled load", "gg": "pv"}
_CONTROLLED = Caveat("demand", "GC leaves out the home's controlled load. Ask for #GC+CL.", "CL")


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read each customer's three series."""
    if cells.find_row(lambda row: set(_KEYS) <= set(map(key, row[:10])), 30) is None:
        return None
    found = find_day_rows(cells, options, consecutive=True)
    if not found or len(columns := found[0].find_all(*_KEYS)) < len(_KEYS):
        return None
    table, periods, times = found
    flags = table.find("row quality")
    quality = None if flags is None else ESTIMATED * (table.column(flags) != "")
    frames = to_frames(table, times.stamps, columns[:2])
    parsed = []
    for (customer, category), data in frames.items():
        pv, first_row = key(category) == "gg", data.index.to_numpy()[:1]
        meta = Metadata(
            LAYOUT,
            table,
            times.stamps,
            periods.start,
            name=category,
            keys=(customer,),
            unit="kWh",
            meaning=_MEANINGS.get(key(category)),
            width=len(periods),
            capacity=table.numbers(columns[2], "MW", first_row, "kW")[0] if pv else None,
            quality=quality,
            caveats=(_CONTROLLED,) * (category == "GC" and (customer, "CL") in frames),
        )
        parsed.append((data, meta))
    return parsed
