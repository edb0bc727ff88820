"""Turn part of existing loads into aggregators."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.as_built import remember_inputs
from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.component import rooftop
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.split_values import by_load, read_attribute
from pypsa_prosumer.errors import InputError, Problem, refuse

_INHERITED = ("bus", "active")
CARRIER = "prosumers"
_SIZES = (
    *("pv_p_nom", "battery_p_nom", "battery_e_nom", "export_p_nom", "state_of_charge_initial"),
    *("import_p_nom", "pv_p_nom_min", "pv_p_nom_max", "battery_e_nom_min", "battery_e_nom_max"),
    "fixed_charge",
)


def split_loads(
    n: pypsa.Network,
    loads: Any = None,
    *,
    share: float | Mapping[str, float] | pd.Series,
    suffix: str = " prosumers",
    totals: Mapping[str, float] | None = None,
    demand_is_gross: bool = False,
    demand_is_net: bool = False,
    pv_generator: Any = None,
    **attrs: Any,
) -> pd.Index:
    """Move a share of existing loads into new aggregators, one for each load.

    Total demand stays the same at every snapshot, but for PV that `demand_is_net` adds back. In
    investment periods outside an aggregator's `build_year` and `lifetime`, its share stays on the
    load. If anything is wrong, the network is left as it was.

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
    demand_is_net : bool
        The loads are net of the new PV. Its available output is added back to them, and `share`
        is then a share of that gross demand. Loads plus `demand` less available PV equal the old
        loads at every snapshot.
    pv_generator : str, list of str, or mapping from load to either, optional
        Generators that stand for rooftop PV. They are removed, and their size and availability
        go to the new aggregators at their buses. Several loads share one by their energy demand.
        An extendable one also hands over its capital cost and its limits, and the households
        then choose its size.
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
    _check_pv_options(demand_is_gross, demand_is_net, pv_generator, {*attrs, *(totals or {})})
    names = _chosen_loads(n, loads)
    c, new = n.c.loads, names + suffix
    shares = by_load(share, names, "share")
    if not (valid := pd.to_numeric(shares, errors="coerce").between(0, 1)).all():
        name = valid.idxmin()
        raise InputError(f"Load {name!r}: share is {shares[name]}, but must be from 0 to 1.")
    if not (taken := new.intersection(aggregators(n).names)).empty:
        raise InputError(f"{NAME} {taken[0]!r} exists already. Pass another suffix.")

    given = {attr: c.static.loc[names, attr] for attr in _INHERITED}
    given["carrier"] = pd.Series(CARRIER, names)
    given |= {attr: read_attribute(n, attr, value, names) for attr, value in attrs.items()}
    in_service = _in_service(n, given, names)
    moving = in_service * shares.astype(float)
    sign = -c.static["sign"][names]
    drawn = _of_loads(n, "p_set", names) * sign
    energy = (drawn * moving).mul(n.snapshot_weightings["generators"], axis=0).sum()
    energy *= given["active"]
    given |= _spread(totals or {}, attrs, energy)

    problems: list[Problem] = []
    generators = pd.Index([])
    if pv_generator is not None:
        roofs = rooftop.RooftopGenerators(n, pv_generator, given, energy)
        problems += roofs.problems(in_service)
        given, generators = roofs.attributes() | given, roofs.names
    pv = _available_pv(n, new, given).set_axis(names, axis=1) * in_service if demand_is_net else 0
    demand = (drawn + pv) * moving
    problems += rooftop.negative_demand(demand.loc[:, given["active"]], demand_is_net)
    if any(problem.refused for problem in problems):
        refuse(problems)
    if demand_is_net:
        demand = demand.clip(lower=0)
    varies = names.isin(c.dynamic["p_set"].columns).any() or _varies(demand).any()
    given["demand"] = demand if varies else demand.iloc[0]

    # Reactive demand moves only if a power factor can stand for it; else it stays on the load.
    reactive = _of_loads(n, "q_set", names) * moving * sign
    ratio = (reactive / demand.where(demand > 0)).mean().fillna(0.0)
    follows = np.isclose(reactive, demand * ratio).all(axis=0) & (ratio >= 0)
    given.setdefault("power_factor", np.cos(np.arctan(ratio.where(follows, 0.0))))

    given = _renamed(given, new)
    try_out(n, new, given)
    refuse(problems)
    pv_is_placed = demand_is_gross or demand_is_net or len(generators)
    if not pv_is_placed and "pv_p_nom" in given and given["pv_p_nom"].any():
        warnings.warn(
            "split_loads takes the loads as demand before rooftop PV. If they are already net of "
            "it, as AEMO's operational demand is, that PV now counts twice: pass "
            "demand_is_net=True. Pass demand_is_gross=True if they are not.",
            stacklevel=2,
        )
    remember_inputs(n)  # so that a model which is built already can follow
    if "carrier" not in attrs:
        add_default_carrier(n)
    n.add(NAME, new, **given)
    if len(generators):
        n.remove("Generator", generators)
    if demand_is_net:
        _set(n, "p_set", (drawn + pv - demand) / sign)
    else:
        _scale(n, "p_set", 1 - moving)
    _scale(n, "q_set", 1 - moving.loc[:, follows | ("power_factor" in attrs)])
    return new


