"""Hourly data and typical meteorological years of the European Commission's PVGIS.

Stamps are in UTC, and stand for the hour that they lie in: 20160101:0010 is the time of the
satellite's image. P is in W. A typical year takes each month from another year, and has no P.
"""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import column_traces
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.stamps import Stamps, is_stamp, read_stamps
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import TYPICAL_YEAR, Times
from pypsa_prosumer.io.trace import Layout, Trace
from pypsa_prosumer.io.units import IRRADIANCE

HOURLY = Layout("PVGIS hourly data", stamps="start")
TYPICAL = Layout("PVGIS typical year", stamps="start")
_TIMES = ("time", "time(utc)")
_SUN = ("g(i)", "gb(i)", "gd(i)", "gr(i)", "g(h)", "gb(n)", "gd(h)")
_UNITS = {"p": "W", **dict.fromkeys(_SUN, IRRADIANCE)}
_SIZE = re.compile(r"nominal power.*\(kwp\):?\s*([0-9]+)(?:[.,\s]([0-9]+))?", re.I)


def json_cells(name: str, data: bytes) -> Cells | None:
    """Return a JSON file's content as the rows that its CSV file has."""
    if not re.match(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"', data[:100]):
        return None
    try:
        content = json.loads(data)
        hours = content["outputs"].get("hourly") or content["outputs"]["tmy_hourly"]
        size = content["inputs"].get("pv_module", {}).get("peak_power")
        rows = [[f"Nominal power (kWp): {size}"], list(hours[0])]
        rows += [[str(hour[column]).replace("\0", "") for column in rows[1]] for hour in hours]
        if any("\0" in cell for cell in rows[0] + rows[1]):
            raise ValueError
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{name} is JSON, but not the whole of PVGIS's hourly data or typical year. Download "
            "it again, as CSV."
        ) from error
    cells = Cells.of_rows(name, enumerate(rows, -1))  # The first hour is row 1.
    cells.delimiter = ","
    return cells


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read the output and the weather."""
    header = cells.find(lambda row: all(set(map(key, row)) & set(n) for n in (_TIMES, _SUN)), 40)
    if header is None:
        return None
    row = cells.row(header)
    time, end = next(column for column, cell in enumerate(row) if key(cell) in _TIMES), len(cells)
    while end > max(header + 1, len(cells) - 30) and not _is_hour(cells.row(end - 1), time):
        end -= 1  # The legend.
    table = Table.below(cells, header, options, end)
    layout = TYPICAL if key(row[time]) == "time(utc)" and table.find("g(h)") else HOURLY

    @cache
    def stamps() -> Stamps:
        found = read_stamps(table, time, unbroken=True)
        clock = found.clock // 3600 * 3600
        if layout == TYPICAL:
            months = clock.astype("datetime64[s]").astype("datetime64[M]")
            moved = np.datetime64(f"{TYPICAL_YEAR}-01") + months.astype(int) % 12
            clock += (moved.astype("datetime64[s]") - months).astype(np.int64)
        lengths = np.full(len(clock), 3600)
        return replace(found, clock=clock, lengths=lengths, zone="UTC", typical=layout == TYPICAL)

    sizes = filter(None, (_SIZE.search(" ".join(row)[:200]) for row in cells.head[:header]))
    capacity = next((float(f"{size[1]}.{size[2] or 0}") / 1000 for size in sizes), None)
    return [
        replace(
            trace,
            unit=_UNITS.get(key(trace.name), "a unit of weather"),
            meaning="pv" if key(trace.name) == "p" else "other",
            capacity=capacity,
        )
        for trace in column_traces(layout, table, Times(stamps, [time]), [])
    ]


def _is_hour(row: list[str], time: int) -> bool:
    return any(is_stamp(cell) or cell[:1].isdecimal() for cell in row[time : time + 1])
