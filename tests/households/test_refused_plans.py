"""Plans, arguments and files that `add_plan` refuses."""

import json

import numpy as np
import pytest
from plan_networks import PEAK, ZONES, refusal_of, town
from retail_plans import (
    demand_season,
    discount,
    feed_in,
    plan,
    season,
    span,
    timed,
)
from small_networks import assert_same_inputs, inputs_of

import pypsa_prosumer as pro
from pypsa_prosumer.io.plans.contract import read_plan


@pytest.fixture(scope="module")
def unchanged():
    """A network on a plan, for calls that must fail."""
    n = town()
    pro.add_plan(n, "suburb", plan(season((0.2, 10, 0.3))), homes=10)
    return n


def with_demand(*seasons, **fields):
    return plan(season(), demand_season(*seasons, **fields))


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"data": {"fuelType": "GAS", "gasContract": {}}}, "fuelType is GAS.*electricity plan"),
        ({"data": {"plans": [{}]}}, "plans is a list.*Plan Detail"),
        ({"data": {"planId": "X"}}, "electricityContract is missing"),
        (plan(pricingModel="QUOTA"), "pricingModel is QUOTA.*ProsumerCharge"),
        (plan(timeZone="ACST"), "timeZone is 'ACST'.*LOCAL, AEST"),
        (plan(season(PEAK), timeZone="AEST"), "timeZone is AEST.*network_timezone"),
        (plan(tariffPeriod="none"), "tariffPeriod is 'none'.*list"),
        (plan(season(30)), r"rates\[0\].unitPrice is '30'.*dollars per kWh"),
        (plan(season("NaN")), "unitPrice is 'NaN'"),
        (plan(season("0,3")), "unitPrice is '0,3'"),
        (plan(season((0.3, 10, 0.2))), r"rates\[1\].unitPrice.*falling block.*keep only"),
        (plan(season((0.2, None, 0.3))), r"rates\[0\].volume is missing"),
        (plan(season((0.2, -5, 0.3))), "volume is -5"),
        (plan(season((0.2, 10, 0.3), period="P2M")), "period is 'P2M'"),
        (plan(season((0.2, 10, 0.3), period="P1Y")), "period is 'P1Y'.*block of 10 kWh"),
        (plan(season((0.2, 10, 0.3), period="P1M")), "period is 'P1M'.*block of 10 kWh"),
        (
            plan(solarFeedInTariff=[feed_in(0.1, 90, 0.02, description="90 kWh a month")]),
            "period is P1D, but.*90 kWh a month",
        ),
        (
            plan(season([timed(0, span("00:00", "24:00"), description="Up to 24 kWh a day")])),
            "volume is missing",
        ),
        (
            plan(solarFeedInTariff=[feed_in(0.1, description="To a daily limit of 8 kWh")]),
            "volume is missing",
        ),
        (plan(solarFeedInTariff=[feed_in(0.1, description="All other times")]), "hours.*feed_in"),
        (with_demand(**span("00:00", "23:59"), description="In the peak period"), "whole day"),
        (
            plan(season(), demand_season(end="03-31", minDemand="2"), demand_season("04-01")),
            "minDemand.*01 Jan to 31 Mar.*01 Apr to 31 Dec.*demand_charges=",
        ),
        (plan(season(end="11-30")), "tariffPeriod has no startDate.*01 December"),
        (plan(season(end="02-30")), "endDate is '02-30'"),
        (plan(season(), season(0.4, "06-01", "08-31")), r"tariffPeriod\[1\].*overlap.*01 June"),
        (plan(season(dailySupplyCharge="110")), "dailySupplyCharge is '110'.*dollars per day"),
        (plan(season(dailySupplyChargeType="BAND")), "dailySupplyChargeType is BAND"),
        (plan(season(PEAK[:1])), "timeOfUseRates has no rate for MON 00:00"),
        (plan(season([*PEAK, timed(0.3, span("20:00", "22:00"))])), "overlap at MON 20:00"),
        (plan(season([timed(0.3, span("25:00", "22:00"))])), "startTime is '25:00'"),
        (plan(season([timed(0.3, span("00:00", "00:00", ["XYZ"]))])), r"days\[0\] is 'XYZ'"),
        (plan(discounts=[discount(12)]), r"discounts\[0\].percentOfBill.rate is '12'"),
        (plan(solarFeedInTariff=[feed_in(0.02, 8, 0.1)]), "rising block"),
        (plan(solarFeedInTariff=[feed_in(0.1, 8)]), "volume ends the rate.*feed_in=False"),
        (plan(solarFeedInTariff=[feed_in(0.1, description="First 8kWh")]), "volume is missing"),
        (plan(solarFeedInTariff=[feed_in(0.1, description="Nov to Mar")]), "season.*feed_in"),
        (
            plan(solarFeedInTariff=[feed_in(0.03), feed_in(0.2, spans=[span("16:00", "21:00")])]),
            "solarFeedInTariff.*part of the day.*feed_in",
        ),
        (with_demand(startTime="00:00", endTime="00:00"), "give no hours.*demand_charges="),
        (with_demand(description="4pm to 8pm"), r"demandCharges\[0\].*startTime and endTime"),
        (with_demand(days=None, description="On weekdays"), "days differs"),
        (with_demand(description="November to March"), "months.*startDate"),
        (with_demand("11-01", "03-31", description="March to November"), "months.*startDate"),
        (with_demand(displayName="High season"), "names a season"),
        (with_demand(chargePeriod="MONTH"), "amount is too low"),
        (with_demand(amount="9"), "amount is too high"),
        (with_demand(measurementPeriod="DAY"), "measurementPeriod is DAY"),
        (with_demand(minDemand="3"), "minDemand"),
        (plan(season(), demand_season(), demand_season()), "overlaps the demand charge"),
    ],
)
@pytest.mark.either_stack
def test_an_unclear_plan_is_refused_and_changes_nothing(unchanged, document, message):
    before = inputs_of(unchanged)
    with pytest.raises(pro.InputError, match=message):
        pro.add_plan(unchanged, "suburb", document, homes=10)
    assert_same_inputs(unchanged, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"homes": None}, "homes is not known for ProsumerAggregator 'suburb'"),
        ({"homes": 0}, "homes is 0"),
        ({"aggregators": "city"}, "'city' is not a ProsumerAggregator"),
        ({"timezone": "Australia/Sydney"}, r"n.meta\['network_timezone'\]"),
        ({"feed_in": 3, **ZONES}, "feed_in is 3.*it has none"),
        ({"controlled_load": True, **ZONES}, "controlled_load is True.*it has none"),
        ({"demand_charges": [{"amount": 1}]}, "demand_charges.*'amount' and 'per'"),
        ({"holidays": ["07/10/2026"]}, "holidays.*ambiguous"),
        ({"source": "missing.json"}, "no file missing.json"),
    ],
)
@pytest.mark.either_stack
def test_a_wrong_argument_is_refused_and_changes_nothing(unchanged, options, message):
    before = inputs_of(unchanged)
    with pytest.raises(pro.InputError, match=message):
        pro.add_plan(unchanged, **{"aggregators": "suburb", "source": plan(), "homes": 1} | options)
    assert_same_inputs(unchanged, before)
    assert not unchanged.meta


