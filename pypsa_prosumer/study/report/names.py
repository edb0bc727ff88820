"""Explain the names of buses and outages to a reader who does not know the network."""

from __future__ import annotations

import pandas as pd
import pypsa

# How a curve that ends for each reason is described, after "the margin ends where".
STOP_REASONS = {
    "nose": "the voltage collapses",
    "limit_induced": "the voltage collapses",
    "diverged": "the power flow diverges",
    "stalled": "the solver stalls",
    "outage_unsolvable": "an outage leaves no AC solution",
    "voltage_limit": "a bus reaches its voltage limit",
    "thermal_limit": "a branch reaches its rating",
    "capacity_limit": "the running generators have no capacity left",
}


def regions(n: pypsa.Network) -> pd.Series:
    """Return each bus's region or else its country, and an empty string where it has neither."""
    buses = n.c.buses.static
    found = buses.get("region", buses.get("country", pd.Series("", buses.index)))
    return found.fillna("").astype(str)


def bus_with_region(n: pypsa.Network, bus: str) -> str:
    """Return a text such as "415 (QLD)"."""
    region = regions(n).get(bus, "")
    return f"{bus} ({region})" if region and region != bus else bus


def outage_buses(n: pypsa.Network, name: str) -> list[str]:
    """Return the two ends of the branch with this name, or nothing if it is not one branch."""
    found = _components_named(n, name)
    if found not in (["Line"], ["Transformer"]):
        return []
    return n.c[found[0]].static.loc[name, ["bus0", "bus1"]].tolist()


def outage_meaning(n: pypsa.Network, name: str) -> str:
    """Return what is lost in an outage, or an empty string if the name does not tell."""
    found = _components_named(n, name)
    if len(found) != 1:
        return ""
    static = n.c[found[0]].static
    ends = outage_buses(n, name)
    if not ends:
        row = static.loc[name]
        return " ".join(
            f"a unit of the {row['carrier']} plant at bus {bus_with_region(n, row['bus'])}".split()
        )
    parallel = static[["bus0", "bus1"]].isin(ends).all(axis=1) & static["active"]
    count = round(static.loc[parallel, "num_parallel"].clip(lower=1).sum())
    levels = "/".join(dict.fromkeys(f"{kv:g}" for kv in n.c.buses.static.loc[ends, "v_nom"]))
    kind = f"{levels} kV {found[0].lower()}"
    what = f"one of {count} parallel {kind}s" if count > 1 else f"the {kind}"
    first, second = (bus_with_region(n, bus) for bus in ends)
    return f"{what} between buses {first} and {second}"


def outage_with_meaning(n: pypsa.Network, name: str) -> str:
    """Return a text such as "“north”, the 220 kV line between buses a and b"."""
    meaning = outage_meaning(n, name)
    return f"“{name}”, {meaning}" if meaning else f"“{name}”"


def _components_named(n: pypsa.Network, name: str) -> list[str]:
    kinds = ("Line", "Transformer", "Generator", "StorageUnit")
    return [kind for kind in kinds if name in n.c[kind].static.index]
