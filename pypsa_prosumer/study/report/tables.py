"""The report's tables."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd

from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.formatting import MONEY, scaled
from pypsa_prosumer.study.report.names import bus_with_region, outage_meaning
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
    "cost": ("system cost", MONEY),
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
_KEPT = {
    "min_margin_mw": ("target", "MW"),
    "margin_added_cost": ("added cost", MONEY),
    "mean_margin_price": ("mean price of margin", "per MW and hour"),
    "hours_margin_binds": ("target binds", "hours"),
    "binding_outage": ("outage that binds most", ""),
    "hours_short_of_margin": ("short of it", "hours"),
    "max_margin_shortfall_mw": ("largest shortfall", "MW"),
}
_MOST_OUTAGES = 5
_MOST_COLUMNS = 6  # as many as fit on a page in portrait
_Heads = Mapping[str, tuple[str, str]]  # by column: its name and unit
_Label = tuple[str, str]  # a name and its unit
_Cell = tuple[str, str]  # our figure and the paper's
_Block = tuple[list[_Label], list[tuple[_Label, list[_Cell]]]]  # column heads, and labelled rows


class ReportTable(NamedTuple):
    """A table as the page shows it. A wide one is split into blocks, so that it can be printed."""

    title: str
    note: str
    blocks: list[_Block]


def of_dispatch(contents: FolderContents) -> Iterator[ReportTable]:
    """Yield the table of cost and demand."""
    summary = contents.dispatched.assign(mean_gap=lambda table: 100 * table["mean_gap"])
    yield make_table(
        contents,
        "Cost and demand",
        f"Over {contents.duration}.",
        summary,
        with_values(_DISPATCH, summary),
    )


def with_values(heads: _Heads, values: pd.DataFrame) -> _Heads:
    """Return the heads of the columns that are not zero throughout."""
    shown = values.reindex(columns=list(heads)).map(lambda v: abs(v) > 1e-6).any()
    return {
        column: head
        for column, head in heads.items()
        if shown[column] or column in ("cost", "total")
    }


def of_plant(contents: FolderContents) -> Iterator[ReportTable]:
    """Yield the tables of capacity and energy by carrier."""
    summary, sizes = contents.dispatched, pd.concat(contents.tables(folder.CAPACITY))
    plant = ~is_shedding(sizes["carrier"]) & (sizes["carrier"] != "SVC")
    sizes = sizes[plant & (sizes["capacity"] > 0)].droplevel(1)
    sizes["key"] = sizes["carrier"] + sizes["unit"]
    heads = {row.key: (row.carrier, row.unit) for row in sizes.itertuples()}
    capacity = sizes.groupby([sizes.index, "key"])["capacity"].sum().unstack()
    capacity = capacity.reindex(summary.index).fillna(0)
    yield make_table(
        contents, "Installed capacity", "", capacity, _by_size(heads, capacity), alike=True
    )

    heads = {c: (c.removeprefix(SUPPLIED), "MWh") for c in summary if c.startswith(SUPPLIED)}
    heads["rooftop_pv_mwh"] = ("rooftop PV", "MWh")
    energy = summary[list(heads)].fillna(0)
    yield make_table(
        contents,
        "Energy supplied",
        f"Over {contents.duration}.",
        energy,
        _by_size(heads, energy),
        alike=True,
    )


def _by_size(heads: _Heads, values: pd.DataFrame) -> _Heads:
    """Order the heads by their size in the first run, so what later runs add comes last."""
    order = sorted(heads, key=lambda c: (heads[c][1], *(-values[c])))
    return {column: heads[column] for column in order}


def of_stability(contents: FolderContents) -> Iterator[ReportTable]:
    """Yield the tables of margins, with the paper's where it has the same runs, and outages."""
    if kept := list(contents.tables(folder.MARGIN)):
        note = (
            "Added cost compares each window with the same window without the target. It is an "
            "estimate that tends to be high. A shortfall is charged neither in it nor in system "
            "cost."
        )
        yield make_table(contents, "Keeping the margin", note, contents.dispatched.loc[kept], _KEPT)
    if assessed := list(contents.tables(folder.STABILITY)):
        yield _margins(contents, contents.dispatched.loc[assessed])
        yield from _outages(contents)


