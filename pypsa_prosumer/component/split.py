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
CARRIER = "prosumers"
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

    Total demand stays the same at every snapshot: in investment periods outside an aggregator's
    `build_year` and `lifetime`, its share stays on the load. If anything is wrong, the network is
    left as it was.

    Parameters
    ----------
    n : pypsa.Network
        The network, changed in place.
    loads : str or list of str, optional
        Names of the loads. By default all, if their buses have one carrier.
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
        over the snapshots, or a DataFrame of snapshots by loads. `carrier` is `"prosumers"`
        unless given.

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

    given = {attr: c.static.loc[names, attr] for attr in _INHERITED}
    given["carrier"] = pd.Series(CARRIER, names)
    given |= {attr: _attribute(n, attr, value, names) for attr, value in attrs.items()}
    moving = _in_service(n, given, names) * shares.astype(float)

    def moved(attr: str) -> pd.DataFrame:
        return n.get_switchable_as_dense("Load", attr)[names] * moving * -c.static["sign"][names]

    demand = moved("p_set")
    varies = names.isin(c.dynamic["p_set"].columns).any() or _varies(moving).any()
    given["demand"] = demand if varies else demand.iloc[0]
    energy = demand.mul(n.snapshot_weightings["generators"], axis=0).sum() * given["active"]
    given |= _spread(totals or {}, attrs, energy)

    # Reactive demand moves only if a power factor can stand for it; else it stays on the load.
    reactive = moved("q_set")
    ratio = (reactive / demand.where(demand > 0)).mean().fillna(0.0)
    follows = np.isclose(reactive, demand * ratio).all(axis=0) & (ratio >= 0)
    given.setdefault("power_factor", np.cos(np.arctan(ratio.where(follows, 0.0))))

    given = {attr: value.set_axis(new, axis=value.ndim - 1) for attr, value in given.items()}
    try_out(n, new, given)
    if not demand_is_gross and "pv_p_nom" in given and given["pv_p_nom"].any():
        warnings.warn(
            "split_loads takes the loads as demand before rooftop PV. If they are already net of "
            "it, as AEMO's operational demand is, that PV now counts twice: add it back to the "
            "loads first. Pass demand_is_gross=True if they are not.",
            stacklevel=2,
        )
    if "carrier" not in attrs:
        add_default_carrier(n)
    n.add(NAME, new, **given)
    _scale(n, "p_set", 1 - moving)
    _scale(n, "q_set", 1 - moving.loc[:, follows | ("power_factor" in attrs)])
    return new


def _in_service(n: pypsa.Network, given: dict[str, Any], names: pd.Index) -> pd.DataFrame:
    """Tell at which snapshots each new aggregator is within its lifetime."""
    if not n.has_periods:
        if attrs := sorted({"build_year", "lifetime"} & given.keys()):
            raise InputError(
                f"{attrs[0]} needs investment periods, so that demand outside the lifetime can "
                "stay on the loads. Call n.set_investment_periods before split_loads."
            )
        return pd.DataFrame(True, n.snapshots, names)
    period = n.snapshots.get_level_values("period").to_numpy()[:, None]
    start = given.get("build_year", pd.Series(0, names)).fillna(0).to_numpy(int)
    years = given.get("lifetime", pd.Series(np.inf, names)).fillna(np.inf).to_numpy(float)
    return pd.DataFrame((start <= period) & (period < start + years), n.snapshots, names)


def _varies(table: pd.DataFrame) -> pd.Series:
    return table.max() > table.min()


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
    carriers = n.c.loads.static["bus"].map(n.c.buses.static["carrier"]).dropna().unique()
    if loads is None and len(carriers) > 1:
        raise InputError(
            f"The loads are at buses of several carriers ({', '.join(carriers)}). Pass the names "
            "of the electric loads that have prosumers as loads."
        )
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
    inputs = defaults.index[defaults["status"] != "Output"]
    if attr not in inputs.drop(["name", "demand", "active"]):
        raise InputError(
            f"split_loads cannot set {attr!r}. Check the spelling against the inputs in "
            "n.c.prosumer_aggregators.defaults; demand and active come from the loads."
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
        value = pd.DataFrame(dict.fromkeys(names, value))
    if not isinstance(value, pd.DataFrame):
        return _by_load(value, names, attr)
    if not varying:
        raise InputError(f"{attr} cannot vary in time. Give one value for each load.")
    if not (missing := names.difference(value.columns)).empty:
        raise InputError(f"Load {missing[0]!r}: {attr} has no column for it. Add one.")
    rows = n.snapshots if value.index.nlevels > 1 else n.snapshots.get_level_values(-1)
    return value.reindex(index=rows, columns=names).set_axis(n.snapshots)


def _is_over_time(n: pypsa.Network, index: pd.Index) -> bool:
    """Tell snapshots, or the timesteps of investment periods, from names of loads."""
    timesteps = n.snapshots.get_level_values(-1)
    return index.nlevels > 1 or index.inferred_type != "string" or index[0] in timesteps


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


def bare_copy(n: pypsa.Network) -> pypsa.Network:
    """Return a network with the buses and snapshots of `n`, in which to try things out."""
    bare = pypsa.Network(ignore_standard_types=True, snapshots=n.snapshots)
    bare.add("Bus", n.c.buses.names)
    return bare


def add_default_carrier(n: pypsa.Network) -> None:
    """Define the carrier of aggregators that are given none. PyPSA's plots need its colour."""
    if CARRIER not in n.c.carriers.names:
        n.add("Carrier", CARRIER, color="#d55e00")


def try_out(n: pypsa.Network, new: pd.Index, given: dict[str, Any]) -> None:
    """Check new aggregators apart from `n`, so that a mistake changes nothing."""
    trial = bare_copy(n)
    trial.add(NAME, new, **given)
    if not aggregators(trial).active_assets.empty:
        read_fleet(trial, np.arange(len(n.snapshots)))


def _scale(n: pypsa.Network, attr: str, factor: pd.DataFrame) -> None:
    """Scale an attribute of the loads, and keep it static where it can be."""
    c, varies = n.c.loads, _varies(factor)
    series = factor.columns[varies | factor.columns.isin(c.dynamic[attr].columns)]
    scaled = n.get_switchable_as_dense("Load", attr)[series] * factor[series]
    table = c.dynamic[attr].reindex(columns=c.dynamic[attr].columns.union(series, sort=False))
    table[series] = scaled
    c.dynamic[attr] = table
    c.static.loc[factor.columns[~varies], attr] *= factor.iloc[0][~varies]
