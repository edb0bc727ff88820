"""Loadability under outages, and the search for the worst of them."""

import math

from pypsa_prosumer.grid.kernel import arrays as a
from pypsa_prosumer.grid.kernel.arrays import LAMBDA, MODE, Outages, System
from pypsa_prosumer.grid.kernel.continuation import LONGEST_STEP, trace
from pypsa_prosumer.grid.kernel.jit import entry, inner
from pypsa_prosumer.grid.kernel.newton import copy, correct, set_mode
from pypsa_prosumer.grid.kernel.power_flow import approach, solve
from pypsa_prosumer.grid.points import Array

UNKNOWN, SOLVABLE = 0, 1
_TOLERANCE = 1e-3


@entry
def toggle(s: System, outages: Outages, k: int) -> None:
    """Exchange the values of outage `k` with those of the system. Doing it twice undoes it."""
    for e in range(outages.start[k], outages.start[k + 1]):
        position = outages.position[e]
        s.y[position], outages.y[e] = outages.y[e], s.y[position]
    i = outages.bus[k]
    if i >= 0:
        for j in range(a.BUS_COLUMNS):
            s.bus[i, j], outages.row[k, j] = outages.row[k, j], s.bus[i, j]


@inner
def _fit_modes(s: System, x: Array) -> None:
    """Fit a state of the intact system to the reactive limits that an outage has left."""
    for i in range(len(s.bus)):
        set_mode(s, x, i, x[i, MODE] if s.bus[i, a.Q_MAX] > s.bus[i, a.Q_MIN] else a.AT_MAX)


@inner
def _settles(s: System, x: Array) -> bool:
    """Tell whether Newton's method leads from the intact state `x` to an equally stable one."""
    index = x[len(s.bus), a.INDEX]
    _fit_modes(s, x)
    solved = correct(s, x, a.AT_LAMBDA, a.NO_BUS, a.SWITCH, _TOLERANCE)
    return solved and x[len(s.bus), a.INDEX] == index


@entry
def restart(s: System, intact: Array, x: Array, no_path: Array) -> bool:
    """Solve at λ = 0 after an outage. Tell whether there is a stable solution."""
    copy(intact, x)
    if _settles(s, x) or solve(s, x, no_path):
        return True
    copy(intact, x)
    _fit_modes(s, x)
    return approach(s, x, intact[len(s.bus), a.INDEX], no_path)


@entry
def follow(s: System, x: Array, longest: float, path: Array) -> tuple[int, int]:
    """Move the solution `x` to the end of its curve. Return why it ends, and its points."""
    return trace(s, x, math.inf, longest, path)


@inner
def _carries(s: System, path: Array, lam: float, x: Array) -> bool:
    """Tell whether one power flow, started on the intact `path`, proves loadability up to `lam`."""
    n = len(s.bus)
    for point in range(1, len(path)):
        before, after = path[point - 1], path[point]
        if after[n, LAMBDA] > lam:
            share = (lam - before[n, LAMBDA]) / (after[n, LAMBDA] - before[n, LAMBDA])
            copy(before, x)
            for i in range(n + 1):
                for j in range(2):
                    x[i, j] += share * (after[i, j] - before[i, j])
            return _settles(s, x)
    return False


@entry
def screen(
    s: System,
    outages: Outages,
    order: Array,
    path: Array,
    x: Array,
    known: Array,
    worst: Array,
    limit: Array,
    reason: Array,
) -> None:
    """Find `limit` and `reason` for every outage that is among the `len(worst)` worst.

    An outage that has a stable solution at the largest λ in `worst` cannot be among them, and is
    not traced. So the result does not depend on `order`, but the time does. `known` remembers,
    from one growth pattern to the next, which outages are solvable at λ = 0.
    """
    no_path = path[:0]
    for k in order:
        toggle(s, outages, k)
        bound = worst[len(worst) - 1]
        harmless = bound == 0.0 or _carries(s, path, bound, x)
        if known[k] == UNKNOWN or (known[k] == SOLVABLE and not harmless):
            known[k] = SOLVABLE if restart(s, path[0], x, no_path) else a.UNSOLVABLE
        if known[k] != SOLVABLE:
            limit[k], reason[k] = 0.0, a.UNSOLVABLE
        elif not harmless:
            reason[k], _ = trace(s, x, math.inf, LONGEST_STEP, no_path)
            limit[k] = math.inf if reason[k] == a.UNBOUNDED else max(x[len(s.bus), LAMBDA], 0.0)
        toggle(s, outages, k)

        value = limit[k]
        for place in range(len(worst)):
            if value < worst[place]:
                value, worst[place] = worst[place], value
