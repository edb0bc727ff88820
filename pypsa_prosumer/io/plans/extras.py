"""Discounts, fees and the other parts of a plan that are not rates."""

import re

import numpy as np

from pypsa_prosumer.io.plans import prose
from pypsa_prosumer.io.plans.document import Field
from pypsa_prosumer.io.plans.plan import PlanSummary, RetailPlan
from pypsa_prosumer.validators import NON_NEGATIVE, Range

_DISCOUNT = Range.parse("[0, 1)")
_METHODS = ("percentOfBill", "percentOfUse", "fixedAmount", "percentOverThreshold")
_IN_THE_RATES = re.compile(
    r"already (?:been )?(?:applied|included)|(?:included|reflected) in the (?:rates|prices)"
    r"|(?:rates|prices)(?: shown| listed)? (?:include|are inclusive of) (?:the|this) disc",
    re.I,
)
_AVERAGED = re.compile(r"averaged (?:across|over)|days in (?:the|your) billing period", re.I)
_PRICED = re.compile(r"kwh|free|\$|cents", re.I)
_FEE_DAYS = {"DAILY": 1, "WEEKLY": 7, "MONTHLY": 365 / 12, "BIANNUAL": 365 / 2, "ANNUAL": 365}
_CONTRACT_FIELDS = {
    *("additionalFeeInformation", "pricingModel", "timeZone", "isFixed", "variation", "terms"),
    *("onExpiryDescription", "paymentOption", "intrinsicGreenPower", "controlledLoad", "fees"),
    *("incentives", "discounts", "greenPowerCharges", "eligibility", "solarFeedInTariff"),
    *("tariffPeriod", "termType", "benefitPeriod", "meterTypes", "coolingOffDays"),
    "billFrequency",
}
_PERIOD_FIELDS = {
    *("type", "displayName", "description", "startDate", "endDate", "timeZone", "rateBlockUType"),
    *("dailySupplyCharge", "dailySupplyCharges", "dailySupplyChargeType", "singleRate"),
    *("bandedDailySupplyCharges", "timeOfUseRates", "demandCharges"),
}


def read_discounts(
    field: Field, conditional: bool, start: str, summary: PlanSummary
) -> dict[str, float]:
    """Return the shares that are taken off usage, supply and demand charges."""
    shares = dict.fromkeys(("usage", "supply", "demand"), 0.0)
    for discount in field.items():
        kind = discount["type"].word(["GUARANTEED", "CONDITIONAL", "OTHER"])
        method, text = discount["methodUType"].word(_METHODS), discount.prose()
        name = f"{kind.capitalize()} discount {text!r}"
        if method not in _METHODS[:2]:
            summary.left_out.append(f"{name}, which is not a share of the bill or of all usage.")
            continue
        rate = discount[method]["rate"].number(_DISCOUNT, "(0.1 is 10%)")
        if discount["endDate"] and discount["endDate"].text()[:10] < start:
            summary.left_out.append(f"{name}, which ended before the plan was offered.")
        elif _IN_THE_RATES.search(text):
            summary.left_out.append(f"{name}, which the rates include already.")
        elif kind != "GUARANTEED" and not conditional:
            summary.left_out.append(
                f"{name} of {100 * rate:g}%. Pass conditional_discounts=True to apply it."
            )
        else:
            parts = list(shares) if method == "percentOfBill" else ["usage"]
            for part in parts:
                shares[part] += rate
            of = "usage, supply and demand charges" if len(parts) > 1 else "usage"
            summary.applied.append(f"{name}: {100 * rate:g}% off {of}, included above.")
            named = [float(x) for x in re.findall(r"(\d+(?:\.\d+)?) ?%", text)]
            if named and not any(abs(x - 100 * rate) < 0.01 for x in (*named, sum(named))):
                summary.assumed.append(f"{discount.path} follows its rate, not its description.")
    if shares["usage"] >= 1:
        raise field.error("add up to 100% or more.")
    return shares


