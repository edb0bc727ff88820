"""Dispatch sample weeks in many ways: with margins to hold, other assumptions, and by chance."""

import json
import logging
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa
from tqdm import tqdm

import pypsa_prosumer as pro
from pypsa_prosumer.study.dispatch import market_rules
from pypsa_prosumer.study.settings import DispatchSettings

SCENARIOS = ["BAU", "ZP", "LP", "MP", "HP"]
WEEKS = {"January": "2010-01-10", "April": "2010-04-12", "July": "2010-07-05"}
WEEKS["October"] = "2010-10-11"
TARGETS_GW = (4, 8, 12, 16)
DRAWS, SHAKE = 5, 0.05
MWH_A_HOME, COP = 6, 3.5
VOLT_VAR, STORES, PAPER = "volt-var", "cars and hot water", "paper"
ASSUMPTIONS: dict[str, dict[str, Any]] = {
    "farms at unity power factor": {"voltage": {"reactive_scale": 0}},
    "reinforcement 2": {"network": {"reinforcement": 2}},
    "reinforcement 4": {"network": {"reinforcement": 4}},
}
_HOURS = 168


class Case(NamedTuple):
    """One dispatch of a week. A target or a draw of 0 is none."""

    scenario: str
    variant: str = "base"
    target_gw: int = 0
    draw: int = 0
    week: str = ""

    def path(self, out: Path) -> Path:
        """Where its figures are kept."""
        return out / "weeks" / f"{'_'.join(map(str, self)).replace(' ', '-')}.json"


def cases() -> Iterator[Case]:
    base = [Case(scenario) for scenario in SCENARIOS]
    held = product([*base, Case("HP", VOLT_VAR), Case("HP", STORES)], (0, *TARGETS_GW))
    drawn = product([*base, Case("HP", PAPER)], range(DRAWS + 1))
    kinds = [case._replace(target_gw=target) for case, target in held]
    kinds += [case._replace(draw=draw) for case, draw in drawn]
    kinds += [Case(*pair) for pair in product(("BAU", "ZP", "HP"), ASSUMPTIONS)]
    return (case._replace(week=week) for case, week in product(dict.fromkeys(kinds), WEEKS))


def run_weeks(out: Path, traces: Path, workers: int | None) -> None:
    """Solve the cases whose figures are missing."""
    missing = [case for case in cases() if not case.path(out).exists()]
    (out / "weeks").mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers, get_context("spawn")) as pool:
        solved = pool.map(partial(solve, traces=traces), missing)
        for case, figures in zip(tqdm(missing, unit="week"), solved, strict=True):
            draft = case.path(out).with_suffix(".partial")
            draft.write_text(json.dumps(figures))
            draft.replace(case.path(out))


def read_weeks(out: Path) -> pd.DataFrame:
    """Return a row of figures for each case."""
    rows = {case: json.loads(case.path(out).read_text()) for case in cases()}
    margins = {case: pd.Series(row.pop("margins"), dtype=float) for case, row in rows.items()}
    for case, row in rows.items():
        row["hourly_change_mw"] = (margins[case] - margins[case._replace(draw=0)]).abs().mean()
    index = pd.MultiIndex.from_tuples(list(rows), names=Case._fields)
    return pd.DataFrame(rows.values(), index).sort_index()


def _network(case: Case, traces: Path) -> pypsa.Network:
    n = pro.networks.nem14(
        case.scenario,
        traces=traces,
        start=WEEKS[case.week],
        days=9,  # the last window looks two days ahead
        preset=PAPER if case.variant == PAPER else "homes",
        assumptions=ASSUMPTIONS.get(case.variant),
    )
    if case.variant == STORES:
        year = pro.networks.nem14(case.scenario, traces=traces, preset="homes")
        homes = year.prosumer_aggregators_t.demand.sum() / MWH_A_HOME
        pro.add_evs(n, cars=homes)
        pro.add_hot_water(n, homes=homes, cop=COP)
    return n


def solve(case: Case, traces: Path) -> dict[str, Any]:
    """Dispatch and assess a week under the study's rules."""
    logging.disable(logging.WARNING)  # what they warn of is among the figures
    warnings.simplefilter("ignore")
    n, stability = _network(case, traces), {"volt_var": case.variant == VOLT_VAR, "workers": 1}
    # Slightly wrong stand-by costs lead to another commitment, which is then priced at the true.
    stations = n.generators.query("committable")
    rng = np.random.default_rng([case.draw, list(WEEKS).index(case.week)])
    error = stations.stand_by_cost * rng.uniform(-SHAKE, SHAKE, len(stations)) * bool(case.draw)
    n.generators.loc[stations.index, "stand_by_cost"] += error

    margin = {"min_margin_mw": 1e3 * case.target_gw, "stability": stability}
    windows = pro.optimize_with_rolling_horizon(
        n,
        extra_functionality=partial(market_rules, rules=DispatchSettings()),
        commitment="rounded",
        stop=n.snapshots[_HOURS],
        reuse_model=True,
        progress=False,
        **(margin if case.target_gw else {}),
    )
    week = n.snapshots[:_HOURS]
    hours = pro.assess_stability(n, week, more_patterns=["SA/VIC"], progress=False, **stability)
    balance = pro.plot.power_balance(n).loc[week]
    running = n.generators_t.units_on.loc[week, stations.index] / stations.units
    figures = {
        "cost": windows.cost.sum() - (running @ error).sum(),
        "mean_gap": windows.gap.mean(),
        "load_shed_mwh": windows.load_shed.sum(),
        "gas_mwh": balance.filter(regex="CCGT|OCGT").sum().sum(),
        "peak_grid_demand_mw": balance.grid_demand.max(),
        "min_grid_demand_mw": balance.grid_demand.min(),
        "daily_swing_mw": daily_swing(balance),
        "running_mw": (running @ stations.p_nom).mean(),
        "mean_margin_mw": hours.margin_mw.mean(),
        "mean_margin_mw:SA/VIC": hours["margin_mw:SA/VIC"].mean(),
        "mean_min_eigenvalue": hours.min_eigenvalue.mean(),
        "hours_without_solution": (~hours.converged).sum(),
        "hours_short_of_margin": (~(hours.margin_mw >= 1e3 * case.target_gw)).sum(),
    }
    return {k: float(v) for k, v in figures.items()} | {"margins": hours.margin_mw.tolist()}


def daily_swing(balance: pd.DataFrame) -> float:
    """Return a day's highest demand on the grid less its lowest, on average."""
    days = balance.grid_demand.resample("D")
    return (days.max() - days.min()).mean()
