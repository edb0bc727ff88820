"""Faults that rolling horizons are known for."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, LOSSY, assert_same_inputs, four_hours, inputs_of, result

import pypsa_prosumer as pro


def town(load, **coal):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=len(load), freq="h"))
    n.add("Bus", "town")
    n.add("Load", "load", bus="town", p_set=load)
    attrs = {"p_nom": 100, "p_min_pu": 0.3, "marginal_cost": 10, "committable": True} | coal
    n.add("Generator", "coal", bus="town", **attrs)
    n.add("Generator", "gas", bus="town", p_nom=100, marginal_cost=50)
    return n


def roll(n, horizon=2, overlap=0, **options):
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, progress=False, **options)


def output(n, name="coal"):
    return pytest.approx(n.generators_t.p[name].tolist(), abs=1e-6)


either_build = pytest.mark.parametrize("reuse", [True, False])


@either_build
def test_a_running_unit_pays_no_start_at_a_seam(reuse):
    n = town([50] * 4, start_up_cost=10000)
    table = roll(n, reuse_model=reuse)
    assert output(n) == [50] * 4
    assert table["cost"].tolist() == pytest.approx([1000, 1000])
    assert n.buses_t.marginal_price["town"].tolist() == pytest.approx([10] * 4)


@either_build
def test_down_time_holds_across_seams(reuse):
    n = town([50, 10, 50, 50, 50, 50], min_down_time=4)
    roll(n, reuse_model=reuse)
    assert output(n) == [50, 0, 0, 0, 0, 50]


@either_build
def test_up_time_holds_across_seams(reuse):
    n = town([150] + [50] * 7, marginal_cost=90, min_up_time=6, up_time_before=0)
    roll(n, reuse_model=reuse)
    assert output(n) == [50, 30, 30, 30, 30, 30, 0, 0]


@either_build
def test_up_time_before_the_first_snapshot_outlasts_the_first_window(reuse):
    n = town([50] * 6, marginal_cost=90, min_up_time=6, up_time_before=1)
    roll(n, reuse_model=reuse)
    assert output(n) == [30] * 5 + [0]


@either_build
def test_a_part_of_a_unit_is_carried_over(reuse):
    n = town([50] * 4, start_up_cost=100, stand_by_cost=10, up_time_before=0)
    table = roll(n, commitment="relaxed", reuse_model=reuse)
    assert n.generators_t.status["coal"].tolist() == pytest.approx([0.5] * 4)
    assert table["cost"].tolist() == pytest.approx([1060, 1010])


@either_build
def test_ramps_hold_at_the_seam(reuse):
    n = town([40, 40, 120, 120], ramp_limit_up=0.2, ramp_limit_down=0.2)
    n.generators.loc["gas", ["ramp_limit_up", "ramp_limit_down"]] = 0.3
    n.add("Generator", "oil", bus="town", p_nom=100, marginal_cost=200)
    roll(n, reuse_model=reuse)
    assert output(n) == [40, 40, 60, 80]
    assert output(n, "gas") == [0, 0, 30, 40]


def test_a_link_keeps_its_status_and_its_power_in_transit():
    n = town([50] * 4, committable=False, active=False)
    n.add("Bus", "far")
    n.add("Generator", "hydro", bus="far", p_nom=99, marginal_cost=1)
    link = {"committable": True, "start_up_cost": 9999, "delay": 1, "cyclic_delay": False}
    n.add("Link", "cable", bus0="far", bus1="town", p_nom=40, **link)
    roll(n, 3, 1, reuse_model=False)
    assert output(n, "gas") == [50, 10, 10, 10]
    assert n.links_t.p1["cable"].tolist() == pytest.approx([0, -40, -40, -40])
    assert n.buses_t.p["town"].tolist() == pytest.approx([0] * 4)


@either_build
def test_a_failed_window_is_named_and_earlier_ones_are_kept(reuse):
    n = town([50, 50, 999, 50, 50, 50])
    n.add("StorageUnit", "pump", bus="town", p_nom=5, max_hours=4, state_of_charge_initial=20)
    before = inputs_of(n)
    with pytest.raises(pro.SolveError, match="window 2 .*infeasible"):
        roll(n, reuse_model=reuse)
    assert output(n) == [45, 45, 0, 0, 0, 0]
    assert n.buses_t.p["town"].notna().tolist() == [True] * 2 + [False] * 4
    assert n.statistics.opex().sum() == pytest.approx(n.objective)
    assert_same_inputs(n, before)


@pytest.mark.parametrize(
    ("component", "attrs", "named"),
    [
        ("StorageUnit", {"bus": "town", "cyclic_state_of_charge": True}, "cyclic_state_of_charge"),
        ("Store", {"bus": "town", "e_cyclic": True}, "e_cyclic"),
        (AGG, {"bus": "town", "cyclic_state_of_charge": True}, "cyclic_state_of_charge"),
        ("Generator", {"bus": "town", "e_sum_min": 5}, "e_sum_min"),
        ("Generator", {"bus": "town", "p_nom_extendable": True}, "p_nom_extendable"),
        ("GlobalConstraint", {"carrier_attribute": "co2_emissions", "constant": 9}, "constant"),
    ],
)
def test_limits_on_the_whole_horizon_are_refused_without_a_plan(component, attrs, named):
    n = town([50] * 4)
    n.add(component, "x", **attrs)
    with pytest.raises(pro.InputError, match=f"{component} 'x'.*{named}.*one window"):
        roll(n, energy_plan=False)


def test_one_window_takes_limits_on_the_whole_horizon():
    n = town([50] * 4, e_sum_max=120)
    n.add("Generator", "new", bus="town", p_nom_extendable=True, capital_cost=8, marginal_cost=20)
    roll(n, 4, commitment="rounded")
    assert n.generators.p_nom_opt["new"] == pytest.approx(20)
    assert n.objective == pytest.approx(120 * 10 + 80 * 20 + 20 * 8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overlap": 2}, "overlap is 2"),
        ({"horizon": 2.5}, "whole numbers"),
        ({"commitment": "fast"}, "commitment is 'fast'"),
        ({"start": "1999-01-01"}, "start is 1999"),
        ({"start": "2030-01-01 02:00"}, "Solve the earlier snapshots first"),
        ({"linearized_unit_commitment": True}, "commitment='relaxed'"),
        ({"mip_gapp": 1}, "mip_gapp"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(pro.InputError, match=message):
        roll(town([50] * 4), **options)


def test_a_users_hook_sees_each_window():
    seen = []

    def hook(n, snapshots):
        seen.append(list(snapshots))
        pro.extra_functionality(n, snapshots)
        used = n.model["Generator-p"].sel(name="cheap").sum()
        n.model.add_constraints(used <= 150, name="fuel for this window")

    n = four_hours(**LOSSY)
    table = roll(n, 3, 1, extra_functionality=hook)
    assert seen == [[0, 1, 2], [2, 3]]
    assert n.objective == pytest.approx((n.generators_t.p @ n.generators.marginal_cost).sum())
    assert table["objective"].sum() > n.objective

    with pytest.raises(pro.InputError, match="fuel for this window.*reuse_model=False"):
        roll(n, 3, 1, extra_functionality=hook, reuse_model=True)


def test_a_hook_without_the_aggregators_is_refused():
    with pytest.raises(pro.InputError, match="extra_functionality"):
        roll(four_hours(), extra_functionality=lambda n, snapshots: None)


@pytest.mark.either_stack
@pytest.mark.parametrize("commitment", ["integer", "rounded"])
@pytest.mark.slow
def test_another_solver(commitment):
    pytest.importorskip("pyscipopt")
    n = town([50, 10, 50, 50], min_down_time=2, stand_by_cost=1)
    roll(n, commitment=commitment, solver_name="scip")
    assert output(n) == [50, 0, 0, 50]


@pytest.mark.either_stack
def test_big_m_in_windows():
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots, formulation="big_m")

    n = four_hours(**LOSSY)
    roll(n, extra_functionality=hook)
    assert result(n, "p") == pytest.approx([10, 0, 10, 1.9], abs=1e-6)


@pytest.mark.either_stack
def test_quadratic_costs():
    n = town([50] * 4, committable=False, p_min_pu=0, marginal_cost_quadratic=1.0)
    roll(n, 3, 1)
    assert n.generators_t.p["coal"].tolist() == pytest.approx([20] * 4, abs=1e-4)
    assert n.objective == pytest.approx(4 * (200 + 400 + 1500), rel=1e-6)


def test_progress_bar(capsys):
    pro.optimize_with_rolling_horizon(town([50] * 4), 2, 0)
    assert "2/2" in capsys.readouterr().err


def test_rounding_stops_a_unit_that_is_not_worth_running():
    n = town([40] * 2, p_nom=1000, p_min_pu=0, stand_by_cost=9000)
    table = roll(n, commitment="rounded")
    assert output(n) == [0, 0]
    assert table["bound"].tolist() == pytest.approx([2 * (400 + 360)])


def test_rounding_reports_a_window_with_no_whole_solution():
    n = town([10] * 2)
    n.remove("Generator", "gas")
    with pytest.raises(pro.SolveError, match="window 1 .*infeasible"):
        roll(n, commitment="rounded")


def test_a_trade_that_only_a_line_limits():
    n = town([0] * 2, committable=False, p_min_pu=0, p_nom=np.inf)
    n.add("Bus", "abroad")
    n.add("Line", "tie", bus0="town", bus1="abroad", x=1, s_nom=30)
    n.add("Generator", "buyer", bus="abroad", p_nom=np.inf, sign=-1, marginal_cost=-40)
    roll(n)
    assert output(n) == [30, 30]


@pytest.mark.skipif(not hasattr(pypsa.consistency, "check_phase_shift_bounds"), reason="new inputs")
@pytest.mark.parametrize("fault", ["phase_shift_min", "maintenance_duration"])
def test_pypsas_strict_consistency_checks_apply(fault):
    n = town([50] * 4)
    if fault == "phase_shift_min":
        n.add("Bus", "far")
        shifts = {"phase_shift_min": 10, "phase_shift_max": -10}
        n.add("Transformer", "x", bus0="town", bus1="far", x=0.1, s_nom=9, **shifts)
    else:
        n.add("Generator", "x", bus="town", p_nom=9, maintainable=True, maintenance_duration=0)
    with pytest.raises(pypsa.consistency.ConsistencyError, match=fault):
        roll(n, 4)


@pytest.mark.slow
@pytest.mark.parametrize("commitment", ["relaxed", "rounded"])
def test_shortcuts_and_an_interior_point_without_crossover_leave_the_optimum(commitment):
    n = pro.networks.nem14("MP", start="2010-01-12", days=1)
    n.set_snapshots(n.snapshots[14:20])
    bounds = [
        roll(n, 6, commitment=commitment, **options)["bound"].item()
        for options in ({"accelerate": False}, {"solver": "ipm", "run_crossover": "off"})
    ]
    assert bounds[0] == pytest.approx(bounds[1], rel=1e-6)


def test_a_window_that_the_homes_make_infeasible_says_so():
    n = town([50] * 4)
    homes = {"pv_p_nom": 500, "pv_p_max_pu": [0, 0, 0, 1], "export_p_nom": 500}
    n.add(AGG, "homes", bus="town", import_tariff=300, export_tariff=50, **homes)
    with pytest.raises(pro.SolveError, match=r"window 2.*'town'.*backstop_price"):
        roll(n)
    assert n.buses_t.p["town"].notna().tolist() == [True, True, False, False]
