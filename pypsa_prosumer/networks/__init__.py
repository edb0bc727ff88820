"""Ready-made networks and their data."""

from pypsa_prosumer.networks._nem14.assumptions import load_assumptions
from pypsa_prosumer.networks._nem14.fetch import fetch_traces
from pypsa_prosumer.networks._nem14.network import nem14

__all__ = ["fetch_traces", "load_assumptions", "nem14"]
