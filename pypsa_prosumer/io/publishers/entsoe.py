"""Load, prices and generation from ENTSO-E's Transparency Platform, in its old and new exports.

A row gives its period as an interval, day first, in the zone that the header or the cell names. The
old export names the area in a header, and has an empty row for the hour that the clocks skip. The
new one has a column Area, and marks the times beside a change of the clocks. The monthly extracts
of its file library hold all areas, with each period's start in UTC and its length as a code such as
PT15M.
"""

import re
from dataclasses import replace

import pandas as pd

from pypsa_prosumer.io.cells import Cells
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.layouts import read_columns
from pypsa_prosumer.io.metadata import Layout, Metadata, Parsed
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import read_stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.times import Times, with_zone
from pypsa_prosumer.io.units import split_unit

LAYOUT = Layout("ENTSO-E", stamps="start")
_TIME = re.compile(r"(?:time|mtu)\(.+\)|mtu")
_AREA = re.compile(r"(?:^| - )((?:bzn|cta|cty|mba)\|.+|(?<= - )[^\[\]]+ \(\w\w\))$", re.I)
_MEANINGS = {  # by the start of a header
    "actualtotalload": "demand",
    "dayaheadprice": "price",
    "dayaheadtotalload": "forecast",
    "solaractualaggregated": "pv",
}
_EXTRACTED = {
    **dict.fromkeys(("totalload", "totalloadvalue"), ("MW", "demand")),
    **dict.fromkeys(("actualgenerationoutput", "actualconsumption"), ("MW", "other")),
    "price": ("currency/MWh", "price"),
}
# Sequence 1 is the coupled day-ahead auction. Germany and Austria have a second, earlier one.
_MAIN_AUCTION = re.compile(r"|withoutsequence|dayahead|(?:sequence)*1")


def _meaning(header: str) -> str | None:
    return next((m for start, m in _MEANINGS.items() if key(header).startswith(start)), None)


def _is_header(row: list[str]) -> bool:
    generation = any(re.search("actualaggregated|^productiontype$", key(cell)) for cell in row)
    return any(_TIME.fullmatch(key(cell)) for cell in row) and (
        generation or any(map(_meaning, row))
    )


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read each area's load, prices or generation by type."""
    extract = cells.find_row(lambda row: {"resolutioncode", "areacode"} <= set(map(key, row)), 10)
    if extract is not None:
        return _read_extract(TextTable.below(cells, extract, options))
    if (header := cells.find_row(_is_header, 10)) is None:
        return None
    time = next(c for c, cell in enumerate(cells.row(header)) if _TIME.fullmatch(key(cell)))
    table = TextTable.below(cells, header, options)
    if " - " in table.text[0, time]:  # Spreadsheets leave an interval as it is.
        table.options = replace(options, dayfirst=True)
    times = Times(with_zone(table, read_stamps(table, time, consecutive=True)), [time])
    keys = table.find_all("area", "sequence", "production type")
    areas = [match[1] for name in table.headers if (match := _AREA.fullmatch(name))]

    parsed = []
    for data, meta in read_columns(LAYOUT, table, times, keys):
        name, labels = meta.name, meta.keys or tuple(areas[:1])
        if own := _AREA.search(name):
            name, labels = name[: own.start()], (own[1], *labels[1:])
        if name:
            meta = replace(meta, name=name, keys=labels, meaning=_meaning(name) or "other")
            parsed.append((data, _with_plain_labels(meta)))
    return parsed


def _read_extract(table: TextTable) -> Parsed | None:
    time = table.find("datetime", "datetime(utc)")
    length, area = table.find("resolutioncode"), table.find("areadisplayname", "areaname")
    if time is None or length is None or area is None:
        return None
    stamps = read_stamps(table, time, consecutive=True)
    minutes = pd.Series(table.column(length)).str.extract(r"(?i)^PT([1-9][0-9]?)M$")[0]
    fault = "is not a length such as PT15M. Download the file again."
    table.refuse_cells(minutes.isna().to_numpy(), length, fault)
    lengths = 60 * minutes.to_numpy(int)
    times = Times(replace(stamps, zone="UTC", lengths=lengths), [time, length])

    keys = [area, *table.find_all("contracttype", "sequence", "production type")]
    parsed = []
    for data, meta in read_columns(LAYOUT, table, times, keys):
        unit, meaning = _EXTRACTED.get(key(split_unit(meta.name)[0]), (None, "other"))
        parsed.append(
            (data, _with_plain_labels(replace(meta, unit=meta.unit or unit, meaning=meaning)))
        )
    return parsed


def _with_plain_labels(meta: Metadata) -> Metadata:
    """Name generation after its production type, and the main auction after its area alone."""
    keys, name, meaning = meta.keys, meta.name, meta.meaning
    if meta.table.find("production type") is not None and "generation" in key(name):
        keys, name = keys[:-1], keys[-1]
        meaning = "pv" if key(name) == "solar" else "other"
    keys = (*keys[:1], *(label for label in keys[1:] if not _MAIN_AUCTION.fullmatch(key(label))))
    return replace(meta, keys=keys, name=name, meaning=meaning, rank=len(keys) > 1)
