"""A pandapower net as an AC operating point. Branches come from pandapower's own model of them."""

from __future__ import annotations

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.converter import import_pandapower
from pypsa_prosumer.grid.points import (
    FIXED,
    GENERATION,
    LOAD,
    TRANSFER,
    Array,
    Grid,
    OperatingPoints,
)

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "switch", "shunt", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "load", "motor", "storage", "dcline"),
    *("asymmetric_load", "asymmetric_sgen", "controller"),
}
_OPTIONS = (
    "trafo_model",
    "switch_rx_ratio",
    "neglect_open_switch_branches",
    "trafo3w_losses",
    "consider_line_temperature",
)


def read_net(net: pandapowerNet) -> tuple[OperatingPoints, Array | None]:
    """Return the net's operating point, and the voltages by node of its last power flow if any."""
    pp = import_pandapower()
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(
            f"Expected a pandapower net, not a {type(net).__name__}. For a PyPSA network use "
            "to_pandapower(n, snapshot) first, or assess_stability(n)."
        )
    _refuse_unmodelled(net)
    own_gens = net.gen.index
    net, ppc, ppci = _internal_model(net)

    from pandapower.pypower.idx_brch import F_BUS, SHIFT, T_BUS
    from pandapower.pypower.idx_bus import BS, GS, VM
    from pandapower.pypower.makeYbus import branch_vectors

    nodes, lookup = len(ppci["bus"]), net._pd2ppc_lookups["bus"]
    branch = ppci["branch"].real.copy()
    shift = np.radians(branch[:, SHIFT])
    branch[:, SHIFT] = 0.0
    elements, element = _elements(net, ppc, ppci["internal"]["branch_is"])
    y11, y00, y01, y10 = branch_vectors(branch, len(branch))
    buses = pd.DataFrame(
        {"node": lookup[net.bus.index], "region": net.bus["zone"].to_numpy()}, _bus_names(net.bus)
    )
    supplied = (buses["node"] < nodes).to_numpy() & net.bus["in_service"].to_numpy(bool)
    if not len(branch):
        raise InputError("The net has no branch in service that a slack supplies. Add one.")
    grid = Grid(
        buses=buses[supplied],
        elements=elements,
        element=element,
        ends=branch[:, [F_BUS, T_BUS]].astype(int),
        y=np.column_stack([y00, y01, y10, y11]),
        shunt=(ppci["bus"][:, GS] + 1j * ppci["bus"][:, BS]) / net.sn_mva,
        base_mva=float(net.sn_mva),
    )

    table = _injections(net, own_gens)
    table = table[table["node"] < nodes]
    slack_angle = np.full(nodes, np.nan)
    slack = table.dropna(subset="angle").iloc[::-1]
    slack_angle[slack["node"]] = np.radians(slack["angle"])
    points = OperatingPoints(
        grid=grid,
        injections=table[["table", "key", "name", "node", "role"]],
        controls=table["controls"].to_numpy(bool)[None],
        **{
            k: table[k].to_numpy(float)[None]
            for k in ("p", "q", "q_min", "q_max", "weight", "units")
        },
        v_set=ppci["bus"][None, :, VM].real,
        slack_angle=slack_angle[None],
        shift=shift[None],
    )
    stored = None
    if net.converged and net.res_bus.index.equals(net.bus.index):
        results = net.res_bus[supplied]
        stored = np.full(nodes, np.nan, complex)
        stored[grid.buses["node"]] = results["vm_pu"] * np.exp(
            1j * np.radians(results["va_degree"])
        )
    return points, stored


def _refuse(net: pandapowerNet, table: str, bad: Any, fault: str) -> None:
    keys = net[table].index[np.asarray(bad, bool)]
    if len(keys):
        name = net[table].at[keys[0], "name"] if "name" in net[table] else None
        called = f" ({name!r})" if isinstance(name, str) and name else ""
        raise InputError(f"The net's {table} {keys[0]}{called} {fault}")


def _refuse_unmodelled(net: pandapowerNet) -> None:
    for name, table in net.items():
        is_element = isinstance(table, pd.DataFrame) and "in_service" in table
        if is_element and name not in _MODELLED and not name.startswith(("_", "res_")):
            advice = "a gen with p_mw=0 and reactive limits" if name in ("svc", "ssc") else "others"
            _refuse(
                net,
                name,
                table["in_service"],
                f"is of a kind that is not modelled. Replace it by {advice}, or take it out of "
                "service.",
            )
    varies = net.load.filter(regex="^const_[zi]").fillna(0).ne(0).any(axis=1)
    _refuse(
        net,
        "load",
        varies & net.load["in_service"] & net.user_pf_options.get("voltage_depend_loads", True),
        "depends on voltage, but only constant power is modelled. Set its const_z and const_i "
        "shares to 0, or use a shunt for the constant impedance.",
    )
    if not (net.ext_grid["in_service"].any() or (net.gen["slack"] & net.gen["in_service"]).any()):
        raise InputError("The net has no slack. Add an ext_grid, or set slack=True on a gen.")


