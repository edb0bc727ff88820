"""Solve a window in which each group of homes takes a mix of the total schedules found so far.

The market's prices go to the homes, whose answers join the mix for as long as they make the window
cheaper. Any mix of a home's optimal schedules is optimal too, so the homes are exact throughout.
The answers also prove how much cheaper the window could still become.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Window
from pypsa_prosumer.rolling.acceleration.merged import Simplex
from pypsa_prosumer.rolling.options import SolveSettings
from pypsa_prosumer.rolling.solvers import AT_LOWER, BASIC, Cuts, DirectHighs, Solution
from pypsa_prosumer.rolling.totals.answers import AllAnswers, Answer

_MOST_ROUNDS, _MOST_CANDIDATES = 1000, 10
_SMOOTHING = 0.7  # the weight of the best prices so far, which damps the swings of the latest
_ROUND_OFF = 1e-9


class _Bound(NamedTuple):
    """Prices, the market's least cost at them, and the bound that the homes' answer makes of it."""

    prices: Array
    market: float
    value: float


class TotalsSolver:
    """Solves a window by adding the homes' answers to the solver that `load` makes of it.

    `meters` are the window's columns of import and of export, each snapshots by buses. The homes
    of a bus form one or more groups, and `bus_of` has the bus of each.
    """

    def __init__(
        self,
        window: Window,
        integers: Array,
        load: Callable[[Window, Array], Simplex],
        homes: AllAnswers,
        meters: Array,
        bus_of: Array,
        prices: Array,
        settings: SolveSettings,
    ) -> None:
        self._homes, self._meters, self._settings, self.prices = homes, meters, settings, prices
        self._window, self._integers, self._bus_of = window, integers, bus_of
        self._member = (bus_of[:, None] == np.arange(meters.shape[-1])).astype(float)
        self._base = base = homes.answer(prices[..., bus_of])
        self._answers, self._asked = [base], [prices]
        self._size = np.maximum(base.flows.max(axis=(0, 1)), 1e-6)
        # Each total is its first answer plus shares, of 1 at most in all, of the changes from it.
        cells, groups, self._first_row = meters.size, len(bus_of), len(window.row_lower)
        entries = np.ones(cells), (np.arange(cells), meters.ravel())
        links = sparse.csr_array(entries, shape=(cells + groups, len(window.cost)))
        flows = (base.flows @ self._member).ravel()
        bounds = np.r_[flows, np.full(groups, -np.inf)], np.r_[flows, np.ones(groups)]
        free = window.lower.copy()
        free[meters] = -np.inf  # a bound that holds anyway would blur the prices
        self._solver = load(replace(window, lower=free).with_rows(links, *bounds), integers)
        self.iterations = self._solver.iterations
        self._answer_of, self._group_of = np.empty((2, 0), int)  # of each added column
        self._penalty = 0.0  # on a total that is no mix, once the window has been infeasible
        self._highest_cost = max(float(np.abs(window.cost).max(initial=0)), 1.0)
        self._start: tuple[Array, Array] | None = None
        self._cuts: Cuts | None = None
        self._gaps: dict[int, tuple[Array, float]] = {}  # by the identity of a solution's `x`

    @property
    def rounds(self) -> int:
        """How often the homes have answered."""
        return len(self._answers)

    def start_from(self, columns: Array, rows: Array) -> None:
        """Start from statuses of the window's own columns and rows."""
        own = np.repeat([AT_LOWER, BASIC], [self._meters.size, len(self._bus_of)])
        self._solver.start_from(columns, np.append(rows, own))

    def basis(self, x: Array) -> tuple[Array, Array] | None:
        """Return the statuses after the first solve, in which the totals were fixed."""
        return self._start

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`."""
        self._cuts = cuts
        self._solver.cut(cuts)

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds, until no mix could be cheaper by more than the gap."""
        if whole.any():
            return self._search(lower, upper, whole)
        return self._relaxed(lower, upper, max(gap, self._settings.totals_gap))

    def _search(self, lower: Array, upper: Array, whole: Array) -> Solution:
        """Find whole values. Each candidate gets the answers that suit it before it is judged.

        Until one is proved good enough, the candidates are the best with the answers so far, the
        best with many more answers, and the best with any totals that no answer rules out. The
        last of these also bounds what any mix could cost.
        """
        gap = self._settings.totals_gap
        if not (relaxed := self._relaxed(lower, upper, gap)):
            return relaxed
        best, bound = Solution("infeasible"), relaxed.bound
        allowed = self._settings.options.get("mip_rel_gap", 1e-4) + gap
        for attempt in range(_MOST_CANDIDATES):
            if attempt == 1:
                self._add_extremes()
            if attempt < 2:
                candidate = self._master(lower, upper, whole)
            else:
                candidate = self._any_totals().solve(lower, upper, whole)
                bound = np.fmax(bound, candidate.bound)
            if not candidate:
                break
            value = np.round(candidate.x[self._integers])
            found = self._relaxed(np.where(whole, value, lower), np.where(whole, value, upper), gap)
            if found.objective < best.objective:
                best = replace(found, status=candidate.status)
            is_last = attempt >= 2 or candidate.status != "optimal"  # such as at a time limit
            if best and (is_last or best.objective - bound <= allowed * abs(best.objective)):
                break
        if not best:
            return best if candidate else candidate
        return replace(best, bound=min(bound, best.objective))

    def _add_extremes(self) -> None:
        """Add the answers that draw least and most in each short stretch of snapshots.

        No price asks for the few MW that would let a whole unit stop, or spare its start.
        """
        count, size = self.prices.shape[1], max(float(np.abs(self.prices).max()), 1.0)
        for length, first, sign in product((1, 3), range(count), (1, -1)):
            prices = 1e-3 * self.prices
            prices[:, first : first + length] += sign * size * np.array([[[1]], [[-1]]])
            self._ask(prices)
            self._add_columns(np.arange(len(self._bus_of)))

    def _ask(self, prices: Array) -> Answer:
        self._asked.append(prices)
        self._answers.append(self._homes.answer(prices[..., self._bus_of]))
        return self._answers[-1]

    def _any_totals(self) -> DirectHighs:
        """Return a solver of the window with all totals that no answer rules out.

        An answer shows that no schedule of a bus costs less at the prices that it was asked.
        """
        w, meters, buses = self._window, self._meters, self._meters.shape[-1]
        prices = np.array(self._asked)
        least = (list(map(self._cost, self._asked, self._answers)) @ self._member).ravel()
        row = np.arange(len(least)).reshape(-1, 1, 1, buses)
        places = (np.broadcast_to(a, prices.shape).ravel() for a in (row, meters))
        rows = sparse.csr_array((prices.ravel(), tuple(places)), shape=(len(least), len(w.cost)))
        upper = w.upper.copy()
        upper[meters] = 0.0
        np.add.at(upper, meters[..., self._bus_of], self._homes.reach())
        window = replace(w, upper=upper).with_rows(rows, least, np.full(len(least), np.inf))
        solver = DirectHighs(window, self._integers, self._settings.options)
        # One more column for each bus stands for the costs that steer its homes.
        steered = np.unique(self._bus_of[self._homes.steered_groups])
        at = (len(w.row_lower) + row[:, 0, 0, steered]).T.ravel()
        starts = np.arange(2 * len(steered) + 1) * len(prices)
        signs = np.repeat([1.0, -1.0], len(steered))
        if len(steered):
            solver.add_columns(
                signs, sparse.csc_array((np.repeat(signs, len(prices)), np.tile(at, 2), starts))
            )
        if self._cuts:
            solver.cut(self._cuts)
        return solver

    def _master(self, lower: Array, upper: Array, whole: Array) -> Solution:
        """Solve with the answers so far."""
        found = self._solver.solve(lower, upper, whole)
        if found and len(self.iterations) and self._start is None and not len(self._answer_of):
            self._start = self._solver.basis(found.x)
        if "infeasible" in found.status and not self._penalty:
            self._allow_any_total()
            found = self._solver.solve(lower, upper, whole)
        offset = float(self._base.steering.sum())
        return replace(found, objective=found.objective + offset, bound=found.bound + offset)

    def _allow_any_total(self) -> None:
        """Let totals leave the mix at a high price, which draws the answers that are missing."""
        cells, self._penalty = self._meters.size, 1e3 * self._highest_cost
        rows = self._first_row + np.tile(np.arange(cells), 2)
        matrix = sparse.csc_array((np.repeat([1.0, -1.0], cells), rows, np.arange(2 * cells + 1)))
        self._solver.add_columns(np.full(2 * cells, self._penalty), matrix)
        self._answer_of, self._group_of = (
            np.append(of, np.full(2 * cells, -1)) for of in (self._answer_of, self._group_of)
        )

    def _relaxed(self, lower: Array, upper: Array, gap: float) -> Solution:
        """Solve a linear programme, and add answers until it is within `gap` of its bound."""
        none, best = np.zeros(len(lower), bool), _Bound(self.prices, -np.inf, -np.inf)
        for _ in range(_MOST_ROUNDS):
            if not (found := self._master(lower, upper, none)):
                return found
            outside = self._outside(found)
            allowed = 0.01 * outside if outside else gap * abs(found.objective) + _ROUND_OFF
            if gap == np.inf and not outside:
                return found
            best, added = self._add_answers(found, best, allowed)
            if not added:
                break
        else:
            found = self._master(lower, upper, none)
        if self._outside(found):
            return Solution("infeasible")
        self.prices = best.prices
        bound = min(best.value, found.objective)
        self._gaps[id(found.x)] = found.x, found.objective - bound
        return replace(found, bound=bound)

    def _outside(self, found: Solution) -> float:
        """Return the penalty that a solution pays for totals that are no mix of answers."""
        missed = found.added[self._answer_of < 0]
        return self._penalty * float(missed.sum()) if (missed > 1e-7).any() else 0.0

    def _add_answers(self, found: Solution, best: _Bound, allowed: float) -> tuple[_Bound, bool]:
        """Ask the homes for answers that would make `found` cheaper by more than `allowed`.

        Return the best bound, and whether there were any.
        """
        duals = found.y[self._first_row :]
        # The dual of a total's row is what a MW more of it would cost the market.
        prices, of_mix = (
            duals[: self._meters.size].reshape(self._meters.shape),
            duals[self._meters.size :],
        )
        paid = self._cost(prices, self._base) + of_mix  # by each group's present mix
        market = found.objective - float(paid.sum())
        for weight in (_SMOOTHING, 0.0) if np.isfinite(best.value) else (0.0,):
            if found.objective - best.value <= allowed:
                break
            tried = weight * best.prices + (1 - weight) * prices
            # The market's least cost is concave in the prices, so this is a lower bound on it.
            least = weight * best.market + (1 - weight) * market if weight else market
            answer = self._ask(tried)
            if (value := least + float(self._cost(tried, answer).sum())) > best.value:
                best = _Bound(tried, least, value)
            saving = paid - self._cost(prices, answer)
            useful = saving > 1e-3 * allowed / len(saving)
            if useful.any() and found.objective - best.value > allowed:
                self._add_columns(np.flatnonzero(useful))
                return best, True
        return best, False

    def _add_columns(self, groups: Array) -> None:
        """Let these groups mix in the latest answer."""
        answer, cells = self._answers[-1], self._meters.size
        change = (answer.flows - self._base.flows)[..., groups]
        change[np.abs(change) < _ROUND_OFF * np.maximum(self._size[groups], 1.0)] = 0.0
        flow, time, column = np.nonzero(change)
        rows = np.ravel_multi_index((flow, time, self._bus_of[groups[column]]), self._meters.shape)
        values = np.r_[-change[flow, time, column], np.ones(len(groups))]
        places = (
            self._first_row + np.r_[rows, cells + groups],
            np.r_[column, np.arange(len(groups))],
        )
        cost = (answer.steering - self._base.steering)[groups]
        self._solver.add_columns(cost, sparse.csc_array((values, places)))
        self._answer_of = np.append(self._answer_of, np.full(len(groups), len(self._answers) - 1))
        self._group_of = np.append(self._group_of, groups)

    def weights(self, found: Solution) -> Array:
        """Return the share of each answer in each group's mix."""
        weights = np.zeros((len(self._answers), len(self._bus_of)))
        mixed = np.flatnonzero(self._answer_of[: len(found.added)] >= 0)
        weights[self._answer_of[mixed], self._group_of[mixed]] = np.maximum(found.added[mixed], 0)
        weights[0] = np.maximum(1 - weights.sum(axis=0), 0.0)
        return weights / weights.sum(axis=0)

    def remaining_gap(self, found: Solution) -> float:
        """Return how much cheaper than `found` another mix could be, at the same commitment."""
        excess = self._gaps[id(found.x)][1]
        return excess / abs(found.objective) if excess > _ROUND_OFF else 0.0

    def _cost(self, prices: Array, answer: Answer) -> Array:
        """Return what each group's answer costs the market."""
        return (prices[..., self._bus_of] * answer.flows).sum(axis=(0, 1)) + answer.steering
