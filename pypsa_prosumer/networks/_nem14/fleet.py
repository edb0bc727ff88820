"""The power stations and the wind and solar farms of one scenario of `nem14`."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.networks._nem14.grid import published

_COAL = ("black coal", "brown coal")


def station_table(assumptions: Mapping[str, Any], scenario: str) -> pd.DataFrame:
    """Return each station as one committable generator, with its costs for all of its units."""
    stations = pd.DataFrame.from_dict(assumptions["stations"], orient="index")
    kinds = pd.DataFrame.from_dict(assumptions["carriers"], orient="index")
    table = stations.join(kinds, on="carrier").join(published("generators")[["bus", "control"]])

    coal = table["carrier"].isin(_COAL)
    table.loc[coal, "units"] = _units_kept(
        table.loc[coal], assumptions["scenarios"][scenario]["coal"]
    )
    table = table[table["units"] > 0].copy()

    table["p_nom"] = table["units"] * table.pop("unit_size")
    for cost in ("stand_by_cost", "start_up_cost", "shut_down_cost"):
        table[cost] = table[cost] * table["p_nom"]
    on = table.pop("initially_on")
    return table.assign(
        committable=True,
        ramp_limit_start_up=np.maximum(table["p_min_pu"], table["ramp_limit_up"]),
        ramp_limit_shut_down=np.maximum(table["p_min_pu"], table["ramp_limit_down"]),
        up_time_before=table["min_up_time"].clip(lower=1) * on,
        down_time_before=table["min_down_time"].clip(lower=1) * ~on,
    )


def _units_kept(coal: pd.DataFrame, target: float) -> np.ndarray:
    """Round each station's share of `target` up or down, so that the total comes closest."""
    units, size = coal["units"].to_numpy(), coal["unit_size"].to_numpy()
    if target >= units @ size:
        return units
    fair = units * target / (units @ size)
    choices = np.floor(fair) + np.array(list(product((0, 1), repeat=len(units))))
    # Unit sizes are rounded, so totals within 10 MW count as equal and the more even one wins.
    miss = np.abs(choices @ size - target)
    uneven = np.where(miss <= miss.min() + 10, (choices - fair) ** 2 @ size, np.inf)
    return choices[uneven.argmin()].astype(int)


def farm_table(assumptions: Mapping[str, Any], scenario: str, carrier: str) -> pd.DataFrame:
    """Return the farms of `carrier` ("wind" or "solar"), with their column in `trace`."""
    farms = pd.DataFrame.from_dict(assumptions[carrier], orient="index")
    unknown = farms.index.difference(published("buses").index)
    if len(unknown):
        raise InputError(
            f"The assumption {carrier}.{unknown[0]} names no bus of nem14. "
            "Use a bus number from 101 to 509 that is in n.buses."
        )
    total = assumptions["scenarios"][scenario][carrier]
    if total and not farms["weight"].any():
        raise InputError(
            f"Every {carrier} farm has weight 0, but scenarios.{scenario}.{carrier} is {total:g} "
            "MW. Give a farm a weight, or set the total to 0."
        )
    farms = farms[farms["weight"] * total > 0]
    table = pd.DataFrame(
        {
            "bus": farms.index,
            "carrier": carrier,
            "control": "PV",
            "p_nom": total * farms["weight"] / farms["weight"].sum(),
            "trace": farms["trace"],
        }
    )
    return table.rename(index=f"{carrier} {{}}".format)
