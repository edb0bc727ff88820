"""Interval meter data in AEMO's Meter Data File Format, NEM12.

A 200 record names a meter (NMI), a channel, its unit and its interval. Each 300 record after it is
a day of that channel in NEM time, with a quality flag. If that is V, 400 records flag its parts.
Channels E1, E2, ... hold what the customer draws, and B1, B2, ... what it sends to the grid.
"""

from collections import defaultdict
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.layouts import days_of
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.packed import Cells, Rows
from pypsa_prosumer.io.stamps import read_stamps
from pypsa_prosumer.io.table import Table
from pypsa_prosumer.io.trace import ESTIMATED, MEASURED, NULL, Caveat, Layout, Trace
from pypsa_prosumer.io.zones import NEM_TIME

LAYOUT = Layout("NEM12", stamps="start", zone=NEM_TIME)
_RECORDS = ("100", "200", "300", "400", "500", "900")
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
    width: int


def read(cells: Cells, options: ReadOptions) -> list[Trace] | None:
    """Read each channel of each meter."""
    if (start := _first_record(cells)) is None:
        return None
    kinds = _kinds(cells, start)
    days: dict[_Channel, list[Rows]] = defaultdict(list)
    opening = np.flatnonzero(np.isin(kinds, ("100", "200", "900")))
    for first, end in zip(opening, [*opening[1:], len(cells)], strict=True):
        if (rows := first + np.flatnonzero(kinds[first:end] == "300")).size:
            if kinds[first] != "200":
                raise _error(cells, rows[0], f"no 200 record says whose day this is. {_AGAIN}")
            days[_channel(cells, int(first))].append(rows)
    if not days:
        raise _error(cells, start, f"the file has no 300 record, and so no readings. {_AGAIN}")

    exporting = {channel.meter for channel in days if channel.name.startswith("B")}
    traces = []
    for channel, parts in days.items():
        table = _table(cells, np.concatenate(parts), channel.width, options)
        meaning = _MEANINGS.get(channel.name[0], "other")
        net = meaning == "demand" and channel.meter in exporting
        traces.append(
            Trace(
                LAYOUT,
                table,
                days_of(partial(read_stamps, table, 1, unbroken=True), channel.width),
                np.arange(len(table)),
                2,
                channel.name,
                (channel.meter,),
                channel.unit,
                meaning,
                width=channel.width,
                quality=cache(partial(_quality, table, kinds, channel.width)),
                caveats=(_NET,) * net + (_SURPLUS,) * (meaning == "export"),
            )
        )
    return traces


def _error(cells: Cells, row: int, fault: str) -> InputError:
    return InputError(f"{cells.place(row)}: {fault}")


def _first_record(cells: Cells) -> int | None:
    """Return the 100 record, or the first 200 record, with which distributors' portals start."""
    head = cells.head[:10]
    for place, (row, following) in enumerate(zip(head, [*head[1:], [""]], strict=True)):
        version = "".join(row[1:2]).upper()
        if row[0] == "100" and version == "NEM13":
            fault = "NEM13 has a reading every few months. Ask for interval data, in NEM12."
            raise _error(cells, place, fault)
        if row[0] == "100" and version == "NEM12":
            return place
        if row[0] == "200" and len(row) > 8 and row[7].isalpha() and following[0] == "300":
            return place
    return None


def _kinds(cells: Cells, start: int) -> NDArray[np.str_]:
    codes, texts = cells.column(np.arange(len(cells)), 0).distinct()
    kinds = np.array([text[:4] for text in texts])[codes]
    kinds[:start] = ""
    if (strange := ~np.isin(kinds[start:], _RECORDS)).any():
        fault = f"a record of NEM12 starts with one of {', '.join(_RECORDS)}. {_AGAIN}"
        raise _error(cells, start + int(strange.argmax()), fault)
    # Every file that a 100 record opens must be closed, also where several were joined.
    for last in [*(np.flatnonzero(kinds == "100")[1:] - 1), len(cells) - 1]:
        if kinds[start] == "100" and kinds[last] != "900":
            fault = f"the file stops here, without its 900 record, so it was cut short. {_AGAIN}"
            raise _error(cells, last, fault)
    return kinds


def _channel(cells: Cells, row: int) -> _Channel:
    _, meter, _, _, name, _, _, unit, minutes, *_ = cells.row(row) + [""] * 9
    length = int(minutes) if minutes.isdecimal() and len(minutes) < 3 else 0
    if not (meter and name and (unit or name[0].upper() not in _MEANINGS)) or length not in (
        1,
        5,
        10,
        15,
        30,
        60,
    ):
        raise _error(
            cells,
            row,
            "a 200 record needs the NMI, the channel, the unit and the interval's minutes, in its "
            f"cells 2, 5, 8 and 9. {_AGAIN}",
        )
    return _Channel(meter, name.upper(), unit or "no unit", 1440 // length)


def _table(cells: Cells, rows: Rows, width: int, options: ReadOptions) -> Table:
    names = ["record", "date", *(f"interval {number + 1}" for number in range(width)), "quality"]
    table = Table(cells, names, rows, options)
    last, flag = (table.packed(width + column).bytes[:, 0] & ~np.uint8(32) for column in (1, 2))
    flags = [ord(letter) for letter in _FLAGS]
    fits = (np.isin(flag, flags) | (cells.widths[rows] == width + 2)) & ~np.isin(last, flags)
    if not fits.all():
        raise table.error(
            f"intervals of {1440 // width} minutes need {width} values and then a quality flag, "
            f"which this day does not have. {_AGAIN}",
            int(fits.argmin()),
        )
    return table


def _quality(table: Table, kinds: NDArray[np.str_], width: int) -> NDArray[np.int8]:
    cells, flags = table.cells, table.packed(width + 2).bytes[:, 0] & ~np.uint8(32)
    quality = np.zeros((len(table), width), np.int8)
    for letter, code in _FLAGS.items():
        quality[flags == ord(letter)] = code
    in_parts = (flags == ord("V")) | (np.append(kinds, "")[table.rows + 1] == "400")
    for day in np.flatnonzero(in_parts):
        row = table.rows[day] + 1
        flagged = np.full(width, flags[day] != ord("V"))
        while row < len(kinds) and kinds[row] == "400":
            _, start, end, flag, *_ = cells.row(row) + [""] * 3
            first, last = (int(n) if n.isdecimal() and len(n) < 5 else 0 for n in (start, end))
            if not 1 <= first <= last <= width or flag[:1].upper() not in _FLAGS:
                fault = (
                    f"{quoted(','.join(cells.row(row)))} flags no intervals of its day. {_AGAIN}"
                )
                raise _error(cells, row, fault)
            quality[day, first - 1 : last] = _FLAGS[flag[0].upper()]
            flagged[first - 1 : last] = True
            row += 1
        if not flagged.all():
            table.warn("some days of quality V lack 400 records, and are taken as measured.")
    return quality.ravel()
