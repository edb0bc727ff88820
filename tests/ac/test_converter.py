"""`to_pandapower`, against `n.pf()` and published solutions."""

import copy

import numpy as np
import pandas as pd
import pytest
from au14 import au14
from grid_networks import convert, feeder, pypsa_voltages, random_network, runpp

import pypsa_prosumer as pro

pp = pytest.importorskip("pandapower")


def assert_equals_pypsa(n, reference=None):
    net = convert(n)
    v = runpp(net)
    assert (v - pypsa_voltages(reference or n)[v.index]).abs().max(skipna=False) < 1e-7
    return net


@pytest.mark.parametrize("seed", range(2))
def test_random_networks(seed):
    assert_equals_pypsa(random_network(10 + seed, size=12 + 18 * seed))


@pytest.mark.parametrize("case", range(1, 7))
def test_published_solutions(reference_data, case):
    n, published = au14(reference_data, case)
    v = runpp(convert(n))
    assert np.abs(v.abs() - published["vm_pu"]).max() < 1e-5
    assert np.abs(np.angle(v / np.exp(1j * np.radians(published["va_deg"])), deg=True)).max() < 2e-3


def test_each_kind_of_branch():
    n = feeder(p=40, q=10)
    n.add("ShuntImpedance", "reactor", bus="town", b=-1e-3)
    spurs = {
        "tap on the low side": ("Transformer", 220, {"tap_ratio": 1.05}),
        "tap at bus1": ("Transformer", 20, {"tap_ratio": 0.95, "tap_side": 1}),
        "shifted up": ("Transformer", 220, {"phase_shift": 10.0}),
        "capacitive pi": ("Transformer", 20, {"model": "pi", "b": 0.05, "tap_ratio": 1.1}),
        "capacitive t": ("Transformer", 220, {"model": "t", "b": 0.05, "g": 0.01}),
        "negative x": ("Transformer", 20, {"x": -0.02, "r": 0.001}),
        "typed": ("Transformer", 20, {"type": "mine", "tap_position": 2, "num_parallel": 2}),
        "series capacitor": ("Line", 100, {"x": -3}),
        "standard": ("Line", 100, {"type": "Al/St 240/40 2-bundle 220.0", "num_parallel": 2.5}),
    }
    attrs = {"vsc": 12, "vscr": 0.4, "pfe": 30, "i0": 0.2, "tap_step": 1.5, "tap_side": 1}
    n.add("TransformerType", "mine", s_nom=40, v_nom_0=100, v_nom_1=20, **attrs)
    for name, (component, kv, attrs) in spurs.items():
        n.add("Bus", name, v_nom=kv)
        plain = {"length": 30} if component == "Line" else {"s_nom": 50, "x": 0.1}
        n.add(component, name, bus0="town", bus1=name, **({} if name == "typed" else plain) | attrs)
        n.add("Load", name, bus=name, p_set=8, q_set=2)
    n.add("Transformer", "shifter", bus0="plant", bus1="town", s_nom=50, x=0.1, phase_shift=-5)
    net = assert_equals_pypsa(n)
    assert net.line.set_index("name").at["standard", "parallel"] == 2
    assert (net.trafo["vn_hv_kv"] >= net.trafo["vn_lv_kv"]).all()


@pytest.fixture(scope="module")
def mixed():
    n = feeder(p=100, p_set=50)
    n.add("Bus", ["quay", "fort", "rock"], v_nom=50, x=[1, 2, 3], y=-30, v_mag_pu_set=1.02)
    n.add("Bus", "tank", carrier="H2")
    n.add("Line", "coast road", bus0="quay", bus1="fort", x=3, r=1)
    n.add("Generator", ["diesel", "lamp", "truck"], bus=["fort", "rock", "tank"], p_set=5)
    n.add("Generator", "SVC", bus="town", carrier="SVC", control="PV", p_nom=80, p_max_pu=0)
    n.add("Load", ["fort", "rock"], bus=["fort", "rock"], p_set=[30, 1])
    n.add("Link", "cable", bus0="town", bus1="quay", p_set=20, efficiency=0.9)
    n.add("Link", "electrolyser", bus0="town", bus1="tank", p_set=7, efficiency=0.6)
    n.add("StorageUnit", "battery", bus="town", p_set=12, q_set=3)
    n.add("Store", "store", bus="quay", p_set=-4)
    n.add("ProsumerAggregator", "suburb", bus="town", p_set=15, q_set=4)
    return n


