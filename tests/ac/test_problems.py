"""`ac_problems`, and inputs that an AC study once took wrongly without a word."""

import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pypsa
import pytest
from grid_networks import convert, feeder, last_point, own_voltages, random_network, runpp

import pypsa_prosumer as pro
from pypsa_prosumer.ac import ac_problems


def told(n):
    return [(p.component, p.name, p.attribute, p.refused) for p in ac_problems(n)]


def test_sound_networks_have_no_problem_whether_solved_or_not():
    market = feeder(marginal_cost=10)
    market.add("Generator", "gas", bus="town", marginal_cost=50, control="PV")
    market.add("ProsumerAggregator", "suburb", bus="town", battery_e_nom=1, battery_p_nom=1)
    solved = random_network(0)
    solved.pf(distribute_slack=True)
    assert [told(n) for n in (feeder(), market, solved)] == [[], [], []]


def test_all_problems_are_listed_and_raised_together():
    n = feeder()
    n.set_snapshots(range(2))
    n.add("Line", ["a", "b"], bus0="plant", bus1="town", type="rope")
    n.add("Transformer", "t", bus0="plant", bus1="town", x=0.1)
    n.add("Generator", "g", bus="town", control="droop")
    n.add("ShuntImpedance", "s", bus="nowhere", b=1)
    n.add("Link", "l", bus0="plant", bus1="town", bus2="typo")
    n.c.loads.dynamic["p_set"]["homes"] = [1.0, np.nan]
    n.c.buses.static.loc["town", "v_mag_pu_set"] = 100.0
    before = n.copy()
    refused = [problem[:3] for problem in told(n) if problem[3]]
    assert sorted(refused) == [
        ("Bus", "town", "v_mag_pu_set"),
        ("Generator", "g", "control"),
        ("Line", "a", "type"),
        ("Link", "l", "bus2"),
        ("Load", "homes", "p_set"),
        ("ShuntImpedance", "s", "bus"),
        ("Transformer", "t", "s_nom"),
    ]
    with pytest.raises(pro.InputError, match="7 problems") as error:
        pro.to_pandapower(n, 1)
    assert [problem[:3] for problem in error.value.problems] == refused
    assert n.equals(before)


def test_networks_without_an_ac_grid():
    assert told(pypsa.Network()) == [("Line", None, "x", True)]
    n = feeder()
    n.c.lines.static["x"] = 0.0
    assert ("Line", "line 0", "x", True) in told(n)
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    assert told(n) == [("Network", None, "scenarios", True)]


