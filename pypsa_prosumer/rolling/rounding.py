"""Commit whole units by diving: bound fractional commitments, solve again, and repeat.

Each step is a linear programme that starts from the basis of the last, and whose solution meets
every constraint. The other stations answer each bound, so the errors do not add up as they do
when each value is rounded on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.rolling.solvers import Solution, Solver

_WHOLE = 1e-6


@dataclass(frozen=True)
class Integers:
    """The integer columns of a window."""

    columns: Array
    lower: Array
    upper: Array
    commitment: Array  # False for other integers, such as the user's own
    time: Array
    series: Array  # the same for all snapshots of one generator


# Given the values and the fractional columns, the alternatives to try: columns, and whether up.
Rule = Callable[[Integers, Array, Array], list[tuple[Array, bool]]]


def round_commitment(
    solver: Solver, integers: Integers, wanted: Array, relaxed: Solution
) -> Solution:
    """Make the `wanted` columns whole, starting from the solution of the relaxation."""
    best, cost = Solution("infeasible"), abs(relaxed.objective) * wanted.mean()
    # Each rule is slower than the one before, and is tried only beyond its gap to the bound.
    for rule, gap in ((_up_in_each_snapshot, 0.0), (_up_by_station, 0.01), (_either_way, 0.02)):
        if best.objective - relaxed.objective > gap * cost:
            best = _dive(solver, integers, wanted, relaxed, rule, best.objective) or best
    # Only a search can tell whether the rules have failed or the window has no solution.
    return best or solver.solve(integers.lower, integers.upper, wanted | ~integers.commitment)


def _dive(
    solver: Solver, integers: Integers, wanted: Array, found: Solution, rule: Rule, to_beat: float
) -> Solution | None:
    lower, upper = integers.lower, integers.upper
    while found.objective < to_beat:  # no step lowers it
        value = found.x[integers.columns]
        fractional = np.flatnonzero(wanted & (np.abs(value - np.round(value)) > _WHOLE))
        if not fractional.size:
            return found
        tried = []
        for chosen, up in rule(integers, value, fractional):
            low, high = lower.copy(), upper.copy()
            (low if up else high)[chosen] = np.floor(value[chosen]) + up
            tried.append((solver.solve(low, high, ~integers.commitment, np.inf), low, high))
        found, lower, upper = min(tried, key=lambda step: step[0].objective)
    return None


def _up_in_each_snapshot(
    integers: Integers, value: Array, fractional: Array
) -> list[tuple[Array, bool]]:
    """Start, in each snapshot, the unit that is nearest to running.

    A start lets other stations stop and never costs reserve. A stop looks cheap while others
    can cover it with parts of units, and turns out dear when the last of them is rounded.
    """
    nearest_first = fractional[np.argsort(-(value[fractional] % 1), kind="stable")]
    _, first = np.unique(integers.time[nearest_first], return_index=True)
    return [(nearest_first[first], True)]


def _up_by_station(integers: Integers, value: Array, fractional: Array) -> list[tuple[Array, bool]]:
    """Round up, in all snapshots, the station that is nearest to whole units."""
    station = np.unique(integers.series[fractional], return_inverse=True)[1]
    nearness = np.bincount(station, value[fractional] % 1) / np.bincount(station)
    return [(fractional[station == nearness.argmax()], True)]


def _either_way(integers: Integers, value: Array, fractional: Array) -> list[tuple[Array, bool]]:
    """Try one station both ways, over the consecutive snapshots that share its value."""
    k = fractional[np.argmax(value[fractional] % 1)]
    same = (integers.series[fractional] == integers.series[k]) & np.isclose(
        value[fractional], value[k], rtol=0, atol=_WHOLE
    )
    level = fractional[same]
    run = integers.time[level] - np.arange(len(level))  # constant while snapshots are consecutive
    level = level[run == run[level == k]]
    return [(level, True), (level, False)]
