"""Demand grows, and PV and storage behind the meter stay as they are."""

from dataclasses import replace

import numpy as np
import pypsa
import pytest
from grid_networks import convert, random_network

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.stability.shortfalls import Shortfalls

TAN = np.tan(np.arccos(0.98))


def suburb(pv, demand=600):
    n = pypsa.Network(snapshots=range(len(pv)))
    n.add("Bus", ["plant", "town"], v_nom=275)
    n.add("Line", "main", bus0="plant", bus1="town", x=20, r=2, num_parallel=2, s_nom=5000)
    n.add("Generator", "coal", bus="plant", control="Slack")
    roofs = {"pv_p_nom": 1000, "pv_p_max_pu": np.array(pv) / 1000, "export_p_nom": np.inf}
    n.add("ProsumerAggregator", "suburb", bus="town", demand=demand, power_factor=0.98, **roofs)
    return n


def most_demand(pv, r=4, x=40):
    """The demand at which the equation for the far voltage has a double root."""
    d = np.polynomial.Polynomial([0, 1])
    p, q = d - pv, d * TAN
    roots = ((275**2 - 2 * (r * p + x * q)) ** 2 - 4 * (r**2 + x**2) * (p**2 + q**2)).roots()
    return roots.max()


def margins(n, **options):
    return pro.assess_stability(n, progress=False, **options)["margin_mw"].to_numpy()


@pytest.mark.either_stack
def test_margins_have_their_closed_form_at_any_export():
    pv = [0, 300, 500, 590, 600, 700]
    table = pro.assess_stability(suburb(pv), progress=False)
    assert table["margin_mw"].tolist() == pytest.approx([most_demand(p) - 600 for p in pv], 1e-5)
    assert table["margin_mw"][[1, 2, 3, 5]].tolist() == pytest.approx(
        [354.5, 514, 585, 671], abs=0.5
    )
    assert table["margin_mw"].tolist() == pytest.approx(table["lambda_max"] * table["load_mw"])
    assert table.attrs["grow"] == "demand"
    earlier = margins(suburb([300, 500, 590, 700]), grow="net")
    assert earlier.round().tolist() == [294, 226, 28, -250]
    with pytest.raises(pro.InputError, match=r"grow is 'gross'.*'demand'"):
        margins(suburb(pv), grow="gross")


@pytest.mark.either_stack
@pytest.mark.parametrize("grid", [0, -150], ids=["unsolved", "solved"])
def test_generators_do_not_make_up_for_pv_that_is_exported(grid):
    n = suburb([700])
    n.c.generators.static["p_set"] = float(grid)
    n.add("Generator", "farm", bus="town", carrier="wind", p_set=50, q_set=1e-9)
    points = PointReader(n, None, None).read(np.array([0]))
    rates = Growth(points, None).rates(find_islands(points)[0], points, 0)
    assert rates.dp.tolist() == pytest.approx([0, 600, -600])


@pytest.mark.either_stack
def test_an_hour_in_which_homes_supply_themselves_counts_as_solved():
    n = suburb([600])
    n.c.generators.static[["p_nom", "marginal_cost", "q_min_pu", "q_max_pu"]] = [1e3, 10, -9, 9]
    n.add("Generator", "gas", bus="plant", p_nom=100, marginal_cost=50)
    n.optimize(extra_functionality=pro.extra_functionality)
    assert margins(n) == pytest.approx([most_demand(600) - 600], 1e-5)


@pytest.fixture(scope="module")
def homes():
    """A solved meshed network with exports, batteries, and stores that draw power."""
    n = random_network(2, snapshots=2)
    n.c.generators.dynamic["p_set"] = n.c.generators.dynamic["p_set"].iloc[:, :0]
    n.c.generators.static[["p_nom", "p_min_pu"]] = [260.0, 0.15]
    n.c.generators.static["marginal_cost"] = [10, 20, 30, 40]
    n.c.lines.static["s_nom"] = 500.0
    buses = n.c.buses.static.index[[3, 8, 10]]
    roofs = {"pv_p_nom": [90, 60, 40], "export_p_nom": 50, "export_tariff": 0.1}
    roofs |= {"pv_p_max_pu": np.outer([1, 0.1], np.ones(3)), "power_factor": 0.95}
    batteries = {"battery_p_nom": [10, 0, 15], "battery_e_nom": [20, 0, 30]}
    n.add("ProsumerAggregator", list("abc"), bus=buses, demand=30, **roofs, **batteries)
    n.add("ProsumerStore", "cars", aggregator="b", carrier="EV", p_nom=10, e_nom=10, outflow=6)
    n.optimize(extra_functionality=pro.extra_functionality)
    n.model.solver_model = None  # so that it can be copied
    return n


