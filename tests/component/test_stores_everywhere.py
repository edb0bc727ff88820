"""Stores, sizes and the backstop in each of PyPSA's features."""

import pickle

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, STORE, solve

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa.internals import drop_model

SUN = [0, 1, 0.5, 0]


def two_buses():
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01 06:00", periods=4, freq="4h"))
    n.snapshot_weightings *= 4
    n.add("Bus", ["city", "farm"], v_nom=66, x=[0, 1])
    n.add("Line", "tie", bus0="city", bus1="farm", x=2, r=0.2, s_nom=100, length=1)
    n.add(
        "Generator", "coal", bus="city", p_nom=100, p_min_pu=0.1, marginal_cost=30, control="Slack"
    )
    n.add("Load", "works", bus="city", p_set=12)
    home = {"demand": 2, "pv_p_max_pu": SUN, "efficiency_store": 0.9, "demand_charge": 3}
    n.add(AGG, "rich", bus="city", pv_p_nom_extendable=True, pv_capital_cost=5, **home)
    sells = {"export_p_nom": 30, "export_tariff": 0.5, "backstop_price": 70}
    n.add(AGG, "rural", bus="farm", pv_p_nom=20, import_p_nom=[9, 9, 8, 9], **home | sells)
    pro.add_evs(n, "rural", cars=500, discharge_kw=3)
    pro.add_hot_water(n, "rural", homes=500, cop=pd.Series([2.5, 3, 4, 3], n.snapshots))
    return n


@pytest.fixture(scope="module")
def shared():
    n = solve(two_buses())
    drop_model(n, None)
    assert n.c[AGG].dynamic["pv_backstop"]["rural"].sum() > 1
    assert n.c[AGG].static.at["rich", "pv_p_nom_opt"] == pytest.approx(2)
    return n


def assert_same(n, other):
    for name in (AGG, STORE):
        a, b = n.c[name], other.c[name]
        loose = {"check_dtype": False, "check_index_type": False, "check_column_type": False}
        pd.testing.assert_frame_equal(a.static, b.static, check_like=True, **loose)
        for attr, table in a.dynamic.items():
            if a.defaults.at[attr, "static"]:
                table, theirs = (k.get_switchable_as_dense(name, attr) for k in (n, other))
            else:
                theirs = b.dynamic[attr].reindex(columns=table.columns)
            assert theirs.to_numpy() == pytest.approx(table.to_numpy(), nan_ok=True), attr


@pytest.mark.parametrize("kind", ["netcdf", "csv_folder", "excel"])
def test_files_keep_inputs_and_results(shared, kind, tmp_path):
    if kind == "excel":
        pytest.importorskip("openpyxl")
        pytest.importorskip("python_calamine")
    path = tmp_path / {"netcdf": "n.nc", "csv_folder": "n", "excel": "n.xlsx"}[kind]
    getattr(shared, f"export_to_{kind}")(path)
    read = pypsa.Network(path)
    assert_same(shared, read)
    pd.testing.assert_frame_equal(pro.bills(read), pro.bills(shared), check_index_type=False)

    read.remove(STORE, read.c[STORE].names)
    getattr(read, f"export_to_{kind}")(path)
    assert pypsa.Network(path).c[STORE].static.empty


def test_copies_slices_and_names(shared):
    assert_same(shared, shared.copy())
    assert_same(two_buses(), pickle.loads(pickle.dumps(two_buses())))
    later = shared.copy(snapshots=shared.snapshots[2:])
    assert pro.self_consumption(later).notna().all().drop("cycles").all()
    assert shared.slice_network("city").c[STORE].static.empty
    assert len(shared.slice_network("farm").c[STORE].dynamic["outflow"].columns) == 2
    n = shared.copy()
    n.rename_component_names(AGG, rural="country")
    n.rename_component_names(STORE, **{"rural EVs": "utes"})
    assert n.c[STORE].static.at["utes", "aggregator"] == "country"
    assert pro.bills(n).to_numpy() == pytest.approx(pro.bills(shared).to_numpy())
    both = pypsa.NetworkCollection([shared, n], index=pd.Index(["old", "new"], name="case"))
    assert both.prosumer_stores_t.p_store.shape == (4, 4)


@pytest.mark.slow
def test_clustering_takes_the_stores_along(shared):
    # PyPSA 1.4 fails on a clustering that leaves no line, so each bus is a cluster.
    busmap = shared.c.buses.names.to_series() + " cluster"
    merged = shared.copy().cluster.spatial.cluster_by_busmap(busmap)
    assert solve(merged).objective == pytest.approx(shared.objective)
    coarse = two_buses().cluster.temporal.resample("8h")
    energy = [
        k.c[STORE].dynamic["outflow"].T @ k.snapshot_weightings["stores"] for k in (coarse, shared)
    ]
    assert energy[0].tolist() == pytest.approx(energy[1].tolist())


