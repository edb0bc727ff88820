"""Reserve from storage, Links, modules and plant in maintenance, against values worked by hand."""

import pypsa
import pytest
from random_markets import OLD

import pypsa_prosumer as pro


def town(steps=1):
    """Coal at its limit, so that all reserve must come from what a test adds."""
    n = pypsa.Network(snapshots=range(steps))
    n.add("Bus", "town", region="A")
    n.add("Load", "load", bus="town", p_set=100)
    n.add(
        "Generator",
        "coal",
        bus="town",
        carrier="coal",
        p_nom=100,
        marginal_cost=20,
        committable=True,
    )
    return n


def solve(n, share, carriers, **options):
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        pro.add_spinning_reserve(n, snapshots, share, carriers=carriers, **options)

    assert n.optimize(extra_functionality=hook) == ("ok", "optimal")


def given(n, carriers, **options):
    """Return the most reserve of region A at each snapshot, at a price too low to move dispatch."""
    solve(n, 1.0, carriers, shortfall_price=0.1, **options)
    reserve = pro.spinning_reserve(n)
    assert (reserve["available"] + reserve["shortfall"] >= reserve["required"] - 1e-6).all(
        axis=None
    )
    return (100 - reserve["shortfall"]["A"]).tolist()


def dam(n, bus="town", **attrs):
    attrs = {"p_nom": 300, "state_of_charge_initial": 300} | attrs
    n.add("StorageUnit", "dam", bus=bus, carrier="hydro", marginal_cost=60, **attrs)


@pytest.mark.either_stack
def test_full_storage_spares_the_cost_of_running_it():
    n = town(3)
    dam(n)
    solve(n, 0.1, ["coal", "hydro"])
    assert n.objective == pytest.approx(6000)
    assert n.c.storage_units.dynamic["reserve"]["dam"].min() >= 10 - 1e-6


@pytest.mark.parametrize(
    ("attrs", "duration", "expected"),
    [
        ({"p_max_pu": 0.1}, 1, 30),
        ({"state_of_charge_initial": 40, "efficiency_dispatch": 0.5}, 1, 20),
        ({"state_of_charge_initial": 40}, 4, 10),
        ({"state_of_charge_initial": 0}, 1, 0),
    ],
)
@pytest.mark.either_stack
def test_storage_gives_what_power_and_charge_allow(attrs, duration, expected):
    n = town()
    dam(n, **attrs)
    assert given(n, ["hydro"], duration=duration) == pytest.approx([expected])


@pytest.mark.parametrize("carriers", [["discharger"], ["battery"], ["battery", "discharger"]])
@pytest.mark.parametrize(("p_nom", "expected"), [(20, 18), (200, 45)])
@pytest.mark.slow
@pytest.mark.either_stack
def test_a_store_behind_a_link_counts_once(carriers, p_nom, expected):
    n = town()
    n.add("Bus", "cells", region="A", carrier="battery" if p_nom == 20 else "AC")
    n.add("Store", "pack", bus="cells", carrier="battery", e_nom=100, e_initial=60, e_min_pu=0.1)
    ends = {"bus0": "cells", "bus1": "town", "carrier": "discharger", "marginal_cost": 90}
    n.add("Link", "inverter", p_nom=p_nom, efficiency=0.9, **ends)
    assert given(n, carriers) == pytest.approx([expected])


@pytest.mark.parametrize("component", ["Link", "Process"])
@pytest.mark.either_stack
def test_a_turbine_gives_what_its_fuel_supply_allows(component):
    n = town(2)
    n.add("Bus", ["well", "gate"], carrier="gas")
    n.add("Generator", "well", bus="well", p_nom=100, p_max_pu=[1, 0.3], marginal_cost=50)
    n.add("Link", "pipe", bus0="well", bus1="gate", p_nom=80)
    gain = {"efficiency" if component == "Link" else "rate1": 0.5}
    n.add(component, "turbine", bus0="gate", bus1="town", carrier="OCGT", p_nom=500, **gain)
    assert given(n, ["OCGT"]) == pytest.approx([40, 15])


@pytest.mark.either_stack
def test_an_interconnector_passes_on_what_its_other_region_can_spare():
    n = town(2)
    n.add("Bus", "island", region="B")
    n.add("Load", "islanders", bus="island", p_set=0)
    wind = {"p_nom": 100, "p_max_pu": [1, 0.2], "marginal_cost": 70}
    n.add("Generator", "gas", bus="island", carrier="gas", **wind)
    n.add("Link", "cable", bus0="town", bus1="island", carrier="DC", p_nom=35, p_min_pu=-1)
    assert given(n, ["gas", "DC"]) == pytest.approx([35, 20])


def test_modules_give_the_headroom_of_those_that_run():
    n = town()
    modules = {"committable": True, "p_nom_mod": 20, "p_nom": 60}
    n.add("Generator", "gas", bus="town", carrier="gas", marginal_cost=70, **modules)
    assert given(n, ["gas"]) == pytest.approx([60])


