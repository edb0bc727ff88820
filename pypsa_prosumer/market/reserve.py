"""Regional spinning reserve."""

import logging
from collections.abc import Collection

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term, objective_weights, write_series
from pypsa_prosumer._pypsa.budget import add_system_cost
from pypsa_prosumer._pypsa.tables import Array
from pypsa_prosumer.bilevel.problems import must_import
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.carriers import electric_buses
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.market.headroom import Offer, offers
from pypsa_prosumer.market.providers import Providers, find_providers
from pypsa_prosumer.market.scope import check_share, clear_series, demand_by, snapshot_mask
from pypsa_prosumer.support_matrix import refused
from pypsa_prosumer.validators import POSITIVE, require_number

logger = logging.getLogger(__name__)

_ROW, _SHORTFALL = "spinning_reserve", "reserve_shortfall"
_QUANTITIES = ("required", "available", "shortfall", "price")


def add_spinning_reserve(
    n: pypsa.Network,
    snapshots: pd.Index,
    share: float = 0.1,
    *,
    carriers: Collection[str] | None = None,
    shortfall_price: float | None = None,
    duration: float = 1.0,
) -> None:
    """Keep headroom on running plant in each region. Call this inside a hook.

    Regions come from `n.buses["region"]`. Results are read with `spinning_reserve`.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model holds its aggregators, if it has any.
    snapshots : pandas.Index
        The snapshots at which reserve is kept.
    share : float
        Headroom as a share of the region's loads plus its aggregators' import.
    carriers : list of str, optional
        Carriers of the generators, storage and Links that count; those that are not committable
        always run. A Link passes on only what is spare at its other end. By default the
        committable generators count, except wind, solar, batteries and load shedding, which are
        known by their carrier. The carrier of aggregators with `behaviour="central"` adds their
        batteries, as far as their spare power, their charge and the export limit allow.
    shortfall_price : float, optional
        Cost of missing reserve per MW and hour. Without it, too little reserve is infeasible.
    duration : float
        Hours for which the charge of storage must be able to sustain its reserve.
    """
    meant = snapshot_mask(n, snapshots)
    check_share(share, "The share of spinning reserve")
    require_number(duration, "duration", POSITIVE)
    if shortfall_price is not None:
        require_number(shortfall_price, "shortfall_price", POSITIVE)
    if shortfall_price is not None and n.has_risk_preference:
        raise InputError("shortfall_price would not count in the CVaR. Set it to None.")
    if _ROW in n.model.constraints:
        raise InputError("The model has spinning reserve already. Call add_spinning_reserve once.")

    refuse(refused(n, "reserve"))
    region = _regions(n)
    axes = Axes(n, pd.Index(region.unique()), dim="region")
    providers = find_providers(n, carriers, region)
    imports, loads = demand_by(n, axes, region)
    counted = region.drop(providers.behind, errors="ignore")
    if shortfall_price is None and share > 0:
        _refuse_regions_without(n, axes, providers, counted, loads * meant)

    found = [
        offer
        for component, names in providers.names.items()
        for offer in offers(n, component, names, meant, duration)
    ]
    headroom, always = _summed(axes, counted, found)
    mask = np.broadcast_to(meant, axes.shape)
    shortfall = axes.add_variables(_SHORTFALL, 0, np.inf if shortfall_price else 0, mask)
    required = [(share * coeffs, labels) for coeffs, labels in imports]
    lhs = [*headroom, (1.0, shortfall), *((-coeffs, labels) for coeffs, labels in required)]
    axes.add_constraints(_ROW, lhs, ">=", share * loads - always, mask)
    if not providers.behind.empty:
        behind = Axes(n, providers.behind)
        spare, constant = _summed(behind, providers.behind.to_series(), found)
        rows = np.broadcast_to(meant, behind.shape) & (constant < np.inf)
        behind.add_constraints(f"{_ROW}_behind_links", spare, ">=", -constant, rows)
    axes.report("reserve_required", required, share * loads)
    axes.report("reserve_available", headroom, always)
    if shortfall_price:
        cost = axes.expression([(shortfall_price * objective_weights(n, axes), shortfall)])
        add_system_cost(n.model, cost.sum())


def _summed(axes: Axes, group_of_bus: pd.Series, found: list[Offer]) -> tuple[list[Term], Array]:
    terms: list[Term] = []
    constant = np.zeros(axes.shape)
    for offer in found:
        groups = group_of_bus.reindex(offer.bus)
        terms += axes.collect(offer.axes, groups, offer.terms)
        constant += axes.total(offer.axes, groups, offer.constant)
    return terms, constant


