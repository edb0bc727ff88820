"""Pseudo-arclength continuation in λ, to the nose or to a limit-induced collapse.

A bus that reaches a reactive limit, or comes back from one, is an *event*. Events are located
exactly, one at a time. Where many lie ahead the trace *leaps* over them, and keeps the leap if it
lands on a solution as stable as the last. That keeps the number of steps nearly independent of
the size of the network.

A curve ends at its first fold. The exception is a ripple: a falling voltage releases a generator
that was absorbing all it could, or calls on inverters, and the curve turns forward again. If no
voltage has moved by more than `LARGEST_DROP` when λ is back at its height, the system has stepped
and not collapsed.
"""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import LAMBDA, System
from pypsa_prosumer.ac.kernel.events import (
    NOISE,
    dropped,
    events_ahead,
    locate,
    next_stop,
    release_in_reach,
)
from pypsa_prosumer.ac.kernel.injections import first_unit_event
from pypsa_prosumer.ac.kernel.newton import LAMBDA_WEIGHT, copy, newton_step
from pypsa_prosumer.ac.kernel.steps import adopt_tangent, advance, cross, dot, pass_event, try_leap
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inlined, inner

LONGEST_STEP = 0.2
_VOLT_VAR_STEP = 0.05  # A corner of such a curve can undo a fold within a short way.
_SHORTEST_STEP, _SHORTEST_LEAP, _CORNER = 1e-9, 1e-5, 1e-6
_NOSE_TOLERANCE = 1e-7
_LONGEST_DESCENT, _DESCENT_STEP = 0.8, 0.1
_MAX_STEPS, _MAX_DESCENT_STEPS, _MAX_TURNS = 5000, 60, 40


@inner
def _record(x: Array, path: Array, count: int) -> int:
    """Append `x` to `path` if its λ is the highest yet. A full path has its last point replaced."""
    if len(path) == 0 or (count and x[len(x) - 1, LAMBDA] <= path[count - 1, len(x) - 1, LAMBDA]):
        return count
    count = min(count + 1, len(path))
    copy(x, path[count - 1])
    return count


@inlined
def _climb(
    s: System, x: Array, stop: float, longest: float, path: Array, count: int
) -> tuple[int, int, int]:
    """Follow the curve while λ grows. Return why it ends, at which event, and the count."""
    n, t = len(s.bus), s.tangent
    step, leap, leap_growth = longest, longest, 1.5
    many = 3 if longest >= LONGEST_STEP else 8  # A curve that is to be drawn should show its kinks.
    for _ in range(_MAX_STEPS):
        lam, rate = x[n, LAMBDA], t[n, LAMBDA]
        if lam >= stop - NOISE:
            return a.ARRIVED, -1, count
        if lam * LAMBDA_WEIGHT > 1.0:
            return a.UNBOUNDED, -1, count
        if step < _SHORTEST_STEP or not rate > 0.0:
            break

        last, to_stop = next_stop(s, x)
        if to_stop <= 0.0:
            if last >= first_unit_event(s):
                return a.CAPACITY_LIMIT, last, count
            return a.VOLTAGE_LIMIT if last < 2 * n else a.THERMAL_LIMIT, last, count
        reach = min(leap, 0.9 * to_stop)
        k, distance, events = events_ahead(s, x, reach)
        if events >= many and reach > _SHORTEST_LEAP:
            if try_leap(s, x, reach, stop):
                count, leap = _record(x, path, count), min(leap * leap_growth, longest)
            else:  # The end may be within this leap, so close in on it by halves.
                leap, leap_growth = reach / 2.0, 1.0
            continue
        if to_stop <= distance:
            k, distance = last, to_stop

        to_nose = new_rate = math.inf
        if distance > 0.0:
            k, length, moved = advance(s, x, k, distance, step, stop)
            if math.isnan(moved):
                step = length / 2.0
                if step < _CORNER and len(s.units) and cross(s, x, min(4.0 * _CORNER, to_stop)):
                    step = longest
                continue
            # dλ/ds falls through zero at the nose, so a secant tells how far on, or back, that is.
            new_rate = dot(t, t) / dot(s.next_tangent, t)
            if new_rate < rate and moved > 0.0:
                to_nose = moved * new_rate / (rate - new_rate)
            precision = _NOSE_TOLERANCE * max(abs(lam), 1e-2)
            if abs(to_nose * new_rate) < precision:
                adopt_tangent(s, new_rate)
                return a.NOSE, -1, _record(x, path, count)
            if new_rate < 0.0:
                copy(s.anchor, x)
                if (moved + to_nose) * rate < precision:
                    return a.NOSE, -1, count
                step = min(moved + to_nose, 0.9 * distance, 0.99 * step)
                continue
            count = _record(x, path, count)

        if k < 0 or k == last:
            adopt_tangent(s, 1.0)
            step = min(2.0 * step, longest, to_nose * new_rate / t[n, LAMBDA])
        elif pass_event(s, x, k):
            step = longest
        else:
            return a.LIMIT_INDUCED, k, count
    return a.STALLED, -1, count