def test_files_in_any_unicode_and_damaged_files(tmp_path):
    path, text = tmp_path / "plan.json", json.dumps(plan(), indent=1)
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        path.write_text(text, encoding)
        assert read_plan(path).usage[0].prices == [0.3]
    for content, message in [
        (text[:200], "plan.json is not JSON.*Download it again"),
        ("", "is not JSON"),
        ("[" * 100_000, "is not JSON"),
        ("[1, 2]", "not one plan"),
        (text + " " * 2_000_000, "larger than the limit of 2 MB"),
        (text.replace('"unitPrice"', '"unitPrice": "0.2", "unitPrice"'), "two values.*unitPrice"),
    ]:
        path.write_text(content)
        with pytest.raises(pro.InputError, match=message):
            read_plan(path)


@pytest.mark.slow
@pytest.mark.either_stack
def test_any_damage_to_a_field_gives_an_input_error_or_a_plan():
    document = plan(
        season(PEAK),
        demand_season(),
        solarFeedInTariff=[feed_in(0.1, 8, 0.02, spans=[span("10:00", "14:00")])],
        discounts=[discount(0.1)],
        fees=[{"type": "MEMBERSHIP", "term": "ANNUAL", "amount": "365"}],
    )

    def places(node):
        if isinstance(node, dict | list):
            for key in node if isinstance(node, dict) else range(min(len(node), 2)):
                yield node, key
                yield from places(node[key])

    outcomes = []
    document = json.loads(json.dumps(document))
    for node, key in list(places(document)):
        good = node[key]
        for node[key] in (None, "x", 10**400, True, [[]], {}, {"a": 1}):
            outcomes.append(not refusal_of(document))
        node[key] = good
    assert 0 < np.mean(outcomes) < 0.3
