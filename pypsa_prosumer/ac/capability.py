"""The reactive range of generators, by carrier and by output."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.component.carriers import is_wind_or_solar
from pypsa_prosumer.errors import InputError

Capability = Mapping[str, Any] | None
META_KEY = "reactive_capability"

# Points (p, q_min, q_max) per unit of the running capacity.
# Power factor 0.8 at full output.
SYNCHRONOUS = ((0.0, -0.75, 0.75),)
# Power factor 0.95 at full output, cut off by the current limit of a converter rated at p_nom.
CONVERTER = ((0.0, -0.33, 0.33), (0.94, -0.33, 0.33), (0.98, -0.2, 0.2), (1.0, 0.0, 0.0))
COMPENSATOR = ((0.0, -1.0, 1.0),)


def checked_curve(points: Any, name: str) -> Array:
    """Return a capability curve as an array, or raise an `InputError` if it is not valid."""
    try:
        curve = np.array(points, float, ndmin=2)
    except (TypeError, ValueError):
        curve = np.empty(0)
    if curve.shape[1:] != (3,) or not len(curve) or not np.isfinite(curve).all():
        raise InputError(f"{name} is {points!r}. Give rows of three numbers: p, q_min, q_max.")
    if (np.diff(curve[:, 0]) <= 0).any() or (curve[:, 1] > curve[:, 2]).any():
        raise InputError(
            f"{name} is {points!r}. Let p rise from row to row, with q_min at most q_max."
        )
    return curve


def reactive_range(
    n: pypsa.Network, carrier: pd.Series, output_pu: Array, capability: Capability
) -> tuple[Array, Array]:
    """Return the least and the most reactive power per unit, for snapshots by generators."""
    if not isinstance(capability, Mapping | None):
        raise InputError("capability must map each carrier to its rows of (p, q_min, q_max).")
    known = {*n.c.generators.static["carrier"], *n.c.carriers.static.index}
    for name in capability or {}:
        if name not in known:
            raise InputError(
                f"capability has a curve for {name!r}, which is no carrier of the network. "
                f"Choose from {', '.join(sorted(map(repr, known)))}."
            )
    curves = {**n.meta.get(META_KEY, {}), **(capability or {})}
    low, high = np.empty((2, *output_pu.shape))
    converter = is_wind_or_solar(carrier)
    for name in carrier.unique():
        members = (carrier == name).to_numpy()
        default: Any = CONVERTER if converter[members][0] else SYNCHRONOUS
        if str(name).upper() in ("SVC", "STATCOM"):
            default = COMPENSATOR
        curve = checked_curve(curves.get(name, default), f"The capability curve of {name!r}")
        low[:, members] = np.interp(output_pu[:, members], curve[:, 0], curve[:, 1])
        high[:, members] = np.interp(output_pu[:, members], curve[:, 0], curve[:, 2])
    return low, high
