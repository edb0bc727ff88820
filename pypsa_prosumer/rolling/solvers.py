"""Solve one window again and again, with other bounds on its integer variables."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol

import highspy
import linopy
import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pypsa_prosumer._pypsa.rows import set_bounds
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.highs import load_highs
from pypsa_prosumer.lp.linear import Linear
from pypsa_prosumer.lp.programme import Programme
from pypsa_prosumer.market.prices import (
    QUIET_HIGHS,
    has_duals,
    integer_variables,
    is_plain,
    restored,
)
from pypsa_prosumer.market.statuses import STOPPED, is_solved

AT_LOWER, BASIC, AT_UPPER = range(3)
_CUTS, _PRIMAL, _Status = "cuts", 4, highspy.HighsModelStatus
_STATUSES = np.array([highspy.HighsBasisStatus(k) for k in range(3)], object)


@dataclass(frozen=True)
class Cuts:
    """Rows `matrix` x + slack[`group`] >= `lower`, with slacks of at least 0 that cost `price`."""

    matrix: sparse.csr_array
    lower: Array
    group: Array
    price: Array


@dataclass
class Solution:
    """The outcome of a solve. Without a solution, `objective` is infinite."""

    status: str
    objective: float = np.inf
    bound: float = np.nan
    x: Array = field(default_factory=lambda: np.empty(0))
    y: Array = field(default_factory=lambda: np.empty(0))
    reduced: Array | None = None
    slack: Array = field(default_factory=lambda: np.empty(0))  # of each group of cuts
    cut_duals: Array = field(default_factory=lambda: np.empty(0))
    added: Array = field(default_factory=lambda: np.empty(0))  # of the columns of `add_columns`

    def __bool__(self) -> bool:
        return bool(np.isfinite(self.objective))


class Solver(Protocol):
    """Solves a window. The arguments run over the window's integer columns."""

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds, with integrality only where `whole`.

        A solver that approaches the optimum in rounds may stop at a relative `gap` from it.
        """

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`, whose first rows are the earlier ones with any bounds."""


def is_plain_milp(m: linopy.Model) -> bool:
    """Return whether the model is a plain MILP, which HiGHS can take as arrays."""
    parts: list[Any] = [m.objective, *m.variables.data.values(), *m.constraints.data.values()]
    scaled = any(np.any(part.scaling != 1) for part in parts if hasattr(type(part), "scaling"))
    return m.sense == "min" and is_plain(m) and not scaled


