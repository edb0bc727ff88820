"""A file's series on a network's snapshots."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.choice import Source
from pypsa_prosumer.io.packed import Array
from pypsa_prosumer.io.periods import HOUR, stamped_at
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.stamps import Stamps
from pypsa_prosumer.io.values import Quantity
from pypsa_prosumer.io.zones import as_seconds

_MODELLERS_ZONE = re.compile(r"utc|gmt|a[ec][sd]t", re.I)


@dataclass(frozen=True)
class Snapshots:
    """Snapshots, their times without any investment periods, and each one's length in hours."""

    index: pd.Index
    times: pd.Index
    hours: Array

    @classmethod
    def of(cls, given: object) -> "Snapshots":
        """Return a network's snapshots. Without their weightings, all have the shortest step."""
        if isinstance(given, pypsa.Network):
            times = given.snapshots.get_level_values(-1)
            weightings = given.snapshot_weightings["stores"].to_numpy(float)
            return cls(given.snapshots, times, _lengths(times, weightings))
        index = given if isinstance(given, pd.Index) else None
        if index is None and pd.api.types.is_list_like(given):
            index = pd.Index(given)
        if index is None or index.empty or index.get_level_values(-1).hasnans:
            raise InputError("snapshots is empty, or holds what is no time. Give n.snapshots.")
        times, step = index.get_level_values(-1), 1.0
        if isinstance(times, pd.DatetimeIndex):
            distinct = np.unique(as_seconds(times))
            if len(distinct) == 1 and times.freq:
                distinct = as_seconds(times[:1].append(times[:1] + times.freq))
            step = np.diff(distinct).min() / 3600 if len(distinct) > 1 else 1.0
        return cls(index, times, np.full(len(times), step))


def on_snapshots(
    snapshots: Snapshots, file: SeriesFile, source: Source, quantity: Quantity
) -> Array:
    """Return a series' mean over each snapshot."""
    times, hours, trace = snapshots.times, snapshots.hours, source.traces[0]
    if trace.stamps is None and len(source.traces) == 1:
        if len(trace.rows) != len(times):
            raise file.error(
                f"it has {len(trace.rows)} numbered rows, and the network {len(times)} snapshots. "
                "Give one row for each."
            )
        return file.by_row(source, quantity, hours)
    if not isinstance(times, pd.DatetimeIndex):
        raise file.error(
            "it has dates, and the network's snapshots have none. Give the network dated "
            "snapshots, or number the rows from 0 instead."
        )
    if _has_these_times(file, source, times):
        return file.by_row(source, quantity, hours)

    options, lengths = file.options, np.round(hours * 3600).astype(int)
    marks = options.network_stamps or stamped_at(as_seconds(times.tz_localize(None)), lengths[0])
    at_end = file.periods(source).stamped_at_end
    if not options.network_stamps and marks == (None if at_end else "end"):
        remedy = "Set the read option network_stamps=start or network_stamps=end."
        if not (at_end and trace.layout.published):
            raise file.error(
                f"its stamps mark the {'end' if at_end else 'start'} of each period, and the "
                f"network's snapshots may mark either. {remedy}"
            )
        file.table.warn(
            f"its stamps mark the end of each period. The snapshots are taken as starts. {remedy}"
        )
    starts = times - pd.to_timedelta(lengths, unit="s") if marks == "end" else times
    return file.means(source, quantity, starts, hours)


def _has_these_times(file: SeriesFile, source: Source, times: pd.DatetimeIndex) -> bool:
    """Tell whether a file was made for these snapshots, and nothing says otherwise."""
    options, (trace, *others) = file.options, source.traces
    told = options.stamps or options.network_stamps or options.timezone or options.fill_gaps
    if told or file.zone or options.year or others or trace.width > 1 or not trace.stamps:
        return False
    stamps: Stamps = trace.stamps()
    if stamps.lengths is not None or not np.array_equal(
        stamps.clock[trace.rows], as_seconds(times)
    ):
        return False
    if stamps.zone == "UTC" and trace.layout.published:
        file.table.warn(
            "its times are in UTC, and the snapshots are taken to be so too. Set the read option "
            "network_timezone to the network's zone."
        )
        return True
    return not stamps.zone or bool(_MODELLERS_ZONE.search(stamps.header))


def _lengths(times: pd.Index, weightings: Array) -> Array:
    """Return each snapshot's hours: its weighting, unless the next snapshot comes sooner."""
    if not isinstance(times, pd.DatetimeIndex):
        return weightings
    to_next = np.append((times[1:] - times[:-1]) / HOUR, np.inf)
    to_next[to_next <= 0] = np.inf  # A new investment period may start the year again.
    # Where weightings only scale sample days to a year, all snapshots have the shortest step.
    segments = np.allclose(weightings[np.isfinite(to_next)], to_next[np.isfinite(to_next)])
    return weightings if segments else np.minimum(weightings, to_next.min())
