"""The NEM study, and the same chain for any network: run it, resume it and read its results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pypsa_prosumer.study.own_network import run_network
    from pypsa_prosumer.study.results import Study, open_study
    from pypsa_prosumer.study.runner import run_study

__all__ = ["Study", "open_study", "run_network", "run_study"]

# `networks.nem14` lives in this folder too, and should not have to load the runner.
_HOMES = {
    "Study": "results",
    "open_study": "results",
    "run_network": "own_network",
    "run_study": "runner",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
