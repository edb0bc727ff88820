"""Dispatch and assess the sample weeks behind docs/results.md, and store each one's hours."""

import gc
import json
import logging
import time
import warnings
from collections.abc import Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
from tqdm import tqdm

import pypsa_prosumer as pro
from pypsa_prosumer.networks._nem14.traces import trace_hashes
from pypsa_prosumer.networks._nem14.voltage_schedule import add_voltage_schedule
from pypsa_prosumer.rolling.energy.plan import plan_energy
from pypsa_prosumer.study.dispatch import Market
from pypsa_prosumer.study.outputs import balance_table
from pypsa_prosumer.study.settings import DispatchSettings
from pypsa_prosumer.study.stored.checksums import write_atomically

# One week of each season. January's holds the four days of the paper's figures.
WEEKS = ["2010-01-10", "2010-04-12", "2010-07-05", "2010-10-11"]
SCENARIOS = ["BAU", "ZP", "HP"]
TARGET_GW = 4
TARGET_WEEKS = WEEKS[:3]  # Keeping a margin in October takes several times as long.
PLAN_STEP = 6  # hours, as in the plan that a study of a whole year makes for hydro
COST_ERROR = 0.05

BASE, NO_BATTERIES, REDRAWN = "base", "no batteries", "redrawn"
NO_LIMITS, VPP = "no interconnector limits", "vpp"
_UNLIMITED = {"forward": 1e5, "reverse": 1e5}
# The arguments of `nem14` for each way to dispatch a scenario.
VARIANTS: dict[str, dict[str, Any]] = {
    BASE: {},
    NO_BATTERIES: {"storage_hours": 0},
    **{tariff: {"tariff": tariff} for tariff in ("flat", "free_midday", "spot")},
    VPP: {"assumptions": {"prosumers": {"behaviour": "central"}}},
    REDRAWN: {},
    NO_LIMITS: {
        "assumptions": {
            "interconnectors": dict.fromkeys(("VIC-NSW", "NSW-QLD", "VIC-SA"), _UNLIMITED)
        }
    },
}
TARIFFS = {
    "flat": "flat",
    "time of use": BASE,
    "free midday": "free_midday",
    "spot prices": "spot",
    "virtual power plant": VPP,
}
# Other margins of the same dispatch, all without `p_limits`: as it is, with the homes' inverters
# supporting the voltage, and with the wind and solar farms at unity power factor.
UNLIMITED_GROWTH, VOLT_VAR, UNITY = "unlimited", "volt_var", "unity"
STABILITY: dict[str, Any] = {"p_limits": True, "workers": 1}


class Case(NamedTuple):
    """One dispatch of one week. A target of 0 means that no margin is kept."""

    scenario: str
    variant: str = BASE
    target_gw: int = 0
    week: str = ""

    def path(self, out: Path) -> Path:
        """Return the file that holds the case's results."""
        return out / f"{'_'.join(map(str, self)).replace(' ', '-')}.json"


def cases() -> Iterator[Case]:
    """Yield every case behind the page."""
    kinds = [Case(scenario) for scenario in SCENARIOS]
    kinds += [Case("HP", k) for k in (NO_BATTERIES, "flat", "free_midday", "spot", VPP)]
    kinds += [Case("HP", REDRAWN)]
    kinds += [Case(name, target_gw=TARGET_GW) for name in ("ZP", "HP")]
    kinds += [Case("BAU", NO_LIMITS)]
    for kind in kinds:
        yield from (
            kind._replace(week=week) for week in (TARGET_WEEKS if kind.target_gw else WEEKS)
        )


def run_weeks(wanted: Iterable[Case], out: Path, traces: Path, workers: int | None) -> None:
    """Solve the cases that the folder lacks."""
    missing = [case for case in wanted if not case.path(out).exists()]
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        solved = pool.map(partial(solve, out=out, traces=traces), missing)
        list(tqdm(solved, total=len(missing), unit="week"))


def read_case(case: Case, out: Path) -> dict[str, Any]:
    """Return a case's stored results, with `hours` as a table."""
    try:
        stored = json.loads(case.path(out).read_text())
    except (OSError, ValueError) as error:
        raise SystemExit(f"{case.path(out)} is missing or damaged. Delete it and rerun.") from error
    index = pd.date_range(case.week, periods=168, freq="h")
    return stored | {"hours": pd.DataFrame(stored["hours"], index)}


