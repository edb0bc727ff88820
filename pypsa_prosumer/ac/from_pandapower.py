"""A pandapower net as an AC operating point. Branches come from pandapower's own model of them."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.converter import import_pandapower
from pypsa_prosumer.ac.couplers import TIE_Z, solvable
from pypsa_prosumer.ac.injections import static_fields
from pypsa_prosumer.ac.net_checks import (
    OPTIONS,
    installed_tables,
    net_problems,
    rows_problem,
    runpp_defaults,
    support_status,
)
from pypsa_prosumer.ac.net_injections import read_injections, shares_by_bus
from pypsa_prosumer.ac.points import Array, Grid, OperatingPoints
from pypsa_prosumer.errors import InputError, Problem, refuse

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def read_net(net: pandapowerNet, *, q_limits: bool = True) -> tuple[OperatingPoints, Array | None]:
    """Return the net's operating point, and the voltages by node of its last power flow if any.

    `q_limits` is `runpp`'s `enforce_q_lims`, which also cuts an sgen's output back to its limits.
    """
    pp = import_pandapower()
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"Expected a pandapower net, not a {type(net).__name__}. For a PyPSA network use "
            "to_pandapower(n, snapshot) first, or assess_stability(n)."
        )
    refuse(net_problems(net))
    own_gens, own_impedances = net.gen.index, net.impedance.index
    net, ppc, ppci = _internal_model(_plain_copy(net), q_limits)
    shares = shares_by_bus(net, ppc)
    ties = net.switch["z_ohm"].between(0, 2 * TIE_Z * _switch_ohm(net), "right")
    if ties.any():  # Now that each load's shares are read, the buses that they join can be merged.
        net.switch.loc[ties, "z_ohm"] = 0.0
        ppc, ppci = _build(net)

    from pandapower.pypower.idx_brch import F_BUS, SHIFT, T_BUS
    from pandapower.pypower.idx_bus import BS, GS, VM

    nodes, lookup = len(ppci["bus"]), net._pd2ppc_lookups["bus"]
    branch, found = ppci["branch"].real, list[Problem]()
    elements, element = _elements(net, ppc, ppci["internal"]["branch_is"], found)
    # A tcsc stands in as an impedance, but cannot be chosen as an outage under that name.
    stand_ins = (elements["table"] == "impedance") & ~elements["key"].isin(own_impedances)
    element[np.isin(element, np.flatnonzero(stand_ins))] = -1
    table = read_injections(net, own_gens, shares, found)
    table = table[table["node"] < nodes]
    for name in ("shunt", "ward", "xward"):
        values = net[name].filter(["p_mw", "q_mvar", "step", "pz_mw", "qz_mvar"]).astype(float)
        bad, fault = ~np.isfinite(values).all(axis=1), "has a power that is not a number"
        found += rows_problem(net, name, "q_mvar", bad, fault, "Correct it.")
    refuse(found)
    buses = pd.DataFrame(
        {"node": lookup[net.bus.index], "region": net.bus["zone"].to_numpy()}, bus_names(net.bus)
    ).assign(v_nom=net.bus["vn_kv"].to_numpy(float))
    supplied = (buses["node"] < nodes).to_numpy() & net.bus["in_service"].to_numpy(bool)
    if not len(branch):
        raise InputError("The net has no branch in service that a slack supplies. Add one.")
    grid = Grid(
        buses=buses[supplied],
        elements=elements,
        element=element,
        ends=branch[:, [F_BUS, T_BUS]].astype(int),
        y=_admittances(branch, net.sn_mva),
        max_current=_max_currents(net, ppc, ppci),
        shunt=(ppci["bus"][:, GS] + 1j * ppci["bus"][:, BS]) / net.sn_mva,
        base_mva=float(net.sn_mva),
    )
    _join_magnetising(net, grid)

    slack_angle = np.full(nodes, np.nan)
    slack = table.dropna(subset="angle").iloc[::-1]
    slack_angle[slack["node"]] = np.radians(slack["angle"])
    points = OperatingPoints(
        grid=grid,
        injections=table[["table", "key", "name", "node", "role", "behind_meter"]],
        controls=table["controls"].to_numpy(bool)[None],
        **{
            k: table[k].to_numpy(float)[None]
            for k in ("p", "q", "demand", "pv", "q_min", "q_max", "p_max", "weight", "units")
        },
        v_set=ppci["bus"][None, :, VM].real,
        slack_angle=slack_angle[None],
        shift=np.radians(branch[None, :, SHIFT]),
        **static_fields(table, 1),
    )
    stored = None
    if net.converged and net.res_bus.index.equals(net.bus.index):
        results = net.res_bus[supplied]
        stored = np.full(nodes, np.nan, complex)
        stored[grid.buses["node"]] = results["vm_pu"] * np.exp(
            1j * np.radians(results["va_degree"])
        )
    return points, stored


def _join_magnetising(net: pandapowerNet, grid: Grid) -> None:
    """Move the shunts that `to_pandapower` split off transformers back into those branches."""
    if "of_trafo" not in net.shunt:
        return
    shunts = net.shunt[net.shunt["of_trafo"].notna() & net._is_elements["shunt"]]
    kv = net.bus["vn_kv"][shunts["bus"]].to_numpy()
    y = (shunts["p_mw"] - 1j * shunts["q_mvar"]) * shunts["step"] * (kv / shunts["vn_kv"]) ** 2
    key = np.where(grid.elements["table"] == "trafo", grid.elements["key"], np.nan)
    trafo = np.append(key, np.nan)[grid.element].astype(float)
    nodes = net._pd2ppc_lookups["bus"][shunts["bus"].to_numpy(int)]
    for owner, node, value in zip(shunts["of_trafo"], nodes, y / net.sn_mva, strict=True):
        for branch, side in np.argwhere((trafo == owner)[:, None] & (grid.ends == node))[:1]:
            grid.y[branch, 3 * side] += value
            grid.shunt[node] -= value


def _switch_ohm(net: pandapowerNet) -> Array:
    """Return the ohms that are 1 pu on 100 MVA at each switch."""
    return net.bus["vn_kv"][net.switch["bus"]].to_numpy() ** 2 / 100


def _plain_copy(net: pandapowerNet) -> pandapowerNet:
    """Return a copy of the supported tables, with fixed FACTS devices as shunts and impedances."""
    from pandapower.pf.makeYbus_facts import calc_y_svc_pu

    def siemens(device: Any) -> float:
        angle = np.radians(device.thyristor_firing_angle_degree)
        return calc_y_svc_pu(angle, device.x_l_ohm, device.x_cvar_ohm)

    pp, net = import_pandapower(), copy.copy(net)  # A deep copy would take longer than a margin.
    net["_pd2ppc_lookups"] = dict.fromkeys(net["_pd2ppc_lookups"])
    for name in installed_tables().keys() & net.keys():
        net[name] = net[name].copy()
    kv = net.bus["vn_kv"]
    for svc in net.svc[net.svc["in_service"]].itertuples():
        pp.create_shunt(net, svc.bus, siemens(svc) * kv[svc.bus] ** 2, name=svc.name)
    for tcsc in net.tcsc[net.tcsc["in_service"]].itertuples():
        x = net.sn_mva / (siemens(tcsc) * kv[tcsc.from_bus] ** 2)
        pp.create_impedance(net, tcsc.from_bus, tcsc.to_bus, 0.0, x, net.sn_mva, name=tcsc.name)
    for name in installed_tables():
        if name in net and (support_status(name) != "handled" or name in ("svc", "tcsc")):
            net[name] = net[name].iloc[:0]
    # pandapower divides by the impedance of a transformer.
    net.trafo["vk_percent"] = net.trafo["vk_percent"].replace(0.0, 1e-12)
    options = net.get("user_pf_options", {}).items()
    net["user_pf_options"] = {k: v for k, v in options if support_status(OPTIONS, k) == "handled"}
    return net


def _internal_model(
    net: pandapowerNet, q_limits: bool
) -> tuple[pandapowerNet, dict[str, Any], dict[str, Any]]:
    """Build the bus-branch model that `runpp` would solve. This changes the net."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options

    ours = {"init": "flat", "numba": False, "lightsim2grid": False}
    ours |= {"enforce_q_lims": q_limits, "distributed_slack": False}
    _init_runpp_options(net, **runpp_defaults() | ours, passed_parameters=ours)
    _add_auxiliary_elements(net)  # The two ends of each dcline, as gens.
    return net, *_build(net)


