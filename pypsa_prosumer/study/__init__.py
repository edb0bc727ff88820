"""Run, resume and read the NEM study, or the same analysis of a network of your own."""

from pypsa_prosumer.study.own_network import run_network
from pypsa_prosumer.study.results import Study, open_study
from pypsa_prosumer.study.runner import run_study

__all__ = ["Study", "open_study", "run_network", "run_study"]
