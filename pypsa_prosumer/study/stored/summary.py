"""The summary of a study's folder, with a row for each run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.plot.balance import SUPPLY
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.checksums import file_state, recorded
from pypsa_prosumer.study.stored.damage import verify_run
from pypsa_prosumer.study.stored.folder import BATTERIES as BATTERIES
from pypsa_prosumer.study.stored.folder import ROOFTOP as ROOFTOP
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run

SUPPLIED, PARTICIPATION, BILL = "supply_mwh:", "participation:", "bill_"
_OF_AGGREGATORS = ("behaviour", "import_slack_pu")


def figure_days(snapshots: pd.Index) -> slice:
    """Return the positions to draw: the paper's 12 to 15 January, or else the first four days.

    With several investment periods, they are in the last, in which most has been built.
    """
    if snapshots.nlevels > 1:
        periods = snapshots.get_level_values(0)
        skipped = int((periods != periods[-1]).sum())
        within = figure_days(snapshots.get_level_values(-1)[skipped:])
        return slice(skipped + within.start, skipped + within.stop)
    if not isinstance(snapshots, pd.DatetimeIndex):
        return slice(0, 96)
    days = snapshots.normalize()
    january = np.flatnonzero((days.month == 1) & (days.day == 12))
    complete = len(january) and days[january[0]] + pd.Timedelta(days=3) in days
    first = int(january[0]) if complete else 0
    count = (snapshots[first:] < snapshots[first] + pd.Timedelta(days=4)).sum()
    return slice(first, first + max(int(count), 24))  # Four days may be few snapshots.


def summarise(out: Path, manifest: Mapping[str, Any]) -> pd.DataFrame:
    """Return a row for each run of the folder. Raises `InputError` if a run has a damaged file."""
    rows = [_row(out / run.name, run, manifest["settings"]) for run in manifest["runs"]]
    table = pd.DataFrame(rows).set_index("run")
    last = [column for column in table if column.startswith(SUPPLIED)]
    return table[[*table.columns.drop([*last, "error"]), *last, "error"]]


def _row(home: Path, run: Run, settings: Mapping[str, Any]) -> dict[str, Any]:
    verify_run(home)
    error = folder.read_note(home / folder.ERROR)
    dispatched, assessed = ((home / name).exists() for name in (folder.NETWORK, folder.STABILITY))
    complete = assessed or not settings["stability"] or (home / folder.NO_STABILITY).exists()
    status = "unfinished" if not dispatched else "ok" if complete else "dispatched"
    row = {
        "run": run.name,
        **run.record,
        "synthetic": settings["synthetic"],
        "status": "failed" if error else status,
        "error": error or None,
    }
    state = tuple(map(file_state, sorted(home.glob("*.csv"))))
    if run.scenario == OWN_NETWORK:
        row |= _behaviours(home, state) if dispatched else dict.fromkeys(_OF_AGGREGATORS)
    elif tariff := run.tariff_in(settings.get("assumptions", {})):
        row["tariff"] = tariff
    if dispatched:
        row |= _results(home, assessed, state)
    if assessed:
        row["grow"] = growth_rule(settings["stability"])
    elif dispatched and "margin" in settings:
        row["grow"] = growth_rule(settings["margin"]["stability"])
    return row


def growth_rule(stability: Mapping[str, Any] | None) -> str:
    """Return the option `grow` of stored settings. Before 0.3.0 margins always grew net load."""
    return str((stability or {}).get("grow", "net"))


@lru_cache(256)
def _behaviours(home: Path, _state: object) -> dict[str, Any]:
    """Return the behaviours of a user's own aggregators, and their largest slack."""
    bills = folder.read_table(home / folder.BILLS) if (home / folder.BILLS).exists() else None
    if bills is not None and "behaviour" in bills:
        table = bills
    elif folder.WINDOWS in recorded(home):
        return dict.fromkeys(_OF_AGGREGATORS)
    else:  # Earlier releases stored them only in the network.
        table = aggregators(folder.read_network(home)).static.query("active")
    return {
        "behaviour": ", ".join(sorted(set(table["behaviour"]))) or None,
        "import_slack_pu": float(max(table["import_slack_pu"], default=0)),
    }


@lru_cache(256)  # A study summarises all its runs each time that one of them gets further.
def _results(home: Path, assessed: bool, _state: object) -> dict[str, Any]:
    balance = folder.read_table(home / folder.BALANCE)
    windows = folder.read_table(home / folder.WINDOWS)
    row = _dispatch(balance, windows)
    if (home / folder.MARGIN).exists():
        row |= _kept(folder.read_table(home / folder.MARGIN), windows, balance["hours"])
    row |= _households(home, row["battery_output_mwh"])
    if assessed:
        row |= _stability(home, balance["hours"].to_numpy(float))
    return row


