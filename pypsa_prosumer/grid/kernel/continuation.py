"""Pseudo-arclength continuation in λ, to the nose or to a limit-induced collapse.

A bus that reaches a reactive limit, or comes back from one, is an *event*. Events are located
exactly, one at a time. Where many lie ahead the trace *leaps* over them, and keeps the leap if it
lands on a solution as stable as the last. That keeps the number of steps nearly independent of
the size of the network.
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
_EVENTS_TO_LEAP = 3
_TOLERANCE, _NOSE_TOLERANCE = 1e-4, 1e-7
_NOISE = 1e-9
_MAX_STEPS = 5000


@inner
def _adopt_tangent(s: System) -> None:
    """Scale the last Newton step's dx/dλ to length 1 and make it the tangent."""
    z, length = s.next_tangent, LAMBDA_WEIGHT
    for i in range(len(s.bus)):
        length = max(length, _VOLTAGE_WEIGHT * abs(z[i, MAGNITUDE]))
        for k in range(s.row_start[i] + 1, s.row_start[i + 1]):
            length = max(length, z[i, ANGLE] - z[s.column[k], ANGLE])
    for i in range(len(z)):
        for j in range(MODE):
            s.tangent[i, j] = z[i, j] / length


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
        if after < -LIMIT_TOLERANCE:
            before = max(room(s, s.anchor, i), 0.0)
            if before / (before - after) < share:
                bus, share = i, before / (before - after)
    return bus, share


@inner
def _pass_event(s: System, x: Array, k: int) -> bool:
    """Change the mode of bus `k`. Tell whether λ can still grow."""
    mode = next_mode(s, x, k)
    side = mode + x[k, MODE]
    set_mode(s, x, k, mode)
    newton_step(s, x, a.AT_LAMBDA, a.NO_BUS)
    _adopt_tangent(s)
    # At its upper limit a bus's voltage must fall. Released from it, its output must fall.
    rate = s.tangent[k, MAGNITUDE] + s.tangent[k, CONTROL_Q] / s.q_scale
    return side * rate < _NOISE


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
        _adopt_tangent(s)
        return True
    copy(s.anchor, x)
    return False


@inner
def _record(x: Array, path: Array, count: int) -> int:
    """Append `x` to `path`. A full path has its last point replaced."""
    count = min(count + 1, len(path))
    if count:
        copy(x, path[count - 1])
    return count


@inner
def trace(s: System, x: Array, stop: float, longest: float, path: Array) -> tuple[int, int]:
    """Move the solution `x` up the curve. Return why it stopped, and the points in `path`."""
    n, t, z = len(s.bus), s.tangent, s.next_tangent
    newton_step(s, x, a.AT_LAMBDA, a.NO_BUS)
    _adopt_tangent(s)
    count = _record(x, path, a.NO_BUS + 1)
    step, leap, leap_growth = longest, longest, 1.5
    missed, missed_at = -1, 0.0

    for _ in range(_MAX_STEPS):
        lam, rate = x[n, LAMBDA], t[n, LAMBDA]
        if lam >= stop - _NOISE:
            return a.ARRIVED, count
        if lam * LAMBDA_WEIGHT > 1.0:
            return a.UNBOUNDED, count
        if step < _SHORTEST_STEP or not rate > 0.0:
            break

        k, length, events = _events_ahead(s, x, leap)
        if missed >= 0:
            k, length, missed = missed, missed_at, -1
        elif events >= _EVENTS_TO_LEAP and leap > _SHORTEST_LEAP:
            if _leap(s, x, leap, stop):
                count, leap = _record(x, path, count), min(leap * leap_growth, longest)
            else:  # The end may be within this leap, so close in on it by halves.
                leap, leap_growth = leap / 2.0, 1.0
            continue
        if length == 0.0:
            if not _pass_event(s, x, k):
                return a.LIMIT_INDUCED, count
            continue

        closing = a.AT_LIMIT
        if step < length:
            closing, length = a.ON_PLANE, step
        if lam + length * rate >= stop:
            closing, length = a.AT_LAMBDA, (stop - lam) / rate
        _predict(s, x, length)
        solved = correct(s, x, closing, k, a.KEEP_MODES, _TOLERANCE)
        square, turned = _dot(t, t), _dot(z, t)
        moved = (_dot(x, t) - _dot(s.anchor, t)) / square
        # On the same smooth piece of the curve, neither the point nor the tangent is far off.
        smooth = turned**2 > 0.5 * square * _dot(z, z) and _drift(s, x, length) < length + 1e-6
        if not (solved and smooth and -1e-6 < moved < 2.0 * length + 1e-6):
            step = length / 2.0
            copy(s.anchor, x)
            continue

        passed, share = _event_passed(s, x)
        if passed >= 0 or x[n, LAMBDA] > stop + _NOISE:
            copy(s.anchor, x)
            if passed >= 0 and 0.0 < share * moved and _distance(s, x, passed) < math.inf:
                missed, missed_at = passed, share * moved
            else:
                step = length / 2.0
            continue

        # dλ/ds falls through zero at the nose, so a secant tells how far on, or back, that is.
        new_rate = square / turned
        to_nose = moved * new_rate / (rate - new_rate) if new_rate < rate else math.inf
        precision = _NOSE_TOLERANCE * max(lam, 1e-2)
        if moved > 0.0 and abs(to_nose * new_rate) < precision:
            return a.NOSE, _record(x, path, count)
        if new_rate < 0.0:
            copy(s.anchor, x)
            if (moved + to_nose) * rate < precision:
                return a.NOSE, count
            step = min(moved + to_nose, 0.9 * length if closing == a.AT_LIMIT else length)
            continue

        count = _record(x, path, count)
        if closing == a.AT_LIMIT:
            step = longest
            if not _pass_event(s, x, k):
                return a.LIMIT_INDUCED, count
        else:
            _adopt_tangent(s)
            step = min(2.0 * step, longest, to_nose * new_rate / t[n, LAMBDA])
    return a.STALLED, count
