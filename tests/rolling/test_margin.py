"""Dispatch that keeps a margin, against closed forms and against trying every commitment."""

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from market_checker import check_self_consumption
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from two_towns import two_towns
from weak_town import COAL, GAS, LIMIT, keep, margin, needed, weak_town

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack

LOAD = np.array([200.0, 400, 450])
either, slow = pytest.mark.either_stack, pytest.mark.slow
newest = pytest.mark.skipif(
    "phase_shift_min" not in pypsa.Network().c.transformers.defaults.index, reason="needs PyPSA 1.4"
)


def just_held(kept, rows=slice(None)):
    assert kept["held"].all()
    assert (kept["margin_mw"] >= kept["target_mw"]).all()
    assert_allclose(kept["margin_mw"].iloc[rows], kept["target_mw"].iloc[rows], rtol=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"commitment": "integer"},
        pytest.param({"commitment": "rounded", "reuse_model": False}, marks=slow),
        {"commitment": "relaxed", "io_api": "direct"},
        pytest.param({"solver_name": "scip"}, marks=slow),
    ],
    ids=["reused", "by_window", "linopy", "scip"],
)
@either
def test_the_least_local_output_holds_the_margin_at_its_price(options):
    if options.get("solver_name", "highs") not in linopy.available_solvers:
        pytest.skip("needs SCIP")
    n, target = weak_town(), np.array([200.0, 200, 300])
    n.snapshot_weightings.loc[:] = 2.0
    windows, kept = keep(n, pd.Series(target)[::-1], 2, 1, **options)
    gas = n.c.generators.dynamic.p["gas"].to_numpy()
    just_held(kept, slice(1, None))
    assert_allclose(gas, needed(LOAD, target), atol=1.5)
    assert_allclose(kept["margin_mw"], margin(LOAD, gas), rtol=1e-4)
    slope = LIMIT * LOAD / (LOAD + target) ** 2 * [0, 1, 1]
    assert_allclose(kept["price"], (GAS - COAL) * slope, rtol=0.1)
    assert kept["contingency"].eq("north").all()
    assert n.objective == pytest.approx(2 * (COAL * LOAD + (GAS - COAL) * gas).sum())
    assert windows["added_cost"].sum() == pytest.approx(2 * (GAS - COAL) * gas.sum())
    assert windows["margin_penalty"].sum() == 0
    assert_allclose(n.c.buses.dynamic.marginal_price["plant"].iloc[0], COAL)


@pytest.mark.parametrize("target", [0, 100])
@either
def test_hours_without_an_ac_solution_are_mended(target):
    load = np.array([700.0, 1200])  # beyond one circuit, and beyond both
    n = weak_town(load)
    _, kept = keep(n, target)
    assert kept["held"].all()
    assert_allclose(n.c.generators.dynamic.p["gas"], needed(load, target), rtol=0.01)


def with_link(n, **more):
    n.add("Link", "dc", bus0="plant", bus1="town", p_nom=500, efficiency=0.9, **more)
    return lambda: -n.c.links.dynamic.p1["dc"], needed(LOAD, 200)


def with_process(n):
    n.add("Bus", "fuel", carrier="gas")
    n.add("Generator", "well", bus="fuel", p_nom=900, marginal_cost=40)
    n.add("Process", "turbine", bus0="fuel", bus1="town", p_nom=900, rate0=-2, rate1=1)
    return lambda: -n.c.processes.dynamic.p1["turbine"], needed(LOAD, 200)


def with_store(n):
    n.add("Store", "tank", bus="town", e_nom=900, e_initial=900, marginal_cost=GAS, e_min_pu=0)
    n.c.stores.dynamic.p_set["tank"] = [0, np.nan, np.nan]
    return lambda: n.c.stores.dynamic.p["tank"], [0, 100, 150]


def with_shedding(n):
    kilowatts = {"sign": 1e-3, "p_nom": 1e6, "marginal_cost": 0.5}
    n.add("Generator", "shed", bus="town", carrier="load shedding", **kilowatts)
    return lambda: n.c.generators.dynamic.p["shed"] / 1e3, [0, 100, 150]


@pytest.mark.parametrize("add", [with_link, with_process, with_store, with_shedding])
@either
def test_each_kind_of_injection_mends_a_margin(add):
    n = weak_town(gas=False)
    found, expected = add(n)
    just_held(keep(n, 200)[1], slice(1, None))
    assert_allclose(found(), expected, atol=1)


@slow
@pytest.mark.parametrize("reuse", [True, False])
@either
def test_a_delayed_link_sends_in_the_window_before(reuse):
    n = weak_town(gas=False)
    found, expected = with_link(n, delay=1, cyclic_delay=False)
    just_held(keep(n, 200, 2, 1, reuse_model=reuse)[1], slice(1, None))
    assert_allclose(found(), expected, atol=1)


