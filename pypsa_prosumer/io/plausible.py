"""Warnings of series that can be read, but can hardly be right."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_prosumer.io.choice import Source
from pypsa_prosumer.io.packed import Array
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.snapshots import Snapshots
from pypsa_prosumer.io.units import unit_of
from pypsa_prosumer.io.zones import standard_offset

_ENOUGH_HOURS = 12  # Fewer say little about a day, and are mostly examples.
_SMALL_CURRENCY = re.compile(r"jpy|¥|huf|czk|inr|kk|nok|sek|zar")
_UNIT = "Give the unit in the header, or as the read option unit."


def doubts(
    file: SeriesFile, source: Source, attribute: str, values: Array, snapshots: Snapshots
) -> Iterator[str]:
    """Say what is unlikely in a series, which is in the attribute's unit."""
    long_enough = snapshots.hours.sum() >= _ENOUGH_HOURS
    if attribute == "pv_p_max_pu" and long_enough:
        yield from _of_pv(file, source, values, snapshots)
    elif attribute in ("import_tariff", "export_tariff") and (source.unit() or long_enough):
        yield from _of_tariff(source, attribute, values)


def _of_pv(file: SeriesFile, source: Source, values: Array, snapshots: Snapshots) -> Iterator[str]:
    trace, times = source.traces[0], snapshots.times
    if 0 < values.max() < 0.01 and snapshots.hours.sum() >= 24:
        yield (
            f"the PV reaches only {values.max():.2g} of its size. Check the unit, and that the "
            "size is that of this file's PV."
        )
    if values.max() > 1.5:
        yield f"the PV reaches {values.max():.3g} times its size. Check the unit and the size."
    zone = standard_offset(file.zone) / 3600 if file.zone else None
    placed = trace.longitude is not None and zone is not None and not file.options.timezone
    if placed and abs((trace.longitude / 15 - zone + 12) % 24 - 12) > 3:  # type: ignore[operator]
        yield (
            f"its site, at longitude {trace.longitude:g}, is taken to be in the network's zone. To "
            "convert from the site's own time, set the read option timezone."
        )
    # On a network in UTC, the sun may well shine at midnight.
    if not isinstance(times, pd.DatetimeIndex) or (zone == 0 and file.periods(source).zone):
        return
    start = times.hour.to_numpy() + times.minute.to_numpy() / 60
    night = (start + 1) % 24 + snapshots.hours <= 4  # from 23:00 to 03:00
    if night.any() and values[night].mean() > max(0.01, 0.05 * values.max()):
        yield (
            f"the PV gives {values[night].mean():.2f} of its size around midnight. If the file is "
            "in UTC or another zone, set the read options timezone and network_timezone."
        )


def _of_tariff(source: Source, attribute: str, values: Array) -> Iterator[str]:
    usual, stated = float(np.median(np.abs(values))), source.unit()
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


def doubts_of_demand(demand: Array, size: float) -> Iterator[str]:
    """Say if demand is out of all proportion to the MW of PV or batteries behind its meter."""
    peak = demand.max()
    if size > 0 and peak > 0 and not 1 / 200 < peak / size < 100:
        yield (
            f"demand peaks at {peak:.3g} MW, beside {size:.3g} MW of PV or batteries. One of them "
            "may be a thousand times off: check their units, and any number of homes."
        )
