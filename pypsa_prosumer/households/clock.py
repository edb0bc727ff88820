"""What the households' clocks and calendars show during each snapshot."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import starts_period
from pypsa_prosumer.errors import InputError

SAMPLES_AN_HOUR = 12


class Clock:
    """The local time at every five minutes of the snapshots, so that long ones can be averaged.

    Snapshots without dates start at midnight.

    Attributes
    ----------
    times : pandas.DatetimeIndex
        What the clock shows in the middle of each sample.
    snapshot : numpy.ndarray
        The position of the snapshot that each sample belongs to.
    sample_hours : numpy.ndarray
        The length of each sample.
    """

    def __init__(
        self, n: pypsa.Network | pd.Index, timezone: str | None, network_timezone: str | None
    ) -> None:
        snapshots = n.snapshots if isinstance(n, pypsa.Network) else n
        self.snapshots = snapshots if isinstance(snapshots, pd.Index) else pd.Index(snapshots)
        self.hours = dates.snapshot_hours(n)
        self._count = np.maximum(np.ceil(self.hours * SAMPLES_AN_HOUR - 1e-6), 1).astype(int)
        self._last = np.cumsum(self._count) - 1
        self.snapshot = np.repeat(np.arange(len(self.hours)), self._count)
        self.sample_hours = (self.hours / self._count)[self.snapshot]
        nth = np.arange(len(self.snapshot)) - (self._last + 1 - self._count)[self.snapshot]
        offset = (nth + 0.5) * self.sample_hours

        times = dates.local_times(n, self.snapshot, offset, timezone, network_timezone)
        self.dated = times is not None
        if times is None:
            if dates.parse_timezone(timezone):
                raise InputError(
                    "The snapshots have no dates. Give them some, or leave out timezone."
                )
            period = np.cumsum(starts_period(self.snapshots))
            since = pd.Series(self.hours).groupby(period).cumsum().to_numpy() - self.hours
            times = pd.Timestamp("2001-01-01") + pd.to_timedelta(since[self.snapshot] + offset, "h")
        self.times: pd.DatetimeIndex = times

    @cached_property
    def days(self) -> pd.DatetimeIndex:
        """The date of each sample."""
        return self.times.normalize()

    @cached_property
    def hour_of_day(self) -> Array:
        """The hours since midnight of each sample."""
        return np.asarray((self.times - self.days) / dates.HOUR)

    def within(self, hours: Any, name: str, *, next_snapshot: bool = False) -> Array:
        """Return which samples lie in spans of the day: `(from, to)`, or a list of such pairs."""
        return in_spans(self.hour_of_day + next_snapshot * self.hours[self.snapshot], hours, name)

    def mean(self, values: Array) -> Array:
        """Return each snapshot's mean of the samples. A constant keeps its exact value."""
        values = np.asarray(values, float)
        last = values[self._last]
        return last + np.bincount(self.snapshot, values - last[self.snapshot]) / self._count

    def at_end(self, values: Array) -> Array:
        """Return each snapshot's last sample."""
        return values[self._last]


def timezones(n: pypsa.Network, names: pd.Index, given: Any = None) -> pd.Series:
    """Return each aggregator's zone: `given`, else its `timezone`. Empty is the network's."""
    if given is not None:
        return pd.Series(dates.parse_timezone(given) or "", names, object)
    own = aggregators(n).static["timezone"]
    if dates.snapshot_times(n) is None:
        return pd.Series("", names, object)
    own = own.groupby(level="name").first().loc[names].fillna("").astype(object)
    zones = {
        zone: dates.parse_timezone(zone, f"timezone of {NAME} {name!r}") or ""
        for name, zone in own.drop_duplicates().items()
    }
    return own.map(zones)


def clocks(
    n: pypsa.Network, names: pd.Index, timezone: Any, network_timezone: Any
) -> tuple[list[Clock], Array]:
    """Return the different clocks of some aggregators, and the position of each one's clock."""
    position, zones = pd.factorize(timezones(n, names, timezone))
    return [Clock(n, zone, network_timezone) for zone in zones], position


def in_spans(hour: Array, hours: Any, name: str) -> Array:
    """Return which hours of the day lie in the spans `hours`, which may pass midnight."""
    try:
        pairs = np.atleast_2d(np.asarray(hours, float))
    except (TypeError, ValueError):
        pairs = np.empty((0, 0))
    valid = pairs.ndim == 2 and pairs.shape[1] == 2 and ((pairs >= 0) & (pairs <= 24)).all()
    if not valid or (pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(
            f"{name} is {hours!r}, but must be two different hours from 0 to 24, such as "
            "(16, 21) or (22.5, 7), or a list of such pairs."
        )
    found = np.zeros(len(hour), bool)
    for start, stop in pairs:
        found |= (hour - start) % 24 < ((stop - start) % 24 or 24.0)
    return found


def samples_of_a_day(hours: Any, name: str) -> Array:
    """Return which five minutes of a day lie in the spans `hours`."""
    return in_spans((np.arange(24 * SAMPLES_AN_HOUR) + 0.5) / SAMPLES_AN_HOUR, hours, name)


def hours_a_day(hours: Any, name: str) -> float:
    """Return the length of spans of the day, with overlaps counted once."""
    return float(samples_of_a_day(hours, name).sum() / SAMPLES_AN_HOUR)
