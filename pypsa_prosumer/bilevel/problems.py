"""Find everything that is wrong with a network's aggregators, stores and charges, all at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.feasibility import feasibility_problems, least_violation
from pypsa_prosumer.bilevel.lookahead import read_for_solve
from pypsa_prosumer.bilevel.rules import run_rule
from pypsa_prosumer.bilevel.spot import spot_problems
from pypsa_prosumer.component.aggregators import NAME, aggregators, charges, stores
from pypsa_prosumer.component.checks import orphan_problems
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import inspect_fleet
from pypsa_prosumer.component.solved import continue_from_results
from pypsa_prosumer.dates import HOUR, snapshot_times
from pypsa_prosumer.errors import Problem


def aggregator_problems(n: pypsa.Network, snapshots: Any = None) -> Iterator[Problem]:
    """Yield all that a solve of `snapshots` would refuse or warn of in the aggregators."""
    c = aggregators(n)
    if c.static.empty or c.active_assets.empty:
        yield from (*orphan_problems(n, stores(n)), *orphan_problems(n, charges(n)))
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
        yield from spot_problems(n, fleet)
        yield from feasibility_problems(fleet)
        yield from likely_mistakes(n, fleet)
        for problem in _indifferent_batteries(fleet):
            yield problem._replace(refused=False)


def likely_mistakes(n: pypsa.Network, fleet: Fleet) -> Iterator[Problem]:
    """Yield warnings of inputs that can be solved, with or without a market, but look unmeant."""
    found = *_unweighted_snapshots(n), *_unexported_pv(n, fleet), *_undercounted_peaks(fleet)
    for problem in found:
        yield problem._replace(refused=False)


def _unweighted_snapshots(n: pypsa.Network) -> Iterator[Problem]:
    """Find dated snapshots that are not an hour apart, but whose weightings are still 1."""
    times = snapshot_times(n)
    if times is None or len(times) < 2 or (n.snapshot_weightings["stores"] != 1).any():
        return
    steps = np.asarray((times[1:] - times[:-1]) / HOUR, float)
    # Hours that are sampled from a longer period may well count for one hour each.
    if 0 < (step := float(np.median(steps))) < 1 or (step > 1 and (steps == step).all()):
        cause = (
            f"The snapshots are {step:g} hours apart, but n.snapshot_weightings is 1, so a {NAME} "
            "counts each as one hour, in its energy and in its bill."
        )
        remedy = f"Set n.snapshot_weightings.loc[:, :] = {step:g}, unless that is meant."
        yield Problem("", None, "snapshot_weightings", cause, remedy)


def _undercounted_peaks(f: Fleet) -> Iterator[Problem]:
    """Find charges on a peak whose snapshots are weighted to stand for several billing periods."""
    c = f.charges
    if c.is_peak.any():
        periods = c.items.sum(c.share) * c.is_peak[c.items.charge]
        if periods.max() > 1.5:
            k = c.items.charge[periods.argmax()]
            cause = (
                f"the charge {c.names[k]!r} is billed once for each {c.period_names[k]} in the "
                f"snapshots, but their weightings make one of those stand for {periods.max():.3g}."
            )
            remedy = "Multiply its price by that number, unless you have done so."
            yield Problem(NAME, f.names[c.owner[k]], "snapshot_weightings", cause, remedy)


def _unexported_pv(n: pypsa.Network, fleet: Fleet) -> Iterator[Problem]:
    """Find PV of which over a tenth is curtailed, whatever the schedule, for want of export."""
    unset = ~fleet.export_max.any(axis=0) & fleet.curtailable[0] & (fleet.export_pu[0] > 0)
    unset &= ~fleet.names.isin(aggregators(n).dynamic["export_p_nom"].columns)
    capped = unset & np.isfinite(fleet.export_pu[0]) & (fleet.choosing | fleet.pv.any(axis=0))
    cause, remedy = "which means no export, whatever export_p_max_pu allows.", "Set it to inf."
    yield from fleet.problems(capped, "export_p_nom", fleet.export_max[0], cause, remedy)
    if not (unset := unset & ~capped & ~fleet.choosing).any():
        return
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
        used = s.hours * (np.maximum(s.outflow, 0) + s.dispatch_max) + (1 - s.kept) * s.e_nom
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
        (lossless & has_battery & (np.ptp(tariff, axis=0) == 0) & ~f.has_charges)
        & ~f.pays_spot
        & (s.marginal_cost[0] == 0)
        & f.grid_charging[0]
        & np.isnan(s.p_set).any(axis=0)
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
