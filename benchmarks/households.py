"""What stores, many homes and sizing cost, and that a model without them pays nothing.

python benchmarks/households.py [plain] [stores] [homes] [adding] [sizing] [--release CHECKOUT]

Times are CPU seconds. All data are synthetic.
"""

import argparse
import json
import logging
import os
import resource
import subprocess
import sys
import tracemalloc
import warnings
from collections.abc import Callable
from time import process_time

import numpy as np
import pandas as pd
import pypsa
from checkout import ROOT, add_release_option, released

import pypsa_prosumer as pro

AGG = "ProsumerAggregator"
QUIET = {"log_to_console": False, "progress": False, "include_objective_constant": False}
LOSSY = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95}


def seconds(work: Callable[[], object]) -> float:
    began = process_time()
    work()
    return process_time() - began


def solve(n: pypsa.Network) -> None:
    assert n.optimize(extra_functionality=pro.extra_functionality, **QUIET) == ("ok", "optimal")


def nem14(days: int = 10) -> pypsa.Network:
    return pro.networks.nem14("MP", start="2010-01-10", days=days)


def per_window(n: pypsa.Network) -> float:
    """Windows of 72 hours that keep 24, with rounded commitment and all overheads."""
    options = {"commitment": "rounded", "stop": n.snapshots[-48], "progress": False}
    took = seconds(lambda: pro.optimize_with_rolling_horizon(n, **options))
    return took / (len(n.snapshots) / 24 - 2)


def town(days: int) -> pypsa.Network:
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=24 * days, freq="h"))
    n.add("Bus", "town")
    n.add("Load", "works", bus="town", p_set=600)
    n.add("Generator", list("abc"), bus="town", p_nom=[600, 100, 1e4], marginal_cost=[20, 60, 200])
    return n


