"""The report's tables."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.study.report.contents import Contents
from pypsa_prosumer.study.report.words import scaled
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import SUPPLIED

# Riaz et al., arXiv:1605.05833: a year with 4 hours of storage, on traces that are not published.
_PUBLISHED = pd.DataFrame(
    {
        "mean_margin_mw": [7800, 2500, 4300, 5900, 7100],
        "mean_margin_mw:SA/VIC": [2200, 800, 1100, 1500, 1700],
        "mean_min_eigenvalue": [49.5, 42.3, 44.8, 45.6, 48.4],
        "weakest_buses": [
            "506, 306, 308",
            "506, 505, 410",
            "506, 505, 410",
            "505, 506, 410",
            "505, 410, 408",
        ],
        "hours_without_solution": [0, 175, 37, 12, 0],
    },
    index=["BAU", "ZP", "LP-4h", "MP-4h", "HP-4h"],
)
_DISPATCH = {
    "cost": ("system cost", ""),
    "mean_price": ("mean price", "per MWh"),
    "peak_grid_demand_mw": ("peak demand on the grid", "MW"),
    "min_grid_demand_mw": ("minimum demand on the grid", "MW"),
    "prosumer_import_mwh": ("prosumers' import", "MWh"),
    "rooftop_curtailment_mwh": ("rooftop PV curtailed", "MWh"),
    "rooftop_backstop_mwh": ("rooftop PV switched off", "MWh"),
    "prosumer_stores_mwh": ("cars, tanks and other stores", "MWh"),
    "load_shed_mwh": ("load shed", "MWh"),
    "reserve_shortfall_mwh": ("reserve shortfall", "MWh"),
    "mean_gap": ("mean commitment gap", "%"),
}
_BILLS = {
    "energy": ("energy", ""),
    "feed_in": ("feed-in", ""),
    "demand_charge": ("demand charge", ""),
    "total": ("bill", ""),
    "capital": ("capital cost", ""),
    "without_pv_or_battery": ("bill without PV or battery", ""),
}
_KEPT = {
    "min_margin_mw": ("target", "MW"),
    "margin_added_cost": ("added cost", ""),
    "mean_margin_price": ("mean price of margin", "per MW and hour"),
    "hours_margin_binds": ("target binds", "hours"),
    "binding_outage": ("outage that binds most", ""),
    "hours_short_of_margin": ("short of it", "hours"),
    "max_margin_shortfall_mw": ("largest shortfall", "MW"),
}
_MOST_ROWS = 12
_Heads = Mapping[str, tuple[str, str]]  # by column: its name and unit


class Table(NamedTuple):
    """A table, ready for the page."""

    title: str
    note: str
    heads: list[tuple[str, str]]  # name and unit
    rows: list[tuple[str, list[tuple[str, str]]]]  # each cell is our figure and the paper's


def of_dispatch(contents: Contents) -> Iterator[Table]:
    """The tables of cost and demand."""
    summary = contents.dispatched.assign(mean_gap=lambda table: 100 * table["mean_gap"])
    yield _table("Cost and demand", "", summary, _with_values(_DISPATCH, summary))
    if contents.billed.empty:
        return
    each = {name: contents.tables(folder.BILLS)[name] for name in contents.billed.index}
    rows = pd.concat({k: table.set_index("aggregator") for k, table in each.items()})
    note = (
        "At the aggregators' own tariffs, and no part of system cost. A snapshot counts by its "
        "length, and by its objective weighting only for households that choose their sizes."
    )
    if len(rows) > _MOST_ROWS:
        rows = rows.groupby(level=0, sort=False).sum()
        note += " Each run's bills.csv has a row for each aggregator."
    else:
        rows.index = [
            name if len(contents.runs) == 1 else f"{run}: {name}" for run, name in rows.index
        ]
    yield _table("Bills", note, rows, _with_values(_BILLS, rows), alike=True)


def _with_values(heads: _Heads, values: pd.DataFrame) -> _Heads:
    """Leave out the columns that say nothing."""
    shown = values.reindex(columns=list(heads)).map(lambda v: abs(v) > 1e-6).any()
    return {
        column: head
        for column, head in heads.items()
        if shown[column] or column in ("cost", "total")
    }


def of_plant(contents: Contents) -> Iterator[Table]:
    """The tables of capacity and energy by carrier."""
    summary, sizes = contents.dispatched, pd.concat(contents.tables(folder.CAPACITY))
    plant = ~is_shedding(sizes["carrier"]) & (sizes["carrier"] != "SVC")
    sizes = sizes[plant & (sizes["capacity"] > 0)].droplevel(1)
    sizes["key"] = sizes["carrier"] + sizes["unit"]
    heads = {row.key: (row.carrier, row.unit) for row in sizes.itertuples()}
    capacity = sizes.groupby([sizes.index, "key"])["capacity"].sum().unstack()
    capacity = capacity.reindex(summary.index).fillna(0)
    yield _table("Installed capacity", "", capacity, _by_size(heads, capacity), alike=True)

    heads = {c: (c.removeprefix(SUPPLIED), "MWh") for c in summary if c.startswith(SUPPLIED)}
    heads["rooftop_pv_mwh"] = ("rooftop PV", "MWh")
    energy = summary[list(heads)].fillna(0)
    yield _table("Energy supplied", "", energy, _by_size(heads, energy), alike=True)


def _by_size(heads: _Heads, values: pd.DataFrame) -> _Heads:
    """Largest first in the first run, so that what later runs add comes last."""
    order = sorted(heads, key=lambda c: (heads[c][1], *(-values[c])))
    return {column: heads[column] for column in order}


def of_stability(contents: Contents) -> Iterator[Table]:
    """The table of margins, beside the paper's where it has the same runs."""
    if kept := list(contents.tables(folder.MARGIN)):
        note = (
            "Added cost sets each window against the same window without the target. It is an "
            "estimate that tends to be high. A shortfall is charged neither in it nor in system "
            "cost."
        )
        yield _table("Keeping the margin", note, contents.dispatched.loc[kept], _KEPT)
    if assessed := list(contents.tables(folder.STABILITY)):
        yield _margins(contents, contents.dispatched.loc[assessed])


