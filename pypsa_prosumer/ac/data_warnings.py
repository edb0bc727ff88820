"""Warnings about a network whose data suggests that it was not made for an AC study."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.ac.branches import BASE_MVA, Passive
from pypsa_prosumer.ac.couplers import COUPLER_Z
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.component.aggregators import NAME as AGGREGATOR
from pypsa_prosumer.component.carriers import electric_buses, is_shedding
from pypsa_prosumer.errors import Problem
from pypsa_prosumer.validators import as_numbers

# Radians across a branch at its rating. Real ones lie far inside, from cables to long lines.
_REAL_ANGLES = (1e-3, 3.0)
# With fewer loads, a network without reactive demand is taken for a textbook case.
_MANY_LOADS = 10


def add_data_warnings(n: pypsa.Network, passive: Passive, island: Array, found: Findings) -> None:
    """Add the warnings about a network's data, none of which needs a dispatch."""
    if not any(problem.refused for problem in found):  # Faulty branches say nothing of the rest.
        _transport_model(n, passive, found)
    _no_voltage_control(n, passive.buses.index, island, found)
    _loads_elsewhere(n, passive.buses.index, found)
    _unread_matpower_columns(n, found)


def _is_set(n: pypsa.Network, component: str, attr: str, default: float = 0.0) -> pd.Series:
    """Return which assets have a value other than the default, in any snapshot."""
    assets = Assets(n, component)
    values = np.atleast_2d(as_numbers(assets.given(attr)))
    return pd.Series((~np.isnan(values) & (values != default)).any(axis=0), assets.columns)


def _transport_model(n: pypsa.Network, passive: Passive, found: Findings) -> None:
    """Warn if the branches' data look like placeholders, or no load draws reactive power."""
    reactive, loads = False, 0
    for component in ("Load", AGGREGATOR):
        static = n.c[component].static
        given = _is_set(n, component, "q_set")
        if component == AGGREGATOR:
            given |= _is_set(n, component, "power_factor", 1.0)
        here = static["active"] & static["bus"].isin(passive.buses.index)
        reactive, loads = reactive or given[here].any(), loads + here.sum()

    columns = ["z", "y", "rating", "node0"]
    lines = passive.lines.loc[passive.lines["active"], columns]
    transformers = passive.transformers.loc[passive.transformers["active"], columns]
    z, y, rating, node = (np.concatenate([lines[k], transformers[k]]) for k in columns)
    size, signs = np.abs(z), []
    ordinary = size > COUPLER_Z
    angle = (size * rating / BASE_MVA)[ordinary & (rating > 0) & (rating < np.inf)]
    # MATPOWER's cases give an unlimited branch a huge rating, but have charging and reactive load.
    bare = not reactive and not y.any()
    given = n.c.lines.static.loc[lines.index]
    x = given["x"].where(given["type"] == "").unique()
    if bare and (passive.buses["v_nom"].to_numpy()[node.astype(int)] == 1).all():
        signs.append("its buses have no v_nom")
    if not ordinary.any():
        signs.append("all its branches have next to no impedance")
    elif bare and len(angle) and not _REAL_ANGLES[0] < np.median(angle) < _REAL_ANGLES[1]:
        degrees = float(f"{np.degrees(np.median(angle)):.2g}")
        signs.append(f"its typical branch would span {degrees:g}° at its rating")
    elif bare and len(x) == 1 and 0 < x[0] <= 1 and passive.buses["v_nom"].max() >= 200:
        signs.append(f"every line has the token reactance {x[0]:g} Ω")
    if signs:
        signs += ["no load draws reactive power"] * (not reactive)
        cause = (
            f"The network looks like a transport model, not AC data: {'; '.join(signs)}. "
            "Its voltages and margins would mean nothing."
        )
        remedy = "Give real v_nom, x, r, b and q_set, or study dispatch only."
        found.append(Problem("Line", None, "x", cause, remedy, refused=False))
    elif not reactive and loads >= _MANY_LOADS:
        cause = "No load draws reactive power, so margins will be too high."
        remedy = "Give loads a q_set, and aggregators a power_factor."
        found.append(Problem("Load", None, "q_set", cause, remedy, refused=False))


def _no_voltage_control(n: pypsa.Network, buses: pd.Index, island: Array, found: Findings) -> None:
    """Warn if the slack is the only generator that holds its voltage."""
    static = n.c.generators.static
    plant = static["active"] & static["bus"].isin(buses) & (static["sign"] > 0)
    plant &= ~is_shedding(static["carrier"])
    control = static["control"][plant]
    if (control == "PV").any():
        return
    where = pd.Series(island[buses.get_indexer(static["bus"][plant])], control.index)
    # One generator of each island is its slack, whatever its control.
    marked_first = where[(control != "Slack").sort_values(kind="stable").index]
    idle = (
        marked_first.duplicated() & (control != "Slack") & ~_is_set(n, "Generator", "q_set")[plant]
    )
    found.flag(
        "Generator",
        "control",
        idle,
        "has PyPSA's default control='PQ', and no generator but the slack holds its voltage, so "
        "the network may have no AC solution or too low a margin",
        "Set control='PV' on the generators that control voltage.",
        refused=False,
    )


def _loads_elsewhere(n: pypsa.Network, buses: pd.Index, found: Findings) -> None:
    """Warn of electric loads that are not at an AC bus."""
    if len(buses) == len(n.c.buses.static):
        return
    outside = electric_buses(n).difference(buses)
    for component in ("Load", AGGREGATOR):
        static = n.c[component].static
        found.flag(
            component,
            "bus",
            static["active"] & static["bus"].isin(outside),
            "is at a bus that is not AC. An AC study sees only the Links that supply it, and "
            "leaves it out of the load and of the margin in MW",
            "Move it to the AC bus if it should count.",
            refused=False,
        )


def _unread_matpower_columns(n: pypsa.Network, found: Findings) -> None:
    """Warn of values that `import_from_pypower_ppc` keeps in columns that PyPSA does not read."""
    generators = n.c.generators.static
    if not {"q_min", "q_max", "v_set_pu", "mva_base"} <= set(generators):
        return
    if "q_max_pu" not in generators and "q_max_pu" not in n.c.generators.dynamic:
        found.flag(
            "Generator",
            "q_max_pu",
            generators["active"] & generators["q_max"].notna(),
            "has a MATPOWER case's q_min and q_max, which are not read",
            "To use them, set q_min_pu = q_min / p_nom and q_max_pu = q_max / p_nom.",
            refused=False,
        )
    for component in ("Generator", "Line", "Transformer"):
        static = n.c[component].static
        if "status" in static:
            found.flag(
                component,
                "active",
                static["active"] & (static["status"] == 0),
                "has a MATPOWER case's status of 0, but is active",
                "Set active=False to take it out of service.",
                refused=False,
            )
