"""Local processes that work from a notebook too, and never outlive their parent."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from multiprocessing import resource_tracker
from numbers import Integral

import loky
import psutil
from tqdm import tqdm

from pypsa_prosumer.errors import InputError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
# loky takes a worker that has grown by 300 MB since its first task for a leaking one, and replaces
# it with a warning. Ours grow that much once, when a later task loads numba or holds a whole year.
_NO_RECYCLING = {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18"}
_CAN_MASK = hasattr(signal, "pthread_sigmask")  # not on Windows


def count_workers(asked: int | None) -> int:
    """Return the number of processes to use: by default, one for each core."""
    if asked is None:
        return loky.cpu_count()
    if isinstance(asked, bool) or not isinstance(asked, Integral) or asked < 1:
        raise InputError(f"workers is {asked!r}. Give a whole number of 1 or more.")
    return int(asked)


def new_executor(count: int) -> loky.ProcessPoolExecutor:
    """Return an executor. Submit its first task, which starts it, under `interrupts_deferred`."""
    if _CAN_MASK:
        # The tracker unblocks Ctrl-C when it starts, which loky would have it do just before the
        # first worker inherits the mask.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, [])
        resource_tracker.ensure_running()
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    return loky.ProcessPoolExecutor(
        count, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD | _NO_RECYCLING
    )


@contextmanager
def interrupts_deferred() -> Iterator[None]:
    """Delay Ctrl-C until the block ends.

    Raised at once, it can leave an executor half updated, or be swallowed by a finaliser. A
    process that starts in the block inherits the mask, and so prints no traceback while it loads.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    came: list[int] = []
    handler = signal.signal(signal.SIGINT, lambda number, _: came.append(number))
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT]) if _CAN_MASK else set()
    try:
        yield
    finally:
        if _CAN_MASK:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGINT, handler)
        if came:
            signal.raise_signal(signal.SIGINT)


def _follow_parent(pid: int) -> None:
    """Make a worker ignore Ctrl-C, and exit when its parent does, even if that is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tqdm.set_lock(threading.RLock())  # Its own would be a semaphore, reported as leaked at the end.

    def watch() -> None:
        try:
            parent = psutil.Process(pid)
            while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        finally:
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