def _dispatch(balance: pd.DataFrame, windows: pd.DataFrame) -> dict[str, Any]:
    hours, drawn = balance["hours"], balance["grid_demand"]
    energy = balance.select_dtypes("number").mul(hours, axis=0).sum()
    paid = (balance["price"] * drawn * hours).sum(min_count=1)
    return {
        "hours": float(hours.sum()),
        "cost": windows["cost"].sum(),
        "mean_gap": windows["gap"].mean(),
        "max_gap": windows["gap"].max(),
        "mean_price": paid / energy["grid_demand"] if energy["grid_demand"] > 0 else np.nan,
        "demand_mwh": energy["demand"],
        "grid_demand_mwh": energy["grid_demand"],
        "peak_grid_demand_mw": drawn.max(),
        "min_grid_demand_mw": drawn.min(),
        "prosumer_demand_mwh": energy["prosumer_demand"],
        "prosumer_import_mwh": energy["prosumer_import"],
        "rooftop_pv_mwh": energy["rooftop_pv"],
        "rooftop_curtailment_mwh": energy["rooftop_curtailment"],
        "rooftop_backstop_mwh": energy.get("rooftop_backstop", 0.0),
        "prosumer_stores_mwh": energy.get("prosumer_stores", 0.0),
        "battery_output_mwh": (balance["battery"].clip(lower=0) * hours).sum(),
        "load_shed_mwh": windows["load_shed"].sum(),
        "reserve_shortfall_mwh": windows["reserve_shortfall"].sum(),
        **{
            SUPPLIED + column.removeprefix(SUPPLY): energy[column]
            for column in balance
            if column.startswith(SUPPLY) and balance[column].any()
        },
    }


def _kept(kept: pd.DataFrame, windows: pd.DataFrame, hours: pd.Series) -> dict[str, Any]:
    hours = hours.reindex(kept.index)
    binding = kept.loc[(kept["price"] > 0) & (kept["contingency"] != ""), "contingency"]
    return {
        "min_margin_mw": kept["target_mw"].max(),
        "margin_added_cost": windows["added_cost"].sum() if "added_cost" in windows else np.nan,
        "mean_margin_price": (kept["price"] * hours).sum(min_count=1) / hours.sum(),
        "hours_margin_binds": hours[kept["price"] > 0].sum(),
        "hours_short_of_margin": hours[~kept["held"]].sum(),
        "max_margin_shortfall_mw": kept["shortfall_mw"].max(),
        "binding_outage": next(iter(binding.value_counts().index), None),
    }


def _households(home: Path, battery_output: float) -> dict[str, Any]:
    table = folder.read_table(home / folder.CAPACITY)
    sizes = dict(zip(table["carrier"], table["capacity"], strict=True))
    row = {"rooftop_pv_mw": sizes.get(ROOFTOP, 0.0), "battery_mwh": sizes[BATTERIES]}
    if sizes[BATTERIES] > 0:
        row["battery_cycles"] = battery_output / sizes[BATTERIES]
    if (home / folder.BILLS).exists() and len(bills := folder.read_table(home / folder.BILLS)):
        bills = bills.drop(columns=[*folder.ABOUT_AGGREGATOR, "hours"], errors="ignore")
        row |= bills.select_dtypes("number").sum().add_prefix(BILL).to_dict()
    return row


def _stability(home: Path, hours: np.ndarray) -> dict[str, Any]:
    table = folder.read_table(home / folder.STABILITY)

    def mean(column: str) -> float:
        known = table[column].notna().to_numpy()
        return (
            np.average(table[column][known], weights=hours[known]) if hours[known].any() else np.nan
        )

    factors = mean_participation(home)
    return {
        **{f"mean_{c}": mean(c) for c in table if c.partition(":")[0] == "margin_mw"},
        "least_margin_mw": table["margin_mw"].min(),
        "mean_min_eigenvalue": mean("min_eigenvalue"),
        "weakest_buses": ", ".join(factors[factors > 0].nlargest(3).index),
        "hours_without_solution": hours[~table["converged"].to_numpy()].sum(),
        "hours_without_margin": hours[(table["margin_mw"] == 0).to_numpy()].sum(),
    }


def mean_participation(home: Path) -> pd.Series:
    """Return each bus's mean participation in the critical mode, over a run's snapshots."""
    table = folder.read_table(home / folder.PARTICIPATION).filter(regex=f"^{PARTICIPATION}")
    return table.mean().fillna(0.0).rename(lambda name: name.removeprefix(PARTICIPATION))
