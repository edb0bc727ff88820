"""A map of what an injection at each bus would add to the margin."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.plot.axes import literal
from pypsa_prosumer.plot.map import geometry, name_buses, network_map

if TYPE_CHECKING:
    from pypsa_prosumer.stability import Loadability

_UNITS = {"p": "MW", "q": "Mvar"}
_ENDS = {
    "line": ["from_bus", "to_bus"],
    "impedance": ["from_bus", "to_bus"],
    "trafo": ["hv_bus", "lv_bus"],
    "trafo3w": ["hv_bus", "mv_bus", "lv_bus"],
}


def sensitivity_map(
    n: Any, result: Loadability, column: str = "q", *, top: int = 5, ax: Axes | None = None
) -> Axes:
    """Draw how an injection at each bus would change the margin: blue raises it, red lowers it.

    Parameters
    ----------
    n : pypsa.Network or pandapower.pandapowerNet
        The net that was studied, or the network that it was converted from.
    result : Loadability
        From `loadability`.
    column : {"q", "p"}, default "q"
        Reactive or active injection.
    top : int, default 5
        How many of the buses with the largest effect to name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    if column not in _UNITS:
        raise InputError(f"column is {column!r}. Choose 'p' or 'q'.")
    values = result.sensitivity[column].rename(str).fillna(0.0)
    if not isinstance(n, pypsa.Network):
        n = _as_network(n, values.index)
    ax = network_map(n, 0.0 * values, ax=ax)
    shown = values[values != 0].sort_values(key=abs)
    if len(shown):
        xy, largest = geometry(n)[0].loc[shown.index], shown.abs().max()
        points = ax.scatter(
            xy["x"],
            xy["y"],
            s=np.clip(2e4 / len(values), 30, 200) * shown.abs() / largest,
            c=shown,
            cmap="RdBu",
            vmin=-largest,
            vmax=largest,
            edgecolors="#5b6570",
            linewidths=0.5,
            zorder=3,
        )
        label = f"MW of margin for each {_UNITS[column]}"
        ax.figure.colorbar(points, ax=ax, label=label, shrink=0.6, aspect=25)
        name_buses(ax, xy.iloc[::-1].head(top))
    case = "Intact" if result.contingency is None else f"{literal(result.contingency)} out"
    ax.set_title(case, fontsize="medium")
    return ax


def _as_network(net: Any, names: pd.Index) -> pypsa.Network:
    """Return the buses and branches of a pandapower net as a network to draw."""
    if len(getattr(net, "bus", ())) != len(names):
        raise InputError("Give the net that was studied, or the network that it came from.")
    places = [
        json.loads(geo)["coordinates"] if isinstance(geo, str) else (np.nan, np.nan)
        for geo in net.bus["geo"]
    ]
    closed = net.switch[(net.switch["et"] == "b") & net.switch["closed"]]
    pairs = [closed[["bus", "element"]].to_numpy(int)]
    for table, (first, *others) in _ENDS.items():
        used = net[table][net[table]["in_service"]]
        pairs += [used[[first, other]].to_numpy(int) for other in others]
    bus0, bus1 = (names[net.bus.index.get_indexer(end)].to_numpy() for end in np.vstack(pairs).T)
    n = pypsa.Network()
    x, y = np.array(places, float).T
    n.add("Bus", names, x=x, y=y)
    n.add("Line", [str(k) for k in range(len(bus0))], bus0=bus0, bus1=bus1)
    return n
