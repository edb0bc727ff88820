"""Turn a series' stamps into the periods that its values stand for."""

import calendar
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pypsa_prosumer.dates import HOUR as HOUR
from pypsa_prosumer.io.cells import MAX_ROWS, Array, Rows
from pypsa_prosumer.io.clocks import on_network_clock, warn_of_overruling
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.metadata import Metadata
from pypsa_prosumer.io.registers import differences, is_cumulative
from pypsa_prosumer.io.stamps import DAY
from pypsa_prosumer.io.times import TYPICAL_YEAR
from pypsa_prosumer.io.values import SeriesValues
from pypsa_prosumer.io.zones import Seconds, as_seconds, as_time

_SAYS_END = re.compile(r"settlementdate|intervaldatetime|(?<!week)(?<!cal)end")
_SAYS_START = re.compile(r"start|begin|^from|from$")
_AEMO_HEADER = re.compile(r"(nsw|qld|vic|sa|tas)1\b", re.I)
_LEAP_DAY = 60  # of a leap year


@dataclass(frozen=True)
class Periods:
    """Periods of one length in rising order, perhaps with gaps, and the series' value for each.

    If the file has a `zone`, they are in the standard time of the network's, else on its own clock.
    """

    values: SeriesValues
    numbers: Array  # of each value, in the file's unit
    hours: Array  # of each value, which may hold for several of these periods
    begins: Seconds
    seconds: int
    positions: Rows  # of each period's value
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


def stamped_at(times: Seconds, step: int) -> str | None:
    """Return "start" or "end" if the times fill whole days when they are read so."""
    first, last = times.min() % DAY, times.max() % DAY
    if first == 0:
        return "start"
    return "end" if first == step and last == 0 else None


def stated_convention(meta: Metadata) -> str | None:
    """Return "start" or "end" if the publisher or the header says what the stamps mark."""
    header = key(meta.stamps.header if meta.stamps else "")
    said = "start" if _SAYS_START.search(header) else "end" if _SAYS_END.search(header) else None
    return meta.layout.stamps or said


def minutes(step: pd.Timedelta | int) -> str:
    """Return a length of time, or a number of seconds, for a message."""
    return f"{(step.total_seconds() if isinstance(step, pd.Timedelta) else step) / 60:g} minutes"


def read_periods(values: SeriesValues, network_zone: str | None) -> Periods:
    """Return the periods of a series, for a network on the clock of `network_zone` if known."""
    times, unclear, zone = on_network_clock(values, network_zone)
    clock = values["time"].astype("datetime64[s]").astype(np.int64)  # as the file writes them
    given = np.nan_to_num(values["length"]).astype(np.int64)  # 0 where the file gives no length
    order = np.flatnonzero(~unclear)
    order = order[np.argsort(times[order], kind="stable")]
    if not len(order) or (len(order) < 2 and not given.any()):
        raise values.error(0, "one time is too few to tell the step. Add rows.")

    # Files that were published years apart may differ in their step.
    before, after = given.copy(), given.copy()
    for here in (here for here in values.slices if not given[here.start]):
        several = np.ptp(times[here]) > 0
        before[here], after[here] = _steps(times[here if several else order], times[here])
    if not after.all():
        raise _overlap(values, times, zone, *order[:2])

    numbers, at_end = values["number"], False
    if cumulative := is_cumulative(values):
        begins = times + given  # An interval's running total is that at its end.
        lengths = after
    else:
        at_end = not given.all() and _is_stamped_at_end(values, clock, times, order, after)
        lengths = before if at_end else after
        begins = times - lengths * (at_end & (given == 0))
    order = _without_repeats(values, order, begins, lengths, times, zone)

    step = int(np.gcd.reduce(pd.unique(lengths[order])))
    apart = np.diff(begins[order])
    if (uneven := np.flatnonzero(apart % step)).size:
        earlier, later = order[uneven[0] : uneven[0] + 2]
        raise values.error(
            later,
            f"{as_time(times[later])} is {minutes(times[later] - times[earlier])} after the time "
            f"before it, but the file's step is {minutes(step)}. Correct the time, or resample "
            "the file to one step.",
        )
    if (doubled := np.flatnonzero(apart < lengths[order[:-1]])).size:
        raise _overlap(values, times, zone, *order[doubled[0] : doubled[0] + 2])
    if cumulative:
        order, numbers, lengths = differences(values, order, begins, lengths)
    elif "sampled" in values.frame:
        numbers = _centred(numbers, order, begins + values["sampled"], begins + lengths / 2)

    starts, counts = begins[order], lengths[order] // step
    if counts.max() > 1:
        if counts.sum() > MAX_ROWS:
            fault = f"the lengths of the periods have only {minutes(step)} in common. Correct them."
            raise values.error(order[counts.argmin()], fault)
        within = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
        starts, order = np.repeat(starts, counts) + within * step, np.repeat(order, counts)
    first = values.parts[0]
    return Periods(
        values,
        numbers,
        hours=lengths / 3600,
        begins=starts,
        seconds=step,
        positions=order,
        stamped_at_end=bool(at_end or (first.layout.stamps == "end" and given.all())),
        zone=zone,
        typical=bool(first.stamps and first.stamps.typical),
        unclear={int(v): (int(begins[v]), int(clock[v])) for v in np.flatnonzero(unclear)},
    )


