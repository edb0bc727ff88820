"""Read a whole plan: its seasons, and the parts that the user chose among."""

from datetime import datetime, timedelta, timezone
from typing import Any

import numpy as np

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.plans import windows
from pypsa_prosumer.io.plans.demand import given_demand_charges, read_demand_charges
from pypsa_prosumer.io.plans.document import Field, open_plan
from pypsa_prosumer.io.plans.extras import (
    note_described_prices,
    note_the_rest,
    read_discounts,
    read_fees,
)
from pypsa_prosumer.io.plans.feed_in import read_feed_in
from pypsa_prosumer.io.plans.plan import PlanSummary, Rate, RetailPlan
from pypsa_prosumer.io.plans.rates import read_supply, read_usage
from pypsa_prosumer.io.plans.windows import CALENDAR, RateWindow
from pypsa_prosumer.validators import is_number

_PRICING_MODELS = [
    f"{model}{load}"
    for model in ("SINGLE_RATE", "TIME_OF_USE", "FLEXIBLE")
    for load in ("", "_CONT_LOAD")
]
_RATE_BLOCKS = ("singleRate", "timeOfUseRates", "demandCharges")


def read_plan(
    source: Any,
    *,
    feed_in: Any = None,
    controlled_load: Any = None,
    demand_charges: Any = None,
    conditional_discounts: bool = False,
    membership: bool = False,
) -> RetailPlan:
    """Return the parts of a plan that apply to one meter. `add_plan` describes the arguments."""
    plan = open_plan(source)
    contract = _electricity_contract(plan)
    names = (plan[key].text() for key in ("brandName", "displayName", "planId"))
    summary = PlanSummary(", ".join(filter(None, names)) or plan.source)
    start = max(_date(plan["effectiveFrom"]), _date(plan["lastUpdated"])) or "9998"
    zone = contract["timeZone"].word(["LOCAL", "AEST"], "AEST")
    always = RateWindow(windows.all_year(), windows.all_week(), zone == "AEST")

    loads = _controlled_loads(contract["controlledLoad"])
    if load := _chosen_load(loads, controlled_load):
        if feed_in not in (None, False) or demand_charges:
            raise InputError(
                "A controlled load's meter has no feed-in and no demand charges. Leave out "
                "feed_in and demand_charges, or controlled_load."
            )
        usage, supply = _read_controlled_load(load, always, summary)
        paid, demand, fees = [], [], 0.0
    else:
        periods = []
        for period in contract["tariffPeriod"].items(required=True):
            aest = period["timeZone"].word(["LOCAL", "AEST"], zone) == "AEST"
            periods.append((period, RateWindow(windows.read_season(period), always.week, aest)))
        usage, supply = _read_seasons(contract["tariffPeriod"], periods, summary)
        if demand_charges is None:
            demand = read_demand_charges(periods, summary)
        else:
            demand = given_demand_charges(demand_charges, always.aest)
            summary.left_out += [
                f"The plan's demand charge {charge.prose()!r}, as demand_charges replaces it."
                for period, _ in periods
                for charge in period["demandCharges"].items()
            ]
        paid = read_feed_in(contract["solarFeedInTariff"], feed_in, always.aest, start, summary)
        fees = read_fees(contract["fees"], membership, summary)
    summary.left_out += [
        f"Controlled load {other[0]['displayName'].text()!r}, a meter of its own. Pass "
        f"controlled_load={k} for an aggregator that stands for it."
        for k, other in loads.items()
        if other is not load
    ]
    discounts = read_discounts(contract["discounts"], conditional_discounts, start, summary)
    read = RetailPlan(usage, paid, demand, supply, fees, discounts, summary)
    note_the_rest(plan, contract, summary)
    if not load:
        note_described_prices(contract, read)
    if not contract["timeZone"] and any(w.aest and not w.week.all() for w in read.windows):
        summary.assumed.append("timeZone is missing, so hours are in AEST, as the standard says.")
    return read


def _date(field: Field) -> str:
    """Return a time's date in AEST. Victorian plans write 1 July as 30 June, 14:00 UTC."""
    text = field.text()
    try:
        time = datetime.fromisoformat(text)
        return str((time.astimezone(timezone(timedelta(hours=10))) if time.tzinfo else time).date())
    except (ValueError, OverflowError):
        return text[:10]


