"""Stores, limits, demand charges, sizes and the backstop in a rolling horizon."""

import os

import numpy as np
import pandas as pd
import pytest
from small_networks import AGG, STORE, solve
from two_stage import feasible_homes, network, own_optimum

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack

SEEDS = range(*map(int, os.environ.get("PROSUMER_SEEDS", "0:1").split(":")))
SNAPSHOTS = pd.date_range("2030-01-31 19:00", periods=9, freq="h")
HOURS = np.ones(len(SNAPSHOTS))


def roll(n, way, horizon=3, overlap=0):
    options = {"horizon": horizon, "overlap": overlap, "progress": False}
    if way == "PyPSA's":
        n.optimize.optimize_with_rolling_horizon(
            None, horizon, overlap, extra_functionality=pro.extra_functionality
        )
        return n
    if way == "blocks":
        seam = n.snapshots[horizon - overlap]
        pro.optimize_with_rolling_horizon(n, stop=seam, **options)
        n = n.copy()
        options["start"] = seam
    pro.optimize_with_rolling_horizon(n, reuse_model=way != "model each", **options)
    return n


WAYS = pytest.mark.parametrize(
    "way",
    [
        "one model",
        *(pytest.param(w, marks=pytest.mark.slow) for w in ("model each", "blocks", "PyPSA's")),
    ],
)


@WAYS
def test_windows_keep_later_trips_and_the_months_peak_and_size_once(way):
    dear = np.r_[2.0, 2, 2, 1, 1, 1, 1, 1, 1]
    car = {"p_nom": 5, "e_nom": 50, "outflow": [0] * 8 + [22], "p_min_pu": [-1] * 5 + [0] * 4}
    late = {
        "p_nom": 9,
        "e_nom": 9,
        "outflow": [0] * 4 + [9] + [0] * 4,
        "p_min_pu": [-1] * 4 + [0] * 5,
    }
    battery = {"battery_p_nom": 20, "battery_e_nom": 20}
    buys = {"battery_e_nom_extendable": True, "battery_capital_cost": 0.4, "battery_max_hours": 1}
    homes = [
        {"import_tariff": dear, "stores": [car]},
        {"import_tariff": dear, "import_p_nom": 5, "stores": [late, late]},
        {"demand": [9, 1, 1, 1, 12, 2, 2, 2, 2], "demand_charge": 10, "efficiency_store": 0.9}
        | battery,
        {"demand": [0] * 7 + [6, 0], "import_tariff": [1] * 7 + [2, 2], "efficiency_store": 0.8}
        | buys,
        {"demand": [0] * 6 + [9, 0, 0], "import_p_nom": 1.5, "efficiency_store": 0.9} | battery,
        {"behaviour": "greedy", "stores": [car]},
    ]
    n = roll(network(homes, 20, HOURS, SNAPSHOTS), way)
    p = n.c[AGG].dynamic["p"]
    by_window = p.groupby(np.arange(9) // 3).sum()
    assert by_window["a0"].tolist() == pytest.approx([12, 10, 0])
    assert by_window["a1"].tolist() == pytest.approx([13, 5, 0])
    # The first hour sets January's peak of 9. The second window shaves the 12 to just that, and
    # stores what February's first hour needs.
    assert p["a2"].iloc[3:5].tolist() == pytest.approx([1 + (3 + 2) / 0.9, 9])
    assert pro.bills(n).at["a2", "demand_charge"] == pytest.approx(10 * (9 + 2))
    assert n.c[AGG].static.at["a3", "battery_e_nom_opt"] == pytest.approx(6)
    assert p["a3"].iloc[6:].tolist() == pytest.approx([6, 1.2, 0])
    assert p["a4"].max() == pytest.approx(1.5)
    assert p["a5"].tolist() == pytest.approx([5] * 5 + [0] * 4)
    assert n.c[AGG].static.at["a3", "battery_e_nom_extendable"]


@WAYS
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_random_homes_keep_every_balance_and_limit_across_seams(way, seed):
    rng = np.random.default_rng(seed)
    homes = feasible_homes(rng, 10, HOURS, SNAPSHOTS.month, cyclic=0)
    for a in homes:
        a["pv_curtailable"] = True
    n = roll(network(homes, rng.uniform(-80, 20, 9), HOURS, SNAPSHOTS), way, 4, 1 + seed % 2)
    x, bills = n.c[AGG].dynamic, pro.bills(n)
    assert x["pv_backstop"].sum().sum() > 0
    for name, a in zip(n.c[AGG].names, homes, strict=True):
        others = [(n.c[STORE].dynamic, f"{name} s{j}", s) for j, s in enumerate(a["stores"])]
        drawn = a["demand"] - x["pv_p"][name]
        for series, column, s in [(x, name, a), *others]:
            charge, discharge, e = (
                series[v][column] for v in ("p_store", "p_dispatch", "state_of_charge")
            )
            gain = s.get("efficiency_store", 1) * charge - discharge / s.get(
                "efficiency_dispatch", 1
            )
            before = e.shift(fill_value=s["state_of_charge_initial"]) * (
                1 - s.get("standing_loss", 0)
            )
            assert e.to_numpy() == pytest.approx(before + gain - s.get("outflow", 0), abs=1e-6)
            size = s.get("e_nom", n.c[AGG].static.at[name, "battery_e_nom_opt"])
            assert e.between(s.get("state_of_charge_min_pu", 0) * size - 1e-6, size + 1e-6).all()
            drawn = drawn + charge - discharge
        assert x["p"][name].to_numpy() == pytest.approx(drawn, abs=1e-6)
        assert (drawn - x["pv_backstop"][name] <= a.get("import_p_nom", np.inf) + 1e-6).all()
        if not x["pv_backstop"][name].any():
            best = own_optimum(a, HOURS, SNAPSHOTS.month)
            assert bills.loc[name, ["total", "capital"]].sum() >= best - 1e-6


@pytest.mark.slow
def test_one_window_is_a_whole_solve():
    rng = np.random.default_rng(3)
    homes = feasible_homes(rng, 10, HOURS, SNAPSHOTS.month)
    n = network(homes, rng.uniform(-80, 20, 9), HOURS, SNAPSHOTS)
    assert roll(n.copy(), "one model", 9).objective == pytest.approx(solve(n).objective)


@pytest.mark.slow
def test_what_windows_cannot_do_is_refused():
    car = {"p_nom": 1, "e_nom": 50, "outflow": [0] * 8 + [22]}
    n = network([{"stores": [car]}], 20, HOURS, SNAPSHOTS)
    with pytest.raises(pro.InputError, match="'a0 s0': it lacks 13 MWh.*2030-02-01 03:00"):
        roll(n, "blocks")
    n.c[STORE].static[["p_nom", "cyclic_state_of_charge"]] = 9.0, True
    with pytest.raises(pro.InputError, match="'a0 s0': cyclic_state_of_charge"):
        roll(n, "one model")

    n = network(
        [{"demand": 1, "pv_p_nom_extendable": True, "pv_capital_cost": 1}], 20, HOURS, SNAPSHOTS
    )
    solve(n, snapshots=SNAPSHOTS[:5])
    with pytest.raises(pro.InputError, match="each window would choose its own size"):
        solve(n, snapshots=SNAPSHOTS[5:])
