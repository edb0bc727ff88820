"""Enter the component in PyPSA's tables, and give it to networks and collections."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import (
    DESCRIPTION,
    LIST_NAME,
    NAME,
    ProsumerAggregators,
    aggregators,
    read_attributes,
)
from pypsa_prosumer.component.checks import read_flags
from pypsa_prosumer.component.internals.points import locate, wrap
from pypsa_prosumer.errors import InputError


def install() -> None:
    """Register the component."""
    _add_type()
    _extend_set("all_components")
    _extend_set("controllable_one_port_components")
    _add_properties()
    _add_on_first_use()
    wrap("networks:Network.__getstate__", _state_without_empty_table)
    wrap("networks:Network.equals", _equals)
    wrap("networks:Network._import_components_from_df", _add_static)
    wrap("collection:_get_method_patterns", _collection_patterns)
    wrap("clustering.spatial:aggregateoneport", _aggregate)


def _add_type() -> None:
    category = "controllable_one_port"
    locate("components.types:add_component_type")(
        NAME, LIST_NAME, DESCRIPTION, category, read_attributes()
    )
    row = {"list_name": LIST_NAME, "description": DESCRIPTION, "category": category}
    locate("components.types:component_types_df").loc[NAME] = row
    locate("components.legacy:_CLASS_MAPPING")[NAME] = ProsumerAggregators
    locate("deprecations:COMPONENT_ALIAS_DICT")[NAME] = LIST_NAME
    # PyPSA looks these names up by component; like a load, an aggregator has `p` and no `p_nom`.
    names = locate("components.components:Components._operational_attrs").fget
    ProsumerAggregators._operational_attrs = names(SimpleNamespace(name="Load"))  # type: ignore


def _extend_set(name: str) -> None:
    native = locate(f"networks:Network.{name}")
    setattr(pypsa.Network, name, property(lambda n: native.fget(n) | {NAME}, doc=native.__doc__))


def _add_properties() -> None:
    def get_static(n: pypsa.Network) -> Any:
        return aggregators(n) if pypsa.options.api.new_components_api else aggregators(n).static

    def set_static(n: pypsa.Network, value: pd.DataFrame) -> None:
        if pypsa.options.api.new_components_api:
            raise AttributeError(f"Assign to n.{LIST_NAME}.static, not to n.{LIST_NAME}.")
        aggregators(n).static = value

    def get_dynamic(n: pypsa.Network) -> Any:
        return aggregators(n).dynamic

    def set_dynamic(n: pypsa.Network, value: Any) -> None:
        aggregators(n).dynamic = value

    static = property(get_static, set_static, doc="Static data of the prosumer aggregators.")
    dynamic = property(get_dynamic, set_dynamic, doc="Series of the prosumer aggregators.")
    setattr(pypsa.Network, LIST_NAME, static)
    setattr(pypsa.Network, f"{LIST_NAME}_t", dynamic)


def _add_on_first_use() -> None:
    """Give the component to networks that were made or pickled without it."""
    native = locate("networks:Network.components")

    def components(n: pypsa.Network) -> Any:
        store = native.fget(n)
        if not dict.__contains__(store, LIST_NAME):
            c = locate("components.legacy:Component")(name=NAME, n=n)
            if n.has_scenarios:
                c.static = pd.concat(dict.fromkeys(n.scenarios, c.static), names=["scenario"])
            for attr in c.dynamic:
                c.dynamic[attr] = pd.DataFrame(
                    index=n.snapshots, columns=c.static.index, dtype=float
                )
            store[LIST_NAME] = c
        return store

    pypsa.Network.components = property(components, doc=native.__doc__)  # type: ignore


def _state_without_empty_table(native: Callable[..., Any], n: pypsa.Network) -> dict[str, Any]:
    """Let a pickled network without aggregators open where the package is not installed."""
    store = n.components
    state = dict(native(n))
    if store[LIST_NAME].static.empty:
        state["_components"] = type(store)({k: c for k, c in store.items() if k != LIST_NAME})
    return state


def _equals(native: Callable[..., Any], n: pypsa.Network, other: Any, *a: Any, **k: Any) -> bool:
    for network in (n, other):
        if isinstance(network, pypsa.Network):
            aggregators(network)  # PyPSA compares the stores directly, so complete them first
    return native(n, other, *a, **k)


def _add_static(
    native: Callable[..., Any], n: pypsa.Network, df: pd.DataFrame, cls_name: str, *a: Any, **k: Any
) -> None:
    """Keep what PyPSA would turn into another value: a missing demand, and "False" as text."""
    if cls_name != NAME:
        native(n, df, cls_name, *a, **k)
        return
    c = aggregators(n)
    df, before = read_flags(df, c.defaults), c.static.index
    native(n, df, cls_name, *a, **k)
    if "demand" in df and df["demand"].isna().any():
        names = df.index[df["demand"].isna()]
        names = names if isinstance(names, pd.MultiIndex) else names.astype(str)
        overwrite = a[0] if a else k.get("overwrite")
        c.static.loc[names if overwrite else names.difference(before), "demand"] = float("nan")


def _collection_patterns(native: Callable[[], dict[str, str]]) -> dict[str, str]:
    """Let a `NetworkCollection` do for aggregators whatever it does for loads."""
    return {
        kind: pattern.replace("|loads|", f"|loads|{LIST_NAME}|").replace("|Load|", f"|Load|{NAME}|")
        for kind, pattern in native().items()
    }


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
