"""Warnings about series that can be read, but are unlikely to be right."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_prosumer.io.cells import Array
from pypsa_prosumer.io.choice import FileSeries
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.snapshots import Snapshots
from pypsa_prosumer.io.units import unit_of
from pypsa_prosumer.io.zones import standard_offset

_ENOUGH_HOURS = 12  # Fewer say little about a day, and are mostly examples.
_SMALL_CURRENCY = re.compile(r"jpy|¥|huf|czk|inr|kk|nok|sek|zar")
_UNIT = "Give the unit in the header, or as the read option unit."


def series_warnings(
    file: SeriesFile, series: FileSeries, attribute: str, values: Array, snapshots: Snapshots
) -> Iterator[str]:
    """Yield warnings about a series, whose `values` are in the attribute's unit."""
    long_enough = snapshots.hours.sum() >= _ENOUGH_HOURS
    if attribute == "pv_p_max_pu" and long_enough:
        yield from _pv_warnings(file, series, values, snapshots)
    elif attribute in ("import_tariff", "export_tariff") and (series.unit() or long_enough):
        yield from _tariff_warnings(series, attribute, values)


def _pv_warnings(
    file: SeriesFile, series: FileSeries, values: Array, snapshots: Snapshots
) -> Iterator[str]:
    times = snapshots.times
    if 0 < values.max() < 0.01 and snapshots.hours.sum() >= 24:
        yield (
            f"the PV reaches only {values.max():.2g} of its size. Check the unit, and that the "
            "size is that of this file's PV."
        )
    if values.max() > 1.5:
        yield f"the PV reaches {values.max():.3g} times its size. Check the unit and the size."
    meta = series.parts[0]
    in_utc = file.zone and not standard_offset(file.zone)
    has_zone = meta.stamps and (meta.stamps.zone or meta.stamps.offset is not None)
    converted = has_zone or file.options.timezone or meta.layout.published
    # On a network in UTC, the sun may well shine at midnight.
    if not isinstance(times, pd.DatetimeIndex) or (in_utc and converted):
        return
    start = times.hour.to_numpy() + times.minute.to_numpy() / 60
    night = (start + 1) % 24 + snapshots.hours <= 4  # from 23:00 to 03:00
    if night.any() and values[night].mean() > max(0.01, 0.05 * values.max()):
        yield (
            f"the PV gives {values[night].mean():.2f} of its size around midnight. If the file is "
            "in UTC or another zone, set the read options timezone and network_timezone."
        )


def _tariff_warnings(series: FileSeries, attribute: str, values: Array) -> Iterator[str]:
    usual, stated = float(np.median(np.abs(values))), series.unit()
    if stated:
        unit = unit_of(stated)
        factor = unit.factor if unit else 1
        if factor > 10 and usual > 2000 and not _SMALL_CURRENCY.search(stated.lower()):
            yield (
                f"in {stated}, the tariff is about {usual:,.0f} a MWh. If the values are cents, "
                "write the unit as c/kWh."
            )
        elif factor == 10 and 0 < np.abs(values).max() < 10 and attribute == "import_tariff":
            yield (
                f"in {stated}, the tariff is only {usual:.2g} a MWh. If the values are not cents, "
                "write the unit as $/kWh."
            )
    elif values.min() >= 0.02 and values.max() < 1:
        yield f"a tariff of about {usual:.2g} is read as $/MWh, but looks like $/kWh. {_UNIT}"
    elif attribute == "import_tariff" and values.min() >= 5 and usual >= 10 and values.max() <= 80:
        yield f"a tariff of about {usual:.2g} is read as $/MWh, but looks like c/kWh. {_UNIT}"


def demand_warnings(demand: Array, size: float) -> Iterator[str]:
    """Yield a warning if demand is out of all proportion to the MW of PV or batteries beside it."""
    peak = demand.max()
    if size > 0 and peak > 0 and not 1 / 200 < peak / size < 100:
        yield (
            f"demand peaks at {peak:.3g} MW, beside {size:.3g} MW of PV or batteries. One of them "
            "may be a thousand times off: check their units, and any number of homes."
        )
