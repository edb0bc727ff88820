"""Reading pandapower nets, against `runpp`. PROSUMER_NETS=first:last draws more random ones."""

import copy
import inspect
import os
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from grid_networks import case, own_voltages, runpp

import pypsa_prosumer as pro
from pypsa_prosumer.ac import net_checks
from pypsa_prosumer.ac.from_pandapower import read_net
from pypsa_prosumer.support_matrix.tables import VERDICTS, read_matrix

pp = pytest.importorskip("pandapower")
drawn_nets = pytest.importorskip("drawn_nets")
LEDGER = read_matrix("pandapower")
SEEDS = range(*map(int, os.environ.get("PROSUMER_NETS", "0:4").split(":")))


def assert_equals_runpp(net, q_limits=False, distributed_slack=False, tolerance=1e-7, **options):
    ours = own_voltages(read_net(net, q_limits=q_limits)[0], q_limits, distributed_slack)
    options = {"init": "dc", "max_iteration": 50} | options
    theirs = runpp(net, enforce_q_lims=q_limits, distributed_slack=distributed_slack, **options)
    assert len(ours) == theirs.count()
    assert np.abs(ours.to_numpy() - theirs.dropna().to_numpy()).max() < tolerance


def limits_are_sound(net):
    """Tell whether runpp left no gen at a limit that a regulator would have left again."""
    runpp(net, enforce_q_lims=True, init="dc", max_iteration=50)
    pushes = [(net.gen["vm_pu"] - net.res_gen["vm_pu"]) * net.res_gen["q_mvar"]]
    for end in ("from", "to"):
        above = net.res_dcline[f"vm_{end}_pu"] - net.dcline[f"vm_{end}_pu"]
        pushes.append(above * net.res_dcline[f"q_{end}_mvar"])
    return not (pd.concat(pushes) < -1e-7).any()


@pytest.mark.parametrize("seed", SEEDS)
def test_random_nets(seed):
    net = drawn_nets.random_net(seed)
    assert_equals_runpp(net)
    # runpp would let a gen at its limit depend on voltage, as if it were one of its bus's loads.
    pp.set_user_pf_options(net, voltage_depend_loads=False)
    if limits_are_sound(net):
        assert_equals_runpp(net, q_limits=True)
    # Nor can it share the slack beside an xward, unless every element is in service.
    net.xward = net.xward.iloc[:0]
    assert_equals_runpp(net, distributed_slack=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        *("case30", "case89pegase", "case118", "example_multivoltage", "mv_oberrhein"),
        *("create_cigre_network_lv", "create_cigre_network_hv"),
    ],
)
def test_bundled_networks(name):
    assert_equals_runpp(case(name))


def test_reading_leaves_the_net_as_it_is():
    net = drawn_nets.random_net(20)
    runpp(net, init="dc")
    before = pickle.dumps(net)
    read_net(net)
    assert pp.to_json(net) == pp.to_json(pickle.loads(before))
    for key in ("_options", "_pd2ppc_lookups", "_is_elements", "_ppc"):
        assert repr(net[key]) == repr(pickle.loads(before)[key])


def test_an_xward_shares_the_slack():
    net = case("case9")
    pp.create_xward(net, 4, 30, 5, 0, 0, 0, 500, 1.0, slack_weight=2)
    assert_equals_runpp(net, distributed_slack=True)


def test_the_ledger_lists_all_that_pandapower_has():
    listed = set(LEDGER.index)
    tables = net_checks.installed_tables()
    assert {"load", "trafo3w", "vsc"} < set(tables)
    assert {(t, c) for t in tables for c in ("*", *tables[t])} - listed == set()
    source = inspect.getsource(pp.auxiliary._init_runpp_options)
    options = {*net_checks.installed_options(), *re.findall(r"kwargs\.get\(.(\w+)", source)}
    assert {"delta_q", "trafo_model", "q_lim_default"} < options
    assert {("options", option) for option in options} - listed == set()
    assert LEDGER.index.is_unique
    assert set(LEDGER["stability"]) == set(VERDICTS)


@pytest.mark.slow
def test_the_draw_sets_what_is_handled_and_the_rest_is_irrelevant_to_runpp():
    nets = [drawn_nets.random_net(seed) for seed in range(1, 12)]
    for table, attr in LEDGER.index[LEDGER["stability"] == "handled"]:
        if table == "options":
            assert attr in (*drawn_nets.OPTIONS, "distributed_slack")
        elif attr not in ("*", "name") and table != "ext_grid":
            assert any(attr in net[table] and net[table][attr].count() for net in nets), attr
    for net in nets[:4]:
        before = runpp(net, init="dc", enforce_q_lims=True)
        for table, attr in LEDGER.index[LEDGER["stability"] == "irrelevant"]:
            if attr != "*" and table != "options" and len(net.get(table, ())):
                flag = attr in net[table] and pd.api.types.is_bool_dtype(net[table][attr])
                net[table][attr] = ~net[table][attr] if flag else 0.7
        after = runpp(net, init="dc", enforce_q_lims=True)
        np.testing.assert_allclose(after, before, atol=1e-12)


