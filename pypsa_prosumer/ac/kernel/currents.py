"""The current at the end of a rated branch, as a share of its rating."""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, MAGNITUDE, System
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inner


@entry
def current_parts(s: System, x: Array, end: int) -> tuple[complex, complex]:
    """Return the currents that the near and the far voltage drive, at the near bus's angle."""
    i, j, row = int(s.ratings[end, a.NEAR]), int(s.ratings[end, a.FAR]), s.ratings[end]
    across = x[j, ANGLE] - x[i, ANGLE]
    far_voltage = x[j, MAGNITUDE] * complex(math.cos(across), math.sin(across))
    near = complex(row[a.Y_NEAR], row[a.Y_NEAR + 1]) * x[i, MAGNITUDE]
    return near, complex(row[a.Y_FAR], row[a.Y_FAR + 1]) * far_voltage


@inner
def current_and_change(s: System, x: Array, end: int, change: Array) -> tuple[complex, complex]:
    """Return the current at `x`, and its linear change if the state changes by `change`."""
    i, j = int(s.ratings[end, a.NEAR]), int(s.ratings[end, a.FAR])
    near, far = current_parts(s, x, end)
    far_change = complex(
        change[j, MAGNITUDE] / x[j, MAGNITUDE], change[j, ANGLE] - change[i, ANGLE]
    )
    return near + far, near * (change[i, MAGNITUDE] / x[i, MAGNITUDE]) + far * far_change
