"""Check a pandapower net against the support matrix."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import Problem
from pypsa_prosumer.support_matrix.tables import read_matrix

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# The support matrix uses this attribute for a table as a whole, and this component for options.
TABLE, OPTIONS = "*", "options"
_SET_POINTS = ("vm_pu", "va_degree", "vm_from_pu", "vm_to_pu")
_UNKNOWN = "which pypsa-prosumer does not know"
_UPGRADE = "Leave it at its default, or upgrade pypsa-prosumer."


@cache
def _entries() -> dict[tuple[str, str], dict[str, str]]:
    return read_matrix("pandapower").to_dict("index")  # type: ignore[return-value]


def support_status(table: str, attr: str = TABLE) -> str | None:
    """Return the support matrix's status of a table, a column or an option."""
    return _entries().get((table, attr), {}).get("stability")


@cache
def installed_tables() -> dict[str, set[str]]:
    """Return the input tables of the installed pandapower, with their optional columns too."""
    structure = import_module("pandapower.network_structure").get_structure_dict()
    schemas = import_module("pandapower.network_schema")
    return {
        name: {*columns, *getattr(getattr(schemas, f"{name}_schema", None), "columns", ())}
        for name, columns in structure.items()
        if isinstance(columns, dict) and not name.startswith(("_", "res_"))
    }


def runpp_defaults() -> dict[str, Any]:
    """Return the named arguments of `runpp`."""
    parameters = inspect.signature(import_module("pandapower").runpp).parameters.values()
    return {p.name: p.default for p in parameters if p.default is not p.empty}


@cache
def installed_options() -> dict[str, Any]:
    """Return all options that `runpp` works with, at their defaults."""
    pp = import_module("pandapower")
    net = pp.create_empty_network(add_stdtypes=False)
    pp.auxiliary._init_runpp_options(net, **runpp_defaults() | {"init": "flat"})
    return net._options | runpp_defaults()


def rows_problem(
    net: pandapowerNet, table: str, attr: str, bad: Any, fault: str, remedy: str
) -> Iterator[Problem]:
    """Yield a problem that names the first of the rows for which `bad` holds, if any does."""
    rows = np.flatnonzero(bad)
    if len(rows):
        name = net[table]["name"].iloc[rows[0]] if "name" in net[table] else None
        called = f" ({name!r})" if isinstance(name, str) and name else ""
        others = f" (and {len(rows) - 1} more)" if len(rows) > 1 else ""
        cause = f"The net's {table} {net[table].index[rows[0]]}{called}{others} {fault}."
        yield Problem("", None, f"{table}.{attr}", cause, remedy)


def net_problems(net: pandapowerNet) -> Iterator[Problem]:
    """Yield what the support matrix refuses or does not know. Custom columns are not checked."""
    for name, columns in installed_tables().items():
        if len(net.get(name, ())) and support_status(name) != "irrelevant":
            yield from _table_problems(net, name, columns)
    yield from _option_problems(net.get("user_pf_options", {}))
    if not (net.ext_grid["in_service"].any() or (net.gen["slack"] & net.gen["in_service"]).any()):
        remedy = "Add an ext_grid, or set slack=True on a gen."
        yield Problem("", None, "ext_grid.in_service", "The net has no slack.", remedy)


def _table_problems(net: pandapowerNet, name: str, installed: set[str]) -> Iterator[Problem]:
    table = net[name]
    used = (
        table["in_service"].to_numpy(bool) if "in_service" in table else np.ones(len(table), bool)
    )
    if support_status(name) != "handled":
        remedy = _entries().get((name, TABLE), {}).get("note", "Take it out of service.")
        yield from rows_problem(net, name, TABLE, used, "is of a kind that is not modelled", remedy)
        return
    for attr in table:
        if support_status(name, attr) == "refused":
            bad, fault = table[attr].eq(True), f"has {attr}=True, which is not modelled"
            yield from rows_problem(
                net, name, attr, used & bad, fault, _entries()[name, attr]["note"]
            )
        elif support_status(name, attr) is None and attr in installed:
            bad, fault = _is_set(name, table[attr]), f"has a {attr}, {_UNKNOWN}"
            yield from rows_problem(net, name, attr, used & bad, fault, _UPGRADE)
        elif support_status(name, attr) and attr in _SET_POINTS:
            bad, fault = table[attr].isna(), f"has a {attr} that is not a number"
            yield from rows_problem(net, name, attr, used & bad, fault, "Correct it.")
        elif support_status(name, attr) and attr.endswith("bus"):
            bad, fault = ~table[attr].isin(net.bus.index), f"has a {attr} that is not in net.bus"
            yield from rows_problem(net, name, attr, bad, fault, "Add that bus.")


def _is_set(table: str, column: pd.Series) -> pd.Series:
    """Return where a column differs from what the table's `create` function gives it."""
    create = getattr(
        import_module("pandapower"), "create_" + table.replace("trafo", "transformer"), None
    )
    parameter = inspect.signature(create).parameters.get(str(column.name)) if create else None
    defaults = [parameter.default] if parameter else [0, ""]
    return column.notna() & ~column.isin(defaults)


def _option_problems(options: dict[str, Any]) -> Iterator[Problem]:
    for key, value in options.items():
        said = support_status(OPTIONS, key)
        if said in ("handled", "irrelevant") or key not in installed_options():
            continue
        if not np.array_equal(value, installed_options()[key]):
            why = "which is not modelled" if said else _UNKNOWN
            remedy = _entries()[OPTIONS, key]["note"] if said else _UPGRADE
            cause = f"The net's user_pf_options have {key}={value!r}, {why}."
            yield Problem("", None, f"{OPTIONS}.{key}", cause, remedy)
