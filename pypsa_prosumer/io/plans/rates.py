"""Prices of energy: blocks, times of use and seasons, and the daily supply charge."""

import re
from dataclasses import replace

import numpy as np

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.io.plans import prose, windows
from pypsa_prosumer.io.plans.document import CORRECT_IT, Field
from pypsa_prosumer.io.plans.plan import PlanSummary, Rate
from pypsa_prosumer.io.plans.windows import RateWindow
from pypsa_prosumer.validators import NON_NEGATIVE, Range

# The limits catch prices in cents, which early versions of the standard used.
_PRICE = Range.parse("[-3, 3]")
_SUPPLY = Range.parse("[0, 40]")
_PERIODS = {
    **dict.fromkeys(("P1D", "PT24H", "day"), "day"),
    **dict.fromkeys(("P1M", "month"), "month"),
    **dict.fromkeys(("P3M", "quarter"), "quarter"),
    **dict.fromkeys(("P1Y", "P12M", "year"), "year"),
}
_DAYS = {"day": 1, "month": 30, "quarter": 91, "year": 365}
_LEAST_KWH_A_DAY, _MOST_KWH_A_DAY = 1, 500  # a home's block outside these has the wrong period


def volume(step: Field) -> float:
    """Return the kWh of a block. A volume of 0 is how plans say that it has no end."""
    return step["volume"].number(NON_NEGATIVE, "in kWh") if step["volume"] else 0.0


def read_rate(
    parts: list[Field],
    label: str,
    window: RateWindow,
    text: str,
    summary: PlanSummary,
    *,
    paid: bool,
) -> Rate:
    """Return the rate whose blocks are in the `rates` of `parts`, which `text` describes.

    `paid` marks a feed-in tariff, whose blocks must fall where those of usage must rise.
    """
    steps = [step for part in parts for step in part["rates"].items(required=True)]
    prices: list[float] = []
    thresholds, total = [], 0.0
    for step in steps:
        step["measureUnit"].word(["KWH"], "KWH")
        price = step["unitPrice"].number(_PRICE, "in dollars per kWh")
        if prices and price != prices[-1]:
            if (price > prices[-1]) == paid:
                raise step["unitPrice"].error(
                    f"is {price:g} after {prices[-1]:g}. A {'rising' if paid else 'falling'} block "
                    "is not convex, and cannot be solved.",
                    "Load the plan with json.load, keep only the blocks that your homes reach, and "
                    "pass the mapping.",
                )
            thresholds.append(total)
        if not prices or price != prices[-1]:
            prices.append(price)
        if step is not steps[-1] and not volume(step):
            raise step["volume"].must_be("the block's kWh, since another block follows")
        total += volume(step)
    unpaid = paid and not prices[0]  # where nothing is earned, a limit changes nothing
    if len(steps) == 1 and not unpaid and not volume(steps[0]) and prose.has_block(text):
        raise steps[0]["volume"].error(f"is missing, but the description has a block: {text!r}.")
    if volume(steps[-1]):
        if paid:
            raise steps[-1]["volume"].error(
                f"ends the rate at {total:g} kWh, and the plan has no rate for export beyond that.",
                "Load the plan with json.load, append that rate, and pass the mapping. Or pass "
                "feed_in=False.",
            )
        summary.assumed.append(f"{steps[-1].path}: the last block's rate holds beyond its volume.")
    if len(thresholds) > 1:
        summary.assumed.append(f"{parts[0].path}.rates: each volume is the size of its own block.")
    period = _read_period(parts[0]["period"], thresholds[0], text, summary) if thresholds else "day"
    return Rate(label, window, prices, thresholds, period)


def _read_period(field: Field, kwh: float, text: str, summary: PlanSummary) -> str:
    """Return the period of a block of `kwh`. Many plans fill in a year, whatever it really is."""
    described = prose.block_period(text, kwh)
    period = _PERIODS[field.word(_PERIODS)] if field else None
    if period is None or period == "year":
        # A text such as "the first 8 kWh of export, which is reset daily" has its period apart.
        if not described and kwh < _DAYS["year"] and prose.DAILY.search(text):
            described = (
                "day" if re.search(rf"(?<![\d.]){kwh:g}(?:\.0+)? ?kwh", text, re.I) else None
            )
        if described and described != period:
            period = described
            summary.assumed.append(
                f"{field.path} is {field.text() or 'missing'}, but the block of {kwh:g} kWh is "
                f"taken to be for each {period}, as its description says."
            )
    elif described and described != period:
        raise field.error(f"is {field.text()}, but the block is described as {text!r}.")
    if period is None or (period != "day" and kwh / _DAYS[period] < _LEAST_KWH_A_DAY):
        raise field.must_be(f"the period of a block of {kwh:g} kWh, such as P1D, P1M or P3M")
    if kwh / _DAYS[period] > _MOST_KWH_A_DAY:
        summary.assumed.append(
            f"{field.path} is followed, although no home reaches a block of {kwh:g} kWh a {period}."
        )
    if period in ("quarter", "year"):
        summary.assumed.append(f"{field.path}: blocks start again with each calendar {period}.")
    return period


