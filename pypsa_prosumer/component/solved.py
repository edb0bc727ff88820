"""Read the results that an optimisation has left in a network."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.component.aggregators import NAME, SIZES, STORE, aggregators, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet, starts_period
from pypsa_prosumer.component.reading import active_columns, inspect_fleet, read_fleet
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.households.parts import Past, all_parts, continue_after, needs_programme

OF_STORES = ("p_store", "p_dispatch", "state_of_charge")
SOLVE_FIRST = "n.optimize(extra_functionality=pypsa_prosumer.extra_functionality)"


def solved_sizes(n: pypsa.Network, fleet: Fleet) -> Arrays:
    """Return the sizes that the last solve has left, by aggregator."""
    static = aggregators(n).static.loc[fleet.names]
    return {size: static[f"{size}_opt"].to_numpy(float) for size in SIZES}


def read_result(n: pypsa.Network, fleet: Fleet, attr: str, positions: Array) -> Array:
    """Return a result of the aggregators, or of all their stores, with NaN where there is none."""
    own = Assets(n, NAME, positions, fleet.names)[attr]
    if attr in OF_STORES and len(fleet.store_names):
        return np.hstack([own, Assets(n, STORE, positions, fleet.store_names)[attr]])
    return own


def _outputs() -> list[str]:
    return [attr for part in all_parts() for attr in part.outputs]


def read_schedule(n: pypsa.Network, fleet: Fleet) -> Arrays:
    """Return the solved schedule of a fleet and of its storage, with NaN where there is none."""
    positions = n.snapshots.get_indexer(fleet.snapshots)
    x = {attr: read_result(n, fleet, attr, positions) for attr in _outputs()}
    for attr in OF_STORES if len(fleet.store_names) else ():
        x[attr][:, fleet.others][~fleet.storage.active[:, fleet.others]] = 0.0
    for attr in x.keys() - OF_STORES:
        if aggregators(n).dynamic[attr].empty:  # a result that an earlier release did not have
            x[attr] = 0.0 * x["p_import"]
    return x


def market_prices(n: pypsa.Network) -> pd.DataFrame:
    """Return the price of a MWh at each bus. PyPSA leaves a scenario's probability in its own."""
    prices = n.c.buses.dynamic["marginal_price"]
    if n.has_scenarios and not prices.empty:
        return prices.div(n.scenario_weightings["weight"], axis=1, level=0)
    return prices


def read_prices(n: pypsa.Network, fleet: Fleet) -> Array:
    """Return the spot price that each aggregator has met, by snapshot."""
    buses = pd.Index(aggregators(n).static["bus"].loc[fleet.names])
    if n.has_scenarios:
        buses = pd.MultiIndex.from_arrays([fleet.names.get_level_values(0), buses])
    prices = read_result(n, fleet, "spot_price", n.snapshots.get_indexer(fleet.snapshots))
    if not (market := market_prices(n)).empty:
        market = market.reindex(index=fleet.snapshots, columns=buses).to_numpy(float)
        prices = np.where(np.isnan(prices), market, prices)
    remedy = "Solve with a solver that gives prices, or pass prices to optimize_households."
    require_prices(fleet, prices, remedy)
    return prices


def require_prices(fleet: Fleet, prices: Array, remedy: str) -> None:
    """Raise an `InputError` if an aggregator that pays the spot price has none at some snapshot."""
    missing = ~np.isfinite(prices) & fleet.pays_spot & fleet.active
    cause = "and a spot factor is set, but there is no finite spot price for its bus then."
    refuse(fleet.problems(missing, "import_spot_factor", fleet.import_spot_factor, cause, remedy))


def continues(n: pypsa.Network, first: int) -> bool:
    """Return whether the aggregators have results just before position `first`, in its period."""
    solved = aggregators(n).dynamic["state_of_charge"]
    if first == 0 or solved.empty or starts_period(n.snapshots[first - 1 : first + 1])[1]:
        return False
    return bool(solved.iloc[first - 1].notna().any())


def continue_from_results(
    n: pypsa.Network, fleet: Fleet, first: int
) -> tuple[Fleet, list[Problem]]:
    """Start from the results before position `first`, if there are any, as a window must.

    The problems are cyclic stores, which cannot continue an earlier solve.
    """
    if not continues(n, first):
        return fleet, []
    solved = np.flatnonzero(
        aggregators(n).dynamic["state_of_charge"].iloc[:first].notna().any(axis=1)
    )

    def earlier() -> Fleet:
        found = inspect_fleet(n, solved)[0]
        return found.take(columns=found.names.isin(fleet.names))

    past = Past(earlier, lambda attr, rows: read_result(n, fleet, attr, solved[rows]), False)
    known, s = ~np.isnan(past.result("state_of_charge", slice(-1, None))), fleet.storage
    closes = s.cyclic[0] & known & (s.e_nom[0] > 0)
    cycle = (
        "but this solve continues an earlier one, so the cycle would close in each window.",
        "Set it to False and give state_of_charge_initial, or solve all snapshots at once.",
    )
    own, others = closes[:, fleet.batteries], closes[:, fleet.others]
    problems = [
        *fleet.problems(own, "cyclic_state_of_charge", own, *cycle),
        *fleet.problems(others, "cyclic_state_of_charge", others, *cycle, STORE),
    ]
    return continue_after(fleet, past), problems


