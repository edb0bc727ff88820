"""The optimal schedules of households whose sizes are known."""

import numpy as np

from pypsa_prosumer.bilevel.lower_level import (
    MULTIPLIERS,
    SCHEDULE,
    is_of_charges,
    state_lower_level,
)
from pypsa_prosumer.bilevel.solvers.charges import find_optimum, misjudged_items, owners_of
from pypsa_prosumer.bilevel.solvers.compiled import (
    TIE_WEIGHT,
    CompiledHomes,
    OperatorPrices,
    covers,
    covers_multipliers,
)
from pypsa_prosumer.bilevel.solvers.highs import multipliers_from, solve_lower_level
from pypsa_prosumer.bilevel.solvers.layout import SOLVED
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES

# The weight of the last ties, against that of the stores' charge.
_TIDY = 1e-4
_NEXT_STORE = 0.987  # the weight of each store's charge, against that of the one before it


def empty_schedule(f: Fleet) -> Arrays:
    """Return the arrays of `SCHEDULE`, filled with zeros."""
    shapes = {v: (f.storage if v in OF_STORES else f).hours.shape for v in SCHEDULE}
    return {v: np.zeros(shape, order="F") for v, shape in shapes.items()}


def place(f: Fleet, whole: Arrays, part: Arrays, chosen: Array, rows: slice = slice(None)) -> None:
    """Copy the tables of the `chosen` aggregators of a fleet into those of all of them."""
    for name, values in part.items():
        if name not in whole:
            whole[name] = np.full(f.hours.shape, np.nan if name in MULTIPLIERS else 0.0, order="F")
        whole[name][rows, columns_of(f, name, chosen)] = values


def columns_of(f: Fleet, name: str, chosen: Array) -> Array:
    """Return the columns of a table of `SCHEDULE` that belong to the `chosen` aggregators."""
    return chosen[f.storage.owner] if name in OF_STORES else chosen


def optimal_schedules(
    f: Fleet, prices: Array | None = None, *, compiled: bool, multipliers: bool = False
) -> Arrays:
    """Return the schedules of one investment period that minimise each aggregator's objective.

    Ties go to the least cost at `prices`, for 1 MW of exchange, and then to the fullest stores.
    The tables of `MULTIPLIERS` are added on request. Wherever export pays more than import, one
    direction must have been closed.
    """
    left = np.ones(len(f.names), bool)
    quick = covers(f) & compiled
    x: Arrays = {}
    if quick.any():
        own = f if quick.all() else f.take(columns=quick)
        x, solved = _by_kernel(own, None if prices is None else prices[:, quick], multipliers)
        left[quick] = ~solved
        if not left.any():
            return x
    whole = empty_schedule(f)
    place(f, whole, x, quick)
    for chosen in (left & quick, left & ~quick):  # HiGHS finishes the former from where they are
        if chosen.any():
            near = {v: whole[v][:, columns_of(f, v, chosen)] for v in SCHEDULE}
            part = f.take(columns=chosen), None if prices is None else prices[:, chosen]
            x = _by_highs(*part, multipliers, start=near if quick[chosen].all() else None)
            place(f, whole, x, chosen)
    return whole


def _by_kernel(f: Fleet, prices: Array | None, multipliers: bool) -> tuple[Arrays, Array]:
    """Return the compiled solver's results, and for each home whether they hold."""
    homes = CompiledHomes(f)
    results, proved, _ = find_optimum(homes, values=multipliers)
    x = {}
    if multipliers:
        x, proved = homes.multipliers(results), proved & covers_multipliers(f)
    if prices is not None:
        homes.homes["price_weight"] = TIE_WEIGHT * homes.mean_tariff() / _largest(prices)
        priced = OperatorPrices(prices, prices, np.broadcast_to(0.0, prices.shape))
        homes.solve(results, prices=priced)
        proved &= homes.homes["status"] == SOLVED
        proved &= ~owners_of(homes, misjudged_items(homes, results))
    return x | homes.schedule(results), proved


def _by_highs(f: Fleet, prices: Array | None, multipliers: bool, start: Arrays | None) -> Arrays:
    level, s = state_lower_level(f), f.storage
    ties = []
    if prices is not None:
        unit = prices / _largest(prices)
        ties.append(level.pack({"p_import": unit, "p_export": -unit}))
    charge = np.empty(len(s.owner))
    for rank, columns in enumerate(s.ranks()):  # Where only one store can be fuller, the first is.
        charge[columns] = _NEXT_STORE**rank
    # After the fullest stores: no energy is burnt that could be curtailed, none is curtailed that
    # could be exported, and none is imported and exported at once.
    small, round_trip = _TIDY * f.hours / f.hours.max(), s.efficiency_store * s.efficiency_dispatch
    tidy = {"p_import": small, "pv_curtailment": 2 * small, "state_of_charge": -charge}
    ties.append(level.pack(tidy | {"p_dispatch": 3 * small[:, s.owner] / round_trip}))
    solution, duals = solve_lower_level(
        level, ties=ties, start=level.pack(start) if start else None
    )
    solution = np.clip(solution, level.lp.lower, level.lp.upper)
    x = {v: values for v, values in level.unpack(solution).items() if not is_of_charges(v)}
    return x | multipliers_from(level, duals) if multipliers else x


def _largest(prices: Array) -> Array:
    largest = abs(prices).max(axis=0)
    return np.where(largest > 0, largest, 1.0)
