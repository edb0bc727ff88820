"""Inputs that `n.add` stores without complaint, but that the model would not use."""

from collections.abc import Iterator
from difflib import get_close_matches
from typing import Any

import pandas as pd

from pypsa_prosumer.component.aggregators import NAME, SIZES, STORE
from pypsa_prosumer.component.arrays import Labels
from pypsa_prosumer.errors import Problem

_OF_STORAGE = {
    "efficiency": "efficiency_store",
    "e_initial": "state_of_charge_initial",
    "e_cyclic": "cyclic_state_of_charge",
    "e_min_pu": "state_of_charge_min_pu",
}
_ELSEWHERE_IN_PYPSA = {
    NAME: _OF_STORAGE
    | {"p_nom": "battery_p_nom", "e_nom": "battery_e_nom", "max_hours": "battery_e_nom"}
    | {"p_max_pu": "pv_p_max_pu"},
    STORE: _OF_STORAGE | {"max_hours": "e_nom", "inflow": "outflow", "p_set": "outflow"},
}
_ONLY_FOR_SIZING = [
    *(f"{size}_{end}" for size in SIZES for end in ("min", "max")),
    *SIZES.values(),
    "battery_max_hours",
]


def ignored_inputs(c: Any) -> Iterator[Problem]:
    """Find such inputs of a component. The user's own extra columns are none."""
    yield from _unsupported(c)
    yield from _misspelt(c)


def _unsupported(c: Any) -> Iterator[Problem]:
    """Find series for what cannot vary, and sizes that nobody chooses."""
    for attr in c.defaults.index[~c.defaults["varying"]]:
        if attr in c.dynamic and not c.dynamic[attr].empty:
            cause = f"{attr} is a series, but it cannot vary in time."
            yield Problem(
                c.name, c.dynamic[attr].columns[0], attr, cause, "Give one value for each."
            )
    for attr in c.static.columns.difference(c.defaults.index):
        if str(attr).endswith("_extendable"):
            yield from Labels(c.name, pd.Index([]), c.static.index).problems(
                c.static[attr].isin([True]) & c.static["active"],
                attr,
                c.static[attr],
                "but households choose only the sizes of their PV and batteries.",
                "Remove it, or set the aggregator's pv_p_nom_extendable or "
                "battery_e_nom_extendable.",
            )


def _misspelt(c: Any) -> Iterator[Problem]:
    """Find a custom attribute that stands in for an input which has not been given."""
    series = [attr for attr, values in c.dynamic.items() if not values.empty]
    custom = pd.Index([*c.static, *series]).difference(c.defaults.index)
    if custom.empty:
        return
    inputs = c.defaults[c.defaults["status"] != "Output"].drop(["name", "sign"], errors="ignore")
    if c.name == NAME and not c.static[[f"{s}_extendable" for s in SIZES]].isin([True]).any(
        axis=None
    ):
        inputs = inputs.drop(_ONLY_FOR_SIZING)  # so `capital_cost` stays the user's own
    for attr in custom:
        close = get_close_matches(str(attr).lower(), list(inputs.index), 1, 0.8)
        meant = _ELSEWHERE_IN_PYPSA.get(c.name, {}).get(attr, close[0] if close else "")
        # The first are PyPSA's own duals, and the second are dealt with above.
        if (
            not meant
            or meant in series
            or str(attr).startswith("mu_")
            or "_extendable" in str(attr)
        ):
            continue
        given = c.dynamic[attr].notna().any() if attr in series else c.static[attr].notna()
        unset = c.static[meant].isna() | (c.static[meant] == inputs.at[meant, "default"])
        if given.any() and unset.all():
            yield Problem(
                c.name,
                given.idxmax(),
                attr,
                f"{attr} is not an attribute, and would be ignored.",
                f"Give {meant} instead, or rename your own column.",
            )
