"""The hourly traces of `nem14`: a user's folder of four tables, or the synthetic year."""

import hashlib
import json
import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import lru_cache
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io.cells import SUFFIXES, read_bytes
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.options import check_read_options, options_for, refuse_unused
from pypsa_prosumer.io.periods import HOUR, minutes
from pypsa_prosumer.io.series import SeriesFile
from pypsa_prosumer.io.values import Quantity
from pypsa_prosumer.networks._nem14.assumptions import Overrides, load_assumptions
from pypsa_prosumer.networks._nem14.synthetic import parameter_file, synthetic_year

logger = logging.getLogger(__name__)

NEM_TIME = "Etc/GMT-10"  # UTC+10: these names have the opposite sign
# Cool, bright hours can take PV a little above its rating. More is a mistake of units.
TABLES = {
    "demand": Quantity("MW", 0, 1e6),
    "wind": Quantity("per unit", 0, 1.05),
    "utility_pv": Quantity("per unit", 0, 1.5),
    "rooftop_pv": Quantity("per unit", 0, 1.5),
}
_REGIONS = ("NSW", "QLD", "SA", "VIC")

Folder = str | PathLike[str] | None


class Traces(ABC):
    """Series over `hours`, each stamped at its start in NEM time."""

    synthetic: bool
    hours: pd.DatetimeIndex
    hashes: dict[str, str]

    def select(self, table: str, columns: pd.Series, hours: pd.Index) -> pd.DataFrame:
        """Return a column for each entry of `columns`, whose values name series of `table`."""
        found = {name: self._series(table, name) for name in dict.fromkeys(columns)}
        values = np.column_stack([found[name] for name in columns])
        return pd.DataFrame(values[self.hours.get_indexer(hours)], hours, columns.index)

    @abstractmethod
    def _series(self, table: str, name: str) -> Array:
        """Return one series over all hours."""


class _SyntheticYear(Traces):
    synthetic = True

    def __init__(self, seed: int) -> None:
        self._tables = synthetic_year(seed)
        self.hours, self.hashes = self._tables["demand"].index, _synthetic_hash(seed)
        logger.warning(
            "nem14 is using a synthetic year. For the real one, run `pypsa-prosumer fetch-traces "
            "DIR` and pass DIR as the traces."
        )

    def _series(self, table: str, name: str) -> Array:
        known = self._tables[table]
        if name not in known:
            raise InputError(
                f"The synthetic year has no {table} trace {name!r}. Give real traces, or name one "
                f"of {', '.join(known)}."
            )
        return known[name].to_numpy()


class _TraceFolder(Traces):
    synthetic = False

    def __init__(self, folder: Path, hashes: dict[str, str], options: Mapping[str, Any]) -> None:
        paths = _table_paths(folder)
        refuse_unused(options, paths.values())
        self._files = {
            table: SeriesFile(path, options_for(path, options), table, NEM_TIME)
            for table, path in paths.items()
        }
        self._read: dict[tuple[str, str], Array] = {}
        self.hours, self.hashes = _whole_hours(self._files["demand"]), hashes

    def _series(self, table: str, name: str) -> Array:
        if (table, name) not in self._read:
            file = self._files[table]
            source = file.require(name)
            if (step := file.periods(source).step) > HOUR:
                raise file.table.error(f"its step is {minutes(step)}. Give an hour or less.")
            ones = np.ones(len(self.hours))
            self._read[table, name] = file.means(source, TABLES[table], self.hours, ones)
        return self._read[table, name]


def _whole_hours(demand: SeriesFile) -> pd.DatetimeIndex:
    """Return the hours that the table of demand spans."""
    periods = [demand.periods(demand.require(region)) for region in _REGIONS]
    first, end = min(p.starts[0] for p in periods), max(p.starts[-1] + p.step for p in periods)
    if end.floor("h") <= first.ceil("h"):
        raise demand.table.error("it holds no whole hour. Add rows.")
    if first != first.ceil("h") or end != end.floor("h"):
        demand.table.warn(f"it runs from {first} to {end}. Only the whole hours are used.")
    return pd.date_range(first.ceil("h"), end.floor("h") - HOUR, freq="h", name="snapshot")


def _table_paths(folder: Path) -> dict[str, Path]:
    try:
        files = sorted(path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES)
    except OSError as error:
        raise InputError(
            f"Cannot open the folder of traces {folder}: {error.strerror}. Give a folder with "
            f"{', '.join(TABLES)}, such as `pypsa-prosumer fetch-traces DIR` builds."
        ) from error
    paths = {}
    for table in TABLES:
        found = [path for path in files if key(path.stem) == key(table)]
        if len(found) > 1:
            raise InputError(f"{folder} has both {found[0].name} and {found[1].name}. Remove one.")
        if not found:
            raise InputError(
                f"{folder} has no {table}.csv or {table}.xlsx. Add or rename it, or build the "
                "folder with `pypsa-prosumer fetch-traces DIR`."
            )
        paths[table] = found[0]
    return paths


def _folder(traces: Any) -> Path:
    if not isinstance(traces, str | PathLike):
        raise InputError(f"traces is a {type(traces).__name__}. Give the path of a folder.")
    return Path(traces).expanduser()


def _synthetic_hash(seed: int) -> dict[str, str]:
    recipe = f"{seed}\n{parameter_file().read_text(encoding='utf-8')}"
    return {"synthetic": hashlib.sha256(recipe.encode()).hexdigest()}


def trace_hashes(traces: Folder = None, assumptions: Overrides = None) -> dict[str, str]:
    """Return the SHA-256 of each table by file name, or of what makes the synthetic year."""
    if traces is None:
        return _synthetic_hash(load_assumptions(assumptions)["synthetic"]["seed"])
    paths = _table_paths(_folder(traces)).values()
    return {path.name: hashlib.sha256(read_bytes(path)).hexdigest() for path in paths}


def load_traces(
    traces: Folder, assumptions: Mapping[str, Any], read_options: Mapping[str, Any] | None
) -> Traces:
    """Return the traces in a folder, or without one the synthetic year.

    The last of each kind is kept, since a study builds many networks from the same files.
    """
    options = check_read_options(read_options)
    if traces is None:
        return _synthetic(assumptions["synthetic"]["seed"])
    return _cached_folder(_folder(traces), json.dumps([trace_hashes(traces), options]))


_synthetic = lru_cache(maxsize=1)(_SyntheticYear)


@lru_cache(maxsize=1)
def _cached_folder(folder: Path, content: str) -> Traces:
    return _TraceFolder(folder, *json.loads(content))
