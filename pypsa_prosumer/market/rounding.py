"""Whole units by diving: bound fractional commitments, solve again, and repeat."""

from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.market.solvers import Solution, Solver

_WHOLE = 1e-6


@dataclass(frozen=True)
class Integers:
    """The integer columns of a window."""

    columns: Array
    lower: Array
    upper: Array
    commitment: Array  # False for other integers, such as the user's own
    time: Array


def round_commitment(
    solver: Solver, integers: Integers, wanted: Array, relaxed: Solution
) -> Solution:
    """Make the `wanted` columns whole, starting from the solution of the relaxation."""
    lower, upper, found = integers.lower, integers.upper, relaxed
    others = ~integers.commitment
    while True:
        value = found.x[integers.columns]
        open_ = np.flatnonzero(wanted & (np.abs(value - np.round(value)) > _WHOLE))
        if not open_.size:
            return found
        lower = lower.copy()
        k = open_[np.argmax(value[open_] % 1)]
        lower[k] = np.ceil(value[k])
        found = solver.solve(lower, upper, others)
        if not found:
            return solver.solve(integers.lower, integers.upper, others | wanted)
