"""`optimize_households` as users call it."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import psutil
import pypsa
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer.bilevel.solvers import schedules, solve

AGG = "ProsumerAggregator"
COMPILED = [pytest.mark.slow, pytest.mark.either_stack(half=0)]
BOTH = ["highs", pytest.param("compiled", marks=COMPILED)]
LOSSY = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9}


def compiled(test):
    return COMPILED[0](COMPILED[1](test))


def suburb(**attrs):
    """Return four hours in which 10 MWh of PV at noon can serve a dear evening."""
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01 11:00", periods=4, freq="h"))
    n.add("Bus", "town")
    given = {"demand": 10, "pv_p_nom": 20, "pv_p_max_pu": [0, 1, 0, 0], "export_p_nom": 20}
    given |= {"battery_p_nom": 20, "battery_e_nom": 20, "import_tariff": [100, 100, 100, 300]}
    n.add(AGG, "homes", bus="town", **given | attrs)
    return n


def street(count=6, days=4):
    """Return different homes. The first has a battery and a car, and the second only a car."""
    n = pypsa.Network(snapshots=pd.date_range("2030-01-30", periods=24 * days, freq="h"))
    n.add("Bus", "town")
    rng, hour = np.random.default_rng(0), n.snapshots.hour.to_numpy()
    names = pd.Index([f"home {k}" for k in range(count)])
    n.add(
        AGG, names, bus="town", pv_p_nom=4, battery_p_nom=2, export_p_nom=3, export_tariff=40,
        battery_e_nom=np.where(np.arange(count) == 1, 0, rng.uniform(2, 8, count)),
        demand=pd.DataFrame(rng.gamma(3, 0.3, (len(hour), count)), n.snapshots, names),
        pv_p_max_pu=pd.DataFrame(dict.fromkeys(names, np.sin((hour - 6) / 4).clip(0)), n.snapshots),
        import_tariff=pd.DataFrame(dict.fromkeys(names, 200 + 150 * (hour > 16)), n.snapshots),
        demand_charge=np.where(np.arange(count) == 2, 900, 0), **LOSSY,
    )  # fmt: skip
    away = pd.Series((hour >= 8) & (hour < 12), n.snapshots).astype(float)
    for name in names[:2]:
        n.add(
            "ProsumerStore", f"{name} car", aggregator=name, p_nom=3, e_nom=20, outflow=away,
            p_min_pu=away - 1, state_of_charge_initial=5, efficiency_store=0.9,
        )  # fmt: skip
    return n


def result(n, attr, name="homes"):
    return n.c[AGG].dynamic[attr][name].to_numpy()


@pytest.mark.parametrize("solver", BOTH)
def test_homes_are_solved_without_a_generator_and_billed(solver):
    n = suburb(**LOSSY)
    pro.optimize_households(n, solver=solver)
    # The evening needs 10 / 0.81 MWh: all of the surplus, and the rest as early as it can be had.
    assert result(n, "p") == pytest.approx([10 / 0.81, 0, 10, 0])
    assert pro.bills(n).loc["homes", "total"] == pytest.approx(1000 / 0.81 + 1000)
    assert n.c[AGG].dynamic["lambda_power"].empty


@pytest.mark.parametrize("solver", BOTH)
def test_multipliers_are_written_on_request_and_cleared_otherwise(solver):
    n = suburb(**LOSSY)
    pro.optimize_households(n, multipliers=True, solver=solver)
    assert result(n, "lambda_power") == pytest.approx([-100, -100, -100, -100 / 0.81])
    assert result(n, "mu_p_import_lower")[-1] == pytest.approx(300 - 100 / 0.81)
    pro.optimize_households(n, solver=solver)
    assert np.isnan(result(n, "lambda_power")).all()


@pytest.mark.parametrize("solver", BOTH)
def test_free_import_never_switches_pv_off_and_unpaid_pv_is_exported(solver):
    n = suburb(import_tariff=0, battery_e_nom=0)
    pro.optimize_households(n, solver=solver)
    assert result(n, "p") == pytest.approx([10, -10, 10, 10])


@pytest.mark.parametrize("solver", BOTH)
def test_a_battery_shares_its_time_under_negative_prices(solver):
    n = suburb(import_tariff=-50, export_tariff=-60, state_of_charge_initial=20, **LOSSY)
    with pytest.warns(UserWarning, match="charges and discharges at once"):
        pro.optimize_households(n, solver=solver)
    assert result(n, "p_store") + result(n, "p_dispatch") == pytest.approx(20)


def test_greedy_homes_follow_their_rule_and_central_ones_minimise_their_bill():
    found = {}
    for behaviour in ("self_consumption", "central", "greedy"):
        pro.optimize_households(n := suburb(behaviour=behaviour), multipliers=True)
        found[behaviour] = result(n, "p")
    assert found["central"] == pytest.approx(found["self_consumption"])
    assert found["greedy"] == pytest.approx([10, 0, 0, 10])
    assert np.isnan(result(n, "lambda_power")).all()


def test_spot_prices_may_be_given_in_many_forms():
    spot = [500.0, 100, 100, 100]
    n = suburb(import_tariff=10, import_spot_factor=1, state_of_charge_initial=10, **LOSSY)
    series = pd.Series(spot, n.snapshots)
    for prices in (spot, series[::-1], series.to_frame("town"), series.to_frame("homes"), None):
        n.c.buses.dynamic["marginal_price"] = series.to_frame("town") * (prices is None)
        pro.optimize_households(n, prices=prices)
        assert result(n, "spot_price") == pytest.approx(spot)
        assert pro.bills(n).loc["homes", "total"] == pytest.approx(510 + 110 * (20 - 8.1))
    pro.optimize_households(n, n.snapshots[:2], prices=[7, 8])
    assert result(n, "spot_price") == pytest.approx([7, 8, 100, 100])


@pytest.mark.parametrize(
    ("attrs", "options", "words"),
    [
        ({"import_spot_factor": 1}, {}, "homes.*import_spot_factor.*Pass prices"),
        ({"import_spot_factor": 1}, {"prices": [1, 2]}, "prices has the shape"),
        ({"import_spot_factor": 1}, {"prices": [1, np.nan, 1, 1]}, "12:00.*Pass prices"),
        ({"import_spot_factor": 1}, {"prices": pd.DataFrame({"city": [1] * 4})}, "Pass prices"),
        ({"import_p_nom": 2}, {}, "homes.*import_p_nom.*Raise it"),
        ({"import_p_nom": 2, "behaviour": "greedy"}, {}, "homes.*import_p_nom.*Raise it"),
        ({"p_set": 3}, {}, "homes.*p_set.*battery_p_set"),
        ({"active": False}, {}, "no active ProsumerAggregator"),
        ({}, {"solver": "gurobi"}, "solver is 'gurobi'"),
        ({}, {"workers": 0}, "workers is 0"),
        ({}, {"client": "tcp://127.0.0.1:1"}, "dask.distributed.Client"),
        ({}, {"snapshots": []}, "snapshots is empty"),
        (
            {"pv_p_nom_extendable": True, "export_p_nom": np.inf, "export_tariff": 50},
            {},
            "homes.*pv_p_nom_max",
        ),
    ],
)
def test_bad_input_is_named_and_changes_nothing(attrs, options, words):
    n = suburb(**attrs)
    with pytest.raises(pro.InputError, match=words):
        pro.optimize_households(n, **options)
    assert n.c[AGG].dynamic["p"].empty


@compiled
@pytest.mark.parametrize(
    ("attrs", "words"),
    [
        ({"import_p_nom": 2}, "homes.*import_p_nom"),
        (
            {"pv_p_nom_extendable": True, "export_p_nom": np.inf, "export_tariff": 50},
            "pv_p_nom_max",
        ),
    ],
)
def test_the_compiled_solver_refuses_the_same(attrs, words):
    with pytest.raises(pro.InputError, match=words):
        pro.optimize_households(suburb(**attrs), solver="compiled")


def test_prices_that_nobody_pays_are_warned_of():
    with pytest.warns(UserWarning, match="import_spot_factor"):
        pro.optimize_households(suburb(), prices=50)


def test_a_job_too_large_for_memory_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100))
    with pytest.raises(pro.InputError, match="1 aggregators over 4 snapshots needs about"):
        pro.optimize_households(suburb())


@pytest.mark.parametrize("solver", BOTH)
def test_later_snapshots_continue_from_earlier_results(solver):
    n = suburb(import_tariff=[300, 200, 150, 100], **LOSSY)
    pro.optimize_households(n, n.snapshots[:2], solver=solver)
    assert np.isnan(result(n, "p")[2:]).all()
    pro.optimize_households(n, n.snapshots[2:], solver=solver)
    assert result(n, "p") == pytest.approx([10, 0, 1.9, 10])


@compiled
def test_cars_charges_blocks_and_threads_change_no_result(monkeypatch, capsys):
    theirs, ours, by_highs = street(), street(), []
    pro.optimize_households(theirs, solver="highs", workers=1)
    solve_lower_level = schedules.solve_lower_level

    def spy(level, **options):
        by_highs.extend(level.fleet.names)
        return solve_lower_level(level, **options)

    monkeypatch.setattr(schedules, "solve_lower_level", spy)
    monkeypatch.setattr(solve, "_COMPILED_CELLS", 200)
    monkeypatch.setattr(solve, "_QUIET_SECONDS", 0)
    pro.optimize_households(ours, solver="compiled", workers=3)

    assert by_highs == ["home 0"]
    assert "6/6" in capsys.readouterr().err
    for c, attr in ((AGG, "p"), (AGG, "state_of_charge"), ("ProsumerStore", "state_of_charge")):
        pd.testing.assert_frame_equal(ours.c[c].dynamic[attr], theirs.c[c].dynamic[attr], atol=1e-7)


@compiled
@pytest.mark.parametrize("sizing", [False, True])
def test_periods_and_scenarios_are_solved_as_by_highs(sizing):
    def solved(solver):
        n = suburb(battery_e_nom_extendable=sizing, battery_capital_cost=20, **LOSSY)
        n.add(AGG, "later", bus="town", demand=5, battery_p_nom=1, battery_e_nom=1, build_year=2040)
        n.set_investment_periods([2030, 2040])
        n.set_scenarios({"dull": 0.3, "bright": 0.7})
        n.c[AGG].static.loc[("dull", "homes"), "pv_p_nom"] = 12
        pro.optimize_households(n, solver=solver)
        return n

    ours, theirs = solved("compiled"), solved("highs")
    pd.testing.assert_frame_equal(pro.bills(ours), pro.bills(theirs), atol=1e-7)
    assert result(ours, "p", ("dull", "later")) == pytest.approx([0, 0, 0, 0, 6, 5, 5, 4])


@compiled
def test_the_market_finds_the_same_optimum_with_either_first_stage(monkeypatch):
    def cost():
        n = street()
        n.add("Load", "works", bus="town", p_set=20)
        n.add("Generator", list("ab"), bus="town", p_nom=[22, 100], marginal_cost=[20, 90])
        n.c[AGG].static.loc["home 3", ["pv_p_nom_extendable", "pv_capital_cost"]] = True, 2000
        n.optimize(extra_functionality=pro.extra_functionality)
        return n.objective, *pro.bills(n)["total"], *n.c[AGG].static["pv_p_nom_opt"]

    by_highs = cost()
    monkeypatch.setattr("pypsa_prosumer.bilevel.solvers.compiled._WORTH_LOADING", 0)
    assert cost() == pytest.approx(by_highs, rel=1e-7)


@pytest.mark.processes
def test_a_dask_client_solves_the_blocks(monkeypatch):
    from distributed import Client, get_task_stream

    monkeypatch.setattr(solve, "_HIGHS_CELLS", 50)
    here, there = street(days=1), street(days=1)
    pro.optimize_households(here)
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "n_workers": 1}
    with Client(processes=False, set_as_default=False, **local) as client:
        with get_task_stream(client) as tasks:
            pro.optimize_households(there, client=client)
        here.c[AGG].static.loc["home 4", "import_p_nom"] = 0.0
        with pytest.raises(pro.InputError, match="home 4.*import_p_nom"):
            pro.optimize_households(here, client=client)
    assert len(tasks.data) == 3
    pd.testing.assert_frame_equal(there.c[AGG].dynamic["p"], here.c[AGG].dynamic["p"])


@pytest.mark.processes
def test_a_small_job_does_not_load_numba():
    code = """import sys, pypsa, pypsa_prosumer as pro
n = pypsa.Network(snapshots=range(24))
n.add("Bus", "town")
n.add("ProsumerAggregator", "homes", bus="town", demand=1, battery_e_nom_extendable=True)
pro.optimize_households(n)
print(pro.bills(n).total.iloc[0], "numba" in sys.modules)"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == [
        "24.0",
        "False",
    ]
