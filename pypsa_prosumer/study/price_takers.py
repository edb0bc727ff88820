"""Price-takers: aggregators of `nem14` that minimise their bill at the prices of another run."""

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer.component.aggregators import NAME, aggregators, stores

_SHEDDING = "load shedding of prosumers "


def take_prices(n: pypsa.Network, prices: pd.DataFrame, floor: float) -> None:
    """Make the aggregators pay the given nodal prices, and let their import be shed."""
    c = aggregators(n)
    tariff = prices.reindex(columns=c.static["bus"], fill_value=0.0).set_axis(c.names, axis=1)
    # At a price of zero or less, wasting energy in the batteries would cost nothing or pay.
    c.dynamic["import_tariff"] = tariff.clip(lower=floor).set_axis(n.snapshots)
    # All batteries charge in the same hours, which can exceed what the system can supply.
    most = n.get_switchable_as_dense(NAME, "demand").max() + c.static["battery_p_nom"]
    most = most.add(stores(n).static.groupby("aggregator")["p_nom"].sum(), fill_value=0)[c.names]
    n.add(
        "Generator",
        _SHEDDING + c.names,
        bus=c.static["bus"].to_numpy(),
        carrier="load shedding",
        marginal_cost=n.meta["assumptions"]["demand"]["shedding_price"],
        p_nom=most.to_numpy(),
        units=1,
    )


def define_shedding_limit(n: pypsa.Network) -> None:
    """Limit the load that is shed at each price-taking aggregator to its import."""
    names = aggregators(n).active_assets
    if names.empty:
        return
    generators = Axes(n, _SHEDDING + names)
    shed = generators.labels("Generator-p")
    terms: list[Term] = [(1, shed), (-1, Axes(n, names).labels(f"{NAME}-p_import"))]
    generators.add_constraints("Generator-prosumer_shedding", terms, "<=", 0, shed >= 0)
