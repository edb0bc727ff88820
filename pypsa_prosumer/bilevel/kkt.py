"""The schedules that the aggregators leave to the operator, as bounds.

The lower level holds no variable of the upper level, so its multipliers can be found first. A
feasible schedule is optimal exactly when it is complementary to any one set of optimal
multipliers. A variable with a non-zero multiplier therefore sits at that bound, and the others
stay free: the KKT conditions without a binary.
"""

from typing import NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.lower_level import (
    MULTIPLIERS,
    VARIABLES,
    Arrays,
    LowerLevel,
    state_lower_level,
)
from pypsa_prosumer.bilevel.optimum import solve_lower_level
from pypsa_prosumer.bilevel.rules import check_feasible, greedy_schedule
from pypsa_prosumer.component.fleet import Array


class Response(NamedTuple):
    """Bounds on each variable, multipliers, and by period a cap on the aggregator's objective."""

    lower: Arrays
    upper: Arrays
    multipliers: Arrays  # NaN for an aggregator that does not optimise
    objective_cap: Array  # periods by aggregators; inf without import_slack_pu


def respond(level: LowerLevel, *, complementarity: bool = True) -> Response:
    """Restrict each aggregator to the schedules that its behaviour allows."""
    fleet = level.fleet
    shape = fleet.hours.shape
    periods = fleet.periods()
    response = Response(
        lower={v: level.lower[v].copy() for v in VARIABLES},
        upper={v: level.upper[v].copy() for v in VARIABLES},
        multipliers={name: np.full(shape, np.nan) for name in MULTIPLIERS},
        objective_cap=np.full((len(periods), shape[1]), np.inf),
    )
    for k, rows in enumerate(periods):
        period = fleet.take(rows)
        check_feasible(state_lower_level(period))

        greedy = period.behaviour[0] == "greedy"
        if greedy.any():
            schedule = greedy_schedule(state_lower_level(period.take(columns=greedy)))
            # The battery's state follows from these; fixing it too would invite round-off.
            for v in ("p_export", "pv_curtailment", "p_store", "p_dispatch"):
                response.lower[v][rows, greedy] = response.upper[v][rows, greedy] = schedule[v]
            last = rows.stop - 1, greedy & period.cyclic[0]  # a lossless cycle fits any level
            e = schedule["state_of_charge"][-1, period.cyclic[0][greedy]]
            response.lower["state_of_charge"][last] = e
            response.upper["state_of_charge"][last] = e

        selfish = (period.behaviour[0] == "self_consumption") & period.active[0]
        if not complementarity:
            selfish &= period.slack[0] > 0
        if selfish.any():
            own = state_lower_level(period.take(columns=selfish))
            schedule, multipliers = solve_lower_level(own)
            for name, values in multipliers.items():
                response.multipliers[name][rows, selfish] = values
            slack, optimum = own.fleet.slack[0], own.objective(schedule)
            cap = np.where(slack > 0, optimum + slack * np.abs(optimum), np.inf)
            response.objective_cap[k, selfish] = cap

    exact = fleet.slack == 0
    for v in VARIABLES:
        at_lower = exact & (response.multipliers[f"mu_{v}_lower"] > 0)
        response.upper[v][at_lower] = level.lower[v][at_lower]
        if v != "p_import":
            at_upper = exact & (response.multipliers[f"mu_{v}_upper"] > 0)
            response.lower[v][at_upper] = level.upper[v][at_upper]
    return response
