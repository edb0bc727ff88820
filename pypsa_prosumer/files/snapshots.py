"""A file's series on a network's snapshots."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.files.periods import HOUR, stamped_at
from pypsa_prosumer.files.series import Quantity, SeriesFile, Source
from pypsa_prosumer.files.table import Array


def on_snapshots(n: pypsa.Network, file: SeriesFile, source: Source, quantity: Quantity) -> Array:
    """Return a series' mean over each snapshot."""
    times, table = n.snapshots.get_level_values(-1), file.table
    hours = _lengths(times, n.snapshot_weightings["stores"].to_numpy(float))
    rows = file.rows(source)
    if file.stamps is None:
        if len(rows) != len(times):
            raise table.error(
                f"it has {len(rows)} numbered rows, and the network {len(times)} snapshots. "
                "Give one row for each."
            )
        return file.by_row(source, quantity, hours)
    if not isinstance(times, pd.DatetimeIndex):
        raise table.error(
            "it has dates, and the network's snapshots have none. Give the network dated "
            "snapshots, or number the rows from 0 instead.",
            column=file.time_column,
        )

    options = table.options
    told = options.stamps or options.network_stamps or options.network_timezone or options.timezone
    same = len(rows) == len(times) and (file.stamps.clock[rows] == times).all()
    if same and not (told or options.fill_gaps):
        return file.by_row(source, quantity, hours)

    lengths = pd.to_timedelta(np.round(hours * 3600), unit="s")
    marks = options.network_stamps or stamped_at(times, lengths[0])
    at_end = file.periods(source).stamped_at_end
    if not options.network_stamps and marks == (None if at_end else "end"):
        raise table.error(
            f"its stamps mark the {'end' if at_end else 'start'} of each period, and the network's "
            "snapshots may mark either. Set the read option network_stamps=start or "
            "network_stamps=end."
        )
    return file.means(source, quantity, times - lengths if marks == "end" else times, hours)


def _lengths(times: pd.Index, weightings: Array) -> Array:
    """Return each snapshot's hours: its weighting, unless the next snapshot comes sooner."""
    if not isinstance(times, pd.DatetimeIndex):
        return weightings
    to_next = np.append((times[1:] - times[:-1]) / HOUR, np.inf)
    to_next[to_next <= 0] = np.inf  # A new investment period may start the year again.
    # Where weightings only scale sample days to a year, all snapshots have the shortest step.
    segments = np.allclose(weightings[np.isfinite(to_next)], to_next[np.isfinite(to_next)])
    return weightings if segments else np.minimum(weightings, to_next.min())
