"""The charts of voltage stability."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.plot.map import geometry
from pypsa_prosumer.study.report.charts import Chart, Timeline, Trace, View, line, styles, text
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.formatting import amount
from pypsa_prosumer.study.report.names import (
    STOP_REASONS,
    bus_with_region,
    outage_buses,
    outage_with_meaning,
)
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import mean_participation

_DURATION_POINTS = 500
_NAMED_BUSES = 3
_WORST = "#0072b2"


def stability_charts(contents: FolderContents, time: Timeline) -> Iterator[Chart]:
    """Yield the charts of the assessed runs."""
    yield from _kept(contents, time)
    tables = contents.tables(folder.STABILITY)
    if not any(table["converged"].any() for table in tables.values()):
        return
    style = styles([run.name for run in contents.runs])
    legend = {"showlegend": len(contents.runs) > 1}
    margins = {c: f"Margin, {label}" for c, label in contents.patterns("margin_mw").items()}

    def series(column: str, name: str) -> Trace:
        table, more = tables[name], dict(legend)
        outage = column.replace("margin_mw", "contingency")
        if column in margins and time.stride == 1:
            lost = [f"without {text(k)}" if k else "" for k in table[outage]]
            more["text"] = np.array(lost, object)  # type: ignore
        return line(name, time.x, time.values(table[column], "min"), style[name], **more)

    quantities = {column: (label, "MW") for column, label in margins.items()}
    quantities["min_eigenvalue"] = "Smallest eigenvalue", "per unit"
    quantities["v_min_pu"] = "Lowest voltage", "per unit"
    yield Chart(
        "Loadability margin",
        "Point at the margin to see the outage that sets it. The eigenvalue is that of the "
        "reduced V–Q Jacobian, and reaches zero at collapse. A gap in a line is a snapshot with "
        "no AC solution.",
        {
            label: View([series(column, name) for name in tables], unit)
            for column, (label, unit) in quantities.items()
        },
        over_time=True,
    )
    if len(time.x) > 24:
        yield Chart(
            "Duration of the margin",
            "How often the margin is at least this large. No AC solution counts as no margin.",
            {
                label: View(
                    [line(k, *_duration(t[column]), style[k], **legend) for k, t in tables.items()],
                    "MW",
                )
                for column, label in margins.items()
            },
            {"xaxis": {"title": {"text": "share of snapshots"}, "tickformat": ".0%"}},
        )
    factors = {name: mean_participation(contents.out / name) for name in tables}
    if factors := {name: values for name, values in factors.items() if values.any()}:
        yield _map(contents, factors)
    yield from _pv_curves(contents)


def _kept(contents: FolderContents, time: Timeline) -> Iterator[Chart]:
    tables = {k: t.reindex(contents.snapshots) for k, t in contents.tables(folder.MARGIN).items()}
    if not tables:
        return
    style = styles([run.name for run in contents.runs])

    def lines(column: str, how: str) -> list[Trace]:
        return [line(k, time.x, time.values(t[column], how), style[k]) for k, t in tables.items()]

    wanted = time.values(next(iter(tables.values()))["target_mw"])
    target = line("target", time.x, wanted, {"color": "#a50026", "dash": "dot", "width": 1.4})
    yield Chart(
        "The margin kept, and its price",
        "The price is what one more MW of margin for an hour would cost, with the same units on.",
        {
            "Price of margin": View(
                lines("price", "mean"), f"{contents.currency} per MW and hour".strip()
            ),
            "Margin": View([*lines("margin_mw", "min"), target], "MW"),
            "Shortfall": View(lines("shortfall_mw", "max"), "MW"),
        },
        over_time=True,
    )


def _duration(margins: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    shares = np.linspace(0, 1, min(len(margins), _DURATION_POINTS))
    return shares, margins.fillna(0).quantile(1 - shares, "nearest").to_numpy()


def _map(contents: FolderContents, factors: dict[str, pd.Series]) -> Chart:
    n = contents.network
    xy, ends = geometry(n)
    grid = []
    for component, pairs in ends.items():
        # A point that is not a number lifts the pen between two branches.
        x, y = xy.reindex([bus for pair in pairs for bus in (*pair, None)]).to_numpy(float).T
        style = {"color": "#a9b1ba", "width": 1, "dash": "dash" if component == "Link" else "solid"}
        grid.append({"x": x, "y": y, "mode": "lines", "line": style, "hoverinfo": "skip"})
    most = max(values.max() for values in factors.values())

    def buses(values: pd.Series) -> Trace:
        values = values.reindex(xy.index).fillna(0).clip(lower=0).sort_values()
        names = [text(bus_with_region(n, bus)) for bus in values.index]
        marker = {
            "size": 4 + 12 * np.sqrt(values.to_numpy() / most),
            "color": values.to_numpy(),
            "colorscale": [[0, "#ffffe0"], [0.4, "#fd8d3c"], [1, "#a50026"]],
            "line": {"color": "#5b6570", "width": 0.7},
            "colorbar": {"thickness": 10, "len": 0.6, "outlinewidth": 0},
            **{"cmin": 0, "cmax": most, "opacity": 1},
        }
        return {
            **{axis: xy.loc[values.index, axis].to_numpy(float) for axis in "xy"},
            "mode": "markers",
            "marker": marker,
            "hovertext": np.array(names, object),
            "hovertemplate": "bus %{hovertext}<br>participation %{marker.color:.3f}<extra></extra>",
            "cliponaxis": False,
        }

    def label(bus: str, words: str, color: str, offset: tuple[float, float]) -> dict[str, Any]:
        # Weak buses tend to be neighbours, so a line leads from each name to its own bus.
        return {
            **{"x": xy.at[bus, "x"], "y": xy.at[bus, "y"], "ax": offset[0], "ay": offset[1]},
            **{"text": text(words), "font": {"color": color}, "bgcolor": "rgba(255,255,255,.8)"},
            **{"arrowhead": 0, "arrowwidth": 1, "arrowcolor": color},
            "xanchor": "left" if offset[0] > 0 else "right",
        }

    def view(run: str, values: pd.Series) -> View:
        weakest = xy.filter(values[values > 0].nlargest(_NAMED_BUSES).index, axis=0)
        middle = xy["x"].mean()
        side = -1 if weakest["x"].mean() > middle else 1  # towards the room on the map
        labels = [
            label(bus, bus_with_region(n, bus), "#1f2730", (45 * side, 22 * (rank - 1.5)))
            for rank, bus in enumerate(weakest.sort_values("y", ascending=False).index)
        ]
        traces = [*grid]
        if run in contents.column("least_margin_mw"):
            worst = contents.worst_snapshot(run)
            if lost := outage_buses(n, worst["contingency"]):
                x, y = xy.loc[lost].to_numpy(float).T
                name, style = f"worst outage: {worst['contingency']}", {"color": _WORST, "width": 4}
                traces.append(line(name, x, y, style, hoverinfo="skip"))
            if (bus := worst.get("collapse_bus")) in xy.index:
                labels.append(label(bus, bus_with_region(n, bus), _WORST, (20, 40)))
        return View([*traces, buses(values)], layout={"annotations": labels})

    hidden = {"visible": False, "fixedrange": False}
    return Chart(
        "Map of the weak buses",
        "Size and colour show each bus's participation in the critical mode: how sensitive its "
        "voltage is with every branch in service, averaged over the snapshots. The weakest are "
        "named in black. Blue marks the outage of the worst snapshot, and the bus where the "
        "voltage then gives way, which need not be a bus that is weak on average.",
        {run: view(run, values) for run, values in factors.items()},
        {
            "xaxis": hidden,
            "yaxis": hidden | {"scaleanchor": "x"},
            **{"hovermode": "closest", "height": 480},
        },
        choice="Run",
    )


def _pv_curves(contents: FolderContents) -> Iterator[Chart]:
    n = contents.network

    def view(points: pd.DataFrame) -> View:
        style, traces = styles(list(points["bus"].unique())), []
        first = points.iloc[0]
        for (bus, intact), curve in points.groupby(["bus", "intact"], sort=False):
            faint = bool(intact and first["contingency"])
            name = f"bus {bus_with_region(n, bus)}"
            hover = f"{text(name).replace('%', '&#37;')}{', intact' * faint}"
            traces.append(
                line(
                    name,
                    curve["added_mw"].to_numpy(float),
                    curve["v_pu"],
                    style[bus] | ({"dash": "dot", "width": 1} if faint else {}),
                    showlegend=not faint,
                    hovertemplate=hover + "<br>%{y:.3f} per unit at %{x:,.0f} MW<extra></extra>",
                )
            )
        case = "With every branch in service"
        if first["contingency"]:
            case = f"After the loss of {outage_with_meaning(n, first['contingency'])}"
        added = points.loc[points["intact"] == (not first["contingency"]), "added_mw"].max()
        end = STOP_REASONS.get(first["stop_reason"], "the curve ends")
        note = f"{first['title']}. {case}, {end} at {amount(added, 'MW')} of added demand."
        return View(traces, "voltage, per unit", note=note)

    if tables := contents.tables(folder.CURVE_POINTS):
        axis = {"title": {"text": "added demand, MW"}, "tickformat": ",.0f"}
        yield Chart(
            "PV curves",
            "Voltage (V) against added power (P) in one of the weakest snapshots, at the buses "
            "where it falls most. Dotted lines are without the outage.",
            {run: view(points) for run, points in tables.items()},
            {"xaxis": axis, "hovermode": "closest"},
            choice="Run",
        )
