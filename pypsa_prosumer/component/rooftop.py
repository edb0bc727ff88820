"""Rooftop PV that a network already holds: inside its loads, or as generators."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Array, Assets
from pypsa_prosumer.errors import InputError, Problem

_ROUNDING_MW = 1e-9
# A generator's inputs that move with it, or that do nothing while it is not committable.
_TAKEN_OR_IDLE = """name bus carrier type control p_nom p_max_pu p_min_pu build_year lifetime
    efficiency weight p_nom_extendable p_nom_min p_nom_max p_nom_mod p_nom_set capital_cost
    overnight_cost discount_rate fom_cost start_up_cost shut_down_cost stand_by_cost min_up_time
    min_down_time up_time_before down_time_before ramp_limit_start_up ramp_limit_shut_down
    p_init""".split()  # noqa: SIM905
_COSTS = ("marginal_cost", "marginal_cost_quadratic")
_NO_COST_BEHIND_METER = "drops out of system cost, as PV behind a meter has none."


def negative_demand(demand: pd.DataFrame, is_net: bool) -> Iterator[Problem]:
    """Yield the loads of which negative `demand` would move, given in MW by snapshot and load.

    With `is_net` the PV is already added back, and the rest is left on the load with a warning.
    """
    for load in demand.columns[(demand < -_ROUNDING_MW * is_net).any()]:
        first = demand.index[demand[load].argmin()]
        if is_net:
            cause = f"p_set is still negative with the PV added back, as at snapshot {first}."
            remedy = "That power stays on the load. Check pv_p_nom and pv_p_max_pu."
        else:
            cause = f"p_set is negative, as at snapshot {first}, and homes' demand cannot be."
            remedy = (
                "If the load is net of rooftop PV, give that PV's pv_p_nom and pv_p_max_pu, and "
                "pass demand_is_net=True (--demand-is-net)."
            )
        yield Problem("Load", load, "p_set", cause, remedy, refused=not is_net)


class RooftopGenerators:
    """The generators that `split_loads` moves behind the meters of `loads`.

    Arrays have a column for each pair of a generator and a load. `given` holds the attributes that
    the user has set, by load, and `energy` the weights by which loads share a generator.
    """

    def __init__(
        self, n: pypsa.Network, named: Any, given: dict[str, Any], energy: pd.Series
    ) -> None:
        self.n, self.given, self.loads = n, given, energy.index
        generators, loads = _pairs(n, named, self.loads)
        self.names, self.load = generators.unique(), self.loads.get_indexer(loads)
        self.assets = a = Assets(n, "Generator", names=generators)
        self.availability = a["p_max_pu"] * a.active()
        self.must_run = (a["p_min_pu"] == a["p_max_pu"]).all(axis=0) & a["p_min_pu"].any(axis=0)

        weight = pd.Series(energy.clip(lower=0).to_numpy()[self.load], generators)
        weight = weight.where(weight.groupby(level=0).transform("sum") > 0, 1.0)
        self.share = (weight / weight.groupby(level=0).transform("sum")).to_numpy()

        # Which generators' sizes the households choose. The user's own flag comes first.
        self.chosen = a.static["p_nom_extendable"].to_numpy(bool)
        self.was_extendable = self._total(self.chosen)[self.load] > 0
        if "pv_p_nom_extendable" in given:
            wanted = given["pv_p_nom_extendable"].isin([True]).to_numpy()[self.load]
            self.chosen = wanted & (self.chosen | ~self.was_extendable)
        self.cost = np.zeros(len(generators))
        if self.chosen.any():
            self.cost = a.c.periodized_cost.to_series()[generators].to_numpy()

    def attributes(self) -> dict[str, Any]:
        """Return the attributes of the PV, by load."""
        sizes = self._shared("p_nom")
        # A generator of no size still lends its profile, for PV that the households choose.
        mix = np.where(self._total(sizes)[self.load] > 0, sizes, 1.0)
        profile = self._total(self.availability * (mix / self._total(mix)[self.load]))
        found = {
            "pv_p_nom": self._total(sizes),
            "pv_curtailable": (self._total(self.must_run) == 0) | (self._total(~self.must_run) > 0),
        }
        if self.chosen.any():
            # What is built already, as in earlier years of a myopic model, stays.
            choosing = self._total(self.chosen) > 0
            least, most = (
                self._total(np.where(self.chosen, self._shared(f"p_nom_{end}"), sizes))
                for end in ("min", "max")
            )
            found |= {
                "pv_p_nom_extendable": choosing,
                "pv_p_nom_min": np.where(choosing, least, 0.0),
                "pv_p_nom_max": np.where(choosing, most, np.inf),
                "pv_capital_cost": self._of_first_chosen(self.cost),
            }
        by_load = {attr: pd.Series(values, self.loads) for attr, values in found.items()}
        return by_load | {"pv_p_max_pu": pd.DataFrame(profile, self.n.snapshots, self.loads)}

    def problems(self, in_service: pd.DataFrame) -> Iterator[Problem]:
        """Yield what the generators do that PV behind a meter cannot."""
        a, c = self.assets, self.assets.c
        inputs = c.defaults[c.defaults["status"].str.startswith("Input")]
        for attr, default in inputs["default"].drop(_TAKEN_OR_IDLE, errors="ignore").items():
            values = np.atleast_2d(a.given(attr))
            used = (pd.notna(values) & (values != default)).any(axis=0)
            if attr in _COSTS:
                cause = f"its {attr} {_NO_COST_BEHIND_METER}"
                yield from self._flag(used, attr, cause, "Set it to 0 to confirm.", refused=False)
            else:
                cause = f"pv_generator cannot take over its {attr}."
                yield from self._flag(used, attr, cause, f"Set it to {default} first.")
        yield from self._flag(
            self._is_piecewise("marginal_cost"),
            "marginal_cost",
            f"its piecewise marginal_cost {_NO_COST_BEHIND_METER}",
            "Remove the curve to confirm.",
            refused=False,
        )
        yield from self._flag(
            a["p_min_pu"].any(axis=0) & ~self.must_run,
            "p_min_pu",
            "pv_generator cannot take over its p_min_pu.",
            "Set it to 0, or to p_max_pu for PV that cannot be curtailed.",
        )
        served = (in_service & self.given["active"]).to_numpy()[:, self.load]
        yield from self._flag(
            (~served & (self.availability > 0)).any(axis=0),
            "build_year",
            "it runs while its new aggregator would be inactive, so its output would be lost.",
            "Give it to an active load, with a build_year and lifetime that cover its own.",
        )
        if self.chosen.any():
            yield from self._sizing_problems(served)

    def _sizing_problems(self, served: Array) -> Iterator[Problem]:
        a, chosen = self.assets, self.chosen
        for attr, used, default in (
            ("p_nom_mod", a["p_nom_mod"][0] > 0, "0"),
            ("p_nom_set", ~np.isnan(a["p_nom_set"][0]), "NaN"),
        ):
            cause = f"pv_generator cannot take over its {attr}, as households choose any size."
            yield from self._flag(
                used & chosen & self.was_extendable, attr, cause, f"Set it to {default} first."
            )
        choosing = self._total(chosen)[self.load] > 0
        profile = self._of_first_chosen(self.availability)[:, self.load]
        yield from self._flag(
            choosing & self.was_extendable & ~np.isclose(self.availability, profile).all(axis=0),
            "p_max_pu",
            "its p_max_pu or its lifetime differs from that of the extendable generator that goes "
            "to the same load, and an aggregator's PV has one profile.",
            "Split the load again for it, with another suffix.",
        )
        if "pv_capital_cost" not in self.given:
            yield from self._flag(
                chosen
                & (
                    ~np.isclose(self.cost, self._of_first_chosen(self.cost)[self.load])
                    | self._is_piecewise("capital_cost")
                    | (served & ~a.active()).any(axis=0)
                ),
                "capital_cost",
                "an aggregator's PV has one capital cost for all its sizes and periods, but this "
                "one is piecewise, differs from another generator's, or holds for fewer periods.",
                "Give pv_capital_cost, or the generator's build_year and lifetime.",
            )
        limits = self.n.c.global_constraints.static.query("type == 'tech_capacity_expansion_limit'")
        carriers = self.n.c.carriers.static
        capped = [*limits["carrier_attribute"], *carriers.index[carriers["max_growth"] < np.inf]]
        yield from self._flag(
            chosen & a.static["carrier"].isin(capped).to_numpy(),
            "carrier",
            "a limit on the growth of its carrier does not hold for PV that households choose.",
            "Limit that with pv_p_nom_max.",
            refused=False,
        )
        if not {"import_tariff", "import_spot_factor"} & self.given.keys():
            yield from self._flag(
                chosen & (np.cumsum(chosen & (self.cost > 0)) == 1) & (self.cost > 0),
                "capital_cost",
                "households now weigh its capital cost against their own bill, and their "
                "import_tariff is 1 unless it is given.",
                "Give import_tariff in the currency of that cost, or import_spot_factor=1.",
                refused=False,
            )

    def _flag(
        self, bad: Array, attr: Any, cause: str, remedy: str, refused: bool = True
    ) -> Iterator[Problem]:
        for name in self.assets.columns[bad].unique():
            yield Problem("Generator", name, attr, cause, remedy, refused)

    def _is_piecewise(self, attr: str) -> Array:
        curves = getattr(self.assets.c, "piecewise", {}).get(attr, pd.DataFrame())
        return self.assets.columns.isin(curves.columns.get_level_values(0))

    def _shared(self, attr: str) -> Array:
        """Return each load's part of a size. No part of an unlimited one is 0."""
        return np.where(self.share > 0, self.assets[attr][0], 0.0) * self.share

    def _total(self, values: Array) -> Array:
        """Return the sum over the generators of each load."""
        total = np.zeros((len(self.loads), *values.shape[:-1]))
        np.add.at(total, self.load, values.T)
        return total.T

    def _of_first_chosen(self, values: Array) -> Array:
        """Return the value of each load's first generator whose size is chosen, or 0."""
        first = self.chosen & ~pd.Index(np.where(self.chosen, self.load, -1)).duplicated()
        return self._total(np.where(first, values, 0.0))


