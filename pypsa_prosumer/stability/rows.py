"""One snapshot's row in the table of `assess_stability`."""

import math
from typing import Any

import numpy as np

from pypsa_prosumer.ac.growth import Growth, Pattern
from pypsa_prosumer.ac.island import PowerFlow, by_bus, find_islands
from pypsa_prosumer.ac.kernel.arrays import MAGNITUDE, STOP_REASONS
from pypsa_prosumer.ac.points import OperatingPoints
from pypsa_prosumer.stability.diagnostics import (
    implausible,
    solves_without_limits,
    warn_of_unused_options,
    worst_solvable_share,
)
from pypsa_prosumer.stability.margins import GridMargin, Limit
from pypsa_prosumer.stability.modes import find_modes
from pypsa_prosumer.stability.options import Options

# These entries of a row become warnings, and not columns.
IMPLAUSIBLE_VOLTAGES, NEEDS_LIMITS_OFF = "_implausible_voltages", "_needs_limits_off"
_NO_MARGIN = {
    "margin_mw": math.nan,
    "lambda_max": math.nan,
    "contingency": "",
    "stop_reason": "no_solution",
    "intact_margin_mw": math.nan,
    "collapse_bus": "",
    "collapse_share": math.nan,
}
_NO_STATE = {
    "min_eigenvalue": math.nan,
    "weakest_bus": "",
    **dict.fromkeys(("v_min_pu", "v_max_pu", "load_mw", "losses_mw", "buses_at_limit"), math.nan),
    "implausible": False,
    "solvable_share": 1.0,
}


class SnapshotAssessor:
    """Assesses the snapshots of one grid. The keys of `patterns` are their columns' suffixes."""

    def __init__(
        self,
        points: OperatingPoints,
        options: Options,
        patterns: dict[str, Pattern],
        participation: bool,
        ranking: bool,
    ) -> None:
        warn_of_unused_options(points, options)
        self.options, self.ranking = options, ranking
        self.islands = find_islands(points)
        self.growth = {
            key: Growth(points, pattern, options.grow) for key, pattern in patterns.items()
        }
        self.outages = options.outages(points, self.islands)
        self.buses = points.grid.buses.index.tolist()
        self.connected = np.concatenate([island.injections for island in self.islands])
        self.bus_columns = [f"participation:{bus}" for bus in self.buses if participation]
        self.outage_columns = [f"outage:{name}" for name in self.outages.names if ranking]
        self.no_margin = _NO_MARGIN | ({"limiting_branch": ""} if options.s_limits else {})
        self.island_columns = [
            [f"island_{key}:{island.name}" for key in self.no_margin]
            for island in self.islands
            if len(self.islands) > 1
        ]
        self.blank: dict[str, Any] = {"converged": False} | self.no_margin | _NO_STATE
        for suffix in self.growth:
            self.blank |= {key + suffix: value for key, value in self.no_margin.items()}
        for columns in self.island_columns:
            self.blank |= zip(columns, self.no_margin.values(), strict=True)
        self.blank |= dict.fromkeys(self.bus_columns + self.outage_columns, math.nan)

    def row(self, points: OperatingPoints, t: int) -> dict[str, Any]:
        """Return the row of snapshot `t`."""
        o, row = self.options, dict(self.blank)
        flows = [o.power_flow(island, points, t) for island in self.islands]
        solved = [flow.solve() for flow in flows]
        if not all(solved):
            failed = [flow for flow, good in zip(flows, solved, strict=True) if not good]
            row[NEEDS_LIMITS_OFF] = solves_without_limits(failed, o)
            parts = [
                part for part, good in zip(self.outages.islands, solved, strict=True) if not good
            ]
            row["solvable_share"], row["collapse_bus"] = worst_solvable_share(failed, parts, o)
            for k in np.flatnonzero(solved):  # The other islands have their margins all the same.
                margin = GridMargin(
                    [flows[k]], self.growth[""], [self.outages.islands[k]], o, 0, {}
                )
                row |= self._island(self.island_columns[k], *margin.islands[0])
            return row
        load = self.growth[""].load_mw(points, t)[self.connected].sum()
        row |= self._state(flows) | {"converged": True, "load_mw": load}
        known: dict[int, Any] = {}
        for suffix, growth in self.growth.items():
            ranked = self.ranking and not suffix
            wanted = o.n_critical if ranked else 0
            margin = GridMargin(flows, growth, self.outages.islands, o, wanted, known)
            columns = [key + suffix for key in self.no_margin]
            row |= self._margin(columns, margin.intact, margin.limit, margin.added_mw)
            for columns, limits in zip(self.island_columns, margin.islands, strict=False):
                row |= {} if suffix else self._island(columns, *limits)
            for limit in margin.ranked:
                if limit.outage is not None and math.isfinite(margin.intact.lam):
                    row[self.outage_columns[limit.outage]] = limit.mw(margin.added_mw)
        return row

    def _island(self, columns: list[str], intact: Limit, limit: Limit) -> dict[str, Any]:
        return self._margin(columns, intact, limit, limit.island.rates.added_mw)

    def _margin(
        self, columns: list[str], intact: Limit, limit: Limit, added: float
    ) -> dict[str, Any]:
        values = self.no_margin | {"stop_reason": "no_growth"}
        if math.isfinite(intact.lam):
            values = {
                "margin_mw": limit.mw(added),
                "lambda_max": limit.lam,
                "contingency": "" if limit.outage is None else self.outages.names[limit.outage],
                "stop_reason": STOP_REASONS[limit.reason],
                "intact_margin_mw": intact.mw(added),
                "collapse_bus": limit.bus,
                "collapse_share": limit.share,
            }
            if self.options.s_limits:
                values["limiting_branch"] = limit.branch(self.outages.element_names)
        return dict(zip(columns, values.values(), strict=True))

    def _state(self, flows: list[PowerFlow]) -> dict[str, Any]:
        voltage = np.concatenate([flow.state[:-1, MAGNITUDE] for flow in flows])
        losses = sum(flow.flows()[1].real.sum() for flow in flows)
        row: dict[str, Any] = {
            "v_min_pu": voltage.min(),
            "v_max_pu": voltage.max(),
            "losses_mw": losses * flows[0].island.grid.base_mva,
            "buses_at_limit": float(sum(flow.at_limit().sum() for flow in flows)),
        }
        if odd_voltages := implausible(flows):
            row |= {"implausible": True, IMPLAUSIBLE_VOLTAGES: odd_voltages}
        found = [(find_modes(flow, 1), flow) for flow in flows]
        found = [pair for pair in found if len(pair[0].eigenvalues)]
        if found:
            modes, flow = min(found, key=lambda pair: pair[0].eigenvalues[0])
            factors = by_bus([flow], [modes.participation[0]], 0.0)
            row["min_eigenvalue"] = modes.eigenvalues[0]
            row["weakest_bus"] = self.buses[factors.argmax()]
            row |= zip(self.bus_columns, factors.tolist(), strict=False)
        return row
