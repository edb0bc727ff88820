"""The tables and the figure that a study stores for a solved network."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import plot
from pypsa_prosumer.component.aggregators import NAME, aggregators, stores
from pypsa_prosumer.component.carriers import electric_buses
from pypsa_prosumer.households.bills import bills
from pypsa_prosumer.market.stored_margin import KEY, kept_margin
from pypsa_prosumer.plot.axes import literal
from pypsa_prosumer.study.checkpoints import to_netcdf
from pypsa_prosumer.study.pictures import new_axes, to_png
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.folder import BATTERIES, ROOFTOP
from pypsa_prosumer.study.stored.summary import figure_days
from pypsa_prosumer.study.stored.tables import labelled, to_csv, with_snapshots
from pypsa_prosumer.study.workers import Files


def run_files(n: pypsa.Network, windows: pd.DataFrame) -> Files:
    """Return the files of a run whose dispatch is finished."""
    balance = balance_table(n)
    windows.insert(0, "window", range(1, len(windows) + 1))
    kept = {}
    if KEY in n.meta:
        kept[folder.MARGIN] = to_csv(labelled(with_snapshots(kept_margin(n)), n))
    return kept | {
        folder.WINDOWS: to_csv(labelled(windows, n)),
        folder.BALANCE: to_csv(with_snapshots(balance)),
        folder.CAPACITY: to_csv(labelled(_capacity(n), n)),
        folder.BILLS: to_csv(labelled(_bills(n), n)),
        folder.FIGURE: _figure(n, balance),
        folder.NETWORK: to_netcdf(n),
    }


def _bills(n: pypsa.Network) -> pd.DataFrame:
    """Return the bills, with what the report needs to know of each aggregator.

    A bill is `priced` unless it has only the default tariff, which counts the MWh imported.
    """
    table = bills(n)
    static = aggregators(n).static.loc[table.index]
    tariff = n.get_switchable_as_dense(NAME, "import_tariff").reindex(columns=table.index)
    priced = (
        (tariff != 1).any()
        | (static["import_spot_factor"] != 0)
        | table[["feed_in", "demand_charge", "capital"]].any(axis=1)
        | ~np.isclose(table["total"], table["energy"])
    )
    about = static.assign(priced=priced).filter(folder.ABOUT_AGGREGATOR)
    return table.join(about).rename_axis("aggregator").reset_index()


def _figure(n: pypsa.Network, balance: pd.DataFrame) -> bytes:
    colors = n.c.carriers.static["color"].to_dict()
    ax = plot.dispatch(balance.iloc[figure_days(balance.index)], colors=colors, ax=new_axes())
    ax.set_title(literal(n.name), loc="left")
    return to_png(ax.figure)


def balance_table(n: pypsa.Network) -> pd.DataFrame:
    """Return the power balance, with each snapshot's mean price, reserve shortfall and hours."""
    table = plot.power_balance(n)
    drawn = pd.concat(
        c.dynamic["p"].T.groupby(c.static["bus"].reindex(c.dynamic["p"].columns)).sum()
        for c in n.components[["Load", "ProsumerAggregator"]]
    )
    weight = drawn.groupby(level=0).sum().T.filter(electric_buses(n)).astype(float).clip(lower=0)
    buses = n.c.buses.dynamic
    # PyPSA's files omit prices that are 0 throughout. An empty table means that none are known.
    known = buses["marginal_price"]
    price = known.reindex(columns=weight.columns, fill_value=np.nan if known.empty else 0.0)
    return table.assign(
        price=(price * weight).where(weight > 0, 0.0).sum(axis=1, skipna=False)
        / weight.sum(axis=1),
        reserve_shortfall=buses.get("reserve_shortfall", table.iloc[:, :0]).sum(axis=1),
        hours=n.snapshot_weightings["generators"],
    ).pipe(labelled, n)


def _capacity(n: pypsa.Network) -> pd.DataFrame:
    rows = []
    for c in n.components[["Generator", "StorageUnit"]]:
        static = c.static[c.static["active"] & c.static["bus"].isin(electric_buses(n))]
        sizes = static["p_nom_opt"].groupby(static["carrier"].replace("", c.name), sort=False).sum()
        rows += [(carrier, size, "MW") for carrier, size in sizes.items()]
    homes = aggregators(n).static.query("active")
    for name, size, unit in ((ROOFTOP, "pv_p_nom", "MW"), (BATTERIES, "battery_e_nom", "MWh")):
        chosen = homes[f"{size}_opt"].where(homes[f"{size}_extendable"], homes[size])
        rows.append((name, chosen.sum(), unit))
    others = stores(n).static
    others = others[others["active"] & others["aggregator"].isin(homes.index)]
    sizes = others["e_nom"].groupby(others["carrier"].replace("", "stores"), sort=False).sum()
    rows += [(f"{carrier} behind meters", size, "MWh") for carrier, size in sizes.items()]
    return pd.DataFrame(rows, columns=["carrier", "capacity", "unit"])
