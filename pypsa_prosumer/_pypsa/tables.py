"""A network's tables as plain arrays, in the order of `Axes`, at little cost."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.fleet import Array


class Assets:
    """All assets of a component at some snapshots. Arrays are snapshots by `columns`."""

    def __init__(self, n: pypsa.Network, component: str, positions: Array) -> None:
        self.n, self.c, self.positions = n, n.components[component], positions
        self.static = self.c.static
        if n.has_scenarios and not self.static.empty:
            self.static = self.static.reindex(
                pd.MultiIndex.from_product([n.scenarios, self.c.names])
            )
        self.columns = self.static.index
        self.shape = len(positions), len(self.columns)

    def __getitem__(self, attr: str) -> Array:
        """Return an input, static or not, or a result, which is NaN where there is none."""
        values = np.full(self.shape, np.nan)
        series = self.c.dynamic.get(attr)
        at = None if series is None or series.empty else self.columns.get_indexer(series.columns)
        if attr in self.static and (at is None or len(at) < len(self.columns)):
            values[:] = self.static[attr].to_numpy(float)
        if at is not None:
            values[:, at[at >= 0]] = series.to_numpy(float)[self.positions][:, at >= 0]
        return values

    def active(self) -> Array:
        """Tell where each asset is switched on and within its lifetime."""
        active = np.broadcast_to(self.static["active"].to_numpy(bool), self.shape)
        if not (self.n.has_periods and "build_year" in self.static):
            return active
        period = self.n.snapshots.get_level_values(0).to_numpy()[self.positions, None]
        built, years = (self.static[attr].to_numpy(float) for attr in ("build_year", "lifetime"))
        return active & (built <= period) & (period < built + years)

    def by_bus(self, values: Array, buses: pd.Index, port: str = "") -> Array:
        """Sum values over the assets at each of `buses`, which are the columns of the buses."""
        bus: Any = self.static[f"bus{port}"].to_numpy(object)
        if self.n.has_scenarios:
            bus = pd.MultiIndex.from_arrays([self.columns.get_level_values(0), bus])
        at = buses.get_indexer(bus)  # -1 for an unused port
        total = np.zeros((len(buses), len(values)))
        np.add.at(total, at[at >= 0], values.T[at >= 0])
        return total.T


def load_by_bus(n: pypsa.Network, positions: Array) -> pd.DataFrame:
    """Return what the active loads draw at each bus."""
    loads, buses = Assets(n, "Load", positions), Assets(n, "Bus", positions).columns
    if loads.columns.empty:
        return pd.DataFrame(0.0, positions, buses)
    drawn = np.where(loads.active(), np.nan_to_num(-loads["sign"] * loads["p_set"]), 0.0)
    return pd.DataFrame(loads.by_bus(drawn, buses), positions, buses)
