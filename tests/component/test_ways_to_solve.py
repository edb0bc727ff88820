"""Each of PyPSA's ways to solve names the hook when it is missing, and is right with it."""

import pickle

import numpy as np
import pandas as pd
import pypsa
import pytest
from regional_networks import AGG, HOOK, assert_close, regions, series, solved, twin
from small_networks import LOSSY, assert_same_inputs, four_hours, inputs_of, result

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa import solving

NAMES_HOOK = "'west' is not in the model.*extra_functionality=pypsa_prosumer.extra_functionality"
GAS = {"gas": {"Generator": {"p_nom": {"gas": 1}}}}
WAYS = {
    "__call__": {},
    "optimize_with_rolling_horizon": {"horizon": 2},
    "optimize_security_constrained": {},
    "optimize_transmission_expansion_iteratively": {},
    "optimize_and_run_non_linear_powerflow": {},
    "optimize_mga": {},
    "optimize_mga_in_direction": {"direction": {"gas": 1}, "dimensions": GAS},
    "optimize_mga_in_multiple_directions": {"directions": [{"gas": 1}], "dimensions": GAS},
}


def test_no_way_to_solve_is_left_out(n):
    assert {name for name in dir(n.optimize) if name.startswith("optimize")} <= set(WAYS)


@pytest.mark.parametrize("way", WAYS)
def test_without_the_hook(shared_dispatch, way):
    before = inputs_of(shared_dispatch)
    with pytest.raises(pro.InputError, match=NAMES_HOOK):
        getattr(shared_dispatch.optimize, way)(**WAYS[way])
    assert_same_inputs(shared_dispatch, before)
    assert shared_dispatch._model is None


def test_a_model_without_the_aggregators_is_never_solved():
    n = four_hours()
    with pytest.raises(pro.InputError, match="is not in the model.*in your own hook"):
        n.optimize(extra_functionality=lambda n, snapshots: None)
    for solve in (n.optimize.solve_model, n.model.solve, n.optimize.assign_solution):
        with pytest.raises(pro.InputError, match="is not in the model.*extra_functionality"):
            solve()
    with pytest.raises(pro.InputError, match="is not in the model"):
        n.optimize.expressions.energy_balance()
    assert n.model.status == "initialized"


def test_bus_results_agree_with_the_flows(shared_dispatch):
    buses, lines = shared_dispatch.c.buses.dynamic, shared_dispatch.c.lines
    flows = lines.dynamic.p0
    assert_close(buses.p["NSW"], flows["NSW-VIC"] + flows["NSW-QLD"])
    assert_close(buses.p.sum(axis=1), 0)
    across = buses.v_ang[lines.static.bus0].to_numpy() - buses.v_ang[lines.static.bus1].to_numpy()
    assert_close(across, flows * lines.static.x / 330**2, atol=1e-10)


def test_fix_optimal_dispatch_holds_them_and_deactivation_clears_their_results():
    n = solved(four_hours(**LOSSY))
    n.optimize.fix_optimal_dispatch()
    n.c.generators.dynamic["p_set"] = n.c.generators.dynamic["p_set"].iloc[:, :0]
    n.c[AGG].static["behaviour"] = "central"  # which would charge from the grid, if it were free
    assert_close(result(solved(n), "p"), [10, 0, 10, 1.9])

    n.c[AGG].static["active"] = False
    solved(n, extra_functionality=None)
    assert_close(series(n).p, 0)
    assert_close(n.statistics.energy_balance(groupby_time=False).sum(), 0, atol=1e-4)


def test_a_users_own_constraint_on_expressions_of_a_model_of_some_snapshots(n):
    n.c[AGG].static["behaviour"] = "central"
    n.add(AGG, "planned", bus="QLD", demand=9, active=False)
    m = n.optimize.create_model(n.snapshots[2:])

    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        balance = n.optimize.expressions.energy_balance(components=[AGG], groupby=False)
        m.add_constraints(balance.sum() == -100, name="contract")

    with pypsa.option_context("api.new_components_api", True):
        assert n.optimize.solve_model(extra_functionality=hook) == ("ok", "optimal")
    assert series(n).p_import.iloc[:2].isna().all(axis=None)
    balance = n.statistics.energy_balance()
    assert_close(balance[AGG].sum(), -100)
    assert_close(balance.sum(), 0, atol=1e-4)
    assert_close(n.c.buses.dynamic.p.sum(axis=1), 0)
    with pytest.raises(pro.InputError, match="p_import is nan at snapshot 2030-01-12 10:00"):
        pro.to_native(n)


