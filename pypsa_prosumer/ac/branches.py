"""A PyPSA network's AC buses, branches and shunts in per unit, read without changing it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.ac.couplers import solvable
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.points import Array, Grid, two_ports
from pypsa_prosumer.errors import Problem, refuse

BASE_MVA = 100.0
_STOCHASTIC = Problem(
    "Network",
    None,
    "scenarios",
    "The network is stochastic, and an AC study needs one dispatch.",
    "Select a scenario with n.get_scenario(name).",
)


@dataclass(frozen=True)
class Passive:
    """The passive part of a network. Impedances `z` and admittances `y` are complex, per unit.

    Lines and transformers have the columns node0, node1, z, y, circuits, rating and active.
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    transformers: pd.DataFrame  # also tap0, tap1, shift and is_t
    shunts: pd.DataFrame  # node, y, active


def active_assets(n: pypsa.Network, component: str, period: Any) -> pd.Series:
    """Return which assets are active, in an investment period if there is one."""
    first = 0 if period is None else (n.snapshots.get_level_values(0) == period).argmax()
    assets = Assets(n, component, [first])
    return pd.Series(assets.active()[0], assets.columns)


def read_passive(n: pypsa.Network, period: Any, found: Findings) -> Passive:
    """Return the AC buses, branches and shunts, and add their problems to `found`.

    Raises `InputError` at once only if the network has scenarios or no AC branch.
    """
    if n.has_scenarios:
        refuse([*found, _STOCHASTIC])
    buses = _ac_buses(n)
    lines = _lines(n, _between(n, "Line", buses, period, found), buses)
    transformers = _transformers(n, _between(n, "Transformer", buses, period, found), found)
    branches = {"Line": lines, "Transformer": transformers}
    used = np.vstack([t.loc[t["active"], ["node0", "node1"]] for t in branches.values()])
    if not len(used):
        links = " Links only transport power and have no impedance." * (len(n.c.links.static) > 0)
        cause = (
            "The network has no active Line or Transformer between AC buses, so it has no AC "
            f"power flow to study.{links}"
        )
        remedy = "Add lines with their impedances, or study dispatch only."
        refuse([*found, Problem("Line", None, "x", cause, remedy)])
    unrated = ~buses["v_nom"].between(0, np.inf, "neither") & np.isin(np.arange(len(buses)), used)
    found.flag("Bus", "v_nom", unrated, "has no usable v_nom", "Give its nominal voltage in kV.")
    _check_impedances(branches, unrated.to_numpy(), found)
    z = np.concatenate([t["z"].where(t["active"]).to_numpy(complex) for t in branches.values()])
    for table, part in zip(
        branches.values(), np.split(solvable(z, BASE_MVA), [len(lines)]), strict=True
    ):
        table["z"] = np.where(table["active"], part, table["z"])
    return Passive(buses, lines, transformers, _shunts(n, buses, period, found))


def _check_impedances(branches: dict[str, pd.DataFrame], unrated: Array, found: Findings) -> None:
    any_given = any((t["active"] & (t["z"] != 0)).any() for t in branches.values())
    for component, table in branches.items():
        sound = np.isfinite(table["z"]) & np.isfinite(table["y"])
        bad = table["active"] & ~sound & ~unrated[table["node0"]]
        found.flag(component, "x", bad, "has an r, x, g or b that is not a number", "Correct it.")
        meaning = "so it is taken for a closed coupler" if any_given else "like every other branch"
        found.flag(
            component,
            "x",
            table["active"] & (table["z"] == 0),
            f"has no impedance, {meaning}",
            "Give it x and r, or a type (and a line its length)"
            + (", unless it is one." if any_given else "."),
            refused=not any_given,
        )


def _shunts(n: pypsa.Network, buses: pd.DataFrame, period: Any, found: Findings) -> pd.DataFrame:
    table = attached(n, "ShuntImpedance", "bus", buses.index, period, found)
    y = (table["g"] + 1j * table["b"]) * buses["v_nom"].to_numpy()[table["node"]] ** 2 / BASE_MVA
    bad = table["active"] & ~np.isfinite(table["g"] + table["b"])
    found.flag("ShuntImpedance", "b", bad, "has a g or b that is not a number", "Correct it.")
    return table[["node", "active"]].assign(y=y)


def attached(
    n: pypsa.Network, component: str, port: str, buses: pd.Index, period: Any, found: Findings
) -> pd.DataFrame:
    """Return the assets whose `port` is at one of `buses`, with its `node`."""
    static, active = n.c[component].static, active_assets(n, component, period)
    unknown = active & ~static[port].isin(n.c.buses.static.index)
    if port not in ("bus", "bus0", "bus1"):  # A further port may be left open.
        unknown &= static[port].notna() & (static[port] != "")
    found.flag(component, port, unknown, f"has a {port} that is not in n.buses", "Add that bus.")
    table = static.assign(active=active, node=buses.get_indexer(static[port]))
    return table[table["node"] >= 0]


