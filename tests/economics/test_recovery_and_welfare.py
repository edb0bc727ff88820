"""Cost recovery, the whole cost and the value of a virtual power plant, on known answers."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, solve

import pypsa_prosumer as pro

pytestmark = [pytest.mark.either_stack, pytest.mark.filterwarnings("ignore:ProsumerAggregator")]


def street(sun=(1.0, 0.0), buyers=(True, False)):
    """Two homes over a day. PV at 1,800 pays once energy costs more than 150."""
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01 06:00", periods=2, freq="12h"))
    n.snapshot_weightings *= 12
    n.add("Bus", "town")
    n.add("Generator", "coal", bus="town", p_nom=10, marginal_cost=60)
    for name, buys in zip(("owners", "tenants"), buyers, strict=True):
        n.add(
            AGG,
            name,
            bus="town",
            demand=1,
            import_tariff=100,
            pv_p_max_pu=list(sun),
            pv_p_nom_extendable=buys,
            pv_capital_cost=1800,
        )
    return n


@pytest.mark.parametrize(
    ("shape", "level", "paid"),
    [
        ({"import_tariff": 1}, 100, [1200, 2400]),
        ({"fixed_charge": 1}, 1800, [1800, 1800]),
        ({"demand_charge": 1}, 1800, [1800, 1800]),
        ({"import_tariff": 1, "fixed_charge": 24}, 37.5, [1800, 1800]),
        ({"import_tariff": pd.Series([0, 1])}, 150, [1800, 1800]),
        ({"import_tariff": 1, "aggregators": "tenants"}, 150, [0, 3600]),
    ],
)
def test_each_shape_collects_the_cost(shape, level, paid):
    n = street()
    found = pro.recover_cost(n, 3600, **shape)
    assert (found.level, found.death_spiral) == (pytest.approx(level), False)
    assert found.bills["network"].tolist() == pytest.approx(paid)
    assert found.bills["network_share"].sum() == pytest.approx(1)
    retail = 100 * 12 * found.network.c[AGG].dynamic["p_import"].sum()
    assert (found.bills["total"] - retail).tolist() == pytest.approx(paid)
    assert n.c[AGG].dynamic["p"].empty
    assert n.c[AGG].static["import_tariff"].tolist() == [100, 100]


def test_a_death_spiral_is_recognised():
    with pytest.warns(UserWarning, match="death spiral.*fixed_charge"):
        found = pro.recover_cost(street((1.0, 0.2), (True, True)), 15_000, import_tariff=1)
    assert (found.level, found.death_spiral) == (np.inf, True)
    assert found.rounds["level"].is_monotonic_increasing
    assert found.rounds["revenue"].max() < 15_000
    assert "death spiral" in pro.plot.cost_recovery(found)[0].get_title()
    plt.close("all")


@pytest.mark.parametrize(
    ("cost", "shape", "message"),
    [
        (100, {}, "no level of it can collect"),
        (-1, {"fixed_charge": 1}, "cost is -1"),
        (100, {"import_tariff": -1}, "import_tariff is -1"),
        (100, {"fixed_charge": 1, "aggregators": "shops"}, "'shops' is not a ProsumerAggregator"),
    ],
)
def test_what_cannot_be_recovered_is_refused(cost, shape, message):
    with pytest.raises(pro.InputError, match=message):
        pro.recover_cost(street(), cost, **shape)


@pytest.mark.slow
def test_nine_real_homes(reference_data):
    load, pv = (
        pd.read_csv(reference_data / "homes" / f"{kind}_kW.csv", index_col=0).iloc[1000:1336, :9]
        for kind in ("load", "pv")
    )
    n = pypsa.Network(snapshots=load.index)
    n.add("Bus", "b")
    buys = np.arange(9) < 6
    sizing = {
        "pv_p_nom_extendable": buys,
        "battery_e_nom_extendable": buys,
        "pv_capital_cost": 6,
        "battery_capital_cost": 2.5,
    }
    battery = {
        "cyclic_state_of_charge": True,
        "efficiency_store": 0.95,
        "efficiency_dispatch": 0.95,
    }
    n.add(
        AGG,
        load.columns,
        bus="b",
        demand=load,
        pv_p_max_pu=(pv / pv.max()).fillna(0),
        import_tariff=0.1,
        **sizing,
        **battery,
    )
    found = pro.recover_cost(n, 300, import_tariff=1)
    assert found.level == pytest.approx(0.127193, abs=6e-7)
    assert 300 / load.sum().sum() == pytest.approx(0.093781, abs=6e-7)  # if nobody bought anything


def test_a_planner_prices_the_distortion_of_a_tariff():
    n = street()
    n.c[AGG].static["import_tariff"] = 300.0
    assert pro.whole_cost(solve(n)).tolist() == pytest.approx([36 * 60, 1800, 0, 3960])
    plan = pro.planner_benchmark(n)
    assert pro.whole_cost(plan).tolist() == pytest.approx([48 * 60, 0, 0, 2880])
    assert pro.bills(plan)["total"].tolist() == pytest.approx([7200, 7200])

    gains, losses = pro.plot.winners_and_losers(plan, n).patches
    assert gains.get_data().values.tolist() == pytest.approx([-1800, 0])
    assert (gains.get_label(), losses.get_label()) == ("50% of homes gain", "0% of homes lose")
    price, demand = pro.plot.price_and_demand({"tariff": n, "planner": plan})
    assert [line.get_ydata()[0] for line in demand.lines] == pytest.approx([1, 2])
    assert price.lines[0].get_ydata() == pytest.approx(60)
    plt.close("all")


def test_control_saves_more_than_it_costs_the_homes():
    n = pypsa.Network(snapshots=range(2))
    n.add("Bus", "town")
    n.add("Load", "city", bus="town", p_set=[20, 60])
    n.add("Generator", ["coal", "gas"], bus="town", p_nom=50, marginal_cost=[30, 500])
    battery = {"battery_p_nom": [5, 0], "battery_e_nom": [5, 0], "efficiency_store": 0.8}
    n.add(AGG, ["members", "tenants"], bus="town", demand=4, import_tariff=300, **battery)
    value = pro.vpp_value(n, slack=[0.05, np.inf])
    # Each MWh moved to the evening loses 0.25 MWh at 300, and saves 500 - 30 / 0.8.
    moved = np.array([0, 0.05 * 2400 / 75, 4])
    assert value.summary["saving"].tolist() == pytest.approx(462.5 * moved)
    assert value.summary["surplus"].tolist() == pytest.approx(387.5 * moved)
    assert value.payments.to_numpy() == pytest.approx(np.outer(75 * moved, [1, 0]))
    assert n.c[AGG].dynamic["p"].empty
