"""Write the aggregators' schedules, sizes and multipliers into the network."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.balance import injection_by_bus, shift_angles
from pypsa_prosumer._pypsa.rows import solution_by_label
from pypsa_prosumer.bilevel.big_m import highest_tariff, optimising
from pypsa_prosumer.bilevel.direction.meter import warn_of_gap
from pypsa_prosumer.bilevel.lower_level import BALANCES, MULTIPLIERS, state_lower_level
from pypsa_prosumer.bilevel.model import AS_TOTALS, BY_WINDOW, Embedded, embedded, recall
from pypsa_prosumer.bilevel.placement import OWN_VARIABLES
from pypsa_prosumer.bilevel.solution import settle_solution
from pypsa_prosumer.bilevel.solvers.highs import multipliers_from
from pypsa_prosumer.bilevel.spot import remove_steering
from pypsa_prosumer.component.aggregators import NAME, STORE, aggregators, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.households.parts import results_of


def assign_with_aggregators(n: pypsa.Network, assign: Callable[[], None]) -> None:
    """Write schedules and multipliers, and let PyPSA's `assign` write everything else."""
    m = n.model
    if AS_TOTALS in m.parameters:  # the rolling horizon writes each aggregator's own schedule
        _assign_all_but_ours(n, assign)
        return
    held = embedded(n)
    if BY_WINDOW in m.parameters:  # each window has been settled already
        values = solution_by_label(m)
        x = {v: values[labels] for v, labels in held.labels.items()}
    else:
        x = settle_solution(n, held)
        remove_steering(m)
    _assign_all_but_ours(n, assign)
    write_results(
        n,
        internals.model_positions(n),
        held.fleet,
        x,
        _multipliers(held),
        gap=recall(m, "bill_gap"),
    )


def write_results(
    n: pypsa.Network,
    positions: Array,
    fleet: Fleet,
    x: Arrays,
    multipliers: Arrays | None = None,
    *,
    gap: Array | float = 0.0,
    prices: Array | None = None,
) -> None:
    """Write a schedule `x` at some positions of `n.snapshots`, and leave the others as they are.

    Sizes that are still open in `fleet` are taken from `x`. `prices` are spot prices that are not
    the market's. What an earlier solve has left of those, or of the multipliers, is cleared.
    The network takes over the arrays of `x`.
    """
    fleet, c = fleet.with_sizes(fleet.sizes() | x), aggregators(n)
    results = results_of(fleet, x)
    _write(
        n, positions, c, fleet.names, {k: v[:, fleet.batteries] for k, v in results.items()}, 0.0
    )
    if not stores(n).static.empty:
        others = {v: results[v][:, fleet.others] for v in OF_STORES}
        _write(n, positions, stores(n), fleet.store_names, others, 0.0)

    given = (multipliers or {}) | ({} if prices is None else {"spot_price": prices})
    given = {name: np.array(table) for name, table in given.items()}
    outdated = [
        k for k in (*MULTIPLIERS, "spot_price") if k not in given and not c.dynamic[k].empty
    ]
    _write(
        n,
        positions,
        c,
        fleet.names,
        given | dict.fromkeys(outdated, np.full((1, 1), np.nan)),
        np.nan,
    )
    _write_sizes(c, fleet)
    gaps = np.zeros(len(c.static))
    gaps[c.static.index.get_indexer(fleet.names)] = gap
    c.static["bill_gap"] = gaps
    warn_of_gap(fleet, np.broadcast_to(gap, len(fleet.names)))
    _warn_of_waste(fleet, x)


def _assign_all_but_ours(n: pypsa.Network, assign: Callable[[], None]) -> None:
    """Run `assign`, but undo what it writes for the package's own variables.

    PyPSA cannot merge tables that have periods, and it puts zeros at unsolved snapshots.
    """
    own = {c.name: _own_variables(n, c.name) for c in (aggregators(n), stores(n))}
    earlier = [(c, dict(c.dynamic)) for c in (aggregators(n), stores(n))]
    for c, tables in earlier:
        for attr in tables.keys() & own[c.name]:
            if not tables[attr].empty:
                c.dynamic[attr] = tables[attr].iloc[:, :0]
    try:
        assign()
    finally:
        for c, tables in earlier:
            for attr in c.dynamic.keys() & own[c.name]:
                if attr in tables:
                    c.dynamic[attr] = tables[attr]
                else:
                    del c.dynamic[attr]


