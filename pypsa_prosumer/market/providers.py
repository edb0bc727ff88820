"""Find the assets that give spinning reserve, directly or from behind a Link."""

from collections.abc import Collection
from typing import Any, NamedTuple

import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.carriers import is_synchronous
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse

_SOURCES, _CONVERTERS = ("Generator", "StorageUnit", "Store"), ("Link", "Process")


class Providers(NamedTuple):
    """The assets by component, and the buses behind Links, which each need their own balance."""

    names: dict[str, pd.Index]
    behind: pd.Index


def find_providers(
    n: pypsa.Network, carriers: Collection[str] | None, region: pd.Series
) -> Providers:
    """Return the assets of these carriers, and whatever stands behind those that are Links."""
    if carriers is None:
        c = n.c.generators
        carrier = static_column(c, "carrier", c.active_assets)
        names = carrier.index[carrier.index.isin(c.committables) & is_synchronous(carrier)]
        if names.empty:
            raise InputError(
                "No generator counts as spinning reserve. Make the synchronous generators "
                "committable, or name the carriers of plant, storage and Links in `carriers`."
            )
        return Providers({"Generator": names}, pd.Index([]))

    wanted = [carriers] if isinstance(carriers, str) else list(carriers)
    assets = pd.concat([_assets(n.components[k]) for k in (*_SOURCES, *_CONVERTERS, NAME)])
    named, converts = assets["carrier"].isin(wanted), assets["component"].isin(_CONVERTERS)
    usable = assets["active"] & assets["can_respond"]
    # A bus of a region whose only way out is a Link is behind that Link, like a bus of fuel.
    grid = _buses_with_demand_or_lines(n).intersection(region.index)
    stored = assets.loc[named & usable & assets["component"].isin(_SOURCES[1:]), "buses"]
    outside = set().union(*stored, *assets.loc[named & usable & converts, "buses"]) - set(grid)
    outside &= set().union(*assets.loc[converts, "buses"])
    at_store = set().union(*stored) & outside

    def touching(buses: set[str]) -> pd.Series:
        return ~assets["buses"].map(buses.isdisjoint).astype(bool)

    chosen = named | (converts & touching(at_store))
    while True:  # follow the supply upstream, but not onto the grid by Links that were not named
        chosen |= touching(outside) & ~touching(set(grid))
        reached = set().union(*assets.loc[chosen & usable & converts, "buses"]) - set(grid)
        if reached <= outside:
            break
        outside |= reached

    counts = chosen & touching(outside | set(region.index))
    # Between two buses of one region, a Link only moves reserve that counts already.
    counts &= (
        ~converts
        | touching(outside)
        | assets["buses"].map(lambda b: region.reindex(list(b)).nunique() > 1)
    )
    able = set(assets.loc[counts & assets["can_respond"] | ~assets["active"], "carrier"])
    options = sorted(set(assets.loc[usable, "carrier"]))
    of_homes = set(assets.loc[assets["component"] == NAME, "carrier"])
    refuse(
        Problem(
            "",
            None,
            "carriers",
            f"Carrier {carrier!r} is not in the network, or no component that can give reserve "
            "has it." + f" A {NAME} can only with behaviour='central'." * (carrier in of_homes),
            f"Take it out of `carriers`, and choose from {options}.",
        )
        for carrier in wanted
        if carrier not in able
    )
    found = assets[counts & usable]
    if found.empty:
        raise InputError("No generator counts as spinning reserve. Name active ones in `carriers`.")
    _refuse_piecewise(n, found)
    return Providers(
        {k: group.index for k, group in found.groupby("component")}, pd.Index(sorted(outside))
    )


def _assets(c: Any) -> pd.DataFrame:
    """Return what decides whether each asset of a component counts."""
    names = c.names
    ports = [static_column(c, f"bus{port}", names) for port in c.ports]
    delays = [
        static_column(c, attr, names).fillna(0) for attr in c.static.filter(regex=r"^delay\d*$")
    ]
    can_respond = (sum(delays, pd.Series(0, names)) == 0).to_numpy(bool)
    if c.name == NAME:  # households that run their own batteries take no orders
        central = c.static.index[c.static["behaviour"] == "central"]
        can_respond = names.isin(central.get_level_values(-1))
    return pd.DataFrame(
        {
            "component": c.name,
            "carrier": static_column(c, "carrier", names).astype(str).to_numpy(),
            "buses": [set(buses) - {""} for buses in zip(*ports, strict=True)],
            "active": names.isin(c.active_assets),
            "can_respond": can_respond,
        },
        names,
    )


def _buses_with_demand_or_lines(n: pypsa.Network) -> pd.Index:
    components = n.components[["Load", NAME, "Line", "Transformer"]]
    return pd.Index({bus for c in components for k in c.ports for bus in c.static[f"bus{k}"]})


def _refuse_piecewise(n: pypsa.Network, found: pd.DataFrame) -> None:
    refuse(
        Problem(
            component,
            name,
            attr,
            f"{attr} is piecewise, so the reserve that it passes on is not linear.",
            "Give it one value, or leave its carrier out of `carriers`.",
        )
        for component in _CONVERTERS
        for attr, curves in getattr(n.components[component], "piecewise", {}).items()
        if attr.startswith(("efficiency", "rate")) and not curves.empty
        for name in found.index[found["component"] == component].intersection(
            curves.columns.unique("name")
        )
    )
