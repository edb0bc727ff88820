"""The margins that are under a target, each as a linear function of the dispatch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array, OperatingPoints
from pypsa_prosumer.component.carriers import is_wind_or_solar
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.capacity import STANDBY
from pypsa_prosumer.stability.contingencies import IslandOutages
from pypsa_prosumer.stability.curves import Curve
from pypsa_prosumer.stability.growth import Growth, Pattern, Rates
from pypsa_prosumer.stability.margins import IslandMargin
from pypsa_prosumer.stability.options import Options
from pypsa_prosumer.stability.sensitivity import find_prices

# The values of λ from which a curve is begun, in turn, until one has a solution within the stops.
_STARTS = (0.0, -0.1, -0.25, -0.5, -0.75, -0.9)
# Options of `assess_stability` that do not bear on the margin of given operating points.
_IGNORED = {"more_patterns", "capability", "participation", "ranking", "workers", "progress"}


@dataclass(frozen=True, eq=False)
class Shortfall:
    """One curve's margin, and its MW for each MW or Mvar more of each injection's attributes.

    `p` and `q` count all that follows from them: the share in the growth and in the losses, and
    the load that λ multiplies. `q_min` and `q_max` are also given for a stopped unit that would
    control voltage. If not even a lower load has a solution, all are 0, and so is the margin.
    """

    margin_mw: float
    contingency: str  # empty for the intact network
    stop_reason: str
    p: Array
    q: Array
    q_min: Array
    q_max: Array
    p_max: Array


@dataclass(frozen=True)
class End:
    """A curve under the outage `k` that was begun at λ = `start`."""

    margin: IslandMargin
    start: float
    k: int | None
    curve: Curve

    @property
    def lam(self) -> float:
        """The limit. A case that failed at λ = 0 has none above it."""
        lam = self.start + self.curve.limit
        return min(lam, 0.0) if self.start else lam


class Descent:
    """One island in one snapshot, at its own load and at lower ones."""

    def __init__(
        self, points: OperatingPoints, t: int, part: IslandOutages, growth: Growth, options: Options
    ) -> None:
        self._points, self._t, self._part = points, t, part
        self._growth, self._options = growth, options
        self.rates = growth.rates(part.island, points, t)
        self._margins: dict[float, IslandMargin | None] = {}

    def margins(self, highest: float = 0.0) -> Iterator[tuple[float, IslandMargin]]:
        """Yield each start up to `highest` at which the intact island has a solution."""
        for start in _STARTS:
            if start <= highest and start not in self._margins:
                self._margins[start] = self._solve(start, self.rates)
            if start <= highest and (margin := self._margins[start]) is not None:
                yield start, margin

    def _solve(self, start: float, rates: Rates) -> IslandMargin | None:
        points, t = self._points, self._t
        if start:
            points, t = points.take(slice(t, t + 1)), 0
            p_max = None if points.p_max is None else np.maximum(points.p_max, points.p)
            p, q = points.p + start * rates.dp, points.q + start * rates.dq
            points = replace(points, p=p, q=q, p_max=p_max)
        flow = self._options.power_flow(self._part.island, points, t)
        if not flow.solve():
            return None
        return IslandMargin(flow, self._part, self._growth, rates, self._options)

    def end(self, k: int | None, highest: float = 0.0) -> End | None:
        """Return the end of the curve under outage `k`, from the first start that has one."""
        for start, margin in self.margins(highest):
            curve = margin.curve(k)
            if curve.limit > 0:
                return End(margin, start, k, curve)
        return None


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
        self.growth = Growth(points, pattern)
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
        descents = [Descent(points, t, part, self.growth, self.options) for part in parts]
        added = sum(descent.rates.added_mw for descent in descents)
        enough = target_mw / added if added > 0 else -math.inf
        cases = [
            (lam, number, k, end)
            for number, descent in enumerate(descents)
            for lam, k, end in _worst_cases(descent, most, enough)
        ]
        cases.sort(key=lambda case: case[0])
        growing = np.zeros(points.p.shape[1])
        for part, descent in zip(parts, descents, strict=True):
            if descent.rates.added_mw:
                growing[part.island.injections] = self.growth.load[part.island.injections]

        found = []
        for lam, number, k, end in cases[:most]:
            if lam < enough:
                name = "" if k is None else self.outages.names[parts[number].numbers[k]]
                if isinstance(end, float):
                    end = descents[number].end(k, end)
                if end is None:
                    reason = "no_solution" if k is None else "outage_unsolvable"
                    found.append(Shortfall(0.0, name, reason, *np.zeros((5, len(growing)))))
                    continue
                rates = added * self._rates_of_lambda(points, t, end)
                rates[0] -= lam * growing
                found.append(Shortfall(lam * added, name, a.STOP_REASONS[end.curve.reason], *rates))
        return math.inf if math.isinf(cases[0][0]) else cases[0][0] * added, found

    def _rates_of_lambda(self, points: OperatingPoints, t: int, end: End) -> Array:
        """Return the change of λ by each injection's p, q, q_min, q_max and p_max."""
        margin, x = end.margin, end.curve.end
        flow, island, units = margin.flow, margin.flow.island, margin.units
        with margin.outage(end.k):
            prices = find_prices(flow, end.curve)
        at, base, lam = island.place_of, island.grid.base_mva, end.start + x[-1, a.LAMBDA]
        kept = (at >= 0) / base
        if end.k is not None and (g := end.k - len(margin.part.branch_outages)) >= 0:
            kept[margin.part.generators[g]] *= 1 - margin.part.lost_share(flow)[g]

        by_p, by_limit = prices.p[at], prices.q[at] * kept
        by_share, by_capacity = np.zeros((2, len(at)))
        by_p[units], by_capacity[units], by_share[units] = (
            prices.output,
            prices.capacity,
            prices.share,
        )
        by_p, by_q, by_share = by_p * kept, by_limit.copy(), by_share * kept
        by_weight = x[-1, a.SIGMA] * base * by_p * flow.weighted
        if points.voltage_shares is not None:
            v, shares = x[at, a.MAGNITUDE], points.voltage_shares[t].T
            by_p += prices.p[at] * kept * (shares[0] * (v - 1) + shares[1] * (v**2 - 1))
            by_q *= 1 + shares[2] * (v - 1) + shares[3] * (v**2 - 1)

        p, rates = points.p[t], margin.rates
        by_growth = lam * by_p + by_share * (rates.dp >= 0)
        by_p += self.growth.through_growth(island, p, rates.added_mw, by_growth)
        # A weight is the unit's output, so an idle unit would get one with its first MW.
        idle = island.is_generator & self._firm & (np.abs(p) <= 1e-6)
        by_p += by_weight * (idle | (points.weight[t] == p) & (p > 0))
        by_limit *= (points.controls[t] | self._would_control) & self.options.q_limits
        at_max = prices.at_max[at]
        by_capacity = by_capacity * kept + STANDBY * by_share
        by_q *= 1 + lam * self.growth.load
        return np.array([by_p, by_q, by_limit * ~at_max, by_limit * at_max, by_capacity])


def _worst_cases(
    descent: Descent, most: int, enough: float
) -> Iterator[tuple[float, int | None, End | float | None]]:
    """Yield an island's worst limits and outages, each with its end or the start that has it."""
    intact = descent.end(None)
    if intact is None:
        yield 0.0, None, None
        return
    yield intact.lam, None, intact
    margin, start = intact.margin, intact.start
    known = np.zeros(len(margin.part.numbers), bool)
    for limit in margin.limits(known, most, enough - start, distinct=True)[1:]:
        # An outage that changes nothing would repeat the intact network's shortfall.
        if margin.twin[limit.k] != limit.k or limit.lam >= intact.curve.limit * (1 - 1e-6):
            continue
        if limit.lam > 0:
            yield start + limit.lam, limit.k, start
        else:
            end = descent.end(limit.k, start - 1e-9)
            yield 0.0 if end is None else end.lam, limit.k, end
