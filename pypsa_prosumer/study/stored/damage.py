"""Find the damaged files of a study before its results are used or continued."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from functools import lru_cache
from pathlib import Path

import pandas as pd

from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.market.stored_margin import kept_margin
from pypsa_prosumer.study.stored import checksums, folder
from pypsa_prosumer.study.stored.checksums import file_state, has_changed, recorded

_BY_SNAPSHOT = (folder.BALANCE, folder.STABILITY, folder.PARTICIPATION)


def verify_run(home: Path, ignored: Collection[str] = ()) -> None:
    """Raise `InputError` for the first damaged file of a run, unless its name is `ignored`."""
    for path in damaged_files(home):
        if path.name not in ignored:
            raise folder.damage_error(path)


def damaged_files(home: Path) -> list[Path]:
    """Return the files of a run's finished stages that are damaged or missing."""
    if not (home / folder.NETWORK).exists():
        return []
    required = [folder.WINDOWS, folder.BALANCE, folder.CAPACITY]
    known = recorded(home)
    required += [name for name in (folder.BILLS, folder.MARGIN) if name in known]
    required += [folder.PARTICIPATION] * (home / folder.STABILITY).exists()
    damaged = [home / name for name in required if not (home / name).exists()]
    damaged += [
        home / name for name in known if (home / name).exists() and has_changed(home / name)
    ]
    unknown = [path for path in sorted(home.glob("*.csv")) if path.name not in known]
    tables = tuple(p for p in unknown if p.name in (*folder.OF_DISPATCH, *folder.OF_STABILITY))
    if tables and not damaged:
        state = tuple(map(file_state, (home / folder.NETWORK, *tables)))
        damaged += _damaged_without_checksums(home, tables, state)
    return damaged


@lru_cache(256)
def _damaged_without_checksums(home: Path, tables: tuple[Path, ...], _state: object) -> list[Path]:
    """Return the tables of an earlier release that do not agree with the run's network."""
    try:
        n = folder.read_network(home)
    except InputError:
        return [home / folder.NETWORK]

    def agrees(name: str, table: pd.DataFrame) -> bool:
        if name in _BY_SNAPSHOT:
            return len(table) == len(n.snapshots)
        if name == folder.MARGIN:
            return len(table) == len(kept_margin(n))
        if name == folder.WINDOWS:
            # The cost of a network that was solved elsewhere need not be its objective.
            given = table["status"].tolist() == ["given"]
            return given or math.isclose(table["cost"].sum(), n.objective or 0, abs_tol=1e-6)
        if name == folder.BILLS:
            return len(table) == len(aggregators(n).active_assets)
        if name == folder.CAPACITY:
            return folder.BATTERIES in set(table["carrier"])
        return len(table) > 0

    read = {path: _read_complete_table(path) for path in tables}
    return [path for path, table in read.items() if table is None or not agrees(path.name, table)]


def _read_complete_table(path: Path) -> pd.DataFrame | None:
    """Return a table, or None if it cannot be read or has a row that is cut short."""
    try:
        table = folder.read_table(path)
    except InputError:
        return None
    complete = path.read_bytes().endswith(b"\n") and "synthetic" in table
    return table if complete and table["synthetic"].isin([True, False]).all() else None


def verify_comparison(out: Path) -> None:
    """Raise `InputError` if a table of the report's short runs is damaged."""
    known, paths = recorded(out / folder.COMPARISON), (out / folder.COMPARISON).glob("*.csv")
    lengths = {}
    for path in sorted(paths):
        if has_changed(path):
            raise folder.damage_error(path)
        if path.name not in known:
            if (table := _read_complete_table(path)) is None:
                raise folder.damage_error(path)
            lengths[path] = len(table)
    for path in (path for path in lengths if lengths[path] < max(lengths.values())):
        raise folder.damage_error(path)  # All of them cover the same days.


def discard_bad_checkpoints(home: Path) -> list[Path]:
    """Delete a run's checkpoints that cannot be verified, and return those that were at fault.

    Each block of dispatch continues from the one before, so the later ones are deleted with it.
    """
    blocks = home / folder.BLOCKS
    try:
        known = recorded(blocks)
    except InputError:
        (blocks / checksums.CHECKSUMS).unlink()
        known = {}
    names = sorted({*known, *(path.name for path in blocks.glob("*-*.*"))})
    bad = [name for name in names if name not in known or has_changed(blocks / name)]
    for name in set(_depending_on(bad, names)):
        checksums.remove(blocks / name)
    return [blocks / name for name in bad]


def _depending_on(bad: list[str], names: list[str]) -> Iterator[str]:
    for block in {name.partition(".")[0] for name in bad}:
        for name in names:
            later = block.startswith("dispatch") and name.startswith("dispatch") and name > block
            if later or name.startswith(block):
                yield name
