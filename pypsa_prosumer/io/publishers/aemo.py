"""AEMO's price and demand files, and other tables with the columns of its market data.

Stamps are in NEM time, which is UTC+10 all year, and mark the end of their interval.
"""

from dataclasses import replace

import numpy as np

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import has_columns, key
from pypsa_prosumer.io.layouts import read_columns
from pypsa_prosumer.io.metadata import NULL, Layout, Metadata, Parsed
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import Stamps, read_stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import Times, with_zone
from pypsa_prosumer.io.units import split_unit
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("AEMO price and demand", stamps="end", zone=NEM_TIME, null_flag="QI is 0")
TIMES = ("intervaldatetime", "settlementdate")
PLACES = ("regionid", "region", "duid", "interconnectorid")

_FIVE_MINUTE_SETTLEMENT = np.datetime64("2021-10-01T00:00:00").astype(np.int64)
_COLUMNS = {
    "rrp": ("$/MWh", "price"),
    "totaldemand": ("MW", "demand"),
    "operationaldemand": ("MW", "demand"),
    "power": ("MW", "pv"),
}
_MEGAWATTS = ("demand", "generation", "load", "mw", "cleared", "scadavalue", "interchange", "uigf")
_ESTIMATES = ("measurement", "satellite", "daily")  # of rooftop PV, the best first


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read a table with rows by region and interval."""
    header = cells.find_row(lambda row: has_columns(row, TIMES, PLACES), 30)
    return None if header is None else read_table(LAYOUT, TextTable.below(cells, header, options))


def read_table(layout: Layout, table: TextTable, skip: int = 0) -> Parsed:
    """Return the series of a table with `TIMES` and `PLACES`, after its first `skip` columns."""
    table.check_complete()
    for column in table.find_all("intervention"):
        # An intervention adds a second run of the same interval. The first sets the prices.
        pricing = table.numbers(column, "", np.arange(len(table))) != 1
        if pricing.any() and not pricing.all():
            table = TextTable(table.cells, table.headers, table.rows[pricing], table.options)
    time, place = table.find(*TIMES), table.find(*PLACES)
    if time is None or place is None:
        raise table.error("it has no column of times or of regions. Download it again.")
    others = [*table.find_all("intervention", "lastchanged", *TIMES), *range(skip)]
    times = Times(_stamps(table, time), others)

    quality = None
    for column in table.find_all("qi"):  # Rooftop PV's quality indicator is 0 for no estimate.
        quality = NULL * (table.numbers(column, "", np.arange(len(table))) == 0)
    parsed = []
    for data, meta in read_columns(layout, table, times, [place, *table.find_all("type")]):
        if key(meta.name).startswith("power"):
            meta = replace(meta, quality=quality)
        parsed.append((data, _described(meta)))
    return parsed


def _stamps(table: TextTable, column: int) -> Stamps:
    """Return the stamps, with the lengths of a file that spans the change to five minutes."""
    stamps = with_zone(table, read_stamps(table, column, consecutive=True))
    early = stamps.clock <= _FIVE_MINUTE_SETTLEMENT
    off_half_hour = stamps.clock % 1800 != 0
    if off_half_hour.any() and not off_half_hour[early].any() and len(set(stamps.clock[early])) > 1:
        lengths = np.where(early, 1800, 300)
        return replace(stamps, clock=stamps.clock - lengths, lengths=lengths)
    return stamps


def _described(meta: Metadata) -> Metadata:
    """Return the metadata with the unit and meaning that AEMO gives the column."""
    name = key(split_unit(meta.name)[0])
    unit = "$/MWh" if name.endswith(("rrp", "rop")) else "MW" if name.endswith(_MEGAWATTS) else None
    # Other tables' own names, such as "load", keep what they say and the attribute's unit.
    known = name in _COLUMNS and (name != "power" or len(meta.keys) > 1)
    if meta.layout == LAYOUT and not known:
        return replace(meta, rank=len(_ESTIMATES))
    unit, meaning = _COLUMNS.get(name, (unit, None))
    estimate = key(meta.keys[-1])
    rank = _ESTIMATES.index(estimate) if estimate in _ESTIMATES else 0
    return replace(meta, unit=meta.unit or unit, meaning=meaning, rank=rank)
