"""The figures of docs/results.md and of the README."""

from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image
from weeks import BASE, NO_BATTERIES, TARIFFS, UNLIMITED_GROWTH, WEEKS, Case, read_case

from pypsa_prosumer import plot

DAYS = slice("2010-01-12", "2010-01-15")
COLORS = ("#999999", "#0072b2", "#d55e00", "#009e73", "#cc79a7")


def draw_all(out: Path, folder: Path) -> None:
    """Write the figures of the weeks in `out` into `folder`."""
    for name, draw in {"overview": overview, "margins": margins, "tariffs": tariffs}.items():
        drawn = BytesIO()
        draw(out).savefig(drawn, dpi=100)
        # A palette makes the file a third of the size.
        image = Image.open(drawn).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
        image.save(folder / f"{name}.png", optimize=True)


def _panels(rows: int, columns: int, height: float, **shared: bool) -> tuple:
    figure = Figure(figsize=(10, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **shared)


def _hours(out: Path, scenario: str, variant: str, weeks: list[str] = WEEKS) -> pd.DataFrame:
    return pd.concat(read_case(Case(scenario, variant, week=w), out)["hours"] for w in weeks)


def overview(out: Path) -> Figure:
    figure, (top, bottom) = _panels(2, 1, 2.7, sharex=True)
    runs = {"no batteries": NO_BATTERIES, "time of use": BASE, "free midday": "free_midday"}
    tables = {label: _hours(out, "HP", variant, WEEKS[:1]) for label, variant in runs.items()}
    plot.dispatch(tables["time of use"], DAYS, ax=top)
    top.set_title("The NEM with 20 GW of rooftop PV and 80 GWh of home batteries", loc="left")
    plot.compare(tables, snapshots=DAYS, ax=bottom)
    bottom.set_title(
        "Demand on the grid, without batteries and with them on two tariffs", loc="left"
    )
    return figure


def margins(out: Path) -> Figure:
    figure, axes = _panels(1, 2, 3.4)
    runs = {"BAU": ("BAU", BASE), "ZP": ("ZP", BASE), "HP, no batteries": ("HP", NO_BATTERIES)}
    titles = {
        "margin_mw": "Margin that the running generators can supply",
        f"margin_mw:{UNLIMITED_GROWTH}": "Margin to voltage collapse, with unlimited generators",
    }
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        for (label, run), color in zip((runs | {"HP": ("HP", BASE)}).items(), COLORS, strict=False):
            values = np.sort(_hours(out, *run)[column].fillna(0)) / 1e3
            ax.plot(np.linspace(0, 100, len(values)), values, label=label, color=color)
        ax.set(xlabel="share of hours with a lower margin, %", ylabel="GW", xlim=(0, 100), ylim=0)
        ax.set_title(title, loc="left", fontsize="medium")
    axes[0].legend(frameon=False)
    return figure


def tariffs(out: Path) -> Figure:
    figure, axes = _panels(1, 2, 3.4, sharey=True)
    for ax, week in zip(axes, WEEKS[::2], strict=True):
        for (label, variant), color in zip(TARIFFS.items(), COLORS, strict=True):
            demand = _hours(out, "HP", variant, [week]).grid_demand / 1e3
            width = 4 if variant == "flat" else 1.5  # which time of use would otherwise hide
            ax.plot(demand.groupby(demand.index.hour).mean(), label=label, color=color, lw=width)
        ax.set(xlabel="hour of the day, NEM time", xticks=range(0, 24, 3), xlim=(0, 23))
        title = f"Demand on the grid on an average day in {pd.Timestamp(week):%B}"
        ax.set_title(title, loc="left", fontsize="medium")
    axes[0].set_ylabel("GW")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )
    return figure
