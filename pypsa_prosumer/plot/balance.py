"""The power balance of a solved network, from which the dispatch figures are drawn."""

from __future__ import annotations

import pandas as pd
import pypsa

from pypsa_prosumer.component.carriers import electric_buses
from pypsa_prosumer.errors import InputError

SUPPLY = "supply:"
_PROSUMER_COLUMNS = {
    "prosumer_import": "p_import",
    "prosumer_export": "p_export",
    "rooftop_pv": "pv_p",
    "rooftop_curtailment": "pv_curtailment",
    "rooftop_backstop": "pv_backstop",
    "state_of_charge": "state_of_charge",
}


def power_balance(n: pypsa.Network) -> pd.DataFrame:
    """Return a solved network's total electricity supply and demand in each snapshot.

    Buses of heat or fuel are left out.

    Parameters
    ----------
    n : pypsa.Network
        A solved network.

    Returns
    -------
    pandas.DataFrame
        A row per snapshot, in MW. ``demand`` is what loads and prosumers use, and
        ``grid_demand`` what they draw from the grid. The ``supply:<carrier>`` columns, negative
        where storage charges or a link converts electricity, add up to ``grid_demand`` plus
        ``losses``. The rest describe the prosumers: ``prosumer_demand``, ``prosumer_import``,
        ``prosumer_export``, ``rooftop_pv`` (used), ``rooftop_curtailment``, ``rooftop_backstop``
        (switched off by the operator), ``battery`` (positive when discharging), its
        ``state_of_charge`` (MWh), and ``prosumer_stores``, which is the part of their demand
        that cars and tanks draw.
    """
    if n.has_scenarios:
        raise InputError("The network is stochastic. Select one of its scenarios first.")
    if all(n.c[c].dynamic["p"].empty for c in ("Generator", "Load", "ProsumerAggregator")):
        raise InputError("The network has no dispatch. Solve it first.")
    buses = electric_buses(n)

    def total(component: str, attr: str) -> pd.Series:
        static = n.c[component].static
        return _series(n, component, attr, static.index[static["bus"].isin(buses)]).sum(axis=1)

    table = pd.DataFrame(
        {column: total("ProsumerAggregator", attr) for column, attr in _PROSUMER_COLUMNS.items()}
    )
    table["battery"] = total("ProsumerAggregator", "p_dispatch") - total(
        "ProsumerAggregator", "p_store"
    )
    others = n.c["ProsumerStore"].static.index
    charging, discharging = (
        _series(n, "ProsumerStore", a, others) for a in ("p_store", "p_dispatch")
    )
    table["prosumer_stores"] = (charging - discharging).sum(axis=1)
    drawn, load = total("ProsumerAggregator", "p"), total("Load", "p")
    # Demand is taken from the results, so that aggregators that are not yet built are left out.
    table.insert(0, "prosumer_demand", drawn + table["rooftop_pv"] + table["battery"])
    table.insert(0, "grid_demand", load + drawn)
    table.insert(0, "demand", load + table["prosumer_demand"])
    table["losses"] = _series(n, "Bus", "loss", buses).sum(axis=1)

    supply: dict[str, pd.Series] = {}

    def add(component: str, attr: str, names: pd.Index, sign: float | pd.Series) -> None:
        static = n.c[component].static.loc[names]
        carriers = static.get("carrier", pd.Series("", names)).replace("", component)
        power = _series(n, component, attr, names) * sign
        for carrier, members in carriers.groupby(carriers, sort=False):
            column = f"{SUPPLY}{carrier}"
            supply[column] = supply.get(column, 0.0) + power[members.index].sum(axis=1)

    for component in ("Generator", "StorageUnit", "Store"):
        static = n.c[component].static
        static = static[static["bus"].isin(buses)]
        add(component, "p", static.index, static["sign"])
    for component in ("Line", "Transformer", "Link", "Process"):
        static = n.c[component].static
        ports = static.filter(regex=r"^bus\d+$")
        inside = ports.isin(list(buses))
        transports = (inside | ports.isna() | (ports == "")).all(axis=1)
        for port in ports:
            attr = f"p{port.removeprefix('bus')}"
            table["losses"] += _series(n, component, attr, static.index[transports]).sum(axis=1)
            add(component, attr, static.index[inside[port] & ~transports], -1.0)
    return table.assign(**supply)


def _series(n: pypsa.Network, component: str, attr: str, names: pd.Index) -> pd.DataFrame:
    """Return one result for the given assets, with the zeros that PyPSA's files leave out."""
    stored = n.c[component].dynamic.get(attr, pd.DataFrame(index=n.snapshots))
    return stored.reindex(index=n.snapshots, columns=names).astype(float).fillna(0.0)
