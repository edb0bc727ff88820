"""What the windows of a rolling horizon must know of the whole: sizes, and what lies ahead."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import numpy as np
import pypsa

from pypsa_prosumer.bilevel.direction.meter import warn_of_gap
from pypsa_prosumer.bilevel.feasibility import (
    explaining_failure,
    feasibility_problems,
    shares_a_limit,
)
from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.metrics import best_schedule
from pypsa_prosumer.bilevel.rules import backwards
from pypsa_prosumer.bilevel.sizing import choose_sizes
from pypsa_prosumer.bilevel.solvers.highs import solve_lower_level
from pypsa_prosumer.bilevel.spot import unsized_problems
from pypsa_prosumer.component.aggregators import SIZES, aggregators, charges, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.solved import continue_from_results, continues, solved_sizes
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.households.charges.period import expected_after


class _Lookahead(NamedTuple):
    network: pypsa.Network
    whole: range
    sizes: Arrays
    limits: Arrays  # `e_needed` and `e_allowed` of the stores
    after: Array  # of the charges


_CURRENT: ContextVar[_Lookahead | None] = ContextVar("lookahead", default=None)


@contextmanager
def looking_ahead(n: pypsa.Network, whole: range, kept: range) -> Iterator[None]:
    """Let the solves inside be windows of the snapshots at `whole`.

    `kept` is what the first of them keeps. If that starts later than `whole`, an earlier call has
    chosen the sizes, and they stay.
    """
    needed = kept != whole and needs_lookahead(n)
    token = _CURRENT.set(_look(n, whole, kept.start > whole.start) if needed else None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def needs_lookahead(n: pypsa.Network) -> bool:
    """Return whether the aggregators' windows depend on snapshots outside them.

    That is so with sizes to choose, with charges, and with limits that need planning ahead.
    """
    c = aggregators(n)
    static = c.static[c.static["active"]]
    if static.empty:
        return False
    limits = ["state_of_charge_min_pu", "state_of_charge_max_pu", "import_p_nom", "battery_p_set"]
    attrs = [*(f"{size}_extendable" for size in SIZES), "demand_charge", *limits]
    given = (static[attrs] != c.defaults.loc[attrs, "default"]) & static[attrs].notna()
    varies = any(not c.dynamic[attr].empty for attr in limits)
    return bool(varies or given.any(axis=None) or len(stores(n).static) or len(charges(n).static))


def _look(n: pypsa.Network, whole: range, resumed: bool) -> _Lookahead:
    given = read_fleet(n, np.array(whole))
    fleet, _ = continue_from_results(n, given, whole.start)
    refuse(
        [
            *unsized_problems(fleet),
            *feasibility_problems(fleet, jointly=False),
        ]
    )
    sizes = solved_sizes(n, fleet)
    bought = any(sizes[k][choice.open].any() for k, choice in fleet.choices.items())
    with explaining_failure(fleet):
        if not (resumed and bought):
            sizes = choose_sizes(given, leave_ties=False)
            warn_of_gap(given, sizes["bill_gap"])
        fleet, _ = continue_from_results(n, given.with_sizes(sizes), whole.start)
        periods = [_limits_ahead(fleet.take(rows)) for rows in fleet.periods()]
        limits = {name: np.vstack([period[name] for period in periods]) for name in periods[0]}
        return _Lookahead(n, whole, sizes, limits, _charges_ahead(fleet))


def _charges_ahead(f: Fleet) -> Array:
    """Return what the rest of each billing period adds, in the households' plan for the whole."""
    after = np.zeros(f.charges.window.shape)
    if (planning := f.has_charges & (f.behaviour[0] != "greedy")).any():
        homes = f.take(columns=planning)
        after[:, planning[f.charges.owner]] = expected_after(homes, best_schedule(homes))
    return after


def is_window(n: pypsa.Network) -> bool:
    """Return whether the network is being solved in windows that know what lies ahead."""
    ahead = _CURRENT.get()
    return ahead is not None and ahead.network is n


def read_for_solve(n: pypsa.Network, positions: Array) -> Fleet:
    """Return the fleet as a solve of these snapshots meets it, between its past and its future."""
    fleet, ahead = read_fleet(n, positions), _CURRENT.get()
    if ahead and is_window(n):
        rows = positions - ahead.whole.start
        fleet = fleet.with_sizes(ahead.sizes).with_charges(after=ahead.after[rows])
        fleet = fleet.with_storage(**{name: table[rows] for name, table in ahead.limits.items()})
    fleet, problems = continue_from_results(n, fleet, positions[0])
    for size, choice in fleet.choices.items():
        problems += fleet.problems(
            choice.open & (choice.open.any() and continues(n, positions[0])),
            f"{size}_extendable",
            choice.open,
            "but this solve continues an earlier one, so each window would choose its own size.",
            "Use a rolling horizon, which sizes once, or solve all snapshots at once.",
        )
    refuse(problems)
    return fleet


def _limits_ahead(f: Fleet) -> Arrays:
    """Return the least and the most charge from which the rest of one period is feasible."""
    s, (least, most) = f.storage, f.charging_range()
    needed, allowed = np.array(s.e_min), np.full(s.hours.shape, np.inf)
    if s.e_min.any() or (s.outflow > 0).any() or (s.p_set > 0).any():
        needed = backwards(s, needed, most, np.maximum)
    if (pushed := ((s.max_pu < 1) | (s.outflow < 0) | (s.p_set < 0)).any(axis=0)).any():
        allowed[:, pushed] = backwards(s, s.e_max, least, np.minimum)[:, pushed]
    if (limited := shares_a_limit(f) & (f.behaviour[0] != "greedy")).any():
        # Stores that share an import limit have no least charge each. But whoever is above one
        # feasible path can stay above it, so this takes the lowest, on which charge may be spilt.
        level = state_lower_level(f.take(columns=limited))
        row_lower, rows = level.lp.row_lower.copy(), level.rows["energy_balance"]
        row_lower[rows[rows >= 0]] = -np.inf
        level = level.changed(cost=level.pack({"state_of_charge": 1.0}), row_lower=row_lower)
        needed[:, limited[s.owner]] = level.unpack(solve_lower_level(level).x)["state_of_charge"]
    return {"e_needed": needed, "e_allowed": allowed}
