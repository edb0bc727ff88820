"""Add the aggregators of a user's table to a network."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.split import (
    CARRIER,
    add_default_carrier,
    bare_copy,
    split_loads,
    try_out,
)
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.files.labels import quoted
from pypsa_prosumer.files.options import check_read_options
from pypsa_prosumer.files.prosumer_table import INPUTS, ProsumerTable
from pypsa_prosumer.files.prosumer_values import Series, SeriesReader, read_static
from pypsa_prosumer.files.table import Table

_PER_HOME = INPUTS.index[INPUTS["unit"].isin(["MW", "MWh", "MVar"])]
_ALWAYS = ["name", "bus", "load", "share", "demand", "active", "power_factor"]
_LOAD_POWER = ("p_set", "q_set")


def add_prosumers(
    n: pypsa.Network,
    table: str | PathLike[str],
    *,
    read_options: Mapping[str, Any] | None = None,
    demand_is_gross: bool = False,
) -> pd.Index:
    r"""Add an aggregator for each row of a table. If anything is wrong, nothing is added.

    Parameters
    ----------
    n : pypsa.Network
        The network, changed in place.
    table : path
        A .csv or .xlsx file whose columns are `name`, `bus` and other attributes of the component.
        One that may vary in time is a number, a file (``sun.csv``) or a column in a file
        (``sun.csv#NSW``). As in PyPSA's CSV folders, ``prosumers-demand.csv`` beside
        ``prosumers.csv`` is found by itself. There are four more columns:

        - `share` moves that share of a load into the aggregator, as `split_loads` does.
        - `load` names that load, unless it is the only one at `bus`.
        - `pv_generator` names a generator whose `p_max_pu` is the PV's availability.
        - `homes` multiplies the powers and energies of a row that describes one home.
    read_options : mapping, optional
        How to read what is ambiguous, such as ``{"dayfirst": True}``, or for one file
        ``{"demand.csv": {"stamps": "end"}}``. An error names the option that it needs.
    demand_is_gross : bool
        Set to True to confirm that the loads are not already net of rooftop PV. Otherwise a row
        with `share` and PV warns, because such demand counts that PV twice.

    Returns
    -------
    pandas.Index
        Names of the new aggregators.

    Examples
    --------
    >>> from tempfile import TemporaryDirectory
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "sydney")
    >>> with TemporaryDirectory() as folder:
    ...     file = Path(folder, "prosumers.csv")
    ...     _ = file.write_text("Name;Bus;Demand (kW)\nsuburb;sydney;2500,0\n")
    ...     list(add_prosumers(n, file))
    ['suburb']
    >>> float(n.c.prosumer_aggregators.static.demand["suburb"])
    2.5
    """
    if n.has_scenarios:
        raise InputError(
            "add_prosumers needs a network without scenarios. Call it before set_scenarios."
        )
    given = _open(table, read_options)
    static = read_static(n, given)
    static = static.reindex(columns=static.columns.union(_ALWAYS))
    static = static.astype(object).where(static.notna(), None)
    _place(n, given, static)
    series = SeriesReader(n, given, static).read()
    _pv_from_generators(n, given.table, static, series)
    empty = _empty_cells(given, static, series)
    _multiply(given, static, series)
    left = _take_from_loads(n, given.table, static, series)
    names = _add(n, given.table, static, series)
    for attr, values in left.items():
        _set(n.c.loads, attr, values, n.c.loads.dynamic[attr].columns)

    pv = aggregators(n).static.loc[names[static["share"].notna()], "pv_p_nom"]
    if pv.any() and not demand_is_gross:
        given.table.warn(
            "share takes the loads as demand before rooftop PV. If they are already net of it, as "
            "AEMO's operational demand is, that PV now counts twice: add it back to them first. "
            "If not, pass demand_is_gross=True or --demand-is-gross."
        )
    if empty:
        given.table.warn(f"empty cells take the default: {'; '.join(empty)}.")
    return names


def input_files(
    table: str | PathLike[str], read_options: Mapping[str, Any] | None = None
) -> list[Path]:
    """Return the table and every file of series that it uses."""
    return _open(table, read_options).files


def _open(table: Any, read_options: Mapping[str, Any] | None) -> ProsumerTable:
    if not isinstance(table, str | PathLike):
        raise InputError(
            f"table is a {type(table).__name__}. Give the path of a .csv or .xlsx file, or pass "
            f"data that is in memory to n.add({NAME!r}, ...)."
        )
    return ProsumerTable(Path(table).expanduser(), check_read_options(read_options))


def _place(n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame) -> None:
    """Complete each row's load, bus and name from one another."""
    table, bus_of = given.table, n.c.loads.static["bus"]
    taken = dict.fromkeys(aggregators(n).names, "the network")
    for row, (name, bus, load, share) in enumerate(static[["name", "bus", "load", "share"]].values):
        if load and share is None:
            raise table.error("it has a load and no share of it. Give share, from 0 to 1.", row)
        if load and bus and bus != bus_of[load]:
            fault = f"the load {quoted(load)} is at bus {quoted(bus_of[load])}. Correct the bus."
            raise table.error(fault, row)
        if not (load or bus):
            raise table.error("it has no bus. Give one, or delete the row.", row)
        if share is not None and not 0 <= share <= 1:
            fault = f"{share:g} is not from 0 to 1. If it is in per cent, write {share:g}%."
            raise table.error(fault, row, given.columns["share"])
        if share is not None and not load:
            here = bus_of.index[bus_of == bus]
            if len(here) != 1:
                raise table.error(
                    f"share needs one load, and bus {quoted(bus)} has {len(here)}. Name it in a "
                    "column 'load', or give demand instead.",
                    row,
                )
            load = here[0]
        if not name and "name" in given.columns:
            raise table.error("the name is empty. Give one.", row, given.columns["name"])
        name = name or f"{load or bus} prosumers"
        if name in taken:
            fault = f"{quoted(name)} is already in {taken[name]}. Give each row its own name."
            raise table.error(fault, row)
        taken[name] = f"row {table.lines[row]}"
        static.loc[row, ["name", "bus", "load"]] = [name, bus or bus_of[load], load]


