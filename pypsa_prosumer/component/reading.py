"""Read a network's aggregators, with their stores and charges, into a fleet."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.component.aggregators import (
    NAME,
    SIZES,
    WEIGH_AS_MARKET,
    aggregators,
    charges,
    stores,
)
from pypsa_prosumer.component.arrays import Array, Arrays, by_cell, cut_table, join_tables
from pypsa_prosumer.component.checks import (
    CheckedInputs,
    check_aggregators,
    check_charges,
    check_stores,
    orphan_problems,
    weighting_problems,
)
from pypsa_prosumer.component.fleet import Choice, Fleet, export_limit
from pypsa_prosumer.component.period_charges import PeriodCharges, billing_periods
from pypsa_prosumer.component.storage import Storage
from pypsa_prosumer.errors import Problem, refuse


def read_fleet(n: pypsa.Network, positions: Array) -> Fleet:
    """Check and read the active aggregators at the given positions of `n.snapshots`."""
    fleet, problems = inspect_fleet(n, positions)
    refuse(problems)
    return fleet


def inspect_fleet(n: pypsa.Network, positions: Array) -> tuple[Fleet, list[Problem]]:
    """Return the active aggregators whose inputs are sound, and the problems of the others."""
    snapshots, names = n.snapshots[positions], active_columns(n)
    given = CheckedInputs(Assets(n, NAME, positions, names))
    check_aggregators(n, given)
    hours, billed_hours, share, general = _read_weightings(n, positions, given)
    faulty = given.faulty | bool(general)
    problems = [*general, *given.problems]

    def read_owned(c: pypsa.Components, check: Any) -> tuple[CheckedInputs | None, Array]:
        """Return the inputs of the stores or charges, and the column of each one's aggregator."""
        problems.extend(orphan_problems(n, c))
        owned, owner = _active_of(n, c, names)
        if not len(owner):
            return None, owner
        within = cut_table(given.active, slice(None), owner)
        check(inputs := CheckedInputs(Assets(n, c.name, positions, owned), within))
        problems.extend(inputs.problems)
        faulty[owner[inputs.faulty]] = True
        return inputs, owner

    with np.errstate(all="ignore"):  # faulty aggregators are left out below
        storage = _read_batteries(given, hours)
        others, owner = read_owned(stores(n), check_stores)
        if others:
            more = _read_stores(others, np.broadcast_to(hours[:, :1], others.active.shape))
            storage = {k: join_tables(storage[k], more[k]) for k in storage}
        listed, payer = read_owned(charges(n), check_charges)

        demand, pv_p_nom = given.where_active("demand"), _unless(given, "pv_p_nom", "pv_p_nom")
        export_pu, known = given["export_p_max_pu"], ~given["pv_p_nom_extendable"][0]
        tan_phi = np.tan(np.arccos(given["power_factor"][0]))
        fleet = Fleet(
            snapshots=snapshots,
            names=names,
            store_names=others.labels.names if others else stores(n).static.index[:0],
            storage=Storage(owner=np.r_[np.arange(len(names)), owner], **storage),
            charges=_read_charges(n, positions, given, listed, payer, billed_hours, ~faulty),
            choices={size: _read_choice(given, size) for size in SIZES},
            active=given.active,
            hours=hours,
            billed_hours=billed_hours,
            share=share,
            demand=demand,
            reactive_demand=demand * tan_phi if tan_phi.any() else _zeros(hours),
            pv_p_nom=pv_p_nom,
            pv_pu=given.where_active("pv_p_max_pu"),
            curtailable=given["pv_curtailable"],
            backstop_price=given.where_active("backstop_price", np.inf),
            max_hours=given["battery_max_hours"],
            import_max=given.where_active("import_p_nom"),
            export_max=export_limit(given.where_active("export_p_nom"), export_pu, pv_p_nom, known),
            export_pu=export_pu,
            grid_charging=given["battery_grid_charging"],
            import_tariff=given.where_active("import_tariff"),
            export_tariff=given.where_active("export_tariff"),
            import_spot_factor=given["import_spot_factor"],
            export_spot_factor=given["export_spot_factor"],
            fixed_charge=given.where_active("fixed_charge"),
            behaviour=given["behaviour"],
            slack=given["import_slack_pu"],
            inputs=given.unread(),
        )
    return (fleet.take(columns=~faulty) if faulty.any() else fleet), problems


