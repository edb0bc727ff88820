"""Load and prices from ENTSO-E's Transparency Platform, in its old and new exports.

A row gives its period as an interval, day first, in the zone that the header names. The old export
names the area in a header, and has an empty row for the hour that the clocks skip. The new one has
a column Area, and marks the times beside a change of the clocks. The monthly extracts of its file
library hold all areas, with each period's start in UTC and its length as a code such as PT15M.
"""

import re
from dataclasses import replace
from functools import cache

import numpy as np

from pypsa_prosumer.io.labels import key, quoted
from pypsa_prosumer.io.layouts import column_traces
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells
from pypsa_prosumer.io.stamps import Stamps, read_stamps
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.times import Times, with_zone
from pypsa_prosumer.io.trace import Layout, Trace
from pypsa_prosumer.io.units import split_unit

LAYOUT = Layout("ENTSO-E", stamps="start")
_TIME = re.compile(r"(?:time|mtu) ?\(.+\)", re.I)
_AREA = re.compile(r"(?:^| - )((?:bzn|cta|cty|mba)\|.+|(?<= - )[^\[\]]+ \(\w\w\))$", re.I)
_MEANINGS = {"actualtotalload": "demand", "dayaheadprice": "price", "dayaheadtotalload": "forecast"}
_EXTRACTED = {
    **dict.fromkeys(("totalload", "totalloadvalue"), ("MW", "demand")),
    "price": ("currency/MWh", "price"),
}
# Sequence 1 is the coupled day-ahead auction. Germany and Austria have a second, earlier one.
_MAIN_AUCTION = re.compile(r"|withoutsequence|(?:sequence)*1")


def _meaning(header: str) -> str | None:
    return next(
        (found for start, found in _MEANINGS.items() if key(header).startswith(start)), None
    )


def _is_header(row: list[str]) -> bool:
    return any(map(_TIME.fullmatch, row)) and any(map(_meaning, row))


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read each area's load or prices."""
    extract = cells.find(lambda row: {"resolutioncode", "areacode"} <= set(map(key, row)), 10)
    if extract is not None:
        return _read_extract(Table.below(cells, extract, options))
    if (header := cells.find(_is_header, 10)) is None:
        return None
    time = next(column for column, cell in enumerate(cells.row(header)) if _TIME.fullmatch(cell))
    table = Table.below(cells, header, options)
    if " - " in table.cell(0, time):  # Spreadsheets leave an interval as it is.
        table.options = replace(options, dayfirst=True)
    stamps = cache(lambda: with_zone(table, read_stamps(table, time, unbroken=True)))
    keys = [column for column in map(table.find, ("area", "sequence")) if column is not None]
    areas = [m[1] for name in table.headers if (m := _AREA.fullmatch(name))]

    traces = []
    for trace in column_traces(LAYOUT, table, Times(stamps, [time]), keys):
        name, labels = trace.name, trace.keys or tuple(areas[:1])
        if own := _AREA.search(name):
            name, labels = name[: own.start()], (own[1],)
        main = table.find("sequence") is None or bool(_MAIN_AUCTION.fullmatch(key(trace.keys[-1])))
        if name:
            labels = labels[:1] if main else labels
            meaning = _meaning(name) or "other"
            traces.append(replace(trace, name=name, keys=labels, meaning=meaning, rank=not main))
    return traces


def _read_extract(table: Table) -> list[Trace] | None:
    time = table.find("datetime", "datetime(utc)")
    length, area = table.find("resolutioncode"), table.find("areadisplayname", "areaname")
    if time is None or length is None or area is None:
        return None

    @cache
    def stamps() -> Stamps:
        codes, texts = table.packed(length).distinct()
        lengths = []
        for code, text in enumerate(texts):
            if not (match := re.fullmatch(r"PT([1-9][0-9]?)M", text.upper())):
                fault = f"{quoted(text)} is no length such as PT15M. Download the file again."
                raise table.error(fault, int((codes == code).argmax()), length)
            lengths.append(60 * int(match[1]))
        found = read_stamps(table, time, unbroken=True)
        return replace(found, zone="UTC", lengths=np.array(lengths)[codes])

    others = map(table.find, ("contracttype", "sequence"))
    keys = [area, *(column for column in others if column is not None)]
    traces = []
    for trace in column_traces(LAYOUT, table, Times(stamps, [time, length]), keys):
        unit, meaning = _EXTRACTED.get(key(split_unit(trace.name)[0]), (None, "other"))
        main = [
            key(label) == "dayahead" or _MAIN_AUCTION.fullmatch(key(label)) for label in trace.keys
        ]
        labels = tuple(label for at, label in enumerate(trace.keys) if not at or not main[at])
        described = replace(trace, keys=labels, unit=trace.unit or unit, meaning=meaning)
        traces.append(replace(described, rank=len(labels) > 1))
    return traces