def _electricity_contract(plan: Field) -> Field:
    """Return the contract, whose fields are then named without the prefix that they all share."""
    contract = plan["electricityContract"]
    fuel = plan["fuelType"].word(["ELECTRICITY", "DUAL", "GAS"], "ELECTRICITY")
    if fuel == "GAS":
        raise plan["fuelType"].error("is GAS, so this is a gas plan.", "Pass an electricity plan.")
    if not contract:
        raise contract.error(
            "is missing.", "Pass the detail of an electricity plan, from 'Get Generic Plan Detail'."
        )
    if contract["pricingModel"].word([*_PRICING_MODELS, "QUOTA"], "SINGLE_RATE") == "QUOTA":
        raise contract["pricingModel"].error(
            "is QUOTA, and the standard does not say what the included usage costs.",
            "State this plan with fixed_charge and a ProsumerCharge with a threshold.",
        )
    return Field(contract.value, "", contract.source)


def _read_seasons(
    field: Field, periods: list[tuple[Field, RateWindow]], summary: PlanSummary
) -> tuple[list[Rate], Array]:
    """Return the usage rates, and the supply charge of each day of the year."""
    rates, supply = [], np.full(len(CALENDAR), np.nan)
    covered = np.zeros(len(CALENDAR), bool)
    for period, window in periods:
        season = window.season
        if period["rateBlockUType"].word(_RATE_BLOCKS) != "demandCharges":
            if (twice := covered & season).any():
                raise period.error(
                    f"has a startDate and endDate that overlap another tariff period's on "
                    f"{CALENDAR[twice][0]:%d %B}."
                )
            covered |= season
            rates += read_usage(period, window, summary)
        elif period["singleRate"] or period["timeOfUseRates"]:
            raise period["rateBlockUType"].error("is demandCharges, but there are usage rates too.")
        # A period of demand charges may repeat the supply charge, or give 0 for it.
        if charge := read_supply(period):
            if (np.nan_to_num(supply[season], nan=charge) != charge).any():
                raise period["dailySupplyCharge"].error("differs from another for the same days.")
            supply[season] = charge
    if not covered.all():
        raise field.error(f"has no startDate and endDate that hold {CALENDAR[~covered][0]:%d %B}.")
    if np.isnan(supply).any():
        free = RateWindow(np.isnan(supply), windows.all_week(), False)
        summary.assumed.append(f"No dailySupplyCharge is due where the plan has none: {free}.")
    return rates, np.nan_to_num(supply)


def _controlled_loads(field: Field) -> dict[int, list[Field]]:
    """Return the entries of each controlled load, by the position of its first.

    Some plans have an entry for each time of use of one meter.
    """
    loads: dict[int, list[Field]] = {}
    taken = None  # the hours of the latest load, if it has times of use
    for position, entry in enumerate(field.items()):
        week = _hours_of_load(entry)
        if week is not None and taken is not None and not (week & taken).any():
            loads[max(loads)].append(entry)
            taken |= week
        else:
            loads[position], taken = [entry], week
    return loads


def _hours_of_load(entry: Field) -> Array | None:
    """Return the hours of an entry's times of use, or None if it has none that can be read."""
    try:
        spans = [s for part in entry["timeOfUseRates"].items() for s in part["timeOfUse"].items()]
        return windows.read_week(spans) if spans else None
    except InputError:  # It is raised again if the user chooses this load.
        return None


def _chosen_load(loads: dict[int, list[Field]], choice: Any) -> list[Field] | None:
    if choice is None or choice is False:
        return None
    names = {k: load[0]["displayName"].text() for k, load in loads.items()}
    found = [
        load
        for k, load in loads.items()
        if choice is True or choice == (k if is_number(choice) else names[k])
    ]
    if len(found) != 1:
        listed = "; ".join(f"{k} for {name!r}" for k, name in names.items())
        raise InputError(
            f"controlled_load is {choice!r}, which is not exactly one of the plan's controlled "
            f"loads: {listed or 'it has none'}. Pass a number from these, or leave it out."
        )
    return found[0]


def _read_controlled_load(
    entries: list[Field], always: RateWindow, summary: PlanSummary
) -> tuple[list[Rate], Array]:
    """Return the rates of a controlled load's meter, and its own supply charge."""
    load, *others = entries
    timed = [part for entry in entries for part in entry["timeOfUseRates"].items()]
    parts = [*load["singleRate"].items(), *timed]
    for part in timed:
        for span in part["timeOfUse"].items():
            if not span["startTime"]:
                raise span["startTime"].must_be("the time from which the rate applies")
    rates = read_usage(load, always, summary, *others)
    if len(supply := {read_supply(part) or 0.0 for part in parts} - {0.0}) > 1:
        raise load.error("has different values of dailySupplyCharge.")
    summary.left_out.append("The main meter's rates, supply charge, fees and feed-in tariffs.")
    summary.assumed.append(
        f"The controlled load {load['displayName'].text()!r} has power at all hours. Set "
        "import_p_nom to 0 in the hours when the distributor switches it off."
    )
    return rates, np.full(len(CALENDAR), max(supply, default=0.0))
