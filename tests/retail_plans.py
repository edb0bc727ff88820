"""Made-up retail plans, and a bill that is worked out straight from a plan's JSON."""

import numpy as np
import pandas as pd

WEEK = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]


def rates(*steps):
    """Return blocks from prices and the volumes between them."""
    blocks = [{"unitPrice": str(price)} for price in steps[::2]]
    for block, volume in zip(blocks, steps[1::2], strict=False):
        block["volume"] = volume
    return blocks


def span(start, end, days=WEEK):
    return {"startTime": start, "endTime": end, "days": days}


def timed(price, *spans, kind="PEAK", **more):
    steps = price if isinstance(price, tuple) else (price,)
    return {"type": kind, "rates": rates(*steps), "timeOfUse": list(spans), **more}


def season(usage=0.3, start="01-01", end="12-31", period="P1D", **more):
    if isinstance(usage, list):
        block = {"rateBlockUType": "timeOfUseRates", "timeOfUseRates": usage}
    else:
        steps = usage if isinstance(usage, tuple) else (usage,)
        single = {"rates": rates(*steps), "period": period}
        block = {"rateBlockUType": "singleRate", "singleRate": single}
    return {"startDate": start, "endDate": end, "dailySupplyCharge": "1.00", **block, **more}


def demand_season(start="01-01", end="12-31", **fields):
    charge = {"amount": "0.25", "measurementPeriod": "MONTH", "chargePeriod": "DAY"}
    charge |= span("15:00", "21:00", WEEK[:5]) | fields
    block = {"rateBlockUType": "demandCharges", "demandCharges": [charge]}
    return {"startDate": start, "endDate": end, **block}


def feed_in(*steps, spans=None, period="P1D", **more):
    part = {"rates": rates(*steps), "period": period}
    kind = "timeVaryingTariffs" if spans else "singleTariff"
    part |= {"timeVariations": spans} if spans else {}
    return {"displayName": "Solar", "payerType": "RETAILER", "tariffUType": kind, kind: part} | more


def discount(rate, kind="GUARANTEED", method="percentOfBill", **more):
    return {"type": kind, "methodUType": method, method: {"rate": str(rate)}, **more}


def plan(*seasons, **contract):
    contract = {"timeZone": "LOCAL", "tariffPeriod": list(seasons) or [season()]} | contract
    data = {"planId": "TEST1", "fuelType": "ELECTRICITY", "effectiveFrom": "2026-01-01T00:00:00Z"}
    return {"data": data | {"electricityContract": contract}}


def bill_from_json(document, net_kw, hours, zone, feed_in_entries):
    """Return one home's bill, for net import at the times (with a zone) of `net_kw`.

    `feed_in_entries` are the positions of the entries that make up the home's feed-in tariff.
    """
    contract = document["data"]["electricityContract"]
    local = net_kw.index.tz_convert(zone)
    clock = local if contract.get("timeZone") == "LOCAL" else local.tz_convert("Etc/GMT-10")
    hhmm, day = (np.array(clock.strftime(f), str) for f in ("%H:%M", "%a"))
    date, day = np.array(local.strftime("%m-%d"), str), np.char.upper(day)
    starts = local.tz_localize(None)
    bought, sold = (pd.Series(np.maximum(s * net_kw.to_numpy(), 0), starts) for s in (1, -1))

    def during(spans):
        found = np.zeros(len(local), bool)
        for s in spans:
            after, before = hhmm >= s["startTime"], hhmm < s["endTime"]
            inside = after & before if s["startTime"] < s["endTime"] else after | before
            found |= inside & np.isin(day, s.get("days", WEEK))
        return found

    def in_blocks(kw, blocks, period):
        of = starts.to_period({"P1M": "M", "P3M": "Q"}.get(period, "D"))
        left = (kw * hours).groupby(of).sum()
        length = [
            (p + 1).start_time.tz_localize(zone) - p.start_time.tz_localize(zone)
            for p in left.index
        ]
        covered = hours * kw.groupby(of).size() / (pd.TimedeltaIndex(length) / pd.Timedelta("1h"))
        cost = 0.0
        for block in blocks:
            used = np.minimum(left, (float(block.get("volume", 0)) or np.inf) * covered)
            cost, left = cost + used.sum() * float(block["unitPrice"]), left - used
        return cost

    usage = other = 0.0
    for period in contract["tariffPeriod"]:
        after, before = date >= period["startDate"], date <= period["endDate"]
        applies = after & before if period["startDate"] < period["endDate"] else after | before
        other += float(period.get("dailySupplyCharge", 0)) * applies.sum() * hours / 24
        for rate in period.get("timeOfUseRates", [period.get("singleRate")]):
            if rate:
                counts = applies & (during(rate["timeOfUse"]) if "timeOfUse" in rate else True)
                usage += in_blocks(bought * counts, rate["rates"], rate.get("period"))
        for charge in period.get("demandCharges", []):
            month = starts.to_period("M")
            peaks = (bought * (applies & during([charge]))).groupby(month).max()
            days = (pd.Series(applies * hours / 24).groupby(month).sum()).round()
            times = days if charge["chargePeriod"] == "DAY" else 1
            other += float(charge["amount"]) * (peaks * times).sum()

    off = {"percentOfBill": 0.0, "percentOfUse": 0.0}
    for item in contract.get("discounts", []):
        if item["type"] == "GUARANTEED":
            off[item["methodUType"]] += float(item[item["methodUType"]]["rate"])
    purchases = (usage + other) * (1 - off["percentOfBill"]) - usage * off["percentOfUse"]

    tariffs = {}
    for entry in (contract["solarFeedInTariff"][k] for k in feed_in_entries):
        parts = entry[entry["tariffUType"]]
        for part in parts if isinstance(parts, list) else [parts]:
            spans = part.get("timeVariations", [span("00:00", "00:00")])
            tariffs.setdefault(str(spans), (spans, []))[1].extend(part["rates"])
    income = sum(in_blocks(sold * during(s), blocks, "P1D") for s, blocks in tariffs.values())
    return 1.1 * purchases - income
