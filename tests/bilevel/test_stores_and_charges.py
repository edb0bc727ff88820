"""Stores, charges, sizes and the backstop, in cases that can be worked by hand."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, LOSSY, STORE, four_hours, result, solve

import pypsa_prosumer as pro
from pypsa_prosumer.bilevel import kkt
from pypsa_prosumer.bilevel.problems import aggregator_problems

either_stack = pytest.mark.either_stack
NO_BATTERY = {"battery_p_nom": 0, "battery_e_nom": 0}


def with_car(trip=25, store=None, **attrs):
    n = four_hours(**NO_BATTERY | attrs)
    car = {"p_nom": 20, "e_nom": 30, "outflow": [0, 0, 0, trip], "p_min_pu": [-1, -1, -1, 0]}
    n.add(STORE, "car", **{"aggregator": "homes"} | car | (store or {}))
    return n


def refusals(n):
    return [str(problem) for problem in aggregator_problems(n) if problem.refused]


@either_stack
@pytest.mark.parametrize(
    ("behaviour", "energy", "cost"),
    [("self_consumption", 45, 5650), ("greedy", 50, 5700), ("central", 45, 5650)],
)
def test_a_car_makes_its_trip(behaviour, energy, cost):
    n = solve(with_car(behaviour=behaviour))
    assert [sum(result(n, "p")), n.objective] == pytest.approx([energy, cost])
    assert pro.self_consumption(n).at["homes", "demand"] == pytest.approx(energy + 20)
    assert pro.bills(n).at["homes", "without_pv_or_battery"] == pytest.approx(energy + 20)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trip": 35}, "'car': it lacks 5 MWh for its outflow at snapshot 3"),
        ({"import_p_nom": 12}, "'car': it lacks 2 MWh.*snapshot 3.*import_p_nom"),
        ({"import_p_nom": 12, "behaviour": "greedy"}, "'car': it lacks 2 MWh.*snapshot 3"),
        ({"trip": 0, "import_p_nom": [9, 9, 12, 12]}, "import_p_nom is 9 at snapshot 0.*1 MW more"),
        (
            {"store": {"state_of_charge_min_pu": [0.9, 0, 0, 0]}},
            "lacks 7 MWh.*min_pu at snapshot 0",
        ),
        ({"store": {"efficiency_store": 3, "p_max_pu": 1}}, "efficiency_store is 3.*make energy"),
        ({"store": {"aggregator": "hoems"}}, "'car': aggregator is 'hoems'"),
        ({"store": {"outflow": np.nan}}, "'car': outflow is nan"),
        ({"store": {"e_nom_extendable": True}}, "'car': e_nom_extendable is True"),
        ({"store": {"state_of_charge_initial": 31}}, "is 31, which is above e_nom"),
    ],
)
@either_stack
def test_what_cannot_be_done_is_named(options, message):
    n = with_car(**options)
    if options.get("import_p_nom") == 12:
        n.c[AGG].static["pv_p_nom"] = 17.0
    with pytest.raises(pro.InputError, match=message):
        solve(n)


def test_all_problems_come_at_once():
    n = with_car(35)
    n.add(AGG, "a", bus="twon", efficiency_store=95)
    n.add(AGG, "b", bus="town", pv_p_nom=5, pv_curtailable=False, demand_charge=0)
    n.add(AGG, "c", bus="town", demand=2, import_p_nom=1)
    n.add(STORE, "tank", aggregator="a", p_nom=-1)
    with pytest.raises(pro.InputError, match="6 problems") as found:
        solve(n)
    assert {(problem.name, problem.attribute) for problem in found.value.problems} == {
        *(("a", "bus"), ("a", "efficiency_store"), ("tank", "p_nom")),
        *(("b", "pv_curtailable"), ("c", "import_p_nom"), ("car", "outflow")),
    }


@pytest.mark.parametrize(
    ("attrs", "warned"),
    [
        (NO_BATTERY, "export_p_nom is 0, which means no export, so 50% of its PV is curtailed"),
        (LOSSY | {"battery_e_nom": 6.3}, "so 15% of its PV"),
        (LOSSY | {"battery_e_nom": 8}, None),
        (NO_BATTERY | {"export_p_nom": 1}, None),
        ({}, "lossless battery under a flat tariff.*market runs it as its own"),
        ({"import_tariff": [1, 1, 2, 1]}, None),
        ({"behaviour": "greedy"}, None),
    ],
)
@either_stack
def test_defaults_that_mislead_are_warned_of(attrs, warned):
    n = four_hours(**attrs)
    assert [problem.refused for problem in aggregator_problems(n)] == [False] * bool(warned)
    if attrs == {}:
        with pytest.warns(UserWarning, match=warned):
            solve(n)
    elif warned:
        assert pd.Series([str(*aggregator_problems(n))]).str.contains(warned).all()


@either_stack
@pytest.mark.parametrize("formulation", ["kkt", "big_m"])
def test_export_may_pay_more_than_import(formulation):
    n = four_hours(export_p_nom=5, export_tariff=2, **NO_BATTERY)
    home = {"bus": "town", "demand": 10, "pv_p_nom": 20, "pv_p_max_pu": [0, 1, 0, 0]}
    home |= {"battery_p_nom": 20, "battery_e_nom": 4, "export_p_nom": 5}
    n.add(AGG, "rule", behaviour="greedy", export_tariff=2, **home)
    n.add(AGG, "run", behaviour="central", export_tariff=2, **home)
    n.add(AGG, "spot", import_tariff=[1, -1, 2, 1], **home)
    n.add(AGG, "capped", import_p_nom=[12, 12, 7, 12], **home | {"pv_p_nom": 11})
    solve(n, formulation)
    assert result(n, "p") == pytest.approx([10, -5, 10, 10])
    assert result(n, "p", "rule") == pytest.approx([10, -5, 6, 10])
    assert result(n, "p", "spot") == pytest.approx([10, 14, 6, 10])
    assert result(n, "p", "capped")[2] <= 7 + 1e-7
    assert not np.minimum(result(n, "p_import", "run"), result(n, "p_export", "run")).any()
    table = pro.self_consumption(n)
    assert table.loc[["homes", "spot"], "optimum_bill"].tolist() == pytest.approx([20, 18])


@either_stack
def test_a_demand_charge_flattens_import():
    n = solve(four_hours(demand=[10, 10, 10, 30], pv_p_nom=0, demand_charge=100))
    assert result(n, "p") == pytest.approx([15] * 4)
    assert pro.bills(n).loc["homes"].tolist()[:6] == pytest.approx([60, 0, 1500, 1560, 0, 3060])
    assert sum(result(n, "mu_p_import_upper")) == pytest.approx(100)
    assert n.objective == pytest.approx(3 * 650 + 800 + 3500)


def must_run(**attrs):
    n = pypsa.Network()
    n.add("Bus", "town")
    n.add("Load", "load", bus="town", p_set=25)
    n.add("Generator", "coal", bus="town", p_nom=100, p_min_pu=0.3, marginal_cost=10)
    home = {"demand": 10, "pv_p_nom": 40, "export_p_nom": np.inf, "export_tariff": 0.5}
    n.add(AGG, "homes", bus="town", **home | attrs)
    return n


@either_stack
@pytest.mark.parametrize("options", [("kkt", "greedy"), ("big_m", "self_consumption")])
def test_the_backstop_keeps_the_system_whole(options):
    n = solve(must_run(backstop_price=200, behaviour=options[1]), options[0])
    found = [result(n, a)[0] for a in ("pv_backstop", "p", "p_import", "p_export", "pv_p")]
    assert [*found, n.objective] == pytest.approx([35, 5, 5, 0, 5, 7300])
    assert pro.bills(n).at["homes", "total"] == pytest.approx(5)
    assert n.statistics.opex().sum() == pytest.approx(7300)
    assert n.statistics.curtailment()[AGG].sum() == pytest.approx(35)
    assert pro.plot.power_balance(n)["rooftop_backstop"].tolist() == pytest.approx([35])
    assert n.buses_t.marginal_price["town"].tolist() == pytest.approx([-200])


@either_stack
def test_the_backstop_counts_in_the_budget_of_alternatives():
    n = solve(must_run(backstop_price=200))
    weights = {"Generator": {"p": pd.DataFrame({"coal": 1.0}, n.snapshots)}}
    most_coal = {"weights": weights, "sense": "max", "slack": 0.1}
    n.optimize.optimize_mga(extra_functionality=pro.extra_functionality, **most_coal)
    assert result(n, "pv_backstop") == pytest.approx([35 + 730 / 210])


@either_stack
def test_without_a_backstop_it_is_infeasible():
    with pytest.raises(pro.SolveError, match="35 MW more than the grid can take.*backstop_price"):
        solve(must_run())


BUYS = {"battery_e_nom_extendable": True, "battery_max_hours": 1, **LOSSY}


@either_stack
def test_the_operator_breaks_a_tie_between_sizes_and_every_behaviour_buys():
    """A MWh of battery saves 0.9 MWh of import, so at that price any size up to 9 will do."""
    n = four_hours(battery_capital_cost=0.9, **BUYS)
    home = {"bus": "town", "demand": 10, "pv_p_nom": 20, "pv_p_max_pu": [0, 1, 0, 0]}
    for behaviour in ("greedy", "central"):
        n.add(AGG, behaviour, behaviour=behaviour, battery_capital_cost=0.5, **home | BUYS)
    n.c[AGG].static["battery_max_hours"] = 0.5
    static = solve(n).c[AGG].static
    assert static["battery_e_nom_opt"].tolist() == pytest.approx([9, 9, 9])
    assert static["pv_p_nom_opt"].tolist() == [20, 20, 20]
    assert result(n, "p", "greedy") == pytest.approx([10, 0, 1.9, 10])
    assert pro.bills(n)["capital"].tolist() == pytest.approx([8.1, 4.5, 4.5])
    assert n.statistics.optimal_capacity(storage=True).sum() == pytest.approx(27)
    assert pro.to_native(n).c.storage_units.static["p_nom"].tolist() == pytest.approx([18] * 3)


@either_stack
def test_sizes_without_end_and_big_m_are_refused():
    n = four_hours(pv_p_nom_extendable=True, export_p_nom=np.inf, export_tariff=0.5, **LOSSY)
    with pytest.raises(pro.InputError, match="without end.*pv_p_nom_max"):
        solve(n)
    n = with_car(pv_p_nom_extendable=True, demand_charge=1)
    with pytest.raises(pro.InputError, match="(?s)3 problems.*Use formulation='kkt'"):
        solve(n, "big_m")


@either_stack
@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        ("bounds", "'homes' has a bill of .*, but its own optimum is"),
        ("energy_balance", "'homes' misses its energy_balance by .* at snapshot"),
    ],
)
@pytest.mark.parametrize("windows", [False, True])
def test_the_audit_catches_a_wrong_solution(tamper, message, windows, monkeypatch):
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        if tamper == "energy_balance":
            n.model.remove_constraints(f"{AGG}-energy_balance")

    if tamper == "bounds":  # the operator is not held to the optimum
        monkeypatch.setattr(kkt, "optimal_face", lambda lp, *_: lp)
    n = four_hours(**LOSSY)
    n.c.loads.dynamic["p_set"]["load"] = [50.0, 50, 200, 200]
    options = {"horizon": 3, "overlap": 1, "reuse_model": True, "progress": False}
    run = (
        (lambda **k: pro.optimize_with_rolling_horizon(n, **options, **k))
        if windows
        else n.optimize
    )
    with pytest.raises(pro.SolveError, match=message):
        run(extra_functionality=hook)
    assert n.c[AGG].dynamic["p"].empty
    assert n.c.generators.dynamic["p"].empty


@either_stack
def test_reserve_counts_the_import_that_the_backstop_causes():
    n = must_run(backstop_price=200)
    n.c.buses.static["region"], n.c.generators.static["carrier"] = "all", "coal"
    n.c.generators.static[["p_nom", "p_min_pu"]] = 32.0, 30 / 32

    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        pro.add_spinning_reserve(n, snapshots, share=0.1, carriers=["coal"], shortfall_price=50)

    n.optimize(extra_functionality=hook)
    assert n.objective == pytest.approx(7300 + 50 * (0.1 * (25 + 5) - 2))
