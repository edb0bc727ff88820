"""A station of identical units against a committable generator for each unit."""

import numpy as np
import pypsa
import pytest
from random_markets import OLD
from small_networks import solve

import pypsa_prosumer as pro

PER_STATION = ("p_nom", "stand_by_cost", "start_up_cost", "shut_down_cost")


def market(load, stations, separate):
    n = pypsa.Network()
    n.set_snapshots(range(len(load)))
    n.add("Bus", "town")
    n.add("Load", "load", bus="town", p_set=load)
    n.add("Generator", "oil", bus="town", p_nom=999, marginal_cost=300)
    for name, (units, unit) in stations.items():
        unit = unit | {"bus": "town", "committable": True}
        if separate:
            n.add("Generator", [f"{name} {k}" for k in range(units)], **unit)
        else:
            whole = {k: v * units for k, v in unit.items() if k in PER_STATION}
            n.add("Generator", name, units=units, **unit | whole)
    return n


def random_stations(rng, ramps):
    def unit(on):
        return {
            "p_nom": rng.uniform(30, 50),
            "p_min_pu": rng.uniform(0.3, 0.5),
            "marginal_cost": rng.uniform(10, 60),
            "stand_by_cost": rng.uniform(50, 300),
            "start_up_cost": rng.uniform(100, 900),
            "shut_down_cost": rng.uniform(0, 200),
            "min_up_time": rng.integers(1, 5),
            "min_down_time": rng.integers(1, 4),
            "up_time_before": 9 * on,
            "down_time_before": 9 * (1 - on),
        } | ramps

    return {"coal": (3, unit(1)), "gas": (2, unit(0))}


@pytest.mark.either_stack
@pytest.mark.parametrize("seed", range(3))
def test_same_cost_as_separate_units(seed):
    rng = np.random.default_rng(seed)
    load, stations = rng.uniform(40, 190, 8), random_stations(rng, {})
    separate = market(load, stations, separate=True)
    separate.optimize(mip_rel_gap=0)
    n = solve(market(load, stations, separate=False), mip_rel_gap=0)
    assert n.objective == pytest.approx(separate.objective)
    running = separate.generators_t.status.filter(like="coal").sum(axis=1)
    assert n.generators_t.units_on["coal"].tolist() == running.round().tolist()
    assert n.generators_t.status["coal"].tolist() == pytest.approx((running / 3).tolist())


@pytest.mark.either_stack
def test_a_starting_unit_cannot_borrow_the_ramp_of_a_full_one():
    unit = {"p_nom": 100, "p_min_pu": 0.5, "marginal_cost": 10, "up_time_before": 0}
    unit |= {f"ramp_limit_{k}": 0.6 for k in ("up", "down", "start_up", "shut_down")}
    load = [60, 90, 95, 200]
    separate = market(load, {"coal": (2, unit)}, separate=True)
    separate.optimize()
    n = solve(market(load, {"coal": (2, unit)}, separate=False))
    assert n.generators_t.p["coal"].tolist() == pytest.approx([60, 90, 95, 160])
    assert n.objective == pytest.approx(separate.objective)


@pytest.mark.either_stack
def test_same_cost_as_separate_units_with_ramps():
    rng = np.random.default_rng(4)
    ramps = {f"ramp_limit_{k}": 0.6 for k in ("up", "down", "start_up", "shut_down")}
    load, stations = rng.uniform(70, 190, 8), random_stations(rng, ramps)
    separate = market(load, stations, separate=True)
    separate.optimize(mip_rel_gap=0)
    n = solve(market(load, stations, separate=False), mip_rel_gap=0)
    assert n.objective == pytest.approx(separate.objective)


def test_prices_come_from_a_solve_with_commitment_fixed():
    unit = {"p_nom": 50, "marginal_cost": 10, "stand_by_cost": 1000}
    n = solve(market([70, 101], {"coal": (3, unit)}, separate=False))
    assert n.generators_t.units_on["coal"].tolist() == [2, 2]
    assert n.buses_t.marginal_price["town"].tolist() == pytest.approx([10, 300])
    assert list(n.model.integers) == ["Generator-units_on"]


def test_linearised_commitment_runs_parts_of_units():
    unit = {"p_nom": 50, "marginal_cost": 10, "stand_by_cost": 1000}
    n = solve(market([70], {"coal": (3, unit)}, separate=False), linearized_unit_commitment=True)
    assert n.generators_t.units_on["coal"].tolist() == pytest.approx([1.4])


@pytest.mark.either_stack
@pytest.mark.parametrize("units", [0, 2.5, "many"])
def test_bad_number_of_units(units):
    n = market([70], {"coal": (1, {"p_nom": 50})}, separate=False)
    n.generators["units"] = units
    with pytest.raises(pro.InputError, match=f"Generator 'coal': units is {units}.*whole number"):
        solve(n)


def test_pypsas_rolling_horizon_cannot_carry_a_part_of_a_station():
    unit = {"p_nom": 50, "marginal_cost": 10, "stand_by_cost": 1000}
    n = market([70] * 2, {"coal": (3, unit)}, separate=False)
    with pytest.raises(pro.InputError, match="only some of its units"):
        n.optimize.optimize_with_rolling_horizon(
            horizon=1, extra_functionality=pro.extra_functionality
        )


@pytest.mark.skipif(OLD, reason="piecewise costs came with a later PyPSA")
@pytest.mark.parametrize("rolling", [False, True])
@pytest.mark.parametrize(("dearer", "cost"), [(20, 7200), (40, 7200 + 20 * (20 + 40 + 80))])
def test_running_units_share_a_piecewise_cost(dearer, cost, rolling):
    """Above half of a unit's output its cost is `dearer`. Two units cannot run below 100 MW."""
    n = pypsa.Network(snapshots=range(3))
    n.add("Bus", "town")
    n.add("Load", "load", bus="town", p_set=[70, 90, 180])
    curve = {0.0: 20, 0.5: 20, 0.75: dearer, 1.0: dearer}
    station = {"committable": True, "units": 2, "p_min_pu": 0.5, "stand_by_cost": 200}
    n.add("Generator", "coal", bus="town", p_nom=200, marginal_cost=curve, **station)
    n.add("Generator", "peaker", bus="town", p_nom=200, marginal_cost=300)
    if rolling:
        pro.optimize_with_rolling_horizon(n, 2, 1, progress=False)
    else:
        n.optimize(extra_functionality=pro.extra_functionality)
    assert n.objective == pytest.approx(cost)
    assert n.c.generators.dynamic["units_on"]["coal"].tolist() == [1, 1, 2]
