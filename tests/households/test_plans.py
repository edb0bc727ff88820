"""Retail plans, against bills that are worked out straight from their JSON."""

import json
import logging

import numpy as np
import pandas as pd
import pytest
from plan_networks import CHARGE, PEAK, ZONES, described, refusal_of, town
from retail_plans import (
    WEEK,
    bill_from_json,
    demand_season,
    discount,
    feed_in,
    plan,
    rates,
    season,
    span,
    timed,
)
from small_networks import AGG, solve

import pypsa_prosumer as pro
from pypsa_prosumer.io.plans.contract import read_plan


def dense(n, attr, name="suburb", component=AGG):
    return n.get_switchable_as_dense(component, attr)[name]


def compare_bills(plans, entries):
    """Bill 1,000 homes on each plan over the end of a season, a quarter and daylight saving."""
    n = town([], "2026-03-25", 24 * 14)
    rng = np.random.default_rng(1)
    sun = np.maximum(np.sin((n.snapshots.hour - 6) * np.pi / 13), 0) * rng.uniform(0, 9, 24 * 14)
    net = pd.Series(rng.gamma(2, 0.9, len(sun)) - sun, n.snapshots)
    for attr, values in {
        "demand": net.clip(lower=0),
        "pv_p_max_pu": -net.clip(upper=0) / 10,
    }.items():
        n.c[AGG].dynamic[attr] = pd.DataFrame(dict.fromkeys(plans, values))
    n.add(AGG, list(plans), bus="town", pv_p_nom=10, export_p_nom=10, behaviour="greedy")
    for name, document in plans.items():
        pro.add_plan(n, name, document, homes=1000, **ZONES)
    found = pro.bills(solve(n))["total"] / 1000
    net = net.tz_localize(ZONES["network_timezone"])
    expected = {
        k: bill_from_json(p, net, 1, ZONES["timezone"], entries[k]) for k, p in plans.items()
    }
    assert found.to_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.either_stack
def test_bills_of_every_kind_of_plan():
    evening, rest = [span("16:00", "20:59")], [span("21:00", "15:59")]
    steps = [
        timed((0.4, 60, 0.45), span("07:00", "22:00"), period="P1M"),
        timed((0.1, 3, 0.15, 2, 0.3), span("22:00", "07:00"), kind="OFF_PEAK", period="P1D"),
    ]
    plans = {
        "seasons": plan(
            season(PEAK, "12-01", "03-31"),
            season(0.25, "04-01", "11-30", dailySupplyCharge="1.5"),
            solarFeedInTariff=[feed_in(0.44, payerType="GOVERNMENT"), feed_in(0.1, 8, 0.02)],
            discounts=[discount(0.1), discount(0.05, "CONDITIONAL")],
        ),
        "blocks": plan(
            season(steps),
            timeZone="AEST",
            solarFeedInTariff=[feed_in(0.2, spans=evening), feed_in(0.01, spans=rest)],
            discounts=[discount(0.07, method="percentOfUse")],
        ),
        "demand": plan(
            season((0.2, 500, 0.3), period="P3M"),
            demand_season("12-01", "03-31"),
            demand_season("04-01", "11-30", amount="4.5", chargePeriod="MONTH"),
            solarFeedInTariff=[
                feed_in(0.1, "5.00", period="P1Y", description="The first 5 kWh a day"),
                feed_in(0.03, "0.00", period="P1Y", description="Thereafter"),
            ],
        ),
    }
    compare_bills(plans, {"seasons": [1], "blocks": [0, 1], "demand": [0, 1]})


@pytest.mark.slow
@pytest.mark.either_stack
def test_published_plans_are_billed_as_their_json_says_or_refused(reference_data):
    plans, entries = {}, {}
    for path in sorted((reference_data / "plans").glob("*.json")):
        document = json.loads(path.read_bytes())
        contract = document["data"]["electricityContract"]
        refusal = refusal_of(path)
        assert ("falling block" in refusal) == path.name.startswith("DIA")
        if "falling block" in refusal:
            continue
        if refusal:
            assert "demandCharges" in refusal
            for period in contract["tariffPeriod"]:  # the rest of it must still be right
                if period["rateBlockUType"] == "demandCharges":
                    period["demandCharges"][0]["amount"] = "0"
                else:
                    period.pop("demandCharges", None)
        plans[path.stem] = document
        entries[path.stem] = [
            k
            for k, entry in enumerate(contract.get("solarFeedInTariff", []))
            if entry["payerType"] == "RETAILER"
            and "Solar Export Tariff" not in entry["displayName"]
        ]
    assert len(plans) > 80
    compare_bills(plans, entries)


