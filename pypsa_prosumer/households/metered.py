"""Aggregators from metered homes, and the error of putting several behind one meter."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.component.aggregators import NAME, SIZES, aggregators
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.split import CARRIER, add_default_carrier, bare_copy
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.grouping import group_homes
from pypsa_prosumer.households.values import (
    add_components,
    amounts,
    by_name,
    on_snapshots,
    require_new,
    with_columns,
)
from pypsa_prosumer.validators import (
    NON_NEGATIVE,
    POSITIVE,
    as_numbers,
    require_integer,
    require_memory,
    require_number,
)

# These attributes add up over homes, and so are given for one home.
_OF_ONE_HOME = (
    *("pv_p_nom", "battery_p_nom", "battery_e_nom", "state_of_charge_initial"),
    *("import_p_nom", "export_p_nom", "p_set", "q_set", "battery_p_set", "fixed_charge"),
    *(f"{size}_{end}" for size in SIZES for end in ("min", "max")),
)
_BYTES_A_READING = 100  # the most that a home's demand and PV at one snapshot were seen to take
_READINGS_A_TRIAL = 2_000_000


def add_homes(
    n: pypsa.Network,
    bus: Any,
    *,
    demand: pd.DataFrame,
    pv: pd.DataFrame,
    homes: float,
    groups: int | None = None,
    suffix: str = "",
    **attrs: Any,
) -> pd.Index:
    """Add an aggregator for each metered home, scaled so that together they stand for `homes`.

    Behind a common meter, one home's surplus covers another's demand, so merging homes
    understates import. With `groups`, a warning gives that error, found with greedy batteries.

    Parameters
    ----------
    n : pypsa.Network
        The network to change. It is left unchanged if an error is raised.
    bus : str, list or mapping by column
        The bus of all homes, or of each.
    demand, pv : pandas.DataFrame
        Gross demand and PV output in MW, with a row for each snapshot and a column for each
        metered home. A home that `pv` lacks has none.
    homes : float
        The number of homes that the columns stand for, in equal parts.
    groups : int, optional
        Merge the homes into this many aggregators, those with like surplus and deficit together.
        Homes at different buses are never merged.
    suffix : str
        Added to the names, which are `"<bus> <column>"` or `"<bus> group <number>"`.
    **attrs
        Attributes of the aggregators: one value, a mapping by column, or a series. Those in MW or
        MWh are for one home, such as `battery_e_nom=0.0135`, and so is `fixed_charge`. `pv_p_nom`
        is by default the home's highest output.

    Returns
    -------
    pandas.Index
        The names of the new aggregators. Their column `homes` counts the homes of each, and
        `grouping_error` is its import over that of its homes on their own meters, less 1.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> kw = pd.DataFrame({"ana": [1.0, 2.0], "ben": [3.0, 1.0]})
    >>> sun = pd.DataFrame({"ana": [4.0, 0.0]})
    >>> list(add_homes(n, "sydney", demand=kw / 1e3, pv=sun / 1e3, homes=20_000))
    ['sydney ana', 'sydney ben']
    >>> n.c.prosumer_aggregators.static.pv_p_nom.tolist()
    [40.0, 0.0]
    """
    demand, pv = _read_meters(n, demand, pv)
    columns = demand.columns
    scale = require_number(homes, "homes", POSITIVE) / len(columns)
    buses = _buses(n, bus, columns)
    if groups is not None and not (
        buses.nunique() <= require_integer(groups, "groups", 1) <= len(columns)
    ):
        raise InputError(
            f"groups is {groups!r}, but must be a whole number from {buses.nunique()} to "
            f"{len(columns)}: at least one for each bus, and at most one for each home."
        )
    if "pv_p_max_pu" in attrs:
        raise InputError("pv_p_max_pu follows from pv. Leave it out.")
    given = {attr: _by_home(n, value, columns, attr) for attr, value in attrs.items()}
    given["pv_p_nom"] = amounts(attrs.get("pv_p_nom", pv.max().fillna(0.0)), columns, "pv_p_nom")
    if (unsized := (given["pv_p_nom"] == 0) & (pv > 0).any()).any():
        raise InputError(f"pv_p_nom is 0 for {unsized.idxmax()!r}, which has PV output. Raise it.")
    given = {"carrier": pd.Series(CARRIER, columns)} | given | {"bus": buses}
    given |= {"demand": demand, "pv_p_max_pu": pv, "homes": pd.Series(1.0, columns)}

    names = pd.Index([f"{at} {column}{suffix}" for column, at in buses.items()])
    if not names.is_unique:
        raise InputError(
            f"Several homes would be named {names[names.duplicated()][0]!r}. Rename the columns."
        )
    values = _merged(given, np.arange(len(names)), names, scale)
    separate = _try_out(n, names, values, groups is not None)
    error = np.zeros(len(names))
    if groups is not None:
        group = group_homes(demand.to_numpy() - pv.to_numpy(), pd.factorize(buses)[0], groups)
        at = buses.groupby(group).first()
        number = at.groupby(at).cumcount() + 1
        names = pd.Index([f"{b} group {k}{suffix}" for b, k in zip(at, number, strict=True)])
        values = _merged(given, group, names, scale)
        together, separate = _try_out(n, names, values, True), np.bincount(group, separate)
        error = np.divide(together, separate, out=np.ones(groups), where=separate > 0) - 1
    require_new(aggregators(n), names)
    if groups is not None and groups < len(columns) and separate.any():
        warnings.warn(
            f"With {len(columns)} metered homes behind {groups} meter{'s' * (groups > 1)}, import "
            f"is {together.sum():.6g} MWh, where separate meters show {separate.sum():.6g} MWh: an "
            f"error of {together.sum() / separate.sum() - 1:.1%}. More groups make it smaller.",
            stacklevel=2,
        )
    if "carrier" not in attrs:
        add_default_carrier(n)
    add_components(n, NAME, names, values | {"grouping_error": pd.Series(error, names)})
    return names


def _read_meters(n: pypsa.Network, demand: Any, pv: Any) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return demand and PV output as numbers at the snapshots, with the same columns."""
    tables = []
    for argument, table in (("demand", demand), ("pv", pv)):
        if not isinstance(table, pd.DataFrame) or not table.columns.is_unique:
            raise InputError(f"{argument} must be a DataFrame with one column for each home.")
        require_memory(
            _BYTES_A_READING * len(n.snapshots) * table.shape[1],
            f"Adding {table.shape[1]:,} metered homes over {len(n.snapshots):,} snapshots",
            "Pass a sample of the homes, which `homes` scales up, or use fewer snapshots.",
        )
        table = on_snapshots(n, table, argument)
        numbers = as_numbers(table)
        if (bad := ~NON_NEGATIVE.holds(numbers)).any():
            t, k = np.argwhere(bad)[0]
            raise InputError(
                f"{argument} of home {table.columns[k]!r} is {table.iat[t, k]} at snapshot "
                f"{n.snapshots[t]}, but must be {NON_NEGATIVE}. Correct or fill it."
            )
        tables.append(pd.DataFrame(numbers, table.index, table.columns, copy=False))
    demand, pv = tables
    if demand.columns.empty:
        raise InputError("demand has no columns. Give it one for each home.")
    if not (extra := pv.columns.difference(demand.columns, sort=False)).empty:
        raise InputError(f"pv has the column {extra[0]!r}, which demand lacks. Name them alike.")
    if (mean := demand.mean(axis=None)) > 0.05:
        warnings.warn(
            f"A metered home uses {mean:.3g} MW on average. If the tables are in kW, divide them "
            "by 1000.",
            stacklevel=3,
        )
    return demand, pv.reindex(columns=demand.columns, fill_value=0.0)


