"""Read the dispatch of some snapshots of a PyPSA network, from its results or its set-points."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.ac.branches import attached
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.component.aggregators import NAME as AGGREGATOR

# A table of injections (component, name, node, role, active, behind_meter), and arrays of
# snapshots by injections with the names of `OperatingPoints`.
Part = tuple[pd.DataFrame, dict[str, Array]]
ZERO = 1e-6
# A snapshot is solved if any of these is not 0. Where homes supply themselves, every `p` may be.
_SIGNS_OF_A_SOLVE = (
    *((c, "p") for c in ("Generator", "Load", AGGREGATOR, "StorageUnit", "Store")),
    *((AGGREGATOR, attr) for attr in ("pv_p", "p_dispatch")),
)


class NetworkResults:
    """Reads the results of `optimize` or `pf` where there are any, and set-points elsewhere.

    Problems are collected in `found`. Without `needs_dispatch`, those that solving the network
    would remove are not refused.
    """

    def __init__(
        self, n: pypsa.Network, rows: Array, buses: pd.Index, period: Any, needs_dispatch: bool
    ) -> None:
        self.n, self.rows, self.buses, self.period = n, rows, buses, period
        self.needs_dispatch, self.found = needs_dispatch, Findings()
        results = [n.c[c].dynamic[attr].iloc[rows] for c, attr in _SIGNS_OF_A_SOLVE]
        self.solved = np.any([np.nan_to_num(r.to_numpy(float)).any(axis=1) for r in results], 0)
        # A power flow that diverged leaves its last iterate in the slack's output.
        voltage = n.c.buses.dynamic["v_mag_pu"].iloc[rows].to_numpy(float)
        self.diverged = (np.abs(voltage - 1) > 1).any(axis=1)

    def series(self, component: str, attr: str, names: pd.Index) -> Array:
        """Return a series where there is one, else the static value, else NaN."""
        assets = Assets(self.n, component, self.rows, names)
        given, values = assets.given(attr), assets[attr]
        if given.dtype.kind == "O":
            text = np.isnan(values) & pd.notna(given) & (np.where(pd.isna(given), "", given) != "")
            bad, fault = pd.Series(text.any(axis=0), names), f"has a {attr} that is not a number"
            self.found.flag(component, attr, bad, fault, "Give one.")
        return values

    def result(self, component: str, attr: str, names: pd.Index, otherwise: Array) -> Array:
        """Return a result where there is one, and the values of `otherwise` elsewhere."""
        result = self.series(component, attr, names)
        return np.where(self.solved[:, None] & ~np.isnan(result), result, otherwise)

    def attached(self, component: str, port: str = "bus") -> pd.DataFrame:
        """Return the assets at AC buses."""
        return attached(self.n, component, port, self.buses, self.period, self.found)

    def check(
        self,
        component: str,
        attr: str,
        names: pd.Index,
        bad: Array,
        fault: str,
        remedy: str,
        *,
        refused: bool = True,
    ) -> None:
        """Record a problem for the first snapshot in which `bad` holds.

        The snapshot's name takes the place of {} in `fault`.
        """
        if bad.any():
            t = bad.any(axis=1).argmax()
            fault = fault.format(f"in snapshot {self.n.snapshots[self.rows[t]]}")
            self.found.flag(
                component, attr, pd.Series(bad[t], names), fault, remedy, refused=refused
            )

    def compare_with_set_point(
        self, component: str, table: pd.DataFrame, p: Array, p_set: Array
    ) -> None:
        """Record a problem if results differ from `p_set`. Old files have 0 where none is set."""
        is_load = component == "Load"
        given = ~np.isnan(p_set) & (is_load | (p_set != 0))
        # Wide enough for a file written with float32.
        changed = given & ~np.isclose(p, p_set, 1e-4, ZERO, equal_nan=True)
        self.check(
            component,
            "p_set",
            table.index,
            changed & table["active"].to_numpy(),
            "has results for another p_set {}" + ", and these are used" * (not is_load),
            "Run n.optimize or n.pf again.",
            refused=is_load and self.needs_dispatch,
        )

    def part(self, component: str, table: pd.DataFrame, role: Any, p: Array, q: Array) -> Part:
        """Return the injections of the assets in `table`, with 0 for power that is not set."""
        active = table["active"].to_numpy()
        if "sign" in table and component not in ("Link", "Process"):
            bad = table["active"] & table["sign"].isna()
            self.found.flag(component, "sign", bad, "has no sign", "Give 1 or -1.")
        p, q = np.where(active, p, 0.0), np.where(active, q, 0.0)
        infinite = np.isinf(p) | np.isinf(q)
        self.check(
            component, "p_set", table.index, infinite, "has infinite power {}", "Correct it."
        )
        listed = table[["node", "active"]].assign(component=component, name=table.index, role=role)
        listed["behind_meter"] = False
        p, q = (np.where(np.isfinite(values), values, 0.0) + 0.0 for values in (p, q))
        return listed, {"p": p, "q": q}
