"""Made-up study folders whose findings are known, and a reader for the report's charts."""

import base64
import gzip
import json
import re

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.tables import to_csv, with_snapshots

TWO = {"none": (0, 8e6), "homes": (1, 6e6)}
HOSTILE = "<img src=x onerror=alert(1)></script>%{x}&lt;"
STABILITY = {"pattern": "NEM", "more_patterns": [], "contingencies": "n-1", "grow": "demand"}


def write_run(home, snapshots, pv, cost, gap):
    """Demand of 1000 MW, or 1500 at 18:00. Homes use a fifth, and shift 100 MWh a day to then."""
    count, hour = len(snapshots), np.arange(len(snapshots)) % 24
    demand = 1000.0 + 500 * (hour == 18)
    sun, battery = pv * 300.0 * (hour == 12), pv * 100.0 * ((hour == 18) * 1 - (hour == 12))
    drawn, homes = demand - sun - battery, pv * demand / 5
    balance = {"demand": demand, "grid_demand": drawn, "prosumer_demand": homes}
    balance |= {"prosumer_import": homes - sun - battery, "prosumer_export": 0.0, "rooftop_pv": sun}
    balance |= {"rooftop_curtailment": sun / 3, "state_of_charge": 0.0, "battery": battery}
    balance |= {"supply:CCGT": drawn - 500, f"supply:{HOSTILE}": 500.0, "price": 50.0, "hours": 1.0}
    stability = {"converged": True, "margin_mw": 2000 - drawn, "contingency": HOSTILE}
    stability |= {"stop_reason": "nose", "min_eigenvalue": 9.0, "v_min_pu": 0.95}
    stability |= {"collapse_bus": "b", "solvable_share": np.nan}
    for name, columns in {
        folder.BALANCE: balance,
        folder.STABILITY: stability,
        folder.PARTICIPATION: {f"participation:{HOSTILE}": np.ones(count), "participation:b": 0.0},
    }.items():
        folder.write(home / name, to_csv(with_snapshots(pd.DataFrame(columns, snapshots))))
    window = {"cost": cost, "gap": gap, "load_shed": 0, "reserve_shortfall": 0, "warning": "`run`"}
    folder.write(home / folder.WINDOWS, to_csv(pd.DataFrame([window])))
    sizes = {
        "carrier": ["CCGT", "rooftop PV", "home batteries"],
        "capacity": [2e3, pv * 400, pv * 200],
        "unit": ["MW", "MW", "MWh"],
    }
    folder.write(home / folder.CAPACITY, to_csv(pd.DataFrame(sizes)))
    folder.write(home / folder.BILLS, to_csv(pd.DataFrame([{"aggregator": "a", "priced": False}])))
    curve = {"bus": "b", "intact": [False, False, True, True], "added_mw": [0, 500, 0, 900]}
    curve |= {"v_pu": [0.98, 0.7, 1, 0.65], "contingency": HOSTILE, "stop_reason": "nose"}
    folder.write(home / folder.CURVE_POINTS, to_csv(pd.DataFrame(curve).assign(title="At dusk")))
    (home / folder.NETWORK).touch()


def made_up(out, runs, snapshots=None, gap=0.0):
    """`runs` gives whether each has prosumers, and its cost."""
    snapshots = (
        pd.date_range("2030-01-01", periods=480, freq="h") if snapshots is None else snapshots
    )
    for name, (pv, cost) in runs.items():
        write_run(out / name, snapshots, pv, cost, gap)
    n = pypsa.Network()
    n.meta["currency"] = "EUR"
    n.add("Bus", [HOSTILE, "b"], x=[0, 1], y=[0, 1], v_nom=220, region=["north", "south"])
    n.add("Line", HOSTILE, bus0=HOSTILE, bus1="b", x=1)
    n.export_to_netcdf(out / next(iter(runs)) / folder.NETWORK)
    rules = {"reserve_share": 0, "commitment": "rounded", "horizon": 72}
    settings = {"network": "network", "name": HOSTILE, "synthetic": False, "dispatch": rules}
    manifest = {"settings": settings | {"stability": STABILITY}, "versions": [{"pandapower": "3"}]}
    return manifest | {"runs": [Run("network", table=name) for name in runs]}


def with_tariffs(out, manifest, without=()):
    """Give the run `homes` bills: 10 homes get 10 back, 30 pay 40, and 60 pay 90."""
    homes = np.array([60, 10, 30])
    total = homes * np.array([90.0, -10, 40])
    bills = {"aggregator": ["a", "b", HOSTILE], "energy": total + 300, "feed_in": -300.0}
    bills |= {"total": total, "capital": 0.0, "without_pv_or_battery": 120.0 * homes}
    bills |= {"priced": True, "homes": homes, "home_type": ["large", "small", "small"]}
    table = pd.DataFrame(bills).drop(columns=list(without))
    folder.write(out / "homes" / folder.BILLS, to_csv(table))
    return manifest


def charts_in(page):
    """Each chart by its title, with the arrays put in."""

    def unpack(name):
        data = re.search(f'<script id="{name}"[^>]*>([^<]*)<', page)[1]
        return gzip.decompress(base64.b64decode(data))

    arrays = json.loads(unpack("arrays"))
    data = json.loads(
        unpack("charts"), object_hook=lambda d: arrays[d["array"]] if "array" in d else d
    )
    return {chart["title"]: chart for chart in data["charts"]}