def _check_pv_options(is_gross: bool, is_net: bool, generator: Any, attrs: set[str]) -> None:
    if is_gross and is_net:
        raise InputError("demand_is_gross and demand_is_net are both True. Pass one of them.")
    if generator is None:
        return
    if is_net:
        raise InputError(
            "Rooftop PV is either inside the loads (demand_is_net) or a generator (pv_generator), "
            "or the network counts it twice. Pass one of them."
        )
    if twice := sorted(attrs & {"pv_p_nom", "pv_p_max_pu"}):
        raise InputError(f"{twice[0]} comes from pv_generator. Leave out one of the two.")


def _renamed(given: dict[str, Any], new: pd.Index) -> dict[str, Any]:
    return {attr: value.set_axis(new, axis=value.ndim - 1) for attr, value in given.items()}


def _available_pv(n: pypsa.Network, new: pd.Index, given: dict[str, Any]) -> pd.DataFrame:
    """Check the new PV, and return what it can give in MW."""
    of_pv: dict[str, Any] = {
        attr: given[attr] for attr in ("bus", "pv_p_nom", "pv_p_max_pu") if attr in given
    }
    trial = bare_copy(n)
    trial.add(NAME, new, **_renamed(of_pv, new))
    read_fleet(trial, np.arange(len(n.snapshots)))
    pv = Assets(trial, NAME, names=new)
    return pd.DataFrame(pv["pv_p_max_pu"] * pv["pv_p_nom"], n.snapshots, new)


def _in_service(n: pypsa.Network, given: dict[str, Any], names: pd.Index) -> pd.DataFrame:
    """Return at which snapshots each new aggregator is within its lifetime."""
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
        if (energy < 0).any():
            raise InputError(
                f"Load {energy.idxmin()!r} gives more energy than it takes, so {attr} cannot be "
                f"spread by energy. Give {attr} for each load, in place of totals."
            )
    return {attr: total * energy / energy.sum() for attr, total in totals.items()}


def bare_copy(n: pypsa.Network) -> pypsa.Network:
    """Return a network with the buses and snapshots of `n`, in which to try things out."""
    bare = pypsa.Network(ignore_standard_types=True, snapshots=n.snapshots)
    bare.meta = dict(n.meta)
    bare.add("Bus", n.c.buses.names)
    return bare


def add_default_carrier(n: pypsa.Network) -> None:
    """Define the carrier of aggregators that are given none. PyPSA's plots need its colour."""
    if CARRIER not in n.c.carriers.names:
        n.add("Carrier", CARRIER, color="#d55e00")


def try_out(n: pypsa.Network, new: pd.Index, given: dict[str, Any]) -> None:
    """Check new aggregators in an empty network, so that a mistake leaves `n` unchanged."""
    trial = bare_copy(n)
    trial.add(NAME, new, **given)
    if not aggregators(trial).active_assets.empty:
        read_fleet(trial, np.arange(len(n.snapshots)))


def _of_loads(n: pypsa.Network, attr: str, names: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(Assets(n, "Load", names=names)[attr], n.snapshots, names)


def _scale(n: pypsa.Network, attr: str, factor: pd.DataFrame) -> None:
    _set(n, attr, _of_loads(n, attr, factor.columns) * factor)


def _set(n: pypsa.Network, attr: str, values: pd.DataFrame) -> None:
    """Set an attribute of the loads, and keep it static where it can be."""
    c = n.c.loads
    varies = _varies(values) | values.columns.isin(c.dynamic[attr].columns)
    old, new = c.dynamic[attr], values.loc[:, varies]
    if not new.empty:
        table = pd.concat([old.drop(columns=new.columns, errors="ignore"), new], axis=1)
        order = old.columns.union(new.columns, sort=False).rename("name")
        c.dynamic[attr] = table.reindex(index=n.snapshots, columns=order)
    c.static.loc[values.columns[~varies], attr] = values.iloc[0][~varies]