def _ac_buses(n: pypsa.Network) -> pd.DataFrame:
    """Return the buses of carrier AC, and any others on a line or transformer that are not DC."""
    buses = n.c.buses.static
    ends = [n.c[c].static[end] for c in ("Line", "Transformer") for end in ("bus0", "bus1")]
    wired = buses.index.isin(pd.concat(ends))
    buses = buses[buses["carrier"].isin(["AC", ""]) | (wired & (buses["carrier"] != "DC"))]
    region = buses.get("region")
    return buses[["v_nom", "x", "y", "v_mag_pu_min", "v_mag_pu_max"]].assign(region=region)


def _between(
    n: pypsa.Network, component: str, buses: pd.DataFrame, period: Any, found: Findings
) -> pd.DataFrame:
    """Return the branches between AC buses, with their nodes."""
    table = n.c[component].static.assign(active=active_assets(n, component, period))
    for side in "01":
        port = f"bus{side}"
        unknown = table["active"] & ~table[port].isin(n.c.buses.static.index)
        found.flag(
            component, port, unknown, f"has a {port} that is not in n.buses", "Add that bus."
        )
        table["active"] &= ~unknown
        table[f"node{side}"] = buses.index.get_indexer(table[port])
    ac0, ac1 = table["node0"] >= 0, table["node1"] >= 0
    mixed = table["active"] & (ac0 != ac1)
    found.flag(component, "bus1", mixed, "joins an AC bus to a DC bus", "Use a Link.")
    table = table[ac0 & ac1].copy()
    typed = table["type"] != ""
    unknown = typed & ~table["type"].isin(n.c[f"{component}Type"].static.index)
    fault = f"has a type that is not in n.{component.lower()}_types"
    found.flag(component, "type", unknown & table["active"], fault, "Add it there.")
    # Placeholder values keep an unknown type from being reported again as a missing impedance.
    table.loc[unknown, ["type", "x", "s_nom"]] = ["", 1.0, 1.0]
    typed &= ~unknown
    table["active"] &= ~(typed & (table["num_parallel"] == 0))
    table["circuits"] = np.floor(table["num_parallel"].fillna(1) + 1e-9).clip(lower=1).astype(int)
    built = table["s_nom_extendable"] & (table["s_nom_opt"] > 0)
    return table.assign(rating=table["s_nom_opt"].where(built, table["s_nom"]))


def _types(n: pypsa.Network, component: str, table: pd.DataFrame) -> pd.DataFrame:
    """Return each branch's standard type: a row of NaN if it has none."""
    return n.c[f"{component}Type"].static.reindex(table["type"]).set_axis(table.index)


_KEPT = ["node0", "node1", "circuits", "rating", "active"]


def _lines(n: pypsa.Network, table: pd.DataFrame, buses: pd.DataFrame) -> pd.DataFrame:
    kind, untyped = _types(n, "Line", table), table["type"] == ""
    length, parallel = table["length"], table["num_parallel"].replace(0, 1)
    r = table["r"].where(untyped, kind["r_per_length"] * length / parallel)
    x = table["x"].where(untyped, kind["x_per_length"] * length / parallel)
    charging = 2e-9 * np.pi * kind["f_nom"] * kind["c_per_length"] * length * parallel
    y = table["g"] + 1j * table["b"].where(untyped, charging)
    ohm = buses["v_nom"].to_numpy()[table["node0"]] ** 2 / BASE_MVA
    return table[[*_KEPT, "length"]].assign(z=(r + 1j * x) / ohm, y=y * ohm)


