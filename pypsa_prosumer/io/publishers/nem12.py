"""Interval meter data in AEMO's Meter Data File Format, NEM12.

A 200 record names a meter (NMI), a channel, its unit and its interval. Each 300 record after it is
a day of that channel in NEM time, with a quality flag. If that is V, 400 records flag its parts.
Channels E1, E2, ... hold what the customer draws, and B1, B2, ... what it sends to the grid.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_prosumer.io.cells import Cells, Rows
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.layouts import as_days, to_frames
from pypsa_prosumer.io.metadata import ESTIMATED, MEASURED, NULL, Caveat, Layout, Metadata, Parsed
from pypsa_prosumer.io.numbers import whole_number_text
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.stamps import read_stamps
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("NEM12", stamps="start", zone=NEM_TIME, null_flag="quality is N")
_RECORDS = ("100", "200", "300", "400", "500", "900")
_MINUTES = ("1", "5", "10", "15", "30", "60")
_FLAGS = {"A": MEASURED, "V": MEASURED, "N": NULL, **dict.fromkeys("EFS", ESTIMATED)}
_MEANINGS = {"E": "demand", "B": "export"}
_NET = Caveat(
    "demand",
    "this meter also exports, so its import is net of the home's PV and is not its whole demand. "
    "Give the aggregator no PV, or add the PV that the home used.",
)
_SURPLUS = Caveat("pv", "a B channel holds the surplus of PV, unless the meter is on the PV alone.")
_AGAIN = "Ask for the file again."


class _Channel(NamedTuple):
    meter: str
    name: str
    unit: str
    width: int  # the number of intervals in a day


def read(cells: Cells, options: ReadOptions) -> Parsed | None:
    """Read each channel of each meter."""
    if (start := _first_record(cells)) is None:
        return None
    kinds = _record_kinds(cells, start)
    days: dict[_Channel, list[Rows]] = defaultdict(list)
    opening = np.flatnonzero(np.isin(kinds, ("100", "200", "900")))
    for first, end in zip(opening, [*opening[1:], len(cells)], strict=True):
        if (rows := first + np.flatnonzero(kinds[first:end] == "300")).size:
            if kinds[first] != "200":
                raise cells.error(f"no 200 record says whose day this is. {_AGAIN}", rows[0])
            days[_channel(cells, int(first))].append(rows)
    if not days:
        raise cells.error(f"the file has no 300 record, and so no readings. {_AGAIN}", start)

    exporting = {channel.meter for channel in days if channel.name.startswith("B")}
    parsed = []
    for channel, parts in days.items():
        table = _table(cells, np.concatenate(parts), channel.width, options)
        stamps = as_days(read_stamps(table, 1, consecutive=True), channel.width)
        meaning = _MEANINGS.get(channel.name[0], "other")
        net = meaning == "demand" and channel.meter in exporting
        quality, caveats = _quality(table, kinds, channel.width), []
        if (quality < 0).any():
            text = "some days of quality V lack 400 records, and are taken as measured."
            caveats.append(Caveat(None, text))
        meta = Metadata(
            LAYOUT,
            table,
            stamps,
            column=2,
            name=channel.name,
            keys=(channel.meter,),
            unit=channel.unit,
            meaning=meaning,
            width=channel.width,
            quality=quality,
            caveats=(*caveats, *[_NET] * net, *[_SURPLUS] * (meaning == "export")),
        )
        parsed.append((to_frames(table, stamps, ())[()], meta))
    return parsed


def _first_record(cells: Cells) -> int | None:
    """Return the 100 record, or the first 200 record, with which distributors' portals start."""
    head = cells.head[:30]
    kinds = [whole_number_text(row[0]) for row in head]
    for position, row in enumerate(head):
        kind, version = kinds[position], "".join(row[1:2]).upper()
        if kind == "100" and version == "NEM13":
            fault = "NEM13 has a reading every few months. Ask for interval data, in NEM12."
            raise cells.error(fault, position)
        if kind == "100" and version == "NEM12":
            return position
        if kind == "200" and len(row) > 8 and row[7].isalpha() and "300" in kinds[position:]:
            return position
    return None


