"""The files of a study's folder: their names, and how to read them."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.study.stored.checksums import has_changed
from pypsa_prosumer.study.stored.checksums import write as write
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.tables import by_snapshot, from_csv

FORMAT = 1
MANIFEST, SUMMARY, REPORT, COMPARISON = "study.json", "summary.csv", "report.html", "comparison"
# In the folder of each run. A stage is finished once its last file is there.
WINDOWS, BALANCE, CAPACITY = "windows.csv", "balance.csv", "capacity.csv"
BILLS, MARGIN, FIGURE, NETWORK = "bills.csv", "margin.csv", "dispatch.png", "network.nc"
PARTICIPATION, CURVES, STABILITY = "participation.csv", "pv_curves.png", "stability.csv"
CROSS_CHECK, CURVE_POINTS, NO_STABILITY = "pandapower.csv", "pv_curves.csv", "no_stability.txt"
ERROR, BLOCKS = "error.txt", "blocks"
OF_DISPATCH = (WINDOWS, BALANCE, CAPACITY, BILLS, MARGIN, FIGURE, NETWORK)
OF_STABILITY = (STABILITY, PARTICIPATION, CROSS_CHECK, CURVES, CURVE_POINTS, NO_STABILITY)
ROOFTOP, BATTERIES = "rooftop PV", "home batteries"  # rows of the table of capacities
# Columns of the table of bills that describe the aggregator, and are not part of its bill.
ABOUT_AGGREGATOR = ("priced", "bus", "behaviour", "import_slack_pu", "homes", "home_type")


def read_manifest(folder: Path) -> dict[str, Any]:
    """Return the contents of ``study.json``, with its runs as `Run` objects."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} has no {MANIFEST}. Give the output folder of a study or run.")
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format"]
        if not version > FORMAT:
            runs = [Run(**run) for run in manifest["runs"]]
            if not {"synthetic", "stability"} <= set(manifest["settings"]):
                raise KeyError("settings")
            return {key: manifest[key] for key in ("format", "settings", "versions")} | {
                "runs": runs
            }
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is damaged, or is not a study's. Restore it, or use another folder."
        ) from error
    raise InputError(
        f"{folder} has format {version}, and this release reads up to format {FORMAT}. "
        "Upgrade pypsa-prosumer."
    )


def read_bytes(path: Path) -> bytes:
    """Return a file's contents, or raise `InputError` if it is missing or fails its checksum."""
    if not path.is_file() or has_changed(path):
        raise damage_error(path)
    return path.read_bytes()


def read_table(path: Path) -> pd.DataFrame:
    """Return one of a run's tables, indexed by snapshot if it has that column."""
    data = read_bytes(path)
    try:
        table = from_csv(data)
    except ValueError as error:
        raise damage_error(path) from error
    return by_snapshot(table) if "snapshot" in table else table


def read_network(home: Path) -> pypsa.Network:
    """Return the solved network in a run's folder."""
    path = home / NETWORK
    if has_changed(path):
        raise damage_error(path)
    try:
        with quiet():
            return pypsa.Network(path)
    except (OSError, ValueError, RuntimeError) as error:
        raise damage_error(path) from error


def read_note(path: Path) -> str:
    """Return the first line of a text file, or an empty string if there is no such file."""
    return path.read_text("utf-8", "replace").partition("\n")[0] if path.exists() else ""


def damage_error(path: Path) -> InputError:
    """Return the error for a damaged file, with the cheapest way to make it again."""
    if path.parent.name in (COMPARISON, BLOCKS):
        remedy = "delete it and run the study again"
    elif path.name in OF_STABILITY:
        remedy = "run the study again with --redo-stability (redo_stability=True)"
    else:
        remedy = f"delete the folder {path.parent} and run the study again"
    state = "is damaged or has been edited" if path.exists() else "is missing"
    return InputError(f"{path} {state}. Restore it, or {remedy}.")
