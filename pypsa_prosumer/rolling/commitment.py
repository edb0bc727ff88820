"""The three ways to commit units in a window, each ending in a solve that gives prices."""

from dataclasses import replace

import numpy as np

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.rolling.rounding import Integers, round_commitment
from pypsa_prosumer.rolling.solvers import Solution, Solver

MODES = ("integer", "rounded", "relaxed")
_GUIDE = 3e-4  # the gap of a relaxation that only guides the rounding, whose own gap is larger


def commit(solver: Solver, integers: Integers, mode: str, kept: Array) -> Solution:
    """Solve a window. `kept` tells which of its integer columns lie in kept snapshots."""
    whole = ~integers.commitment | (mode == "integer")
    rounds = mode == "rounded" and (kept & integers.commitment).any()
    first = found = solver.solve(integers.lower, integers.upper, whole, _GUIDE * rounds)
    if found and rounds:
        found = round_commitment(solver, integers, kept & integers.commitment, first)
        whole = whole | kept
    if not found or not whole.any():
        return found
    value = np.round(found.x[integers.columns])
    lower, upper = np.where(whole, value, integers.lower), np.where(whole, value, integers.upper)
    priced = solver.solve(lower, upper, np.zeros(len(whole), bool))
    return replace(priced, status=first.status, bound=first.bound) if priced else priced
