"""One call of the rolling horizon: build its models, and solve their windows."""

import logging
from collections.abc import Iterator
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.infeasible import explain_infeasibility
from pypsa_prosumer.bilevel.model import AS_TOTALS, BY_WINDOW, in_model, require_aggregators
from pypsa_prosumer.bilevel.solution import TIES_STAY
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.market import hook as own
from pypsa_prosumer.market.audit import audit
from pypsa_prosumer.market.delays import write_deliveries
from pypsa_prosumer.market.stored_margin import forget
from pypsa_prosumer.rolling.energy.steering import Steering
from pypsa_prosumer.rolling.fixed_history import broken_by_history, build_after_past, memory
from pypsa_prosumer.rolling.margin.margin_results import report
from pypsa_prosumer.rolling.margin.margin_target import Target
from pypsa_prosumer.rolling.options import RunOptions
from pypsa_prosumer.rolling.solvers import Solution, is_plain_milp
from pypsa_prosumer.rolling.totals.choice import TotalsChoice, obstacle_in_model
from pypsa_prosumer.rolling.window_model import WindowModel
from pypsa_prosumer.rolling.windows import Span, WindowError, check_local

logger = logging.getLogger(__name__)

# A reused model covers at most this many snapshots, and this many snapshots times components.
_LONGEST, _LARGEST = 720, 500_000
_HOME = 0.1  # of a component, for an aggregator that enters the model only through totals
_EXPLAINED = 50_000  # the most aggregators times snapshots for which a failure is explained