def _steps(all_times: Seconds, times: Seconds) -> tuple[Seconds, Seconds]:
    """Return the step of `all_times` just before and just after each of `times`, or 0.

    A file may change its step, as markets do. To tell that from missing rows, a step counts only
    if it lasts for a day, or for three hours at either end of the file. Elsewhere the shorter of
    the steps on either side holds, so that what is left is a gap.
    """
    distinct = np.sort(pd.unique(all_times))
    if not len(apart := np.diff(distinct)):
        return np.zeros_like(times), np.zeros_like(times)
    commonest = pd.Series(apart).mode()[0]
    starts = np.flatnonzero(np.diff(apart, prepend=0))
    sizes, counts = apart[starts], np.diff(starts, append=len(apart))
    at_an_end = np.isin(starts, starts[[0, -1]])
    lasting = (counts >= 3) & (sizes * counts >= np.where(at_an_end, 3, 23) * 3600)
    lasting |= (sizes <= commonest) & (counts >= np.where(at_an_end, 3, 8))
    lasting &= (sizes <= max(commonest, 3600)) & (
        (sizes % commonest == 0) | (commonest % sizes == 0)
    )
    known = pd.Series(np.where(lasting, sizes, np.nan))
    sizes = np.fmin(known.ffill(), known.bfill()).fillna(commonest).to_numpy(np.int64)
    steps, at = np.repeat(sizes, counts), np.searchsorted(distinct, times)
    return steps.take(at - 1, mode="clip"), steps.take(at, mode="clip")


def _without_repeats(
    values: SeriesValues,
    order: Rows,
    begins: Seconds,
    lengths: Seconds,
    times: Seconds,
    zone: str | None,
) -> Rows:
    """Return the values by time, without those that repeat a period and its value, or lack one."""
    numbers, part = values["number"], values["part"]
    order = order[np.lexsort((np.isnan(numbers[order]), begins[order]))]
    repeats = np.r_[False, (np.diff(begins[order]) == 0) & (np.diff(lengths[order]) == 0)]
    if not repeats.any():
        return order
    kept, again = order[~repeats][(~repeats).cumsum()[repeats] - 1], order[repeats]
    units = pd.factorize(np.array([(values.series.unit(m) or "").lower() for m in values.parts]))[0]
    same = np.isclose(numbers[kept], numbers[again], rtol=1e-9, atol=0)
    same &= (units[part[kept]] == units[part[again]]) & (
        values["unit"][kept] == values["unit"][again]
    )
    same |= np.isnan(numbers[again])
    if not zone and not values.parts[0].layout.published:
        # One file's repeated hour at night may be the clocks going back, even if its values agree.
        days, at_night = (times[again] + 3600) // DAY, (times[again] + 3600) % DAY <= 5 * 3600
        same &= (part[kept] != part[again]) | np.isin(days, days[~at_night])
    if not same.all():
        raise _overlap(values, times, zone, kept[~same][0], again[~same][0])
    return order[~repeats]