def read_solved(n: pypsa.Network) -> tuple[Fleet, Arrays]:
    """Return the active aggregators as they were solved, and their schedule.

    Only solved snapshots count. Results that do not fit today's inputs are refused.
    """
    names, state = active_columns(n), aggregators(n).dynamic["state_of_charge"]
    solved = state.reindex(index=n.snapshots, columns=names).notna()
    if not solved.all(axis=1).any():
        raise InputError(
            f"{NAME} {solved.any().idxmin()!r} has no results. Solve the network first, with "
            f"{SOLVE_FIRST}."
        )
    fleet = read_fleet(n, np.flatnonzero(solved.all(axis=1)))
    fleet = fleet.with_sizes(solved_sizes(n, fleet))
    x, s = read_schedule(n, fleet), fleet.storage
    refuse_outdated(fleet, x)
    # A copy of later snapshots starts with the charge left by the earlier ones.
    found, given = charge_carried_in(fleet, x) / s.kept[0], s.e_before[0]
    return fleet.starting_from(np.where(abs(found - given) > 1e-5 * s.e_nom[0], found, given)), x


def refuse_outdated(fleet: Fleet, x: Arrays, where: Array | bool = True) -> None:
    """Refuse a schedule that was solved for another demand or PV, or for other stores."""
    # Wide enough for an interior-point solution, or for a file written with float32.
    tolerance = 1e-4 * fleet.power_scale + 1e-6
    remedy = f"Solve again, with {SOLVE_FIRST}."
    where = ~np.isnan(x["p_import"]) & where
    charge = x["p_store"]
    missing = (np.isnan(charge) & where[:, fleet.storage.owner])[:, fleet.others]
    cause = "so the results were solved without this store."
    problems = [*fleet.problems(missing, "p_store", charge[:, fleet.others], cause, remedy, STORE)]
    supplied = sum(part.supply(fleet, x) for part in all_parts())
    available = x["pv_p"] + x["pv_curtailment"] + x["pv_backstop"]
    for attr, now, then in (
        ("demand", fleet.demand, supplied),
        ("pv_p_nom * pv_p_max_pu", fleet.pv, available),
    ):
        cause = "but the results were solved for another value."
        problems += fleet.problems((abs(now - then) > tolerance) & where, attr, now, cause, remedy)
    refuse(problems[:1])  # one remedy mends them all


def charge_carried_in(fleet: Fleet, x: Arrays) -> Array:
    """Return the MWh in each store that come from before the schedule's first snapshot."""
    s = fleet.storage
    first = s.active.argmax(axis=0), np.arange(len(s.owner))
    r = s.recursion
    gain = r.per_store[first] * x["p_store"][first] - r.per_dispatch[first] * x["p_dispatch"][first]
    before = r.before(first, x["state_of_charge"][first], gain)
    return np.clip(r.kept[first] * before, 0, s.e_nom[first])


def set_points(n: pypsa.Network, positions: Array) -> dict[str, pd.DataFrame]:
    """Return `p_set` and `q_set` for a power flow, completed at the given snapshots.

    Unset active power is the solved exchange with the grid. Without a battery, a store or a size
    to choose it needs no solve: it is demand less PV, as far as the export limit allows.
    """
    fleet = read_fleet(n, positions)
    plain = ~fleet.choosing & ~fleet.has_others & (fleet.storage.e_nom[:, fleet.batteries] == 0)
    plain &= ~needs_programme(fleet)
    fleet = fleet.with_sizes(solved_sizes(n, fleet))
    x = read_schedule(n, fleet)
    tables = {attr: n.get_switchable_as_dense(NAME, attr).copy() for attr in ("p_set", "q_set")}
    p, q = (table.iloc[positions][fleet.names].to_numpy(float) for table in tables.values())

    unset, solved = np.isnan(p), x["p_import"] - x["p_export"]
    refuse_outdated(fleet, x, unset)
    net = fleet.demand - fleet.pv
    plain = (plain & (fleet.curtailable | (net >= -fleet.export_max))) | ~fleet.active
    unsolved = np.where(plain, np.maximum(net, -fleet.export_max), np.nan)
    p = np.where(unset, np.where(np.isnan(solved), unsolved, solved), p)
    cause = "and there is no solved dispatch for a power flow to use."
    remedy = f"Set p_set (MW drawn from the grid), or solve first, with {SOLVE_FIRST}."
    refuse(fleet.problems(np.isnan(p), "p_set", p, cause, remedy))
    q = np.where(np.isnan(q), fleet.reactive_demand, q)
    for table, values in zip(tables.values(), (p, q), strict=True):
        table.iloc[positions, table.columns.get_indexer(fleet.names)] = values * fleet.active
    return tables


def clear_results(n: pypsa.Network, positions: Array) -> None:
    """Write the results of aggregators that are all inactive: no power, and no multipliers."""
    for c in (aggregators(n), stores(n)):
        for attr in c.defaults.index[c.defaults["status"] == "Output"]:
            if attr not in c.dynamic:
                c.static[attr] = 0.0
                continue
            table = c.dynamic[attr].copy()
            table.iloc[positions] = 0.0 if attr in _outputs() else np.nan
            c.dynamic[attr] = table