class RollingRun:
    """One call of the rolling horizon."""

    def __init__(self, n: pypsa.Network, hook: internals.Hook | None, options: RunOptions) -> None:
        self.n, self.hook, self.options, self.reuse = n, hook, options, False
        self.target: Target | None = None
        self.steering: Steering | None = None
        self.totals = TotalsChoice(used=False, required=False)

    def can_reuse_model(self, asked: bool | None) -> bool:
        """Return whether windows can be cut out of a longer model."""
        hook = self.hook
        if isinstance(hook, partial) and hook.keywords in ({}, {"formulation": "kkt"}):
            hook = hook.func
        wanted = hook in (None, own.extra_functionality) if asked is None else asked
        return self.options.direct and wanted

    def solve_next(self, pending: list[Span], whole: range) -> Iterator[dict[str, Any]]:
        """Build a model for the first of the `pending` windows, and yield a row for each."""
        n, began = self.n, perf_counter()
        past = min(memory(n), pending[0].start - whole.start)
        spans = self._build(pending, whole, past)
        if past and (broken := broken_by_history(n.model)):
            raise self._failure(spans[0], broken)
        model, offset = WindowModel(n, self.options.for_model(n.model)), spans[0].start
        if self.target:
            model.keep_margin(self.target, past)
        overhead, rows, failed = perf_counter() - began, [], None
        try:
            for span in spans:
                began = perf_counter()
                found, cost = model.solve(*(position - offset for position in span[1:]))
                if not found:
                    self._log_infeasibilities(found.status)
                    failed = span
                    break
                row = self._row(span, found, cost) | (model.totals.outcome if model.totals else {})
                row |= model.margin_cuts.outcome if model.margin_cuts else {}
                rows.append(row | {"time": perf_counter() - began})
                yield rows[-1]
        finally:
            began = perf_counter()
            model.write(self.options.assign_all_duals)
            if rows:
                written = np.arange(offset - past, spans[len(rows) - 1].kept)
                write_deliveries(n, written, past)
                audit(n, written[past:], continued=past > 0)
            for row in rows:
                row["time"] += (overhead + perf_counter() - began) / len(rows)
        if failed:
            causes = self._causes(failed, whole) if "infeasible" in found.status else []
            raise self._failure(failed, found.status, *causes)

    def _causes(self, span: Span, whole: range) -> list[str]:
        """Return how the aggregators make a window infeasible, if they do."""
        n = self.n
        cells = len(n.c[NAME].static) * (span.stop - span.start)
        if not in_model(n) or cells > _EXPLAINED:
            return []
        if BY_WINDOW in n.model.parameters:  # the explanation needs a model of this window alone
            self.totals = TotalsChoice(used=False, required=False)
            self._build([span], whole, min(memory(n), span.start - whole.start))
        try:
            explain_infeasibility(n)
        except SolveError as error:
            return [str(error)]
        return []

    def finish(self, spans: list[Span], rows: list[dict[str, Any]]) -> None:
        """Detach the model, and assess the margin of the windows that have `rows`."""
        internals.drop_model(self.n, sum(row["cost"] for row in rows) if rows else None)
        if rows:
            forget(self.n, np.arange(spans[0].start, spans[len(rows) - 1].kept))
            if self.target:
                report(self.n, self.target, spans[: len(rows)], rows)

    def _failure(self, span: Span, status: str, *causes: str) -> WindowError:
        ends = self.n.snapshots[span.start], self.n.snapshots[span.stop - 1]
        return WindowError(span.number, *ends, status, *causes)

    def _log_infeasibilities(self, status: str) -> None:
        """Log the conflicting rows of a window, where linopy can find them."""
        if self.options.compute_infeasibilities and status == "infeasible":
            try:
                logger.warning("These rows conflict:\n%s", self.n.model.format_infeasibilities())
            except (NotImplementedError, ValueError) as error:
                logger.warning("compute_infeasibilities has no effect: %s", error)

    def _build(self, pending: list[Span], whole: range, past: int) -> list[Span]:
        """Give the network a model of the first `pending` windows, and return those."""
        n, first = self.n, pending[0]
        spans = [first]
        if self.reuse:
            weight = _HOME if self.totals.used else 1.0
            size = sum(
                len(c.static) * (weight if "Prosumer" in c.name else 1) for c in n.components
            )
            longest = min(_LONGEST, _LARGEST // size)
            spans += [span for span in pending[1:] if span.stop - first.start <= longest]
        restate = self.steering.restate if self.steering else None
        build_after_past(n, range(first.start, spans[-1].stop), past, self.options.build, restate)
        if (first.start, first.kept) != (whole.start, whole.stop):
            check_local(n.model)
        if len(spans) > 1 or self.totals.used:
            n.model.parameters[BY_WINDOW] = True
        n.model.parameters[own.IN_WINDOWS] = True
        if self.target:  # an equally cheap dispatch may lack the margin
            n.model.parameters[TIES_STAY] = True
        if self.totals.used:
            if obstacle := self._run_hook_with_totals():
                self.totals = self.totals.given_up(obstacle)
                return self._build(pending, whole, past)
        elif self.hook:
            self.hook(n, internals.model_snapshots(n))
        require_aggregators(n)
        if len(spans) > 1:
            check_local(n.model, "Pass reuse_model=False, so that your hook sees each window.")
            if not is_plain_milp(n.model):
                self.reuse = False
                return self._build(pending, whole, past)
        if self.steering:
            self.steering.steer(np.unique([span.stop - 1 - first.start for span in spans]))
        return spans

    def _run_hook_with_totals(self) -> str:
        """Run the hook on a model that takes the homes as totals. Return why that fails, if so."""
        n = self.n
        n.model.parameters[AS_TOTALS] = True
        assert self.hook is not None  # a network with aggregators is refused without one
        try:
            self.hook(n, internals.model_snapshots(n))
        except Exception as error:
            if isinstance(error, InputError) and error.problems:
                raise
            # If the fault is the hook's own, the full model raises it again.
            return f"the hook fails without each aggregator's own variables, with {error!r}"
        require_aggregators(n)
        return obstacle_in_model(n)

    def _row(self, span: Span, found: Solution, cost: float) -> dict[str, Any]:
        """Return a solved window's row of the table."""
        # Rounding touches only the kept snapshots, so its price is set against their cost.
        reference = abs(cost if self.options.commitment == "rounded" else found.objective)
        excess = abs(found.objective - found.bound)
        return {
            "start": self.n.snapshots[span.start],
            "end": self.n.snapshots[span.kept - 1],
            "status": found.status,
            "cost": cost,
            "objective": found.objective,
            "bound": found.bound,
            "gap": excess / reference if reference else (np.inf if excess > 1e-9 else 0.0),
        }
