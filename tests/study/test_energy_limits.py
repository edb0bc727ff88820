"""Energy budgets and cyclic storage, through blocks and a break."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer.study import dispatch, outputs, results, run_network

QUICK = {"stability": False, "workers": 1, "progress": False}


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(results, "render", lambda *_: "")
    monkeypatch.setattr(outputs, "_figure", lambda *_: b"")


def valley():
    """Gas is dearest in the last block, which the earlier ones cannot see."""
    n = pypsa.Network(snapshots=pd.date_range("2030-03-01", periods=10, freq="h"))
    n.add("Bus", "town")
    n.add("Carrier", "coal", co2_emissions=1)
    n.add("Load", "mill", bus="town", p_set=100)
    price = [50, 53, 51, 62, 60, 64, 81, 80, 93, 90]
    n.add("Generator", "gas", bus="town", p_nom=200, marginal_cost=price)
    n.add("Generator", "hydro", bus="town", p_nom=30, e_sum_max=140)
    n.add("Generator", "coal", bus="town", carrier="coal", p_nom=20, marginal_cost=20)
    n.add("GlobalConstraint", "co2", carrier_attribute="co2_emissions", sense="<=", constant=110)
    n.add("Store", "lake", bus="town", e_nom=15, e_cyclic=True, standing_loss=0.01)
    return n


def test_blocks_follow_one_plan_and_keep_the_limits_after_a_break(tmp_path, monkeypatch):
    solve, plan, calls = dispatch._solve, dispatch.plan_energy, []

    def count_plans(*args, **options):
        calls.append("plan")
        return plan(*args, **options)

    def break_once(*args, **options):
        calls.append(options["start"].hour)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return solve(*args, **options)

    monkeypatch.setattr(dispatch, "plan_energy", count_plans)
    monkeypatch.setattr(dispatch, "_solve", break_once)
    blocks = {"dispatch": {"horizon": 3, "overlap": 0, "block_days": 3 / 24}, **QUICK}
    with pytest.raises(KeyboardInterrupt):
        run_network(valley(), tmp_path, **blocks)
    n = run_network(valley(), tmp_path, **blocks).network()
    assert calls == ["plan", 0, 3, 3, 6]

    at_once, rolled = valley(), valley()
    at_once.optimize()
    pro.optimize_with_rolling_horizon(rolled, 3, 0, progress=False)
    output = n.c.generators.dynamic.p
    assert output[["hydro", "coal"]].sum().tolist() == pytest.approx([140, 110])
    np.testing.assert_allclose(output, rolled.c.generators.dynamic.p[output.columns], atol=1e-6)
    assert n.objective == pytest.approx(at_once.objective, rel=0.005)
    mu = [network.c.global_constraints.static["mu"].item() for network in (n, at_once)]
    assert mu[0] == pytest.approx(mu[1])


@pytest.mark.either_stack
@pytest.mark.slow
def test_energy_limits_are_solved_in_one_window_unless_a_horizon_is_given(tmp_path, caplog):
    study = run_network(valley(), tmp_path, dispatch={"overlap": 0}, **QUICK)
    assert study.settings["dispatch"]["horizon"] == 0
    assert "one window. Generator 'hydro': e_sum_max" in caplog.text
