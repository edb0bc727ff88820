"""A folder's results in brief: a row for each run."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.plot.balance import SUPPLY
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run

SUPPLIED, PARTICIPATION, BILL = "supply_mwh:", "participation:", "bill_"
ROOFTOP, BATTERIES = "rooftop PV", "home batteries"  # in the table of capacities


def figure_days(snapshots: pd.Index) -> slice:
    """Positions to draw: the paper's 12 to 15 January if they are there, else the first days.

    Of several investment periods the last is drawn, in which most has been built.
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
    """A row for each run of the folder, by name."""
    rows = [_row(out / run.name, run, manifest["settings"]) for run in manifest["runs"]]
    table = pd.DataFrame(rows).set_index("run")
    last = [column for column in table if column.startswith(SUPPLIED)]
    return table[[*table.columns.drop([*last, "error"]), *last, "error"]]


def _row(home: Path, run: Run, settings: Mapping[str, Any]) -> dict[str, Any]:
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
    if dispatched:
        row |= _figures(home, assessed, _stamps(home))
    return row


def _stamps(home: Path) -> frozenset[tuple[Any, ...]]:
    """What changes whenever one of a run's tables does."""
    stats = {path.name: path.stat() for path in home.glob("*.csv")}
    return frozenset((k, s.st_ino, s.st_size, s.st_mtime_ns) for k, s in stats.items())


@lru_cache(256)  # A study sums up all its runs each time that one of them gets further.
def _figures(home: Path, assessed: bool, _state: object) -> dict[str, Any]:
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
    """Each bus's participation in the critical mode, over a run's snapshots that have one."""
    table = folder.read_table(home / folder.PARTICIPATION).filter(regex=f"^{PARTICIPATION}")
    return table.mean().fillna(0.0).rename(lambda name: name.removeprefix(PARTICIPATION))
