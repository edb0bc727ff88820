"""The AC side of `nem14`: voltage set-points that follow demand, taps, shunts and Mvar ranges."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.ac.capability import META_KEY, checked_curve
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import InputError


def add_voltage_schedule(n: pypsa.Network, assumptions: Mapping[str, Any]) -> None:
    """Apply the `voltage` section of the assumptions to a network that `nem14` built.

    The step-up transformers are radial, so none of this changes the dispatch. It may be applied
    again, with other assumptions, to a network that is already solved.
    """
    voltage = assumptions["voltage"]
    _check(voltage)
    generators = n.c.generators.static
    carrier, bus = generators["carrier"], generators["bus"]
    stations = bus[carrier.isin(list(assumptions["carriers"]))]

    q = float(np.tan(np.arccos(voltage["power_factor"])))
    curves = {name: [[0.0, -q, q]] for name in assumptions["carriers"]}
    for name in ("wind", "solar"):
        curve = checked_curve(voltage[f"{name}_curve"], f"The assumption voltage.{name}_curve")
        curve[:, 1:] *= voltage["reactive_scale"]
        curves[name] = curve.tolist()

    levels = dict.fromkeys(bus[carrier.isin(["wind", "solar"])], voltage["farms"])
    levels |= dict.fromkeys(stations, voltage["stations"]) | voltage["svc"]
    demand = n.get_switchable_as_dense("Load", "p_set").sum(axis=1)
    demand += n.get_switchable_as_dense(NAME, "demand").sum(axis=1)
    span = [voltage["demand"]["light"], voltage["demand"]["heavy"]]
    schedule = {at: np.interp(demand, span, [v["light"], v["heavy"]]) for at, v in levels.items()}

    n.c.buses.dynamic["v_mag_pu_set"] = pd.DataFrame(schedule, n.snapshots).rename_axis(
        columns="name"
    )
    transformers = n.c.transformers.static
    # A retired station's transformer too, or its idle terminals would sit far below the rest.
    step_up = transformers["bus0"].map(n.c.buses.static["v_nom"]) < 100
    transformers.loc[step_up, "tap_ratio"] = voltage["step_up_tap"]
    for at, mvar in voltage["shunts"].items():
        n.c.shunt_impedances.static.loc[at, "b"] = mvar / n.c.buses.static.at[at, "v_nom"] ** 2
    n.meta[META_KEY] = curves
    if "assumptions" in n.meta:
        n.meta["assumptions"] = {**n.meta["assumptions"], "voltage": voltage}


def _check(voltage: Mapping[str, Any]) -> None:
    def require(holds: bool, name: str, value: Any, wanted: str) -> None:
        if not holds:
            raise InputError(f"The assumption voltage.{name} is {value!r}. Give {wanted}.")

    demand, factor, scale = (voltage[key] for key in ("demand", "power_factor", "reactive_scale"))
    require(demand["light"] < demand["heavy"], "demand", demand, "a light below its heavy, in MW")
    require(0 < factor <= 1, "power_factor", factor, "a number above 0 and at most 1")
    require(scale >= 0, "reactive_scale", scale, "a number of 0 or more")
    per_unit = {"step_up_tap": voltage["step_up_tap"]}
    groups = {key: voltage[key] for key in ("stations", "farms")}
    for group, levels in (groups | {f"svc.{k}": v for k, v in voltage["svc"].items()}).items():
        per_unit |= {f"{group}.{key}": value for key, value in levels.items()}
    for name, value in per_unit.items():
        require(0.8 <= value <= 1.2, name, value, "a number from 0.8 to 1.2 (per unit)")
