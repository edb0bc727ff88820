"""The network's clock: time zones, the interval that each snapshot covers, and typed dates.

`n.meta["network_timezone"]` is the zone of the snapshots. `n.meta["stamps"]` says whether a
snapshot names the `"start"` (the default) or the `"end"` of its interval. Wherever a function
takes a network, it also takes a bare index of snapshots, which has no such settings.
"""

import datetime
import re
from collections.abc import Mapping
from functools import cache
from typing import Any
from zoneinfo import available_timezones

import numpy as np
import pandas as pd
import pypsa
from numpy.typing import NDArray

from pypsa_prosumer.errors import InputError

HOUR = pd.Timedelta(hours=1)

_OFFSET = re.compile(r"(?:utc|gmt)?\s*([+-])(\d\d?)(?::?([0-5]\d))?")
_STANDARD_TIMES = {"aest": "UTC+10:00", "acst": "UTC+09:30", "awst": "UTC+08:00", "utc": "UTC"}
_YEAR_FIRST = re.compile(r"\d{4}(?:$|\d{4}(?!\d)|[-/.]\d)")
_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4})(?!\d)(.*)")
_MONTH_NAME = re.compile(r"jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.I)


def parse_timezone(value: Any, name: str = "timezone") -> str | None:
    """Return a time zone as a name that pandas takes, or None if `value` is empty.

    Examples
    --------
    >>> parse_timezone("australia/sydney"), parse_timezone("UTC+10"), parse_timezone("")
    ('Australia/Sydney', 'UTC+10:00', None)
    """
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return None
    text = str(value).strip().lower()
    if not text:
        return None
    if (offset := _OFFSET.fullmatch(text)) and int(offset[2]) <= 14:
        return f"UTC{offset[1]}{int(offset[2]):02}:{offset[3] or '00'}"
    if zone := _STANDARD_TIMES.get(text) or _zone_names().get(text):
        return zone
    raise InputError(
        f"{name} is {value!r}, which is no time zone. Give one such as 'Australia/Sydney' or "
        "'UTC+10:00'."
    )


def network_timezone(n: pypsa.Network | pd.Index, given: Any = None) -> str | None:
    """Return the zone of the snapshots: `given`, else `n.meta["network_timezone"]`, else None."""
    return parse_timezone(given, "network_timezone") or parse_timezone(
        _meta(n).get("network_timezone"), "n.meta['network_timezone']"
    )


def stamps_at_end(n: pypsa.Network | pd.Index) -> bool:
    """Return whether `n.meta["stamps"]` says that a snapshot names the end of its interval."""
    stamps = _meta(n).get("stamps")
    if stamps not in (None, "start", "end"):
        raise InputError(f"n.meta['stamps'] is {stamps!r}. Set it to 'start' or 'end'.")
    return bool(stamps == "end")


def snapshot_times(n: pypsa.Network | pd.Index) -> pd.DatetimeIndex | None:
    """Return the snapshots' stamps without any investment periods, or None if they are undated.

    A `PeriodIndex` gives the start of each period.
    """
    stamps = _stamps(n)
    if isinstance(stamps, pd.PeriodIndex):
        return stamps.to_timestamp(how="start")
    return stamps if isinstance(stamps, pd.DatetimeIndex) else None


def snapshot_hours(n: pypsa.Network | pd.Index) -> NDArray[np.float64]:
    """Return the hours that each snapshot covers on the clock, which never overlap the next's.

    That is its `stores` weighting, unless the stamps are closer together than that, as they are
    where weightings scale sample days to a year. The snapshots of a bare index all have its usual
    step.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=3, freq="30min"))
    >>> snapshot_hours(n).tolist()
    [0.5, 0.5, 0.5]
    """
    stamps, times, weights = _stamps(n), snapshot_times(n), _weightings(n)
    if times is None:
        return np.ones(len(stamps)) if weights is None else weights
    if isinstance(stamps, pd.PeriodIndex):
        return np.asarray(((stamps + 1).to_timestamp(how="start") - times) / HOUR, float)

    steps = np.asarray((times[1:] - times[:-1]) / HOUR, float)
    steps = np.where(steps > 0, steps, np.inf)  # an investment period may start the year again
    room = np.append(np.inf, steps) if stamps_at_end(n) else np.append(steps, np.inf)
    known = np.isfinite(room)
    if not known.any():
        return np.ones(len(times)) if weights is None else weights
    if weights is not None:
        scale = weights[known] / room[known]
        if np.median(scale) <= 1 + 1e-6:
            return np.minimum(weights, room)
        if np.allclose(scale, scale[0]):  # segments of any length, all scaled by one factor
            return np.where(known, room, weights / scale[0])
    return np.minimum(room, np.median(room[known]))


def local_starts(
    n: pypsa.Network | pd.Index, timezone: Any = None, *, network_timezone: Any = None
) -> pd.DatetimeIndex | None:
    """Return what the households' clock shows when each snapshot starts, or None if undated.

    Parameters
    ----------
    n : pypsa.Network or pandas.Index
        The network, or its snapshots.
    timezone : str, optional
        The zone of the households' clock. If empty, it is the network's.
    network_timezone : str, optional
        The zone of the snapshots. By default `n.meta["network_timezone"]`.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=pd.date_range("2030-01-01", periods=2, freq="h"))
    >>> n.meta.update(network_timezone="UTC", stamps="end")
    >>> local_starts(n, "Europe/Berlin").strftime("%d %b %H:%M").tolist()
    ['01 Jan 00:00', '01 Jan 01:00']
    """
    count = len(_stamps(n))
    return local_times(n, np.arange(count), np.zeros(count), timezone, network_timezone)


def local_times(
    n: pypsa.Network | pd.Index,
    positions: NDArray[np.int_],
    hours: NDArray[np.float64],
    timezone: Any = None,
    given_network_timezone: Any = None,
) -> pd.DatetimeIndex | None:
    """Return what the households' clock shows `hours` after the snapshots at `positions` start."""
    times, zone = snapshot_times(n), parse_timezone(timezone)
    network_zone = network_timezone(n, given_network_timezone)
    if times is None:
        return None
    at_end = stamps_at_end(n) and not isinstance(_stamps(n), pd.PeriodIndex)
    if at_end:
        hours = hours - snapshot_hours(n)[positions]
    if times.tz is None and zone and not network_zone:
        raise InputError(
            f"The households' timezone is {zone!r}, but the zone of the snapshots is not known. "
            "Set n.meta['network_timezone'], or pass network_timezone. For the NEM it is "
            "'Australia/Brisbane'."
        )
    if times.tz is None and network_zone and (at_end or zone not in (None, network_zone)):
        # An hour that the clocks repeat counts as standard time, and a skipped one as the next.
        standard = np.zeros(len(times), bool)
        times = times.tz_localize(network_zone, ambiguous=standard, nonexistent=HOUR)
    # Whole milliseconds, so that a third of an hour does not end just before 20 past.
    times = times[positions] + pd.to_timedelta(np.round(hours * 3.6e6).astype("m8[ms]"))
    if times.tz is not None:
        times = times.tz_convert(zone or times.tz).tz_localize(None)
    return times.rename(None)


def parse_dates(values: Any, name: str, *, timezone: Any = None) -> pd.DatetimeIndex:
    """Return dates that a user gave, one or many, as times without a zone.

    Text needs a four-digit year. A date such as 07/10/2030 is refused, unless another of `values`
    shows whether the day or the month comes first.

    Parameters
    ----------
    values : date, str or a list of them
        The dates, with or without a time of day.
    name : str
        What error messages call them.
    timezone : str, optional
        The zone to which times that state their own are converted. By default they keep what
        their own clock shows.

    Examples
    --------
    >>> parse_dates(["26/01/2030", "07/10/2030", "25 Dec 2030"], "holidays").month.tolist()
    [1, 10, 12]
    """
    given = list(values) if pd.api.types.is_list_like(values) else [values]
    numeric = [m for v in given if isinstance(v, str) and (m := _YEAR_LAST.fullmatch(v.strip()))]
    day_first = {int(m[1]) > 12 for m in numeric if max(int(m[1]), int(m[2])) > 12}
    zone, dates = parse_timezone(timezone), []
    for value in given:
        date = _parse_date(value, name, day_first)
        dates.append(date.tz_convert(zone or date.tz).tz_localize(None) if date.tz else date)
    return pd.DatetimeIndex(dates)


def _parse_date(value: Any, name: str, day_first: set[bool]) -> pd.Timestamp:
    """Return one date. `day_first` holds the orders that the other dates are known to have."""
    remedy = "Write it as year-month-day, such as '2030-10-07'."
    readable: Any = None
    if isinstance(value, pd.Period):
        readable = value.start_time
    elif isinstance(value, datetime.date | np.datetime64):
        readable = value
    elif isinstance(value, str):
        text = str(value).strip()
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year, time = match.groups()
            if len(day_first) != 1 and int(first) != int(second):
                raise InputError(
                    f"{name} has the date {value!r}, which is ambiguous: the day or the month may "
                    f"come first. {remedy}"
                )
            day, month = (first, second) if True in day_first else (second, first)
            readable = f"{year}-{month:0>2}-{day:0>2}{time}"
        elif _YEAR_FIRST.match(text) or (_MONTH_NAME.search(text) and re.search(r"\d{4}", text)):
            readable = text
    try:
        date = pd.Timestamp(readable)
    except (ValueError, OverflowError):
        date = pd.NaT
    # pandas would read 2030-13-01 as the 13th of January.
    swapped = isinstance(readable, str) and re.match(r"\d{4}[-/.](1[3-9]|[2-9]\d)", readable)
    if pd.isna(date) or swapped:
        raise InputError(f"{name} has {value!r}, which is not a date. {remedy}")
    return date


def _meta(n: pypsa.Network | pd.Index) -> Mapping[str, Any]:
    return n.meta if isinstance(n, pypsa.Network) else {}


def _stamps(n: pypsa.Network | pd.Index) -> pd.Index:
    snapshots = n.snapshots if isinstance(n, pypsa.Network) else n
    index = snapshots if isinstance(snapshots, pd.Index) else pd.Index(snapshots)
    return index.get_level_values(-1)


def _weightings(n: pypsa.Network | pd.Index) -> NDArray[np.float64] | None:
    if not isinstance(n, pypsa.Network):
        return None
    weights: NDArray[np.float64] = n.snapshot_weightings["stores"].to_numpy(float, copy=True)
    if not (np.isfinite(weights) & (weights > 0)).all():
        raise InputError(
            "n.snapshot_weightings.stores is each snapshot's length in hours, but is not above 0 "
            "throughout. Correct it."
        )
    return weights


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
