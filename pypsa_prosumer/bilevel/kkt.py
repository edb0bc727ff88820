"""The schedules that the aggregators leave to the operator.

The lower level holds no variable of the upper level, so its multipliers can be found first. A
feasible schedule is optimal exactly when it is complementary to any one set of optimal
multipliers. A variable with a non-zero multiplier therefore sits at that bound, a row with one is
tight, and all else stays free: the KKT conditions without a binary.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.direction.choice import with_directions
from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.bilevel.solvers.duals import solve_with_multipliers
from pypsa_prosumer.bilevel.solvers.highs import (
    ZERO_PRICE,
    multipliers_from,
    optimal_face,
)
from pypsa_prosumer.bilevel.spot import steered
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.lp.linear import Linear


class Response(NamedTuple):
    """What the aggregators leave to the operator."""

    level: LowerLevel  # with each meter's direction fixed where that is needed
    allowed: Linear  # the level's programme, with narrower bounds and with tight rows
    multipliers: Arrays  # NaN for an aggregator that does not optimise
    optimum: Array  # of each problem; likewise NaN
    gap: Array  # by aggregator: how far above the true optimum that may be


def objective_cap(level: LowerLevel, optimum: Array) -> Array:
    """Return the highest objective that each problem's `import_slack_pu` allows."""
    return optimum + level.by_problem(level.fleet.slack[0]) * np.abs(optimum)


def respond(level: LowerLevel, *, complementarity: Array | bool = True) -> Response:
    """Restrict each aggregator to the schedules that its behaviour allows.

    Those with `import_slack_pu` are left to `objective_cap`, and those without
    `complementarity` are left as they are. So are those whom the spot price steers.
    """
    f = level.fleet
    selfish = f.behaviour[0] == "self_consumption"
    level, gap = with_directions(level, selfish)
    selfish &= ~steered(f)
    lp, (x, y) = level.lp, solve_with_multipliers(level, selfish)

    exact = level.by_problem((f.slack[0] == 0) & complementarity)
    zero = ZERO_PRICE * level.cost_scale
    binding = np.where(exact[lp.row_problem], y, np.nan)
    allowed = optimal_face(lp, binding, zero[lp.problem], zero[lp.row_problem])
    if (greedy := f.behaviour[0] == "greedy").any():
        fixed = level.pack(_fixed_by_greed(level, greedy), np.nan)
        lower, upper = (np.where(np.isnan(fixed), b, fixed) for b in (allowed.lower, allowed.upper))
        allowed = replace(allowed, lower=lower, upper=upper)
    optimum = np.where(level.by_problem(selfish), level.objective(x), np.nan)
    return Response(level, allowed, multipliers_from(level, y), optimum, gap)


def _fixed_by_greed(level: LowerLevel, greedy: Array) -> Arrays:
    """Return the values that the rule fixes, and NaN for all others."""
    f, s = level.fleet, level.fleet.storage
    owned = greedy[s.owner]
    of = {"p_export": greedy, "pv_curtailment": greedy, "p_store": owned, "p_dispatch": owned}
    fixed = {v: np.full(level.variables[v].shape, np.nan) for v in (*of, "state_of_charge")}
    for rows in f.periods():
        schedule = greedy_schedule(f.take(rows, greedy))
        for v, columns in of.items():
            fixed[v][rows, columns] = schedule[v]
        # The states follow from these, and fixing them too would invite round-off. But a
        # lossless cycle fits any level.
        last = np.where(s.cyclic[0, owned], schedule["state_of_charge"][-1], np.nan)
        fixed["state_of_charge"][rows.stop - 1, owned] = last
    return fixed
