"""Space heating, against a simulation of one home's indoor temperature."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, STORE, assert_same_inputs, inputs_of, solve

import pypsa_prosumer as pro

LOSS, MASS, GAINS, HOMES = 0.286, 7.8, 0.4, 2000


def suburb(hours=1.0, days=2, **attrs):
    snapshots = pd.date_range("2030-07-01", periods=int(24 * days / hours), freq=f"{hours}h")
    n = pypsa.Network(snapshots=snapshots)
    n.snapshot_weightings *= hours
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=1e4, marginal_cost=50)
    n.add(AGG, "suburb", bus="town", demand=1.0, **attrs)
    return n


def weather(n, mean, swing=5):
    return pd.Series(mean - swing * np.cos((n.snapshots.hour - 4) * np.pi / 12), n.snapshots)


def simulate(n, outdoors, mass=MASS):
    """Step the heat balance in °C through every ten seconds, with the solved electricity."""
    kw = n.c[STORE].dynamic["p_store"]["suburb space heating"] * 1e3 / HOMES
    lift = np.maximum(45 - outdoors, 15)
    heat = kw * (6.81 - 0.121 * lift + 0.00063 * lift**2)
    indoors, found = 18.0, []
    for t, hours in n.snapshot_weightings["stores"].items():
        given, outside = heat[t] + GAINS, outdoors[t]
        for _ in range(round(hours * 360)):
            indoors += (given - LOSS * (indoors - outside)) / mass / 360
        found.append(indoors)
    return pd.Series(found, n.snapshots), heat


@pytest.mark.either_stack
@pytest.mark.parametrize("hours", [0.5, pytest.param(3, marks=pytest.mark.slow)])
def test_homes_heat_ahead_of_the_peak_and_stay_comfortable(hours):
    n = suburb(hours)
    tariff = pro.time_of_use(n, 100, [{"price": 900, "hours": (18, 21)}])
    n.c[AGG].dynamic["import_tariff"]["suburb"] = tariff
    outdoors = weather(n, 4)
    pro.add_space_heating(n, homes=HOMES, temperature=outdoors)
    indoors, heat = simulate(solve(n), outdoors)
    stored = n.c[STORE].dynamic["state_of_charge"]["suburb space heating"]
    assert indoors.to_numpy() == pytest.approx(
        18 + stored.to_numpy() * 1e3 / HOMES / MASS, abs=1e-3
    )
    assert indoors.min() == pytest.approx(18, abs=1e-3)
    assert 18.9 < indoors.max() < 20.001  # three hours without heat cost about a kelvin
    assert heat[tariff == 900].max() == pytest.approx(0, abs=1e-7)
    if hours < 1:  # the cheapest time to heat is the last moment, at full power
        assert heat.max() == pytest.approx(LOSS * (20 - outdoors.min()))


@pytest.mark.either_stack
def test_steady_weather_takes_the_steady_loss():
    n = suburb(days=1)
    pro.add_space_heating(n, homes=1000, temperature=3, cop=4, gains_kw=0, comfort=(20, 22))
    drawn = solve(n).c[STORE].dynamic["p_store"].iloc[:, 0]
    assert drawn.tolist() == pytest.approx([LOSS * 17 / 4] * 24)


@pytest.mark.either_stack
@pytest.mark.parametrize(
    "behaviour", ["self_consumption", pytest.param("greedy", marks=pytest.mark.slow)]
)
def test_a_warm_spell_passes_the_band_with_the_heat_pumps_off(behaviour):
    n = suburb(days=4, import_tariff=-10, behaviour=behaviour)  # paid to heat all it may
    outdoors = weather(n, np.repeat([8, 30, 12, 2], 24))
    pro.add_space_heating(n, homes=HOMES, temperature=outdoors, thermal_mass_kwh_per_k=3)
    indoors, heat = simulate(solve(n), outdoors, mass=3)
    assert indoors.max() > 25
    assert indoors[heat > 1e-6].max() == pytest.approx(20, abs=3e-3)
    assert indoors.min() > 17.997


@pytest.mark.either_stack
@pytest.mark.slow
def test_homes_cool_down_outside_the_heated_hours():
    n = suburb()
    outdoors = weather(n, 5)
    options = {"heated_at": (17, 22), "setback": 14, "heater_kw": 12}
    pro.add_space_heating(n, homes=HOMES, temperature=outdoors, **options)
    indoors, _ = simulate(solve(n), outdoors)
    ends = n.snapshots.hour + 1
    assert indoors[(ends >= 17) & (ends <= 22)].min() == pytest.approx(18, abs=1e-3)
    assert indoors.min() == pytest.approx(14, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 278}, "temperature is 278.*from -70 to 60"),
        ({"temperature": pd.Series([5.0, np.nan] * 24)}, "temperature is nan at snapshot.*01:00"),
        ({"temperature": pd.Series([5.0] * 7)}, "one row for each snapshot"),
        ({"temperature": pd.DataFrame({"city": [5.0] * 48})}, "no column 'suburb'"),
        ({"comfort": (22, 20)}, "comfort must go from a lower"),
        ({"comfort": 20}, "comfort is 20.*two temperatures"),
        ({"thermal_mass_kwh_per_k": 0}, "thermal_mass_kwh_per_k is 0.*above 0"),
        ({"heater_kw": 1}, "'suburb space heating'.*lacks"),
    ],
)
@pytest.mark.either_stack
def test_a_mistake_is_named_and_changes_nothing(options, message):
    n = suburb()
    before = inputs_of(n)
    with pytest.raises(pro.InputError, match=message):
        pro.add_space_heating(n, **{"homes": 1000, "temperature": 5} | options)
    assert_same_inputs(n, before)
