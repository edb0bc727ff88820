"""Keep a voltage stability margin in a window of the rolling horizon, by adding cuts.

Each round assesses the window's solution, makes a linear estimate of each margin that is below or
near the target, and solves again with those estimates held above it. The best round is kept. Only
the dispatch passes from one window to the next, so a run can be resumed at any window.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, objective_weights
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.rolling.commitment import commit
from pypsa_prosumer.rolling.fixed_history import memory
from pypsa_prosumer.rolling.margin.estimates import Estimates
from pypsa_prosumer.rolling.margin.margin_target import Target
from pypsa_prosumer.rolling.margin.trial import SnapshotMargin, Trials
from pypsa_prosumer.rolling.rounding import Integers
from pypsa_prosumer.rolling.solvers import Solution, Solver

_ROUNDS, _PATIENCE = 20, 6  # the most rounds, and the most in a row that bring no better one
_AHEAD = 12  # snapshots of the overlap that get cuts, unless units' times reach further
# These three are shares of a snapshot's `scale`, which is about its target.
_CLEAR = 1e-3  # cuts aim this far above the target, since margins approach it from below
_MOST_EXTRA = 0.1  # and up to this much further where they keep falling short
_MISS = 0.05  # when rounds are compared, this much is added to every shortfall
# Margins wider than the target get more rounds, if those may save this share of the cost.
_WORTH = {"rounded": 2e-3, "integer": 2e-4, "relaxed": 2e-4}
_MOST_TRIMS = 5


@dataclass(frozen=True)
class Round:
    """A solution and, by snapshot, its margins, the cuts' duals and the MW that it left unmet."""

    found: Solution
    margins: Array
    duals: Array
    slack: Array


class MarginCuts:
    """Enforces a target in each window of a model. `outcome` describes the latest window."""

    def __init__(
        self, n: pypsa.Network, programme: Programme, target: Target, mode: str, past: int
    ) -> None:
        self.programme, self.mode = programme, mode
        self.trials = Trials(n, programme, target, past)
        self.weight = objective_weights(n, Axes(n, pd.Index(["margin"])))[:, 0]
        self.price, self._ahead = target.price, max(_AHEAD, memory(n))
        self.outcome: dict[str, Any] = {}

    def enforce(
        self,
        solver: Solver,
        window: Window,
        integers: Integers,
        first: Solution,
        span: tuple[int, int, int],
    ) -> Solution:
        """Return the best solution with cuts, starting from the `first` that `solver` found."""
        start, kept, stop = span

        def cost(found: Solution) -> float:
            x = self.programme.with_window(window, found.x)
            return self.programme.cost_between(start, kept, (kept - start) / (stop - start), x)

        before, times = cost(first), np.arange(start, min(kept + self._ahead, stop))
        search = _CutRounds(self, window, times, kept, first)
        search.run(solver, integers, _WORTH[self.mode] * abs(before))
        best, weight = search.rounds[search.best()], self.weight[start:kept]
        duals = np.maximum(best.duals[: len(weight)], 0.0)
        self.outcome = {
            "added_cost": cost(best.found) - before + self._passed_on(window, first, best, kept),
            "rounds": len(search.rounds) - 1,
            "prices": np.divide(duals, weight, np.zeros(len(weight)), where=weight > 0),
            "penalties": self.price * weight,
        }
        return best.found

    def _passed_on(self, window: Window, first: Solution, best: Round, kept: int) -> float:
        """Return what the changes before `kept` cost later snapshots, at the duals of `first`.

        Otherwise a window that empties storage to keep its margin would seem to save money.
        """
        programme = self.programme
        later = np.flatnonzero(programme.row_time[window.rows] >= kept)
        duals = first.y[window.rows[later] if first.reduced is None else later]
        change = (best.found.x - first.x) * (programme.time[window.columns] < kept)
        return -float(np.nan_to_num(duals) @ (window.matrix[later] @ change))


