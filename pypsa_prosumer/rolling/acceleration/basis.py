"""Start each window's simplex from the basis of the window before."""

import numpy as np

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.rolling.solvers import AT_LOWER, BASIC

_TRIES = 2  # windows in a row in which the start saves little, before it is given up


class BasisMemory:
    """The last status of each column and row, by snapshot and series."""

    def __init__(self, programme: Programme) -> None:
        p = programme
        self._places = (p.time, p.series), (p.row_time, p.row_series)
        self._tables = [
            np.full((p.time.max() + 2, series.max(initial=0) + 2), status, np.int8)
            for (_, series), status in zip(self._places, (AT_LOWER, BASIC), strict=True)
        ]
        self._stop, self._cold, self._unhelpful_starts = 0, 0, 0

    def remember(
        self, window: Window, stop: int, basis: tuple[Array, Array], iterations: int
    ) -> None:
        """Keep the basis of a window that ends at `stop`, whose first solve took `iterations`."""
        if not self._stop:
            self._cold = iterations
        elif self._unhelpful_starts < _TRIES:
            # A start skips presolve, which makes each step dearer: with hundreds of aggregators
            # that outweighs the steps saved. Steps, not seconds, keep results repeatable.
            self._unhelpful_starts = (
                self._unhelpful_starts + 1 if iterations > 0.75 * self._cold else 0
            )
        parts = zip(self._tables, self._places, (window.columns, window.rows), basis, strict=True)
        for table, (time, series), at, status in parts:
            table[time[at], series[at]] = status[: len(at)]
        self._stop = stop

    def guess(self, window: Window, stop: int) -> tuple[Array, Array] | None:
        """Return the known statuses, with the last known snapshots repeated for the new ones."""
        if not self._stop or self._unhelpful_starts == _TRIES:
            return None
        known, new = self._stop, stop - self._stop
        found = []
        parts = zip(self._tables, self._places, (window.columns, window.rows), strict=True)
        for table, (time, series), at in parts:
            table[known:stop] = table[known - new : known]
            found.append(table[time[at], series[at]])
        added = len(window.row_lower) - len(window.rows)
        return found[0], np.append(found[1], np.full(added, BASIC))
