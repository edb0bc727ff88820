"""Read a study's folder."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.bills import bills
from pypsa_prosumer.study.report.caveats import caveats
from pypsa_prosumer.study.report.page import render
from pypsa_prosumer.study.stored import folder as files
from pypsa_prosumer.study.stored.summary import summarise
from pypsa_prosumer.study.stored.tables import to_csv


class Study:
    """The results in a folder of `run_study` or `run_network`, finished or not.

    Attributes
    ----------
    folder : pathlib.Path
        Where the results are.
    runs : list of str
        Names such as ``"BAU"``, ``"MP-4h"`` or ``"MP-4h-greedy"``. A method's `run` is one of
        these, and may be left out if there is only one.
    settings : dict
        What the results were made with, the hashes of the inputs included.
    versions : list of dict
        The package versions of each environment that has written to the folder.
    """

    def __init__(self, folder: str | PathLike[str]) -> None:
        self.folder = Path(folder)
        self._manifest = files.read_manifest(self.folder)
        self.runs: list[str] = [run.name for run in self._manifest["runs"]]
        self.settings: dict[str, Any] = self._manifest["settings"]
        self.versions: list[dict[str, str]] = self._manifest["versions"]

    def __repr__(self) -> str:
        synthetic = " on synthetic traces" if self.settings["synthetic"] else ""
        return f"Study in {self.folder}{synthetic}: {', '.join(self.runs)}"

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each run, as in ``summary.csv``."""
        return summarise(self.folder, self._manifest)

    @property
    def caveats(self) -> list[str]:
        """What a reader of the results must know, as in the report."""
        return caveats(self.folder, self._manifest, self.summary)

    def network(self, run: str | None = None) -> pypsa.Network:
        """Read the solved network of `run`."""
        return files.read_network(self._home(run, files.NETWORK))

    def balance(self, run: str | None = None) -> pd.DataFrame:
        """Read the `plot.power_balance` of `run`, with its mean price and reserve shortfall."""
        return files.read_table(self._home(run, files.NETWORK) / files.BALANCE)

    def windows(self, run: str | None = None) -> pd.DataFrame:
        """Read the table that `optimize_with_rolling_horizon` gave for `run`."""
        path = self._home(run, files.NETWORK) / files.WINDOWS
        return files.read_table(path).set_index("window")

    def bills(self, run: str | None = None) -> pd.DataFrame:
        """Read the `bills` of `run`."""
        path = self._home(run, files.NETWORK) / files.BILLS
        if not path.exists():  # written by the first release
            return bills(self.network(run))
        return files.read_table(path).set_index("aggregator").drop(columns=["priced", "synthetic"])

    def kept_margin(self, run: str | None = None) -> pd.DataFrame:
        """Read the `kept_margin` of `run`, if it was given `min_margin_mw`."""
        path = self._home(run, files.NETWORK) / files.MARGIN
        if not path.exists():
            raise InputError(
                f"{path.parent} kept no margin. Run with min_margin_mw (--min-margin)."
            )
        return files.read_table(path).drop(columns="synthetic")

    def stability(self, run: str | None = None) -> pd.DataFrame:
        """Read the table that `assess_stability` gave for `run`, with participation factors."""
        home = self._home(run, files.STABILITY)
        factors = files.read_table(home / files.PARTICIPATION).drop(columns="synthetic")
        table = files.read_table(home / files.STABILITY).drop(columns="warning", errors="ignore")
        return pd.concat([table, factors], axis=1)

    def write_summary(self) -> Path:
        """Write ``summary.csv`` from the results that are there, and return its path."""
        files.write(self.folder / files.SUMMARY, to_csv(self.summary.reset_index()))
        return self.folder / files.SUMMARY

    def write_report(self) -> Path:
        """Write ``summary.csv`` and ``report.html``, and return the report's path."""
        self.write_summary()
        files.write(self.folder / files.REPORT, render(self.folder, self._manifest).encode())
        return self.folder / files.REPORT

    def _home(self, run: str | None, needed: str) -> Path:
        if run is None and len(self.runs) == 1:
            run = self.runs[0]
        if run is None or run not in self.runs:
            raise InputError(f"run is {run!r}. Choose from {', '.join(self.runs)}.")
        home = self.folder / run
        if not (home / needed).exists():
            notes = [home / name for name in (files.ERROR, files.NO_STABILITY)]
            why = next(filter(None, map(files.read_note, notes)), "Run the study to finish it.")
            raise InputError(f"{home} has no {needed}. {why}")
        return home


def open_study(folder: str | PathLike[str]) -> Study:
    """Open the folder of a study or of a run, made by this or any earlier release.

    Parameters
    ----------
    folder : path
        What was given as `out`.
    """
    return Study(folder)
