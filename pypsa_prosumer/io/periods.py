"""From a file's stamps to the periods that its values stand for."""

import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.io.cells import MAX_ROWS
from pypsa_prosumer.io.choice import Source
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.packed import Array, Rows
from pypsa_prosumer.io.stamps import DAY, Stamps
from pypsa_prosumer.io.trace import Trace
from pypsa_prosumer.io.zones import Seconds, as_time, fixed, standard_offset, to_utc

HOUR = pd.Timedelta(hours=1)
_SAYS_END = re.compile(r"settlementdate|intervaldatetime|(?<!week)(?<!cal)end")
_SAYS_START = re.compile(r"start|begin|^from|from$")
_AEMO_HEADER = re.compile(r"(nsw|qld|vic|sa|tas)1\b", re.I)


@dataclass(frozen=True)
class Periods:
    """Periods of one length in rising order, perhaps with gaps, and the source's value for each.

    If the file has a `zone`, they are in the standard time of the network's, else on its own clock.
    """

    begins: Seconds
    seconds: int
    values: Rows
    hours: Array  # of each value of the source, which may hold for several of these periods
    stamped_at_end: bool
    zone: str | None
    typical: bool
    unclear: dict[int, tuple[int, int]]  # values at a change of the clocks: their time and stamp

    @property
    def starts(self) -> pd.DatetimeIndex:
        """When each period starts."""
        return pd.to_datetime(self.begins, unit="s")

    @property
    def step(self) -> pd.Timedelta:
        """The periods' length."""
        return pd.Timedelta(seconds=self.seconds)


class _Part(NamedTuple):
    """A trace's stamps, one for each value."""

    stamps: Stamps
    clock: Seconds
    times: Seconds  # on the clock of `Periods`
    lengths: Seconds | None
    unclear: np.ndarray
    zone: str | None


def stamped_at(times: Seconds, step: int) -> str | None:
    """Return "start" or "end" if the times fill whole days when read so."""
    first, last = times.min() % DAY, times.max() % DAY
    if first == 0:
        return "start"
    return "end" if first == step and last == 0 else None


def minutes(step: pd.Timedelta | int) -> str:
    """Return a length of time, or a number of seconds, for a message."""
    return f"{(step.total_seconds() if isinstance(step, pd.Timedelta) else step) / 60:g} minutes"


def read_periods(source: Source, zone: str | None) -> Periods:
    """Return the periods of a series, for a network on the clock of `zone` if that is known."""
    parts = [_part(trace, zone) for trace in source.traces]
    ends = np.cumsum([len(part.clock) for part in parts])
    if odd := [at for at, part in enumerate(parts) if bool(part.zone) != bool(parts[0].zone)]:
        fault = f"only one of this and {source.place(0)} states a time zone. Give it in both."
        raise source.error(ends[odd[0] - 1], fault)
    clock, times, unclear = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("clock", "times", "unclear")
    )
    values = np.flatnonzero(~unclear)
    values = values[np.argsort(times[values], kind="stable")]
    if len(values) < 2 and (parts[0].lengths is None or not len(values)):
        raise source.error(0, "one time is too few to tell the step. Add rows.")

    # Files that were published years apart may differ in their step.
    common = _step(times[values]) if len(parts) > 1 else 0
    steps = [
        np.full(len(part.times), _step(part.times[~part.unclear]) or common)
        if part.lengths is None
        else part.lengths
        for part in parts
    ]
    lengths = np.concatenate(steps)
    if not lengths.all():
        raise _overlap(source, times, *values[:2])
    loose = np.repeat([part.lengths is None for part in parts], np.diff(ends, prepend=0))
    _check_doubled(source, times, values[loose[values]])
    at_end = loose.any() and _convention(source, parts[0].stamps, clock, times, values, lengths)
    begins = times - lengths * (loose & at_end)
    if not loose.all() or len(parts) > 1:
        values = values[np.argsort(begins[values], kind="stable")]

    step = int(np.gcd.reduce(pd.unique(lengths[values])))
    apart = np.diff(begins[values])
    if (uneven := np.flatnonzero(apart % step)).size:
        raise source.error(
            values[uneven[0] + 1],
            f"{as_time(times[values[uneven[0] + 1]])} is {minutes(apart[uneven[0]])} after the "
            f"time before it, but the file's step is {minutes(step)}. Correct the time, or "
            "resample the file to one step.",
        )
    if (doubled := np.flatnonzero(apart < lengths[values[:-1]])).size:
        raise _overlap(source, times, *values[doubled[0] : doubled[0] + 2])

    starts, counts = begins[values], lengths[values] // step
    if counts.max() > 1:
        if counts.sum() > MAX_ROWS:
            fault = f"the lengths of the periods have only {minutes(step)} in common. Correct them."
            raise source.error(values[counts.argmin()], fault)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        starts, values = np.repeat(starts, counts) + within * step, np.repeat(values, counts)
    left_out = {int(v): (int(begins[v]), int(clock[v])) for v in np.flatnonzero(unclear)}
    by_end = bool(at_end) or source.traces[0].layout.stamps == "end" and not loose.any()
    first = parts[0]
    return Periods(
        starts, step, values, lengths / 3600, by_end, first.zone, first.stamps.typical, left_out
    )


def _step(times: Seconds) -> int:
    """Return the commonest step between distinct times, or 0 if there is one time."""
    apart = np.diff(np.sort(times, kind="stable"))
    steps, counts = np.unique(apart[apart > 0], return_counts=True)
    return int(steps[counts.argmax()]) if len(steps) else 0


