"""AEMO's price and demand files, and other tables with the columns of its market data.

Stamps are in NEM time, which is UTC+10 all year, and mark the end of their interval.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import column_traces
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.stamps import Stamps, read_stamps
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import Times, with_zone
from pypsa_prosumer.io.trace import Layout, Trace
from pypsa_prosumer.io.units import split_unit
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("AEMO price and demand", stamps="end", zone=NEM_TIME)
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
_ESTIMATES = ("measurement", "satellite", "daily")


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read a table with rows by region and interval."""
    header = cells.find(lambda row: all(set(map(key, row)) & set(n) for n in (TIMES, PLACES)), 30)
    return None if header is None else traces(LAYOUT, Table.below(cells, header, options))


def traces(layout: Layout, table: Table, skip: int = 0) -> list[Trace]:
    """Return the traces of a table with `TIMES` and `PLACES`, after its first `skip` columns."""
    if (runs := table.find("intervention")) is not None:
        # An intervention adds a second run of the same interval. The first sets the prices.
        codes, texts = table.packed(runs).distinct()
        pricing = np.array([text not in ("1", "1.0", "1,0") for text in texts])[codes]
        if pricing.any():
            table = Table(table.cells, table.headers, table.rows[pricing], table.options)
    time, place, kind = table.find(*TIMES), table.find(*PLACES), table.find("type")
    if time is None or place is None:
        raise table.error("it has no column of times or of regions. Download it again.")
    others = [c for c in map(table.find, ("intervention", "lastchanged", *TIMES)) if c is not None]
    times = Times(_stamps(table, time), [*others, *range(skip)])
    keys = [place] if kind is None else [place, kind]
    return [_described(trace) for trace in column_traces(layout, table, times, keys)]


def _stamps(table: Table, column: int) -> Callable[[], Stamps]:
    @cache
    def stamps() -> Stamps:
        found = with_zone(table, read_stamps(table, column, unbroken=True))
        early = found.clock <= _FIVE_MINUTE_SETTLEMENT
        off_half_hour = found.clock % 1800 != 0
        if early.any() and off_half_hour.any() and not off_half_hour[early].any():
            lengths = np.where(early, 1800, 300)
            if len(np.unique(found.clock[early])) > 1:
                return replace(found, clock=found.clock - lengths, lengths=lengths)
        return found

    return stamps


def _described(trace: Trace) -> Trace:
    name = key(split_unit(trace.name)[0])
    unit = "$/MWh" if name.endswith(("rrp", "rop")) else "MW" if name.endswith(_MEGAWATTS) else None
    # Other tables' own names, such as "load", keep what they say and the attribute's unit.
    known = name in _COLUMNS and (name != "power" or len(trace.keys) > 1)
    if trace.layout == LAYOUT and not known:
        return replace(trace, rank=len(_ESTIMATES))
    unit, meaning = _COLUMNS.get(name, (unit, None))
    estimate = key(trace.keys[-1])
    rank = _ESTIMATES.index(estimate) if estimate in _ESTIMATES else 0
    return replace(trace, unit=trace.unit or unit, meaning=meaning, rank=rank)
