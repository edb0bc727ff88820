"""The arrays that the kernel works on, and the meaning of their columns.

A *state* has a row for each bus and a last row for the island as a whole. A tangent has the same
shape and holds the rates of change of a state.
"""

from typing import Any, NamedTuple

import numpy as np

from pypsa_prosumer.grid.points import Array

# Columns of `System.bus`. A bus injects P + λ·DP + σ·WEIGHT, and Q + λ·DQ plus what its voltage
# control gives. It has such control if Q_MAX > Q_MIN. A PINNED bus keeps START_ANGLE.
P, Q, DP, DQ, WEIGHT, V_SET, Q_MIN, Q_MAX, PINNED, START_ANGLE = range(10)
BUS_COLUMNS = 10

# Columns of a state, and of its last row. INDEX counts the Jacobian's negative pivots.
ANGLE, MAGNITUDE, CONTROL_Q, MODE = range(4)
LAMBDA, SIGMA, INDEX = range(3)

# A bus's MODE. One without voltage control stays AT_MAX.
AT_MIN, HOLDING, AT_MAX = -1.0, 0.0, 1.0

# These codes are passed as arguments. As Python integers, numba would compile once for each value.
_CODES: Any = np.arange(-1, 4, dtype=np.int64)
NO_BUS, AT_LAMBDA, AT_LIMIT, ON_PLANE, FIRST_GUESS = _CODES
KEEP_MODES, SWITCH, NEVER_RELEASE = _CODES[1:4]

STOP_REASONS = ("nose", "limit_induced", "outage_unsolvable", "diverged", "stalled", "no_growth")
NOSE, LIMIT_INDUCED, UNSOLVABLE, DIVERGED, STALLED, UNBOUNDED, ARRIVED = range(7)


class System(NamedTuple):
    """One island at one operating point, with room to work. Buses are in elimination order."""

    # The admittance matrix by rows, each with its diagonal first.
    row_start: Array
    column: Array
    y: Array
    # The factors are 2-by-2 blocks: the diagonal, then an upper and a lower block for each edge.
    block: Array  # of each entry of `y`
    edge_start: Array
    edge_end: Array
    updated: Array  # the block that each pair of a bus's edges updates
    bus: Array
    shared: int  # the pinned bus if the slack is distributed, else -1
    q_scale: float  # a typical admittance, to compare reactive power with voltage
    phasor: Array
    flow: Array  # V_i · conj(y_ij · V_j)
    power: Array
    factors: Array
    sides: Array  # by bus: three right-hand sides for its P row, then three for its Q row
    tangent: Array
    next_tangent: Array
    anchor: Array
    peak: Array
    saved_state: Array
    saved_bus: Array


class Outages(NamedTuple):
    """Changes to a `System`: new entries of `y`, or a new row of `bus`."""

    start: Array
    position: Array
    y: Array
    bus: Array  # -1 for a branch
    row: Array
