"""Pseudo-arclength continuation in λ, to the nose or to a limit-induced collapse.

A bus that reaches a reactive limit, or comes back from one, is an *event*. Events are located
exactly, one at a time. Where many lie ahead the trace *leaps* over them, and keeps the leap if it
lands on a solution as stable as the last. That keeps the number of steps nearly independent of
the size of the network.

Where the curve turns back it may turn forward again: a falling voltage releases a generator that
was absorbing all it could. The system then drops to that stable stretch and does not collapse. So
the trace follows the unstable stretch for as long as a release is near, and ends at the highest λ.
"""

import math

from pypsa_prosumer.grid.kernel import arrays as a
from pypsa_prosumer.grid.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.grid.kernel.jit import inner
from pypsa_prosumer.grid.kernel.newton import (
    LAMBDA_WEIGHT,
    LIMIT_TOLERANCE,
    copy,
    correct,
    newton_step,
    next_mode,
    room,
    set_mode,
)
from pypsa_prosumer.grid.points import Array

# A step of length 1 changes some branch's angle by 1 rad, or some voltage by 0.5 pu.
LONGEST_STEP = 0.2
_VOLTAGE_WEIGHT = 2.0
_SHORTEST_STEP, _SHORTEST_LEAP = 1e-9, 1e-5
_TOLERANCE, _NOSE_TOLERANCE = 1e-4, 1e-7
_RELEASE_IN_REACH, _LONGEST_DESCENT, _DESCENT_STEP = 0.5, 0.8, 0.1
_NOISE = 1e-9
_MAX_STEPS, _MAX_DESCENT_STEPS, _MAX_TURNS, _REAIMS = 5000, 60, 20, 4


@inner
def _adopt_tangent(s: System, heading: float) -> None:
    """Make the last Newton step's dx/dλ the tangent, with length 1 and λ's rate of that sign."""
    z, length = s.next_tangent, LAMBDA_WEIGHT
    for i in range(len(s.bus)):
        length = max(length, _VOLTAGE_WEIGHT * abs(z[i, MAGNITUDE]))
        for k in range(s.row_start[i] + 1, s.row_start[i + 1]):
            length = max(length, z[i, ANGLE] - z[s.column[k], ANGLE])
    for i in range(len(z)):
        for j in range(MODE):
            s.tangent[i, j] = z[i, j] * math.copysign(1.0 / length, heading)


@inner
def _dot(u: Array, v: Array) -> float:
    n = len(u) - 1
    total = LAMBDA_WEIGHT**2 * u[n, LAMBDA] * v[n, LAMBDA]
    for i in range(n):
        total += u[i, ANGLE] * v[i, ANGLE] + u[i, MAGNITUDE] * v[i, MAGNITUDE]
    return total


@inner
def _predict(s: System, x: Array, length: float) -> None:
    """Remember `x` as the anchor, and move it along the tangent."""
    copy(x, s.anchor)
    for i in range(len(x)):
        for j in range(MODE):
            x[i, j] += length * s.tangent[i, j]


@inner
def _drift(s: System, x: Array, length: float) -> float:
    """Return how far the corrector has moved a voltage from its prediction."""
    drift = 0.0
    for i in range(len(s.bus)):
        predicted = s.anchor[i, MAGNITUDE] + length * s.tangent[i, MAGNITUDE]
        drift = max(drift, _VOLTAGE_WEIGHT * abs(x[i, MAGNITUDE] - predicted))
    return drift


@inner
def _distance(s: System, x: Array, i: int) -> float:
    """Return the length along the tangent at which bus `i` would change its mode."""
    if s.bus[i, a.Q_MAX] <= s.bus[i, a.Q_MIN]:
        return math.inf
    if x[i, MODE] == a.HOLDING:
        rate = s.tangent[i, CONTROL_Q] / s.q_scale
        limit = s.bus[i, a.Q_MAX] if rate > 0.0 else s.bus[i, a.Q_MIN]
        left, rate = math.copysign(1.0, rate) * (limit - x[i, CONTROL_Q]) / s.q_scale, abs(rate)
    else:
        left, rate = room(s, x, i), x[i, MODE] * s.tangent[i, MAGNITUDE]
    if rate < _NOISE:
        return math.inf
    return left / rate if left > LIMIT_TOLERANCE else 0.0


