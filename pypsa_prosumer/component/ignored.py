"""Inputs that `n.add` stores without complaint, but that the model would not use."""

import re
from collections.abc import Iterator
from difflib import get_close_matches
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import CHARGE, NAME, SIZES, STORE, read_attributes
from pypsa_prosumer.component.arrays import Labels
from pypsa_prosumer.errors import Problem

# Other names for our attributes, in PyPSA and in the trade. They count with `battery_` in front
# as well.
_OF_STORAGE = {
    "efficiency_store": "efficiency round_trip_efficiency charge_efficiency efficiency_charge",
    "efficiency_dispatch": "discharge_efficiency efficiency_discharge",
    "state_of_charge_initial": "e_initial initial_soc soc_initial",
    "cyclic_state_of_charge": "e_cyclic cyclic",
    "state_of_charge_min_pu": "e_min_pu soc_min min_soc soc_min_pu state_of_charge_min",
    "state_of_charge_max_pu": "e_max_pu soc_max max_soc soc_max_pu state_of_charge_max",
    "standing_loss": "self_discharge",
}
_SYNONYMS = {
    NAME: _OF_STORAGE
    | {
        "pv_p_nom": "pv_capacity pv_size pv_nom",
        "pv_p_max_pu": "p_max_pu pv_profile pv_availability",
        "pv_capital_cost": "pv_overnight_cost pv_discount_rate pv_lifetime pv_cost pv_capex",
        "battery_p_nom": "p_nom battery_power",
        "battery_e_nom": "e_nom max_hours battery_capacity battery_size battery_energy",
        "battery_e_nom_min": "battery_p_nom_min",
        "battery_e_nom_max": "battery_p_nom_max",
        "battery_capital_cost": "battery_overnight_cost battery_discount_rate battery_lifetime "
        "battery_cost battery_capex",
        "battery_marginal_cost": "degradation_cost wear_cost",
        "battery_grid_charging": "grid_charging",
        "import_p_nom": "import_limit max_import p_import_max import_p_max import_p_max_pu",
        "export_p_nom": "export_limit max_export p_export_max export_p_max feed_in_limit",
        "import_tariff": "tariff import_price import_cost import_rate retail_price retail_tariff "
        "electricity_price buy_price marginal_cost",
        "export_tariff": "feed_in_tariff feedin_tariff feed_in_price feed_in_rate feed_in "
        "export_price export_rate sell_price",
        "fixed_charge": "supply_charge daily_charge standing_charge fixed_cost",
        "demand_charge": "demand_tariff peak_charge capacity_charge",
        "import_spot_factor": "spot_factor",
    },
    STORE: _OF_STORAGE | {"e_nom": "max_hours capacity", "outflow": "inflow p_set demand"},
    CHARGE: {
        "price": "rate cost tariff marginal_cost demand_charge",
        "window": "hours",
        "period": "billing_period",
        "flow": "direction",
    },
}
# PyPSA's attributes that only describe an asset, and those that matter only for choosing a size.
_DESCRIPTIVE = {"name", "bus", "carrier", "type", "control", "weight"}
_FOR_SIZING = re.compile(r"(capital|overnight|fom)_cost|discount_rate|[pe]_nom_(min|max|mod|set)")
_OPPOSITES = ({"min", "max"}, {"import", "export"}, {"store", "dispatch"})


class _Lookalike(NamedTuple):
    """The attribute that a column seems to stand for, if any, and the value that means nothing."""

    meant: str
    default: Any
    remedy: str


def ignored_inputs(c: Any) -> Iterator[Problem]:
    """Yield such inputs of a component. The user's own extra columns are not among them."""
    yield from _unsupported(c)
    yield from _lookalikes(c)


def hint(component: str, column: str) -> str:
    """Return a sentence that says what to give in place of an unknown attribute, or nothing."""
    found = _lookalike(component, column)
    return f" {found.remedy}." if found else ""


def _unsupported(c: Any) -> Iterator[Problem]:
    """Yield series for what cannot vary, and sizes that nobody chooses."""
    for attr in c.defaults.index[~c.defaults["varying"]]:
        if attr in c.dynamic and not c.dynamic[attr].empty:
            cause = f"{attr} is a series, but it cannot vary in time."
            yield Problem(
                c.name, c.dynamic[attr].columns[0], attr, cause, "Give one value for each."
            )
    for attr in c.static.columns.difference(c.defaults.index, sort=False):
        if str(attr).endswith("_extendable"):
            yield from Labels(c.name, pd.Index([]), c.static.index).problems(
                c.static[attr].isin([True]) & c.static["active"],
                attr,
                c.static[attr],
                "but households choose only the sizes of their PV and batteries.",
                "Remove it, or set the aggregator's pv_p_nom_extendable or "
                "battery_e_nom_extendable.",
            )


