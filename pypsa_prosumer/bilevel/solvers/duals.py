"""The compiled solver's solutions as values and multipliers of the households' linear programme."""

import numpy as np

from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.bilevel.solvers.charges import find_optimum
from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes, covers, use_compiled
from pypsa_prosumer.bilevel.solvers.highs import ZERO_PRICE, Optimum, solve_lower_level
from pypsa_prosumer.bilevel.solvers.layout import ResultTables
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.solved import OF_STORES

_FEASIBLE = 1e-9  # relative to each home's typical power


def solve_with_multipliers(level: LowerLevel, wanted: Array, solver: str = "auto") -> Optimum:
    """Return an optimal primal and dual solution for the `wanted` aggregators, and NaN elsewhere.

    The compiled solver's answer is taken where it passes the programme's own conditions of
    optimality. HiGHS finishes the others from there, and solves those that it does not cover.
    """
    f, lp = level.fleet, level.lp
    quick = wanted & covers(f) & ~f.choosing
    if not (quick.any() and use_compiled(solver, len(f.snapshots) * quick.sum())):
        return solve_lower_level(level, level.by_problem(wanted))

    x, y = np.zeros(len(lp.cost)), np.zeros(len(lp.rhs))
    for rows in f.periods():
        homes = CompiledHomes(f.take(rows, quick))
        results = find_optimum(homes, values=True).results
        _write_point(level, homes, results, rows, quick, Optimum(x, y))
    done = level.by_problem(quick) & is_optimal(level, x, y)
    found = Optimum(
        np.where(done[lp.problem], x, np.nan), np.where(done[lp.row_problem], y, np.nan)
    )
    for left, start in (
        (level.by_problem(quick) & ~done, x),
        (level.by_problem(wanted & ~quick), None),
    ):
        if left.any():
            rest = solve_lower_level(level, left, start=start)
            found = Optimum(np.fmax(found.x, rest.x), np.fmax(found.y, rest.y))
    return found


def _write_point(
    level: LowerLevel,
    homes: CompiledHomes,
    results: ResultTables,
    rows: slice,
    chosen: Array,
    point: Optimum,
) -> None:
    """Put the results of the `chosen` aggregators at some snapshots into a programme's point."""
    by_store = chosen[level.fleet.storage.owner]
    for target, families, tables in (
        (point.x, level.variables, homes.schedule(results)),
        (point.y, level.rows, _row_multipliers(homes, results)),
    ):
        for name in families.keys() & tables.keys():
            of_stores = name in (*OF_STORES, "energy_balance", "time_sharing")
            family = families[name][rows, by_store if of_stores else chosen]
            target[family[family >= 0]] = tables[name][family >= 0]


def _row_multipliers(homes: CompiledHomes, results: ResultTables) -> Arrays:
    """Return the multiplier of each family of rows, with the sign it has in the Lagrangian."""
    f, s = homes.fleet, homes.fleet.storage
    power, energy = homes.balance_values(results)
    charging = s.recursion.per_store * energy - power[:, s.owner]
    wear = s.marginal_cost * f.billed_hours[:, s.owner]
    discharging = power[:, s.owner] - s.recursion.per_dispatch * energy - wear

    # PV that may alone charge the battery is worth more than other power.
    has_room = results.p_store < s.store_max[:, f.batteries] * (1 - _FEASIBLE)
    has_room &= np.isnan(s.p_set[:, f.batteries])
    premium = np.maximum(-power, np.where(has_room, charging[:, f.batteries], 0.0))
    premium = np.where(f.grid_charging, 0.0, np.maximum(premium, 0.0))
    charging[:, f.batteries] -= premium
    # The row on shared time takes the profit of whichever use of the snapshot earns more.
    profit = np.maximum(charging * s.store_pu, discharging * s.dispatch_pu)
    larger = np.maximum(s.store_pu, s.dispatch_pu)
    shared = np.where((charging > 0) & (discharging > 0), profit, 0.0) / np.where(
        larger > 0, larger, 1
    )
    return {
        "power_balance": -power / f.hours * f.share,
        "energy_balance": energy * f.share[:, s.owner],
        "pv_charging": premium * f.share,
        "time_sharing": shared * f.share[:, s.owner],
    }


def is_optimal(level: LowerLevel, x: Array, y: Array) -> Array:
    """Return for each problem whether `x` is feasible and complementary to `y`."""
    lp = level.lp
    zero, margin = ZERO_PRICE * level.cost_scale, _FEASIBLE * level.power_scale
    wrong = np.zeros(level.count)
    for problem, value, lower, upper, price in (
        (lp.problem, x, lp.lower, lp.upper, lp.cost + lp.matrix.T @ y),
        (lp.row_problem, lp.matrix @ x, lp.row_lower, lp.row_upper, -y),
    ):
        # A price above 0 holds a value at its lower bound, and one below 0 at its upper bound.
        least = np.where(price < -zero[problem], upper, lower) - margin[problem]
        most = np.where(price > zero[problem], lower, upper) + margin[problem]
        wrong += np.bincount(problem, ~((least <= value) & (value <= most)), level.count)
    return wrong == 0
