"""Single steps along a curve: a prediction on its tangent, a correction, and the checks on it."""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.ac.kernel.events import NOISE, event_passed, next_stop
from pypsa_prosumer.ac.kernel.injections import LIMIT_TOLERANCE
from pypsa_prosumer.ac.kernel.newton import (
    LAMBDA_WEIGHT,
    copy,
    correct,
    newton_step,
    next_mode,
    room,
    set_mode,
)
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import inlined, inner

# A step of length 1 changes some branch's angle by 1 rad, or some voltage by 0.5 pu.
_VOLTAGE_WEIGHT = 2.0
_TOLERANCE, _REAIMS = 1e-4, 4
_FOLD_WIDTH, _LEAST_GAIN = 1e-3, 0.4  # A parabola gains 0.5.
_UNFORESEEN, _FAR_ABOVE = 0.002, 0.01  # pu


@inner
def adopt_tangent(s: System, heading: float) -> None:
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
def dot(u: Array, v: Array) -> float:
    """Return the product of two states or tangents, by their voltages."""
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
def _released_abruptly(s: System, x: Array, length: float) -> bool:
    """Return whether a generator left its lower limit by a fall that may have come with a fold."""
    found = False
    for i in range(len(s.bus)):
        if s.anchor[i, MODE] == a.AT_MIN and x[i, MODE] != a.AT_MIN:
            above = s.anchor[i, MAGNITUDE] - s.bus[i, a.V_SET]
            found |= above > _FAR_ABOVE or above + length * s.tangent[i, MAGNITUDE] > _UNFORESEEN
    return found


@inner
def pass_event(s: System, x: Array, k: int) -> bool:
    """Pass the event `k`, and point the tangent onward. Return whether λ grows that way."""
    n, side = len(s.bus), 0.0
    index, heading = x[n, a.INDEX], s.tangent[n, LAMBDA]
    if k < n:
        mode = next_mode(s, x, k)
        side = mode + x[k, MODE]
        set_mode(s, x, k, mode)
    newton_step(s, x, a.AT_LAMBDA, a.NO_EVENT)
    if k < n:  # At its upper limit a bus's voltage must fall. Released, its output must fall.
        rate = s.next_tangent[k, MAGNITUDE] + s.next_tangent[k, CONTROL_Q] / s.q_scale
        rising = side * rate < NOISE
    else:
        rising = ((x[n, a.INDEX] - index) % 2.0 == 0.0) == (heading > 0.0)
    adopt_tangent(s, 1.0 if rising else -1.0)
    return rising


@inlined
def try_leap(s: System, x: Array, length: float, stop: float) -> bool:
    """Try to move by `length`, or to λ = `stop`, changing modes as the corrector goes."""
    n = len(s.bus)
    lam, index = x[n, LAMBDA], x[n, a.INDEX]
    reach = (stop - lam) / s.tangent[n, LAMBDA]
    closing, length = a.AT_LAMBDA if reach <= length else a.ON_PLANE, min(length, reach)
    _predict(s, x, length)
    if (
        correct(s, x, closing, a.NO_EVENT, a.SWITCH, _TOLERANCE)
        and x[n, a.INDEX] == index
        and lam < x[n, LAMBDA] <= stop + NOISE
        and _drift(s, x, length) < 2.0 * length
        and next_stop(s, x)[1] > 0.0
        and not _released_abruptly(s, x, length)
    ):
        adopt_tangent(s, 1.0)
        return True
    copy(s.anchor, x)
    return False


@inlined
def cross(s: System, x: Array, length: float) -> bool:
    """Try to step over a corner, where units have filled up or have room again."""
    index = x[len(s.bus), a.INDEX]
    _predict(s, x, length)
    solved = correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.KEEP_MODES, _TOLERANCE)
    if solved and x[len(s.bus), a.INDEX] == index:
        adopt_tangent(s, 1.0)
        return True
    copy(s.anchor, x)
    return False


@inner
def _same_branch(s: System, x: Array, moved: float, new_rate: float) -> bool:
    """Return whether the last step shows no sign of a fold that its end does not account for."""
    n = len(s.bus)
    rate, gain = s.tangent[n, LAMBDA], x[n, LAMBDA] - s.anchor[n, LAMBDA]
    # The Jacobian's determinant changes its sign where λ turns, and nowhere else.
    flipped = (x[n, a.INDEX] - s.anchor[n, a.INDEX]) % 2.0 != 0.0
    if flipped != (rate * new_rate < 0.0):
        return False
    # Two folds leave the sign as it was, but λ short of what its rates at both ends promise.
    return flipped or moved < _FOLD_WIDTH or gain / (moved * (rate + new_rate)) > _LEAST_GAIN


@inner
def advance(
    s: System, x: Array, k: int, distance: float, step: float, stop: float
) -> tuple[int, float, float]:
    """Move by at most `step` without a change of mode, toward the event `k`.

    Return the event that has been reached, or -1; the length tried; and the length moved.
    That is NaN, and `x` is as it was, if the step must be shorter.
    """
    n, t, z = len(s.bus), s.tangent, s.next_tangent
    closing, length = (a.AT_EVENT, distance) if distance <= step else (a.ON_PLANE, step)
    if x[n, LAMBDA] + length * t[n, LAMBDA] >= stop:
        closing, length = a.AT_LAMBDA, (stop - x[n, LAMBDA]) / t[n, LAMBDA]
    tried = length
    for _ in range(_REAIMS):
        _predict(s, x, length)
        solved = correct(s, x, closing, k, a.KEEP_MODES, _TOLERANCE)
        square = dot(t, t)
        moved = (dot(x, t) - dot(s.anchor, t)) / square
        # On the same smooth piece of the curve, neither the point nor the tangent is far off.
        near = -1e-6 < moved < 2.0 * length + 1e-6 and _drift(s, x, length) < length + 1e-6
        along = dot(z, t)
        sound = solved and near and along**2 > 0.5 * square * dot(z, z)
        sound = sound and _same_branch(s, x, moved, square / along)
        passed, share = event_passed(s, x)
        if sound and passed < 0 and x[n, LAMBDA] <= stop + NOISE and next_stop(s, x)[1] >= 0.0:
            return k if closing == a.AT_EVENT else -1, tried, moved
        copy(s.anchor, x)
        if not (sound and passed >= 0 and room(s, x, passed) > LIMIT_TOLERANCE and moved > 0.0):
            break
        closing, k, length = a.AT_EVENT, passed, share * moved
    return -1, tried, math.nan
