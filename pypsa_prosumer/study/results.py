"""Read a study's folder."""

from __future__ import annotations

import logging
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
from pypsa_prosumer.study.stored.checksums import write_atomically
from pypsa_prosumer.study.stored.damage import damaged_files, verify_comparison
from pypsa_prosumer.study.stored.summary import growth_rule, summarise
from pypsa_prosumer.study.stored.tables import to_csv

logger = logging.getLogger(__name__)


class Study:
    """The results in a folder of `run_study` or `run_network`, finished or not.

    Files are verified as they are read. A damaged one raises `InputError` with its name.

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
        """Return the solved network of `run`."""
        return files.read_network(self._file(run, files.NETWORK).parent)

    def balance(self, run: str | None = None) -> pd.DataFrame:
        """Return the `plot.power_balance` of `run`, with its mean price and reserve shortfall."""
        return files.read_table(self._file(run, files.BALANCE))

    def windows(self, run: str | None = None) -> pd.DataFrame:
        """Return the table that `optimize_with_rolling_horizon` gave for `run`."""
        return files.read_table(self._file(run, files.WINDOWS)).set_index("window")

    def bills(self, run: str | None = None) -> pd.DataFrame:
        """Return the `bills` of `run`."""
        path = self._file(run, files.BILLS)
        if not path.exists():  # written by the first release
            return bills(self.network(run))
        table = files.read_table(path).set_index("aggregator")
        return table.drop(columns=[*files.ABOUT_AGGREGATOR, "synthetic"], errors="ignore")

    def kept_margin(self, run: str | None = None) -> pd.DataFrame:
        """Return the `kept_margin` of `run`, if it was given `min_margin_mw`."""
        path = self._file(run, files.MARGIN)
        if not path.exists():
            raise InputError(
                f"{path.parent} kept no margin. Run with min_margin_mw (--min-margin)."
            )
        self._note_growth_rule(self.settings.get("margin", {}).get("stability"))
        return files.read_table(path).drop(columns="synthetic")

    def stability(self, run: str | None = None) -> pd.DataFrame:
        """Return the table that `assess_stability` gave for `run`, with participation factors."""
        table = files.read_table(self._file(run, files.STABILITY, stage=files.STABILITY))
        factors = files.read_table(self._file(run, files.PARTICIPATION))
        self._note_growth_rule(self.settings["stability"])
        table = table.drop(columns="warning", errors="ignore")
        return pd.concat([table, factors.drop(columns="synthetic")], axis=1)

    def write_summary(self) -> Path:
        """Write ``summary.csv`` from the results that are there, and return its path."""
        write_atomically(self.folder / files.SUMMARY, to_csv(self.summary.reset_index()))
        return self.folder / files.SUMMARY

    def write_report(self) -> Path:
        """Write ``summary.csv`` and ``report.html``, and return the report's path."""
        verify_comparison(self.folder)
        self.write_summary()
        write_atomically(self.folder / files.REPORT, render(self.folder, self._manifest).encode())
        return self.folder / files.REPORT

    def _note_growth_rule(self, stability: dict[str, Any] | None) -> None:
        if stability and growth_rule(stability) == "net":
            logger.warning(
                "The margins in %s grow rooftop PV with the load (grow='net'), as they did before "
                "release 0.3.0. Do not compare them with margins of the default rule.",
                self.folder,
            )

    def _file(self, run: str | None, name: str, stage: str = files.NETWORK) -> Path:
        """Return the path of a run's file, once it is verified and the file `stage` exists."""
        if run is None and len(self.runs) == 1:
            run = self.runs[0]
        if run is None or run not in self.runs:
            raise InputError(f"run is {run!r}. Choose from {', '.join(self.runs)}.")
        home = self.folder / run
        if not (home / stage).exists():
            notes = [home / name for name in (files.ERROR, files.NO_STABILITY)]
            why = next(filter(None, map(files.read_note, notes)), "Run the study to finish it.")
            raise InputError(f"{home} has no {stage}. {why}")
        if home / name in damaged_files(home):
            raise files.damage_error(home / name)
        return home / name


def open_study(folder: str | PathLike[str]) -> Study:
    """Open the folder of a study or of a run, made by this or any earlier release.

    Parameters
    ----------
    folder : path
        What was given as `out`.
    """
    return Study(folder)
