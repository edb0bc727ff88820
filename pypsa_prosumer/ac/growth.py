"""Growth patterns: which demand or rooftop PV grows with λ, and which generation meets it."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.ac.island import Island, PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import FIXED, GENERATION, LOAD, Array, OperatingPoints, islands_of
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.validators import NON_NEGATIVE, is_number

Pattern = str | Mapping[str, Any] | None
NO_GROWTH = (
    "The growth does not load the network, so there is no margin to find. Either nothing grows, "
    "or load grows only where the slack supplies it. Choose a pattern with load at other buses, "
    "and generation that is running on the same island."
)
NO_PV_GROWTH = (
    "The pattern grows rooftop PV in proportion to its output, but there is no output at these "
    "places, or only at the slack's bus. Choose other places or a snapshot with sun. Rooftop PV "
    "is that of a ProsumerAggregator, a Generator with a carrier such as 'rooftop PV', or an sgen "
    "of type 'PV'."
)
_LEAST_OUTPUT_MW = 1e-6
_ROUNDING = 1e-6  # the share of all power within which a dispatch counts as balanced


class Rates(NamedTuple):
    """What λ = 1 adds on one island: its load or PV output, and each injection's MW and Mvar."""

    added_mw: float
    dp: Array
    dq: Array


class Growth:
    """A growth pattern, resolved into factors on each injection.

    With `grow="demand"`, PV and storage behind the meter keep their output while demand grows.
    With `grow="net"`, they count as part of the load or generation that they belong to.
    """

    def __init__(self, points: OperatingPoints, pattern: Pattern, grow: str = "demand") -> None:
        role, node = (points.injections[key].to_numpy() for key in ("role", "node"))
        self.behind_meter = points.behind_meter(grow)
        self._is_load, self._is_generator = role == LOAD, role == GENERATION
        self._is_plant = self._is_generator & ~self.behind_meter
        # The factors on λ: of demand, of the output that grows by itself, and of rooftop PV.
        self.load: Array = np.zeros(len(role))
        self.others: Array = np.zeros(len(role))
        self.pv: Array | None = None
        # The generators that the pattern names to meet the added demand.
        self.generation: Array | None = None

        places = _parse(pattern)
        self._everywhere = not places
        if self._everywhere:
            self.load = 1.0 * self._is_load
            self.others = 1.0 * ~(np.isin(role, [LOAD, FIXED]) | self.behind_meter)
        elif "pv" in places:
            everywhere = places["pv"] is None
            self.pv = np.ones(len(role)) if everywhere else _factors(points, places["pv"])[node]
        else:
            self.load = _factors(points, places["load"])[node] * self._is_load
            if places.get("generation") is not None:
                self.generation = _factors(points, places["generation"])[node] * self._is_plant
        # The added demand for each MW more of `p`. Behind a meter, it is not demand that changes.
        self.load_by_p = self.load * ~self.behind_meter

    @property
    def nothing_grows(self) -> str:
        """The message for a pattern that turns out to load no branch."""
        return NO_GROWTH if self.pv is None else NO_PV_GROWTH

    def load_mw(self, points: OperatingPoints, t: int) -> Array:
        """Return the MW that each injection draws as load in snapshot `t`."""
        return -np.where(self.behind_meter, points.demand[t], points.p[t]) * self._is_load

    def rates(self, island: Island, points: OperatingPoints, t: int) -> Rates:
        """Return an island's growth in snapshot `t`."""
        p, q, here = points.p[t], points.q[t], island.injections
        if self.pv is not None:
            dp = points.pv[t] * self.pv
            # A generator keeps its power factor. A meter's reactive power is that of its demand.
            return Rates(float(dp[here].sum()), dp, q * self.pv * self._is_generator * (dp != 0))
        load = self.load_mw(points, t) * self.load
        added, dp, dq = float(load[here].sum()), p * self.others - load, q * self.load
        sharings = self._sharings(island, points, t, added)
        if self.generation is not None and not sharings:
            return Rates(0.0, 0.0 * dp, 0.0 * dq)
        for sharing in sharings:
            dp += p * sharing.factor * sharing.mw / sharing.total
        return Rates(added, dp, dq)

    def _sharings(
        self, island: Island, points: OperatingPoints, t: int, added: float
    ) -> list["_Sharing"]:
        """Return the amounts of growth that generators share in proportion to their output."""
        p, here, sharings = points.p[t], island.place_of >= 0, []
        if self.generation is not None:
            factor = self.generation * (p >= 0) * here
            sharings = [_Sharing(added, -self.load_by_p, factor, p @ factor, factor)]
        elif self._everywhere and self.behind_meter.any():
            # Growing by 1 + λ meets the net load, so what is behind the meter has to be made up
            # for. An external grid has no given output, but counts like a generator.
            supplied, supplied_by_p = (
                (p - points.demand[t]) @ (self.behind_meter & here),
                self.behind_meter * 1.0,
            )
            surplus = p @ here if abs(p @ here) > _ROUNDING * (np.abs(p) @ here) else 0.0
            gives, takes = (
                sign * (self._is_plant & here & side)
                for sign, side in ((1.0, p >= 0), (-1.0, p < 0))
            )
            output, output_by_p = p @ gives + max(-surplus, 0.0), gives - (surplus < 0)
            taken, taken_by_p = p @ takes + max(surplus, 0.0), takes + (surplus > 0)
            # The part that is exported serves no demand here. That export just does not grow.
            exported = min(max(supplied, 0.0), taken)
            exported_by_p = taken_by_p if supplied >= taken else supplied_by_p * (supplied > 0)
            sharings = [
                _Sharing(
                    supplied - exported, supplied_by_p - exported_by_p, gives, output, output_by_p
                ),
                _Sharing(exported, exported_by_p, takes, taken, taken_by_p),
            ]
        return [sharing for sharing in sharings if sharing.total > _LEAST_OUTPUT_MW]

    def chain_rule(
        self, island: Island, points: OperatingPoints, t: int, added: float, by_growth: Array
    ) -> Array:
        """Turn derivatives by each injection's growth `dp` into derivatives by its `p`."""
        by_p = by_growth * (self.load_by_p + self.others)
        for sharing in self._sharings(island, points, t, added):
            mean = (points.p[t] * sharing.factor) @ by_growth / sharing.total
            by_shares = sharing.factor * by_growth - sharing.total_by_p * mean
            by_p += sharing.mw / sharing.total * by_shares + sharing.mw_by_p * mean
        return by_p * (island.place_of >= 0)