def test_pypsas_rolling_horizon_carries_the_charge_over():
    n = four_hours(standing_loss=0.05)
    n.optimize.optimize_with_rolling_horizon(horizon=2, **HOOK)
    assert_close(result(n, "p"), [10, 0, 0.5, 10])


def test_pypsas_rolling_horizon_checks_every_window_first():
    n = four_hours(demand=[1, 1, 1, -1])
    with pytest.raises(pro.InputError, match="demand is -1 at snapshot 3"):
        n.optimize.optimize_with_rolling_horizon(horizon=2, **HOOK)
    assert not n.is_solved


def test_security_constrained_expansion_and_its_near_optimal_alternatives():
    n = regions("central")
    n.c.lines.static["s_nom"] = [600.0, 600, 120]
    n.c.generators.static.loc["gas", ["p_nom", "p_nom_extendable", "capital_cost"]] = 0, True, 30
    native, options = twin(n.copy()), {"branch_outages": ["NSW-VIC"]}
    assert n.optimize.optimize_security_constrained(**options, **HOOK)[0] == "ok"
    assert native.optimize.optimize_security_constrained(**options)[0] == "ok"
    assert_close(n.objective, native.objective)
    assert_close(*(m.c.generators.static.p_nom_opt["gas"] for m in (n, native)))
    # With NSW-VIC out, all that VIC feeds in goes over VIC-QLD.
    assert_close(n.c.buses.dynamic.p["VIC"].max(), 120)

    cost = n.objective
    assert n.optimize.optimize_mga(weights=GAS["gas"], sense="max", slack=0.1, **HOOK)[0] == "ok"
    assert_close(n.statistics.capex().sum() + n.statistics.opex().sum(), 1.1 * cost, atol=1e-3)
    assert_close(n.statistics.energy_balance().sum(), 0, atol=1e-4)


def test_workers_of_mga_get_a_hook_that_imports_the_package(n):
    def native(accessor, **kwargs):
        assert b"pypsa_prosumer" in pickle.dumps(kwargs["extra_functionality"])
        return pd.DataFrame(), pd.DataFrame()

    with pytest.raises(pro.SolveError, match="your hook calls pypsa_prosumer.extra_functionality"):
        solving._in_processes(native, n.optimize, extra_functionality=print)


def test_iterative_transmission_expansion():
    n = four_hours(standing_loss=0.05)
    n.add("Bus", "plant")
    n.c.generators.static["bus"] = "plant"
    n.add("Line", "feeder", bus0="plant", bus1="town", x=1, r=0.1, s_nom=110, capital_cost=1)
    n.c.lines.static["s_nom_extendable"] = True
    n.optimize.optimize_transmission_expansion_iteratively(max_iterations=1, **HOOK)
    assert_close(n.c.lines.static.s_nom_opt, 100 + 10)


def test_the_big_m_of_an_extendable_committable_counts_their_demand():
    n = pypsa.Network(ignore_standard_types=True)
    n.add("Bus", "town")
    n.add("Load", "pump", bus="town", p_set=1)
    plant = {"p_nom_extendable": True, "committable": True, "capital_cost": 1, "marginal_cost": 1}
    n.add("Generator", "new", bus="town", **plant)
    n.add("Generator", "shed", bus="town", p_nom_extendable=True, marginal_cost=1000)
    n.add(AGG, "homes", bus="town", demand=500)
    assert_close(solved(n).c.generators.static.p_nom_opt["new"], 501)


def test_an_island_whose_load_only_an_aggregator_supplies():
    n = four_hours(behaviour="central")
    n.add("Bus", "island")
    n.add("Load", "lighthouse", bus="island", p_set=[1, 2, 3, 4])
    n.add(AGG, "keeper", bus="island", demand=1, pv_p_nom=9, export_p_nom=np.inf)
    before = inputs_of(n)
    table = pro.optimize_with_rolling_horizon(n, 2, 0, reuse_model=False, progress=False)
    assert len(table) == 2
    assert_close(result(n, "p", "keeper"), [-1, -2, -3, -4])
    assert_same_inputs(n, before)
