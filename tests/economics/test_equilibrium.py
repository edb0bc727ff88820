"""An equilibrium by its definition: at its prices, no home and no generator could do better."""

import os

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, solve
from two_stage import feasible_homes, network, own_optimum

import pypsa_prosumer as pro

either_stack = pytest.mark.either_stack
pytestmark = pytest.mark.filterwarnings("ignore:ProsumerAggregator")

SEEDS = range(*map(int, os.environ.get("PROSUMER_SEEDS", "0:1").split(":")))
SNAPSHOTS = pd.date_range("2030-01-31 21:00", periods=6, freq="h")
HOURS, MONTHS = np.ones(6), SNAPSHOTS.month


def spot_homes(rng, factors):
    """Random homes on the scale of the market's prices, a pair of spot factors for each."""
    homes = feasible_homes(rng, len(factors), HOURS, MONTHS, rules=True)
    for a, (buy, sell) in zip(homes, factors, strict=True):
        for attr in ("behaviour", "import_slack_pu", "backstop_price"):
            a.pop(attr, None)
        for attr in [k for k in a if k.endswith(("tariff", "_cost", "demand_charge"))]:
            a[attr] = 40 * a[attr]
        for charge in a["charges"]:
            charge["price"] *= 40
        a |= {"import_spot_factor": buy, "export_spot_factor": sell}
        a |= {"pv_p_nom_max": 30, "battery_e_nom_max": 30}
    return [a for a in homes if own_optimum(a, HOURS, MONTHS) is not None]


def assert_equilibrium(n, homes, rel):
    price = n.c.buses.dynamic["marginal_price"]["b"].to_numpy()
    table = pro.bills(n)
    for a, bill in zip(homes, table.itertuples(), strict=True):
        true = {
            f"{flow}_tariff": a[f"{flow}_tariff"] + a[f"{flow}_spot_factor"] * price
            for flow in ("import", "export")
        }
        best = own_optimum(a | true, HOURS, MONTHS)
        assert bill.total + bill.capital + bill.wear == pytest.approx(
            best, abs=rel * abs(bill.total) + 1e-4
        )
    plant, p = n.c.generators.static, n.c.generators.dynamic["p"]
    margin = np.outer(price, plant["sign"]) - plant["marginal_cost"].to_numpy()
    assert (margin * p).to_numpy() == pytest.approx(
        np.maximum(margin, 0) * plant["p_nom"].to_numpy(), abs=1e-4
    )
    assert n.objective == pytest.approx(p.sum() @ plant["marginal_cost"])
    assert n.objective == pytest.approx(n.statistics.opex().sum(), abs=1e-3)


@pytest.mark.parametrize("seed", SEEDS)
def test_equal_factors_take_one_solve(seed):
    rng = np.random.default_rng(seed)
    homes = spot_homes(rng, [(1, 1), (1, 1), (0.5, 0.5), (1.1, 1.1), (0, 0)])
    n = solve(network(homes, rng.uniform(-30, 40, 6), HOURS, SNAPSHOTS))
    assert_equilibrium(n, homes, 1e-7)
    assert pro.regret(n)["relative_regret"].max() < 1e-6


@either_stack
@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_any_mix_of_factors_takes_a_few_rounds(seed):
    rng = np.random.default_rng(seed)
    homes = spot_homes(rng, [(0, 1), (1, 0), (1.1, 1), (0, 0)])
    for a in homes:  # above any spot price, since export that pays more may leave no equilibrium
        a["import_tariff"] = a["import_tariff"] + 130 * (a["import_spot_factor"] == 0)
    n = network(homes, rng.uniform(0, 40, 6), HOURS, SNAPSHOTS)
    before = n.c[AGG].static.loc[:, :"q_set"].copy()
    rounds = pro.optimize_equilibrium(n)
    assert rounds["converged"].tolist() == [False] * (len(rounds) - 1) + [True]
    assert_equilibrium(n, homes, 1e-4)
    pd.testing.assert_frame_equal(n.c[AGG].static.loc[:, :"q_set"], before)


def evening_peak(days=1, **homes):
    """Coal at 30 up to 50 MW, then gas at 200. The homes' battery could fill the evening's gap."""
    n = pypsa.Network(snapshots=range(4 * days))
    n.add("Bus", "town")
    n.add("Load", "city", bus="town", p_set=[20, 25, 54, 30] * days)
    n.add("Generator", ["coal", "gas"], bus="town", p_nom=50, marginal_cost=[30, 200])
    home = {"demand": 2, "battery_p_nom": 10, "battery_e_nom": 10, "efficiency_store": 0.8}
    home |= {
        "export_p_nom": 20,
        "import_tariff": 10,
        "import_spot_factor": 1,
        "export_spot_factor": 1,
    }
    n.add(AGG, "homes", bus="town", **home | homes)
    return n


def prices(n):
    return n.c.buses.dynamic["marginal_price"]["town"].tolist()


