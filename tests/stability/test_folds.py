"""A curve ends at its first fold, however long its steps."""

from dataclasses import replace

import numpy as np
import pytest
from grid_networks import feeder, random_network

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pypsa import PointReader
from pypsa_prosumer.ac.growth import Growth
from pypsa_prosumer.ac.island import find_islands
from pypsa_prosumer.stability.margins import GridMargin
from pypsa_prosumer.stability.options import Options

pytestmark = pytest.mark.either_stack


def absorbing(v_set):
    """A feeder whose generator starts at its lower limit, and is released only at `v_set`."""
    n = feeder(p=100)
    n.add("Generator", "late", bus="town", control="PV", p_nom=100, q_min_pu=-0.01, q_max_pu=9)
    n.c.buses.static.loc["town", "v_mag_pu_set"] = v_set
    return n


def test_a_curve_ends_at_its_first_fold():
    # Held at V, the town could take 1000·V MW, on a branch that begins beyond the fold.
    hour = pro.assess_stability(absorbing(0.6), progress=False).iloc[0]
    assert hour["margin_mw"] + 100 == pytest.approx(500 * np.sqrt(1 - 0.004))
    # A step of 0.02 pu is no collapse.
    ripple = pro.assess_stability(absorbing(0.69), progress=False).iloc[0]
    assert ripple["margin_mw"] + 100 == pytest.approx(690)


def overexcited(points, seed):
    """Much line charging, and generators that can absorb little: curves with several folds."""
    rng, shape = np.random.default_rng(seed), points.p.shape
    shunt = points.grid.shunt + 0.25j * rng.random(len(points.grid.shunt))
    return replace(
        points,
        grid=replace(points.grid, shunt=shunt),
        p=points.p * rng.uniform(0.4, 1.2),
        q_min=points.q_min * rng.random(shape) ** 2,
        q_max=points.q_max * rng.uniform(0.2, 3, shape),
        v_set=points.v_set + rng.uniform(-0.1, 0.1, points.v_set.shape),
    )


def test_long_steps_and_screening_end_where_short_steps_do():
    points, compared = PointReader(random_network(4, size=26), None, None).read(np.array([0])), 0
    for seed in range(12):
        varied, options = overexcited(points, seed), Options()
        (island,) = find_islands(varied)
        flow = options.power_flow(island, varied, 0)
        if flow.solve():
            parts, growth = options.outages(varied, [island]).islands, Growth(varied, None)
            margin = GridMargin([flow], growth, parts, options, 5, {})
            slow = GridMargin([flow], growth, parts, replace(options, longest=0.004), 1, {}).intact
            every = sorted(slow.island.curve(k).limit for k in slow.island.twin)
            found = [limit.lam for limit in (margin.intact, *margin.ranked)]
            assert found == pytest.approx([slow.lam, *every[:5]], abs=1e-5), seed
            compared += 1
    assert compared > 5
