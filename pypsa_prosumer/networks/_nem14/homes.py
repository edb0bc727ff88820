"""The prosumers of `nem14`: their types of home, their demand and their retail tariffs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.dates import local_starts
from pypsa_prosumer.households.tariffs import time_of_use
from pypsa_prosumer.networks._nem14.assumptions import NO_TARIFF
from pypsa_prosumer.networks._nem14.grid import load_regions, published
from pypsa_prosumer.networks._nem14.traces import Traces

NETWORK_TIMEZONE = "Australia/Brisbane"  # NEM time, which is UTC+10 all year
_TIMEZONES = {
    "NSW": "Australia/Sydney",
    "QLD": "Australia/Brisbane",
    "SA": "Australia/Adelaide",
    "VIC": "Australia/Melbourne",
}
_DAYTIME, _EVENING = range(9, 16), range(17, 22)


def spread_by_energy(total: float, demand: pd.DataFrame) -> pd.Series:
    """Return each load's part of `total`, in proportion to its energy."""
    return total * demand.sum() / demand.sum().sum()


def add_aggregators(
    n: pypsa.Network,
    year: Traces,
    demand: pd.DataFrame,
    assumptions: Mapping[str, Any],
    scenario: str,
    storage_hours: float,
) -> pd.DataFrame:
    """Add the scenario's aggregators, and return the demand that is left to the plain loads.

    `demand` is each load's whole demand, over all hours of the traces.
    """
    share, pv_total = (
        assumptions["scenarios"][scenario][key] for key in ("prosumer_share", "rooftop_pv")
    )
    if not share and not pv_total:
        return demand
    settings = dict(assumptions["prosumers"])
    hours_to_fill, export_pu, tariff = (
        settings.pop(key) for key in ("hours_to_fill", "export_pu", "tariff")
    )
    pv = spread_by_energy(pv_total, demand)
    if assumptions["homes"]:
        table, use = _by_type(assumptions["homes"], pv, demand, share)
        left = (demand - use.T.groupby(table["load"]).sum().T).clip(lower=0)[demand.columns]
    else:
        table = pd.DataFrame({"load": pv.index, "pv_p_nom": pv, "export_p_nom": pv * export_pu})
        use, left = demand * share, demand * (1 - share)

    loads = published("loads").loc[table.pop("load")].set_axis(table.index)
    regions = loads["bus"].map(published("buses")["region"])
    if tariff != NO_TARIFF:
        settings |= _retail_prices(n, assumptions["tariffs"][tariff], regions, table.get("homes"))
    n.add(
        NAME,
        table.index,
        bus=loads["bus"],
        carrier="prosumers",
        demand=use.loc[n.snapshots],
        power_factor=np.cos(np.arctan(loads["q_set"] / loads["p_set"])),
        pv_p_max_pu=year.select("rooftop_pv", regions, n.snapshots),
        battery_e_nom=table["pv_p_nom"] * storage_hours,
        battery_p_nom=table["pv_p_nom"] * storage_hours / hours_to_fill,
        **table,
        **settings,
    )
    return left


def _by_type(
    given: Mapping[str, Any], pv: pd.Series, demand: pd.DataFrame, prosumer_share: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the sizes and the demand of an aggregator for each load and type of home."""
    types = pd.DataFrame.from_dict(given, orient="index").query("share > 0")
    homes_per_mw = 1e3 * types["share"] / (types["share"] @ types["pv_kw"])
    of_demand = types["share"] * types["demand"] / (types["share"] @ types["demand"])
    local_hours = {
        region: local_starts(demand.index, zone, network_timezone=NETWORK_TIMEZONE).hour  # type: ignore[union-attr]
        for region, zone in _TIMEZONES.items()
    }
    rows: dict[str, dict[str, Any]] = {}
    use: dict[str, pd.Series] = {}
    for load, region in load_regions().items():
        hour, whole, shares = local_hours[region], demand[load], {}
        for kind, home in types.iterrows():
            name, homes = f"{load} {kind}", pv[load] * homes_per_mw[kind]
            rows[name] = {
                "load": load,
                "pv_p_nom": homes * home["pv_kw"] / 1e3,
                "export_p_nom": homes * home["export_kw"] / 1e3,
                "homes": homes,
                "home_type": kind,
            }
            periods = [hour.isin(_DAYTIME), hour.isin(_EVENING)]
            shape = np.select(periods, [home["daytime"], home["evening"]], 1.0)
            mean = np.average(shape, weights=whole) if whole.any() else 1.0
            shares[name] = prosumer_share * of_demand[kind] * shape / mean
        # Where nearly all demand is the homes', their evening peak could exceed the bus's own.
        excess = np.maximum(sum(shares.values()), 1)
        use |= {name: whole * share / excess for name, share in shares.items()}
    return pd.DataFrame.from_dict(rows, orient="index"), pd.DataFrame(use)


def _retail_prices(
    n: pypsa.Network, tariff: Mapping[str, Any], regions: pd.Series, homes: pd.Series | None
) -> dict[str, Any]:
    """Return the aggregators' attributes for a retail tariff, on each region's own clock."""

    def prices(price: float, periods: list[Any]) -> float | pd.DataFrame:
        if not periods:
            return price
        by_region = {
            region: time_of_use(n, price, periods, timezone=zone, network_timezone=NETWORK_TIMEZONE)
            for region, zone in _TIMEZONES.items()
        }
        return pd.DataFrame({name: by_region[region] for name, region in regions.items()})

    attributes = {
        "timezone": regions.map(_TIMEZONES),
        "import_tariff": prices(tariff["price"], tariff["periods"]),
        "export_tariff": prices(tariff["feed_in"], tariff["feed_in_periods"]),
    }
    if tariff["spot_factor"]:
        attributes["import_spot_factor"] = attributes["export_spot_factor"] = tariff["spot_factor"]
    if homes is not None:
        attributes["fixed_charge"] = homes * tariff["supply_charge"]
    return attributes
