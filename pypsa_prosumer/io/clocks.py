"""Find the zone of a file's clock, and convert its stamps to the network's."""

import numpy as np
import pandas as pd

from pypsa_prosumer.io.metadata import Metadata
from pypsa_prosumer.io.stamps import Stamps
from pypsa_prosumer.io.values import SeriesValues
from pypsa_prosumer.io.zones import (
    Seconds,
    fixed,
    nearest_zone,
    seasonal_offsets,
    standard_offset,
    to_utc,
)


def on_network_clock(
    values: SeriesValues, network: str | None
) -> tuple[Seconds, np.ndarray, str | None]:
    """Return each value's time, whether it is unclear, and the zone that it was converted from.

    Times are in the standard time of the zone `network`. If no zone is returned, the file is on the
    network's clock, and they are as it writes them. A time is unclear if a change of the clocks
    skips it, or repeats it while the file has it once.
    """
    # Stamps in the network's own zone stay as they are, unless a file has an hour twice.
    stamps = [meta.stamps for meta in values.parts if meta.stamps]
    as_written = all(s.offset is None and s.zone == stamps[0].zone for s in stamps) and all(
        pd.Index(values["time"][here]).is_unique for here in values.slices
    )
    parts = [_convert(values, part, network, as_written) for part in range(len(values.parts))]
    times, unclear, zones = zip(*parts, strict=True)
    for zone, here in zip(zones, values.slices, strict=True):
        if bool(zone) != bool(zones[0]):
            fault = f"only one of this and {values.place(0)} states a time zone. Give it in both."
            raise values.error(here.start, fault)
    return np.concatenate(times), np.concatenate(unclear), zones[0]


def _convert(
    values: SeriesValues, part: int, network: str | None, as_written: bool
) -> tuple[Seconds, np.ndarray, str | None]:
    meta, here = values.parts[part], values.slices[part]
    if not meta.stamps:
        fault = "it numbers the rows, but dates are needed. Write them as 2010-01-12 13:30."
        raise meta.table.error(fault)
    clock = values["time"][here].astype("datetime64[s]").astype(np.int64)
    offset = values["utc_offset"][here] if meta.stamps.offset is not None else clock * np.nan
    given, zone = ~np.isnan(offset), _file_zone(meta, meta.stamps, network)
    unclear = np.zeros(len(clock), bool)
    if not given.all() and given.any() and not zone:
        fault = "its time has no offset from UTC, but other rows have one. Give it in every row."
        raise meta.table.error(fault, values["row"][here][given.argmin()], meta.stamps.column)
    if not given.any() and (not zone or (zone == network and as_written)):
        return clock, unclear, None
    if not network:
        raise meta.table.error(
            f"its times are in {zone or 'a zone'}, and the network's snapshots have none. Set the "
            "read option network_timezone, or n.meta['network_timezone'], to a zone such as UTC "
            "or Australia/Brisbane (NEM time)."
        )
    utc = clock - np.nan_to_num(offset).astype(np.int64)
    if zone and not given.all():
        # Newest first or not: the order tells the two 02:00 of a clock change apart.
        order = np.flatnonzero(~given)[:: -1 if clock[0] > clock[-1] else 1]
        utc[order], unclear[order] = to_utc(clock[order], zone)
    return utc + standard_offset(network), unclear, zone or fixed(offset.min())


def _file_zone(meta: Metadata, stamps: Stamps, network: str | None) -> str | None:
    """Return the zone of a file's clock, or None if it is taken to be the network's."""
    layout, option = meta.layout, meta.table.options.timezone
    if stamps.zone:
        return stamps.zone
    if layout.standard_time or stamps.typical:
        if network and not option:
            _check_site(meta, network)
        zone = option or network
        return fixed(standard_offset(zone)) if zone else None
    if option and layout.zone and seasonal_offsets(option) != seasonal_offsets(layout.zone):
        warn_of_overruling(meta, f"timezone={option}", layout.zone)
    if not option and network and stamps.offset is None and "local" in stamps.header.lower():
        raise meta.table.error(
            "local time may include daylight saving. Set the read option timezone, such as "
            "Australia/Sydney (Australia/Brisbane is NEM time)."
        )
    return option or (layout.zone if network else None)


def _check_site(meta: Metadata, network: str) -> None:
    """Raise `InputError` if a file in its site's time may be in another zone than the network.

    A site on another continent cannot be part of the network. Its profile can only be meant as a
    stand-in, with its noon at the network's, so that gives a warning.
    """
    if meta.longitude is None or not np.isfinite(meta.longitude):
        return
    offset = standard_offset(network)
    hours_apart = abs((meta.longitude / 15 - offset / 3600 + 12) % 24 - 12)
    if hours_apart > 5 and offset:  # A network in UTC may be anywhere.
        meta.table.warn(
            f"its site, at longitude {meta.longitude:g}, is taken to be in the network's zone. To "
            "convert from the site's own time, set the read option timezone."
        )
    elif hours_apart > 0.5:
        placed = meta.latitude is not None and abs(meta.latitude) <= 90
        likely = nearest_zone(meta.latitude or 0, meta.longitude) if placed else None
        if not likely or standard_offset(likely) != offset:
            raise meta.table.error(
                f"its times are those of its site at longitude {meta.longitude:g}, which may not "
                f"be in the network's zone, {network}. Set the read option timezone to the site's "
                f"zone, such as {likely or fixed(3600 * round(meta.longitude / 15))}."
            )


def warn_of_overruling(meta: Metadata, option: str, specified: str) -> None:
    """Warn that a read option overrules what the publisher specifies."""
    meta.table.warn(
        f"the read option {option} overrules the {specified} of its layout, {meta.layout.name}. "
        f"If it is meant for another file, give it as FILE:{option}."
    )