def _transformers(n: pypsa.Network, table: pd.DataFrame, found: Findings) -> pd.DataFrame:
    kind, untyped = _types(n, "Transformer", table), table["type"] == ""
    parallel = table["num_parallel"].replace(0, 1)
    r, g = kind["vscr"] / 100, kind["pfe"] / (1000 * kind["s_nom"])
    typed = {
        "r": r / parallel,
        "x": np.sqrt((kind["vsc"] / 100) ** 2 - r**2) / parallel,
        "g": g * parallel,
        "b": -np.sqrt(((kind["i0"] / 100) ** 2 - g**2).clip(lower=0)) * parallel,
        "tap_ratio": 1 + (table["tap_position"] - kind["tap_neutral"]) * kind["tap_step"] / 100,
        **{attr: kind[attr] for attr in ("s_nom", "tap_side", "phase_shift")},
    }
    t = {attr: table[attr].astype(float).where(untyped, value) for attr, value in typed.items()}
    tap = t["tap_ratio"].fillna(1).replace(0, 1)
    rated = t["s_nom"].between(0, np.inf, "neither")
    for attr, bad, fault, remedy in (
        ("s_nom", ~rated, "no usable s_nom, on which its impedance is stated", "its MVA"),
        ("tap_ratio", (tap < 0) | np.isinf(tap), "a negative or infinite tap_ratio", "one near 1"),
        ("phase_shift", np.isinf(t["phase_shift"]), "an infinite phase_shift", "it in degrees"),
        ("tap_side", ~t["tap_side"].isin([0, 1]), "a tap_side other than 0 or 1", "one of them"),
        ("model", ~table["model"].isin(["t", "pi"]), "a model other than 't' or 'pi'", "either"),
    ):
        found.flag("Transformer", attr, table["active"] & bad, f"has {fault}", f"Give {remedy}.")
    size = t["s_nom"].where(rated, BASE_MVA) / BASE_MVA
    return table[_KEPT].assign(
        z=(t["r"] + 1j * t["x"]) / size,
        y=(t["g"] + 1j * t["b"]) * size,
        rating=table["rating"].where(untyped, t["s_nom"] * parallel),
        tap0=tap.where(t["tap_side"] == 0, 1.0),
        tap1=tap.where(t["tap_side"] == 1, 1.0),
        shift=t["phase_shift"].fillna(0),
        is_t=table["model"] == "t",
    )


def phase_shifts(n: pypsa.Network, passive: Passive, rows: Array) -> Array:
    """Return the transformers' shifts in degrees. Newer PyPSA may vary and optimise them."""
    c, names = n.c.transformers, passive.transformers.index
    shifts = np.tile(passive.transformers["shift"].to_numpy(float), (len(rows), 1))
    static = c.static.loc[names]
    sources = {"phase_shift": static["type"] == ""}
    if "phase_shift_min" in static:
        sources["phase_shift_opt"] = static["phase_shift_min"] < static["phase_shift_max"]
    for attr, applies in sources.items():
        if attr in c.dynamic:
            series = c.dynamic[attr].iloc[rows].reindex(columns=names).to_numpy(float, copy=True)
            if attr == "phase_shift_opt" and n.is_solved:  # Files leave out a shift of 0.
                series[:, ~names.isin(c.dynamic[attr].columns)] = 0.0
            shifts = np.where(applies.to_numpy() & ~np.isnan(series), series, shifts)
    return shifts


def pi_sections(passive: Passive) -> pd.DataFrame:
    """Return the active lines, then the active transformers, with the `z` and `y` of a pi."""
    parts = {
        "line": passive.lines.assign(tap0=1.0, tap1=1.0, is_t=False),
        "trafo": passive.transformers,
    }
    table = pd.concat(
        t[t["active"]].assign(table=name) for name, t in parts.items() if t["active"].any()
    )
    z, y = table["z"].to_numpy(complex), table["y"].to_numpy(complex)
    to_pi = np.where(table["is_t"], 1 + z * y / 4, 1)
    return table.assign(z=z * to_pi, y=y / to_pi)


def as_grid(passive: Passive) -> Grid:
    """Return the branches of `pi_sections`, and the shunts, as admittances."""
    table = pi_sections(passive)
    z, y = table["z"].to_numpy(), table["y"].to_numpy()
    shunts = passive.shunts[passive.shunts["active"]]
    shunt = np.zeros(len(passive.buses), complex)
    np.add.at(shunt, shunts["node"].to_numpy(int), shunts["y"].to_numpy(complex))
    ends = table[["node0", "node1"]].to_numpy(int)
    # As in pandapower, a rating limits the current, to that which carries it at nominal voltage.
    rating = table["rating"].where(table["rating"] > 0, np.inf).to_numpy(float) / BASE_MVA
    kv = passive.buses["v_nom"].to_numpy(float)[ends]
    per_end = np.where((table["table"] == "line").to_numpy()[:, None], kv / kv[:, :1], 1.0)
    return Grid(
        buses=passive.buses[["region", "v_nom"]].assign(node=np.arange(len(passive.buses))),
        elements=table[["table", "circuits"]].assign(key=table.index, name=table.index),
        element=np.arange(len(table)),
        ends=ends,
        y=two_ports(1 / z, y, *table[["tap0", "tap1"]].to_numpy(float).T),
        max_current=rating[:, None] * per_end,
        shunt=shunt,
        base_mva=BASE_MVA,
    )
