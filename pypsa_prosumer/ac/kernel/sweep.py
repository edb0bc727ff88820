"""One Newton step for each branch outage, from one factorisation of the intact system.

An outage changes a few rows of the Jacobian, and so only the factors of the buses that are
eliminated on the way from those rows to the last bus. Those eliminations are undone and done
again. So are those of each bus that the step takes to a reactive limit, or back from one. A step
that is not small is corrected for the bending of the equations, with the same factors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import CONTROL_Q, MAGNITUDE, MODE, Outages, System
from pypsa_prosumer.ac.kernel.events import next_stop
from pypsa_prosumer.ac.kernel.injections import LIMIT_TOLERANCE, inject
from pypsa_prosumer.ac.kernel.jacobian import add_rows, backward, eliminate, forward, undo
from pypsa_prosumer.ac.kernel.newton import copy, next_mode, room, set_mode
from pypsa_prosumer.ac.kernel.references import by_reference
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inlined, inner

_ROUNDS, _CORRECTIONS = 6, 3
_ANGLE_WEIGHT = 0.5
_STEP, _SLACK = np.int64(0), np.int64(2)  # sides
_LONGEST = 0.25  # No correction makes up for a longer step.
_VOLTAGE_ERROR = 20.0  # A step of size h is taken to leave voltages wrong by up to this times h².
_CONTRACTION = 0.22  # Beyond a nose, a correction is at least a quarter of the step.


@by_reference
class Work(NamedTuple):
    """What `sweep` needs beside a `System` that has just taken a Newton step at a solution."""

    controlled: Array  # the buses with voltage control
    factors: Array  # a copy
    intact_slack: Array  # the solution for σ: buses by (angle, relative voltage)
    slack: Array  # the same after the outage
    step: Array  # likewise
    correction: Array  # likewise
    bend: Array  # by bus: the power that a step's flows have beyond their linear change
    row: Array  # of each entry of `System.y`
    rows: Array  # the buses whose rows change
    buses: Array  # those whose factors change
    marked: Array
    modes: Array  # the solution, with the modes after the outage
    estimate: Array  # the state after the step


@inner
def _mark(s: System, w: Work, rows: Array) -> int:
    """List the buses whose factors depend on `rows`, in order. Return their number."""
    for row in range(len(rows)):
        for k in range(s.row_start[rows[row]], s.row_start[rows[row] + 1]):
            i = s.column[k]
            while not w.marked[i]:
                w.marked[i] = True
                if s.edge_start[i] < s.edge_start[i + 1]:
                    i = s.edge_end[s.edge_start[i]]
    count = 0
    for j in range(len(s.bus)):
        if w.marked[j]:
            w.buses[count] = j
            count += 1
    return count


@inner
def _restore(s: System, w: Work, buses: Array) -> None:
    n = len(s.bus)
    for bus in range(len(buses)):
        i = buses[bus]
        w.marked[i] = False
        for b in range(4 * i, 4 * i + 4):
            s.factors[b] = w.factors[b]
        for b in range(4 * n + 8 * s.edge_start[i], 4 * n + 8 * s.edge_start[i + 1]):
            s.factors[b] = w.factors[b]


@inner
def _change(s: System, d: Array, i: int) -> complex:
    """Return how the surplus of flow at bus `i` changes along `d`."""
    change = -complex(s.wanted[i, a.P_SLOPE], s.wanted[i, a.Q_SLOPE]) * d[i, 1]
    for k in range(s.row_start[i], s.row_start[i + 1]):
        j = s.column[k]
        change += s.flow[k] * complex(d[i, 1] + d[j, 1], d[i, 0] - d[j, 0])
    return change


@inner
def _gather(s: System, buses: Array, side: np.int64, d: Array) -> None:
    """Copy an eliminated side, which is zero except at `buses`."""
    for i in range(len(d)):
        d[i, 0] = d[i, 1] = 0.0
    for bus in range(len(buses)):
        i = buses[bus]
        d[i, 0], d[i, 1] = s.sides[6 * i + side], s.sides[6 * i + 3 + side]


@inner
def _pivot(s: System, slack: Array) -> float:
    """Return the last pivot, which is σ's."""
    return s.wanted[s.shared, a.WEIGHT] - _change(s, slack, s.shared).real if s.shared >= 0 else 1.0


