"""Plain arrays of snapshots by assets, and problems found in them."""

from collections.abc import Callable, Iterator
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pypsa_prosumer.errors import Problem

Array = NDArray[Any]
Arrays = dict[str, Array]


def cut_table(table: Array, rows: Any, columns: Any) -> Array:
    """Return some rows and columns of a table. One that is constant in time stays one row."""
    if table.strides[0]:
        return table[rows][:, columns]
    first = table[:1, columns]
    return np.broadcast_to(first, (len(table[rows, :0]), first.shape[1]))


def cut_tables(holder: Any, rows: Any, columns: Any) -> Arrays:
    """Return some rows and columns of each table that a dataclass holds."""
    values = {f.name: getattr(holder, f.name) for f in fields(holder)}
    tables = {k: v for k, v in values.items() if isinstance(v, np.ndarray) and v.ndim == 2}
    return {k: cut_table(table, rows, columns) for k, table in tables.items()}


def by_cell(function: Callable[..., Array], *tables: Array) -> Array:
    """Apply a function to tables, cell by cell. If all are constant in time, so is the result."""
    if any(table.strides[0] for table in tables):
        return function(*tables)
    return np.broadcast_to(function(*(table[:1] for table in tables)), tables[0].shape)


def join_tables(left: Array, right: Array) -> Array:
    """Return two tables side by side. If both are constant in time, that stays one row."""
    if left.strides[0] or right.strides[0]:
        return np.hstack([left, right])
    first = np.hstack([left[:1], right[:1]])
    return np.broadcast_to(first, (len(left), first.shape[1]))


def sum_by(table: Array, group: Array, count: int) -> Array:
    """Return the sum of a table's columns for each of `count` groups."""
    if len(group) == count and (group == np.arange(count)).all():
        return np.array(table, float)
    members = sparse.csr_array(
        (np.ones(len(group)), (group, np.arange(len(group)))), (count, len(group))
    )
    return (members @ np.asarray(table, float).T).T


class Labels(NamedTuple):
    """What the rows and columns of an array stand for."""

    component: str
    snapshots: pd.Index
    names: pd.Index

    def problems(
        self, bad: Any, attr: str, values: Any, cause: str, remedy: str
    ) -> Iterator[Problem]:
        """Yield a problem that names the first place at which `bad` holds, if there is one.

        `bad` and `values` are by snapshot and asset, or by asset. `cause` completes the
        sentence "`attr` is `value` at `snapshot`, ...".
        """
        bad = np.asarray(bad, bool)
        if not bad.any():
            return
        place = np.unravel_index(bad.argmax(), bad.shape)
        when = f" at snapshot {self.snapshots[place[0]]}" if bad.ndim == 2 else ""
        value = np.asarray(values)[place]
        value = value.item() if isinstance(value, np.generic) else value
        shown = f"{value:.6g}" if isinstance(value, float) else repr(value)
        others = int(np.atleast_2d(bad).any(axis=0).sum()) - 1
        more = f" The same holds for {others} more." if others else ""
        cause = f"{attr} is {shown}{when}, {cause}{more}"
        yield Problem(self.component, self.names[place[-1]], attr, cause, remedy)
