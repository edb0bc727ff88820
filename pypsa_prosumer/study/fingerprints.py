"""Hashes that tell whether a folder's results came from the same network, model and hook."""

from __future__ import annotations

import hashlib
import json
import logging
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer.component.aggregators import NAME, STORE

HASHES = "input_hashes"
# The columns that each component had when it was first released. A newer column is hashed only if
# it is set, so that folders written before it existed still resume.
_FIRST_COLUMNS = {
    NAME: """bus carrier active build_year lifetime sign demand power_factor pv_p_nom pv_p_max_pu
        pv_curtailable battery_p_nom battery_e_nom battery_p_max_pu battery_p_min_pu
        state_of_charge_min_pu state_of_charge_initial cyclic_state_of_charge efficiency_store
        efficiency_dispatch standing_loss export_p_nom import_tariff export_tariff behaviour
        import_slack_pu p_set q_set""".split(),  # noqa: SIM905
    STORE: """aggregator carrier active build_year lifetime p_nom e_nom outflow p_min_pu p_max_pu
        efficiency_store efficiency_dispatch standing_loss state_of_charge_min_pu
        state_of_charge_initial cyclic_state_of_charge""".split(),  # noqa: SIM905
}


def input_hashes(n: pypsa.Network) -> dict[str, str]:
    """Return a hash of each component's tables, to tell whether and where two networks differ."""
    tables = {"snapshots": [n.snapshot_weightings, n.investment_period_weightings]}
    tables |= {c.name: [_static(c), *c.dynamic.values()] for c in n.components if len(c.static)}
    tables = {k: v for k, v in tables.items() if k not in ("Shape", "SubNetwork")}
    # The metadata hold the capability curves.
    meta = json.dumps({k: v for k, v in n.meta.items() if k != HASHES}, default=str)
    hashes = {"meta": hashlib.sha256(meta.encode()).hexdigest()}
    for name, frames in tables.items():
        digest = hashlib.sha256()
        for frame in frames:
            if not frame.empty:
                digest.update(repr(list(frame.columns)).encode())
                digest.update(pd.util.hash_pandas_object(frame).to_numpy().tobytes())
        hashes[name] = digest.hexdigest()
    return hashes


def _static(c: Any) -> pd.DataFrame:
    if c.name not in _FIRST_COLUMNS:
        return c.static
    later = c.defaults.reindex(c.static.columns.intersection(c.defaults.index))
    unset = [
        attr
        for attr, row in later.drop(_FIRST_COLUMNS[c.name], errors="ignore").iterrows()
        if row["status"] == "Output"
        or (c.static[attr].isna() | (c.static[attr] == row["default"])).all()
    ]
    return c.static.drop(columns=unset)


def model_hash(m: linopy.Model) -> str:
    """Return a hash of a model's bounds, rows and objective."""
    parts: list[Any] = [m.objective.sense, m.objective.expression.data[["coeffs", "vars"]]]
    parts += [(k, v.type, v.labels, v.lower, v.upper) for k, v in m.variables.items()]
    parts += [(k, c.coeffs, c.vars, c.sign, c.rhs) for k, c in m.constraints.items()]
    return Fingerprint(parts).digest


class Fingerprint:
    """A hash of the user's own code and data that an object refers to.

    Unlike a pickle, it is the same in every process, and does not depend on a function's position
    in its file or notebook.

    Attributes
    ----------
    digest : str
    modules : set of module
        The user's own modules that were reached, which a worker may be unable to import.
    """

    def __init__(self, value: Any) -> None:
        self.modules: set[ModuleType] = set()
        self._open: set[int] = set()
        self.digest = self._of(value)

    def _of(self, value: Any) -> str:
        if id(value) in self._open:
            return "itself"
        self._open.add(id(value))
        digest = hashlib.sha256()
        for part in self._parts(value):
            digest.update(part if isinstance(part, bytes) else self._of(part).encode())
        self._open.remove(id(value))
        return digest.hexdigest()

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield bytes, and objects to look into."""
        if isinstance(value, str | bytes | int | float | np.generic | Path | logging.Logger | None):
            yield repr(value).encode()
        elif isinstance(value, ModuleType | FunctionType | type):
            yield from self._code(value)
        elif isinstance(value, CodeType):
            yield from (value.co_code, value.co_names, value.co_consts)
        elif isinstance(value, MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, set | frozenset):
            yield sorted(map(self._of, value))
        elif isinstance(value, list | tuple):
            yield from value
        else:
            yield from _data(value)

    def _code(self, value: ModuleType | FunctionType | type) -> Iterator[Any]:
        module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__)
        own = module is None or not _is_installed(module)
        if own and module is not None and module.__name__ != "__main__":
            self.modules.add(module)
        if not own:
            yield getattr(value, "__qualname__", value.__name__)
        elif isinstance(value, FunctionType):
            names = sorted(_names(value.__code__) & value.__globals__.keys())
            yield value.__code__
            yield {name: value.__globals__[name] for name in names}
        else:
            hidden = ("__", "_abc_")
            yield {k: v for k, v in vars(value).items() if callable(v) or not k.startswith(hidden)}
        if isinstance(value, FunctionType) and (own or "<locals>" in value.__qualname__):
            yield value.__defaults__, value.__kwdefaults__
            yield [cell.cell_contents for cell in value.__closure__ or ()]


def _data(value: Any) -> Iterator[Any]:
    if isinstance(value, pypsa.Network):
        yield _network_inputs(value)
    elif isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        yield [np.asarray(x) for x in (value, *getattr(value, "axes", ()))]
    elif isinstance(value, xr.DataArray):
        yield value.to_numpy(), {k: index.to_numpy() for k, index in value.indexes.items()}
    elif isinstance(value, np.ndarray):
        yield value.shape
        yield repr(value.tolist()).encode() if value.dtype == object else value.tobytes()
    elif isinstance(value, Mapping):
        yield from value.items()
    elif isinstance(value, staticmethod | classmethod | property):
        yield getattr(value, "__func__", None) or value.fget  # type: ignore[union-attr]
    else:
        try:
            reduced = value.__reduce_ex__(4)
        except TypeError:
            reduced = type(value).__name__
        yield reduced if isinstance(reduced, str) else reduced[:3]
        yield getattr(value, "__wrapped__", None)


def _network_inputs(n: pypsa.Network) -> Any:
    """Return a network's inputs, so that its hash stays the same when it is solved."""
    found = {}
    for c in n.components:
        if c.name not in ("SubNetwork", "Shape"):
            written = [*c.defaults.index[c.defaults["status"] == "Output"], "control"]
            series = {k: v for k, v in c.dynamic.items() if k not in written and not v.empty}
            found[c.name] = c.static.drop(columns=written, errors="ignore"), series
    return found


def _names(code: CodeType) -> set[str]:
    inner = [_names(const) for const in code.co_consts if isinstance(const, CodeType)]
    return set(code.co_names).union(*inner)


def _is_installed(module: ModuleType) -> bool:
    if module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    if file is None or module.__name__.partition(".")[0] == "pypsa_prosumer":
        return True
    path = Path(file)
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or path.is_relative_to(sysconfig.get_path("stdlib"))
