"""The margins that are under a target, each as a linear function of the dispatch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pypsa_prosumer.ac.growth import Growth, Pattern
from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array, OperatingPoints
from pypsa_prosumer.component.carriers import is_wind_or_solar
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.capacity import STANDBY
from pypsa_prosumer.stability.load_reduction import CurveEnd, LoadReduction, Start
from pypsa_prosumer.stability.options import Options
from pypsa_prosumer.stability.sensitivity import limit_sensitivities

# Options of `assess_stability` that do not bear on the margin of given operating points.
_IGNORED = {"more_patterns", "capability", "participation", "ranking", "workers", "progress"}


@dataclass(frozen=True, eq=False)
class Shortfall:
    """One curve's margin, and its derivatives in MW by each injection's attributes.

    `p` and `q` include their indirect effects: on the shares in the growth and in the losses, and
    on the load that λ multiplies. `q_min` and `q_max` are also given for a stopped unit that would
    control voltage. If no lower load has a solution either, the margin and all derivatives are 0.
    """

    margin_mw: float
    contingency: str  # empty for the intact network
    stop_reason: str
    by_exports: bool  # whether it takes less PV, and not less demand, to find a solution
    p: Array
    q: Array
    q_min: Array
    q_max: Array
    p_max: Array


class Shortfalls:
    """Finds the shortfalls of any snapshots that share the grid and injections of `points`.

    The keywords are those of `assess_stability`. The method is always continuation.
    """

    def __init__(self, points: OperatingPoints, *, pattern: Pattern = None, **options: Any) -> None:
        known = {field.name for field in fields(Options)} - {"longest"}
        for name in options.keys() - known - _IGNORED:
            raise InputError(
                f"{name!r} is no option of assess_stability. Choose from "
                f"{', '.join(sorted({'pattern', 'capability', *known}))}."
            )
        given = Options(**{name: options[name] for name in known & options.keys()})
        self.options = replace(given, method="continuation")
        self.growth = Growth(points, pattern, self.options.grow)
        if self.growth.pv is not None:
            raise InputError(
                f"pattern is {pattern!r}, but a dispatch can only keep a margin of added demand. "
                "Choose a pattern that grows load, and find the hosting capacity afterwards with "
                "assess_stability."
            )
        self.outages = self.options.outages(points, find_islands(points))
        table = points.injections
        self._would_control = table.get("wants_control", table["node"] < 0).eq(True).to_numpy()
        self._firm = ~is_wind_or_solar(table.get("carrier", table["role"]).astype(str))

    def find(
        self, points: OperatingPoints, t: int, target_mw: float, most: int = 3
    ) -> tuple[float, list[Shortfall]]:
        """Return the least margin of snapshot `t`, and the `most` worst under `target_mw`.

        A margin is negative where only a lower load has a solution, and infinite where nothing
        grows. Of identical outages, such as parallel circuits, the first stands for all.
        """
        parts = self.outages.islands
        reductions = [LoadReduction(points, t, part, self.growth, self.options) for part in parts]
        added = sum(reduction.rates.added_mw for reduction in reductions)
        enough = target_mw / added if added > 0 else -math.inf
        cases = [
            (lam, number, k, end)
            for number, reduction in enumerate(reductions)
            for lam, k, end in _worst_cases(reduction, most, enough)
        ]
        cases.sort(key=lambda case: case[0])
        growing = np.zeros(points.p.shape[1])
        for part, reduction in zip(parts, reductions, strict=True):
            if reduction.rates.added_mw:
                growing[part.island.injections] = self.growth.load_by_p[part.island.injections]

        found = []
        for lam, number, k, end in cases[:most]:
            if lam < enough:
                name = "" if k is None else self.outages.names[parts[number].numbers[k]]
                if isinstance(end, Start):
                    end = end.trace(k)
                if end is None:
                    reason = "no_solution" if k is None else "outage_unsolvable"
                    found.append(Shortfall(0.0, name, reason, False, *np.zeros((5, len(growing)))))
                    continue
                rates = added * self._rates_of_lambda(points, t, end)
                reason = a.STOP_REASONS[end.curve.reason]
                if by_exports := end.start.margin.growth is not self.growth:
                    # The export that can flow is the share 1 + λ of the present one, so
                    # λ / (1 + λ) is nearly linear in the dispatch, where λ is not.
                    margin, rates = added * lam / (1 + lam), rates / (1 + lam) ** 2
                else:
                    margin = added * lam
                    rates[0] -= lam * growing
                found.append(Shortfall(margin, name, reason, by_exports, *rates))
        return math.inf if math.isinf(cases[0][0]) else cases[0][0] * added, found

    def _rates_of_lambda(self, points: OperatingPoints, t: int, end: CurveEnd) -> Array:
        """Return the change of λ by each injection's p, q, q_min, q_max and p_max."""
        margin, x = end.start.margin, end.curve.end
        flow, island, units = margin.flow, margin.flow.island, margin.units
        with margin.outage(end.k):
            found = limit_sensitivities(flow, end.curve)
        at, base, lam = island.place_of, island.grid.base_mva, end.start.lam + x[-1, a.LAMBDA]
        kept = (at >= 0) / base
        if end.k is not None and (g := end.k - len(margin.part.branch_outages)) >= 0:
            kept[margin.part.generators[g]] *= 1 - margin.part.lost_share(flow)[g]

        by_p, by_limit = found.p[at], found.q[at] * kept
        by_share, by_capacity = np.zeros((2, len(at)))
        by_p[units], by_capacity[units], by_share[units] = (
            found.output,
            found.capacity,
            found.share,
        )
        by_p, by_q, by_share = by_p * kept, by_limit.copy(), by_share * kept
        by_weight = x[-1, a.SIGMA] * base * by_p * flow.weighted
        if points.voltage_shares is not None:
            v, shares = x[at, a.MAGNITUDE], points.voltage_shares[t].T
            by_p += found.p[at] * kept * (shares[0] * (v - 1) + shares[1] * (v**2 - 1))
            by_q *= 1 + shares[2] * (v - 1) + shares[3] * (v**2 - 1)

        p, rates = points.p[t], margin.rates
        by_growth = lam * by_p + by_share * (rates.dp >= 0)
        by_p += margin.growth.chain_rule(island, points, t, rates.added_mw, by_growth)
        # A weight is the unit's output, so an idle unit would get one with its first MW.
        idle = island.is_generator & self._firm & (np.abs(p) <= 1e-6)
        by_p += by_weight * (idle | (points.weight[t] == p) & (p > 0))
        by_limit *= (points.controls[t] | self._would_control) & self.options.q_limits
        at_max = found.at_max[at]
        by_capacity = by_capacity * kept + STANDBY * by_share
        by_q *= 1 + lam * margin.growth.load
        return np.array([by_p, by_q, by_limit * ~at_max, by_limit * at_max, by_capacity])


def _worst_cases(
    reduction: LoadReduction, most: int, enough: float
) -> Iterator[tuple[float, int | None, CurveEnd | Start | None]]:
    """Yield an island's worst limits and outages, each with its end or the start to trace from."""
    intact = reduction.end(None)
    if intact is None:
        yield 0.0, None, None
        return
    yield intact.lam, None, intact
    start, margin = intact.start, intact.start.margin
    known = np.zeros(len(margin.part.numbers), bool)
    for limit in margin.limits(known, most, enough - start.lam, distinct=True)[1:]:
        # An outage that changes nothing would repeat the intact network's shortfall.
        if margin.twin[limit.k] != limit.k or limit.lam >= intact.curve.limit * (1 - 1e-6):
            continue
        if limit.lam > 0:
            yield start.lam + limit.lam, limit.k, start
        else:
            end = reduction.end(limit.k, start.attempt + 1)
            yield 0.0 if end is None else end.lam, limit.k, end
