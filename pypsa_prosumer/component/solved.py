"""Read the results that an optimisation has left in a network."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.fleet import Array, Fleet, read_fleet

SCHEDULE = (
    *("p_import", "p_export", "pv_p", "pv_curtailment"),
    *("p_store", "p_dispatch", "state_of_charge"),
)
SOLVE_FIRST = "n.optimize(extra_functionality=pypsa_prosumer.extra_functionality)"


def read_schedule(n: pypsa.Network, fleet: Fleet) -> dict[str, Array]:
    """Return the solved schedule of a fleet, with NaN where there is none."""
    series = aggregators(n).dynamic
    return {
        attr: series[attr].reindex(index=fleet.snapshots, columns=fleet.names).to_numpy(float)
        for attr in SCHEDULE
    }


def refuse_outdated(fleet: Fleet, x: dict[str, Array], where: Array | bool = True) -> None:
    """Refuse a schedule that was solved for another demand or PV."""
    # Wide enough for an interior-point solution, or for a file written with float32.
    tolerance = 1e-4 * np.max([fleet.demand, fleet.pv, fleet.store_max], axis=(0, 1)) + 1e-6
    supplied = x["p_import"] - x["p_export"] + x["pv_p"] + x["p_dispatch"] - x["p_store"]
    for attr, now, then in (
        ("demand", fleet.demand, supplied),
        ("pv_p_nom * pv_p_max_pu", fleet.pv, x["pv_p"] + x["pv_curtailment"]),
    ):
        fleet.refuse_where(
            (np.abs(now - then) > tolerance) & where,
            attr,
            now,
            f"but the results were solved for another value. Solve again, with {SOLVE_FIRST}.",
        )


def charge_carried_in(fleet: Fleet, x: dict[str, Array]) -> Array:
    """Return the MWh in each battery that come from before the schedule's first snapshot."""
    gain = fleet.efficiency_store * x["p_store"] - x["p_dispatch"] / fleet.efficiency_dispatch
    first = fleet.active.argmax(axis=0), np.arange(len(fleet.names))
    return np.clip((x["state_of_charge"] - fleet.hours * gain)[first], 0, fleet.e_max[first])


def set_points(n: pypsa.Network, positions: Array) -> dict[str, pd.DataFrame]:
    """Return `p_set` and `q_set` for a power flow, completed at the given snapshots.

    Unset active power is the solved exchange with the grid. Without a battery it needs no solve:
    it is demand less PV, as far as the export limit allows.
    """
    fleet = read_fleet(n, positions, continued=False)
    x = read_schedule(n, fleet)
    tables = {attr: n.get_switchable_as_dense(NAME, attr).copy() for attr in ("p_set", "q_set")}
    p, q = (table.iloc[positions][fleet.names].to_numpy(float) for table in tables.values())

    unset, solved = np.isnan(p), x["p_import"] - x["p_export"]
    refuse_outdated(fleet, x, unset)
    net = fleet.demand - fleet.pv
    plain = (fleet.e_max == 0) & (fleet.curtailable | (net >= -fleet.export_max))
    unsolved = np.where(plain, np.maximum(net, -fleet.export_max), np.nan)
    p = np.where(unset, np.where(np.isnan(solved), unsolved, solved), p)
    fleet.refuse_where(
        np.isnan(p),
        "p_set",
        p,
        "and there is no solved dispatch for a power flow to use. Set p_set (MW drawn from the "
        f"grid), or solve first, with {SOLVE_FIRST}.",
    )
    q = np.where(np.isnan(q), fleet.reactive_demand, q)
    for table, values in zip(tables.values(), (p, q), strict=True):
        table.iloc[positions, table.columns.get_indexer(fleet.names)] = values * fleet.active
    return tables


def clear_results(n: pypsa.Network, positions: Array) -> None:
    """Write the results of aggregators that are all inactive: no power, and no multipliers."""
    c = aggregators(n)
    for attr in c.defaults.index[c.defaults["status"] == "Output"]:
        table = c.dynamic[attr].copy()
        table.iloc[positions] = 0.0 if attr in ("p", "q", *SCHEDULE) else np.nan
        c.dynamic[attr] = table
