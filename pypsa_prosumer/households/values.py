"""Arguments that are given by household or over time, and how they are put into a network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.validators import FINITE, NON_NEGATIVE, Range, as_numbers


def chosen_aggregators(n: pypsa.Network, given: Any) -> pd.Index:
    """Return the names of the aggregators that an argument selects. None selects all."""
    known = aggregators(n).names
    if given is not None:
        given = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
    names = known if given is None else given
    if names.empty:
        raise InputError(f"No {NAME} is selected. Add one to the network, and pass its name.")
    if not (unknown := names.difference(known, sort=False)).empty:
        raise InputError(f"{unknown[0]!r} is not a {NAME} of the network. Add it first.")
    return names.unique()


def by_name(value: Any, names: pd.Index, argument: str) -> pd.Series:
    """Return a value for each name, from one value for all, a list, or a mapping by name."""
    if not isinstance(value, Mapping | pd.Series):
        if np.ndim(value) and (np.ndim(value) > 1 or len(value) != len(names)):
            raise InputError(
                f"{argument} has {np.size(value)} values for {len(names)} names. Give one for "
                "all, or one for each."
            )
        return pd.Series(value, names)
    given = pd.Series(value)
    if not (missing := names.difference(given.index, sort=False)).empty:
        raise InputError(f"{argument} has no value for {missing[0]!r}. Give one for each.")
    if not given.index.is_unique:
        twice = given.index[given.index.duplicated()][0]
        raise InputError(f"{argument} has several values for {twice!r}. Give one for each.")
    return given.loc[names]


def amounts(value: Any, names: pd.Index, argument: str, allowed: Range = NON_NEGATIVE) -> pd.Series:
    """Return a number for each name, as `by_name` does, and refuse any that is not `allowed`."""
    given = by_name(value, names, argument)
    numbers = pd.Series(as_numbers(given), names)
    if (bad := ~allowed.holds(numbers.to_numpy())).any():
        raise InputError(
            f"{argument} is {given[bad].tolist()[0]!r} for {names[bad].tolist()[0]!r}, but must "
            f"be {allowed}."
        )
    return numbers


def amounts_over_time(
    n: pypsa.Network, value: Any, names: pd.Index, argument: str, allowed: Range = FINITE
) -> Array:
    """Return an array that broadcasts to snapshots by names.

    `value` is what `amounts` takes, a series over the snapshots, or a DataFrame with a column for
    each name.
    """
    if isinstance(value, pd.DataFrame):
        value = with_columns(value, names, argument)
    elif isinstance(value, pd.Series) and not set(names) <= set(value.index):
        value = value.to_frame()
    elif not isinstance(value, pd.Series) and np.shape(value) == (len(n.snapshots),):
        if len(names) == len(n.snapshots) > 1:
            raise InputError(
                f"{argument} could be by snapshot or by aggregator. Pass a pandas.Series."
            )
        value = pd.DataFrame(value)
    else:
        return amounts(value, names, argument, allowed).to_numpy()[None]
    table = on_snapshots(n, value, argument)
    numbers = as_numbers(table)
    if (bad := ~allowed.holds(numbers)).any():
        t, k = np.argwhere(bad)[0]
        raise InputError(
            f"{argument} is {table.iat[t, k]} at snapshot {n.snapshots[t]}, but must be "
            f"{allowed}. Correct or fill it."
        )
    return numbers


def with_columns(table: pd.DataFrame, names: pd.Index, argument: str) -> pd.DataFrame:
    """Return the columns `names` of a table, each of which it must have once."""
    if not (missing := names.difference(table.columns, sort=False)).empty:
        raise InputError(f"{argument} has no column {missing[0]!r}. Give it one for each.")
    if not table.columns.is_unique:
        raise InputError(f"{argument} has columns of the same name. Give it one for each.")
    return table[names]


def on_snapshots(n: pypsa.Network, table: Any, argument: str) -> Any:
    """Return a Series or DataFrame at the network's snapshots. Numbered rows count in order.

    Times that carry a zone are converted to the network's.
    """
    snapshots, index = n.snapshots, table.index
    if index.equals(snapshots):
        return table.set_axis(snapshots)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        if not (zone := dates.network_timezone(n)):
            raise InputError(
                f"{argument} has times in {index.tz}, but the zone of the snapshots is not known. "
                "Set n.meta['network_timezone']."
            )
        index = index.tz_convert(zone).tz_localize(None)
    if index.is_unique:
        for labels in (snapshots, snapshots.get_level_values(-1), dates.snapshot_times(n)):
            comparable = labels is not None and labels.nlevels == index.nlevels
            if comparable and ((rows := index.get_indexer(labels)) >= 0).all():
                return table.iloc[rows].set_axis(snapshots)
    if pd.api.types.is_integer_dtype(index) and len(index) == len(snapshots):
        return table.set_axis(snapshots)
    raise InputError(
        f"{argument} does not have one row for each snapshot: its {len(index)} rows start at "
        f"{index[:1].tolist()}, and the {len(snapshots)} snapshots at {snapshots[0]}. Reindex it."
    )


def require_new(c: pypsa.Components, names: pd.Index) -> None:
    """Refuse names that a component has already, which `n.add` would skip."""
    if not (taken := names.intersection(c.names)).empty:
        raise InputError(f"{c.name} {taken[0]!r} exists already. Pass another suffix.")


def add_carrier(n: pypsa.Network, carrier: Any, color: str) -> None:
    """Define a carrier unless the network has it. PyPSA's plots need its colour."""
    if isinstance(carrier, str) and carrier and carrier not in n.c.carriers.names:
        n.add("Carrier", carrier, color=color)


def add_components(
    n: pypsa.Network, component: str, names: pd.Index, values: Mapping[str, Any]
) -> None:
    """Add components as `n.add` does, but quickly where they have thousands of series."""
    tables = {
        attr: table
        for attr, table in values.items()
        if isinstance(table, pd.DataFrame) and attr in n.c[component].dynamic
        if table.index.equals(n.snapshots) and table.columns.isin(names).all()
    }
    n.add(component, names, **{k: v for k, v in values.items() if k not in tables})
    for attr, table in tables.items():
        set_series(n, component, attr, names, table)


def set_series(
    n: pypsa.Network, component: str, attr: str, names: pd.Index, table: pd.DataFrame
) -> None:
    """Replace the series of some components, in every scenario, by those that `table` has."""
    dynamic = n.c[component].dynamic
    kept = dynamic[attr].loc[:, ~dynamic[attr].columns.get_level_values(-1).isin(names)]
    table = table.rename_axis(columns="name")
    if n.has_scenarios:
        table = pd.concat(dict.fromkeys(n.scenarios, table), names=["scenario"], axis=1)
    parts = [part for part in (kept, table) if not part.columns.empty]
    dynamic[attr] = pd.concat(parts, axis=1).set_axis(n.snapshots) if parts else kept