def _buses(n: pypsa.Network, bus: Any, columns: pd.Index) -> pd.Series:
    """Return the bus of each home."""
    buses = by_name(bus, columns, "bus").astype(str)
    if (unknown := ~buses.isin(n.c.buses.names)).any():
        raise InputError(
            f"bus is {buses[unknown].iloc[0]!r} for home {unknown.idxmax()!r}, which is not a Bus "
            "of the network. Add it first."
        )
    return buses


def _by_home(n: pypsa.Network, value: Any, columns: pd.Index, attr: str) -> Any:
    """Return an attribute as a Series by home, or as a DataFrame of snapshots by homes."""
    if isinstance(value, pd.DataFrame):
        return on_snapshots(n, with_columns(value, columns, attr), attr)
    varying = aggregators(n).defaults["varying"].get(attr, False)
    if varying and np.ndim(value) and not isinstance(value, Mapping):
        series = pd.Series(value)
        if not (isinstance(value, pd.Series) and set(series.index) == set(columns)):
            values = on_snapshots(n, series, attr).to_numpy()
            return pd.DataFrame(np.repeat(values[:, None], len(columns), 1), n.snapshots, columns)
    return by_name(value, columns, attr)


def _merged(given: dict[str, Any], group: Array, names: pd.Index, scale: float) -> dict[str, Any]:
    """Return the attributes of the aggregators `names`, which hold the homes of each `group`."""
    order = np.argsort(group, kind="stable")
    starts = np.searchsorted(group[order], np.arange(len(names)))
    merged = {}
    for attr, table in given.items():
        values = table.to_numpy()
        if attr in (*_OF_ONE_HOME, "demand", "pv_p_max_pu", "homes"):
            try:
                values = values.astype(float, copy=False)
            except (TypeError, ValueError):
                raise InputError(f"{attr} must hold numbers. Correct it.") from None
            if len(names) < len(group):
                values = np.add.reduceat(values[..., order], starts, axis=-1)
            values = values * scale
        else:
            first = values[..., order[starts]]
            common = first[..., group]
            if not ((values == common) | pd.isna(values) & pd.isna(common)).all():
                raise InputError(
                    f"{attr} differs between homes that groups would merge. Add the homes of each "
                    "kind in a call of their own."
                )
            values = first
        merged[attr] = (
            pd.DataFrame(values, table.index, names)
            if values.ndim > 1
            else pd.Series(values, names)
        )
    size = merged["pv_p_nom"]
    merged["pv_p_max_pu"] /= size.where(size > 0, 1.0)
    return merged


