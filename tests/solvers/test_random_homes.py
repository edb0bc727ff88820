"""The compiled solver on seeded random homes, against HiGHS and against a plain programme."""

import numpy as np
import pytest
from random_homes import PlainProgramme, cost_scale, feasible_homes, fleet_of, random_home

from pypsa_prosumer.bilevel.lower_level import BALANCES, MULTIPLIERS, state_lower_level
from pypsa_prosumer.bilevel.solvers import duals
from pypsa_prosumer.bilevel.solvers.charges import find_optimum
from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes, covers, covers_sizing
from pypsa_prosumer.bilevel.solvers.highs import Unsolved, multipliers_from, solve_lower_level
from pypsa_prosumer.bilevel.solvers.solve import solve_households

# One stack compiles the solver for all of these.
pytestmark = [pytest.mark.either_stack(half=0), pytest.mark.slow]
UNEVEN = np.random.default_rng(0).choice([0.25, 1.0, 3.0], 30)


def covered_fleet(seed, count, hours, **kinds):
    """Return the random homes that the compiled solver covers, and which of them it proves."""
    rng = np.random.default_rng(seed)
    f = fleet_of([random_home(rng, hours, **kinds) for _ in range(count)], hours)
    f = f.take(columns=covers(f))
    return f, find_optimum(CompiledHomes(f)).proved


def assert_same(f, ours, theirs, names=("state_of_charge", "p_import", "p_export", "p_dispatch")):
    assert (abs(ours.objective - theirs.objective) <= 1e-9 * cost_scale(f)).all()
    # Some differences in cost are below HiGHS's tolerance, so that it takes them for ties: what a
    # heavy standing loss leaves of a charge, and what any one loses of free energy.
    kept, free = f.storage.kept, (f.import_tariff == 0).any(axis=0)
    clear = (kept.prod(axis=0) > 1e-2) & ~(free & (kept[0] < 1))
    for v in names:
        error = abs(ours.schedule[v] - theirs.schedule[v]).max(axis=0) / f.power_scale
        assert error[clear].max() < 1e-6, v


@pytest.mark.parametrize(
    ("count", "hours"),
    [
        (400, np.ones(1)),
        (600, np.ones(3)),
        (1200, np.full(8, 3.0)),
        (300, UNEVEN),
        (20, np.ones(450)),
    ],
    ids=["one snapshot", "three", "a day", "uneven", "weeks"],
)
def test_schedules_and_ties_are_those_of_highs(count, hours):
    f, proved = covered_fleet(count, count, hours)
    assert proved.mean() > 0.6
    f = f.take(columns=proved)
    assert_same(f, *(solve_households(f, solver=name) for name in ("compiled", "highs")))


def test_prices_break_ties_as_in_highs():
    hours = np.full(12, 2.0)
    f, proved = covered_fleet(1, 300, hours)
    f = f.take(columns=proved)
    prices = np.random.default_rng(0).normal(30, 50, f.hours.shape).round(-1)
    ours, theirs = (solve_households(f, prices=prices, solver=s) for s in ("compiled", "highs"))
    assert_same(f, ours, theirs, ["state_of_charge"])
    assert not np.allclose(ours.schedule["p_import"], solve_households(f).schedule["p_import"])


@pytest.mark.parametrize("charges", [(), ["peak"]])
def test_only_infeasible_homes_are_left_to_highs(charges):
    f, proved = covered_fleet(2, 150, UNEVEN[:12], charges=charges)
    assert (~proved).sum() > 5
    for k in np.flatnonzero(~proved):
        with pytest.raises(Unsolved):
            solve_lower_level(state_lower_level(f.take(columns=[k])))


