"""Helpers that the figures share, for axes, units, step lines and legends."""

from __future__ import annotations

from typing import Any

import matplotlib.dates as mdates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pypsa_prosumer.errors import InputError

LINE_STYLES = ("-", "--", "-.", ":")


def literal(name: Any) -> str:
    """Return a name escaped so that matplotlib neither reads it as mathematics nor hides it."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def mark_synthetic(ax: Axes) -> None:
    """Add a note to the figure that its data is synthetic."""
    ax.set_title("synthetic traces", loc="right", fontsize="small", color="#b8342c")


def select(table: pd.DataFrame, snapshots: Any) -> pd.DataFrame:
    """Return the rows to draw."""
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


def axes_or_new(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    return ax if ax is not None else plt.subplots(figsize=(9, 3.6), layout="constrained")[1]


def power_unit(largest: float) -> tuple[float, str]:
    """Return the size in MW and the name of the unit that suits the largest value."""
    return (1e3, "GW") if largest >= 2e3 else (1.0, "MW")


def _times(index: pd.Index) -> pd.DatetimeIndex | None:
    """Return the snapshots as times, or None if they repeat or are too uneven for a time axis."""
    steps = index.get_level_values(-1)
    if isinstance(steps, pd.DatetimeIndex) and len(steps) > 1 and steps.is_unique:
        gaps = np.diff(steps.to_numpy())
        if (gaps > np.timedelta64(0)).all() and gaps.max() <= 24 * gaps.min():
            return steps
    return None


def steps(values: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the points of a step line, with an extra one that gives the last step its width."""
    times = _times(values.index)
    x = np.arange(len(values)) if times is None else times.to_numpy()
    end = x[-1] + (x[-1] - x[-2] if len(x) > 1 else 1)
    y = values.to_numpy(float)
    return np.append(x, end), np.append(y, y[-1])


def step_line(ax: Axes, values: pd.Series, *, label: str, **style: Any) -> None:
    """Draw a series as steps."""
    ax.step(*steps(values), where="post", lw=1.2, label=literal(label), **style)


def label_time_axes(ax: Axes, table: pd.DataFrame, unit: str) -> Axes:
    """Add the axis labels and the legend to a figure over the table's snapshots."""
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
    legend_beside(ax)
    if "synthetic" in table and table["synthetic"].any():
        mark_synthetic(ax)
    return ax


def legend_beside(ax: Axes, **options: Any) -> None:
    """Put the legend to the right of the axes."""
    ax.legend(
        loc="upper left", bbox_to_anchor=(1.005, 1), frameon=False, fontsize="small", **options
    )
