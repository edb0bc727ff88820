"""The study's network: the 14-generator model of the Australian NEM, in five scenarios."""

import datetime as dt
import math
from collections.abc import Mapping
from os import PathLike
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.dates import parse_dates
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.options import check_read_options
from pypsa_prosumer.networks._nem14.assumptions import Overrides, load_assumptions
from pypsa_prosumer.networks._nem14.description import describe_assumptions
from pypsa_prosumer.networks._nem14.fleet import farm_table, station_table
from pypsa_prosumer.networks._nem14.grid import (
    add_grid,
    load_regions,
    published,
    svc_table,
    transfer_limits,
)
from pypsa_prosumer.networks._nem14.homes import NETWORK_TIMEZONE, add_aggregators, spread_by_energy
from pypsa_prosumer.networks._nem14.hydro import limit_hydro_to_peak_hours, set_hydro_budget
from pypsa_prosumer.networks._nem14.traces import Traces, load_traces
from pypsa_prosumer.networks._nem14.voltage_schedule import add_voltage_schedule
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, require_number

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
    tariff: str | None = None,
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
    preset : {"nem", "homes", "paper"}, optional
        A set of assumptions. "nem" has the real interconnector limits, a yearly budget for hydro,
        and three types of home that export and pay a retail tariff. "homes" only gives prosumers
        the proportions of real homes, and "paper" is the closest reading of the paper.
    tariff : {"flat", "time_of_use", "free_midday", "spot", "none"}, optional
        The homes' retail tariff, in place of the assumption `prosumers.tariff`.
    assumptions : mapping or path, optional
        Overrides of the defaults that `load_assumptions` returns, and of the preset.
    read_options : mapping, optional
        How to read trace files that are ambiguous, such as ``{"dayfirst": True}``.

    Returns
    -------
    pypsa.Network
        Hourly and unsolved. `n.meta` records everything that it was built from. Solve it with
        `pypsa_prosumer.extra_functionality`, which also applies any interconnector limits.

    Examples
    --------
    >>> n = nem14("HP", storage_hours=2, start="2010-01-12", days=3)
    >>> len(n.buses), len(n.snapshots)
    (59, 72)
    """
    resolved = load_assumptions(assumptions, preset=preset)
    if tariff is not None:
        resolved["prosumers"]["tariff"] = tariff
        resolved = load_assumptions(resolved)
    scenario = _checked_scenario(scenario, resolved)
    require_number(storage_hours, "storage_hours", NON_NEGATIVE)
    year = load_traces(traces, resolved, read_options)
    snapshots = _period(year.hours, start, days)

    n = pypsa.Network()
    n.set_snapshots(snapshots)
    n.add("Carrier", list(_COLORS), color=list(_COLORS.values()))
    add_grid(n, resolved)
    demand = _bus_demand(year, resolved)
    _add_generators(n, year, resolved, scenario)
    plain = add_aggregators(n, year, demand, resolved, scenario, storage_hours)
    _add_loads(n, plain, resolved["demand"]["shedding_price"])

    if (energy := resolved["hydro"]["gwh_per_year"]) and resolved["hydro"]["limit"] == "budget":
        set_hydro_budget(n, energy)
    elif energy:
        limit_hydro_to_peak_hours(n, _residual_demand(year, demand, resolved, scenario), energy)

    has_prosumers = not aggregators(n).static.empty
    n.name = f"nem14 {scenario}" + (f" {storage_hours:g}h" if has_prosumers else "")
    n.meta = {
        "scenario": scenario,
        "storage_hours": float(storage_hours),
        "synthetic": year.synthetic,
        "trace_hashes": dict(year.hashes),
        "read_options": check_read_options(read_options),
        "assumptions": resolved,
        "network_timezone": NETWORK_TIMEZONE,
        "currency": "AUD",
        "description": describe_assumptions(resolved),
    }
    if limits := transfer_limits(resolved):
        n.meta["transfer_limits"] = limits
    if preset:
        n.meta["preset"] = preset
    if year.synthetic:
        n.name += " (synthetic traces)"
    add_voltage_schedule(n, resolved)
    return n


def _checked_scenario(scenario: str, assumptions: Mapping[str, Any]) -> str:
    name = str(scenario).strip().upper()
    if name not in assumptions["scenarios"]:
        known = ", ".join(assumptions["scenarios"])
        raise InputError(f"scenario is {scenario!r}. Choose from {known}.")
    return name


def _period(hours: pd.DatetimeIndex, start: Any, days: Any) -> pd.DatetimeIndex:
    span = f"the traces run hourly from {hours[0]} to {hours[-1]}"
    first = (
        hours[0] if start is None else parse_dates([start], "start", timezone=NETWORK_TIMEZONE)[0]
    )
    if first not in hours:
        raise InputError(f"start is {first}, but {span}. Choose one of those hours.")
    rest = hours[hours.get_loc(first) :]
    if days is None:
        return rest
    if (
        require_number(days, "days", POSITIVE) * 24 < 0.5
        or abs(math.remainder(days, 1 / 24)) > 1e-9
    ):
        raise InputError(f"days is {days!r}. Give a positive number that makes whole hours.")
    if round(days * 24) > len(rest):
        raise InputError(
            f"days is {days:g}, but {span}, which leaves {len(rest) / 24:g} from {first}. "
            "Ask for fewer days or start earlier."
        )
    return rest[: round(days * 24)]


def _bus_demand(year: Traces, assumptions: Mapping[str, Any]) -> pd.DataFrame:
    """Spread each region's demand as the published loads are, over all hours of the traces."""
    load, region = published("loads")["p_set"], load_regions()
    share = load / load.groupby(region).transform("sum")
    return year.select("demand", region, year.hours) * share * assumptions["demand"]["scale"]


def _residual_demand(
    year: Traces, demand: pd.DataFrame, assumptions: Mapping[str, Any], scenario: str
) -> pd.Series:
    """Return the demand net of wind and sun, over all hours of the traces."""
    left = demand.sum(axis=1)
    for carrier, table in _FARM_TRACES.items():
        farms = farm_table(assumptions, scenario, carrier)
        if not farms.empty:
            left -= year.select(table, farms["trace"], year.hours) @ farms["p_nom"]
    if pv := assumptions["scenarios"][scenario]["rooftop_pv"]:
        left -= year.select("rooftop_pv", load_regions(), year.hours) @ spread_by_energy(pv, demand)
    return left


def _add_generators(
    n: pypsa.Network, year: Traces, assumptions: Mapping[str, Any], scenario: str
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


def _add_loads(n: pypsa.Network, demand: pd.DataFrame, shedding_price: float) -> None:
    """Add the demand that is not the aggregators', and generators that stand for shedding it."""
    loads, p_set, peak = published("loads"), demand.loc[n.snapshots], demand.max()
    q_set = p_set * (loads["q_set"] / loads["p_set"])
    n.add("Load", loads.index, bus=loads["bus"], carrier="demand", p_set=p_set, q_set=q_set)
    # Only the plain load can be shed: an aggregator may be drawing nothing at the time.
    n.add(
        "Generator",
        "load shedding " + demand.columns,
        bus=demand.columns.to_numpy(),
        carrier="load shedding",
        marginal_cost=shedding_price,
        p_nom=peak.to_numpy(),
        p_max_pu=(p_set / peak).fillna(0).to_numpy(),
    )
    generators = n.c.generators.static
    generators["units"] = generators["units"].fillna(1).astype(int)
