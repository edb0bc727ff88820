"""Figures of merit of solved aggregators."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.optimum import solve_lower_level
from pypsa_prosumer.bilevel.rules import check_feasible
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.fleet import Array, Fleet, active_columns, read_fleet
from pypsa_prosumer.component.solved import (
    SOLVE_FIRST,
    charge_carried_in,
    read_schedule,
    refuse_outdated,
)
from pypsa_prosumer.errors import InputError

_COLUMNS = [
    *("demand", "pv", "import", "optimum_import", "export", "curtailment"),
    *("bill", "optimum_bill", "self_sufficiency", "self_consumption", "cycles"),
]


def self_consumption(n: pypsa.Network) -> pd.DataFrame:
    """Set each aggregator's import beside the best that it could do.

    Parameters
    ----------
    n : pypsa.Network
        A solved network. All solved snapshots count, each with its length in hours.

    Returns
    -------
    pandas.DataFrame
        A row per active aggregator. `demand`, `pv` (available), `import`, `export` and
        `curtailment` are in MWh, and `bill` is the aggregator's own objective. `optimum_bill`
        is the least bill with foresight over all solved snapshots, and `optimum_import` the
        import of a schedule that reaches it. `self_sufficiency` is the share of demand that is
        not imported, `self_consumption` the share of PV neither exported nor curtailed, and
        `cycles` the energy taken out of the battery over its capacity.
    """
    c = aggregators(n)
    if c.active_assets.empty:
        return pd.DataFrame(index=c.static.index[:0], columns=_COLUMNS, dtype=float)
    names = active_columns(n)
    solved = c.dynamic["state_of_charge"].reindex(index=n.snapshots, columns=names).notna()
    if not solved.all(axis=1).any():
        raise InputError(
            f"{NAME} {solved.any().idxmin()!r} has no results. Solve the network first, with "
            f"{SOLVE_FIRST}."
        )
    positions = np.flatnonzero(solved.all(axis=1))
    fleet = read_fleet(n, positions, continued=False)
    x = read_schedule(n, fleet)
    refuse_outdated(fleet, x)
    # A copy of later snapshots starts with the charge left by the earlier ones.
    found, given = charge_carried_in(fleet, x) / fleet.kept[0], fleet.e_before[0]
    fleet = fleet.starting_from(np.where(abs(found - given) > 1e-5 * fleet.e_max[0], found, given))

    def energy(power: Array) -> Array:
        return (fleet.hours * power).sum(axis=0)

    optimum_import, optimum_bill = np.sum([_optimum(fleet.take(p)) for p in fleet.periods()], 0)
    table = pd.DataFrame(
        {
            "demand": energy(fleet.demand),
            "pv": energy(fleet.pv),
            "import": energy(x["p_import"]),
            "optimum_import": optimum_import,
            "export": energy(x["p_export"]),
            "curtailment": energy(x["pv_curtailment"]),
            "bill": state_lower_level(fleet).objective(x),
            "optimum_bill": optimum_bill,
        },
        index=names,
    )
    demand, pv = (table[k].where(table[k] > 0) for k in ("demand", "pv"))
    capacity = pd.Series(fleet.e_max.max(axis=0), names)
    table["self_sufficiency"] = 1 - table["import"] / demand
    table["self_consumption"] = 1 - (table["export"] + table["curtailment"]) / pv
    discharged = energy(x["p_dispatch"] / fleet.efficiency_dispatch)
    table["cycles"] = discharged / capacity.where(capacity > 0)
    return table


def _optimum(fleet: Fleet) -> Array:
    """Return the import and the bill at the optimum."""
    level = state_lower_level(fleet)
    check_feasible(level)
    x = solve_lower_level(level).schedule
    drawn = np.maximum(x["p_import"] - x["p_export"], 0)
    return np.array([(fleet.hours * drawn).sum(axis=0), level.objective(x)])