def _outages(contents: FolderContents) -> Iterator[ReportTable]:
    """Yield a table that explains the outages which set the margin most often, or lowest."""
    rows, n = pd.concat(contents.tables(folder.STABILITY)), contents.network
    groups = rows[rows["contingency"] != ""].groupby("contingency")
    if not groups.ngroups:
        return
    values = pd.DataFrame(
        {"share": 100 * groups.size() / len(rows), "least": groups["margin_mw"].min()}
    ).sort_values("share", ascending=False)
    values = values[
        (values["share"].rank(method="first", ascending=False) <= _MOST_OUTAGES)
        | (values.index == values["least"].idxmin())
    ]
    values["meaning"] = [outage_meaning(n, name) for name in values.index]
    heads = {"meaning": ("what is lost", ""), "share": ("sets the margin", "% of snapshots")}
    heads["least"] = ("least margin", "MW")
    if "collapse_bus" in rows:  # The first release did not store it.
        values["bus"] = groups["collapse_bus"].agg(
            lambda buses: next((bus_with_region(n, k) for k in buses[buses != ""].mode()), "")
        )
        heads["bus"] = ("voltage usually gives way at bus", "")
    note = "Over all runs." * (len(contents.runs) > 1)
    if (rows["stop_reason"] == "capacity_limit").any():
        note += " Where generators run out of capacity first, no bus gives way."
    yield make_table(
        contents, "Outages that set the margin", note.strip(), values, heads, turn=False
    )


def _margins(contents: FolderContents, summary: pd.DataFrame) -> ReportTable:
    patterns = contents.patterns("mean_margin_mw")
    heads = {column: (f"mean margin, {label}", "MW") for column, label in patterns.items()} | {
        "least_margin_mw": ("least margin", "MW"),
        "mean_min_eigenvalue": ("mean smallest eigenvalue", "pu"),
        "weakest_buses": ("weakest buses on average", ""),
        "hours_without_solution": ("no AC solution", "hours"),
    }
    published = _PUBLISHED.filter(summary.index, axis=0)
    if contents.own or published.empty or contents.settings["stability"]["pattern"] != "NEM":
        return make_table(contents, "Margins", "", summary, heads)
    note = (
        "In brackets: Riaz et al., for a whole year. Their traces, reinforcements and siting are "
        "not published, so the figures are not expected to match."
    )
    return make_table(contents, "Margins", note, summary, heads, published)


def make_table(
    contents: FolderContents,
    title: str,
    note: str,
    values: pd.DataFrame,
    heads: _Heads,
    published: pd.DataFrame | None = None,
    alike: bool = False,
    turn: bool = True,
) -> ReportTable:
    """Return a table with each column in the unit and decimals that suit its largest value.

    With `alike`, columns of one unit are formatted together. With `turn`, rows and columns change
    places if that makes the table narrower.
    """
    theirs = pd.DataFrame(published).reindex(index=values.index, columns=list(heads))
    shown, columns = [], []
    for column, (name, unit) in heads.items():
        ours = values[column]
        scale, decimals = 1.0, 0
        if pd.api.types.is_numeric_dtype(ours):
            peers = [c for c in heads if c == column or (alike and heads[c][1] == unit)]
            largest = values[peers].abs().max(axis=None)
            is_money = unit == MONEY or unit.startswith("per MW")
            if unit != MONEY or largest >= 1e5:
                scale, unit = scaled(largest, unit)
            if is_money:
                words = [contents.currency, unit] if "per" in unit else [unit, contents.currency]
                unit = " ".join(words).strip()
            whole = scale == 1 and (values[peers].fillna(0).round(3) % 1 == 0).all(axis=None)
            decimals = 0 if whole else 1 if largest / scale >= 1e3 else 2
        shown.append((name, unit))
        columns.append(
            [
                (_cell(own, scale, decimals) or "–", _cell(other, scale, min(decimals, 1)))
                for own, other in zip(ours, theirs[column], strict=True)
            ]
        )
    labels = [(str(name), "") for name in values.index]
    if turn and len(labels) < min(len(shown), _MOST_COLUMNS + 1):
        across, rows = labels, list(zip(shown, columns, strict=True))
    else:
        across, rows = shown, [(name, [c[k] for c in columns]) for k, name in enumerate(labels)]
    width = math.ceil(len(across) / math.ceil(len(across) / _MOST_COLUMNS))
    blocks = [
        (across[k : k + width], [(label, cells[k : k + width]) for label, cells in rows])
        for k in range(0, len(across), width)
    ]
    return ReportTable(title, note, blocks)


def _cell(value: Any, scale: float, decimals: int) -> str:
    if pd.isna(value):
        return ""
    if isinstance(value, str):
        return value
    return f"{value / scale:z,.{decimals}f}".replace("-", "−")