class _CutRounds:
    """The rounds of one window. Its arrays run over `times`, of which the first are kept."""

    def __init__(
        self, cuts: MarginCuts, window: Window, times: Array, kept: int, first: Solution
    ) -> None:
        self._cuts, self._window, self._times, self._kept = cuts, window, times, kept
        self._penalty = cuts.price * cuts.weight[times]
        self._estimates, self._seen = Estimates(window), self._assess(first, np.zeros(len(times)))
        margins, self._target, self._scale = np.array([a[:3] for a in self._seen]).T
        self._extra, nothing = np.zeros((2, len(times)))
        self._expected = margins
        self.rounds = [Round(first, margins, nothing, nothing)]
        # `rounded` is for speed. It aims high at once, keeps the units that a round has started,
        # and trusts the first estimates of the snapshots that the next window will assess anyway.
        self._quick = cuts.mode == "rounded"
        self._units_held = False

    def _assess(self, found: Solution, duals: Array) -> list[SnapshotMargin]:
        x = self._cuts.programme.with_window(self._window, found.x)
        return list(self._cuts.trials.assess(x, self._times[: len(duals)], duals > 0))

    def best(self) -> int:
        """Return the round with the least cost and penalty, by its assessed margins."""
        missing = np.maximum(self._target - np.array([r.margins for r in self.rounds]), 0.0)
        missing += _MISS * self._scale * (missing > 0) * (self._times < self._kept)
        return int(np.argmin([r.found.objective for r in self.rounds] + missing @ self._penalty))

    def run(self, solver: Solver, integers: Integers, worth: float) -> None:
        """Add rounds until no margin that can be raised is short, or the rounds stop improving."""
        trims = 0
        while len(self.rounds) <= min(_ROUNDS, self.best() + _PATIENCE):
            last, clear = self.rounds[-1], _CLEAR * self._scale
            surplus, unmet = last.margins - self._target, last.slack > 1e-6
            seen = np.arange(len(surplus)) < len(self._seen)
            if self._unfinished().any():
                to_correct = unmet
                if self._quick or len(self.rounds) > 2:
                    more = 0.5 * np.maximum(-surplus, 0.0) * ~unmet
                    self._extra = np.minimum(self._extra + more, _MOST_EXTRA * self._scale)
            else:
                saving = self._savings() * seen
                if saving.sum() <= worth or (trims := trims + 1) > _MOST_TRIMS:
                    return
                to_correct = saving > 0
                self._extra[to_correct] = 0.0
            self._estimates.correct(
                last.found.x, np.where(to_correct & seen, last.margins, -np.inf)
            )
            self._estimates.add(last.found.x, self._seen)
            if not self._estimates.matrix.nnz:  # only earlier windows could have helped
                return
            solver.cut(self._estimates.cuts(self._target + clear + self._extra, self._penalty))
            if not self._solve(solver, integers):
                return

    def _unfinished(self) -> Array:
        """Return which of the snapshots last assessed are short of a margin that can be raised."""
        last, count = self.rounds[-1], len(self._seen)
        margins = last.margins[:count]
        short = (margins < self._target[:count]) & [a.responds for a in self._seen]
        # If the solver paid the penalty on an estimate that proved right, it would do so again.
        chose = short & (last.slack[:count] > 1e-6) & (not self._units_held)
        error = np.abs(margins[chose] - self._expected[:count][chose])
        short[chose] = error > _CLEAR * self._scale[:count][chose]
        return short

    def _savings(self) -> Array:
        """Return an estimate of what each snapshot's margin above the target has cost."""
        first, last, clear = self.rounds[0], self.rounds[-1], _CLEAR * self._scale
        margins = np.minimum(last.margins, self._target + 10 * self._scale)
        surplus = margins - self._target - clear
        saving = np.where(surplus > clear, np.nan_to_num(last.duals) * surplus, 0.0)
        if self._quick or last is first:
            return saving
        # Starting a unit has no dual, but fewer units might do where the cuts asked for too much.
        raised = (first.margins < self._target) & (surplus > clear) & (saving == 0)
        needless = np.minimum(np.maximum(margins - self._expected, 0.0) + self._extra, surplus)
        gained = np.maximum(margins - first.margins, 0.0)[first.margins < self._target].sum()
        each = max(last.found.objective - first.found.objective, 0.0) / max(gained, 1e-9)
        return np.where(raised & (needless > clear), each * needless, saving)

    def _solve(self, solver: Solver, integers: Integers) -> bool:
        """Solve with the present cuts and add a round. Return False if there is no solution."""
        last, kept, count = self.rounds[-1], integers.time < self._kept, len(self._times)
        unmet = (last.slack[self._times < self._kept] > 1e-6).any()  # perhaps a unit has to stop
        self._units_held = self._quick and len(self.rounds) > 1 and not unmet
        if self._units_held:
            running = np.round(last.found.x[integers.columns])
            lower = np.where(kept & integers.commitment, running, integers.lower)
            integers = replace(integers, lower=lower)
        if not (found := commit(solver, integers, self._cuts.mode, kept)):
            return False

        paid = float(self._penalty @ found.slack)
        objective = found.objective - paid
        bound = last.found.bound if self._units_held else found.bound - paid
        found = replace(found, objective=objective, bound=min(bound, objective))
        duals = np.bincount(self._estimates.snapshot, found.cut_duals, count)
        self._seen = self._assess(found, duals[self._times < self._kept] if self._quick else duals)
        self._expected = self._estimates.least(found.x, count)
        margins = np.where(np.isfinite(self._expected), self._expected, last.margins)
        for k, assessed in enumerate(self._seen):
            margins[k], self._target[k] = assessed.margin, assessed.target
        self.rounds.append(Round(found, margins, duals, found.slack))
        return True