@pytest.mark.parametrize("scenarios", [False, True])
def test_a_plan_replaces_the_earlier_tariff_of_its_aggregators_alone(scenarios, caplog):
    n = town(["east", "west"], demand_charge=9.0, import_spot_factor=1.0)
    n.add(CHARGE, "old", aggregator="east", price=1, window=np.arange(96) % 2)
    if scenarios:
        n.set_scenarios(["dry", "wet"])
    homes = {"east": 100, "west": 300}
    first = plan(season(PEAK), demand_season(), solarFeedInTariff=[feed_in(0.1, 8, 0.02)])
    pro.add_plan(n, None, first, homes=homes, **ZONES)
    second = plan(season((0.2, 10, 0.3)), discounts=[discount(0.02, "CONDITIONAL")])
    with caplog.at_level(logging.INFO):
        summary = pro.add_plan(n, "east", second, homes=homes)

    east, west = (("wet", name) if scenarios else name for name in homes)
    assert dense(n, "import_tariff", east).tolist() == pytest.approx([220] * 96)
    assert sorted(set(dense(n, "import_tariff", west))) == pytest.approx([220, 550])
    static, charges = n.c[AGG].static, n.c[CHARGE].static
    assert static.loc[[east, west], "fixed_charge"].tolist() == pytest.approx([110, 330])
    assert static.loc[[east, west], "export_tariff"].tolist() == [0, 100]
    assert not static[["demand_charge", "import_spot_factor"]].any(axis=None)
    assert set(static["timezone"]) == {"Australia/Melbourne"}
    assert n.meta["network_timezone"] == "Australia/Brisbane"
    charges = charges.loc["wet"] if scenarios else charges
    assert charges[["threshold", "price"]].round(9).T.to_dict("list") == {
        "east usage above 10 kWh a day": [1, 110],
        "west feed-in above 8 kWh a day": [2.4, 80],
        "west demand (4 days)": [0, 1100],
    }
    assert set(n.c[CHARGE].dynamic["window"].columns.unique("name")) == {"west demand (4 days)"}
    assert list(summary.charges) == ["east usage above 10 kWh a day"]
    assert "22 c/kWh, and 33 c/kWh above 10 kWh a day" in summary.applied[0]
    assert "conditional_discounts=True" in summary.left_out[0]
    assert str(summary) in caplog.text


def test_each_aggregator_keeps_its_clock_and_holidays_are_days_off():
    n = town(["sydney", "adelaide"], timezone=["Australia/Sydney", "Australia/Adelaide"])
    n.meta.update(network_timezone="Australia/Brisbane", stamps="end")
    summary = pro.add_plan(n, None, plan(season(PEAK)), homes=1)
    assert any("Pass holidays" in line for line in summary.assumed)
    assert dense(n, "import_tariff", "sydney")["2026-01-26 15:00"] == pytest.approx(550)
    assert dense(n, "import_tariff", "adelaide")["2026-01-26 15:00"] == pytest.approx(385)
    pro.add_plan(n, None, plan(season(PEAK)), homes=1, holidays=["26/01/2026"])
    assert dense(n, "import_tariff", "sydney")["2026-01-26 15:00"] == pytest.approx(220)
    assert dense(n, "import_tariff", "sydney")["2026-01-23 15:00"] == pytest.approx(550)


def test_a_season_gets_its_share_of_a_longer_block_in_each_investment_period():
    n = town(start="2026-01-01", periods=24 * 31)
    n.set_investment_periods([2026, 2036])
    seasons = [
        season((0.2, 310, 0.3), "01-11", "06-30", "P1M"),
        season((0.2, 620, 0.3), "07-01", "01-10", "P1M"),
    ]
    pro.add_plan(n, "suburb", plan(*seasons, demand_season()), homes=1000)
    charges = n.c[CHARGE].static
    assert charges["threshold"].tolist() == pytest.approx([210, 200, 0])
    assert charges["price"].iloc[2] == pytest.approx(0.25 * 1100 * 31)
    assert n.c[CHARGE].dynamic["window"].sum().tolist()[:2] == [2 * 21 * 24, 2 * 10 * 24]


