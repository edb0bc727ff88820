"""The sizes that households buy when export pays more than import at some snapshots.

Their cost is then not convex in the sizes. A search finds good ones and a bound. Then the best
directions for the sizes and the best sizes for the directions are found in turn.
"""

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.optimize import minimize

from pypsa_prosumer.bilevel.direction import dynamic
from pypsa_prosumer.bilevel.direction.choice import close_directions
from pypsa_prosumer.bilevel.direction.meter import closed, is_inverted
from pypsa_prosumer.bilevel.direction.search import SEARCHED_WHOLE, Switched, search
from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.solvers.highs import solve_lower_level
from pypsa_prosumer.component.aggregators import SIZES
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet, starts_period

_BOXES, _STEPS, _TURNS = 40, 60, 3
# Where a size has no upper limit, the search starts with this many times the homes' own power.
_WIDTH = {"pv_p_nom": 10.0, "battery_e_nom": 24.0}


def choose_with_directions(f: Fleet, choose: Callable[[Fleet], Arrays]) -> tuple[Arrays, float]:
    """Return the sizes of one aggregator, and the most by which they miss its optimum.

    `choose` returns the best sizes of a fleet whose problem is linear.
    """
    lower, upper = _box(f)
    for _ in range(3):
        sizes, bound = _search_sizes(f, lower, upper)
        sizes = _in_turn(f, sizes, choose)
        if not (beyond := (sizes >= upper) & (upper < _limits(f, "upper"))).any():
            break
        upper = np.where(beyond, np.minimum(10 * sizes, _limits(f, "upper")), upper)
    cost = _cost(f, sizes)
    gap = cost - bound
    return _by_name(f, sizes), gap if gap > 1e-6 * (abs(cost) + abs(bound)) + 1e-12 else 0.0


def _limits(f: Fleet, side: str) -> Array:
    """Return the least or the greatest sizes, with 0 for one that is not to be chosen."""
    return np.array([getattr(c, side)[0] if c.open[0] else 0.0 for c in f.choices.values()])


def _box(f: Fleet) -> tuple[Array, Array]:
    limit = f.export_max[np.isfinite(f.export_max)].max(initial=0.0)
    lower, upper = _limits(f, "lower"), _limits(f, "upper")
    width = max(f.power_scale.max(), limit) * np.array([_WIDTH[size] for size in SIZES])
    return lower, np.where(np.isfinite(upper), upper, 2 * lower + width)


def _by_name(f: Fleet, sizes: Array) -> Arrays:
    return {size: np.full(len(f.names), value) for size, value in zip(SIZES, sizes, strict=True)}


def _unit_costs(f: Fleet) -> Array:
    weight = (f.share * f.active)[starts_period(f.snapshots)].sum(axis=0)
    return np.array([c.cost @ weight * c.open[0] for c in f.choices.values()])


def _paths(f: Fleet) -> tuple[float, float]:
    """Return the cost of running known sizes, and a bound on it, by dynamic programming."""
    homes = [f.take(rows, [k]) for rows in f.periods() for k in range(len(f.names))]
    paths = [dynamic.best_path(home) or dynamic.Path(np.empty(0), np.inf, 0.0) for home in homes]
    return sum(path.cost for path in paths), sum(path.cost - path.gap for path in paths)


def _cost(f: Fleet, sizes: Array) -> float:
    known = f.with_sizes(_by_name(f, sizes))
    if _by_boxes(f):
        return _paths(known)[0] + _unit_costs(f) @ sizes
    level = state_lower_level(close_directions(known)[0])
    return level.lp.cost @ solve_lower_level(level).x + _unit_costs(f) @ sizes


def _by_boxes(f: Fleet) -> bool:
    """Return whether running costs are quick to find, and never rise with either size."""
    s = f.storage
    forced = ((s.min_pu > 0) & ((s.kept < 1) | (s.min_pu != s.initial_pu[0]) & ~s.cyclic)).any()
    forced |= np.ptp(s.min_pu, axis=0).any() or not f.curtailable.all()
    return bool(dynamic.covers(f).all() and not forced and is_inverted(f).sum() > SEARCHED_WHOLE)


def _search_sizes(f: Fleet, lower: Array, upper: Array) -> tuple[Array, float]:
    """Return good sizes within a box, and a bound on the cost of all sizes in it."""
    if _by_boxes(f):
        return _search_boxes(f, lower, upper)
    limited = {
        k: c._replace(upper=np.full(len(f.names), most))
        for (k, c), most in zip(f.choices.items(), upper, strict=True)
    }
    problem = Switched(
        replace(f, choices=limited), np.array(is_inverted(f)), f.with_sizes(_by_name(f, upper))
    )
    found = (
        search(problem.lp, problem.switches) if len(problem.switches) <= SEARCHED_WHOLE else None
    )
    x = found.x if found else problem.solve_linear()[0]
    chosen = problem.level.unpack(x * problem.level.power_scale[0])
    sizes = np.array([chosen[size][0, 0] if size in chosen else 0.0 for size in SIZES])
    return np.clip(sizes, lower, upper), (
        found.bound if found else problem.lp.cost @ x
    ) * problem.unit


def _search_boxes(f: Fleet, lower: Array, upper: Array) -> tuple[Array, float]:
    """Halve boxes of sizes. None of a box runs for less than its largest, or is cheaper to buy."""
    prices, tried = _unit_costs(f), {}

    @cache
    def running(*sizes: float) -> float:
        cost, bound = _paths(f.with_sizes(_by_name(f, np.array(sizes))))
        tried[sizes] = cost + prices @ sizes
        return bound

    def box(low: Array, high: Array) -> tuple[float, tuple[float, ...], tuple[float, ...]]:
        return running(*high) + prices @ low, tuple(low), tuple(high)

    def cost(share: Array) -> float:
        sizes = lower.copy()
        sizes[wide] += share * (upper - lower)[wide]
        running(*sizes)
        return tried[tuple(sizes)]

    boxes, wide = [box(lower, upper)], upper > lower
    running(*lower)
    for _ in range(_BOXES):
        low, high = map(np.array, heapq.heappop(boxes)[1:])
        halved = np.arange(2) == ((high - low) * prices).argmax()
        middle = (low + high) / 2
        heapq.heappush(boxes, box(low, np.where(halved, middle, high)))
        heapq.heappush(boxes, box(np.where(halved, middle, low), high))
    if wide.any() and np.isfinite(min(tried.values())):
        start = (np.array(min(tried, key=tried.__getitem__)) - lower)[wide] / (upper - lower)[wide]
        steps = np.diag(np.where(start > 0.5, -1, 1) * np.maximum(0.2 * start, 0.02))
        options = {"maxfev": _STEPS, "initial_simplex": np.vstack([start, start + steps])}
        minimize(cost, start, method="Nelder-Mead", bounds=[(0, 1)] * len(start), options=options)
    return np.array(min(tried, key=tried.__getitem__)), boxes[0][0]


def _in_turn(f: Fleet, sizes: Array, choose: Callable[[Fleet], Arrays]) -> Array:
    """Return sizes that are at least as good, by choosing directions and sizes in turn."""
    for _ in range(_TURNS):
        known = close_directions(f.with_sizes(_by_name(f, sizes)))[0]
        chosen = choose(closed(f, is_inverted(f), known.export_max > 0))
        before, sizes = sizes, np.nan_to_num([chosen[size][0] for size in SIZES])
        if np.allclose(sizes, before, rtol=1e-6, atol=0):
            break
    return sizes
