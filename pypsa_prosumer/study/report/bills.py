"""The report's section on bills: what homes pay, and how that differs from home to home."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_prosumer.study.report.charts import Chart, View, line, styles, text
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.formatting import MONEY, listed
from pypsa_prosumer.study.report.tables import ReportTable, make_table, with_values
from pypsa_prosumer.study.stored import folder

WITHOUT = "without_pv_or_battery"
# Every other column of money is a part of the bill, and comes before these.
_TOTALS = {
    "total": "bill",
    WITHOUT: "bill without PV or battery",
    "capital": "capital cost, not billed",
    "wear": "battery wear, not billed",
}
_QUANTILES = {
    "lowest": 0,
    "lower quartile": 0.25,
    "median": 0.5,
    "upper quartile": 0.75,
    "highest": 1,
}
_MOST_GROUPS = 12
_POINTS = 201


def why_no_bills(contents: FolderContents) -> str:
    """Return why some runs with prosumers show no bills, or an empty string if all do."""
    missing = [name for name in contents.with_prosumers if name not in contents.bills]
    if not missing:
        return ""
    which = f" for {listed(missing)}" if contents.bills else ""
    if not any(name in contents.tables(folder.BILLS) for name in missing):
        return (
            f"No bills are shown{which}, because the release that ran this study did not store "
            "them. `open_study(folder).bills(run)` computes them."
        )
    remedy = (
        "Set the aggregators' `import_tariff` to see bills."
        if contents.own
        else "The homes of `--preset nem` pay a retail tariff."
    )
    return (
        f"No bills are shown{which}, because these homes have no tariff. They minimise the "
        f"energy that they import, and not money. {remedy}"
    )


def billed_period(contents: FolderContents) -> str:
    """Return the time that the bills cover. Objective weightings can make it a longer one."""
    solved = contents.tables(folder.BALANCE)[contents.reference]["hours"].sum()
    billed = {round(t["hours"].iloc[0], 2) for t in contents.bills.values() if "hours" in t}
    if billed <= {round(solved, 2)}:
        return contents.duration
    return f"{' or '.join(f'{hours:,g}' for hours in sorted(billed))} weighted hours"


def counts_homes(contents: FolderContents) -> bool:
    """Return whether the number of homes is known for every aggregator that has a bill."""
    return all("homes" in table and (table["homes"] > 0).all() for table in contents.bills.values())


def unit_bills(contents: FolderContents) -> dict[str, pd.DataFrame]:
    """Return each run's bills for one home, or for one aggregator where homes are not counted.

    The rows are in the order of their bills, and ``weight`` is how many each stands for.
    """
    found = {}
    for run, table in contents.bills.items():
        weight = table["homes"] if counts_homes(contents) else pd.Series(1.0, table.index)
        each = table[["total", WITHOUT]].div(weight, axis=0).assign(weight=weight)
        each["label"] = table.index
        if "home_type" in table:
            each["label"] += (": " + table["home_type"].fillna("")).str.removesuffix(": ")
        found[run] = each.sort_values("total")
    return found


def quantile(each: pd.DataFrame, share: float) -> float:
    """Return the bill that this share of the homes in a table of `unit_bills` do not exceed."""
    return _rows_at(each, np.array([share]))["total"].item()


def _rows_at(each: pd.DataFrame, shares: np.ndarray) -> pd.DataFrame:
    reached = each["weight"].cumsum().to_numpy()
    return each.iloc[np.searchsorted(reached, shares * reached[-1])]


def bill_tables(contents: FolderContents) -> Iterator[ReportTable]:
    """Yield the tables of all bills together, of their spread, and of each type of home."""
    if not contents.bills:
        return
    rows, period = pd.concat(contents.bills, names=["run", "aggregator"]), billed_period(contents)
    money = rows.select_dtypes("number").columns.drop(
        [*folder.ABOUT_AGGREGATOR, "hours"], errors="ignore"
    )
    parts = {column: column.replace("_", " ").replace("feed in", "feed-in") for column in money}
    labels = {k: label for k, label in parts.items() if k not in _TOTALS} | _TOTALS
    heads = with_values({column: (label, MONEY) for column, label in labels.items()}, rows)
    note = (
        f"All prosumers together, over {period}, at their own tariffs. Feed-in is income, so "
        "it is negative. Bills are not part of system cost."
    )
    if "capital" in heads and "hours" not in rows:  # as stored before 0.3.0
        note += " For households that choose their sizes, snapshots count by objective weighting."
    totals = rows.groupby("run", sort=False)[money].sum()
    yield make_table(contents, "Bills in total", note, totals, heads, alike=True)

    who = "home" if counts_homes(contents) else "aggregator"
    if len(rows) > len(totals):
        spread = pd.DataFrame(
            {
                run: {label: quantile(each, share) for label, share in _QUANTILES.items()}
                for run, each in unit_bills(contents).items()
            }
        ).T
        note = f"The bill of one {who} over {period}. A negative bill is a credit."
        if who == "aggregator":
            note += " An aggregator is a group of homes with one meter, and groups differ in size."
        columns = {label: (label, MONEY) for label in spread}
        yield make_table(contents, f"Spread across {who}s", note, spread, columns, alike=True)

    kind = "home_type" if "home_type" in rows and who == "home" else "aggregator"
    for run, table in contents.bills.items():
        groups = table.groupby(kind, sort=False)
        if 1 < groups.ngroups <= _MOST_GROUPS:
            values = groups[money].sum()
            if who == "home":
                values = values.div(groups["homes"].sum(), axis=0)
            title = "Bills by type of home" if kind == "home_type" else "Bills by aggregator"
            title += f" in {run}" * (len(contents.runs) > 1)
            note = f"For {'the mean home' if who == 'home' else 'all its homes'}, over {period}."
            yield make_table(contents, title, note, values, heads, alike=True)


def bill_charts(contents: FolderContents) -> Iterator[Chart]:
    """Yield the chart of the bills' spread, if any run has several aggregators."""
    bills = {run: each for run, each in unit_bills(contents).items() if len(each) > 1}
    if not bills:
        return
    who = "home" if counts_homes(contents) else "aggregator"
    style = styles(["bill without PV or battery", "bill"])

    def view(each: pd.DataFrame) -> View:
        x = np.linspace(0, 1, _POINTS)
        rows = _rows_at(each, x)
        paid, without = rows["total"], rows[WITHOUT]
        labels = np.array([f"({text(label)})" for label in rows["label"]], object)
        traces = [line(_TOTALS[WITHOUT], x, without, style[_TOTALS[WITHOUT]])]
        traces.append(line("bill", x, paid, style["bill"], text=labels))
        return View(traces, f"{contents.currency} per {who}".strip())

    axis = {"title": {"text": f"share of {who}s, from the lowest bill"}, "tickformat": ".0%"}
    yield Chart(
        f"What each {who} pays",
        f"Over {billed_period(contents)}. The gap between the lines is what PV and batteries save.",
        {run: view(each) for run, each in bills.items()},
        {"xaxis": axis},
        choice="Run",
    )
