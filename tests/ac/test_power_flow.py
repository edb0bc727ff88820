"""The compiled power flow and the reading of PyPSA networks. None of this needs pandapower."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from au14 import au14
from grid_networks import feeder, pypsa_voltages, random_network

from pypsa_prosumer import InputError
from pypsa_prosumer.ac import ac_obstacle
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.island import PowerFlow, by_bus, find_islands
from pypsa_prosumer.ac.kernel import arrays as a


def read(n, row=0, capability=None):
    return PointReader(n, None, capability).read(np.array([row]))


def solved(n, q_limits=False, distributed_slack=False):
    points = read(n)
    flows = [
        PowerFlow(island, points, 0, q_limits=q_limits, distributed_slack=distributed_slack)
        for island in find_islands(points)
    ]
    assert all(flow.solve() for flow in flows)
    return flows


def voltages(n, **options):
    flows = solved(n, **options)
    size, angle = (by_bus(flows, [f.state[:-1, k] for f in flows]) for k in (a.MAGNITUDE, a.ANGLE))
    return pd.Series(size * np.exp(1j * angle), flows[0].island.grid.buses.index)


def limits(n, name, **options):
    points = read(n, **options)
    k = points.injections["name"].tolist().index(name)
    return points.q_min[0, k], points.q_max[0, k]


@pytest.mark.parametrize("seed", range(3))
def test_random_networks_agree_with_pypsa(seed):
    n = random_network(seed, size=10 + 8 * seed)
    assert (voltages(n) - pypsa_voltages(n)).abs().max() < 1e-8


@pytest.mark.parametrize("case", range(1, 7))
def test_published_solutions(reference_data, case):
    n, published = au14(reference_data, case)
    v = voltages(n, q_limits=True)
    assert np.abs(v.abs() - published["vm_pu"]).max() < 1e-5
    assert np.abs(np.angle(v / np.exp(1j * np.radians(published["va_deg"])), deg=True)).max() < 2e-3


def test_distributed_slack_agrees_with_pypsa():
    n = random_network(5)
    ours = voltages(n, distributed_slack=True)
    n.pf(distribute_slack=True, x_tol=1e-9)
    assert np.abs(ours.abs() - n.c.buses.dynamic["v_mag_pu"].iloc[0]).max() < 1e-8


def test_power_balances_when_a_generator_that_shares_the_slack_is_at_its_limit():
    n = random_network(1)
    n.c.generators.static["q_max_pu"] = [np.nan, np.nan, 0.01, np.nan]
    (flow,) = solved(n, q_limits=True, distributed_slack=True)
    bus, injected = flow.system.bus, flow.flows()[1]
    limited = flow.island.place[n.c.buses.static.index.get_loc(n.c.generators.static.bus["g2"])]
    assert flow.at_limit()[limited]
    assert injected.imag[limited] == pytest.approx(bus[limited, a.Q] + bus[limited, a.Q_MAX])
    # Each generator, the limited one too, takes its share of what the dispatch lacks.
    shares = (injected.real - bus[:, a.P]) / injected.real.sum()
    assert shares == pytest.approx(bus[:, a.WEIGHT] / bus[:, a.WEIGHT].sum(), abs=1e-7)
    assert shares[limited] > 0.1


def test_a_limit_that_is_met_on_the_way_is_released():
    # Both are beyond a limit while both hold their voltage. Once `high` is limited, `low` is not.
    n = feeder(p=50)
    n.add("Bus", "next door", v_nom=100, v_mag_pu_set=1.05)
    n.add("Line", "short", bus0="town", bus1="next door", x=1)
    attrs = {"control": "PV", "p_nom": 100, "q_min_pu": -0.5, "q_max_pu": 0.2}
    n.add("Generator", ["low", "high"], bus=["town", "next door"], **attrs)
    v = voltages(n, q_limits=True).abs()
    assert v["town"] == pytest.approx(1.0)
    assert v["next door"] == pytest.approx((1 + np.sqrt(1 + 4 * 0.2 * 0.01)) / 2)


def test_large_phase_shifts_need_no_start_values():
    n = feeder(p=5)
    n.add("Bus", "low", v_nom=20)
    n.add("Transformer", "t", bus0="town", bus1="low", s_nom=40, x=0.1)
    n.add("Load", "far", bus="low", p_set=20)
    plain = voltages(n)
    n.c.transformers.static["phase_shift"] = 150.0
    assert voltages(n)["low"] == pytest.approx(plain["low"] * np.exp(-1j * np.radians(150)))


def test_the_start_has_no_large_flow_through_a_phase_shifter_in_a_loop():
    n = feeder()
    n.add("Transformer", "t", bus0="plant", bus1="town", s_nom=100, x=0.001, phase_shift=16.0)
    (flow,) = solved(n)
    plant, town = by_bus([flow], [flow.system.bus[:, a.START_ANGLE]])
    assert np.degrees(plant - town) == pytest.approx(16 * 1000 / 1010)


def test_phase_shifts_that_vary_or_are_optimised():
    n = random_network(2, snapshots=2)
    if "phase_shift_opt" not in n.c.transformers.dynamic:
        pytest.skip("this PyPSA has fixed phase shifts")
    first, second = n.c.transformers.static.index[:2]
    n.c.transformers.dynamic["phase_shift"][first] = [1.0, 2.0]
    n.c.transformers.static.loc[second, "phase_shift_max"] = 10.0
    n.c.transformers.dynamic["phase_shift_opt"][second] = [3.0, 4.0]
    lines = len(n.c.lines.static)
    assert np.degrees(read(n, 1).shift[0, lines : lines + 2]) == pytest.approx([2, 4])


def test_reactive_range_follows_the_running_units():
    n = feeder(p_nom=400)
    attrs = {"control": "PV", "committable": True, "units": 4}
    n.add("Generator", "station", bus="town", p_nom=400, **attrs)
    n.c.generators.dynamic["p"] = pd.DataFrame({"source": 120.0, "station": 80.0}, n.snapshots)
    assert limits(n, "station") == pytest.approx((-300, 300))
    n.c.generators.dynamic["status"] = pd.DataFrame({"station": 0.25}, n.snapshots)
    assert limits(n, "station") == pytest.approx((-75, 75))
    n.c.generators.static["q_max_pu"] = [np.nan, 0.5]
    assert limits(n, "station") == pytest.approx((-75, 50))


def test_a_stopped_slack_hands_over_to_a_running_generator():
    n = feeder(p_nom=400, committable=True)
    n.add("Generator", "local", bus="town", p_nom=400, control="PV")
    n.c.generators.dynamic["p"] = pd.DataFrame({"source": 1e-12, "local": 200.0}, n.snapshots)
    n.c.generators.dynamic["status"] = pd.DataFrame({"source": 0.0}, n.snapshots)
    points = read(n)
    assert np.isnan(points.slack_angle[0]).tolist() == [True, False]
    assert points.controls[0, :2].tolist() == [False, True]
    assert points.p[0, 0] == 0


@pytest.mark.parametrize(("output", "reach"), [(0, 33), (50, 33), (99, 10), (100, 0)])
def test_wind_narrows_near_full_output(output, reach):
    n = feeder()
    n.add("Generator", "farm", bus="town", carrier="onwind", control="PV", p_nom=100, p_set=output)
    assert limits(n, "farm") == pytest.approx((-reach, reach))
    own = {"onwind": [(0, -0.1, 0.2), (1, -0.1, 0.4)]}
    assert limits(n, "farm", capability=own) == pytest.approx((-10, 20 + output / 5))


@pytest.mark.parametrize(
    ("capability", "message"),
    [
        ({"wnd": [(0, -1, 1)]}, "'wnd', which is no carrier"),
        ({"wind": [(0, 1)]}, "rows of three numbers"),
        ({"wind": [(0, 1, -1)]}, "q_min at most q_max"),
        ([(0, -1, 1)], "must map each carrier"),
    ],
)
def test_bad_capability(capability, message):
    with pytest.raises(InputError, match=message):
        read(feeder(carrier="wind"), capability=capability)


@pytest.mark.parametrize(
    ("component", "attrs", "message"),
    [
        ("Line", {"bus0": "plant", "bus1": "town", "type": "rope"}, "has a type that is not"),
        ("Line", {"bus0": "plant", "bus1": "dc", "x": 1}, "joins an AC bus to a DC bus"),
        ("Line", {"bus0": "plant", "bus1": "nowhere", "x": 1}, "has a bus1 that is not"),
        ("Line", {"bus0": "plant", "bus1": "town", "x": np.inf}, "has an r, x, g or b"),
        ("Transformer", {"bus0": "plant", "bus1": "town", "x": 0.1}, "has no usable s_nom"),
        ("Generator", {"bus": "town", "control": "PV", "q_max_pu": 1}, "has a q_max_pu but no"),
        ("Generator", {"bus": "town", "control": "droop"}, "has a control other than"),
        (
            "Generator",
            {"bus": "town", "control": "PV", "p_nom": 1, "q_min_pu": 2},
            "has a q_min_pu",
        ),
        ("Load", {"bus": "town", "p_set": np.inf}, "has infinite power"),
    ],
)
def test_errors_name_the_component(component, attrs, message):
    n = feeder()
    n.add("Bus", "dc", carrier="DC")
    n.add(component, "odd", **attrs)
    with pytest.raises(InputError, match=f"{component} 'odd' {message}"):
        read(n)


def test_aggregators_are_read_as_pypsas_power_flow_reads_them():
    n = feeder()
    n.add("ProsumerAggregator", "odd", bus="town", demand=30, pv_p_nom=10, power_factor=0.6)
    points = read(n)
    assert (points.p[0, -1], points.q[0, -1]) == pytest.approx((-20, -40))
    n.c.prosumer_aggregators.static["battery_e_nom"] = 1.0
    with pytest.raises(InputError, match="'odd': p_set is nan.*no solved dispatch"):
        read(n)


def test_results_for_other_loads_are_refused():
    n = feeder(p=100)
    n.pf()
    n.c.loads.static["p_set"] *= 1.2
    with pytest.raises(InputError, match="Load 'homes' has results for another p_set"):
        read(n)
    n.pf()
    assert read(n).p[0, -1] == -120


def test_a_market_model_must_be_solved_first():
    n = feeder(marginal_cost=10)
    n.add("Generator", "gas", bus="town", marginal_cost=50)
    with pytest.raises(InputError, match="has no dispatch. Solve"):
        read(n)


def test_ac_obstacle():
    assert ac_obstacle(feeder()) is None
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Link", "ab", bus0="a", bus1="b")
    assert "Links only transport power" in ac_obstacle(n)
    n = feeder()
    n.set_scenarios({"wet": 0.5, "dry": 0.5})
    assert "stochastic" in ac_obstacle(n)
