"""Snapshots as AC operating points, their power flow, and the way to and from pandapower."""

from pypsa_prosumer.grid.branches import ac_obstacle
from pypsa_prosumer.grid.converter import to_pandapower

__all__ = ["ac_obstacle", "to_pandapower"]
