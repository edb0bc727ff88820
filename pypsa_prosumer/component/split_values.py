"""Read the values that `split_loads` takes by load, by snapshot, or by both."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.ignored import hint
from pypsa_prosumer.errors import InputError


def by_load(value: Any, names: pd.Index, attr: str) -> pd.Series:
    """Return a value for each load."""
    if isinstance(value, Mapping | pd.Series):
        series = pd.Series(value)
        if not (missing := names.difference(series.index)).empty:
            raise InputError(f"Load {missing[0]!r}: {attr} has no value for it. Add one.")
        return series[names]
    if np.ndim(value) and np.shape(value) != (len(names),):
        raise InputError(f"{attr} has {len(value)} values for {len(names)} loads. Give one each.")
    return pd.Series(value, names)


def read_attribute(n: pypsa.Network, attr: str, value: Any, names: pd.Index) -> Any:
    """Return a Series by load, or a DataFrame of snapshots by loads."""
    defaults = aggregators(n).defaults
    inputs = defaults.index[defaults["status"] != "Output"]
    if attr not in inputs.drop(["name", "demand", "active"]):
        raise InputError(
            f"split_loads cannot set {attr!r}. Check the spelling against the inputs in "
            "n.c.prosumer_aggregators.defaults; demand and active come from the loads."
            + hint(NAME, attr)
            * (attr not in defaults.index)
        )
    varying = defaults.at[attr, "varying"]
    if varying and isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        if len(value) == len(n.snapshots) == len(names) > 1:
            raise InputError(f"{attr} could be by snapshot or by load. Give it as a Series.")
        if len(value) == len(n.snapshots):
            value = pd.Series(value, n.snapshots)
    if isinstance(value, Mapping) and any(isinstance(v, pd.Series) for v in value.values()):
        value = pd.DataFrame(value)
    if isinstance(value, pd.Series) and _is_over_time(n, value.index):
        value = pd.DataFrame(value.to_numpy()[:, None].repeat(len(names), 1), value.index, names)
    if not isinstance(value, pd.DataFrame):
        return by_load(value, names, attr)
    if not varying:
        raise InputError(f"{attr} cannot vary in time. Give one value for each load.")
    if not (missing := names.difference(value.columns)).empty:
        raise InputError(f"Load {missing[0]!r}: {attr} has no column for it. Add one.")
    rows = n.snapshots if value.index.nlevels > 1 else n.snapshots.get_level_values(-1)
    return value.reindex(index=rows, columns=names).set_axis(n.snapshots)


def _is_over_time(n: pypsa.Network, index: pd.Index) -> bool:
    """Return whether an index holds snapshots or timesteps, and not the names of loads."""
    timesteps = n.snapshots.get_level_values(-1)
    return index.nlevels > 1 or index.inferred_type != "string" or index[0] in timesteps
