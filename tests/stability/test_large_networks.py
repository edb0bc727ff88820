"""Choosing outages, margins by island, where a collapse is, and the screening's shortcuts."""

from dataclasses import replace

import numpy as np
import pytest
from grid_networks import convert, feeder, random_network
from snem2000 import snem_net, snem_network

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.newton import newton_step
from pypsa_prosumer.stability.margins import GridMargin, IslandMargin
from pypsa_prosumer.stability.options import Options
from pypsa_prosumer.stability.screening import _Search


def assess(n, **options):
    return pro.assess_stability(n, progress=False, **options).iloc[0]


def with_a_village():
    """A town on two circuits, a village behind two thin ones, and an isle with its own source."""
    n = feeder(p=200, circuits=2)
    n.add("Bus", ["tap", "village", "diesel", "isle"], v_nom=[33, 33, 100, 100])
    n.add("Transformer", ["t0", "t1"], bus0="plant", bus1="tap", s_nom=100, x=0.01)
    n.add("Line", ["thin 0", "thin 1"], bus0="tap", bus1="village", x=5 * 33**2 / 100)
    n.add("Line", ["cable 0", "cable 1"], bus0="diesel", bus1="isle", x=50)
    n.add("Generator", "engine", bus="diesel", control="Slack")
    n.add("Load", ["huts", "hotel"], bus=["village", "isle"], p_set=[12, 20])
    return n


def test_a_local_collapse_is_told_from_the_systems():
    n = with_a_village()
    local = assess(n)
    assert local[["margin_mw", "contingency", "collapse_bus"]].tolist() == [0, "thin 0", "village"]
    assert local["collapse_share"] == pytest.approx(12 / 212)
    n.c.loads.static.loc["huts", "p_set"] = 4.0
    wide = assess(n, pattern={"load": "town"}, exclude=["thin 0", ("line", "thin 1")])
    assert wide[["contingency", "collapse_bus"]].tolist() == ["line 0", "town"]
    assert wide["collapse_share"] == pytest.approx(200 / 204)


def test_outages_by_voltage_level_and_by_name():
    def tried(**options):
        ranked = assess(with_a_village(), ranking=True, **options).filter(like="outage:")
        return sorted(name.removeprefix("outage:") for name in ranked.index)

    high = ["cable 0", "cable 1", "line 0", "line 1"]
    assert tried(min_kv=100) == high
    assert tried(min_kv=33, exclude=["thin 0", "thin 1"]) == [*high, "t0", "t1"]
    assert tried(min_kv=100, exclude="line 0", contingencies="all") == sorted(
        {*high, "engine", "source"} - {"line 0"}
    )
    with pytest.raises(pro.InputError, match="exclude names 'thin 2'"):
        tried(exclude=["thin 2"])
    with pytest.raises(pro.InputError, match="leaves no outage"):
        tried(min_kv=132)


def test_each_island_has_its_own_margin():
    n = with_a_village()
    hour = assess(n)
    own = ["island_margin_mw:plant", "island_margin_mw:diesel", "island_intact_margin_mw:diesel"]
    assert hour[own].tolist() == pytest.approx([0, 80, 180], rel=1e-6)
    assert hour["island_contingency:diesel"] == "cable 0"
    n.c.loads.static.loc["homes", "p_set"] = 2000.0
    failed = assess(n)
    assert (failed["converged"], failed["island_stop_reason:plant"]) == (False, "no_solution")
    assert failed["island_margin_mw:diesel"] == pytest.approx(80, rel=1e-6)

    pytest.importorskip("pandapower")
    result = pro.loadability(convert(with_a_village()), contingencies="n-1")
    assert result.islands["margin_mw"].to_dict() == pytest.approx({"plant": 0, "diesel": 80}, 1e-6)
    assert result.islands["load_mw"].tolist() == [212, 20]
    assert result.ranking.loc["cable 1", ["island", "collapse_bus"]].tolist() == ["diesel", "isle"]


@pytest.mark.either_stack
@pytest.mark.parametrize("seed", range(10))
def test_screening_equals_a_continuation_of_every_outage(seed):
    rng = np.random.default_rng(seed)
    points = PointReader(random_network(seed, size=24), None, None).read(np.array([0]))
    points = replace(points, p_max=3 * np.abs(points.p), inverter=0.2 * np.abs(points.p))
    stops = [{}, {"v_min": 0.9}, {"p_limits": True}, {"volt_var": True}, {"q_limits": False}]
    options = Options(contingencies="all", distributed_slack=seed < 5, **stops[seed % 5])
    (island,) = find_islands(points)
    flow, wanted = options.power_flow(island, points, 0), int(rng.choice([1, 6]))
    assert flow.solve()
    parts = options.outages(points, [island]).islands
    margin = GridMargin([flow], Growth(points, None), parts, options, wanted, {})
    traced = margin.intact.island
    every = sorted(traced.curve(k).limit for k in traced.twin if k >= 0)
    assert [limit.lam for limit in margin.ranked] == pytest.approx(every[:wanted], abs=1e-6)


@pytest.mark.either_stack
def test_an_outage_takes_the_step_that_newtons_method_takes():
    # With a distributed slack, the shared factors must also be right about who takes the losses.
    points = PointReader(random_network(2, size=24), None, None).read(np.array([0]))
    options, (island,) = Options(q_limits=False), find_islands(points)
    flow = options.power_flow(island, points, 0)
    assert flow.solve()
    growth, (part,) = Growth(points, None), options.outages(points, [island]).islands
    margin = IslandMargin(flow, part, growth, growth.rates(island, points, 0), options)
    outages, twin = part.build(flow, margin.units)
    search = _Search(flow, outages, twin, twin, margin.intact.path, twin < 0, 1, np.inf)
    sizes = search.steps(np.arange(len(twin)), 0.0, 1.0)  # So rough that only voltages count.
    for k, size in enumerate(sizes):
        x = flow.state.copy()
        with margin.outage(k):
            newton_step(flow.system, x, a.AT_LAMBDA, a.NO_EVENT)
        rise = x[:-1, a.MAGNITUDE] / flow.state[:-1, a.MAGNITUDE] - 1
        assert size == pytest.approx(np.abs(rise).max(), abs=1e-9)


@pytest.mark.slow
def test_the_synthetic_nem(reference_data):
    net = snem_net(reference_data)
    result = pro.loadability(net, contingencies="n-1")
    unsolvable = result.ranking.query("stop_reason == 'outage_unsolvable'")
    assert len(unsolvable) == 3
    assert (unsolvable["collapse_share"] < 0.01).all()
    assert len(result.islands) == 2
    credible = pro.loadability(net, contingencies="n-1", min_kv=275, n_critical=5)
    assert 0.5 * credible.intact_margin_mw < credible.margin_mw < credible.intact_margin_mw
    alone = pro.loadability(net, contingencies=[credible.contingency])
    assert alone.margin_mw == pytest.approx(credible.margin_mw, abs=0.1)


@pytest.mark.slow
def test_the_synthetic_nem_in_pypsa(reference_data):
    hour = assess(snem_network(reference_data), min_kv=275)
    margins = hour.filter(regex="^island_margin_mw:")
    assert len(margins) == 2
    assert (margins > 0).all()
