"""Read what the report needs from a study's folder, each file only once."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.study.report.formatting import MONEY, amount, counted
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run
from pypsa_prosumer.study.stored.summary import summarise


class FolderContents:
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
        """Return one table of each dispatched run that has it, by the run's name."""
        if file not in self._tables:
            paths = {run.name: self.out / run.name / file for run in self.runs}
            self._tables[file] = {k: folder.read_table(p) for k, p in paths.items() if p.exists()}
        return self._tables[file]

    def column(self, name: str) -> pd.Series:
        """Return a column of the summary, for the runs that have a value in it."""
        return self.dispatched.get(name, pd.Series(dtype=float)).dropna()

    @cached_property
    def network(self) -> pypsa.Network:
        """The first run's network. All share its buses and the colours of its carriers."""
        return folder.read_network(self.out / self.runs[0].name)

    @cached_property
    def with_prosumers(self) -> list[str]:
        """The names of the runs that have prosumers."""
        return [
            name
            for name, table in self.tables(folder.BALANCE).items()
            if (table[["prosumer_demand", "rooftop_pv"]].abs() > 1e-9).any(axis=None)
        ]

    @cached_property
    def reference(self) -> str:
        """The run that others are compared with: the last without prosumers, or the first."""
        names = list(self.dispatched.index)
        return next((k for k in reversed(names) if k not in self.with_prosumers), names[0])

    @cached_property
    def bills(self) -> dict[str, pd.DataFrame]:
        """The bills of each run, by aggregator. The default tariff, 1 per MWh, is left out."""
        return {
            name: table[table["priced"]].set_index("aggregator")
            for name, table in self.tables(folder.BILLS).items()
            if table["priced"].any()
        }

    @cached_property
    def snapshots(self) -> pd.Index:
        """The snapshots, which all runs share."""
        return self.tables(folder.BALANCE)[self.reference].index

    @cached_property
    def duration(self) -> str:
        """The period, such as "3 days". Snapshots that do not fill a period are just counted."""
        hours = self.tables(folder.BALANCE)[self.reference]["hours"].to_numpy(float)
        if isinstance(self.snapshots, pd.DatetimeIndex):
            steps = np.diff(self.snapshots.to_numpy()) / np.timedelta64(1, "h")
            if np.allclose(steps, hours[:-1]):
                total = round(hours.sum(), 2)
                return counted(total, "hour") if total % 24 else counted(total / 24, "day")
        return counted(len(hours), "snapshot")

    @cached_property
    def currency(self) -> str:
        """The code of the currency, or an empty string if the network does not name one."""
        return str(self.network.meta.get("currency", "")) if self.own else "AUD"

    def amount(self, value: float, unit: str, beside: float = 0.0) -> str:
        """Return a value with its unit, which for money is the currency."""
        currency = self.currency if unit == MONEY else ""
        return f"{amount(value, unit, beside)}\u00a0{currency}".rstrip()

    def worst_snapshot(self, run: str) -> pd.Series:
        """Return the row of a run's stability table that has the least margin."""
        table = self.tables(folder.STABILITY)[run]
        return table.iloc[table["margin_mw"].argmin()]

    def patterns(self, column: str) -> dict[str, str]:
        """Return the name of each growth pattern, by the column that holds its result."""
        first, more = (self.settings["stability"][key] for key in ("pattern", "more_patterns"))
        if first == "NEM" and self.own:
            first = "whole network"
        return {column: first} | {f"{column}:{pattern}": pattern for pattern in more}
