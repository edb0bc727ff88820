"""Read the inputs of `run_network`: a network or its file, and tables of prosumers."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path

import pypsa

from pypsa_prosumer._pypsa.internals import copy_without_model
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.study.checkpoints import unsolve
from pypsa_prosumer.study.steps import describe
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run, file_name

_Path = str | PathLike[str]
Tables = _Path | Iterable[_Path | None] | Mapping[str, _Path | None] | None
_WITHOUT = "baseline"


def name_tables(given: Tables) -> dict[Run, _Path | None]:
    """Return each run with its table."""
    if isinstance(given, Mapping):
        names, tables = [str(name) for name in given], list(given.values())
    else:
        several = isinstance(given, Iterable) and not (
            isinstance(given, str) or hasattr(given, "columns")
        )
        tables = list(given) if several else [given]  # type: ignore
        if len(tables) == 1:
            return {Run(OWN_NETWORK): tables[0]}
        paths = [None if table is None else Path(table).absolute() for table in tables]
        names = [file_name(path.stem) if path else _WITHOUT for path in paths]
        if _repeated(names):
            names = [file_name(f"{p.parent.name}-{p.stem}") if p else _WITHOUT for p in paths]
    if not tables:
        raise InputError("prosumers is empty. Give at least one table, or leave it out.")
    if twice := _repeated(names):
        raise InputError(
            f"Two tables of prosumers are both called {twice!r}. Give each once, under a name of "
            "its own."
        )
    return {Run(OWN_NETWORK, table=name): t for name, t in zip(names, tables, strict=True)}


def _repeated(names: list[str]) -> str:
    folded = [name.casefold() for name in names]  # as some file systems do
    return next((name for name in names if folded.count(name.casefold()) > 1), "")


def unsolved_copy(network: pypsa.Network) -> pypsa.Network:
    """Return a copy of a network without its model and results."""
    n = copy_without_model(network)
    unsolve(n)
    return n


def open_network(network: pypsa.Network | _Path) -> pypsa.Network:
    """Return the network, read from its file if need be. Refuses an empty or stochastic one."""
    if isinstance(network, pypsa.Network):
        n, source = network, "The network"
    else:
        n, source = read_network(Path(network)), str(network)
    if n.c.buses.static.empty:
        raise InputError(f"{source} has no buses. Give a PyPSA netCDF file or CSV folder.")
    if n.has_scenarios:
        raise InputError(
            f"{source} is stochastic, and a report shows one dispatch. Give one of its scenarios "
            "(n.get_scenario), or call n.optimize with pypsa_prosumer.extra_functionality."
        )
    return n


def read_network(path: Path) -> pypsa.Network:
    """Return the network in a netCDF file or a CSV folder, or raise a one-line `InputError`."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a PyPSA netCDF file or CSV folder.")
    try:
        with quiet():
            return pypsa.Network(path)
    except Exception as error:  # PyPSA passes on whatever its readers raise
        raise InputError(
            f"PyPSA cannot read {path} ({describe(error)}). Give a file written by "
            "n.export_to_netcdf or a folder written by n.export_to_csv_folder."
        ) from error
