"""Linear estimates of a window's margins, from which its cuts are made."""

import numpy as np
from scipy import sparse

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Window
from pypsa_prosumer.rolling.margin.trial import SnapshotMargin
from pypsa_prosumer.rolling.solvers import Cuts

_ROUND_OFF = 1e-4  # MW
_STEEPEST = 4.0  # a margin may jump, even to infinity, which says little about its slope


class Estimates:
    """Linear estimates `matrix` x + `constant` of the margins of a window's snapshots."""

    def __init__(self, window: Window) -> None:
        self._first, self._width = window.columns[0], len(window.columns)
        self.matrix = sparse.csr_array((0, self._width))
        self.constant, self.snapshot = np.empty(0), np.empty(0, int)
        self._origin = np.empty(0)  # each one's value where it was made

    def add(self, x: Array, assessed: list[SnapshotMargin]) -> None:
        """Add the tangents at `x` of the snapshots' worst curves."""
        curves = [(t, a.columns, *curve) for t, a in enumerate(assessed) for curve in a.curves]
        if not curves:
            return
        snapshot, columns, margins, slopes = zip(*curves, strict=True)
        row = np.repeat(np.arange(len(curves)), [len(c) for c in columns])
        column, slope = np.concatenate(columns) - self._first, np.concatenate(slopes)
        used = (column >= 0) & (np.abs(slope) > 1e-6)  # what came before the window is settled
        entries = slope[used], (row[used], column[used])
        added = sparse.csr_array(entries, shape=(len(curves), self._width))
        self._append(added, margins - added @ x, np.array(snapshot), np.array(margins))

    def least(self, x: Array, count: int) -> Array:
        """Return the least estimate for each snapshot."""
        least = np.full(count, np.inf)
        np.minimum.at(least, self.snapshot, self.matrix @ x + self.constant)
        return least

    def correct(self, x: Array, margins: Array) -> None:
        """Withdraw the estimates that are below `margins` at `x`: a margin need not be concave.

        One that rose on the way to `x` becomes a secant, and so still rules out where it was made.
        """
        value, actual = self.matrix @ x + self.constant, margins[self.snapshot]
        wrong = value < actual - _ROUND_OFF
        rose = np.flatnonzero(wrong & (value > self._origin + _ROUND_OFF))
        origin = self._origin[rose]
        gain = np.minimum((actual[rose] - origin) / (value[rose] - origin), _STEEPEST)
        constant = origin + gain * (self.constant[rose] - origin)
        self.constant[wrong] = np.inf  # the solver keeps the row, without a bound
        matrix = sparse.csr_array(self.matrix[rose].multiply(gain[:, None]))
        self._append(matrix, constant, self.snapshot[rose], origin)

    def _append(
        self, matrix: sparse.csr_array, constant: Array, snapshot: Array, origin: Array
    ) -> None:
        useful = (np.diff(matrix.indptr) > 0) & np.isfinite(constant)
        self.matrix = sparse.vstack([self.matrix, matrix[useful]], format="csr")
        self.constant = np.append(self.constant, constant[useful])
        self.snapshot = np.append(self.snapshot, snapshot[useful])
        self._origin = np.append(self._origin, origin[useful])

    def cuts(self, aim: Array, price: Array) -> Cuts:
        """Return the rows that hold each snapshot's estimates to its `aim`, or charge `price`."""
        return Cuts(self.matrix, aim[self.snapshot] - self.constant, self.snapshot, price)
