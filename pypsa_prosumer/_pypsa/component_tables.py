"""Enter the components in PyPSA's tables, and give them to networks and collections."""

import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import as_built
from pypsa_prosumer._pypsa.points import locate, wrap
from pypsa_prosumer.component.aggregators import (
    CHARGE,
    NAME,
    STORE,
    TYPES,
    ComponentType,
    aggregators,
    read_attributes,
)
from pypsa_prosumer.component.checks import read_flags

_NAMES = {kind.name for kind in TYPES}
# To PyPSA a missing value means the default, which for these would hide a gap in the data.
_NEVER_MISSING = {NAME: "demand", STORE: "outflow", CHARGE: "window"}
_COMPLETE = "_has_prosumer_components"  # marks a network's store of components, never a pickle


def install() -> None:
    """Register the components."""
    for kind in TYPES:
        _add_type(kind)
        _add_properties(kind.list_name)
    _extend_set("all_components", _NAMES)
    _extend_set("controllable_one_port_components", {kind.name for kind in TYPES if kind.category})
    _add_on_first_use()
    wrap("networks:Network.__getstate__", _state_without_empty_tables)
    wrap("networks:Network.copy", _copy)
    wrap("networks:Network.equals", _equals)
    wrap("networks:Network._import_components_from_df", _add_static)
    wrap("networks:Network._import_series_from_df", _add_series)
    wrap("network.io:_coerce_string_dtypes", _coerce_only_text)
    wrap("collection:_get_method_patterns", _collection_patterns)
    wrap("consistency:check_static_power_attributes", _check_sizes)
    # Networks that an earlier release pickled with their model use this module's old name.
    for name in ("modelling", "modelling.as_built"):
        sys.modules[f"pypsa_prosumer.{name}"] = as_built


def own_components(n: pypsa.Network) -> list[Any]:
    """Return the network's components that this package defines."""
    return [n.components[kind.list_name] for kind in TYPES]


def _add_type(kind: ComponentType) -> None:
    row = {"list_name": kind.list_name, "description": kind.description, "category": kind.category}
    locate("components.types:add_component_type")(
        kind.name, *row.values(), read_attributes(kind.name)
    )
    locate("components.types:component_types_df").loc[kind.name] = row
    locate("components.legacy:_CLASS_MAPPING")[kind.name] = kind.cls
    locate("deprecations:COMPONENT_ALIAS_DICT")[kind.name] = kind.list_name
    # PyPSA looks these names up by component; like a load, these have no size that it chooses.
    names = locate("components.components:Components._operational_attrs").fget
    kind.cls._operational_attrs = names(SimpleNamespace(name="Load"))  # type: ignore


def _extend_set(name: str, more: set[str]) -> None:
    native = locate(f"networks:Network.{name}")
    setattr(pypsa.Network, name, property(lambda n: native.fget(n) | more, doc=native.__doc__))


def _add_properties(list_name: str) -> None:
    def get_static(n: pypsa.Network) -> Any:
        c = n.components[list_name]
        return c if pypsa.options.api.new_components_api else c.static

    def set_static(n: pypsa.Network, value: pd.DataFrame) -> None:
        if pypsa.options.api.new_components_api:
            raise AttributeError(f"Assign to n.{list_name}.static, not to n.{list_name}.")
        n.components[list_name].static = value

    def get_dynamic(n: pypsa.Network) -> Any:
        return n.components[list_name].dynamic

    def set_dynamic(n: pypsa.Network, value: Any) -> None:
        n.components[list_name].dynamic = value

    words = list_name.replace("_", " ")
    static = property(get_static, set_static, doc=f"Static data of the {words}.")
    dynamic = property(get_dynamic, set_dynamic, doc=f"Series of the {words}.")
    setattr(pypsa.Network, list_name, static)
    setattr(pypsa.Network, f"{list_name}_t", dynamic)


def _add_on_first_use() -> None:
    """Give the components to networks that were made or pickled without them."""
    native = locate("networks:Network.components")

    def components(n: pypsa.Network) -> Any:
        store = native.fget(n)
        if _COMPLETE not in vars(store):
            vars(store)[_COMPLETE] = True
            for kind in TYPES:
                store[kind.list_name] = _completed(n, kind, dict.get(store, kind.list_name))
        return store

    pypsa.Network.components = property(components, doc=native.__doc__)  # type: ignore


