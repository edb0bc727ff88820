"""The loading limit of one operating point, intact and under its worst outages."""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pypsa_prosumer.ac.growth import Growth, Rates, grows_only_at_slack
from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.ac.solution import restart, toggle_outage
from pypsa_prosumer.stability.capacity import list_units
from pypsa_prosumer.stability.contingencies import IslandOutages
from pypsa_prosumer.stability.curves import Curve, failed_curve, trace_curve
from pypsa_prosumer.stability.options import Options
from pypsa_prosumer.stability.screening import LIMIT, find_worst, no_results


@dataclass(frozen=True)
class Limit:
    """Where one curve ends. `k` is its outage's number on the island, and `outage` in the grid."""

    island: "IslandMargin"
    k: int | None
    outage: int | None
    lam: float
    reason: int
    event: int
    centre: int
    extent: float

    def mw(self, added_mw: float) -> float:
        """Return the margin, given the load that λ = 1 adds. It is NaN if there is no limit."""
        return self.lam * added_mw if math.isfinite(self.lam) else math.nan

    @property
    def located(self) -> bool:
        """Whether the curve ends at a particular bus, which running out of capacity does not."""
        return self.reason not in (a.CAPACITY_LIMIT, a.UNBOUNDED)

    @property
    def bus(self) -> Hashable:
        """The bus whose voltage gives way most, or an empty name."""
        return self.island.flow.island.bus_name(self.centre) if self.located else ""

    def branch(self, element_names: list[str]) -> str:
        """Return the name of the branch that reaches its rating, or an empty name."""
        if self.reason != a.THERMAL_LIMIT:
            return ""
        s = self.island.flow.system
        return element_names[int(s.ratings[self.event - 2 * len(s.bus), a.ELEMENT])]

    @property
    def share(self) -> float:
        """The share of the island's load that is at buses whose voltage gives way."""
        load = float(self.island.flow.system.bus[:, a.LOAD].sum())
        return min(self.extent / load, 1.0) if self.located and load else math.nan


class IslandMargin:
    """The curves of one solved island for one growth pattern."""

    def __init__(
        self, flow: PowerFlow, part: IslandOutages, growth: Growth, rates: Rates, options: Options
    ) -> None:
        self.flow, self.part, self.rates, self.options = flow, part, rates, options
        self.growth = growth
        self.units, self.start, self.solved = np.empty(0, int), flow.state, True
        load = np.maximum(growth.load_mw(flow.points, flow.t), 0.0)
        flow.system.bus[:, a.LOAD] = flow.island.total(load)
        if options.p_limits:
            self.units, table = list_units(flow, growth, rates)
            flow.grow(rates.dp, rates.dq, table)
            # Units that are full pass on their share of the losses.
            self.start = flow.state.copy()
            self.solved = restart(flow.system, flow.state, self.start)
        else:
            flow.grow(rates.dp, rates.dq)
        if grows_only_at_slack(flow):
            flow.grow(0.0 * rates.dp, 0.0 * rates.dq)

    @cached_property
    def intact(self) -> Curve:
        """The curve without any outage."""
        return (
            trace_curve(self.flow, self.start, self.options)
            if self.solved
            else failed_curve(self.flow)
        )

    @cached_property
    def _built(self) -> tuple[a.Outages, Array]:
        return self.part.build(self.flow, self.units)

    @property
    def twin(self) -> Array:
        """For each outage the first that is identical to it, or -1 if it changes nothing."""
        return self._built[1]

    @contextmanager
    def outage(self, k: int | None) -> Iterator[None]:
        """Apply outage `k` to the system within a `with` block."""
        if k is not None:
            toggle_outage(self.flow.system, self._built[0], k)
        try:
            yield
        finally:
            if k is not None:
                toggle_outage(self.flow.system, self._built[0], k)

    def curve(self, k: int | None) -> Curve:
        """Return the curve under outage `k`, or the intact one."""
        if k is None or not self.solved:
            return self.intact
        flow, x = self.flow, self.start.copy()
        with self.outage(k):
            solved = restart(flow.system, self.start, x)
            return trace_curve(flow, x, self.options) if solved else failed_curve(flow)

    def limits(
        self, known: Array, wanted: int, enough: float = math.inf, *, distinct: bool = False
    ) -> list[Limit]:
        """Return the intact limit, and then at least the `wanted` worst outages', in order.

        `known` carries over, from one pattern to the next, which outages have a solution.
        With `distinct`, identical outages count as one of those wanted. If `wanted` is 0, the
        worst outage is looked for only where it can be worse than the intact network.
        """
        curve, numbers = self.intact, self.part.numbers
        found = [Limit(self, None, None, curve.limit, curve.reason, *curve.place)]
        if not len(numbers) or not self.solved or (curve.limit == 0 and not wanted):
            return found
        outages, twin = self._built
        counts = np.bincount(twin[twin >= 0], minlength=len(twin))
        counts = np.minimum(counts, 1) if distinct else counts
        if self.options.method == "stepping":
            results = no_results(len(twin))
            for k in np.flatnonzero(counts).tolist():
                curve = self.curve(k)
                results[k] = curve.limit, curve.reason, *curve.place
        else:
            results = find_worst(
                self.flow,
                outages,
                numbers,
                counts,
                curve,
                known,
                max(wanted, 1),
                enough,
                self.growth.pv is not None,
            )
        limit = np.where(twin >= 0, results[twin, LIMIT], np.inf)
        listed = min(np.isfinite(limit).sum(), len(limit) if distinct else max(wanted, 1))
        for k in np.lexsort((numbers, limit))[:listed].tolist():
            lam, reason, event, centre, extent = results[twin[k]].tolist()
            place = int(event), int(centre), extent
            found.append(Limit(self, k, int(numbers[k]), lam, int(reason), *place))
        return found


def binding(intact: Limit, ranked: list[Limit]) -> Limit:
    """Return the worst outage's limit, unless it differs from the intact one only by rounding."""
    return ranked[0] if ranked and ranked[0].lam < intact.lam * (1 - 1e-6) else intact


class GridMargin:
    """The limits of all solved islands for one growth pattern. The weakest island sets λ.

    `wanted` is the number of outages to rank. `known` marks, for each island, the outages that have
    a solution at λ = 0. It is updated, so that the next pattern need not solve them again.
    """

    def __init__(
        self,
        flows: list[PowerFlow],
        growth: Growth,
        parts: list[IslandOutages],
        options: Options,
        wanted: int,
        known: dict[int, Array],
    ) -> None:
        self.added_mw = 0.0
        self.islands: list[tuple[Limit, Limit]] = []  # the intact limit, and the binding one
        ranked: list[Limit] = []
        for number, (flow, part) in enumerate(zip(flows, parts, strict=True)):
            rates = growth.rates(flow.island, flow.points, flow.t)
            memory = known.setdefault(number, np.zeros(len(part.numbers), bool))
            intact, *worst = IslandMargin(flow, part, growth, rates, options).limits(memory, wanted)
            self.added_mw += rates.added_mw
            self.islands.append((intact, binding(intact, worst)))
            ranked += worst
        ranked.sort(key=lambda limit: (limit.lam, limit.outage))
        self.ranked = ranked[:wanted]
        self.intact = min((intact for intact, _ in self.islands), key=lambda limit: limit.lam)
        self.limit = binding(self.intact, ranked)
