"""Turn a table's values into rows of a component."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_values import SeriesByRow, is_given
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
    units = given.kind.inputs["unit"]
    per_home = [*units.index[units.isin(_PER_HOME)], "cars", "tanks"]
    for row, homes in enumerate(static.get("homes", ())):
        if homes is None or not NON_NEGATIVE.holds(homes):
            fault = "give a number of 0 or more, or 1 for a row that holds totals."
            raise given.table.error(fault, row, given.columns["homes"])
        for attr in per_home:
            if row in series.get(attr, ()):
                values = series[attr][row]
                series[attr][row] = values * np.where(np.isfinite(values), homes, 1)
            elif is_given(static, series, attr, row) and np.isfinite(static.at[row, attr]):
                static.at[row, attr] *= homes


class NewRows:
    """A table's inputs, with the component's defaults in its empty cells."""

    def __init__(
        self, n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame, series: SeriesByRow
    ) -> None:
        self._component, self._series = given.kind.component, series
        self.names = names = pd.Index(list(static["name"]), name="name")
        defaults = n.components[self._component].defaults
        self.static: dict[str, pd.Series] = {}
        for attr in given.kind.inputs.index.drop("name").intersection([*static, *series]):
            default, kind = defaults.at[attr, "default"], defaults.at[attr, "typ"]
            cells = static.get(attr, [None] * len(names))
            self.static[attr] = pd.Series([kind(default if v is None else v) for v in cells], names)
        self.dense: dict[str, pd.DataFrame] = {}
        for attr, rows in series.items():
            array = np.tile(self.static[attr].to_numpy(float), (len(n.snapshots), 1))
            for row, found in rows.items():
                array[:, row] = found
            self.dense[attr] = pd.DataFrame(array, n.snapshots, names)

    def add_to(self, n: pypsa.Network) -> None:
        """Add the rows. Only what came as a series is kept as one."""
        n.add(self._component, self.names, **self.static)
        for attr, found in self.dense.items():
            as_series = self.names[list(self._series[attr])]
            set_values(n.components[self._component], attr, found, as_series)


def set_values(c: Any, attr: str, values: pd.DataFrame, as_series: pd.Index) -> None:
    """Set an attribute: as a number where it is constant, unless it is wanted `as_series`."""
    varies = (values.nunique(dropna=False) > 1) | values.columns.isin(as_series)
    fixed = values.columns[~varies]
    c.static.loc[fixed, attr] = values[fixed].iloc[0]
    kept = c.dynamic[attr].drop(columns=fixed, errors="ignore")
    kept = kept.reindex(columns=kept.columns.union(values.columns[varies], sort=False))
    kept[values.columns[varies]] = values.loc[:, varies]
    c.dynamic[attr] = kept.rename_axis(columns="name")