def _pairs(n: pypsa.Network, named: Any, loads: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return the generator and the load of each pair that `pv_generator` stands for."""
    at, load_at = (c.static["bus"].to_dict() for c in (n.c.generators, n.c.loads))
    if isinstance(named, Mapping | pd.Series):
        if unknown := [load for load in named.keys() if load not in loads]:  # noqa: SIM118
            raise InputError(f"pv_generator has {unknown[0]!r}, which is not among the loads.")
        pairs = [(g, load) for load, some in named.items() for g in _names(some, at)]
    else:
        names, buses = _names(named, at), [load_at[load] for load in loads]
        if [at[g] for g in names] == buses:
            pairs = list(zip(names, loads, strict=True))
        else:
            near = loads.groupby(np.array(buses, object))
            pairs = [(g, load) for g in names for load in near.get(at[g], loads[:1])]
    if not pairs:
        raise InputError("pv_generator names no generator. Name one, or leave it out.")
    for generator, load in pairs:
        if at[generator] != load_at[load]:
            raise InputError(
                f"Generator {generator!r} is at bus {at[generator]!r} and Load {load!r} at "
                f"{load_at[load]!r}, so taking it over would change the flows. Give as "
                "pv_generator only generators at the buses of their loads, or move it there first."
            )
    generators, owners = zip(*dict.fromkeys(pairs), strict=True)
    return pd.Index(generators, dtype=object), pd.Index(owners, dtype=object)


def _names(given: Any, known: Mapping[Any, Any]) -> list[str]:
    names = [str(name) for name in np.atleast_1d(np.asarray(given, object)) if pd.notna(name)]
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"Generator {unknown[0]!r} is not in the network. Correct the name in pv_generator."
        )
    return names
