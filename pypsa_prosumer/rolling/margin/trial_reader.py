"""Let the AC converter read a trial solution that has not been written to the network."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.dispatch import NetworkResults
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.from_pypsa import PointReader, periods_of
from pypsa_prosumer.ac.growth import NO_GROWTH
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.stability.pool import Pool
from pypsa_prosumer.stability.shortfalls import Shortfalls


class TrialInputs(NetworkResults):
    """The inputs of the snapshots `rows`, each read once."""

    def __init__(self, n: pypsa.Network, rows: Array, buses: pd.Index, period: Any) -> None:
        super().__init__(n, rows, buses, period, needs_dispatch=False)
        self._read: dict[Any, Any] = {}

    def series(self, component: str, attr: str, names: pd.Index) -> Array:
        """Return an input."""
        if (key := (component, attr, tuple(names))) not in self._read:
            self._read[key] = super().series(component, attr, names)
        return self._read[key]

    def attached(self, component: str, port: str = "bus") -> pd.DataFrame:
        """Return the assets at AC buses."""
        if (key := (component, port)) not in self._read:
            self._read[key] = super().attached(component, port)
        return self._read[key]


class Trial(NetworkResults):
    """Stands in for a network's results, at the rows `at` of `source`."""

    def __init__(
        self,
        source: TrialInputs,
        at: Array,
        results: dict[tuple[str, str], Array],
        p_nom: Any = None,
    ) -> None:
        self.n, self.buses, self.period = source.n, source.buses, source.period
        self.rows, self.needs_dispatch, self.found = source.rows[at], False, Findings()
        self.solved = self.diverged = np.zeros(len(at), bool)
        self._source, self._at, self._results, self._p_nom = source, at, results, p_nom

    def series(self, component: str, attr: str, names: pd.Index) -> Array:
        """Return an input, or what the trial has in its place."""
        if (component, attr) in self._results:
            return self._results[component, attr].copy()
        return self._source.series(component, attr, names)[self._at]

    def result(self, component: str, attr: str, names: pd.Index, otherwise: Array) -> Array:
        """Return the trial's result, and never an earlier solve's."""
        found = self._results.get((component, attr), otherwise)
        return np.broadcast_to(found, (len(self._at), len(names))).copy()

    def attached(self, component: str, port: str = "bus") -> pd.DataFrame:
        """Return the assets at AC buses, with the sizes of the trial."""
        table = self._source.attached(component, port)
        sized = component == "Generator" and self._p_nom is not None
        return table.assign(p_nom_opt=self._p_nom) if sized else table

    def check(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the inputs were checked before the first window."""

    def compare_with_set_point(self, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the model enforces the set-points."""


class TrialReader(PointReader):
    """Reads `trial` in place of the network's results."""

    def __init__(self, n: pypsa.Network, period: Any, capability: Capability, rows: Array) -> None:
        super().__init__(n, period, capability)
        self.found = Findings()
        self.source = TrialInputs(n, rows, self.passive.buses.index, period)
        self.trial = Trial(self.source, np.arange(len(rows)), {})

    def dispatch(self, rows: Array, needs_dispatch: bool) -> NetworkResults:
        """Return the trial."""
        return self.trial


def try_options(n: pypsa.Network, rows: range, options: dict[str, Any]) -> None:
    """Raise an `InputError` if options of `assess_stability` do not fit the unsolved network."""
    positions = np.array(rows)
    periods = periods_of(n, positions)
    Pool(options.get("workers"), len(rows)).close()
    for period in pd.unique(periods):
        reader = TrialReader(n, period, options.get("capability"), positions[periods == period][:1])
        if not Shortfalls(reader.read(reader.source.rows), **options).growth.load.any():
            raise InputError(NO_GROWTH)
