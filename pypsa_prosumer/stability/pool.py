"""Assess snapshots in this process, or in several if the run is long enough to gain by it.

Threads would gain little: on a small network, nearly half of the time is spent in Python.
"""

import math
import multiprocessing
from collections.abc import Callable, Iterator
from time import perf_counter
from typing import Any

from pypsa_prosumer.ac.points import OperatingPoints
from pypsa_prosumer.processes import count_workers, interrupts_deferred, new_executor

Assess = Callable[[OperatingPoints, int], dict[str, Any]]

# In seconds. A process takes about 5 to import PyPSA and load the kernel.
_TRIAL, _WORTH_PROCESSES, _TASK = 0.5, 15.0, 0.5


class Pool:
    """Assesses `total` snapshots, which may come in several blocks."""

    def __init__(self, workers: int | None, total: int) -> None:
        self._workers, self._total = count_workers(workers), total
        if multiprocessing.current_process().daemon:  # which may have no children
            self._workers = 1
        self._done, self._seconds = 0, 0.0
        self._executor: Any = None

    def map(self, assess: Assess, points: OperatingPoints) -> Iterator[dict[str, Any]]:
        """Yield the result of each snapshot, in order."""
        t, count = 0, len(points.p)
        while t < count and self._executor is None:
            began = perf_counter()
            row = assess(points, t)
            self._note(perf_counter() - began)
            t += 1
            yield row
        if t < count:
            size = math.ceil(_TASK / self._pace())
            parts = [points.take(slice(k, k + size)) for k in range(t, count, size)]
            with interrupts_deferred():
                tasks = [self._executor.submit(_assess_all, assess, part) for part in parts]
            for task in tasks:
                yield from task.result()

    def close(self) -> None:
        """End the processes at once, so that Ctrl-C does not wait for the rest of a year."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)

    def _pace(self) -> float:
        """Return the mean seconds for a snapshot, leaving out the first."""
        return self._seconds / (self._done - 1)

    def _note(self, seconds: float) -> None:
        self._done += 1
        if self._done == 1:  # It may have compiled the kernel, for the others too.
            return
        self._seconds += seconds
        left = self._total - self._done
        count = min(self._workers, left)
        if count > 1 and self._seconds > _TRIAL and left * self._pace() > _WORTH_PROCESSES:
            self._executor = new_executor(count)


def _assess_all(assess: Assess, points: OperatingPoints) -> list[dict[str, Any]]:
    return [assess(points, t) for t in range(len(points.p))]
