"""The study's network, on the synthetic year."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pypsa
import pytest

from pypsa_prosumer import InputError
from pypsa_prosumer.networks import load_assumptions, nem14
from pypsa_prosumer.networks._nem14.assumptions import data_folder
from pypsa_prosumer.networks._nem14.synthetic import synthetic_year


@cache
def day(scenario, storage_hours=4):
    return nem14(scenario, storage_hours=storage_hours, start="2010-01-12", days=1)


def demand_by_region(n):
    region = n.c.buses.static["region"]
    both = [n.c.loads.dynamic["p_set"], n.c.prosumer_aggregators.dynamic["demand"]]
    return pd.concat(both, axis=1).T.groupby(region).sum().T


@pytest.mark.parametrize(
    ("scenario", "coal", "wind", "solar", "rooftop", "share"),
    [
        ("BAU", 39.36, 0, 0, 0, 0),
        ("ZP", 28.94, 21, 12, 0, 0),
        ("LP", 28.94, 21, 12, 5, 0.1),
        ("MP", 28.94, 21, 12, 10, 0.2),
        ("HP", 28.94, 21, 12, 20, 0.4),
    ],
)
@pytest.mark.either_stack
def test_scenarios_have_the_papers_fleet(scenario, coal, wind, solar, rooftop, share):
    n = day(scenario)
    gw = n.c.generators.static.groupby("carrier")["p_nom"].sum() / 1000
    assert gw["black coal"] + gw["brown coal"] == pytest.approx(coal, abs=0.04)  # whole units
    assert [gw["CCGT"] + gw["OCGT"], gw["hydro"]] == pytest.approx([5.22, 2.33], abs=0.005)
    assert [gw.get("wind", 0), gw.get("solar", 0)] == pytest.approx([wind, solar])
    assert n.c.generators.static["committable"].sum() == 14
    prosumers = n.c.prosumer_aggregators
    assert (len(n.c.buses.static), len(prosumers.static)) == (59, 28 if rooftop else 0)
    assert prosumers.static["pv_p_nom"].sum() == pytest.approx(rooftop * 1000)
    total = demand_by_region(day("BAU"))
    assert np.allclose(demand_by_region(n), total)
    assert prosumers.dynamic["demand"].sum().sum() == pytest.approx(share * total.sum().sum())


def test_demand_is_the_scaled_trace():
    found = demand_by_region(day("MP"))
    assert np.allclose(found, 1.33 * synthetic_year(2010)["demand"].loc[found.index, found.columns])


@pytest.mark.parametrize("hours", [0, 2, 4])
@pytest.mark.either_stack
def test_batteries_fill_in_two_hours(hours):
    total = day("MP", hours).c.prosumer_aggregators.static[["battery_e_nom", "battery_p_nom"]].sum()
    assert total.tolist() == pytest.approx([10_000 * hours, 5_000 * hours])


def test_station_is_one_generator_with_costs_for_all_units():
    station = day("BAU").c.generators.static.loc["BPS_2"]
    mw = 8 * 666.7
    assert (station["bus"], station["units"], station["min_up_time"]) == ("201", 8, 6)
    costs = station[["p_nom", "stand_by_cost", "start_up_cost", "marginal_cost"]]
    assert costs.tolist() == pytest.approx([mw, 8.18 * mw, 65 * mw, 28.45])


def test_says_that_it_is_synthetic():
    n = day("MP")
    assert n.name == "nem14 MP 4h (synthetic traces)"
    assert json.loads(json.dumps(n.meta))["synthetic"] is True


def test_period_is_a_slice_of_a_longer_one_with_the_same_sizes():
    year, part = nem14("MP", days=20), day("MP")
    assert part.snapshots.tolist() == pd.date_range("2010-01-12", periods=24, freq="h").tolist()
    for name, attr in (("generators", "p_max_pu"), ("prosumer_aggregators", "demand")):
        whole, some = year.components[name], part.components[name]
        pd.testing.assert_frame_equal(some.static, whole.static)
        assert np.array_equal(some.dynamic[attr], whole.dynamic[attr].loc[part.snapshots])


@pytest.mark.either_stack
def test_business_as_usual_sheds_nothing_at_the_peak():
    peak = synthetic_year(2010)["demand"].sum(axis=1).idxmax()
    n = nem14("BAU", start=peak, days=1 / 24)
    generators = n.c.generators.static
    generators[["committable", "p_min_pu"]] = [False, 0.0]
    generators[list(generators.filter(like="ramp_limit"))] = np.nan
    assert n.optimize() == ("ok", "optimal")
    assert n.c.generators.dynamic["p"].filter(like="load shedding").to_numpy().max() < 1e-6


@pytest.fixture(scope="module")
def published():
    return pypsa.Network(data_folder())


def test_folder_solves_to_the_published_voltages(published, reference_data):
    n = published.copy()
    n.lpf()
    n.pf(use_seed=True)
    buses = pd.read_csv(reference_data / "au14" / "buses.csv", dtype={"bus": str})
    expected = buses.query("case == 1").set_index("bus")["vm_pu"]
    found = n.c.buses.dynamic["v_mag_pu"].iloc[0][expected.index]
    assert found.tolist() == pytest.approx(expected.tolist(), abs=1e-5)


def test_reinforcement_divides_every_series_impedance(published):
    n = day("BAU")
    for network in (n, published):
        network.calculate_dependent_values()
    for name in ("lines", "transformers"):
        before = published.components[name].static[["x_pu", "r_pu"]]
        assert np.allclose(n.components[name].static.loc[before.index, before.columns], before / 3)
    svc = n.c.generators.static.loc["SVC 412"]
    assert (svc[["q_min_pu", "q_max_pu"]] * svc["p_nom"]).tolist() == pytest.approx([-990, 3300])


def test_overrides_from_a_file(tmp_path):
    (tmp_path / "mine.toml").write_text(
        "[prosumers]\nstanding_loss = 0.02\n[wind]\n102 = { weight = 21, trace = 'NSW_36' }"
    )
    n = nem14(days=1, assumptions=tmp_path / "mine.toml")
    assert set(n.c.prosumer_aggregators.static["standing_loss"]) == {0.02}
    assert n.c.generators.static.at["wind 102", "p_nom"] == pytest.approx(10_500)
    assert load_assumptions(n.meta["assumptions"]) == n.meta["assumptions"] != load_assumptions()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"scenario": "XP"}, "Choose from BAU, ZP, LP, MP, HP"),
        ({"storage_hours": -1}, "storage_hours is -1"),
        ({"start": "12/01/2010"}, "year-month-day"),
        ({"start": "2011-01-12"}, "the traces run hourly from 2010-01-01"),
        ({"start": "2010-12-30", "days": 3}, "leaves 2 from"),
        ({"days": 0}, "days is 0"),
        ({"traces": 2010}, "Give the path of a folder"),
        ({"assumptions": {"network": {"reinforcment": 2}}}, "Did you mean 'reinforcement'"),
        ({"assumptions": {"prosumers": {"efficiency_store": 95}}}, "not per cent"),
        ({"assumptions": {"wind": {999: {"weight": 1, "trace": "SA_32"}}}}, "names no bus"),
        ({"assumptions": {"wind": {205: {"trace": "TAS_40"}}}}, "synthetic year has no wind trace"),
        ({"assumptions": "absent.toml"}, "Cannot read absent.toml"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        nem14(**{"days": 1} | arguments)
