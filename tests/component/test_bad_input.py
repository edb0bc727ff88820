"""Bad input is refused before the solve, by name and with a remedy, and changes nothing."""

import logging

import numpy as np
import pandas as pd
import pytest
from pypsa.consistency import ConsistencyError
from regional_networks import HOOK
from small_networks import AGG, assert_same_inputs, four_hours, inputs_of

import pypsa_prosumer as pro
from pypsa_prosumer.component.ignored import hint

STRICT = {"pv_curtailable": False}
FAULTS = {
    "unknown bus": ({"bus": "twon"}, "bus is 'twon'.*correct the name"),
    "NaN demand": ({"demand": np.nan}, "demand is nan at snapshot 0.*Correct"),
    "gap in demand": ({"demand": [1, 1, np.nan, np.nan]}, "demand is nan at snapshot 2.*Correct"),
    "negative demand": ({"demand": [1, -2, -3, 1]}, "demand is -2 at snapshot 1.*at least 0"),
    "efficiency 0": ({"efficiency_store": 0}, "efficiency_store is 0.*above 0"),
    "efficiency in per cent": ({"efficiency_dispatch": 95}, "efficiency_dispatch is 95.*per cent"),
    "overfull": ({"state_of_charge_initial": 21}, "state_of_charge_initial is 21.*Lower it"),
    "surplus": (
        STRICT | {"battery_e_nom": 0},
        "pv_curtailable is False at snapshot 1, but 10 MW.*Set pv_curtailable",
    ),
    "surplus that greed leaves": (
        STRICT
        | {"behaviour": "greedy", "state_of_charge_initial": 20, "export_p_nom": [20, 0, 0, 0]}
        | {"demand": 5},
        "pv_curtailable is False at snapshot 1, but 10 MW",
    ),
    "empty below the floor": (
        {"state_of_charge_min_pu": 0.5, "battery_p_nom": 1, "state_of_charge_initial": 1},
        "state_of_charge_min_pu is 0.5 at snapshot 0.*raise state_of_charge_initial",
    ),
    "PV in per cent": ({"pv_p_max_pu": [0, 80, 0, 0]}, "pv_p_max_pu is 80 at snapshot 1"),
    "positive charge limit": ({"battery_p_min_pu": 1}, "battery_p_min_pu is 1.*at most 0"),
    "behaviour": ({"behaviour": "self-consumption"}, "behaviour is .*one of 'self_consumption'"),
    "size as a series": ({"pv_p_nom": [1, 2, 3, 4]}, "pv_p_nom is a series.*one value"),
    "flag as a series": ({"active": [True, False] * 2}, "active is a series.*one value"),
    "misspelt": ({"behavior": "central"}, "behavior is not an attribute.*Give behaviour"),
    "misspelt series": ({"import_tarif": [1, 2, 3, 4]}, "import_tarif is not.*Give import_tariff"),
    "a StorageUnit's name": ({"efficiency": 0.9}, "efficiency is not.*Give efficiency_store"),
    "a trade's name": ({"feed_in_tariff": 0.5}, "feed_in_tariff is not.*Give export_tariff"),
    "overnight cost": ({"pv_overnight_cost": 9}, "pv_overnight_cost is not.*Give pv_capital_cost"),
    "no such thing": ({"pv_p_min_pu": 0.2}, "pv_p_min_pu is not.*nothing like it"),
    "extendable": ({"battery_p_nom_extendable": True}, "battery_p_nom_extendable is True.*Remove"),
}


@pytest.fixture(scope="module")
def town():
    n = four_hours()
    n.remove(AGG, "homes")
    return n


@pytest.mark.parametrize(("attrs", "message"), FAULTS.values(), ids=FAULTS)
def test_fault_is_named_and_nothing_changes(town, attrs, message):
    n = town.copy()
    sizes = {"demand": 10, "pv_p_nom": 20, "battery_p_nom": 20, "battery_e_nom": 20}
    n.add(AGG, "homes", **sizes | {"bus": "town", "pv_p_max_pu": [0, 1, 0, 0]} | attrs)
    before, generators = inputs_of(n), n.c.generators.static.copy()
    with pytest.raises(pro.InputError, match=f"ProsumerAggregator 'homes': {message}"):
        n.optimize(**HOOK)
    assert_same_inputs(n, before)
    assert n.c.generators.static.equals(generators)
    assert n._model is None
    assert not n.is_solved


def test_columns_of_the_users_own_are_no_fault():
    n = four_hours(postcode="2000", capital_cost=9, battery_e_nom_2040=50, max_hours=1)
    n.consistency_check(strict=["prosumer_aggregators"])
    n.c.prosumer_aggregators.static["battery_e_nom"] = 0.0
    with pytest.raises(pro.InputError, match="Give battery_e_nom instead"):
        n.consistency_check(strict=["prosumer_aggregators"])


