"""Solve a window with one aggregator in place of all that differ from it only in size.

The simplex moves each battery by a step of its own, though batteries that are alike and see the
same prices do the same. So each group of them is held to one schedule, in proportion to size. That
schedule is optimal for the full programme if no member gains by leaving it, which the duals show.
Otherwise the group is split by its members' prices, and the window is solved again.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.alike import Members, find_alike, first_equal
from pypsa_prosumer.lp.programme import Window
from pypsa_prosumer.rolling.acceleration.flows import WithoutFlows
from pypsa_prosumer.rolling.solvers import Cuts, DirectHighs, Solution

_TOLERANCE = 1e-7  # HiGHS's own, on bounds and on reduced costs
_REMEMBERED = 3  # windows after which aggregators that saw other prices are tried together again
_SHARE_OF_CAP_PRICE = 0.8  # that a warm start puts into the costs

Simplex = DirectHighs | WithoutFlows


class Owners(NamedTuple):
    """The aggregators in a window."""

    of_columns: Array  # the aggregator of each column, or -1
    sizes: Array
    caps: slice  # the rows of `import_slack_pu`


@dataclass
class WarmStartHints:
    """What `MergedSolver` has learnt in earlier windows, to start later ones faster."""

    same_prices: deque[Array] = field(default_factory=lambda: deque(maxlen=_REMEMBERED))
    cap_price: float | None = None  # what a unit more of `import_slack_pu`'s cap would save


class MergedSolver:
    """Solves a window with alike aggregators merged. `load` makes the solver of the result."""

    def __init__(
        self,
        window: Window,
        integers: Array,
        load: Callable[[Window, Array], Simplex],
        owners: Owners,
        hints: WarmStartHints,
    ) -> None:
        self._window, self._integers, self._load, self._hints = window, integers, load, hints
        self._owner, self._sizes, self._caps = owners
        self._row_owner = _sole_owners(window.matrix, self._owner)
        self._columns, rows = (Members(a, len(self._sizes)) for a in (self._owner, self._row_owner))
        size, row_size = self._sizes[self._owner], self._sizes[self._row_owner]
        self._alike = find_alike(
            window.matrix,
            self._columns,
            rows,
            [window.lower / size, window.upper / size],
            [window.row_lower / row_size, window.row_upper / row_size],
        )
        self._feasible = False
        self._cuts: Cuts | None = None
        self._start: tuple[Array, Array] | None = None
        self._prices = np.zeros(len(window.cost))
        self._merge(first_equal(self._alike.parts, *hints.same_prices, np.zeros(len(self._sizes))))
        self.iterations = self._solver.iterations

    def _merge(self, group: Array) -> None:
        """Load the programme with one aggregator for each group, as large as all its members."""
        w, self._group = self._window, group
        self._exact = (group == np.arange(len(group))).all()
        share = np.append(self._sizes / np.bincount(group, self._sizes)[group], 1.0)
        places = (self._alike.columns, self._owner), (self._alike.rows, self._row_owner)
        (columns, self._column_of), (rows, self._row_of) = (
            np.unique(at * len(group) + np.append(group, 0)[owner], True, True)[1:]
            for at, owner in places
        )
        self._kept = columns, rows
        of_column, of_row = share[self._owner], share[self._row_owner[rows]]
        self._spread = sparse.csr_array((of_column, (np.arange(len(w.cost)), self._column_of)))
        merged = Window(
            w.cost @ self._spread,
            (w.lower / of_column)[columns],
            (w.upper / of_column)[columns],
            sparse.diags_array(1 / of_row) @ w.matrix[rows] @ self._spread,
            w.row_lower[rows] / of_row,
            w.row_upper[rows] / of_row,
            columns=w.columns[columns],
            rows=w.rows[rows[rows < len(w.rows)]],
        )
        self._solver = self._load(merged, self._column_of[self._integers])
        if (caps := w.matrix[self._caps]).nnz:
            # Caps tie all snapshots together, and the simplex is slow to find their prices. So it
            # starts with most of that price in the costs. Too high a guess would cost more steps.
            price = self._hints.cap_price
            if price is None:
                price = float(np.median(np.abs(w.cost[w.cost != 0]))) if w.cost.any() else 0.0
            self._solver.set_warm_start_costs(
                _SHARE_OF_CAP_PRICE * price * caps.sum(axis=0) @ self._spread
            )

    def start_from(self, columns: Array, rows: Array) -> None:
        """Start from statuses of the full programme."""
        self._solver.start_from(columns[self._kept[0]], rows[self._kept[1]])

    def basis(self, x: Array) -> tuple[Array, Array] | None:
        """Return statuses of the full programme, and note which aggregators saw equal prices."""
        self._hints.same_prices.append(self._by_prices(np.zeros(len(self._group)))[self._group])
        return self._statuses(x)

    def _statuses(self, x: Array) -> tuple[Array, Array] | None:
        if self._cuts is None and (basis := self._solver.basis(np.bincount(self._column_of, x))):
            self._start = basis[0][self._column_of], basis[1][self._row_of]
        return self._start

    def cut(self, cuts: Cuts) -> None:
        """Hold later solves to `cuts`."""
        self._cuts = cuts
        self._solver.cut(replace(cuts, matrix=cuts.matrix @ self._spread))

    def solve(self, lower: Array, upper: Array, whole: Array, gap: float = 0.0) -> Solution:
        """Solve within these bounds, until no member of a group would leave its schedule."""
        apart = np.arange(len(self._group))
        if whole.any() and not self._exact:  # a search gives no duals
            self._split(apart, None)
        while True:
            found = self._solver.solve(lower, upper, whole)
            # Rounding may take this as infeasible, since its last resort is a full search.
            if not found and (self._exact or self._feasible):
                return found
            if not found:  # perhaps only because they must act together
                self._split(apart, self._start)
                continue
            self._feasible = True
            found, leaving = self._expanded(found)
            if not leaving.size:
                return found
            torn = np.isin(self._group, self._group[leaving])
            group = np.where(torn, self._by_prices(self._group), self._group)
            self._split(apart if (group == self._group).all() else group, self._statuses(found.x))

    def _split(self, group: Array, start: tuple[Array, Array] | None) -> None:
        self._merge(group)
        if start:
            self.start_from(*start)
        if self._cuts:
            self.cut(self._cuts)

    def _by_prices(self, group: Array) -> Array:
        """Divide groups by the prices that their members see."""
        return first_equal(group, self._columns.digest(self._prices), tolerance=_TOLERANCE)

    def _expanded(self, found: Solution) -> tuple[Solution, Array]:
        """Return the full solution, and the aggregators that would gain by leaving their group."""
        assert found.reduced is not None
        w, x, y = self._window, self._spread @ found.x, found.y[self._row_of]
        if len(y[self._caps]):
            self._hints.cap_price = -float(np.median(y[self._caps]))
        self._prices = w.cost - (y * (self._row_owner < 0)) @ w.matrix
        if self._cuts:
            self._prices -= found.cut_duals @ self._cuts.matrix
        # What a member's prices are above its group's mean is in its reduced costs too.
        above = self._prices - (self._prices @ self._spread)[self._column_of]
        above[np.abs(above) <= _TOLERANCE] = 0.0
        reduced = found.reduced[self._column_of] + above
        room = np.where(reduced > 0, x - w.lower, w.upper - x)
        gains = (above != 0) & (np.abs(reduced) > _TOLERANCE) & (room > _TOLERANCE)
        return replace(found, x=x, y=y, reduced=reduced), np.unique(self._owner[gains])


def _sole_owners(matrix: sparse.csr_array, owner: Array) -> Array:
    """Return, for each row, the aggregator that owns all its columns, or -1."""
    filled = np.diff(matrix.indptr) > 0
    least, most = (
        end.reduceat(owner[matrix.indices], matrix.indptr[:-1][filled])
        for end in (np.minimum, np.maximum)
    )
    found = np.full(len(filled), -1)
    found[filled] = np.where(least == most, least, -1)
    return found
