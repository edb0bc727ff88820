"""The aggregators of a model that holds only their totals, window by window."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.feasibility import feasibility_problems
from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS, SCHEDULE
from pypsa_prosumer.bilevel.model import embedded
from pypsa_prosumer.bilevel.results import write_results
from pypsa_prosumer.bilevel.rules import break_ties
from pypsa_prosumer.bilevel.solution import bus_numbers
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.households.parts import needs_programme
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.rolling.acceleration.merged import Simplex
from pypsa_prosumer.rolling.options import SolveSettings
from pypsa_prosumer.rolling.solvers import Solution
from pypsa_prosumer.rolling.totals.answers import AllAnswers
from pypsa_prosumer.rolling.totals.audit import audit_schedules
from pypsa_prosumer.rolling.totals.master import TotalsSolver
from pypsa_prosumer.rolling.window_aggregators import window_fleet

_GROUPS = 16  # into which the homes of a network with fewer buses are divided


def _groups(fleet: Fleet, bus: Array) -> tuple[Array, Array]:
    """Return each home's group, and each group's bus.

    Several groups at a bus give the market more to mix from each round of answers. They differ
    most if the homes are sorted by how long their batteries last.
    """
    parts = max(_GROUPS // (bus.max() + 1), 1)
    lasting = fleet.storage.e_nom[0, fleet.batteries] / np.maximum(fleet.demand.mean(axis=0), 1e-12)
    share = pd.Series(lasting).groupby(bus).rank(method="first", pct=True).to_numpy()
    keys, group = np.unique(
        bus * parts + np.ceil(share * parts).astype(int) - 1, return_inverse=True
    )
    return group, keys // parts


class WindowTotals:
    """Finds each home's schedule beside the model. `outcome` describes the last window."""

    def __init__(self, n: pypsa.Network, programme: Programme, settings: SolveSettings) -> None:
        self._n, self._settings, held = n, settings, embedded(n)
        self._fleet, bus = held.fleet, bus_numbers(n, held.fleet)
        self._group, self._bus_of = _groups(held.fleet, bus)
        first = np.unique(bus, return_index=True)[1]  # whose variables are the totals
        labels = np.array([held.labels[flow][:, first] for flow in ("p_import", "p_export")])
        self._meters = programme.column_of[labels]
        self._prices, self._known = np.zeros(labels.shape), 0
        self._x: Arrays = {}
        self._multipliers = {name: np.full(self._fleet.hours.shape, np.nan) for name in MULTIPLIERS}
        self._gap = np.zeros(len(self._group))
        self._homes: AllAnswers
        self._solver: TotalsSolver
        self.outcome: dict[str, Any] = {}

    def solver(
        self, window: Window, integers: Array, load: Callable[[Window, Array], Simplex], span: range
    ) -> TotalsSolver:
        """Return the solver of the window that covers `span`."""
        fleet = window_fleet(self._fleet, span.start, span.stop, self._schedule)
        refuse(feasibility_problems(fleet, jointly=False))
        self._homes = AllAnswers(fleet, self._group)
        # The first guess repeats the last known prices for the snapshots that are new.
        if new := (span.stop - self._known) * (self._known > 0):
            last = np.maximum(np.arange(self._known, span.stop) - new, 0)
            self._prices[:, self._known : span.stop] = self._prices[:, last]
        meters, prices = self._meters[:, span] - window.columns[0], self._prices[:, span]
        self._solver = TotalsSolver(
            window, integers, load, self._homes, meters, self._bus_of, prices, self._settings
        )
        return self._solver

    def settle(self, found: Solution, start: int, stop: int) -> None:
        """Give each home its part of the totals in `found`."""
        homes, fleet = self._homes, self._homes.fleet
        mixed, free = homes.mix(self._solver.weights(found)), ~needs_programme(fleet)
        for rows, optimum in zip(fleet.periods(), homes.optimum, strict=True):
            part = fleet.take(rows)
            x = {v: mixed[v][rows] for v in SCHEDULE}
            x = break_ties(part, x, free, np.zeros(part.hours.shape))
            audit_schedules(part, x, optimum)
            for v, values in x.items():
                table = self._x.setdefault(v, np.zeros((len(self._fleet.hours), values.shape[1])))
                table[start:stop][rows] = values
        for name, values in homes.multipliers().items():
            self._multipliers[name][start:stop] = values
        self._gap += homes.gap
        self._prices[:, start:stop], self._known = self._solver.prices, stop
        self.outcome = {
            "totals_gap": self._solver.remaining_gap(found),
            "totals_rounds": self._solver.rounds,
        }

    def _schedule(self, start: int, stop: int) -> Arrays:
        return {v: table[start:stop] for v, table in self._x.items()}

    def write(self, kept: int) -> None:
        """Write the homes' results at the model's first `kept` snapshots."""
        write_results(
            self._n,
            internals.model_positions(self._n)[:kept],
            self._fleet.take(slice(kept)),
            self._schedule(0, kept),
            {name: table[:kept] for name, table in self._multipliers.items()},
            gap=self._gap,
        )