def read_usage(
    period: Field, window: RateWindow, summary: PlanSummary, *others: Field
) -> list[Rate]:
    """Return the rates of a tariff period or a controlled load, which cover the whole week.

    `others` are further entries that hold the rest of its `timeOfUseRates`.
    """
    kind = period["rateBlockUType"].word(["singleRate", "timeOfUseRates"])
    other = "timeOfUseRates" if kind == "singleRate" else "singleRate"
    if period[other]:
        raise period[other].error(f"is given, but rateBlockUType is {kind}.")
    if kind == "singleRate":
        single = period[kind]
        return [read_rate([single], "usage", window, single.prose(), summary, paid=False)]

    parts = [part for entry in (period, *others) for part in entry[kind].items(required=True)]
    spans = [part["timeOfUse"].items(required=True) for part in parts]
    text = " ".join(part.prose() for part in parts)
    days_off = prose.holidays_are_days_off(text) or "BUSINESS_DAYS" in str(period[kind].value)
    readings = [
        windows.with_holidays([windows.read_week(s, into_next_day=later) for s in spans], days_off)
        for later in (False, True)
    ]
    weeks = next((weeks for weeks in readings if (np.sum(weeks, axis=0) == 1).all()), readings[0])
    rates = []
    for part, week in zip(parts, weeks, strict=True):
        label = f"{part['type'].text().lower().replace('_', '-')} usage".strip()
        own = replace(window, week=week)
        rates.append(read_rate([part], label, own, part.prose(), summary, paid=False))
        note_other_times(part, week, window.aest, summary)
    require_no_clash(period[kind], rates)
    if not (covered := np.any(weeks, axis=0)).all():
        raise period[kind].error(f"has no rate for {windows.first_time(~covered)}.")
    return rates


def require_no_clash(field: Field, rates: list[Rate], remedy: str = CORRECT_IT) -> None:
    """Refuse rates that apply at the same time, unless they are one and the same price."""
    for k, rate in enumerate(rates):
        for other in rates[:k]:
            both = rate.window.week & other.window.week
            if both.any() and (rate.prices != other.prices or rate.thresholds):
                raise field.error(
                    f"has two rates that overlap at {windows.first_time(both)}: "
                    f"{other.prices[0]:g} and {rate.prices[0]:g}.",
                    remedy,
                )


def note_other_times(part: Field, week: Array, aest: bool, summary: PlanSummary) -> None:
    """Note where a rate's description names other hours, days or another zone than its fields."""
    text = part.prose()
    edges = {0, *np.flatnonzero((week != np.roll(week, 1, axis=1)).any(axis=0))}
    named = prose.times(text)
    # One description often lists the hours of every season.
    by_season = len(prose.months(text)) > 2 and edges - {0} <= named
    other_hours = not week.all() and named - edges and not by_season
    weekend = re.search(r"weekend|\bsat(urday)?\b", text, re.I) and not week[5:7].any()
    zone = r"local time|AEDT" if aest else r"AEST(?! ?/ ?AEDT)"
    other_zone = not week.all() and re.search(zone, text, re.I)
    if other_hours or weekend or other_zone:
        summary.assumed.append(
            f"{part.path} follows its fields, {RateWindow(windows.all_year(), week, aest)}"
            f"{'' if aest else ' in local time'}, although it is described as {text!r}."
        )


def read_supply(period: Field) -> float | None:
    """Return the daily supply charge without GST, or None if there is none."""
    if period["dailySupplyChargeType"].word(["SINGLE", "BAND"], "SINGLE") == "BAND":
        raise period["dailySupplyChargeType"].error(
            "is BAND: the supply charge depends on the year's usage, which is not convex.",
            "Load the plan with json.load, set it to SINGLE with your band's dailySupplyCharge, "
            "and pass the mapping.",
        )
    for key in ("dailySupplyCharge", "dailySupplyCharges"):  # versions 3 and 2 of the API
        if period[key]:
            return period[key].number(_SUPPLY, "in dollars per day")
    return None