@either
def test_storage_charges_for_a_weak_hour_beyond_the_seam():
    n = weak_town([100, 100, 400, 100], gas=False)
    n.add("StorageUnit", "battery", bus="town", p_nom=200, max_hours=1, efficiency_store=0.8)
    assert keep(n, 200, 3, 1)[1]["held"].all()
    assert n.c.storage_units.dynamic.p.at[2, "battery"] == pytest.approx(100, abs=1)


def station(load, **more):
    """The town has four dear units that hold its voltage, and give no active power."""
    units = {"committable": True, "units": 4, "stand_by_cost": 400, "up_time_before": 0}
    return weak_town(load, p_nom=200, p_max_pu=0, control="PV", **units | more)


def supported(load, mvar):
    """Return the margin with that reactive supply in the town, from P^2 = (1/4 + QX) / X^2."""
    return 1000 * np.sqrt(0.25 + mvar / 1000) - load


@pytest.mark.parametrize("mode", ["integer", "rounded", "relaxed"])
@either
def test_units_start_for_their_reactive_power(mode):
    load = np.array([250.0, 330, 390])
    n = station(load)
    _, kept = keep(n, 200, commitment=mode)
    running = n.c.generators.dynamic.units_on["gas"].to_numpy()
    least = ((((load + 200) / 1000) ** 2 - 0.25) * 1000 / (0.75 * 50)).clip(min=0)
    assert kept["held"].all()
    assert_allclose(kept["margin_mw"], supported(load, 0.75 * 50 * running), rtol=1e-3)
    if mode == "rounded":
        assert np.isin(running - np.ceil(least), [0, 1]).all()
    else:
        assert_allclose(running, least if mode == "relaxed" else np.ceil(least), atol=0.03)


@either
def test_a_unit_that_could_not_restart_stays_on_across_a_seam():
    n = station([390, 100, 390, 100], min_down_time=3)
    assert keep(n, 200, 3, 1)[1]["held"].all()
    assert n.c.generators.dynamic.units_on["gas"].tolist() == [3, 2, 3, 0]  # the fourth can start


@slow
@either
def test_a_unit_starts_to_hold_voltage_without_reactive_limits():
    n = station([200, 390])
    assert keep(n, 200, stability={"q_limits": False})[1]["held"].all()
    assert n.c.generators.dynamic.units_on.at[0, "gas"] == 0


@slow
@either
def test_capacity_is_built_for_its_reactive_power():
    n = weak_town([390], p_nom=0, p_nom_extendable=True, capital_cost=1, p_max_pu=0, control="PV")
    just_held(keep(n, 200)[1])
    size = brentq(lambda mw: supported(390, 0.75 * mw) - 200, 0, 500)
    assert n.c.generators.static.at["gas", "p_nom_opt"] == pytest.approx(size, rel=0.02)


@pytest.mark.parametrize("grow", ["demand", "net"])
@either
def test_the_backstop_cuts_an_export_that_has_no_ac_solution(grow):
    n = weak_town([0], gas=False)
    n.add("Load", "smelter", bus="plant", p_set=2000)
    homes = {"demand": 100, "pv_p_nom": 700, "pv_p_max_pu": 1, "export_p_nom": 900}
    n.add("ProsumerAggregator", "roofs", bus="town", backstop_price=50, export_tariff=1, **homes)
    _, kept = keep(n, 300, stability={"grow": grow})
    assert kept["held"].all()
    assert kept["grow"].tolist() == [grow]
    # Added demand relieves the export, unless the PV grows with it.
    export = brentq(lambda mw: (LIMIT / mw - 1) * (2000 - mw) - 300, 1, 600)
    found = n.c.prosumer_aggregators.dynamic.pv_backstop.at[0, "roofs"]
    assert found == pytest.approx(600 - {"net": export, "demand": LIMIT}[grow], abs=1)


@either
def test_each_mw_from_a_home_battery_adds_one_mw_of_margin():
    n = weak_town([0, 0], gas=False)
    battery = {"battery_p_nom": 200, "battery_e_nom": 200, "efficiency_store": 0.9}
    homes = {"demand": [100, 450], "pv_p_nom": 80, "behaviour": "central"}
    n.add("ProsumerAggregator", "fleet", bus="town", **battery, **homes)
    just_held(keep(n, 200)[1], [1])
    assert n.c.prosumer_aggregators.dynamic.p.at[1, "fleet"] == pytest.approx(LIMIT - 200, abs=1)


