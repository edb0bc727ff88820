"""Inputs that other people's models hold: the right answer, or a refusal that says why."""

import logging
import pickle

import linopy
import numpy as np
import pandas as pd
import pypsa
import pytest
from random_markets import OLD

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa.as_built import is_untouched

HOOK = pro.extra_functionality


def town(load, steps=None):
    n = pypsa.Network(snapshots=range(steps or len(load)))
    n.add("Bus", "town", region="A")
    n.add("Load", "load", bus="town", p_set=load)
    return n


def plant(n, name, p_nom, cost, bus="town", **attrs):
    n.add("Generator", name, bus=bus, carrier=name, p_nom=p_nom, marginal_cost=cost, **attrs)


def roll(n, horizon, overlap=0, **options):
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, progress=False, **options)


def prices(n, bus="town"):
    return n.c.buses.dynamic["marginal_price"][bus].tolist()


def built_with_a_limit():
    n = town(100, 2)
    plant(n, "coal", 200, 10)
    plant(n, "gas", 200, 10)
    m = n.optimize.create_model()
    m.add_constraints(m["Generator-p"].sel(name="coal").sum() <= 30, name="quota")
    return n


@pytest.mark.parametrize("known", [True, False], ids=["remembered", "built before the import"])
def test_prosumers_join_a_model_that_is_built(known):
    n = built_with_a_limit()
    if not known:
        del vars(n.model.variables)["_as_built"]
    pro.split_loads(n, share=0.3)
    n.optimize.solve_model(extra_functionality=HOOK)
    assert n.objective == pytest.approx(2000)
    assert n.c.generators.dynamic["p"]["coal"].sum() <= 30 + 1e-6


def test_a_built_model_gets_the_warnings_of_a_solve():
    n = built_with_a_limit()
    n.add("ProsumerAggregator", "homes", bus="town", demand=1, pv_p_nom=10)
    with pytest.warns(UserWarning, match="'homes': export_p_nom.*no export"):
        HOOK(n, n.snapshots)


def test_a_built_model_gives_up_its_pv_generator():
    n = town(100, 2)
    plant(n, "coal", 200, 10)
    plant(n, "rooftop", 80, 0, p_max_pu=[1, 0])
    n.optimize.create_model()
    pro.split_loads(n, share=0.3, pv_generator="rooftop")
    n.optimize.solve_model(HOOK)
    assert n.objective == pytest.approx(10 * (70 + 100))


def test_a_balance_that_the_user_has_changed_stays_and_passes_the_audit():
    n = town(100, 2)
    plant(n, "coal", 200, 10)
    m = n.optimize.create_model()
    row = m.constraints["Bus-nodal_balance"]
    lhs, rhs = row.lhs, row.rhs + 5
    m.remove_constraints("Bus-nodal_balance")
    m.add_constraints(lhs == rhs, name="Bus-nodal_balance")
    pro.split_loads(n, share=0.3)
    n.optimize.solve_model(HOOK)
    assert n.objective == pytest.approx(2100)


def test_a_model_without_a_record_keeps_its_edits_or_says_that_it_loses_them():
    for through_split_loads in (True, False):
        n = built_with_a_limit()
        del vars(n.model.variables)["_as_built"]
        n.model.constraints["Bus-nodal_balance"].data["rhs"] += 5
        if through_split_loads:
            pro.split_loads(n, share=0.3)
            n.optimize.solve_model(HOOK)
        else:
            n.add("ProsumerAggregator", "homes", bus="town", demand=1)
            with pytest.warns(UserWarning, match="Bus 'town'.*Import the package before"):
                n.optimize.solve_model(HOOK)
        assert n.objective == pytest.approx(2100 if through_split_loads else 2020)


def swap_limits(m):
    rhs = m.constraints["Generator-fix-p-upper"].data["rhs"]
    rhs.values[:] = rhs.values[::-1].copy()


def change_sign(m):
    data = m.constraints["Bus-nodal_balance"].data
    data["sign"] = data["sign"].where(data["snapshot"] > 0, ">=")


