"""Find the parts of a linear programme that are copies of each other."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

_SAME = 1e-11  # for values that are scaled to about 1


class Alike(NamedTuple):
    """For each part, column and row, its counterpart in the first part that is like its own."""

    parts: np.ndarray
    columns: np.ndarray
    rows: np.ndarray


class Members:
    """The columns, or the rows, of `count` parts. `part` is -1 for those of none."""

    def __init__(self, part: np.ndarray, count: int) -> None:
        owned = np.flatnonzero(part >= 0)
        self.at = owned[np.argsort(part[owned], kind="stable")]
        self.part, self.sizes, self._length = part[self.at], np.zeros(count, int), len(part)
        self.sizes += np.bincount(self.part, minlength=count)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._place = np.arange(len(self.at)) - self._starts[self.part]

    def weights(self, seed: int) -> np.ndarray:
        """Return a random number for each, which is the same at the same place of every part."""
        weights = np.zeros(self._length)
        drawn = np.random.default_rng(seed).uniform(-1, 1, self.sizes.max(initial=0))
        weights[self.at] = drawn[self._place]
        return weights

    def digest(self, values: np.ndarray, seed: int = 0) -> np.ndarray:
        """Return a number for each part, which tells those with other values apart."""
        finite = np.nan_to_num(values.astype(float), posinf=np.pi, neginf=-np.e)
        return np.bincount(self.part, (finite * self.weights(seed))[self.at], len(self.sizes))

    def counterparts(self, leader: np.ndarray) -> np.ndarray:
        """Return, for each, the one at its place in its part's `leader`."""
        found = np.arange(self._length)
        found[self.at] = self.at[self._starts[leader[self.part]] + self._place]
        return found


def first_equal(*keys: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
    """Return the first position with the same keys. The last key may differ by `tolerance`."""
    order = np.lexsort(keys[::-1])
    steps = [np.abs(np.diff(key[order])) for key in keys]
    starts = np.append(True, np.any(steps[:-1], axis=0) | (steps[-1] > tolerance))
    first = np.empty(len(order), int)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    return first


def find_alike(
    matrix: sparse.csr_array,
    columns: Members,
    rows: Members,
    of_columns: Sequence[np.ndarray],
    of_rows: Sequence[np.ndarray],
) -> Alike:
    """Find the parts with the same block of `matrix`, and the same values in all arrays.

    A part's rows must have no entries but in its own columns.
    """
    compared = [(columns, values) for values in of_columns] + [(rows, values) for values in of_rows]
    compared += [(rows, matrix @ columns.weights(len(compared)))]
    digest = np.sum([of.digest(values, k) for k, (of, values) in enumerate(compared)], axis=0)
    leader = first_equal(columns.sizes, rows.sizes, digest, tolerance=1e3 * _SAME)
    # Equal digests only suggest it.
    if (leader != np.arange(len(leader))).any():
        there = {of: of.counterparts(leader) for of in (columns, rows)}
        for of, values in compared:
            same = np.isclose(values, values[there[of]], _SAME, _SAME)
            differs = of.part[~same[of.at]]
            leader[differs] = differs
    return Alike(leader, columns.counterparts(leader), rows.counterparts(leader))
