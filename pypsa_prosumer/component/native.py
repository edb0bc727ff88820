"""Replace solved aggregators by components that plain PyPSA has."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.component.aggregators import NAME, TYPES, aggregators, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.solved import (
    OF_STORES,
    SOLVE_FIRST,
    charge_carried_in,
    read_schedule,
    refuse_outdated,
    solved_sizes,
)
from pypsa_prosumer.errors import InputError, refuse

# Suffix of the name: component, carrier, and colour of the carrier.
_PARTS = {
    " demand": ("Load", "prosumer demand", "#7f7f7f"),
    " pv": ("Generator", "rooftop PV", "#f9d002"),
    " battery": ("StorageUnit", "home battery", "#80c944"),
    " store": ("Load", "prosumer store", "#3aa6a0"),
}


def to_native(n: pypsa.Network) -> pypsa.Network:
    """Return a copy in which the solved aggregators are plain PyPSA components.

    Each active aggregator becomes a Load `"<name> demand"`, a Generator `"<name> pv"` and a
    StorageUnit `"<name> battery"` at its bus, as far as it has PV and a battery. Each of its
    stores becomes a Load `"<name of the store> store"`. They hold its results, and their `p_set`
    is its schedule, so that `optimize`, `pf` and `statistics` give the same answers without this
    package, but for the cost of the backstop. They no longer respond to changed inputs.

    Parameters
    ----------
    n : pypsa.Network
        A network that is solved at all its snapshots. It is not changed.

    Returns
    -------
    pypsa.Network
        The copy, without aggregators and without a model.

    Examples
    --------
    >>> import pypsa_prosumer as pro
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Generator", "coal", bus="sydney", p_nom=50, marginal_cost=30)
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, pv_p_nom=14,
    ...           pv_p_max_pu=[1, 0], battery_p_nom=5, battery_e_nom=10)
    >>> _ = n.optimize(extra_functionality=pro.extra_functionality, log_to_console=False)
    >>> to_native(n).c.storage_units.dynamic.p["suburb battery"].tolist()
    [-4.0, 4.0]
    """
    parts = {} if aggregators(n).active_assets.empty else _describe(n)
    copy = internals.copy_without_model(n)
    for kind in TYPES:  # PyPSA 1.2 cannot `remove` from scenarios
        c = copy.components[kind.list_name]
        c.static = c.static.iloc[:0]
        c.dynamic.update({attr: table.iloc[:, :0] for attr, table in c.dynamic.items()})
    for suffix, (static, series) in parts.items():
        if not static.empty:
            _add(copy, suffix, static, series)
    return copy


def _solved(n: pypsa.Network) -> tuple[Fleet, Arrays]:
    fleet = read_fleet(n, np.arange(len(n.snapshots)))
    fleet = fleet.with_sizes(solved_sizes(n, fleet))
    x = read_schedule(n, fleet)
    remedy = (
        f"Solve first, with {SOLVE_FIRST}, or keep only the solved snapshots, with "
        "n.copy(snapshots=...)."
    )
    unsolved = np.isnan(x["p_import"]) & fleet.active
    refuse(
        fleet.problems(unsolved, "p_import", x["p_import"], "so it is not solved there.", remedy)
    )
    refuse_outdated(fleet, x)
    return fleet, {attr: np.nan_to_num(values) for attr, values in x.items()}


def _describe(n: pypsa.Network) -> dict[str, tuple[pd.DataFrame, dict[str, pd.DataFrame]]]:
    """Return each part's static table and series, under the names of aggregators and stores."""
    fleet, x = _solved(n)
    own, s = aggregators(n).static.loc[fleet.names], fleet.storage.take(columns=fleet.batteries)
    pv_size, power, energy = (
        pd.Series(size.max(axis=0), fleet.names) for size in (fleet.pv_p_nom, s.p_nom, s.e_nom)
    )
    placed = own[["bus", "build_year", "lifetime"]]
    battery = placed.join(own[["efficiency_store", "efficiency_dispatch", "standing_loss"]]).assign(
        p_nom=power,
        p_nom_opt=power,
        max_hours=(energy / power.where(power > 0)).fillna(0.0),
        state_of_charge_initial=charge_carried_in(fleet, x)[fleet.batteries],
        state_of_charge_initial_per_period=n.has_periods & ~own["cyclic_state_of_charge"],
        cyclic_state_of_charge=own["cyclic_state_of_charge"],
        cyclic_state_of_charge_per_period=n.has_periods & own["cyclic_state_of_charge"],
    )
    pv = placed.assign(p_nom=pv_size, p_nom_opt=pv_size)

    def per_unit(values: Array, size: pd.Series) -> Array:
        return values / size.where(size > 0, 1.0).to_numpy()

    def part(static: pd.DataFrame, has: Any, **series: Array) -> Any:
        names = static.index.get_level_values("name")
        kept = names.isin(names[np.asarray(has)])  # in every scenario, if in any
        frames = {k: pd.DataFrame(v + 0.0, n.snapshots, static.index) for k, v in series.items()}
        return static[kept], {attr: frame.loc[:, kept] for attr, frame in frames.items()}

    drawn = x["p_store"] - x["p_dispatch"]
    net, drawn = -drawn[:, fleet.batteries], drawn[:, fleet.others]
    others = stores(n).static.loc[fleet.store_names, ["carrier"]]
    others["bus"] = own["bus"].to_numpy()[fleet.storage.owner[fleet.others]]
    others["carrier"] = others["carrier"].replace("", _PARTS[" store"][1])
    return {
        " demand": part(
            own[["bus"]],
            own["active"],
            p_set=fleet.demand,
            p=fleet.demand,
            q_set=fleet.reactive_demand,
            q=fleet.reactive_demand,
        ),
        " pv": part(
            pv,
            pv["p_nom"] > 0,
            p_max_pu=per_unit(fleet.pv, pv["p_nom"]),
            p_set=x["pv_p"],
            p=x["pv_p"],
        ),
        " battery": part(
            battery,
            (power > 0) & (energy > 0),
            p_max_pu=per_unit(s.dispatch_max, power),
            p_min_pu=per_unit(-s.store_max, power),
            p_set=net,
            p=net,
            **{attr: x[attr][:, fleet.batteries] for attr in OF_STORES},
        ),
        " store": part(others, np.ones(len(others), bool), p_set=drawn, p=drawn),
    }


