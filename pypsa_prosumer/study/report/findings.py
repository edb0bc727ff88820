"""The report's findings: short statements that are computed from a study's results."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from pypsa_prosumer.study.report.bills import (
    WITHOUT,
    billed_period,
    counts_homes,
    quantile,
    unit_bills,
)
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.formatting import MONEY, amount, listed, moment
from pypsa_prosumer.study.report.names import STOP_REASONS, bus_with_region, outage_with_meaning
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import SUPPLIED, mean_participation

_GAS = re.compile(r"(?<![a-z])(gas|[oc]cgt)(?![a-z])", re.IGNORECASE)
_SAME = 5e-4  # shows as 0.0%
_MOST_NAMED = 6
_SIZES = {"rooftop_pv_mw": "MW", "battery_mwh": "MWh"}


class Finding(NamedTuple):
    """A claim, and the figures behind it."""

    claim: str
    detail: str


def findings(contents: FolderContents) -> list[Finding]:
    """Return the findings, from the system's cost to its stability."""
    if not contents.runs:
        return []
    topics = (
        _cost,
        _demand,
        _gas,
        _prosumers,
        _bills,
        _kept_margin,
        _margin,
        _limits,
        _weak_points,
    )
    return [finding for topic in topics for finding in topic(contents)]


def _by_run(contents: FolderContents, texts: pd.Series) -> str:
    """Return a text such as "3 GW in ZP and 2 GW in HP-4h". A single run is not named."""
    if len(contents.runs) == 1:
        return str(texts.iloc[0])
    if len(texts) > 1 and texts.nunique() == 1:
        return f"{texts.iloc[0]} in " + (
            "every run" if len(texts) == len(contents.runs) else listed(texts.index)
        )
    parts = [f"{text} in {run}" for run, text in texts.items()]
    if len(parts) > _MOST_NAMED:
        parts = [*parts[: _MOST_NAMED - 1], f"the tables have {len(parts) - _MOST_NAMED + 1} more"]
    return listed(parts)


def _amounts(contents: FolderContents, values: pd.Series, unit: str) -> str:
    return _by_run(
        contents, values.map(lambda value: contents.amount(value, unit, values.abs().max()))
    )


def _compare(
    contents: FolderContents, what: str, values: pd.Series, unit: str, noise: float = _SAME
) -> Finding:
    """Compare the reference with the run that differs most, ignoring a share of `noise`."""
    reference = contents.reference if contents.reference in values else values.index[0]
    others = values.drop(reference)
    # BAU has another fleet, so it would hide what the prosumers do.
    others = (
        others.filter(contents.with_prosumers)
        if others.index.isin(contents.with_prosumers).any()
        else others
    )
    change = others - values[reference]
    run = change.abs().idxmax()
    size, base = abs(change[run]), abs(values[reference])
    if size <= noise * base + 1e-6:
        how = "the same" if size <= _SAME * base + 1e-6 else "the same, within the commitment gap,"
        which = (
            listed([reference, *others.index]) if len(others) < 4 else f"{reference} and the rest"
        )
        claim = f"{what} is {how} in {which}."
    else:
        share = f" ({size / base:.1%})" if size < 10 * base else ""
        side = "lower" if change[run] < 0 else "higher"
        difference = contents.amount(size, unit, base)
        claim = f"{what} is {difference}{share} {side} in {run} than in {reference}."
    return Finding(claim, f"It is {_amounts(contents, values, unit)}.")


def _gap(contents: FolderContents) -> float:
    return max([_SAME, *contents.column("mean_gap")])


def _cost(contents: FolderContents) -> Iterator[Finding]:
    cost = contents.column("cost")
    unpaid = " The cost leaves out what households pay for PV and batteries." * bool(
        contents.with_prosumers
    )
    what = f"System cost over {contents.duration}"
    if len(cost) > 1:
        claim, detail = _compare(contents, what, cost, MONEY, _gap(contents))
        yield Finding(claim, detail + unpaid)
    else:
        price = "".join(
            f"The mean price is {contents.amount(p, MONEY)} per MWh."
            for p in contents.column("mean_price")
        )
        yield Finding(f"{what} is {_amounts(contents, cost, MONEY)}.", (price + unpaid).strip())


