"""The study's network: the 14-generator model of the Australian NEM, in five scenarios."""

import datetime as dt
import math
from collections.abc import Mapping
from numbers import Real
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.options import check_read_options
from pypsa_prosumer.networks._nem14.assumptions import Overrides, load_assumptions
from pypsa_prosumer.networks._nem14.fleet import farm_table, station_table
from pypsa_prosumer.networks._nem14.grid import add_grid, published, svc_table
from pypsa_prosumer.networks._nem14.hydro import limit_hydro
from pypsa_prosumer.networks._nem14.traces import NEM_TIME, Traces, load_traces
from pypsa_prosumer.networks._nem14.voltage_schedule import add_voltage_schedule

_FARM_TRACES = {"wind": "wind", "solar": "utility_pv"}
_COLORS = {
    "AC": "#70787d",
    "demand": "#8c96a0",
    "prosumers": "#7a9e3f",
    "black coal": "#4d4d4d",
    "brown coal": "#8c613c",
    "CCGT": "#e07b39",
    "OCGT": "#b8342c",
    "hydro": "#3b78b5",
    "wind": "#6fb7a0",
    "solar": "#f2c230",
    "load shedding": "#e6007e",
    "SVC": "#8e7cc3",
}


def nem14(
    scenario: str = "MP",
    *,
    storage_hours: float = 4,
    traces: str | PathLike[str] | None = None,
    start: str | dt.date | None = None,
    days: float | None = None,
    preset: str | None = None,
    assumptions: Overrides = None,
    read_options: Mapping[str, Any] | None = None,
) -> pypsa.Network:
    """Build the 59-bus model of the Australian NEM for one scenario of Riaz et al.

    Parameters
    ----------
    scenario : {"BAU", "ZP", "LP", "MP", "HP"}
        Business as usual, or 40% renewables with zero, low, medium or high prosumer penetration.
    storage_hours : float
        kWh of battery per kW of rooftop PV. The paper uses 0, 2 and 4.
    traces : path, optional
        Folder with the tables demand, wind, utility_pv and rooftop_pv, as `fetch_traces` builds
        it. Without it the network gets a synthetic year, and says so in its name and `meta`.
    start : str or date, optional
        First snapshot, such as "2010-01-12", in NEM time (UTC+10). Default: the traces' first.
    days : float, optional
        Length of the period. Default: to the end of the traces.
    preset : {"homes", "paper"}, optional
        Prosumers in the proportions of real homes, or the closest reading of the paper.
    assumptions : mapping or path, optional
        Overrides of the defaults that `load_assumptions` returns, and of the preset.
    read_options : mapping, optional
        How to read trace files that are ambiguous, such as ``{"dayfirst": True}``.

    Returns
    -------
    pypsa.Network
        Hourly and unsolved. `n.meta` records everything that it was built from.

    Examples
    --------
    >>> n = nem14("HP", storage_hours=2, start="2010-01-12", days=3)
    >>> len(n.buses), len(n.snapshots)
    (59, 72)
    """
    resolved = load_assumptions(assumptions, preset=preset)
    scenario = _checked_scenario(scenario, resolved)
    if not _is_number(storage_hours) or storage_hours < 0:
        raise InputError(f"storage_hours is {storage_hours!r}. Give a number of 0 or more.")
    year = load_traces(traces, resolved, read_options)
    snapshots = _period(year.hours, start, days)

    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.add("Carrier", list(_COLORS), color=list(_COLORS.values()))
    add_grid(n, resolved)
    demand = _bus_demand(year, resolved)
    _add_generators(n, year, demand, resolved, scenario)
    _add_demand(n, year, demand, resolved, scenario, storage_hours)

    if budget := resolved["hydro"]["gwh_per_year"]:
        limit_hydro(n, _residual_demand(year, demand, resolved, scenario), budget)

    has_prosumers = not aggregators(n).static.empty
    n.name = f"nem14 {scenario}" + (f" {storage_hours:g}h" if has_prosumers else "")
    n.meta = {
        "scenario": scenario,
        "storage_hours": float(storage_hours),
        "synthetic": year.synthetic,
        "trace_hashes": dict(year.hashes),
        "read_options": check_read_options(read_options),
        "assumptions": resolved,
    }
    if preset:
        n.meta["preset"] = preset
    if year.synthetic:
        n.name += " (synthetic traces)"
    add_voltage_schedule(n, resolved)
    return n


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_scenario(scenario: str, assumptions: Mapping[str, Any]) -> str:
    name = str(scenario).strip().upper()
    if name not in assumptions["scenarios"]:
        known = ", ".join(assumptions["scenarios"])
        raise InputError(f"scenario is {scenario!r}. Choose from {known}.")
    return name