def _try_out(n: pypsa.Network, names: pd.Index, values: dict[str, Any], run: bool) -> Array:
    """Check aggregators apart from `n`. If `run`, return the MWh that each imports if greedy."""
    imports, step = np.zeros(len(names)), max(_READINGS_A_TRIAL // len(n.snapshots), 1)
    with tqdm(total=len(names), desc="checking homes", unit="home", delay=5) as bar:
        for start in range(0, len(names), step):
            part = slice(start, start + step)
            given = {k: v.iloc[:, part] if v.ndim > 1 else v.iloc[part] for k, v in values.items()}
            trial = bare_copy(n)
            trial.meta, trial.snapshot_weightings = n.meta, n.snapshot_weightings
            always = {"active": True, "build_year": 0, "lifetime": np.inf}
            add_components(trial, NAME, names[part], given | always)
            fleet = read_fleet(trial, np.arange(len(n.snapshots)))
            if run:
                # Sizes that are still to be chosen count as the metered PV and no battery.
                pv_p_nom = given["pv_p_nom"].to_numpy()
                fleet = fleet.with_sizes({"pv_p_nom": pv_p_nom, "battery_e_nom": 0 * pv_p_nom})
                drawn = [greedy_schedule(fleet.take(rows))["p_import"] for rows in fleet.periods()]
                imports[part] = (fleet.hours * np.vstack(drawn)).sum(axis=0)
            bar.update(len(fleet.names))
    return imports
