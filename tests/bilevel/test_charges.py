"""Charges, household rules and bills, on cases whose answers are known."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, result, solve

import pypsa_prosumer as pro

either_stack = pytest.mark.either_stack
CHARGE = "ProsumerCharge"


def town(snapshots, hours=1.0, **homes):
    n = pypsa.Network(snapshots=snapshots)
    n.snapshot_weightings *= hours
    n.add("Bus", "town")
    n.add("Load", "city", bus="town", p_set=100)
    n.add("Generator", "coal", bus="town", p_nom=1000, marginal_cost=30)
    n.add(AGG, "homes", bus="town", **homes)
    return n


def days(count, start="2030-01-01", step=1.0):
    return pd.date_range(start, periods=round(24 * count / step), freq=f"{round(60 * step)}min")


def alone(n):
    pro.optimize_households(n)
    return pro.bills(n).loc["homes"]


@either_stack
@pytest.mark.parametrize("step", [0.25, 1.0])
def test_a_battery_that_is_bought_starts_at_its_minimum(step):
    snapshots = days(1, step=step)
    tariff = np.where((snapshots.hour >= 18) & (snapshots.hour < 21), 900, 100)
    sizing = {"battery_e_nom_extendable": True, "battery_capital_cost": 50}
    n = town(snapshots, step, demand=1, import_tariff=tariff, state_of_charge_min_pu=0.2, **sizing)
    assert solve(n).c[AGG].static.at["homes", "battery_e_nom_opt"] == pytest.approx(3.75)


@either_stack
def test_a_given_battery_starts_at_its_minimum():
    n = town(
        days(1, step=0.25),
        0.25,
        demand=1,
        battery_p_nom=1,
        battery_e_nom=8,
        state_of_charge_min_pu=0.5,
    )
    assert alone(n)["total"] == pytest.approx(24)
    assert result(n, "state_of_charge")[-1] == pytest.approx(4)


@either_stack
def test_all_bills_cover_the_same_time():
    home = {"demand": 10, "pv_p_max_pu": 0.5, "import_tariff": 9, "fixed_charge": 2}
    n = town(days(1), pv_p_nom=10, **home)
    n.add(
        AGG,
        "buyers",
        bus="town",
        pv_p_nom_extendable=True,
        pv_p_nom_max=10,
        pv_capital_cost=1,
        **home,
    )
    n.snapshot_weightings["objective"] = 365.0
    pro.optimize_households(n)
    year, day = pro.bills(n), pro.bills(n, weighting="stores")
    assert year["total"].tolist() == pytest.approx([394_200 + 730] * 2)
    assert day["total"].tolist() == pytest.approx([1080 + 2] * 2)
    assert (year["hours"].tolist(), year.attrs["weighting"]) == ([8760] * 2, "objective")


@either_stack
def test_weightings_that_were_left_at_one_are_warned_of():
    n = town(days(1, step=0.5), demand=1)
    with pytest.warns(UserWarning, match=r"0.5 hours apart.*snapshot_weightings.loc\[:, :\] = 0.5"):
        pro.optimize_households(n)


@either_stack
@pytest.mark.parametrize(
    ("start", "meta", "timezone"),
    [
        ("2029-12-31 23:00", {"network_timezone": "UTC"}, "Europe/Berlin"),
        ("2030-01-01 01:00", {"stamps": "end"}, ""),
    ],
)
def test_a_month_is_billed_once_on_the_households_clock(start, meta, timezone):
    n = town(days(31, start), demand=2, demand_charge=1000, timezone=timezone)
    n.meta.update(meta)
    assert alone(n)["demand_charge"] == pytest.approx(2000)
    assert set(pro.bills(n, itemised=True)["period"]) == {"2030-01"}


@either_stack
def test_a_day_on_which_the_clocks_change_has_its_whole_threshold():
    n = town(days(23 / 24, "2030-03-30 23:00"), demand=1, timezone="Europe/Berlin")
    n.meta["network_timezone"] = "UTC"
    n.add(CHARGE, "block", aggregator="homes", period="day", threshold=20, price=10)
    assert alone(n)["block_charge"] == pytest.approx(30)


@either_stack
def test_the_long_form_adds_up_to_the_total():
    snapshots = days(3, "2030-01-30", 6)
    n = town(
        snapshots, 6, demand=[1, 1, 2, 4] * 3, import_tariff=10, fixed_charge=5, demand_charge=7
    )
    n.add(CHARGE, "block", aggregator="homes", period="day", threshold=40, price=3)
    n.add(
        CHARGE,
        "noon",
        aggregator="homes",
        measure="peak",
        period="year",
        window=1.0 * (snapshots.hour == 12),
        threshold=0.5,
        price=100,
    )
    total, items = alone(n)["total"], pro.bills(n, itemised=True)
    assert items.set_index(["charge", "period"])["cost"].drop("feed_in").to_dict() == pytest.approx(
        {("energy", "2030-01"): 960, ("energy", "2030-02"): 480, ("noon", "2030"): 150}
        | {("fixed_charge", "2030-01"): 10, ("fixed_charge", "2030-02"): 5}
        | {("demand_charge", month): 28 for month in ("2030-01", "2030-02")}
        | {("block", day): 24 for day in ("2030-01-30", "2030-01-31", "2030-02-01")}
    )
    assert items["cost"].sum() == pytest.approx(total)


@either_stack
@pytest.mark.parametrize(("capital_cost", "size"), [(60, 10), (70, 0)])
def test_a_feed_in_cap_follows_the_chosen_size(capital_cost, size):
    sizing = {"pv_p_nom_extendable": True, "pv_p_nom_max": 10, "pv_capital_cost": capital_cost}
    n = town(
        range(2),
        pv_p_max_pu=[1, 0.5],
        export_tariff=60,
        export_p_nom=np.inf,
        export_p_max_pu=0.6,
        **sizing,
    )
    assert solve(n).c[AGG].static.at["homes", "pv_p_nom_opt"] == pytest.approx(size)
    assert result(n, "p_export") == pytest.approx([0.6 * size, 0.5 * size])


@either_stack
def test_a_schedule_is_replayed_on_another_tariff():
    battery = {"battery_p_nom": 2, "battery_e_nom": 4, "efficiency_store": 0.9}
    n = town(range(4), demand=2, import_tariff=[1, 1, 5, 4], **battery)
    alone(n)
    schedule = np.subtract(result(n, "p_dispatch"), result(n, "p_store"))
    for behaviour in ("self_consumption", "greedy"):
        replay = town(range(4), demand=2, battery_p_set=schedule, behaviour=behaviour, **battery)
        assert alone(replay)["total"] == pytest.approx(8.4)


@either_stack
@pytest.mark.parametrize(
    ("homes", "charge", "message"),
    [
        ({}, {"flow": "in"}, "ProsumerCharge 'c': flow is 'in'.*'import', 'export', 'net'"),
        ({}, {"price": -1}, "ProsumerCharge 'c': price is -1.*falling block"),
        ({}, {"window": [1, 2, 0, 0]}, "ProsumerCharge 'c': window is 2 at snapshot 1"),
        ({}, {"aggregator": "hoems"}, "ProsumerCharge 'c': aggregator is 'hoems'"),
        ({"timezone": "Sydney"}, {}, "'homes': timezone is 'Sydney'.*Australia/Sydney"),
        ({"battery_p_set": [-1, 1, 1, 0]}, {}, "'homes': battery_p_set is 1 at snapshot 2.*empty"),
        ({"battery_p_set": -2}, {}, "'homes': battery_p_set is -2 at snapshot 2.*full"),
        ({"battery_p_set": 3}, {}, "'homes': battery_p_set is 3 at snapshot 0.*battery_p_nom"),
        (
            {"state_of_charge_initial": 4, "state_of_charge_max_pu": 0.1},
            {},
            "'homes': state_of_charge_max_pu is 0.1 at snapshot 0",
        ),
    ],
)
def test_bad_input_is_named_and_nothing_is_solved(homes, charge, message):
    n = town(range(4), demand=2, battery_p_nom=2, battery_e_nom=4, **homes)
    n.add(CHARGE, "c", **{"aggregator": "homes", "price": 1} | charge)
    for call in (solve, pro.optimize_households):
        with pytest.raises(pro.InputError, match=message):
            call(n)
    assert n.c[AGG].dynamic["p"].empty


def test_charges_hold_in_each_investment_period_and_scenario():
    n = town(
        days(1, step=6),
        6,
        demand=[1, 1, 1, 5],
        battery_p_nom=9,
        battery_e_nom=99,
        efficiency_store=0.5,
    )
    n.investment_periods = [2030, 2040]
    n.add(CHARGE, "peak", aggregator="homes", measure="peak", price=100, build_year=2040)
    n.add(CHARGE, "block", aggregator="homes", period="day", threshold=40, price=0.5)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    n.c[CHARGE].static.loc[("low", "peak"), "price"] = 1.0
    table = pro.bills(solve(n, multi_investment_periods=True), itemised=True)
    cost = table.groupby(["charge", "scenario", "investment_period"])["cost"].sum()
    # Half of what is stored is lost, so a peak P needs 3 (P - 1) / 2 = 5 - P.
    assert cost["peak"].tolist() == pytest.approx([260, 5])
    assert cost["block"].tolist() == pytest.approx([4, (24 * 2.6 - 40) / 2, 4, 4])


@pytest.mark.parametrize("reuse_model", [True, False])
@pytest.mark.parametrize(
    "charge",
    [
        {"measure": "peak", "price": 50},
        {"flow": "net", "price": 3},
        {"threshold": 60 * 31 / 4, "price": 3},
    ],
)
@either_stack
@pytest.mark.slow
def test_windows_know_what_the_rest_of_the_period_brings(charge, reuse_model):
    """Demand is high only on the last day, which no earlier window sees."""
    demand = np.r_[np.tile([0.2, 0.2, 1.0], 3), 1.0, 3.0, 6.0]
    homes = {"demand": demand, "pv_p_nom": 2, "pv_p_max_pu": [0, 1, 0] * 4, "export_p_nom": 9}
    homes |= {"battery_p_nom": 1, "battery_e_nom": 6, "efficiency_store": 0.8, "export_tariff": 0.9}
    n = town(days(4, step=8), 8, **homes)
    n.add(CHARGE, "c", aggregator="homes", **charge)
    best = alone(n.copy())["total"]
    pro.optimize_with_rolling_horizon(
        n, horizon=6, overlap=3, reuse_model=reuse_model, progress=False
    )
    assert pro.bills(n).at["homes", "total"] == pytest.approx(best, rel=1e-6)
