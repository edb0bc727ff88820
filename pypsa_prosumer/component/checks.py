"""Read the inputs of the three components, and find what is wrong with each by itself."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.component.aggregators import NAME, SIZES, aggregators, allowed_values
from pypsa_prosumer.component.arrays import Array, Arrays, Labels, by_cell
from pypsa_prosumer.component.ignored import ignored_inputs
from pypsa_prosumer.dates import local_starts
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.validators import Range, as_numbers


def refuse_missing(missing: pd.Index) -> None:
    """Refuse a solve that would leave out the named aggregators."""
    if not missing.empty:
        raise InputError(
            f"{NAME} {missing[0]!r} is not in the model, and a solve would leave out its demand. "
            "Pass extra_functionality=pypsa_prosumer.extra_functionality, or call "
            "pypsa_prosumer.extra_functionality(n, snapshots) in your own hook."
        )


def read_flags(component: str, static: pd.DataFrame, defaults: pd.DataFrame) -> pd.DataFrame:
    """Return a table with True or False in its boolean columns. To PyPSA, any text is True."""
    meanings = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
    labels = Labels(component, pd.Index([]), static.index)
    for attr in static.columns.intersection(defaults.index[defaults["type"] == "boolean"]):
        given = static[attr]
        if given.dtype != bool:
            text = given.astype(object).where(given.notna(), "").astype(str).str.strip().str.lower()
            flags = text.map(meanings | {"": defaults.at[attr, "default"]})
            fault = "but must be True or False.", "Correct the value."
            refuse(labels.problems(flags.isna(), attr, given, *fault))
            static = static.assign(**{attr: flags.astype(bool)})
    return static


class CheckedInputs:
    """The inputs of some assets of a component, each as an array of snapshots by assets.

    `problems` lists what is wrong with them, and `faulty` tells which assets that concerns.
    Series are checked only where the asset is active, and `within` its aggregator's lifetime.
    """

    def __init__(self, assets: Assets, within: Array | None = None) -> None:
        c, names, active = assets.c, assets.columns, assets.active()
        self.c, self.static, self._assets = c, assets.static, assets
        self.active = active if within is None else by_cell(np.logical_and, active, within)
        self.labels = Labels(c.name, assets.snapshots, names)
        self.problems: list[Problem] = list(ignored_inputs(c))
        self.faulty = np.zeros(len(names), bool)
        self._values: Arrays = {}
        self._read = {"sign"}
        for attr in c.defaults.index[c.defaults["type"] == "boolean"].drop("active"):
            given = self.static[attr]
            self.flag(~given.isin([True, False]), attr, "but must be True or False.", given=given)
            self._values[attr] = given.isin([True]).to_numpy()
        for attr, allowed in allowed_values(c.name).items():
            if isinstance(allowed, Range):
                self._read_numbers(attr, allowed)
            else:
                words = ", ".join(map(repr, allowed))
                given = self.static[attr]
                self.flag(~given.isin(allowed), attr, f"but must be one of {words}.", given=given)

    def _read_numbers(self, attr: str, allowed: Range) -> None:
        given, row = self._assets.given(attr), self.c.defaults.loc[attr]
        self._values[attr] = values = as_numbers(given)
        bad = ~allowed.holds(values)
        if not bad.any():
            return
        if pd.isna(row["default"]):  # a set point, which may be left unset
            bad &= ~pd.isna(given)
        if row["varying"]:
            bad, given = bad & self.active, np.broadcast_to(given, self.active.shape)
        unit = " (per unit, not per cent)" * (row["unit"] == "per unit" and allowed.high < np.inf)
        self.flag(bad, attr, f"but must be {allowed}{unit}.", given=given)

    def __getitem__(self, attr: str) -> Array:
        self._read.add(attr)
        values = self._values[attr] if attr in self._values else self.static[attr].to_numpy(object)
        return np.broadcast_to(values, self.active.shape)

    def unread(self) -> Arrays:
        """Return the numeric and boolean attributes that have not been asked for so far."""
        return {attr: self[attr] for attr in list(self._values) if attr not in self._read}

    def numbers(self, attr: str) -> Array:
        """Return a numeric attribute as it is stored: one row unless some asset has a series."""
        return self._values[attr]

    def where_active(self, attr: str, otherwise: float = 0.0) -> Array:
        """Return an attribute, with another value outside the asset's lifetime."""
        return self[attr] if self.active.all() else np.where(self.active, self[attr], otherwise)

    def flag(
        self, bad: Any, attr: str, cause: str, remedy: str = "Correct the value.", given: Any = None
    ) -> None:
        """Note a problem where `bad` holds, by asset or by snapshot and asset."""
        bad = np.asarray(bad, bool)
        if bad.any():
            if given is None:
                given = self[attr] if bad.ndim == 2 else self[attr][0]
            self.problems += self.labels.problems(bad, attr, given, cause, remedy)
            self.faulty |= np.atleast_2d(bad).any(axis=0)

    def same_in_all_scenarios(self, attr: str, where: Any = True) -> None:
        """Note a problem where a static attribute differs between scenarios."""
        if self.static.index.nlevels > 1:
            by_name = self.static[attr].groupby(level="name", sort=False)
            differs = by_name.transform("nunique", dropna=False).to_numpy() > 1
            remedy = "Give it the same value in all of them."
            self.flag(differs & where, attr, "but differs between scenarios.", remedy)


