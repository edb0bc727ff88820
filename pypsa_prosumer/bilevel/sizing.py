"""The PV and batteries that households buy."""

from dataclasses import replace
from functools import partial

import highspy
import numpy as np

from pypsa_prosumer.bilevel.direction.meter import is_inverted
from pypsa_prosumer.bilevel.direction.sizes import choose_with_directions
from pypsa_prosumer.bilevel.lower_level import LowerLevel, state_lower_level
from pypsa_prosumer.bilevel.solvers.charges import find_optimum
from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes, covers_sizing, ever, use_compiled
from pypsa_prosumer.bilevel.solvers.highs import (
    ZERO_PRICE,
    Status,
    batches,
    load,
    optimal_face,
    require_optimal,
    run,
    scaled,
)
from pypsa_prosumer.bilevel.solvers.parallel import split_homes
from pypsa_prosumer.component.aggregators import NAME, SIZES
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import Problem, refuse
from pypsa_prosumer.lp.linear import Linear

# The sample for a first guess: one in so many blocks of snapshots. Hourly, it meets each weekday.
_BLOCK, _ONE_IN = 48, 6
SIZING_EFFORT = 10  # how many times as long HiGHS takes with sizes to choose as without
_CELLS = 200_000  # snapshots times homes that the compiled solver sizes together


def choose_sizes(
    fleet: Fleet, *, leave_ties: bool, solver: str = "auto", guess: Arrays | None = None
) -> Arrays:
    """Return the sizes that make each aggregator's bill and capital cost least.

    Of equally good sizes it takes the smallest. With `leave_ties`, they are NaN wherever the
    operator has a say: among such sizes, or within `import_slack_pu`. Sizes in `guess` that are
    near the best save time. The entry `bill_gap` is the most by which a cost misses the optimum,
    which is above 0 only where export pays more than import.
    """
    sizes = {name: np.full(len(fleet.names), np.nan) for name in SIZES}
    may_tie = (fleet.behaviour[0] == "self_consumption") & leave_ties
    names, gap = fleet.names.get_level_values(-1), np.zeros(len(fleet.names))
    inverted = names.isin(names[fleet.choosing & ever(is_inverted(fleet))])
    for name in names[inverted].unique():
        own = np.asarray(names == name)
        linear = partial(choose_sizes, leave_ties=False, solver=solver)
        bought, gap[own] = choose_with_directions(fleet.take(columns=own), linear)
        for size in SIZES:
            sizes[size][own] = bought[size]
    left, may_tie = fleet.choosing & ~inverted, may_tie & ~inverted

    quick = left & covers_sizing(fleet)
    quick &= use_compiled(solver, SIZING_EFFORT * len(fleet.snapshots) * quick.sum())
    for block in split_homes(fleet, quick, _CELLS):
        start = guess and {size: guess[size][block] for size in SIZES}
        found, sound = _search_sizes(fleet.take(columns=block), start, may_tie[block])
        left[block] = ~sound
        for size, values in zip(SIZES, found.T, strict=True):
            sizes[size][block] = np.where(fleet.choices[size].open[block], values, np.nan)

    for name in names[left].unique():  # one at a time, as a year of each is large
        own = np.asarray(names == name)
        near = {size: sizes[size][own][0] for size in SIZES}
        if guess and np.isnan(list(near.values())).all():
            near = {size: guess[size][own][0] for size in SIZES}
        chosen, unique = _best_sizes(fleet.take(columns=own), near)
        for size, value in chosen.items():
            sizes[size][own] = value if unique or not may_tie[own][0] else np.nan
    steerable = may_tie & (fleet.slack[0] > 0)
    return {k: np.where(steerable, np.nan, v) for k, v in sizes.items()} | {"bill_gap": gap}


def _search_sizes(fleet: Fleet, guess: Arrays | None, may_tie: Array) -> tuple[Array, Array]:
    """Return the compiled solver's sizes, by aggregator and size, and whether each row holds.

    Those that `may_tie` hold only if no larger sizes are as good. The others are near the best,
    or NaN.
    """
    _, proved, search = find_optimum(CompiledHomes(fleet), guess=guess)
    assert search is not None
    smallest = np.where(search.failed[:, None], np.nan, search.sizes)
    if may_tie.any():
        search.run(smallest=False)
        same = abs(search.sizes - smallest).max(axis=1) <= 1e-8 * fleet.power_scale
        proved &= ~may_tie | (same & ~search.failed)
    return smallest, proved