@either
def test_margins_of_an_earlier_version_are_not_mixed_with_new_ones_in_silence():
    n = weak_town()
    keep(n, 200, 1, 0, stop=1)
    del n.meta["kept_margin"]["grow"]  # as version 0.1 stored it
    assert pro.kept_margin(n)["grow"].tolist() == ["net"]
    with pytest.warns(UserWarning, match=r"1 of 3 snapshots.*grow='net'.*Solve all"):
        pro.optimize_with_rolling_horizon(n, 1, 0, start=1, min_margin_mw=200, progress=False)
    with pytest.warns(UserWarning, match="cannot be compared"):
        assert pro.kept_margin(n)["grow"].tolist() == ["net", "demand", "demand"]


@either
def test_a_central_battery_helps_and_a_household_keeps_to_its_own_optimum():
    n = weak_town([100, 350], marginal_cost=500)
    battery = {"battery_p_nom": 100, "battery_e_nom": 100, "efficiency_store": 0.9}
    behaviour = ["central", "self_consumption"]
    n.add("ProsumerAggregator", ["fleet", "own"], bus="town", behaviour=behaviour, **battery)
    n.c.prosumer_aggregators.dynamic.demand[["fleet", "own"]] = [[0.0, 0], [50, 50]]
    assert keep(n, 200)[1]["held"].all()
    p = n.c.prosumer_aggregators.dynamic.p
    assert_allclose(p["own"], [0, 50], atol=1e-6)
    assert p.at[1, "fleet"] <= 1e-6


@slow
@pytest.mark.parametrize("reuse", [True, False])
@either
def test_blocks_give_the_results_of_one_run(reuse, tmp_path):
    whole, parts = two_towns(), two_towns()
    for n in (whole, parts):
        n.add("Generator", "local", bus="south", p_nom=90, marginal_cost=150, ramp_limit_up=0.5)
    options = {"mip_rel_gap": 0, "reuse_model": reuse, "snapshots": whole.snapshots[:6]}
    _, kept = keep(whole, 130, 4, 2, **options)
    assert kept["held"].all()
    assert whole.c.generators.dynamic.p["local"].max() > 5
    keep(parts, 130, 4, 2, stop=parts.snapshots[2], **options)
    parts.export_to_netcdf(tmp_path / "part.nc")
    parts = pypsa.Network(tmp_path / "part.nc")
    _, joined = keep(parts, 130, 4, 2, start=parts.snapshots[2], **options)
    pd.testing.assert_frame_equal(joined, kept, atol=1e-3, check_index_type=False, check_freq=False)
    for table in ("generators", "storage_units", "prosumer_aggregators"):
        ours, theirs = (n.c[table].dynamic.p.iloc[:6] for n in (whole, parts))
        assert_allclose(ours, theirs[ours.columns], atol=1e-3)
    whole.set_snapshots(whole.snapshots[:6])
    whole.c.prosumer_aggregators.dynamic.demand["homes"] = 10.0
    check_self_consumption(whole, 4, 2)


@either
def test_a_target_out_of_reach_is_approached_as_far_as_its_price_justifies(tmp_path):
    n = weak_town(p_nom=100)
    n.add("Generator", "shed", bus="town", carrier="load shedding", p_nom=500, marginal_cost=1e4)
    with pytest.warns(UserWarning, match=r"2 of 3 snapshots: 2 by 107.14 MW, 1 by 33.333 MW"):
        windows, kept = keep(n, 300)
    assert_allclose(kept["shortfall_mw"], [0, *(300 - margin(LOAD[1:], 100))], atol=0.01)
    assert kept["price"].tolist()[1:] == [1000, 1000]
    assert windows["load_shed"].sum() == pytest.approx(0, abs=1e-6)
    assert windows["margin_penalty"].sum() == pytest.approx(1000 * kept["shortfall_mw"].sum())
    assert n.objective == pytest.approx(COAL * 1050 + (GAS - COAL) * 200, rel=1e-3)
    assert windows["rounds"].max() < 6

    n.export_to_netcdf(tmp_path / "n.nc")
    pd.testing.assert_frame_equal(pro.kept_margin(pypsa.Network(tmp_path / "n.nc")), kept)
    pro.optimize_with_rolling_horizon(n, snapshots=n.snapshots[:2], progress=False)
    assert pro.kept_margin(n).index.tolist() == [2]


@pytest.mark.parametrize(("target", "price"), [(200, 5), (1e7, 0.01)])
@either
def test_a_margin_that_costs_more_than_its_price_is_not_bought(target, price):
    n = weak_town()
    with pytest.warns(UserWarning, match="falls short"):
        _, kept = keep(n, target, margin_price=price)
    assert_allclose(kept["margin_mw"], LIMIT - LOAD, rtol=1e-4)
    assert n.objective == pytest.approx(COAL * LOAD.sum())


@either
def test_an_hour_that_nothing_can_mend_is_listed():
    n = weak_town([200, 1200], gas=False)
    with pytest.warns(UserWarning, match=r"1 by 100 MW \(no AC solution\)"):
        _, kept = keep(n, 100)
    assert kept["held"].tolist() == [True, False]


