"""Households that pay the spot price, which the market's own solve brings into equilibrium.

With both spot factors equal to f, a household minimises f times the market's price of its exchange
plus its other costs. Divided by f, that is its part of the market's Lagrangian. So adding its other
costs over f to the objective makes the market's optimum an equilibrium. Those terms only steer the
solve, and are taken out of the reported cost again.
"""

from collections.abc import Iterator

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa.rows import solution_by_label
from pypsa_prosumer.bilevel.direction.meter import is_inverted, meter_reach
from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.component.aggregators import SIZES, aggregators
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import Problem

_LABELS, _COSTS = "spot_steering_vars", "spot_steering_coeffs"
_USE_EQUILIBRIUM = "Solve with pypsa_prosumer.optimize_equilibrium."


def unequal_factors(f: Fleet) -> Array:
    """Return which households pay the spot price in a way that one solve cannot settle."""
    exports = (f.export_max > 0).any(axis=0)
    return f.follows_market & exports & (f.import_spot_factor[0] != f.export_spot_factor[0])


def spot_problems(n: pypsa.Network, f: Fleet) -> Iterator[Problem]:
    """Find households on the spot price whose equilibrium one solve of the market cannot find."""
    if not f.pays_spot.any():
        return
    factor, unequal = f.import_spot_factor[0], unequal_factors(f)
    cause = "which differs from import_spot_factor, so one solve cannot find the equilibrium."
    yield from f.problems(
        unequal, "export_spot_factor", f.export_spot_factor[0], cause, _USE_EQUILIBRIUM
    )
    if (inverted := is_inverted(f) & steered(f) & ~unequal).any():
        cause = "which is above import_tariff, so the meter's best direction depends on the prices."
        bad = inverted & (np.minimum(*meter_reach(f)) > 0)
        yield from f.problems(bad, "export_tariff", f.export_tariff, cause, _USE_EQUILIBRIUM)
    cause = "but households that pay the spot price have no optimum before the market is solved."
    yield from f.problems(
        steered(f) & (f.slack[0] > 0), "import_slack_pu", f.slack[0], cause, "Set it to 0."
    )
    yield from f.problems(
        f.pays_spot & f.choosing & ~f.follows_market,
        "behaviour",
        f.behaviour[0],
        "but only households that minimise their own bill can choose sizes at spot prices.",
        "Set it to 'self_consumption', or give the sizes.",
    )
    bus = aggregators(n).static["bus"].loc[f.names].to_numpy()
    cause = "which nothing but loads and aggregators is connected to, so it has no spot price."
    remedy = "Connect it to a market, or pass prices to optimize_households."
    yield from f.problems(
        f.pays_spot & ~pd.Index(bus).isin(_market_buses(n)), "bus", bus, cause, remedy
    )
    cause = "but with a risk preference the market's prices are not those that households meet."
    remedy = "Set both spot factors to 0, or solve without a risk preference."
    yield from f.problems(
        steered(f) & n.has_risk_preference, "import_spot_factor", factor, cause, remedy
    )


def _market_buses(n: pypsa.Network) -> list[str]:
    """Return the buses that have plant, storage or a branch."""
    others = ("Generator", "StorageUnit", "Store", *n.branch_components)
    tables = [
        c.static[c.static["active"]] for c in n.components[list(others)] if not c.static.empty
    ]
    return [bus for table in tables for bus in table.filter(regex=r"^bus\d*$").to_numpy().ravel()]


def unsized_problems(f: Fleet) -> Iterator[Problem]:
    """Find sizes that depend on spot prices, which a rolling horizon does not know in advance."""
    for size in SIZES:
        yield from f.problems(
            f.choices[size].open & steered(f),
            f"{size}_extendable",
            f.choices[size].open,
            "but the best size depends on the spot prices of all snapshots.",
            "Solve with pypsa_prosumer.optimize_equilibrium, or with n.optimize.",
        )


def steered(f: Fleet) -> Array:
    """Return which aggregators the market's solve runs, with their own costs in its objective."""
    return f.follows_market & (f.import_spot_factor[0] > 0)


def steering_costs(level: LowerLevel) -> Array:
    """Return what each variable of the lower level adds to the market's objective."""
    f = level.fleet
    factor = np.where(steered(f), f.import_spot_factor[0], np.inf)
    return level.lp.cost / level.by_problem(factor)[level.lp.problem]


def define_steering(m: linopy.Model, level: LowerLevel, labels: Array) -> None:
    """Add the own costs of the households on the spot price to the model's objective."""
    cost = steering_costs(level)
    if cost.any():
        terms = {"coeffs": ("_term", cost[cost != 0]), "vars": ("_term", labels[cost != 0])}
        steering = linopy.LinearExpression(xr.Dataset(terms), m)
        m.add_objective(m.objective.expression + steering, overwrite=True, sense=m.sense)
        kept = {_COSTS: ("spot_term", terms["coeffs"][1]), _LABELS: ("spot_term", terms["vars"][1])}
        m.parameters = m.parameters.assign(kept)


def steering_terms(m: linopy.Model) -> tuple[Array, Array]:
    """Return the labels and the coefficients that `define_steering` has put into the objective."""
    if _LABELS not in m.parameters:
        return np.empty(0, int), np.empty(0)
    return m.parameters[_LABELS].values, m.parameters[_COSTS].values


def remove_steering(m: linopy.Model) -> None:
    """Make the value of a freshly solved model's objective the system cost alone."""
    labels, cost = steering_terms(m)
    if len(labels) and m.solver is not None:  # a rolling horizon sums its costs itself
        whole = float(m.objective.expression.solution.sum())
        m.objective.set_value(whole - cost @ solution_by_label(m)[labels])
