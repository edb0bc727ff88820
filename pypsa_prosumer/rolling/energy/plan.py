"""Solve the whole period once, coarsely, to find each window's share of limited energy."""

import logging
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, objective_weights
from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.bilevel.lookahead import looking_ahead
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import InputError, SolveError, refuse
from pypsa_prosumer.market import hook as own
from pypsa_prosumer.rolling.energy.budgets import (
    GLOBAL_USE,
    STORAGE_LEVELS,
    Budgets,
    define_running_totals,
)
from pypsa_prosumer.rolling.energy.coarse import coarse_copy, first_of_steps
from pypsa_prosumer.rolling.energy.steering import Targets, define_limits
from pypsa_prosumer.rolling.energy.targets import (
    SolvedPeriod,
    budget_targets,
    storage_targets,
    store_power,
)
from pypsa_prosumer.rolling.fixed_history import build_after_past
from pypsa_prosumer.rolling.options import RunOptions
from pypsa_prosumer.rolling.window_model import WindowModel
from pypsa_prosumer.rolling.windows import energy_limits, lay_out, ties

logger = logging.getLogger(__name__)

# Snapshots times components that are solved without averaging. Commitment makes that solve
# slower, and its plan inexact in any case.
_LARGEST, _LARGEST_COMMITTED = 200_000, 20_000
_MOST_AGGREGATORS = 10  # that are modelled in full
_LONGEST_STEP = 6  # hours; longer steps would no longer tell day from night
_SEASONAL = 24  # hours at full power; storage that lasts longer is planned


def needs_plan(n: pypsa.Network) -> bool:
    """Return whether a network has energy budgets, or cyclic or seasonal storage."""
    if any(energy_limits(n)):
        return True
    units = n.c.storage_units.static
    if (units["active"] & (units["p_nom"] > 0) & (units["max_hours"] > _SEASONAL)).any():
        return True
    if n.c.stores.active_assets.empty:
        return False
    stores = Assets(n, "Store", np.arange(len(n.snapshots)))
    power = store_power(n, stores)[1].max(axis=0)
    # At a bus of the grid, a Store can serve the whole system's demand.
    drawn = [
        n.get_switchable_as_dense(*k).sum(axis=1) for k in (("Load", "p_set"), (NAME, "demand"))
    ]
    power = np.where(np.isinf(power), (drawn[0] + drawn[1]).max() / max(len(n.scenarios), 1), power)
    lasts = (stores["e_nom"][0] > _SEASONAL * power) & (power > 0)
    return bool((lasts & stores.active().any(axis=0)).any())


def plan_energy(
    n: pypsa.Network,
    *,
    extra_functionality: internals.Hook | None = own.extra_functionality,
    snapshots: Any = None,
    step: int | None = None,
    **kwargs: Any,
) -> pd.DataFrame:
    """Plan energy budgets and storage over the whole period, for a rolling horizon to follow.

    `optimize_with_rolling_horizon` does this by itself. Call it to choose the `step`, to see the
    water values, or to plan once for several calls. The network is not changed.

    Parameters
    ----------
    n : pypsa.Network
        Any network that a rolling horizon accepts.
    extra_functionality : callable, optional
        The hook. It is called once, with a copy of the network that has a snapshot for each step.
    snapshots : pandas.Index, optional
        Consecutive snapshots to plan. By default all.
    step : int, optional
        Snapshots that are averaged into one. By default 1 for a small network, and up to six
        hours for a large one. With 1, the aggregators are modelled in full.
    **kwargs
        As for `n.optimize`: options of the model, `solver_name` and solver options.

    Returns
    -------
    pandas.DataFrame
        A row for each snapshot. Its columns are the quantity, the model's variable, the scenario
        and the asset. `plan["target"]` is the level of storage, or the part of a budget that is
        used, and `plan["value"]` is what a unit more of that would save. Pass it as `energy_plan`.
    """
    whole = lay_out(n, snapshots, 1, 0, None, None)[1]
    own.missing_hook(n, extra_functionality)
    problems = own.solve_problems(n, n.snapshots[whole], network_warnings=False)
    refuse(problem for problem in [*problems, *ties(n)] if problem.refused)
    with looking_ahead(n, whole, whole[:1]):
        return solve_plan(n, whole, extra_functionality, RunOptions("relaxed", kwargs), step)


