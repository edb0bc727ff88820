"""A linopy model as arrays, from which windows are cut with their past fixed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import linopy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.linear import Linear

TIMELESS = -1
# A variable whose cost counts only at the last snapshot of a window, and is never reported.
END_OF_WINDOW = "missed_energy_target"
_COMMITTABLE = ("Generator", "Link", "Process")
_COMMITMENT = ("status", "units_on")
_TRANSITIONS = {"start_up": "com-transition-start-up", "shut_down": "com-transition-shut-down"}


@dataclass(frozen=True, kw_only=True)
class Window(Linear):
    """The programme of some snapshots, and where its columns and first rows are in the whole."""

    columns: Array
    rows: Array


def _locate(parts: Any, snapshots: pd.Index) -> tuple[Array, Array]:
    """Return, by label, the position of its snapshot and a number for the series that it is in."""
    size = max(part.range[1] for part in parts.data.values()) + 1
    time, series, count = np.full(size, TIMELESS), np.full(size, -1), 0
    for part in parts.data.values():
        labels = part.labels
        if "snapshot" in labels.dims and labels.size:
            values = labels.transpose(..., "snapshot").values.reshape(-1, labels.sizes["snapshot"])
            time[values] = snapshots.get_indexer(labels.indexes["snapshot"])
            series[values] = count + np.arange(len(values))[:, None]
            count += len(values)
    time[-1], series[-1] = TIMELESS, -1
    return time, series


class Programme:
    """The matrix of a model, in order of time, and the solution found so far.

    A row belongs to the snapshot of its latest variable. Rows with one variable, which are most
    of PyPSA's, become bounds. `unreported` are the labels and coefficients of terms in the
    objective that steer the solution, and are no cost.
    """

    def __init__(
        self, m: linopy.Model, snapshots: pd.Index, unreported: tuple[Array, Array]
    ) -> None:
        self.model, self._unreported = m, unreported
        m.constraints.sanitize_zeros()
        m.constraints.sanitize_infinities()
        source = m.matrices
        self._time_of_label, series = _locate(m.variables, snapshots)
        order = np.argsort(self._time_of_label[source.vlabels], kind="stable")
        self.labels = source.vlabels[order]
        self.time, self.series = self._time_of_label[self.labels], series[self.labels]
        self.column_of = np.full(len(self._time_of_label), -1)
        self.column_of[self.labels] = np.arange(len(order))
        self.cost, self.lower, self.upper = source.c[order], source.lb[order], source.ub[order]

        self.integer = np.isin(source.vtypes[order], ["B", "I"])
        # Starts and stops follow from the status, so they need not be whole by themselves.
        self.integer &= ~self._named(_COMMITTABLE, tuple(_TRANSITIONS))
        self.commitment = self.integer & self._named(_COMMITTABLE, _COMMITMENT)
        self.flow = self._named(("Line", "Transformer"), ("s",))
        self._at_end = self._of_variables([END_OF_WINDOW])

        self.matrix = sparse.csr_array(source.A)[:, order]
        self.matrix.sort_indices()
        self.row_labels = source.clabels[: self.matrix.shape[0]]
        self.row_lower = np.where(source.sense == "<", -np.inf, source.b)
        self.row_upper = np.where(source.sense == ">", np.inf, source.b)
        count = np.diff(self.matrix.indptr)
        last = self.matrix.indices[self.matrix.indptr[1:] - 1]
        self.row_time = np.where(count > 0, self.time[last], TIMELESS)
        self.row_series = _locate(m.constraints, snapshots)[1][self.row_labels]
        self._single = count == 1
        self._rows_to_bounds(np.flatnonzero(self._single), last)

        self.x = np.zeros(len(order))
        self.y = np.zeros(len(count))

    def _named(self, components: tuple[str, ...], attrs: tuple[str, ...]) -> Array:
        """Return which columns are these attributes of these components."""
        return self._of_variables([f"{c}-{attr}" for c in components for attr in attrs])

    def _of_variables(self, names: list[str]) -> Array:
        found = np.zeros(len(self.column_of), bool)
        for name in names:
            if name in self.model.variables:
                found[slice(*self.model.variables[name].range)] = True
        return found[self.labels]

    def _rows_to_bounds(self, rows: Array, last: Array) -> None:
        column, a = last[rows], self.matrix.data[self.matrix.indptr[rows]]
        ends = self.row_lower[rows] / a, self.row_upper[rows] / a
        low, high = np.minimum(*ends), np.maximum(*ends)
        np.maximum.at(self.lower, column, low)
        np.minimum.at(self.upper, column, high)
        # The row that sets a bound gets the column's reduced cost as its dual.
        self._setters = np.full((2, len(self.lower)), -1)
        for side, sets in enumerate((low == self.lower[column], high == self.upper[column])):
            self._setters[side, column[sets]] = rows[sets]

    def window(self, start: int, stop: int) -> Window:
        """Return the programme of the snapshots from `start` to `stop`, given `x` before."""
        since = start or TIMELESS
        a, b = np.searchsorted(self.time, [since, stop])
        rows = np.flatnonzero((self.row_time >= since) & (self.row_time < stop) & ~self._single)
        rows = rows[np.argsort(self.row_time[rows], kind="stable")]
        block = self.matrix[rows]
        known = block[:, :a] @ self.x[:a]
        return Window(
            columns=np.arange(a, b),
            rows=rows,
            cost=np.where(self._at_end[a:b] & (self.time[a:b] < stop - 1), 0.0, self.cost[a:b]),
            lower=self.lower[a:b].copy(),
            upper=self.upper[a:b].copy(),
            matrix=block[:, a:b],
            row_lower=self.row_lower[rows] - known,
            row_upper=self.row_upper[rows] - known,
        )

    def keep(self, window: Window, x: Array, y: Array, reduced: Array | None) -> None:
        """Store a window's solution, over that of the window before where they overlap."""
        self.x[window.columns] = x
        if reduced is None:  # the duals are those of all rows
            self.y[:] = y
        else:
            self.y[window.rows] = y[: len(window.rows)]
            setters = self._setters[:, window.columns]
            self.y[setters[setters >= 0]] = 0.0
            for rows, sign in zip(setters, (1, -1), strict=True):
                binds = (rows >= 0) & (sign * reduced > 0)
                a = self.matrix.data[self.matrix.indptr[rows[binds]]]
                self.y[rows[binds]] = reduced[binds] / a
        self._drop_idle_transitions(window)

    @cached_property
    def _free_transitions(self) -> tuple[Array, Array]:
        """Return the columns of starts and stops that cost nothing, and their defining rows."""
        m, pairs = self.model, [np.empty((2, 0), int)]
        row_of = pd.Index(self.row_labels)
        for name, variable in m.variables.items():
            component, _, attr = name.partition("-")
            if (row := f"{component}-{_TRANSITIONS.get(attr)}") in m.constraints:
                own, defining = variable.labels, m.constraints[row].labels
                rows = defining.sel(name=own.indexes["name"]).transpose(*own.dims).values.ravel()
                pairs.append(
                    np.stack([self.column_of[own.values.ravel()], row_of.get_indexer(rows)])
                )
        columns, rows = np.concatenate(pairs, axis=1)
        free = (columns >= 0) & (rows >= 0) & (self.cost[columns] == 0)
        return columns[free], rows[free]

    def _drop_idle_transitions(self, window: Window) -> None:
        """Remove free starts and stops that change no status but would bind the next window."""
        columns, rows = self._free_transitions
        inside = np.isin(columns, window.columns)
        columns, rows = columns[inside], rows[inside]
        idle = self.matrix[rows] @ self.x - self.row_lower[rows]
        self.x[columns] -= np.clip(idle, 0, np.maximum(self.x[columns], 0))

    def with_window(self, window: Window, x: Array) -> Array:
        """Return the solution so far with `x` for the window, and keep nothing."""
        whole = self.x.copy()
        whole[window.columns] = x
        return whole

    def values(self, labels: Array) -> Array:
        """Return the solution by variable label, and 0 for the label -1."""
        return np.where(labels >= 0, self.x[self.column_of[labels]], 0.0)

    @cached_property
    def _objective_terms(self) -> tuple[Array, Array, Array]:
        data = self.model.objective.expression.data
        labels = data["vars"].transpose(..., "_term").values.reshape(-1, data.sizes["_term"])
        used = (labels >= 0).any(axis=0) & (np.nan_to_num(data["coeffs"].values) != 0)
        used &= ~self._at_end[self.column_of[labels[0]]] | (labels[0] < 0)
        steering = np.full((len(labels), len(self._unreported[0])), -1)
        steering[0] = self._unreported[0]
        labels = np.hstack([labels[:, used], steering])
        coeffs = np.append(data["coeffs"].values[used], -self._unreported[1])
        return coeffs, labels, self._time_of_label[labels].max(axis=0)

    def cost_between(
        self, start: int, stop: int, share_of_timeless: float, x: Array | None = None
    ) -> float:
        """Return the part of the objective that these snapshots cause, in `x` or as solved."""
        coeffs, labels, time = self._objective_terms
        weight = ((time >= start) & (time < stop)) + share_of_timeless * (time == TIMELESS)
        chosen = labels[:, weight > 0]
        factors = np.where(
            chosen >= 0, (self.x if x is None else x)[self.column_of[chosen]], 1.0
        ).prod(axis=0)
        return float((weight * coeffs)[weight > 0] @ factors)

    def store_in_model(self, objective: float) -> None:
        """Put the solution into the linopy model, as if that had been solved whole."""
        m = self.model
        for variable in m.variables.data.values():
            labels = variable.labels
            variable.solution = labels.copy(data=self.values(labels.values)).where(labels != -1)
        dual = np.full(max(c.range[1] for c in m.constraints.data.values()) + 1, np.nan)
        dual[self.row_labels] = np.where(np.diff(self.matrix.indptr) > 0, self.y, np.nan)
        for constraint in m.constraints.data.values():
            constraint.dual = constraint.labels.copy(data=dual[constraint.labels.values])
        m.solver, m.status, m.termination_condition = None, "ok", "optimal"
        m.objective.set_value(objective)
