"""Rooftop PV and home batteries in PyPSA. Importing registers `ProsumerAggregator`."""

from importlib import import_module
from typing import Any

from pypsa_prosumer.errors import InputError, SolveError

__all__ = ["InputError", "SolveError"]

# These pull in numba, pandapower or Dask, so they load on first use.
_LAZY_MODULES = ("networks", "plot", "study")
_LAZY_NAMES = {
    "to_pandapower": "grid",
    "assess_stability": "stability",
    "loadability": "stability",
    "modal_analysis": "stability",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY_MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _LAZY_NAMES:
        return getattr(import_module(f"{__name__}.{_LAZY_NAMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