def _refuse_regions_without(
    n: pypsa.Network, axes: Axes, providers: Providers, region: pd.Series, loads: Array
) -> None:
    served = [
        name
        for component, names in providers.names.items()
        for port in n.components[component].ports
        for name in region.reindex(static_column(n.components[component], f"bus{port}", names))
    ]
    lacking = axes.names.difference(pd.Index(served))
    needy = axes.names[(loads > 0).reshape(-1, len(axes.names)).any(axis=0)]
    homes = static_column(aggregators(n), "bus", aggregators(n).active_assets).map(region)
    if not (unserved := homes.index[homes.isin(lacking)]).empty:
        needy = needy.union(pd.Index(homes[must_import(n, unserved)].unique()))
    refuse(
        Problem(
            "",
            None,
            "region",
            f"Region {name!r} has demand but no generator that counts as reserve.",
            "Add its carriers to `carriers`, merge the region, or set shortfall_price.",
        )
        for name in lacking.intersection(needy)
    )


def _regions(n: pypsa.Network) -> pd.Series:
    """Return the region of each electrical bus that has one."""
    buses = n.c.buses
    if "region" not in buses.static:
        raise InputError(
            "Spinning reserve is kept by region, but the buses have no column 'region'. "
            "Set n.buses['region']; one name for all buses gives one system-wide reserve."
        )
    electric = electric_buses(n)
    region = static_column(buses, "region", electric)
    region = region[region.notna() & (region != "")].astype(str)
    for c in n.components[["Load", "ProsumerAggregator"]]:
        bus = static_column(c, "bus", c.active_assets)
        outside = bus.isin(electric) & ~bus.isin(region.index)
        if outside.any():
            raise InputError(
                f"Bus {bus[outside].iloc[0]!r}: region is empty, so {c.name} "
                f"{outside.idxmax()!r} would need no reserve. Give the bus a region."
            )
    if region.empty:
        raise InputError("No bus of electricity has a region. Set n.buses['region'].")
    return region


def write_reserve(n: pypsa.Network) -> None:
    """Write the price at every bus of a region, and its MW at the region's first bus."""
    m, buses = n.model, n.c.buses
    for c in n.components[["StorageUnit", "Store", "Link", "Process", NAME]]:
        if f"{c.name}-reserve" not in m.variables:
            clear_series(n, c, "reserve")
    if _ROW not in m.constraints:
        for quantity in _QUANTITIES:
            clear_series(n, buses, f"reserve_{quantity}")
        return
    region = _regions(n)
    axes = Axes(n, pd.Index(region.unique()), dim="region")
    row = m.constraints[_ROW]
    dual = axes.values(row.dual) if "dual" in row.data else np.nan
    results = {
        "required": axes.reported("reserve_required"),
        "available": axes.reported("reserve_available"),
        "shortfall": m.variables[_SHORTFALL].solution.clip(min=0),
        "price": axes.array(dual / objective_weights(n, axes)),
    }
    for quantity, array in results.items():
        at = region if quantity == "price" else region.drop_duplicates()
        array = array.sel(region=at.to_numpy(object)).rename(region="name")
        write_series(
            n, buses, f"reserve_{quantity}", array.assign_coords(name=at.index.to_numpy(object))
        )
    if (worst := float(results["shortfall"].max())) > 1e-6:
        logger.warning(
            "Spinning reserve is short by up to %.4g MW; see spinning_reserve(n).", worst
        )


def spinning_reserve(n: pypsa.Network) -> pd.DataFrame:
    """Return the reserve of a solved network.

    Parameters
    ----------
    n : pypsa.Network
        Solved with a hook that calls `add_spinning_reserve`.

    Returns
    -------
    pandas.DataFrame
        Snapshots by quantity and region (and scenario before region, if there are any). The
        quantities are `required`, `available` and `shortfall` in MW, and `price` per MW and hour.
    """
    dynamic = n.c.buses.dynamic
    if "reserve_required" not in dynamic:
        raise InputError(
            "The network has no reserve results. Solve it with a hook that calls "
            "pypsa_prosumer.add_spinning_reserve(n, snapshots)."
        )
    columns, region = dynamic["reserve_required"].columns, _regions(n).to_dict()
    tables = {
        quantity: dynamic[f"reserve_{quantity}"][columns].rename(columns=region, level="name")
        for quantity in _QUANTITIES
    }
    return pd.concat(tables, axis=1, names=["quantity", *columns.names[:-1], "region"])
