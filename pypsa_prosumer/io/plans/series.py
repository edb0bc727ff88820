"""A plan's prices and charges at a network's snapshots, for one home and in PyPSA's units."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.period_charges import billing_periods
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.clock import SAMPLES_AN_HOUR, Clock
from pypsa_prosumer.io.plans.plan import DemandCharge, Rate, RetailPlan
from pypsa_prosumer.io.plans.windows import HOLIDAY, SLOTS, RateWindow

GST = 0.1
_KWH_A_MWH = 1000


@dataclass(frozen=True)
class HomeCharge:
    """The attributes of a `ProsumerCharge` for one home."""

    label: str
    flow: str
    measure: str
    period: str
    window: Array
    threshold: float
    price: float


def purchase_factor(plan: RetailPlan, part: str) -> float:
    """Return what a published dollar of "usage", "supply" or "demand" costs the household."""
    return (1 + GST) * (1 - plan.discounts[part])


class PlanSeries:
    """A plan on the clock of households in one time zone."""

    def __init__(
        self, n: pypsa.Network, plan: RetailPlan, timezone: str, holidays: pd.Index
    ) -> None:
        self.n, self.plan, self.timezone, self.holidays = n, plan, timezone, holidays
        self.clock = Clock(n, timezone, None)
        times = self.clock.times
        late = ~times.is_leap_year & (times.month > 2)
        self._day_of_year = np.asarray(times.day_of_year - 1 + late)
        self._starts = np.searchsorted(self.clock.snapshot, np.arange(len(n.snapshots)))

    def tariffs(self) -> dict[str, Array]:
        """Return the aggregator's attributes, with `fixed_charge` for one home."""
        plan = self.plan
        supply = self.clock.mean(plan.supply[self._day_of_year])
        return {
            "import_tariff": self._first_prices(plan.usage) * purchase_factor(plan, "usage"),
            "export_tariff": self._first_prices(plan.feed_in),
            "fixed_charge": supply * purchase_factor(plan, "supply") + plan.daily_fees,
        }

    def charges(self) -> list[HomeCharge]:
        """Return the blocks and demand charges that apply at any snapshot, each named uniquely."""
        found = [
            *self._blocks(self.plan.usage, "import", purchase_factor(self.plan, "usage")),
            *self._blocks(self.plan.feed_in, "export", -1.0),
            *(part for charge in self.plan.demand for part in self._demand(charge)),
        ]
        labels = pd.Series([charge.label for charge in found], dtype=object)
        number, repeated = labels.groupby(labels).cumcount() + 1, labels.duplicated(keep=False)
        return [
            replace(charge, label=f"{charge.label} #{number[k]}") if repeated[k] else charge
            for k, charge in enumerate(found)
        ]

    def _first_prices(self, rates: list[Rate]) -> Array:
        prices = np.zeros(len(self._day_of_year))
        for rate in rates:
            holds = rate.window.season[self._day_of_year] & self._in_week(rate.window)
            prices[holds] = rate.prices[0] * _KWH_A_MWH
        return self.clock.mean(prices)

    def _blocks(self, rates: list[Rate], flow: str, factor: float) -> Iterator[HomeCharge]:
        """Yield a charge for each step in price. Seasons with the same step share one."""
        steps: dict[Any, tuple[str, RateWindow]] = {}
        for rate in rates:
            window = rate.window
            for kwh, rise in zip(rate.thresholds, np.diff(rate.prices).round(12), strict=True):
                key = (kwh, rise, rate.period, window.week.tobytes(), window.aest)
                label, known = steps.get(key, (rate.label, window))
                steps[key] = label, replace(known, season=known.season | window.season)
        for (kwh, rise, period, *_), (label, window) in steps.items():
            # A season that holds only part of a billing period gets that part of the block.
            share = self._days(period, window) / self._days(period)
            for part, counts in self._split(window, share):
                threshold, price = part * kwh / _KWH_A_MWH, factor * rise * _KWH_A_MWH
                name = f"{label} above {part * kwh:.6g} kWh a {period}"
                yield HomeCharge(name, flow, "energy", period, counts, threshold, price)

    def _demand(self, charge: DemandCharge) -> Iterator[HomeCharge]:
        """Yield a charge for each price, as one for each day differs with the month's length."""
        price = charge.amount * _KWH_A_MWH * purchase_factor(self.plan, "demand")
        days = self._days(charge.period, charge.window)
        days = np.where(days > 0, np.maximum(days.round(), 1), 0)  # retailers bill whole days
        by_length = charge.per_day and charge.period != "day"
        for times, counts in self._split(charge.window, days if by_length else 1.0 * (days > 0)):
            label = f"{charge.label} ({times:g} days)" if by_length else charge.label
            threshold = charge.threshold / _KWH_A_MWH
            yield HomeCharge(
                label, "import", "peak", charge.period, counts, threshold, times * price
            )

    def _split(self, window: RateWindow, by: Array) -> Iterator[tuple[float, Array]]:
        """Yield each value of `by`, with the share of its snapshots that lies in the window."""
        counts = self.clock.mean(self._in_week(window)) * self._in_season(window)
        by = by.round(9)
        for value in pd.unique(by[counts > 0]):
            yield float(value), counts * (by == value)

    def _days(self, period: str, window: RateWindow | None = None) -> Array:
        """Return the days that the snapshots cover of each one's billing period, in the season."""
        days = self.clock.hours / billing_periods(self.n, "day", self.timezone)[1]
        of = pd.factorize(billing_periods(self.n, period, self.timezone)[0])[0]
        return np.bincount(of, days * self._in_season(window) if window else days)[of]

    def _in_season(self, window: RateWindow) -> Array:
        """Return which snapshots start in a season, as a start also sets the billing period."""
        return window.season[self._day_of_year[self._starts]]

    def _in_week(self, window: RateWindow) -> Array:
        """Return which of the clock's samples lie in a window's hours."""
        if window.week.all():
            return np.ones(len(self._day_of_year), bool)
        weekday, holiday, slot = self._aest_week if window.aest else self._local_week
        if len(window.week) > HOLIDAY:
            weekday = np.where(holiday, HOLIDAY, weekday)
        return window.week[weekday, slot]

    @cached_property
    def _local_week(self) -> tuple[Array, Array, Array]:
        return self._week(self.clock)

    @cached_property
    def _aest_week(self) -> tuple[Array, Array, Array]:
        if not dates.network_timezone(self.n):
            raise InputError(
                "The plan's timeZone is AEST, but the zone of the snapshots is not known. Set "
                "n.meta['network_timezone'], or pass network_timezone. For the NEM it is "
                "'Australia/Brisbane'."
            )
        return self._week(Clock(self.n, "AEST", None))

    def _week(self, clock: Clock) -> tuple[Array, Array, Array]:
        slot = (clock.hour_of_day * SAMPLES_AN_HOUR).astype(int) % SLOTS
        return np.asarray(clock.times.day_of_week), clock.days.isin(self.holidays), slot
