"""The least cost of all later snapshots, as a function of the battery's state of charge.

In one direction of the meter, a snapshot's cost is convex in the energy that leaves the battery.
The value function is not, so it is taken apart into convex stretches, and the results are joined.
"""

from typing import Any, NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.direction.kernel.curves import (
    NEAR,
    REACHED,
    append,
    convolve,
    lower_envelope,
    lower_hull,
    slope,
    value_at,
)
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.jit import ZERO, entry, inner

_CORNERS = 16  # more than a snapshot's cost can have in one direction
_NO_ROOM = -1


class Followed(NamedTuple):
    """The best decisions from one initial state."""

    exports: Array
    cost: float
    final: float


class ValueFunctions:
    """The value functions of one home, whose snapshots have the type `dynamic.SNAPSHOT`."""

    def __init__(self, table: Array) -> None:
        self._table, count = table, len(table)
        # The cost of each snapshot while importing, and while exporting if that pays more.
        self._costs, self._sizes = np.empty((count, 2, _CORNERS, 2)), np.zeros((count, 2), np.int64)
        _find_costs(table, self._costs, self._sizes, np.empty((8, 3)), np.empty((128, 2)))
        self._values, self._spans = (
            np.empty((16 * count + 256, 2)),
            np.zeros((count + 1, 2), np.int64),
        )
        self._work = np.empty((4, 256, 2))

    def solve(self, final: Array, count: int | None = None) -> Array:
        """Return the value of the initial state, given that of the state after `count` snapshots.

        Both are rows of (state, cost). The result is empty if no initial state is feasible.
        """
        table = self._table[:count]
        while True:
            while self._work.shape[1] < 4 * len(final):
                self._work = np.empty((4, 4 * len(final), 2))
            arrays = self._costs, self._sizes, self._values, self._spans, self._work
            size, offset = _go_backward(table, np.ascontiguousarray(final), *arrays)
            if size != _NO_ROOM:
                return self._work[0, :size] + [0.0, offset]
            self._values = np.empty((4 * len(self._values), 2))
            self._work = np.empty((4, 4 * self._work.shape[1], 2))

    def follow(self, state: float) -> Followed | None:
        """Return the best decisions from a state, after a `solve` of all snapshots."""
        exports = np.zeros(len(self._table), bool)
        arrays = self._costs, self._sizes, self._values, self._spans
        cost, final = _go_forward(self._table, float(state), *arrays, exports)
        return Followed(exports, cost, final) if np.isfinite(cost) else None


@entry
def _find_costs(table: Array, costs: Array, sizes: Array, corners: Array, points: Array) -> None:
    """Write each snapshot's cost as a function of the energy that leaves the battery."""
    for t in range(len(table)):
        s = table[t]
        count, none = _corners(s, corners), ZERO
        size = _within(corners, count, 0.0, s.import_max, s.import_cost, points, none)
        inverted = s.export_gain > s.import_cost
        if inverted:
            sizes[t, 0], size = lower_hull(points, size, costs[t, 0]), none
        size = _within(corners, count, -s.export_max, 0.0, s.export_gain, points, size)
        sizes[t, int(inverted)] = lower_hull(points, size, costs[t, int(inverted)])


@inner
def _corners(s: Any, out: Array) -> int:
    """Write the extremes of battery and PV, as energy taken out, exchange and wear."""
    most = min(s.store_max, s.pv) if s.from_pv else s.store_max
    shared = s.dispatch_max * (1 - most / s.store_max) if s.store_max > 0 else 0.0
    count = 0
    for k in range(4):
        store, dispatch = (
            (most if k & 1 else 0.0),
            (0.0 if k < 2 else shared if k == 3 else s.dispatch_max),
        )
        if not np.isnan(s.p_set):
            store, dispatch = max(-s.p_set, 0.0), max(s.p_set, 0.0)
        if k and (not np.isnan(s.p_set) or (k == 3 and shared == 0)):
            continue
        spare = (s.pv - store * s.from_pv) * s.curtailable
        for j in range(1 + (spare > 0)):
            out[count, 0] = s.per_dispatch * dispatch - s.per_store * store
            out[count, 1] = s.net_demand + store - dispatch + j * spare
            out[count, 2] = s.wear * dispatch
            count += 1
    return count