def _period(hours: pd.DatetimeIndex, start: Any, days: Any) -> pd.DatetimeIndex:
    span = f"the traces run hourly from {hours[0]} to {hours[-1]}"
    first = hours[0] if start is None else _timestamp(start)
    if first not in hours:
        raise InputError(f"start is {first}, but {span}. Choose one of those hours.")
    rest = hours[hours.get_loc(first) :]
    if days is None:
        return rest
    if not _is_number(days) or days * 24 < 0.5 or abs(math.remainder(days, 1 / 24)) > 1e-9:
        raise InputError(f"days is {days!r}. Give a positive number that makes whole hours.")
    if round(days * 24) > len(rest):
        raise InputError(
            f"days is {days:g}, but {span}, which leaves {len(rest) / 24:g} from {first}. "
            "Ask for fewer days or start earlier."
        )
    return rest[: round(days * 24)]


def _timestamp(start: Any) -> pd.Timestamp:
    try:
        # Only ISO text, because pandas would read an Australian 12/01/2010 as 1 December.
        stamp = pd.to_datetime(start, format="ISO8601")
    except (TypeError, ValueError):
        stamp = None
    if not isinstance(stamp, pd.Timestamp) or isinstance(start, Real):
        raise InputError(f"start is {start!r}. Give a date as year-month-day, such as 2010-01-12.")
    return stamp if stamp.tz is None else stamp.tz_convert(NEM_TIME).tz_localize(None)


def _load_regions() -> pd.Series:
    return published("loads")["bus"].map(published("buses")["region"])


def _bus_demand(year: Traces, assumptions: Mapping[str, Any]) -> pd.DataFrame:
    """Spread each region's demand as the published loads are, over all hours of the traces."""
    load, region = published("loads")["p_set"], _load_regions()
    share = load / load.groupby(region).transform("sum")
    return year.select("demand", region, year.hours) * share * assumptions["demand"]["scale"]


def _residual_demand(
    year: Traces, demand: pd.DataFrame, assumptions: Mapping[str, Any], scenario: str
) -> pd.Series:
    """What wind and sun leave to the stations, over all hours of the traces."""
    left = demand.sum(axis=1)
    for carrier, table in _FARM_TRACES.items():
        farms = farm_table(assumptions, scenario, carrier)
        if not farms.empty:
            left -= year.select(table, farms["trace"], year.hours) @ farms["p_nom"]
    if pv := assumptions["scenarios"][scenario]["rooftop_pv"]:
        left -= year.select("rooftop_pv", _load_regions(), year.hours) @ _by_energy(pv, demand)
    return left


def _by_energy(total: float, demand: pd.DataFrame) -> pd.Series:
    return total * demand.sum() / demand.sum().sum()


def _add_generators(
    n: pypsa.Network,
    year: Traces,
    demand: pd.DataFrame,
    assumptions: Mapping[str, Any],
    scenario: str,
) -> None:
    stations = station_table(assumptions, scenario)
    n.add("Generator", stations.index, **stations)

    for carrier, table in _FARM_TRACES.items():
        farms = farm_table(assumptions, scenario, carrier)
        if not farms.empty:
            available = year.select(table, farms.pop("trace"), n.snapshots)
            n.add("Generator", farms.index, **farms, p_max_pu=available)

    svcs = svc_table(assumptions)
    n.add("Generator", svcs.index, **svcs)

    # Only the plain load can be shed: an aggregator may be drawing nothing at the time.
    peak = demand.max()
    n.add(
        "Generator",
        "load shedding " + demand.columns,
        bus=demand.columns.to_numpy(),
        carrier="load shedding",
        marginal_cost=assumptions["demand"]["shedding_price"],
        p_nom=peak.to_numpy() * (1 - assumptions["scenarios"][scenario]["prosumer_share"]),
        p_max_pu=(demand.loc[n.snapshots] / peak).fillna(0).to_numpy(),
    )
    generators = n.c.generators.static
    generators["units"] = generators["units"].fillna(1).astype(int)


def _add_demand(
    n: pypsa.Network,
    year: Traces,
    demand: pd.DataFrame,
    assumptions: Mapping[str, Any],
    scenario: str,
    storage_hours: float,
) -> None:
    loads = published("loads")
    tan_phi = loads["q_set"] / loads["p_set"]
    share, pv_total = (
        assumptions["scenarios"][scenario][key] for key in ("prosumer_share", "rooftop_pv")
    )
    plain = demand.loc[n.snapshots] * (1 - share)
    n.add(
        "Load", loads.index, bus=loads["bus"], carrier="demand", p_set=plain, q_set=plain * tan_phi
    )
    if not share and not pv_total:
        return

    settings = dict(assumptions["prosumers"])
    hours_to_fill, export_pu = settings.pop("hours_to_fill"), settings.pop("export_pu")
    pv = _by_energy(pv_total, demand)
    n.add(
        NAME,
        loads.index,
        bus=loads["bus"],
        carrier="prosumers",
        demand=demand.loc[n.snapshots] * share,
        power_factor=np.cos(np.arctan(tan_phi)),
        pv_p_nom=pv,
        pv_p_max_pu=year.select("rooftop_pv", _load_regions(), n.snapshots),
        battery_e_nom=pv * storage_hours,
        battery_p_nom=pv * storage_hours / hours_to_fill,
        export_p_nom=pv * export_pu,
        **settings,
    )