def weighting_problems(weights: pd.Series, use: str) -> Iterator[Problem]:
    """Find a snapshot weighting that is not positive."""
    bad = ~(np.isfinite(weights) & (weights > 0))
    if bad.any():
        cause = (
            f"n.snapshot_weightings.{weights.name} is {weights[bad].iloc[0]} at snapshot "
            f"{weights.index[bad][0]}, but a {NAME} {use}."
        )
        yield Problem("", None, "snapshot_weightings", cause, "Set it to a positive number.")


def check_aggregators(n: pypsa.Network, given: CheckedInputs) -> None:
    """Note what is wrong with the aggregators beyond the range of each value."""
    static = given.static
    given.flag(
        ~static["bus"].isin(n.c.buses.names),
        "bus",
        "which is not a bus of the network.",
        "Add the bus or correct the name.",
    )
    given.same_in_all_scenarios("bus")
    _check_timezones(n, given)
    _check_state_limits(given)
    chosen = given["battery_e_nom_extendable"][0]
    _check_initial(given, "battery_e_nom", ~chosen)
    _check_initial(given, "battery_e_nom_max", chosen)
    for size in SIZES:
        given.same_in_all_scenarios(f"{size}_extendable")
        chosen = given[f"{size}_extendable"][0]
        given.flag(
            chosen & (given[f"{size}_min"][0] > given[f"{size}_max"][0]),
            f"{size}_min",
            f"which is above {size}_max.",
        )
        if chosen.any():  # households buy before they know the scenario
            for attr in (f"{size}_min", f"{size}_max", "behaviour", "import_slack_pu", "active"):
                given.same_in_all_scenarios(attr, chosen)
    if n.has_risk_preference:
        given.flag(
            np.isfinite(given["backstop_price"][0]),
            "backstop_price",
            "but PyPSA's measure of risk would leave out that cost.",
            "Set it to inf, or solve without a risk preference.",
        )


def check_stores(given: CheckedInputs) -> None:
    """Note what is wrong with the stores beyond the range of each value."""
    given.same_in_all_scenarios("aggregator")
    _check_initial(given, "e_nom", True)
    _check_state_limits(given)
    discharges = (given["p_max_pu"] * given["p_nom"] * given.active > 0).any(axis=0)
    given.flag(
        (given["efficiency_store"] * given["efficiency_dispatch"] > 1 + 1e-12)
        & (discharges & given.active),
        "efficiency_store",
        "and the store may also discharge, so a round trip would make energy.",
        "Set p_max_pu to 0 for a heat pump, or lower the efficiency.",
    )


def check_charges(given: CheckedInputs) -> None:
    """Note what is wrong with the charges beyond the range of each value."""
    given.same_in_all_scenarios("aggregator")
    given.flag(
        given["price"][0] < 0,
        "price",
        "but a price that falls above a threshold, as in a falling block, is not convex.",
        "Use the rate of the block in which the homes usually end as their tariff instead.",
    )


def orphan_problems(n: pypsa.Network, c: Any) -> Iterator[Problem]:
    """Find active stores or charges whose aggregator does not exist."""
    if not c.static.empty:
        yield from Labels(c.name, pd.Index([]), c.static.index).problems(
            c.static["active"] & ~c.static["aggregator"].isin(aggregators(n).names),
            "aggregator",
            c.static["aggregator"],
            f"which is not a {NAME} of the network.",
            f"Add the aggregator, correct the name or remove the {c.name}.",
        )


def _check_timezones(n: pypsa.Network, given: CheckedInputs) -> None:
    zones = given.static["timezone"]
    for zone in zones[zones != ""].dropna().unique():
        try:
            local_starts(n, zone)
        except InputError as error:
            given.flag(zones == zone, "timezone", "which cannot be used.", str(error))


def _check_state_limits(given: CheckedInputs) -> None:
    if (given.numbers("state_of_charge_max_pu") < 1).any():
        given.flag(
            (given["state_of_charge_min_pu"] > given["state_of_charge_max_pu"]) & given.active,
            "state_of_charge_min_pu",
            "which is above state_of_charge_max_pu.",
        )


def _check_initial(given: CheckedInputs, capacity: str, where: Any) -> None:
    above = given["state_of_charge_initial"][0] > given[capacity][0] * (1 + 1e-9)
    given.flag(
        above & ~given["cyclic_state_of_charge"][0] & where,
        "state_of_charge_initial",
        f"which is above {capacity}.",
        f"Lower it (it is in MWh) or raise {capacity}.",
    )
