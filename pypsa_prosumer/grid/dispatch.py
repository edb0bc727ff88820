"""What a PyPSA network injects at its AC buses in some of its snapshots."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME as AGGREGATOR
from pypsa_prosumer.component.carriers import is_shedding, is_wind_or_solar
from pypsa_prosumer.component.solved import set_points
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.branches import active_assets, refuse
from pypsa_prosumer.grid.capability import Capability, reactive_range
from pypsa_prosumer.grid.points import FIXED, GENERATION, LOAD, TRANSFER, Array

Part = tuple[pd.DataFrame, dict[str, Array]]
_ONE_PORTS = {"Load": LOAD, AGGREGATOR: LOAD, "StorageUnit": FIXED, "Store": FIXED}
_ZERO = 1e-6


class Dispatch:
    """Reads the results of `optimize` or `pf` where there are any, and set-points elsewhere.

    Each method returns a table of injections (component, name, node, role, active) and arrays of
    snapshots by injections, with the names of `OperatingPoints`.
    """

    def __init__(self, n: pypsa.Network, rows: Array, buses: pd.Index, period: Any) -> None:
        self.n, self.rows, self.buses, self.period = n, rows, buses, period
        results = [n.c[c].dynamic["p"].iloc[rows] for c in ("Generator", *_ONE_PORTS)]
        self.solved = np.any([np.nan_to_num(r.to_numpy(float)).any(axis=1) for r in results], 0)

    def series(self, component: str, attr: str, names: pd.Index) -> Array:
        """Return a series where there is one, else the static value, else NaN."""
        c = self.n.c[component]
        values = np.full((len(self.rows), len(names)), np.nan)
        if attr in c.static:
            column = c.static.loc[names, attr].replace("", np.nan)
            numbers = pd.to_numeric(column, errors="coerce")
            refuse(component, numbers.isna() & column.notna(), f"has a {attr} that is no number.")
            values[:] = numbers.to_numpy(float)
        if attr in c.dynamic:
            varying = names.isin(c.dynamic[attr].columns)
            values[:, varying] = c.dynamic[attr].iloc[self.rows][names[varying]].to_numpy(float)
        return values

    def check(self, component: str, names: pd.Index, bad: Array, fault: str) -> None:
        """Raise an error that names the first asset and snapshot at which `bad` holds."""
        if bad.any():
            t = bad.any(axis=1).argmax()
            when = self.n.snapshots[self.rows[t]]
            refuse(component, pd.Series(bad[t], names), fault.format(f"in snapshot {when}"))

    def _result(self, component: str, attr: str, names: pd.Index, otherwise: Array) -> Array:
        result = self.series(component, attr, names)
        return np.where(self.solved[:, None] & ~np.isnan(result), result, otherwise)

    def _attached(self, component: str, port: str = "bus") -> pd.DataFrame:
        static = self.n.c[component].static
        active = active_assets(self.n, component, self.period)
        if port in ("bus", "bus0", "bus1"):
            unknown = active & ~static[port].isin(self.n.c.buses.static.index)
            refuse(component, unknown, f"has a {port} that is not in n.buses. Add that bus.")
        table = static.assign(active=active, node=self.buses.get_indexer(static[port]))
        return table[table["node"] >= 0]

    def _part(self, component: str, table: pd.DataFrame, role: Any, p: Array, q: Array) -> Part:
        active = table["active"].to_numpy()
        p, q = np.where(active, p, 0.0), np.where(active, q, 0.0)
        self.check(component, table.index, np.isinf(p) | np.isinf(q), "has infinite power {}.")
        listed = table[["node", "active"]].assign(component=component, name=table.index, role=role)
        return listed, {"p": np.nan_to_num(p) + 0.0, "q": np.nan_to_num(q) + 0.0}

    def one_ports(self) -> list[Part]:
        """Read loads, aggregators and storage."""
        parts = []
        for component, role in _ONE_PORTS.items():
            table = self._attached(component)
            names, active = table.index, table["active"].to_numpy()
            p_set, q = (self.series(component, attr, names) for attr in ("p_set", "q_set"))
            p = self._result(component, "p", names, p_set)
            if component == AGGREGATOR and active.any():  # as `n.pf` takes them
                given = set_points(self.n, self.rows).values()
                p, q = (values.iloc[self.rows][names].to_numpy(float) for values in given)
            elif component == "Load":
                self._check_loads(names, active, p, p_set, q)
            sign = table["sign"].to_numpy(float)
            parts.append(self._part(component, table, role, p * sign, q * sign))
        return parts

    def _check_loads(
        self, names: pd.Index, active: Array, p: Array, p_set: Array, q: Array
    ) -> None:
        for attr, values in (("p_set", p), ("q_set", q)):
            varies = names.isin(self.n.c.loads.dynamic[attr].columns)
            gaps = active & varies & np.isnan(values)
            self.check("Load", names, gaps, f"has no {attr} {{}}. Fill the gap.")
        # Wide enough for a file written with float32.
        changed = active & ~np.isnan(p_set) & ~np.isclose(p, p_set, 1e-4, _ZERO, equal_nan=True)
        fault = "has results for another p_set {}. Run n.optimize or n.pf again."
        self.check("Load", names, changed, fault)

    def ports(self) -> list[Part]:
        """Read each end of a Link or Process that is at an AC bus."""
        parts = []
        for component in ("Link", "Process"):
            for port in self.n.c[component].static.filter(regex=r"^bus\d+$"):
                table, k = self._attached(component, port), port.removeprefix("bus")
                if table.empty:
                    continue
                names = table.index
                gain: Any = -1.0
                if component == "Process":
                    gain = self.series(component, f"rate{k}", names)
                elif k != "0":
                    gain = self.series(component, "efficiency" + k * (k != "1"), names)
                planned = -gain * self.series(component, "p_set", names)
                p = -self._result(component, f"p{k}", names, planned)
                listed, arrays = self._part(component, table, TRANSFER, p, np.zeros_like(p))
                parts.append((listed.assign(name=names + f" {port}"), arrays))
        return parts

    def generators(self, island: Array, capability: Capability) -> Part:
        """Read the generators. The further array `slack` marks one in each island that has any."""
        table = self._attached("Generator")
        names, sign = table.index, table["sign"].to_numpy(float)
        refuse(
            "Generator",
            ~table["control"].isin(["PQ", "PV", "Slack", ""]),
            "has a control other than 'PQ', 'PV' or 'Slack'.",
        )
        p_set = self.series("Generator", "p_set", names)
        self._check_dispatched(table, p_set)
        carrier = table["carrier"].astype(str)
        listed, arrays = self._part(
            "Generator",
            table,
            np.where(is_shedding(carrier) | (sign < 0), LOAD, GENERATION),
            self._result("Generator", "p", names, p_set) * sign,
            self.series("Generator", "q_set", names) * sign,
        )
        p, plant = arrays["p"], (listed["role"] == GENERATION).to_numpy()

        expanded = table["p_nom_extendable"].to_numpy() & ("p_nom_opt" in table)
        expanded &= bool((table["p_nom_opt"] > 0).any())
        p_nom = np.where(expanded, table["p_nom_opt"], table["p_nom"]) * np.abs(sign)
        status = self._status(table, p_nom, p)
        running = (status > _ZERO) & table["active"].to_numpy() & ~(expanded & (p_nom < _ZERO))
        p = np.where(running, p, 0.0)  # A solver leaves traces of output on a stopped unit.
        rated = (p_nom > 0) & (p_nom < np.inf)
        capacity = np.where(rated, p_nom, 1.0) * np.where(running, status, 1.0)

        wants_control = table["control"].isin(["PV", "Slack"]).to_numpy()
        slack = _choose_slack(table, island, running & plant, wants_control, p)
        controls = (running & wants_control) | slack
        limits = {}
        curves = reactive_range(self.n, carrier, p / capacity, capability)
        for side, curve, unlimited in zip(("min", "max"), curves, (-np.inf, np.inf), strict=True):
            given = self.series("Generator", f"q_{side}_pu", names)
            self.check(
                "Generator",
                names,
                controls & ~rated & np.isfinite(given),
                f"has a q_{side}_pu but no finite p_nom above 0 to apply it to. Give its p_nom.",
            )
            limit = np.where(np.isnan(given), curve, given) * capacity
            limits[f"q_{side}"] = np.where(running, np.where(rated, limit, unlimited), 0.0)
        self.check(
            "Generator",
            names,
            controls & (limits["q_min"] > limits["q_max"]),
            "has a q_min_pu above its q_max_pu {}. Correct one of them.",
        )

        # Wind and solar have no headroom, so they share the losses only where nothing else runs.
        weight = np.where(running & plant & (p > _ZERO), p, 0.0)
        variable = is_wind_or_solar(carrier)
        firm = weight * ~variable
        for k in np.unique(island[table["node"]]):
            here = island[table["node"]] == k
            weight[np.ix_(firm[:, here].any(axis=1), here & variable)] = 0.0
        units = np.nan_to_num(self.series("Generator", "units", names), nan=1.0)
        listed["wants_control"], listed["carrier"] = wants_control, carrier
        return listed, {
            "p": p,
            "q": np.where(controls | ~running, 0.0, arrays["q"]),
            "controls": controls,
            **limits,
            "weight": weight,
            "units": np.where(running, np.maximum(units * status, 1.0), 0.0),
            "slack": slack,
        }

    def _status(self, table: pd.DataFrame, p_nom: Array, p: Array) -> Array:
        """Return the share of each generator that is running. Files leave out a status of 1."""
        status = self._result("Generator", "status", table.index, np.array(np.nan))
        module = table["p_nom_mod"].to_numpy(float)
        status = status * np.divide(module, p_nom, np.ones(len(table)), where=module * p_nom > 0)
        known = table["committable"].to_numpy() & ~np.isnan(status)
        return np.where(known & ((status > _ZERO) | (np.abs(p) < 1e-3)), status, 1.0)

    def _check_dispatched(self, table: pd.DataFrame, p_set: Array) -> None:
        """Refuse to load a market model's whole demand onto its slack."""
        bids = table["active"] & ((table["marginal_cost"] != 0) | table["committable"])
        missing = ~self.solved & ~np.nan_to_num(p_set).any(axis=1)
        if missing.any() and bids.sum() > 1:
            raise InputError(
                f"Snapshot {self.n.snapshots[self.rows[missing.argmax()]]} has no dispatch. "
                "Solve the network for it, choose other snapshots, or give the generators a p_set."
            )


def _choose_slack(
    table: pd.DataFrame, island: Array, running: Array, wants_control: Array, p: Array
) -> Array:
    """Take PyPSA's slack generator while it runs, and otherwise the one with the most output."""
    slack = np.zeros(p.shape, bool)
    rank = np.where(wants_control & (p > _ZERO), np.abs(p).max(initial=0.0) + p, p)
    where, marked = island[table["node"]], (table["control"] == "Slack").to_numpy()
    for k in np.unique(where):
        here = np.flatnonzero((where == k) & table["active"].to_numpy())
        if len(here):
            rank[:, here[marked[here].argmax()]] = np.inf
            best = here[np.where(running, rank, -np.inf)[:, here].argmax(axis=1)]
            slack[np.arange(len(p)), best] = True
    return slack & running
