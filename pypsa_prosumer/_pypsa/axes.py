"""Labelled arrays over the snapshots of a network's model."""

from collections.abc import Iterable
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.rows import solution_by_label
from pypsa_prosumer._pypsa.tables import Array, Assets

Term = tuple[Array | float, Array]  # coefficients and variable labels; label -1 is no variable


class Axes:
    """The axes (snapshot, [scenario,] `dim`) of a family of variables or constraints.

    Values travel as plain arrays of snapshots by columns, a column being a name or a pair of
    scenario and name. Aligning once, here, is several times faster than in every operation.
    """

    def __init__(self, n: pypsa.Network, names: pd.Index, dim: str = "name") -> None:
        self.n, self.model = n, n.model
        self.names = pd.Index(names.to_numpy(object), dtype=object, name=dim)
        extra = {"scenario": n.scenarios} if n.has_scenarios else {}
        self.dims = ("snapshot", *extra, dim)
        self.coords = xr.Coordinates(internals.snapshot_coords(n)).assign(
            {**extra, dim: self.names}
        )
        self._shape = tuple(self.coords.sizes[d] for d in self.dims)
        self.shape = (self._shape[0], int(np.prod(self._shape[1:])))

    def assets(self, component: str) -> Assets:
        """Return a reader of the network's tables for these names, in the shape of these axes."""
        return Assets(self.n, component, internals.model_positions(self.n), self.names)

    def array(self, values: Array | float) -> xr.DataArray:
        """Label a plain array."""
        data = np.broadcast_to(values, self.shape).reshape(self._shape)
        return xr.DataArray(data.copy(), self.coords, self.dims)

    def values(self, array: xr.DataArray, fill: Any = np.nan) -> Array:
        """Return a labelled array as a plain one, with `fill` for the names that it lacks."""
        dim = self.dims[-1]
        if "snapshot" in array.dims:
            rows = array.indexes["snapshot"].get_indexer(self.coords.indexes["snapshot"])
            array = array.isel(snapshot=rows)
        found = array.indexes[dim].get_indexer(self.names)
        if not array.sizes[dim]:
            return np.full(self.shape, fill)
        sizes = dict(zip(self.dims, self._shape, strict=True))
        data = array.variable.isel({dim: found}).set_dims(sizes).transpose(*self.dims).values
        return np.where(found >= 0, data, fill).reshape(self.shape)

    def labels(self, variable: str) -> Array:
        """Return the labels of a variable of the model, -1 where it has none."""
        if variable not in self.model.variables:
            return np.full(self.shape, -1)
        return self.values(self.model.variables[variable].labels, -1)

    def add_variables(
        self, name: str, lower: Any, upper: Any, mask: Array | None = None, **kind: Any
    ) -> Array:
        """Add a variable and return its labels."""
        where = None if mask is None else self.array(mask)
        binary = kind.pop("binary", False)  # linopy 0.8 takes no bounds, and so no axes, with it
        variable = self.model.add_variables(
            self.array(lower), self.array(upper), name=name, mask=where, **kind
        )
        variable.attrs["binary"] = binary
        return variable.labels.values.reshape(self.shape)

    def expression(self, terms: Iterable[Term], constant: Any = 0.0) -> linopy.LinearExpression:
        """Return the sum of the terms."""
        pairs = [[np.broadcast_to(part, self.shape) for part in term] for term in terms]
        coeffs, labels = (np.stack(part, axis=-1) for part in zip(*pairs, strict=True))
        absent = (labels < 0) | (coeffs == 0)
        dims, shape = (*self.dims, "_term"), (*self._shape, len(pairs))
        data = {
            "coeffs": (dims, np.where(absent, 0.0, coeffs).reshape(shape)),
            "vars": (dims, np.where(absent, -1, labels).reshape(shape)),
            "const": self.array(constant).variable.astype(float),
        }
        return linopy.LinearExpression(xr.Dataset(data, self.coords), self.model)

    def add_constraints(
        self, name: str, terms: Iterable[Term], sign: str, rhs: Any, mask: Array
    ) -> None:
        """Add the rows at which `mask` holds, if there are any."""
        if mask.any():
            self.model.add_constraints(
                self.expression(terms),
                sign,
                self.array(np.where(mask, rhs, 0.0)),
                name=name,
                mask=self.array(mask),
            )

    def report(self, name: str, terms: Iterable[Term], constant: Any = 0.0) -> None:
        """Keep a sum of terms with the model, for `reported` to evaluate once that is solved."""
        pairs = [[np.broadcast_to(part, self.shape) for part in term] for term in terms]
        coeffs, labels = (np.reshape([p[k] for p in pairs], (-1, *self.shape)) for k in (0, 1))
        dims = (f"{name}_term", f"{name}_row", f"{name}_column")
        self.model.parameters = self.model.parameters.assign(
            {
                name: (dims[1:], np.broadcast_to(constant, self.shape).astype(float)),
                f"{name}_coeffs": (dims, np.where(labels >= 0, coeffs, 0.0)),
                f"{name}_vars": (dims, labels.astype(int)),
            }
        )

    def reported(self, name: str) -> xr.DataArray:
        """Return the value of a sum that was given to `report`."""
        kept = self.model.parameters
        values = solution_by_label(self.model)[kept[f"{name}_vars"].values]
        return self.array(kept[name].values + (kept[f"{name}_coeffs"].values * values).sum(axis=0))

    def collect(self, source: "Axes", groups: Any, terms: Iterable[Term]) -> list[Term]:
        """Move terms on the axes `source` to these axes, each name to that of its group."""
        target = self._columns(source, groups)
        rank = pd.Series(target).groupby(target).cumcount().to_numpy()
        collected: list[Term] = []
        for coeffs, labels in terms:
            for k in np.unique(rank[target >= 0]):
                chosen = (rank == k) & (target >= 0)
                moved = np.zeros(self.shape), np.full(self.shape, -1)
                moved[0][:, target[chosen]] = np.broadcast_to(coeffs, source.shape)[:, chosen]
                moved[1][:, target[chosen]] = labels[:, chosen]
                collected.append(moved)
        return collected

    def total(self, source: "Axes", groups: Any, values: Array) -> Array:
        """Sum values on the axes `source` by group."""
        target = self._columns(source, groups)
        total = np.zeros(self.shape)
        np.add.at(total.T, target[target >= 0], values.T[target >= 0])
        return total

    def _columns(self, source: "Axes", groups: Any) -> Array:
        found = self.names.get_indexer(pd.Index(groups))
        scenario = np.arange(self.shape[1] // len(self.names))[:, None]
        return np.where(found >= 0, scenario * len(self.names) + found, -1).ravel()


def objective_weights(n: pypsa.Network, axes: Axes) -> Array:
    """Return what a cost of 1 per MWh adds to PyPSA's objective for each MW."""
    weights = n.snapshot_weightings["objective"].iloc[internals.model_positions(n)]
    if internals.has_period_weightings(n):
        weights = weights.mul(n.investment_period_weightings["objective"], level=0)
    values = np.broadcast_to(weights.to_numpy()[:, None], axes.shape)
    if n.has_scenarios:
        return values * np.repeat(n.scenario_weightings["weight"].to_numpy(), len(axes.names))
    return values


def write_series(n: pypsa.Network, c: Any, attr: str, array: xr.DataArray) -> None:
    """Write a result at the model's snapshots, and leave the other snapshots as they are."""
    new = internals.to_frame(array, c)
    old = c.dynamic.get(attr, pd.DataFrame())
    columns = c.static.index[c.static.index.isin(new.columns) | c.static.index.isin(old.columns)]
    values = np.full((len(n.snapshots), len(columns)), np.nan)
    if not old.empty:
        values[:] = old.reindex(columns=columns)
    values[internals.model_positions(n)] = new.reindex(columns=columns)
    c.dynamic[attr] = pd.DataFrame(values + 0.0, n.snapshots, columns)
