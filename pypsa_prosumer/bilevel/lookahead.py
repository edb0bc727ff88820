"""What the windows of a rolling horizon must know of the whole: sizes, and what lies ahead."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
import pypsa

from pypsa_prosumer._pypsa.internals import positions_of
from pypsa_prosumer._pypsa.points import OPTIMIZE, by_keyword, wrap
from pypsa_prosumer.bilevel.direction import tariff_problems
from pypsa_prosumer.bilevel.feasibility import feasibility_problems, shares_a_limit
from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.optimum import Unsolved, solve_lower_level
from pypsa_prosumer.bilevel.sizing import choose_sizes
from pypsa_prosumer.component.aggregators import SIZES, aggregators, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import continue_from_results, continues, read_fleet
from pypsa_prosumer.component.solved import solved_sizes
from pypsa_prosumer.errors import refuse


class _Outlook(NamedTuple):
    network: pypsa.Network
    whole: range
    sizes: Arrays
    e_needed: Array


_CURRENT: ContextVar[_Outlook | None] = ContextVar("outlook", default=None)


def install() -> None:
    """Let the windows of PyPSA's own rolling horizon look ahead too."""
    wrap(f"{OPTIMIZE}.optimize_with_rolling_horizon", _in_pypsas_windows)


def _in_pypsas_windows(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    n, given = accessor._n, by_keyword(native, a, k)
    if aggregators(n).static.empty:
        return native(accessor, *a, **k)
    positions = positions_of(n, given.get("snapshots"))
    whole = range(positions[0], positions[-1] + 1)
    defaults = {name: p.default for name, p in signature(native).parameters.items()} | given
    kept = whole[: defaults["horizon"] - defaults["overlap"]]
    with looking_ahead(n, whole, kept if positions.tolist() == list(whole) else whole):
        return native(accessor, *a, **k)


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
    """Tell whether any aggregator has a size to choose, or may have to keep charge for later."""
    c = aggregators(n)
    static = c.static[c.static["active"]]
    flags = static[[*(f"{size}_extendable" for size in SIZES), "state_of_charge_min_pu"]]
    limited = (static["import_p_nom"] != np.inf).any() or not c.dynamic["import_p_nom"].empty
    return not static.empty and bool(limited or flags.any(axis=None) or len(stores(n).static))


def _look(n: pypsa.Network, whole: range, resumed: bool) -> _Outlook:
    given = read_fleet(n, np.array(whole))
    fleet, _ = continue_from_results(n, given, whole.start)
    refuse([*tariff_problems(fleet), *feasibility_problems(fleet, jointly=False)])
    sizes = solved_sizes(n, fleet)
    bought = any(sizes[k][choice.open].any() for k, choice in fleet.choices.items())
    try:
        if not (resumed and bought):
            sizes = choose_sizes(given, leave_ties=False)
        fleet, _ = continue_from_results(n, given.with_sizes(sizes), whole.start)
        needed = np.vstack([charge_needed(fleet.take(rows)) for rows in fleet.periods()])
    except Unsolved:
        refuse(feasibility_problems(fleet))
        raise
    return _Outlook(n, whole, sizes, needed)


def is_window(n: pypsa.Network) -> bool:
    """Tell whether the network is being solved in windows that know what lies ahead."""
    outlook = _CURRENT.get()
    return outlook is not None and outlook.network is n


def read_for_solve(n: pypsa.Network, positions: Array) -> Fleet:
    """Return the fleet as a solve of these snapshots meets it, between its past and its future."""
    fleet, outlook = read_fleet(n, positions), _CURRENT.get()
    if outlook and is_window(n):
        needed = outlook.e_needed[positions - outlook.whole.start]
        fleet = fleet.with_sizes(outlook.sizes).with_storage(e_needed=needed)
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


def charge_needed(f: Fleet) -> Array:
    """Return the least charge at each snapshot from which the rest of one period is feasible."""
    s = f.storage
    needed = np.array(s.e_min)
    if s.e_min.any() or s.outflow.any():
        gain, kept = s.energy_gain(s.store_max) - s.hours * s.outflow, s.kept
        for t in range(len(needed) - 1, 0, -1):
            needed[t - 1] = np.maximum((needed[t] - gain[t]) / kept[t], needed[t - 1])
    if (limited := shares_a_limit(f) & (f.behaviour[0] != "greedy")).any():
        # Stores that share an import limit have no least charge each. But whoever is above one
        # feasible path can stay above it, so this takes the lowest, on which charge may be spilt.
        level = state_lower_level(f.take(columns=limited))
        equal, rows = level.lp.equal.copy(), level.rows["energy_balance"]
        equal[rows[rows >= 0]] = False
        level = level.changed(cost=level.pack({"state_of_charge": 1.0}), equal=equal)
        needed[:, limited[s.owner]] = level.unpack(solve_lower_level(level).x)["state_of_charge"]
    return needed
