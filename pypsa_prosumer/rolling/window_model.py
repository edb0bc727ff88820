"""Solve the windows of one model, and write their kept snapshots into the network."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.model import AS_TOTALS, BY_WINDOW, in_model
from pypsa_prosumer.bilevel.spot import steering_terms
from pypsa_prosumer.component.aggregators import NAME, STORE
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.market.prices import mark_missing_prices
from pypsa_prosumer.rolling.acceleration.basis import BasisMemory
from pypsa_prosumer.rolling.acceleration.flows import Kirchhoff, WithoutFlows
from pypsa_prosumer.rolling.acceleration.merged import MergedSolver, Simplex, WarmStartHints
from pypsa_prosumer.rolling.commitment import commit
from pypsa_prosumer.rolling.margin.margin_target import Target
from pypsa_prosumer.rolling.options import SolveSettings
from pypsa_prosumer.rolling.rounding import Integers
from pypsa_prosumer.rolling.solvers import DirectHighs, Solution, Solver, ThroughLinopy
from pypsa_prosumer.rolling.totals.master import TotalsSolver
from pypsa_prosumer.rolling.totals.window_totals import WindowTotals
from pypsa_prosumer.rolling.window_aggregators import WindowAggregators

if TYPE_CHECKING:
    from pypsa_prosumer.rolling.margin.cuts import MarginCuts


class WindowModel:
    """The model of a network, solved window by window. Positions count from its first snapshot."""

    def __init__(self, n: pypsa.Network, settings: SolveSettings) -> None:
        self._n, self._settings = n, settings
        self.programme = Programme(n.model, internals.model_snapshots(n), steering_terms(n.model))
        self._aggregators: WindowAggregators | None = None
        self.totals: WindowTotals | None = None
        if in_model(n) and AS_TOTALS in n.model.parameters:
            self.totals = WindowTotals(n, self.programme, settings)
        elif in_model(n) and BY_WINDOW in n.model.parameters:
            self._aggregators = WindowAggregators(n, self.programme)
        self._bases = BasisMemory(self.programme)
        self._grid: Kirchhoff | None = None
        self._hints = WarmStartHints()
        self._kept, self._cost = 0, 0.0
        self.margin_cuts: MarginCuts | None = None

    def keep_margin(self, target: Target, past: int) -> None:
        """Hold all windows to a margin. The model continues from `past` solved snapshots."""
        from pypsa_prosumer.rolling.margin.cuts import MarginCuts  # loads numba

        self.margin_cuts = MarginCuts(
            self._n, self.programme, target, self._settings.commitment, past
        )

    def solve(self, start: int, kept: int, stop: int) -> tuple[Solution, float]:
        """Solve the window from `start` to `stop`. Return it, and the cost up to `kept`."""
        programme = self.programme
        window = programme.window(start, stop)
        if self._aggregators:
            window = self._aggregators.restrict(window, start, stop)

        local = np.flatnonzero(programme.integer[window.columns])
        columns = window.columns[local]
        integers = Integers(
            local,
            window.lower[local],
            window.upper[local],
            programme.commitment[columns],
            programme.time[columns],
            programme.series[columns],
        )
        solver, found = self._commit(window, integers, range(start, stop), kept)
        if not found:
            return found, np.nan
        first = found
        if self.margin_cuts:
            found = self.margin_cuts.enforce(solver, window, integers, found, (start, kept, stop))
        if self._aggregators and found is first:  # an equally cheap solution may lack the margin
            found = self._aggregators.settle_ties(window, found, start, stop)

        programme.keep(window, found.x, found.y, found.reduced)
        if self._aggregators:
            self._aggregators.settle(start, stop)
        if self.totals:
            self.totals.settle(found, start, stop)
        cost = programme.cost_between(start, kept, (kept - start) / (stop - start))
        self._kept, self._cost = kept, self._cost + cost
        objective = programme.cost_between(start, stop, 1.0)  # without what only steers
        bound = objective - (found.objective - found.bound)
        return replace(found, objective=objective, bound=bound), cost

    def _commit(
        self, window: Window, integers: Integers, span: range, kept: int
    ) -> tuple[Solver, Solution]:
        """Solve a window, with what earlier windows have shown if it needs no search."""
        mode, options = self._settings.commitment, self._settings.options
        if not self._settings.direct:
            linopy = ThroughLinopy(self.programme, integers.columns, options)
            return linopy, commit(linopy, integers, mode, integers.time < kept)
        quick = self._settings.accelerate and (integers.commitment & (mode != "integer")).all()
        flow, grid = self.programme.flow, None
        if quick:
            self._grid = grid = Kirchhoff.of(window, flow[window.columns], len(span), self._grid)

        def load(w: Window, columns: Array) -> Simplex:
            if grid:
                return WithoutFlows(w, columns, options, flow[w.columns], grid)
            return DirectHighs(w, columns, options)

        solver: Simplex | MergedSolver | TotalsSolver
        if self.totals:
            solver = self.totals.solver(window, integers.columns, load, span)
        elif self._aggregators and quick:
            owners = self._aggregators.owners
            solver = MergedSolver(window, integers.columns, load, owners, self._hints)
        else:
            solver = load(window, integers.columns)
        if quick and (guess := self._bases.guess(window, span.stop)):
            solver.start_from(*guess)
        found = commit(solver, integers, mode, integers.time < kept)
        if quick and found and (basis := solver.basis(found.x)):
            self._bases.remember(window, span.stop, basis, solver.iterations[0])
        return solver, found

    def write(self, assign_all_duals: bool) -> None:
        """Write the kept snapshots through PyPSA, and leave all others as they were."""
        n = self._n
        if not self._kept:
            return
        self.programme.store_in_model(self._cost)
        if self._aggregators:
            self._aggregators.store_in_model()
        before = {c.name: dict(c.dynamic) for c in n.components}
        for c in n.components:  # PyPSA is quick to fill an empty table, and slow to merge
            outputs = c.defaults.index[c.defaults["status"].str.startswith("Output")]
            for attr in list(c.dynamic):
                solved = attr in outputs or f"{c.name}-{attr}" in n.model.variables
                if solved and c.name not in (
                    NAME,
                    STORE,
                ):  # the batteries continue from their results
                    c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]
        blank = {c.name: dict(c.dynamic) for c in n.components}
        try:
            with _without_notices():
                n.optimize.assign_solution()
                n.optimize.assign_duals(assign_all_duals)
            if self.totals:
                self.totals.write(self._kept)
            n.optimize.post_processing()
            mark_missing_prices(n, self._kept)
        finally:
            rows = internals.model_positions(n)[: self._kept]
            for c in n.components:
                for attr, new in list(c.dynamic.items()):
                    old = before.get(c.name, {}).get(attr)
                    untouched = new is blank.get(c.name, {}).get(attr)
                    # Unsolved snapshots get 0, as from PyPSA, whose statistics would drop a column
                    # with a gap. The gaps in `buses_t.p` tell which snapshots those are.
                    own = c.name in (NAME, STORE) or (c.name, attr) == ("Bus", "p")
                    fill = np.nan if own or attr not in c.defaults.index else 0.0
                    c.dynamic[attr] = old if untouched else _merged(n, old, new, rows, fill)


@contextmanager
def _without_notices() -> Iterator[None]:
    """Keep PyPSA from listing, for every window, the variables and duals that it skips."""
    logger = logging.getLogger("pypsa.optimization.optimize")

    def matters(record: logging.LogRecord) -> bool:
        return record.levelno > logging.INFO

    logger.addFilter(matters)
    try:
        yield
    finally:
        logger.removeFilter(matters)


def _merged(
    n: pypsa.Network, old: pd.DataFrame | None, new: pd.DataFrame, rows: Any, fill: float
) -> pd.DataFrame:
    values = np.full((len(n.snapshots), new.shape[1]), fill)
    if old is not None and not old.empty:
        values[:] = old.reindex(index=n.snapshots, columns=new.columns, fill_value=fill)
    values[rows] = new.reindex(n.snapshots[rows])
    return pd.DataFrame(values, n.snapshots, new.columns)
