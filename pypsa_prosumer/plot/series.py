"""Figures of a dispatch over time."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.plot.balance import SUPPLY, power_balance

# From the bottom of the stack to its top.
_COLORS = {
    "brown coal": "#8c613c",
    "black coal": "#4d4d4d",
    "coal": "#4d4d4d",
    "hydro": "#3b78b5",
    "CCGT": "#e07b39",
    "gas": "#e07b39",
    "OCGT": "#b8342c",
    "wind": "#6fb7a0",
    "solar": "#f2c230",
    "load shedding": "#e6007e",
}
_SPARE_COLORS = ("#7a9e3f", "#9ecae1", "#c49c94", "#17becf", "#bdbdbd", "#f7b6d2", "#393b79")
_ROOFTOP, _BATTERY = "#fbe89b", "#8e6bbf"
_LINE_STYLES = ("-", "--", "-.", ":")


def dispatch(
    n: pypsa.Network | pd.DataFrame, snapshots: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Stack generation by carrier, with rooftop PV and home batteries, under the demand.

    Charging is drawn below zero.

    Parameters
    ----------
    n : pypsa.Network or pandas.DataFrame
        A solved network, or its `power_balance`.
    snapshots : slice or list-like, optional
        The snapshots to draw. All by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    table = _table(n, snapshots)
    ax = _axes(ax)
    supply = {c.removeprefix(SUPPLY): table[c] for c in table if c.startswith(SUPPLY)}
    order = [c for c in supply if c not in _COLORS] + [c for c in _COLORS if c in supply]
    spare = cycle(_SPARE_COLORS)
    layers = [(c, supply[c], _COLORS.get(c) or next(spare)) for c in order]
    layers += [
        ("rooftop PV", table["rooftop_pv"], _ROOFTOP),
        ("home batteries", table["battery"], _BATTERY),
    ]
    scale, unit = _unit(table["demand"].abs().max())
    _stack(ax, [(name, power / scale, color) for name, power, color in layers])
    _line(ax, table["demand"] / scale, label="demand", color="black")
    if not np.allclose(table["demand"], table["grid_demand"]):
        _line(ax, table["grid_demand"] / scale, label="demand on the grid", color="black", ls="--")
    return _finish(ax, table, unit)


def prosumers(
    n: pypsa.Network | pd.DataFrame, snapshots: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Stack what meets the prosumers' demand: the grid, their PV and their batteries.

    Charging and export are drawn below zero. The parameters are those of `dispatch`.
    """
    table = _table(n, snapshots)
    ax = _axes(ax)
    scale, unit = _unit(table[["prosumer_demand", "rooftop_pv"]].max(axis=None))
    layers = [
        ("grid", table["prosumer_import"] - table["prosumer_export"], "#9aa5b1"),
        ("rooftop PV", table["rooftop_pv"], _ROOFTOP),
        ("home batteries", table["battery"], _BATTERY),
        ("PV curtailed", table["rooftop_curtailment"], "#f4d3cf"),
    ]
    _stack(ax, [(name, power / scale, color) for name, power, color in layers])
    _line(ax, table["prosumer_demand"] / scale, label="prosumers' demand", color="black")
    return _finish(ax, table, unit)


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
    ax = _axes(ax)
    scale, unit = _unit(max(table[column].abs().max() for table in tables.values()))
    for (label, table), style in zip(tables.items(), cycle(_LINE_STYLES)):
        _line(ax, table[column] / scale, label=label, ls=style)
    return _finish(ax, table, f"{unit}h" if column == "state_of_charge" else unit)


def literal(name: Any) -> str:
    """A name that matplotlib shows as it is: not as mathematics, nor left out of a legend."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def mark_synthetic(ax: Axes) -> None:
    """Say on the figure that it does not show real data."""
    ax.set_title("synthetic traces", loc="right", fontsize="small", color="#b8342c")


def _table(n: pypsa.Network | pd.DataFrame, snapshots: Any) -> pd.DataFrame:
    if isinstance(n, pd.DataFrame):
        table = n
    else:
        table = power_balance(n).assign(synthetic=bool(n.meta.get("synthetic")))
    if snapshots is not None:
        try:
            table = table.loc[snapshots]
        except KeyError:
            table = table.iloc[:0]
    if isinstance(table, pd.Series):
        table = table.to_frame().T.infer_objects()
    if table.empty:
        raise InputError("The snapshots to draw are not in the network. Choose from n.snapshots.")
    return table


def _axes(ax: Axes | None) -> Axes:
    return ax if ax is not None else plt.subplots(figsize=(9, 3.6), layout="constrained")[1]


def _unit(largest: float) -> tuple[float, str]:
    return (1e3, "GW") if largest >= 2e3 else (1.0, "MW")


def _times(index: pd.Index) -> pd.DatetimeIndex | None:
    """The snapshots as times, if they make a time axis. Investment periods may repeat theirs."""
    steps = index.get_level_values(-1)
    if isinstance(steps, pd.DatetimeIndex) and len(steps) > 1 and steps.is_unique:
        gaps = np.diff(steps.to_numpy())
        if (gaps > np.timedelta64(0)).all() and gaps.max() <= 24 * gaps.min():
            return steps
    return None


def _steps(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Points to draw as steps: a value holds until the next snapshot, and so must the last."""
    times = _times(values.index)
    x = np.arange(len(values)) if times is None else times.to_numpy()
    end = x[-1] + (x[-1] - x[-2] if len(x) > 1 else 1)
    y = values.to_numpy(float)
    return np.append(x, end), np.append(y, y[-1])


def _line(ax: Axes, values: pd.Series, *, label: str, **style: Any) -> None:
    ax.step(*_steps(values), where="post", lw=1.2, label=literal(label), **style)


def _stack(ax: Axes, layers: list[tuple[str, pd.Series, str]]) -> None:
    above, below = 0.0, 0.0
    for name, power, color in layers:
        x, y = _steps(power)
        if np.abs(y).max() < 1e-7:
            continue
        style: dict[str, Any] = {"step": "post", "color": color, "lw": 0}
        up, down = y.clip(min=0), y.clip(max=0)
        ax.fill_between(x, above, above + up, label=literal(name), **style)
        ax.fill_between(x, below, below + down, **style)
        above, below = above + up, below + down


def _finish(ax: Axes, table: pd.DataFrame, unit: str) -> Axes:
    if _times(table.index) is None:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set_xlabel("snapshot number")
    else:
        locator = mdates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        formats = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%S"]
        labels = mdates.ConciseDateFormatter(locator, formats=formats, show_offset=False)
        labels.zero_formats[2:4] = ["%d %b"] * 2
        ax.xaxis.set_major_formatter(labels)
    ax.set_ylabel(unit)
    ax.margins(x=0)
    ax.legend(loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False, fontsize="small")
    if "synthetic" in table and table["synthetic"].any():
        mark_synthetic(ax)
    return ax
