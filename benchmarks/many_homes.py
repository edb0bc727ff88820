"""Households alone: against a scipy programme for each home, and beside SAM's battery dispatch.

python benchmarks/many_homes.py [schedules] [sizes] [recovery] [charges] [free_hours] ...

Times are CPU seconds from the call to the written results, with the compiled solver loaded. scipy
solves a sample of the homes, and only its `linprog` call is timed. All data are synthetic.
"""

import argparse
import logging
import resource
import subprocess
import sys
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from scipy import sparse
from scipy.optimize import linprog

import pypsa_prosumer as pro

AGG, HOURS, EFFICIENCY, FEED_IN, KW = "ProsumerAggregator", 8760, 0.95, 50.0, 1e-3
SIZING = {
    "pv_p_nom_extendable": True,
    "battery_e_nom_extendable": True,
    "pv_capital_cost": 100_000.0,
    "battery_capital_cost": 60_000.0,
}


def solved_in(n: pypsa.Network, **options: Any) -> float:
    began = process_time()
    pro.optimize_households(n, progress=False, **options)
    return process_time() - began


def suburb(count: int, per_hour: int = 1, **more: Any) -> pypsa.Network:
    """Return a year of homes that all differ, on time of use and with cyclic batteries."""
    length, step = HOURS * per_hour, pd.Timedelta(hours=1) / per_hour
    n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=length, freq=step))
    n.snapshot_weightings.loc[:, :] = 1 / per_hour
    n.add("Bus", "suburb")
    rng, hour = np.random.default_rng(0), n.snapshots.hour.to_numpy()
    season = 1 + 0.25 * np.cos(2 * np.pi * n.snapshots.dayofyear.to_numpy() / 365)
    clear_sky = 0.7 * np.maximum(np.sin((hour - 6) * np.pi / 12), 0) * season
    sun = clear_sky * np.repeat(rng.uniform(0.3, 1, (count, HOURS // 24)), 24 * per_hour, axis=1)
    habit = 0.5 + np.exp(-((hour - 19) ** 2) / 8)
    demand = KW * habit * rng.gamma(4, 0.25, (count, length)) * rng.uniform(0.5, 1.5, (count, 1))
    tariff = np.select([(hour >= 15) & (hour < 21), (hour >= 7) & (hour < 22)], [450.0, 280.0], 180)
    names = pd.Index([f"home {k}" for k in range(count)], name="name")
    capacity = KW * rng.uniform(4, 14, count)
    sizes = {"pv_p_nom": KW * rng.uniform(3, 8, count), "battery_e_nom": capacity}
    sizes |= {"battery_p_nom": capacity / 2, "export_p_nom": 5 * KW, "export_tariff": FEED_IN}
    losses = {"efficiency_store": EFFICIENCY, "efficiency_dispatch": EFFICIENCY}
    n.add(AGG, names, bus="suburb", **{"cyclic_state_of_charge": True} | sizes | losses | more)
    series = {"demand": demand, "pv_p_max_pu": sun, "import_tariff": np.tile(tariff, (count, 1))}
    for attr, table in series.items():
        n.c[AGG].dynamic[attr] = pd.DataFrame(table.T, n.snapshots, names, copy=False)
    return n


def by_scipy(n: pypsa.Network, name: str) -> tuple[float, float]:
    """Return one home's least cost by a plain linear programme in kW, and the seconds it took."""
    home, series = n.c[AGG].static.loc[name], n.c[AGG].dynamic
    demand, sun, tariff = (
        series[attr][name].to_numpy() for attr in ("demand", "pv_p_max_pu", "import_tariff")
    )
    one, zero = sparse.eye_array(HOURS), np.zeros(HOURS)
    step = one - sparse.eye_array(HOURS, k=-1) - sparse.eye_array(HOURS, k=HOURS - 1)
    # Import, export, PV used, charging, discharging and the state of charge.
    rows = [
        [one, -one, one, -one, one, None],
        [None, None, None, -EFFICIENCY * one, one / EFFICIENCY, step],
    ]
    equal = sparse.block_array(rows, format="csr")
    cost = KW * np.r_[tariff, zero - FEED_IN, np.zeros(4 * HOURS)]
    limits = [np.inf, home.export_p_nom, home.pv_p_nom * sun, *[home.battery_p_nom] * 2]
    upper = np.concatenate([zero + limit / KW for limit in (*limits, home.battery_e_nom)])
    more = {}
    if home.pv_p_nom_extendable:
        upper = np.r_[upper[: 2 * HOURS], np.full(4 * HOURS + 2, np.inf)]
        cost = np.r_[cost, KW * home.pv_capital_cost, KW * home.battery_capital_cost]
        equal = sparse.hstack([equal, sparse.csr_array((2 * HOURS, 2))])
        per_size = np.c_[np.r_[sun, zero, zero, zero], np.repeat([0, 0.5, 0.5, 1], HOURS)]
        held = sparse.hstack([sparse.eye_array(4 * HOURS, 6 * HOURS, k=2 * HOURS), -per_size])
        more = {"A_ub": held, "b_ub": np.zeros(4 * HOURS)}
    bounds, began = np.c_[np.zeros(len(upper)), upper], process_time()
    found = linprog(cost, A_eq=equal, b_eq=np.r_[demand / KW, zero], bounds=bounds, **more)
    return found.fun, process_time() - began


def against_scipy(n: pypsa.Network, sample: int) -> dict[str, float]:
    names = n.c[AGG].names
    took = solved_in(n)
    cost = pro.bills(n)[["total", "capital"]].sum(axis=1)[names[:sample]]
    theirs, times = np.array([by_scipy(n, name) for name in names[:sample]]).T
    return {
        "seconds": took,
        "ms for a home": 1e3 * took / len(names),
        "scipy, ms for a home": 1e3 * times.mean(),
        "times as fast": times.mean() * len(names) / took,
        "largest relative difference in cost": abs(cost / theirs - 1).max(),
    }


def schedules(count: int) -> dict[str, float]:
    """Given sizes. The target is 100 times as fast, with bills equal to 1e-7."""
    return against_scipy(suburb(count), 10)


def sizes(count: int) -> dict[str, float]:
    """PV and battery sizes to choose. The target is 30 times, with costs equal to 1e-5."""
    return against_scipy(suburb(count, **SIZING), 3)


def recovery(count: int) -> dict[str, float]:
    """`recover_cost` for homes that choose sizes, against sizing a third of them once by scipy."""
    n, began = suburb(count, **SIZING), process_time()
    found = pro.recover_cost(n, 60.0 * count, import_tariff=1, progress=False)
    took = process_time() - began
    theirs = np.mean([by_scipy(n, name)[1] for name in n.c[AGG].names[:3]]) * count / 3
    return {"rounds": len(found.rounds), "seconds": took, "scipy, seconds": theirs}


def charges(count: int) -> dict[str, float]:
    """Milliseconds for a home-year with a charge, by the compiled solver and by HiGHS alone."""
    kinds = {
        "monthly demand charge": {"measure": "peak", "price": 11_000},
        "quarterly import block": {"period": "quarter", "threshold": 500 * KW, "price": 30},
        "daily import block": {"period": "day", "threshold": 5 * KW, "price": 30},
        "daily export block": {"flow": "export", "period": "day", "threshold": 8 * KW, "price": 30},
    }
    found = {}
    for kind, charge in kinds.items():
        for solver, homes in (("compiled", max(count // 15, 2)), ("highs", 2)):
            n = suburb(homes)
            n.add("ProsumerCharge", n.c[AGG].names, aggregator=n.c[AGG].names, **charge)
            took = solved_in(n, solver=solver)
            found[f"{kind}, {solver}"] = 1e3 * took / homes
    return found


def free_hours(_: int) -> dict[str, float]:
    """A half-hourly home-year with three free hours a day. The target is 10 times a flat one."""

    def home(free: bool, **more: Any) -> pypsa.Network:
        n = suburb(1, per_hour=2, **more)
        is_free = free & (n.snapshots.hour >= 11) & (n.snapshots.hour < 14)
        n.c[AGG].dynamic["import_tariff"]["home 0"] = np.where(is_free, 0.0, 300.0)
        return n

    solved_in(home(True))  # which loads the dynamic programme
    found = {}
    kinds = {"given sizes": {}, "sizing": SIZING, "demand charge": {"demand_charge": 11_000.0}}
    for kind, more in kinds.items():
        flat, took = solved_in(home(False, **more)), solved_in(n := home(True, **more))
        found |= {f"{kind}, seconds": took, f"{kind}, times the flat tariff's": took / flat}
        found[f"{kind}, gap"] = n.c[AGG].static["bill_gap"].iloc[0]
        found[f"{kind}, cost"] = pro.bills(n)[["total", "capital"]].sum(axis=None).sum()
    return found


def sam(_: int) -> dict[str, float]:
    """One home-year beside SAM's battery dispatch, which has a physical model of the cells."""
    from PySAM import Battery, BatteryTools

    n = suburb(1, cyclic_state_of_charge=False, export_p_nom=np.inf)
    home = n.c[AGG].static.iloc[0]
    demand, sun, tariff = (
        n.c[AGG].dynamic[attr].to_numpy()[:, 0]
        for attr in ("demand", "pv_p_max_pu", "import_tariff")
    )
    found = {"ours, seconds": min(solved_in(n, solver="compiled") for _ in range(3))}
    found["ours, bill"] = pro.bills(n)["total"].iloc[0]
    rates, period = np.unique(tariff[:24], return_inverse=True)
    for rule, choice in (("retail rate dispatch", 4), ("self-consumption", 5)):
        model = Battery.default("CustomGenerationBatteryResidential")
        model.Lifetime.assign({"system_use_lifetime_output": 0, "analysis_period": 1})
        model.BatterySystem.assign({"batt_replacement_option": 0, "batt_ac_or_dc": 1})
        model.BatteryCell.assign(
            {"batt_minimum_SOC": 0, "batt_maximum_SOC": 100, "batt_initial_SOC": 0}
        )
        model.SystemOutput.gen, model.Load.load = home.pv_p_nom * sun / KW, demand / KW
        BatteryTools.battery_model_sizing(
            model, home.battery_p_nom / KW, home.battery_e_nom / KW, 50, tol=0.5
        )
        schedule = [(period + 1).tolist()] * 12
        model.ElectricityRates.assign(
            {
                "ur_metering_option": 2,  # net billing
                "ur_ec_sched_weekday": schedule,
                "ur_ec_sched_weekend": schedule,
                "ur_ec_tou_mat": [
                    [k + 1, 1, 1e38, 0, KW * rate, KW * FEED_IN] for k, rate in enumerate(rates)
                ],
                "ur_dc_enable": 0,
            }
        )
        model.BatteryDispatch.assign(
            {
                "batt_dispatch_choice": choice,
                "batt_dispatch_auto_can_gridcharge": int(choice == 4),
                "batt_cycle_cost_choice": 1,
                "batt_cycle_cost": [0.0],
            }
        )
        began = process_time()
        model.execute()
        found[f"SAM, {rule}, seconds"] = process_time() - began
        drawn = demand - home.pv_p_nom * sun - KW * np.array(model.Outputs.batt_power)
        found[f"SAM, {rule}, bill"] = np.where(drawn > 0, tariff, FEED_IN) @ drawn
        found[f"SAM, {rule}, round trip"] = model.Outputs.average_battery_roundtrip_efficiency / 100
        found["SAM, kWh"] = model.BatterySystem.batt_computed_bank_capacity
    found["ours, kWh"] = home.battery_e_nom / KW
    return found


def memory(_: int) -> dict[str, float]:
    """2,000 home-years in a new process, with its inputs. The target is under 4 GB."""
    peak, took = subprocess.check_output([sys.executable, __file__, "--measure-memory"]).split()
    return {"highest resident memory, GB": float(peak), "seconds": float(took)}


def measure_memory() -> None:
    n = suburb(2000)
    took = solved_in(n)
    unit = 1 if sys.platform == "darwin" else 1024
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9, took)


def main() -> None:
    cases = {
        case.__name__: case
        for case in (schedules, sizes, recovery, charges, free_hours, memory, sam)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(cases)}; by default all")
    parser.add_argument("--homes", type=int, default=300)
    parser.add_argument("--measure-memory", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.measure_memory:
        return measure_memory()
    first = solved_in(suburb(1), solver="compiled")
    print(f"The first call, which loads or compiles the solver, took {first:.1f} s.")
    for name in options.cases or cases:
        print(f"\n{name}: {cases[name].__doc__}")
        for label, value in cases[name](options.homes).items():
            print(f"  {label:45} {value:,.6g}")
    return None


if __name__ == "__main__":
    main()
