"""A study's folder: its manifest, and writing to it so that no file is ever half there."""

from __future__ import annotations

import json
import os
import uuid
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.tables import by_snapshot, from_csv

FORMAT = 1
MANIFEST, SUMMARY, REPORT, COMPARISON = "study.json", "summary.csv", "report.html", "comparison"
# In the folder of each run. A stage is finished once its last file is there.
WINDOWS, BALANCE, CAPACITY = "windows.csv", "balance.csv", "capacity.csv"
BILLS, MARGIN, FIGURE, NETWORK = "bills.csv", "margin.csv", "dispatch.png", "network.nc"
PARTICIPATION, CURVES, STABILITY = "participation.csv", "pv_curves.png", "stability.csv"
CROSS_CHECK, NO_STABILITY = "pandapower.csv", "no_stability.txt"
ERROR, BLOCKS = "error.txt", "blocks"
PARTIAL = ".pypsa-prosumer-partial"


def write(path: Path, data: bytes) -> None:
    """Write a whole file or leave what was there, whatever stops the process."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def read_manifest(folder: Path) -> dict[str, Any]:
    """Read ``study.json``, with its runs as `Run`."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} has no {MANIFEST}. Give the output folder of a study or run.")
    try:
        manifest = json.loads(path.read_bytes())
        version = manifest["format"]
        if not version > FORMAT:
            runs = [Run(**run) for run in manifest["runs"]]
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


def read_table(path: Path) -> pd.DataFrame:
    """Read one of a run's tables, by snapshot if it has that column."""
    try:
        table = from_csv(path.read_bytes())
    except (FileNotFoundError, ValueError) as error:
        raise InputError(_damaged(path)) from error
    return by_snapshot(table) if "snapshot" in table else table


def read_network(home: Path) -> pypsa.Network:
    """Read a run's solved network."""
    try:
        with quiet():
            return pypsa.Network(home / NETWORK)
    except (OSError, ValueError) as error:
        raise InputError(_damaged(home / NETWORK)) from error


def read_note(path: Path) -> str:
    """The first line of a text file, or nothing if there is no such file."""
    return path.read_text(encoding="utf-8").partition("\n")[0] if path.exists() else ""


def _damaged(path: Path) -> str:
    return f"{path} is missing or damaged. Restore it, or delete its folder and run again."
