"""Put the aggregators into `n.statistics`.

Energy and money count at the meter, as for a load. Capacity, curtailment and capacity factor are
those of a generator (the PV) and a storage unit (the batteries) under one carrier. The only
operating cost is the backstop's.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer._pypsa.points import METRICS, STATISTICS, by_keyword, wrap
from pypsa_prosumer.component.aggregators import NAME

# Each size, and the flag that leaves it to the households.
_SIZES = {
    "pv_p_nom": "pv_p_nom_extendable",
    "battery_p_nom": "battery_e_nom_extendable",
    "battery_e_nom": "battery_e_nom_extendable",
}


def install() -> None:
    """Wrap the metrics that the others are computed from."""
    for metric in METRICS:
        wrap(f"{STATISTICS}.{metric}.func", partial(_with_aggregators, metric))


def _with_aggregators(
    metric: str, native: Callable[..., Any], statistics: Any, *a: Any, **k: Any
) -> Any:
    """Run a metric on a copy of the accessor that asks `_own_values` about the aggregators."""
    given, view, cls = by_keyword(native, a, k), copy(statistics), type(statistics)

    def over_time(values: pd.DataFrame, *a: Any, **k: Any) -> Any:
        # PyPSA has 0 at snapshots that were not solved; NaN would drop the whole sum.
        values = values.fillna(0.0)
        if values.empty or not statistics._n.is_collection:
            return cls._aggregate_timeseries(view, values, *a, **k)
        padded = _in_every_network(statistics._n, values)
        return cls._aggregate_timeseries(view, padded, *a, **k).loc[values.columns]

    def values_of(func: Callable[..., Any], n: Any, c: str, port: str) -> Any:
        if c != NAME:
            return func(n, c, port)
        view._aggregate_timeseries = over_time
        try:
            own = _own_values(metric, n, given, over_time)
            return func(n, c, port) if own is None else own
        finally:
            del view._aggregate_timeseries

    def over_components(func: Callable[..., Any], **options: Any) -> Any:
        if given.get("storage"):
            options["components"] = (*options["components"], NAME)
        return cls._aggregate_components(view, partial(values_of, func), **options)

    view._aggregate_components = over_components
    return native(view, *a, **k)


def _in_every_network(collection: Any, values: pd.DataFrame) -> pd.DataFrame:
    """Add zeros for networks without aggregators, or PyPSA drops those of all the others."""
    keys = [key if isinstance(key, tuple) else (key,) for key in collection.index]
    blanks = pd.MultiIndex.from_tuples([(*key, " ") for key in keys], names=values.columns.names)
    return values.reindex(columns=values.columns.append(blanks), fill_value=0.0)


def _own_values(metric: str, n: Any, given: dict[str, Any], over_time: Callable[..., Any]) -> Any:
    """Return a metric by aggregator, or None if PyPSA's rule for loads is the right one."""
    if metric in ("installed_capacity", "optimal_capacity"):
        static = n.c[NAME].static
        pv, power, energy = (static[size] for size in _SIZES)
        if metric == "optimal_capacity":
            pv, power, energy = (
                static[f"{size}_opt"].where(static[flag], static[size])
                for size, flag in _SIZES.items()
            )
        size = energy if given.get("storage") else pv + power
        if metric == "optimal_capacity":  # as `p_nom_opt`, which is 0 before a solve
            solved = n.c[NAME].dynamic["p_import"].notna().any()
            size = size.where(size.index.isin(solved.index[solved]), 0.0)
        return size.rename(None)
    weights = n.snapshot_weightings["objective" if metric == "opex" else "generators"]
    if metric == "curtailment":
        series = n.c[NAME].dynamic
        cut = series["pv_backstop"].reindex_like(series["pv_curtailment"]).fillna(0.0)
        power, how = series["pv_curtailment"] + cut, "sum"
    elif metric == "opex":
        price, kinds = (
            n.c[NAME].static["backstop_price"],
            given.get("cost_types") or "marginal_cost",
        )
        price = price[(price < float("inf")) & ("marginal_cost" in np.atleast_1d(kinds))]
        power, how = n.c[NAME].dynamic["pv_backstop"].reindex(columns=price.index) * price, "sum"
    elif metric == "capacity_factor":
        series = n.c[NAME].dynamic
        power, how = series["pv_p"] + (series["p_dispatch"] - series["p_store"]).abs(), "mean"
    else:
        return None
    how = given.get("groupby_time", given.get("aggregate_time", how))
    if power.empty:
        return pd.Series([], dtype=float)
    return over_time(power, weights, agg=how)