@pytest.mark.parametrize("options", [None, {"reuse_model": True}, {"reuse_model": False}])
@either_stack
def test_the_battery_sets_the_price_and_the_tariff_is_no_system_cost(options):
    n = evening_peak(2)
    n.c.generators.static.loc["coal", ["committable", "p_min_pu"]] = True, 0.2
    if options is None:
        solve(n)
    else:
        pro.optimize_with_rolling_horizon(n, 4, 0, progress=False, **options)
    assert prices(n) == pytest.approx([30, 30, 50, 30] * 2)
    assert n.objective == pytest.approx(2 * 30 * (137 + 1.5))


@either_stack
def test_spot_homes_and_the_system_invest_together():
    n = evening_peak(battery_e_nom_extendable=True, battery_capital_cost=20, battery_max_hours=1)
    n.c.generators.static.loc["gas", ["p_nom_extendable", "p_nom", "capital_cost"]] = True, 0, 100
    assert solve(n).c[AGG].static.at["homes", "battery_e_nom_opt"] == pytest.approx(6)
    assert prices(n)[2] == pytest.approx(70)
    assert pro.whole_cost(n).tolist() == pytest.approx([4155, 120, 0, 4275])


@either_stack
def test_rounds_run_in_windows_too():
    n = evening_peak(2, import_spot_factor=0, import_tariff=60, demand=[2, 2, 0, 2] * 2)
    rounds = pro.optimize_equilibrium(n, horizon=4, overlap=0)
    assert rounds["converged"].iloc[-1]
    assert prices(n) == pytest.approx([30, 30, 75, 30] * 2, rel=1e-3)


@either_stack
def test_windows_that_see_too_little_are_not_called_an_equilibrium():
    n = evening_peak()
    with pytest.warns(UserWarning, match="no equilibrium.*'homes' has a regret.*horizon"):
        rounds = pro.optimize_equilibrium(n, horizon=1, overlap=0)
    assert not rounds["converged"].any()


@either_stack
def test_rounds_that_do_not_converge_leave_the_network_as_it_was():
    n = evening_peak(import_spot_factor=0, import_tariff=60)
    with pytest.raises(pro.SolveError, match="No equilibrium.*'homes' has a regret of") as error:
        pro.optimize_equilibrium(n, max_rounds=1)
    assert error.value.rounds["regret"].iloc[-1] > 1e-4
    assert n.c[AGG].dynamic["p"].empty


@either_stack
@pytest.mark.parametrize(
    ("homes", "message"),
    [
        ({"import_spot_factor": 0}, "'homes': export_spot_factor is 1.*optimize_equilibrium"),
        ({"export_tariff": 20}, "'homes': export_tariff is 20.*optimize_equilibrium"),
        ({"import_spot_factor": -1}, "'homes': import_spot_factor is -1"),
        ({"import_slack_pu": 0.1}, "'homes': import_slack_pu is 0.1.*Set it to 0"),
        ({"bus": "island"}, "'homes': bus is 'island'.*no spot price"),
    ],
)
def test_the_hook_refuses_what_one_solve_cannot_settle(homes, message):
    n = evening_peak()
    n.add("Bus", "island")
    n.c[AGG].static.loc["homes", list(homes)] = list(homes.values())
    with pytest.raises(pro.InputError, match=message):
        solve(n)
    assert n.c[AGG].dynamic["p"].empty


def test_a_network_without_aggregators_takes_one_round():
    n = evening_peak()
    n.remove(AGG, "homes")
    assert pro.optimize_equilibrium(n)["converged"].tolist() == [True]
    assert pro.whole_cost(n)["total"] == pytest.approx(125 * 30 + 4 * 200)


@pytest.mark.slow
def test_one_size_serves_the_equilibrium_of_each_scenario():
    sizing = {"battery_e_nom_extendable": True, "battery_capital_cost": 20, "battery_max_hours": 1}
    n = evening_peak(import_spot_factor=0, import_tariff=60, demand=0, **sizing)
    n.set_scenarios({"dear": 0.5, "cheap": 0.5})
    n.c.generators.static.loc[("cheap", "gas"), "marginal_cost"] = 40.0
    pro.optimize_equilibrium(n)
    # The battery earns only where gas is dear, and there must earn 20 / 0.5 above 60 / 0.8.
    assert n.c[AGG].static["battery_e_nom_opt"].tolist() == pytest.approx([4, 4])
    assert pro.bills(n)["total"].tolist() == pytest.approx([-160, 0], abs=0.02)
    assert pro.whole_cost(n)["household_capital"] == pytest.approx(80)


@either_stack
@pytest.mark.slow
def test_sizes_on_the_spot_price_are_chosen_once_for_all_windows():
    n = evening_peak(2, battery_e_nom_extendable=True, battery_capital_cost=20, battery_max_hours=1)
    with pytest.raises(pro.InputError, match="battery_e_nom_extendable.*optimize_equilibrium"):
        pro.optimize_with_rolling_horizon(n, 4, 0)
    pro.optimize_equilibrium(n, horizon=4, overlap=0, tolerance=np.finfo(float).max)
    assert n.c[AGG].static.at["homes", "battery_e_nom_opt"] == pytest.approx(6)
    assert n.c[AGG].static.at["homes", "battery_e_nom_extendable"]