def _margins(contents: Contents, summary: pd.DataFrame) -> Table:
    patterns = contents.patterns("mean_margin_mw")
    heads = {column: (f"mean margin, {label}", "MW") for column, label in patterns.items()} | {
        "least_margin_mw": ("least margin", "MW"),
        "mean_min_eigenvalue": ("mean smallest eigenvalue", "pu"),
        "weakest_buses": ("weakest buses", ""),
        "hours_without_solution": ("no AC solution", "hours"),
    }
    published = _PUBLISHED.filter(summary.index, axis=0)
    if contents.own or published.empty or contents.settings["stability"]["pattern"] != "NEM":
        return _table("Margins", "", summary, heads)
    note = (
        "In brackets: Riaz et al., for a whole year. Their traces, reinforcements and siting are "
        "not published, so the figures are not expected to match."
    )
    return _table("Margins", note, summary, heads, published)


def _table(
    title: str,
    note: str,
    values: pd.DataFrame,
    heads: _Heads,
    published: pd.DataFrame | None = None,
    alike: bool = False,
) -> Table:
    """Format each column in a unit and with the decimals that suit its largest value.

    With `alike`, it is the largest value of all columns that have its unit.
    """
    theirs = pd.DataFrame(published).reindex(index=values.index, columns=list(heads))
    shown, columns = [], []
    for column, (name, unit) in heads.items():
        ours = values[column]
        scale, decimals = 1.0, 0
        if pd.api.types.is_numeric_dtype(ours):
            peers = [c for c in heads if c == column or (alike and heads[c][1] == unit)]
            largest = values[peers].abs().max(axis=None)
            scale, unit = scaled(largest, unit)
            whole = scale == 1 and (values[peers].fillna(0).round(3) % 1 == 0).all(axis=None)
            decimals = 0 if whole else 1 if largest / scale >= 1e3 else 2
        shown.append((name, unit))
        columns.append(
            [
                (_cell(own, scale, decimals) or "–", _cell(other, scale, min(decimals, 1)))
                for own, other in zip(ours, theirs[column], strict=True)
            ]
        )
    rows = [(run, [column[k] for column in columns]) for k, run in enumerate(values.index)]
    return Table(title, note, shown, rows)


def _cell(value: Any, scale: float, decimals: int) -> str:
    if pd.isna(value):
        return ""
    return value if isinstance(value, str) else f"{value / scale:z,.{decimals}f}"
