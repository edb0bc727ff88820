"""Figures of voltage stability."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import cycle
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.plot.axes import (
    LINE_STYLES,
    axes_or_new,
    label_time_axes,
    legend_beside,
    literal,
    power_unit,
    select,
    step_line,
    steps,
)

if TYPE_CHECKING:
    from pypsa_prosumer.stability import Loadability, ModalAnalysis, QVCurve

    Factors: TypeAlias = ModalAnalysis | pd.DataFrame | pd.Series

Tables: TypeAlias = pd.DataFrame | Mapping[str, pd.DataFrame]
_PARTICIPATION = "participation:"
_STOP_LABELS = {
    "nose": "nose",
    "limit_induced": "collapse at a reactive limit",
    "voltage_limit": "voltage limit",
    "thermal_limit": "branch rating",
    "capacity_limit": "capacity limit",
    "outage_unsolvable": "no solution",
    "diverged": "divergence",
    "stalled": "lower bound",
}


def pv_curves(
    result: Loadability, buses: Any = None, *, top: int = 5, ax: Axes | None = None
) -> Axes:
    """Draw voltage against added power, with the worst outage and (dashed) without it.

    Parameters
    ----------
    result : Loadability
        From `loadability`.
    buses : list, optional
        The buses to draw. By default the `top` whose voltage changes most.
    top : int, default 5
        How many buses to draw if `buses` is not given.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    curve, intact = result.curve, result.intact_curve
    if buses is None:
        buses = _most_affected(result, top)
    buses = list(buses) if isinstance(buses, Iterable) and not isinstance(buses, str) else [buses]
    for bus in buses:
        if bus not in curve:
            raise InputError(f"Bus {bus!r} has no curve. Choose from result.curve.columns.")
    ax = axes_or_new(ax)
    scale, unit = power_unit(result.intact_margin_mw)
    per_lambda = result.load_mw / scale
    for bus in buses:
        marked: dict[str, Any] = {"marker": "o", "ms": 4, "markevery": [-1]} if len(curve) else {}
        (line,) = ax.plot(curve.index * per_lambda, curve[bus], label=literal(bus), **marked)
        if result.contingency is not None:
            ax.plot(intact.index * per_lambda, intact[bus], "--", lw=0.9, color=line.get_color())
    if result.contingency is not None:
        ax.plot([], [], "--", lw=0.9, color="grey", label="intact")
    ax.axvline(result.margin_mw / scale, color="black", lw=0.8, ls=":")
    case = "Intact" if result.contingency is None else f"{literal(result.contingency)} out"
    ending = _STOP_LABELS[result.stop_reason]
    ax.set_title(f"{case}: {ending} at {result.margin_mw / scale:.4g} {unit}", fontsize="medium")
    added = "rooftop PV" if result.grows == "pv" else "load"
    ax.set(xlabel=f"added {added}, {unit}", ylabel="voltage, pu")
    legend_beside(ax, title="bus")
    return ax


def _most_affected(result: Loadability, count: int) -> pd.Index:
    """Return the buses whose voltage changes most. It rises where rooftop PV is what grows."""
    curve = result.curve if len(result.curve) > 1 else result.intact_curve
    return (curve.iloc[0] - curve.iloc[-1]).abs().nlargest(count).index


def curve_points(result: Loadability, top: int = 5) -> pd.DataFrame:
    """Return the points that `pv_curves` draws, with a row for each bus and point."""
    curves = {result.contingency is None: result.curve, True: result.intact_curve}
    parts = [
        pd.DataFrame(
            {
                "bus": str(bus),
                "intact": intact,
                "added_mw": curve.index.to_numpy(float) * result.load_mw,
                "v_pu": curve[bus].to_numpy(float),
            }
        )
        for bus in _most_affected(result, top)
        for intact, curve in curves.items()
    ]
    return pd.concat(parts, ignore_index=True).assign(
        contingency=result.contingency or "", stop_reason=result.stop_reason
    )


