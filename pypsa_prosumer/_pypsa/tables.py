"""The one reader of a network's tables as plain arrays of snapshots by assets."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import NDArray

from pypsa_prosumer.validators import as_numbers

Array = NDArray[Any]


class Assets:
    """Some assets of a component at some snapshots, read as arrays of snapshots by `columns`.

    Parameters
    ----------
    n : pypsa.Network
        The network, which is not changed.
    component : str
        The component's name, such as `"Generator"`.
    positions : array of int, optional
        Positions in `n.snapshots`. By default all.
    names : pandas.Index, optional
        The assets, by default all. With scenarios, each name stands for a column in every
        scenario, scenario by scenario. Pairs of scenario and name are taken as they are.
    """

    def __init__(
        self,
        n: pypsa.Network,
        component: str,
        positions: Any = None,
        names: pd.Index | None = None,
    ) -> None:
        self.n, self.c = n, n.components[component]
        self.positions = np.arange(len(n.snapshots)) if positions is None else np.asarray(positions)
        static = self.c.static
        if n.has_scenarios and not static.empty and not isinstance(names, pd.MultiIndex):
            levels = [n.scenarios, self.c.names if names is None else names]
            names = pd.MultiIndex.from_product(levels, names=static.index.names)
        self.static = static if names is None or names.equals(static.index) else static.loc[names]
        self.columns = self.static.index
        self.shape = len(self.positions), len(self.columns)

    @property
    def snapshots(self) -> pd.Index:
        """The labels of the rows."""
        return self.n.snapshots[self.positions]

    def __getitem__(self, attr: str) -> Array:
        """Return an input or a result as a new array of floats, with NaN where there is none."""
        values = np.empty(self.shape)
        values[:] = as_numbers(self.given(attr))
        return values

    def given(self, attr: str) -> Array:
        """Return the values as they are stored, text included. Do not write to the array.

        It has one value for each asset if none of them has a series, and is snapshots by assets
        otherwise. A series takes the place of the static value.
        """
        known = attr in self.static.columns
        static = self.static[attr].to_numpy() if known else np.full(len(self.columns), np.nan)
        series = self.c.dynamic.get(attr)
        if series is None or series.empty or self.columns.empty:
            return static
        if series.index.equals(self.n.snapshots):
            whole = np.array_equal(self.positions, np.arange(len(series)))
            values = (series if whole else series.take(self.positions)).to_numpy()
        else:  # a table that was assigned by hand
            values = series.reindex(self.snapshots).to_numpy()
        if series.columns.equals(self.columns):
            return values
        found = series.columns.get_indexer(self.columns)
        if (found >= 0).all():
            return values[:, found]
        return np.where(found >= 0, values[:, found], static) if (found >= 0).any() else static

    def active(self) -> Array:
        """Return where each asset is switched on and within its lifetime."""
        active = np.broadcast_to(self.static["active"].to_numpy(bool), self.shape)
        if not (self.n.has_periods and "build_year" in self.static):
            return active
        period = self.n.snapshots.get_level_values(0).to_numpy()[self.positions, None]
        built, years = (self.static[attr].to_numpy(float) for attr in ("build_year", "lifetime"))
        return active & (built <= period) & (period < built + years)

    def by_bus(self, values: Array, buses: pd.Index, port: str = "") -> Array:
        """Return the sum of `values` over the assets at each of `buses`, the columns of buses."""
        bus: Any = self.static[f"bus{port}"].to_numpy(object)
        if self.n.has_scenarios:
            bus = pd.MultiIndex.from_arrays([self.columns.get_level_values(0), bus])
        at = buses.get_indexer(bus)  # -1 for an unused port
        total = np.zeros((len(buses), len(values)))
        np.add.at(total, at[at >= 0], values.T[at >= 0])
        return total.T


def drawn_by_loads(loads: Assets) -> Array:
    """Return the MW that each load draws, which is 0 while it is inactive."""
    return np.where(loads.active(), np.nan_to_num(-loads["sign"] * loads["p_set"]), 0.0)


def load_by_bus(n: pypsa.Network, positions: Array) -> pd.DataFrame:
    """Return what the active loads draw at each bus."""
    loads, buses = Assets(n, "Load", positions), Assets(n, "Bus", positions).columns
    if loads.columns.empty:
        return pd.DataFrame(0.0, positions, buses)
    return pd.DataFrame(loads.by_bus(drawn_by_loads(loads), buses), positions, buses)
