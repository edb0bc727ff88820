"""Solve the aggregators' own problems with HiGHS, several in each linear programme."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import highspy
import numpy as np

from pypsa_prosumer.bilevel.lower_level import BALANCES, SCHEDULE, LowerLevel
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.lp.alike import Alike, Members, find_alike
from pypsa_prosumer.lp.highs import load_highs, run_highs
from pypsa_prosumer.lp.linear import Linear, pick

# The programme is scaled to powers and tariffs of about 1, so these are relative.
_TOLERANCE = 1e-10
ZERO_PRICE = 1e-9
# Rows in one programme. The simplex takes more than linear time.
_ROWS = 5000

Status = highspy.HighsModelStatus


class Optimum(NamedTuple):
    """An optimal schedule, and multipliers that prove every optimal schedule optimal.

    All are NaN for a problem that was not solved.
    """

    x: Array
    y: Array  # of the rows, with the sign that they have in the Lagrangian


class Unsolved(SolveError):
    """An aggregator's own problem that has no optimum."""


def batches(level: LowerLevel, wanted: Array, alone: bool = False) -> Iterator[tuple[Array, Array]]:
    """Yield the variables and rows of a few of the `wanted` problems at a time."""
    size = np.bincount(level.lp.row_problem, minlength=level.count) * wanted
    batch = np.cumsum(wanted) - 1 if alone else (np.cumsum(size) - size) // _ROWS
    return level.lp.split(np.where(wanted, batch, -1))


def scaled(level: LowerLevel, columns: Array, rows: Array) -> Linear:
    """Return some problems in units of their own typical power and cost."""
    lp = level.lp.part(columns, rows)
    power = level.power_scale[lp.problem]
    return replace(
        lp,
        cost=lp.cost / level.cost_scale[lp.problem],
        lower=lp.lower / power,
        upper=lp.upper / power,
        row_lower=lp.row_lower / level.power_scale[lp.row_problem],
        row_upper=lp.row_upper / level.power_scale[lp.row_problem],
    )


def load(lp: Linear, **options: Any) -> highspy.Highs:
    """Return HiGHS with a scaled programme."""
    tolerances = {f"{side}_feasibility_tolerance": _TOLERANCE for side in ("primal", "dual")}
    return load_highs(
        lp.cost, lp.lower, lp.upper, lp.matrix, lp.row_lower, lp.row_upper, tolerances | options
    )


def run(highs: highspy.Highs) -> Status:
    """Solve the programme that HiGHS holds, and return the status."""
    if run_highs(highs) not in (Status.kOptimal, Status.kUnbounded, Status.kSolutionLimit):
        # A window starts from what the operator's solver left, which holds to its own tolerance.
        highs.setOptionValue("primal_feasibility_tolerance", 1e-7)
        highs.setOptionValue("presolve", "off")  # which cannot tell infeasible from unbounded
        highs.clearSolver()
        run_highs(highs)
    return highs.getModelStatus()


def require_optimal(level: LowerLevel, lp: Linear, highs: highspy.Highs) -> None:
    """Raise an error unless the problems in `lp` have been solved."""
    if (status := highs.getModelStatus()) != Status.kOptimal:
        names = level.fleet.names[np.unique(lp.problem % len(level.fleet.names))]
        others = f", or of one of {len(names) - 1} more," if len(names) > 1 else ""
        raise Unsolved(
            f"Minimising the bill of {NAME} {names[0]!r}{others} from snapshot "
            f"{level.fleet.snapshots[0]} on failed with status "
            f"'{highs.modelStatusToString(status)}'. Check its sizes, limits and tariffs for "
            "extreme values."
        )


