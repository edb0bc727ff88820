"""The studies behind docs/results.md, and their figures. No assumption was fitted to a result."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
from weeks import WEEKS, daily_swing

import pypsa_prosumer as pro
from pypsa_prosumer import study

PRESETS = ("homes", "paper")
SEASONS = ("January", "July")
PROSUMERS = ("LP-4h", "MP-4h", "HP-4h")
SLACK = 0.01


def studies() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each folder with arguments of `run_study`. A folder may get runs more than once."""
    for preset in PRESETS:
        yield preset, {"preset": preset}
        yield preset, {"preset": preset, "scenarios": "HP", "storage_hours": 0}
    for name in SEASONS:
        week = {"preset": "homes", "scenarios": "HP", "start": WEEKS[name], "days": 7}
        week |= {"stability": False, "comparison": False}
        yield name, week | {"behaviours": ["self_consumption", "greedy", "price_taking", "central"]}
        yield name, week | {"storage_hours": 2}
        yield name, week | {"import_slack_pu": SLACK}
        export = {"storage_hours": [0, 4], "assumptions": {"prosumers": {"export_pu": 1}}}
        yield f"export-{name}", week | export
        takers = {"preset": "paper", "behaviours": ["self_consumption", "price_taking"]}
        yield f"paper-{name}", week | takers


def run_studies(out: Path, traces: Path, workers: int | None) -> None:
    """Do what the folders still lack."""
    for name, options in studies():
        print(name, flush=True)
        study.run_study(out / name, traces=traces, workers=workers, **options)
    for run in PROSUMERS:
        if not (path := _with_volt_var(out, run)).exists():
            n = study.open_study(out / "homes").network(run)
            hours = pro.assess_stability(n, volt_var=True, workers=workers)
            hours[["margin_mw"]].to_csv(draft := path.with_suffix(".partial"))
            draft.replace(path)


def _with_volt_var(out: Path, run: str) -> Path:
    return out / f"volt-var-{run}.csv"


def read_studies(out: Path) -> pd.DataFrame:
    """Return a row of figures for each folder and run."""
    summaries = {name: _summary(study.open_study(out / name)) for name in dict(studies())}
    table = pd.concat(summaries, names=["folder", "run"])
    for run in PROSUMERS:
        margins = pd.read_csv(_with_volt_var(out, run)).margin_mw
        table.loc[("homes", run), "volt_var_margin_mw"] = margins.mean()
        table.loc[("homes", run), "volt_var_hours_insecure"] = (~(margins > 0)).sum()
    return table


def _summary(results: study.Study) -> pd.DataFrame:
    table = results.summary.drop(columns="error")
    if results.settings["synthetic"] or (table.status != "ok").any():
        raise SystemExit(f"{results.folder} is unfinished, or was made with synthetic traces.")
    shedding = results.settings["assumptions"]["demand"]["shedding_price"]
    shortfall = results.settings["dispatch"]["reserve_shortfall_price"]
    table["penalties"] = table.load_shed_mwh * shedding + table.reserve_shortfall_mwh * shortfall
    table["gas_mwh"] = table.filter(regex="CCGT|OCGT").sum(axis=1)
    table["farm_share"] = table.filter(regex=":wind|:solar").sum(axis=1) / table.demand_mwh
    table["daily_swing_mw"] = [daily_swing(results.balance(run)) for run in table.index]
    if not results.settings["stability"]:
        return table
    table["hours_insecure"] = table.hours_without_solution + table.hours_without_margin
    causes = pd.DataFrame([_causes(results, run) for run in table.index], table.index)
    return table.join(causes)


def _causes(results: study.Study, run: str) -> dict[str, float | str]:
    """What lies behind a run's margins."""
    n, hours = results.network(run), results.stability(run)
    generators, lines, region = n.generators, n.lines, n.buses.region
    running = n.generators_t.units_on * generators.p_nom / generators.units
    start, end = lines.bus0.map(region), lines.bus1.map(region)
    north = 1 * ((start == "VIC") & (end == "NSW")) - 1 * ((start == "NSW") & (end == "VIC"))
    # Parallel circuits differ only by the number that ends their names.
    binding = hours.contingency.dropna().str.split().str[0].value_counts() / len(hours)
    return {
        "running_mw": running.sum(axis=1).mean(),
        "vic_to_nsw_mw": (n.lines_t.p0 * north).sum(axis=1).mean(),
        "binding_outage": f"{binding.index[0]} ({binding.iloc[0]:.0%})",
    }
