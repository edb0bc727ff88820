"""Matplotlib figures of dispatch, bills and voltage stability.

Each function draws on `ax` and returns it, or on `axes` if it has several panels.
`power_balance` returns a table instead.
"""

from pypsa_prosumer.plot.balance import power_balance
from pypsa_prosumer.plot.economics import cost_recovery, price_and_demand, winners_and_losers
from pypsa_prosumer.plot.map import network_map
from pypsa_prosumer.plot.sensitivity import sensitivity_map
from pypsa_prosumer.plot.series import compare, dispatch, prosumers
from pypsa_prosumer.plot.stability import eigenvalue, margin, participation, pv_curves, qv_curve

__all__ = [
    "compare",
    "cost_recovery",
    "dispatch",
    "eigenvalue",
    "margin",
    "network_map",
    "participation",
    "power_balance",
    "price_and_demand",
    "prosumers",
    "pv_curves",
    "qv_curve",
    "sensitivity_map",
    "winners_and_losers",
]
