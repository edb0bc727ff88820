"""Schedules of stores that follow from a rule instead of an optimisation.

Each function takes one investment period, and steps through time for all aggregators at once.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pypsa_prosumer.bilevel.lower_level import least_charge
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.storage import Storage


def follow(s: Storage, wanted: Array, e: Array, ceiling: Array) -> tuple[Array, Array]:
    """Charge from `e` as near to `wanted` as each store allows. Return net charging and state."""
    aim, least, most = (s.energy_gain(p) for p in (wanted, -s.dispatch_max, s.store_max))
    kept, used, floor = s.kept, s.hours * s.outflow, s.e_min
    gain, state = np.empty(wanted.shape), np.empty(wanted.shape)
    for t in range(len(wanted)):
        e = kept[t] * e - used[t]
        fitting = np.maximum(np.minimum(aim[t], ceiling[t] - e), floor[t] - e)
        gain[t] = np.minimum(np.maximum(fitting, least[t]), most[t])
        state[t] = e = e + gain[t]
    charge = np.where(gain == aim, wanted, s.charge_for(gain))
    return np.clip(charge, -s.dispatch_max, s.store_max), state


def _start(s: Storage, final: Callable[[Array], Array], highest: bool) -> Array:
    """Return the initial state; if cyclic, the lowest or highest one that the rule returns to."""
    cyclic, low, high = s.cyclic[0], s.e_min[-1], s.e_nom[0]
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


def run_rule(s: Storage, wanted: Array, highest: bool = False) -> tuple[Array, Array]:
    """Like `follow`, from the initial state or round the cycle."""
    e = _start(s, lambda e: follow(s, wanted, e, s.e_nom)[1][-1], highest)
    return follow(s, wanted, e, s.e_nom)


def greedy_schedule(f: Fleet) -> Arrays:
    """Charge cars and tanks at once. Then store surplus and cover deficit, export, and curtail.

    The schedule may break limits, which `feasibility.greedy_problems` finds.
    """
    charge, state = np.zeros(f.storage.hours.shape), np.zeros(f.storage.hours.shape)
    drawn = f.demand - f.pv
    batteries, *others = f.storage.ranks()
    for columns in (*others, batteries):
        s = f.storage.take(columns=columns)
        if columns is batteries:
            wanted = -drawn
        else:
            s = replace(s, dispatch_pu=0 * s.dispatch_pu)
            wanted = np.clip((f.import_max - drawn)[:, s.owner], 0, s.store_max)
        charge[:, columns], state[:, columns] = run_rule(s, wanted)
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
    curtailable, least = np.maximum(f.pv - backstop, 0) * f.curtailable, least_charge(f)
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
            least[:, columns],
            1e-7 * f.power_scale[s.owner],
        )
        fits &= free[s.owner]
        for v, values in found.items():
            x[v][:, (s.owner if v == "pv_curtailment" else columns)[fits]] = values[:, fits]
    return x


def _fill(
    s: Storage, most: Array, curtailable: Array, final: Array, floor: Array, tolerance: Array
) -> tuple[Arrays, Array]:
    """Take as much of the power `most` as fits, and curtail the rest. Tell where that works."""
    least = np.maximum(most - curtailable, -s.dispatch_max)
    # Leave room for what the store will be made to take later.
    forced, kept = s.energy_gain(least) - s.hours * s.outflow, s.kept
    ceiling = np.array(s.e_nom)
    ceiling[-1] = np.where(s.cyclic[0], final, s.e_nom[-1])
    for t in range(len(most) - 1, 0, -1):
        ceiling[t - 1] = np.minimum((ceiling[t] - forced[t]) / kept[t], ceiling[t - 1])

    charge, state = follow(s, most, np.where(s.cyclic[0], final, s.e_before[0]), ceiling)
    fits = (charge >= least - tolerance) & (charge <= most + tolerance)
    fits &= (state <= ceiling + tolerance) & (state >= floor - tolerance)
    found = {
        "pv_curtailment": np.clip(most - charge, 0, curtailable),
        "p_store": np.maximum(charge, 0),
        "p_dispatch": np.maximum(-charge, 0),
        "state_of_charge": np.clip(state, s.e_min, s.e_nom),
    }
    return found, fits.all(axis=0) & (~s.cyclic[0] | (state[-1] >= final - tolerance))
