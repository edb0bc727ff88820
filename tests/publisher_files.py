"""Files in publishers' layouts with made-up values, each with the series that it must give."""

import io
import json
import zipfile
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

NEM = "Australia/Brisbane"
DAYS = pd.date_range("2024-01-12", periods=48, freq="h")


@dataclass
class Sample:
    text: str
    expected: pd.Series
    wanted: str = ""
    arguments: dict = field(default_factory=dict)


def made_up(index, low=1000, high=9000, seed=0, places=2):
    return pd.Series(
        np.random.default_rng(seed).uniform(low, high, len(index)).round(places), index
    )


def steps(step, start="2024-01-12", days=2):
    return pd.date_range(start, periods=pd.Timedelta(days=days) // pd.Timedelta(step), freq=step)


def sunshine(index, noon=12):
    shape = np.cos((index.hour + index.minute / 60 - noon) * np.pi / 12).to_numpy().clip(0)
    return (made_up(index, 0.5, 0.9) * shape).round(3)


def hourly(series):
    return series.resample("h").mean()


def lines(*rows):
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(data := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def end(time, step):
    return f"{time + pd.Timedelta(step):%Y/%m/%d %H:%M:%S}"


def price_and_demand(step="5min", start="2024-01-12", region="VIC1", days=2):
    demand = made_up(steps(step, start, days))
    price = made_up(demand.index, -50, 300, seed=1)
    rows = [(region, end(t, step), d, price[t], "TRADE") for t, d in demand.items()]
    header = "REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE\n"
    return header + lines(*rows), hourly(demand), hourly(price)


def report(*tables):
    body = "".join(tables)
    top = "C,NEMP.WORLD,DISPATCHIS,AEMO,PUBLIC,2024/01/14,00:00:05,0000000400000001,DISPATCHIS,1\n"
    return f'{top}{body}C,"END OF REPORT",{body.count(chr(10)) + 2}\n'


def dispatch(times):
    """Return a report of three tables with an intervention, and NSW1's demand and price."""
    demand = made_up(times, seed=times[0].minute)
    price = made_up(times, 20, 200, seed=times[0].minute + 1)

    def table(name, column, values):
        rows = [
            ("D,DISPATCH", name, 5, f'"{end(t, "5min")}"', 1, region, run, value + extra + 7 * run)
            for t, value in values.items()
            for region, extra in (("NSW1", 0), ("SA1", 11))
            for run in range(1 + (t.hour == 0))
        ]
        header = f"I,DISPATCH,{name},5,SETTLEMENTDATE,RUNNO,REGIONID,INTERVENTION,{column}\n"
        return header + lines(*rows)

    case = "I,DISPATCH,CASE_SOLUTION,2,SETTLEMENTDATE,RUNNO,TOTALOBJECTIVE\n" + lines(
        *(("D,DISPATCH,CASE_SOLUTION,2", end(t, "5min"), 1, -5.5) for t in times)
    )
    tables = (case, table("PRICE", "RRP", price), table("REGIONSUM", "TOTALDEMAND", demand))
    return report(*tables), demand, price


def rooftop(kinds=("SATELLITE", "MEASUREMENT")):
    power = (4000 * sunshine(steps("30min"))).round(3)
    rows = [
        ("D,ROOFTOP,ACTUAL,2", end(t, "30min"), region, p * factor, 1, kind, end(t, "50min"))
        for t, p in power.items()
        for kind in kinds
        for region in ("NSW1", "QLDC")
        for factor in [1 if (kind, region) == ("MEASUREMENT", "NSW1") else 0.5]
    ]
    header = "I,ROOFTOP,ACTUAL,2,INTERVAL_DATETIME,REGIONID,POWER,QI,TYPE,LASTCHANGED\n"
    return report(header + lines(*rows)), hourly(power)


def by_day(series):
    return [(day, values.tolist()) for day, values in series.groupby(series.index.normalize())]


def channel(name="E1", minutes=30, meter="4100000001", start="2024-01-12", unit="kWh", flag="A"):
    """Return a 200 record with its days, and their MW."""
    energy = made_up(
        steps(f"{minutes}min", start), 0.01, 0.9, seed=ord(name[0]) + minutes, places=3
    )
    days = [(300, f"{d:%Y%m%d}", *v, flag, "", "", "20240115013000", "") for d, v in by_day(energy)]
    text = lines((200, meter, "E1B1", 1, name, "N1", "M77", unit, minutes, ""), *days)
    return text, energy.resample("h").sum() / (1e6 if unit == "Wh" else 1e3)


def nem12(*channels):
    return "100,NEM12,202401150130,MDP1,RETAIL1\n" + "".join(channels) + "900\n"


def ninja(capacity=5):
    utc = DAYS - pd.Timedelta("10h")
    sun = sunshine(DAYS)
    units = {"time": "UTC", "local_time": "Australia/Sydney", "electricity": "kW"}
    about = {"units": units, "params": {"lat": "-33.9", "capacity": str(capacity), "tilt": "30"}}
    rows = [
        (f"{t:%Y-%m-%d %H:%M}", f"{t + pd.Timedelta('11h'):%Y-%m-%d %H:%M}", round(p * capacity, 6))
        for t, p in zip(utc, sun, strict=True)
    ]
    top = (
        "# Renewables.ninja Solar PV (Point API) - -33.9, 151.2 - Version: 1.3\n"
        "# Units: time in UTC, local_time in Australia/Sydney, electricity in kW\n"
        f"# {json.dumps(about)}\ntime,local_time,electricity\n"
    )
    return top + lines(*rows), sun


def ninja_country():
    sun = sunshine(DAYS)
    top = (
        '"# PV (hourly data, 2024) - ninja_pv_country_XX - Version: 1.1",,\n'
        '"# Units: time in UTC, other columns are capacity factors [0-1].",,\ntime,XX1,NATIONAL\n'
    )
    return top + lines(*((t, p / 2, p) for t, p in sun.items())), sun


def pvwatts(hours=DAYS, new=False):
    sun = sunshine(hours)
    rows = [
        (t.month, t.day, t.hour, 700, round(p * 7000, 3), round(p * 6600, 3))
        for t, p in sun.items()
    ]
    header = "Month,Day,Hour,Beam Irradiance (W/m^2),DC Array Output (W),AC System Output (W)\n"
    if new:
        top = "PVWatts Hourly PV Performance Data\nLongitude (DD),151.2\nDC System Size (kW),6.6\n"
        text = top + "Monthly Irradiance Loss (%),\n,Jan,0\n" + header + lines(*rows)
        return "".join('"' + row.replace(",", '","') + '"\n' for row in text.splitlines()), sun
    top = "PVWatts: Hourly PV Performance Data\nLong (deg E):,151.2\nDC System Size (kW):,6.6\n,,\n"
    return top + header + lines(*rows, ("Totals", " ", " ", 1, 2, 3)), sun


PVGIS_LEGEND = "\nP: PV system power (W)\nT2m: 2-m air temperature (degree Celsius)\n\nPVGIS (c)\n"


def pvgis(hours=DAYS, minute=30):
    sun = sunshine(hours)
    top = (
        "Latitude (decimal degrees):\t45.000\nLongitude (decimal degrees):\t8.000\n\n"
        "Slope: 30 deg. \nNominal power of the PV system (c-Si) (kWp):\t2.5\n"
        "System losses (%):\t14.0\ntime,P,G(i),H_sun,T2m,WS10m,Int\n"
    )
    rows = [
        (f"{t:%Y%m%d:%H}{minute:02}", round(p * 2500, 2), p * 1100, 9.5, 3.1, 1.2, 0.0)
        for t, p in sun.items()
    ]
    return top + lines(*rows) + PVGIS_LEGEND, sun


def pvgis_typical(hours=DAYS):
    sun = sunshine(hours)
    top = "Latitude (decimal degrees): 45.000\nmonth,year\n" + lines(
        *((m, 2021 - m) for m in range(1, 13))
    )
    rows = [(f"{2021 - t.month}{t:%m%d:%H%M}", 2.5, round(p * 1000), 0.0) for t, p in sun.items()]
    return top + "time(UTC),T2m,G(h),Gb(n)\n" + lines(*rows) + PVGIS_LEGEND, sun


def entsoe(start="2024-01-12", step="h", new=False, price=False):
    """Return an export of two days on Brussels' clock, and its hourly means in UTC."""
    first = pd.Timestamp(start, tz="Europe/Brussels")
    times = pd.date_range(first, first + pd.DateOffset(days=2), freq=step)
    values = made_up(times[:-1], 20, 900)
    rows = []
    for begin, stop, value in zip(times, times[1:], values, strict=False):
        if new:
            near = (begin - pd.Timedelta("1h")).dst() != (stop + pd.Timedelta("1h")).dst()
            form = "%d/%m/%Y %H:%M:%S" + " (%Z)" * near
            span = f"{begin:{form}} - {stop:{form}}"
            both = [("Sequence 2", value + 5), ("Sequence 1", value)]
            rows += [(span, "BZN|AT", *c) for c in (both if price else [(value, value + 5)])]
            continue
        clock, length = begin.tz_localize(None), times[1] - times[0]
        skipped = (stop.dst() > begin.dst()) * (pd.Timedelta("1h") // length)
        for k in range(1 + skipped):
            span = (
                f"{clock + k * length:%d.%m.%Y %H:%M} - {clock + (k + 1) * length:%d.%m.%Y %H:%M}"
            )
            rows.append(
                (span, "", "") if k else (span, value, "EUR") if price else (span, 5.5, value)
            )
    header = {
        (0, 0): "Time (CET/CEST);Day-ahead Total Load Forecast [MW] - BZN|AT;"
        "Actual Total Load [MW] - BZN|AT",
        (0, 1): "MTU (CET/CEST);Day-ahead Price [EUR/MWh];Currency;BZN|AT",
        (1, 0): "MTU (CET/CEST);Area;Actual Total Load (MW);Day-ahead Total Load Forecast (MW)",
        (1, 1): "MTU (CET/CEST);Area;Sequence;Day-ahead Price (EUR/MWh)",
    }[new, price]
    text = lines(*([f'"{cell}"' for cell in row] for row in [header.split(";"), *rows]))
    return text, hourly(values.tz_convert("UTC").tz_localize(None))


def entsoe_extract():
    load = made_up(steps("15min"))
    rows = [
        (f"{t:%Y-%m-%d %H:%M:%S}.000", f"PT{minutes}M", "10Y", "BZN", area, value + extra)
        for area, minutes, extra in (("AT BZN", 15, 0), ("FR BZN", 60, 9))
        for t, value in load[:: minutes // 15].items()
    ]
    header = "DateTime,ResolutionCode,AreaCode,AreaTypeCode,AreaName,TotalLoadValue"
    return lines([header], *rows), hourly(load)


def ausgrid():
    halves = steps("30min")
    use, sun = made_up(halves, 0.1, 1.5, places=3), sunshine(halves)
    labels = [f"{t.hour}:{t.minute:02}" for t in halves[1:49]]
    header = (
        "Customer,Generator Capacity,Postcode,Consumption Category,date",
        *labels,
        "Row Quality",
    )
    rows = [
        (customer, 2.0, 2076, category, f"{day.day}/{day:%m/%Y}", *values, "")
        for customer in (1, 12)
        for category, series in (("CL", use * 2), ("GC", use), ("GG", sun))
        for day, values in by_day((series / (13 - customer)).round(3))
    ]
    return lines(["Solar home electricity data"], header, *rows), hourly(use) / 500, hourly(sun)


def _samples():
    def options(attribute="demand", **given):
        return {"attribute": attribute, "read_options": given}

    tariff, pv = options("import_tariff"), options("pv_p_max_pu")
    pv_utc = options("pv_p_max_pu", network_timezone="UTC")
    aemo, demand, price = price_and_demand()
    mms, mms_demand, mms_price = dispatch(steps("5min", "2024-01-13")[:36])
    meter, drawn = channel()
    halves = made_up(steps("30min"))
    quarters = [
        (f"{t:%Y-%m-%d %H:%M} - {t + halves.index.freq:%H:%M}", v) for t, v in halves.items()
    ]
    isp = [(day.year, day.month, day.day, *values) for day, values in by_day(halves)]
    days = [(f"{day:%Y-%m-%d}", *values, sum(values)) for day, values in by_day(halves)]
    split = [(t.year, t.month, t.day, t.hour + 1, v) for t, v in hourly(halves).round(3).items()]
    counted = [(f"{t:%Y-%m-%d}", 2 * t.hour + t.minute // 30 + 1, v) for t, v in halves.items()]
    return {
        "aemo demand": Sample(aemo, demand),
        "aemo price": Sample(aemo, price, "#VIC1", tariff),
        "mms demand": Sample(mms, hourly(mms_demand), "#NSW1"),
        "mms price": Sample(mms, hourly(mms_price), "#NSW1", tariff),
        "mms rooftop": Sample(rooftop()[0], rooftop()[1] / 5000, "#NSW1", pv | {"p_nom": 5000}),
        "isp": Sample(
            lines(("Year,Month,Day", *(f"{k:02}" for k in range(1, 49))), *isp), hourly(halves)
        ),
        "nem12": Sample(nem12(channel("Q1", 15, unit="kVArh")[0], meter), drawn),
        "ausgrid": Sample(ausgrid()[0], ausgrid()[2], "#12", pv),
        "ninja": Sample(*ninja(), "", options("pv_p_max_pu", network_timezone=NEM)),
        "ninja country": Sample(*ninja_country(), "", pv_utc),
        "pvwatts": Sample(*pvwatts(), "", pv),
        "pvwatts new": Sample(*pvwatts(new=True), "#AC System Output", pv),
        "pvgis": Sample(*pvgis(), "", pv_utc),
        "pvgis typical": Sample(
            *pvgis_typical(),
            "#G(h)",
            options("pv_p_max_pu", network_timezone="UTC", rated_irradiance=1000),
        ),
        "entsoe load": Sample(*entsoe(), "", options(network_timezone="UTC")),
        "entsoe price": Sample(
            *entsoe(price=True), "#AT", options("import_tariff", network_timezone="UTC")
        ),
        "entsoe extract": Sample(*entsoe_extract(), "#AT BZN", options(network_timezone="UTC")),
        "entsoe new load": Sample(*entsoe(new=True), "", options(network_timezone="UTC")),
        "entsoe new price": Sample(
            *entsoe(new=True, price=True), "", options("import_tariff", network_timezone="UTC")
        ),
        "day rows": Sample(
            lines(("Date", *halves.index[:48].strftime("%H:%M"), "Total"), *days), hourly(halves)
        ),
        "split dates": Sample(lines(["Year,Month,Day,Hour,Load"], *split), hourly(halves)),
        "numbered periods": Sample(lines(["Date,Period,Load"], *counted), hourly(halves)),
        "intervals": Sample(lines(["Interval,Load"], *quarters), hourly(halves)),
        "compact stamps": Sample(
            lines(
                ["Stamp,Load"],
                *((f"{t:%Y%m%d%H%M}", v) for t, v in halves.shift(1, "30min").items()),
            ),
            hourly(halves),
        ),
    }


SAMPLES = _samples()