def meters(n: pypsa.Network, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the demand in kW and the PV availability of homes that all differ."""
    rng, hour = np.random.default_rng(0), n.snapshots.hour.to_numpy()[:, None]
    season = 1 + 0.25 * np.cos(2 * np.pi * n.snapshots.day_of_year.to_numpy()[:, None] / 365)
    clouds = np.repeat(rng.uniform(0.3, 1, (len(hour) // 24, count)), 24, axis=0)
    sun = 0.7 * np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * season * clouds
    demand = (0.5 + np.exp(-((hour - 19) ** 2) / 8)) * rng.gamma(4, 0.25, (len(hour), count))
    return pd.DataFrame(demand, n.snapshots), pd.DataFrame(sun.round(4), n.snapshots)


def time_plain() -> dict[str, float]:
    """The better of two runs, with only what the release has too."""

    def suburbs() -> float:
        n = town(7)
        demand, sun = (table.add_prefix("s") for table in meters(n, 50))
        sizes = {"pv_p_nom": 5, "battery_p_nom": 5, "battery_e_nom": 10}
        n.add(AGG, sun.columns, bus="town", demand=demand, pv_p_max_pu=sun, **sizes | LOSSY)
        return seconds(lambda: solve(n))

    return {
        "nem14, a window": min(per_window(nem14()) for _ in range(2)),
        "50 aggregators, a week": min(suburbs() for _ in range(2)),
    }


def plain(checkout: str | None) -> pd.DataFrame:
    """Models without the new parts, against the release."""
    times: dict[str, list[dict[str, float]]] = {"release": [], "now": []}
    with released(checkout) as old:
        trees = [("release", old), ("now", str(ROOT))]
        for name, tree in trees + trees[::-1]:  # so that a drift of the machine favours neither
            command = [sys.executable, __file__, "--time-plain"]
            output = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": tree})
            times[name].append(json.loads(output.splitlines()[-1]))
    best = {name: pd.DataFrame(runs).min() for name, runs in times.items()}
    return pd.DataFrame(best).assign(ratio=lambda t: t["now"] / t["release"])


def stores(_: str | None) -> pd.DataFrame:
    """A nem14 window with a car and a tank for each 6 MWh a year of the prosumers' demand."""

    def equipped() -> pypsa.Network:
        n = nem14()
        homes = n.get_switchable_as_dense(AGG, "demand").mean() * 8760 / 6
        pro.add_evs(n, cars=homes)
        pro.add_hot_water(n, homes=homes)
        return n

    makers = {"plain": nem14, "cars and hot water": equipped}
    times = pd.Series({k: min(per_window(make()) for _ in range(2)) for k, make in makers.items()})
    return pd.DataFrame({"s a window": times, "ratio": times / times["plain"]})


def homes(_: str | None) -> pd.DataFrame:
    """`add_homes` and one solve of three days, with a battery in each metered home."""

    def run(count: int) -> float:
        n = town(3)
        demand, sun = meters(n, count)
        given = {"demand": demand / 1e3, "pv": 5 * sun / 1e3, "homes": 100_000}
        given |= {"battery_p_nom": 0.005, "battery_e_nom": 0.01} | LOSSY
        return seconds(lambda: (pro.add_homes(n, "town", **given), solve(n)))

    run(10)  # so that the first does not pay for imports
    times = pd.Series({count: run(count) for count in (100, 1000)})
    return pd.DataFrame({"s": times, "ratio": times / times[100]})


def adding(_: str | None) -> pd.DataFrame:
    """Homes, appliances and a plan over a week: CPU seconds, and the most MB of each call."""
    days = ["MON", "TUE", "WED", "THU", "FRI", "SAT", "SUN"]
    peak, rest = (
        {"days": days, "startTime": a, "endTime": b}
        for a, b in [("15:00", "21:00"), ("21:00", "15:00")]
    )
    blocks = [{"unitPrice": "0.2", "volume": 10}, {"unitPrice": "0.3"}]
    rates = [
        {"rates": [{"unitPrice": "0.5"}], "timeOfUse": [peak]},
        {"rates": blocks, "period": "P1D", "timeOfUse": [rest]},
    ]
    year = {"startDate": "01-01", "endDate": "12-31", "rateBlockUType": "timeOfUseRates"}
    contract = {"timeZone": "LOCAL", "tariffPeriod": [year | {"timeOfUseRates": rates}]}

    def calls(count: int) -> dict[str, Callable[[], object]]:
        n, grouped = town(7), town(7)
        demand, sun = meters(n, count)
        given = {"demand": demand / 1e3, "pv": 5 * sun / 1e3, "homes": count}
        return {
            "add_homes(groups=100)": lambda: pro.add_homes(grouped, "town", groups=100, **given),
            "add_homes": lambda: pro.add_homes(n, "town", **given),
            "add_evs": lambda: pro.add_evs(n, cars=1),
            "add_hot_water": lambda: pro.add_hot_water(n, homes=1),
            "add_space_heating": lambda: pro.add_space_heating(n, homes=1, temperature=25 * sun[0]),
            "add_plan": lambda: pro.add_plan(n, None, {"electricityContract": contract}),
        }

    def megabytes(work: Callable[[], object]) -> float:
        tracemalloc.start()
        work()
        most = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        return most

    for work in calls(100).values():  # so that the first does not pay for imports
        work()
    table = {
        (unit, count): {name: measure(work) for name, work in calls(count).items()}
        for unit, measure in (("s", seconds), ("MB", megabytes))
        for count in (4000, 40_000)
    }
    return pd.DataFrame(table)


def sizing(_: str | None) -> pd.DataFrame:
    """PV and batteries of 28 aggregators over a year, in one solve. Run this part alone."""
    n = town(365)
    demand, sun = (table.add_prefix("s") for table in meters(n, 28))
    tariff = pro.time_of_use(n, 250, [{"price": 500, "hours": (16, 21)}])
    terms = {"pv_p_nom_extendable": True, "battery_e_nom_extendable": True, "export_p_nom": 25}
    terms |= {"pv_capital_cost": 110e3, "battery_capital_cost": 70e3, "export_tariff": 40}
    terms["import_tariff"] = pd.DataFrame(dict.fromkeys(sun.columns, tariff))
    n.add(AGG, sun.columns, bus="town", demand=5 * demand, pv_p_max_pu=sun, **terms | LOSSY)
    took = seconds(lambda: solve(n))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kB
    bought = n.c[AGG].static[["pv_p_nom_opt", "battery_e_nom_opt"]].sum()
    return pd.DataFrame([{"s": took, "peak GB": peak, **bought}])


def main() -> None:
    parts = {part.__name__: part for part in (plain, stores, homes, adding, sizing)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1], help=", ".join(parts))
    add_release_option(parser)
    parser.add_argument("--time-plain", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    if args.time_plain:
        print(json.dumps(time_plain()))
        return
    print(f"PyPSA {pypsa.__version__}")
    for name in args.parts:
        table = parts[name](args.release)
        print(f"\n{parts[name].__doc__}\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
