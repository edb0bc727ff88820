"""Work through a fleet in blocks of homes, on threads or on a Dask cluster."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.validators import require_integer

_T = TypeVar("_T")


def count_threads(workers: int | None) -> int:
    """Return the number of threads to use: by default, one for each core."""
    if workers is not None:
        return require_integer(workers, "workers", 1)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def split_homes(fleet: Fleet, chosen: Array, cells: int) -> list[Array]:
    """Return masks that split the `chosen` aggregators into blocks of about so many cells.

    The scenarios of one aggregator stay together, since they share its sizes.
    """
    if not chosen.any():
        return []
    name = np.full(len(chosen), -1)
    name[chosen] = pd.factorize(fleet.names.get_level_values(-1)[chosen])[0]
    per_name = len(fleet.snapshots) * chosen.sum() / (name.max() + 1)
    block = name // max(int(cells / per_name), 1)
    return [block == k for k in range(block.max() + 1)]


def map_blocks(
    work: Callable[..., _T],
    tasks: Iterator[Sequence[Any]],
    *,
    threads: int = 1,
    client: Any = None,
) -> Iterator[_T]:
    """Yield `work(*task)` for each task in order. Only a few tasks are in memory at a time."""
    if client is None and threads == 1:
        yield from (work(*task) for task in tasks)
        return
    running: deque[Any] = deque()
    with ExitStack() as stack:
        if client is None:
            pool = stack.enter_context(ThreadPoolExecutor(threads))
        else:
            threads = max(sum(client.nthreads().values()), 1)
        stack.callback(lambda: [future.cancel() for future in running])
        for task in tasks:
            if client is None:
                running.append(pool.submit(work, *task))
            else:
                running.append(client.submit(work, *task, pure=False))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