EDITS = [
    swap_limits,
    change_sign,
    lambda m: m.add_constraints(m["Generator-p"].sum() <= 900, name="quota"),
    lambda m: m.remove_constraints("Generator-fix-p-lower"),
    lambda m: m.add_objective(m.objective.expression, overwrite=True, sense="max"),
    lambda m: m.add_objective(m.objective.expression * (1 + 1e-13), overwrite=True),
    lambda m: m["Generator-p"].data["upper"].values.fill(250),
    lambda m: m["Generator-p"].attrs.update(integer=True),
]


def test_any_edit_of_a_model_is_known_and_a_solve_is_none():
    n = town([100, 100, 300, 300])
    plant(n, "coal", 300, 30, p_max_pu=[0.5, 0.5, 1, 1])
    plant(n, "unlimited", np.inf, 150)
    plant(n, "gas", 100, 100, committable=True, p_min_pu=0.2, units=2)
    n.optimize.create_model()
    pro.split_loads(n, share=0.3, battery_p_nom=5, battery_e_nom=5)
    n.optimize.solve_model(HOOK)
    n.model.solver = None
    stored = pickle.dumps(n.model)
    assert is_untouched(pickle.loads(stored))
    for edit in EDITS:
        edit(m := pickle.loads(stored))
        assert not is_untouched(m), edit


def test_a_limit_that_is_set_by_hand_stays_unless_its_generator_goes_behind_the_meter():
    n = town([100, 100, 300, 300])
    plant(n, "coal", 300, 30, p_max_pu=[0.5, 0.5, 1, 1])
    plant(n, "gas", 300, 150)
    plant(n, "rooftop", 10, 0, p_max_pu=[0, 0, 0, 1])
    swap_limits(n.optimize.create_model())
    pro.split_loads(n, share=0.5, pv_generator="rooftop")
    n.optimize.solve_model(HOOK)
    assert n.objective == pytest.approx(60_000 - 10 * 150)


def with_quadratic_commitment():
    n = town(100, 4)
    plant(n, "coal", 200, 10, committable=True, marginal_cost_quadratic=0.1)
    plant(n, "peaker", 200, 300)
    return n


def test_highs_cannot_commit_units_with_a_quadratic_cost():
    n = with_quadratic_commitment()
    with pytest.raises(pro.InputError, match="'coal': marginal_cost_quadratic.*solver_name"):
        roll(n, 2)
    with pytest.raises(pro.SolveError, match="no results.*'coal': marginal_cost_quadratic"):
        n.optimize(extra_functionality=HOOK)
    assert n.c.generators.dynamic["p"].empty
    roll(n, 2, commitment="rounded")
    assert n.objective == pytest.approx(8000)


def test_a_users_integers_beside_a_quadratic_cost_are_no_solution():
    def hook(n, snapshots):
        n.model.add_variables(coords=[snapshots], name="mine", binary=True)
        n.model.add_constraints(n.model["mine"] >= 0.5)

    n = with_quadratic_commitment()
    n.c.generators.static["committable"] = False
    with pytest.raises(pro.SolveError, match="'unknown'.*does not count as solved"):
        roll(n, 2, extra_functionality=hook)


def test_a_linear_solve_that_is_cut_short_is_no_solution():
    n = town([100, 150, 120])
    plant(n, "coal", 120, 10, ramp_limit_up=0.1)
    plant(n, "gas", 200, 30)
    with pytest.raises(pro.SolveError, match="iteration_limit.*no results"):
        n.optimize(extra_functionality=HOOK, presolve="off", simplex_iteration_limit=1)


