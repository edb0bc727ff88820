"""A PyPSA network's AC buses, branches and shunts in per unit, read without changing it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.points import Array, Grid, two_ports

BASE_MVA = 100.0


@dataclass(frozen=True)
class Passive:
    """The passive part of a network. Impedances `z` and admittances `y` are complex, per unit.

    Lines and transformers have the columns node0, node1, z, y, circuits, rating and active.
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    transformers: pd.DataFrame  # also tap0, tap1, shift and is_t
    shunts: pd.DataFrame  # node, y, active


def ac_obstacle(n: pypsa.Network) -> str | None:
    """Say why a network's buses and branches allow no AC power flow, or return None if they do.

    The network need not be solved.

    Examples
    --------
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "alone")
    >>> ac_obstacle(n)[:50]
    'The network has no active Line or Transformer betw'
    """
    try:
        for period in n.periods if n.has_periods else [None]:
            read_passive(n, period)
    except InputError as error:
        return str(error)
    return None


def refuse(component: str, bad: pd.Series, fault: str) -> None:
    """Raise an error that names the first of the assets for which `bad` holds."""
    if bad.any():
        names = bad.index[bad.to_numpy(bool)]
        others = f" (and {len(names) - 1} more)" if len(names) > 1 else ""
        raise InputError(f"{component} {names[0]!r}{others} {fault}")


def active_assets(n: pypsa.Network, component: str, period: Any) -> pd.Series:
    """Tell which assets are active, in an investment period if there is one."""
    static = n.c[component].static
    active = static["active"].astype(bool)
    if period is not None and "build_year" in static:
        built = static["build_year"]
        active = active & (built <= period) & (period < built + static["lifetime"])
    return active


def read_passive(n: pypsa.Network, period: Any) -> Passive:
    """Read and check the AC buses and what joins them."""
    if n.has_scenarios:
        raise InputError(
            "The network is stochastic, and an AC study needs one dispatch. "
            "Select a scenario with n.get_scenario(name)."
        )
    buses = _ac_buses(n)
    lines = _lines(n, _between(n, "Line", buses, period), buses)
    transformers = _transformers(n, _between(n, "Transformer", buses, period))
    if not (lines["active"].any() or transformers["active"].any()):
        links = " Links only transport power and have no impedance." * (len(n.c.links.static) > 0)
        raise InputError(
            "The network has no active Line or Transformer between AC buses, so it has no AC "
            f"power flow to study.{links} Add lines with their impedances, or study dispatch only."
        )
    used = pd.concat([lines, transformers]).query("active")[["node0", "node1"]].to_numpy(int)
    refuse(
        "Bus",
        ~buses["v_nom"].between(0, np.inf, "neither") & np.isin(np.arange(len(buses)), used),
        "has no usable v_nom. Give its nominal voltage in kV.",
    )
    for component, table in (("Line", lines), ("Transformer", transformers)):
        sound = np.isfinite(table["z"]) & np.isfinite(table["y"])
        refuse(component, table["active"] & ~sound, "has an r, x, g or b that is not a number.")
        refuse(
            component,
            table["active"] & (table["z"] == 0),
            "has no impedance. Give it x and r, or a type (and a line its length).",
        )

    shunts = n.c.shunt_impedances.static
    shunts = shunts[shunts["bus"].isin(buses.index)]
    y = (shunts["g"] + 1j * shunts["b"]) * buses["v_nom"][shunts["bus"]].to_numpy() ** 2 / BASE_MVA
    active = active_assets(n, "ShuntImpedance", period)[shunts.index]
    refuse("ShuntImpedance", active & ~np.isfinite(y), "has a g or b that is not a number.")
    node = buses.index.get_indexer(shunts["bus"])
    shunts = pd.DataFrame({"node": node, "y": y, "active": active})
    return Passive(buses, lines, transformers, shunts)


