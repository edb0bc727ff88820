"""Validate and lock the output folder of a study."""

from __future__ import annotations

import json
import logging
import platform
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import locket

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.study.settings import differences
from pypsa_prosumer.study.stored.checksums import PARTIAL, remove, write_atomically
from pypsa_prosumer.study.stored.damage import (
    discard_bad_checkpoints,
    verify_comparison,
    verify_run,
)
from pypsa_prosumer.study.stored.folder import (
    BLOCKS,
    COMPARISON,
    ERROR,
    FORMAT,
    MANIFEST,
    NETWORK,
    NO_STABILITY,
    OF_STABILITY,
    REPORT,
    SUMMARY,
    read_manifest,
)
from pypsa_prosumer.study.stored.runs import Run, in_order
from pypsa_prosumer.study.stored.summary import growth_rule
from pypsa_prosumer.study.workers import version

logger = logging.getLogger(__name__)

TABLES = "tables"  # in the settings: the hashes of the network with each table of prosumers
_OF_DISPATCH = (NETWORK, f"{BLOCKS}/*.npz")
_OF_STABILITY = (*(name for name in OF_STABILITY if name != NO_STABILITY), f"{BLOCKS}/stability-*")
_GROWTH_RULES = (
    "Margins of the two growth rules cannot be compared. Before 0.3.0 rooftop PV grew with the "
    "load, which stability.grow = 'net' still gives."
)
_LOCK = ".lock"
_PACKAGES = "pypsa-prosumer pypsa linopy highspy pandas numpy scipy numba pandapower".split()  # noqa: SIM905