def _demand(contents: FolderContents) -> Iterator[Finding]:
    for what, column, extreme in (
        ("Peak demand on the grid", "peak_grid_demand_mw", "max"),
        ("Minimum demand on the grid", "min_grid_demand_mw", "min"),
    ):
        values = contents.column(column)
        if len(values) > 1:
            yield _compare(contents, what, values, "MW")
            continue
        (table,) = contents.tables(folder.BALANCE).values()
        drawn, used = values.iloc[0], table["demand"].agg(extreme)
        change = ""
        if abs(drawn - used) > _SAME * abs(used):
            side = "less" if drawn < used else "more"
            size = amount(abs(drawn - used), "MW", drawn)
            change = f", {size} {side} than without PV and batteries"
        when = moment(table["grid_demand"].agg(f"idx{extreme}"))
        yield Finding(f"{what} is {amount(drawn, 'MW')}{change}.", f"It comes at {when}.")


def _gas(contents: FolderContents) -> Iterator[Finding]:
    summary = contents.dispatched
    columns = [c for c in summary if c.startswith(SUPPLIED) and _GAS.search(c)]
    if columns and len(summary) > 1:
        gas, gap = summary[columns].sum(axis=1), _gap(contents)
        claim, detail = _compare(contents, "Generation from gas", gas, "MWh", gap)
        yield Finding(
            claim, detail + " Unit commitments of equal cost can differ in this." * (gap > _SAME)
        )


def _prosumers(contents: FolderContents) -> Iterator[Finding]:
    homes = contents.dispatched.loc[contents.with_prosumers]
    if homes.empty:
        return
    homes = homes[homes["prosumer_demand_mwh"] > 0]
    available = homes["rooftop_pv_mwh"] + homes["rooftop_curtailment_mwh"]
    available += (backstop := homes["rooftop_backstop_mwh"])
    if (available > 0).any():
        own = 1 - homes["prosumer_import_mwh"] / homes["prosumer_demand_mwh"]
        lost = (homes["rooftop_curtailment_mwh"] / available).dropna()
        yield Finding(
            f"Prosumers meet {_span(own.clip(lower=0), '{:.0%}')} of their own demand.",
            f"Of their PV, the share curtailed is {_by_run(contents, lost.map('{:.1%}'.format))}."
            if lost.max() >= _SAME
            else "Hardly any of their PV is curtailed.",
        )
    if len(off := backstop[backstop > 1e-6]):
        share = _span(off / available[off.index], "{:.1%}")
        yield Finding(
            f"The operator switches off {share} of rooftop PV.",
            f"That is {_amounts(contents, off, 'MWh')}.",
        )
    if len(cycles := contents.column("battery_cycles")):
        output = contents.column("battery_output_mwh")[cycles.index]
        yield Finding(
            f"Home batteries run {_span(cycles, '{:,.1f}')} full cycles in {contents.duration}.",
            f"They discharge {_amounts(contents, output, 'MWh')}.",
        )


def _bills(contents: FolderContents) -> Iterator[Finding]:
    rows = contents.dispatched.loc[list(contents.bills)]
    if rows.empty:
        return
    period = billed_period(contents)
    sums = pd.DataFrame(
        {run: table[["total", "capital", WITHOUT]].sum() for run, table in contents.bills.items()}
    ).T
    paid, without = sums["total"] + sums["capital"], sums[WITHOUT]
    bought = rows[sums["capital"] > 0]
    saved = ((without - paid) / without)[without > 0]
    claim = f"Households pay {_amounts(contents, paid, MONEY)} over {period}."
    if len(saved) == len(rows) and (saved > _SAME).all():
        claim = f"PV and batteries save households {_span(saved, '{:.0%}')} of their bills."
    capital = "the capital cost of what they chose to buy" if len(bought) else "no capital cost"
    worn = any("wear" in table and table["wear"].any() for table in contents.bills.values())
    wear = ", and no battery wear" * worn
    yield Finding(
        claim,
        f"Over {period} they pay {_amounts(contents, paid, MONEY)}, against "
        f"{_amounts(contents, without, MONEY)} with neither PV nor a battery. "
        f"This counts {capital}{wear}.",
    )
    if counts_homes(contents):
        each = unit_bills(contents)
        low, median, high = (
            pd.Series({run: quantile(table, share) for run, table in each.items()})
            for share in (0, 0.5, 1)
        )
        lowest, highest = (contents.amount(bill, MONEY) for bill in (low.min(), high.max()))
        yield Finding(
            f"Over {period} the median home pays {_amounts(contents, median, MONEY)}.",
            f"Bills range from {lowest} to {highest} a home."
            + " A negative bill is a credit." * bool(low.min() < 0),
        )
    if len(bought):
        pv, batteries = (_amounts(contents, bought[k], unit) for k, unit in _SIZES.items())
        yield Finding(
            f"Households choose to have rooftop PV of {pv}.", f"Their batteries hold {batteries}."
        )


