"""Add the aggregators of a user's table to a network."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.split import CARRIER, add_default_carrier
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.attributes import AGGREGATORS
from pypsa_prosumer.io.labels import quoted
from pypsa_prosumer.io.options import check_read_options
from pypsa_prosumer.io.plausible import demand_warnings
from pypsa_prosumer.io.prosumer_loads import take_from_loads
from pypsa_prosumer.io.prosumer_rows import multiply_by_homes, name_rows, set_values
from pypsa_prosumer.io.prosumer_table import ProsumerTable
from pypsa_prosumer.io.prosumer_trial import copy_rows, try_rows
from pypsa_prosumer.io.prosumer_values import SeriesByRow, SeriesReader, is_given, read_static
from pypsa_prosumer.io.table import TextTable
from pypsa_prosumer.validators import SHARE


def add_prosumers(
    n: pypsa.Network,
    table: str | PathLike[str],
    *,
    read_options: Mapping[str, Any] | None = None,
    demand_is_gross: bool = False,
    demand_is_net: bool = False,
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
        ``prosumers.csv`` is found by itself. There are more columns:

        - `share` moves that share of a load into the aggregator, as `split_loads` does.
        - `load` names that load, unless it is the only one at `bus`.
        - `pv_generator` names a generator whose `p_max_pu` is the PV's availability.
        - `homes` multiplies the powers, energies and fixed charge of a row for one home.
        - `cars` and `tanks` add stores, as `add_evs` and `add_hot_water` do. Their figures are
          columns such as `ev_charger_kw` and `hot_water_cop`.

        Rows of `ProsumerStore` go into ``prosumers-stores.csv`` or a sheet `stores`, and rows of
        `ProsumerCharge` into ``prosumers-charges.csv`` or a sheet `charges`.
    read_options : mapping, optional
        How to read what is ambiguous, such as ``{"dayfirst": True}``, or for one file
        ``{"demand.csv": {"stamps": "end"}}``. An error names the option that it needs.
    demand_is_gross : bool
        Set to True to confirm that the loads are not already net of rooftop PV. Otherwise a row
        with `share` and PV warns, because such demand counts that PV twice.
    demand_is_net : bool
        The loads are net of the table's PV. Its available output is added back to them, and each
        row's `share` or `demand` is then taken out. Loads plus `demand` less available PV equal
        the old loads at every snapshot.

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
    if demand_is_gross and demand_is_net:
        raise InputError("demand_is_gross and demand_is_net are both True. Pass one of them.")
    given = _open(table, read_options)
    static = read_static(n, given)
    _complete_locations(n, given, static, demand_is_net)
    series = SeriesReader(n, given, static).read()
    _pv_from_generators(n, given.table, static, series)
    empty = _empty_cells(given, static, series)
    multiply_by_homes(given, static, series)
    _warn_of_demand(given.table, static, series)
    left = take_from_loads(n, given.table, static, series, demand_is_net)
    names = pd.Index(list(static["name"]), name="name")
    if "carrier" not in given.columns:
        static["carrier"] = CARRIER
    trial = try_rows(n, given, static, series)

    if "carrier" not in given.columns:
        add_default_carrier(n)
    copy_rows(trial, n)
    for attr, values in left.items():
        set_values(n.c.loads, attr, values, n.c.loads.dynamic[attr].columns)

    pv = aggregators(n).static.loc[names[static["share"].notna()], "pv_p_nom"]
    if pv.any() and not (demand_is_gross or demand_is_net):
        given.table.warn(
            "share takes the loads as demand before rooftop PV. If they are already net of it, as "
            "AEMO's operational demand is, that PV now counts twice: pass demand_is_net=True or "
            "--demand-is-net. If not, pass demand_is_gross=True or --demand-is-gross."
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


def _complete_locations(
    n: pypsa.Network, given: ProsumerTable, static: pd.DataFrame, is_net: bool
) -> None:
    """Complete each row's load, bus and name from one another."""
    table, bus_of = given.table, n.c.loads.static["bus"]
    defaults = []
    for row, (bus, load, share) in enumerate(static[["bus", "load", "share"]].values):
        named = load or bus
        if load and share is None and not is_net:
            raise table.error("it has a load and no share of it. Give share, from 0 to 1.", row)
        if load and bus and bus != bus_of[load]:
            fault = f"the load {quoted(load)} is at bus {quoted(bus_of[load])}. Correct the bus."
            raise table.error(fault, row)
        if not (load or bus):
            raise table.error("it has no bus. Give one, or delete the row.", row)
        if share is not None and not SHARE.holds(share):
            fault = f"{share:g} is not from 0 to 1. If it is in per cent, write {share:g}%."
            raise table.error(fault, row, given.columns["share"])
        if (share is not None or is_net) and not load:
            here = bus_of.index[bus_of == bus]
            if len(here) != 1:
                need, instead = ("demand_is_net", "add one") if is_net else ("share", "give demand")
                raise table.error(
                    f"{need} needs one load, and bus {quoted(bus)} has {len(here)}. Name it in a "
                    f"column 'load', or {instead} instead.",
                    row,
                )
            load = here[0]
        defaults.append(f"{named if share is None else load} prosumers")
        static.loc[row, ["bus", "load"]] = [bus or bus_of[load], load]
    name_rows(given, static, defaults, aggregators(n).names)


def _pv_from_generators(
    n: pypsa.Network, table: TextTable, static: pd.DataFrame, series: SeriesByRow
) -> None:
    c, attr = n.c.generators, "pv_p_max_pu"
    for row, values in enumerate(static.to_dict("records")):
        has_pv = values["pv_p_nom"] or values["pv_p_nom_extendable"]
        if generator := values["pv_generator"]:
            if is_given(static, series, attr, row):
                raise table.error(f"it has both pv_generator and {attr}. Keep one.", row)
            if generator not in c.dynamic["p_max_pu"]:
                fault = f"the generator {quoted(generator)} has no series p_max_pu. Name another."
                raise table.error(fault, row)
            series.setdefault(attr, {})[row] = c.dynamic["p_max_pu"][generator].to_numpy(float)
        elif has_pv and not is_given(static, series, attr, row):
            raise table.error(
                f"its PV would run at full power day and night. Give {attr} as a file or a number, "
                "or name a solar generator of the network in a column 'pv_generator'.",
                row,
            )


def _empty_cells(given: ProsumerTable, static: pd.DataFrame, series: SeriesByRow) -> list[str]:
    """Describe the empty cells whose default matters."""
    found, inputs = [], AGGREGATORS.inputs
    for attr in given.columns:
        if attr not in inputs.index or pd.isna(inputs.at[attr, "default"]):
            continue
        lines = [
            str(given.table.lines[row])
            for row in static.index
            if not is_given(static, series, attr, row)
            and not (attr in ("demand", "power_factor") and static.at[row, "share"] is not None)
            and attr != "pv_p_max_pu"
        ]
        if lines:
            rows = ", ".join(lines[:5]) + ", ..." * (len(lines) > 5)
            found.append(f"{attr} = {inputs.at[attr, 'default']} in row {rows}")
    return found


def _warn_of_demand(table: TextTable, static: pd.DataFrame, series: SeriesByRow) -> None:
    sizes = static[["pv_p_nom", "battery_p_nom"]].astype(float).max(axis=1)
    found = [
        f"row {table.lines[row]}: {warning}"
        for row, demand in series.get("demand", {}).items()
        for warning in demand_warnings(demand, sizes[row])
    ]
    if found:
        table.warn(found[0] + f" The same goes for {len(found) - 1} more rows." * (len(found) > 1))
