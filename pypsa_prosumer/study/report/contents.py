"""What the report reads from a folder, each file once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run
from pypsa_prosumer.study.stored.summary import summarise


class Contents:
    """A folder's settings, its summary, and its runs' tables."""

    def __init__(self, out: Path, manifest: Mapping[str, Any]) -> None:
        self.out, self.settings = out, manifest["settings"]
        self.own: bool = self.settings["network"] == OWN_NETWORK
        self.summary = summarise(out, manifest)
        self.runs: list[Run] = [
            run for run in manifest["runs"] if (out / run.name / folder.NETWORK).exists()
        ]
        self.dispatched = self.summary.loc[[run.name for run in self.runs]]
        self._tables: dict[str, dict[str, pd.DataFrame]] = {}

    def tables(self, file: str) -> dict[str, pd.DataFrame]:
        """One file of each dispatched run that has it, by the run's name."""
        if file not in self._tables:
            paths = {run.name: self.out / run.name / file for run in self.runs}
            self._tables[file] = {k: folder.read_table(p) for k, p in paths.items() if p.exists()}
        return self._tables[file]

    def column(self, name: str) -> pd.Series:
        """A column of the summary, for the runs that have a value in it."""
        return self.dispatched.get(name, pd.Series(dtype=float)).dropna()

    @cached_property
    def network(self) -> pypsa.Network:
        """The first run's network. All share its buses and the colours of its carriers."""
        return folder.read_network(self.out / self.runs[0].name)

    @cached_property
    def with_prosumers(self) -> list[str]:
        """The runs with anything behind a meter."""
        return [
            name
            for name, table in self.tables(folder.BALANCE).items()
            if (table[["prosumer_demand", "rooftop_pv"]].abs() > 1e-9).any(axis=None)
        ]

    @cached_property
    def reference(self) -> str:
        """The run that others are set against: the last without prosumers, or else the first."""
        names = list(self.dispatched.index)
        return next((k for k in reversed(names) if k not in self.with_prosumers), names[0])

    @cached_property
    def billed(self) -> pd.DataFrame:
        """The summary of the runs with tariffs. The default, 1 for each MWh, is not money."""
        bills = self.tables(folder.BILLS)
        return self.dispatched.loc[[name for name, table in bills.items() if table["priced"].any()]]

    def patterns(self, column: str) -> dict[str, str]:
        """The column of each growth pattern, and what to call the pattern."""
        first, more = (self.settings["stability"][key] for key in ("pattern", "more_patterns"))
        if first == "NEM" and self.own:
            first = "whole network"
        return {column: first} | {f"{column}:{pattern}": pattern for pattern in more}
