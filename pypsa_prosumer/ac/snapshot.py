"""One snapshot of a PyPSA network, ready to be written for another program."""

import json
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.ac.branches import BASE_MVA, phase_shifts
from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.couplers import TIE_Z
from pypsa_prosumer.ac.from_pypsa import PointReader, periods_of, snapshot_rows
from pypsa_prosumer.ac.net_tables import FREQUENCY, net_tables
from pypsa_prosumer.errors import InputError

# pandapower refuses a format that is newer than its own, and brings an older one up to date. This
# is the format of pandapower 3.5.2.
_FORMAT = "3.1.0"
_WHOLE_NUMBERS = {"id_characteristic_table": "Int64", "id_q_capability_characteristic": "Int64"}


class Snapshot:
    """The passive network and the operating point of one snapshot."""

    def __init__(self, n: pypsa.Network, snapshot: Any, capability: Capability) -> None:
        rows = snapshot_rows(n, snapshot)
        if len(rows) > 1:
            raise InputError(
                f"{len(rows)} snapshots were selected, but a net holds one. Choose one."
            )
        reader = PointReader(n, periods_of(n, rows)[0], capability)
        self.name, self.label = n.name, n.snapshots[rows[0]]
        self.points, self.passive = reader.read(rows), reader.passive
        self.shift = phase_shifts(n, self.passive, rows)[0]

    @cached_property
    def voltages(self) -> pd.DataFrame | None:
        """Each bus's `vm_pu` and `va_degree` with a single slack and no limits, if it solves."""
        from pypsa_prosumer.ac.island import PowerFlow, by_bus, find_islands
        from pypsa_prosumer.ac.kernel.arrays import ANGLE, MAGNITUDE

        flows = [
            PowerFlow(island, self.points, 0, q_limits=False, distributed_slack=False)
            for island in find_islands(self.points)
        ]
        if not flows or not all(flow.solve() for flow in flows):
            return None
        size = by_bus(flows, [f.state[:-1, MAGNITUDE] for f in flows])
        angle = by_bus(flows, [f.state[:-1, ANGLE] for f in flows], 0.0)
        size = np.where(np.isnan(size), self.points.v_set[0], size)
        return pd.DataFrame({"vm_pu": size, "va_degree": np.degrees(angle)})

    def as_json(self, *, start_values: bool) -> str:
        """Return the text that `pandapower.from_json` reads."""
        tables = net_tables(self.passive, self.points, self.shift)
        options: dict[str, Any] = {}
        # Rounding leaves a mismatch at a coupler that runpp's own tolerance would not accept.
        stiffest = max(np.abs(self.points.grid.y).max(), ("switch" in tables) / TIE_Z)
        if stiffest > 1e6:
            options["tolerance_mva"] = 1e-14 * float(stiffest)
        if start_values and self.voltages is not None:
            at = [*self.voltages.index, *(tables["switch"]["bus"] if "switch" in tables else ())]
            start = self.voltages.iloc[at].reset_index(drop=True)
            tables["res_bus"] = start.assign(p_mw=np.nan, q_mvar=np.nan)
            options["init"] = "results"
        net = {name: _frame(table) for name, table in tables.items()} | {
            "name": self.name,
            "f_hz": FREQUENCY,
            "sn_mva": BASE_MVA,
            "user_pf_options": options,
            "version": _FORMAT,
            "format_version": _FORMAT,
        }
        whole = {"_module": "pandapower.auxiliary", "_class": "pandapowerNet", "_object": net}
        return json.dumps(whole, indent=2)


def _frame(table: pd.DataFrame) -> dict[str, Any]:
    """Return a table as pandapower stores one. pandas' own writer would round the numbers."""
    kinds = {"f": "float64", "b": "bool", "i": "int64"}
    dtypes = {key: kinds.get(dtype.kind, "object") for key, dtype in table.dtypes.items()}
    dtypes |= {key: dtype for key, dtype in _WHOLE_NUMBERS.items() if key in table}
    data = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    split = {"columns": list(table), "index": table.index.tolist(), "data": data}
    return {
        "_module": "pandas.core.frame",
        "_class": "DataFrame",
        "_object": json.dumps(split, default=lambda v: v.item() if hasattr(v, "item") else str(v)),
        "orient": "split",
        "dtype": dtypes,
    }
