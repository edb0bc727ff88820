"""Growth patterns: which load grows with λ, and which generation meets it."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.island import Island, PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import FIXED, GENERATION, LOAD, Array, OperatingPoints, islands_of
from pypsa_prosumer.errors import InputError

Pattern = str | Mapping[str, Any] | None
NO_GROWTH = (
    "The growth does not load the network, so there is no margin to find. Either nothing grows, "
    "or load grows only where the slack supplies it. Choose a pattern with load at other buses, "
    "and generation that is running on the same island."
)


class Rates(NamedTuple):
    """What λ = 1 adds on one island: its load, and the MW and Mvar of each injection."""

    added_mw: float
    dp: Array
    dq: Array


class Growth:
    """A pattern, resolved into a factor on each injection."""

    def __init__(self, points: OperatingPoints, pattern: Pattern) -> None:
        role, node = (points.injections[key].to_numpy() for key in ("role", "node"))
        self.generation: Array | None = None
        if pattern is None or (isinstance(pattern, str) and pattern == "NEM"):
            self.load, self.others = 1.0 * (role == LOAD), 1.0 * ~np.isin(role, [LOAD, FIXED])
            return
        if isinstance(pattern, str) and pattern.count("/") == 1:
            pattern = dict(zip(("generation", "load"), pattern.split("/"), strict=True))
        if not isinstance(pattern, Mapping) or set(pattern) - {"generation"} != {"load"}:
            raise InputError(
                f"pattern is {pattern!r}. Give 'NEM', two regions such as 'SA/VIC', or a dict "
                "{'load': places, 'generation': places}, in which places are regions or buses."
            )
        self.load = _factors(points, pattern["load"])[node] * (role == LOAD)
        self.others = np.zeros(len(role))
        if pattern.get("generation") is not None:
            self.generation = _factors(points, pattern["generation"])[node] * (role == GENERATION)

    def rates(self, island: Island, points: OperatingPoints, t: int) -> Rates:
        """Return an island's growth in snapshot `t`."""
        p, q = points.p[t], points.q[t]
        dp, dq = p * (self.load + self.others), q * self.load
        added = -float((p * self.load)[island.injections].sum())
        if self.generation is not None:
            output = np.maximum(p, 0.0) * self.generation
            available = output[island.injections].sum()
            if available > 1e-6:
                dp += output * added / available
            else:
                added, dp, dq = 0.0, 0.0 * dp, 0.0 * dq
        return Rates(added, dp, dq)

    def through_growth(self, island: Island, p: Array, added: float, worth: Array) -> Array:
        """Turn the `worth` of a MW of each injection's growth into that of a MW of its `p`."""
        total = worth * (self.load + self.others)
        if self.generation is not None and added:
            factor = self.generation * (p >= 0) * (island.place_of >= 0)
            available = p @ factor
            mean = (p * factor) @ worth / available
            total += factor * added / available * (worth - mean) - self.load * mean
        return total * (island.place_of >= 0)


def only_loads_couplers(flow: PowerFlow) -> bool:
    """Tell whether all growth is on the slack's own busbar, and finds all that it needs there."""
    bus, couplers = flow.system.bus, flow.admittance.couplers
    if not couplers.any() or len(flow.system.units):
        return False
    busbar = islands_of(len(bus), flow.island.ends[couplers])
    involved = np.unique(busbar[bus[:, [a.DP, a.DQ, a.WEIGHT, a.PINNED]].any(axis=1)])
    unlimited = np.isinf(bus[busbar == involved[0], a.Q_MAX]).any()
    return len(involved) == 1 and bool(unlimited or not bus[:, a.DQ].any())


def _factors(points: OperatingPoints, places: Any) -> Array:
    """Return a factor by node, from a place, a list of them, or a mapping from place to factor."""
    if not isinstance(places, Mapping | pd.Series):
        several = isinstance(places, Iterable) and not isinstance(places, str)
        places = dict.fromkeys(places if several else [places], 1.0)
    buses = points.grid.buses
    names, regions = buses.index.astype(str), buses["region"].dropna().map(_label)
    by_region, by_bus = np.zeros(len(points.grid.shunt)), {}
    for place, factor in places.items():
        if not isinstance(factor, Real) or not math.isfinite(factor) or factor < 0:
            raise InputError(f"pattern gives {place!r} {factor!r}. Give a factor of 0 or more.")
        members = regions.index[regions == _label(place)]
        # pandapower numbers both zones and buses, and there a number is taken for a bus.
        if len(members) and (isinstance(place, str) or str(place) not in names):
            by_region[buses.loc[members, "node"]] = factor
        elif str(place) in names:
            by_bus[buses["node"].iloc[names.get_loc(str(place))]] = factor
        else:
            known = f"Regions: {', '.join(sorted(set(regions)))}." if len(regions) else ""
            raise InputError(
                f"pattern names {place!r}, which is neither a region nor an AC bus. "
                + (known or "There are no regions: set n.buses['region'] or net.bus['zone'].")
            )
    by_region[list(by_bus)] = list(by_bus.values())
    return by_region


def _label(place: Any) -> str:
    return str(int(place) if isinstance(place, float) and place.is_integer() else place)
