"""The loading limit of one operating point, intact and under its worst outages."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.island import PowerFlow
from pypsa_prosumer.grid.kernel import arrays as a
from pypsa_prosumer.grid.kernel.continuation import LONGEST_STEP
from pypsa_prosumer.grid.kernel.outages import follow, restart, screen, toggle
from pypsa_prosumer.grid.kernel.power_flow import solve_plainly
from pypsa_prosumer.grid.points import Array
from pypsa_prosumer.stability.contingencies import Contingencies, IslandOutages
from pypsa_prosumer.stability.growth import Growth

_PATH_POINTS = 200
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Search:
    """How limits are looked for."""

    method: str = "continuation"
    step: float = 0.01
    n_critical: int = 1
    longest: float = LONGEST_STEP

    def __post_init__(self) -> None:
        if self.method not in ("continuation", "stepping"):
            raise InputError(f"method is {self.method!r}. Choose 'continuation' or 'stepping'.")
        if not isinstance(self.step, Real) or not 0 < self.step < math.inf:
            raise InputError(f"step is {self.step!r}. Give an increase of λ above 0, such as 0.01.")
        if not isinstance(self.n_critical, Integral) or self.n_critical < 1:
            raise InputError(f"n_critical is {self.n_critical!r}. Give a whole number above 0.")


@dataclass(frozen=True)
class Curve:
    """The states along one curve, and where and why it ends."""

    path: Array
    limit: float
    reason: int


class Margin:
    """The limits of solved islands for one growth pattern.

    `known` holds an array for each island, which carries over what does not depend on the pattern.
    """

    def __init__(
        self,
        flows: list[PowerFlow],
        growth: Growth,
        contingencies: Contingencies,
        search: Search,
        known: dict[int, Array],
    ) -> None:
        self._flows, self._search = flows, search
        self.added_mw = 0.0
        self.intact: list[Curve] = []
        self._outages: dict[int, tuple[int, a.Outages, int]] = {}
        limits = np.full(len(contingencies.names), np.inf)
        self.reasons = np.zeros(len(limits), int)
        for number, (flow, part) in enumerate(zip(flows, contingencies.islands, strict=True)):
            added, dp = growth.apply(flow)
            self.added_mw += added
            self.intact.append(self._curve(flow, flow.state.copy()))
            if len(part.numbers):
                outages, twin = part.build(flow, dp)
                memory = known.setdefault(number, np.zeros(len(twin), int))
                limit, reason = self._rank(flow, part, outages, twin, memory)
                limits[part.numbers] = np.where(twin >= 0, limit[twin], np.inf)
                self.reasons[part.numbers] = reason[twin]
                k = int(limits[part.numbers].argmin())
                self._outages[int(part.numbers[k])] = (number, outages, k)

        self.limits = limits
        ranked = np.argsort(limits, kind="stable")[: search.n_critical]
        self.ranked = ranked[np.isfinite(limits[ranked])]
        self.island = int(np.argmin([curve.limit for curve in self.intact]))
        weakest = self.intact[self.island]
        self.intact_limit, self.limit, self.reason = weakest.limit, weakest.limit, weakest.reason
        self.outage: int | None = None
        # An outage that changes nothing differs from the intact limit only by rounding.
        if len(self.ranked) and limits[self.ranked[0]] < self.limit * (1 - 1e-6):
            self.outage = int(self.ranked[0])
            self.limit, self.reason = float(limits[self.outage]), int(self.reasons[self.outage])
            self.island = self._outages[self.outage][0]

    def binding_curve(self) -> Curve:
        """Return the curve that sets the margin."""
        if self.outage is None:
            return self.intact[self.island]
        number, outages, k = self._outages[self.outage]
        return self._outage_curve(self._flows[number], outages, k)

    def _curve(self, flow: PowerFlow, x: Array) -> Curve:
        if self._search.method == "stepping":
            return _step_until_divergence(flow.system, x, self._search.step)
        path = np.empty((_PATH_POINTS, *x.shape))
        reason, count = follow(flow.system, x, self._search.longest, path)
        limit = math.inf if reason == a.UNBOUNDED else max(float(x[-1, a.LAMBDA]), 0.0)
        return Curve(path[:count], limit, reason)

    def _outage_curve(self, flow: PowerFlow, outages: a.Outages, k: int) -> Curve:
        x = flow.state.copy()
        toggle(flow.system, outages, k)
        solved = restart(flow.system, flow.state, x, flow.no_path)
        curve = self._curve(flow, x) if solved else Curve(flow.no_path, 0.0, a.UNSOLVABLE)
        toggle(flow.system, outages, k)
        return curve

    def _rank(
        self, flow: PowerFlow, part: IslandOutages, outages: a.Outages, twin: Array, known: Array
    ) -> tuple[Array, Array]:
        """Return the limits of an island's worst outages, infinity for others, and the reasons."""
        limit, reason = np.full(len(twin), np.inf), np.zeros(len(twin), int)
        order = np.flatnonzero(twin == np.arange(len(twin)))
        if self._search.method == "stepping":
            for k in order.tolist():
                curve = self._outage_curve(flow, outages, k)
                limit[k], reason[k] = curve.limit, curve.reason
            return limit, reason
        path = self.intact[-1].path
        order = order[np.argsort(_first_order_change(flow, part, outages, path[-1])[order])]
        worst = np.full(min(self._search.n_critical, len(twin)), np.inf)
        screen(flow.system, outages, order, path, flow.state.copy(), known, worst, limit, reason)
        return limit, reason


def _first_order_change(
    flow: PowerFlow, part: IslandOutages, outages: a.Outages, x: Array
) -> Array:
    """Estimate how each outage changes the limit, so that the likely worst are traced first.

    The tangent at the nose stands in for the Jacobian's left null vector.
    """
    s = flow.system
    v = x[:-1, a.MAGNITUDE] * np.exp(1j * x[:-1, a.ANGLE])
    null = s.tangent[:-1, a.ANGLE] - 1j * s.tangent[:-1, a.MAGNITUDE] / x[:-1, a.MAGNITUDE]
    row, column = flow.island.sparsity.row[outages.position], s.column[outages.position]
    lost = v[row] * np.conj((outages.y - s.y[outages.position]) * v[column])
    change = np.bincount(part.owner, (null[row] * lost).real, len(outages.bus))
    return change * np.sign((null * (s.bus[:, a.DP] + 1j * s.bus[:, a.DQ])).real.sum())


def _step_until_divergence(system: a.System, x: Array, step: float) -> Curve:
    """Raise λ in equal steps, each a plain power flow from the last, until one fails."""
    probe = x.copy()
    if follow(system, probe, LONGEST_STEP, np.empty((0, *x.shape)))[0] == a.UNBOUNDED:
        return Curve(x[None].copy(), math.inf, a.UNBOUNDED)
    path = [x.copy()]
    for count in range(1, _MOST_STEPS):
        x[-1, a.LAMBDA] = count * step
        if not solve_plainly(system, x, False):
            return Curve(np.array(path), (count - 1) * step, a.DIVERGED)
        path.append(x.copy())
    return Curve(np.array(path), count * step, a.STALLED)