def _has(static: pd.DataFrame, series: Series, attr: str, row: int) -> bool:
    return row in series.get(attr, ()) or (attr in static and static.at[row, attr] is not None)


def _pv_from_generators(
    n: pypsa.Network, table: Table, static: pd.DataFrame, series: Series
) -> None:
    c, attr = n.c.generators, "pv_p_max_pu"
    for row, values in enumerate(static.to_dict("records")):
        if generator := values.get("pv_generator"):
            if _has(static, series, attr, row):
                raise table.error(f"it has both pv_generator and {attr}. Keep one.", row)
            if generator not in c.dynamic["p_max_pu"]:
                fault = f"the generator {quoted(generator)} has no series p_max_pu. Name another."
                raise table.error(fault, row)
            series.setdefault(attr, {})[row] = c.dynamic["p_max_pu"][generator].to_numpy(float)
        elif values.get("pv_p_nom") and not _has(static, series, attr, row):
            raise table.error(
                f"its PV would run at full power day and night. Give {attr} as a file or a number, "
                "or name a solar generator of the network in a column 'pv_generator'.",
                row,
            )


def _empty_cells(given: ProsumerTable, static: pd.DataFrame, series: Series) -> list[str]:
    """Describe the empty cells whose default matters."""
    found = []
    for attr in given.columns:
        if attr not in INPUTS.index or pd.isna(INPUTS.at[attr, "default"]):
            continue
        lines = [
            str(given.table.lines[row])
            for row in static.index
            if not _has(static, series, attr, row)
            and not (attr in ("demand", "power_factor") and static.at[row, "load"])
            and attr != "pv_p_max_pu"
        ]
        if lines:
            rows = ", ".join(lines[:5]) + ", ..." * (len(lines) > 5)
            found.append(f"{attr} = {INPUTS.at[attr, 'default']} in row {rows}")
    return found


def _multiply(given: ProsumerTable, static: pd.DataFrame, series: Series) -> None:
    for row, homes in enumerate(static.get("homes", ())):
        if homes is None or not 0 <= homes < np.inf:
            fault = "give a number of 0 or more, or 1 for a row that holds totals."
            raise given.table.error(fault, row, given.columns["homes"])
        for attr in _PER_HOME:
            if row in series.get(attr, ()):
                series[attr][row] = series[attr][row] * homes
            elif _has(static, series, attr, row) and np.isfinite(static.at[row, attr]):
                static.at[row, attr] *= homes