@pytest.mark.parametrize(
    ("sizing", "charges", "least_proved"),
    [
        (False, (), 1.0),
        (False, ["peak"], 1.0),
        (False, ["energy"], 0.5),
        (False, ["peak", "energy"], 0.5),
        (True, (), 0.7),
        (True, ["peak", "energy"], 0.4),
    ],
)
def test_costs_are_those_of_a_plain_programme(sizing, charges, least_proved):
    hours = np.full(20, 3.0)
    homes, optima = feasible_homes(len(charges), 60, hours, sizing=sizing, charges=charges)
    f = fleet_of(homes, hours)
    assert (
        find_optimum(CompiledHomes(f.take(columns=covers_sizing(f)))).proved.mean() >= least_proved
    )

    found = solve_households(f, solver="compiled")

    # Where import is free, households plan with a price that is barely above 0.
    assert (abs(found.objective - optima) <= 1e-7 * cost_scale(f) + 1e-9 * abs(optima)).all()
    for k, home in enumerate(homes):
        x, sizes = (
            {v: a[..., k] for v, a in part.items()} for part in (found.schedule, found.sizes)
        )
        assert PlainProgramme(home, hours).violation(x, list(sizes.values())) < 1e-8


def test_sizes_are_those_of_highs_from_any_guess():
    hours = np.full(12, 2.0)
    f = fleet_of(feasible_homes(3, 60, hours, sizing=True)[0], hours)
    theirs = solve_households(f, solver="highs").sizes
    for guess in (
        None,
        theirs,
        {size: 3 * values + f.power_scale for size, values in theirs.items()},
    ):
        ours = solve_households(f, solver="compiled", guess=guess).sizes
        for size, values in theirs.items():
            assert (abs(ours[size] - values) <= 1e-6 * (f.power_scale + values)).all()


def test_multipliers_prove_the_optimum_without_highs(monkeypatch):
    f, proved = covered_fleet(4, 500, UNEVEN[:12])
    f = f.take(columns=proved)
    level = state_lower_level(f)
    monkeypatch.setattr(duals, "solve_lower_level", None)

    x, y = duals.solve_with_multipliers(level, np.ones(len(f.names), bool), "compiled")

    theirs = level.objective(solve_lower_level(level).x)
    assert (abs(level.objective(x) - theirs) <= 1e-9 * cost_scale(f)).all()
    assert not duals.is_optimal(level, x, 1.01 * y).all()
    tables, expected = (
        solve_households(f, solver="compiled", multipliers=True),
        multipliers_from(level, y),
    )
    for name in MULTIPLIERS:
        error = abs(tables.schedule[name] - expected[name])
        assert (error <= 1e-8 * (cost_scale(f) / f.power_scale + abs(expected[name]))).all(), name


@pytest.mark.parametrize("charges", [["peak"], ["peak", "energy"]])
def test_multipliers_of_homes_with_charges_leave_no_duality_gap(charges):
    f, proved = covered_fleet(5, 150, np.full(20, 3.0), charges=charges)
    f = f.take(columns=proved & f.grid_charging[0])
    x = solve_households(f, solver="compiled", multipliers=True).schedule
    level = state_lower_level(f)
    lp, y = level.lp, np.zeros(len(level.lp.rhs))
    for name, row in BALANCES.items():
        y[level.rows[row]] = x[name]

    # With both balances priced instead of kept, optimal multipliers leave the optimum as it is.
    rows = np.concatenate([level.rows[row].ravel() for row in BALANCES.values()])
    row_lower, row_upper = lp.row_lower.copy(), lp.row_upper.copy()
    row_lower[rows], row_upper[rows] = -np.inf, np.inf
    relaxed = level.changed(
        cost=lp.cost + lp.matrix.T @ y,
        upper=np.where(np.isinf(lp.upper), 1e3 * level.power_scale[lp.problem], lp.upper),
        row_lower=row_lower,
        row_upper=row_upper,
    )
    bound = relaxed.objective(solve_lower_level(relaxed).x) - np.bincount(
        lp.row_problem, y * lp.rhs
    )
    assert (level.objective(solve_lower_level(level).x) - bound <= 1e-7 * cost_scale(f)).all()
