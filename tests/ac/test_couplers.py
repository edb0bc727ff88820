"""Branches of next to no impedance, against the same network with their buses made one."""

import numpy as np
import pypsa
import pytest
from grid_networks import convert, feeder, runpp

import pypsa_prosumer as pro

pytestmark = pytest.mark.filterwarnings("ignore:Line 'coupler.*has no impedance")


def chain(ohms, kv=380, line=20.0, size=1.0):
    """A slack generator, a line, couplers in a row, and a load."""
    n, buses = pypsa.Network(), [f"bus {k}" for k in range(len(ohms) + 2)]
    n.add("Bus", buses, v_nom=kv)
    names = ["line", *(f"coupler {k}" for k in range(len(ohms)))]
    n.add("Line", names, bus0=buses[:-1], bus1=buses[1:], x=[line, *ohms])
    n.add("Generator", "plant", bus=buses[0], control="Slack", p_nom=1000 * size, p_set=30 * size)
    n.add("Load", "town", bus=buses[-1], p_set=50 * size)
    return n


def hour(n, **options):
    return pro.assess_stability(n, progress=False, **options).iloc[0]


@pytest.mark.parametrize("ohms", [[1e-5], [1e-3], [1e-12], [0.0], [1e-5, 0, 1e-7, 1e-9]])
def test_a_coupler_changes_no_margin(ohms):
    # The plant's 750 Mvar are the line's losses: P² X / V² = Q V², with V² = 1 - Q X.
    x, q = 20 / 380**2, 750
    assert hour(chain(ohms))["margin_mw"] == pytest.approx(np.sqrt(q / x * (1 - q * x)) - 50, 1e-4)


def test_couplers_at_low_voltage():
    options = {"kv": 0.4, "line": 0.05, "size": 1e-3}
    found = hour(chain([0, 1e-9, 0], **options))["margin_mw"]
    assert found == pytest.approx(hour(chain([], **options))["margin_mw"], rel=1e-4)


def test_a_coupler_can_go_out():
    n = feeder(p=100)
    n.add("Bus", "second bar", v_nom=100)
    n.add("Line", "long way", bus0="plant", bus1="second bar", x=40)
    n.add("Line", "coupler", bus0="town", bus1="second bar")
    n.c.loads.static["bus"] = "second bar"
    with pytest.warns(UserWarning, match="'coupler' has no impedance, so it is taken for a closed"):
        found = hour(n, contingencies=["coupler"])
    assert found["intact_margin_mw"] == pytest.approx(100 / (2 * 0.08) - 100, rel=1e-4)
    assert found["margin_mw"] == pytest.approx(100 / (2 * 0.4) - 100, rel=1e-4)


def test_generators_on_either_side_of_a_coupler_share_their_limits():
    def margin(far):
        n = chain([0.0])
        attrs = {"control": "PV", "p_nom": [100, 300], "p_set": 10}
        n.add("Generator", ["a", "b"], bus=["bus 1", far], **attrs)
        return hour(n, contingencies=None)["margin_mw"]

    assert margin("bus 2") == pytest.approx(margin("bus 1"), rel=1e-4)


@pytest.mark.parametrize("ohms", [0.0, 1e-5])
def test_pandapower_solves_a_converted_coupler(ohms):
    pytest.importorskip("pandapower")
    net = convert(chain([ohms]))
    assert runpp(net).iloc[-1] == pytest.approx(runpp(convert(chain([]))).iloc[-1], abs=1e-7)
    assert pro.loadability(net, distributed_slack=True).margin_mw == pytest.approx(2152.8, abs=0.05)


@pytest.mark.parametrize("size", [0.0, 1e-9])
@pytest.mark.parametrize("kind", ["line", "impedance", "switch", "trafo"])
def test_couplers_of_a_net(kind, size):
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network(add_stdtypes=False)
    pp.create_buses(net, 3, 380)
    pp.create_ext_grid(net, 0)
    pp.create_line_from_parameters(net, 0, 1, 1, 0, 20, 0, 1)
    pp.create_load(net, 2, 50)
    if kind == "line":
        pp.create_line_from_parameters(net, 1, 2, size, 0.1, 0.3, 10, 1)
    elif kind == "impedance":
        pp.create_impedance(net, 1, 2, 0, size, 100)
    elif kind == "switch":
        pp.create_switch(net, 1, 2, "b", z_ohm=size)
    else:
        pp.create_transformer_from_parameters(net, 1, 2, 100, 380, 380, 0, size, 1, 0.001)
    assert pro.loadability(net).margin_mw == pytest.approx(380**2 / 40 - 50, rel=1e-4)
