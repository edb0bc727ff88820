"""Carry out steps that each end in a file, in the manner of make.

Progress is nothing but the files in the folder, so resuming takes the same path as starting.
"""

from __future__ import annotations

import sys
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from pathlib import Path

from tqdm.auto import tqdm

from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.processes import interrupts_deferred
from pypsa_prosumer.study.stored.folder import ERROR, write
from pypsa_prosumer.study.workers import Files, Workers

Task = Callable[[], Files]


@dataclass(frozen=True, eq=False)
class Step:
    """A task, and the file whose presence says that it is done.

    Attributes
    ----------
    folder
        The run's folder, to which file names are relative.
    target
        The file that is written last.
    label
        What the progress bar calls the step.
    prepare
        Reads what the task needs, once `needs` are done, and returns the task.
    needs
        The steps that come first.
    replaces
        The checkpoints that are of no use once the target is there.
    warm_up
        Work that the task would otherwise do itself, and that needs nothing. Local workers do it
        before all else, and once for all the steps that name it.
    """

    folder: Path
    target: str
    label: str
    prepare: Callable[[], Task]
    needs: Sequence[Step] = ()
    replaces: Sequence[Step] = ()
    warm_up: Task | None = None

    @property
    def path(self) -> Path:
        """Where the target is."""
        return self.folder / self.target


def carry_out(
    steps: list[Step], workers: Workers, progress: bool, on_result: Callable[[], object]
) -> dict[Path, Exception]:
    """Do the steps that are not done, the earlier first, and return each failed run's error.

    A failure ends its own run and no other. An error in writing ends them all. `on_result` is
    called after each step that is more than a checkpoint.
    """
    superseded: set[Step] = set()
    for step in steps:
        if step.path.exists():
            _tidy(step)
            superseded.update(step.replaces)
    waiting = [step for step in steps if step not in superseded and not step.path.exists()]
    for folder in {step.folder for step in waiting}:
        (folder / ERROR).unlink(missing_ok=True)
    running: dict[Future[Files], Step] = {}
    failures: dict[Path, Exception] = {}

    def fail(step: Step, error: Exception) -> None:
        failures.setdefault(step.folder, error)
        waiting[:] = [other for other in waiting if other.folder != step.folder]
        text = describe(error)
        if not isinstance(error, InputError | SolveError):
            text += "\n\n" + "".join(traceback.format_exception(error))
        write(step.folder / ERROR, f"{text}\n".encode())

    # Nobody asks for their results: if one fails, its steps meet the same error.
    wanted = {step.warm_up for step in waiting if step.warm_up and workers.can_warm_up}
    warming = {workers.submit(task): task for task in wanted}

    with tqdm(total=len(waiting), unit="step", disable=not (progress and waiting)) as bar:
        had_workers = True
        while waiting or running:
            capacity = workers.capacity()
            if had_workers and not capacity and progress:
                bar.write("Waiting for a Dask worker to join.", file=sys.stderr)
            had_workers = bool(capacity)
            unfinished = {*waiting, *running.values()}
            warming = {future: task for future, task in warming.items() if not future.done()}
            ready = [
                step
                for step in waiting
                if unfinished.isdisjoint(step.needs) and step.warm_up not in warming.values()
            ]
            for step in ready[: max(capacity - len(running) - len(warming), 0)]:
                if step.folder in failures:
                    continue
                waiting.remove(step)
                bar.set_postfix_str(f"{step.folder.name}: {step.label}")
                try:
                    with interrupts_deferred():
                        task = step.prepare()
                except Exception as error:
                    fail(step, error)
                else:
                    running[workers.submit(task)] = step
            if warming and not running:
                bar.set_postfix_str("compiling, on first use only")
            if not capacity and not running:
                time.sleep(1)
            # The timeout lets workers that have just joined a cluster get their share.
            done = wait([*running, *warming], timeout=1, return_when=FIRST_COMPLETED).done
            for future in done - warming.keys():
                step = running.pop(future)
                try:
                    files = future.result()
                except Exception as error:
                    workers.capacity()  # A lost cluster is no fault of this run, and ends them all.
                    fail(step, error)
                    continue
                for name in sorted(files, key=lambda name: name == step.target):
                    write(step.folder / name, files[name])
                _tidy(step)
                if step.path.parent == step.folder:
                    on_result()
                bar.update()
    return failures


def describe(error: Exception) -> str:
    """An error on one line."""
    if isinstance(error, BrokenExecutor):
        return "Its process was killed, perhaps for lack of memory. Try again, with fewer workers."
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | SolveError) else f"{type(error).__name__}: {text}"


def _tidy(step: Step) -> None:
    for checkpoint in step.replaces:
        for path in checkpoint.path.parent.glob(f"{checkpoint.path.stem}.*"):
            path.unlink()
    for parent in {checkpoint.path.parent for checkpoint in step.replaces}:
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()