def _read_weightings(
    n: pypsa.Network, positions: Array, given: CheckedInputs
) -> tuple[Array, Array, Array, list[Problem]]:
    """Return the fleet's `hours`, `billed_hours` and `share`, and what is wrong with them."""
    weights, (_, snapshots, names) = n.snapshot_weightings.iloc[positions], given.labels
    problems = [
        *weighting_problems(weights["stores"], "takes it as the snapshot's length in hours")
    ]
    hours = np.broadcast_to(weights["stores"].to_numpy(float)[:, None], given.active.shape)
    weighs = {attr: given[attr][0] != 0 for attr in WEIGH_AS_MARKET}
    as_market = np.any([*weighs.values()], axis=0)
    if not as_market.any():
        return hours, hours, np.broadcast_to(1.0, hours.shape), problems

    use = "that chooses sizes or pays the spot price weighs its bill by it"
    problems += weighting_problems(weights["objective"], use)
    share = market_weights(n, snapshots, names)
    for attr, where in weighs.items():
        cause = "but a scenario or an investment period has no weight."
        given.flag(where & ~(share > 0).all(axis=0), attr, cause, "Give each a weight above 0.")
    billed = weights[["objective"]].to_numpy(float)
    if as_market.all():
        return hours, np.broadcast_to(billed, hours.shape), share, problems
    return hours, np.where(as_market, billed, hours), np.where(as_market, share, 1.0), problems


def _read_charges(
    n: pypsa.Network,
    positions: Array,
    given: CheckedInputs,
    listed: CheckedInputs | None,
    payer: Array,
    billed_hours: Array,
    sound: Array,
) -> PeriodCharges:
    """Return the aggregators' own `demand_charge`s, and then the `ProsumerCharge`s."""
    owner = np.flatnonzero(given["demand_charge"][0] > 0)
    own = {"name": "demand_charge", "flow": "import", "measure": "peak", "period": "month"}
    columns = {attr: np.full(len(owner), value, object) for attr, value in own.items()}
    columns |= {"threshold": np.zeros(len(owner)), "price": given["demand_charge"][0, owner]}
    window = np.broadcast_to(1.0, (len(positions), len(owner)))
    window = window if given.active.all() else window * given.active[:, owner]
    if listed:
        more = {attr: listed[attr][0] for attr in columns if attr != "name"}
        more["name"] = listed.labels.names.get_level_values(-1).to_numpy(object)
        columns = {attr: np.r_[columns[attr], more[attr]] for attr in columns}
        owner, window = np.r_[owner, payer], join_tables(window, listed.where_active("window"))

    period, share = np.zeros(window.shape, np.int64), np.zeros(window.shape)
    zones = given["timezone"][0, owner]
    for kind, zone in dict.fromkeys(
        zip(columns["period"][sound[owner]], zones[sound[owner]], strict=True)
    ):
        own_columns = (columns["period"] == kind) & (
            (zones == zone) | pd.isna(zones) & pd.isna(zone)
        )
        number, length = (a[positions, None] for a in billing_periods(n, kind, zone))
        period[:, own_columns] = number
        share[:, own_columns] = billed_hours[:, owner[own_columns]] / length
    flow = columns["flow"]
    return PeriodCharges(
        names=columns["name"],
        owner=owner,
        of_import=1.0 * (flow != "export"),
        of_export=1.0 * (flow == "export") - (flow == "net"),
        is_peak=columns["measure"] == "peak",
        period_names=columns["period"],
        threshold=columns["threshold"],
        price=columns["price"],
        window=window,
        period=period,
        share=share,
        before=_zeros(window),
        after=_zeros(window),
    )


def _zeros(like: Array) -> Array:
    return np.broadcast_to(0.0, like.shape)


def active_columns(n: pypsa.Network) -> pd.Index:
    """Return the active aggregators, scenario by scenario as the model's arrays hold them."""
    return _in_each_scenario(n, aggregators(n).active_assets)


def _in_each_scenario(n: pypsa.Network, names: pd.Index) -> pd.Index:
    return pd.MultiIndex.from_product([n.scenarios, names]) if n.has_scenarios else names


def _active_of(n: pypsa.Network, c: pypsa.Components, owners: pd.Index) -> tuple[pd.Index, Array]:
    """Return the active stores or charges of some aggregators, and the position of each one's."""
    static = c.static
    if static.empty:
        return static.index, np.empty(0, int)
    wanted = static["active"] & static["aggregator"].isin(owners.get_level_values("name"))
    names = _in_each_scenario(n, static.index[wanted].unique("name"))
    owner = pd.Index(static["aggregator"].loc[names])
    if n.has_scenarios:
        owner = pd.MultiIndex.from_arrays([names.get_level_values(0), owner])
    return names, owners.get_indexer(owner)


