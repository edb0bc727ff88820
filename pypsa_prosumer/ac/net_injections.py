"""What a pandapower net injects at its nodes, read as `runpp` reads it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac import behind_meter
from pypsa_prosumer.ac.injections import SHARES
from pypsa_prosumer.ac.net_checks import rows_problem
from pypsa_prosumer.ac.points import FIXED, GENERATION, LOAD, TRANSFER, Array
from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.errors import Problem

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MW = "Give it in MW, or leave it empty."


def shares_by_bus(net: pandapowerNet, ppc: dict[str, Any]) -> pd.DataFrame:
    """Return how power depends on voltage. runpp applies its loads' mean to all of a bus."""
    from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q

    # The lookup leads to the nodes in use, which `ppc` has in the same order.
    nodes = ppc["bus"][net._pd2ppc_lookups["bus"][net.bus.index]].real
    return pd.DataFrame(nodes[:, [CID_P, CZD_P, CID_Q, CZD_Q]], net.bus.index, list(SHARES))


def read_injections(
    net: pandapowerNet, own_gens: pd.Index, shares: pd.DataFrame, found: list[Problem]
) -> pd.DataFrame:
    """Return a table of all elements that inject power, with generators first."""
    from pandapower.pypower.idx_gen import GEN_BUS, QMAX, QMIN

    def column(name: str, attr: str, default: float) -> pd.Series:
        values = net[name].get(attr, pd.Series(default, net[name].index))
        return pd.to_numeric(values).astype(float).fillna(default)

    def scaled(name: str, *attrs: str) -> Array:
        values = [net[name][attr].to_numpy(float) for attr in attrs]
        return np.sum(values, axis=0) * net[name]["scaling"].to_numpy(float)

    def output(name: str) -> pd.Series:
        p = net[name]["p_mw"].astype(float)
        if net._options["enforce_p_lims"]:
            p = p.clip(column(name, "min_p_mw", -np.inf), column(name, "max_p_mw", np.inf))
        return p * net[name]["scaling"]

    def plant(name: str) -> dict[str, Any]:
        scaling = column(name, "scaling", 1).abs()  # which runpp applies after the limit
        return {
            "weight": column(name, "slack_weight", 0),
            "units": column(name, "units_on", 1),
            "p_max": column(name, "max_p_mw", np.inf).where(scaling > 0, 0.0) * scaling,
        }

    # pandapower has worked out the limits of gens, from capability curves where they have any.
    gen_limits = np.full((len(net.gen), 2), np.nan)
    if "gen" in net._gen_order:
        first, last = net._gen_order["gen"]
        gen_limits[net._is_elements["gen"]] = net._ppc["gen"][first:last, [QMIN, QMAX]].real
    gen_limits = np.where(np.abs(gen_limits) < 1e9, gen_limits, [-np.inf, np.inf])
    motor = net.motor["pn_mech_mw"] * net.motor["loading_percent"] / net.motor["efficiency_percent"]
    motor = motor.astype(float) * net.motor["scaling"]
    is_port = net.sgen["type"].isin(["Link", "Process"]).to_numpy(bool)  # From `to_pandapower`.
    parts: dict[str, dict[str, Any]] = {
        "ext_grid": {
            "role": FIXED,
            "controls": True,
            "angle": net.ext_grid["va_degree"] * bool(net._options["calculate_voltage_angles"]),
            "q_min": column("ext_grid", "min_q_mvar", -np.inf),
            "q_max": column("ext_grid", "max_q_mvar", np.inf),
            **plant("ext_grid"),
        },
        "gen": {
            "role": np.where(net.gen.index.isin(own_gens), GENERATION, TRANSFER),
            "p": output("gen"),
            "controls": True,
            "angle": np.where(net.gen["slack"], 0.0, np.nan),
            "q_min": gen_limits[:, 0],
            "q_max": gen_limits[:, 1],
            **plant("gen"),
        },
        "sgen": {
            "role": np.select(
                [is_port, is_shedding(net.sgen["type"])], [TRANSFER, LOAD], GENERATION
            ),
            "p": output("sgen"),
            "q": _sgen_q(net) * net.sgen["scaling"],
            "inverter_mva": column("sgen", "inverter_mva", 0),
            **plant("sgen"),
        },
        "motor": {
            "role": LOAD,
            "p": -motor,
            "q": -motor * np.tan(np.arccos(net.motor["cos_phi"].astype(float))),
        },
    }
    for name, role in (("load", LOAD), ("storage", FIXED)):
        parts[name] = {"role": role, "p": -scaled(name, "p_mw"), "q": -scaled(name, "q_mvar")}
    for name in ("ward", "xward"):
        parts[name] = {"role": FIXED, "p": -net[name]["ps_mw"], "q": -net[name]["qs_mvar"]}
    parts["load"]["inverter_mva"] = column("load", "inverter_mva", 0)
    parts["xward"]["weight"] = column("xward", "slack_weight", 0)
    for name, role, sign in (("asymmetric_load", LOAD, -1), ("asymmetric_sgen", GENERATION, 1)):
        p = scaled(name, "p_a_mw", "p_b_mw", "p_c_mw")
        q = scaled(name, "q_a_mvar", "q_b_mvar", "q_c_mvar")
        parts[name] = {"role": role, "p": sign * p, "q": sign * q}

    defaults = dict.fromkeys(("p", "q", "q_min", "q_max", "weight", "inverter_mva", *SHARES), 0.0)
    defaults |= {"demand": 0.0, "pv": 0.0, "p_max": np.inf, "units": 1.0, "angle": np.nan}
    defaults |= {"controls": False}
    tables = []
    for name, columns in parts.items():
        if len(net[name]):
            node = net._pd2ppc_lookups["bus"][net[name]["bus"].to_numpy(int)]
            table = pd.DataFrame(defaults | columns, net[name].index)
            table = table.assign(table=name, key=table.index, name=net[name]["name"], node=node)
            table = table.assign(**_behind_meter(net, name, table["p"], found))
            used = net._is_elements[name]
            if name not in ("ext_grid", "gen"):
                table[list(SHARES)] = shares.loc[net[name]["bus"]].to_numpy()
            found += _problems(net, name, table, used)
            if name in ("gen", "sgen"):  # Stopped ones are listed too, with no unit running.
                table.loc[~used, list(defaults)] = list(
                    (defaults | {"units": 0.0, "p_max": 0.0}).values()
                )
                used = np.ones(len(table), bool)
            tables.append(table[used])
    if "xward" in net._gen_order:  # Each has a voltage source at a node of its own.
        source = net._ppc["gen"][slice(*net._gen_order["xward"]), GEN_BUS].real.astype(int)
        held = {"role": FIXED, "controls": True, "q_min": -np.inf, "q_max": np.inf, "node": source}
        listed = {"table": "xward", "key": -1, "name": None, "behind_meter": False}
        tables.append(pd.DataFrame(defaults | held | listed))
    table = pd.concat(tables, ignore_index=True)
    return table.assign(p_max=np.maximum(table["p_max"], table["p"]))


