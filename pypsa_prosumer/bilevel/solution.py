"""Take the aggregators' schedules out of a solved model: settle their ties, and audit them."""

from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
from scipy import sparse

from pypsa_prosumer._pypsa.rows import is_nodal_balance, solution_by_label
from pypsa_prosumer.bilevel.audit import audit
from pypsa_prosumer.bilevel.backstop import BACKSTOP_ROWS
from pypsa_prosumer.bilevel.lower_level import SCHEDULE, LowerLevel, state_lower_level
from pypsa_prosumer.bilevel.model import Embedded, recall
from pypsa_prosumer.bilevel.rules import break_ties
from pypsa_prosumer.bilevel.ties import ZERO_DUAL, may_tie, settle_market_ties
from pypsa_prosumer.component.aggregators import NAME, STORE, aggregators
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.households.parts import needs_programme
from pypsa_prosumer.lp.linear import Linear, pick

# Set in `model.parameters` if the solution keeps limits that the model does not hold.
TIES_STAY = "market_ties_stay"
_BEHIND_THE_METER = ("pv_curtailment", *OF_STORES)
_OWN_ROWS = (
    *("power_balance", "energy_balance", "mu_", "state_of_charge_floor", "time_sharing"),
    *("pv_charging", "import_slack", *BACKSTOP_ROWS, *(f"{v}_limit" for v in _BEHIND_THE_METER)),
)


def settle_solution(n: pypsa.Network, held: Embedded) -> Arrays:
    """Settle the ties in the model's solution, and return the aggregators' schedules from it."""
    m, level = n.model, state_lower_level(held.fleet)
    values = solution_by_label(m)
    solved = values.copy()
    has_cut = "pv_backstop" in held.labels and bool(values[held.labels["pv_backstop"]].any())
    may_change = TIES_STAY not in m.parameters and _is_linear_once_fixed(m)
    if may_change and may_tie(held.fleet, _has_zero_price(m), has_cut):
        _settle_in_market(m, level, held.labels, bus_numbers(n, held.fleet), values)
    x = {v: values[labels] for v, labels in held.labels.items()}
    x = settled(level, x, free_to_settle(held), recall(m, "optimum").ravel())
    for v, labels in held.labels.items():
        values[labels[labels >= 0]] = x[v][labels >= 0]
    for variable in m.variables.data.values():
        if (values[slice(*variable.range)] != solved[slice(*variable.range)]).any():
            own = variable.labels
            variable.solution = own.copy(data=values[own.values]).where(own != -1)
    return x


def bus_numbers(n: pypsa.Network, fleet: Fleet) -> Array:
    """Return a number for each aggregator's bus, which differs between scenarios."""
    keys = [aggregators(n).static["bus"].loc[fleet.names].to_numpy()]
    keys += [fleet.names.get_level_values(0)] if n.has_scenarios else []
    return pd.MultiIndex.from_arrays(keys).factorize()[0]


def model_programme(m: linopy.Model) -> tuple[Linear, Any]:
    """Return the model's linear rows and costs as arrays, and linopy's `matrices` of it."""
    source: Any = m.matrices
    row_lower = np.where(source.sense == "<", -np.inf, source.b)
    row_upper = np.where(source.sense == ">", np.inf, source.b)
    cost, lower, upper = (np.array(a, float) for a in (source.c, source.lb, source.ub))
    cost = cost if m.sense == "min" else -cost
    return Linear(cost, lower, upper, sparse.csr_array(source.A), row_lower, row_upper), source


def _has_zero_price(m: linopy.Model) -> bool:
    rows = [m.constraints[name] for name in filter(is_nodal_balance, m.constraints)]
    return any(
        "dual" not in row.data
        or (~(abs(row.dual.values) > ZERO_DUAL) & (row.labels.values >= 0)).any()
        for row in rows
    )


def _is_linear_once_fixed(m: linopy.Model) -> bool:
    """Return whether only rows and bounds restrict the variables that `_settle_in_market` frees."""
    return not any(c.is_indicator for c in m.constraints.data.values())


def _settle_in_market(
    m: linopy.Model, level: LowerLevel, labels: Arrays, buses: Array, values: Array
) -> None:
    """Change `values`, the solution by label, to the one that the order of ties prefers."""
    market, source = model_programme(m)
    column_of = np.full(len(values), -1)
    column_of[source.vlabels] = np.arange(len(source.vlabels))
    x, fixed = values[source.vlabels], np.asarray(source.vtypes != "C")
    for name in m.variables.sos:
        fixed[column_of[m.variables[name].flat["labels"]]] = True
    if m.is_quadratic:
        fixed[sparse.coo_array(source.Q).row] = True
    market.lower[fixed] = market.upper[fixed] = x[fixed]

    y = None
    trusted = m.solver_name == "highs" and m.sense == "min" and not m.is_quadratic
    if trusted and all("dual" in row.data for row in m.constraints.data.values()):
        y = np.asarray(source.dual[: market.matrix.shape[0]], float)
        y = None if np.isnan(y).any() else y
    columns = {v: pick(column_of, table, -1) for v, table in labels.items()}
    values[source.vlabels] = settle_market_ties(market, x, y, level, columns, buses)


def free_to_settle(held: Embedded) -> Array:
    """Return which aggregators have no row or cost of the user's behind their meter."""
    m, fleet = held.place.axes.model, held.fleet
    ours = tuple(f"{c}-{row}" for c in (NAME, STORE) for row in _OWN_ROWS)
    foreign = [c.vars for name, c in m.constraints.items() if not name.startswith(ours)]
    first = min(m.variables[f"{NAME}-{v}"].range[0] for v in _BEHIND_THE_METER)
    used = np.concatenate([a.values[a.values >= first] for a in (*foreign, m.objective.vars)])
    curtailment, *of_stores = (np.isin(held.labels[v], used) for v in _BEHIND_THE_METER)
    touched = (curtailment + fleet.total(np.any(of_stores, axis=0))).any(axis=0)
    return ~touched & ~needs_programme(fleet)


def settled(level: LowerLevel, x: Arrays, free: Array, optimum: Array) -> Arrays:
    """Return a solution after `break_ties` in each investment period, if it passes the audit."""
    fleet = level.fleet.with_sizes(level.fleet.sizes() | x)
    cut = x.get("pv_backstop", np.zeros(fleet.hours.shape))
    parts = [
        break_ties(fleet.take(rows), {v: x[v][rows] for v in SCHEDULE}, free, cut[rows])
        for rows in fleet.periods()
    ]
    x = x | {v: np.concatenate([part[v] for part in parts]) for v in SCHEDULE}
    audit(level, x, optimum)
    return x
