"""Make slices, merges, spatial clustering and `fix_optimal_capacities` cover our components."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import pypsa

from pypsa_prosumer._pypsa.component_tables import own_components
from pypsa_prosumer._pypsa.points import OPTIMIZE, by_keyword, wrap
from pypsa_prosumer.component.aggregators import LIST_NAME, NAME, SIZES, aggregators
from pypsa_prosumer.dates import network_timezone, stamps_at_end
from pypsa_prosumer.errors import InputError

_CLOCK = ("network_timezone", "stamps")


def install() -> None:
    """Wrap the methods."""
    wrap("networks:Network.slice_network", _slice)
    wrap("networks:Network.merge", _merge)
    wrap("clustering.spatial:aggregateoneport", _aggregate)
    wrap("clustering.spatial:SpatialClusteringMixin.get_clustering_from_busmap", _cluster)
    wrap(f"{OPTIMIZE}.fix_optimal_capacities", _fix_sizes)


def _of_aggregators(n: pypsa.Network) -> list[Any]:
    """Return the components that belong to an aggregator. PyPSA goes by what has a bus."""
    return [c for c in own_components(n) if "aggregator" in c.defaults.index]


def _take_settings(source: pypsa.Network, target: pypsa.Network) -> None:
    """Copy what `n.meta` says of the clock, and the transfer limits whose regions are left."""
    target.meta.update({key: source.meta[key] for key in _CLOCK if key in source.meta})
    buses, limits = target.c.buses.static, list(target.meta.get("transfer_limits", []))
    for limit in source.meta.get("transfer_limits", []):
        regions = buses.get(limit.get("by", "region"))
        ends = (
            limit[end] if isinstance(limit[end], list) else [limit[end]]
            for end in ("source", "target")
        )
        # Without the column the limit stays, so that a solve says what is missing.
        if limit not in limits and (regions is None or all(regions.isin(k).any() for k in ends)):
            limits.append(deepcopy(limit))
    if limits:
        target.meta["transfer_limits"] = limits


def _slice(native: Callable[..., Any], n: pypsa.Network, *a: Any, **k: Any) -> pypsa.Network:
    """Leave out the stores and charges of the aggregators that a slice leaves out."""
    part = native(n, *a, **k)
    for c in _of_aggregators(part):
        if (gone := ~c.static["aggregator"].isin(aggregators(part).names)).any():
            part.remove(c.name, c.static.index[gone])
    _take_settings(n, part)
    return part


def _merge(native: Callable[..., Any], n: pypsa.Network, other: Any, *a: Any, **k: Any) -> Any:
    """Keep the other network's clock and transfer limits. PyPSA keeps only this one's `meta`."""
    zones, ends = ({read(n), read(other)} for read in (network_timezone, stamps_at_end))
    stated = "stamps" in n.meta and "stamps" in other.meta
    both = stated or not (aggregators(n).static.empty or aggregators(other).static.empty)
    for key, differs in zip(_CLOCK, (len(zones - {None}) > 1, len(ends) > 1 and both), strict=True):
        if differs:
            raise InputError(
                f"n.meta[{key!r}] is {n.meta.get(key)!r} in one network and "
                f"{other.meta.get(key)!r} in the other, so their snapshots are not the same "
                "times. Put both on one clock before you merge them."
            )
    merged = native(n, other, *a, **k)
    _take_settings(other, n if merged is None else merged)
    return merged


def _cluster(native: Callable[..., Any], clusterer: Any, *a: Any, **k: Any) -> Any:
    """Take the stores and charges along with their aggregators."""
    clustering = native(clusterer, *a, **k)
    n, clustered = clusterer._n, clustering.n
    for c in _of_aggregators(n):
        kept = c.static[c.static["aggregator"].isin(aggregators(clustered).names)]
        if not kept.empty:
            clustered.add(c.name, kept.index, **kept)
        if not kept.empty and by_keyword(native, a, k).get("with_time", True):
            for attr, table in c.dynamic.items():
                series = table.loc[:, table.columns.isin(kept.index)].copy()
                clustered.components[c.name].dynamic[attr] = series
    _take_settings(n, clustered)
    return clustering


def _aggregate(
    native: Callable[..., Any], n: pypsa.Network, busmap: Any, component: str, *a: Any, **k: Any
) -> Any:
    if component in (NAME, LIST_NAME) and not aggregators(n).static.empty:
        raise InputError(
            f"{NAME}s cannot be merged into one: behind a common meter the surplus of one would "
            "cover the demand of another, which changes their import. Leave them out of "
            "aggregate_one_ports, and each moves to its clustered bus as it is."
        )
    return native(n, busmap, component, *a, **k)


def _fix_sizes(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> None:
    """Fix the PV and the batteries that households have chosen, as PyPSA fixes its plant."""
    native(accessor, *a, **k)
    static = aggregators(accessor._n).static
    for size in SIZES:
        chosen = static[f"{size}_extendable"] & static["active"]
        for attr in [size, *["battery_p_nom"] * (size == "battery_e_nom")]:
            static.loc[chosen, attr] = static.loc[chosen, f"{attr}_opt"].clip(lower=0)
        static[f"{size}_extendable"] = False