def market_weights(n: pypsa.Network, snapshots: pd.Index, names: pd.Index) -> Array:
    """Return the weight of each cell's investment period and scenario in the market's objective."""
    share = np.ones((len(snapshots) if n.has_periods else 1, len(names)))
    if n.has_periods:
        weights = n.investment_period_weightings["objective"]
        share *= weights.loc[snapshots.get_level_values(0)].to_numpy(float)[:, None]
    if n.has_scenarios:
        share *= n.scenario_weightings["weight"].loc[names.get_level_values(0)].to_numpy(float)
    return np.broadcast_to(share, (len(snapshots), len(names)))


def _unless(given: CheckedInputs, attr: str, size: str) -> Array:
    """Return a given size, and 0 where `size` is still to be chosen."""
    values = np.where(given[f"{size}_extendable"][0], 0.0, given[attr][0])
    return (
        np.broadcast_to(values, given.active.shape) if given.active.all() else values * given.active
    )


def _read_choice(given: CheckedInputs, size: str) -> Choice:
    chosen, lower = given[f"{size}_extendable"][0], given[f"{size}_min"][0]
    if size == "battery_e_nom":  # it must hold what it starts with
        initial = given["state_of_charge_initial"][0] * ~given["cyclic_state_of_charge"][0]
        lower = np.minimum(np.maximum(lower, initial), given[f"{size}_max"][0])
    return Choice(chosen, lower, given[f"{size}_max"][0], given[SIZES[size]][0] * chosen)


def _read_any_store(given: CheckedInputs, hours: Array, e_nom: Array, floor: Array) -> Arrays:
    """Read what all stores have. One that is left empty at the start is at its `floor` instead."""
    initial, loss = given.where_active("state_of_charge_initial"), given["standing_loss"][0]
    initial_pu = _zeros(hours)
    if floor.any():
        floor = np.broadcast_to(floor, hours.shape)
        initial_pu = by_cell(lambda e, pu: np.where(e == 0, pu, 0.0), initial, floor)
        initial = by_cell(lambda e, pu, size: e + pu * size, initial, initial_pu, e_nom)
    even = (hours[:, :1] == hours[:1, :1]).all() or not loss.any()
    return {
        "active": given.active,
        "hours": hours,
        "e_nom": e_nom,
        "min_pu": given.where_active("state_of_charge_min_pu"),
        "max_pu": given.where_active("state_of_charge_max_pu", 1.0),
        "efficiency_store": given.where_active("efficiency_store", 1.0),
        "efficiency_dispatch": given["efficiency_dispatch"],
        "kept": np.broadcast_to((1 - loss) ** (hours[:1] if even else hours), hours.shape),
        "cyclic": given["cyclic_state_of_charge"],
        "initial_pu": initial_pu,
        "e_before": initial,
        "e_needed": _zeros(hours),
        "e_allowed": np.broadcast_to(np.inf, hours.shape),
    }


def _read_batteries(given: CheckedInputs, hours: Array) -> Arrays:
    e_nom, floor = (
        _unless(given, "battery_e_nom", "battery_e_nom"),
        given.numbers("state_of_charge_min_pu"),
    )
    floor = given.where_active("state_of_charge_min_pu") if floor.any() else floor
    return _read_any_store(given, hours, e_nom, floor) | {
        "p_nom": _unless(given, "battery_p_nom", "battery_e_nom"),
        "store_pu": by_cell(abs, given.where_active("battery_p_min_pu")),
        "dispatch_pu": given.where_active("battery_p_max_pu"),
        "outflow": _zeros(hours),
        "marginal_cost": given["battery_marginal_cost"],
        "p_set": given.where_active("battery_p_set", np.nan),
    }


def _read_stores(given: CheckedInputs, hours: Array) -> Arrays:
    # The charge that a car needs when it leaves is not a level at which it starts.
    floor = given.where_active("state_of_charge_min_pu", 1.0).min(axis=0)
    return _read_any_store(given, hours, given.where_active("e_nom"), floor) | {
        "p_nom": given.where_active("p_nom"),
        "store_pu": by_cell(abs, given.where_active("p_min_pu")),
        "dispatch_pu": given.where_active("p_max_pu"),
        "outflow": given.where_active("outflow"),
        "marginal_cost": _zeros(hours),
        "p_set": np.broadcast_to(np.nan, hours.shape),
    }
