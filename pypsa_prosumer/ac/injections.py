"""What a PyPSA network's loads, prosumers, storage and links inject at its AC buses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.dispatch import NetworkResults, Part
from pypsa_prosumer.ac.points import FIXED, LOAD, TRANSFER
from pypsa_prosumer.component.aggregators import NAME as AGGREGATOR
from pypsa_prosumer.component.aggregators import stores
from pypsa_prosumer.component.solved import set_points
from pypsa_prosumer.errors import InputError, Problem

# The shares of constant current and impedance, in the order of `voltage_shares`, and their columns.
SHARES = {
    "i_p": "const_i_p_percent",
    "z_p": "const_z_p_percent",
    "i_q": "const_i_q_percent",
    "z_q": "const_z_q_percent",
}


def read_injections(d: NetworkResults) -> list[Part]:
    """Read all but the generators."""
    return [*_loads(d), *_aggregators(d), *_storage(d), *_ports(d)]


def static_fields(table: pd.DataFrame, steps: int) -> dict[str, Any]:
    """Return the fields of `OperatingPoints` that are the same in every snapshot."""
    fields = {"voltage_shares": table[list(SHARES)], "inverter": table["inverter_mva"]}
    arrays = {name: values.to_numpy(float) for name, values in fields.items()}
    return {
        name: np.broadcast_to(values, (steps, *values.shape)) if values.any() else None
        for name, values in arrays.items()
    }


def _loads(d: NetworkResults) -> Iterator[Part]:
    table = d.attached("Load")
    names, sign = table.index, table["sign"].to_numpy(float)
    p_set, q = (d.series("Load", attr, names) for attr in ("p_set", "q_set"))
    p = d.result("Load", "p", names, p_set)
    for attr, values in (("p_set", p), ("q_set", q)):
        varies = names.isin(d.n.c.loads.dynamic[attr].columns)
        gaps = table["active"].to_numpy() & varies & np.isnan(values)
        d.check("Load", attr, names, gaps, f"has no {attr} {{}}", "Fill the gap.")
    d.compare_with_set_point("Load", table, p, p_set)
    listed, arrays = d.part("Load", table, LOAD, p * sign, q * sign)
    yield listed.join(_shares(d, "Load", table)), arrays


def _aggregators(d: NetworkResults) -> Iterator[Part]:
    if d.n.c[AGGREGATOR].static.empty:
        return
    table = d.attached(AGGREGATOR)
    names, sign = table.index, table["sign"].to_numpy(float)
    p, q = (d.series(AGGREGATOR, attr, names) for attr in ("p_set", "q_set"))
    if d.needs_dispatch and table["active"].any():  # as `n.pf` takes them
        try:
            given = set_points(d.n, d.rows).values()
            p, q = (values.iloc[d.rows][names].to_numpy(float) for values in given)
        except InputError as error:
            d.found.extend(error.problems or [Problem("", None, "p_set", str(error), "")])
    listed, arrays = d.part(AGGREGATOR, table, LOAD, p * sign, q * sign)
    shares = _shares(d, AGGREGATOR, table)
    listed["inverter_mva"] = _inverter_mva(table) * np.abs(sign) * table["active"]

    # Only the homes' demand depends on voltage, and not their PV, battery or stores.
    demand = d.series(AGGREGATOR, "demand", names) * sign * table["active"].to_numpy()
    equipped = (listed["inverter_mva"] > 0) | names.isin(stores(d.n).static["aggregator"])
    apart = (shares[["z_p", "i_p"]].any(axis=1) & equipped).to_numpy()
    rest = (arrays["p"] - demand)[:, apart]
    arrays["p"][:, apart] = demand[:, apart]
    yield listed.join(shares), arrays
    behind = listed[apart].assign(name=names[apart] + " PV and battery", inverter_mva=0.0)
    yield behind, {"p": rest, "q": np.zeros_like(rest)}


def _inverter_mva(table: pd.DataFrame) -> pd.Series:
    """Take each home to have one inverter, rated for the larger of its PV and its battery."""
    pv = table["pv_p_nom_opt"].where(table["pv_p_nom_extendable"], table["pv_p_nom"])
    battery = table["battery_p_nom_opt"].where(
        table["battery_e_nom_extendable"], table["battery_p_nom"]
    )
    return np.fmax(pv, battery.replace(np.inf, 0.0))


def _shares(d: NetworkResults, component: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return how far each load depends on voltage."""
    shares = pd.DataFrame(0.0, table.index, list(SHARES))
    for share, attr in SHARES.items():
        if attr in d.n.c[component].dynamic:
            varies = table.index.to_series().isin(d.n.c[component].dynamic[attr].columns)
            d.found.flag(component, attr, varies, f"has a {attr} that varies", "Give one number.")
        if attr in table:
            shares[share] = np.nan_to_num(d.series(component, attr, table.index)[0]) / 100
    for z, i in (("z_p", "i_p"), ("z_q", "i_q")):
        bad = table["active"] & (shares[z] + shares[i] > 1 + 1e-12)
        fault = f"has a {SHARES[z]} and a {SHARES[i]} that add up to over 100"
        d.found.flag(component, SHARES[z], bad, fault, "Lower them.")
    return shares


def _storage(d: NetworkResults) -> Iterator[Part]:
    for component in ("StorageUnit", "Store"):
        if d.n.c[component].static.empty:
            continue
        table = d.attached(component)
        p_set, q = (d.series(component, attr, table.index) for attr in ("p_set", "q_set"))
        p, sign = d.result(component, "p", table.index, p_set), table["sign"].to_numpy(float)
        d.compare_with_set_point(component, table, p, p_set)
        yield d.part(component, table, FIXED, p * sign, q * sign)


def _ports(d: NetworkResults) -> Iterator[Part]:
    """Read each end of a Link or Process that is at an AC bus."""
    for component in ("Link", "Process"):
        static = d.n.c[component].static
        for port in () if static.empty else static.filter(regex=r"^bus\d+$"):
            table, k = d.attached(component, port), port.removeprefix("bus")
            names = table.index
            gain: Any = -1.0
            if component == "Process":
                gain = d.series(component, f"rate{k}", names)
            elif k != "0":
                gain = d.series(component, "efficiency" + k * (k != "1"), names)
            planned = -gain * d.series(component, "p_set", names)
            p = d.result(component, f"p{k}", names, planned)
            if k == "0":
                d.compare_with_set_point(component, table, p, planned)
            listed, arrays = d.part(component, table, TRANSFER, -p, np.zeros_like(p))
            yield listed.assign(name=names + f" {port}"), arrays