def _behind_meter(
    net: pandapowerNet, name: str, p: pd.Series, found: list[Problem]
) -> dict[str, Any]:
    """Return the `behind_meter`, `demand` and `pv` of the elements in one table of the net."""
    table = net[name]
    marked = behind_meter.is_marked(table)
    if name == "load":
        given = table.reindex(columns=["behind_meter_mw", "pv_mw"])
        numbers = given.apply(pd.to_numeric, errors="coerce").astype(float)
        for attr in given:
            bad = given[attr].notna() & ~np.isfinite(numbers[attr])
            found += rows_problem(net, name, attr, bad, f"has a {attr} that is not a number", _MW)
        pv = numbers["pv_mw"].fillna(0.0) * table["scaling"]
        supplied = (numbers["behind_meter_mw"] * table["scaling"]).fillna(pv.where(pv != 0))
        demand = (p - supplied).fillna(0.0)
        return {"behind_meter": marked | supplied.notna(), "demand": demand, "pv": pv}
    if name not in ("gen", "sgen", "asymmetric_sgen"):
        return {"behind_meter": marked}

    kind, v_nom = table["type"], net.bus["vn_kv"][table["bus"]].to_numpy(float)
    stated = table.reindex(columns=[behind_meter.COLUMN]).notna().to_numpy()[:, 0]
    # A gen of type "PV" may be so called because it holds its voltage, so it has to be marked.
    by_type = ~stated & (name != "gen")
    solar = behind_meter.is_solar(kind)
    if not (solar.any() or stated.any()):  # There is nothing else that a pattern could mean by PV.
        solar = behind_meter.is_unnamed(kind)
    rooftop = marked | (by_type & behind_meter.is_rooftop_pv(kind, v_nom))
    return {"behind_meter": rooftop, "pv": p.where(marked | (by_type & solar), 0.0)}


def _sgen_q(net: pandapowerNet) -> pd.Series:
    """Return the sgens' reactive power before scaling, within any limits that are enforced."""
    from pandapower.build_gen import _calculate_qmin_qmax_from_q_capability_characteristics

    q = net.sgen["q_mvar"].astype(float)
    if not net._options["enforce_q_lims"]:
        return q
    limits = net.sgen.reindex(columns=["min_q_mvar", "max_q_mvar"]).astype(float)
    if "q_capability_characteristic" in net and net.sgen["reactive_capability_curve"].any():
        limits.update(_calculate_qmin_qmax_from_q_capability_characteristics(net, "sgen"))
    return q.clip(limits["min_q_mvar"], limits["max_q_mvar"])


def _problems(net: pandapowerNet, name: str, table: pd.DataFrame, used: Array) -> Iterator[Problem]:
    faults = {
        "p_mw": (~np.isfinite(table[["p", "q"]].to_numpy(float)).all(axis=1), "a power that is"),
        "const_z_p_percent": (
            table[list(SHARES)].isna().any(axis=1),
            "const_z or const_i at its bus that is",
        ),
    }
    for attr, (bad, what) in faults.items():
        yield from rows_problem(
            net, name, attr, used & bad, f"has {what} not a number", "Correct it."
        )
    for attr, bad, fault in (
        ("min_q_mvar", table["q_min"] > table["q_max"], "has a min_q_mvar above its max_q_mvar"),
        ("slack_weight", table["weight"] < 0, "has a negative slack_weight"),
        ("inverter_mva", table["inverter_mva"] < 0, "has a negative inverter_mva"),
    ):
        yield from rows_problem(net, name, attr, used & bad, fault, "Correct it.")