def _overlap(values: SeriesValues, times: Seconds, zone: str | None, *both: int) -> Exception:
    first, second = sorted(both)
    other, here = values.place(first), values.place(second)
    remedy = "Delete one of them."
    if (file := other.partition(", row ")[0]) != here.partition(", row ")[0]:
        remedy = (
            "The files overlap and do not agree. Name fewer, as in all.zip/2024*, or delete the "
            "doubled rows."
        )
    elif not (values.parts[0].layout.published or zone or values.parts[0].table.options.timezone):
        remedy = (
            "If the clocks went back, set the read option timezone, such as Australia/Sydney. "
            "Otherwise delete one of them."
        )
    other = other.removeprefix(f"{file}, ") if here.startswith(f"{file}, row") else other
    return values.error(second, f"{as_time(times[second])} is in {other} too. {remedy}")


def _centred(numbers: Array, order: Rows, sampled: Array, middles: Array) -> Array:
    """Return instantaneous values interpolated to the middle of their periods."""
    centred, known = numbers.copy(), order[np.isfinite(numbers[order])]
    if len(known):
        centred[known] = np.interp(middles[known], sampled[known], numbers[known])
    return centred


def _is_stamped_at_end(
    values: SeriesValues, clock: Seconds, times: Seconds, order: Rows, steps: Seconds
) -> bool:
    """Return whether stamps mark the end of their periods, or raise `InputError` if unclear."""
    meta, step = values.parts[0], steps[order[0]]
    option, specified = meta.table.options.stamps, meta.layout.stamps
    if option and specified and option != specified:
        warn_of_overruling(meta, f"stamps={option}", f"stamps={specified}")
    if convention := option or stated_convention(meta):
        return convention == "end"

    # The days may be whole on the file's clock, or on the one that it was converted from.
    clocks = (clock[order], times[order])
    shapes = {stamped_at(found, step) for found in clocks} - {None}
    since_midnight = [found[0] % DAY for found in clocks]
    doubtful = (
        step in since_midnight
        or (step <= 3600 and all(time % step for time in since_midnight))
        or any(map(_AEMO_HEADER.match, meta.table.headers))
    )
    if doubtful and len(shapes) != 1:
        raise values.error(
            order[0],
            f"{as_time(clocks[0][0])} may be the start or the end of the first period. Set the "
            "read option stamps=start, or stamps=end as in AEMO's files.",
        )
    return shapes == {"end"}


def repeat_year(periods: Periods, year: int, needed: Seconds, shift: int) -> Periods | None:
    """Return the periods of `year` on the same dates in the years of the times that are `needed`.

    The file's calendar is `shift` seconds behind the periods' clock. 28 February stands in for a
    29th that the file lacks.
    """
    own = pd.Series(periods.positions, (periods.begins - shift).astype("datetime64[s]"))
    typical = _in_year(own[own.index.year == year], TYPICAL_YEAR)
    if not (typical.index.day_of_year == _LEAP_DAY).any():
        leap_day = typical[typical.index.day_of_year == _LEAP_DAY - 1].shift(freq="D")
        typical = pd.concat([typical, leap_day]).sort_index()
    common = typical[typical.index.day_of_year != _LEAP_DAY]

    years = sorted(pd.DatetimeIndex((needed - shift).astype("datetime64[s]")).year.unique())
    found = pd.concat([_in_year(typical if calendar.isleap(y) else common, y) for y in years])
    if found.empty:
        return None
    begins = as_seconds(found.index) + shift
    return replace(periods, begins=begins, positions=found.to_numpy(), unclear={})


def _in_year(values: pd.Series, year: int) -> pd.Series:
    """Return the values of one year on the same dates of another."""
    if values.empty:
        return values
    return values.shift(freq=pd.DateOffset(years=int(year - values.index[0].year)))
