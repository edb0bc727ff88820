"""Time-of-use tariffs, from prices and hours as retailers state them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.clock import Clock, timezones
from pypsa_prosumer.validators import require_number

_KEYS = ("price", "hours", "days", "months")
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAYS: dict[str, Iterable[int]] = {
    "weekdays": range(5),
    "weekends": (5, 6),
    **{name: (k,) for k, day in enumerate(_WEEK) for name in (day, day[:3])},
}


def time_of_use(
    n: pypsa.Network | pd.Index,
    price: float,
    periods: Iterable[Mapping[str, Any]],
    *,
    holidays: Iterable[Any] = (),
    timezone: str | None = None,
    network_timezone: str | None = None,
) -> pd.Series:
    """Return a time-of-use tariff at each snapshot, for `import_tariff` or `export_tariff`.

    A snapshot in which the price changes gets its mean.

    Parameters
    ----------
    n : pypsa.Network or pandas.Index
        The network, or its snapshots.
    price : float
        The price outside all `periods`, for each MWh: 30 cents a kWh is 300.
    periods : list of dict
        Each has a `price`, and holds where all of its other keys do. `hours` is `(from, to)`,
        which may pass midnight, or a list of such pairs. `days` is `"weekdays"`, `"weekends"` or
        names of days. `months` lists numbers from 1 to 12. A later period overrides an earlier.
    holidays : list of dates
        Days that count as Sundays, such as `"2030-01-26"`.
    timezone : str, optional
        The zone of the tariff's clock, with its daylight saving. By default it is the `timezone`
        that the network's aggregators share. If it is empty, the snapshots' own clock is used.
    network_timezone : str, optional
        The zone of the snapshots. By default `n.meta["network_timezone"]`.

    Examples
    --------
    >>> friday = pd.date_range("2030-01-11 15:00", periods=3, freq="h")
    >>> peak = {"price": 500, "hours": (16.5, 21), "days": "weekdays", "months": [12, 1, 2]}
    >>> time_of_use(friday, 200, [peak]).tolist()
    [200.0, 350.0, 500.0]
    """
    if timezone is None and isinstance(n, pypsa.Network):
        timezone = _shared_timezone(n, network_timezone)
    clock = Clock(n, timezone, network_timezone)
    prices = np.full(len(clock.times), require_number(price, "price"))
    days_off = dates.parse_dates(holidays, "holidays").normalize()
    weekday = np.where(clock.days.isin(days_off), 6, clock.times.day_of_week)
    for period in [periods] if isinstance(periods, Mapping) else periods:
        if not isinstance(period, Mapping) or "price" not in period or set(period) - set(_KEYS):
            raise InputError(
                f"The tariff period {period!r} must be a dict with 'price', and with no other "
                "keys than 'hours', 'days' and 'months'."
            )
        if not clock.dated and period.keys() & {"days", "months"}:
            raise InputError(
                "The snapshots have no dates, so a tariff cannot tell days and months. Give them "
                "dates, or leave out 'days' and 'months'."
            )
        holds = clock.within(period.get("hours", (0, 24)), "hours")
        holds &= np.isin(weekday, day_numbers(period.get("days", _WEEK)))
        holds &= np.isin(clock.times.month, month_numbers(period.get("months", range(1, 13))))
        prices[holds] = require_number(period["price"], "A tariff period's price")
    return pd.Series(clock.mean(prices), clock.snapshots)


def _shared_timezone(n: pypsa.Network, network_timezone: str | None) -> str:
    """Return the zone of the active aggregators, which must all have the same."""
    zones = timezones(n, aggregators(n).active_assets)
    own = dates.network_timezone(n, network_timezone) or ""
    if len(different := sorted({zone or own for zone in zones})) > 1:
        raise InputError(
            f"The aggregators have different values of timezone, {different}, so the tariff's "
            "clock is not clear. Pass timezone, or timezone='' for the snapshots' own clock."
        )
    return different[0] if different else ""


def day_numbers(given: Any) -> list[int]:
    """Return the days of the week that names such as "weekdays" stand for. Monday is 0."""
    names = [str(name).lower() for name in np.atleast_1d(given)]
    if not names or set(names) - set(_DAYS):
        raise InputError(
            f"days is {given!r}, but must be 'weekdays', 'weekends' or names such as 'sat'."
        )
    return [day for name in names for day in _DAYS[name]]


def month_numbers(given: Any) -> list[int]:
    """Return one or several months as a list of numbers from 1 to 12."""
    months = np.atleast_1d(given)
    if not months.size or not all(month in range(1, 13) for month in months.tolist()):
        raise InputError(f"months is {given!r}, but must list numbers from 1 to 12.")
    return [int(month) for month in months]
