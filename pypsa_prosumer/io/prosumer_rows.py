"""Turn a table's values into rows of a component."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.io.attributes import TableKind
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_values import SeriesByRow
from pypsa_prosumer.validators import NON_NEGATIVE

_PER_HOME = ("MW", "MWh", "MVar", "MWh or MW", "currency/day")


def name_rows(
    given: ProsumerTable, static: pd.DataFrame, defaults: Iterable[str], in_use: Iterable[str]
) -> None:
    """Check the rows' names, which are the `defaults` in a table that has no column of them."""
    if "name" not in given.columns:
        static["name"] = pd.Series(list(defaults), static.index, object)
    table, taken = given.table, dict.fromkeys(in_use, "the network")
    for row, name in enumerate(static["name"]):
        if not name:
            raise table.error("the name is empty. Give one.", row, given.columns["name"])
        if name in taken:
            fault = f"{quoted(name)} is already in {taken[name]}. Give each row its own name."
            raise table.error(fault, row)
        taken[name] = f"row {table.lines[row]}"


def multiply_by_homes(given: ProsumerTable, static: pd.DataFrame, series: SeriesByRow) -> None:
    """Multiply the powers, energies, daily charges, cars and tanks of each row by its homes."""
    if "homes" not in given.columns:
        return
    units = given.kind.inputs["unit"]
    per_home = static.columns.intersection([*units.index[units.isin(_PER_HOME)], "cars", "tanks"])
    for row, homes in enumerate(static["homes"]):
        if homes is None or not NON_NEGATIVE.holds(homes):
            fault = "give a number of 0 or more, or 1 for a row that holds totals."
            raise given.table.error(fault, row, given.columns["homes"])
        for attr in per_home:
            if row in series.get(attr, ()):
                values = series[attr][row]
                series[attr][row] = values * np.where(np.isfinite(values), homes, 1)
            elif static.at[row, attr] is not None and np.isfinite(static.at[row, attr]):
                static.at[row, attr] *= homes


def add_rows(n: pypsa.Network, kind: TableKind, static: pd.DataFrame, series: SeriesByRow) -> None:
    """Add a table's rows to a network, with the component's defaults in their empty cells."""
    c, names = n.components[kind.component], pd.Index(list(static["name"]), name="name")
    inputs = {}
    for attr in kind.inputs.index.drop("name"):
        default, convert = c.defaults.at[attr, "default"], c.defaults.at[attr, "typ"]
        inputs[attr] = pd.Series(
            [convert(default if v is None else v) for v in static[attr]], names
        )
    n.add(kind.component, names, **inputs)
    for attr, rows in series.items():
        values = pd.DataFrame({names[row]: rows[row] for row in sorted(rows)}, n.snapshots)
        set_values(n.components[kind.component], attr, values, values.columns)


def set_values(c: Any, attr: str, values: pd.DataFrame, as_series: pd.Index) -> None:
    """Set an attribute: as a number where it is constant, unless it is wanted `as_series`."""
    varies = (values.nunique(dropna=False) > 1) | values.columns.isin(as_series)
    fixed = values.columns[~varies]
    c.static.loc[fixed, attr] = values[fixed].iloc[0]
    kept = c.dynamic[attr].drop(columns=fixed, errors="ignore")
    kept = kept.reindex(columns=kept.columns.union(values.columns[varies], sort=False))
    kept[values.columns[varies]] = values.loc[:, varies]
    c.dynamic[attr] = kept.rename_axis(columns="name")
