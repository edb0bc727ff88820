"""Hourly data and typical meteorological years of the European Commission's PVGIS.

Stamps are in UTC. A value is a sample of one instant: 20160101:0010 is the time of the satellite's
image. P is in W. A typical year takes each month from another year, and has no P. Its stamps are
whole hours, and newer files state by how much the samples are later.
"""

import json
import re
from dataclasses import replace

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import has_columns, key
from pypsa_prosumer.io.layouts import read_columns
from pypsa_prosumer.io.metadata import Layout, Parsed
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import is_stamp, read_stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import TYPICAL_YEAR, Times
from pypsa_prosumer.io.units import IRRADIANCE

HOURLY = Layout("PVGIS hourly data", stamps="start")
TYPICAL = Layout("PVGIS typical year", stamps="start")
_TIMES = ("time", "time(utc)")
_SUN = ("g(i)", "gb(i)", "gd(i)", "gr(i)", "g(h)", "gb(n)", "gd(h)")
_UNITS = {"p": "W", **dict.fromkeys(_SUN, IRRADIANCE)}
_SIZE = re.compile(r"nominal power.*\(kwp\):?\s*([0-9]+)(?:[.,\s]([0-9]+))?", re.I)
_TIME_OFFSET = re.compile(r"irradiance time offset \(h\):?\s*(-?[01])(?:[.,\s]([0-9]+))?", re.I)


def json_cells(name: str, data: bytes) -> Cells | None:
    """Return a JSON file's content as the rows that its CSV file has."""
    if not re.match(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"', data[:100]):
        return None
    try:
        content = json.loads(data)
        hours = content["outputs"].get("hourly") or content["outputs"]["tmy_hourly"]
        size = content["inputs"].get("pv_module", {}).get("peak_power")
        offset = content["inputs"].get("location", {}).get("irradiance_time_offset")
        title = f"Irradiance time offset (h): {offset}; nominal power (kWp): {size}"
        rows = [[title], list(hours[0])]
        rows += [[str(hour[column]).replace("\0", "") for column in rows[1]] for hour in hours]
        if any("\0" in cell for cell in rows[0] + rows[1]):
            raise ValueError
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{name} is JSON, but not the whole of PVGIS's hourly data or typical year. Download "
            "it again, as CSV."
        ) from error
    cells = Cells.from_rows(name, enumerate(rows, -1))  # The first hour is row 1.
    cells.delimiter = ","
    return cells


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read the output and the weather."""
    header = cells.find_row(lambda row: has_columns(row, _TIMES, _SUN), 40)
    if header is None:
        return None
    row = cells.row(header)
    time, end = next(column for column, cell in enumerate(row) if key(cell) in _TIMES), len(cells)
    while end > max(header + 1, len(cells) - 30) and not _is_hour(cells.row(end - 1), time):
        end -= 1  # The legend.
    table = TextTable.below(cells, header, options, end)
    layout = TYPICAL if key(row[time]) == "time(utc)" and table.find("g(h)") else HOURLY

    stamps = read_stamps(table, time, consecutive=True)
    starts, sampled = stamps.clock // 3600 * 3600, stamps.clock % 3600
    if layout == TYPICAL:
        months = starts.astype("datetime64[s]").astype("datetime64[M]")
        moved = np.datetime64(f"{TYPICAL_YEAR}-01") + months.astype(int) % 12
        starts += (moved.astype("datetime64[s]") - months).astype(np.int64)
    if not sampled.any():  # Without an offset, whole hours are taken to start their period.
        offset = _number_above(cells, header, _TIME_OFFSET)
        sampled = np.full(len(table), 1800 if offset is None else round(3600 * offset))
    lengths = np.full(len(table), 3600)
    stamps = replace(stamps, clock=starts, lengths=lengths, zone="UTC", typical=layout == TYPICAL)

    size = _number_above(cells, header, _SIZE)
    parsed = []
    for data, meta in read_columns(layout, table, Times(stamps, [time])):
        data["sampled"] = sampled[data.index]
        unit = _UNITS.get(key(meta.name), "a unit of weather")
        meaning = "pv" if key(meta.name) == "p" else "other"
        parsed.append(
            (data, replace(meta, unit=unit, meaning=meaning, capacity=size and size / 1000))
        )
    return parsed


def _number_above(cells: Cells, header: int, pattern: re.Pattern[str]) -> float | None:
    """Return a number from the rows above the header, which may be split at its decimal mark."""
    matches = filter(None, (pattern.search(" ".join(row)[:200]) for row in cells.head[:header]))
    return next((float(f"{match[1]}.{match[2] or 0}") for match in matches), None)


def _is_hour(row: list[str], time: int) -> bool:
    return any(is_stamp(cell) or cell[:1].isdecimal() for cell in row[time : time + 1])
