"""The inputs of demand charges and blocks as arrays, with the billing periods that they cover."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.arrays import Array, cut_tables
from pypsa_prosumer.dates import (
    HOUR,
    local_starts,
    network_timezone,
    parse_timezone,
    snapshot_times,
)

_FREQUENCIES = {"day": "D", "month": "M", "quarter": "Q", "year": "Y"}
_PER_INVESTMENT_PERIOD = 10**7  # more than the number of any billing period


@dataclass(frozen=True)
class PeriodCharges:
    """Checked inputs of the charges. Every table is snapshots by charges.

    An aggregator's `demand_charge` is one of them. In each billing period a charge costs
    `price * max(0, amount - threshold)`, where the amount is the sum or the highest value of
    `of_import * p_import + of_export * p_export` within the window.
    """

    # By charge.
    names: Array
    owner: Array  # the column of its aggregator
    of_import: Array  # 1 or 0
    of_export: Array  # 1, 0, or -1 for the net flow
    is_peak: Array
    period_names: Array  # "day", "month", "quarter" or "year"
    threshold: Array
    price: Array
    # By snapshot and charge.
    window: Array  # 0 outside the charge's lifetime too
    period: Array  # a number for the billing period, which differs between investment periods
    share: Array  # of its billing period that the snapshot stands for
    # What earlier and later snapshots of the billing period add: their peak, or their energy less
    # its share of the threshold. They are read at the period's first and last row.
    before: Array
    after: Array

    def __len__(self) -> int:
        return len(self.owner)

    def take(self, rows: Any = slice(None), columns: Any = slice(None)) -> Self:
        """Return some snapshots of some charges."""
        arrays = {f.name: getattr(self, f.name) for f in fields(self)}
        vectors = {name: values[columns] for name, values in arrays.items() if values.ndim == 1}
        return replace(self, **vectors, **cut_tables(self, rows, columns))

    @cached_property
    def items(self) -> "BilledItems":
        """Each pair of a charge and a billing period, ordered by charge and then by time."""
        count = len(self.period)
        of, first, last, charge = np.empty(self.period.shape, int), [], [], []
        found: dict[bytes, tuple[Array, Array, Array]] = {}
        offset = 0
        for k in range(len(self)):
            period = self.period[:, k]
            if (key := period.tobytes()) not in found:
                _, starts, item = np.unique(period, return_index=True, return_inverse=True)
                ends = count - 1 - np.unique(period[::-1], return_index=True)[1]
                found[key] = item, starts, ends
            item, starts, ends = found[key]
            of[:, k], offset = offset + item, offset + len(starts)
            first.append(starts)
            last.append(ends)
            charge.append(np.full(len(starts), k))
        return BilledItems(
            of, *(np.concatenate([*a, []]).astype(int) for a in (charge, first, last))
        )

    @cached_property
    def allowance(self) -> Array:
        """For each item, the MWh or MW of these snapshots that cost nothing more."""
        items = self.items
        k = items.charge
        before, after = self.before[items.first, k], self.after[items.last, k]
        energy = self.threshold[k] * items.sum(self.share) - before - after
        # Only a net flow can take back what has been charged elsewhere in the period.
        energy = np.where(self.of_export[k] < 0, energy, np.maximum(energy, 0))
        return np.where(self.is_peak[k], np.max([self.threshold[k], before, after], axis=0), energy)

    def flow(self, p_import: Array, p_export: Array) -> Array:
        """Return the MW that each charge measures, from tables of snapshots by aggregators."""
        return self.of_import * p_import[:, self.owner] + self.of_export * p_export[:, self.owner]

    def counted(self, flow: Array, hours: Array) -> Array:
        """Return what each snapshot counts for: its MW toward a peak, or its MWh."""
        return flow * np.where(self.is_peak, self.window > 0, self.window * hours[:, self.owner])

    def amounts(self, flow: Array, hours: Array) -> Array:
        """Return each item's peak or energy. `hours` is by snapshot and aggregator."""
        counted, items = self.counted(flow, hours), self.items
        return np.where(self.is_peak[items.charge], items.highest(counted), items.sum(counted))


@dataclass(frozen=True)
class BilledItems:
    """The pairs of a charge and one of its billing periods."""

    of: Array  # the item of each snapshot and charge
    charge: Array
    first: Array  # the item's first row
    last: Array

    def sum(self, table: Array) -> Array:
        """Return each item's sum of a table of snapshots by charges."""
        values = np.broadcast_to(table, self.of.shape).ravel()
        return np.bincount(self.of.ravel(), values, len(self.charge))

    def highest(self, table: Array) -> Array:
        """Return each item's highest value in a table of snapshots by charges, or 0 if higher."""
        highest = np.zeros(len(self.charge))
        np.maximum.at(highest, self.of.ravel(), table.ravel())
        return highest


def billing_periods(n: pypsa.Network, period: str, timezone: Any) -> tuple[Array, Array]:
    """Return a number for each snapshot's billing period, and that period's length in hours.

    A snapshot belongs to the period in which it starts on the households' clock. Undated
    snapshots start at midnight, and make up one whole month, quarter or year.
    """
    snapshots, starts = n.snapshots, local_starts(n, timezone)
    investment = np.zeros(len(snapshots), np.int64)
    if snapshots.nlevels > 1:
        investment = pd.factorize(snapshots.get_level_values(0))[0] * _PER_INVESTMENT_PERIOD
    if starts is None:
        hours = pd.Series(n.snapshot_weightings["stores"].to_numpy(float))
        if period != "day":
            return investment, hours.groupby(investment).transform("sum").to_numpy()
        since = (hours.groupby(investment).cumsum() - hours).to_numpy()
        return investment + ((since + 1e-9) // 24).astype(np.int64), np.full(len(hours), 24.0)

    of, periods = pd.factorize(starts.to_period(_FREQUENCIES[period]))
    ends = [p.to_timestamp(how="start") for p in (periods, periods + 1)]
    stamps = snapshot_times(n)
    if zone := parse_timezone(timezone) or getattr(stamps, "tz", None) or network_timezone(n):
        standard = np.zeros(len(periods), bool)  # a day on which the clocks change is not 24 hours
        ends = [e.tz_localize(zone, ambiguous=standard, nonexistent="shift_forward") for e in ends]
    return investment + periods.asi8[of], np.asarray((ends[1] - ends[0]) / HOUR, float)[of]


def period_labels(n: pypsa.Network, period: str, timezone: Any) -> Array:
    """Return the name of each snapshot's billing period, such as "2030-01" or "2030Q1"."""
    if (starts := local_starts(n, timezone)) is not None:
        of, periods = pd.factorize(starts.to_period(_FREQUENCIES[period]))
        return periods.astype(str).to_numpy(object)[of]
    number = billing_periods(n, period, timezone)[0] % _PER_INVESTMENT_PERIOD
    return np.array([f"{period} {k + 1}" for k in number], object)
