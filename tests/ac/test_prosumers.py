"""Aggregators in the AC model, with stores, chosen sizes and the backstop."""

import numpy as np
import pypsa
import pytest
from grid_networks import own_voltages

import pypsa_prosumer as pro
from pypsa_prosumer.ac import ac_problems
from pypsa_prosumer.ac.from_pypsa import PointReader


def suburb(must_run=0.0, **attrs):
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["plant", "town"], v_nom=100)
    n.add("Line", "main", bus0="plant", bus1="town", x=10, s_nom=500)
    limits = {"p_nom": 100, "p_min_pu": must_run / 100}
    n.add("Generator", "coal", bus="plant", control="Slack", marginal_cost=10, **limits)
    n.add("Load", "works", bus="town", p_set=25)
    n.add("ProsumerAggregator", "suburb", bus="town", demand=10, power_factor=0.8, **attrs)
    return n


def read(n):
    return PointReader(n, None, None).read(np.arange(2))


def solved(n):
    assert not list(ac_problems(n))
    n.optimize(extra_functionality=pro.extra_functionality)
    return read(n)


def test_the_backstop_is_in_the_exchange():
    attrs = {"pv_p_nom": 40, "export_p_nom": 40, "export_tariff": 0.5, "backstop_price": 200}
    points = solved(suburb(must_run=30, **attrs))
    assert points.p[0] == pytest.approx([30, -25, -5])
    assert points.q[0, -1] == pytest.approx(-7.5)
    assert points.inverter[0].tolist() == [0, 0, 40]


def test_chosen_sizes_rate_the_inverters():
    # 20 MW of PV cover both hours, through a battery of 10 MWh that takes a quarter of an hour.
    sizing = {"pv_p_nom_extendable": True, "battery_e_nom_extendable": True}
    costs = {"pv_capital_cost": 0.1, "battery_capital_cost": 0.1, "pv_p_max_pu": [1, 0]}
    n = suburb(battery_max_hours=0.25, **sizing, **costs)
    with pytest.raises(pro.InputError, match="no solved dispatch"):
        read(n)
    points = solved(n)
    assert points.p[:, -1] == pytest.approx([0, 0], abs=1e-6)
    assert points.inverter[0, -1] == pytest.approx(40)
    points = solved(suburb(battery_max_hours=1, **sizing, **costs))
    assert points.inverter[0, -1] == pytest.approx(20)


def test_a_store_draws_through_the_meter_at_constant_power():
    n = suburb()
    attrs = {"p_nom": 20, "e_nom": 30, "outflow": [0, 15], "p_min_pu": [-1, 0]}
    n.add("ProsumerStore", "cars", aggregator="suburb", **attrs)
    points = solved(n)
    assert points.p[:, -1] == pytest.approx([-25, -10])
    n.pf()
    expected = n.c.buses.dynamic["v_mag_pu"].iloc[0]
    assert own_voltages(points).abs().to_numpy() == pytest.approx(expected.to_numpy())
    n.c.prosumer_aggregators.static["const_z_p_percent"] = 100.0
    points = read(n)
    assert points.p[0, -2:] == pytest.approx([-10, -15])
    assert points.voltage_shares[0, -2:, 1].tolist() == [1, 0]