def solve_plan(
    n: pypsa.Network,
    whole: range,
    hook: internals.Hook | None,
    options: RunOptions,
    step: int | None = None,
) -> pd.DataFrame:
    """Return the plan of a network whose inputs have been checked."""
    if not (step is None or (isinstance(step, int | np.integer) and step >= 1)):
        raise InputError(f"step is {step!r}, but counts snapshots. Give a whole number from 1 up.")
    sizes = {c.name: len(c.static) * len(whole) for c in n.components}
    homes = 3 * sum(sizes.pop(name) for name in list(sizes) if name.startswith("Prosumer"))
    size = sum(count for name, count in sizes.items() if "Type" not in name)
    largest = _LARGEST_COMMITTED if n.c.generators.static["committable"].any() else _LARGEST
    many = size + homes > largest or len(n.c[NAME].active_assets) > _MOST_AGGREGATORS
    sum_homes = many if step is None else step > 1
    if step is None:
        longest = _LONGEST_STEP / max(n.snapshot_weightings["stores"].iloc[whole].mean(), 1e-9)
        step = max(min(-(-size // largest), int(longest)), 1)
    starts = first_of_steps(n.snapshots[whole], step)
    coarse = coarse_copy(n, whole, starts, sum_homes)
    try:
        budgets = _build(coarse, hook, options)
    except Exception as error:
        if hook is None or own.is_own_hook(hook):
            raise
        # The windows call the hook too, so a fault of its own is not lost.
        logger.warning(
            "The plan for energy limits leaves out your hook, which failed on all %d steps of the "
            "period at once with %r. The limits hold all the same, perhaps at a higher cost.",
            len(starts),
            error,
        )
        budgets = _build(coarse, own.extra_functionality, options)

    model = WindowModel(coarse, options.for_model(coarse.model, "relaxed"))
    found, cost = model.solve(0, len(starts), len(starts))
    if not found or np.isnan(found.y).all():
        raise SolveError(
            "The plan of the whole period, which shares out energy budgets and storage among the "
            f"windows, has no solution with prices: the solver reports '{found.status}'. Check "
            "that e_sum_max, e_sum_min, the global constraints and cyclic storage can be met, or "
            "add load shedding."
        )
    model.programme.store_in_model(cost)
    solved = SolvedPeriod(n, coarse, whole, starts, _mean_cost(coarse, cost))
    plans = {b.variable: (b.axes.names, budget_targets(solved, b)) for b in budgets}
    for component, variable in STORAGE_LEVELS.items():
        if variable in coarse.model.variables:
            plans[variable] = n.c[component].names, storage_targets(solved, component)
    return _as_table(n, whole, plans)


def _build(
    coarse: pypsa.Network, hook: internals.Hook | None, options: RunOptions
) -> list[Budgets]:
    """Give `coarse` its model, and return the budgets in it."""
    budgets: list[Budgets] = []
    span = range(len(coarse.snapshots))
    build_after_past(
        coarse, span, 0, options.build, lambda: budgets.extend(define_running_totals(coarse))
    )
    m = coarse.model
    last = (np.arange(len(span)) == span[-1])[:, None]
    for b in budgets:
        bounds = np.where(last, b.lower, -np.inf), np.where(last, b.upper, np.inf)
        define_limits(b.variable, b.axes, *bounds)
    m.parameters[own.IN_WINDOWS] = True
    if hook:
        hook(coarse, internals.model_snapshots(coarse))
    # A hook's sum over its snapshots is meant for one window, and not for the whole period.
    for name, row in list(m.constraints.items()):
        if "snapshot" not in row.labels.dims and not name.startswith("Prosumer"):
            m.remove_constraints(name)
    return budgets


def _mean_cost(coarse: pypsa.Network, cost: float) -> float:
    """Return the cost for each MWh that is generated, in the units of the objective."""
    energy = 0.0
    if "Generator-p" in coarse.model.variables:
        axes = Axes(coarse, coarse.c.generators.names)
        output = np.abs(np.nan_to_num(axes.values(coarse.model.variables["Generator-p"].solution)))
        share = objective_weights(coarse, axes)
        hours = coarse.snapshot_weightings["generators"].to_numpy()[:, None]
        energy = float((output * hours)[share > 0].sum())
    return abs(cost) / energy if cost and energy else 1.0


def _as_table(
    n: pypsa.Network, whole: range, plans: dict[str, tuple[pd.Index, Targets]]
) -> pd.DataFrame:
    scenarios = list(n.scenarios) if n.has_scenarios else [""]
    columns, tables = [], [np.empty((len(whole), 0))]
    for quantity in Targets._fields:
        for variable, (names, targets) in plans.items():
            columns += [(quantity, variable, s, name) for s in scenarios for name in names]
            tables.append(getattr(targets, quantity))
    levels = ["quantity", "variable", "scenario", "name"]
    return pd.DataFrame(
        np.hstack(tables), n.snapshots[whole], pd.MultiIndex.from_tuples(columns, names=levels)
    )


def write_shadow_prices(n: pypsa.Network, plan: pd.DataFrame) -> None:
    """Set `mu` of the global constraints to their shadow prices in the plan."""
    static = n.c.global_constraints.static
    for (quantity, variable, scenario, name), value in plan.iloc[0].dropna().items():
        if (quantity, variable) == ("value", GLOBAL_USE):
            static.loc[(scenario, name) if n.has_scenarios else name, "mu"] = value
