"""Change the inputs of a copy of a network for a trial, and bring its results back."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.component.aggregators import SIZES, aggregators
from pypsa_prosumer.component.arrays import Array

TARIFFS = ("import_tariff", "export_tariff", "import_spot_factor", "export_spot_factor")
SIZING = (*SIZES, "battery_p_nom", *(f"{size}_extendable" for size in SIZES))


def set_input(n: pypsa.Network, attr: str, names: pd.Index, values: Array | float | str) -> None:
    """Give some aggregators a value each, or a table of all snapshots by these aggregators."""
    c, values = aggregators(n), np.asarray(values)
    if values.ndim == 2 and (values == values[:1]).all():
        values = values[0]
    if attr in c.dynamic:
        series = c.dynamic[attr].loc[:, ~c.dynamic[attr].columns.isin(names)]
        if values.ndim == 2:
            new = pd.DataFrame(values, n.snapshots, names)
            series = new if series.empty else pd.concat([series, new], axis=1)
        c.dynamic[attr] = series
    if values.ndim < 2:
        c.static.loc[names, attr] = values.tolist()


def restore_inputs(trial: pypsa.Network, n: pypsa.Network, attrs: Iterable[str]) -> None:
    """Give the aggregators of `trial` these inputs as they are in `n`."""
    c, original = aggregators(trial), aggregators(n)
    for attr in attrs:
        c.static[attr] = original.static[attr].copy()
        if attr in original.dynamic:
            c.dynamic[attr] = original.dynamic[attr].copy()


def keep_chosen_sizes(trial: pypsa.Network, solved: pypsa.Network) -> None:
    """Give the aggregators of `trial` the sizes that they have chosen in `solved`."""
    static, chosen = aggregators(trial).static, aggregators(solved).static
    for size in (*SIZES, "battery_p_nom"):
        static[size] = static[size].where(~chosen["active"], chosen[f"{size}_opt"])
    for size in SIZES:
        static[f"{size}_extendable"] = False


def take_results(n: pypsa.Network, trial: pypsa.Network) -> None:
    """Give `n` the tables of a solved copy whose inputs are the same as its own."""
    for c in trial.components:
        if c.name != "SubNetwork":  # which belongs to its own network
            own = n.components[c.name]
            own.static = c.static
            own.dynamic.clear()
            own.dynamic.update(c.dynamic)
    n.meta = trial.meta
    internals.drop_model(n, trial.objective)
