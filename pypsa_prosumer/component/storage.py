"""Batteries, cars and tanks as one list of stores."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array, by_cell, cut_tables


class Recursion(NamedTuple):
    """The energy balance of stores, which the programme, the rules and the checks all read.

    `e[t] = kept * e[t - 1] + per_store * p_store - per_dispatch * p_dispatch - used`
    """

    kept: Array
    per_store: Array
    per_dispatch: Array
    used: Array

    def after(self, t: Any, before: Array, gain: Array | float = 0.0) -> Array:
        """Return the state at the end of snapshot `t`, in which charging adds `gain` MWh."""
        return self.kept[t] * before + gain - self.used[t]

    def before(self, t: Any, after: Array, gain: Array) -> Array:
        """Return the state from which charging with `gain` MWh in snapshot `t` ends at `after`."""
        return (after - gain + self.used[t]) / self.kept[t]

    def gain(self, charging: Array) -> Array:
        """Return the MWh that a net charging power adds."""
        return np.where(charging > 0, self.per_store, self.per_dispatch) * charging

    def charging_for(self, gain: Array) -> Array:
        """Return the net charging power that adds `gain` MWh."""
        return gain / np.where(gain > 0, self.per_store, self.per_dispatch)


@dataclass(frozen=True)
class Storage:
    """Checked inputs of stores. Every table is snapshots by stores.

    A fleet's storage has each aggregator's battery, in the aggregators' order, and then the
    `ProsumerStore`s.
    """

    owner: Array  # for each store, the column of its aggregator
    active: Array
    hours: Array
    p_nom: Array
    e_nom: Array
    store_pu: Array
    dispatch_pu: Array
    min_pu: Array
    max_pu: Array
    outflow: Array
    efficiency_store: Array
    efficiency_dispatch: Array
    kept: Array  # share of the charge that outlasts the snapshot
    marginal_cost: Array  # of each MWh discharged
    p_set: Array  # positive when discharging, and NaN where the store is free
    cyclic: Array
    initial_pu: Array  # the share of a size still to be chosen that is charged at the start
    e_before: Array  # only the row at which a problem starts is read
    # The least and the most charge from which later snapshots can be served. Only the row at
    # which a problem ends is read.
    e_needed: Array
    e_allowed: Array

    @cached_property
    def store_max(self) -> Array:
        """The charge limit. A store without capacity must not pass power through its losses."""
        tables = self.p_nom, self.store_pu, self.e_nom, self.outflow
        return by_cell(lambda p, pu, e, outflow: p * pu * ((e > 0) | (outflow > 0)), *tables)

    @cached_property
    def dispatch_max(self) -> Array:
        """The discharge limit."""
        return by_cell(lambda p, pu, e: p * pu * (e > 0), self.p_nom, self.dispatch_pu, self.e_nom)

    @cached_property
    def e_min(self) -> Array:
        """The least state of charge."""
        return by_cell(np.multiply, self.e_nom, self.min_pu)

    @cached_property
    def e_max(self) -> Array:
        """The greatest state of charge."""
        return by_cell(np.multiply, self.e_nom, self.max_pu)

    @cached_property
    def most_charging(self) -> Array:
        """The highest net charging power, which is the set point where there is one."""
        return by_cell(lambda p, most: np.where(np.isnan(p), most, -p), self.p_set, self.store_max)

    @cached_property
    def least_charging(self) -> Array:
        """The lowest net charging power, which is the set point where there is one."""
        return by_cell(
            lambda p, most: np.where(np.isnan(p), -most, -p), self.p_set, self.dispatch_max
        )

    @cached_property
    def recursion(self) -> "Recursion":
        """How the state of charge follows from the one before."""
        w = self.hours
        gain, loss = w * self.efficiency_store, w / self.efficiency_dispatch
        return Recursion(self.kept, gain, loss, w * self.outflow)

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> Self:
        """Return some snapshots of some stores."""
        return replace(self, owner=self.owner[columns], **cut_tables(self, rows, columns))

    def ranks(self) -> Iterator[Array]:
        """Yield the columns of each aggregator's first store, then those of its second, ..."""
        rank = pd.Series(self.owner).groupby(self.owner).cumcount().to_numpy()
        for k in range(rank.max(initial=-1) + 1):
            yield np.flatnonzero(rank == k)
