"""Voltage stability of dispatched hours of `nem14`, its voltage schedule, and the figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from grid_networks import feeder, runpp

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import PowerFlow, find_islands
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.continuation import trace
from pypsa_prosumer.ac.solution import no_path, restart, toggle_outage
from pypsa_prosumer.networks._nem14.assumptions import load_assumptions
from pypsa_prosumer.networks._nem14.voltage_schedule import add_voltage_schedule
from pypsa_prosumer.stability.contingencies import Contingencies


@pytest.fixture(scope="module")
def day():
    n = pro.networks.nem14("MP", days=0.5)
    pro.optimize_with_rolling_horizon(n, 12, 0, commitment="rounded", progress=False)
    return n


@pytest.fixture(scope="module")
def table(day):
    options = {"ranking": True, "participation": True, "progress": False}
    return pro.assess_stability(day, more_patterns=["SA/VIC"], **options)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def every_outage(n, row, pattern):
    """The intact limit and every outage's, each by a continuation of its own in short steps."""
    points = PointReader(n, None, None).read(np.array([row]))
    (island,) = find_islands(points)
    flow = PowerFlow(island, points, 0, q_limits=True, distributed_slack=True)
    assert flow.solve()
    added, dp, dq = Growth(points, pattern).rates(island, points, 0)
    flow.grow(dp, dq)
    outages, twin = Contingencies(points, [island], "n-1").islands[0].build(flow, np.empty(0, int))

    def limit():
        x = flow.state.copy()
        if not restart(flow.system, flow.state, x):
            return 0.0
        assert trace(flow.system, x, np.inf, 0.02, no_path(x))[0] in (a.NOSE, a.LIMIT_INDUCED)
        return x[-1, a.LAMBDA] * added

    limits = []
    for k in range(len(twin)):
        toggle_outage(flow.system, outages, k)
        limits.append(limit())
        toggle_outage(flow.system, outages, k)
    return limit(), np.sort(limits)


@pytest.mark.parametrize("row", range(0, 12, 2))
@pytest.mark.either_stack
def test_screening_equals_a_continuation_of_every_outage(day, table, row):
    hour = table.iloc[row]
    intact, limits = every_outage(day, row, "NEM")
    assert len(limits) == 124
    assert hour["margin_mw"] == pytest.approx(min(intact, limits[0]), abs=0.1)
    kept = np.sort(hour.filter(like="outage:").dropna().to_numpy(float))
    assert kept == pytest.approx(limits[:20], abs=0.1)
    intact, limits = every_outage(day, row, "SA/VIC")
    assert hour["margin_mw:SA/VIC"] == pytest.approx(min(intact, limits[0]), abs=0.1)


def test_the_way_through_pandapower_gives_the_same(day, table):
    pytest.importorskip("pandapower")
    hour = table.iloc[-1]
    net = pro.to_pandapower(day, hour.name)
    result = pro.loadability(net, contingencies="n-1", pattern="SA/VIC", distributed_slack=True)
    assert result.margin_mw == pytest.approx(hour["margin_mw:SA/VIC"], abs=0.1)
    assert result.contingency == hour["contingency:SA/VIC"]
    modes = pro.modal_analysis(net, distributed_slack=True)
    assert modes.min_eigenvalue == pytest.approx(hour["min_eigenvalue"])
    expected = hour.filter(like="participation:").to_numpy(float)
    assert modes.participation.to_numpy() == pytest.approx(expected, abs=1e-6)
    unlimited = pro.modal_analysis(net, q_limits=False).v_mag_pu
    assert runpp(net).abs().to_numpy() == pytest.approx(unlimited.to_numpy(), abs=1e-7)

    ax = pro.plot.pv_curves(result, top=3)
    assert result.contingency in ax.get_title()
    assert ax.lines[0].get_xdata()[-1] == pytest.approx(result.margin_mw / 1e3, rel=1e-4)
    assert len(pro.plot.participation(modes, top=4).patches) == 4
    with pytest.raises(pro.InputError, match="Bus '999' has no curve"):
        pro.plot.pv_curves(result, "999")


def test_voltages_are_normal(table):
    assert table["converged"].all()
    assert table["v_min_pu"].min() > 0.9
    assert table["v_max_pu"].max() < 1.1


def test_the_schedule_follows_demand_and_its_assumptions(day, table):
    demand = day.c.loads.dynamic["p_set"].sum(axis=1) / 0.8
    expected = 0.98 + 0.04 * ((demand - 20000) / 20000).clip(0, 1)
    assert day.c.buses.dynamic["v_mag_pu_set"]["301"].to_numpy() == pytest.approx(expected)

    n = day.copy()
    add_voltage_schedule(n, load_assumptions({"voltage": {"reactive_scale": 0.5}}))
    points = PointReader(n, None, None).read(np.array([0]))
    farm = points.injections["name"].tolist().index("solar 410")
    assert points.q_max[0, farm] == pytest.approx(0.5 * 0.33 * 3000)
    weaker = pro.assess_stability(n, contingencies=None, progress=False)
    assert weaker["margin_mw"].mean() < table["intact_margin_mw"].mean()
    assert day.meta["assumptions"]["voltage"]["reactive_scale"] == 1


@pytest.mark.parametrize(
    ("given", "name"),
    [
        ({"reactive_scale": -1}, "reactive_scale"),
        ({"power_factor": 80}, "power_factor"),
        ({"farms": {"light": 102}}, "farms.light"),
        ({"demand": {"light": 50000}}, "demand"),
        ({"wind_curve": [[1, 0]]}, "wind_curve"),
    ],
)
def test_bad_voltage_assumptions(day, given, name):
    with pytest.raises(pro.InputError, match=f"voltage.{name} is"):
        add_voltage_schedule(day, load_assumptions({"voltage": given}))


def test_figures_over_time(table):
    ax = pro.plot.margin({"MP": table}, "margin_mw:SA/VIC")
    assert ax.lines[0].get_ydata()[:-1] == pytest.approx(table["margin_mw:SA/VIC"] / 1e3)
    ax = pro.plot.eigenvalue(table, table.index[:3])
    assert ax.lines[0].get_ydata()[:-1] == pytest.approx(table["min_eigenvalue"].iloc[:3])
    ax = pro.plot.participation(table, top=3)
    means = table.filter(like="participation:").mean().nlargest(3)
    assert [bar.get_height() for bar in ax.patches] == pytest.approx(means.tolist())
    with pytest.raises(pro.InputError, match="participation=True"):
        pro.plot.participation(table[["margin_mw"]])
    with pytest.raises(pro.InputError, match="more_patterns"):
        pro.plot.margin(table, "margin_mw:QLD/NSW")


def test_an_hour_without_a_solution_is_marked():
    n = feeder()
    n.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    n.c.loads.dynamic["p_set"]["homes"] = [100.0, 900.0, 100.0]
    ax = pro.plot.margin(pro.assess_stability(n, progress=False))
    assert list(ax.lines[1].get_xdata()) == [n.snapshots[1]]
