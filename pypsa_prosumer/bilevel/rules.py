"""Schedules of stores that follow from a rule instead of an optimisation.

Each function takes one investment period, and steps through time for all aggregators at once.
"""

from collections.abc import Callable

import numpy as np

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.storage import Storage
from pypsa_prosumer.households.devices.storage import state_limits

Limits = tuple[Array, Array]  # the lowest and the highest net charging power


def follow(
    s: Storage, wanted: Array, e: Array, ceiling: Array, limits: Limits
) -> tuple[Array, Array]:
    """Charge from `e` as near to `wanted` as each store allows. Return net charging and state."""
    r, floor = s.recursion, s.e_min
    aim, least, most = (r.gain(p) for p in (wanted, *limits))
    gain, state = np.empty(wanted.shape), np.empty(wanted.shape)
    for t in range(len(wanted)):
        e = r.after(t, e)
        fitting = np.maximum(np.minimum(aim[t], ceiling[t] - e), floor[t] - e)
        gain[t] = np.minimum(np.maximum(fitting, least[t]), most[t])
        state[t] = e = e + gain[t]
    return np.clip(np.where(gain == aim, wanted, r.charging_for(gain)), *limits), state


def backwards(s: Storage, bound: Array, charging: Array, tighter: Callable[..., Array]) -> Array:
    """Return a bound on the state of charge, tightened so that `charging` keeps all later ones."""
    r, bound = s.recursion, np.array(bound)
    gain = r.gain(charging)
    for t in range(len(bound) - 1, 0, -1):
        bound[t - 1] = tighter(r.before(t, bound[t], gain[t]), bound[t - 1])
    return bound


def _start(s: Storage, final: Callable[[Array], Array], highest: bool) -> Array:
    """Return the initial state; if cyclic, the lowest or highest one that the rule returns to."""
    cyclic, low, high = s.cyclic[0], s.e_min[-1], s.e_max[-1]
    if not cyclic.any():
        return s.e_before[0]
    e, tolerance = high if highest else low, 1e-14 * high
    for _ in range(3):  # a store that gets full or empty forgets how it began
        before, e = e, np.clip(final(e), low, high)
        if (np.abs(e - before) <= tolerance)[cyclic].all():
            return np.where(cyclic, e, s.e_before[0])
    for _ in range(50):  # the gain over the period falls as the initial state rises
        middle = (low + high) / 2
        gain = final(middle) - middle
        rises = gain >= -tolerance if highest else gain > tolerance
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return np.where(cyclic, low, s.e_before[0])


def run_rule(
    s: Storage, wanted: Array, highest: bool = False, limits: Limits | None = None
) -> tuple[Array, Array]:
    """Like `follow`, from the initial state or round the cycle."""
    within = limits or (s.least_charging, s.most_charging)
    e = _start(s, lambda e: follow(s, wanted, e, s.e_max, within)[1][-1], highest)
    return follow(s, wanted, e, s.e_max, within)


def greedy_schedule(f: Fleet) -> Arrays:
    """Charge cars and tanks at once. Then store surplus and cover deficit, export, and curtail.

    The schedule may break limits, which `feasibility.greedy_problems` finds.
    """
    charge, state = np.zeros(f.storage.hours.shape), np.zeros(f.storage.hours.shape)
    drawn = f.demand - f.pv
    batteries, *others = f.storage.ranks()
    least, most = f.charging_range()
    least[:, f.others] = 0.0
    for columns in (*others, batteries):
        s = f.storage.take(columns=columns)
        if columns is batteries:
            wanted = -drawn
        else:
            wanted = np.clip((f.import_max - drawn)[:, s.owner], 0, s.store_max)
        charge[:, columns], state[:, columns] = run_rule(
            s, wanted, limits=(least[:, columns], most[:, columns])
        )
        drawn[:, s.owner] += charge[:, columns]
    export = np.clip(-drawn, 0, f.export_max)
    return {
        "p_import": np.maximum(drawn, 0),
        "p_export": export,
        "pv_curtailment": np.maximum(-drawn, 0) - export,
        "p_store": np.maximum(charge, 0),
        "p_dispatch": np.maximum(-charge, 0),
        "state_of_charge": state,
    }