@inner
def _events_ahead(s: System, x: Array, within: float) -> tuple[int, float, int]:
    """Return the next event's bus and distance, and the number of events `within` reach."""
    bus, nearest, count = -1, math.inf, 0
    for i in range(len(s.bus)):
        distance = _distance(s, x, i)
        count += distance < within
        if distance < nearest:
            bus, nearest = i, distance
    return bus, nearest, count


@inner
def _event_passed(s: System, x: Array) -> tuple[int, float]:
    """Return the first event that the last step went past, and at which share of the step."""
    bus, share = -1, 1.0
    for i in range(len(s.bus)):
        after = room(s, x, i)
        # A change of mode just short of the limit can leave a bus slightly on the wrong side.
        if after < -LIMIT_TOLERANCE and after < room(s, s.anchor, i) - LIMIT_TOLERANCE:
            before = max(room(s, s.anchor, i), 0.0)
            if before / (before - after) < share:
                bus, share = i, before / (before - after)
    return bus, share


@inner
def _release_in_reach(s: System, x: Array) -> bool:
    for i in range(len(s.bus)):
        if x[i, MODE] != a.HOLDING and _distance(s, x, i) < _RELEASE_IN_REACH:
            return True
    return False


@inner
def _pass_event(s: System, x: Array, k: int) -> bool:
    """Change the mode of bus `k`, and point the tangent onward. Tell whether λ grows that way."""
    mode = next_mode(s, x, k)
    side = mode + x[k, MODE]
    set_mode(s, x, k, mode)
    newton_step(s, x, a.AT_LAMBDA, a.NO_BUS)
    # At its upper limit a bus's voltage must fall. Released from it, its output must fall.
    rate = s.next_tangent[k, MAGNITUDE] + s.next_tangent[k, CONTROL_Q] / s.q_scale
    rising = side * rate < _NOISE
    _adopt_tangent(s, 1.0 if rising else -1.0)
    return rising


@inner
def _leap(s: System, x: Array, length: float, stop: float) -> bool:
    """Try to move by `length`, or to λ = `stop`, changing modes as the corrector goes."""
    n = len(s.bus)
    lam, index = x[n, LAMBDA], x[n, a.INDEX]
    reach = (stop - lam) / s.tangent[n, LAMBDA]
    closing, length = a.AT_LAMBDA if reach <= length else a.ON_PLANE, min(length, reach)
    _predict(s, x, length)
    if (
        correct(s, x, closing, a.NO_BUS, a.SWITCH, _TOLERANCE)
        and x[n, a.INDEX] == index
        and lam < x[n, LAMBDA] <= stop + _NOISE
        and _drift(s, x, length) < 2.0 * length
    ):
        _adopt_tangent(s, 1.0)
        return True
    copy(s.anchor, x)
    return False


@inner
def _record(x: Array, path: Array, count: int) -> int:
    """Append `x` to `path` if its λ is the highest yet. A full path has its last point replaced."""
    if len(path) == 0 or (count and x[len(x) - 1, LAMBDA] <= path[count - 1, len(x) - 1, LAMBDA]):
        return count
    count = min(count + 1, len(path))
    copy(x, path[count - 1])
    return count


@inner
def _advance(
    s: System, x: Array, k: int, distance: float, step: float, stop: float
) -> tuple[int, float, float]:
    """Move by at most `step` without a change of mode, toward the event of bus `k`.

    Return the bus whose event has been reached, or -1; the length tried; and the length moved.
    That is NaN, and `x` is as it was, if the step must be shorter.
    """
    n, t, z = len(s.bus), s.tangent, s.next_tangent
    closing, length = (a.AT_LIMIT, distance) if distance <= step else (a.ON_PLANE, step)
    if x[n, LAMBDA] + length * t[n, LAMBDA] >= stop:
        closing, length = a.AT_LAMBDA, (stop - x[n, LAMBDA]) / t[n, LAMBDA]
    tried = length
    for _ in range(_REAIMS):
        _predict(s, x, length)
        solved = correct(s, x, closing, k, a.KEEP_MODES, _TOLERANCE)
        square = _dot(t, t)
        moved = (_dot(x, t) - _dot(s.anchor, t)) / square
        # On the same smooth piece of the curve, neither the point nor the tangent is far off.
        near = -1e-6 < moved < 2.0 * length + 1e-6 and _drift(s, x, length) < length + 1e-6
        sound = solved and near and _dot(z, t) ** 2 > 0.5 * square * _dot(z, z)
        passed, share = _event_passed(s, x)
        if sound and passed < 0 and x[n, LAMBDA] <= stop + _NOISE:
            return k if closing == a.AT_LIMIT else -1, tried, moved
        copy(s.anchor, x)
        if not (sound and passed >= 0 and room(s, x, passed) > LIMIT_TOLERANCE and moved > 0.0):
            break
        closing, k, length = a.AT_LIMIT, passed, share * moved
    return -1, tried, math.nan


