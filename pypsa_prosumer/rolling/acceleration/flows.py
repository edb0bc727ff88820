"""Solve a window without its branch flows, which the injections determine.

Flows and Kirchhoff's laws make every simplex step touch the whole network, though few branches
are ever congested. So flows are substituted out, as with PTDFs, and a branch gets rows for its
limits once it has exceeded them. Solution and duals are those of the full programme.
"""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy import linalg, sparse

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.linear import Linear
from pypsa_prosumer.lp.programme import Window
from pypsa_prosumer.rolling.solvers import AT_LOWER, BASIC, Cuts, DirectHighs, Solution

_MOST_BRANCHES = 500  # beyond this, the dense rows cost more than they save
_LEAST_ADDED = 2  # branches that get rows for their limits in one round
_ROUND_OFF, _EXCEEDED = 1e-9, 1e-7


class Kirchhoff:
    """The equations `matrix` flows = rest of one snapshot, solved for the flows.

    The flows are `factors` rest, provided that `balances` rest = 0: a row for each island.
    """

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        rows, count = matrix.shape
        scaled = matrix / np.abs(matrix).max(axis=1, keepdims=True)
        order = linalg.qr(scaled.T, mode="r", pivoting=True)[1]
        self.spare = order[count:]
        self.factors = np.zeros((count, rows))
        self.factors[:, order[:count]] = linalg.inv(matrix[order[:count]])
        self.balances = np.eye(rows)[self.spare] - matrix[self.spare] @ self.factors
        self.watched = np.empty(0, int)  # the branches whose limits are rows

    @classmethod
    def of(cls, window: Window, flows: Array, length: int, known: Self | None) -> Self | None:
        """Return the window's equations, or None if losses, costs or time make them differ."""
        count = flows.sum() // length
        if not 0 < count <= _MOST_BRANCHES or window.cost[flows].any():
            return None
        rows = _rows_with(window, flows)
        block = window.matrix[rows][:, flows]
        first = block[: rows.sum() // length, :count]
        repeated = sparse.kron(sparse.eye_array(length), first, format="csr")
        if repeated.shape != block.shape or (repeated != block).nnz:
            return None
        if (window.row_lower[rows] != window.row_upper[rows]).any():
            return None
        matrix = first.toarray()
        if known and np.array_equal(known.matrix, matrix):
            return known
        return cls(matrix) if np.linalg.matrix_rank(matrix, rtol=1e-9) == count else None


def _rows_with(window: Window, columns: Array) -> Array:
    return abs(window.matrix) @ columns.astype(float) > 0


class WithoutFlows:
    """Solves a window as `DirectHighs` does, with the `flows` replaced by the laws of `grid`."""

    def __init__(
        self,
        window: Window,
        integers: Array,
        options: dict[str, Any],
        flows: Array,
        grid: Kirchhoff,
    ) -> None:
        w, self._flows, self._grid = window, flows, grid
        self._rows = rows = _rows_with(w, flows)
        self._limits = [bound[flows].reshape(-1, len(grid.factors)) for bound in (w.lower, w.upper)]
        self._injections, self._rhs = w.matrix[rows][:, ~flows], w.row_lower[rows]
        self._transforms: list[sparse.csr_array] = []
        self._watched: list[Array] = []
        rest = Linear(
            w.cost[~flows],
            w.lower[~flows],
            w.upper[~flows],
            w.matrix[~rows][:, ~flows],
            w.row_lower[~rows],
            w.row_upper[~rows],
        )
        self._solver = DirectHighs(rest, np.cumsum(~flows)[integers] - 1, options)
        self.iterations = self._solver.iterations
        self._add_rows(grid.balances, 0.0, 0.0)
        self._watch(grid.watched)

    def _add_rows(self, weights: Array, lower: Array | float, upper: Array | float) -> None:
        """Bound, at each snapshot, `weights` times what the injections leave of the equations."""
        weights = sparse.csr_array(np.where(np.abs(weights) > _ROUND_OFF, -weights, 0.0))
        transform = sparse.kron(sparse.eye_array(len(self._limits[0])), weights, format="csr")
        offset = transform @ self._rhs
        matrix = transform @ self._injections
        self._solver.add_rows(matrix, np.ravel(lower) + offset, np.ravel(upper) + offset)
        self._transforms.append(transform)

    def _watch(self, branches: Array) -> None:
        self._add_rows(self._grid.factors[branches], *(a[:, branches] for a in self._limits))
        self._watched.append(branches)
        self._grid.watched = np.concatenate(self._watched)

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`, which have no flows in them."""
        self._solver.cut(replace(cuts, matrix=cuts.matrix[:, ~self._flows]))

    def add_columns(self, cost: Array, matrix: sparse.csc_array) -> None:
        """Add columns from 0 up, which have entries only in rows without flows."""
        rows = (np.cumsum(~self._rows) - 1)[matrix.indices]
        self._solver.add_columns(cost, sparse.csc_array((matrix.data, rows, matrix.indptr)))

    def set_warm_start_costs(self, extra: Array) -> None:
        """Reach the next optimum by way of the one with `extra` costs, of which flows have none."""
        self._solver.set_warm_start_costs(extra[~self._flows])

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds, until no branch exceeds its limits."""
        low, high = self._limits
        while found := self._solver.solve(lower, upper, whole):
            rest = self._rhs - self._injections @ found.x
            flows = rest.reshape(len(low), -1) @ self._grid.factors.T
            excess = np.maximum(low - flows, flows - high).max(axis=0)
            excess[np.concatenate(self._watched)] = 0.0
            if not (exceeded := np.flatnonzero(excess > _EXCEEDED)).size:
                return self._expanded(found, flows.ravel())
            # Holding the worst few relieves most others, and one parallel circuit stands for all.
            shapes = np.round(self._grid.factors[exceeded], 9)
            distinct = exceeded[np.unique(shapes, axis=0, return_index=True)[1]]
            overload = excess[distinct] / (np.abs(flows[:, distinct]).max(axis=0) + _EXCEEDED)
            self._watch(distinct[np.argsort(-overload)[: _LEAST_ADDED + len(distinct) // 4]])
        unwatched = np.setdiff1d(np.arange(low.shape[1]), np.concatenate(self._watched))
        if "unbounded" in found.status and unwatched.size:  # perhaps only for want of a limit
            self._watch(unwatched)
            return self.solve(lower, upper, whole)
        return found

    def _expanded(self, found: Solution, flows: Array) -> Solution:
        own, added = np.split(found.y, [np.count_nonzero(~self._rows)])
        ends = np.cumsum([transform.shape[0] for transform in self._transforms])
        duals = zip(self._transforms, np.split(added, ends[:-1]), strict=True)
        of_equations = sum(transform.T @ dual for transform, dual in duals)
        return replace(
            found,
            x=_merged(self._flows, flows, found.x),
            y=_merged(self._rows, of_equations, own),
            reduced=_merged(self._flows, self._by_branch(added, 0.0), found.reduced),
        )

    def _by_branch(self, added: Array, otherwise: float) -> Array:
        """Move values from the rows of watched limits to the flows."""
        values = np.full(self._limits[0].shape, otherwise, added.dtype)
        end = self._transforms[0].shape[0]
        for branches in self._watched:
            start, end = end, end + len(values) * len(branches)
            values[:, branches] = added[start:end].reshape(len(values), -1)
        return values.ravel()

    def start_from(self, columns: Array, rows: Array) -> None:
        """Start from statuses of the full programme."""
        of_flows = columns[self._flows].reshape(self._limits[0].shape)
        balances = np.full(self._transforms[0].shape[0], AT_LOWER)
        limits = [of_flows[:, branches].ravel() for branches in self._watched]
        self._solver.start_from(
            columns[~self._flows], np.concatenate([rows[~self._rows], balances, *limits])
        )

    def basis(self, x: Array) -> tuple[Array, Array] | None:
        """Return statuses of the full programme, and stop watching the limits that are idle."""
        if not (basis := self._solver.basis(x[~self._flows])):
            return None
        own, added = np.split(basis[1], [np.count_nonzero(~self._rows)])
        of_flows = self._by_branch(added, BASIC)
        self._grid.watched = np.unique(np.flatnonzero(of_flows != BASIC) % len(self._grid.factors))
        return _merged(self._flows, of_flows, basis[0]), _merged(self._rows, AT_LOWER, own)


def _merged(where: Array, there: Any, elsewhere: Any) -> Array:
    values = np.empty(len(where), elsewhere.dtype)
    values[where], values[~where] = there, elsewhere
    return values
