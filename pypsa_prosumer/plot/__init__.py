"""Matplotlib figures of dispatch and voltage stability.

Each function draws on `ax` and returns it, except `power_balance`, which returns a table.
"""

from pypsa_prosumer.plot.balance import power_balance
from pypsa_prosumer.plot.map import network_map
from pypsa_prosumer.plot.sensitivity import sensitivity_map
from pypsa_prosumer.plot.series import compare, dispatch, prosumers
from pypsa_prosumer.plot.stability import eigenvalue, margin, participation, pv_curves, qv_curve

__all__ = [
    "compare",
    "dispatch",
    "eigenvalue",
    "margin",
    "network_map",
    "participation",
    "power_balance",
    "prosumers",
    "pv_curves",
    "qv_curve",
    "sensitivity_map",
]
