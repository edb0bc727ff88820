"""The search for an island's worst outages, which tries the cheapest tests first.

An outage cannot be among the worst if it has a stable solution both at λ = 0 and above the limits
of the worst found so far. For most outages, one linear step from the intact solution shows that.
The others get a power flow, and only those that fail it get a continuation.
"""

import bisect
import math

import numpy as np

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.continuation import LONGEST_STEP, trace
from pypsa_prosumer.ac.kernel.events import LARGEST_DROP, next_stop
from pypsa_prosumer.ac.kernel.newton import newton_step
from pypsa_prosumer.ac.kernel.sweep import Work, sweep
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.ac.solution import (
    CLOSE,
    EXACT,
    converges_stably,
    fit_modes,
    no_path,
    restart,
    toggle_outage,
)
from pypsa_prosumer.stability.curves import Curve

# Columns of the results.
LIMIT, REASON, EVENT, CENTRE, EXTENT = range(5)
# See `_Search.allowance`.
_MOST_AHEAD, _SAFETY, _ROUGHEST = 0.02, 5.0, 0.05
# Outages are first tested at these shares of the intact limit, so that few are traced needlessly.
_LEVELS, _MANY = (0.85, 0.97), 10
_RESWEEP = 0.8  # The steps are taken again once the bound has fallen to this share.
_SMALL = 300  # nodes, up to which a second call costs more than a further Newton step
_TIE = 1e-6  # Limits this close are both found, so that the order of the search plays no part.
_HEAD_START = 0.8  # the share of the bound at which a continuation tries to begin


def no_results(count: int) -> Array:
    """Return results in which no outage has a limit."""
    results = np.zeros((count, 5))
    results[:, LIMIT] = np.inf
    return results


def find_worst(
    flow: PowerFlow,
    outages: a.Outages,
    numbers: Array,
    counts: Array,
    intact: Curve,
    solvable: Array,
    wanted: int,
    enough: float,
    grows_pv: bool,
) -> Array:
    """Return the results of the `wanted` worst outages, and of some others.

    Of equal limits, that with the lowest of `numbers` is the worst.
    `counts` is the number of identical outages that each stands for, or 0 to skip it.
    Of those whose limit is above the λ `enough`, only the very worst is wanted. `solvable` marks
    the outages that are known to have a solution at λ = 0, and gains those found to have one.
    """
    search = _Search(flow, outages, numbers, counts, intact.path, solvable, wanted, enough)
    order = np.flatnonzero(counts)
    # Growing PV relieves some limits before it reaches others, a rising voltage may pass its limit
    # and fall again, and a current is too sensitive to an error in the state. So in those cases
    # too, only a continuation is evidence.
    if grows_pv or _has_upper_limits(flow.system) or _may_hide_folds(flow.system, intact.path):
        for k in order.tolist():
            search.examine(k, trust=False)
        return search.results
    top = intact.path[-1, -1, a.LAMBDA]
    ceilings = [level * top for level in _LEVELS]
    if len(order) < _MANY * wanted:  # So many are wanted that no ceiling would hold them all.
        order = order[
            np.argsort(-search.steps(order, ceilings[-1], _ROUGHEST)[order], kind="stable")
        ]
        ceilings = []
    for ceiling in [*ceilings, math.inf]:
        search.ceiling = ceiling
        order = search.screen(order[np.isinf(search.results[order, LIMIT])])
        if search.bound < ceiling or not len(order):
            break
    return search.results


def _has_upper_limits(s: a.System) -> bool:
    return bool(len(s.ratings) or s.bus[:, a.V_CEILING].any())


def _may_hide_folds(s: a.System, states: Array) -> bool:
    """Return whether a generator at its lower limit is far above its set-point.

    It would catch a collapse, and a power flow beyond that fold would find the solution after it.
    """
    above = states[..., :-1, a.MAGNITUDE] - s.bus[:, a.V_SET]
    return bool((above[states[..., :-1, a.MODE] == a.AT_MIN] > LARGEST_DROP).any())


def _rough(ahead: float) -> float:
    """Return the tolerance for a power flow that is solved this far `ahead` of the bound in λ."""
    return min(max(math.sqrt(ahead) / _SAFETY, CLOSE), _ROUGHEST)


