"""Assess the margin that a finished rolling horizon has kept, and warn of shortfalls."""

import warnings
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.market.stored_margin import snapshot_labels, store
from pypsa_prosumer.rolling.margin.margin_target import Target
from pypsa_prosumer.rolling.windows import Span

_LISTED = 10


def report(n: pypsa.Network, target: Target, spans: list[Span], rows: list[dict[str, Any]]) -> None:
    """Assess the kept snapshots, store their margins, and complete the windows' `rows`."""
    began, kept = perf_counter(), slice(spans[0].start, spans[-1].kept)
    table = _assess(n, kept, target.stability).assign(target_mw=target.mw[kept])
    unlimited = table["stop_reason"] == "no_growth"
    unsolved = table["stop_reason"].isin(["no_solution", "outage_unsolvable"])
    short = (table["target_mw"] - table["margin_mw"].fillna(0.0)).clip(lower=0.0)
    table["shortfall_mw"] = short.mask(unlimited, 0.0)
    table["held"] = (table["shortfall_mw"] == 0) & ~unsolved
    prices = np.concatenate([row.pop("prices") for row in rows])
    table["price"] = np.where(table["held"], prices, target.price)
    store(n, table.assign(grow=target.stability.get("grow", "demand")))

    hours = n.snapshot_weightings["generators"].to_numpy()[kept]
    for span, row in zip(spans, rows, strict=True):
        own = slice(span.start - kept.start, span.kept - kept.start)
        short = table["shortfall_mw"].to_numpy()[own]
        row["least_margin_mw"] = table["margin_mw"].mask(unsolved, 0.0).iloc[own].min()
        row["margin_shortfall"] = short @ hours[own]
        row["margin_penalty"] = short @ row.pop("penalties")
        row["time"] = row.pop("time") + (perf_counter() - began) / len(rows)
    if not table["held"].all():
        warnings.warn(_missed(table), stacklevel=4)


def _assess(n: pypsa.Network, kept: slice, options: dict[str, Any]) -> pd.DataFrame:
    from pypsa_prosumer.ac.growth import NO_GROWTH
    from pypsa_prosumer.stability import assess_stability  # loads numba

    try:
        return assess_stability(n, n.snapshots[kept], progress=False, **options)
    except InputError as error:
        if str(error) != NO_GROWTH:
            raise
    warnings.warn(f"min_margin_mw had no effect. {NO_GROWTH}", stacklevel=5)
    blank = {"margin_mw": np.nan, "contingency": "", "stop_reason": "no_growth"}
    return pd.DataFrame(blank, n.snapshots[kept])


def _missed(table: pd.DataFrame) -> str:
    missed = table[~table["held"]]
    worst = missed.sort_values("shortfall_mw", ascending=False, kind="stable")[:_LISTED]
    listed = [
        f"{label} by {row.shortfall_mw:.5g} MW"
        + (" (no AC solution)" if row.stop_reason in ("no_solution", "outage_unsolvable") else "")
        for label, row in zip(snapshot_labels(worst.index), worst.itertuples(), strict=True)
    ]
    more = f", and {len(missed) - _LISTED} more" if len(missed) > _LISTED else ""
    return (
        f"The margin falls short of min_margin_mw in {len(missed)} of {len(table)} snapshots: "
        f"{', '.join(listed)}{more}. kept_margin(n) lists each shortfall. No dispatch was found "
        "that meets it for less than margin_price. Raise that price, or lower the target."
    )
