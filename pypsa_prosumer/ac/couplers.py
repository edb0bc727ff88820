"""Branches of next to no impedance, such as bus couplers and closed breakers."""

import numpy as np

from pypsa_prosumer.ac.points import Array

# Per unit on 100 MVA. At 380 kV this is 50 m of line.
COUPLER_Z = 1e-5
# A switch of this impedance keeps two buses apart for runpp, and is as good as none.
TIE_Z = 1e-7
_SHARE = 1e-6


def is_ordinary(size: Array, base_mva: float) -> Array:
    """Tell which impedances are neither tiny, nor tiny beside the grid's long lines."""
    ordinary = size > COUPLER_Z * base_mva / 100
    if ordinary.any():  # At low voltage, even a coupler is large in per unit.
        ordinary &= size > 1e-3 * np.quantile(size[ordinary], 0.9, method="higher")
    return ordinary


def solvable(z: Array, base_mva: float) -> Array:
    """Give couplers a millionth of the typical impedance. With less, rounding swamps the rest.

    Merging their buses would be exact, but would lose the outage that splits a busbar.
    """
    size = np.abs(z)
    ordinary = size[is_ordinary(size, base_mva)]
    if not len(ordinary):
        ordinary = np.append(size[size > 0], COUPLER_Z * base_mva / 100)
    least = _SHARE * np.median(ordinary)
    return np.where(size < least, 1j * least, z)
