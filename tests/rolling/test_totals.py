"""Many homes as total schedules, against the full model and a plain LP of each home."""

import logging

import numpy as np
import pandas as pd
import pypsa
import pytest
from scipy.optimize import linprog
from weak_town import keep, weak_town

import pypsa_prosumer as pro
from pypsa_prosumer.rolling.totals.answers import AllAnswers

pytestmark = pytest.mark.either_stack

AGG = "ProsumerAggregator"


def two_towns(homes=12, hours=24, committable=False, **attrs):
    """Different homes on both sides of a line that is congested in the evening."""
    rng = np.random.default_rng(1)
    n = pypsa.Network(snapshots=pd.date_range("2030", periods=hours, freq="h"))
    hour, names = n.snapshots.hour.to_numpy()[:, None], [f"home {k}" for k in range(homes)]
    n.add("Bus", ["north", "south"], region="all")
    n.add("Line", "line", bus0="north", bus1="south", x=0.1, s_nom=32)
    n.add("Load", "works", bus="south", p_set=30 + 8 * np.sin(hour[:, 0] / 4))
    n.add(
        "Generator",
        [f"plant {k}" for k in range(8)],
        bus=["north"] * 4 + ["south"] * 4,
        carrier="coal",
        p_nom=13,
        marginal_cost=10 + 2.0 * np.arange(8) ** 2,
        **({"committable": True, "p_min_pu": 0.4, "start_up_cost": 150} if committable else {}),
    )
    evening = 1 + 2 * np.exp(-((hour - rng.normal(19, 1.5, homes)) ** 2) / 8)
    sun = np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * rng.uniform(0.6, 1, (hours, homes))
    size, share = rng.uniform(2, 8, homes), 12 / homes
    given = {
        "demand": pd.DataFrame(
            share * evening * rng.uniform(0.5, 1.5, sun.shape), n.snapshots, names
        ),
        "pv_p_max_pu": pd.DataFrame(sun, n.snapshots, names),
        "pv_p_nom": share * rng.uniform(2, 4, homes),
        "battery_e_nom": share * size,
        "battery_p_nom": share * size / 2,
        "efficiency_store": 0.9,
        "import_tariff": 300.0,
        "export_tariff": 0.0,
        "export_p_nom": share * 2,
    }
    n.add(AGG, names, bus=["north", "south"] * (homes // 2), **given | attrs)
    return n


def market(n, snapshots):
    pro.extra_functionality(n, snapshots)
    pro.add_spinning_reserve(n, snapshots, 0.1, carriers=["coal"], shortfall_price=500)
    pro.add_losses(n, snapshots, 0.05)


def roll(n, horizon=24, overlap=0, **options):
    options = {"extra_functionality": market, "progress": False, "totals": True} | options
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, **options)


def least_bill(n, name):
    """The variables are import, export, curtailment, charging, discharging and the charge."""
    c, count = n.c.prosumer_aggregators, len(n.snapshots)
    home, one, none = c.static.loc[name], np.eye(count), np.zeros((count, count))
    pv = home["pv_p_nom"] * c.dynamic["pv_p_max_pu"][name].to_numpy()
    rows = np.block(
        [
            [one, -one, -one, -one, one, none],
            [none, none, none, -0.9 * one, one, one - np.eye(count, k=-1)],
        ]
    )
    most = [np.inf, home["export_p_nom"], pv, *home[["battery_p_nom"] * 2 + ["battery_e_nom"]]]
    upper = np.concatenate([np.broadcast_to(limit, count) for limit in most])
    rhs = np.r_[c.dynamic["demand"][name] - pv, np.zeros(count)]
    cost = np.repeat([300, 0, 0, 0, 0, 0], count)
    return linprog(cost, A_eq=rows, b_eq=rhs, bounds=[(0, most) for most in upper]).fun


def test_cost_prices_and_each_bill_are_those_of_the_full_model():
    n, full = two_towns(), two_towns()
    window = roll(n, totals_gap=1e-9).iloc[0]
    full.optimize(extra_functionality=market, log_to_console=False)
    assert n.objective == pytest.approx(full.objective, rel=1e-8)
    assert window["totals_gap"] < 1e-8
    prices = n.buses_t.marginal_price
    assert (prices["south"] > prices["north"] + 1).any()
    assert prices.to_numpy() == pytest.approx(full.buses_t.marginal_price.to_numpy(), abs=1e-3)
    bills = pro.bills(n)["total"]
    assert bills.tolist() == pytest.approx([least_bill(n, name) for name in bills.index])
    assert n.c.prosumer_aggregators.dynamic["lambda_power"].notna().all(axis=None)

    early = roll(n, totals_gap=0.5).iloc[0]
    assert early["bound"] <= full.objective < early["cost"] <= 2 * early["bound"]
    assert early["totals_gap"] == pytest.approx(1 - early["bound"] / early["cost"])
    assert pro.bills(n)["total"].tolist() == pytest.approx(bills.tolist())


@pytest.mark.slow
def test_whole_units_get_the_optimum_and_a_true_bound():
    n, full = (two_towns(committable=True) for _ in range(2))
    for network in (n, full):
        network.set_snapshots(network.snapshots[14:22])
    full.optimize(extra_functionality=market, log_to_console=False, mip_rel_gap=1e-6)
    for commitment, excess in (("integer", 2e-4), ("rounded", 0.1)):
        window = roll(n, commitment=commitment).iloc[0]
        assert window["bound"] * (1 - 1e-6) <= full.objective <= window["cost"] * (1 + 1e-6)
        assert window["cost"] <= full.objective * (1 + excess)
        assert window["gap"] < 50 * excess
        assert n.generators_t.status.round(6).isin([0, 1]).all(axis=None)


@pytest.mark.slow
def test_cars_and_a_demand_charge_carry_over_between_windows_and_calls():
    found = []
    for totals in (True, False):
        n = two_towns(hours=48, demand_charge=[0, 0, 900.0] * 4)
        away = n.snapshots.hour.isin(range(8, 18))
        car = {"p_nom": 2, "e_nom": 12, "p_min_pu": away - 1.0, "outflow": 0.6 * away}
        for name in ("home 0", "home 1", "home 2"):
            n.add("ProsumerStore", f"car of {name}", aggregator=name, p_max_pu=0, **car)
        options = {"totals": totals, "reuse_model": True}
        cost = roll(n, 36, 24, stop=n.snapshots[24], **options)["cost"].sum()
        cost += roll(n, 36, 24, start=n.snapshots[24], **options)["cost"].sum()
        cars = n.c.prosumer_stores.dynamic
        steps = (cars["p_store"] - cars["outflow"]).cumsum()
        assert cars["state_of_charge"].to_numpy() == pytest.approx(steps.to_numpy(), abs=1e-6)
        found.append((cost, *pro.bills(n)["total"]))
    assert found[0] == pytest.approx(found[1], rel=5e-3)


def test_a_market_that_is_feasible_only_with_the_homes_help():
    n = two_towns(behaviour="central")
    n.remove("Generator", ["plant 6", "plant 7"])
    n.generators["p_nom"] = [13, 13, 13, 13, 6.5, 6.5]
    full = n.copy()
    full.optimize(extra_functionality=pro.extra_functionality, log_to_console=False)
    roll(n, extra_functionality=pro.extra_functionality)
    assert n.objective == pytest.approx(full.objective, rel=1e-5)
    n.generators["p_nom"] = 3.0
    with pytest.raises(pro.SolveError, match="window 1.*infeasible"):
        roll(n, extra_functionality=pro.extra_functionality)


def one_battery(n, snapshots):
    pro.extra_functionality(n, snapshots)
    n.model.add_constraints(n.model[f"{AGG}-p_store"].sel(name="home 5") <= 9, name="mine")


def all_imports(n, snapshots):
    pro.extra_functionality(n, snapshots)
    n.model.add_constraints(n.model[f"{AGG}-p_import"] <= 9, name="mine")


@pytest.mark.parametrize(
    ("options", "attrs", "named"),
    [
        ({"extra_functionality": one_battery}, {}, "hook fails.*p_store"),
        ({"extra_functionality": all_imports}, {}, "constraint 'mine'"),
        ({}, {"backstop_price": 100}, "'home 0' has backstop_price"),
        ({"io_api": "direct"}, {}, "HiGHS"),
    ],
)
def test_what_totals_cannot_stand_for_is_refused_by_name(options, attrs, named):
    with pytest.raises(pro.InputError, match=f"totals is True.*{named}.*leave out totals"):
        roll(two_towns(hours=4, **attrs), **options)


@pytest.mark.slow
def test_many_homes_are_summed_unasked_unless_a_hook_needs_them(caplog):
    n = two_towns(homes=420)
    assert "totals_gap" in roll(n, totals=None, extra_functionality=pro.extra_functionality)
    cost = n.objective
    with caplog.at_level(logging.INFO, "pypsa_prosumer"):
        assert "totals_gap" not in roll(n, totals=None, extra_functionality=all_imports)
    assert "constraint 'mine'" in caplog.text
    assert cost == pytest.approx(n.objective, rel=1e-5)


def test_a_schedule_that_is_not_a_homes_own_is_never_written(monkeypatch):
    def idle(self, weights):
        x = {name: 0 * values for name, values in mix(self, weights).items()}
        return x | {"p_import": self.fleet.demand + 0, "pv_curtailment": self.fleet.pv + 0}

    mix, n = AllAnswers.mix, two_towns()
    monkeypatch.setattr(AllAnswers, "mix", idle)
    with pytest.raises(pro.SolveError, match="'home 0' has a bill of.*own optimum"):
        roll(n, extra_functionality=pro.extra_functionality)
    assert n.generators_t.p.empty


@pytest.mark.slow
def test_a_margin_is_kept_with_the_batteries_in_the_totals():
    costs = []
    for totals in (True, False):
        n = weak_town((200, 400, 450, 200))
        battery = {"battery_p_nom": 20, "efficiency_store": 0.9, "behaviour": "central"}
        n.add(AGG, ["a", "b"], bus="town", demand=20, battery_e_nom=[20, 40], **battery)
        assert keep(n, 200, 4, 0, commitment="relaxed", totals=totals)[1]["held"].all()
        assert n.c[AGG].dynamic["p_dispatch"].sum().min() > 10
        costs.append(n.objective)
    assert costs[0] == pytest.approx(costs[1], rel=1e-3)
