"""AC operating points as arrays, read from a PyPSA network or a pandapower net."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Array = NDArray[Any]

# What an injection does as the system is loaded. A transfer grows only when everything does.
LOAD, GENERATION, TRANSFER, FIXED = "load", "generation", "transfer", "fixed"


@dataclass(frozen=True)
class Grid:
    """Buses and branches, in per unit of `base_mva`.

    The power flow works on *nodes*. Buses joined by a closed switch share one, and the star point
    of a three-winding transformer is a node without a bus.
    """

    buses: pd.DataFrame  # by name: node, region, v_nom (kV)
    elements: pd.DataFrame  # what can go out: table, key, name, circuits
    element: Array  # of each branch, or -1
    ends: Array  # branches by 2 nodes
    y: Array  # branches by (y00, y01, y10, y11), without the phase shift
    max_current: Array  # branches by 2 ends: the rating of all circuits, or infinity
    shunt: Array  # by node
    base_mva: float


@dataclass(frozen=True)
class OperatingPoints:
    """A grid and its injections in MW and Mvar. Every array has a row for each snapshot."""

    grid: Grid
    # table, key, name, node, role, and behind_meter: whether it includes PV or storage of homes
    injections: pd.DataFrame
    p: Array
    q: Array  # 0 for an injection that controls voltage
    demand: Array  # of an injection that is `behind_meter`: the part of `p` that is demand, <= 0
    pv: Array  # the part of `p` that is the output of rooftop PV
    controls: Array
    q_min: Array
    q_max: Array
    weight: Array  # in a distributed slack
    units: Array  # how many are running
    v_set: Array  # by node
    slack_angle: Array  # by node; NaN except at slack nodes
    shift: Array  # by branch, in radians
    # The most that each running unit or external grid can give. None or infinity is no limit.
    p_max: Array | None = None
    # Snapshots by injections by (P by V, P by V², Q by V, Q by V²): the shares of `p` and `q`,
    # which hold at 1 pu, that are constant current and impedance. None is constant power.
    voltage_shares: Array | None = None
    # MVA of the prosumers' inverters within each injection, for their volt-var response.
    inverter: Array | None = None

    def behind_meter(self, grow: str) -> Array:
        """Return which injections have a part that stays as it is when load grows by this rule."""
        return self.injections["behind_meter"].to_numpy(bool) & (grow == "demand")

    def take(self, rows: slice | Array) -> Self:
        """Return some of the snapshots."""
        arrays: dict[str, Any] = {
            name: value[rows] for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **arrays)


def islands_of(nodes: int, ends: Array) -> Array:
    """Return the number of each node's island."""
    graph = sparse.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(nodes, nodes))
    return connected_components(graph, directed=False)[1]


def two_ports(series: Array, shunt: Array, tap0: Array, tap1: Array) -> Array:
    """Return the admittances of pi sections that have an ideal transformer at each end."""
    own, mutual = series + shunt / 2, -series / (tap0 * tap1)
    return np.column_stack([own / tap0**2, mutual, mutual, own / tap1**2])
