"""Try out a table's aggregators with their cars, tanks, other stores and charges."""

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
from pypsa_prosumer.io.attributes import AGGREGATORS, CAR, HOURS_OF_DAY, OWNED, TANK
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.options import options_for
from pypsa_prosumer.io.prosumer_rows import add_rows, multiply_by_homes, name_rows, set_values
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_values import (
    SeriesByRow,
    SeriesReader,
    errors_with_row,
    read_static,
)

_APPLIANCES: list[tuple[str, str, dict[str, str], Callable[..., Any], str]] = [
    ("cars", "ev_", CAR, add_evs, "cars"),
    ("tanks", "hot_water_", TANK, add_hot_water, "homes"),
]


def try_rows(
    n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame, series: SeriesByRow
) -> pypsa.Network:
    """Return a separate network that holds the new aggregators, stores and charges, all checked."""
    trial = bare_copy(n)
    trial.snapshot_weightings = n.snapshot_weightings
    options = options_for(given.path, given.read_options)
    stated = {"network_timezone": options.network_timezone, "stamps": options.network_stamps}
    trial.meta |= {name: value for name, value in stated.items() if value}
    add_rows(trial, AGGREGATORS, static, series)
    _check(trial, given, static, feasibility=False)
    for count, prefix, units, add, argument in _APPLIANCES:
        for names, arguments in _calls(given, static, count, prefix, units, argument):
            try:
                add(trial, names, **arguments)
            except InputError as error:
                named = [name for name in names if f"'{name}" in str(error)] or names
                row = list(static["name"]).index(named[0])
                raise given.table.error(f"its {count} cannot be added. {error}", row) from error
    for table in given.owned:
        _add_owned(n, trial, table)
    for component in (kind.component for kind in OWNED):
        if taken := list(
            trial.components[component].names.intersection(n.components[component].names)
        ):
            fault = f"the network has a {component} {quoted(taken[0])} already. Rename one."
            raise given.table.error(fault)
    if not stores(trial).static.empty:
        _check(trial, given, static)
    return trial


def _check(
    trial: pypsa.Network, given: ProsumerTable, static: pd.DataFrame, *, feasibility: bool = True
) -> None:
    """Raise an `InputError` that names the table's row if an input is wrong or cannot be met."""
    if aggregators(trial).active_assets.empty:
        return
    with errors_with_row(given.table, static, given.kind.component):
        fleet = read_fleet(trial, np.arange(len(trial.snapshots)))
        if feasibility:
            refuse(feasibility_problems(fleet))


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
    for row, cells in enumerate(static.to_dict("records")):
        stated = {a: cells[prefix + a] for a in units if cells[prefix + a] is not None}
        if cells[count]:
            shape = [(a, v if units[a] == HOURS_OF_DAY else None) for a, v in stated.items()]
            alike[tuple(shape)].append(row)
        elif stated and cells[count] is None:
            fault = f"it has {prefix}{next(iter(stated))} and no {count}. Give their number."
            raise given.table.error(fault, row)
    calls = []
    for shape_, rows in alike.items():
        by_name = static.loc[rows].set_index("name")
        figures = {a: list(v) if v else by_name[prefix + a].astype(float) for a, v in shape_}
        calls.append((list(by_name.index), {argument: by_name[count].astype(float), **figures}))
    return calls


def _add_owned(n: pypsa.Network, trial: pypsa.Network, given: ProsumerTable) -> None:
    old = aggregators(n).static["bus"]
    static = read_static(n, given, [*old.index, *aggregators(trial).names])
    for row in static.index[static["aggregator"].isna()]:
        raise given.table.error("it has no aggregator. Give one, or delete the row.", row)
    defaults = [_default_name(row, given.kind.noun) for row in static.to_dict("records")]
    name_rows(given, static, defaults, trial.components[given.kind.component].names)
    series = SeriesReader(n, given, static).read()
    multiply_by_homes(given, static, series)
    # An aggregator that the network has already is represented by its bus alone.
    known = old[old.index.isin(static["aggregator"]) & ~old.index.isin(aggregators(trial).names)]
    if len(known):
        trial.add(NAME, known.index, bus=known)
    add_rows(trial, given.kind, static, series)
    _check(trial, given, static, feasibility=given.kind.component == STORE)


def _default_name(row: dict[str, Any], noun: str) -> str:
    """Return a name such as "suburb tank" or "suburb peak charge"."""
    words = (row["aggregator"], row.get("measure"), row.get("carrier") or noun)
    return " ".join(filter(None, words))


def copy_rows(trial: pypsa.Network, n: pypsa.Network) -> None:
    """Add the new aggregators, stores and charges of a trial, with the stores' new carriers."""
    carriers = trial.c.carriers.static
    new = carriers.index.intersection(stores(trial).static["carrier"]).difference(
        n.c.carriers.names
    )
    if len(new):
        n.add("Carrier", new, color=carriers["color"][new])
    for kind in (AGGREGATORS, *OWNED):
        c = trial.components[kind.component]
        if (names := c.names.difference(n.components[kind.component].names, sort=False)).empty:
            continue
        n.add(kind.component, names, **c.static.loc[names, kind.inputs.index.drop("name")])
        for attr in kind.varying:
            if not (values := c.dynamic[attr]).empty:
                set_values(n.components[kind.component], attr, values, values.columns)
