"""The stable power-flow solution with reactive limits, or good evidence that there is none.

Newton's method comes first. If it fails, or ends on an unstable solution, the wanted injections
are approached by continuation from points that are known solutions for other injections. Only if
each of those paths collapses on the way is there no solution.

None of this is compiled: numba would optimise the whole kernel again for each function here.
"""

import numpy as np

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.ac.kernel.continuation import LONGEST_STEP, trace
from pypsa_prosumer.ac.kernel.jacobian import linearise
from pypsa_prosumer.ac.kernel.newton import correct, newton_step
from pypsa_prosumer.ac.points import Array

# The last step of a power flow, which leaves an error near its square.
EXACT, CLOSE = 1e-6, 1e-3


def no_path(x: Array) -> Array:
    """Return a path that records no state."""
    return np.empty((0, *x.shape))


def fit_modes(s: System, x: Array, modes: Array | float) -> None:
    """Set the modes of the buses that have voltage control, and their output at a limit."""
    low, high = s.bus[:, a.Q_MIN], s.bus[:, a.Q_MAX]
    x[:-1, MODE] = mode = np.where(high > low, modes, a.AT_MAX)
    np.copyto(x[:-1, CONTROL_Q], np.where(mode > 0, high, low), where=mode != a.HOLDING)


def _first_guess(s: System, x: Array) -> float:
    """Take one step from a flat start. Return the index that a stable solution has."""
    x[:-1, ANGLE], x[:-1, MAGNITUDE], x[-1] = s.bus[:, a.START_ANGLE], 1.0, 0.0
    fit_modes(s, x, a.HOLDING)
    newton_step(s, x, a.FIRST_GUESS, a.NO_EVENT)
    v = x[:-1, MAGNITUDE]
    np.copyto(v, v.clip(0.7, 1.3), where=x[:-1, MODE] != a.HOLDING)
    return float(x[-1, a.INDEX])


def _approach(s: System, x: Array, index: float) -> bool:
    """Move the injections from those that `x` solves to those of λ = 0."""
    bus, q = s.bus.copy(), x[:-1, CONTROL_Q]
    way = s._replace(bus=bus)
    low, high = bus[:, a.Q_MIN], bus[:, a.Q_MAX]
    inside = np.minimum(0.25 * (high - low), 1e-2 * s.q_scale)
    beyond = (x[:-1, MODE] == a.HOLDING) & ~((low < q) & (q < high))
    np.copyto(q, q.clip(low + inside, high - inside), where=beyond)

    s.notes[a.UNCHECKED] = 1.0
    linearise(way, x, a.AT_LAMBDA, a.NO_EVENT)
    bus[:, a.DP] = s.wanted[:, a.P] - s.power.real
    bus[:, a.DQ] = s.wanted[:, a.Q] + q - s.power.imag
    bus[:, [a.P, a.Q]] -= bus[:, [a.DP, a.DQ]]
    for part in (a.BY_V, a.BY_SQUARE):
        bus[:, part + a.DP : part + a.DQ + 1] = 0.0
    reason, _ = trace(way, x, 1.0, LONGEST_STEP, no_path(x))
    x[-1, LAMBDA] = s.notes[a.UNCHECKED] = 0.0
    # Negative reactances can change the count of negative pivots by two without a collapse.
    return (
        reason == a.ARRIVED
        and correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.SWITCH, EXACT)
        and (x[-1, a.INDEX] - index) % 2.0 == 0.0
    )


def solve(s: System, x: Array) -> bool:
    """Find the stable solution at λ = 0 without start values. Return whether there is one."""
    index = _first_guess(s, x)
    unlimited = correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.KEEP_MODES, CLOSE)
    saved = x.copy()
    limited = unlimited and correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.SWITCH, EXACT)
    if limited and x[-1, a.INDEX] == index:
        return True

    _first_guess(s, x)
    x[:-1, ANGLE], x[:-1, CONTROL_Q] = s.bus[:, a.START_ANGLE], 0.0
    fit_modes(s, x, a.HOLDING)
    if _approach(s, x, index):
        return True
    x[:] = saved
    return unlimited and _approach(s, x, index)


def converges_stably(s: System, x: Array, tolerance: float) -> bool:
    """Return whether Newton's method converges from `x` to a solution that is as stable."""
    index = x[-1, a.INDEX]
    return correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.SWITCH, tolerance) and x[-1, a.INDEX] == index


def restart(s: System, intact: Array, x: Array) -> bool:
    """Solve at λ = 0 after an outage. Return whether there is a stable solution."""
    x[:] = intact
    fit_modes(s, x, intact[:-1, MODE])
    start = x.copy()
    if converges_stably(s, x, CLOSE) or solve(s, x):
        return True
    x[:] = start
    return _approach(s, x, intact[-1, a.INDEX])


def solve_without_checks(s: System, x: Array, cold: bool) -> bool:
    """Solve as most programs do: no limit is released, and stability is not checked."""
    if cold:
        _first_guess(s, x)
    fit_modes(s, x, a.HOLDING)
    return correct(s, x, a.AT_LAMBDA, a.NO_EVENT, a.NEVER_RELEASE, EXACT)


def toggle_outage(s: System, outages: a.Outages, k: int) -> None:
    """Apply outage `k` to the system, or undo it if it is applied."""
    if (i := outages.bus[k]) < 0:
        span = slice(outages.start[k], outages.start[k + 1])
        position = outages.position[span]
        s.y[position], outages.y[span] = outages.y[span], s.y[position]
        s.notes[a.ELEMENT_OUT], outages.element[k] = outages.element[k], s.notes[a.ELEMENT_OUT]
        return
    s.bus[i], outages.row[k] = outages.row[k].copy(), s.bus[i].copy()
    if (g := outages.unit[k]) >= 0:
        s.units[g], outages.unit_row[k] = outages.unit_row[k].copy(), s.units[g].copy()
