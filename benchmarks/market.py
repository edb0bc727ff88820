"""Speed, quality and scaling of the rolling horizon on nem14, under the study's market rules.

python benchmarks/market.py --traces DIR [speed] [gap] [peers] [scaling] [year]
python benchmarks/market.py --traces DIR [--release DIR] homes network_homes freedoms budgets
"""

import argparse
import logging
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from time import perf_counter, process_time

import numpy as np
import pandas as pd
import pypsa
from checkout import ROOT, add_release_option, released

import pypsa_prosumer as pro
from pypsa_prosumer.study.dispatch import market_rules
from pypsa_prosumer.study.settings import DispatchSettings

SUMMER, WINTER = "2010-01-10", "2010-07-05"
RULES = DispatchSettings()
HOOK = partial(market_rules, rules=RULES)
TIME_LIMIT = 60
LAST_RELEASE = "2e66e25"
Maker = Callable[..., pypsa.Network]


def roll(n: pypsa.Network, commitment: str = "rounded", **options: object) -> pd.DataFrame:
    """Solve all but the last two days, so that every window keeps one day."""
    began, cpu = perf_counter(), process_time()
    options = {"stop": n.snapshots[-48], "reuse_model": True, "progress": False} | options
    table = pro.optimize_with_rolling_horizon(
        n, extra_functionality=HOOK, commitment=commitment, **options
    )
    table.attrs["seconds"], table.attrs["CPU s"] = perf_counter() - began, process_time() - cpu
    return table


def per_window(table: pd.DataFrame) -> float:
    return table.attrs["seconds"] / len(table)


def cold_relaxation(n: pypsa.Network) -> float:
    """Return the seconds that HiGHS alone needs for the LP relaxation of `n`."""
    m = n.optimize.create_model(include_objective_constant=False)
    HOOK(n, n.snapshots)
    m.variables["Generator-units_on"].relax()
    highs = m.to_highspy()
    highs.setOptionValue("output_flag", False)
    began = perf_counter()
    highs.run()
    assert highs.modelStatusToString(highs.getModelStatus()) == "Optimal"
    return perf_counter() - began


def speed(nem14: Maker) -> pd.DataFrame:
    """A rounded window, all overheads included, against HiGHS alone on the LP relaxation."""
    rows = {}
    for start in (SUMMER, WINTER):
        table = roll(nem14("MP", start=start, days=16))
        cold = [cold_relaxation(nem14("MP", start=day, days=3)) for day in table["start"][::3]]
        rows[start] = {"rounded s": per_window(table), "cold LP s": np.mean(cold)}
    return pd.DataFrame(rows).T.assign(ratio=lambda t: t["rounded s"] / t["cold LP s"])


def gap(nem14: Maker) -> pd.DataFrame:
    """A week in windows against the LP of the whole week, which no schedule can beat."""
    rows = {}
    for scenario in ("ZP", "HP"):
        for start in (SUMMER, WINTER):
            rounded = roll(nem14(scenario, start=start, days=7), stop=None)
            n = nem14(scenario, start=start, days=7)
            bound = roll(n, "relaxed", horizon=168, overlap=0, stop=None).iloc[0]
            # Penalties would flatter the percentage, so they count in the excess only.
            shedding = n.meta["assumptions"]["demand"]["shedding_price"] * bound["load_shed"]
            penalties = shedding + RULES.reserve_shortfall_price * bound["reserve_shortfall"]
            excess = rounded["cost"].sum() - bound["cost"]
            rows[scenario, start] = {
                "% of the bound": 100 * excess / bound["cost"],
                "% of the bound less penalties": 100 * excess / (bound["cost"] - penalties),
                "mean reported gap %": 100 * rounded["gap"].mean(),
            }
    table = pd.DataFrame(rows).T
    return pd.concat([table, table.mean().to_frame(("mean", "")).T])