def test_what_the_ledger_lacks_is_refused_once_it_is_set(monkeypatch):
    dropped = [("load", "scaling"), ("ward", "*"), ("options", "trafo_model")]
    entries = {key: said for key, said in net_checks._entries().items() if key not in dropped}
    monkeypatch.setattr(net_checks, "_entries", lambda: entries)
    net = case("case9")
    pp.set_user_pf_options(net, trafo_model="t")
    read_net(net)
    net.load.loc[1, "scaling"] = 0.5
    pp.create_ward(net, 3, 1, 1, 1, 1)
    pp.set_user_pf_options(net, trafo_model="pi")
    with pytest.raises(pro.InputError, match="3 problems") as error:
        read_net(net)
    found = {problem.attribute for problem in error.value.problems}
    assert found == {"load.scaling", "ward.*", "options.trafo_model"}


def test_all_that_is_refused_is_told_at_once():
    net = case("case9")
    pp.create_svc(net, 4, 1, -10, 1.0, 120, name="mine")
    pp.create_ssc(net, 5, 0, 5)
    pp.set_user_pf_options(net, tdpf=True)
    net.load.loc[0, "bus"] = 99
    with pytest.raises(pro.InputError, match="4 problems") as error:
        pro.loadability(net)
    for words in ("svc 0 ('mine')", "controllable=False", "ssc 0", "tdpf=True", "not in net.bus"):
        assert words in str(error.value)


@pytest.mark.parametrize(
    ("table", "attr"),
    [("line", "x_ohm_per_km"), ("load", "p_mw"), ("gen", "vm_pu"), ("shunt", "q_mvar")]
    + [("trafo", "shift_degree"), ("load", "const_z_p_percent"), ("ext_grid", "va_degree")],
)
def test_a_value_that_is_no_number_is_refused(table, attr):
    net = case("case14")
    net[table].loc[0, attr] = np.nan
    with pytest.raises(pro.InputError, match=f"{table} 0 .*not a number"):
        read_net(net)


def test_what_runpp_ignores_is_ignored():
    from pandapower.protection.protection_devices.fuse import Fuse

    net = case("case9")
    plain = pro.loadability(net).margin_mw
    Fuse(net, pp.create_switch(net, net.line.at[2, "from_bus"], 2, "l"), rated_i_a=100)
    net["crews"] = pd.DataFrame({"bus": [77], "in_service": [True]})
    net.load["feeder_bus"], net.load["const_zone"] = "north", 4
    pp.set_user_pf_options(net, algorithm="bfsw", mine=3, tolerance_mva=1.0)
    pp.create_ssc(net, 5, 0, 5, in_service=False)
    assert net.protection["in_service"].all()
    assert pro.loadability(net).margin_mw == plain


def test_an_sgen_keeps_to_its_reactive_limits():
    net = case("case9")
    pp.create_sgen(net, 6, 20, 60, min_q_mvar=-5, max_q_mvar=5)
    for q_limits in (True, False):
        ours = pro.modal_analysis(copy.deepcopy(net), q_limits=q_limits).v_mag_pu
        assert ours.to_numpy() == pytest.approx(runpp(net, enforce_q_lims=q_limits).abs())


def test_a_stored_option_to_leave_out_angles_is_kept():
    net = case("case14")
    net.trafo.loc[0, "shift_degree"] = 10.0
    shifted = pro.loadability(net).margin_mw
    pp.set_user_pf_options(net, calculate_voltage_angles=False)
    assert_equals_runpp(net)
    assert pro.loadability(net).margin_mw == pytest.approx(
        pro.loadability(case("case14")).margin_mw
    )
    assert pro.loadability(net).margin_mw != pytest.approx(shifted, rel=1e-3)


def test_capacity_levels_and_inverters():
    net = case("case9")
    net.gen["max_p_mw"], net.gen["scaling"] = [np.nan, 200], [1, 0.5]
    pp.create_sgen(net, 4, 30, max_p_mw=20, inverter_mva=35.0)
    pp.create_sgen(net, 4, 30, max_p_mw=50, in_service=False, inverter_mva=9.0)
    points, _ = read_net(net)
    assert points.p_max[0, :5].tolist() == [250, np.inf, 100, 30, 0]
    assert points.inverter.sum() == 35
    assert set(points.grid.buses["v_nom"]) == {345}
