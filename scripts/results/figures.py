"""The figures of docs/results.md and of the README."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from answers import YEAR, margin_costs, spreads
from matplotlib.figure import Figure
from PIL import Image
from weeks import SCENARIOS, STORES, TARGETS_GW, VOLT_VAR

from pypsa_prosumer import plot, study

DAYS = slice("2010-01-12", "2010-01-15")
COLORS = dict(zip(SCENARIOS, ("#555555", "#0072b2", "#009e73", "#e69f00", "#d55e00"), strict=True))


def draw_all(out: Path, weeks: pd.DataFrame, folder: Path) -> None:
    figures = {"overview": overview(out), "year": year(out), "margin-cost": margin_cost(weeks)}
    for name, figure in figures.items():
        drawn = BytesIO()
        figure.savefig(drawn, dpi=100)
        # A palette makes the file a third of the size.
        image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(folder / f"{name}.png", optimize=True)


def _panels(rows: int, columns: int, height: float, **shared: bool) -> tuple:
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def overview(out: Path) -> Figure:
    figure, (top, bottom) = _panels(2, 1, 2.7, sharex=True)
    results = study.open_study(out / "January")
    runs = {"no batteries": "HP-0h", "self-consumption": "HP-4h"}
    runs["price-taking"] = "HP-4h-price_taking"
    tables = {label: results.balance(run) for label, run in runs.items()}
    plot.dispatch(tables["self-consumption"], DAYS, ax=top)
    top.set_title("The NEM with 20 GW of rooftop PV and 80 GWh of home batteries", loc="left")
    plot.compare(tables, snapshots=DAYS, ax=bottom)
    bottom.set_title("Demand on the grid, by how the batteries are run", loc="left")
    return figure


def year(out: Path) -> Figure:
    figure, (day, margins) = _panels(1, 2, 3.6)
    results = study.open_study(out / "homes")
    for name, run in YEAR.items():
        style = {"color": COLORS.get(name, COLORS["HP"]), "ls": "-" if name in COLORS else ":"}
        demand = results.balance(run).grid_demand / 1e3
        if name != "BAU":  # whose demand is that of ZP
            day.plot(demand.groupby(demand.index.hour).mean(), **style)
        margins.plot(np.sort(results.stability(run).margin_mw.fillna(0)) / 1e3, label=name, **style)
    day.set(xlabel="hour of the day", ylabel="GW", xticks=range(0, 24, 6), xlim=(0, 23))
    day.set_title("Demand on the grid on the average day", loc="left")
    margins.set(xlabel="hours with a lower margin", ylabel="GW", xlim=(0, 8760), ylim=0)
    margins.set_title("Margin after the worst outage", loc="left")
    margins.legend(frameon=False)
    return figure


def margin_cost(weeks: pd.DataFrame) -> Figure:
    figure, (left, right) = _panels(1, 2, 3.6, sharex=True, sharey=True)
    costs, noise = margin_costs(weeks).drop(columns=0) / 1e6, spreads(weeks).cost.max() / 1e6
    for name, color in COLORS.items():
        left.plot(costs.loc[name, "base"], "o-", ms=4, color=color, label=name)
    for variant, style in ("base", "o-"), (VOLT_VAR, "s--"), (STORES, "^:"):
        label = "HP" if variant == "base" else f"with {variant}"
        right.plot(costs.loc["HP", variant], style, ms=4, color=COLORS["HP"], label=label)
    for ax, title in (left, "By scenario"), (right, "With more from the homes"):
        ax.axhspan(0, noise, color="0.9", lw=0, label="noise")
        ax.set(xlabel="margin held in every hour, GW", xticks=TARGETS_GW)
        ax.set_title(title, loc="left")
        ax.legend(frameon=False)
    left.set_ylabel("added cost, M$ a year")
    return figure
