"""Battery schedules that follow from a rule instead of an optimisation.

Each function takes one investment period, and steps through time for all aggregators at once.
"""

from collections.abc import Callable

import numpy as np

from pypsa_prosumer.bilevel.lower_level import Arrays, LowerLevel, scales
from pypsa_prosumer.component.fleet import Array

_TOLERANCE = 1e-9


def _follow(level: LowerLevel, wanted: Array, e: Array, ceiling: Array) -> tuple[Array, Array]:
    """Charge as near to `wanted` as the battery allows. Return net charging and state."""
    f = level.fleet
    charge, state = np.empty(wanted.shape), np.empty(wanted.shape)
    for t in range(len(wanted)):
        e = f.kept[t] * e
        room, floor = f.charge_for(ceiling[t] - e, t), f.charge_for(f.e_min[t] - e, t)
        power = np.maximum(np.minimum(wanted[t], room), floor)
        charge[t] = np.clip(power, -level.upper["p_dispatch"][t], level.upper["p_store"][t])
        state[t] = e = e + f.energy_gain(charge[t], t)
    return charge, state


def _start(level: LowerLevel, final: Callable[[Array], Array], highest: bool) -> Array:
    """Return the initial state; if cyclic, the lowest or highest one that the rule returns to."""
    f = level.fleet
    if not f.cyclic[0].any():
        return f.e_before[0]
    low, high = f.e_min[0], f.e_max[0]
    for _ in range(50):  # the gain over the period falls as the initial state rises
        middle = (low + high) / 2
        gain = final(middle) - middle
        rises = gain >= -1e-14 * f.e_max[0] if highest else gain > 1e-14 * f.e_max[0]
        low, high = np.where(rises, middle, low), np.where(rises, high, middle)
    return np.where(f.cyclic[0], low, f.e_before[0])


def _run(level: LowerLevel, wanted: Array, highest: bool = False) -> tuple[Array, Array]:
    e_max = level.fleet.e_max
    e = _start(level, lambda e: _follow(level, wanted, e, e_max)[1][-1], highest)
    return _follow(level, wanted, e, e_max)


def _refuse_surplus(level: LowerLevel, surplus: Array) -> None:
    f = level.fleet
    stranded = (surplus > _TOLERANCE * scales(level)[0]) & ~f.curtailable
    if stranded.any():
        f.refuse_where(
            stranded,
            "pv_curtailable",
            f.curtailable,
            f"but {surplus[stranded][0]:.6g} MW of surplus PV fit neither demand, battery nor "
            "export. Set pv_curtailable to True, or raise export_p_nom or the battery's size.",
        )


def _refuse_low_charge(level: LowerLevel, state: Array, remedy: str) -> None:
    f = level.fleet
    f.refuse_where(
        state < f.e_min - _TOLERANCE * f.e_max,
        "state_of_charge_min_pu",
        np.divide(f.e_min, f.e_max, out=np.zeros(state.shape), where=f.e_max > 0),
        f"but the battery cannot hold that much then. Lower it, or {remedy}.",
    )


def check_feasible(level: LowerLevel) -> None:
    """Refuse a battery that cannot keep its least charge, and PV that has nowhere to go."""
    f = level.fleet
    if f.e_min.any():
        _, fullest = _run(level, level.upper["p_store"], highest=True)
        _refuse_low_charge(level, fullest, "raise state_of_charge_initial or the charge limit")
    if not f.curtailable.all():
        # The emptiest battery takes the most: it discharges whenever demand or export allows.
        surplus = f.pv - f.demand - f.export_max
        charge, _ = _run(level, np.maximum(surplus, -level.upper["p_dispatch"]))
        _refuse_surplus(level, surplus - charge)


def greedy_schedule(level: LowerLevel) -> Arrays:
    """Store surplus and cover deficit at once; export what is left, then curtail."""
    f = level.fleet
    charge, state = _run(level, f.pv - f.demand)
    _refuse_low_charge(level, state, "raise the charge limit or choose another behaviour")
    drawn = f.demand - f.pv + charge
    export = np.clip(-drawn, 0, f.export_max)
    curtailment = np.maximum(-drawn, 0) - export
    _refuse_surplus(level, curtailment)
    return {
        "p_import": np.maximum(drawn, 0),
        "p_export": export,
        "pv_curtailment": curtailment,
        "p_store": np.maximum(charge, 0),
        "p_dispatch": np.maximum(-charge, 0),
        "state_of_charge": state,
    }


def settle(level: LowerLevel, x: Arrays, free: Array) -> Arrays:
    """Keep each exchange with the grid, and behind the meter keep the battery as full as it goes.

    Neither level cares whether unwanted PV is curtailed, stored or burnt by charging and
    discharging at once, so a solver returns any of them. Only the aggregators in `free` change,
    and only if their exchange can be met without burning energy.
    """
    f = level.fleet
    drawn = x["p_import"] - x["p_export"]
    most = drawn - f.demand + f.pv  # net charging without curtailment
    least = np.maximum(most - level.upper["pv_curtailment"], -level.upper["p_dispatch"])

    # Leave room for what the battery will be made to take later.
    ceiling = f.e_max.copy()
    ceiling[-1] = np.where(f.cyclic[0], x["state_of_charge"][-1], f.e_max[-1])
    for t in range(len(drawn) - 1, 0, -1):
        room = (ceiling[t] - f.energy_gain(least[t], t)) / f.kept[t]
        ceiling[t - 1] = np.minimum(room, f.e_max[t - 1])

    start = np.where(f.cyclic[0], x["state_of_charge"][-1], f.e_before[0])
    charge, state = _follow(level, most, start, ceiling)
    tolerance = 1e-7 * scales(level)[0]
    fits = (charge >= least - tolerance) & (charge <= most + tolerance)
    fits &= state <= ceiling + tolerance
    settled = {
        "p_import": np.maximum(drawn, 0),
        "p_export": np.maximum(-drawn, 0),
        "pv_curtailment": np.clip(most - charge, 0, level.upper["pv_curtailment"]),
        "p_store": np.maximum(charge, 0),
        "p_dispatch": np.maximum(-charge, 0),
        "state_of_charge": np.clip(state, f.e_min, f.e_max),
    }
    return {v: np.where(free & fits.all(axis=0), settled[v], x[v]) for v in x}