def _add(
    n: pypsa.Network, suffix: str, static: pd.DataFrame, series: dict[str, pd.DataFrame]
) -> None:
    component, carrier, color = _PARTS[suffix]
    c = n.c[component]
    index = static.rename(index=lambda name: name + suffix, level="name").index
    names = index.unique("name")
    if not (taken := names.intersection(c.names)).empty:
        raise InputError(
            f"{component} {taken[0]!r} exists already, and to_native needs that name. Rename it "
            f"or the {NAME}."
        )
    if carrier not in n.c.carriers.names:
        n.add("Carrier", carrier, color=color)
    # Text and flags in the user's own columns cannot be written to netCDF with gaps.
    blanks = {"string": "", "boolean": False}
    custom: dict[str, Any] = {
        attr: blanks[kind]
        for attr in c.static.columns.difference(c.defaults.index)
        if (kind := pd.api.types.infer_dtype(c.static[attr])) in blanks
    }
    buses = static["bus"].groupby(level="name", sort=False).first().to_numpy()
    n.add(component, names, bus=buses, carrier=carrier, **custom)
    if suffix == " store":  # an AC study keeps these as they are when demand grows
        marked = c.static.get("behind_meter", pd.Series(False, c.static.index)).isin([True])
        c.static["behind_meter"] = marked | c.static.index.isin(index)
    for attr in static.columns:
        c.static.loc[index, attr] = static[attr].to_numpy()
    for attr, frame in series.items():
        c.dynamic[attr] = pd.concat([c.dynamic[attr], frame.set_axis(index, axis=1)], axis=1)