def test_the_users_choices():
    load = {"displayName": "Hot water", "rateBlockUType": "singleRate"}
    load["singleRate"] = {"rates": rates(0.1), "dailySupplyCharge": "0.05"}
    document = plan(
        season(),
        demand_season(startTime="00:00", endTime="00:00"),
        controlledLoad=[load],
        solarFeedInTariff=[feed_in(0.44, displayName="Bonus"), feed_in(0.05)],
        discounts=[discount(0.1, "CONDITIONAL")],
        fees=[{"type": "MEMBERSHIP", "term": "ANNUAL", "amount": "365"}],
    )
    n = town(export_p_nom=0)

    def prices(**options):
        summary = pro.add_plan(n, "suburb", document, homes=1, **options)
        row = n.c[AGG].static.loc["suburb", ["import_tariff", "export_tariff", "fixed_charge"]]
        return pytest.approx(row.tolist()), "\n".join(summary.left_out)

    found, left_out = prices(demand_charges=[])
    assert found == [330, 50, 1.1]
    for remedy in ("feed_in=0", "controlled_load=0", "membership=True", "export_p_nom"):
        assert remedy in left_out
    assert prices(controlled_load="Hot water")[0] == [110, 0, 0.055]
    reading = {"amount": 9, "per": "month", "hours": (16, 20), "days": "weekdays", "months": [1]}
    options = {"feed_in": "Bonus", "conditional_discounts": True, "membership": True}
    assert prices(demand_charges=[reading], **options)[0] == [297, 440, 1.99]
    assert n.c[CHARGE].static["price"].tolist() == pytest.approx([9000 * 0.99])
    assert dense(n, "window", "suburb demand", CHARGE).sum() == 2 * 4


@pytest.mark.parametrize(
    ("entries", "prices"),
    [
        ([feed_in(0.03, description="Balance"), feed_in(0.1, 8)], [[0.1, 0.03]]),
        ([feed_in(0.1, 4), feed_in(0.6, scheme="PREMIUM"), feed_in(0.03)], [[0.1, 0.03]]),
        ([feed_in(0.09, endDate="2024-06-30"), feed_in(0.03, startDate="2024-07-01")], [[0.03]]),
        ([feed_in(0.09, endDate="2024-06-30")], [[0.09]]),
        ([feed_in(0.09, endDate="2023-06-30"), feed_in(0.05, endDate="2024-06-30")], [[0.05]]),
        ([feed_in(0.16, description="Legacy scheme"), feed_in(0.04)], [[0.04]]),
        ([feed_in(0.04, description="For batteries up to 20 kWh")], [[0.04]]),
        ([feed_in(0.44, payerType="GOVERNMENT")], []),
        (
            [
                feed_in(0.2, spans=[span("16:00", "21:00")]),
                feed_in(0.0, spans=[span("21:00", "16:00")]),
                feed_in(0.04),
            ],
            [[0.04]],
        ),
    ],
)
def test_the_feed_in_tariff_of_a_new_customer(entries, prices):
    assert [rate.prices for rate in read_plan(plan(solarFeedInTariff=entries)).feed_in] == prices


def test_a_night_may_run_into_the_next_day_and_february_may_end_on_the_28th():
    nights = [
        timed(0.1, span("2200", "0700", WEEK[:5]), kind="OFF_PEAK"),
        timed(0.3, span("07:00:00", "21:59:59"), span("22:00", "07:00", WEEK[5:])),
    ]
    nights[1]["timeOfUse"][1:] = [
        span("22:00", "24:00", WEEK[5:]),
        span("00:00", "07:00", ["SUN", "MON"]),
    ]
    n = town(start="2028-02-26")  # a Saturday
    pro.add_plan(
        n, "suburb", plan(season(nights, "12-01", "02-28"), season(0.9, "03-01", "11-30")), homes=1
    )
    assert dense(n, "import_tariff").iloc[3::24].tolist() == pytest.approx([110, 330, 330, 110])