@inner
def _climb(
    s: System, x: Array, stop: float, longest: float, path: Array, count: int
) -> tuple[int, int]:
    """Follow the curve while λ grows. The tangent is left pointing onward."""
    n, t = len(s.bus), s.tangent
    step, leap, leap_growth = longest, longest, 1.5
    many = 3 if longest >= LONGEST_STEP else 8  # A curve that is to be drawn should show its kinks.
    for _ in range(_MAX_STEPS):
        lam, rate = x[n, LAMBDA], t[n, LAMBDA]
        if lam >= stop - _NOISE:
            return a.ARRIVED, count
        if lam * LAMBDA_WEIGHT > 1.0:
            return a.UNBOUNDED, count
        if step < _SHORTEST_STEP or not rate > 0.0:
            break

        k, distance, events = _events_ahead(s, x, leap)
        if events >= many and leap > _SHORTEST_LEAP:
            if _leap(s, x, leap, stop):
                count, leap = _record(x, path, count), min(leap * leap_growth, longest)
            else:  # The end may be within this leap, so close in on it by halves.
                leap, leap_growth = leap / 2.0, 1.0
            continue

        to_nose = new_rate = math.inf
        if distance > 0.0:
            k, length, moved = _advance(s, x, k, distance, step, stop)
            if math.isnan(moved):
                step = length / 2.0
                continue
            # dλ/ds falls through zero at the nose, so a secant tells how far on, or back, that is.
            new_rate = _dot(t, t) / _dot(s.next_tangent, t)
            if new_rate < rate and moved > 0.0:
                to_nose = moved * new_rate / (rate - new_rate)
            precision = _NOSE_TOLERANCE * max(lam, 1e-2)
            if abs(to_nose * new_rate) < precision:
                _adopt_tangent(s, new_rate)
                return a.NOSE, _record(x, path, count)
            if new_rate < 0.0:
                copy(s.anchor, x)
                if (moved + to_nose) * rate < precision:
                    return a.NOSE, count
                step = min(moved + to_nose, 0.9 * distance, 0.99 * step)
                continue
            count = _record(x, path, count)

        if k < 0:
            _adopt_tangent(s, 1.0)
            step = min(2.0 * step, longest, to_nose * new_rate / t[n, LAMBDA])
        elif _pass_event(s, x, k):
            step = longest
        else:
            return a.LIMIT_INDUCED, count
    return a.STALLED, count


@inner
def _descend(s: System, x: Array, index: float) -> bool:
    """Follow the curve while λ falls. Tell whether it comes to a stable stretch again."""
    step, travelled = _DESCENT_STEP, 0.0
    for _ in range(_MAX_DESCENT_STEPS):
        if travelled > _LONGEST_DESCENT or step < _SHORTEST_STEP or not _release_in_reach(s, x):
            break
        k, distance, _ = _events_ahead(s, x, 0.0)
        if distance > 0.0:
            k, length, moved = _advance(s, x, k, distance, step, math.inf)
            if math.isnan(moved):
                step = length / 2.0
                continue
            step, travelled = min(2.0 * step, _DESCENT_STEP), travelled + moved
        if k < 0:
            _adopt_tangent(s, _dot(s.next_tangent, s.tangent))
        elif _pass_event(s, x, k) and x[len(s.bus), a.INDEX] == index:
            return True
    return False


@inner
def trace(s: System, x: Array, stop: float, longest: float, path: Array) -> tuple[int, int]:
    """Move the solution `x` to the highest λ up to `stop`. Return why, and the points in `path`."""
    n = len(s.bus)
    newton_step(s, x, a.AT_LAMBDA, a.NO_BUS)
    _adopt_tangent(s, 1.0)
    index, count = x[n, a.INDEX], _record(x, path, a.NO_BUS + 1)
    reason, highest = a.STALLED, -math.inf
    for _ in range(_MAX_TURNS):
        ended, count = _climb(s, x, stop, longest, path, count)
        if x[n, LAMBDA] > highest:
            reason, highest = ended, x[n, LAMBDA]
            copy(x, s.peak)
        if not ((ended == a.NOSE or ended == a.LIMIT_INDUCED) and _descend(s, x, index)):
            break
    copy(s.peak, x)
    return reason, count
