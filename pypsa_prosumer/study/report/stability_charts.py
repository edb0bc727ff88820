"""The charts of voltage stability."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_prosumer.plot.map import geometry
from pypsa_prosumer.study.report.charts import Chart, Timeline, Trace, View, line, styles, text
from pypsa_prosumer.study.report.contents import Contents
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import mean_participation

_DURATION_POINTS = 500
_NAMED_BUSES = 3


def stability_charts(contents: Contents, time: Timeline) -> Iterator[Chart]:
    """The charts of the assessed runs."""
    yield from _kept(contents, time)
    tables = contents.tables(folder.STABILITY)
    if not any(table["converged"].any() for table in tables.values()):
        return
    style = styles([run.name for run in contents.runs])
    legend = {"showlegend": len(contents.runs) > 1}
    margins = {c: f"Margin, {label}" for c, label in contents.patterns("margin_mw").items()}

    def over_time(column: str, name: str) -> Trace:
        table, more = tables[name], dict(legend)
        outage = column.replace("margin_mw", "contingency")
        if column in margins and time.stride == 1:
            more["text"] = np.array([text(k) for k in table[outage]], object)  # type: ignore
        return line(name, time.x, time.values(table[column], "min"), style[name], **more)

    quantities = {column: (label, "MW") for column, label in margins.items()}
    quantities["min_eigenvalue"] = "Smallest eigenvalue", "per unit"
    quantities["v_min_pu"] = "Lowest voltage", "per unit"
    yield Chart(
        "Loadability margin",
        "The margin is the load that can be added before the voltage gives way; point at it for "
        "the outage that sets it. The eigenvalue is that of the reduced V–Q Jacobian, and reaches "
        "zero at collapse. A gap is a snapshot with no AC solution.",
        {
            label: View([over_time(column, name) for name in tables], unit)
            for column, (label, unit) in quantities.items()
        },
        timed=True,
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


def _kept(contents: Contents, time: Timeline) -> Iterator[Chart]:
    snapshots = contents.tables(folder.BALANCE)[contents.reference].index
    tables = {k: t.reindex(snapshots) for k, t in contents.tables(folder.MARGIN).items()}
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
            "Price of margin": View(lines("price", "mean"), "per MW and hour"),
            "Margin": View([*lines("margin_mw", "min"), target], "MW"),
            "Shortfall": View(lines("shortfall_mw", "max"), "MW"),
        },
        timed=True,
    )


def _duration(margins: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    shares = np.linspace(0, 1, min(len(margins), _DURATION_POINTS))
    return shares, margins.fillna(0).quantile(1 - shares, "nearest").to_numpy()


def _map(contents: Contents, factors: dict[str, pd.Series]) -> Chart:
    xy, ends = geometry(contents.network)
    grid = []
    for component, pairs in ends.items():
        # A point that is not a number lifts the pen between two branches.
        x, y = xy.reindex([bus for pair in pairs for bus in (*pair, None)]).to_numpy(float).T
        style = {"color": "#a9b1ba", "width": 1, "dash": "dash" if component == "Link" else "solid"}
        grid.append({"x": x, "y": y, "mode": "lines", "line": style, "hoverinfo": "skip"})
    most = max(values.max() for values in factors.values())

    def buses(values: pd.Series) -> Trace:
        values = values.reindex(xy.index).fillna(0).clip(lower=0).sort_values()
        names = [text(bus) for bus in values.index]
        named = min(_NAMED_BUSES, int((values > 0).sum()))
        marker = {
            "size": 4 + 16 * np.sqrt(values.to_numpy() / most),
            "color": values.to_numpy(),
            "colorscale": [[0, "#ffffe0"], [0.4, "#fd8d3c"], [1, "#a50026"]],
            "line": {"color": "#5b6570", "width": 0.7},
            "colorbar": {"thickness": 10, "len": 0.6, "outlinewidth": 0},
            **{"cmin": 0, "cmax": most, "opacity": 1},
        }
        sides = ["top right", "bottom right", "middle left"]
        return {
            **{axis: xy.loc[values.index, axis].to_numpy(float) for axis in "xy"},
            "mode": "markers+text",
            "marker": marker,
            "text": [""] * (len(names) - named) + names[len(names) - named :],
            "textposition": [sides[k % 3] for k in range(len(names))],
            "hovertext": np.array(names, object),
            "hovertemplate": "%{hovertext}: %{marker.color:.3f}<extra></extra>",
            "cliponaxis": False,
        }

    hidden = {"visible": False, "fixedrange": False}
    return Chart(
        "Map of the weak buses",
        "Each bus's participation in the critical mode, averaged over all solved snapshots.",
        {name: View([*grid, buses(values)]) for name, values in factors.items()},
        {
            "xaxis": hidden,
            "yaxis": hidden | {"scaleanchor": "x"},
            **{"hovermode": "closest", "height": 480},
        },
        choice="Run",
    )
