"""Ready-made networks and their data."""

from pypsa_prosumer.study.assumptions import load_assumptions
from pypsa_prosumer.study.fetch import fetch_traces
from pypsa_prosumer.study.nem14 import nem14

__all__ = ["fetch_traces", "load_assumptions", "nem14"]
