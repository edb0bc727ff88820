"""A folder's results in brief: a row for each run, and the caveats."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.plot.balance import SUPPLY
from pypsa_prosumer.study import folder
from pypsa_prosumer.study.settings import Run

_NOTICEABLE_MWH = 1e-3


def figure_days(snapshots: pd.Index) -> slice:
    """Positions to draw: the paper's 12 to 15 January if they are there, else the first days."""
    times = snapshots.get_level_values(-1)
    if not isinstance(times, pd.DatetimeIndex):
        return slice(0, 96)
    days = pd.Series(times.normalize())
    january = np.flatnonzero((times.month == 1) & (times.day == 12))
    first = int(january[0]) if len(january) else 0
    if first and not (days == days[first] + pd.Timedelta(days=3)).any():
        first = 0
    elapsed = times[first:] - times[first]
    # Investment periods may repeat their times.
    beyond = (elapsed >= pd.Timedelta(days=4)) | elapsed.duplicated()
    return slice(first, first + int(beyond.argmax()) if beyond.any() else len(times))


def summarise(out: Path, manifest: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each run of the folder, by name."""
    rows = [_row(out / run.name, run, manifest["settings"]) for run in manifest["runs"]]
    table = pd.DataFrame(rows).set_index("run")
    last = [column for column in table if column.startswith("supply_")]
    return table[[*table.columns.drop([*last, "error"]), *last, "error"]]


def _row(home: Path, run: Run, settings: Mapping[str, Any]) -> dict[str, Any]:
    error = folder.read_note(home / folder.ERROR)
    dispatched = (home / folder.NETWORK).exists()
    row = {
        "run": run.name,
        **asdict(run),
        "synthetic": settings["synthetic"],
        "status": "failed" if error else "ok" if dispatched else "unfinished",
        "error": error or None,
    }
    if dispatched:
        row |= _dispatch(home)
    return row


def _dispatch(home: Path) -> dict[str, Any]:
    balance, windows = (folder.read_table(home / f) for f in (folder.BALANCE, folder.WINDOWS))
    hours, drawn = balance["hours"], balance["grid_demand"]
    energy = balance.select_dtypes("number").mul(hours, axis=0).sum()
    paid = (balance["price"] * drawn * hours).sum()
    return {
        "hours": hours.sum(),
        "cost": windows["cost"].sum(),
        "mean_gap": windows["gap"].mean(),
        "max_gap": windows["gap"].max(),
        "mean_price": paid / energy["grid_demand"] if energy["grid_demand"] > 0 else np.nan,
        "demand_mwh": energy["demand"],
        "grid_demand_mwh": energy["grid_demand"],
        "peak_grid_demand_mw": drawn.max(),
        "min_grid_demand_mw": drawn.min(),
        "prosumer_import_mwh": energy["prosumer_import"],
        "rooftop_pv_mwh": energy["rooftop_pv"],
        "rooftop_curtailment_mwh": energy["rooftop_curtailment"],
        "load_shed_mwh": windows["load_shed"].sum(),
        "reserve_shortfall_mwh": windows["reserve_shortfall"].sum(),
        **{
            f"supply_{column.removeprefix(SUPPLY)}_mwh": energy[column]
            for column in balance
            if column.startswith(SUPPLY) and balance[column].any()
        },
    }


def caveats(out: Path, manifest: Mapping[str, Any], summary: pd.DataFrame) -> list[str]:
    """What a reader of the results must know, a sentence or two each."""
    return []