class _Sharing(NamedTuple):
    """`mw` of growth, of which each generator takes `factor * p / total`, with derivatives."""

    mw: float
    mw_by_p: Array
    factor: Array
    total: float
    total_by_p: Array


def _parse(pattern: Pattern) -> Mapping[str, Any]:
    """Return a pattern as a mapping, which is empty if all load and generation grow."""
    if pattern is None or (isinstance(pattern, str) and pattern == "NEM"):
        return {}
    if isinstance(pattern, str) and pattern == "pv":
        return {"pv": None}
    if isinstance(pattern, str) and pattern.count("/") == 1:
        return dict(zip(("generation", "load"), pattern.split("/"), strict=True))
    if isinstance(pattern, Mapping) and set(pattern) in ({"load"}, {"load", "generation"}, {"pv"}):
        return pattern
    raise InputError(
        f"pattern is {pattern!r}. Give 'NEM', 'pv', two regions such as 'SA/VIC', or a dict "
        "{'load': places, 'generation': places} or {'pv': places}, in which places are regions "
        "or buses."
    )


def grows_only_at_slack(flow: PowerFlow) -> bool:
    """Return whether all growth is on the slack's own busbar, and finds all that it needs there."""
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
        if not (is_number(factor) and NON_NEGATIVE.holds(factor)):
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
