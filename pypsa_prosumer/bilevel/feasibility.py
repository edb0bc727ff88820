"""Find what an aggregator cannot do, and name it before a solver says "infeasible"."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pypsa_prosumer.bilevel.lower_level import LowerLevel, begin
from pypsa_prosumer.bilevel.rules import greedy_schedule, run_rule
from pypsa_prosumer.bilevel.solvers.highs import Unsolved, solve_lower_level
from pypsa_prosumer.component.aggregators import NAME, STORE
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.storage import Storage
from pypsa_prosumer.errors import Problem, refuse
from pypsa_prosumer.households.parts import needs_programme

_TOLERANCE = 1e-7  # a window starts from what a solver has left


def feasibility_problems(fleet: Fleet, *, jointly: bool = True) -> Iterator[Problem]:
    """Find trips that cannot be made, limits that cannot be kept, and PV with nowhere to go.

    Only what several devices or a size to be chosen decide `jointly` takes a linear programme.
    """
    sound, general = np.ones(len(fleet.names), bool), needs_programme(fleet)
    greedy = (fleet.behaviour[0] == "greedy") & ~fleet.choosing
    yield from fleet.problems(
        general & (fleet.behaviour[0] == "greedy"),
        "behaviour",
        fleet.behaviour[0],
        "but the greedy rule does not know all of its devices and charges.",
        "Choose another behaviour.",
    )
    for rows in fleet.periods():
        f = fleet.take(rows)
        s, pushed = f.storage, _pushed(f)
        problems, failed = _store_problems(f, pushed)
        yield from problems
        sound &= ~failed

        strict = ~f.curtailable[0] & ~f.has_others & ~f.choosing & ~greedy & ~general
        if (strict := strict & ~failed).any():
            # The emptiest battery takes the most: it discharges whenever demand or export allows.
            g = f.take(columns=strict)
            surplus = g.pv - g.demand - g.export_max
            charge, _ = run_rule(g.storage, np.maximum(surplus, -g.storage.dispatch_max))
            yield from _surplus_problems(g, surplus - charge)
        if greedy.any():
            may_fail = ~f.curtailable[0] | _limited(f) | f.owns(_needy(s) | pushed)
            if (checked := greedy & may_fail & ~failed).any():
                yield from greedy_problems(f.take(columns=checked))

    if not jointly:
        return
    joint = shares_a_limit(fleet) | (~fleet.curtailable[0] & (fleet.has_others | fleet.choosing))
    s, pushed = fleet.storage, _pushed(fleet)
    held = (pushed | s.min_pu.any(axis=0))[fleet.batteries]
    joint |= (fleet.choosing & held) | (fleet.has_others & pushed[fleet.batteries])
    joint |= fleet.owns(s.cyclic[0] & (pushed | _needy(s)))
    if (joint := joint & sound & ~greedy).any():
        yield from _joint_problems(fleet.take(columns=joint))


@contextmanager
def explaining_failure(fleet: Fleet) -> Iterator[None]:
    """If an aggregator's own problem turns out to have no solution, name the limit at fault."""
    try:
        yield
    except Unsolved:
        refuse(feasibility_problems(fleet, jointly=False))
        refuse(_joint_problems(fleet))
        raise


def _needy(s: Storage) -> Array:
    """Return which stores may run short."""
    return np.asarray(((s.e_min > 0) | (s.outflow > 0) | (s.p_set > 0)).any(axis=0))


def _pushed(f: Fleet) -> Array:
    """Return which stores may overflow, or have a set point."""
    s = f.storage
    return np.asarray(((s.max_pu < 1) | (s.outflow < 0) | ~np.isnan(s.p_set)).any(axis=0))


