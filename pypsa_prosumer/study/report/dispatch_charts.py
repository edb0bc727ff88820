"""The charts of the dispatch, including those of Riaz et al. where a study has their runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex

from pypsa_prosumer.plot.balance import SUPPLY
from pypsa_prosumer.plot.colors import stack_colors
from pypsa_prosumer.study.report.charts import Chart, Timeline, Trace, View, line, styles, text
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run, comparison_runs
from pypsa_prosumer.study.stored.summary import figure_days

_Tables = Mapping[str, pd.DataFrame]
_QUANTITIES = {
    "grid_demand": ("Demand on the grid", "MW"),
    "prosumer_import": ("Prosumers' import", "MW"),
    "battery": ("Battery discharge", "MW"),
    "state_of_charge": ("Battery charge", "MWh"),
    "price": ("Price", "per MWh"),
}
_DEMAND = {"color": "#111111", "width": 1.4}
_NOTICEABLE = 1e-6


def dispatch_charts(contents: FolderContents, time: Timeline) -> Iterator[Chart]:
    """Yield the charts of the dispatched runs."""
    tables = contents.tables(folder.BALANCE)
    given = contents.network.c.carriers.static["color"].to_dict()
    columns = dict.fromkeys(c for t in tables.values() for c in t if c.startswith(SUPPLY))
    colors = stack_colors([column.removeprefix(SUPPLY) for column in columns], given)
    yield Chart(
        "Generation",
        "Supply exceeds demand by the losses and by charging, which is drawn below zero.",
        {name: _generation(table, time, colors) for name, table in tables.items()},
        choice="Run",
        over_time=True,
    )
    if contents.with_prosumers:
        yield Chart(
            "Behind the meter",
            "What meets the prosumers' demand. Charging and export are drawn below zero.",
            {name: _behind_the_meter(tables[name], time) for name in contents.with_prosumers},
            choice="Run",
            over_time=True,
        )
    title = "The runs side by side" if len(tables) > 1 else "Demand, batteries and price"
    views = _quantities(contents, tables, lambda series: (time.x, time.values(series)))
    yield Chart(
        title,
        "The price is the mean of the nodal prices, weighted by demand.",
        views,
        over_time=True,
    )
    yield from _average_day(contents, tables)
    if wanted := comparison_runs(contents.runs):
        yield from _comparisons(contents, wanted)
    yield from _slack(contents)


def _stack(parts: Mapping[str, tuple[pd.Series, str]], time: Timeline) -> Iterator[Trace]:
    for name, (series, color) in parts.items():
        values, shown = time.values(series), False
        for group, side in (("above", values.clip(min=0)), ("below", values.clip(max=0))):
            if np.abs(side).max() > _NOTICEABLE:
                fill = {"stackgroup": group, "fillcolor": color, "legendgroup": text(name)}
                # A series on both sides of zero is two areas. The first reads out its net value.
                hover = {"hoverinfo": "skip"} if shown else {"customdata": values}
                style = {"width": 0, "color": color}
                yield line(name, time.x, side, style, showlegend=not shown, **fill, **hover)
                shown = True


def _generation(table: pd.DataFrame, time: Timeline, colors: Mapping[str, str]) -> View:
    parts = {k: (table[SUPPLY + k], to_hex(c)) for k, c in colors.items() if SUPPLY + k in table}
    traces = [*_stack(parts, time)]
    traces.append(line("demand on the grid", time.x, time.values(table["grid_demand"]), _DEMAND))
    if not np.allclose(table["demand"], table["grid_demand"]):
        style = _DEMAND | {"dash": "dot"}
        traces.append(
            line("demand before PV and batteries", time.x, time.values(table["demand"]), style)
        )
    return View(traces, "MW")


def _behind_the_meter(table: pd.DataFrame, time: Timeline) -> View:
    parts = {
        "rooftop PV": (table["rooftop_pv"], "#f2c230"),
        "battery": (table["battery"], "#7a9e3f"),
        "grid": (table["prosumer_import"] - table["prosumer_export"], "#8c96a0"),
        "PV curtailed": (table["rooftop_curtailment"], "#fbeec1"),
    }
    if "rooftop_backstop" in table:
        parts["PV switched off"] = table["rooftop_backstop"], "#e6007e"
    traces = [
        *_stack(parts, time),
        line("demand", time.x, time.values(table["prosumer_demand"]), _DEMAND),
    ]
    if "prosumer_stores" in table and table["prosumer_stores"].any():
        homes = time.values(table["prosumer_demand"] - table["prosumer_stores"])
        traces.append(line("without cars and tanks", time.x, homes, _DEMAND | {"dash": "dot"}))
    return View(traces, "MW")


def _quantities(
    contents: FolderContents,
    tables: _Tables,
    points: Callable[[pd.Series], tuple[np.ndarray, np.ndarray]],
) -> dict[str, View]:
    """Return a view of each quantity, with a line for each table that has any of it."""
    style, views = styles(list(tables)), {}
    for column, (label, unit) in _QUANTITIES.items():
        present = {k: t[column] for k, t in tables.items() if (t[column].abs() > _NOTICEABLE).any()}
        if present:
            alone = {"showlegend": len(tables) > 1}
            traces = [line(k, *points(series), style[k], **alone) for k, series in present.items()]
            views[label] = View(
                traces, f"{contents.currency} {unit}".strip() if column == "price" else unit
            )
    return views


def _average_day(contents: FolderContents, tables: _Tables) -> Iterator[Chart]:
    stamps = next(iter(tables.values())).index.get_level_values(-1)
    if not isinstance(stamps, pd.DatetimeIndex) or stamps.normalize().nunique() < 3:
        return
    hour = np.asarray(stamps.hour + stamps.minute / 60)

    def points(series: pd.Series) -> tuple[np.ndarray, np.ndarray]:
        means = series.groupby(hour).mean()
        return means.index.to_numpy(), means.to_numpy()

    if len(set(hour)) > 1:
        axis = {"title": {"text": "hour of the day"}, "dtick": 3}
        caption = "The mean at each time of day, over the whole period."
        yield Chart(
            "The average day", caption, _quantities(contents, tables, points), {"xaxis": axis}
        )


def _days(contents: FolderContents, title: str, caption: str, tables: _Tables) -> Chart:
    tables = {name: table.iloc[figure_days(table.index)] for name, table in tables.items()}
    time = Timeline(next(iter(tables.values())).index)
    views = _quantities(contents, tables, lambda series: (time.x, time.values(series)))
    if len(time.x) < len(contents.snapshots):
        caption += " This chart has only a few days, and follows the zoom within them."
    return Chart(title, caption, views, over_time=True, extent=time.range(slice(None)))


def _comparisons(contents: FolderContents, wanted: list[Run]) -> Iterator[Chart]:
    """Yield the charts of storage sizes and price-takers, from the comparison runs if any."""
    scenario, balances = wanted[0].scenario, contents.tables(folder.BALANCE)
    tables = {run: balances[run.name] for run in contents.runs if run.scenario == scenario}
    short = {run: contents.out / folder.COMPARISON / f"{run.name}.csv" for run in wanted}
    tables |= {run: folder.read_table(path) for run, path in short.items() if path.exists()}
    plain = [run for run in tables if run == Run(scenario, run.storage_hours)]
    plain.sort(key=lambda run: run.storage_hours or 0)
    if len(plain) > 1:
        yield _days(
            contents,
            "Storage sizes",
            f"{scenario}. Hours of storage are kWh of battery per kW of rooftop PV.",
            {f"{run.storage_hours:g} h": tables[run] for run in plain},
        )
    pairs = [
        (Run(scenario, run.storage_hours), run)
        for run in tables
        if run.behaviour == "price_taking" and not run.import_slack_pu
    ]
    if pairs := [pair for pair in pairs if pair[0] in tables]:
        own, taking = max(pairs, key=lambda pair: pair[0].storage_hours or 0)
        roles = {"no batteries": own.without_batteries, "price-anticipating": own}
        roles["price-taking"] = taking
        yield _days(
            contents,
            "Price-taking and price-anticipating prosumers",
            f"{own.name}. Price-takers each minimise their bill at the nodal prices of the run "
            "without batteries. Price-anticipating prosumers follow their own tariff, and the "
            "market chooses among their best schedules.",
            {label: tables[run] for label, run in roles.items() if run in tables},
        )


def _slack(contents: FolderContents) -> Iterator[Chart]:
    summary, views = contents.dispatched, {}
    style = styles(["central", "self-consumption"])
    alike = [summary["scenario"], summary["storage_hours"], [k.tariff or "" for k in contents.runs]]
    for _, group in summary.groupby(alike, sort=False):
        rows = group[group["behaviour"] == "self_consumption"]
        if len(rows) > 1:
            x, name = rows["import_slack_pu"].to_numpy(), "self-consumption"
            traces = [line(name, x, rows["cost"], style[name]) | {"mode": "lines+markers"}]
            for cost in group.loc[group["behaviour"] == "central", "cost"]:
                traces.append(line("central", x[[0, -1]], [cost] * 2, style["central"]))
            views[rows.index[0]] = View(traces, contents.currency)
    if views:
        yield Chart(
            "System cost against import slack",
            "The slack is the share by which the market may worsen the prosumers' own optimum.",
            views,
            {"xaxis": {"title": {"text": "import slack"}, "tickformat": ".1%"}},
        )
