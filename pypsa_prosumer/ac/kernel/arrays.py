"""The arrays that the kernel works on, and the meaning of their columns.

A *state* has a row for each bus and a last row for the island as a whole. A tangent has the same
shape and holds the rates of change of a state.
"""

from typing import Any, NamedTuple

import numpy as np

from pypsa_prosumer.ac.kernel.references import by_reference
from pypsa_prosumer.ac.points import Array

# Columns of `System.bus`. A bus injects P + λ·DP + σ·WEIGHT, and Q + λ·DQ plus what its voltage
# control gives. It has such control if Q_MAX > Q_MIN. A PINNED bus keeps START_ANGLE. A curve stops
# where a voltage falls to V_FLOOR or rises to V_CEILING, unless that is 0. LOAD only serves to
# measure how far a collapse reaches.
P, Q, DP, DQ, WEIGHT, V_SET, Q_MIN, Q_MAX, PINNED, START_ANGLE, V_FLOOR, V_CEILING, LOAD = range(13)
PLAIN_COLUMNS = 13
# Only where injections depend on voltage: four columns each for the parts of P, Q, DP and DQ that
# go with V and with V², and the rating of the inverters that follow `System.volt_var`.
BY_V, BY_SQUARE, INVERTER, ALL_COLUMNS = 13, 17, 21, 22

# Columns of `System.ratings`, which has a row for each rated end of a branch. The current there is
# Y_NEAR · V[NEAR] + Y_FAR · V[FAR], as a share of the rating. Each Y is a real and an imaginary
# column. ELEMENT is the line or transformer that the branch belongs to.
NEAR, FAR, ELEMENT, Y_NEAR, Y_FAR, RATING_COLUMNS = 0, 1, 2, 3, 5, 7

# `System.wanted` has the injections at a state in P and Q, and their rates by λ and σ in DP, DQ and
# WEIGHT. These two are their rates by a relative change of voltage.
P_SLOPE, Q_SLOPE = 5, 6

# Columns of `System.units`. At bus PLACE, a unit adds λ·GROWTH + σ·PART to its output, up to ROOM.
# The others make up for those that are FULL, each by its SHARE. LEFT is the room left at a state.
PLACE, ROOM, GROWTH, PART, SHARE, FULL, LEFT, LEFT_BY_LAMBDA, LEFT_BY_SIGMA = range(9)
UNIT_COLUMNS = 9

# Columns of a state, and of its last row. INDEX counts the Jacobian's negative pivots.
ANGLE, MAGNITUDE, CONTROL_Q, MODE = range(4)
LAMBDA, SIGMA, INDEX = range(3)

# Entries of `System.notes`. The last curve ended at EVENT, or -1; its voltage fell fastest at the
# bus CENTRE, and nearly as fast at buses with the load EXTENT. LAST_UNIT is the last to fill up.
# ELEMENT_OUT is out of service, or -1. While UNCHECKED, no voltage limit, rating or capacity holds.
EVENT, CENTRE, EXTENT, LAST_UNIT, ELEMENT_OUT, UNCHECKED = range(6)

# A bus's MODE. One without voltage control stays AT_MAX.
AT_MIN, HOLDING, AT_MAX = -1.0, 0.0, 1.0

# These codes are passed as arguments. As Python integers, numba would compile once for each value.
_CODES: Any = np.arange(-1, 4, dtype=np.int64)
NO_EVENT, AT_LAMBDA, AT_EVENT, ON_PLANE, FIRST_GUESS = _CODES
KEEP_MODES, SWITCH, NEVER_RELEASE = _CODES[1:4]

STOP_REASONS = (
    "nose",
    "limit_induced",
    "outage_unsolvable",
    "diverged",
    "stalled",
    "no_growth",
    "voltage_limit",
    "capacity_limit",
    "thermal_limit",
)
NOSE, LIMIT_INDUCED, UNSOLVABLE, DIVERGED, STALLED, UNBOUNDED = range(6)
VOLTAGE_LIMIT, CAPACITY_LIMIT, THERMAL_LIMIT, ARRIVED = range(6, 10)


@by_reference
class System(NamedTuple):
    """One island at one operating point, with room to work. Buses are in elimination order."""

    every: Array  # bus
    # The admittance matrix by rows, each with its diagonal first.
    row_start: Array
    column: Array
    y: Array
    # The factors are 2-by-2 blocks: the diagonal, then an upper and a lower block for each edge.
    block: Array  # of each entry of `y`
    edge_start: Array
    edge_end: Array
    pair_start: Array
    updated: Array  # the block that each pair of a bus's edges updates
    bus: Array
    units: Array  # empty unless their capacity is a limit
    ratings: Array  # empty unless they are a limit
    volt_var: Array  # corners by (voltage, change of slope)
    shared: int  # the pinned bus if the slack is distributed, else -1
    q_scale: float  # a typical admittance, to compare reactive power with voltage
    phasor: Array
    flow: Array  # V_i · conj(y_ij · V_j)
    power: Array
    wanted: Array
    factors: Array
    sides: Array  # by bus: three right-hand sides for its P row, then three for its Q row
    tangent: Array
    next_tangent: Array
    step: Array  # a Newton step, at the two buses of a branch that is reaching its rating
    anchor: Array
    peak: Array  # the highest point of the last curve
    peak_tangent: Array
    notes: Array


@by_reference
class Outages(NamedTuple):
    """Changes to a `System`: new entries of `y`, or a new row of `bus` and of `units`."""

    start: Array
    position: Array
    owner: Array  # the bus in whose row each position is
    y: Array
    element: Array  # the line or transformer of which no circuit is left, or -1
    bus: Array  # -1 for a branch
    row: Array
    unit: Array  # -1 for none
    unit_row: Array