def with_a_generator_per_unit(n: pypsa.Network) -> pypsa.Network:
    stations = n.c.generators.static.query("committable")
    units = stations.loc[stations.index.repeat(stations["units"])].copy()
    sized = ["p_nom", "stand_by_cost", "start_up_cost", "shut_down_cost"]
    units[sized] = units[sized].div(units["units"], axis=0)
    units.index += " " + units.groupby(level=0).cumcount().astype(str)
    n.remove("Generator", stations.index)
    n.add("Generator", units.index, **units.assign(units=1))
    return n


def peers(nem14: Maker) -> pd.DataFrame:
    """One window in each mode, and in PyPSA's own rolling horizon with a binary per unit."""
    window = partial(nem14, "MP", start=SUMMER, days=3)
    limits = {"mip_rel_gap": 0.01, "time_limit": TIME_LIMIT}
    rows = {}
    for mode in ("relaxed", "rounded", "integer"):
        table = roll(window(), mode, stop=None, **limits)
        rows[mode] = table.attrs | table.iloc[0][["status", "objective"]].to_dict()
    n, began = with_a_generator_per_unit(window()), perf_counter()
    with suppress(pro.SolveError):  # no feasible point in time; the objective is then infinite
        n.optimize.optimize_with_rolling_horizon(
            horizon=72,
            extra_functionality=HOOK,
            include_objective_constant=False,
            log_to_console=False,
            progress=False,
            **limits,
        )
    rows["PyPSA, a binary per unit"] = {
        "seconds": perf_counter() - began,
        "status": n.model.termination_condition,
        "objective": n.model.objective.value,
    }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table["ratio"] = table["seconds"] / table.loc["rounded", "seconds"]
    table["% over relaxed"] = 100 * (table.pop("objective") / rows["relaxed"]["objective"] - 1)
    return table


def with_more_aggregators(n: pypsa.Network, times: int) -> pypsa.Network:
    """Split each aggregator into unequal ones, so that no solver can merge them again."""
    c, rng = n.c.prosumer_aggregators, np.random.default_rng(0)
    homes, demand, sun = (t.copy() for t in (c.static, c.dynamic.demand, c.dynamic.pv_p_max_pu))
    n.remove(c.name, homes.index)
    sized = ["pv_p_nom", "battery_p_nom", "battery_e_nom"]
    for k in range(times):
        part = homes.drop(columns=["demand", "pv_p_max_pu"])
        part[sized] *= rng.uniform(0.8, 1.2, (len(homes), len(sized))) / times
        own = demand * rng.uniform(0.9, 1.1, demand.shape) / times
        n.add(c.name, homes.index, suffix=f" {k}", demand=own, pv_p_max_pu=sun, **part)
    return n


def scaling(nem14: Maker) -> pd.DataFrame:
    """Time against days and against aggregators."""
    rows = {}
    for days, times in ((7, 1), (14, 1), (28, 1), (56, 1), (7, 10)):
        n = nem14("MP", start=SUMMER, days=days + 2)
        table = roll(with_more_aggregators(n, times) if times > 1 else n)
        rows[days, 28 * times] = table.attrs | {"per window": per_window(table)}
    table = pd.DataFrame(rows).T.rename_axis(["days", "aggregators"])
    return table.assign(ratio=table["per window"] / table["per window"].iloc[0])


def year(nem14: Maker) -> pd.DataFrame:
    """A year of MP in one call. Run this part alone: memory is the peak of the process."""
    table = roll(nem14("MP"), stop=None)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kB
    found = {"minutes": table.attrs["seconds"] / 60, "s per window": per_window(table), "GB": peak}
    return pd.DataFrame([found | {"mean gap %": 100 * table["gap"].mean()}])


def homes(release: str | None) -> pd.DataFrame:
    """2,000 different homes in one window of 72 hours, against the last release."""
    rows = {}
    with released(release, LAST_RELEASE) as earlier:
        for name, tree in (("release", earlier), ("now", str(ROOT))):
            said = subprocess.check_output(
                [sys.executable, "-W", "ignore", "town.py"],
                cwd=Path(__file__).parent,
                env=os.environ | {"PYTHONPATH": tree},
            )
            rows[name] = [float(word) for word in said.split()[-2:]]
    table = pd.DataFrame(rows, ["CPU s", "cost"]).T
    table["times as fast"] = table.loc["release", "CPU s"] / table["CPU s"]
    return table.assign(**{"cost, ppm more": 1e6 * (table["cost"] / table["cost"].iloc[0] - 1)})


