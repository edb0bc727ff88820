"""The inputs of the aggregators, their stores and their charges, as arrays."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from pypsa_prosumer.component.aggregators import NAME, SIZES, STORE
from pypsa_prosumer.component.arrays import Array, Arrays, Labels, cut_table, cut_tables, sum_by
from pypsa_prosumer.component.period_charges import PeriodCharges
from pypsa_prosumer.component.storage import Storage
from pypsa_prosumer.errors import Problem

__all__ = ["Array", "Choice", "Fleet", "starts_period"]

# An import price of 0 counts as this share of the aggregator's highest price.
_BARELY_ABOVE_ZERO = 1e-6


class Choice(NamedTuple):
    """The terms on which households choose a size, by aggregator."""

    open: Array  # whether the size is still to be chosen
    lower: Array
    upper: Array
    cost: Array  # 0 for a size that is an input


@dataclass(frozen=True)
class Fleet:
    """Checked inputs of the active aggregators. Every table is snapshots by aggregators.

    A stochastic network has a column for each pair of scenario and aggregator. An aggregator
    outside its lifetime has no demand and no devices. A size that is still to be chosen is 0.
    """

    snapshots: pd.Index
    names: pd.Index
    store_names: pd.Index  # of the stores that follow the batteries in `storage`
    storage: Storage
    charges: PeriodCharges
    choices: dict[str, Choice]
    # The attributes that have no field here, by name. A new part finds its inputs in it.
    inputs: Arrays
    active: Array
    hours: Array
    billed_hours: Array  # the `objective` weighting for those who choose sizes or pay spot prices
    share: Array  # for those, the weight of the investment period and the scenario; else 1
    demand: Array
    reactive_demand: Array
    pv_p_nom: Array
    pv_pu: Array
    curtailable: Array
    backstop_price: Array
    max_hours: Array
    import_max: Array
    export_max: Array  # with `export_pu` applied, once the size of the PV is known
    export_pu: Array
    grid_charging: Array
    import_tariff: Array
    export_tariff: Array
    import_spot_factor: Array
    export_spot_factor: Array
    fixed_charge: Array
    behaviour: Array
    slack: Array

    @cached_property
    def pv(self) -> Array:
        """The available PV power."""
        return self.pv_p_nom * self.pv_pu

    @cached_property
    def choosing(self) -> Array:
        """For each aggregator, whether a size is still to be chosen."""
        return np.any([choice.open for choice in self.choices.values()], axis=0)

    @cached_property
    def pays_spot(self) -> Array:
        """For each aggregator, whether its tariffs follow the spot price."""
        return (self.import_spot_factor[0] != 0) | (self.export_spot_factor[0] != 0)

    @cached_property
    def follows_market(self) -> Array:
        """For each aggregator, whether it minimises a bill that depends on the market's prices."""
        return self.pays_spot & (self.behaviour[0] == "self_consumption")

    @cached_property
    def has_charges(self) -> Array:
        """For each aggregator, whether it has a demand charge or a `ProsumerCharge`."""
        return np.isin(np.arange(len(self.names)), self.charges.owner)

    @cached_property
    def import_price(self) -> Array:
        """The import tariff that households plan with, in which 0 is barely above 0.

        So they never switch their PV off in order to import for nothing.
        """
        free = (self.import_tariff == 0) & (self.import_spot_factor[0] == 0)
        if not free.any():
            return self.import_tariff
        scale = np.maximum(abs(self.import_tariff), abs(self.export_tariff)).max(axis=0)
        c = self.charges
        np.maximum.at(scale, c.owner, np.where(c.is_peak, 1e-3, 1.0) * c.price)
        np.maximum.at(scale, self.storage.owner, self.storage.marginal_cost.max(axis=0))
        for choice in self.choices.values():
            scale = np.maximum(scale, 1e-3 * choice.cost / self.billed_hours.max(axis=0))
        barely = _BARELY_ABOVE_ZERO * np.where(scale > 0, scale, 1.0)
        return np.where(free, barely, self.import_tariff)

    @cached_property
    def power_scale(self) -> Array:
        """Each aggregator's typical power, which makes tolerances relative."""
        s = self.storage
        power = np.maximum(self.demand.max(axis=0), self.pv.max(axis=0))
        np.maximum.at(power, s.owner, np.maximum(s.store_max, s.dispatch_max).max(axis=0))
        return np.where(power > 0, power, 1.0)

    @property
    def batteries(self) -> slice:
        """The batteries' columns in `storage`."""
        return slice(len(self.names))

    @property
    def others(self) -> slice:
        """The columns of the `ProsumerStore`s in `storage`."""
        return slice(len(self.names), None)

    @property
    def has_others(self) -> Array:
        """For each aggregator, whether it has a `ProsumerStore`."""
        return np.isin(np.arange(len(self.names)), self.storage.owner[self.others])

    def total(self, values: Array, columns: Any = slice(None)) -> Array:
        """Sum a table of stores by aggregator, over all stores or those in `columns`."""
        return sum_by(values[:, columns], self.storage.owner[columns], len(self.names))

    def owns(self, stores: Any) -> Array:
        """Return which aggregators have a store among those for which `stores` is True."""
        return np.bincount(self.storage.owner, stores, len(self.names)) > 0

    def charging_range(self) -> tuple[Array, Array]:
        """Return each store's lowest and highest net charging power.

        Besides the store's own limits, this counts that a discharge needs somewhere to go, and
        that a battery may be barred from charging from the grid.
        """
        s = self.storage
        least, most = np.array(s.least_charging), np.array(s.most_charging)
        taken = self.demand + self.export_max + self.total(s.store_max)
        outlet = np.maximum(taken[:, s.owner] - s.store_max, 0)
        np.copyto(least, np.maximum(least, -outlet), where=np.isnan(s.p_set))
        if (barred := ~self.grid_charging[0] & ~self.choices["pv_p_nom"].open).any():
            own = most[:, self.batteries]
            np.copyto(own, np.minimum(own, self.pv), where=barred)
        return least, most

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> Self:
        """Return some snapshots of some aggregators, with their stores. The order stays."""
        chosen = np.zeros(len(self.names), bool)
        chosen[columns] = True
        owned = chosen[self.storage.owner]
        storage = self.storage.take(rows, slice(None) if owned.all() else owned)
        billed, column = chosen[self.charges.owner], np.cumsum(chosen) - 1
        charges = self.charges.take(rows, billed)
        columns = slice(None) if chosen.all() else chosen
        return replace(
            self,
            snapshots=self.snapshots[rows],
            names=self.names[chosen],
            store_names=self.store_names[owned[self.others]],
            storage=replace(storage, owner=column[storage.owner]),
            charges=replace(charges, owner=column[charges.owner]),
            choices={k: Choice(*(a[chosen] for a in c)) for k, c in self.choices.items()},
            inputs={k: cut_table(table, rows, columns) for k, table in self.inputs.items()},
            **cut_tables(self, rows, columns),
        )

    def at_prices(self, prices: Array) -> Self:
        """Return the fleet with spot prices, by snapshot and aggregator, added to its tariffs."""
        if not self.pays_spot.any():
            return self
        prices, zero = np.where(self.pays_spot & self.active, prices, 0.0), 0 * self.hours[:1]
        return replace(
            self,
            import_tariff=self.import_tariff + self.import_spot_factor * prices,
            export_tariff=self.export_tariff + self.export_spot_factor * prices,
            import_spot_factor=np.broadcast_to(zero, prices.shape),
            export_spot_factor=np.broadcast_to(zero, prices.shape),
        )

    def with_storage(self, **tables: Array) -> Self:
        """Return the fleet with other values for some inputs of its stores."""
        return replace(self, storage=replace(self.storage, **tables))

    def with_sizes(self, sizes: Arrays) -> Self:
        """Fix the open sizes that are given, by aggregator, and are not NaN."""
        if not self.choosing.any():
            return self
        pv, e = (np.ravel(sizes[k]) for k in SIZES)
        fixed = {k: self.choices[k].open & ~np.isnan(np.ravel(sizes[k])) for k in SIZES}
        s, pv_p_nom = self.storage, np.where(fixed["pv_p_nom"], pv * self.active, self.pv_p_nom)
        tables = {k: getattr(s, k).copy() for k in ("e_nom", "p_nom", "e_before")}
        initial = s.e_before[:, self.batteries] + s.initial_pu[:, self.batteries] * e
        for table, value in zip(tables.values(), (e, e / self.max_hours, initial), strict=True):
            np.copyto(table[:, self.batteries], value * self.active, where=fixed["battery_e_nom"])
        return replace(
            self.with_storage(**tables),
            pv_p_nom=pv_p_nom,
            export_max=export_limit(self.export_max, self.export_pu, pv_p_nom, fixed["pv_p_nom"]),
            choices={k: c._replace(open=c.open & ~fixed[k]) for k, c in self.choices.items()},
        )

    def sizes(self) -> Arrays:
        """Return each aggregator's sizes, with NaN for those still to be chosen."""
        tables = self.pv_p_nom, self.storage.e_nom[:, self.batteries]
        return {
            k: np.where(self.choices[k].open, np.nan, table.max(axis=0))
            for k, table in zip(SIZES, tables, strict=True)
        }

    def starting_from(self, state_of_charge: Array) -> Self:
        """Return the fleet with another state of each store before its first snapshot."""
        e_before = self.storage.e_before.copy()
        e_before[0] = np.clip(state_of_charge, 0, self.storage.e_nom[0])
        return self.with_storage(e_before=e_before, initial_pu=np.broadcast_to(0.0, e_before.shape))

    def with_charges(self, **tables: Array) -> Self:
        """Return the fleet with other values for some inputs of its charges."""
        return replace(self, charges=replace(self.charges, **tables))

    def billed_by(self, hours: Array) -> Self:
        """Return the fleet with each snapshot billed as so many hours, for all aggregators."""
        billed = np.broadcast_to(hours[:, None], self.hours.shape)
        ratio = billed[:, :1] / self.billed_hours[:, self.charges.owner]
        return replace(self.with_charges(share=self.charges.share * ratio), billed_hours=billed)

    def periods(self) -> list[slice]:
        """Return the rows of each investment period. No store or charge reaches beyond one."""
        edges = [0, *np.flatnonzero(starts_period(self.snapshots))[1:], len(self.snapshots)]
        return [slice(a, b) for a, b in zip(edges[:-1], edges[1:], strict=True)]

    def problems(
        self, bad: Array, attr: str, values: Array, cause: str, remedy: str, component: str = NAME
    ) -> Iterator[Problem]:
        """Yield a problem for the first snapshot and aggregator, or store, where `bad` holds."""
        names = self.store_names if component == STORE else self.names
        return Labels(component, self.snapshots, names).problems(bad, attr, values, cause, remedy)


def export_limit(export_p_nom: Array, export_pu: Array, pv_p_nom: Array, known: Array) -> Array:
    """Return the lower of both export limits, for the aggregators whose PV size is `known`."""
    if np.isinf(export_pu if export_pu.strides[0] else export_pu[0]).all():
        return export_p_nom
    capped = np.isfinite(export_pu) & known
    return np.minimum(
        export_p_nom, np.where(capped, np.where(capped, export_pu, 0) * pv_p_nom, np.inf)
    )


def starts_period(snapshots: pd.Index) -> Array:
    """Return which snapshots are the first, or the first of an investment period."""
    starts = np.arange(len(snapshots)) == 0
    if isinstance(snapshots, pd.MultiIndex):
        starts[1:] = np.diff(snapshots.codes[0]) != 0
    return starts
