"""Where a case fails that has no margin left, found by tracing its curve up from a lower load."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel.arrays import CENTRE
from pypsa_prosumer.ac.points import OperatingPoints
from pypsa_prosumer.stability.contingencies import IslandOutages
from pypsa_prosumer.stability.curves import Curve
from pypsa_prosumer.stability.margins import IslandMargin
from pypsa_prosumer.stability.options import Options

# The values of λ from which a curve is begun, in turn, until one has a solution within the limits.
_LOWER_STARTS = (-0.1, -0.25, -0.5, -0.75, -0.9, -0.99, -0.999)


@dataclass(frozen=True)
class Start:
    """An island that is solved at λ = `lam`. `attempt` counts the starts that come before it."""

    margin: IslandMargin
    lam: float
    attempt: int

    def trace(self, k: int | None) -> "CurveEnd":
        """Return the end of the curve from here, under outage `k` or intact."""
        return CurveEnd(self, k, self.margin.curve(k))


@dataclass(frozen=True)
class CurveEnd:
    """A curve under the outage `k`, with the start that its λ counts from."""

    start: Start
    k: int | None
    curve: Curve

    @property
    def lam(self) -> float:
        """The limit, counted from the snapshot's own load. It is at most 0 if that failed."""
        lam = self.start.lam + self.curve.limit
        return min(lam, 0.0) if self.start.lam else lam


class LoadReduction:
    """One island in one snapshot, solved at its own load and then at lower ones.

    Less demand cannot mend a failure that exports from behind the meter cause. So if there are
    any such, the last attempts scale PV and batteries down together with all load and generation.
    """

    def __init__(
        self, points: OperatingPoints, t: int, part: IslandOutages, growth: Growth, options: Options
    ) -> None:
        self._points, self._t, self._part, self._options = points, t, part, options
        self.rates = growth.rates(part.island, points, t)
        self._growth = growth
        self._starts: dict[int, Start | None] = {}

    def _attempts(self) -> Iterator[tuple[Growth, float]]:
        yield from product([self._growth], (0.0, *_LOWER_STARTS))
        if self._growth.behind_meter.any():
            yield from product([Growth(self._points, None, "net")], _LOWER_STARTS)

    def end(self, k: int | None, first_attempt: int = 0) -> CurveEnd | None:
        """Return the end of the curve under outage `k`, from the first start that has a curve."""
        for attempt, (growth, lam) in enumerate(self._attempts()):
            if attempt < first_attempt:
                continue
            if attempt not in self._starts:
                self._starts[attempt] = self._solve(growth, lam, attempt)
            if (start := self._starts[attempt]) and (end := start.trace(k)).curve.limit > 0:
                return end
        return None

    def _solve(self, growth: Growth, lam: float, attempt: int) -> Start | None:
        points, t, island = self._points, self._t, self._part.island
        rates = growth.rates(island, points, t)
        if lam:
            points, t = points.take(slice(t, t + 1)), 0
            p_max = None if points.p_max is None else np.maximum(points.p_max, points.p)
            p, q = points.p + lam * rates.dp, points.q + lam * rates.dq
            points = replace(points, p=p, q=q, p_max=p_max)
        flow = self._options.power_flow(island, points, t)
        if not flow.solve():
            return None
        return Start(IslandMargin(flow, self._part, growth, rates, self._options), lam, attempt)


def solvable_share(
    failed: PowerFlow, part: IslandOutages, options: Options
) -> tuple[float, Hashable]:
    """Return the largest share of an island's load that has a solution, and the bus that fails.

    The share is NaN if no lower load has a solution either. The bus is then the one at which the
    search for the `failed` power flow's solution broke down.
    """
    unlimited = replace(
        options, v_min=None, v_max=None, p_limits=False, s_limits=False, method="continuation"
    )
    growth = Growth(failed.points, None, options.grow)
    end = LoadReduction(failed.points, failed.t, part, growth, unlimited).end(None, first_attempt=1)
    if end is None:
        return math.nan, failed.island.bus_name(int(failed.system.notes[CENTRE]))
    return 1.0 + end.lam, failed.island.bus_name(end.curve.centre)
