"""Snapshots as AC operating points, their power flow, and conversion to and from other programs."""

from pypsa_prosumer.ac.converter import to_pandapower
from pypsa_prosumer.ac.export import export_snapshot
from pypsa_prosumer.ac.from_pypsa import ac_obstacle, ac_problems

__all__ = ["ac_obstacle", "ac_problems", "export_snapshot", "to_pandapower"]