def _build(net: pandapowerNet) -> tuple[dict[str, Any], dict[str, Any]]:
    from pandapower.pd2ppc import _pd2ppc

    try:
        return _pd2ppc(net)
    except (UserWarning, FloatingPointError, ValueError) as error:
        raise InputError(f"pandapower cannot model the net: {error}") from error


def _admittances(branch: Array, base_mva: float) -> Array:
    """Return the branches' admittances, laid out as `Grid.y`."""
    from pandapower.pypower.idx_brch import BR_R, BR_R_ASYM, BR_X, BR_X_ASYM, SHIFT
    from pandapower.pypower.makeYbus import branch_vectors

    branch = branch.copy()
    forward = branch[:, BR_R] + 1j * branch[:, BR_X]
    backward = forward + branch[:, BR_R_ASYM] + 1j * branch[:, BR_X_ASYM]
    forward, backward = solvable(np.array([forward, backward]), base_mva)
    for z, columns in ((forward, [BR_R, BR_X]), (backward - forward, [BR_R_ASYM, BR_X_ASYM])):
        branch[:, columns] = np.column_stack([z.real, z.imag])
    branch[:, SHIFT] = 0.0
    y11, y00, y01, y10 = branch_vectors(branch, len(branch))
    return np.column_stack([y00, y01, y10, y11])


