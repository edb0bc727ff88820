"""The order and the colours of the carriers in a stack."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import pandas as pd
from matplotlib.colors import is_color_like

from pypsa_prosumer.component.carriers import is_shedding

# Default colours, by a part of the carrier's name, from the bottom of the stack to its top.
_USUAL = {
    "nuclear": "#c0569a",
    "brown coal": "#8c613c",
    "lignite": "#8c613c",
    "coal": "#4d4d4d",
    "hydro": "#3b78b5",
    "ccgt": "#e07b39",
    "ocgt": "#b8342c",
    "gas": "#e07b39",
    "wind": "#6fb7a0",
    "solar": "#f2c230",
    "load shedding": "#e6007e",
}
_SPARE = (
    *("#7a9e3f", "#9ecae1", "#c49c94", "#17becf", "#bdbdbd", "#f7b6d2", "#393b79"),
    *("#bcbd22", "#005a32", "#fdae6b", "#843c39", "#c7e9c0", "#7b4173", "#8c6d31"),
)


def stack_colors(carriers: list[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Return a colour for each carrier, in stacking order. Those in `given` take precedence."""
    kinds = {carrier: _kind(carrier) for carrier in carriers}
    colors: dict[str, Any] = {}
    spare = cycle(_SPARE)
    for carrier in sorted(carriers, key=lambda carrier: ["", *_USUAL].index(kinds[carrier])):
        usual = _USUAL.get(kinds[carrier])
        if is_color_like(given.get(carrier)):
            colors[carrier] = given[carrier]
        else:
            colors[carrier] = usual if usual and usual not in colors.values() else next(spare)
    return colors


def _kind(carrier: str) -> str:
    if is_shedding(pd.Series([carrier]))[0]:
        return "load shedding"
    name = carrier.lower().replace("_", " ").replace("hydrogen", "")
    return next((kind for kind in _USUAL if kind in name), "")
