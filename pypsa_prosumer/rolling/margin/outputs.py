"""The results that an AC study reads, as linear functions of a programme's columns."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer.ac.dispatch import NetworkResults
from pypsa_prosumer.bilevel.model import embedded, in_model
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Programme
from pypsa_prosumer.market.delays import _sources

# The variables whose sum is a component's result, and their signs.
_SUMS = {
    ("Generator", "p"): {"p": 1},
    ("Generator", "status"): {"status": 1},
    ("Generator", "maintenance"): {"maintenance": 1},
    ("StorageUnit", "p"): {"p_dispatch": 1, "p_store": -1},
    ("Store", "p"): {"p": 1},
    (NAME, "p_set"): {"p_import": 1, "p_export": -1, "pv_backstop": 1},
}
Terms = list[tuple[Array, Array]]  # gains and columns, each snapshots by assets; -1 is no column


class Outputs:
    """The results of the assets at the AC buses of `d`, which covers the model's snapshots.

    The model continues from `past` solved snapshots. Wherever a solution `x` is taken, it has a
    last entry of 0 for the column -1.
    """

    def __init__(
        self, n: pypsa.Network, programme: Programme, d: NetworkResults, past: int
    ) -> None:
        self._n, self._programme, self._d, self._past = n, programme, d, past
        self._terms: dict[tuple[str, str], Terms] = {}
        self._constants: dict[tuple[str, str], Array] = {}
        self._injects: dict[tuple[str, str], tuple[pd.Index, Array]] = {}  # names and signs
        for (component, attr), parts in _SUMS.items():
            if component != "Generator" and n.c[component].static.empty:
                continue
            table = d.attached(component)
            columns = [self._columns(f"{component}-{v}", table.index) for v in parts]
            self._terms[component, attr] = [
                (np.full(c.shape, float(gain)), c)
                for gain, c in zip(parts.values(), columns, strict=True)
            ]
            if attr.startswith("p"):
                self._injects[component, attr] = table.index, table["sign"].to_numpy(float)
        for component in ("Link", "Process"):
            static = n.c[component].static
            for port in () if static.empty else static.filter(regex=r"^bus\d+$"):
                self._add_port(component, port.removeprefix("bus"))
        if in_model(n):
            names, fleet = d.attached(NAME).index, embedded(n).fleet
            own = pd.DataFrame(fleet.reactive_demand, columns=fleet.names).reindex(columns=names)
            given = d.series(NAME, "q_set", names)
            self._constants[NAME, "q_set"] = np.where(np.isnan(given), own, given)
        self.size = self._columns("Generator-p_nom", d.attached("Generator").index)[0]
        self._shifts: Array | None = None

    def _columns(self, variable: str, names: pd.Index) -> Array:
        if names.empty or variable not in self._n.model.variables:
            return np.full((len(self._d.rows), len(names)), -1)
        return self._programme.column_of[Axes(self._n, names).labels(variable)]

    def _add_port(self, component: str, k: str) -> None:
        """Add what a Link or Process draws at one end, which is below 0 where it delivers."""
        d, key = self._d, (component, f"p{k}")
        table = d.attached(component, f"bus{k}")
        names, suffix = table.index, "" if (component, k) == ("Link", "1") else k
        columns = self._columns(f"{component}-p", names)
        gain = np.ones(columns.shape)
        if component == "Process" or k != "0":
            attr = "rate" if component == "Process" else "efficiency"
            gain = -np.nan_to_num(d.series(component, attr + suffix, names))
        curved = self._columns(f"{component}-p{k}_piecewise", names)
        gain, columns = np.where(curved >= 0, -1.0, gain), np.where(curved >= 0, curved, columns)
        self._constants[key] = np.zeros(columns.shape)
        for j, earlier, source, valid in self._delays(component, table, suffix):
            sent = np.append(earlier, np.zeros(len(columns)))
            self._constants[key][:, j] = np.where(valid, gain[:, j] * sent[source], 0.0)
            own = np.append(np.full(len(earlier), -1), columns[:, j])
            columns[:, j] = np.where(valid, own[source], -1)
        self._terms[key] = [(gain, columns)]
        self._injects[key] = names + f" bus{k}", np.full(len(names), -1.0)

    def _delays(
        self, component: str, table: pd.DataFrame, suffix: str
    ) -> Iterator[tuple[int, Array, Array, Array]]:
        """Yield each delayed asset, what it sent before the model, and where arrivals set off."""
        n, column = self._n, f"delay{suffix}"
        if column not in table:
            return
        c, rows = n.c[component], internals.model_positions(n)
        past = self._past
        seen = n.snapshots[rows[0] - past : rows[-1] + 1]
        for j in np.flatnonzero((table[column] > 0) & table["active"]).tolist():
            row = table.iloc[j]
            source, valid = _sources(n, c, seen, int(row[column]), bool(row[f"cyclic_{column}"]))
            earlier = c.dynamic["p"].reindex(index=seen[:past], columns=[row.name]).fillna(0.0)
            yield j, earlier.to_numpy(float)[:, 0], source[past:], valid[past:]

    def values(self, x: Array, times: Array) -> dict[tuple[str, str], Array]:
        """Return the results at `times`, by component and attribute."""
        found = {key: constant[times] for key, constant in self._constants.items()}
        for key, terms in self._terms.items():
            total = np.sum([g[times] * x[c[times]] for g, c in terms], axis=0)
            found[key] = found[key] + total if key in found else total
        return found

    def sizes(self, x: Array) -> Array | None:
        """Return the generators' `p_nom_opt`, if the model chooses any."""
        return np.maximum(x[self.size], 1e-9) if (self.size >= 0).any() else None

    def shifts(self, x: Array, times: Array, given: Array, passive: Any) -> Array:
        """Return the branches' phase shifts, with those that the model chooses."""
        if "Transformer-phase_shift" not in self._n.model.variables:
            return given
        if self._shifts is None:
            names = passive.transformers.index[passive.transformers["active"]]
            own = self._columns("Transformer-phase_shift", names)
            self._shifts = np.hstack([np.full((len(own), given.shape[1] - len(names)), -1), own])
        return np.where(self._shifts[times] >= 0, np.radians(x[self._shifts[times]]), given)

    def of_generators(self, t: int) -> list[Array]:
        """Return the columns of the generators' output, status and size."""
        return [*(self._terms["Generator", attr][0][1][t] for attr in ("p", "status")), self.size]

    def injected(self, injections: pd.DataFrame) -> tuple[Array, Array, Array]:
        """Return the injections' terms: whose each is, and by snapshot its gain and column."""
        place = {
            key: k for k, key in enumerate(injections[["component", "name"]].itertuples(False))
        }
        parts = []
        for (component, attr), (names, sign) in self._injects.items():
            # An aggregator may come as two injections, and the dispatch moves only the second.
            moved = " PV and battery" if component == NAME else ""
            at = [place.get((component, f"{v}{moved}"), place[component, v]) for v in names]
            terms = self._terms[component, attr]
            parts += [(np.array(at, int), gain * sign, columns) for gain, columns in terms]
        owners, gains, columns = (np.hstack(part) for part in zip(*parts, strict=True))
        return owners, gains, columns