@dataclass(frozen=True)
class OutputFolder:
    """A folder that is about to receive these runs, made with these settings.

    `earlier` is nested like `settings`. It holds the value that each setting implicitly had in
    the releases that did not record it.
    """

    folder: Path
    settings: Mapping[str, Any]
    runs: list[Run]
    inputs: list[Path]
    redo_stability: bool
    earlier: Mapping[str, Any] = field(default_factory=dict)

    def check(self) -> dict[str, Any]:
        """Return the manifest that the folder should get, or raise `InputError`. Writes nothing."""
        folder = self.folder
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give a folder for the results.")
        if self.redo_stability and self.settings["stability"] is None:
            raise InputError("Stability is both switched off and to be redone. Choose one.")
        self._protect_inputs()
        # As JSON will hand them back, so that a tuple does not differ from a list.
        settings = json.loads(json.dumps(self.settings, default=_plain))
        if (folder / MANIFEST).exists():
            old = read_manifest(folder)
            old["settings"] = _completed(old["settings"], self.earlier, settings)
            for run in old["runs"]:
                redone = self.redo_stability and run in self.runs
                verify_run(folder / run.name, OF_STABILITY if redone else ())
            verify_comparison(folder)
            new_names = [run.name for run in self.runs if run not in old["runs"]]
        else:
            old = {"settings": settings, "runs": [], "versions": []}
            new_names = [SUMMARY, REPORT, COMPARISON, *(run.name for run in self.runs)]
        for name in new_names:
            if (folder / name).exists() and not _holds_no_result(folder / name):
                raise InputError(
                    f"{folder / name} exists and is not this study's. Move it, or use another "
                    "folder."
                )

        # Settings may change until there are results, so that a failed attempt can be corrected.
        dispatched = self._files(old["runs"], *_OF_DISPATCH)
        if dispatched or any(folder.glob(f"{COMPARISON}/*.csv")):
            settings["stability"] = settings["stability"] or old["settings"]["stability"]
            if TABLES in settings and TABLES in old["settings"]:
                # Tables may be added, and one that has no results yet may be corrected.
                bound = [r.name for r in old["runs"] if self._files([r], *_OF_DISPATCH)]
                then = old["settings"][TABLES]
                settings[TABLES] = then | settings[TABLES]
                old["settings"][TABLES] = settings[TABLES] | {name: then[name] for name in bound}
            self._refuse_changes(old, settings)
        elif old["settings"] != settings:
            old = {"runs": [], "versions": []}
        versions = {"python": platform.python_version()} | {p: version(p) for p in _PACKAGES}
        return {
            "format": FORMAT,
            "settings": settings,
            "runs": [run.record for run in in_order([*old["runs"], *self.runs])],
            "versions": old["versions"] + [versions] * (versions not in old["versions"]),
        }

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Keep other processes out, discard what must be made again, and write the manifest."""
        self.folder.mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(str(self.folder / _LOCK), timeout=0)
        try:
            lock.acquire()
        except locket.LockError as error:
            raise InputError(
                f"Another process is writing to {self.folder}. Wait for it, or use another folder."
            ) from error
        try:
            manifest = self.check()
            self._discard_stale_files()
            text = json.dumps(manifest, indent=2) + "\n"
            write_atomically(self.folder / MANIFEST, text.encode())
            yield
        finally:
            lock.release()

    def _discard_stale_files(self) -> None:
        for path in self.folder.rglob(f".*{PARTIAL}"):
            path.unlink(missing_ok=True)
        for run in self.runs:
            if bad := discard_bad_checkpoints(self.folder / run.name):
                logger.warning(
                    "The checkpoint %s is damaged or has no checksum, so it is made again.", bad[0]
                )
            # Without its network a run is dispatched again, perhaps not exactly as before.
            if self.redo_stability or not (self.folder / run.name / NETWORK).exists():
                for path in self._files([run], *_OF_STABILITY, NO_STABILITY):
                    remove(path)

    def _files(self, runs: list[Run], *patterns: str) -> list[Path]:
        return [path for r in runs for p in patterns for path in (self.folder / r.name).glob(p)]

    def _protect_inputs(self) -> None:
        out = self.folder.resolve()
        ours = [MANIFEST, SUMMARY, REPORT, COMPARISON, *(run.name for run in self.runs)]
        for source in self.inputs:
            path = source.resolve()
            if out == path or any(path.is_relative_to(out / name) for name in ours):
                raise InputError(
                    f"Results in {self.folder} would overwrite or mix with the input {source}. "
                    "Use another folder."
                )

    def _refuse_changes(self, old: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
        before = dict(old["settings"])
        remedy = f"Use another folder, or the settings in its {MANIFEST}."
        changed = differences(before | {"stability": None}, {**settings, "stability": None})
        kept = [run for run in old["runs"] if not (self.redo_stability and run in self.runs)]
        if not changed and self._files(kept, *_OF_STABILITY):
            changed = differences(before["stability"], settings["stability"], "stability")
            remedy = "Redo the stability of all its runs (--redo-stability), or use another folder."
        if changed:
            if any(text.partition(" ")[0].endswith(".grow") for text in changed):
                remedy = f"{_GROWTH_RULES} {remedy}"
            more = f" (and {len(changed) - 3} more)" if len(changed) > 3 else ""
            raise InputError(
                f"{self.folder} holds results of different settings: {'; '.join(changed[:3])}"
                f"{more}. {remedy}"
            )


def stored_growth_rule(folder: Path, redo_stability: bool) -> str | None:
    """Return the option `grow` of the margins that will stay in a folder, if any will."""
    if not (folder / MANIFEST).is_file():
        return None
    settings = read_manifest(folder)["settings"]

    def exists(patterns: tuple[str, ...]) -> bool:
        return any(any(folder.glob(f"*/{pattern}")) for pattern in patterns)

    if "margin" in settings and exists(_OF_DISPATCH):  # The dispatch itself depends on the rule.
        return growth_rule(settings["margin"]["stability"])
    if not redo_stability and exists(_OF_STABILITY):
        return growth_rule(settings["stability"])
    return None


def _completed(old: Any, defaults: Any, new: Any) -> Any:
    """Return `old`, with the default of each setting that only `new` has."""
    if not all(isinstance(table, Mapping) for table in (old, defaults, new)):
        return old
    added = {key: defaults[key] for key in new if key in defaults and key not in old}
    return {k: _completed(v, defaults.get(k), new.get(k)) for k, v in old.items()} | added


def _holds_no_result(path: Path) -> bool:
    return path.is_dir() and all(file.name == ERROR for file in path.iterdir())


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)
