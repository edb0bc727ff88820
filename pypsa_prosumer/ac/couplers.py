"""Branches with almost no impedance, such as bus couplers and closed breakers."""

import numpy as np

from pypsa_prosumer.ac.points import Array

# Per unit on 100 MVA. At 380 kV this is 50 m of line.
COUPLER_Z = 1e-5
# runpp does not merge two buses across a switch of this impedance, which is otherwise negligible.
TIE_Z = 1e-7
_SHARE = 1e-6


def is_ordinary(size: Array, base_mva: float) -> Array:
    """Return which impedances are not those of couplers, in per unit or beside the long lines."""
    ordinary = size > COUPLER_Z * base_mva / 100
    if ordinary.any():  # At low voltage, even a coupler is large in per unit.
        ordinary &= size > 1e-3 * np.quantile(size[ordinary], 0.9, method="higher")
    return ordinary


def solvable(z: Array, base_mva: float) -> Array:
    """Return the impedances, with none below a millionth of the typical one.

    A smaller one would let rounding errors swamp the power flow. Merging a coupler's buses would be
    exact, but its outage, which splits the busbar, could then not be studied.
    """
    size = np.abs(z)
    ordinary = size[is_ordinary(size, base_mva)]
    if not len(ordinary):
        ordinary = np.append(size[size > 0], COUPLER_Z * base_mva / 100)
    least = _SHARE * np.median(ordinary)
    return np.where(size < least, 1j * least, z)