def network_homes(nem14: Maker) -> pd.DataFrame:
    """A week with 2,800 different homes, against the same with 28 aggregators."""
    roll(nem14("MP", start=SUMMER, days=2), stop=None, totals=True)  # loads all code
    rows = {}
    for times in (1, 100):
        n = nem14("MP", start=SUMMER, days=7)
        table = roll(with_more_aggregators(n, times) if times > 1 else n, stop=None)
        rows[28 * times] = {"CPU s": table.attrs["CPU s"], "mean gap %": 100 * table["gap"].mean()}
    table = pd.DataFrame(rows).T
    return table.assign(ratio=table["CPU s"] / table["CPU s"].iloc[0])


def freedoms(nem14: Maker) -> pd.DataFrame:
    """A week in which the operator may do more with the batteries, against self-consumption."""
    kinds = {
        "self-consumption": ("import_slack_pu", 0.0),
        "slack of 0.01": ("import_slack_pu", 0.01),
        "central": ("behaviour", "central"),
    }
    roll(nem14("MP", start=SUMMER, days=2), stop=None)  # loads all code
    seconds = {}
    for start in (SUMMER, WINTER):
        for kind, (attr, value) in kinds.items():
            n = nem14("MP", start=start, days=7)
            n.c.prosumer_aggregators.static[attr] = value
            seconds[start, kind] = roll(n, stop=None).attrs["CPU s"]
    table = pd.Series(seconds).to_frame("CPU s")
    return table.assign(ratio=table["CPU s"] / table["CPU s"].groupby(level=0).transform("first"))


def budgets(nem14: Maker) -> pd.DataFrame:
    """Four linear weeks with hydro on a budget: windows on plans of each step against one solve."""

    def linear() -> pypsa.Network:
        n = nem14("MP", start=WINTER, days=28)
        c, plant = n.c.generators, n.c.generators.static
        hydro = plant.index[plant["carrier"] == "hydro"]
        for attr in ("p_min_pu", "p_max_pu"):
            c.dynamic[attr] = c.dynamic[attr].drop(columns=hydro, errors="ignore")
        plant.loc[hydro, "e_sum_max"] = 0.2 * len(n.snapshots) * plant.loc[hydro, "p_nom"]
        plant[["committable", "p_min_pu"]] = False, 0.0
        plant[["ramp_limit_up", "ramp_limit_down"]] = np.nan
        return n

    options = {"commitment": "relaxed", "progress": False}
    n, began = linear(), process_time()
    pro.optimize_with_rolling_horizon(n, len(n.snapshots), 0, **options)
    rows = {"one solve": {"CPU s": process_time() - began, "cost": n.objective}}
    for step in (2, 6):
        n, began = linear(), process_time()
        pro.optimize_with_rolling_horizon(n, energy_plan=pro.plan_energy(n, step=step), **options)
        rows[f"step of {step} h"] = {"CPU s": process_time() - began, "cost": n.objective}
    table = pd.DataFrame(rows).T
    return table.assign(**{"% more": 100 * (table.pop("cost") / rows["one solve"]["cost"] - 1)})


def main() -> None:
    every = speed, gap, peers, scaling, homes, network_homes, freedoms, budgets, year
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts)[:-1], help=", ".join(parts))
    parser.add_argument("--traces", help="folder of real traces (default: the synthetic year)")
    add_release_option(parser, LAST_RELEASE)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    print(f"PyPSA {pypsa.__version__}, {'real' if args.traces else 'synthetic'} traces")
    for name in args.parts:
        nem14 = partial(pro.networks.nem14, traces=args.traces)
        table = parts[name](args.release if name == "homes" else nem14)
        print(f"\n{parts[name].__doc__}\n{table.round(2).to_string()}", flush=True)


if __name__ == "__main__":
    main()