@slow
@pytest.mark.parametrize(
    "stability",
    [
        {"v_min": 0.9},
        {"contingencies": iter(["south"]), "method": "stepping", "step": 0.02},
        {"pattern": {"load": "town", "generation": "plant"}, "distributed_slack": False},
        {"p_limits": True, "more_patterns": ["NEM"], "workers": 1},
    ],
    ids=lambda options: next(iter(options)),
)
@either
def test_the_margin_is_the_one_that_the_options_define(stability):
    n = weak_town()
    pro.optimize_with_rolling_horizon(n, min_margin_mw=200, stability=stability, progress=False)
    stability = stability | ({"contingencies": ["south"]} if "step" in stability else {})
    found = pro.assess_stability(n, progress=False, **stability)["margin_mw"]
    assert_allclose(pro.kept_margin(n)["margin_mw"], found)
    assert found.iloc[1:].between(200, 210).all()


@slow
@either
def test_a_hook_a_quadratic_cost_and_periods_with_their_own_grids():
    n = weak_town([400, 450], marginal_cost_quadratic=0.01)
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 0.5]
    n.add("Line", "new", bus0="plant", bus1="town", x=10, s_nom=5000, build_year=2040, lifetime=50)

    def hook(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="gas") >= 10, name="must_run")

    _, kept = keep(n, 200, 3, 1, extra_functionality=hook, multi_investment_periods=True)
    just_held(kept, slice(2))
    expected = [*needed(LOAD[1:], 200), 10, 10]
    assert_allclose(n.c.generators.dynamic.p["gas"], expected, atol=1)


@slow
@newest
def test_a_chosen_phase_shift_is_assessed_as_chosen():
    n = weak_town()
    shifter = {"x": 0.3, "s_nom": 100, "phase_shift_min": 5, "phase_shift_max": 6}
    n.add("Transformer", "shifter", bus0="plant", bus1="town", s_max_pu=10, **shifter)
    just_held(keep(n, 350)[1], slice(1, None))


def without_lines(n):
    n.remove("Line", ["north", "south"])
    n.add("Link", "dc", bus0="plant", bus1="town", p_nom=900)


@pytest.mark.parametrize(
    ("options", "spoil", "message"),
    [
        ({"min_margin_mw": -1}, None, "min_margin_mw is -1"),
        ({"min_margin_mw": np.nan}, None, "min_margin_mw is nan"),
        ({"min_margin_mw": True}, None, "must be a number"),
        ({"min_margin_mw": "6 GW"}, None, "but is '6 GW'"),
        ({"min_margin_mw": [1, 2]}, None, "2 values for 3 snapshots"),
        ({"min_margin_mw": pd.Series([1, 2])}, None, "no value for snapshot 2"),
        ({"min_margin_mw": pd.Series([1, None, 2])}, None, "nan in snapshot 1"),
        ({"min_margin_mw": pd.Series(1, [0, 1, 1, 2])}, None, "snapshot 1 twice"),
        ({"min_margin_mw": None, "stability": {"v_min": 0.9}}, None, "without min_margin_mw"),
        ({"margin_price": 0}, None, "margin_price is 0"),
        ({"margin_price": np.inf}, None, "margin_price is inf"),
        ({"stability": "n-1"}, None, "Give a dict"),
        ({"stability": {"vmin": 0.9}}, None, "'vmin' is no option"),
        ({"stability": {"v_min": 90}}, None, "v_min is 90"),
        ({"stability": {"workers": 0}}, None, "workers"),
        ({"stability": {"pattern": "SA/VIC"}}, None, "neither a region"),
        ({"stability": {"pattern": {"load": "plant"}}}, None, "does not load"),
        ({"stability": {"pattern": "pv"}}, None, "margin of added demand"),
        ({"stability": {"exclude": ["west"]}}, None, "west"),
        ({"stability": {"capability": {"oil": [[0, -1, 1]]}}}, None, "'oil'"),
        ({}, without_lines, "needs an AC power flow"),
        ({}, lambda n: n.set_scenarios({"dry": 0.5, "wet": 0.5}), "has scenarios"),
    ],
)
@either
def test_bad_input_is_refused_before_anything_changes(options, spoil, message):
    n = weak_town()
    if spoil:
        spoil(n)
    with pytest.raises(pro.InputError, match=message):
        pro.optimize_with_rolling_horizon(n, **{"min_margin_mw": 200} | options)
    assert n.c.generators.dynamic.p.empty
    assert not n.meta
    with pytest.raises(pro.InputError, match="no results of keeping a margin"):
        pro.kept_margin(n)


@either
def test_the_windows_before_a_failure_keep_their_report():
    n = weak_town([400, 1e6])
    with pytest.raises(pro.SolveError, match="window 2"):
        keep(n, 200, 1, 0)
    just_held(pro.kept_margin(n))