@pytest.mark.processes
def test_listing_problems_needs_no_numba():
    code = (
        "import sys, pypsa; from pypsa_prosumer.ac import ac_problems; n = pypsa.Network();"
        "n.add('Bus', ['a', 'b']); n.add('Line', 'l', bus0='a', bus1='b', x=1);"
        "print(len(list(ac_problems(n))), {'numba', 'pandapower'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "1 set()"


@pytest.mark.parametrize(
    ("kv", "x", "s_nom", "sign"),
    [
        (1, 1e-6, 0, "have no v_nom"),
        (1, 0.1, 0, "have no v_nom"),
        (330, 1e-4, 0, "next to no impedance"),
        (330, 0.1, 500, "would span 0.026°"),
        (10, 1.0, 2000, "would span 1100°"),
        (330, 1.0, 2000, "token reactance 1 Ω"),
    ],
)
def test_a_transport_model_is_flagged(kv, x, s_nom, sign):
    n = feeder(p=1e-3, circuits=2)
    n.c.buses.static["v_nom"] = float(kv)
    n.c.lines.static[["x", "s_nom"]] = [x, float(s_nom)]
    with pytest.warns(UserWarning, match=f"transport model, not AC data.*{sign}"):
        last_point(n)


def test_per_unit_data_is_no_transport_model_but_needs_reactive_load():
    n = random_network(0)
    n.c.buses.static["v_nom"] = 1.0
    assert told(n) == []
    n.c.loads.dynamic["q_set"] *= 0
    assert told(n) == [("Load", None, "q_set", False)]


def test_generators_left_at_pq_get_the_remedy_once():
    n = feeder(control="PQ", p_set=190)
    assert told(n) == []
    n.add("Generator", "shedding", bus="town", carrier="load", p_set=0)
    assert told(n) == []
    n.add("Generator", "gas", bus="town", p_set=10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pro.assess_stability(n, progress=False)
    assert ["Generator 'gas'" in str(w.message) for w in caught if "'PV'" in str(w.message)] == [
        True
    ]


def test_loads_behind_a_link_are_flagged():
    n = feeder()
    n.add("Bus", ["street", "boiler"], carrier=["low voltage", "heat"])
    n.add("Load", ["warmth", "lights"], bus=["boiler", "street"], p_set=1)
    assert told(n) == [("Load", "lights", "bus", False)]


def test_unread_columns_of_a_matpower_case_are_flagged():
    n = feeder(p_nom=500, q_min=-10, q_max=10, v_set_pu=1.0, mva_base=100)
    n.c.lines.static["status"] = 0.0
    assert told(n) == [
        ("Generator", "source", "q_max_pu", False),
        ("Line", "line 0", "active", False),
    ]


@pytest.mark.parametrize("component", ["Generator", "StorageUnit", "Link"])
def test_a_set_point_changed_since_the_solve_is_flagged(component):
    n = feeder(p_set=150)
    place = {"bus0": "plant", "bus1": "town"} if component == "Link" else {"bus": "town"}
    n.add(component, "x", p_set=10, **place | ({"q_set": 1} if component == "Generator" else {}))
    n.pf()
    assert told(n) == []
    n.c[component].static.loc["x", "p_set"] = 20.0
    assert told(n) == [(component, "x", "p_set", False)]


def test_a_power_flow_that_diverged_is_no_dispatch():
    n = feeder(p=2000, q=500, p_set=2000)
    assert not n.pf()["converged"].any(axis=None)
    assert last_point(n).p[0].tolist() == [2000, -2000]


def test_running_capacity():
    n = feeder()
    attrs = {"bus": "town", "control": "PV", "p_nom": 400, "committable": True}
    n.add("Generator", ["half", "off", "blocks"], p_nom_mod=[0, 0, 100], p_max_pu=0.9, **attrs)
    n.add("Generator", "SVC", bus="town", control="PV", p_max_pu=0)
    n.c.generators.dynamic["p"] = pd.DataFrame({"half": 120.0, "blocks": 80.0}, n.snapshots)
    n.c.generators.dynamic["status"] = pd.DataFrame({"half": 0.5, "off": 0.0}, n.snapshots)
    n._objective = 0.0  # as read from a file, which leaves out the status of one block
    assert last_point(n).p_max[0, :5].tolist() == [np.inf, 180, 0, 90, 0]


def test_plant_in_maintenance_gives_no_reactive_power():
    n = feeder(p_nom=1000, marginal_cost=10)
    if "maintenance" not in n.c.generators.dynamic:
        pytest.skip("this PyPSA has no maintenance")
    n.c.lines.static["s_nom"] = 500.0
    attrs = {"control": "PV", "p_nom": 100, "maintainable": True, "maintenance_duration": 1}
    n.add("Generator", ["all", "part"], bus="town", maintenance_pu=[1, 0.6], **attrs)
    n.optimize()
    points = last_point(n)
    assert points.controls[0, 1:3].tolist() == [False, True]
    assert points.q_max[0, 1:3] == pytest.approx([0, 30])
    assert points.p_max[0, 1:3] == pytest.approx([0, 40])


def voltage_dependent():
    n = feeder(p=150, q=40)
    n.c.loads.static[["const_z_p_percent", "const_i_q_percent"]] = [60.0, 50.0]
    attrs = {"demand": 80, "pv_p_nom": 50, "q_set": 10, "const_i_p_percent": 100.0}
    n.add("ProsumerAggregator", "suburb", bus="town", **attrs)
    n.add("StorageUnit", "battery", bus="town", p_set=20)
    return n


def test_each_load_has_its_own_dependence_on_voltage():
    points = last_point(voltage_dependent())
    v = own_voltages(points)["town"]
    size = abs(v)
    drawn = 150 * (0.4 + 0.6 * size**2) + 80 * size - 50 - 20 + 1j * (20 + 20 * size + 10)
    assert 100 * v * np.conj((1 - v) / 0.1j) == pytest.approx(drawn)
    assert points.inverter.sum() == 50


def test_runpp_and_loadability_see_the_same_dependence():
    pytest.importorskip("pandapower")
    n = voltage_dependent()
    net = convert(n)
    options = {"max_iteration": 50, "tolerance_mva": 1e-8}
    assert runpp(net, **options)["town"] == pytest.approx(own_voltages(last_point(n))["town"])
    row = pro.assess_stability(n, progress=False).iloc[0]
    assert pro.loadability(net).margin_mw == pytest.approx(row["margin_mw"], rel=1e-5)
    assert pro.modal_analysis(net).min_eigenvalue == pytest.approx(row["min_eigenvalue"])


def test_shares_above_the_whole_are_refused():
    n = voltage_dependent()
    n.c.loads.static["const_i_p_percent"] = 50.0
    assert told(n) == [("Load", "homes", "const_z_p_percent", True)]
