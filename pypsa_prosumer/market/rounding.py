"""Whole units by diving: bound fractional commitments, solve again, and repeat.

Each step is a linear programme that starts from the basis of the last, and whose solution meets
every constraint. The other stations answer each bound, so the errors do not add up as they do
when each value is rounded on its own.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.market.solvers import Solution, Solver

_WHOLE = 1e-6
# Further than this from the bound, the quick dive is followed by the careful one.
_GOOD_GAP = 0.02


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
    best = _dive(solver, integers, wanted, relaxed, _up_in_each_snapshot)
    if best.objective - relaxed.objective > _GOOD_GAP * abs(relaxed.objective) * wanted.mean():
        careful = _dive(solver, integers, wanted, relaxed, _either_way)
        best = min(best, careful, key=lambda found: found.objective)
    # Only a search can tell a dead end from a window without a solution.
    return best or solver.solve(integers.lower, integers.upper, wanted | ~integers.commitment)


def _dive(
    solver: Solver, integers: Integers, wanted: Array, found: Solution, rule: Rule
) -> Solution:
    lower, upper = integers.lower, integers.upper
    while found:
        value = found.x[integers.columns]
        fractional = np.flatnonzero(wanted & (np.abs(value - np.round(value)) > _WHOLE))
        if not fractional.size:
            break
        tried = []
        for chosen, up in rule(integers, value, fractional):
            low, high = lower.copy(), upper.copy()
            (low if up else high)[chosen] = np.floor(value[chosen]) + up
            tried.append((solver.solve(low, high, ~integers.commitment), low, high))
        found, lower, upper = min(tried, key=lambda step: step[0].objective)
    return found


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
