"""Settle and audit the aggregators' schedules, and write them into the network."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.balance import injection_by_bus, shift_angles
from pypsa_prosumer.bilevel.audit import audit
from pypsa_prosumer.bilevel.backstop import BACKSTOP_ROWS, after_backstop
from pypsa_prosumer.bilevel.big_m import highest_tariff, optimising
from pypsa_prosumer.bilevel.lower_level import (
    MULTIPLIERS,
    OF_PEAK,
    SCHEDULE,
    LowerLevel,
    state_lower_level,
)
from pypsa_prosumer.bilevel.model import BY_WINDOW, Embedded, embedded, recall
from pypsa_prosumer.bilevel.rules import break_ties
from pypsa_prosumer.component.aggregators import NAME, SIZES, STORE, aggregators, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES

_BEHIND_THE_METER = ("pv_curtailment", *OF_STORES)
_OWN_ROWS = (
    *("power_balance", "energy_balance", "mu_", "state_of_charge_floor", *BACKSTOP_ROWS),
    *(f"{v}_limit" for v in _BEHIND_THE_METER),
)
_OWN_VARIABLES = (*SCHEDULE, *OF_PEAK, "pv_backstop", "backstop_import", *MULTIPLIERS)


def free_to_settle(held: Embedded) -> Array:
    """Tell which aggregators have no row or cost of the user's behind their meter."""
    m, fleet = held.place.axes.model, held.fleet
    ours = tuple(f"{c}-{row}" for c in (NAME, STORE) for row in _OWN_ROWS)
    foreign = [c.vars for name, c in m.constraints.items() if not name.startswith(ours)]
    first = m.variables[f"{NAME}-pv_curtailment"].range[0]
    used = np.concatenate([a.values[a.values >= first] for a in (*foreign, m.objective.vars)])
    curtailment, *of_stores = (np.isin(held.labels[v], used) for v in _BEHIND_THE_METER)
    return (curtailment + fleet.total(np.any(of_stores, axis=0))).sum(axis=0) == 0


def settled(level: LowerLevel, x: Arrays, free: Array, optimum: Array) -> Arrays:
    """Return a solution after `break_ties` in each investment period, if it passes the audit."""
    fleet = level.fleet.with_sizes(level.fleet.sizes() | x)
    cut = x.get("pv_backstop", np.zeros(fleet.hours.shape))
    parts = [
        break_ties(fleet.take(rows), {v: x[v][rows] for v in SCHEDULE}, free, cut[rows])
        for rows in fleet.periods()
    ]
    x = x | {v: np.concatenate([part[v] for part in parts]) for v in SCHEDULE}
    if "peak" in x:
        x |= peaks(fleet, x["p_import"], x["p_import"])
    audit(level, x, optimum)
    return x


def peaks(fleet: Fleet, metered: Array, planned: Array) -> Arrays:
    """Return the variables of the demand charge, with no peak higher than it has to be."""
    peak = fleet.running_peak(metered)
    before = pd.DataFrame(peak).groupby(fleet.month).shift().to_numpy()
    rise = peak - np.where(np.isnan(before), fleet.peak_before, before)
    return dict(zip(OF_PEAK, (peak, rise, peak - planned), strict=True))


def assign_with_aggregators(n: pypsa.Network, assign: Callable[[], None]) -> None:
    """Write schedules and multipliers, and let PyPSA's `assign` write everything else."""
    m, held = n.model, embedded(n)
    x = held.place.solution(held.labels)
    if BY_WINDOW not in m.parameters:  # else each window has been through this
        level = state_lower_level(held.fleet)
        x = settled(level, x, free_to_settle(held), recall(m, "optimum").ravel())
        for v in x.keys() - SIZES:
            for name, axes, k in held.place.parts(v, x[v]):
                m.variables[name].solution = axes.array(x[v][:, k])
    _assign_all_but_ours(n, assign)

    fleet, c = held.fleet.with_sizes(held.fleet.sizes() | x), aggregators(n)
    powers = {v: x[v][:, fleet.batteries] for v in SCHEDULE} | after_backstop(fleet, x)
    _write(n, c, fleet.names, powers | {"q": fleet.reactive_demand}, 0.0)
    _write(n, c, fleet.names, _multipliers(held), np.nan)
    if not stores(n).static.empty:
        _write(n, stores(n), fleet.store_names, {v: x[v][:, fleet.others] for v in OF_STORES}, 0.0)
    _write_sizes(c, fleet)
    _warn_of_burning(fleet, x)