@pytest.mark.skipif(OLD, reason="PyPSA 1.2 has no maintenance")
@pytest.mark.parametrize(
    "kind",
    [{}, {"committable": True}, {"p_nom_extendable": True, "p_nom_min": 40, "p_nom_max": 40}],
)
def test_plant_in_maintenance_gives_no_reserve(kind):
    n = town(2)
    out = {"maintainable": True, "maintenance_duration": 1, "maintenance_pu": 0.75}
    n.add("Generator", "gas", bus="town", carrier="gas", p_nom=40, marginal_cost=70, **out, **kind)
    assert sorted(given(n, ["gas"])) == pytest.approx([10, 40])


def test_a_carrier_that_can_give_no_reserve_is_refused():
    n = town()
    n.add("Carrier", ["hydro", "homes"])
    n.c.loads.static["carrier"] = "homes"
    with pytest.raises(pro.InputError, match="(?s)2 problems.*'hydro'.*'homes'.*choose from"):
        solve(n, 0.1, ["coal", "hydro", "homes"])


@pytest.mark.parametrize("pv", [0, 50])
def test_a_region_of_aggregators_needs_reserve_if_they_import(pv):
    n = town()
    n.c.generators.static["p_nom"] = 500.0
    n.add("Bus", "suburb", region="B")
    n.add("Line", "feeder", bus0="town", bus1="suburb", x=0.1, s_nom=100)
    n.add("ProsumerAggregator", "homes", bus="suburb", demand=10, pv_p_nom=pv, export_p_nom=1)
    if pv:
        solve(n, 0.1, None)
    else:
        with pytest.raises(pro.InputError, match="Region 'B' has demand but no generator"):
            solve(n, 0.1, None)


def with_batteries(steps=1, **attrs):
    """Homes that use 5 MW, with 20 MWh in their batteries and no wish to use it."""
    n = town(steps)
    n.c.loads.static["p_set"] = 95.0
    battery = {"battery_p_nom": 12, "battery_e_nom": 40, "state_of_charge_initial": 20}
    homes = {"demand": 5, "export_p_nom": 99, "behaviour": "central", "carrier": "homes"}
    n.add("ProsumerAggregator", "vpp", bus="town", **battery | homes | attrs)
    n.c.generators.static["marginal_cost"] = 1e-3
    return n


@pytest.mark.parametrize(
    ("attrs", "duration", "reserve"),
    [
        ({}, 1, 12),
        ({"export_p_nom": 2}, 1, 7),
        ({"pv_p_nom": 10, "pv_p_max_pu": 0, "export_p_max_pu": 0.1}, 1, 6),
        ({"state_of_charge_min_pu": 0.25, "efficiency_dispatch": 0.8}, 0.5, 12),
        ({"state_of_charge_min_pu": 0.375, "efficiency_dispatch": 0.8}, 0.5, 8),
        ({"battery_p_set": 0}, 1, 0),
    ],
)
def test_batteries_that_the_operator_controls(attrs, duration, reserve):
    """Discharging frees as much on the coal plant, so only the batteries' carrier is named."""
    n = with_batteries(**attrs)
    n.c.generators.static["p_min_pu"] = 1.0
    assert given(n, ["homes"], duration=duration) == pytest.approx([reserve])
    assert n.c.prosumer_aggregators.dynamic["reserve"]["vpp"].fillna(0).item() == pytest.approx(
        reserve
    )


def test_only_central_batteries_give_reserve():
    n = with_batteries(behaviour="self_consumption")
    with pytest.raises(pro.InputError, match="'homes'.*behaviour='central'"):
        given(n, ["homes"])
    battery = {"battery_p_nom": 1, "battery_e_nom": 9, "state_of_charge_initial": 9}
    homes = {"export_p_nom": 9, "behaviour": "central", "carrier": "homes"}
    n.add("ProsumerAggregator", "few", bus="town", **battery | homes)
    given(n, ["homes"])
    assert pro.spinning_reserve(n)["available", "A"].item() == pytest.approx(1)


@pytest.mark.parametrize("reuse_model", [None, False, True])
def test_home_batteries_keep_their_charge_for_reserve(reuse_model):
    """Reserve of 10% must last two hours, and the batteries run down to just that."""

    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        pro.add_spinning_reserve(n, snapshots, 0.1, carriers=["homes"], duration=2)

    n = with_batteries(3, demand=0, state_of_charge_initial=25)
    n.c.generators.static["marginal_cost"] = 20.0
    if reuse_model is None:
        n.optimize(extra_functionality=hook)
    else:
        options = {"extra_functionality": hook, "reuse_model": reuse_model, "progress": False}
        pro.optimize_with_rolling_horizon(n, 2, 1, **options)
    series = n.c.prosumer_aggregators.dynamic
    assert series["state_of_charge"]["vpp"].iloc[-1] == pytest.approx(19)
    assert (series["p_dispatch"] + series["reserve"])["vpp"].max() <= 12 + 1e-6
    assert n.objective == pytest.approx(20 * (3 * 95 - 6))


def test_batteries_whose_size_is_chosen():
    """The homes buy the least that they may, and half of that must stay charged."""
    buys = {"battery_e_nom_extendable": True, "battery_capital_cost": 1, "battery_max_hours": 0.5}
    cycle = {"cyclic_state_of_charge": True, "state_of_charge_min_pu": 0.5}
    n = with_batteries(2, battery_e_nom_min=4, **buys | cycle)
    assert given(n, ["homes"]) == pytest.approx([2, 2])
