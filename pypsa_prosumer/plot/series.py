"""Figures of a dispatch over time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.plot.axes import (
    LINE_STYLES,
    axes_or_new,
    label_time_axes,
    literal,
    power_unit,
    select,
    step_line,
    steps,
)
from pypsa_prosumer.plot.balance import SUPPLY, power_balance
from pypsa_prosumer.plot.colors import stack_colors

_ROOFTOP, _BATTERY = "#fbe89b", "#8e6bbf"
_NEGLIGIBLE_MW = 1e-7


def dispatch(
    n: pypsa.Network | pd.DataFrame,
    snapshots: Any = None,
    *,
    colors: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Stack generation by carrier, with rooftop PV and home batteries, under the demand.

    Charging is drawn below zero.

    Parameters
    ----------
    n : pypsa.Network or pandas.DataFrame
        A solved network, or its `power_balance`.
    snapshots : slice or list-like, optional
        The snapshots to draw. All by default.
    colors : mapping, optional
        Colours by carrier. By default those of ``n.carriers``, and others where it has none.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    table = _table(n, snapshots)
    ax = axes_or_new(ax)
    supply = {c.removeprefix(SUPPLY): table[c] for c in table if c.startswith(SUPPLY)}
    used = [carrier for carrier, power in supply.items() if power.abs().max() > _NEGLIGIBLE_MW]
    if colors is None:
        colors = {} if isinstance(n, pd.DataFrame) else n.c.carriers.static["color"].to_dict()
    layers = [(c, supply[c], color) for c, color in stack_colors(used, colors).items()]
    layers += [
        ("rooftop PV", table["rooftop_pv"], _ROOFTOP),
        ("home batteries", table["battery"], _BATTERY),
    ]
    scale, unit = power_unit(table["demand"].abs().max())
    _stack(ax, [(name, power / scale, color) for name, power, color in layers])
    step_line(ax, table["demand"] / scale, label="demand", color="black")
    if not np.allclose(table["demand"], table["grid_demand"]):
        step_line(
            ax, table["grid_demand"] / scale, label="demand on the grid", color="black", ls="--"
        )
    return label_time_axes(ax, table, unit)


def prosumers(
    n: pypsa.Network | pd.DataFrame, snapshots: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Stack what meets the prosumers' demand: the grid, their PV and their batteries.

    Charging and export are drawn below zero.

    Parameters
    ----------
    n, snapshots, ax
        As in `dispatch`.
    """
    table = _table(n, snapshots)
    ax = axes_or_new(ax)
    scale, unit = power_unit(table[["prosumer_demand", "rooftop_pv"]].max(axis=None))
    layers = [
        ("grid", table["prosumer_import"] - table["prosumer_export"], "#9aa5b1"),
        ("rooftop PV", table["rooftop_pv"], _ROOFTOP),
        ("home batteries", table["battery"], _BATTERY),
        ("PV curtailed", table["rooftop_curtailment"], "#f4d3cf"),
    ]
    if "rooftop_backstop" in table:
        layers.append(("PV switched off", table["rooftop_backstop"], "#d98880"))
    _stack(ax, [(name, power / scale, color) for name, power, color in layers])
    step_line(ax, table["prosumer_demand"] / scale, label="prosumers' demand", color="black")
    if "prosumer_stores" in table and table["prosumer_stores"].abs().max() > _NEGLIGIBLE_MW:
        rest = (table["prosumer_demand"] - table["prosumer_stores"]) / scale
        step_line(ax, rest, label="without cars and tanks", color="black", ls=":")
    return label_time_axes(ax, table, unit)


def compare(
    networks: Mapping[str, pypsa.Network | pd.DataFrame],
    column: str = "grid_demand",
    snapshots: Any = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw one column of `power_balance`, with a line for each of several networks.

    Parameters
    ----------
    networks : mapping
        Solved networks, or their `power_balance`, by label.
    column : str, default "grid_demand"
        For example ``"prosumer_import"`` or ``"battery"``.
    snapshots : slice or list-like, optional
        The snapshots to draw. All by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    tables = {label: _table(n, snapshots) for label, n in networks.items()}
    if not tables:
        raise InputError("There is no network to compare. Give at least one.")
    for label, table in tables.items():
        if column not in table:
            raise InputError(f"{label} has no {column!r}. Choose from {', '.join(table)}.")
    ax = axes_or_new(ax)
    scale, unit = power_unit(max(table[column].abs().max() for table in tables.values()))
    for (label, table), style in zip(tables.items(), cycle(LINE_STYLES)):
        step_line(ax, table[column] / scale, label=label, ls=style)
    return label_time_axes(ax, table, f"{unit}h" if column == "state_of_charge" else unit)


def _table(n: pypsa.Network | pd.DataFrame, snapshots: Any) -> pd.DataFrame:
    if isinstance(n, pd.DataFrame):
        return select(n, snapshots)
    return select(power_balance(n).assign(synthetic=bool(n.meta.get("synthetic"))), snapshots)


def _stack(ax: Axes, layers: list[tuple[str, pd.Series, Any]]) -> None:
    above, below = 0.0, 0.0
    for name, power, color in layers:
        x, y = steps(power)
        if np.abs(y).max() <= _NEGLIGIBLE_MW:
            continue
        style: dict[str, Any] = {"step": "post", "color": color, "lw": 0}
        up, down = y.clip(min=0), y.clip(max=0)
        ax.fill_between(x, above, above + up, label=literal(name), **style)
        ax.fill_between(x, below, below + down, **style)
        above, below = above + up, below + down
