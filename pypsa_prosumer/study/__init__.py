"""The NEM study, and the same chain for any network: run it, resume it and read its results."""

from pypsa_prosumer.study.own_network import run_network
from pypsa_prosumer.study.results import Study, open_study
from pypsa_prosumer.study.runner import run_study

__all__ = ["Study", "open_study", "run_network", "run_study"]
