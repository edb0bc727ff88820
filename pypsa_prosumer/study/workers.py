"""Where tasks run: in this process, in local processes or on a Dask cluster.

A task is a function of its arguments alone and returns the bytes of its files, so a worker needs
no access to the study's folder or to the traces.
"""

from __future__ import annotations

import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from importlib import metadata
from typing import Any

import loky

from pypsa_prosumer import __version__
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.processes import count_workers, interrupts_deferred, new_executor

Files = dict[str, bytes]

# Networks travel as pickles, and another solver version may choose another of equal optima.
_MUST_MATCH = ("pypsa-prosumer", "pypsa", "pandas", "linopy", "highspy", "pandapower")
# Neither netCDF nor matplotlib is thread-safe, and a Dask worker may have several threads.
_ONE_AT_A_TIME = threading.RLock()


class Workers:
    """Runs each task at once, in this process."""

    # Whether one worker can fill a cache on disk for the others, while they do something else.
    can_warm_up = False

    def capacity(self) -> int:
        """Return how many tasks may run at a time."""
        return 1

    def submit(self, task: Callable[[], Files]) -> Future[Files]:
        """Start a task, and return a future of its files or its error."""
        future: Future[Files] = Future()
        try:
            # Through a pickle, as for any other worker: the task may change its network.
            future.set_result(_execute(pickle.dumps(task)))
        except Exception as error:
            future.set_exception(error)
        return future

    def close(self) -> None:
        """Stop the workers, abandoning any running tasks."""


class _Processes(Workers):
    """One executor for each process, so that a crash takes down one task and not all."""

    can_warm_up = True

    def __init__(self, count: int) -> None:
        self._count = count
        self._slots: dict[Any, Future[Files]] = {}

    def capacity(self) -> int:
        return self._count

    @interrupts_deferred()
    def submit(self, task: Callable[[], Files]) -> Future[Files]:
        payload = pickle.dumps(task)
        for executor in [e for e, last in self._slots.items() if last.done()]:
            try:
                self._slots[executor] = executor.submit(_execute, payload)
                return self._slots[executor]
            except loky.BrokenProcessPool:
                del self._slots[executor]
        executor = new_executor(1)
        self._slots[executor] = executor.submit(_execute, payload)
        return self._slots[executor]

    def close(self) -> None:
        for executor in self._slots:
            executor.shutdown(kill_workers=True)


class _Cluster(Workers):
    """An existing Dask cluster. Its scheduler gives the tasks of a lost worker to another."""

    def __init__(self, address: str) -> None:
        from distributed import Client

        self._address = address
        try:
            self._client = Client(address, timeout=10, set_as_default=False)
        except Exception as error:  # of many kinds, if the scheduler closes while it answers
            raise InputError(
                f"No Dask scheduler answers at {address}. Start one with `dask scheduler` and "
                "give the address that it prints."
            ) from error
        self._executor = self._client.get_executor(pure=False)
        self._checked: set[str] = set()
        try:
            self.capacity()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def _connected(self) -> Iterator[None]:
        """Raise `ConnectionError` if the scheduler has gone, whatever the client itself raises."""
        try:
            yield
        except Exception as error:
            if isinstance(error, OSError) or self._client.status != "running":
                lost = f"Lost the connection to the Dask scheduler at {self._address}"
                raise ConnectionError(lost) from error
            raise

    def capacity(self) -> int:
        with self._connected():
            if self._client.status != "running":
                raise ConnectionError
            present = set(self._client.nthreads())
            for worker in present - self._checked:
                self._check_versions(worker)
        self._checked = present
        return len(present)

    def _check_versions(self, worker: str) -> None:
        def installed(names: tuple[str, ...]) -> dict[str, str]:
            """Like `version`, but sent as code, because the worker may lack this package."""
            from importlib import import_module, metadata

            found = {}
            for name in names:
                try:
                    own = name == "pypsa-prosumer"
                    found[name] = (
                        import_module("pypsa_prosumer").__version__
                        if own
                        else metadata.version(name)
                    )
                except ImportError:
                    found[name] = "missing"
            return found

        answer = self._client.run(installed, _MUST_MATCH, workers=[worker], on_error="return")
        if not isinstance(theirs := answer.get(worker), dict):
            return  # The worker has just gone.
        for name in _MUST_MATCH:
            if theirs[name] != version(name):
                raise InputError(
                    f"{name} is {version(name)} here and {theirs[name]} on the Dask worker "
                    f"{worker}. Install the same version on every machine."
                )

    def submit(self, task: Callable[[], Files]) -> Future[Files]:
        with self._connected(), warnings.catch_warnings():
            # Dask suggests scattering large arguments, but scattered data die with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._executor.submit(_execute, pickle.dumps(task))

    def close(self) -> None:
        with suppress(OSError):  # The scheduler may have gone first.
            self._client.close()


@contextmanager
def start_workers(count: int | None, scheduler: str | None) -> Iterator[Workers]:
    """Provide workers, and release them however the block ends."""
    if count is not None and scheduler is not None:
        raise InputError("Give either a number of local workers or a Dask scheduler, not both.")
    count = count_workers(count)
    workers: Workers
    if scheduler is not None:
        workers = _Cluster(scheduler)
    else:
        workers = _Processes(count) if count > 1 else Workers()
    try:
        yield workers
    finally:
        workers.close()


def version(package: str) -> str:
    """Return the version of a package, or "missing" if it is not installed."""
    if package == "pypsa-prosumer":
        return __version__  # The metadata of an editable install keep the version of that day.
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "missing"


def _execute(payload: bytes) -> Files:
    with _ONE_AT_A_TIME, quiet():
        return pickle.loads(payload)()