@inner
def _collapsed(s: System, x: Array) -> bool:
    """Return whether `x` is too far from the fold. A search for a solution may pass any fold."""
    return not s.notes[a.UNCHECKED] and dropped(s.peak, x)


@inlined
def _descend(s: System, x: Array, index: float) -> bool:
    """Follow the curve while λ falls. Return whether it comes to a stable stretch again."""
    n, step, travelled = len(s.bus), _DESCENT_STEP, 0.0
    for _ in range(_MAX_DESCENT_STEPS):
        hope = len(s.volt_var) > 0 or release_in_reach(s, x)
        if travelled > _LONGEST_DESCENT or step < _SHORTEST_STEP or not hope:
            break
        if next_stop(s, x)[1] < _DESCENT_STEP / 100 or _collapsed(s, x):
            break
        k, distance, _ = events_ahead(s, x, 0.0)
        if distance > 0.0:
            k, length, moved = advance(s, x, k, distance, step, math.inf)
            if math.isnan(moved):
                step = length / 2.0
                continue
            step, travelled = min(2.0 * step, _DESCENT_STEP), travelled + moved
        if k < 0:
            adopt_tangent(s, dot(s.next_tangent, s.tangent))
            if len(s.volt_var) and s.tangent[n, LAMBDA] > 0.0 and x[n, a.INDEX] == index:
                return True
        elif pass_event(s, x, k) and x[n, a.INDEX] == index:
            return True
    return False


@entry
def trace(s: System, x: Array, stop: float, longest: float, path: Array) -> tuple[int, int]:
    """Move the solution `x` to its curve's end, or to `stop`. Return why, and the points kept."""
    n, longest = len(s.bus), min(longest, _VOLT_VAR_STEP) if len(s.volt_var) else longest
    newton_step(s, x, a.AT_LAMBDA, a.NO_EVENT)
    adopt_tangent(s, 1.0)
    index, count = x[n, a.INDEX], _record(x, path, a.NO_EVENT + 1)
    reason, highest, goal = a.STALLED, -math.inf, stop
    for _ in range(_MAX_TURNS):
        ended, k, count = _climb(s, x, goal, longest, path, count)
        if ended == a.ARRIVED and goal < stop:
            if _collapsed(s, x):
                break
            goal = stop
            continue
        if x[n, LAMBDA] > highest:
            reason, highest = ended, x[n, LAMBDA]
            copy(x, s.peak)
            copy(s.tangent, s.peak_tangent)
            locate(s, x, k)
        if not ((ended == a.NOSE or ended == a.LIMIT_INDUCED) and _descend(s, x, index)):
            break
        goal = highest - 2.0 * NOISE
    copy(s.peak, x)
    return reason, count