def _internal_model(net: pandapowerNet) -> tuple[pandapowerNet, dict[str, Any], dict[str, Any]]:
    """Build, on a copy, the bus-branch model that `runpp` would solve."""
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    net = copy.deepcopy(net)
    chosen = {key: value for key, value in net.user_pf_options.items() if key in _OPTIONS}
    options = {"trafo_model": "t", "numba": False, "lightsim2grid": False} | chosen
    _init_runpp_options(
        net,
        algorithm="nr",
        calculate_voltage_angles=True,
        init="flat",
        max_iteration="auto",
        tolerance_mva=1e-8,
        trafo_loading="current",
        enforce_p_lims=False,
        enforce_q_lims=True,
        check_connectivity=True,
        voltage_depend_loads=False,
        **options,
    )
    _add_auxiliary_elements(net)  # The two ends of each dcline, as gens.
    try:
        return net, *_pd2ppc(net)
    except (UserWarning, FloatingPointError) as error:
        raise InputError(f"pandapower cannot model the net: {error}") from error


def _bus_names(bus: pd.DataFrame) -> pd.Index:
    """Return the buses' names if they tell them apart, and else their index."""
    names = pd.Index(bus["name"].tolist(), name="bus")
    return names if names.is_unique and not names.hasnans else bus.index.rename("bus")


def _elements(net: pandapowerNet, ppc: dict[str, Any], used: Array) -> tuple[pd.DataFrame, Array]:
    """Return the branch elements that are in service, and the element of each branch in use."""
    from pandapower.pypower.idx_brch import BR_B, BR_R, BR_X, TAP

    values = ppc["branch"][:, [BR_R, BR_X, BR_B, TAP]].real
    unusable = used & (~np.isfinite(values).all(axis=1) | ~values[:, :2].any(axis=1))
    element, parts, count = np.full(len(used), -1), [], 0
    for name, (first, last) in net._pd2ppc_lookups["branch"].items():
        if name in ("line", "trafo", "trafo3w", "impedance"):
            table = net[name]
            row = np.arange(last - first) % len(table)
            bad = np.isin(np.arange(len(table)), row[unusable[first:last]])
            _refuse(net, name, bad, "has an impedance that is zero or not a number. Correct it.")
            element[first:last] = count + row
            count += len(table)
            columns = {"name": table["name"], "circuits": table.get("parallel", 1)}
            parts.append(pd.DataFrame(columns).assign(table=name, key=table.index))
    listed = (
        pd.concat(parts) if parts else pd.DataFrame(columns=["name", "circuits", "table", "key"])
    )
    return listed, element[used]


def _injections(net: pandapowerNet, own_gens: pd.Index) -> pd.DataFrame:
    """List what injects power, with generators first."""
    from pandapower.pypower.idx_gen import GEN_BUS, QMAX, QMIN

    def column(name: str, attr: str, default: float) -> pd.Series:
        values = net[name].get(attr, pd.Series(default, net[name].index))
        return pd.to_numeric(values).astype(float).fillna(default)

    def scaled(name: str, *attrs: str) -> pd.Series:
        return net[name][list(attrs)].astype(float).sum(axis=1, skipna=False) * net[name]["scaling"]

    def plant(name: str) -> dict[str, Any]:
        return {"weight": column(name, "slack_weight", 0), "units": column(name, "units_on", 1)}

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
            "angle": net.ext_grid["va_degree"],
            "q_min": column("ext_grid", "min_q_mvar", -np.inf),
            "q_max": column("ext_grid", "max_q_mvar", np.inf),
            **plant("ext_grid"),
        },
        "gen": {
            "role": np.where(net.gen.index.isin(own_gens), GENERATION, TRANSFER),
            "p": scaled("gen", "p_mw"),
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
            "p": scaled("sgen", "p_mw"),
            "q": scaled("sgen", "q_mvar"),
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
    for name, role, sign in (("asymmetric_load", LOAD, -1), ("asymmetric_sgen", GENERATION, 1)):
        p = scaled(name, "p_a_mw", "p_b_mw", "p_c_mw")
        q = scaled(name, "q_a_mvar", "q_b_mvar", "q_c_mvar")
        parts[name] = {"role": role, "p": sign * p, "q": sign * q}

    defaults = dict.fromkeys(("p", "q", "q_min", "q_max", "weight"), 0.0)
    defaults |= {"units": 1.0, "controls": False, "angle": np.nan}
    tables = []
    for name, columns in parts.items():
        if len(net[name]):
            node = net._pd2ppc_lookups["bus"][net[name]["bus"].to_numpy(int)]
            table = pd.DataFrame(defaults | columns, net[name].index)
            table = table.assign(table=name, key=table.index, name=net[name]["name"], node=node)
            used = net._is_elements[name]
            finite = np.isfinite(table[["p", "q"]].to_numpy(float)).all(axis=1)
            _refuse(net, name, used & ~finite, "has a power that is not a number. Correct it.")
            crossed = table["q_min"] > table["q_max"]
            _refuse(net, name, used & crossed, "has a min_q_mvar above its max_q_mvar.")
            _refuse(net, name, used & (table["weight"] < 0), "has a negative slack_weight.")
            if name in ("gen", "sgen"):  # Stopped ones are listed too, with no unit running.
                table.loc[~used, list(defaults)] = list((defaults | {"units": 0.0}).values())
                used = np.ones(len(table), bool)
            tables.append(table[used])
    if "xward" in net._gen_order:  # Each has a voltage source at a node of its own.
        source = net._ppc["gen"][slice(*net._gen_order["xward"]), GEN_BUS].real.astype(int)
        held = {"role": FIXED, "controls": True, "q_min": -np.inf, "q_max": np.inf, "node": source}
        tables.append(pd.DataFrame(defaults | held).assign(table="xward", key=-1, name=None))
    return pd.concat(tables, ignore_index=True)