def _ac_buses(n: pypsa.Network) -> pd.DataFrame:
    """Return the buses of carrier AC, and any others on a line or transformer that are not DC."""
    buses = n.c.buses.static
    ends = [n.c[c].static[end] for c in ("Line", "Transformer") for end in ("bus0", "bus1")]
    wired = buses.index.isin(pd.concat(ends))
    buses = buses[buses["carrier"].isin(["AC", ""]) | (wired & (buses["carrier"] != "DC"))]
    region = buses.get("region")
    return buses[["v_nom", "x", "y", "v_mag_pu_min", "v_mag_pu_max"]].assign(region=region)


def _between(n: pypsa.Network, component: str, buses: pd.DataFrame, period: Any) -> pd.DataFrame:
    """Return the branches between AC buses, with their nodes."""
    table = n.c[component].static.assign(active=active_assets(n, component, period))
    for side in "01":
        refuse(
            component,
            table["active"] & ~table[f"bus{side}"].isin(n.c.buses.static.index),
            f"has a bus{side} that is not in n.buses. Add that bus.",
        )
        table[f"node{side}"] = buses.index.get_indexer(table[f"bus{side}"])
    ac0, ac1 = table["node0"] >= 0, table["node1"] >= 0
    refuse(component, table["active"] & (ac0 != ac1), "joins an AC bus to a DC bus. Use a Link.")
    table = table[ac0 & ac1].copy()
    typed = table["type"] != ""
    types = n.c[f"{component}Type"].static
    refuse(
        component,
        typed & ~table["type"].isin(types.index),
        f"has a type that is not in n.{component.lower()}_types. Add it there.",
    )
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


def _transformers(n: pypsa.Network, table: pd.DataFrame) -> pd.DataFrame:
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
    refuse(
        "Transformer",
        table["active"] & ~t["s_nom"].between(0, np.inf, "neither"),
        "has no usable s_nom, on which its impedance is stated. Give its rating in MVA.",
    )
    tap = t["tap_ratio"].fillna(1).replace(0, 1)
    refuse("Transformer", table["active"] & (tap < 0), "has a negative tap_ratio.")
    refuse("Transformer", ~t["tap_side"].isin([0, 1]), "has a tap_side other than 0 or 1.")
    refuse("Transformer", ~table["model"].isin(["t", "pi"]), "has a model other than 't' or 'pi'.")
    size = t["s_nom"].where(t["s_nom"] > 0, BASE_MVA) / BASE_MVA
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
            series = c.dynamic[attr].iloc[rows].reindex(columns=names).to_numpy(float)
            shifts = np.where(applies.to_numpy() & ~np.isnan(series), series, shifts)
    return shifts


def as_grid(passive: Passive) -> Grid:
    """Return the active lines, then the active transformers, as admittances."""
    parts = {
        "line": passive.lines.assign(tap0=1.0, tap1=1.0, is_t=False),
        "trafo": passive.transformers,
    }
    table = pd.concat(
        t[t["active"]].assign(table=name) for name, t in parts.items() if t["active"].any()
    )
    z, y = table["z"].to_numpy(complex), table["y"].to_numpy(complex)
    to_pi = np.where(table["is_t"], 1 + z * y / 4, 1)
    shunts = passive.shunts[passive.shunts["active"]]
    shunt = np.zeros(len(passive.buses), complex)
    np.add.at(shunt, shunts["node"].to_numpy(int), shunts["y"].to_numpy(complex))
    return Grid(
        buses=passive.buses[["region"]].assign(node=np.arange(len(passive.buses))),
        elements=table[["table", "circuits"]].assign(key=table.index, name=table.index),
        element=np.arange(len(table)),
        ends=table[["node0", "node1"]].to_numpy(int),
        y=two_ports(1 / (z * to_pi), y / to_pi, *table[["tap0", "tap1"]].to_numpy(float).T),
        shunt=shunt,
        base_mva=BASE_MVA,
    )