OPTIONS = [
    {"distributed_slack": True, "contingencies": "all", "p_limits": True},
    {"distributed_slack": False, "contingencies": "n-1"},
    {"distributed_slack": True, "contingencies": None, "pattern": "north/south"},
    {"distributed_slack": True, "contingencies": None, "pattern": "pv"},
]


@pytest.mark.either_stack
def test_native_components_give_the_same_margins(homes):
    native = pro.to_native(homes)
    for options in OPTIONS:
        assert margins(native, **options) == pytest.approx(margins(homes, **options), 1e-5)
    assert margins(homes)[0] != pytest.approx(margins(homes, grow="net")[0], 0.05)


@pytest.mark.parametrize("kind", ["aggregators", "native", "constant impedance"])
def test_a_net_gives_the_margin_of_its_network_also_from_a_file(homes, kind):
    pp = pytest.importorskip("pandapower")
    n = pro.to_native(homes) if kind == "native" else homes
    if kind == "constant impedance":
        n = homes.copy()
        n.c.prosumer_aggregators.static["const_z_p_percent"] = 30.0
    net = pp.from_json_string(pp.to_json(convert(n)))
    for options in (*OPTIONS, OPTIONS[1] | {"grow": "net"}):
        expected = margins(n, snapshots=[0], **options)[0]
        assert pro.loadability(net, **options).margin_mw == pytest.approx(expected, 1e-4), options


def test_a_net_that_an_earlier_version_wrote_is_warned_of():
    pytest.importorskip("pandapower")
    net = convert(suburb([500]))
    net.load = net.load.drop(columns=["behind_meter_mw", "pv_mw"])
    with pytest.warns(UserWarning, match="'suburb' has no behind_meter_mw.*Convert"):
        pro.loadability(net)


def test_rooftop_pv_in_a_net_is_known_by_type_voltage_or_column():
    pp = pytest.importorskip("pandapower")
    net = convert(suburb([0]))
    pp.create_sgen(net, 1, 500, type="PV")

    def margin():
        return pro.loadability(net, contingencies="n-1").margin_mw

    as_a_solar_farm = margin()
    assert as_a_solar_farm > most_demand(500)
    net.sgen["type"] = "rooftop PV"
    assert margin() == pytest.approx(most_demand(500) - 600, 1e-5)
    net.sgen["behind_meter"] = False
    assert margin() == pytest.approx(as_a_solar_farm)
    net.sgen[["type", "behind_meter"]] = ["wye", True]
    assert margin() == pytest.approx(most_demand(500) - 600, 1e-5)
    net.load["pv_mw"] = "much"
    with pytest.raises(pro.InputError, match=r"load 0 .*pv_mw.*in MW"):
        margin()


@pytest.mark.either_stack
@pytest.mark.parametrize("imported", [-60, -20, 20])
@pytest.mark.parametrize("options", [{}, {"pattern": "north/south", "p_limits": True}])
def test_sensitivities_equal_finite_differences(homes, imported, options):
    points = PointReader(homes, None, None).read(np.array([0]))
    points.p[0, 4] -= imported
    if imported == -60:  # and a generator takes some of the export
        points.p[0, 2], points.weight[0, 2] = -40.0, 0.0
    finder = Shortfalls(points, contingencies=None, **options)

    def margin(j, step):
        p, weight = points.p.copy(), points.weight.copy()
        p[0, j] += step
        weight[0, j] += step * (weight[0, j] > 0)
        return finder.find(replace(points, p=p, weight=weight), 0, np.inf)[0]

    (found,) = finder.find(points, 0, np.inf)[1]
    for j in (0, 1, 2, 5, 14, -3, -2, -1):
        expected = (margin(j, 0.05) - margin(j, -0.05)) / 0.1
        assert found.p[j] == pytest.approx(expected, rel=0.01, abs=2e-3), j