def test_statistics_figures_and_power_flow(shared):
    n = shared.copy()
    n.consistency_check(strict=["prosumer_aggregators", "time_series_power_attrs"])
    assert n.statistics.energy_balance().sum() == pytest.approx(0, abs=1e-4)
    assert n.statistics()["Operational Expenditure"].sum() == pytest.approx(n.objective)
    assert n.statistics.optimal_capacity()[AGG].sum() == pytest.approx(22)

    table, series = pro.plot.power_balance(n), n.c[STORE].dynamic
    drawn = (series["p_store"] - series["p_dispatch"]).sum(axis=1)
    assert table["prosumer_demand"].to_numpy() == pytest.approx(4 + drawn)
    assert table["prosumer_stores"].to_numpy() == pytest.approx(drawn)
    labels = pro.plot.prosumers(n).get_legend_handles_labels()[1]
    assert {"PV switched off", "without cars and tanks"} <= set(labels)

    plain, p = pro.to_native(n), n.c[AGG].dynamic["p"]["rural"].to_numpy(copy=True)
    assert plain.c.loads.static.at["rural EVs store", "carrier"] == "EV"
    for network in (n, plain):
        network.pf()
        assert -network.c.lines.dynamic["p1"]["tie"].to_numpy() == pytest.approx(p, abs=1e-5)
    with pytest.raises(pro.InputError, match="no solved dispatch"):
        two_buses().pf()
    n = shared.copy()
    pro.add_evs(n, "rich", cars=1)
    with pytest.raises(pro.InputError, match="'rich EVs'.*solved without this store"):
        n.pf()


@pytest.mark.slow
def test_ac_conversion_draws_what_the_meter_shows(shared):
    pp = pytest.importorskip("pandapower")
    net = pro.to_pandapower(shared, shared.snapshots[1])
    pp.runpp(net, numba=False)
    drawn = net.res_bus["p_mw"][net.bus["name"] == "farm"].item()
    assert drawn == pytest.approx(shared.c[AGG].dynamic["p"]["rural"].iloc[1])


def street(snapshots):
    n = pypsa.Network(snapshots=snapshots)
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=99, marginal_cost=10)
    return n


BUYS = {"bus": "town", "demand": 4, "pv_p_nom_extendable": True, "pv_p_max_pu": 0.5}


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.slow
def test_households_buy_before_they_know_the_scenario(windows):
    """A MW of PV saves 2 a day in the sun, which has a chance of 0.7, and 0.4 under cloud."""
    n = street(range(4))
    n.add(AGG, "homes", pv_capital_cost=1, demand_charge=1e-3, **BUYS)
    n.add(AGG, "wary", pv_capital_cost=1.6, import_slack_pu=0.01, **BUYS)
    n.set_scenarios({"sun": 0.7, "cloud": 0.3})
    pro.add_evs(n, "homes", cars=0)
    n.add(STORE, "tank", aggregator="wary", p_nom=9, e_nom=9, outflow=1)
    n.c[AGG].static.loc["cloud", "pv_p_max_pu"] = 0.1
    n.c[STORE].static.loc[("cloud", "tank"), "outflow"] = 2.0
    if windows:
        pro.optimize_with_rolling_horizon(n, 2, 0, progress=False)
    else:
        solve(n)
    # With slack, the operator has the wary buy a little, at a loss of 0.08 for each MW.
    bought = 0 if windows else 0.01 * (0.7 * 20 + 0.3 * 24) / 0.08
    assert n.c[AGG].static["pv_p_nom_opt"].tolist() == pytest.approx([8, bought] * 2)
    drawn = [0, 20 - 2 * bought, 12.8, 24 - 0.4 * bought]
    assert n.c[AGG].dynamic["p"].sum().tolist() == pytest.approx(drawn)
    assert n.objective == pytest.approx(10 * np.dot([0.7, 0.7, 0.3, 0.3], drawn))
    assert pro.bills(n)["energy"].tolist() == pytest.approx(drawn)
    assert n.c[STORE].dynamic["p_store"].sum()[:, "tank"].tolist() == pytest.approx([4, 8])


def test_a_scenario_can_be_taken_from_a_network_without_prosumers():
    n = street(range(2))
    n.set_scenarios(["a", "b"])
    one = n.get_scenario("a")
    assert one.c[AGG].static.index.nlevels == one.c[STORE].static.index.nlevels == 1


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.slow
def test_one_size_serves_all_investment_periods(windows):
    """PV saves 1 in the first period and 3 in the second, which counts half, and costs 1.5."""
    n = street(pd.MultiIndex.from_product([[2030, 2040], range(2)]))
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 0.5]
    tariff = {"import_tariff": [1, 1, 3, 3], "demand_charge": 1e-3}
    n.add(AGG, ["yes", "no"], pv_capital_cost=[1.5, 1.8], **BUYS)
    n.c[AGG].dynamic["import_tariff"] = pd.DataFrame(
        dict.fromkeys(["yes", "no"], tariff["import_tariff"]), n.snapshots, dtype=float
    )
    n.c[AGG].static["demand_charge"] = tariff["demand_charge"]
    car = {"p_nom": 2, "e_nom": 9, "outflow": [0, 4, 0, 4], "state_of_charge_initial": 1}
    n.add(STORE, "new cars", aggregator="no", build_year=2040, **car)
    if windows:
        pro.optimize_with_rolling_horizon(n, 1, 0, progress=False, multi_investment_periods=True)
    else:
        solve(n, multi_investment_periods=True)
    assert n.c[AGG].static["pv_p_nom_opt"].tolist() == pytest.approx([8, 0])
    assert n.c[STORE].dynamic["p_store"]["new cars"].groupby(
        level=0
    ).sum().tolist() == pytest.approx([0, 3])
    assert n.objective == pytest.approx(10 * (8 + 0.5 * 11))
    assert pro.bills(n).at["yes", "capital"] == pytest.approx(2 * 1.5 * 8)
