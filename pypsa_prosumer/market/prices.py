"""Prices of a mixed-integer solution, from a second solve with its integers fixed."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import linopy
import numpy as np

from pypsa_prosumer.component import internals
from pypsa_prosumer.errors import SolveError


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
            variable.update(lower=lower, upper=upper)
            variable.unrelax()


def resolve_for_prices(m: linopy.Model) -> None:
    """Give a solved mixed-integer model the duals of its linear programme at that solution."""
    variables = integer_variables(m)
    if not variables or m.solver is None:  # without a solver, the duals came with the solution
        return
    name, condition = m.solver_name, m.termination_condition
    if not np.isfinite(m.objective.value or 0.0):  # linopy calls this outcome "ok"
        raise SolveError(
            f"The solver stopped ({condition}) before it found any feasible schedule, so no "
            "results were written. Give it longer, or use formulation='kkt' in place of 'big_m'."
        )
    # The user's tolerances, threads and licence still apply, but not the search's limit and log.
    options = {k: v for k, v in m.solver.options.items() if not re.search("(?i)time|log", k)}
    if name == "highs":
        options["log_to_console"] = False
    with restored(variables), internals.solver_set_aside(m):
        for variable in variables:
            value = variable.solution.fillna(0).round()
            variable.relax()
            variable.update(lower=value, upper=value)
        status, found = m.solve(solver_name=name, progress=False, **options)
    if status != "ok":
        raise SolveError(
            f"With its integer variables rounded and fixed the model is {found}, so the solution "
            "leant on the solver's integrality tolerance. Tighten that tolerance (for HiGHS, "
            "mip_feasibility_tolerance), or scale down large coefficients."
        )
    m.termination_condition = condition
