"""A user's `extra_functionality`, packed so that any worker can run it."""

from __future__ import annotations

import io
import sys
import traceback
from dataclasses import dataclass
from functools import cached_property
from inspect import signature
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.study.fingerprints import Fingerprint


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # A network that has been built or solved holds both, and neither can be pickled.
        if isinstance(value, pypsa.SubNetwork | linopy.solvers.Solver):
            return type(None), ()
        return super().reducer_override(value)


def pack(value: Any) -> bytes:
    """Return a pickle of any object, even a notebook's function or a network with a model."""
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()


@dataclass(frozen=True)
class UserHook:
    """A hook as it was when the run began, with all that it refers to."""

    name: str
    digest: str
    payload: bytes

    @classmethod
    def of(cls, function: Any) -> UserHook:
        """Return the packed hook, or raise `InputError` if a worker could not call it."""
        name = getattr(getattr(function, "func", function), "__name__", type(function).__name__)
        try:
            signature(function).bind("n", "snapshots")
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The hook {name!r} cannot be called as hook(n, snapshots). Give a function of "
                "those two arguments, as for n.optimize."
            ) from error
        found = Fingerprint(function)
        registered = cloudpickle.list_registry_pickle_by_value()
        modules = [m for m in found.modules if m.__name__ in sys.modules.keys() - registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            return cls(name, found.digest, pack(function))
        except Exception as error:  # whatever an object raises when it is pickled
            raise InputError(
                f"The hook {name!r} refers to something that cannot be sent to a worker ({error}). "
                "Create that object inside the hook."
            ) from error
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)

    @cached_property
    def _function(self) -> internals.Hook:
        return cloudpickle.loads(self.payload)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.name, self.digest, self.payload)

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        """Run the hook."""
        try:
            self._function(n, snapshots)
        except (InputError, SolveError):
            raise
        except Exception as error:
            raise InputError(f"The hook {self.name!r} raised {_located(error)}.") from error


def _located(error: Exception) -> str:
    """Return an error with the hook's own line, such as "KeyError: 'coal' (rules.py, line 7)"."""
    place = ""
    for frame in traceback.extract_tb(error.__traceback__)[1:2]:
        # Code that has been pickled no longer knows its file.
        file = "" if frame.filename.startswith("<") else f"{Path(frame.filename).name}, "
        place = f" ({file}line {frame.lineno})"
    return f"{type(error).__name__}: {' '.join(str(error).split())}{place}"


def load_hook(spec: str) -> tuple[Any, Path]:
    """Run the file of ``FILE.py:NAME``, and return the function and the file."""
    file, _, name = spec.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(f"The hook is {spec!r}. Give FILE.py:NAME, such as rules.py:limits.")
    path = Path(file).expanduser()
    if not path.is_file():
        raise InputError(f"The hook's file {path} does not exist. Give FILE.py:NAME.")
    # As for a script, the modules beside it can be imported.
    if (beside := str(path.resolve().parent)) not in sys.path:
        sys.path.append(beside)
    module = sys.modules["_pypsa_prosumer_hook"] = ModuleType("_pypsa_prosumer_hook")
    module.__file__ = str(path.resolve())
    try:
        exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"The hook's file {path} raised {_located(error)}.") from error
    if not callable(function := getattr(module, name, None)):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", "") == module.__name__
        ]
        raise InputError(f"{path} has no function {name!r}. It has: {', '.join(own) or 'none'}.")
    return function, path


def parts_of(m: linopy.Model) -> set[str]:
    """Return the names of a model's variables and constraints."""
    return {f"variable {k!r}" for k in m.variables} | {f"constraint {k!r}" for k in m.constraints}


def tie_between_snapshots(m: linopy.Model, before: set[str]) -> str:
    """Return the name of a part not among `before` that couples snapshots, or an empty string."""
    # The last entry is for linopy's label -1, which stands for no variable.
    size = max(int(v.labels.max()) for v in m.variables.data.values() if v.size) + 2
    position = np.full(size, -1)
    for name, variable in m.variables.items():
        if "snapshot" in variable.dims:
            labels = variable.labels.transpose(..., "snapshot").to_numpy()
            position[labels] = np.arange(labels.shape[-1])
        elif f"variable {name!r}" not in before:
            return f"variable {name!r}"
    position[-1] = -1
    for name, constraint in m.constraints.items():
        if f"constraint {name!r}" not in before:
            at = position[constraint.vars.transpose(..., constraint.term_dim).to_numpy()]
            if ((at >= 0) & (at != at.max(axis=-1, keepdims=True, initial=-1))).any():
                return f"constraint {name!r}"
    return ""
