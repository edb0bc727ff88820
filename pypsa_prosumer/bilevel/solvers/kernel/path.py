"""The cheapest path of the state of charge, and the values of stored energy that prove it.

The least cost of reaching each state of charge is convex and piecewise linear, so it is kept as a
list of pieces sorted by slope. Each snapshot merges its own pieces in, and the limits on the
state of charge trim both ends.
"""

from typing import Any

import numpy as np

from pypsa_prosumer.bilevel.solvers.kernel.curves import AT_BOUND, FEASIBLE, ROUND_OFF
from pypsa_prosumer.bilevel.solvers.layout import SOLVED, TOO_EMPTY, TOO_FULL, UNPROVEN, record
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.jit import ZERO, inner

OFFER = record(float64="slope length")

_SAME_SLOPE = 4e-15  # a few roundings
_PROOF = 1e-9  # by how much a multiplier may miss its condition, relative to the tariffs
_HUGE = 1e100  # stands for infinity where differences are taken
_LEAD = 200  # snapshots on either side of the end of a cycle that give the first guess


@inner
def find_path(home: Any, steps: Array, pieces: Array, offers: Array) -> int:
    """Set `state` and `used` in each step to the fullest of the cheapest paths. Return a status.

    A cyclic store needs a search for the state that it starts and ends with. The cost is convex
    in that state, so its derivatives tell on which side the best one lies.
    """
    count = len(steps)
    last = steps[count - 1]
    low, high = last.e_min, last.e_max
    start, end, lead = home.e_before, np.nan, ZERO
    if home.cyclic:
        start, lead = np.nan, min(max(count // 2, 1), _LEAD)
    for trial in range(200):
        first, stop = (-lead, min(lead, count - lead)) if np.isnan(start) else (0, count)
        status = _cheapest_path(home, steps, pieces, offers, first, stop, start, end)
        if not home.cyclic:
            return status
        if np.isnan(start):  # Most stores soon forget how they began, so this is mostly exact.
            start = end = last.state if status == SOLVED else high
            continue
        if status == SOLVED:
            if not bound_values(home, steps, pieces, False):
                return UNPROVEN
            if not last.empty and _cycle_slope(home, steps, False) > 0:
                status = TOO_FULL
            elif not last.full and _cycle_slope(home, steps, True) <= 0:
                status = TOO_EMPTY
            else:
                return SOLVED
        if status == TOO_FULL:
            high, bound = start, low
        else:
            low, bound = start, high
        start = end = bound if trial == 1 else (low + high) / 2
        if trial > 1 and not low < start < high:
            break
    return UNPROVEN


@inner
def _cheapest_path(
    home: Any,
    steps: Array,
    pieces: Array,
    offers: Array,
    first: int,
    stop: int,
    start: float,
    end: float,
) -> int:
    """Find the path over some snapshots between two states of charge. NaN leaves one free."""
    tolerance = (AT_BOUND if home.cyclic else FEASIBLE) * home.power_scale
    scale = home.tariff_scale
    head = tail = 0  # the list is offers[head:tail], and it begins at the state `low`
    low = high = start
    if np.isnan(start):
        low, high = steps[first].e_min, steps[first].e_max
        offers[0].slope, offers[0].length, tail = 0.0, high - low, 1

    for t in range(first, stop):
        s = steps[t]
        if s.kept != 1:
            growth = 1 / s.kept
            for j in range(head, tail):
                offers[j].slope *= growth
                offers[j].length *= s.kept
            while tail > head and offers[tail - 1].slope > _HUGE:
                tail -= 1
            while tail > head and offers[head].slope < -_HUGE:
                head += 1
        low = high = s.kept * low + s.least_gain
        j = head
        for p in range(s.first, s.last):
            piece = pieces[p]
            # Of equal slopes the earlier snapshot's comes first, which keeps the store fullest.
            tie = _SAME_SLOPE * max(abs(piece.slope), scale)
            while j < tail and offers[j].slope <= piece.slope + tie:
                high += offers[j].length
                j += 1
            piece.position = high
            high += piece.length
            if j > head and offers[j - 1].slope >= piece.slope - tie:
                offers[j - 1].length += piece.length
                continue
            for later in range(tail, j, -1):
                offers[later].slope = offers[later - 1].slope
                offers[later].length = offers[later - 1].length
            offers[j].slope, offers[j].length = piece.slope, piece.length
            j, tail = j + 1, tail + 1

        margin = tolerance * s.hours + ROUND_OFF * abs(low)
        if low > s.e_max + margin:
            return TOO_FULL
        while low < s.e_min and head < tail:
            if low + offers[head].length > s.e_min:
                offers[head].length -= s.e_min - low
                low = s.e_min
            else:
                low += offers[head].length
                head += 1
        if low < s.e_min - margin:
            return TOO_EMPTY
        low = high = min(max(low, s.e_min), s.e_max)
        for j in range(head, tail):
            if high + offers[j].length >= s.e_max:
                offers[j].length = s.e_max - high
                high, tail = s.e_max, j + (s.e_max > high)
                break
            high += offers[j].length
        s.low, s.high = low, high

    state = end
    if np.isnan(end):
        state = low
        for j in range(head, tail):
            if offers[j].slope <= _SAME_SLOPE * scale:
                state += offers[j].length
    margin = tolerance * steps[stop - 1].hours + ROUND_OFF * abs(state)
    if state > high + margin:
        return TOO_FULL
    if state < low - margin:
        return TOO_EMPTY

    for t in range(stop - 1, first - 1, -1):
        s = steps[t]
        state = s.state = min(max(state, s.low), s.high)
        used = 0.0
        for p in range(s.first, s.last):
            used += min(max(state - pieces[p].position, 0.0), pieces[p].length)
        s.used = used
        state = (state - s.least_gain - used) / s.kept
    return SOLVED


@inner
def bound_values(home: Any, steps: Array, pieces: Array, wrap: bool) -> bool:
    """Give each step the range of values of stored energy that fit the path up to it.

    The value lies between the slopes on either side of the snapshot's own choice. From one
    snapshot to the next it can fall only if the store is empty, and rise only if it is full.
    Return False if no value fits, which means that the path is not the cheapest.
    """
    low, high = -_HUGE, _HUGE
    for t in range(-len(steps) * wrap, len(steps)):  # with `wrap`, twice round the cycle
        s = steps[t]
        margin = AT_BOUND * home.power_scale * s.hours + ROUND_OFF * s.state
        low, high = max(low / s.kept, -_HUGE), min(high / s.kept, _HUGE)
        rest = s.used
        for p in range(s.first, s.last):
            if rest > margin:
                low = max(low, pieces[p].slope)
            rest -= pieces[p].length
            if rest < -margin:
                high = min(high, pieces[p].slope)
                break
        if low > high + _PROOF * max(abs(high), home.tariff_scale):
            return False
        s.value_low, s.value_high = min(low, high), high
        s.empty, s.full = s.state <= s.e_min + margin, s.state >= s.e_max - margin
        low, high = -_HUGE if s.empty else s.value_low, _HUGE if s.full else high
    return True


@inner
def _cycle_slope(home: Any, steps: Array, upwards: bool) -> float:
    """Return the derivative of the cost by the state at both ends of a cycle, from one side."""
    last = steps[len(steps) - 1]
    value = final = last.value_high if upwards else last.value_low
    for t in range(len(steps) - 2, -1, -1):
        s = steps[t]
        value = min(max(value * steps[t + 1].kept, s.value_low), s.value_high)
        if s.full if upwards else s.empty:
            value = s.value_low if upwards else s.value_high
    slope = final - steps[0].kept * value
    return 0.0 if abs(slope) <= _SAME_SLOPE * max(abs(final), home.tariff_scale) else slope


@inner
def find_values(home: Any, steps: Array, pieces: Array) -> bool:
    """Set `value` in each step to an optimal multiplier. Return False if there is none."""
    if not bound_values(home, steps, pieces, home.cyclic):
        return False
    value = 0.0  # of energy that is left at the end
    for t in range(len(steps) - 1, -1 - len(steps) * home.cyclic, -1):
        s = steps[t]
        s.value = min(max(value, s.value_low), s.value_high)
        value = s.kept * s.value
    last = steps[len(steps) - 1]
    fall = last.value - value * home.cyclic
    margin = _PROOF * max(abs(last.value), home.tariff_scale)
    return (last.empty or fall <= margin) and (last.full or fall >= -margin)
