"""Many independent linear programmes as one sparse matrix, with named families of variables."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from pypsa_prosumer.component.arrays import Array, Arrays


@dataclass(frozen=True)
class Linear:
    """Minimise `cost` x with `lower` <= x <= `upper` and `row_lower` <= `matrix` x <= `row_upper`.

    It may consist of problems that share nothing. Each variable and row then names its own.
    """

    cost: Array
    lower: Array
    upper: Array
    matrix: sparse.csr_array
    row_lower: Array
    row_upper: Array
    problem: Array = field(default_factory=lambda: np.empty(0, int))  # of each variable
    row_problem: Array = field(default_factory=lambda: np.empty(0, int))

    @property
    def rhs(self) -> Array:
        """The right-hand sides, if every row is an equation or an upper limit."""
        return self.row_upper

    @property
    def equal(self) -> Array:
        """Which rows are equations."""
        return self.row_lower == self.row_upper

    def violation(self, x: Array) -> Array:
        """Return by how much `x` breaks each row, which is 0 or less where the row holds."""
        activity = self.matrix @ x
        return np.maximum(self.row_lower - activity, activity - self.row_upper)

    def with_rows(self, matrix: sparse.csr_array, lower: Array, upper: Array) -> Self:
        """Return the programme with further rows."""
        return replace(
            self,
            matrix=sparse.vstack([self.matrix, matrix], format="csr"),
            row_lower=np.append(self.row_lower, lower),
            row_upper=np.append(self.row_upper, upper),
        )

    def part(self, columns: Array, rows: Array) -> "Linear":
        """Return the problems that these variables and rows make up. `columns` must ascend."""
        block = self.matrix[rows]
        entries = block.data, np.searchsorted(columns, block.indices), block.indptr
        return Linear(
            self.cost[columns],
            self.lower[columns],
            self.upper[columns],
            sparse.csr_array(entries, shape=(len(rows), len(columns))),
            self.row_lower[rows],
            self.row_upper[rows],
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
        self._costs: list[tuple[Array, Any]] = []
        self._constants: list[tuple[Array, Any]] = []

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

    def add_costs(self, variables: Array, cost: Any) -> None:
        """Add to the cost of a family of variables."""
        self._costs.append((variables, cost))

    def add_constant(self, rows: Array, constant: Any) -> None:
        """Add a constant to the left-hand side of a family of rows."""
        self._constants.append((rows, -constant))

    def finish(self) -> Linear:
        """Return the programme."""
        cost, lower, upper, problem = map(np.concatenate, zip(*self._of_variables, strict=True))
        rhs, equal, row_problem = map(np.concatenate, zip(*self._of_rows, strict=True))
        for vector, additions in ((cost, self._costs), (rhs, self._constants)):
            for family, added in additions:
                vector[family[family >= 0]] += np.broadcast_to(added, family.shape)[family >= 0]
        values, rows, columns = map(np.concatenate, zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (len(rhs), len(cost)), float)
        matrix.eliminate_zeros()
        row_lower = np.where(equal, rhs, -np.inf)
        return Linear(cost, lower, upper, matrix, row_lower, rhs, problem, row_problem)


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


def padded_terms(matrix: sparse.csr_array, rows: Array, labels: Array) -> tuple[Array, Array]:
    """Return the coefficients of rows and the `labels` of their columns, with the terms last.

    Shorter rows are filled up with the coefficient 0 and the label -1.
    """
    first, count = (
        pick(a, rows, 0)[..., None] for a in (matrix.indptr[:-1], np.diff(matrix.indptr))
    )
    term = np.arange(count.max(initial=1))
    at = np.where(term < count, first + term, -1)
    return pick(matrix.data, at), pick(labels, pick(matrix.indices, at, -1), -1)


def terms_of(matrix: sparse.csr_array, rows: Array, labels: Array) -> list[tuple[Array, Array]]:
    """Return a family of rows as a sum of coefficients times the `labels` of the columns."""
    coeffs, variables = (np.moveaxis(a, -1, 0) for a in padded_terms(matrix, rows, labels))
    return list(zip(coeffs, variables, strict=True))