def break_ties(f: Fleet, x: Arrays, free: Array, backstop: Array) -> Arrays:
    """Keep each exchange with the grid, and behind the meter keep the stores as full as they go.

    Neither level cares whether unwanted PV is curtailed, stored or burnt by charging and
    discharging at once, so a solver returns any of them. Only the aggregators in `free` change,
    and only those stores that can meet the exchange without burning energy. PV that the
    `backstop` takes is not there to curtail.
    """
    x = {v: values.copy() for v, values in x.items()}
    drawn = x["p_import"] - x["p_export"]
    x["p_import"], x["p_export"] = np.maximum(drawn, 0), np.maximum(-drawn, 0)
    spare = drawn - f.demand + f.pv  # for the stores, and to curtail
    curtailable, (lowest, highest) = np.maximum(f.pv - backstop, 0) * f.curtailable, state_limits(f)
    batteries, *others = f.storage.ranks()
    # Batteries have the first claim on surplus, and the last on what the others stop burning.
    for columns in (batteries, *others, batteries) if others else (batteries,):
        s = f.storage.take(columns=columns)
        net = x["p_store"] - x["p_dispatch"]
        most = (spare - f.total(net))[:, s.owner] + net[:, columns]
        found, fits = _fill(
            s,
            most,
            curtailable[:, s.owner],
            x["state_of_charge"][-1, columns],
            (lowest[:, columns], highest[:, columns]),
            1e-7 * f.power_scale[s.owner],
        )
        fits &= free[s.owner] & _keeps_rules(f, x, columns, found)
        for v, values in found.items():
            x[v][:, (s.owner if v == "pv_curtailment" else columns)[fits]] = values[:, fits]
    return x


def _keeps_rules(f: Fleet, x: Arrays, columns: Array, found: Arrays) -> Array:
    """Return which stores' new schedules add no wear, and leave a battery the PV that it needs."""
    s, owner = f.storage, f.storage.owner[columns]
    keeps = np.ones(len(columns), bool)
    tolerance = 1e-7 * f.power_scale[owner]
    if (worn := s.marginal_cost[0, columns] > 0).any():
        more = f.billed_hours[:, owner] * (found["p_dispatch"] - x["p_dispatch"][:, columns])
        keeps &= ~worn | (more.sum(axis=0) <= tolerance)
    if (barred := ~f.grid_charging[0, owner]).any():
        charge = np.where(columns == owner, found["p_store"], x["p_store"][:, owner])
        keeps &= ~barred | (charge + found["pv_curtailment"] <= f.pv[:, owner] + tolerance).all(
            axis=0
        )
    return keeps


def _fill(
    s: Storage, most: Array, curtailable: Array, final: Array, bounds: Limits, tolerance: Array
) -> tuple[Arrays, Array]:
    """Take as much of the power `most` as fits, and curtail the rest. Return where that works."""
    least, (floor, ceiling) = np.maximum(most - curtailable, s.least_charging), bounds
    ceiling[-1] = np.where(s.cyclic[0], final, ceiling[-1])
    # Leave room for what the store will be made to take later.
    ceiling = backwards(s, ceiling, least, np.minimum)
    start = np.where(s.cyclic[0], final, s.e_before[0])
    charge, state = follow(s, most, start, ceiling, (s.least_charging, s.most_charging))
    fits = (charge >= least - tolerance) & (charge <= most + tolerance)
    fits &= (state <= ceiling + tolerance) & (state >= floor - tolerance)
    found = {
        "pv_curtailment": np.clip(most - charge, 0, curtailable),
        "p_store": np.maximum(charge, 0),
        "p_dispatch": np.maximum(-charge, 0),
        "state_of_charge": np.clip(state, s.e_min, s.e_max),
    }
    return found, fits.all(axis=0) & (~s.cyclic[0] | (state[-1] >= final - tolerance))