def _check_doubled(source: Source, times: Seconds, values: Rows) -> None:
    if (doubled := np.flatnonzero(np.diff(times[values]) == 0)).size:
        raise _overlap(source, times, *values[doubled[0] : doubled[0] + 2])


def _overlap(source: Source, times: Seconds, *values: int) -> Exception:
    first, second = sorted(values)
    other, here = source.place(first), source.place(second)
    trace = source.locate(second)[0]
    remedy = "Delete one of them."
    if (file := other.partition(", row ")[0]) != here.partition(", row ")[0]:
        remedy = "The files overlap. Name fewer, as in all.zip/2024*, or delete the doubled rows."
    elif not trace.layout.published and not trace.table.options.timezone:
        remedy = (
            "If the clocks went back, set the read option timezone, such as Australia/Sydney. "
            "Otherwise delete one of them."
        )
    other = other.removeprefix(f"{file}, ") if here.startswith(f"{file}, row") else other
    return source.error(second, f"{as_time(times[second])} is in {other} too. {remedy}")


def _part(trace: Trace, network: str | None) -> _Part:
    if not trace.stamps:
        fault = "it numbers the rows, but dates are needed. Write them as 2010-01-12 13:30."
        raise trace.table.error(fault)
    stamps = trace.stamps()
    rows = trace.rows if trace.width == 1 else np.repeat(trace.rows, trace.width)
    clock, lengths = stamps.clock[rows], None if stamps.lengths is None else stamps.lengths[rows]
    if lengths is not None and trace.width > 1:
        clock = clock + lengths * np.tile(np.arange(trace.width), len(trace.rows))
    offset = np.full(len(rows), np.nan) if stamps.offset is None else stamps.offset[rows]
    given, zone = ~np.isnan(offset), _zone(trace, stamps, network)
    unclear = np.zeros(len(rows), bool)
    if not given.all() and given.any() and not zone:
        fault = "its time has no offset from UTC, but other rows have one. Give it in every row."
        raise trace.table.error(fault, rows[given.argmin()], stamps.column)
    if not given.any() and (not zone or (zone == network and pd.Index(clock).is_unique)):
        return _Part(stamps, clock, clock, lengths, unclear, None)
    if not network:
        raise trace.table.error(
            f"its times are in {zone or 'a zone'}, and the network's snapshots have none. Set the "
            "read option network_timezone, such as UTC or Australia/Brisbane (NEM time)."
        )
    utc = clock - np.nan_to_num(offset).astype(np.int64)
    if zone and not given.all():
        # Newest first or not: the order tells the two 02:00 of a clock change apart.
        order = np.flatnonzero(~given)[:: -1 if clock[0] > clock[-1] else 1]
        utc[order], unclear[order] = to_utc(clock[order], zone)
    zone = zone or fixed(offset.min())
    return _Part(stamps, clock, utc + standard_offset(network), lengths, unclear, zone)


def _zone(trace: Trace, stamps: Stamps, network: str | None) -> str | None:
    """Return the zone of a file's clock, unless that is the network's."""
    layout, option = trace.layout, trace.table.options.timezone
    if stamps.zone:
        return stamps.zone
    if layout.standard_time or stamps.typical:
        zone = option or network
        return fixed(standard_offset(zone)) if zone else None
    if option and layout.zone and _offsets(option) != _offsets(layout.zone):
        _overruled(trace, f"timezone={option}", layout.zone)
    if not option and network and stamps.offset is None and "local" in stamps.header.lower():
        raise trace.table.error(
            "local time may include daylight saving. Set the read option timezone, such as "
            "Australia/Sydney (Australia/Brisbane is NEM time)."
        )
    return option or (layout.zone if network else None)


def _offsets(zone: str) -> list[object]:
    return [pd.Timestamp(day, tz=zone).utcoffset() for day in ("2024-01-15", "2024-07-15")]


def _overruled(trace: Trace, option: str, specified: str) -> None:
    trace.table.warn(
        f"the read option {option} overrules the {specified} of its layout, {trace.layout.name}. "
        f"If it is meant for another file, give it as FILE:{option}."
    )


def _convention(
    source: Source, stamps: Stamps, clock: Seconds, times: Seconds, values: Rows, lengths: Seconds
) -> bool:
    """Tell whether stamps mark the end of their periods."""
    trace, step = source.traces[0], lengths[values[0]]
    option, specified = trace.table.options.stamps, trace.layout.stamps
    if option and specified and option != specified:
        _overruled(trace, f"stamps={option}", f"stamps={specified}")
    if option or specified:
        return (option or specified) == "end"
    if _SAYS_START.search(key(stamps.header)):
        return False
    if _SAYS_END.search(key(stamps.header)):
        return True

    # The days may be whole on the file's clock, or on the one that it was converted from.
    clocks = (clock[values], times[values])
    shapes = {stamped_at(found, step) for found in clocks} - {None}
    since_midnight = [found[0] % DAY for found in clocks]
    doubtful = (
        step in since_midnight
        or (step <= 3600 and all(time % step for time in since_midnight))
        or any(map(_AEMO_HEADER.match, trace.table.headers))
    )
    if doubtful and len(shapes) != 1:
        raise source.error(
            values[0],
            f"{as_time(clocks[0][0])} may be the start or the end of the first period. Set the "
            "read option stamps=start, or stamps=end as in AEMO's files.",
        )
    return shapes == {"end"}