def _record_kinds(cells: Cells, start: int) -> NDArray[np.str_]:
    """Return the number that starts each row, which is empty for a title or a comment."""
    kinds = np.array([whole_number_text(text)[:4] for text in cells.text[:, 0]])
    marks = np.isin(kinds, _RECORDS) & (np.arange(len(kinds)) >= start)
    previous = np.r_[["900"], kinds[marks]][marks.cumsum()]
    # Anything may stand before and after a file. Within it, only words that are no damaged record.
    for row in np.flatnonzero(~marks & (previous != "900")).tolist():
        first, *others = cells.row(row)
        if first[:1].isdecimal() or (len(others) > 2 and any(map(str.isdecimal, others))):
            fault = f"a record of NEM12 starts with one of {', '.join(_RECORDS)}."
            raise cells.error(f"{fault} Correct or delete the row, or ask for the file again.", row)
    kinds[~marks] = ""
    # Every file that a 100 record opens must be closed, also where several were joined.
    for last in [*(np.flatnonzero(kinds == "100")[1:] - 1), len(cells) - 1]:
        if kinds[start] == "100" and previous[last] != "900":
            fault = f"the file stops here, without its 900 record, so it was cut short. {_AGAIN}"
            raise cells.error(fault, last)
    return kinds


def _channel(cells: Cells, row: int) -> _Channel:
    _, meter, _, _, name, _, _, unit, minutes, *_ = map(
        whole_number_text, cells.row(row) + [""] * 9
    )
    minutes = minutes.lstrip("0")
    if not (meter and name and (unit or name[0].upper() not in _MEANINGS) and minutes in _MINUTES):
        raise cells.error(
            "a 200 record needs the NMI, the channel, the unit and the interval's minutes, in its "
            f"cells 2, 5, 8 and 9. {_AGAIN}",
            row,
        )
    return _Channel(meter, name.upper(), unit or "no unit", 1440 // int(minutes))


def _flags(table: TextTable, column: int) -> NDArray[np.str_]:
    return np.char.upper(table.column(column).astype("U1"))


def _table(cells: Cells, rows: Rows, width: int, options: ReadOptions) -> TextTable:
    names = ["record", "date", *(f"interval {number + 1}" for number in range(width)), "quality"]
    table = TextTable(cells, names, rows, options)
    last, flag = _flags(table, width + 1), _flags(table, width + 2)
    # Some portals leave out the flag and all that follows it.
    unflagged = (last != "") & ~cells.text[rows, width + 2 :].astype(bool).any(axis=1)
    fits = (np.isin(flag, list(_FLAGS)) | unflagged) & ~np.isin(last, list(_FLAGS))
    if not fits.all():
        raise table.error(
            f"intervals of {1440 // width} minutes need {width} values and then a quality flag, "
            f"which this day does not have. {_AGAIN}",
            int(fits.argmin()),
        )
    return table


def _quality(table: TextTable, kinds: NDArray[np.str_], width: int) -> NDArray[np.int8]:
    """Return the quality of each day's values, which is -1 where a day of quality V gives none."""
    cells, flags = table.cells, _flags(table, width + 2)
    quality = np.zeros((len(table), width), np.int8)
    for letter, code in (_FLAGS | {"V": -1}).items():
        quality[flags == letter] = code
    for day in np.flatnonzero(kinds[np.minimum(table.rows + 1, len(kinds) - 1)] == "400"):
        row = table.rows[day] + 1
        while row < len(kinds) and kinds[row] == "400":
            _, start, end, flag, *_ = map(whole_number_text, cells.row(row) + [""] * 3)
            first, last = (int(n) if n.isdecimal() and len(n) < 5 else 0 for n in (start, end))
            if not 1 <= first <= last <= width or flag[:1].upper() not in _FLAGS:
                record = quoted(",".join(cells.row(row)))
                raise cells.error(f"{record} flags no intervals of its day. {_AGAIN}", row)
            quality[day, first - 1 : last] = _FLAGS[flag[0].upper()]
            row += 1
    return quality