def solve_lower_level(
    level: LowerLevel,
    wanted: Array | None = None,
    *,
    ties: Sequence[Array] = (),
    start: Array | None = None,
) -> Optimum:
    """Return an optimal primal and dual solution of each problem, or of those `wanted`.

    Of several optimal solutions it takes the cheapest by each of the costs in `ties` in turn.
    These should be about 1 at most. Values in `start` that are near the optimum save time.
    """
    x, y = np.full(len(level.lp.cost), np.nan), np.full(len(level.lp.rhs), np.nan)
    wanted = np.ones(level.count, bool) if wanted is None else wanted
    alike = _alike(level, wanted, ties)
    for columns, rows in batches(level, wanted & (alike.parts == np.arange(level.count))):
        lp = scaled(level, columns, rows)
        highs = load(lp, solver="simplex")
        if start is not None:
            near = highspy.HighsSolution()
            near.col_value, near.value_valid = start[columns] / level.power_scale[lp.problem], True
            highs.setSolution(near)
        run(highs)
        require_optimal(level, lp, highs)
        y[rows] = highs.getSolution().row_dual
        for cost in ties:
            lp = _minimise_among_optima(highs, lp, cost[columns])
            require_optimal(level, lp, highs)
        x[columns] = highs.getSolution().col_value
    return Optimum(
        x[alike.columns] * level.power_scale[level.lp.problem],
        -y[alike.rows] * level.cost_scale[level.lp.row_problem],
    )


def _minimise_among_optima(highs: highspy.Highs, lp: Linear, cost: Array) -> Linear:
    """Minimise `cost` over the optima of the solved `lp`, and return that new programme."""
    zero = np.array(ZERO_PRICE)
    face = replace(optimal_face(lp, -np.array(highs.getSolution().row_dual), zero, zero), cost=cost)
    columns, rows = (np.arange(count, dtype=np.int32) for count in face.matrix.shape[::-1])
    highs.changeColsBounds(len(columns), columns, face.lower, face.upper)
    highs.changeRowsBounds(len(rows), rows, face.row_lower, face.row_upper)  # type: ignore
    highs.changeColsCost(len(columns), columns, cost)
    run(highs)
    return face


def _alike(level: LowerLevel, wanted: Array, ties: Sequence[Array]) -> Alike:
    """Return which problems differ only in size, so that one of each kind is solved."""
    lp = level.lp
    power, cost = level.power_scale[lp.problem], level.cost_scale[lp.problem]
    columns, rows = (np.where(wanted[p], p, -1) for p in (lp.problem, lp.row_problem))
    return find_alike(
        lp.matrix,
        Members(columns, level.count),
        Members(rows, level.count),
        of_columns=[lp.cost / cost, lp.lower / power, lp.upper / power, *ties],
        of_rows=[lp.rhs / level.power_scale[lp.row_problem], lp.equal],
    )


def optimal_face(lp: Linear, y: Array, zero: Array, row_zero: Array) -> Linear:
    """Return the programme with only its optimal solutions left, given optimal multipliers `y`.

    A solution is optimal exactly when it is complementary to them: a variable with a reduced cost
    sits at its bound, and a row with a multiplier is tight. Problems with NaN stay as they are.
    """
    reduced = lp.cost + lp.matrix.T @ y
    unsolved = np.isin(lp.problem, np.unique(lp.row_problem[np.isnan(y)]))
    at_lower = (reduced > zero) & ~unsolved
    at_upper = (reduced < -zero) & ~unsolved & np.isfinite(lp.upper)
    return replace(
        lp,
        lower=np.where(at_upper, lp.upper, lp.lower),
        upper=np.where(at_lower, lp.lower, lp.upper),
        row_lower=np.where(y > row_zero, lp.row_upper, lp.row_lower),
    )


def multipliers_from(level: LowerLevel, y: Array) -> Arrays:
    """Return the multipliers of the aggregators and their batteries, as prices of a MWh.

    Those of bounds follow from stationarity, and include the rows that stand for a bound.
    """
    f, lp = level.fleet, level.lp
    of_balances = np.zeros(len(y))
    for row in BALANCES.values():
        family = level.rows[row][level.rows[row] >= 0]
        of_balances[family] = y[family]
    reduced = lp.cost + lp.matrix.T @ of_balances
    reduced[np.abs(reduced) <= ZERO_PRICE * level.cost_scale[lp.problem]] = 0.0

    billed = f.billed_hours * f.share
    found = {
        name: pick(y, level.rows[row][:, f.batteries], np.nan) * f.hours / billed
        for name, row in BALANCES.items()
    }
    for v in SCHEDULE:
        price = pick(reduced, level.variables[v][:, f.batteries], np.nan) / billed
        price = price * f.hours if v == "state_of_charge" else price
        found[f"mu_{v}_lower"], found[f"mu_{v}_upper"] = np.maximum(price, 0), np.maximum(-price, 0)
    return found
