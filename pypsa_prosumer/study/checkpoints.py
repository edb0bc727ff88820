"""A network's results apart from its inputs, so that blocks of snapshots can be solved singly."""

from __future__ import annotations

import hashlib
import io
import json
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component import internals

# Series that this package and PyPSA write without listing them among a component's attributes.
_UNLISTED = ("units_on", "loss", "reserve_", "mu_")
HASHES = "input_hashes"


@dataclass(frozen=True)
class Results:
    """Result series by component and attribute. Their rows are positions of snapshots."""

    series: dict[tuple[str, str], pd.DataFrame]

    @classmethod
    def of(cls, n: pypsa.Network, first: int = 0) -> Results:
        """Take the results of a network whose first snapshot is at position `first`."""
        rows = pd.RangeIndex(first, first + len(n.snapshots))
        return cls(
            {
                (c.name, attr): table.set_axis(rows).astype(float)
                for c in n.components
                for attr, table in c.dynamic.items()
                if _is_result(c, attr) and not table.empty
            }
        )

    @classmethod
    def join(cls, parts: Sequence[Results]) -> Results:
        """Put consecutive blocks together."""
        keys = dict.fromkeys(key for part in parts for key in part.series)
        return cls({k: pd.concat([p.series[k] for p in parts if k in p.series]) for k in keys})

    def at(self, rows: range) -> Results:
        """Keep only these positions."""
        return Results({k: t.loc[rows.start : rows.stop - 1] for k, t in self.series.items()})

    def put_into(self, n: pypsa.Network, first: int = 0) -> None:
        """Write into a network whose first snapshot is at position `first`."""
        rows = pd.RangeIndex(first, first + len(n.snapshots))
        for (component, attr), table in self.series.items():
            table = table.reindex(rows).set_axis(n.snapshots)
            n.c[component].dynamic[attr] = table.rename_axis(columns="name")

    def to_bytes(self) -> bytes:
        """Encode as NumPy's npz, which is exact, quick and free of pickles."""
        arrays: dict[str, Any] = {}
        for (component, attr), table in self.series.items():
            arrays[f"{component}/{attr}/values"] = table.to_numpy()
            arrays[f"{component}/{attr}/rows"] = table.index.to_numpy()
            arrays[f"{component}/{attr}/names"] = np.array(list(table.columns), str)
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Results:
        """Decode what `to_bytes` gave."""
        series = {}
        with np.load(io.BytesIO(data)) as arrays:
            for key in dict.fromkeys(name.rpartition("/")[0] for name in arrays):
                component, attr = key.split("/", 1)
                values, rows, names = (arrays[f"{key}/{k}"] for k in ("values", "rows", "names"))
                series[component, attr] = pd.DataFrame(values, rows, names.tolist())
        return cls(series)


def _is_result(c: Any, attr: str) -> bool:
    if attr in c.defaults.index:
        return c.defaults.at[attr, "status"].startswith("Output")
    return attr.startswith(_UNLISTED)


def unsolve(n: pypsa.Network) -> None:
    """Remove the result series of an earlier solve, and its sub-networks, which do not pickle."""
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    for c in n.components:
        for attr in [attr for attr in c.dynamic if _is_result(c, attr)]:
            if attr in c.defaults.index:
                c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]
            else:
                del c.dynamic[attr]


def cut(n: pypsa.Network, rows: Sequence[int], results: Results | None = None) -> pypsa.Network:
    """Copy the snapshots at `rows`, which must be consecutive if there are results to add."""
    part = internals.copy_without_model(n)
    if len(rows) < len(n.snapshots):
        part.set_snapshots(n.snapshots[list(rows)])  # quicker than copy(snapshots=)
    if results:
        results.put_into(part, rows[0])
    return part


def mark_solved(n: pypsa.Network, cost: float | None) -> None:
    """Set what a solve of fixed capacities sets, beside its series."""
    n.calculate_dependent_values()
    for c in n.components:
        for optimum in c.static.columns.intersection([f"{x}_nom_opt" for x in "pse"]):
            c.static[optimum] = c.static[optimum.removesuffix("_opt")]
    internals.drop_model(n, cost)


def input_hashes(n: pypsa.Network) -> dict[str, str]:
    """A hash of each component's tables, to tell whether and where two networks differ."""
    tables = {"snapshots": [n.snapshot_weightings, n.investment_period_weightings]}
    tables |= {c.name: [c.static, *c.dynamic.values()] for c in n.components if len(c.static)}
    tables = {k: v for k, v in tables.items() if k != "Shape"}
    # The metadata hold the capability curves.
    meta = json.dumps({k: v for k, v in n.meta.items() if k != HASHES}, default=str)
    hashes = {"meta": hashlib.sha256(meta.encode()).hexdigest()}
    for name, frames in tables.items():
        digest = hashlib.sha256()
        for frame in frames:
            if not frame.empty:
                digest.update(repr(list(frame.columns)).encode())
                digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
        hashes[name] = digest.hexdigest()
    return hashes


def to_netcdf(n: pypsa.Network) -> bytes:
    """Encode a network as PyPSA writes it."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "network.nc"
        n.export_to_netcdf(path, compression={"zlib": True, "complevel": 1})
        return path.read_bytes()
