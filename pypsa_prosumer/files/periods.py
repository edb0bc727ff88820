"""From a file's stamps to the periods that its rows stand for."""

import logging
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pypsa_prosumer.files.labels import key
from pypsa_prosumer.files.stamps import Stamps
from pypsa_prosumer.files.table import Rows, Table

logger = logging.getLogger(__name__)

HOUR = pd.Timedelta(hours=1)
_SAYS_END = re.compile(r"settlementdate|intervaldatetime|(?<!week)(?<!cal)end")
_SAYS_START = re.compile(r"start|begin")
_AEMO_HEADER = re.compile(r"(nsw|qld|vic|sa|tas)1\b", re.I)


@dataclass(frozen=True)
class Periods:
    """Periods of one length in rising order, perhaps with gaps, and the table's row for each."""

    starts: pd.DatetimeIndex
    step: pd.Timedelta
    rows: Rows
    stamped_at_end: bool


def stamped_at(times: pd.DatetimeIndex, step: pd.Timedelta) -> str | None:
    """Return "start" or "end" if the times fill whole days when read so."""
    first, last = times.min(), times.max()
    if first == first.normalize():
        return "start"
    return "end" if first - step == first.normalize() and last == last.normalize() else None


def minutes(step: pd.Timedelta) -> str:
    """Return a length of time for a message."""
    return f"{step / pd.Timedelta(minutes=1):g} minutes"


def read_periods(
    table: Table, column: int, stamps: Stamps, rows: Rows, zone: str | None
) -> Periods:
    """Return the periods of some rows, on the clock of `zone` if it is known."""
    if stamps.clock[rows[0]] > stamps.clock[rows[-1]]:
        rows = rows[::-1]  # Newest first: the order tells the two 02:00 of a clock change apart.
    times, rows = _on_clock(table, column, stamps, rows, zone)
    order = np.argsort(times, kind="stable")
    times, rows = times[order], rows[order]
    if len(rows) < 2:
        raise table.error("one time is too few to tell the step. Add rows.", column=column)

    steps = times[1:] - times[:-1]
    if (doubled := np.flatnonzero(steps == pd.Timedelta(0))).size:
        first, second = sorted(rows[doubled[0] : doubled[0] + 2])
        remedy = (
            "Give network_timezone a zone without daylight saving, or delete one of them."
            if stamps.clock[first] != stamps.clock[second] or table.options.timezone
            else "If the clocks went back, set the read option timezone, such as "
            "Australia/Sydney. Otherwise delete one of them."
        )
        fault = f"{times[doubled[0]]} is in row {table.lines[first]} too. {remedy}"
        raise table.error(fault, second)
    step = pd.Series(steps).mode().min()
    if (uneven := np.flatnonzero(steps % step != pd.Timedelta(0))).size:
        at = uneven[0]
        raise table.error(
            f"{times[at + 1]} is {minutes(steps[at])} after the time before it, but the file's "
            f"step is {minutes(step)}. Correct the time, or resample the file to one step.",
            rows[at + 1],
        )
    at_end = _convention(table, stamps, rows, times, step) == "end"
    return Periods(times - step if at_end else times, step, rows, at_end)


def _on_clock(
    table: Table, column: int, stamps: Stamps, rows: Rows, zone: str | None
) -> tuple[pd.DatetimeIndex, Rows]:
    clock, own_zone = stamps.clock[rows], table.options.timezone
    if stamps.offset is None and not own_zone:
        if zone and "local" in stamps.header:
            raise table.error(
                "local time may include daylight saving. Set the read option timezone, such as "
                "Australia/Sydney (Australia/Brisbane is NEM time).",
                column=column,
            )
        return clock, rows
    if not zone:
        raise table.error(
            "these times have a zone, and the network's snapshots have none. Set the read option "
            "network_timezone, such as UTC or Australia/Brisbane (NEM time).",
            column=column,
        )
    if stamps.offset is not None:
        return (clock - stamps.offset[rows]).tz_localize("UTC").tz_convert(zone).tz_localize(
            None
        ), rows

    # When the clocks go back, the first of two equal stamps is summer time.
    times = clock.tz_localize(own_zone, ambiguous=~clock.duplicated(), nonexistent="NaT")
    unclear = clock.tz_localize(own_zone, ambiguous="NaT", nonexistent="NaT").isna()
    unclear &= times.isna() | ~clock.duplicated(keep=False)
    if unclear.any():
        at = int(unclear.argmax())
        if not table.options.fill_gaps:
            fault = "does not exist" if pd.isna(times[at]) else "has one row, but comes twice"
            raise table.error(
                f"{clock[at]} {fault} in {own_zone}, as the clocks changed. Correct the rows, or "
                "set the read option fill_gaps=2 to leave them out and interpolate.",
                rows[at],
            )
        lines = [str(table.lines[row]) for row in rows[unclear]]
        table.warn(
            f"left out {len(lines)} rows at a change of the clocks: "
            f"{', '.join(lines[:12])}{', ...' if len(lines) > 12 else ''}."
        )
    return times[~unclear].tz_convert(zone).tz_localize(None), rows[~unclear]


def _convention(
    table: Table, stamps: Stamps, rows: Rows, times: pd.DatetimeIndex, step: pd.Timedelta
) -> str:
    """Tell whether stamps mark the start or the end of their periods."""
    if table.options.stamps:
        return table.options.stamps
    if _SAYS_START.search(key(stamps.header)):
        return "start"
    if _SAYS_END.search(key(stamps.header)):
        return "end"

    # The days may be whole on the file's clock, or on the one that it was converted from.
    clocks = (stamps.clock[rows], times)
    shapes = {stamped_at(clock, step) for clock in clocks} - {None}
    if shapes == {"end"}:
        logger.info("%s: the stamps are taken as the end of each period.", table.source)
        return "end"
    since_midnight = [clock[0] - clock[0].normalize() for clock in clocks]
    doubtful = (
        step in since_midnight
        or (step <= HOUR and all(time % step for time in since_midnight))
        or any(map(_AEMO_HEADER.match, table.headers))
    )
    if doubtful and shapes != {"start"}:
        raise table.error(
            f"{clocks[0][0]} may be the start or the end of the first period. Set the read option "
            "stamps=start, or stamps=end as in AEMO's files.",
            rows[0],
        )
    return "start"
