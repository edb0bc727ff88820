"""What a folder's results say, in words and numbers."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from pypsa_prosumer.study.report.contents import Contents
from pypsa_prosumer.study.report.words import amount, listed, moment
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import SUPPLIED

_GAS = re.compile(r"(?<![a-z])(gas|[oc]cgt)(?![a-z])", re.IGNORECASE)
_SAME = 5e-4  # shows as 0.0%
_MOST_NAMED = 6
_SIZES = {"rooftop_pv_mw": "MW", "battery_mwh": "MWh"}


class Finding(NamedTuple):
    """A claim, and the figures behind it."""

    claim: str
    detail: str


def findings(contents: Contents) -> list[Finding]:
    """The findings, from the system's cost to its stability."""
    if not contents.runs:
        return []
    topics = (_cost, _demand, _gas, _prosumers, _bills, _kept_margin, _margin, _weak_points)
    return [finding for topic in topics for finding in topic(contents)]


def _by_run(contents: Contents, texts: pd.Series) -> str:
    """Such as "3 GW in ZP and 2 GW in HP-4h"; for a folder's only run, just its text."""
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


def _amounts(contents: Contents, values: pd.Series, unit: str) -> str:
    return _by_run(contents, values.map(lambda value: amount(value, unit, values.abs().max())))


def _compare(
    contents: Contents, what: str, values: pd.Series, unit: str, noise: float = _SAME
) -> Finding:
    """Set the run that differs most against the reference. A share of `noise` is nothing."""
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
        claim = f"{what} is {amount(size, unit, base)}{share} {side} in {run} than in {reference}."
    return Finding(claim, f"It is {_amounts(contents, values, unit)}.")


def _gap(contents: Contents) -> float:
    return max([_SAME, *contents.column("mean_gap")])


def _cost(contents: Contents) -> Iterator[Finding]:
    cost = contents.column("cost")
    unpaid = " What households pay for PV and batteries is not in it." * bool(
        contents.with_prosumers
    )
    if len(cost) > 1:
        claim, detail = _compare(contents, "System cost", cost, "", _gap(contents))
        yield Finding(claim, detail + unpaid)
    else:
        price = "".join(
            f"The mean price is {amount(p)} per MWh." for p in contents.column("mean_price")
        )
        yield Finding(f"System cost is {amount(cost.iloc[0])}.", (price + unpaid).strip())


def _demand(contents: Contents) -> Iterator[Finding]:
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


def _gas(contents: Contents) -> Iterator[Finding]:
    summary = contents.dispatched
    columns = [c for c in summary if c.startswith(SUPPLIED) and _GAS.search(c)]
    if columns and len(summary) > 1:
        gas, gap = summary[columns].sum(axis=1), _gap(contents)
        claim, detail = _compare(contents, "Generation from gas", gas, "MWh", gap)
        yield Finding(claim, detail + " Equally cheap commitments differ in it." * (gap > _SAME))


def _prosumers(contents: Contents) -> Iterator[Finding]:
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
        yearly = cycles * 8760 / contents.column("hours")[cycles.index]
        output = contents.column("battery_output_mwh")[cycles.index]
        yield Finding(
            f"Home batteries run at a rate of {_span(yearly, '{:.0f}')} full cycles a year.",
            f"In this period they give {_amounts(contents, output, 'MWh')}.",
        )


def _bills(contents: Contents) -> Iterator[Finding]:
    rows = contents.billed
    if rows.empty:
        return
    paid, without = rows["bill_total"] + rows["bill_capital"], rows["bill_without_pv_or_battery"]
    bought = rows[rows["bill_capital"] > 0]
    saved = ((without - paid) / without)[without > 0]
    claim = f"Households pay {_amounts(contents, paid, '')}."
    if len(saved) == len(rows) and (saved > _SAME).all():
        claim = f"PV and batteries save households {_span(saved, '{:.0%}')} of their bills."
    capital = "the capital cost of what they chose to buy" if len(bought) else "no capital cost"
    yield Finding(
        claim,
        f"In the snapshots solved they pay {_amounts(contents, paid, '')}, against "
        f"{_amounts(contents, without, '')} with neither PV nor a battery. This counts {capital}.",
    )
    if len(bought):
        pv, batteries = (_amounts(contents, bought[k], unit) for k, unit in _SIZES.items())
        yield Finding(
            f"Households choose to have rooftop PV of {pv}.", f"Their batteries hold {batteries}."
        )


def _span(values: pd.Series, style: str) -> str:
    return " to ".join(dict.fromkeys(style.format(v) for v in (values.min(), values.max())))


def _kept_margin(contents: Contents) -> Iterator[Finding]:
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
    detail = f"That is {_amounts(contents, added, '')}, by an estimate that tends to be high."
    if binds.any():
        detail += f" The target binds for {_by_run(contents, binds.map('{:,g} h'.format))}"
        outages = contents.column("binding_outage").value_counts().index
        detail += f", most often after the loss of “{outages[0]}”." if len(outages) else "."
    yield Finding(claim, detail)


def _margin(contents: Contents) -> Iterator[Finding]:
    means, least = contents.column("mean_margin_mw"), contents.column("least_margin_mw")
    if means.empty:
        return
    run = least.idxmin()
    table = contents.tables(folder.STABILITY)[run]
    row = table.iloc[table["margin_mw"].argmin()]
    where = f"in {run} " * (len(contents.runs) > 1) + f"at {moment(row.name)}"
    outage = f", after the loss of “{row['contingency']}”" * bool(row["contingency"])
    worst = f"The least is {amount(least[run], 'MW')}, {where}{outage}."
    what = "The mean margin of voltage stability"
    if len(means) == 1:
        yield Finding(f"{what} is {_amounts(contents, means, 'MW')}.", worst)
        return
    claim, detail = _compare(contents, what, means, "MW")
    if (contents.column("max_gap") > 1e-9).any():
        # Another commitment of the same cost has another margin, so no ranking is claimed.
        low, high = (amount(value, "MW", means.max()) for value in (means.min(), means.max()))
        claim = f"{what} is from {low} to {high}."
        worst += " Equally cheap commitments differ in margin, so small differences mean little."
    yield Finding(claim, f"{detail} {worst}")


def _weak_points(contents: Contents) -> Iterator[Finding]:
    buses = contents.column("weakest_buses")
    if (buses := buses[buses != ""]).empty:
        return
    binding = pd.concat(t["contingency"] for t in contents.tables(folder.STABILITY).values())
    detail = ""
    if len(counts := binding[binding != ""].value_counts()):
        detail = (
            f"The outage that most often sets the margin is that of “{counts.index[0]}”, in "
            f"{counts.iloc[0] / len(binding):.0%} of the snapshots."
        )
    run = buses.index[-1]
    where = "" if buses.nunique() == 1 else f" in {run}"
    are = "buses{} are" if ", " in buses[run] else "bus{} is"
    yield Finding(f"The weakest {are.format(where)} {buses[run]}.", detail)
