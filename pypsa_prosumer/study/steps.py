"""Run steps that each end in a file, as the program make does.

The files in the folder are the only record of progress, so resuming works just like starting.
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
from pypsa_prosumer.study.stored.checksums import remove, write, write_atomically
from pypsa_prosumer.study.stored.folder import ERROR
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
        Preparation, such as compiling, that the task would otherwise do itself. Local workers do
        it first, and only once for all the steps that name it.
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


def run_steps(
    steps: list[Step], workers: Workers, progress: bool, on_result: Callable[[], object]
) -> dict[Path, Exception]:
    """Run the unfinished steps, earlier ones first, and return the error of each run that failed.

    A failed task stops only its own run, while an error in writing stops all of them.
    `on_result` is called after each step that writes a result rather than a checkpoint.
    """
    superseded: set[Step] = set()
    for step in steps:
        if step.path.exists():
            _remove_checkpoints(step)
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
        write_atomically(step.folder / ERROR, f"{text}\n".encode())

    # The result of a warm-up is ignored. If it fails, its steps raise the same error.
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
                    workers.capacity()  # Raises if the cluster is lost, which stops all runs.
                    fail(step, error)
                    continue
                for name in sorted(files, key=lambda name: name == step.target):
                    write(step.folder / name, files[name])
                _remove_checkpoints(step)
                if step.path.parent == step.folder:
                    on_result()
                bar.update()
    return failures


def describe(error: Exception) -> str:
    """Return an error's message on one line."""
    if isinstance(error, BrokenExecutor):
        return "Its process was killed, perhaps for lack of memory. Try again, with fewer workers."
    text = " ".join(str(error).split())
    return text if isinstance(error, InputError | SolveError) else f"{type(error).__name__}: {text}"


def _remove_checkpoints(step: Step) -> None:
    for checkpoint in step.replaces:
        for path in checkpoint.path.parent.glob(f"{checkpoint.path.stem}.*"):
            remove(path)
    for parent in {checkpoint.path.parent for checkpoint in step.replaces}:
        if parent.is_dir() and not any(parent.iterdir()):
            parent.rmdir()