class DirectHighs:
    """Keeps a window in HiGHS, so that each linear solve starts from the basis of the last."""

    def __init__(self, window: Linear, integers: Array, options: dict[str, Any]) -> None:
        w = window
        self.highs = load_highs(
            w.cost, w.lower, w.upper, w.matrix, w.row_lower, w.row_upper, options
        )
        self._bounds, self._rows = (w.lower, w.upper), [(w.matrix, w.row_lower, w.row_upper)]
        self._integers = integers.astype(np.int32)
        self._whole = np.zeros(len(integers), bool)
        self.iterations: list[int] = []  # of each solve
        self._width, self._cut_rows = len(w.cost), np.empty(0, np.int32)
        self._slacks, self._feasible = np.empty(0, np.int32), False
        self._time_limit = options.get("time_limit", np.inf)
        self._cost, self._warm_start_costs = w.cost, np.empty(0)

    def start_from(self, columns: Array, rows: Array) -> None:
        """Start from these statuses, which HiGHS completes to a basis if they are none."""
        basis = highspy.HighsBasis()
        basis.col_status, basis.row_status = _STATUSES[columns].tolist(), _STATUSES[rows].tolist()
        basis.alien = basis.valid = True
        self.highs.setBasis(basis)

    def set_warm_start_costs(self, extra: Array) -> None:
        """Reach the next optimum by way of the one with `extra` added to the costs."""
        self._warm_start_costs = extra

    def _run_linear(self) -> int:
        """Solve a linear programme, and return the steps that it took."""
        highs, steps = self.highs, 0
        if self._warm_start_costs.size:
            columns = np.arange(self._width, dtype=np.int32)
            highs.changeColsCost(self._width, columns, self._cost + self._warm_start_costs)
            steps = self._run()
            highs.changeColsCost(self._width, columns, self._cost)
            self._warm_start_costs, self._feasible = np.empty(0), True
        usual = highs.getOptionValue("simplex_strategy")[1]
        highs.setOptionValue("simplex_strategy", _PRIMAL if self._feasible else usual)
        steps += self._run()
        highs.setOptionValue("simplex_strategy", usual)
        if highs.getModelStatus() not in (_Status.kOptimal, _Status.kInfeasible):
            # A warm start can end in numerical trouble that a cold one avoids. An interior point
            # without crossover is often too inexact for HiGHS to call it optimal.
            highs.clearSolver()
            highs.setOptionValue("run_crossover", "on")
            steps = self._run()
        return steps

    def _run(self) -> int:
        self.highs.run()
        self._feasible = False
        return self.highs.getInfo().simplex_iteration_count

    def add_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> None:
        """Add rows, and keep the basis."""
        self._append(matrix, lower, upper)
        self._rows.append((matrix, lower, upper))

    def _append(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> None:
        starts, columns = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self.highs.addRows(len(lower), lower, upper, matrix.nnz, starts, columns, matrix.data)

    def add_columns(self, cost: Array, matrix: sparse.csc_array) -> None:
        """Add columns from 0 up, and keep the basis."""
        bounds = np.zeros(len(cost)), np.full(len(cost), np.inf)
        starts, rows = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32)
        self._feasible = self._feasible or self.highs.getModelStatus() == _Status.kOptimal
        self.highs.addCols(len(cost), cost, *bounds, matrix.nnz, starts, rows, matrix.data)

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`, and keep the basis."""
        highs, known, count = self.highs, len(self._cut_rows), len(cuts.price)
        if not len(self._slacks):
            self._slacks = highs.getNumCol() + np.arange(count, dtype=np.int32)
            highs.addVars(count, np.zeros(count), np.full(count, np.inf))
            highs.changeColsCost(count, self._slacks, cuts.price)
        upper = np.full(len(cuts.lower), np.inf)
        for row, lower in zip(self._cut_rows.tolist(), cuts.lower.tolist(), strict=False):
            highs.changeRowBounds(row, lower, np.inf)
        slacks = sparse.eye_array(highs.getNumCol() - self._width, format="csr")
        slacks = slacks[self._slacks[cuts.group[known:]] - self._width]
        added = highs.getNumRow() + np.arange(len(upper) - known, dtype=np.int32)
        matrix = sparse.hstack([cuts.matrix[known:], slacks], format="csr")
        self._append(matrix, cuts.lower[known:], upper[known:])
        self._cut_rows = np.append(self._cut_rows, added)

    def basis(self, x: Array) -> tuple[Array, Array] | None:
        """Return the statuses of columns and rows after the last solve before any cut."""
        if not self.highs.getInfo().basis_validity:
            return None
        # `getBasis` would take ten times as long, to make a Python object of each.
        parts = [(x, *self._bounds), *((matrix @ x, *ends) for matrix, *ends in self._rows)]
        values, lower, upper = (np.concatenate(part) for part in zip(*parts, strict=True))
        status = np.where(upper - values < values - lower, AT_UPPER, AT_LOWER)
        _, basic = self.highs.getBasicVariables()  # type: ignore[attr-defined]
        status[np.where(basic >= 0, basic, len(x) - 1 - basic)] = BASIC
        return status[: len(x)], status[len(x) :]

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds, with integrality only where `whole`."""
        highs, count = self.highs, len(self._integers)
        highs.changeColsBounds(count, self._integers, lower, upper)
        if (whole != self._whole).any():
            highs.changeColsIntegrality(count, self._integers, whole.astype(np.uint8))
            self._whole = whole
        # The limit is for the search. HiGHS would count all earlier runs against an LP.
        highs.setOptionValue("time_limit", float(self._time_limit) if whole.any() else np.inf)
        self.iterations.append(self._run() if whole.any() else self._run_linear())

        status, info = highs.getModelStatus(), highs.getInfo()
        name = highs.modelStatusToString(status).lower().replace(" reached", "").replace(" ", "_")
        stopped_early = whole.any() and name in STOPPED and info.primal_solution_status == 2
        if status != _Status.kOptimal and not stopped_early:
            return Solution(name)
        found, objective = highs.getSolution(), info.objective_function_value
        x, y = np.array(found.col_value), np.array(found.row_dual)
        return Solution(
            name,
            objective,
            info.mip_dual_bound if whole.any() else objective,
            x[: self._width],
            np.delete(y, self._cut_rows),
            np.array(found.col_dual)[: self._width],
            x[self._slacks],
            y[self._cut_rows],
            np.delete(x, self._slacks)[self._width :],
        )


class ThroughLinopy:
    """Solves a model that is a single window, with any solver that linopy has."""

    def __init__(self, programme: Programme, integers: Array, options: dict[str, Any]) -> None:
        self._programme, self._options = programme, options
        self._labels = programme.labels[integers]
        self._when_linear = options
        self._cuts: Cuts | None = None

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`."""
        self._cuts = cuts

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds. A variable is integer throughout if any part of it is."""
        if self._cuts is None:
            return self._solve(lower, upper, whole)
        m = self._programme.model
        with _with_cuts(m, self._cuts, self._programme.labels):
            if found := self._solve(lower, upper, whole):
                rows, priced = m.constraints[_CUTS], not np.isnan(found.y).all()
                found.slack = m.variables[_CUTS].solution.values
                found.cut_duals = (
                    rows.dual.fillna(0).values if priced else rows.labels.values * np.nan
                )
        return found

    def _solve(self, lower: Array, upper: Array, whole: Array) -> Solution:
        programme, m = self._programme, self._programme.model
        variables = integer_variables(m)
        by_label = np.full((3, len(programme.column_of)), np.nan)
        by_label[:, self._labels] = lower, upper, whole
        with restored(variables):
            for variable in variables:
                low, high, integer = (
                    variable.labels.copy(data=a) for a in by_label[:, variable.labels.values]
                )
                if not (integer == 1).any():
                    variable.relax()
                set_bounds(variable, low.fillna(variable.lower), high.fillna(variable.upper))
            m.solve(**(self._options if whole.any() else self._when_linear))
            solved, condition = is_solved(m), m.termination_condition
            priced = solved and not whole.any() and has_duals(m)
        if not solved:
            return Solution(str(condition))
        if not (priced or whole.any() or self._when_linear is QUIET_HIGHS) and is_plain(m):
            self._when_linear = QUIET_HIGHS  # this solver gives no prices
            return self._solve(lower, upper, whole)

        source, objective = m.matrices, float(m.objective.value or 0.0)
        x = np.empty(len(programme.labels))
        x[programme.column_of[source.vlabels[: len(x)]]] = source.sol[: len(x)]
        y = source.dual[: len(programme.y)] if priced else np.full(len(programme.y), np.nan)
        bound = getattr(getattr(m.solver, "report", None), "dual_bound", None)
        if not whole.any():
            bound = objective
        return Solution(str(condition), objective, np.nan if bound is None else bound, x, y)


