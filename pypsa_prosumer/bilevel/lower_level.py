"""The aggregators' own linear programme, put together from the parts of a household.

Everything else reads this statement: the programme that is solved for the multipliers, the rows
in PyPSA's model, the stationarity rows of `big_m`, and the audit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet, starts_period
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.households.parts import all_parts, first_of_name
from pypsa_prosumer.lp.linear import Builder, Linear, pick

SCHEDULE = ("p_import", "p_export", "pv_curtailment", *OF_STORES)
BALANCES = {"lambda_power": "power_balance", "lambda_energy": "energy_balance"}
MULTIPLIERS = (*BALANCES, *(f"mu_{v}_{side}" for v in SCHEDULE for side in ("lower", "upper")))


@dataclass(frozen=True)
class LowerLevel:
    """The programme of a fleet, and where each family of variables and rows is in it.

    A family is a table of snapshots by aggregators, stores or charges. A size has one row. Each
    aggregator is a problem of its own in each investment period and scenario, unless it chooses
    sizes, which tie them together.
    """

    fleet: Fleet
    lp: Linear
    variables: Arrays
    rows: Arrays
    problem: Array  # of each snapshot and aggregator

    def unpack(self, x: Array) -> Arrays:
        """Return values of the variables as a table for each family."""
        return {name: pick(x, family) for name, family in self.variables.items()}

    def pack(self, tables: Mapping[str, Array | float], fill: Any = 0.0) -> Array:
        """Return tables by family as values of the variables."""
        x = np.full(len(self.lp.cost), fill)
        for name in self.variables.keys() & tables.keys():
            family = self.variables[name]
            x[family[family >= 0]] = np.broadcast_to(tables[name], family.shape)[family >= 0]
        return x

    @property
    def count(self) -> int:
        """The number of problems, those without variables included."""
        return len(self.fleet.periods()) * len(self.fleet.names)

    def objective(self, x: Array) -> Array:
        """Return each problem's objective."""
        return np.bincount(self.lp.problem, self.lp.cost * x, self.count)

    def by_problem(self, values: Array) -> Array:
        """Return, for each problem, a value that is given by aggregator."""
        return np.tile(values, len(self.fleet.periods()))

    def changed(self, **parts: Any) -> Self:
        """Return the level with other costs or bounds."""
        return replace(self, lp=replace(self.lp, **parts))

    @cached_property
    def power_scale(self) -> Array:
        """Each problem's typical power, which makes tolerances relative."""
        return self.by_problem(self.fleet.power_scale)

    @cached_property
    def cost_scale(self) -> Array:
        """Each problem's typical cost of a MW in one snapshot."""
        # A demand charge or a capital cost is set against the tariffs of hundreds of snapshots.
        weight = self.pack(dict.fromkeys(("p_import", "p_export"), 1.0), 1e-3)
        scale = np.zeros(self.count)
        np.maximum.at(scale, self.lp.problem, weight * np.abs(self.lp.cost) * (self.lp.upper > 0))
        return np.where(scale > 0, scale, 1.0)


def state_lower_level(f: Fleet) -> LowerLevel:
    """State the problem of each aggregator of the fleet."""
    lp, problem = begin(f)
    return LowerLevel(f, lp.finish(), lp.variables, lp.rows, problem)


def begin(f: Fleet) -> tuple[Builder, Array]:
    """Return the statement while it is open to additions, and the problem of each cell."""
    period = np.cumsum(starts_period(f.snapshots)) - 1
    problem = period[:, None] * len(f.names) + np.arange(len(f.names))
    if f.choosing.any():
        problem = np.where(f.choosing, first_of_name(f), problem)
    lp = Builder()
    for part in all_parts():
        part.define_variables(lp, f, problem)
    for part in all_parts():
        part.define_constraints(lp, f, problem)
    return lp, problem


def is_of_charges(family: str) -> bool:
    """Return whether a family is by charge. Its rows then differ from one window to the next."""
    return family.startswith("charge_")