def qv_curve(results: QVCurve | Iterable[QVCurve], *, ax: Axes | None = None) -> Axes:
    """Draw the reactive power that holds a bus at each voltage. A dot marks the margin.

    Parameters
    ----------
    results : QVCurve or list of QVCurve
        From `pypsa_prosumer.qv_curve`, for one or more buses or outages.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    listed = list(results) if isinstance(results, Iterable) else [results]
    if not listed or not all(hasattr(result, "margin_mvar") for result in listed):
        raise InputError("Give what qv_curve(net, bus) returned, or a list of such results.")
    ax = axes_or_new(ax)
    for result in listed:
        case = "" if result.contingency is None else f", {result.contingency} out"
        label = literal(f"{result.bus}{case}: {result.margin_mvar:.4g} Mvar")
        (line,) = ax.plot(result.curve.index, result.curve.to_numpy(), label=label)
        ax.plot(result.v_critical_pu, -result.margin_mvar, "o", ms=5, color=line.get_color())
    ax.axhline(0, color="black", lw=0.8)
    ax.set(xlabel="voltage, pu", ylabel="reactive injection, Mvar")
    legend_beside(ax, title="bus and margin")
    return ax


def margin(
    tables: Tables, column: str = "margin_mw", snapshots: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the loading margin over time. A cross marks a snapshot with no AC solution.

    Parameters
    ----------
    tables : pandas.DataFrame or mapping
        A table from `assess_stability`, or several by label.
    column : str, default "margin_mw"
        Or another margin in MW, such as ``"intact_margin_mw"`` or ``"margin_mw:SA/VIC"``.
    snapshots : slice or list-like, optional
        The snapshots to draw. All by default.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    chosen = _selected(tables, column, snapshots)
    scale, unit = power_unit(max(table[column].fillna(0).max() for table in chosen.values()))
    return _over_time(chosen, column, scale, f"margin, {unit}", ax)


def eigenvalue(tables: Tables, snapshots: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the critical eigenvalue over time.

    Parameters
    ----------
    tables, snapshots, ax
        As in `margin`.
    """
    chosen = _selected(tables, "min_eigenvalue", snapshots)
    return _over_time(chosen, "min_eigenvalue", 1.0, "smallest eigenvalue, pu", ax)


def participation(
    source: Factors | Mapping[str, Factors], *, top: int = 10, ax: Axes | None = None
) -> Axes:
    """Draw bars for the buses with the largest participation in the critical mode.

    Parameters
    ----------
    source : ModalAnalysis, pandas.DataFrame, pandas.Series or mapping
        A result of `modal_analysis`; a table from ``assess_stability(n, participation=True)``,
        whose mean is drawn; factors by bus; or several of these by label.
    top : int, default 10
        How many buses to draw.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    sources = dict(source) if isinstance(source, Mapping) else {"": source}
    if not sources:
        raise InputError("There are no participation factors to draw. Give at least one set.")
    factors = pd.DataFrame({label: _factors(each) for label, each in sources.items()}).fillna(0.0)
    factors = factors.loc[factors.max(axis=1).nlargest(top).index]
    ax = axes_or_new(ax)
    x, width = np.arange(len(factors)), 0.8 / len(sources)
    for k, (label, values) in enumerate(factors.items()):
        ax.bar(x - 0.4 + (k + 0.5) * width, values, width, label=literal(label))
    labels = [literal(bus) for bus in factors.index]
    long = max(map(len, labels), default=0) > 7
    ax.set_xticks(x, labels, rotation=30 * long, ha="right" if long else "center")
    ax.set(xlabel="bus", ylabel="participation factor")
    if isinstance(source, Mapping):
        legend_beside(ax)
    return ax


def _factors(source: Any) -> pd.Series:
    if not isinstance(source, pd.DataFrame):
        return source if isinstance(source, pd.Series) else source.participation
    columns = [c for c in source if str(c).startswith(_PARTICIPATION)]
    if not columns:
        raise InputError(
            "The table has no participation factors. Use assess_stability(n, participation=True)."
        )
    return source[columns].mean().rename(lambda c: c.removeprefix(_PARTICIPATION))


def _selected(tables: Tables, column: str, snapshots: Any) -> dict[str, pd.DataFrame]:
    labelled = {column: tables} if isinstance(tables, pd.DataFrame) else tables
    if not isinstance(labelled, Mapping) or not labelled:
        raise InputError("Give a table from assess_stability, or a dict of them by label.")
    for label, table in labelled.items():
        if not isinstance(table, pd.DataFrame) or column not in table:
            raise InputError(
                f"{label!r} is not a table with the column {column!r}. Give what assess_stability "
                "returned, with more_patterns for the margin of a further pattern."
            )
    return {label: select(table, snapshots) for label, table in labelled.items()}


def _over_time(
    tables: dict[str, pd.DataFrame], column: str, scale: float, ylabel: str, ax: Axes | None
) -> Axes:
    ax, crosses = axes_or_new(ax), False
    for (label, table), style in zip(tables.items(), cycle(LINE_STYLES)):
        step_line(ax, table[column] / scale, label=label, ls=style)
        if "converged" in table and not table["converged"].all():
            x = steps(table[column])[0][:-1][~table["converged"].to_numpy(bool)]
            color, crosses = ax.lines[-1].get_color(), True
            ax.plot(x, np.zeros(len(x)), "x", color=color, ms=5, clip_on=False)
    if crosses:
        label = "no AC solution"
        shares = [t["solvable_share"].min() for t in tables.values() if "solvable_share" in t]
        if (least := pd.Series(shares, dtype=float).min()) < 1:
            label += f"\n(at worst, {least:.1%}\nof the load has one)"
        ax.plot([], [], "x", color="black", ms=5, label=label)
    label_time_axes(ax, table, ylabel)
    ax.set_ylim(bottom=min(0.0, *(t[column].fillna(0).min() / scale for t in tables.values())))
    legend = ax.get_legend()
    if legend and list(tables) == [column] and not crosses:
        legend.remove()
    return ax
