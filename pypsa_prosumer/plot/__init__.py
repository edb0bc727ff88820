"""Matplotlib figures. Each takes `ax` and returns it."""

from pypsa_prosumer.plot.balance import power_balance
from pypsa_prosumer.plot.map import network_map
from pypsa_prosumer.plot.series import compare, dispatch, prosumers

__all__ = ["compare", "dispatch", "network_map", "power_balance", "prosumers"]