def _own_variables(n: pypsa.Network, component: str) -> set[str]:
    """Return the component's variables that the hook has added, and not the user."""
    names = n.model.parameters[OWN_VARIABLES].values
    return {name.partition("-")[2] for name in names if name.startswith(f"{component}-")}


def _multipliers(held: Embedded) -> Arrays:
    axes, f = held.place.axes, held.fleet
    found = {name: recall(axes.model, name) for name in MULTIPLIERS}
    if f"{NAME}-lambda_power" not in axes.model.variables:
        return found
    # Those of big_m. The multipliers of its bounds follow from those of its balances.
    level = state_lower_level(f)
    y = np.zeros(len(level.lp.rhs))
    for name, row in BALANCES.items():
        solved = np.nan_to_num(axes.values(axes.model.variables[f"{NAME}-{name}"].solution))
        rows = level.rows[row][:, f.batteries]
        y[rows[rows >= 0]] = (solved * highest_tariff(f))[rows >= 0]
    own = multipliers_from(level, y)
    return {name: np.where(optimising(f), own[name], found[name]) for name in MULTIPLIERS}


def _write(
    n: pypsa.Network, rows: Array, c: Any, names: pd.Index, results: Arrays, inactive: float
) -> None:
    """Write tables at some rows. Assets that are not among `names` get the value `inactive`."""
    columns, shape = c.static.index, (len(n.snapshots), len(c.static))
    at = columns.get_indexer(names)
    whole = np.array_equal(rows, np.arange(shape[0])) and np.array_equal(at, np.arange(shape[1]))
    for attr, values in results.items():
        if whole:
            table = _own_table(values, shape)
        else:
            old, table = c.dynamic[attr], np.full(shape, np.nan)
            if not old.empty and len(rows) < len(table):
                table[:] = old.reindex(columns=columns)
            table[rows] = inactive
            table[rows[:, None], at] = values + 0.0
        c.dynamic[attr] = pd.DataFrame(table, n.snapshots, columns, copy=False)


def _own_table(values: Array, shape: tuple[int, int]) -> Array:
    """Return the values as a table that the network may keep, if possible without a copy."""
    if values.shape == shape and values.flags.writeable:
        return np.add(values, 0.0, out=values)  # which turns -0.0 into 0.0
    if not values.strides[0] and not values[0].any():
        return np.zeros(shape, order="F")
    return np.broadcast_to(values, shape) + 0.0


def _write_sizes(c: Any, fleet: Fleet) -> None:
    """Write the chosen sizes, and for all others the given ones, as PyPSA does."""
    found = fleet.sizes() | {"battery_p_nom": fleet.storage.p_nom[:, fleet.batteries].max(axis=0)}
    at, present = c.static.index.get_indexer(fleet.names), fleet.active.any(axis=0)
    for size, values in found.items():
        chosen = c.static[f"{size.replace('battery_p', 'battery_e')}_extendable"].to_numpy(bool)
        column = np.where(chosen, c.static[f"{size}_opt"], c.static[size]).astype(float)
        column[at[present]] = values[present]
        c.static[f"{size}_opt"] = column + 0.0


def _warn_of_waste(fleet: Fleet, x: Arrays) -> None:
    s = fleet.storage
    tolerance = 1e-6 * s.p_nom.max(axis=0) + 1e-9
    both = (x["p_store"] > tolerance) & (x["p_dispatch"] > tolerance)
    if both.any() and (both := both & (s.efficiency_store * s.efficiency_dispatch < 1)).any():
        t, k = np.argwhere(both)[0]
        other = k - len(fleet.names)
        asset = (
            f"{NAME} {fleet.names[k]!r}" if other < 0 else f"{STORE} {fleet.store_names[other]!r}"
        )
        warnings.warn(
            f"{asset} charges and discharges at once, sharing its time, first at snapshot "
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