def _best_sizes(fleet: Fleet, near: dict[str, float]) -> tuple[dict[str, float], bool]:
    """Return one aggregator's smallest optimal sizes by HiGHS, and whether there are no others."""
    level = state_lower_level(fleet)
    names, lp, at = _programme(level)
    highs = load(lp, solver="simplex")
    given = np.array([near[size] for size in names])
    if (guess := given if np.isfinite(given).all() else _guess(fleet)) is not None:
        # A size is in every snapshot's rows, which makes each step of the simplex slow. With the
        # sizes fixed the steps are quick, and few are left once they are set free.
        start = np.clip(guess / level.power_scale[0], lp.lower[at], lp.upper[at])
        highs.changeColsBounds(len(at), at, start, start)
        highs.run()
        highs.changeColsBounds(len(at), at, lp.lower[at], lp.upper[at])
    if run(highs) == Status.kUnbounded:
        cause = "its bill falls without end as it buys more, since export or trading pays for that."
        remedy = f"Give {' or '.join(f'{size}_max' for size in names)}, or limit export_p_nom."
        refuse([Problem(NAME, fleet.names[0], f"{names[0]}_max", cause, remedy)])
    require_optimal(level, lp, highs)

    zero = np.array(ZERO_PRICE)
    face = optimal_face(lp, -np.array(highs.getSolution().row_dual), zero, zero)
    found = np.array(highs.getSolution().col_value)[at]
    smallest, unique = _extremes(highs, face, at, found)
    values = np.clip(smallest, lp.lower[at], lp.upper[at]) * level.power_scale[0]
    return dict(zip(names, values, strict=True)), unique


def _programme(level: LowerLevel) -> tuple[list[str], Linear, Array]:
    """Return the open sizes of one aggregator, its scaled programme, and their columns in it."""
    names = [size for size in SIZES if size in level.variables]
    columns, rows = next(batches(level, np.ones(level.count, bool), alone=True))
    at = np.searchsorted(columns, [level.variables[size][0, 0] for size in names])
    return names, scaled(level, columns, rows), at.astype(np.int32)


def _guess(fleet: Fleet) -> Array | None:
    """Return the best sizes for a sample of a long period, if it has any."""
    count = len(fleet.snapshots)
    if count < 4 * _BLOCK * _ONE_IN:
        return None
    sample = fleet.take(np.flatnonzero(np.arange(count) // _BLOCK % _ONE_IN == _ONE_IN // 2))
    billed = sample.billed_hours * count / len(sample.snapshots)
    level = state_lower_level(replace(sample, billed_hours=billed))
    _, lp, at = _programme(level)
    highs = load(lp, solver="simplex")
    if run(highs) != Status.kOptimal:
        return None
    return np.array(highs.getSolution().col_value)[at] * level.power_scale[0]


def _extremes(highs: highspy.Highs, face: Linear, at: Array, found: Array) -> tuple[Array, bool]:
    """Return the smallest optimal sizes, and whether they are the only ones.

    Each size is pushed both ways among the optimal solutions, from the basis that `highs` holds.
    """
    basis, unique, smallest = highs.getBasis(), True, found
    for sign, k in ((sign, k) for k in range(len(at)) for sign in (-1.0, 1.0)):
        cost = np.zeros(len(face.cost))
        cost[at[k]] = sign
        highs = load(replace(face, cost=cost), solver="simplex")
        highs.setBasis(basis)
        if run(highs) != Status.kOptimal:
            unique = False
            continue
        sizes = np.array(highs.getSolution().col_value)[at]
        unique &= bool(abs(sizes[k] - found[k]) <= 1e-8)
        if sign > 0 and not unique:  # the next size is the smallest that goes with this one
            smallest, face.upper[at[k]] = sizes, max(sizes[k], face.lower[at[k]])
    return smallest, unique
