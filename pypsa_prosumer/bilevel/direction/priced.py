"""The directions of a home with one battery and with charges, by pricing those into its tariffs.

At any such prices the dynamic programme gives directions, and a bound on the optimum. The linear
programme with those directions gives a true cost, and the next prices.
"""

from dataclasses import replace

import numpy as np

from pypsa_prosumer.bilevel.direction import dynamic
from pypsa_prosumer.bilevel.direction.meter import closed, is_inverted
from pypsa_prosumer.bilevel.lower_level import is_of_charges, state_lower_level
from pypsa_prosumer.bilevel.solvers.duals import solve_with_multipliers
from pypsa_prosumer.bilevel.solvers.schedules import optimal_schedules
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet

_ROUNDS = 4
_PROVED = 1e-7  # of the cost
_GOOD_ENOUGH = 2e-3  # a gap, relative to the cost and to the price of all demand


def without_charges(f: Fleet) -> Fleet:
    """Return the fleet with its tariffs alone."""
    return replace(f, charges=f.charges.take(columns=np.zeros(len(f.charges), bool)))


def priced_path(home: Fleet, contested: Array) -> dynamic.Path | None:
    """Return one aggregator's directions in one investment period, or None if they are poor."""
    priced, constant = without_charges(home), 0.0
    best, cost, bound = None, np.inf, -np.inf
    for _ in range(_ROUNDS):
        if not (path := dynamic.best_path(priced)):
            break
        bound = max(bound, path.cost - path.gap + constant)
        if best is not None and cost - bound <= _PROVED * abs(cost):
            break
        exports = _exports(priced, path.exports, contested)
        found, priced, constant = _price_charges(home, contested, exports)
        if found < cost:
            best, cost = exports, found
    purchases = (home.billed_hours * home.share * abs(home.import_tariff) * home.demand).sum()
    if best is None or cost - bound > _GOOD_ENOUGH * (abs(cost) + purchases):
        return None
    return dynamic.Path(best, cost, (cost - bound) * (cost - bound > _PROVED * abs(cost)))


def _exports(priced: Fleet, chosen: Array, contested: Array) -> Array:
    """Return a path's directions, also where the prices have left the meter nothing to choose."""
    inverted = is_inverted(priced)
    if not (contested & ~inverted[:, 0]).any():
        return chosen
    x = optimal_schedules(closed(priced, inverted, chosen[:, None]), compiled=True)
    return x["p_export"][:, 0] > 0


def _price_charges(home: Fleet, contested: Array, exports: Array) -> tuple[float, Fleet, float]:
    """Return the cost of some directions, and the home with its charges priced at their duals.

    The last number is what the thresholds add to the cost of that home.
    """
    level = state_lower_level(closed(home, contested[:, None], exports[:, None]))
    lp, (x, y) = level.lp, solve_with_multipliers(level, np.ones(1, bool), "compiled")
    duals = np.zeros(len(y))
    for name in filter(is_of_charges, level.rows):
        rows = level.rows[name][level.rows[name] >= 0]
        duals[rows] = np.maximum(y[rows], 0)
    added, billed = level.unpack(lp.matrix.T @ duals), home.billed_hours * home.share
    priced = replace(
        without_charges(home),
        import_tariff=home.import_price + added["p_import"] / billed,
        export_tariff=home.export_tariff - added["p_export"] / billed,
    )
    return float(lp.cost @ x), priced, -float(duals @ lp.rhs)