def read_fees(field: Field, membership: bool, summary: PlanSummary) -> float:
    """Return the dollars a day of membership fees if they are asked for, and note other fees."""
    daily, others = 0.0, []
    for fee in field.items():
        kind, term, text = fee["type"].text().upper(), fee["term"].text().upper(), fee.prose()
        if kind != "MEMBERSHIP":
            others.append(kind.lower().replace("_", " ") or "other")
            continue
        amount = fee["amount"].number(NON_NEGATIVE, "in dollars") if fee["amount"] else 0.0
        name = f"Membership fee of ${amount:g} ({term.lower()}), {text!r}"
        # Some plans call a year's fee fixed, and give a twelfth of it in the description.
        days = _FEE_DAYS.get(term, 365 if f"${amount / 12:.2f}" in text else None)
        if not membership:
            summary.left_out.append(f"{name}. Pass membership=True to add it to fixed_charge.")
        elif days is None:
            raise fee["term"].must_be(f"how often the fee is due, one of {', '.join(_FEE_DAYS)}")
        else:
            daily += amount / days
            summary.applied.append(
                f"{name}: {100 * amount / days:.4g} c/day, taken to include GST."
            )
    if others:
        summary.left_out.append(f"Fees for: {', '.join(dict.fromkeys(others))}.")
    return daily


def note_described_prices(contract: Field, plan: RetailPlan) -> None:
    """Note what the plan's texts say of prices that would change the homes' schedules."""
    assumed, rates = plan.summary.assumed, [*plan.usage, *plan.feed_in]
    changes = {0}
    for week in (rate.window.week for rate in rates):
        changes |= set(np.flatnonzero((week != np.roll(week, 1, axis=1)).any(axis=0)))
    incentives = [_text(incentive) for incentive in contract["incentives"].items()]
    for text in incentives:
        hours = prose.times(text)
        if len(hours) > 1 and hours - changes and _PRICED.search(text):
            assumed.append(f"No rate has the hours of this incentive, so it is left out: {text!r}.")
    texts = [*incentives, *map(_text, contract["solarFeedInTariff"].items())]
    if isinstance(terms := contract["terms"].value, str):
        texts.append(terms)
    if _AVERAGED.search(" ".join(texts)) and any(r.thresholds and r.period == "day" for r in rates):
        assumed.append(
            "Blocks count day by day. The retailer averages a block over each billing period, "
            "which can only lower the bill."
        )


def _text(item: Field) -> str:
    return "; ".join(filter(None, (item.prose(), item["eligibility"].text())))


def note_the_rest(plan: Field, contract: Field, summary: PlanSummary) -> None:
    """Note the parts of a plan that are never applied, and fields that the standard lacks."""
    for incentive in contract["incentives"].items():
        summary.left_out.append(f"Incentive, unless the rates above hold it: {_text(incentive)!r}.")
    if contract["greenPowerCharges"]:
        summary.left_out.append("GreenPower charges.")
    for charge in plan["meteringCharges"].items():
        summary.left_out.append(f"Metering charge {charge.prose()!r}.")
    if plan["gasContract"]:
        summary.left_out.append("The gas contract.")
    if plan["customerType"].text().upper() == "BUSINESS":
        summary.assumed.append("This plan for businesses is applied to homes.")
    texts = [
        contract["variation"].text(),
        *(t.prose() for t in contract["solarFeedInTariff"].items()),
    ]
    if re.search(r"same wholesale|wholesale (?:export )?price|spot price", " ".join(texts), re.I):
        summary.assumed.append(
            "The published rates are applied, although the plan's text ties its prices to the "
            "wholesale market. See import_spot_factor and export_spot_factor."
        )
    known = [(contract, _CONTRACT_FIELDS)]
    known += [(period, _PERIOD_FIELDS) for period in contract["tariffPeriod"].items()]
    for field, keys in known:
        for key in field.value:
            if key not in keys and field[key]:
                path = field[key].path
                summary.left_out.append(f"{path}, which is not a field of the standard.")
                summary.assumed.append(f"{path} does not change the bill.")
