"""The sizes that households buy when export pays more than import at some snapshots.

Their cost is then not convex in the sizes. A search finds good ones and a bound. Then the best
directions for the sizes and the best sizes for the directions are found in turn.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pypsa_prosumer.bilevel.direction import dynamic
from pypsa_prosumer.bilevel.direction.choice import close_directions
from pypsa_prosumer.bilevel.direction.meter import is_inverted, meter_reach
from pypsa_prosumer.bilevel.direction.search import SEARCHED_WHOLE, Switched, search
from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.solvers.charges import find_optimum
from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes, covers_sizing
from pypsa_prosumer.bilevel.solvers.highs import solve_lower_level
from pypsa_prosumer.component.aggregators import SIZES
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import periods_owned

_SPLITS, _TURNS = 12, 6
# Over many days the cost is so smooth in the sizes that a local search finds nothing more.
_STEPS, _POLISHED_CELLS = 60, 5000
# Where a size has no upper limit, the search starts with this many times the homes' own power.
_WIDTH = {"pv_p_nom": 10.0, "battery_e_nom": 24.0}


class Box(NamedTuple):
    """A range of both sizes, a bound on their cost, and the sizes at which the bound is least."""

    bound: float
    sizes: Array
    low: Array
    high: Array


def choose_with_directions(f: Fleet, choose: Callable[[Fleet], Arrays]) -> tuple[Arrays, float]:
    """Return the sizes of one aggregator, and the most by which they miss its optimum.

    `choose` returns the best sizes of a fleet whose problem is linear.
    """
    lower, upper = _box(f)
    for _ in range(3):
        sizes, bound = _search_sizes(f, lower, upper)
        sizes = _in_turn(f, _polish(f, sizes, lower, upper), choose)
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
    weight = periods_owned(f, f.share)
    return np.array([c.cost @ weight * c.open[0] for c in f.choices.values()])


def _cost(f: Fleet, sizes: Array) -> float:
    """Return the least cost of buying and running some sizes."""
    known, capital = f.with_sizes(_by_name(f, sizes)), _unit_costs(f) @ sizes
    if _is_long(f):
        homes = (known.take(rows, [k]) for rows in f.periods() for k in range(len(f.names)))
        return capital + sum(p.cost if (p := dynamic.best_path(h)) else np.inf for h in homes)
    level = state_lower_level(close_directions(known)[0])
    return capital + level.lp.cost @ solve_lower_level(level).x


def _is_long(f: Fleet) -> bool:
    """Return whether there are too many choices for HiGHS, and the dynamic programme applies."""
    return bool(dynamic.covers(f).all() and is_inverted(f).sum() > SEARCHED_WHOLE)


def _search_sizes(f: Fleet, lower: Array, upper: Array) -> tuple[Array, float]:
    """Return good sizes within a box, and a bound on the cost of all sizes in it."""
    if _is_long(f) and covers_sizing(f).all() and (boxed := _search_boxes(f, lower, upper)):
        return boxed
    largest = f.with_sizes(_by_name(f, upper))
    problem = Switched(_within(f, lower, upper), np.array(is_inverted(f)), largest)
    found = (
        search(problem.lp, problem.switches) if len(problem.switches) <= SEARCHED_WHOLE else None
    )
    x = found.x if found else problem.solve_linear()[0]
    chosen = problem.level.unpack(x * problem.level.power_scale[0])
    sizes = np.array([chosen[size][0, 0] if size in chosen else 0.0 for size in SIZES])
    bound = found.bound if found else problem.lp.cost @ x
    return np.clip(sizes, lower, upper), bound * problem.unit


def _within(f: Fleet, lower: Array, upper: Array) -> Fleet:
    """Return the fleet with its open sizes held to a box."""
    least, most = _by_name(f, lower), _by_name(f, upper)
    held = {k: c._replace(lower=least[k], upper=most[k]) for k, c in f.choices.items()}
    return replace(f, choices=held)


def _search_boxes(f: Fleet, lower: Array, upper: Array) -> tuple[Array, float] | None:
    """Split the box with the lowest bound, again and again. Return its sizes and that bound."""
    # How far each size moves the limits of the meter, on which the bound's error depends.
    reach = np.array([f.pv_pu[is_inverted(f)].mean(), 1 / f.max_hours[0, 0]])
    boxes: list[Box] = []
    parts = [(lower, upper)]
    for _ in range(_SPLITS):
        for low, high in parts:
            if not (box := _relax(f, low, high)):
                return None
            boxes.append(box)
        bound, sizes, low, high = boxes.pop(min(range(len(boxes)), key=lambda k: boxes[k].bound))
        split = np.arange(2) == ((high - low) * reach).argmax()
        # A cut near the best sizes leaves one narrow box, and one that holds no good sizes.
        cut = sizes + np.where(high - sizes > sizes - low, 0.1, -0.1) * (high - low)
        parts = [(low, np.where(split, cut, high)), (np.where(split, cut, low), high)]
    return sizes, bound


def _relax(f: Fleet, low: Array, high: Array) -> Box | None:
    """Return a bound on the cost of the sizes in a box, or None if none is found.

    Where export pays more than import, the cost of the exchange is concave. Its chord between the
    most that the meter can export and import lies below it, and makes the problem linear.
    """
    smallest, largest = (f.with_sizes(_by_name(f, sizes)) for sizes in (low, high))
    inverted, fed = is_inverted(f), meter_reach(largest)[1]
    used_pv = smallest.pv * ((f.import_price > 0) | ~f.curtailable)
    drawn = np.clip(f.demand - used_pv + largest.charging_range()[1], 0, f.import_max)
    exporting = np.divide(fed, fed + drawn, out=np.zeros(fed.shape), where=inverted & (fed > 0))
    chord = f.import_price + exporting * (f.export_tariff - f.import_price)
    paid = np.where(inverted, chord, f.export_tariff)
    homes = CompiledHomes(replace(_within(f, low, high), import_tariff=chord, export_tariff=paid))
    if not (found := find_optimum(homes)).proved[0] or found.search is None:
        return None
    running = homes.homes["own_cost"][0] - (f.billed_hours * (f.export_tariff - paid) * fed).sum()
    sizes = np.clip(found.search.sizes[0], low, high)
    return Box(running * f.share[0, 0] + _unit_costs(f) @ sizes, sizes, low, high)


def _polish(f: Fleet, sizes: Array, lower: Array, upper: Array) -> Array:
    """Return the best sizes that a local search finds near some others."""
    wide = upper > lower
    if not (_is_long(f) and wide.any() and f.hours.size <= _POLISHED_CELLS):
        return sizes

    def at(share: Array) -> Array:
        found = lower.copy()
        found[wide] += share * (upper - lower)[wide]
        return found

    start = (sizes - lower)[wide] / (upper - lower)[wide]
    steps = np.diag(np.where(start > 0.5, -1, 1) * np.maximum(0.05 * start, 0.005))
    options = {"maxfev": _STEPS, "initial_simplex": np.vstack([start, start + steps])}
    bounds = [(0, 1)] * len(start)
    found = minimize(
        lambda x: _cost(f, at(x)), start, method="Nelder-Mead", bounds=bounds, options=options
    )
    return at(found.x) if np.isfinite(found.fun) else sizes


def _in_turn(f: Fleet, sizes: Array, choose: Callable[[Fleet], Arrays]) -> Array:
    """Return sizes that are at least as good, by choosing directions and sizes in turn."""
    for _ in range(_TURNS):
        known = close_directions(f.with_sizes(_by_name(f, sizes)))[0]
        # The chosen direction's tariff applies both ways. That is never too low, and unlike a
        # closed meter it leaves all sizes feasible.
        exports, inverted = known.export_max > 0, is_inverted(f)
        paid = np.where(inverted & ~exports, f.import_tariff, f.export_tariff)
        price = np.where(inverted & exports, f.export_tariff, f.import_tariff)
        chosen = choose(replace(f, import_tariff=price, export_tariff=paid))
        before, sizes = sizes, np.nan_to_num([chosen[size][0] for size in SIZES])
        if np.allclose(sizes, before, rtol=1e-6, atol=0):
            break
    return sizes
