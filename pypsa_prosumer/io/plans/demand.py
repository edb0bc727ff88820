"""Demand charges. Their fields often disagree with their descriptions, and are then refused."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.clock import samples_of_a_day
from pypsa_prosumer.households.tariffs import day_numbers, month_numbers
from pypsa_prosumer.io.plans import prose, windows
from pypsa_prosumer.io.plans.document import Field
from pypsa_prosumer.io.plans.plan import DemandCharge, PlanSummary
from pypsa_prosumer.io.plans.windows import CALENDAR, RateWindow
from pypsa_prosumer.validators import NON_NEGATIVE, require_number

_PERIODS = {"DAY": "day", "MONTH": "month", "TARIFF_PERIOD": "year"}
_KEYS = ("amount", "per", "period", "hours", "days", "months", "threshold_kw", "holidays_off")
_REMEDY = (
    "Read the plan's fact sheet, and pass its demand charges in the form demand_charges="
    "[{'amount': 0.25, 'per': 'day', 'hours': (16, 21), 'days': 'weekdays', 'months': [12, 1, "
    "2]}], or pass demand_charges=[] to leave them out."
)
# Dollars a kW. Published charges for a day stay below this, and those for a month above it.
_BETWEEN_DAILY_AND_MONTHLY = 1.2
_DAILY_PEAK = re.compile(
    r"(?:daily|day's) (?:max|peak|highest)|(?:maximum|peak|highest) daily"
    r"|(?:measured|recorded|reset)s? (?:daily|each day|every day)",
    re.I,
)
_PART_OF_A_DAY = re.compile(r"peak (?:period|time|hour)|window", re.I)
_ANY_TIME = re.compile(r"any ?time|all times|all hours|24 hours", re.I)


def read_demand_charges(
    periods: list[tuple[Field, RateWindow]], summary: PlanSummary
) -> list[DemandCharge]:
    """Return the demand charges of the tariff periods, each of which has its season and clock."""
    listed = [
        (field, period, window)
        for period, window in periods
        for field in period["demandCharges"].items(
            required=period["rateBlockUType"].text().lower() == "demandcharges"
        )
        if field["amount"].number(NON_NEGATIVE, "in dollars")
    ]
    # The user's reading replaces every charge, so an error has to show them all.
    quoted = "; ".join(
        f"{field['amount'].number():g} dollars, described as {field.prose()!r}, with the fields "
        f"{replace(window, week=windows.read_week([field])[:7])}"
        for field, _, window in listed
    )
    remedy = f"The plan's demand charges are: {quoted}. {_REMEDY}"
    found: list[DemandCharge] = []
    for field, period, window in listed:
        charge = _read_charge(field, period, window, summary, remedy)
        for other in found:
            a, b = charge.window, other.window
            if (a.season & b.season).any() and (a.week[:7] & b.week[:7]).any():
                raise field.error(f"overlaps the demand charge {other.label!r}.", remedy)
        found.append(charge)
    return found


def _read_charge(
    field: Field, period: Field, window: RateWindow, summary: PlanSummary, remedy: str
) -> DemandCharge:
    text = field.prose()
    days_off = prose.holidays_are_days_off(text) or "BUSINESS_DAYS" in str(field["days"].value)
    window = replace(window, week=windows.with_holidays([windows.read_week([field])], days_off)[0])
    measured, charged = (field[key].word(_PERIODS) for key in ("measurementPeriod", "chargePeriod"))
    amount = field["amount"].number()
    # The unit KWH is only the standard's default, which nearly all plans leave in place.
    unit = field["measureUnit"].word(["KW", "KVA", "KWH"], "KW")
    doubts = [
        *_doubts_of_hours(field, window, text),
        *_doubts_of_season(period, window, text),
        *_doubts_of_periods(measured, charged, amount, text),
    ]
    for key in ("minDemand", "maxDemand"):
        if field[key] and field[key].number(NON_NEGATIVE):
            doubts.append(f"{key} may be a least charge or the limit of a tier")
    if doubts:
        raise field.error(f"is not clear: {'; '.join(doubts)}.", remedy)
    if not field["days"] and not prose.EVERY_DAY.search(text):
        summary.assumed.append(f"{field.path} has no days, so it applies on every day of the week.")
    if unit == "KVA" or "kva" in text.lower():
        summary.assumed.append(f"{field.path} is for kVA, which are taken to equal kW.")
    label = field["displayName"].text() or "demand"
    return DemandCharge(label, window, amount, _PERIODS[measured], charged == "DAY")


def _doubts_of_hours(field: Field, window: RateWindow, text: str) -> list[str]:
    start, end = (windows.read_time(field[key]) for key in ("startTime", "endTime"))
    doubts = []
    if prose.times(text) - {start, end}:
        doubts.append("startTime and endTime differ from the hours in its description")
    elif start == end and field["endTime"].text()[:2] in ("", "00") and not _ANY_TIME.search(text):
        doubts.append("startTime and endTime give no hours")
    elif start == end and _PART_OF_A_DAY.search(text):
        doubts.append("startTime and endTime give the whole day, but its description does not")
    weekend = window.week[5:7].any()
    if (prose.WEEKDAYS if weekend else prose.EVERY_DAY).search(text):
        doubts.append("days differs from the days in its description")
    if not window.aest and re.search(r"AEST(?! ?/ ?AEDT)", text):
        doubts.append("timeZone is LOCAL, but its description says AEST")
    return doubts


def _doubts_of_season(period: Field, window: RateWindow, text: str) -> list[str]:
    season = window.season
    first, last = (season & ~np.roll(season, shift) for shift in (1, -1))
    ends = [*CALENDAR.month[first], *CALENDAR.month[last]]
    if named := prose.months(text):
        whole_year = season.all() and prose.is_whole_year(named)
        if not (named == ends or set(named) == set(CALENDAR.month[season]) or whole_year):
            return ["the months in its description differ from startDate and endDate"]
    elif season.all():
        if prose.SEASON.search(text):
            return ["it names a season, but startDate and endDate cover the whole year"]
    elif period["rateBlockUType"].text().lower() != "demandcharges":
        # One publisher lists the charges of the whole year under the first season of usage.
        return ["it is listed under one season of usage rates, and gives no months of its own"]
    return []


def _doubts_of_periods(measured: str, charged: str, amount: float, text: str) -> list[str]:
    doubts = []
    if charged not in ("DAY", measured):
        doubts.append(f"measurementPeriod is {measured}, but chargePeriod is {charged}")
    elif measured == "DAY" and ("month" in text.lower() or not _DAILY_PEAK.search(text)):
        doubts.append(
            "measurementPeriod is DAY, which retailers also write when they charge every day for "
            "the month's peak"
        )
    elif measured == "TARIFF_PERIOD":
        doubts.append("measurementPeriod is TARIFF_PERIOD, which may be a season or a bill")
    if (prose.MONTHLY if charged == "DAY" else prose.DAILY).search(text):
        doubts.append(f"chargePeriod is {charged}, but its description says otherwise")
    elif (charged == "DAY") != (amount < _BETWEEN_DAILY_AND_MONTHLY):
        size = "high" if charged == "DAY" else "low"
        doubts.append(f"amount is too {size} for a chargePeriod of {charged}")
    return doubts


def given_demand_charges(given: Any, aest: bool) -> list[DemandCharge]:
    """Return the demand charges that the user read from a fact sheet."""
    if not isinstance(given, Mapping | list | tuple):
        raise InputError(f"demand_charges is {given!r}, but must be a list of dicts. {_REMEDY}")
    charges = []
    for item in [given] if isinstance(given, Mapping) else given:
        if not (isinstance(item, Mapping) and {"amount", "per"} <= set(item) <= set(_KEYS)):
            raise InputError(
                f"demand_charges has {item!r}, but each must be a dict with 'amount' and 'per', "
                f"and with no other keys than {', '.join(map(repr, _KEYS[2:]))}."
            )
        period, per = item.get("period", "month"), item["per"]
        if period not in ("day", "month", "quarter", "year") or per not in ("day", period):
            raise InputError(
                f"demand_charges has period={period!r} and per={per!r}. Set period to 'day', "
                "'month', 'quarter' or 'year', and per to 'day' or the same."
            )
        week = np.zeros((len(windows.DAYS), windows.SLOTS), bool)
        days = day_numbers(item["days"]) if "days" in item else list(range(7))
        week[days] = samples_of_a_day(item.get("hours", (0, 24)), "hours of demand_charges")
        week = windows.with_holidays([week], bool(item.get("holidays_off")))[0]
        season = np.isin(CALENDAR.month, month_numbers(item.get("months", range(1, 13))))
        amount, threshold = (
            require_number(item.get(key, 0), f"{key} of demand_charges", NON_NEGATIVE)
            for key in ("amount", "threshold_kw")
        )
        window = RateWindow(season, week, aest)
        charges.append(DemandCharge("demand", window, amount, period, per == "day", threshold))
    return charges
