"""Aggregators that differ only in size are solved as one, where that loses nothing."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from small_networks import AGG, LOSSY, solve
from weak_town import keep, weak_town

import pypsa_prosumer as pro
from pypsa_prosumer.lp.alike import Members, find_alike
from pypsa_prosumer.rolling.acceleration import merged

pytestmark = pytest.mark.either_stack


def ring(seed, s_nom, **attrs):
    """Cheap power in the north, and copies of one aggregator all round a ring of lines."""
    rng, buses = np.random.default_rng(seed), ["north", "east", "south"]
    n = pypsa.Network(snapshots=range(8))
    n.add("Bus", buses)
    n.add("Line", buses, bus0=buses, bus1=np.roll(buses, 1), x=1.0, s_nom=s_nom)
    load = pd.DataFrame(rng.uniform(20, 120, (8, 3)), columns=buses)
    n.add("Load", buses, bus=buses, p_set=load)
    for bus, base in zip(buses, (10, 60, 200), strict=True):
        cost = pd.Series(base * rng.uniform(0.5, 2, 8))
        n.add("Generator", bus, bus=bus, p_nom=1000, marginal_cost=cost)
    demand, sun = rng.uniform(0.5, 1, 8), np.tile([0, 1, 0.2, 0], 2)
    for k, size in enumerate(rng.uniform(5, 20, 6)):
        sizes = {"pv_p_nom": 1.6 * size, "battery_p_nom": size, "battery_e_nom": 2 * size}
        own = {"bus": buses[k % 3], "demand": size * demand, "pv_p_max_pu": sun}
        n.add(AGG, f"a{k}", **own | sizes | LOSSY | attrs)
    return n


def roll(n, horizon, overlap):
    """There must be two windows or more, since only those of a longer model are merged."""
    return pro.optimize_with_rolling_horizon(n, horizon, overlap, progress=False)


@pytest.fixture
def groups(monkeypatch):
    """The number of aggregators in each programme that the solver is given."""
    counts, merge = [], merged.MergedSolver._merge

    def counting(self, group):
        counts.append(len(set(group)))
        merge(self, group)

    monkeypatch.setattr(merged.MergedSolver, "_merge", counting)
    return counts


@pytest.mark.parametrize("s_nom", [1e4, 60], ids=["free", "congested"])
@pytest.mark.parametrize(
    "attrs", [{}, {"behaviour": "central"}, {"import_slack_pu": 0.02}], ids=lambda a: "".join(a)
)
def test_cost_and_prices_are_those_of_the_whole_model(s_nom, attrs, groups):
    n, whole = ring(1, s_nom, **attrs), ring(1, s_nom, **attrs)
    windows = roll(n, 7, 1)
    solve(whole, snapshots=whole.snapshots[:7])
    assert windows["objective"].iloc[0] == pytest.approx(whole.objective, rel=1e-9)
    assert_allclose(n.buses_t.marginal_price[:6], whole.buses_t.marginal_price[:6], rtol=1e-6)
    assert groups[:-1] == ([1] if s_nom > 60 else [1, 3])


def test_later_windows_start_from_the_groups_of_earlier_ones(groups):
    n, apart = (ring(2, 60, behaviour="central") for _ in range(2))
    found = roll(n, 6, 4)
    assert groups == [1, 3, 3]
    expected = pro.optimize_with_rolling_horizon(apart, 6, 4, reuse_model=False, progress=False)
    assert_allclose(found["objective"], expected["objective"], rtol=1e-9)


def test_copies_that_must_act_apart_to_be_feasible(groups):
    """Each of two islands can serve its evening only if its own battery waits for it."""
    n = pypsa.Network(snapshots=range(4))
    n.add("Bus", ["a", "b"])
    n.add("Generator", ["a", "b"], bus=["a", "b"], p_nom=10, marginal_cost=1)
    n.add(
        "Load",
        ["a", "b"],
        bus=["a", "b"],
        p_set=pd.DataFrame({"a": [0, 10, 0, 0], "b": [0, 0, 10, 0]}),
    )
    battery = {"battery_p_nom": 5, "battery_e_nom": 5, "pv_p_nom": 5, "efficiency_store": 0.999}
    for bus in "ab":
        n.add(AGG, bus, bus=bus, demand=[0, 4, 4, 0], pv_p_max_pu=[1, 0, 0, 0], **battery)
    roll(n, 3, 0)
    assert groups[:2] == [1, 2]
    imports = n.c[AGG].dynamic.p_import
    assert_allclose(imports, [[0, 0], [0, 3.005], [3.005, 0], [0, 0]], atol=1e-6)


def test_a_margin_parts_copies_that_see_the_same_energy_price(groups):
    def town(sizes):
        n = weak_town((200, 400, 450, 200))
        for bus, e_nom in zip(("plant", "town"), sizes, strict=True):
            battery = {"battery_p_nom": 40, "battery_e_nom": e_nom, "behaviour": "central"}
            n.add(AGG, bus, bus=bus, demand=40, **battery | LOSSY)
        return n

    alike, unlike = town([60, 60]), town([60.001, 60])
    for n in (alike, unlike):
        assert keep(n, 200, 3, 0, commitment="relaxed")[1]["held"].all()
    assert groups[:2] == [1, 2]
    output = alike.c[AGG].dynamic.p_dispatch.sum()
    assert output["plant"] == pytest.approx(0, abs=1e-6)
    assert output["town"] > 10
    assert alike.objective == pytest.approx(unlike.objective, rel=1e-4)


@pytest.mark.parametrize("changed", ["nothing", "matrix", "columns", "rows"])
def test_any_difference_tells_parts_apart(changed):
    blocks = [np.array([[1.0, 2], [0, 3]]) for _ in range(3)]
    arrays = {"columns": np.tile([0, np.inf], 3), "rows": np.tile([4.0, 5], 3), "nothing": [0] * 3}
    (blocks[1][1] if changed == "matrix" else arrays[changed][2:])[0] += 1e-8
    members = (Members(np.repeat(range(3), 2), 3) for _ in range(2))
    matrix = sparse.block_diag(blocks, format="csr")
    found = find_alike(matrix, *members, [arrays["columns"]], [arrays["rows"]])
    assert found.parts.tolist() == [0, int(changed != "nothing"), 0]
    assert found.columns[4:].tolist() == found.rows[4:].tolist() == [0, 1]