def test_islands_links_storage_and_aggregators(mixed):
    before = mixed.copy()
    net = assert_equals_pypsa(mixed)
    assert mixed.equals(before)
    assert net.bus["name"].tolist() == ["plant", "town", "quay", "fort", "rock"]
    assert net.bus["zone"].tolist()[:2] == ["hills", "coast"]
    assert "[2.0, -30.0]" in net.bus.at[3, "geo"].replace(",-", ", -")
    assert net.ext_grid["bus"].tolist() == [0, 3, 4]
    assert net.sgen.set_index("name")["p_mw"].to_dict() == {
        "cable bus0": -20,
        "electrolyser bus0": -7,
        "cable bus1": 18,
    }
    assert net.gen.set_index("name").loc["SVC", ["min_q_mvar", "max_q_mvar"]].tolist() == [-80, 80]
    assert pp.from_json_string(pp.to_json(net)).gen["name"].equals(net.gen["name"])


def test_inactive_assets_are_out_of_service(mixed):
    n = mixed.copy()
    branch = {"bus0": "plant", "bus1": "town", "active": False}
    n.add("Line", ["old", "planned"], x=[5, 0], **branch)
    n.add("Transformer", "old", **branch)
    n.add("Link", "old", p_set=30, **branch)
    n.add("ShuntImpedance", "old", bus="town", b=0.01, active=False)
    for component in ("Generator", "Load", "StorageUnit"):
        n.add(component, "old", bus="town", p_set=30, active=False)
    net = assert_equals_pypsa(n, reference=mixed)
    for table in ("line", "trafo", "shunt", "sgen", "load", "storage"):
        assert not net[table].set_index("name").at["old", "in_service"]


def test_the_dispatch_of_optimize_is_taken():
    n = feeder(p_nom=150, marginal_cost=10)
    n.c.lines.static["s_nom"] = 500.0
    attrs = {"control": "PV", "committable": True, "p_min_pu": 0.2, "p_nom": 200}
    n.add("Generator", ["gas", "oil"], bus="town", marginal_cost=[50, 90], **attrs)
    n.add("ProsumerAggregator", "suburb", bus="town", demand=40, pv_p_nom=10, power_factor=0.8)
    n.optimize(extra_functionality=pro.extra_functionality)
    net = convert(n)
    gen, load = net.gen.set_index("name"), net.load.set_index("name")
    assert gen["p_mw"].tolist() == pytest.approx([150, 80, 0])
    assert gen["in_service"].tolist() == [True, True, False]
    assert gen["slack_weight"].tolist() == pytest.approx([150 / 230, 80 / 230, 0])
    assert load.loc["suburb", ["p_mw", "q_mvar"]].tolist() == pytest.approx([30, 30])


def test_slack_weights_serve_pandapower():
    n = random_network(3)
    n.c.generators.static["control"] = ["Slack", "PV", "PV", "PV"]
    v = runpp(convert(n), distributed_slack=True)
    n.pf(distribute_slack=True, x_tol=1e-9)
    assert np.abs(v.abs() - n.c.buses.dynamic["v_mag_pu"].iloc[0]).max() < 1e-7


def test_start_values_are_given_where_pandapower_needs_them():
    n = feeder(p=20)
    n.add("Bus", "end", v_nom=100)
    n.add("Line", "resistor", bus0="town", bus1="end", r=5)
    n.add("Load", "end", bus="end", p_set=20)
    net = assert_equals_pypsa(n)
    with pytest.raises((pp.LoadflowNotConverged, FloatingPointError)):
        runpp(copy.deepcopy(net), init="dc")
    assert not convert(feeder()).user_pf_options


def test_snapshots():
    n = feeder()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.c.loads.dynamic["p_set"]["homes"] = [10.0, 20.0]
    assert pro.to_pandapower(n, "2030-01-01 01:00").load["p_mw"].tolist() == [20]
    with pytest.raises(pro.InputError, match="not among the network's snapshots"):
        pro.to_pandapower(n, "2031-01-01")
    with pytest.raises(pro.InputError, match="Choose one"):
        pro.to_pandapower(n, n.snapshots)


def test_a_capacitive_magnetising_branch_goes_out_with_its_transformer():
    n, ends = feeder(), {"bus0": "town", "bus1": "plant"}
    n.add("Transformer", "t", s_nom=100, x=0.1, b=0.5, tap_ratio=1.05, **ends)
    result = pro.loadability(convert(n), contingencies=["t"])
    assert result.margin_mw == pytest.approx(100 / (2 * 0.1) - 200)
