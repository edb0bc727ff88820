"""The stores of a table of prosumers: cars and tanks by their figures, and rows of their own."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.feasibility import feasibility_problems
from pypsa_prosumer.component.aggregators import NAME, STORE, aggregators, stores
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.split import bare_copy
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.households.appliances import add_evs, add_hot_water
from pypsa_prosumer.io.attributes import CAR, HOURS_OF_DAY, TANK
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.prosumer_rows import NewRows, for_all_homes, name_rows, set_values
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_values import SeriesReader, has, naming_the_row, read_static

_APPLIANCES: list[tuple[str, str, dict[str, str], Callable[..., Any], str]] = [
    ("cars", "ev_", CAR, add_evs, "cars"),
    ("tanks", "hot_water_", TANK, add_hot_water, "homes"),
]


def try_stores(
    n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame, owners: NewRows
) -> pypsa.Network | None:
    """Return a network apart from `n` that holds the new stores, checked, if there are any."""
    figures = [c for c in given.columns if c.startswith(("cars", "ev_", "tanks", "hot_water_"))]
    if not figures and not given.stores:
        return None
    trial = bare_copy(n)
    trial.snapshot_weightings = n.snapshot_weightings
    owners.add_to(trial)
    for count, prefix, units, add, argument in _APPLIANCES:
        for names, arguments in _calls(given, static, count, prefix, units, argument):
            try:
                add(trial, names, **arguments)
            except InputError as error:
                named = [name for name in names if f"'{name}" in str(error)] or names
                row = list(static["name"]).index(named[0])
                raise given.table.error(f"its {count} cannot be added. {error}", row) from error
    if given.stores:
        _add_rows(n, trial, given.stores)
    if taken := list(stores(trial).names.intersection(stores(n).names)):
        raise given.table.error(
            f"the network has a {STORE} {quoted(taken[0])} already. Rename one."
        )
    if not aggregators(trial).active_assets.empty:
        with naming_the_row(given.table, static):
            refuse(feasibility_problems(read_fleet(trial, np.arange(len(n.snapshots)))))
    return trial


def _calls(
    given: ProsumerTable,
    static: pd.DataFrame,
    count: str,
    prefix: str,
    units: dict[str, str],
    argument: str,
) -> list[tuple[list[str], dict[str, Any]]]:
    """Return aggregators with their figures, together if they keep the same hours and defaults."""
    alike = defaultdict(list)
    for row in static.index:
        stated = {a: static.at[row, prefix + a] for a in units if has(static, {}, prefix + a, row)}
        if has(static, {}, count, row) and static.at[row, count] != 0:
            shape = [(a, v if units[a] == HOURS_OF_DAY else None) for a, v in stated.items()]
            alike[tuple(shape)].append(row)
        elif stated and not has(static, {}, count, row):
            fault = f"it has {prefix}{next(iter(stated))} and no {count}. Give their number."
            raise given.table.error(fault, row)
    calls = []
    for shape_, rows in alike.items():
        by_name = static.loc[rows].set_index("name")
        figures = {a: list(v) if v else by_name[prefix + a].astype(float) for a, v in shape_}
        calls.append((list(by_name.index), {argument: by_name[count].astype(float), **figures}))
    return calls


def _add_rows(n: pypsa.Network, trial: pypsa.Network, given: ProsumerTable) -> None:
    old = aggregators(n).static["bus"]
    static = read_static(n, given, [*old.index, *aggregators(trial).names])
    for row in static.index[static["aggregator"].isna()]:
        raise given.table.error("it has no aggregator. Give one, or delete the row.", row)
    carriers = static.get("carrier", pd.Series("store", static.index)).fillna("store")
    name_rows(given, static, static["aggregator"] + " " + carriers, stores(trial).names)
    series = SeriesReader(n, given, static).read()
    for_all_homes(given, static, series)
    # An aggregator that the network has already stands here by its bus alone.
    if len(known := old[old.index.isin(static["aggregator"])]):
        trial.add(NAME, known.index, bus=known)
    NewRows(n, given, static, series).add_to(trial)
    if not aggregators(trial).active_assets.empty:
        with naming_the_row(given.table, static, STORE):
            refuse(feasibility_problems(read_fleet(trial, np.arange(len(n.snapshots)))))


def move_stores(trial: pypsa.Network, n: pypsa.Network) -> None:
    """Add the stores of a trial, and the carriers that came with them, to the network."""
    c, carriers = stores(trial), trial.c.carriers.static
    if c.static.empty:
        return
    if len(new := carriers.index.intersection(c.static["carrier"]).difference(n.c.carriers.names)):
        n.add("Carrier", new, color=carriers["color"][new])
    inputs = c.defaults.index[c.defaults["status"] != "Output"].drop("name")
    n.add(STORE, c.names, **c.static[inputs])
    for attr in inputs.intersection(list(c.dynamic)):
        if not c.dynamic[attr].empty:
            set_values(stores(n), attr, c.dynamic[attr], c.dynamic[attr].columns)
