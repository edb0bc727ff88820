"""Many independent linear programmes as one sparse matrix, with named families of variables."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from pypsa_prosumer.component.arrays import Array, Arrays


@dataclass(frozen=True)
class Linear:
    """Minimise `cost` x with `lower` <= x <= `upper` and `matrix` x <= `rhs`, or = if `equal`.

    Each variable and each row belongs to one problem, and problems share nothing.
    """

    cost: Array
    lower: Array
    upper: Array
    matrix: sparse.csr_array
    rhs: Array
    equal: Array
    problem: Array  # of each variable
    row_problem: Array

    def part(self, columns: Array, rows: Array) -> "Linear":
        """Return the problems that these variables and rows make up. `columns` must ascend."""
        block = self.matrix[rows]
        entries = block.data, np.searchsorted(columns, block.indices), block.indptr
        return Linear(
            self.cost[columns],
            self.lower[columns],
            self.upper[columns],
            sparse.csr_array(entries, shape=(len(rows), len(columns))),
            self.rhs[rows],
            self.equal[rows],
            self.problem[columns],
            self.row_problem[rows],
        )

    def split(self, batch: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the variables and rows of each batch. `batch` is by problem, and -1 for none."""
        groups = []
        for of in (batch[self.problem], batch[self.row_problem]):
            order = np.argsort(of, kind="stable")
            edges = np.searchsorted(of[order], np.arange(batch.max(initial=-1) + 1))
            groups.append(np.split(order, edges)[1:])
        yield from (pair for pair in zip(*groups, strict=True) if len(pair[0]))


class Builder:
    """Collects families of variables and rows.

    A family is a table of positions in the whole programme, with -1 where it has no member.
    """

    def __init__(self) -> None:
        self.variables: Arrays = {}
        self.rows: Arrays = {}
        self._of_variables: list[list[Array]] = []
        self._of_rows: list[list[Array]] = []
        self._entries: list[list[Array]] = []

    def add_variables(
        self, name: str, where: Array, problem: Array, lower: Any, upper: Any, cost: Any = 0.0
    ) -> Array:
        """Add a variable at each place `where` holds, and return the family."""
        self.variables[name] = _extend(self._of_variables, where, cost, lower, upper, problem)
        return self.variables[name]

    def add_rows(
        self,
        name: str,
        where: Array,
        problem: Array,
        terms: list[tuple[Any, Array]],
        sense: str,
        rhs: Any = 0.0,
    ) -> Array:
        """Add a row, "=" or "<=", at each place `where` holds, and return the family."""
        self.rows[name] = _extend(self._of_rows, where, rhs, sense == "=", problem)
        self.add_terms(self.rows[name], terms)
        return self.rows[name]

    def add_terms(self, rows: Array, terms: list[tuple[Any, Array]]) -> None:
        """Add coefficients times variables to rows. The three broadcast against each other."""
        for term in terms:
            row, value, column = np.broadcast_arrays(rows, *term)
            present = (row >= 0) & (column >= 0) & (value != 0)
            self._entries.append([a[present] for a in (value, row, column)])

    def finish(self) -> Linear:
        """Return the programme."""
        cost, lower, upper, problem = map(np.concatenate, zip(*self._of_variables, strict=True))
        rhs, equal, row_problem = map(np.concatenate, zip(*self._of_rows, strict=True))
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(rhs), len(cost)), float)
        matrix.eliminate_zeros()
        return Linear(cost, lower, upper, matrix, rhs, equal, problem, row_problem)


def _extend(families: list[list[Array]], where: Array, *values: Any) -> Array:
    positions = np.full(where.shape, -1)
    positions[where] = sum(len(family[0]) for family in families) + np.arange(where.sum())
    families.append([np.broadcast_to(v, where.shape)[where] for v in values])
    return positions


def pick(values: Array, family: Array, fill: Any = 0.0) -> Array:
    """Return the values of a family's members as its table, with `fill` where it has none."""
    if not len(values):
        return np.full(family.shape, fill)
    return np.where(family >= 0, values[family], fill)


def terms_of(matrix: sparse.csr_array, rows: Array, labels: Array) -> list[tuple[Array, Array]]:
    """Return a family of rows as a sum of coefficients times the `labels` of the columns."""
    first, count = pick(matrix.indptr[:-1], rows, 0), pick(np.diff(matrix.indptr), rows, 0)
    entries = [np.where(k < count, first + k, -1) for k in range(count.max(initial=1))]
    return [
        (pick(matrix.data, at), pick(labels, pick(matrix.indices, at, -1), -1)) for at in entries
    ]