@pytest.mark.parametrize(
    ("component", "column", "remedy"),
    [
        (AGG, "Feed-in tariff", "export_tariff"),
        (AGG, "state_of_charge_maxpu", "state_of_charge_max_pu"),
        (AGG, "e_max_pu", "state_of_charge_max_pu"),
        (AGG, "battery_efficiency_dispatch", "Give efficiency_dispatch"),
        (AGG, "battery_standing_loss", "Give standing_loss"),
        (AGG, "battery_p_nom_max", "battery_e_nom_max"),
        (AGG, "export_limit", "export_p_nom"),
        (AGG, "import_p_max_pu", "import_p_nom"),
        (AGG, "pv_fom_cost", "Add it to pv_capital_cost"),
        (AGG, "pv_marginal_cost", "nothing like it"),
        (AGG, "ramp_limit_up", "nothing like it"),
        (AGG, "time_zone", "timezone"),
        ("ProsumerStore", "state_of_charge_set", "nothing like it"),
        ("ProsumerStore", "import_tariff", "on the ProsumerAggregator"),
        ("ProsumerCharge", "treshold", "threshold"),
        ("ProsumerCharge", "timezone", "on the ProsumerAggregator"),
    ],
)
def test_the_hint_names_the_right_attribute(component, column, remedy):
    assert remedy in hint(component, column)


def test_a_misspelling_is_found_beside_an_aggregator_that_has_the_attribute():
    n = four_hours(behaviour="central", homes=3, tariff="flat", pv_carrier="solar", x=1, region="A")
    n.consistency_check(strict=["prosumer_aggregators"])
    n.add(AGG, "others", bus="town", behavior="central")
    with pytest.raises(pro.InputError, match="'others': behavior is not"):
        n.consistency_check(strict=["prosumer_charges"])
    n = four_hours(pv_p_nom_extendable=True, overnight_cost=900)
    with pytest.raises(pro.InputError, match="overnight_cost is not.*Give pv_capital_cost"):
        n.consistency_check(strict=["prosumer_aggregators"])


def test_the_hook_refuses_before_it_adds_to_the_model():
    n = four_hours(demand=-1)
    m = n.optimize.create_model()
    before = list(m.variables), list(m.constraints)
    with pytest.raises(pro.InputError, match="demand is -1"):
        n.optimize.solve_model(**HOOK)
    assert (list(m.variables), list(m.constraints)) == before


def test_a_missing_demand_stays_missing_among_others_and_in_a_copy(n):
    n.add(AGG, ["a", "b", "c"], bus="NSW", demand=[1, np.nan, np.nan])
    with pytest.raises(pro.InputError, match="'b': demand is nan.*for 1 more"):
        n.copy(snapshots=n.snapshots[:2]).optimize(**HOOK)


def test_a_series_with_other_time_stamps_is_refused(n):
    n.c[AGG].dynamic["demand"] = n.c[AGG].dynamic["demand"].shift(freq="30min")
    with pytest.raises(pro.InputError, match="demand is nan at snapshot 2030-01-12 10:00"):
        n.optimize(**HOOK)


def test_text_in_a_flag_means_what_it_says(n):
    n.add(AGG, ["a", "b", "c"], bus="NSW", pv_curtailable=["False", " TRUE", ""])
    assert n.c[AGG].static.pv_curtailable[["a", "b", "c"]].tolist() == [False, True, True]
    with pytest.raises(pro.InputError, match="'d': pv_curtailable is 'no'.*True or False"):
        n.add(AGG, "d", bus="NSW", pv_curtailable="no")
    assert "d" not in n.c[AGG].names


def test_a_snapshot_needs_a_length(n):
    n.snapshot_weightings["stores"] = pd.Series([0.5, 0, 0.5, 0.5, 0.5, 0.5], n.snapshots)
    with pytest.raises(pro.InputError, match="stores is 0.0 at snapshot 2030-01-12 10:30"):
        n.optimize(**HOOK)


def test_aggregators_need_a_grid(n):
    n.remove("Generator", n.c.generators.names)
    with pytest.raises(pro.InputError, match="no grid.*Add a Generator"):
        n.optimize(**HOOK)


def test_consistency_check_is_silent_on_a_good_network(dispatched, caplog):
    with caplog.at_level(logging.WARNING):
        dispatched.consistency_check(check_dtypes=True, strict=["all"])
    assert caplog.text == ""


def test_consistency_check_warns_and_if_strict_raises(n, caplog):
    n.c[AGG].static.loc["hills", "efficiency_store"] = 90
    n.consistency_check()
    assert "'hills': efficiency_store is 90" in caplog.text
    for strict in ("all", "prosumer_aggregators"):
        with pytest.raises(ConsistencyError, match="efficiency_store is 90") as found:
            n.consistency_check(strict=[strict])
        assert isinstance(found.value, pro.InputError)


def test_sanitize_adds_the_bus_and_the_carrier(n):
    n.add(AGG, "farms", bus="TAS", carrier="rural")
    n.sanitize()
    assert "TAS" in n.c.buses.names
    assert n.c.carriers.static.color["rural"] != ""
