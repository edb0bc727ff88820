"""Add to system cost, also where PyPSA's MGA has moved it from the objective into a budget."""

from collections.abc import Callable
from typing import Any

import linopy

from pypsa_prosumer._pypsa.points import OPTIMIZE, wrap

_MARK = "cost_is_in_budget"


def install() -> None:
    """Wrap the step that adds the budget."""
    wrap(f"{OPTIMIZE}._add_near_opt_constraint", _marked)


def _marked(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> None:
    native(accessor, *a, **k)
    accessor._n.model.parameters[_MARK] = True


def has_budget(m: linopy.Model) -> bool:
    """Return whether system cost is a constraint of the model, and no longer its objective."""
    return _MARK in m.parameters


def add_system_cost(m: linopy.Model, cost: linopy.LinearExpression) -> None:
    """Add a cost to the objective, or to the budget that has taken its place."""
    if has_budget(m):
        row = m.constraints["budget"]
        m.remove_constraints("budget")
        m.add_constraints(row.lhs + cost, "<=", row.rhs, name="budget")
    else:
        m.add_objective(m.objective.expression + cost, overwrite=True, sense=m.sense)