def _lookalikes(c: Any) -> Iterator[Problem]:
    """Yield each custom column that looks like an attribute.

    A column is the user's own record if some asset also has the attribute that it resembles.
    """
    series = [attr for attr, values in c.dynamic.items() if not values.empty]
    for attr in pd.Index([*c.static, *series]).difference(c.defaults.index, sort=False):
        if not (found := _lookalike(c.name, str(attr))):
            continue
        if _FOR_SIZING.fullmatch(str(attr)):
            flags = c.static.filter([f"{size}_extendable" for size in SIZES])
            sized = flags.columns[flags.isin([True]).any()]
            if sized.empty:
                continue
            meant = f"{sized[0].partition('_')[0]}_{attr}"
            found = _lookalike(c.name, meant) or found
        given = _is_set(c, attr, found.default) & c.static["active"].isin([True])
        if attr not in series and found.meant not in c.defaults.query("type == 'string'").index:
            given &= pd.to_numeric(c.static[attr], errors="coerce").notna()  # text is a label
        if found.meant:
            has_meant = _is_set(c, found.meant, c.defaults.at[found.meant, "default"])
            given &= not (given & has_meant).any()
        if given.any():
            cause = f"{attr} is not an attribute, and would be ignored."
            remedy = f"{found.remedy}, or rename your own column."
            yield Problem(c.name, given.idxmax(), attr, cause, remedy)


def _is_set(c: Any, attr: Any, default: Any) -> pd.Series:
    """Return which assets have a series, or a static value other than the default."""
    values = c.static.get(attr, pd.Series(np.nan, c.static.index))
    found = values.notna() & ~values.isin([default, ""])
    if attr in c.dynamic and not (series := c.dynamic[attr]).empty:
        found |= c.static.index.isin(series.columns[series.notna().any()])
    return found


@cache
def _lookalike(component: str, column: str) -> _Lookalike | None:
    """Return what a column resembles: a synonym, a name in PyPSA, or a misspelling."""
    name = re.sub(r"[\W_]+", "_", column.strip().lower())
    if name.startswith("mu_") or "_extendable" in name:  # PyPSA's duals, and `_unsupported`
        return None
    own, native = _inputs(component), _native_inputs()
    bare = re.sub("^(pv|battery)_", "", name) if component == NAME else name
    synonyms = {
        k: attr for attr, words in _SYNONYMS.get(component, {}).items() for k in words.split()
    }
    meant = name if name in own else synonyms.get(name, "")
    if not meant and name.startswith("battery_"):
        meant = bare if bare in _OF_STORAGE else synonyms.get(bare, "")
    if not meant and bare not in native and bare not in _DESCRIPTIVE:
        close = get_close_matches(name, list(own), 3, 0.8)
        meant = next((attr for attr in close if not _is_opposite(name, attr)), "")
    default = native.get(bare, np.nan)
    if meant:
        annuity = " (the annuity for the modelled period)" * (meant in SIZES.values())
        return _Lookalike(meant, default, f"Give {meant} instead{annuity}")
    if bare.endswith("fom_cost") and bare != name:
        return _Lookalike("", default, f"Add it to {name.replace('fom', 'capital')}")
    if component != NAME and name in _inputs(NAME) and name not in _DESCRIPTIVE:
        return _Lookalike("", default, f"Set it on the {NAME}")
    if bare in native:
        return _Lookalike("", default, f"A {component} has nothing like it, so remove it")
    return None


def _is_opposite(first: str, second: str) -> bool:
    return any(pair <= set(first.split("_")) ^ set(second.split("_")) for pair in _OPPOSITES)


@cache
def _inputs(component: str) -> tuple[str, ...]:
    table = read_attributes(component)
    return tuple(table.index[table["status"] != "Output"].drop(["name", "sign"], errors="ignore"))


@cache
def _native_inputs() -> dict[str, Any]:
    """Return the inputs of PyPSA's generators and storage, with their defaults."""
    tables = [pypsa.components.types.get(k).defaults for k in ("Store", "StorageUnit", "Generator")]
    inputs = pd.concat(tables).query("status.str.startswith('Input')", engine="python")
    return {k: default for k, default in inputs["default"].items() if k not in _DESCRIPTIVE}  # type: ignore[misc]