def solve_by_scip(n, rolling):
    with pypsa.option_context("params.optimize.log_to_console", None):  # SCIP has no such option
        if rolling:
            roll(n, len(n.snapshots) // 2, solver_name="scip")
        else:
            n.optimize(extra_functionality=HOOK, solver_name="scip")


needs_scip = pytest.mark.skipif("scip" not in linopy.available_solvers, reason="needs pyscipopt")


@needs_scip
@pytest.mark.parametrize("committable", [True, False])
@pytest.mark.parametrize("rolling", [True, False])
def test_scip_has_the_prices_of_highs(committable, rolling):
    n = town([50, 150])
    plant(n, "coal", 100, 10, committable=committable, p_min_pu=0.2)
    plant(n, "gas", 200, 30)
    solve_by_scip(n, rolling)
    assert prices(n) == pytest.approx([10, 30])


@needs_scip
@pytest.mark.parametrize("rolling", [True, False])
def test_a_price_that_no_solver_gives_is_nan(rolling):
    n = with_quadratic_commitment()
    n.c.buses.dynamic["marginal_price"] = pd.DataFrame({"town": 7.0}, n.snapshots)
    with pytest.warns(UserWarning, match="'town': marginal_price is NaN"):
        solve_by_scip(n, rolling)
    assert n.objective == pytest.approx(8000, rel=1e-5)
    assert np.isnan(prices(n)).all()


@pytest.mark.parametrize("rolling", [True, False])
def test_a_phase_shift_drives_flow(rolling):
    n = town(280, 2)
    n.c.buses.static["v_nom"] = 220.0
    n.add("Bus", "mine", v_nom=220.0)
    n.add("Line", "line", bus0="mine", bus1="town", x=24.2, s_nom=150)
    n.add("Transformer", "shifter", bus0="mine", bus1="town", x=0.1, s_nom=200, phase_shift=5)
    plant(n, "coal", 1000, 10, bus="mine")
    plant(n, "gas", 1000, 100)
    roll(n, 1) if rolling else n.optimize(extra_functionality=HOOK)
    carried = 2 * 150 - np.radians(5) / (0.1 / 200)
    assert n.objective / 2 == pytest.approx(10 * carried + 100 * (280 - carried))
    assert round(n.objective / 2) == 16_708


@pytest.mark.parametrize("more", [{}, {"ramp_limit_up": 0.9, "min_up_time": 2}])
def test_an_inactive_unit_is_left_out(more):
    n = town(100, 4)
    plant(n, "coal", 200, 10, committable=True, **more)
    plant(n, "closed", 200, 1, committable=True, active=False, **more)
    roll(n, 2, reuse_model=False)
    assert n.objective == pytest.approx(4000)
    assert not n.c.generators.static.at["closed", "active"]


@pytest.mark.parametrize("rolling", [True, False])
def test_fixed_plant_runs_in_modules(rolling):
    n = town(150, 2)
    plant(n, "coal", 300, 10, committable=True, p_nom_mod=100, p_min_pu=0.4)
    plant(n, "peaker", 300, 100)
    roll(n, 1) if rolling else n.optimize(extra_functionality=HOOK)
    assert n.objective == pytest.approx(2 * 1500)


def test_commitment_in_scenarios_solves_or_is_refused():
    n = town(100, 2)
    plant(n, "coal", 200, 10, committable=True)
    n.set_scenarios({"low": 0.5, "high": 0.5})
    if OLD:
        with pytest.raises(pro.InputError, match="'coal': committable.*scenarios.*get_scenario"):
            n.optimize(extra_functionality=HOOK)
    else:
        n.optimize(extra_functionality=HOOK)
        assert n.objective == pytest.approx(2000)


def supplied_with_a_delay(efficiency=1.0):
    n = town([0, 50, 50, 50, 50, 50])
    n.add("Bus", "mine")
    plant(n, "coal", 200, 10, bus="mine")
    late = {"delay": 1, "cyclic_delay": False, "efficiency": efficiency}
    n.add("Link", "barge", bus0="mine", bus1="town", p_nom=200, **late)
    return n


def test_a_delivery_that_no_window_sends_is_missed_aloud():
    n = supplied_with_a_delay()
    with pytest.raises(
        pro.SolveError, match="window 2.*short by 50 for 'town' at snapshot 3.*delay.*overlap"
    ):
        roll(n, 3, reuse_model=False)
    roll(n, 3)
    assert n.objective == pytest.approx(2500)
    with pytest.warns(UserWarning, match="'town': marginal_price is NaN.*earlier window"):
        roll(n, 3, 1, reuse_model=False)
    assert n.objective == pytest.approx(2500)
    assert prices(n)[1:] == pytest.approx([10, np.nan, 10, np.nan, 10], nan_ok=True)


def test_a_delayed_link_reports_what_the_balance_holds():
    n = supplied_with_a_delay([1, 0.5, 1, 0.5, 1, 0.5])
    n.optimize(extra_functionality=HOOK)
    assert n.c.links.dynamic["p1"]["barge"].tolist() == pytest.approx([0] + [-50] * 5)
    assert n.c.buses.dynamic["p"]["town"].tolist() == pytest.approx([0] * 6)


def test_infeasibilities_are_asked_of_the_solver(caplog):
    n = town([50, 999])
    plant(n, "coal", 200, 10)
    with caplog.at_level(logging.WARNING), pytest.raises(pro.SolveError, match="window 2"):
        roll(n, 1, compute_infeasibilities=True)
    assert "nodal_balance" in caplog.text or "compute_infeasibilities has no effect" in caplog.text
    assert n.c.generators.dynamic["p"].at[0, "coal"] == pytest.approx(50)


def test_the_audit_finds_a_load_that_is_not_in_the_model():
    def hook(n, snapshots):
        HOOK(n, snapshots)
        n.add("Load", "late", bus="town", p_set=[0, 3])

    n = town(100, 2)
    plant(n, "coal", 200, 10)
    with pytest.raises(pro.SolveError, match="Bus 'town'.*off by -3 MW at snapshot 1"):
        n.optimize(extra_functionality=hook)


@pytest.mark.parametrize(
    ("component", "level"), [("StorageUnit", "state_of_charge"), ("Store", "e")]
)
def test_the_audit_finds_a_jump_at_a_seam(component, level):
    def hook(n, snapshots):
        if snapshots[0] == 2:  # the model has read the true level
            n.c[component].dynamic[level].loc[1, "dam"] += 4

    n = town(100, 4)
    plant(n, "coal", 200, 10)
    n.add(component, "dam", bus="town", **{"e_nom" if level == "e" else "p_nom": 50})
    with pytest.raises(pro.SolveError, match=f"{component} 'dam'.*off by 4 MWh at snapshot 2"):
        roll(n, 2, extra_functionality=hook)


def test_the_audit_reads_the_rows_of_a_model_that_it_does_not_know():
    n = built_with_a_limit()
    del vars(n.model.variables)["_as_built"]
    HOOK(n, n.snapshots)
    n.model.solve(log_to_console=False)
    n.model["Generator-p"].solution = n.model["Generator-p"].solution * 0.5
    n.optimize.assign_solution()
    n.optimize.assign_duals()
    with pytest.raises(pro.SolveError, match="breaks Bus-nodal_balance by 50, for 'town'"):
        n.optimize.post_processing()


@pytest.mark.parametrize("share", [0.0, 0.5])
def test_losses_beside_a_negative_load_do_not_turn_on_who_draws_the_power(share):
    n = town(100, 1)
    n.add("Load", "embedded", bus="town", p_set=-80)
    plant(n, "coal", 200, 10)
    pro.split_loads(n, "load", share=share)
    n.optimize(extra_functionality=lambda n, t: (HOOK(n, t), pro.add_losses(n, t, 0.1)))
    assert n.objective == pytest.approx(10 * (20 + 10))


@pytest.mark.parametrize("rolling", [True, False])
def test_losses_on_a_round_trip_through_a_meter_are_reported(rolling):
    def hook(n, snapshots):
        HOOK(n, snapshots)
        pro.add_losses(n, snapshots, 0.1)

    n = town(100, 2)
    plant(n, "subsidised", 200, -10)
    n.add(
        "ProsumerAggregator", "homes", bus="town", demand=10, export_p_nom=20, behaviour="central"
    )
    with pytest.warns(UserWarning, match="'town' are absorbing surplus.* 2 MW"):
        roll(n, 1, extra_functionality=hook, reuse_model=True) if rolling else n.optimize(
            extra_functionality=hook
        )
    assert n.c.prosumer_aggregators.dynamic["p_import"]["homes"].tolist() == pytest.approx([10, 10])
    assert n.c.buses.dynamic["loss"]["town"].tolist() == pytest.approx([13, 13])