def _store_problems(f: Fleet, pushed: Array) -> tuple[list[Problem], Array]:
    """Return what stores cannot do even by themselves, and which aggregators that concerns."""
    s, known = f.storage, ~f.choosing[f.storage.owner] | (np.arange(len(pushed)) >= len(f.names))
    needy, pushed = _needy(s) & known, pushed & known
    if not (needy | pushed).any():
        return [], np.zeros(len(f.names), bool)
    least, most = f.charging_range()
    if (general := needs_programme(f)[s.owner]).any():  # other devices may take a discharge
        least = np.where(general, s.least_charging, least)
    tolerance = _TOLERANCE * np.maximum(s.e_nom, s.p_nom)
    outlet = (f.demand + f.export_max + f.total(s.store_max))[:, s.owner] - s.store_max
    unfit = (
        s.p_set > np.where(general, s.dispatch_max, np.minimum(s.dispatch_max, outlet)) + tolerance
    )
    unfit = (unfit | (-s.p_set > np.minimum(s.store_max, most) + tolerance)) & known
    problems = [
        *f.problems(
            unfit[:, f.batteries],
            "battery_p_set",
            s.p_set[:, f.batteries],
            "which is beyond the battery's power, or more than the homes can take or give then.",
            "Lower it, or raise battery_p_nom or export_p_nom, or allow battery_grid_charging.",
        )
    ]

    def path(columns: Array, wanted: Array, highest: bool) -> Array:
        limits = least[:, columns], most[:, columns]
        return run_rule(s.take(columns=columns), wanted[:, columns], highest, limits)[1]

    short, over = np.zeros(s.hours.shape), np.zeros(s.hours.shape)
    if (needy := needy & ~unfit.any(axis=0)).any():
        short[:, needy] = s.e_min[:, needy] - path(needy, most, True)
    if (pushed := pushed & ~unfit.any(axis=0)).any():
        over[:, pushed] = path(pushed, least, False) - s.e_max[:, pushed]
    short, over = (np.where(a > tolerance, a, 0.0) for a in (short, over))
    problems += _short_problems(f, short, "even at full charging power", "the charge limit")
    problems += _overflow_problems(f, over)
    return problems, f.owns((short + over + unfit).any(axis=0))


def _joint_problems(f: Fleet) -> Iterator[Problem]:
    missed = least_violation(f)
    yield from _limit_problems(f, missed["unserved"])
    yield from _surplus_problems(f, missed["stranded"])
    yield from _short_problems(f, missed["lacking"], "within its limits", "import_p_nom")
    yield from _overflow_problems(f, missed["overflowing"])


def shares_a_limit(f: Fleet) -> Array:
    """Return which aggregators' import limit can bind."""
    return _limited(f) | (f.choosing & (np.isfinite(f.import_max) & f.active).any(axis=0))


def _limited(f: Fleet) -> Array:
    if np.isinf(f.import_max).all():
        return np.zeros(len(f.names), bool)
    return (f.demand - f.pv + f.total(f.storage.store_max) > f.import_max).any(axis=0)


def greedy_problems(f: Fleet) -> Iterator[Problem]:
    """Find the limits that the greedy rule breaks in one investment period."""
    x, s = greedy_schedule(f), f.storage
    short = s.e_min - x["state_of_charge"]
    short[short <= _TOLERANCE * np.maximum(s.e_nom, s.p_nom)] = 0.0
    yield from _short_problems(f, short, "if greedy", "the limits, or choose another behaviour")
    over = x["state_of_charge"] - s.e_max
    yield from _overflow_problems(f, over * (over > _TOLERANCE * np.maximum(s.e_nom, s.p_nom)))
    yield from _surplus_problems(f, x["pv_curtailment"] - f.pv * f.curtailable)
    yield from _limit_problems(f, x["p_import"] - f.import_max)


def least_violation(f: Fleet) -> Arrays:
    """Return the least by which the aggregators must miss their limits.

    That is demand `unserved`, power `stranded`, and stored energy `lacking` or `overflowing`.
    """
    lp, problem = begin(f)
    s, w = f.storage, f.hours
    # Of equal violations the latest is reported, which is when a store runs out. A store is
    # blamed before demand, which could be met without it.
    late = np.linspace(1.001, 1.0, len(w))[:, None]
    unserved = lp.add_variables("unserved", f.active, problem, 0.0, np.inf, 100 * late * w)
    forced = f.active & (~f.curtailable | (s.p_set > 0)[:, f.batteries])
    stranded = lp.add_variables("stranded", forced, problem, 0.0, np.inf, late * w)
    unbounded = (s.min_pu > 0) | ~np.isnan(s.p_set)
    needs = s.active & ((s.outflow > 0) | unbounded)
    # Otherwise a battery's charge would stand in for the missing import.
    needs[:, f.batteries] &= ~_limited(f) | (s.min_pu > 0)[:, f.batteries]
    most, owner = np.where(unbounded, np.inf, s.hours * s.outflow), problem[:, s.owner]
    price = np.where((np.arange(len(s.owner)) < len(f.names)) & _limited(f)[s.owner], 1e4, 1.0)
    lacking = lp.add_variables("lacking", needs, owner, 0.0, most, price * late)
    overflowing = lp.add_variables(
        "overflowing", s.active & _pushed(f), owner, 0.0, np.inf, 10 * late
    )
    lp.add_terms(lp.rows["power_balance"], [(w, unserved), (-w, stranded)])
    lp.add_terms(lp.rows["energy_balance"], [(-1.0, lacking), (1.0, overflowing)])
    level = LowerLevel(f, lp.finish(), lp.variables, lp.rows, problem)
    names = "unserved", "stranded", "lacking", "overflowing"
    elastic = level.pack(dict.fromkeys(names, 1.0))
    level = level.changed(cost=level.lp.cost * elastic)
    x = solve_lower_level(level).x
    x[x <= _TOLERANCE * level.power_scale[level.lp.problem]] = 0.0
    return {name: values for name, values in level.unpack(x).items() if name in names}


