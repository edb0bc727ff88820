"""The margins under a target and their sensitivities, against formulas and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from grid_networks import feeder, random_network

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.stability.shortfalls import Shortfalls

pytestmark = pytest.mark.either_stack


def read(n):
    return PointReader(n, None, None).read(np.array([0]))


def enriched(seed, scale=1.0, spare=3.0):
    """A random network with capacities, loads that depend on voltage, and inverters."""
    points = read(random_network(seed))
    rng, is_load = np.random.default_rng(seed), (points.injections["role"] == "load").to_numpy()
    p = points.p * scale
    return replace(
        points,
        p=p,
        weight=points.weight * scale,
        p_max=np.abs(p) * (1 + spare * rng.uniform(0.1, 1, p.shape)) + 20,
        voltage_shares=rng.uniform(0, 0.15, (*p.shape, 4)) * is_load[:, None],
        inverter=0.2 * np.abs(p) * is_load,
    )


def moved(points, attr, j, by):
    values, weight = getattr(points, attr).copy(), points.weight.copy()
    values[0, j] += by
    if attr == "p" and weight[0, j]:
        weight[0, j] += by
    return replace(points, weight=weight, **{attr: values})


@pytest.mark.parametrize(
    ("seed", "scale", "spare", "options", "reason"),
    [
        (1, 1, 3, {}, "limit_induced"),
        (2, 1, 3, {"q_limits": False, "distributed_slack": False}, "nose"),
        (3, 1, 3, {"v_min": 0.93, "volt_var": True}, "voltage_limit"),
        (4, 1, 3, {"pattern": "north/south", "contingencies": "generators"}, None),
        (5, 1, 0.1, {"p_limits": True}, "capacity_limit"),
        (5, 1, 0.1, {"p_limits": True, "distributed_slack": False}, "capacity_limit"),
        (1, 1, 1.5, {"p_limits": True, "contingencies": "all"}, None),
        (2, 1, 6, {"p_limits": True, "pattern": "north/south"}, None),
        (1, 2.8, 3, {}, None),
        (1, 4.5, 3, {}, None),
    ],
)
def test_sensitivities_equal_finite_differences(seed, scale, spare, options, reason):
    points = enriched(seed, scale, spare)
    finder = Shortfalls(points, **options)
    least, found = finder.find(points, 0, np.inf, most=2)
    assert least == found[0].margin_mw
    assert (least < 0) == (scale > 1)
    assert reason in (None, found[0].stop_reason)

    def margin(points, name):
        found = finder.find(points, 0, np.inf, most=4)[1]
        return next(each.margin_mw for each in found if each.contingency == name)

    controls, plant = points.controls[0], (points.injections["role"] == "generation").to_numpy()
    movable = {"p": points.p[0] != 0, "q": ~plant, "q_min": controls, "q_max": controls}
    for shortfall in found:
        for attr, chosen in (movable | {"p_max": plant}).items():
            for j in np.flatnonzero(chosen)[:6]:
                up, down = (
                    margin(moved(points, attr, j, h), shortfall.contingency) for h in (0.05, -0.05)
                )
                expected = pytest.approx((up - down) / 0.1, rel=0.01, abs=2e-3)
                assert getattr(shortfall, attr)[j] == expected, (attr, j, shortfall.contingency)


@pytest.mark.parametrize(
    ("load", "expected"),
    [(200, {"line 0": 300}), (600, {"line 0": -100, "": 400}), (1200, {"line 0": -700, "": -200})],
)
def test_a_margin_goes_on_below_zero(load, expected):
    # Two circuits carry 1000 MW, and one 500.
    points = read(feeder(p=load, circuits=2))
    least, found = Shortfalls(points).find(points, 0, 450)
    assert {each.contingency: each.margin_mw for each in found} == pytest.approx(expected, 1e-5)
    assert least == pytest.approx(expected["line 0"], 1e-5)
    homes = points.injections["name"].tolist().index("homes")
    assert [each.p[homes] for each in found] == pytest.approx([1] * len(found), 1e-3)


def test_a_target_that_is_met_gives_the_margin_and_no_shortfall():
    n = random_network(2)
    points = read(n)
    least, found = Shortfalls(points, ranking=True, workers=1).find(points, 0, 1.0)
    assert least == pytest.approx(pro.assess_stability(n, progress=False)["margin_mw"].iloc[0])
    assert not found
    with pytest.raises(pro.InputError, match="'vmin' is no option"):
        Shortfalls(points, vmin=0.9)