def _assign_all_but_ours(n: pypsa.Network, assign: Callable[[], None]) -> None:
    """PyPSA cannot merge tables that have periods, and puts zeros at unsolved snapshots."""
    earlier = [(c, dict(c.dynamic)) for c in (aggregators(n), stores(n))]
    for c, tables in earlier:
        for attr in tables.keys() & _OWN_VARIABLES:
            if f"{c.name}-{attr}" in n.model.variables and not tables[attr].empty:
                c.dynamic[attr] = tables[attr].iloc[:, :0]
    try:
        assign()
    finally:
        for c, tables in earlier:
            for attr in [a for a in c.dynamic if a.removesuffix("_binds") in _OWN_VARIABLES]:
                if attr in tables:
                    c.dynamic[attr] = tables[attr]
                else:
                    del c.dynamic[attr]


def _multipliers(held: Embedded) -> Arrays:
    axes, f = held.place.axes, held.fleet
    found = {name: recall(axes.model, name) for name in MULTIPLIERS}
    if f"{NAME}-lambda_power" in axes.model.variables:  # those of big_m
        for name in MULTIPLIERS:
            values: Any = 0.0
            if f"{NAME}-{name}" in axes.model.variables:
                values = np.nan_to_num(axes.values(axes.model.variables[f"{NAME}-{name}"].solution))
            found[name] = np.where(optimising(f), values * highest_tariff(f), found[name])
    return found


def _write(n: pypsa.Network, c: Any, names: pd.Index, results: Arrays, inactive: float) -> None:
    """Write results at the model's snapshots, and leave the other snapshots as they are."""
    rows, columns = internals.model_positions(n), c.static.index
    at = columns.get_indexer(names)
    for attr, values in results.items():
        old, table = c.dynamic[attr], np.full((len(n.snapshots), len(columns)), np.nan)
        if not old.empty and len(rows) < len(table):
            table[:] = old.reindex(columns=columns)
        table[rows] = inactive
        table[rows[:, None], at] = values + 0.0
        c.dynamic[attr] = pd.DataFrame(table, n.snapshots, columns)


def _write_sizes(c: Any, fleet: Fleet) -> None:
    """Write the chosen sizes, and for all others the given ones, as PyPSA does."""
    found = fleet.sizes() | {"battery_p_nom": fleet.storage.p_nom[:, fleet.batteries].max(axis=0)}
    at, present = c.static.index.get_indexer(fleet.names), fleet.active.any(axis=0)
    for size, values in found.items():
        chosen = c.static[f"{size.replace('battery_p', 'battery_e')}_extendable"].to_numpy(bool)
        column = np.where(chosen, c.static[f"{size}_opt"], c.static[size]).astype(float)
        column[at[present]] = values[present]
        c.static[f"{size}_opt"] = column + 0.0


def _warn_of_burning(fleet: Fleet, x: Arrays) -> None:
    s = fleet.storage
    lossy = s.efficiency_store * s.efficiency_dispatch < 1
    both = np.minimum(x["p_store"], x["p_dispatch"]) > 1e-6 * s.store_max + 1e-9
    if (lossy & both).any():
        t, k = np.argwhere(lossy & both)[0]
        other = k - len(fleet.names)
        asset = (
            f"{NAME} {fleet.names[k]!r}" if other < 0 else f"{STORE} {fleet.store_names[other]!r}"
        )
        warnings.warn(
            f"{asset} charges and discharges at once, first at snapshot "
            f"{fleet.snapshots[t]}: a negative price, a negative tariff or a constraint makes "
            "it pay to lose energy in the batteries.",
            stacklevel=2,
        )


def add_to_buses(n: pypsa.Network) -> None:
    """Complete `buses_t.p` and `v_ang`, which PyPSA sums over a fixed list of components."""
    buses, injection = n.c.buses, injection_by_bus(n, NAME)
    if n.has_scenarios:  # PyPSA leaves zeros here, and the aggregators alone would mislead
        others = (n.controllable_one_port_components - {NAME}) | n.controllable_branch_components
        rest = sum(injection_by_bus(n, c) for c in sorted(others))
    else:  # PyPSA recomputes both tables at every snapshot, not only at the model's
        rest = buses.dynamic["p"].reindex_like(injection).fillna(0.0)
    buses.dynamic["p"] = rest + injection
    shift_angles(n, injection)