@pytest.mark.parametrize("key", ["effectiveFrom", "lastUpdated"])
def test_the_feed_in_tariff_is_that_of_the_plans_latest_date_in_australia(key):
    entries = [feed_in(0.09, endDate="2026-06-30"), feed_in(0.03, startDate="2026-07-01")]
    document = plan(solarFeedInTariff=entries)
    before = read_plan(document)
    assert before.feed_in[0].prices == [0.09]
    assert "starts on 2026-07-01" in before.summary.assumed[0]
    document["data"][key] = "2026-06-30T14:00:00Z"
    assert read_plan(document).feed_in[0].prices == [0.03]


@pytest.mark.parametrize(
    ("kwh", "field", "text", "period"),
    [
        (1020, "P1Y", "First 1,020 kWh per quarter", "quarter"),
        (400, "P1Y", "A monthly limit of 400kWh", "month"),
        (4000, "P1Y", "First 4000 kWh a year, or about 11 kWh a day", "year"),
        (8, None, "The first 8 kWh, which is reset daily", "day"),
        (12, "P1D", "365 kWh per month, worked out as 12.00kWh per day in each month", "day"),
        (900, "P3M", "First 900 kWh. Supply is charged daily", "quarter"),
    ],
)
def test_a_description_gives_the_period_of_a_block_whose_field_is_a_filler(
    kwh, field, text, period
):
    entry = feed_in(0.1, kwh, 0.02, period=field, description=text)
    assert read_plan(plan(solarFeedInTariff=[entry])).feed_in[0].period == period


def test_a_controlled_load_may_have_an_entry_for_each_time_of_use():
    def load(name, price, start, end):
        part = timed(price, span(start, end), dailySupplyCharge="0.10")
        return {"displayName": name, "rateBlockUType": "timeOfUseRates", "timeOfUseRates": [part]}

    loads = [load("Tank", 0.1, "09:00", "14:59"), load("Tank", 0.2, "15:00", "08:59")]
    document = plan(controlledLoad=[*loads, load("Pool", 0.3, "00:00", "23:59")])
    n = town()
    summary = pro.add_plan(n, "suburb", document, homes=1, controlled_load="Tank")
    assert dense(n, "import_tariff").iloc[[8, 9, 14, 15]].tolist() == pytest.approx(
        [220, 110, 110, 220]
    )
    assert n.c[AGG].static.at["suburb", "fixed_charge"] == pytest.approx(0.11)
    assert sum("controlled_load=" in line for line in summary.left_out) == 1
    assert read_plan(document, controlled_load=2).usage[0].prices == [0.3]


def test_hours_that_name_no_holiday_are_like_a_sundays_on_holidays():
    parts = [
        timed(0.5, span("07:00", "22:00", WEEK[:5])),
        timed(0.3, span("07:00", "22:00", [*WEEK[5:], "PUBLIC_HOLIDAYS"])),
        timed(0.1, span("22:00", "07:00")),
    ]
    n = town()
    pro.add_plan(n, "suburb", plan(season(parts)), homes=1, holidays=["2026-01-26"])
    assert dense(n, "import_tariff")["2026-01-26"].iloc[[3, 12]].tolist() == pytest.approx(
        [110, 330]
    )


@pytest.mark.parametrize(
    ("document", "warning"),
    [
        (plan(incentives=[{"description": "5c a kWh back from 1am to 5am"}]), "this incentive"),
        (plan(season(described("")), incentives=[{"description": "Free 9pm to 3pm"}]), None),
        (plan(season((0.2, 9, 0.3)), terms="Times the days in the billing period"), "averages"),
        (plan(season((0.2, 1020, 0.3))), "no home reaches"),
        (plan(solarFeedInTariff=[feed_in(0.44)]), "may be closed"),
        (plan(season(described("3pm to 9pm local time")), timeZone="AEST"), "follows its fields"),
        (plan(season(described("2pm to 8pm"))), "follows its fields"),
        (plan(season(described("3pm-9pm (Nov-Mar) and 5pm-8pm (Jun-Aug)"))), None),
        (plan(season(), demand_season(days=None)), "has no days"),
    ],
)
def test_a_warning_says_where_the_text_may_mean_another_bill(document, warning):
    assumed = [line for line in read_plan(document).summary.assumed if "earns nothing" not in line]
    assert [warning in line for line in assumed] == [True] * bool(warning)
