"""What a PyPSA network's loads, prosumers, storage and links inject at its AC buses."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.behind_meter import is_home_storage, is_marked
from pypsa_prosumer.ac.dispatch import NetworkResults, Part
from pypsa_prosumer.ac.points import FIXED, LOAD, TRANSFER, Array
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
    """Return the injections of all components but the generators."""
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
    listed["behind_meter"] = is_marked(table) | is_home_storage(table["carrier"])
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
    pv_p_nom, battery_p_nom = _sizes(table)
    # Each home is taken to have one inverter, rated for the larger of its PV and its battery.
    inverter = np.fmax(pv_p_nom, battery_p_nom.replace(np.inf, 0.0))
    listed["inverter_mva"] = inverter * np.abs(sign) * table["active"]

    has_storage = (battery_p_nom > 0) | table["battery_e_nom_extendable"]
    has_storage |= names.isin(stores(d.n).static["aggregator"])
    # With nothing behind the meter, all that it shows is demand, even if that is a `p_set`.
    listed["behind_meter"] = has_storage | (pv_p_nom > 0) | table["pv_p_nom_extendable"]
    in_use = (listed["behind_meter"] & table["active"]).to_numpy()
    demand = np.where(in_use, d.series(AGGREGATOR, "demand", names) * sign, 0.0)
    rest = np.where(in_use, arrays["p"] - demand, 0.0)
    pv = np.where(in_use, _pv_output(d, pv_p_nom, has_storage.to_numpy(), rest), 0.0)

    # Only the homes' demand depends on voltage, so there the rest is an injection of its own.
    apart = shares[["z_p", "i_p"]].any(axis=1).to_numpy() & listed["behind_meter"].to_numpy()
    arrays["p"][:, apart] = demand[:, apart]
    metered = listed.assign(behind_meter=listed["behind_meter"] & ~apart)
    yield metered.join(shares), arrays | {"demand": demand * ~apart, "pv": pv * ~apart}
    yield (
        listed[apart].assign(name=names[apart] + " PV and battery", inverter_mva=0.0),
        {"p": rest[:, apart], "q": np.zeros_like(rest[:, apart]), "pv": pv[:, apart]},
    )


def _sizes(table: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
    """Return the MW of each aggregator's PV and of its battery, whether given or chosen."""
    pv = table["pv_p_nom_opt"].where(table["pv_p_nom_extendable"], table["pv_p_nom"])
    battery = table["battery_p_nom_opt"].where(
        table["battery_e_nom_extendable"], table["battery_p_nom"]
    )
    return pv, battery


def _pv_output(d: NetworkResults, pv_p_nom: pd.Series, has_storage: Array, rest: Array) -> Array:
    """Return the aggregators' PV output. `rest` is all that they supply behind the meter."""
    names = pv_p_nom.index
    available = pv_p_nom.to_numpy(float) * d.series(AGGREGATOR, "pv_p_max_pu", names)
    solved = d.result(AGGREGATOR, "pv_p", names, available)
    return np.where(has_storage, solved, np.clip(rest, 0.0, available))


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
        listed, arrays = d.part(component, table, FIXED, p * sign, q * sign)
        listed["behind_meter"] = is_marked(table) | is_home_storage(table["carrier"])
        yield listed, arrays


def _ports(d: NetworkResults) -> Iterator[Part]:
    """Yield the injections at each end of a Link or Process that is at an AC bus."""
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
