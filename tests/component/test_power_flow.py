"""`n.pf` and `n.lpf` with aggregators, against loads that draw the same power."""

import numpy as np
import pytest
from regional_networks import AGG, HOOK, SHAPE, SUN, as_loads, assert_close, series
from small_networks import assert_same_inputs, inputs_of

import pypsa_prosumer as pro


def reactive(n):
    return n.get_switchable_as_dense(AGG, "demand") * [0.75, 0]  # tan(acos(0.8)) = 0.75


def test_ac_flow_uses_the_solved_dispatch(dispatched):
    n, now = dispatched, dispatched.snapshots[[2, 5]]
    for c in n.components[["Generator", "Link"]]:
        c.dynamic["p_set"] = c.dynamic["p"].copy()
    loads, before = as_loads(n, series(n).p, reactive(n)), inputs_of(n)
    assert n.pf(now).converged.all(axis=None)
    loads.pf(now)
    for attr in ("v_mag_pu", "v_ang", "p", "q"):
        assert_close(n.c.buses.dynamic[attr].loc[now], loads.c.buses.dynamic[attr].loc[now])
    assert n.c.buses.dynamic.v_mag_pu.loc[now, "NSW"].max() < 0.999
    assert_same_inputs(n, before)


def test_linear_flow_repeats_the_flows_of_the_optimisation(dispatched):
    flows, p = dispatched.c.lines.dynamic.p0.copy(), series(dispatched).p.copy()
    dispatched.optimize.fix_optimal_dispatch()
    dispatched.lpf()
    assert_close(dispatched.c.lines.dynamic.p0, flows)
    assert_close(series(dispatched).p, p)


def test_set_points_need_no_solve_and_serve_a_sub_network(n):
    n.c[AGG].static.loc["west", ["p_set", "q_set"]] = -7, 3
    n.c[AGG].static.loc["hills", "active"] = False
    n.determine_network_topology()
    now = n.snapshots[:1]
    n.c.sub_networks.static.obj.iloc[0].pf(now)
    assert_close(n.c.buses.dynamic.p.loc[now, "NSW"], -250 * SHAPE[0] + 7)
    assert_close(n.c.buses.dynamic.q.loc[now, "NSW"], -50 * SHAPE[0] - 3)


def test_without_a_battery_no_solve_is_needed(n):
    n.c[AGG].static[["battery_e_nom", "state_of_charge_initial"]] = 0.0
    n.lpf()
    assert_close(series(n).p["west"], np.maximum(60 * SHAPE - 150 * SUN, -10))
    assert_close(n.c.generators.dynamic.p["coal"], 250 * SHAPE + series(n).p["west"].to_numpy())


@pytest.mark.parametrize("flow", ["pf", "lpf"])
def test_an_unsolved_battery_is_refused(n, flow):
    with pytest.raises(pro.InputError, match="'west': p_set is nan at .*Set p_set.*solve first"):
        getattr(n, flow)()
    assert n.c.sub_networks.static.empty


def test_results_for_another_demand_are_refused(dispatched):
    dispatched.c[AGG].static.loc["hills", "demand"] = 25
    for use in (
        dispatched.lpf,
        lambda: pro.to_native(dispatched),
        lambda: pro.self_consumption(dispatched),
    ):
        with pytest.raises(pro.InputError, match="'hills': demand is 25 .*Solve again"):
            use()


def test_optimize_and_run_non_linear_powerflow(n):
    now = n.snapshots[4:]
    found = n.optimize.optimize_and_run_non_linear_powerflow(now, **HOOK)
    assert found["converged"].all(axis=None)
    drawn = n.c.loads.dynamic.p.loc[now].sum(axis=1) + series(n).p.loc[now].sum(axis=1)
    lost = (n.c.lines.dynamic.p0 + n.c.lines.dynamic.p1).loc[now].sum(axis=1)
    assert_close(n.c.generators.dynamic.p.loc[now].sum(axis=1), drawn + lost, atol=1e-4)
    assert_close(series(n).q.loc[now], reactive(n).loc[now])