@contextmanager
def _with_cuts(m: linopy.Model, cuts: Cuts, labels: Array) -> Iterator[None]:
    """Put the cuts into the model for one solve. `labels` are those of their columns."""
    objective, groups = m.objective.expression, pd.RangeIndex(len(cuts.price), name="cut_group")
    slack = m.add_variables(lower=0, coords=[groups], name=_CUTS)
    count = np.diff(cuts.matrix.indptr)
    used = np.arange(count.max() + 1) < count[:, None]
    coeffs, variables = np.zeros(used.shape), np.full(used.shape, -1)
    coeffs[used], variables[used] = cuts.matrix.data, labels[cuts.matrix.indices]
    coeffs[:, -1], variables[:, -1] = 1.0, slack.labels.values[cuts.group]
    dims, rows = ("cut", "_term"), {"cut": np.arange(len(count))}
    terms = xr.Dataset({"coeffs": (dims, coeffs), "vars": (dims, variables)}, rows)
    bounded = np.isfinite(cuts.lower)
    lower, mask = (xr.DataArray(a, rows) for a in (np.where(bounded, cuts.lower, 0.0), bounded))
    m.add_constraints(linopy.LinearExpression(terms, m), ">=", lower, name=_CUTS, mask=mask)
    m.objective = objective + (slack * xr.DataArray(cuts.price, [groups])).sum()
    try:
        yield
    finally:
        m.remove_constraints(_CUTS)
        m.objective = objective
        m.variables.remove(_CUTS)  # linopy 0.8's `remove_variables` fails on a quadratic cost
