"""The solver statuses that count as solved, and advice for the others."""

import warnings

import linopy
import numpy as np

# A search that ends at a limit has a feasible schedule and a gap. A linear solve has neither.
STOPPED = (
    *("time_limit", "iteration_limit", "solution_limit", "terminated_by_limit"),
    *("bound_on_objective", "target_for_objective"),
)
# Converged, but short of the tolerances, as barrier methods may end. The audit judges these.
INEXACT = ("suboptimal", "imprecise")


def is_solved(m: linopy.Model) -> bool:
    """Return whether the last solve left a solution. linopy calls even `unknown` "ok"."""
    condition = str(m.termination_condition)
    searched = len(m.binaries) + len(m.integers) + len(m.variables.sos) + len(m.semi_continuous)
    listed = condition in ("optimal", *INEXACT) or (searched > 0 and condition in STOPPED)
    value = m.objective.value
    if not (m.status == "ok" and listed and value is not None and np.isfinite(value)):
        return False
    if condition in INEXACT:
        warnings.warn(
            f"The solver ended as '{condition}', so costs and prices may be off. Turn on its "
            "crossover, or scale down large numbers.",
            stacklevel=2,
        )
    return True


def advice(condition: str) -> str:
    """Return what to do about a solve that ended without a solution."""
    if condition in STOPPED:
        return (
            "It stopped before it found any feasible schedule, or the optimum of a linear model. "
            "Give it longer, or use formulation='kkt' in place of 'big_m'."
        )
    if "infeasible" in condition:
        return (
            "Add load shedding, give reserve a shortfall_price, or lengthen the overlap so that "
            "earlier windows see it coming."
        )
    if "unbounded" in condition:
        return "Limit the plant that has a negative cost."
    return (
        "That does not count as solved. Try another solver_name, or other options: HiGHS answers "
        "so to integer variables with a quadratic cost, and may do so with its crossover off."
    )
