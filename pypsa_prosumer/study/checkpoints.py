"""Separate a network's results from its inputs, so that blocks can be solved one at a time."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.market.stored_margin import forget

# Series that this package and PyPSA write without listing them among a component's attributes.
_UNLISTED = ("units_on", "loss", "reserve_", "mu_", "e_sum_max_used", "e_sum_min_used", "used")
Key = tuple[str, str]  # component and attribute


@dataclass(frozen=True)
class Results:
    """Result series by component and attribute. Their rows are positions of snapshots.

    `sizes` holds the aggregators' static results, which the first block chooses for all.
    """

    series: dict[Key, pd.DataFrame]
    sizes: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, n: pypsa.Network, first: int = 0, before: Collection[Key] | None = None) -> Results:
        """Return the results of a network whose first snapshot is at position `first`.

        `before` lists the series that existed before the solve. Any other was written by a hook,
        and is a result too.
        """
        rows = pd.RangeIndex(first, first + len(n.snapshots))
        return cls(
            {
                (c.name, attr): table.set_axis(rows).astype(float)
                for c in n.components
                for attr, table in c.dynamic.items()
                if not table.empty
                and (_is_result(c, attr) or (before and (c.name, attr) not in before))
            },
            {
                k: v.to_numpy(float)
                for k, v in aggregators(n).static.filter(like="_nom_opt").items()
            },
        )

    @classmethod
    def join(cls, parts: Sequence[Results]) -> Results:
        """Return the results of consecutive blocks as one."""
        keys = dict.fromkeys(key for part in parts for key in part.series)
        series = {k: pd.concat([p.series[k] for p in parts if k in p.series]) for k in keys}
        return cls(series, parts[-1].sizes if parts else {})

    def at(self, rows: range) -> Results:
        """Return the results at these positions."""
        series = {k: t.loc[rows.start : rows.stop - 1] for k, t in self.series.items()}
        return Results(series, self.sizes)

    def without_multipliers(self) -> Results:
        """Return the results that a later block may need, which are about half of them."""
        series = {k: t for k, t in self.series.items() if not k[1].startswith(("mu_", "lambda_"))}
        return Results(series, self.sizes)

    def put_into(self, n: pypsa.Network, first: int = 0) -> None:
        """Write the results into a network whose first snapshot is at position `first`."""
        rows = pd.RangeIndex(first, first + len(n.snapshots))
        for (component, attr), table in self.series.items():
            table = table.reindex(rows).set_axis(n.snapshots)
            n.c[component].dynamic[attr] = table.rename_axis(columns="name")
        for attr, sizes in self.sizes.items():
            aggregators(n).static[attr] = sizes

    def to_bytes(self) -> bytes:
        """Return the results in NumPy's npz format, which is exact, fast and needs no pickle."""
        arrays: dict[str, Any] = dict(self.sizes)
        for (component, attr), table in self.series.items():
            arrays[f"{component}/{attr}/values"] = table.to_numpy()
            arrays[f"{component}/{attr}/rows"] = table.index.to_numpy()
            arrays[f"{component}/{attr}/names"] = np.array(list(table.columns), str)
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)  # Compression would be slow, and checkpoints are temporary.
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> Results:
        """Return the results that `to_bytes` encoded."""
        series = {}
        with np.load(io.BytesIO(data)) as arrays:
            sizes = {name: arrays[name] for name in arrays if "/" not in name}
            for key in dict.fromkeys(name.rpartition("/")[0] for name in arrays if "/" in name):
                component, attr = key.split("/", 1)
                values, rows, names = (arrays[f"{key}/{k}"] for k in ("values", "rows", "names"))
                series[component, attr] = pd.DataFrame(values, rows, names.tolist())
        return cls(series, sizes)


def energy_plan_to_bytes(plan: pd.DataFrame) -> bytes:
    """Return a result of `plan_energy` in NumPy's npz format."""
    buffer, columns = io.BytesIO(), plan.columns.to_frame()
    labels = {"columns": columns.to_numpy(str), "levels": columns.columns.to_numpy(str)}
    np.savez(buffer, values=plan.to_numpy(), **labels)  # type: ignore[arg-type]
    return buffer.getvalue()


def energy_plan_from_bytes(data: bytes, snapshots: pd.Index) -> pd.DataFrame:
    """Return the plan that `energy_plan_to_bytes` encoded."""
    with np.load(io.BytesIO(data)) as arrays:
        columns = pd.MultiIndex.from_arrays(
            arrays["columns"].T.tolist(), names=arrays["levels"].tolist()
        )
        return pd.DataFrame(arrays["values"], snapshots, columns)


def _is_result(c: Any, attr: str) -> bool:
    if attr in c.defaults.index:
        return c.defaults.at[attr, "status"].startswith("Output")
    return attr.startswith(_UNLISTED)


def unsolve(n: pypsa.Network) -> None:
    """Remove the result series of an earlier solve, and its sub-networks, which do not pickle."""
    n.remove("SubNetwork", n.c.sub_networks.static.index)
    forget(n, np.arange(len(n.snapshots)))
    for c in n.components:
        for attr in [attr for attr in c.dynamic if _is_result(c, attr)]:
            if attr in c.defaults.index:
                c.dynamic[attr] = c.dynamic[attr].iloc[:, :0]
            else:
                del c.dynamic[attr]


def cut(n: pypsa.Network, rows: Sequence[int], results: Results | None = None) -> pypsa.Network:
    """Return a copy with the snapshots at `rows`, which must be consecutive to add `results`."""
    part = internals.copy_without_model(n)
    if len(rows) < len(n.snapshots):
        part.set_snapshots(n.snapshots[list(rows)])  # quicker than copy(snapshots=)
    if results:
        results.put_into(part, rows[0])
    return part


def mark_solved(n: pypsa.Network, cost: float | None) -> None:
    """Set the objective and the optimal capacities, as a solve with fixed capacities would."""
    n.calculate_dependent_values()
    for c in n.components:
        for optimum in c.static.columns.intersection([f"{x}_nom_opt" for x in "pse"]):
            c.static[optimum] = c.static[optimum.removesuffix("_opt")]
    internals.drop_model(n, cost)


def to_netcdf(n: pypsa.Network) -> bytes:
    """Return the contents of the network's netCDF file."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch) / "network.nc"
        n.export_to_netcdf(path, compression={"zlib": True, "complevel": 1})
        return path.read_bytes()
