"""Check a solved schedule against the aggregators' own problems."""

import numpy as np

from pypsa_prosumer.bilevel.kkt import objective_cap
from pypsa_prosumer.bilevel.lower_level import LowerLevel, is_of_charges
from pypsa_prosumer.component.aggregators import NAME, STORE
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.errors import SolveError

# Of an aggregator's typical power, and in MW: wide enough for an interior-point solution.
_RELATIVE, _ABSOLUTE = 1e-4, 1e-5
_REMEDY = (
    "No results were written for this solve. Tighten the solver's tolerances, and leave the "
    "aggregators' bounds, rows and inputs as they are once the model is built."
)


def audit(level: LowerLevel, schedule: Arrays, optimum: Array) -> None:
    """Raise a `SolveError` if a schedule is infeasible, or worse than its aggregator accepts.

    `optimum` is by problem, and NaN for those that do not optimise.
    """
    lp, x = level.lp, level.pack(schedule)
    tolerance = _RELATIVE * level.power_scale + _ABSOLUTE
    # Errors of the solver at many snapshots mostly cancel, so they add up as squares.
    weight = np.full(len(lp.rhs), max(level.fleet.hours.max(), 1.0))
    if (summed := level.rows.get("charge_energy")) is not None:
        rows = summed[summed >= 0]
        weight[rows] = np.maximum(np.sqrt(lp.matrix[rows].power(2).sum(axis=1)), weight[rows])
    _require(
        level, level.rows, lp.violation(x), weight * tolerance[lp.row_problem], "misses its {} by"
    )
    beyond = np.maximum(lp.lower - x, x - lp.upper)
    _require(level, level.variables, beyond, tolerance[lp.problem], "has {} out of bounds by")

    spread = np.sqrt(np.bincount(lp.problem, (lp.cost * (lp.upper > 0)) ** 2, level.count))
    found, margin = level.objective(x), tolerance * spread + _RELATIVE * np.abs(optimum)
    bad = (found > objective_cap(level, optimum) + margin) | (found < optimum - margin)
    if bad.any():
        k = int(bad.argmax())
        f = level.fleet
        first = f.snapshots[(level.problem == k).any(axis=1).argmax()]
        raise SolveError(
            f"{NAME} {f.names[k % len(f.names)]!r} has a bill of {found[k]:.8g} in the solution "
            f"from snapshot {first} on, but its own optimum is {optimum[k]:.8g}. {_REMEDY}"
        )


def _require(level: LowerLevel, families: Arrays, error: Array, allowed: Array, what: str) -> None:
    bad = ~(error <= allowed)
    if not bad.any():
        return
    f, position = level.fleet, int(bad.argmax())
    name = next(name for name, family in families.items() if (family == position).any())
    t, k = np.argwhere(families[name] == position)[0]
    count, k = len(f.names), f.charges.owner[k] if is_of_charges(name) else k
    asset = f"{NAME} {f.names[k]!r}" if k < count else f"{STORE} {f.store_names[k - count]!r}"
    raise SolveError(
        f"{asset} {what.format(name)} {error[position]:.6g} at snapshot {f.snapshots[t]} in the "
        f"solution. {_REMEDY}"
    )
