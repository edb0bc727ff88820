"""Figures of who pays what, of cost recovery, and of households on the spot price."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pypsa
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pypsa_prosumer.economics.recovery import CostRecovery
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.bills import bills
from pypsa_prosumer.plot.axes import (
    axes_or_new,
    label_time_axes,
    legend_beside,
    power_unit,
    select,
    step_line,
)
from pypsa_prosumer.plot.balance import power_balance

_GAIN, _LOSS = "#3b78b5", "#b8342c"


def winners_and_losers(
    before: pypsa.Network | pd.DataFrame,
    after: pypsa.Network | pd.DataFrame,
    *,
    homes: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the change in each home's cost, from the greatest gain to the greatest loss.

    The cost is the bill, the wear of the battery and the capital cost of the chosen sizes.

    Parameters
    ----------
    before, after : pypsa.Network or pandas.DataFrame
        Two solved networks with the same aggregators, or their `bills`.
    homes : float or pandas.Series, optional
        The number of homes in each aggregator. By default it is the column `homes` of the
        aggregators of `before`, which `add_homes` writes, and otherwise 1.
    ax : matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    old, new = (t if isinstance(t, pd.DataFrame) else bills(t) for t in (before, after))
    if old.empty or not old.index.sort_values().equals(new.index.sort_values()):
        raise InputError(
            "before and after must have the same active aggregators, and at least one."
        )
    if not np.isclose(hours := old["hours"].iloc[0], new["hours"].iloc[0]):
        raise InputError(
            f"The bills cover {hours:g} hours before and {new['hours'].iloc[0]:g} after. Pass "
            "tables of bills(n, weighting=...) with one weighting, for the same snapshots."
        )
    if homes is None and isinstance(before, pypsa.Network):
        homes = (
            before.c["ProsumerAggregator"]
            .static.get("homes", pd.Series())
            .reindex(old.index)
            .fillna(1.0)
        )
    count = pd.Series(1.0 if homes is None else homes, old.index).astype(float)
    if not (count > 0).all():
        raise InputError("homes must be a number above 0 for each aggregator.")

    costs = ["total", "wear", "capital"]
    change = ((new[costs].sum(axis=1) - old[costs].sum(axis=1)) / count).sort_values()
    share = (count / count.sum()).loc[change.index].to_numpy()
    edges, ax = np.r_[0, share.cumsum()], axes_or_new(ax)
    small = 1e-6 * (old[costs].abs().sum(axis=1) / count).max()
    for chosen, word, color in ((change < -small, "gain", _GAIN), (change > small, "lose", _LOSS)):
        label = f"{share[chosen].sum():.0%} of homes {word}"
        ax.stairs(change.where(chosen, 0.0), edges, fill=True, color=color, label=label)
    ax.axhline(0, color="black", lw=0.8)
    ax.xaxis.set_major_formatter(PercentFormatter(1.0))
    ax.set(xlim=(0, 1), xlabel="homes, from the greatest gain to the greatest loss")
    ax.set_ylabel(f"change in a home's cost\nover {hours:,.0f} hours")
    legend_beside(ax)
    return ax


def cost_recovery(result: CostRecovery, *, axes: Sequence[Axes] | None = None) -> Sequence[Axes]:
    """Draw the rounds of `recover_cost`: the tariff's level, its revenue, and what homes buy.

    Parameters
    ----------
    result : CostRecovery
        What `recover_cost` has returned.
    axes : three matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    rounds = result.rounds
    level, revenue, sizes = axes = _panels(axes, 1, 3, (10, 3.2))
    level.plot(rounds["level"], "o-", color="black")
    outcome = "a death spiral" if result.death_spiral else f"settles at {result.level:.4g}"
    level.set(title=f"Level of the tariff: {outcome}")
    revenue.plot(rounds["revenue"] / rounds["cost"], "o-", color=_GAIN)
    revenue.axhline(1, color="grey", ls="--", lw=0.8)
    revenue.yaxis.set_major_formatter(PercentFormatter(1.0))
    revenue.set(title="Share of the cost collected")
    sizes.plot(rounds["pv_p_nom"], "o-", color="#d9a400", label="PV, MW")
    sizes.plot(rounds["battery_e_nom"], "s-", color="#8e6bbf", label="batteries, MWh")
    sizes.set(title="What the homes own")
    sizes.legend(frameon=False, fontsize="small")
    for ax in axes:
        ax.title.set_fontsize("medium")
        ax.set_xlabel("round")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return axes


def price_and_demand(
    networks: Mapping[Any, pypsa.Network],
    snapshots: Any = None,
    *,
    bus: str | None = None,
    axes: Sequence[Axes] | None = None,
) -> Sequence[Axes]:
    """Draw the spot price and the demand on the grid, as more homes pay that price.

    Parameters
    ----------
    networks : mapping
        Solved networks by label, in order. Later ones are drawn darker.
    snapshots : slice or list-like, optional
        The snapshots to draw. All by default.
    bus : str, optional
        The bus whose price is drawn. By default it is the mean over the aggregators' buses.
    axes : two matplotlib.axes.Axes, optional
        Where to draw. A new figure by default.
    """
    if not networks:
        raise InputError("There is no network to draw. Give at least one.")
    tables = {}
    for label, n in networks.items():
        prices, own = n.c.buses.dynamic["marginal_price"], n.c["ProsumerAggregator"].static["bus"]
        buses = [bus] if bus is not None else own.unique() if len(own) else n.c.buses.names
        if prices.empty or prices.columns.nlevels > 1 or not set(buses) <= set(prices):
            raise InputError(
                f"{label} has no marginal_price at Bus {buses[0]!r}. Solve it with its market, "
                "and choose one scenario with n.get_scenario."
            )
        tables[label] = select(power_balance(n).assign(price=prices[buses].mean(axis=1)), snapshots)

    price, demand = axes = _panels(axes, 2, 1, (9, 5.4))
    scale, unit = power_unit(max(table["grid_demand"].abs().max() for table in tables.values()))
    colors = plt.get_cmap("viridis")(np.linspace(0.85, 0.0, len(tables)))
    for (label, table), color in zip(tables.items(), colors, strict=True):
        step_line(price, table["price"], label=label, color=color)
        step_line(demand, table["grid_demand"] / scale, label=label, color=color)
    for ax in axes:  # so that a line still shows where a later one lies on top of it
        for line, width in zip(ax.lines[::-1], np.linspace(1.0, 3.0, len(tables)), strict=False):
            line.set_linewidth(width)
    label_time_axes(price, table, "spot price for each MWh")
    label_time_axes(demand, table, f"demand on the grid, {unit}").get_legend().remove()  # type: ignore[union-attr]
    return axes


def _panels(
    axes: Sequence[Axes] | None, rows: int, columns: int, size: tuple[float, float]
) -> Sequence[Axes]:
    if axes is None:
        return list(plt.subplots(rows, columns, figsize=size, sharex=True, layout="constrained")[1])
    if len(axes) != rows * columns:
        raise InputError(f"axes has {len(axes)} axes, but this figure needs {rows * columns}.")
    return axes