def _max_currents(net: pandapowerNet, ppc: dict[str, Any], ppci: dict[str, Any]) -> Array:
    """Return the per-unit current at each branch end at which `loading_percent` is 100."""
    from pandapower.pypower.idx_brch import F_BUS, T_BUS
    from pandapower.pypower.idx_bus import BASE_KV

    def columns(table: str, *attrs: str) -> Array:
        return net[table][list(attrs)].to_numpy(float)

    # In MVA for each kV, which is √3 times the current in kA.
    limits = np.full((len(ppc["branch"]), 2), np.inf)
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        if name == "line":
            rating = columns(name, "max_i_ka", "df", "parallel").prod(axis=1, keepdims=True)
            limits[first:last] = np.sqrt(3) * rating
        elif name == "trafo":
            rating = columns(name, "sn_mva", "df", "parallel").prod(axis=1, keepdims=True)
            limits[first:last] = rating / columns(name, "vn_hv_kv", "vn_lv_kv")
        elif name == "trafo3w":  # The first winding leads to the star point, and the others away.
            for k, side in enumerate(("hv", "mv", "lv")):
                rows = first + k * len(net[name]) + np.arange(len(net[name]))
                rating, kv = columns(name, f"sn_{side}_mva", f"vn_{side}_kv").T
                limits[rows, min(k, 1)] = rating / kv
    limits = limits[ppci["internal"]["branch_is"]]
    kv = ppci["bus"][:, BASE_KV].real[ppci["branch"][:, [F_BUS, T_BUS]].real.astype(int)]
    return np.where(limits > 0, limits * kv / net.sn_mva, np.inf)


def bus_names(bus: pd.DataFrame) -> pd.Index:
    """Return the buses' names if they are unique, and otherwise their index."""
    names = pd.Index(bus["name"].tolist(), name="bus")
    return names if names.is_unique and not names.hasnans else bus.index.rename("bus")


def _elements(
    net: pandapowerNet, ppc: dict[str, Any], used: Array, found: list[Problem]
) -> tuple[pd.DataFrame, Array]:
    """Return the branch elements that are in service, and the element of each branch in use."""
    from pandapower.pypower.idx_brch import BR_B, BR_G, BR_R, BR_X, SHIFT, TAP

    values = ppc["branch"][:, [BR_R, BR_X, BR_G, BR_B, TAP, SHIFT]].real
    unusable = used & ~np.isfinite(values).all(axis=1)
    element, parts, count = np.full(len(used), -1), [], 0
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        if name == "switch":
            continue
        table = net[name]
        row = np.arange(last - first) % len(table)
        bad = np.isin(np.arange(len(table)), row[unusable[first:last]])
        fault = "has an impedance or a tap that is not a number"
        found += rows_problem(net, name, "x", bad, fault, "Correct it.")
        if name in ("line", "trafo", "trafo3w", "impedance"):
            element[first:last] = count + row
            count += len(table)
            columns = {"name": table["name"], "circuits": table.get("parallel", 1)}
            parts.append(pd.DataFrame(columns).assign(table=name, key=table.index))
    listed = (
        pd.concat(parts) if parts else pd.DataFrame(columns=["name", "circuits", "table", "key"])
    )
    return listed, element[used]
