"""One year of a file, standing for the years of the network."""

import calendar
from dataclasses import replace

import numpy as np

from pypsa_prosumer.io.periods import Periods
from pypsa_prosumer.io.stamps import DAY
from pypsa_prosumer.io.zones import Seconds

_LEAP_DAY = 59 * DAY  # after the start of the year


def year_of(times: Seconds) -> Seconds:
    """Return the calendar year of each time."""
    return times.astype("datetime64[s]").astype("datetime64[Y]").astype(np.int64) + 1970


def _start(year: int) -> int:
    return int(np.datetime64(f"{year:04}-01-01T00:00:00").astype(np.int64))


def repeated(periods: Periods, year: int, needed: Seconds, shift: int) -> Periods | None:
    """Return the periods of `year` on the same dates in the years of the times that are `needed`.

    The file's calendar is `shift` seconds behind the periods' clock. 28 February stands in for a
    29th that the file lacks.
    """
    clock = periods.begins - shift
    inside = year_of(clock) == year
    if not inside.any():
        return None
    since, values = clock[inside] - _start(year), periods.values[inside]
    if not calendar.isleap(year):
        since = since + DAY * (since >= _LEAP_DAY)
    if not (since // DAY == 59).any():
        eve, at = since // DAY == 58, np.searchsorted(since, _LEAP_DAY)
        since, values = np.insert(since, at, since[eve] + DAY), np.insert(values, at, values[eve])

    begins, found = [], []
    for target in np.unique(year_of(needed - shift)).tolist():
        common = not calendar.isleap(target)
        kept = ~(common & (since // DAY == 59))
        begins.append(
            _start(target) + shift + (since - DAY * (common & (since >= _LEAP_DAY)))[kept]
        )
        found.append(values[kept])
    starts = np.concatenate(begins)
    if not len(starts):
        return None
    return replace(periods, begins=starts, values=np.concatenate(found), unclear={})