def _short_problems(f: Fleet, short: Array, how: str, limit: str) -> Iterator[Problem]:
    """Name the first battery and the first other store that lack `short` MWh."""
    s, own = f.storage, short[:, f.batteries]
    fixed = ~np.isnan(s.p_set[:, f.batteries])
    yield from _set_point_problems(f, (own > 0) & fixed, "empty")
    yield from f.problems(
        (own > 0) & ~fixed,
        "state_of_charge_min_pu",
        s.min_pu[:, f.batteries],
        "but the battery cannot hold that much then.",
        f"Lower it, or raise state_of_charge_initial or {limit}.",
    )
    short = short[:, f.others]
    for k in np.flatnonzero(short.any(axis=0))[:10]:
        t, column = int((short[:, k] > 0).argmax()), len(f.names) + k
        attr = "outflow" if s.outflow[t, column] > 0 else "state_of_charge_min_pu"
        yield Problem(
            STORE,
            f.store_names[k],
            attr,
            f"it lacks {short[t, k]:.6g} MWh for its {attr} at snapshot {f.snapshots[t]}, {how}.",
            f"Lower {attr}, or raise e_nom, state_of_charge_initial or {limit}.",
        )


def _overflow_problems(f: Fleet, over: Array) -> Iterator[Problem]:
    """Name the first battery and the first other store that hold `over` MWh too many."""
    s, own, others = f.storage, over[:, f.batteries] > 0, over[:, f.others] > 0
    fixed = ~np.isnan(s.p_set[:, f.batteries])
    yield from _set_point_problems(f, own & fixed, "full")
    gains = s.outflow[:, f.others] < 0
    cause = "but the store is too full then, and cannot give up enough energy."
    remedy = "Raise it or e_nom, or lower state_of_charge_initial."
    yield from f.problems(others & gains, "outflow", s.outflow[:, f.others], cause, remedy, STORE)
    for component, bad, columns in (
        (NAME, own & ~fixed, f.batteries),
        (STORE, others & ~gains, f.others),
    ):
        remedy = "Raise it, lower state_of_charge_initial, or raise the discharge or export limit."
        yield from f.problems(
            bad, "state_of_charge_max_pu", s.max_pu[:, columns], cause, remedy, component
        )


def _set_point_problems(f: Fleet, bad: Array, state: str) -> Iterator[Problem]:
    remedy = "Correct the schedule, state_of_charge_initial or battery_e_nom."
    p_set = f.storage.p_set[:, f.batteries]
    yield from f.problems(
        bad, "battery_p_set", p_set, f"but the battery is {state} by then.", remedy
    )


def _surplus_problems(f: Fleet, surplus: Array) -> Iterator[Problem]:
    bad = surplus > _TOLERANCE * f.power_scale
    if (strict := bad & ~f.curtailable).any():
        yield from f.problems(
            strict,
            "pv_curtailable",
            f.curtailable,
            f"but {surplus[strict][0]:.6g} MW of surplus PV fit neither demand, battery nor "
            "export.",
            "Set pv_curtailable to True, or raise export_p_nom or the battery's size.",
        )
    yield from f.problems(
        bad & f.curtailable,
        "export_p_nom",
        f.export_max,
        "but the battery must discharge more than that and the homes' demand can take.",
        "Raise it, or correct battery_p_set or state_of_charge_max_pu.",
    )


def _limit_problems(f: Fleet, excess: Array) -> Iterator[Problem]:
    if (bad := excess > _TOLERANCE * f.power_scale).any():
        yield from f.problems(
            bad,
            "import_p_nom",
            f.import_max,
            f"but the homes need {excess[bad][0]:.6g} MW more then.",
            "Raise it, or enlarge the battery.",
        )