@inner
def _refactor(s: System, w: Work, rows: Array, buses: Array) -> int:
    """Eliminate `buses` with their new `rows`, and update the solution for σ. Count as usual."""
    for row in range(len(rows)):  # The third side becomes what the intact solution leaves over.
        i: Any = np.int64(rows[row])
        change, holding = _change(s, w.intact_slack, i), w.modes[i, MODE] == a.HOLDING
        s.sides[6 * i + 2] -= (1.0 - s.bus[i, a.PINNED]) * change.real
        s.sides[6 * i + 5] = -w.intact_slack[i, 1] if holding else -change.imag
    negative = eliminate(s, buses)
    if s.shared >= 0:
        _gather(s, buses, _SLACK, w.slack)
        backward(s, w.slack)
        for i in range(len(w.slack)):
            w.slack[i, 0] += w.intact_slack[i, 0]
            w.slack[i, 1] += w.intact_slack[i, 1]
    return negative + (_pivot(s, w.slack) < 0.0)


@inner
def _solve(s: System, w: Work, d: Array, short: float, tolerance: float) -> tuple[float, float]:
    """Finish the solution `d`, given what the shared bus is `short` of. Return its σ and its size.

    The size is exact only above `tolerance`.
    """
    backward(s, d)
    sigma = 0.0
    if s.shared >= 0:
        sigma = (short + _change(s, d, s.shared).real) / _pivot(s, w.slack)
    size = least = most = total = 0.0
    for i in range(len(d)):
        turn, rise = d[i, 0] + sigma * w.slack[i, 0], d[i, 1] + sigma * w.slack[i, 1]
        d[i, 0], d[i, 1] = turn, rise
        size, least, most = max(size, abs(rise)), min(least, turn), max(most, turn)
        total += turn
    # The equations bend with the angles across branches, and not with the angles themselves.
    if _ANGLE_WEIGHT * (most - least) > tolerance:
        for k in range(len(s.y)):
            across = _ANGLE_WEIGHT * (d[w.row[k], 0] - d[s.column[k], 0])
            if across > size and abs(s.y[k].real) + abs(s.y[k].imag) > LIMIT_TOLERANCE * s.q_scale:
                size = across
    return sigma, size if math.isfinite(total) else math.inf


@inner
def _bend(s: System, w: Work, again: bool) -> None:
    """Bring `w.bend` to the step, and make its change the eliminated side of a correction."""
    d, e = w.step, w.correction
    for i in range(len(d)):
        total = 0j
        for k in range(s.row_start[i], s.row_start[i + 1]):
            j = s.column[k]
            across, both = d[i, 0] - d[j, 0], d[i, 1] * d[j, 1]
            rise, square = d[i, 1] + d[j, 1] + both, across * across
            turned = (1.0 + rise) * square * (0.5 - square * (1.0 / 24.0))
            total += s.flow[k] * complex(both - turned, across * (rise - turned * (1.0 / 3.0)))
        more = total - w.bend[i] if again else total
        w.bend[i] = total
        e[i, 0] = (s.bus[i, a.PINNED] - 1.0) * more.real
        e[i, 1] = 0.0 if w.modes[i, MODE] == a.HOLDING else -more.imag
    forward(s, e)


@inlined
def _take_step(s: System, w: Work, buses: Array, tolerance: float) -> tuple[float, float, bool]:
    """Return σ's step, the size of a plain step that is as sure, and whether it was corrected."""
    d, i = w.step, s.shared
    _gather(s, buses, _STEP, d)
    sigma, first = _solve(s, w, d, s.power[i].real - s.wanted[i, a.P], tolerance)
    plain = s.bus.shape[1] == a.PLAIN_COLUMNS
    size, last, covered, count = first, first, 0.0, 0
    while plain and tolerance <= size and first < _LONGEST and count < _CORRECTIONS:
        _bend(s, w, count > 0)
        more, change = _solve(s, w, w.correction, w.bend[i].real - covered, 0.1 * tolerance)
        sigma, covered, count = sigma + more, w.bend[i].real, count + 1
        for bus in range(len(d)):
            d[bus, 0] += w.correction[bus, 0]
            d[bus, 1] += w.correction[bus, 1]
        # Later corrections shrink at twice the first one's ratio.
        if not change < _CONTRACTION * min(count, 2) * last:
            return sigma, first + change, True
        size, last = max(2.0 * change, math.sqrt(2.0 * change * first)), change
    return sigma, size, count > 0


@inner
def _add(rows: Array, count: int, i: int) -> int:
    for row in range(count):
        if rows[row] == i:
            return count
    rows[count] = i
    return count + 1