def _take_from_loads(
    n: pypsa.Network, table: Table, static: pd.DataFrame, series: Series
) -> dict[str, pd.DataFrame]:
    """Give rows their share of demand, and return what is left of the loads. `n` stays as it is."""
    rows = static[static["share"].notna()]
    if rows.empty:
        return {}
    for row in rows.index:
        if _has(static, series, "demand", row):
            raise table.error("it has both share and demand. Keep one.", row)

    # Rows may share a load, so each splits a copy of its own.
    names, loads = pd.Index(list(rows["name"])), list(rows["load"])
    before = {
        attr: n.get_switchable_as_dense("Load", attr)[loads].set_axis(names, axis=1)
        for attr in _LOAD_POWER
    }
    trial, copies = bare_copy(n), n.c.loads.static.loc[loads, ["bus", "sign", "active"]]
    trial.add("Load", names, **copies.set_axis(names), **before)
    years = {
        attr: pd.Series([v if v is not None else default for v in rows[attr]], names)
        for attr, default in (("build_year", 0), ("lifetime", np.inf))
        if attr in rows and n.has_periods
    }
    with _naming_the_row(table, static):
        split_loads(trial, names, share=pd.Series(list(rows["share"]), names), suffix="", **years)

    moved = aggregators(trial)
    demand = trial.get_switchable_as_dense(NAME, "demand")
    for row, name in rows["name"].items():
        if rows.at[row, "load"] in n.c.loads.dynamic["p_set"] or demand[name].nunique() > 1:
            series.setdefault("demand", {})[row] = demand[name].to_numpy()
        else:
            static.at[row, "demand"] = demand[name].iloc[0]
        for attr in ("power_factor", "active"):
            if static.at[row, attr] is None:
                static.at[row, attr] = moved.static.at[name, attr]

    left = {}
    for attr, whole in before.items():
        taken = (whole - trial.get_switchable_as_dense("Load", attr)).set_axis(loads, axis=1)
        taken = taken.T.groupby(level=0).sum().T
        total = n.get_switchable_as_dense("Load", attr)[taken.columns]
        if (over := (taken / total).max().loc[lambda share: share > 1 + 1e-9]).size:
            load = over.index[0]
            fault = f"the shares of the load {quoted(load)} add up to {over[load]:g}. Lower them."
            raise table.error(fault, rows.index[rows["load"] == load][-1])
        left[attr] = (total - taken).mask(taken.abs() > total.abs(), 0.0)
    return left


@contextmanager
def _naming_the_row(table: Table, static: pd.DataFrame) -> Iterator[None]:
    """Put the file and the row before an error about an aggregator."""
    try:
        yield
    except InputError as error:
        named = (row for row, name in static["name"].items() if f"{NAME} {name!r}" in str(error))
        raise table.error(str(error), next(named, None)) from error


def _set(c: Any, attr: str, values: pd.DataFrame, as_series: pd.Index) -> None:
    """Set an attribute: as a number where it is constant, unless it is wanted `as_series`."""
    varies = (values.max() > values.min()) | values.columns.isin(as_series)
    fixed = values.columns[~varies]
    c.static.loc[fixed, attr] = values[fixed].iloc[0]
    kept = c.dynamic[attr].drop(columns=fixed, errors="ignore")
    kept = kept.reindex(columns=kept.columns.union(values.columns[varies], sort=False))
    kept[values.columns[varies]] = values.loc[:, varies]
    c.dynamic[attr] = kept.rename_axis(columns="name")


def _add(n: pypsa.Network, table: Table, static: pd.DataFrame, series: Series) -> pd.Index:
    c, names = aggregators(n), pd.Index(list(static["name"]), name="name")
    values = {}
    for attr in INPUTS.index.drop("name").intersection([*static, *series]):
        default, kind = c.defaults.at[attr, "default"], c.defaults.at[attr, "typ"]
        cells = static.get(attr, [None] * len(names))
        values[attr] = pd.Series([kind(default if v is None else v) for v in cells], names)
    dense = {}
    for attr, rows in series.items():
        array = np.tile(values[attr].to_numpy(float), (len(n.snapshots), 1))
        for row, found in rows.items():
            array[:, row] = found
        dense[attr] = pd.DataFrame(array, n.snapshots, names)
    with _naming_the_row(table, static):
        try_out(n, names, values | dense)

    if "carrier" not in values:
        values["carrier"] = pd.Series(CARRIER, names)
        add_default_carrier(n)
    n.add(NAME, names, **values)
    for attr, found in dense.items():
        _set(c, attr, found, names[list(series[attr])])
    return names