def _completed(n: pypsa.Network, kind: ComponentType, old: Any) -> Any:
    """Return the component with today's attributes. A pickle may lack some, or all of it."""
    columns = ["type", "status"]
    today = locate("components.types:get")(kind.name).defaults[columns]
    if old is not None and old.defaults[columns].equals(today):
        return old
    c = locate("components.legacy:Component")(name=kind.name, n=n)
    if n.has_scenarios:
        c.static = pd.concat(dict.fromkeys(n.scenarios, c.static), names=["scenario"])
    for attr in c.dynamic:
        c.dynamic[attr] = pd.DataFrame(index=n.snapshots, columns=c.static.index, dtype=float)
    if old is not None:
        added = c.static.columns.difference(old.static.columns, sort=False)
        static = old.static.assign(**c.defaults.loc[added, "default"])
        static = static.astype(c.static.dtypes[added].to_dict())
        c.static = static[c.static.columns.union(static.columns, sort=False)]
        c.dynamic.update(old.dynamic)
    return c


def _state_without_empty_tables(native: Callable[..., Any], n: pypsa.Network) -> dict[str, Any]:
    """Let a pickled network without aggregators open where the package is not installed."""
    store = n.components
    kept = {k: c for k, c in store.items() if not (c.name in _NAMES and c.static.empty)}
    return dict(native(n)) | {"_components": type(store)(kept)}


def _copy(native: Callable[..., Any], n: pypsa.Network, *a: Any, **k: Any) -> pypsa.Network:
    """Return a copy that has all components, before `get_scenario` changes their indexes."""
    copy = native(n, *a, **k)
    aggregators(copy)
    return copy


def _equals(native: Callable[..., Any], n: pypsa.Network, other: Any, *a: Any, **k: Any) -> bool:
    for network in (n, other):
        if isinstance(network, pypsa.Network):
            aggregators(network)  # PyPSA compares the stores directly, so complete them first
    return native(n, other, *a, **k)


def _add_static(
    native: Callable[..., Any], n: pypsa.Network, df: pd.DataFrame, cls_name: str, *a: Any, **k: Any
) -> None:
    """Keep what PyPSA would turn into another value: a missing demand, and "False" as text."""
    if cls_name not in _NAMES:
        native(n, df, cls_name, *a, **k)
        return
    c, attr = n.components[cls_name], _NEVER_MISSING.get(cls_name)
    df, before = read_flags(cls_name, df, c.defaults), c.static.index
    native(n, df, cls_name, *a, **k)
    if attr in df and df[attr].isna().any():
        names = df.index[df[attr].isna()]
        names = names if isinstance(names, pd.MultiIndex) else names.astype(str)
        overwrite = a[0] if a else k.get("overwrite")
        c.static.loc[names if overwrite else names.difference(before), attr] = float("nan")


def _add_series(
    native: Callable[..., Any],
    n: pypsa.Network,
    df: pd.DataFrame,
    cls_name: str,
    attr: str,
    overwrite: bool = False,
) -> None:
    """Join new series to the earlier ones at once, where pandas would go column by column."""
    c = n.components[cls_name]
    old = c.dynamic.get(attr)
    is_input = c.name in _NAMES and attr in c.defaults.index and c.defaults.at[attr, "static"]
    if not is_input or old is None or old.empty or df.columns.isin(old.columns).any():
        native(n, df, cls_name, attr, overwrite)
        return
    c.dynamic[attr] = pd.DataFrame(index=old.index, columns=old.columns[:0], dtype=float)
    try:
        native(n, df, cls_name, attr, overwrite)
        joined = pd.concat([old, c.dynamic[attr]], axis=1).copy()
        joined.index = old.index  # with periods, a copy of it would lose the name "snapshot"
        old = joined
    finally:
        c.dynamic[attr] = old


def _coerce_only_text(native: Callable[..., Any], df: pd.DataFrame) -> pd.DataFrame:
    """Return a table without text as it is. PyPSA 1.2 would look at each of its columns."""
    axes = (df.index, df.columns)
    kinds = [
        *df.dtypes.unique(),
        *(k.dtype for axis in axes for k in getattr(axis, "levels", [axis])),
    ]
    return native(df) if any(isinstance(kind, pd.StringDtype) for kind in kinds) else df


def _collection_patterns(native: Callable[[], dict[str, str]]) -> dict[str, str]:
    """Let a `NetworkCollection` do for these components whatever it does for loads."""
    lists = "|".join(kind.list_name for kind in TYPES)
    names = "|".join(kind.name for kind in TYPES)
    return {
        kind: pattern.replace("|loads|", f"|loads|{lists}|").replace("|Load|", f"|Load|{names}|")
        for kind, pattern in native().items()
    }


def _check_sizes(native: Callable[..., Any], n: pypsa.Network, c: Any, *a: Any, **k: Any) -> None:
    """Skip the stores in a check that expects a `p_nom_max` beside every `p_nom`."""
    if c.name != STORE:
        native(n, c, *a, **k)
