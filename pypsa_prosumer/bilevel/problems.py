"""Everything that is wrong with a network's aggregators and their stores, all at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.direction import tariff_problems
from pypsa_prosumer.bilevel.feasibility import feasibility_problems, least_violation
from pypsa_prosumer.bilevel.lookahead import read_for_solve
from pypsa_prosumer.bilevel.rules import run_rule
from pypsa_prosumer.component.aggregators import NAME, aggregators, stores
from pypsa_prosumer.component.checks import orphan_problems
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import continue_from_results, inspect_fleet
from pypsa_prosumer.errors import Problem


def aggregator_problems(n: pypsa.Network, snapshots: Any = None) -> Iterator[Problem]:
    """Yield all that a solve of `snapshots` would refuse or warn of in the aggregators."""
    c = aggregators(n)
    if c.static.empty or c.active_assets.empty:
        yield from orphan_problems(n, stores(n))
        return
    positions = internals.positions_of(n, snapshots)
    fleet, problems = inspect_fleet(n, positions)
    yield from problems
    if all(other.empty for other in n.components[["Generator", "StorageUnit", "Store"]]):
        cause = "it has no grid to draw from, and PyPSA no cost to minimise."
        yield Problem(
            NAME, c.active_assets[0], "bus", cause, "Add a Generator with a marginal_cost."
        )
    if not fleet.names.empty:
        fleet, problems = continue_from_results(n, fleet, positions[0])
        yield from problems
        yield from tariff_problems(fleet)
        yield from feasibility_problems(fleet)
        for problem in (*_unexported_pv(n, fleet), *_indifferent_batteries(fleet)):
            yield problem._replace(refused=False)


def _unexported_pv(n: pypsa.Network, fleet: Fleet) -> Iterator[Problem]:
    """Find PV of which over a tenth is curtailed, whatever the schedule, for want of export."""
    unset = ~fleet.export_max.any(axis=0) & fleet.curtailable[0] & ~fleet.choosing
    unset &= ~fleet.names.isin(aggregators(n).dynamic["export_p_nom"].columns)
    pv = (fleet.hours * fleet.pv).sum(axis=0)
    lost = (fleet.hours * np.maximum(fleet.pv - fleet.demand, 0)).sum(axis=0)
    if not (suspect := unset & (lost > 0.1 * pv)).any():
        return
    for rows in fleet.periods():
        f = fleet.take(rows, suspect)
        s = f.storage
        # A battery takes the most if it is emptied at once, and others at most what they use.
        battery = s.take(columns=f.batteries)
        if battery.e_nom.any():
            stored = np.maximum(run_rule(battery, f.pv - f.demand)[0], 0)
            lost[suspect] -= (f.hours * stored).sum(axis=0)
        used = s.hours * (s.outflow + s.dispatch_max) + (1 - s.kept) * s.e_nom
        used[0] += s.e_nom[0]
        lost[suspect] -= f.total(used / s.efficiency_store.min(axis=0), f.others).sum(axis=0)
    if (bad := suspect & (lost > 0.1 * pv)).any():
        yield from fleet.problems(
            bad,
            "export_p_nom",
            fleet.export_max[0],
            f"which means no export, so {(lost[bad] / pv[bad])[0]:.0%} of its PV is curtailed.",
            "Set export_p_nom, to inf for no limit, unless that is meant.",
        )


def _indifferent_batteries(f: Fleet) -> Iterator[Problem]:
    """Find batteries whose owners lose nothing by any cycle."""
    s = f.storage.take(columns=f.batteries)
    tariff = np.where(
        f.active, f.import_tariff, f.import_tariff[f.active.argmax(axis=0), np.arange(len(f.names))]
    )
    lossless = ((s.efficiency_store * s.efficiency_dispatch * s.kept == 1) | ~f.active).all(axis=0)
    has_battery = (s.store_max * s.dispatch_max).any(axis=0) | f.choices["battery_e_nom"].open
    yield from f.problems(
        (lossless & has_battery & (np.ptp(tariff, axis=0) == 0) & ~f.demand_charge.any(axis=0))
        & (f.behaviour[0] == "self_consumption"),
        "efficiency_store",
        s.efficiency_store[0],
        "and a lossless battery under a flat tariff costs its owners nothing to cycle, so the "
        "market runs it as its own, charging from the grid too.",
        "Set efficiency_store and efficiency_dispatch, say to 0.95, unless that is meant.",
    )


def must_import(n: pypsa.Network, names: pd.Index) -> pd.Index:
    """Return those of the named aggregators that cannot do without import in `n.model`."""
    fleet = read_for_solve(n, internals.model_positions(n))
    fleet = fleet.take(columns=fleet.names.get_level_values(-1).isin(names))
    if fleet.names.empty:
        return names[:0]
    missed = least_violation(replace(fleet, import_max=0 * fleet.hours))
    needs = (missed["unserved"] + fleet.total(missed["lacking"])).any(axis=0)
    return fleet.names[needs].unique("name")
