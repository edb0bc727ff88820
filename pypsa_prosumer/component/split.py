"""Turn part of existing loads into aggregators."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.fleet import read_fleet
from pypsa_prosumer.errors import InputError

_INHERITED = ("bus", "active")
_SIZES = ("pv_p_nom", "battery_p_nom", "battery_e_nom", "export_p_nom", "state_of_charge_initial")


def split_loads(
    n: pypsa.Network,
    loads: Any = None,
    *,
    share: float | Mapping[str, float] | pd.Series,
    suffix: str = " prosumers",
    totals: Mapping[str, float] | None = None,
    demand_is_gross: bool = False,
    **attrs: Any,
) -> pd.Index:
    """Move a share of existing loads into new aggregators, one for each load.

    Total demand stays the same. If anything is wrong, the network is left as it was.

    Parameters
    ----------
    n : pypsa.Network
        The network, changed in place.
    loads : str or list of str, optional
        Names of the loads. By default all.
    share : float, or mapping from load to float
        Share of each load that moves, from 0 to 1.
    suffix : str
        An aggregator is named after its load, with this suffix.
    totals : mapping from attribute to float, optional
        Sizes for all new aggregators together, such as ``{"pv_p_nom": 5000}``, to be spread by
        their energy demand.
    demand_is_gross : bool
        Set to True to confirm that the loads are not already net of rooftop PV. Otherwise
        giving PV warns, because such demand (AEMO's operational demand) counts that PV twice.
    **attrs
        Attributes of the aggregators: one value for each, a mapping or Series by load, a Series
        over the snapshots, or a DataFrame of snapshots by loads.

    Returns
    -------
    pandas.Index
        Names of the new aggregators.

    Examples
    --------
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Load", "homes", bus="sydney", p_set=100)
    >>> list(split_loads(n, share=0.2, battery_p_nom=5, battery_e_nom=10))
    ['homes prosumers']
    >>> float(n.c.loads.static.p_set["homes"])
    80.0
    """
    names = _chosen_loads(n, loads)
    c, new = n.c.loads, names + suffix
    shares = _by_load(share, names, "share")
    if not (valid := pd.to_numeric(shares, errors="coerce").between(0, 1)).all():
        name = valid.idxmin()
        raise InputError(f"Load {name!r}: share is {shares[name]}, but must be from 0 to 1.")
    if not (taken := new.intersection(aggregators(n).names)).empty:
        raise InputError(f"{NAME} {taken[0]!r} exists already. Pass another suffix.")

    def moved(attr: str) -> pd.DataFrame:
        return n.get_switchable_as_dense("Load", attr)[names] * shares.astype(float)

    demand = moved("p_set") * -c.static.loc[names, "sign"]
    given = {attr: c.static.loc[names, attr] for attr in _INHERITED}
    given["demand"] = demand if names.isin(c.dynamic["p_set"].columns).any() else demand.iloc[0]
    given |= _spread(totals or {}, attrs, n.snapshot_weightings["generators"] @ demand)
    given |= {attr: _attribute(n, attr, value, names) for attr, value in attrs.items()}

    # Reactive demand moves only if a power factor can stand for it; else it stays on the load.
    reactive = moved("q_set") * -c.static.loc[names, "sign"]
    ratio = (reactive / demand.where(demand > 0)).mean().fillna(0.0)
    follows = np.isclose(reactive, demand * ratio).all(axis=0) & (ratio >= 0)
    given.setdefault("power_factor", np.cos(np.arctan(ratio.where(follows, 0.0))))

    _add_checked(n, new, {k: v.set_axis(new, axis=v.ndim - 1) for k, v in given.items()})
    _scale(c, "p_set", 1 - shares.astype(float))
    _scale(c, "q_set", 1 - shares[follows | ("power_factor" in attrs)].astype(float))
    if not demand_is_gross and "pv_p_nom" in given and given["pv_p_nom"].any():
        warnings.warn(
            "split_loads takes the loads as demand before rooftop PV. If they are already net of "
            "it, as AEMO's operational demand is, that PV now counts twice: add it back to the "
            "loads first. Pass demand_is_gross=True if they are not.",
            stacklevel=2,
        )
    return new


def _chosen_loads(n: pypsa.Network, loads: Any) -> pd.Index:
    if n.has_scenarios:
        raise InputError(
            "split_loads needs a network without scenarios. Call it before set_scenarios."
        )
    known = n.c.loads.static.index
    names = known if loads is None else pd.Index(np.atleast_1d(loads)).astype(str)
    if not (unknown := names.difference(known)).empty:
        raise InputError(f"Load {unknown[0]!r} is not in the network. Correct the name in loads.")
    if names.has_duplicates:
        raise InputError(f"Load {names[names.duplicated()][0]!r} is twice in loads. Give it once.")
    if names.empty:
        raise InputError("There are no loads to split. Add loads first.")
    return names


def _by_load(value: Any, names: pd.Index, attr: str) -> pd.Series:
    if isinstance(value, Mapping | pd.Series):
        series = pd.Series(value)
        if not (missing := names.difference(series.index)).empty:
            raise InputError(f"Load {missing[0]!r}: {attr} has no value for it. Add one.")
        return series[names]
    if np.ndim(value) and np.shape(value) != (len(names),):
        raise InputError(f"{attr} has {len(value)} values for {len(names)} loads. Give one each.")
    return pd.Series(value, names)


def _attribute(n: pypsa.Network, attr: str, value: Any, names: pd.Index) -> Any:
    defaults = aggregators(n).defaults
    if attr not in defaults.index[defaults["status"] != "Output"] or attr in ("demand", "name"):
        raise InputError(
            f"split_loads cannot set {attr!r}. Check the spelling against the inputs in "
            "n.c.prosumer_aggregators.defaults; demand comes from the loads."
        )
    varying = defaults.at[attr, "varying"]
    if varying and isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1:
        if len(value) == len(n.snapshots) == len(names) > 1:
            raise InputError(f"{attr} could be by snapshot or by load. Give it as a Series.")
        if len(value) == len(n.snapshots):
            value = pd.Series(value, n.snapshots)
    if isinstance(value, pd.Series) and n.snapshots.isin(value.index).any():
        value = pd.DataFrame(dict.fromkeys(names, value))
    if not isinstance(value, pd.DataFrame):
        return _by_load(value, names, attr)
    if not varying:
        raise InputError(f"{attr} cannot vary in time. Give one value for each load.")
    if not (missing := names.difference(value.columns)).empty:
        raise InputError(f"Load {missing[0]!r}: {attr} has no column for it. Add one.")
    return value.reindex(index=n.snapshots, columns=names)


def _spread(
    totals: Mapping[str, float], attrs: Mapping[str, Any], energy: pd.Series
) -> dict[str, pd.Series]:
    for attr in totals:
        if attr not in _SIZES or attr in attrs:
            raise InputError(
                f"totals cannot hold {attr!r}. It takes {', '.join(_SIZES)}, each in place of "
                "the keyword of that name."
            )
        if not energy.sum() > 0:
            raise InputError(f"{attr} cannot be spread, as no demand moves. Raise share.")
    return {attr: total * energy / energy.sum() for attr, total in totals.items()}


def _add_checked(n: pypsa.Network, new: pd.Index, given: dict[str, Any]) -> None:
    """Try the aggregators in a bare network first, so that a mistake changes nothing."""
    trial = pypsa.Network(ignore_standard_types=True)
    trial.set_snapshots(n.snapshots)
    trial.add("Bus", n.c.buses.names)
    trial.add(NAME, new, **given)
    if not aggregators(trial).active_assets.empty:
        read_fleet(trial, np.arange(len(n.snapshots)))
    n.add(NAME, new, **given)


def _scale(c: Any, attr: str, factor: pd.Series) -> None:
    c.static.loc[factor.index, attr] *= factor
    varying = c.dynamic[attr]
    c.dynamic[attr] = varying * factor.reindex(varying.columns, fill_value=1.0)