@inner
def _within(
    corners: Array, count: int, low: float, high: float, price: float, points: Array, size: int
) -> int:
    """Add the energy and cost of the corners whose exchange is in a range, and of its borders."""
    for i in range(count):
        p = corners[i, 1]
        if low - NEAR <= p <= high + NEAR:
            points[size, 0], points[size, 1] = corners[i, 0], corners[i, 2] + price * p
            size += 1
        for border in (low, high):
            for j in range(count if p < border else 0):
                if corners[j, 1] > border:
                    share = (border - p) / (corners[j, 1] - p)
                    points[size, 0] = corners[i, 0] + share * (corners[j, 0] - corners[i, 0])
                    wear = corners[i, 2] + share * (corners[j, 2] - corners[i, 2])
                    points[size, 1] = wear + price * border
                    size += 1
    return size


@entry
def _go_backward(
    table: Array, final: Array, costs: Array, sizes: Array, values: Array, spans: Array, work: Array
) -> tuple[int, float]:
    """Write the value of the state at the end of each snapshot, and the initial one to `work[0]`.

    Return its number of points, and a constant that has been taken out of it for precision.
    """
    size, used, offset = len(final), ZERO, 0.0
    for i in range(size):
        work[0, i, 0], work[0, i, 1] = final[i, 0], final[i, 1]
    for t in range(len(table) - 1, -1, -1):
        s, later = table[t], work[0]
        if used + size + 2 > len(values):
            return _NO_ROOM, 0.0
        if later[0, 0] > s.e_max + REACHED or later[size - 1, 0] < s.e_min - REACHED:
            return 0, 0.0
        low = min(max(later[0, 0], s.e_min), later[size - 1, 0])
        high = max(min(later[size - 1, 0], s.e_max), low)
        own, none = values[used:], ZERO
        base = value_at(later, none, size, low)
        count = append(own, none, low, 0.0)
        for i in range(size):
            if low < later[i, 0] < high:
                count = append(own, count, later[i, 0], later[i, 1] - base)
        count = append(own, count, high, value_at(later, none, size, high) - base)
        spans[t, 0], spans[t, 1] = used, used + count
        used, offset = used + count, offset + base

        size = _before(own, count, costs[t], sizes[t], work)
        if size <= 0:
            return size, 0.0
        for i in range(size):
            later[i, 0] = (later[i, 0] + s.used) / s.kept
    return size, offset


@inner
def _before(value: Array, count: int, costs: Array, sizes: Array, work: Array) -> int:
    """Write to `work[0]` the least cost of a snapshot and all later ones, by the state before."""
    room, total = work.shape[1], ZERO
    for direction in range(2):
        # Stretch by stretch, so that no partial result has a jump.
        first = size = ZERO
        while sizes[direction]:
            last = min(first + 1, count - 1)
            while last < count - 1 and slope(value, last) >= slope(value, last - 1):
                last += 1
            if 2 * (size + last - first + _CORNERS) > room:
                return _NO_ROOM
            added = convolve(value, first, last, costs[direction], sizes[direction], work[2])
            size = _join(work[1], size, work[2], added, work[3])
            first = last
            if last == count - 1:
                break
        if 2 * (total + size) > room:
            return _NO_ROOM
        total = _join(work[0], total, work[1], size, work[3])
    return total


@inner
def _join(target: Array, size: int, other: Array, other_size: int, spare: Array) -> int:
    """Replace a function by the lower of itself and another."""
    if size and other_size:
        other, other_size = spare, lower_envelope(target, size, other, other_size, spare)
    for i in range(other_size):
        target[i, 0], target[i, 1] = other[i, 0], other[i, 1]
    return other_size if other_size else size


@entry
def _go_forward(
    table: Array,
    state: float,
    costs: Array,
    sizes: Array,
    values: Array,
    spans: Array,
    exports: Array,
) -> tuple[float, float]:
    """Write the best direction of each snapshot. Return the cost, or inf, and the final state."""
    total = 0.0
    for t in range(len(table)):
        start, first, stop = table[t].kept * state - table[t].used, spans[t, 0], spans[t, 1]
        best, paid = np.inf, np.inf
        for direction in range(2):
            cost, size = costs[t, direction], sizes[t, direction]
            if not size:
                continue
            low = max(values[first, 0], start - cost[size - 1, 0])
            high = min(values[stop - 1, 0], start - cost[0, 0])
            # A corner of either function is best. Of equal ones, the fullest battery is.
            for i in range(size + stop - first if low <= high + REACHED else 0):
                after = start - cost[i, 0] if i < size else values[first + i - size, 0]
                after = min(max(after, low), high)
                now = value_at(cost, ZERO, size, start - after)
                both = now + value_at(values, first, stop, after)
                if both < best - 1e-12 or (both <= best + 1e-12 and after > state + NEAR):
                    best, paid, state, exports[t] = both, now, after, direction == 1
        total += paid
        if paid == np.inf:
            break
    return total, state