def _span(values: pd.Series, style: str) -> str:
    return " to ".join(dict.fromkeys(style.format(v) for v in (values.min(), values.max())))


def _kept_margin(contents: FolderContents) -> Iterator[Finding]:
    targets, added = contents.column("min_margin_mw"), contents.column("margin_added_cost")
    if added.empty:
        return
    steady = all(t["target_mw"].nunique() == 1 for t in contents.tables(folder.MARGIN).values())
    target = f"a margin of {'' if steady else 'up to '}{amount(targets.max(), 'MW')}"
    shares = added / (contents.column("cost")[added.index] - added)
    short, binds = (contents.column(k) for k in ("hours_short_of_margin", "hours_margin_binds"))
    claim = f"Keeping {target} adds {_span(shares, '{:z.2%}')} to system cost."
    if short.any():
        claim = (
            f"Aiming for {target} adds {_span(shares, '{:z.2%}')} to system cost, and falls short."
        )
    detail = f"That is {_amounts(contents, added, MONEY)}. This estimate tends to be high."
    if binds.any():
        detail += f" The target binds for {_by_run(contents, binds.map('{:,g} h'.format))}"
        outages = contents.column("binding_outage").value_counts().index
        if len(outages):
            lost = outage_with_meaning(contents.network, outages[0])
            detail += f", most often after the loss of {lost}"
        detail += "."
    yield Finding(claim, detail)


def _margin(contents: FolderContents) -> Iterator[Finding]:
    means, least = contents.column("mean_margin_mw"), contents.column("least_margin_mw")
    if means.empty:
        return
    run = least.idxmin()
    row = contents.worst_snapshot(run)
    where = f"in {run} " * (len(contents.runs) > 1) + f"at {moment(row.name)}"
    outage = ""
    if row["contingency"]:
        outage = f", after the loss of {outage_with_meaning(contents.network, row['contingency'])}"
    worst = f"The least is {amount(least[run], 'MW')}, {where}{outage}."
    what = "The mean loadability margin"
    if len(means) == 1:
        yield Finding(f"{what} is {_amounts(contents, means, 'MW')}.", worst)
        return
    claim, detail = _compare(contents, what, means, "MW")
    if (contents.column("max_gap") > 1e-9).any():
        # Another commitment of the same cost has another margin, so no ranking is claimed.
        low, high = (amount(value, "MW", means.max()) for value in (means.min(), means.max()))
        claim = f"{what} is from {low} to {high}."
        worst += (
            " Unit commitments of equal cost differ in margin, so small differences mean little."
        )
    yield Finding(claim, f"{detail} {worst}")


def _limits(contents: FolderContents) -> Iterator[Finding]:
    """Yield what ends the margin, unless that is always a collapse of the voltage."""
    if not (tables := contents.tables(folder.STABILITY)):
        return
    reasons = pd.concat(table["stop_reason"] for table in tables.values())
    if not reasons.isin(["voltage_limit", "thermal_limit", "capacity_limit"]).any():
        return
    shares = reasons.map(STOP_REASONS).value_counts(normalize=True)
    first, *others = (f"where {why} in {share:.0%}" for why, share in shares.items())
    detail = f"It ends {listed(others)}." if others else ""
    yield Finding(f"The margin ends {first} of the snapshots.", detail)


def _weak_points(contents: FolderContents) -> Iterator[Finding]:
    named = contents.column("weakest_buses")
    if (named := named[named != ""]).empty:
        return
    n, run = contents.network, named.index[-1]
    factors = mean_participation(contents.out / run)
    buses = [bus_with_region(n, bus) for bus in factors[factors > 0].nlargest(3).index]
    where = "" if named.nunique() == 1 else f" in {run}"
    claim = f"buses{where} are" if len(buses) > 1 else f"bus{where} is"
    detail = "This is where the voltage is most sensitive while every branch is in service."
    if run in contents.column("least_margin_mw"):
        worst = contents.worst_snapshot(run)
        if collapse := worst.get("collapse_bus"):
            detail += (
                f" In the worst snapshot{f' of {run}' * (len(contents.runs) > 1)} the voltage "
                f"gives way at bus {bus_with_region(n, collapse)}. The two can differ, because "
                "that place depends on the outage and on where the added power flows."
            )
    yield Finding(f"On average the weakest {claim} {listed(buses)}.", detail)