class _Search:
    """The worst limits so far, and the tests that an outage must pass to be left out."""

    def __init__(
        self,
        flow: PowerFlow,
        outages: a.Outages,
        numbers: Array,
        counts: Array,
        path: Array,
        solvable: Array,
        wanted: int,
        enough: float,
    ) -> None:
        self.s, self.outages, self.path = flow.system, outages, path
        self._numbers, self._counts = numbers, counts
        self._last_wanted = math.inf  # the highest number that can still be among the worst
        self._row = flow.island.sparsity.row.astype(np.uint32)
        self.solvable, self.enough, self.ceiling = solvable, enough, math.inf
        self.results, self.worst = (
            no_results(len(solvable)),
            [math.inf] * min(wanted, len(solvable)),
        )
        self.x, self._lambdas = path[0].copy(), path[:, -1, a.LAMBDA].tolist()
        self._stops = bool(len(self.s.units) or self.s.bus[:, a.V_FLOOR].any())
        self._stops |= _has_upper_limits(self.s)
        self._states: dict[float, Array | None] = {0.0: path[0]}

    @property
    def bound(self) -> float:
        """The λ above which an outage's limit is of no interest."""
        return min(max(self.worst[0], min(self.worst[-1], self.enough)), self.ceiling)

    def allowance(self, bound: float) -> tuple[float, float]:
        """Return a λ a little above `bound`, and the last step that a power flow there may leave.

        A step of size h leaves an error that is worth about h² in λ, so a rough solution further
        up shows as much as an exact one at `bound`. That does not hold past a volt-var corner.
        """
        ahead = min(0.4 * (self._lambdas[-1] - bound) / (1.0 + bound), _MOST_AHEAD)
        if not ahead > 0.0 or len(self.s.volt_var):
            return bound, CLOSE
        return bound + ahead * (1.0 + bound), _rough(ahead)

    def _intact(self, lam: float) -> Array | None:
        """Return a state near the intact solution at `lam`, if the path gets that far."""
        if lam not in self._states:
            point, state = bisect.bisect_right(self._lambdas, lam), None
            if point < len(self.path):
                before, after = self.path[point - 1 : point + 1]
                low, high = self._lambdas[point - 1 : point + 1]
                state = before.copy()
                state[:, :2] += (lam - low) / (high - low) * (after - before)[:, :2]
            self._states[lam] = state
        return self._states[lam]

    def _stopped(self) -> bool:
        return self._stops and not next_stop(self.s, self.x)[1] > 0.0

    def _carries(self, k: int, lam: float, tolerance: float) -> bool:
        """Return whether one power flow finds a solution at `lam` under the applied outage `k`."""
        start, x = self._intact(lam), self.x
        if start is None:
            return False
        x[:] = start
        if self.outages.bus[k] >= 0:
            fit_modes(self.s, x, start[:-1, a.MODE])
        return converges_stably(self.s, x, tolerance) and not self._stopped()

    def screen(self, order: Array) -> Array:
        """Find the limits below the bound among `order`. Return it with the likely worst first."""
        cleared, done, swept = np.zeros(len(self.solvable), bool), 0, math.inf
        while done < len(order):
            rest, bound = order[done:], self.bound
            if bound < _RESWEEP * swept:
                above, rough = self.allowance(swept := bound)
                sizes = self.steps(rest[~cleared[rest]], above, rough)
                sizes[cleared] = 0.0
                cleared = sizes < rough
                unknown, spare = rest[~self.solvable[rest]], _rough(above)
                self.solvable |= self.steps(unknown, 0.0, spare) < spare
                # Those that need nothing more go last.
                keys = (-sizes[rest], (cleared & self.solvable)[rest])
                rest[:] = rest[np.lexsort(keys)]
            k = int(rest[0])
            if cleared[k] and self.solvable[k]:
                break
            self.examine(k, cleared[k])
            done += 1
        return order

    def examine(self, k: int, cleared: bool = False, *, trust: bool = True) -> None:
        """Find the limit of outage `k`, unless it is above the bound. `cleared` says that it is.

        Without `trust`, no power flow above λ = 0 counts as evidence.
        """
        if self._numbers[k] > self._last_wanted:
            return
        s, x, bound = self.s, self.x, self.bound
        toggle_outage(s, self.outages, k)
        harmless = trust and (cleared or self._gets_to(k, bound))
        start = _HEAD_START * min(bound, self._lambdas[-1])
        solved = trust and self.solvable[k]
        solved = solved and (harmless or (start > 0.0 and self._carries(k, start, CLOSE)))
        if not solved:
            solved = restart(s, self.path[0], x)
            harmless = harmless or bound == 0.0
            harmless = harmless and not (solved and (self._stopped() or _may_hide_folds(s, x)))
        if not solved:
            self._note(k, 0.0, a.UNSOLVABLE)
        elif not harmless:
            stop = math.inf if trust else bound + _TIE * (1.0 + bound)
            reason, _ = trace(s, x, stop, LONGEST_STEP, no_path(x))
            if reason not in (a.UNBOUNDED, a.ARRIVED):
                self._note(k, x[-1, a.LAMBDA], reason)
        self.solvable[k] = solved and self.results[k, LIMIT] > 0.0
        toggle_outage(s, self.outages, k)

    def _gets_to(self, k: int, bound: float) -> bool:
        """Return whether the applied outage `k` has a solution at or above `bound`."""
        above, rough = self.allowance(bound)
        if bound == 0.0 or (rough > CLOSE and len(self.x) > _SMALL):
            return self._carries(k, above, rough) or (
                bound > 0.0 and self._carries(k, bound, CLOSE)
            )
        return self._carries(k, bound, CLOSE)

    def _note(self, k: int, limit: float, reason: int) -> None:
        limit = max(float(limit), 0.0)
        self.results[k] = limit, reason, *self.s.notes[a.EVENT : a.EXTENT + 1]
        for _ in range(self._counts[k]):
            bisect.insort(self.worst, limit)
            self.worst.pop()
        if limit == 0.0 and len(self.worst) == 1:  # No limit is lower, so only a tie can matter.
            self._last_wanted = self._numbers[k]

    def steps(self, order: Array, lam: float, rough: float) -> Array:
        """Return the size of the step that each outage in `order` takes from the intact path."""
        s, start, n = self.s, self._intact(lam), len(self.s.bus)
        sizes = np.full(len(self.solvable), np.inf)
        if start is None or not len(order) or not converges_stably(s, x := start.copy(), EXACT):
            return sizes
        newton_step(s, x, a.AT_LAMBDA, a.NO_EVENT)
        self._states[lam] = x
        work = Work(
            controlled=np.flatnonzero(s.bus[:, a.Q_MAX] > s.bus[:, a.Q_MIN]),
            factors=s.factors.copy(),
            intact_slack=s.sides[2::3].reshape(n, 2).copy(),
            slack=np.zeros((n, 2)),
            step=np.empty((n, 2)),
            correction=np.empty((n, 2)),
            bend=np.empty(n, complex),
            row=self._row,
            rows=np.empty_like(s.every),
            buses=np.empty_like(s.every),
            marked=np.zeros(n, bool),
            modes=np.empty_like(x),
            estimate=np.empty_like(x),
        )
        sweep(s, self.outages, order, x, rough, work, sizes)
        return sizes
