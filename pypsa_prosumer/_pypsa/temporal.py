"""Keep the households' energy, limits and times of departure through `n.cluster.temporal`.

PyPSA averages or samples every series. That halves a charge that is needed at one hour, and loses
a limit that is infinite at another. So PyPSA chooses the new snapshots, and the series of our
components are then aggregated from the original ones.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.component_tables import own_components
from pypsa_prosumer._pypsa.points import TEMPORAL, TEMPORAL_METHODS, by_keyword, wrap
from pypsa_prosumer._pypsa.tables import Array, Assets
from pypsa_prosumer.component.aggregators import NAME, allowed_values
from pypsa_prosumer.dates import snapshot_times, stamps_at_end

# The limits on the state of charge, with the sign that makes each a lower one.
_LEVELS = {"state_of_charge_min_pu": 1.0, "state_of_charge_max_pu": -1.0}


def install() -> None:
    """Wrap the methods that all others of `n.cluster.temporal` call."""
    for method in TEMPORAL_METHODS:
        wrap(f"{TEMPORAL}.get_{method}_result", partial(_cluster, method))


def _cluster(method: str, native: Callable[..., Any], clusterer: Any, *a: Any, **k: Any) -> Any:
    n, given = clusterer._n, by_keyword(native, a, k)
    ours = [c for c in own_components(n) if not c.static.empty]
    if not ours and not stamps_at_end(n):
        return native(clusterer, *a, **k)
    with _series_set_aside(ours, stand_in=method == "segment"):
        result = native(clusterer, *a, **k)
    m, group = result.n, _groups(n, result, method, given)
    if ours and method in ("downsample", "segment"):  # PyPSA takes all snapshots to be alike
        weights = n.snapshot_weightings.groupby(group).sum()
        m.snapshot_weightings = weights.set_axis(m.snapshots)
    for c in ours:
        new = m.components[c.name].dynamic
        for attr, table in c.dynamic.items():
            if not table.empty:
                rule = (given.get("aggregation_rules") or {}).get(attr) or _rule(c, attr, method)
                values = _aggregate(Assets(n, c.name, names=table.columns), attr, rule, group)
                new[attr] = values.reindex(range(len(m.snapshots))).set_axis(m.snapshots)
        _uncross_levels(new)
    if stamps_at_end(n) and method != "from_snapshot_map":
        last = pd.Series(range(len(group))).groupby(group).max().drop(-1, errors="ignore")
        internals.relabel_snapshots(m, n.snapshots[last])
        result.snapshot_map[group >= 0] = list(m.snapshots[group[group >= 0]])
    return result


@contextmanager
def _series_set_aside(components: list[Any], stand_in: bool) -> Iterator[None]:
    """Hide the series from PyPSA, or show it finite stand-ins by which to find segments."""
    given = [dict(c.dynamic) for c in components]
    try:
        for c in components:
            for attr, table in c.dynamic.items():
                c.dynamic[attr] = _finite(table) if stand_in else table.iloc[:, :0]
        yield
    finally:
        for c, dynamic in zip(components, given, strict=True):
            c.dynamic.update(dynamic)


def _finite(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with a large number in place of each that is infinite or unset."""
    values = table.to_numpy(float)
    finite = np.isfinite(values)
    beyond = 2 * np.abs(values).max(axis=0, where=finite, initial=0.5)
    return pd.DataFrame(np.where(finite, values, beyond), table.index, table.columns)


def _groups(n: pypsa.Network, result: Any, method: str, given: dict[str, Any]) -> Array:
    """Return the position of each snapshot's new one, or -1 for one that is dropped."""
    group = result.n.snapshots.get_indexer(pd.Index(result.snapshot_map.tolist()))
    if method != "resample":
        return group
    if given.get("drop_leap_day") and (times := snapshot_times(n)) is not None:
        return np.where((times.month == 2) & (times.day == 29), -1, group)
    # PyPSA's map is one off where pandas names a bin after its end, as it does weeks and months.
    old, new = (k.snapshot_weightings["objective"].to_numpy() for k in (n, result.n))
    if np.allclose(np.bincount(group, old, len(new)), new):
        return group
    return np.searchsorted(new.cumsum(), old.cumsum() - old / 2).clip(max=len(new) - 1)


def _rule(c: Any, attr: str, method: str) -> str:
    """Return how a series is aggregated, unless the user's `aggregation_rules` say otherwise."""
    if attr in _LEVELS:
        return "level"
    if attr == "state_of_charge":
        return "last"
    allowed: Any = allowed_values(c.name).get(attr)
    if allowed is not None and allowed.holds(np.inf):  # a limit on the meter
        return "min"
    # Demand, sun and prices are sampled with those of the network. What is stored must add up.
    if method == "downsample" and c.name == NAME and not attr.startswith("battery_"):
        return "sample"
    return "weighted mean"


def _aggregate(assets: Assets, attr: str, rule: Any, group: Array) -> pd.DataFrame:
    """Return a series by the position of the new snapshots."""
    kept = group >= 0
    values = pd.DataFrame(assets[attr][kept], group[kept], assets.columns)
    if rule == "level":
        return _levels(assets, values, _LEVELS[attr], kept)
    if rule in ("sample", "last"):
        return values[~values.index.duplicated("first" if rule == "sample" else "last")]
    if rule != "weighted mean":
        return values.groupby(level=0).agg(rule)
    hours = assets.n.snapshot_weightings["stores"].to_numpy()[kept].clip(min=1e-12)
    total = values.mul(hours, axis=0).groupby(level=0).sum(min_count=1)
    mean = total / values.notna().mul(hours, axis=0).groupby(level=0).sum()
    grouped = values.groupby(level=0)
    return mean.clip(grouped.min(), grouped.max())  # rounding must not leave the allowed range


def _levels(assets: Assets, values: pd.DataFrame, sign: float, kept: Array) -> pd.DataFrame:
    """Return a limit on the state of charge, which holds at the end of each snapshot.

    A tighter limit inside a new snapshot, such as the charge with which cars leave, moves to the
    end of the one before. At its own end the cars would have driven some of it away.
    """
    values = sign * values
    tightest = values.groupby(level=0).max()
    if not values.index.is_monotonic_increasing:  # typical periods have no order
        return sign * tightest
    peak = tightest.to_numpy()
    end = values[~values.index.duplicated("last")].to_numpy(copy=True)
    period = assets.snapshots.codes[0][kept] if assets.n.has_periods else np.zeros(len(values))
    first = ~pd.Index(period[~values.index.duplicated()]).duplicated()[:, None]
    size = assets["battery_e_nom" if assets.c.name == NAME else "e_nom"][0]
    initial = assets["state_of_charge_initial"][0] / np.where(size > 0, size, np.nan)
    initial = np.where(assets["cyclic_state_of_charge"][0], np.nan, sign * initial)
    start = np.where(first, initial, np.roll(end, 1, axis=0))
    inside = np.where(peak > np.fmax(start, end) + 1e-9, peak, -np.inf)
    end = np.where(first, np.maximum(end, inside), end)  # these have no snapshot before them
    end[:-1] = np.maximum(end[:-1], np.where(first, -np.inf, inside)[1:])
    return pd.DataFrame(sign * end, tightest.index, values.columns)


def _uncross_levels(dynamic: Any) -> None:
    """Lower the least state of charge to the greatest, where aggregation has crossed them."""
    least, most = (dynamic.get(attr) for attr in _LEVELS)
    if least is not None and most is not None and not (least.empty or most.empty):
        dynamic["state_of_charge_min_pu"] = least.clip(upper=most.reindex(columns=least.columns))
