"""Put a file's series on a network's snapshots."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer import dates
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import Array
from pypsa_prosumer.io.choice import FileSeries
from pypsa_prosumer.io.options import ReadOptions
from pypsa_prosumer.io.periods import stamped_at, stated_convention
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.values import Quantity
from pypsa_prosumer.io.zones import as_seconds, fixed, standard_offset

_MODELLERS_ZONE = re.compile(r"utc|gmt|a[ec][sd]t", re.I)


@dataclass(frozen=True)
class Snapshots:
    """Snapshots, their times without any investment periods, and each one's length in hours.

    `zone` and `stamps` are what the network states of its clock, if it does.
    """

    index: pd.Index
    times: pd.Index
    hours: Array
    zone: str | None = None
    stamps: str | None = None

    @classmethod
    def of(cls, given: object) -> "Snapshots":
        """Return the snapshots of a network, or of an index, where all have the shortest step."""
        network = given if isinstance(given, pypsa.Network) else None
        index = given.snapshots if isinstance(given, pypsa.Network) else given
        if not isinstance(index, pd.Index):
            index = pd.Index(index if pd.api.types.is_list_like(index) else [])
        if index.empty or index.get_level_values(-1).hasnans:
            raise InputError("snapshots is empty, or has a missing time. Give n.snapshots.")
        clock = index if network is None else network
        times, hours = dates.snapshot_times(clock), dates.snapshot_hours(clock)
        stamps = None
        if isinstance(index.get_level_values(-1), pd.PeriodIndex):
            stamps = "start"
        elif network is not None and network.meta.get("stamps") is not None:
            stamps = "end" if dates.stamps_at_end(network) else "start"
        elif network is None and times is not None:
            distinct = np.unique(as_seconds(times))
            if len(distinct) == 1 and times.freq:
                distinct = as_seconds(times[:1].append(times[:1] + times.freq))
            hours = np.full(
                len(times), np.diff(distinct).min() / 3600 if distinct[1:].size else 1.0
            )
        times = index.get_level_values(-1) if times is None else times
        return cls(index, times, hours, dates.network_timezone(clock), stamps)

    def with_defaults(self, options: ReadOptions) -> ReadOptions:
        """Return the options, with the network's own clock where they leave that open."""
        zone = options.network_timezone or self.zone
        if own := getattr(self.times, "tz", None):
            zone = fixed(standard_offset(own))
        return replace(
            options, network_timezone=zone, network_stamps=options.network_stamps or self.stamps
        )


def on_snapshots(
    snapshots: Snapshots, file: SeriesFile, series: FileSeries, quantity: Quantity
) -> Array:
    """Return a series' mean over each snapshot."""
    times, hours, meta = snapshots.times, snapshots.hours, series.parts[0]
    if meta.stamps is None and len(series.parts) == 1:
        if (count := len(series.frames[0])) != len(times):
            raise file.error(
                f"it has {count} numbered rows, and the network {len(times)} snapshots. "
                "Give one row for each."
            )
        return file.by_row(series, quantity, hours)
    if not isinstance(times, pd.DatetimeIndex):
        raise file.error(
            "it has dates, and the network's snapshots have none. Give the network dated "
            "snapshots, or number the rows from 0 instead."
        )
    if _is_made_for(file, series, times):
        return file.by_row(series, quantity, hours)

    options, lengths = file.options, np.round(hours * 3600).astype(int)
    marks = options.network_stamps or stamped_at(as_seconds(times.tz_localize(None)), lengths[0])
    at_end = file.periods(series).stamped_at_end
    if not options.network_stamps and marks == (None if at_end else "end"):
        remedy = (
            "Set the read option network_stamps=start or network_stamps=end, or n.meta['stamps']."
        )
        if not (at_end and meta.layout.published):
            raise file.error(
                f"its stamps mark the {'end' if at_end else 'start'} of each period, and the "
                f"network's snapshots may mark either. {remedy}"
            )
        file.table.warn(
            f"its stamps mark the end of each period. The snapshots are taken as starts. {remedy}"
        )
    starts = times - pd.to_timedelta(lengths, unit="s") if marks == "end" else times
    return file.means(series, quantity, starts, hours)


def _is_made_for(file: SeriesFile, series: FileSeries, times: pd.DatetimeIndex) -> bool:
    """Return whether a file has exactly these snapshots, and nothing says that it means others."""
    options, (meta, *others) = file.options, series.parts
    stamps = meta.stamps
    if (
        options.stamps
        or options.timezone
        or options.fill_gaps
        or options.year
        or options.cumulative
    ):
        return False
    if others or not stamps or stamps.lengths is not None:
        return False
    if not np.array_equal(stamps.clock[series.frames[0].index], as_seconds(times)):
        return False
    if options.network_stamps and stated_convention(meta) not in (None, options.network_stamps):
        return False
    if file.zone:
        own_clock = stamps.zone or stamps.offset is not None or "local" in stamps.header.lower()
        return not (own_clock or stamps.typical or meta.layout.published or times.tz)
    if options.network_stamps and (stamps.zone or stamps.offset is not None):
        return False  # The error then asks for the network's zone.
    if stamps.zone == "UTC" and meta.layout.published:
        file.table.warn(
            "its times are in UTC, and the snapshots are taken to be so too. Set the read option "
            "network_timezone, or n.meta['network_timezone'], to the network's zone."
        )
        return True
    return not stamps.zone or bool(_MODELLERS_ZONE.search(stamps.header))
