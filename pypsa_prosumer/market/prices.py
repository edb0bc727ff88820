"""Find prices from a linear solve with the integers fixed, or else mark them as missing."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import linopy
import numpy as np
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, write_series
from pypsa_prosumer._pypsa.rows import is_nodal_balance, set_bounds
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.market.statuses import is_solved

QUIET_HIGHS: dict[str, Any] = {"solver_name": "highs", "progress": False, "log_to_console": False}


def integer_variables(m: linopy.Model) -> list[linopy.Variable]:
    """Return the model's binary and integer variables."""
    return [m.variables[name] for name in (*m.binaries, *m.integers)]


@contextmanager
def restored(variables: list[linopy.Variable]) -> Iterator[None]:
    """Put back the variables' bounds and integrality afterwards."""
    bounds = [(v.lower, v.upper) for v in variables]
    try:
        yield
    finally:
        for variable, (lower, upper) in zip(variables, bounds, strict=True):
            set_bounds(variable, lower, upper)
            variable.unrelax()


def is_plain(m: linopy.Model) -> bool:
    """Return whether the model holds only linear rows, a linear cost and ordinary variables."""
    indicators = any(c.is_indicator for c in m.constraints.data.values())
    return not (m.is_quadratic or len(m.variables.sos) or len(m.semi_continuous) or indicators)


def has_duals(m: linopy.Model) -> bool:
    """Return whether the solver gave true duals. SCIP gives zeros for rows that it presolves."""
    if not any("dual" in c.data for c in m.constraints.data.values()):
        return False
    if m.solver_name == "highs" and is_plain(m):
        return True
    # True duals cancel the cost of each variable without bounds, which PyPSA's mostly are.
    source: Any = m.matrices
    gradient = source.c + (source.Q @ source.sol if m.is_quadratic else 0.0)
    y = np.nan_to_num(source.dual[: source.A.shape[0]])
    paid, size = source.A.T @ y, np.abs(gradient) + abs(source.A.T) @ np.abs(y)
    free = np.isinf(source.lb) & np.isinf(source.ub)
    tolerance = 1e-3 * size + 1e-6 * np.abs(gradient).max()
    return any((np.abs(gradient - sign * paid) <= tolerance)[free].all() for sign in (1, -1))


def resolve_for_prices(m: linopy.Model) -> None:
    """Give a solved model the duals of its linear programme at that solution, or else NaN."""
    if m.solver is None:  # the duals came with the solution
        return
    variables, name, condition = integer_variables(m), m.solver_name, m.termination_condition
    # The user's tolerances, threads and licence still apply, but not the search's limit and log.
    options = {k: v for k, v in m.solver.options.items() if not re.search("(?i)time|log", k)}
    options |= QUIET_HIGHS if name == "highs" else {"solver_name": name, "progress": False}
    if not variables and has_duals(m):
        return
    with restored(variables), internals.solver_set_aside(m):
        for variable in variables:
            value = variable.solution.fillna(0).round()
            variable.relax()
            set_bounds(variable, value, value)
        priced = bool(variables) and _solve_fixed(m, options)
        if not priced and is_plain(m):
            priced = _solve_fixed(m, QUIET_HIGHS)
    m.termination_condition = condition
    if not priced:
        for row in m.constraints.data.values():
            row.dual = row.labels * np.nan


def _solve_fixed(m: linopy.Model, options: dict[str, Any]) -> bool:
    m.solve(**options)
    if not is_solved(m):
        raise SolveError(
            f"With its integer variables rounded and fixed the model is {m.termination_condition}, "
            "so the solution relied on the solver's integrality tolerance. Tighten that tolerance "
            "(for HiGHS, mip_feasibility_tolerance), or scale down large coefficients."
        )
    return has_duals(m)


def mark_missing_prices(n: pypsa.Network, kept: int | None = None) -> None:
    """Write NaN where the solver gave no price. PyPSA leaves 0, or that of an earlier solve."""
    m, buses = n.model, n.c.buses
    rows = [m.constraints[name] for name in filter(is_nodal_balance, m.constraints)]
    gaps = [
        row.labels != -1 if "dual" not in row.data else (row.labels != -1) & row.dual.isnull()
        for row in rows
    ]
    if not any(gap.values.any() for gap in gaps):
        return
    axes = Axes(n, buses.names)
    missing = np.any([axes.values(gap, False) for gap in gaps], axis=0)
    if not missing[:kept].any():
        return
    given = axes.assets("Bus")["marginal_price"]
    write_series(n, buses, "marginal_price", axes.array(np.where(missing, np.nan, given)))
    everywhere = all(
        gap.values[row.labels.values != -1].all() for gap, row in zip(gaps, rows, strict=True)
    )
    if everywhere:
        for c in n.components:
            for attr in [k for k in c.dynamic if k.startswith("mu_") and "Prosumer" not in c.name]:
                c.dynamic[attr] = c.dynamic[attr].copy()
                c.dynamic[attr].iloc[internals.model_positions(n)] = np.nan
    t, k = np.argwhere(missing)[0]
    why = (
        "The solver gave no duals for this kind of model. Use a linear cost, or another solver."
        if everywhere
        else "Its supply was sent in an earlier window, so nothing was left to choose."
    )
    warnings.warn(
        f"Bus {axes.names[k % len(axes.names)]!r}: marginal_price is NaN, first at snapshot "
        f"{internals.model_snapshots(n)[t]}. {why}",
        stacklevel=2,
    )
