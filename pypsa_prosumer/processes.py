"""Local processes that work from a notebook too, and never outlive their parent."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import loky
import psutil
from tqdm import tqdm

from pypsa_prosumer.errors import InputError

_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def count_workers(asked: int | None) -> int:
    """Return the number of processes to use: by default, one for each core."""
    if asked is None:
        return loky.cpu_count()
    if isinstance(asked, bool) or not isinstance(asked, Integral) or asked < 1:
        raise InputError(f"workers is {asked!r}. Give a whole number of 1 or more.")
    return int(asked)


def new_executor(count: int) -> loky.ProcessPoolExecutor:
    """Return an executor. Its first task starts it, and belongs under `deaf_to_interrupts`."""
    return loky.ProcessPoolExecutor(
        count, initializer=_follow_parent, initargs=(os.getpid(),), env=_ONE_THREAD
    )


@contextmanager
def deaf_to_interrupts() -> Iterator[None]:
    """A process that starts now inherits this, and so prints no traceback on an early Ctrl-C."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _follow_parent(pid: int) -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed outright."""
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
