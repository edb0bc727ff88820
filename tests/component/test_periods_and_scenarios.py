"""Investment periods and stochastic scenarios, against the same systems in native components."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pypsa
import pytest
from regional_networks import (
    AGG,
    SUN,
    assert_close,
    assert_same_aggregators,
    regions,
    series,
    solved,
    twin,
)
from small_networks import four_hours, result

import pypsa_prosumer as pro

MULTI = {"multi_investment_periods": True}


def planning_model():
    """One fleet retires, one is built later, and gas is built as needed."""
    n = regions("central", periods=[2030, 2040], meshed=False)
    n.investment_period_weightings["objective"] = [10, 6]
    n.snapshot_weightings[["objective", "generators"]] = 8760 / 6  # representative half-hours
    n.c[AGG].static.loc["hills", ["build_year", "lifetime"]] = 2020, 15
    n.c[AGG].static.loc["west", ["build_year", "state_of_charge_initial"]] = 2035, 0
    n.c.generators.static.loc["gas", ["p_nom", "p_nom_extendable", "capital_cost"]] = 0, True, 9e4
    return n


@pytest.fixture(scope="module")
def planned():
    return solved(planning_model(), **MULTI)


def test_periods_cost_what_native_components_cost(planned):
    native = solved(twin(planning_model()), **MULTI)
    assert_close(planned.objective, native.objective)
    assert_close(planned.c.generators.static.p_nom_opt, native.c.generators.static.p_nom_opt[:3])


def test_an_aggregator_counts_only_within_its_lifetime(planned):
    drawn = series(planned).p.abs().groupby(level="period").sum()
    assert (drawn > 0).to_dict() == {
        "west": {2030: False, 2040: True},
        "hills": {2030: True, 2040: False},
    }
    assert_close(planned.statistics.installed_capacity()[[2030, 2040]].loc[AGG], [[55, 190]])
    assert_close(planned.statistics.energy_balance().sum(), 0, atol=1e-3)
    assert_close(planned.c.buses.dynamic.p.sum(axis=1), 0)


def test_periods_in_native_components(planned):
    native = solved(pro.to_native(planned), extra_functionality=None, **MULTI)
    assert_close(native.objective, planned.objective)


def test_each_period_is_the_aggregators_own_problem():
    n = four_hours(standing_loss=0.05)
    n.set_investment_periods([2030, 2040])
    flat = nullcontext()
    if hasattr(pypsa.options, "optimization"):  # newer models can do without a MultiIndex
        flat = pypsa.option_context("optimization.model_snapshot_index", "flat")
    with flat:
        solved(n, **MULTI)
    assert_close(n.objective, 2 * 5405)
    assert_close(result(n, "p"), 2 * [10, 0, 0.5, 10])
    assert_close(pro.self_consumption(n).optimum_import, 2 * 20.5)


def stochastic_model():
    """Scenarios in no alphabetical order, and an aggregator that is added after them."""
    n = regions(meshed=False)
    n.add("Line", "ring", bus0="NSW", bus1="VIC", x=1, r=1, s_nom=50)
    n.c.links.static.loc["VNI", "p_nom"] = 100
    n.set_scenarios({"sunny": 0.7, "dull": 0.3})
    sizes = {"pv_p_nom": 30, "battery_p_nom": 10, "battery_e_nom": 10, "standing_loss": 0.01}
    n.add(AGG, "coast", bus="QLD", carrier="prosumers", demand=12, pv_p_max_pu=SUN, **sizes)
    series(n).pv_p_max_pu.loc[:, ("dull", "west")] = 0.3 * SUN
    n.c[AGG].static.loc[("dull", "coast"), ["demand", "battery_e_nom"]] = 17, 4
    return n


@pytest.fixture(scope="module")
def uncertain():
    return solved(stochastic_model())


def test_scenarios_cost_what_they_cost_one_by_one(uncertain):
    expected, unsolved = 0.0, stochastic_model()
    for scenario, weight in uncertain.scenario_weightings["weight"].items():
        one = solved(unsolved.get_scenario(scenario))
        expected += weight * one.objective
        assert_close(pro.self_consumption(uncertain).bill[scenario], pro.self_consumption(one).bill)
    assert_close(uncertain.objective, expected)


def test_scenarios_balance(uncertain):
    balance = uncertain.statistics.energy_balance()
    assert_close(balance.groupby(level="scenario").sum(), 0, atol=1e-4)
    assert (balance[AGG] < 0).all()
    for scenario in uncertain.scenarios:
        flow = uncertain.c.lines.dynamic.p0[scenario, "ring"]
        assert_close(uncertain.c.buses.dynamic.p[scenario][["NSW", "VIC"]].T, [flow, -flow])
        assert flow.abs().max() > 1
    assert_close(uncertain.statistics.installed_capacity(storage=True)[AGG].sum(), 75 + 69)


def test_scenarios_in_netcdf_and_in_native_components(uncertain, tmp_path):
    uncertain.export_to_netcdf(tmp_path / "n.nc")
    read = pypsa.Network(tmp_path / "n.nc")
    assert_same_aggregators(uncertain, read)
    native = pro.to_native(read)
    assert_close(native.c.storage_units.static.max_hours["dull", "coast battery"], 0.4)
    assert_close(native.statistics.energy_balance().groupby(level="scenario").sum(), 0, atol=1e-4)


def test_bad_input_names_its_scenario(uncertain):
    n = uncertain.copy()
    series(n).demand.loc[n.snapshots[2], ("dull", "west")] = np.nan
    with pytest.raises(pro.InputError, match=r"\('dull', 'west'\): demand is nan at .* 11:00"):
        solved(n)


def test_a_fleet_grows_by_split_loads_and_total_demand_stays():
    n = regions(periods=[2030, 2040, 2050])
    n.remove(AGG, ["west", "hills"])
    n.add("Load", "smelter", bus="VIC", p_set=80, q_set=60)
    before = {k: n.get_switchable_as_dense("Load", k).sum(axis=1) for k in ("p_set", "q_set")}
    sun = pd.Series(SUN, n.timesteps)
    common = {"pv_p_max_pu": sun, "demand_is_gross": True}
    pro.split_loads(n, share=0.1, suffix=" early", build_year=2020, lifetime=25, **common)
    pro.split_loads(n, share=0.2, suffix=" late", build_year=2040, **common)

    demand = n.get_switchable_as_dense(AGG, "demand") * n.c[AGG].get_activity_mask()
    reactive = demand * np.tan(np.arccos(n.c[AGG].static.power_factor))
    for attr, moved in (("p_set", demand), ("q_set", reactive)):
        left = n.get_switchable_as_dense("Load", attr)
        assert_close(left.sum(axis=1) + moved.sum(axis=1), before[attr])
    assert_close(n.c.loads.dynamic.p_set["smelter"].groupby(level="period").mean(), [72, 57.6, 64])
    assert_close(series(n).pv_p_max_pu["smelter late"], np.tile(SUN, 3))