@inlined
def _switch(s: System, w: Work, x: Array, count: int, bent: bool) -> tuple[bool, int]:
    """Change the modes that the step makes due. Return whether any was, and count the rows."""
    switched, estimate = False, w.estimate
    for bus in range(len(w.controlled)):
        i = w.controlled[bus]
        estimate[i, MODE] = w.modes[i, MODE]
        estimate[i, MAGNITUDE] = x[i, MAGNITUDE] * (1.0 + w.step[i, 1])
        if estimate[i, MODE] == a.HOLDING:
            surplus = s.power[i] + _change(s, w.step, i) + (w.bend[i] if bent else 0j)
            estimate[i, CONTROL_Q] = surplus.imag - s.wanted[i, a.Q]
        if room(s, estimate, i) < -LIMIT_TOLERANCE:
            set_mode(s, w.modes, i, next_mode(s, estimate, i))
            switched, count = True, _add(w.rows, count, i)
    return switched, count


@inner
def _size_of_redispatch(s: System, assumed: Array) -> float:
    """Return the size of a step whose error equals that of ignoring units that fill up.

    `assumed` has the active power that the step took each bus to inject, and `s.wanted` the right
    one. A step of size h leaves an error that is worth about h² in λ.
    """
    error = growth = 0.0
    for i in range(len(s.bus)):
        error += abs(s.wanted[i, a.P] - assumed[i, 0])
        growth += abs(s.bus[i, a.DP])
    return math.sqrt(error / growth) if growth > 0.0 else math.inf


@inner
def _exchange(s: System, outages: Outages, k: int) -> None:
    for e in range(outages.start[k], outages.start[k + 1]):
        position = outages.position[e]
        s.y[position], outages.y[e] = outages.y[e], s.y[position]


@entry
def sweep(
    s: System, outages: Outages, order: Array, x: Array, tolerance: float, w: Work, sizes: Array
) -> None:
    """Find the size of each branch outage's step from the solution `x`.

    It is infinite if the step loses stability or passes a stop, or if its modes do not settle.
    Upper voltage limits and ratings are not checked.
    """
    n, stops = len(s.bus), len(s.units) > 0
    for i in range(n):
        stops = stops or s.bus[i, a.V_FLOOR] > 0.0
    last_negative = _pivot(s, w.intact_slack) < 0.0
    copy(x, w.modes)
    copy(x, w.estimate)
    for k in order:
        count, sizes[k], sigma, bent = a.NO_EVENT + 1, math.inf, 0.0, False
        for e in range(outages.start[k], outages.start[k + 1]):
            count = _add(w.rows, count, outages.owner[e])
        for _ in range(_ROUNDS if count else 0):
            rows = w.rows[:count]
            buses = w.buses[: _mark(s, w, rows)]
            negative = undo(s, buses) + last_negative
            add_rows(s, x, rows, -1.0, 1.0)
            _exchange(s, outages, k)
            add_rows(s, w.modes, rows, 1.0, 1.0)
            stable = _refactor(s, w, rows, buses) == negative
            sigma, size, bent = _take_step(s, w, buses, tolerance)
            w.estimate[n, a.SIGMA] = x[n, a.SIGMA] + sigma
            switched, count = _switch(s, w, x, count, bent)
            _exchange(s, outages, k)
            add_rows(s, x, rows, 0.0, 1.0)
            _restore(s, w, buses)
            if stable and (size > 2.0 * tolerance or not switched):
                sizes[k] = size
            if not (stable and switched and size <= 2.0 * tolerance):
                break
        if stops and sizes[k] < tolerance:
            # Growth may raise a voltage, so no other test would notice one that is just too low.
            error = _VOLTAGE_ERROR * sizes[k] * sizes[k]
            for i in range(n):
                w.estimate[i, MAGNITUDE] = x[i, MAGNITUDE] * (1.0 + w.step[i, 1]) - error
                w.correction[i, 0] = s.wanted[i, a.P] + sigma * s.wanted[i, a.WEIGHT]
            if not next_stop(s, w.estimate)[1] > 0.0:
                sizes[k] = math.inf
            elif bent and len(s.units):
                sizes[k] = max(sizes[k], _size_of_redispatch(s, w.correction))
            inject(s, x, a.NO_EVENT)
        for row in range(count):
            i = w.rows[row]
            w.modes[i, MODE], w.modes[i, CONTROL_Q] = x[i, MODE], x[i, CONTROL_Q]
