"""A map of the network with a value at each bus."""

from __future__ import annotations

import matplotlib.pyplot as plt
import networkx as nx
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.plot.axes import literal, mark_synthetic


def network_map(
    n: pypsa.Network,
    values: pd.Series,
    *,
    label: str = "participation factor",
    top: int = 5,
    ax: Axes | None = None,
) -> Axes:
    """Draw the network, with buses sized and coloured by a value such as their participation.

    Buses are drawn at their coordinates. Without any, the layout follows from the branches.

    Parameters
    ----------
    n : pypsa.Network
        The network.
    values : pandas.Series
        Values by bus name. Other buses are drawn as dots.
    label : str, default "participation factor"
        The colour bar's label.
    top : int, default 5
        How many of the buses with the largest values to name.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    buses = n.c.buses.static
    unknown = values.index.difference(buses.index)
    if len(unknown):
        raise InputError(f"The network has no bus {unknown[0]!r}. Index the values by bus name.")
    if ax is None:
        ax = plt.subplots(figsize=(6, 5.5), layout="constrained")[1]
    xy, ends = geometry(n)
    at = dict(zip(xy.index, xy.to_numpy(), strict=True))
    for component, pairs in ends.items():
        segments = [(at[a], at[b]) for a, b in pairs]
        style = "--" if component == "Link" else "-"
        ax.add_collection(LineCollection(segments, colors="#a9b1ba", lw=0.9, ls=style, zorder=1))
    ax.scatter(xy["x"], xy["y"], s=7, color="#5b6570", zorder=2)

    shown = values[values > 0].sort_values()
    if len(shown):
        points = ax.scatter(
            xy.loc[shown.index, "x"],
            xy.loc[shown.index, "y"],
            s=200 * shown / shown.max(),
            c=shown,
            cmap="YlOrRd",
            vmin=0,
            edgecolors="#5b6570",
            linewidths=0.5,
            zorder=3,
        )
        ax.figure.colorbar(points, ax=ax, label=label, shrink=0.6, aspect=25)
        name_buses(ax, xy.loc[shown.nlargest(top).index])
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.16, 0.06)
    ax.set_axis_off()
    if n.meta.get("synthetic"):
        mark_synthetic(ax)
    return ax


def geometry(n: pypsa.Network) -> tuple[pd.DataFrame, dict[str, list[list[str]]]]:
    """Return the position of each bus, and the two ends of each branch by component."""
    buses = n.c.buses.static
    ends = {
        c: n.c[c].static.query("active")[["bus0", "bus1"]].to_numpy().tolist()
        for c in ("Line", "Transformer", "Link")
    }
    xy = buses[["x", "y"]]
    if xy.isna().any(axis=None) or len(xy.drop_duplicates()) == 1:
        xy = _layout(buses.index, [pair for pairs in ends.values() for pair in pairs])
    return xy, ends


def _layout(buses: pd.Index, branches: list[list[str]]) -> pd.DataFrame:
    graph = nx.Graph(branches)
    graph.add_nodes_from(buses)
    if len(buses) <= 300 and nx.is_connected(graph):
        positions = nx.kamada_kawai_layout(graph)
    else:
        positions = nx.spring_layout(graph, seed=0)
    return pd.DataFrame([positions[bus] for bus in buses], index=buses, columns=["x", "y"])


def name_buses(ax: Axes, xy: pd.DataFrame) -> None:
    """Label buses, with lines that keep the names of close neighbours apart."""
    for rank, (bus, point) in enumerate(xy.sort_values("y", ascending=False).iterrows()):
        ax.annotate(
            literal(bus),
            (point["x"], point["y"]),
            xytext=(44, 14 * ((len(xy) - 1) / 2 - rank)),
            textcoords="offset points",
            va="center",
            fontsize="small",
            arrowprops={"arrowstyle": "-", "lw": 0.6, "color": "#333333", "relpos": (0, 0.5)},
            bbox={"fc": "white", "ec": "none", "alpha": 0.8, "pad": 1},
        )
