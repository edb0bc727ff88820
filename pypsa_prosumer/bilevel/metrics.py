"""Figures of merit of solved aggregators."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.solvers.solve import solve_households
from pypsa_prosumer.component.aggregators import WEIGH_AS_MARKET, aggregators
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import read_prices, read_solved
from pypsa_prosumer.households.parts import operating_cost, results_of

_COLUMNS = [
    *("demand", "pv", "import", "optimum_import", "export", "curtailment"),
    *("bill", "optimum_bill", "self_sufficiency", "self_consumption", "cycles"),
]


def self_consumption(n: pypsa.Network) -> pd.DataFrame:
    """Return each aggregator's energy, bill and self-sufficiency.

    Parameters
    ----------
    n : pypsa.Network
        A solved network. All solved snapshots count: for energy by their length, and for the
        bills as in `bills`.

    Returns
    -------
    pandas.DataFrame
        A row per active aggregator. `demand`, `pv` (available), `import`, `export` and
        `curtailment` are in MWh, and `demand` includes what cars and tanks draw. `bill` is the
        `total` of `bills` plus battery wear. `optimum_bill` is the least such bill with
        foresight over all solved snapshots, and `optimum_import` the import of a schedule that
        reaches it. `self_sufficiency` is the share of demand that is
        not imported, `self_consumption` the share of PV neither exported nor curtailed, and
        `cycles` the energy taken out of the battery over its capacity.
    """
    c = aggregators(n)
    if c.active_assets.empty:
        return pd.DataFrame(index=c.static.index[:0], columns=_COLUMNS, dtype=float)
    fleet, x = read_billed(n)
    best, s = best_schedule(fleet), fleet.storage

    def energy(power: Array) -> Array:
        return (fleet.hours * power).sum(axis=0)

    table = pd.DataFrame(
        {
            "demand": energy(
                fleet.demand + fleet.total(x["p_store"] - x["p_dispatch"], fleet.others)
            ),
            "pv": energy(fleet.pv),
            "import": energy(x["p_import"]),
            "optimum_import": energy(best["p_import"]),
            "export": energy(x["p_export"]),
            "curtailment": energy(x["pv_curtailment"] + x["pv_backstop"]),
            "bill": operating_cost(fleet, x),
            "optimum_bill": operating_cost(fleet, best),
        },
        index=fleet.names,
    )
    demand, pv = (table[k].where(table[k] > 0) for k in ("demand", "pv"))
    capacity = pd.Series(s.e_nom[:, fleet.batteries].max(axis=0), fleet.names)
    table["self_sufficiency"] = 1 - table["import"] / demand
    table["self_consumption"] = 1 - (table["export"] + table["curtailment"]) / pv
    discharged = energy((x["p_dispatch"] / s.efficiency_dispatch)[:, fleet.batteries])
    table["cycles"] = discharged / capacity.where(capacity > 0)
    return table


def read_billed(n: pypsa.Network, weighting: str | None = None) -> tuple[Fleet, Arrays]:
    """Return the solved aggregators on one time base and at their spot prices, with results."""
    fleet, x = read_solved(n)
    if fleet.pays_spot.any():
        fleet = fleet.at_prices(read_prices(n, fleet))
    weights = n.snapshot_weightings[weighting or billing_weighting(n)]
    return fleet.billed_by(weights.loc[fleet.snapshots].to_numpy(float)), x


def billing_weighting(n: pypsa.Network) -> str:
    """Return the column of `n.snapshot_weightings` by which snapshots count in bills."""
    static = aggregators(n).static
    return (
        "objective"
        if static.loc[static["active"], list(WEIGH_AS_MARKET)].any(axis=None)
        else "stores"
    )


def as_bill_minimisers(f: Fleet) -> Fleet:
    """Return the fleet with every aggregator minimising its own bill."""
    behaviour = np.broadcast_to(np.array("self_consumption", object), f.hours.shape)
    return replace(f, behaviour=behaviour)


def best_schedule(f: Fleet) -> Arrays:
    """Return the results that make each aggregator's bill least, whatever its behaviour."""
    return results_of(f, solve_households(as_bill_minimisers(f)).schedule)