def solve(case: Case, out: Path, traces: Path) -> None:
    """Dispatch and assess a week under the study's rules, and store its results."""
    logging.disable(logging.WARNING)  # Whatever is warned of is also among the figures.
    warnings.simplefilter("ignore")
    gc.set_threshold(100_000)  # Building a model makes so many objects that collecting slows it.
    began, rules = time.process_time(), DispatchSettings()
    options = {"preset": "nem", **VARIANTS[case.variant]}
    n = pro.networks.nem14(case.scenario, traces=traces, start=case.week, days=7, **options)

    # Slightly wrong stand-by costs lead to another commitment, which is then priced at true costs.
    stations = n.generators.query("committable")
    shake = np.random.default_rng(WEEKS.index(case.week)).uniform(-1, 1, len(stations))
    error = stations.stand_by_cost * COST_ERROR * shake * (case.variant == REDRAWN)
    n.generators.loc[stations.index, "stand_by_cost"] += error

    margin = {"min_margin_mw": 1e3 * case.target_gw, "stability": STABILITY}
    windows = pro.optimize_with_rolling_horizon(
        n,
        extra_functionality=Market(rules),
        energy_plan=plan_energy(n, extra_functionality=Market(rules), step=PLAN_STEP),
        commitment=rules.commitment,
        reuse_model=True,
        progress=False,
        **(margin if case.target_gw else {}),
    )
    running = n.generators_t.units_on[stations.index] / stations.units
    hours = balance_table(n).assign(running_mw=running @ stations.p_nom)
    stored = {
        "made_with": {"version": pro.__version__, "traces": trace_hashes(traces)},
        "cost": windows.cost.sum() - (running @ error).sum(),
        "penalties": windows.load_shed.sum() * n.meta["assumptions"]["demand"]["shedding_price"]
        + windows.reserve_shortfall.sum() * rules.reserve_shortfall_price,
        "load_shed_mwh": windows.load_shed.sum(),
        "gap": windows.gap.mean(),
        "bills": _bills_per_home(n),
        "hours": hours.join(_stability(n, case)).to_dict("list"),
    }
    stored["seconds"] = time.process_time() - began
    write_atomically(case.path(out), json.dumps(stored).encode())


def _bills_per_home(n: pypsa.Network) -> dict[str, float]:
    """Return the week's mean bill of a home, of each type, and of a home without PV or battery."""
    homes = n.prosumer_aggregators
    if "homes" not in homes or homes.empty:
        return {}
    table = pro.bills(n).join(homes[["homes", "home_type"]])
    by_type = table.groupby("home_type")[["total", "homes"]].sum()
    return (by_type.total / by_type.homes).to_dict() | {
        "mean": table.total.sum() / table.homes.sum(),
        "without": table.without_pv_or_battery.sum() / table.homes.sum(),
    }


def _stability(n: pypsa.Network, case: Case) -> pd.DataFrame:
    """Return each hour's margin, and for some cases that under other assumptions too."""

    def assess(**options: Any) -> pd.DataFrame:
        return pro.assess_stability(n, progress=False, **STABILITY | options)

    table = assess(more_patterns=["SA/VIC"] * (case.variant in (BASE, REDRAWN)))
    table = table.filter(regex="^(converged|margin_mw|stop_reason$|min_eigenvalue|weakest_bus)")
    if case.target_gw:
        return table
    table[f"margin_mw:{UNLIMITED_GROWTH}"] = assess(p_limits=False).margin_mw
    if case.variant == BASE and case.scenario == "HP":
        table[f"margin_mw:{VOLT_VAR}"] = assess(p_limits=False, volt_var=True).margin_mw
    if case.variant in (BASE, NO_BATTERIES) and case.scenario != "BAU":  # which has no farms
        unity = {"voltage": {"reactive_scale": 0}}
        add_voltage_schedule(n, pro.networks.load_assumptions(unity, preset="nem"))
        table[f"margin_mw:{UNITY}"] = assess(p_limits=False).margin_mw
    return table
