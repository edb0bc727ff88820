"""Checks of the aggregators' inputs."""

from collections.abc import Callable
from difflib import get_close_matches
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.aggregators import BEHAVIOURS, NAME, aggregators
from pypsa_prosumer.errors import InputError

Table: TypeAlias = pd.Series | pd.DataFrame
Rule = tuple[Callable[[Any], Any], str]

_SIZE: Rule = (lambda x: np.isfinite(x) & (x >= 0), "a finite number of at least 0")
_FINITE: Rule = (np.isfinite, "a finite number")
_FACTOR: Rule = (lambda x: (x > 0) & (x <= 1), "above 0 and at most 1 (per unit, not per cent)")
_SHARE: Rule = (lambda x: (x >= 0) & (x <= 1), "from 0 to 1 (per unit, not per cent)")
_RULES: dict[str, Rule] = {
    "sign": (lambda x: x == -1, "-1"),
    "demand": _SIZE,
    "power_factor": _FACTOR,
    "pv_p_nom": _SIZE,
    # Cool, bright hours can exceed the rating a little; more is a mistake of units.
    "pv_p_max_pu": (lambda x: (x >= 0) & (x <= 1.5), "from 0 to 1.5 (per unit, not per cent)"),
    "battery_p_nom": _SIZE,
    "battery_e_nom": _SIZE,
    "battery_p_max_pu": _SIZE,
    "battery_p_min_pu": (lambda x: np.isfinite(x) & (x <= 0), "a finite number of at most 0"),
    "state_of_charge_min_pu": _SHARE,
    "state_of_charge_initial": _SIZE,
    "efficiency_store": _FACTOR,
    "efficiency_dispatch": _FACTOR,
    "standing_loss": (lambda x: (x >= 0) & (x < 1), "at least 0 and below 1 (per unit)"),
    "export_p_nom": (lambda x: x >= 0, "at least 0, or inf for no limit"),
    "import_tariff": _FINITE,
    "export_tariff": _FINITE,
    "import_slack_pu": _SIZE,
}
_ELSEWHERE_IN_PYPSA = {
    "p_nom": "battery_p_nom",
    "e_nom": "battery_e_nom",
    "max_hours": "battery_e_nom",
    "p_max_pu": "pv_p_max_pu",
    "efficiency": "efficiency_store",
    "e_initial": "state_of_charge_initial",
    "e_cyclic": "cyclic_state_of_charge",
}


def refuse_where(bad: Any, attr: str, values: Table, fault: str) -> None:
    """Raise an `InputError` that names the first place at which `bad` holds."""
    bad = np.asarray(bad, bool)
    if not bad.any():
        return
    place = tuple(np.argwhere(bad)[0])
    names = values.columns if isinstance(values, pd.DataFrame) else values.index
    when = f" at snapshot {values.index[place[0]]}" if values.ndim == 2 else ""
    value = values.to_numpy()[place]
    shown = f"{value:.6g}" if isinstance(value, float) else repr(np.asarray(value).item())
    others = int(np.atleast_2d(bad).any(axis=0).sum()) - 1
    more = f" The same holds for {others} more." if others else ""
    raise InputError(f"{NAME} {names[place[-1]]!r}: {attr} is {shown}{when}, {fault}{more}")


def refuse_missing(missing: pd.Index) -> None:
    """Refuse a solve that would leave out the named aggregators."""
    if not missing.empty:
        raise InputError(
            f"{NAME} {missing[0]!r} is not in the model, and a solve would leave out its demand. "
            "Pass extra_functionality=pypsa_prosumer.extra_functionality, or call "
            "pypsa_prosumer.extra_functionality(n, snapshots) in your own hook."
        )


def read_flags(static: pd.DataFrame, defaults: pd.DataFrame) -> pd.DataFrame:
    """Return a table with True or False in its boolean columns. To PyPSA, any text is True."""
    meanings = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
    for attr in static.columns.intersection(defaults.index[defaults["type"] == "boolean"]):
        given = static[attr]
        if given.dtype != bool:
            text = given.astype(object).where(given.notna(), "").astype(str).str.strip().str.lower()
            flags = text.map(meanings | {"": defaults.at[attr, "default"]})
            refuse_where(flags.isna(), attr, given, "but must be True or False.")
            static = static.assign(**{attr: flags.astype(bool)})
    return static


def check_inputs(
    n: pypsa.Network, static: pd.DataFrame, snapshots: pd.Index, active: Any
) -> dict[str, Table]:
    """Check the aggregators in `static` and return their inputs by attribute.

    Attributes that may vary come as tables of snapshots by aggregators, the others as Series.
    Series are checked only where `active`.
    """
    c = aggregators(n)
    _check_weightings(n.snapshot_weightings["stores"].loc[snapshots])
    _check_unsupported(c, static)
    _check_spelling(c)
    refuse_where(
        ~static["bus"].isin(n.c.buses.names),
        "bus",
        static["bus"],
        "which is not a bus of the network. Add the bus or correct the name.",
    )
    refuse_where(
        ~static["behaviour"].isin(BEHAVIOURS),
        "behaviour",
        static["behaviour"],
        f"but must be one of {', '.join(map(repr, BEHAVIOURS))}.",
    )
    table: dict[str, Table] = {"behaviour": static["behaviour"]}
    for attr in ("pv_curtailable", "cyclic_state_of_charge"):
        table[attr] = static[attr]
        bad = ~static[attr].isin([True, False])
        refuse_where(bad, attr, static[attr], "but must be True or False.")

    for attr, (allowed, wanted) in _RULES.items():
        varying = c.defaults.at[attr, "varying"]
        given = (
            n.get_switchable_as_dense(NAME, attr, snapshots)[static.index]
            if varying
            else static[attr]
        )
        table[attr] = values = _as_numbers(given)
        bad = ~allowed(values.to_numpy()) & (active if varying else True)
        refuse_where(bad, attr, given, f"but must be {wanted}. Correct the value.")

    _check_combinations(table, active)
    return table


def _check_unsupported(c: Any, static: pd.DataFrame) -> None:
    """Refuse what `n.add` stores without complaint, but the model would not use."""
    for attr in c.defaults.index[~c.defaults["varying"]]:
        if attr in c.dynamic and not c.dynamic[attr].empty:
            raise InputError(
                f"{NAME} {c.dynamic[attr].columns[0]!r}: {attr} is a series, but it cannot vary "
                "in time. Give one value for each aggregator."
            )
    for attr in static.filter(regex="_extendable$"):
        refuse_where(
            static[attr].isin([True]),
            attr,
            static[attr],
            "but the operator does not choose what households buy, so sizes are inputs. Remove "
            "it, and let the fleet grow by aggregators with a later build_year.",
        )


def _check_spelling(c: Any) -> None:
    """Refuse a custom attribute that stands in for an input which has not been given."""
    inputs = c.defaults[c.defaults["status"] != "Output"].drop(["name", "sign"])
    series = [attr for attr, values in c.dynamic.items() if not values.empty]
    for attr in pd.Index([*c.static, *series]).difference(c.defaults.index):
        close = get_close_matches(str(attr).lower(), list(inputs.index), 1, 0.8)
        meant = _ELSEWHERE_IN_PYPSA.get(attr, close[0] if close else "")
        if not meant or meant in series or str(attr).startswith("mu_"):  # PyPSA's own duals
            continue
        given = c.dynamic[attr].notna().any() if attr in series else c.static[attr].notna()
        unset = c.static[meant].isna() | (c.static[meant] == inputs.at[meant, "default"])
        if given.any() and unset.all():
            raise InputError(
                f"{NAME} {given.idxmax()!r}: {attr} is not an attribute, and would be ignored. "
                f"Give {meant} instead, or rename your own column."
            )


def _as_numbers(given: Table) -> Table:
    """Return floats, with NaN for what is no number, so that the rules name it."""
    try:
        return given.astype(float)
    except (TypeError, ValueError):
        return given.apply(pd.to_numeric, errors="coerce").astype(float)


def _check_weightings(hours: pd.Series) -> None:
    bad = ~(np.isfinite(hours) & (hours > 0))
    if bad.any():
        raise InputError(
            f"n.snapshot_weightings.stores is {hours[bad].iloc[0]} at snapshot "
            f"{hours.index[bad][0]}, but a {NAME} takes it as the snapshot's length in hours. "
            "Set it to a positive number."
        )


def _check_combinations(table: dict[str, Table], active: Any) -> None:
    initial, capacity = table["state_of_charge_initial"], table["battery_e_nom"]
    refuse_where(
        (initial > capacity * (1 + 1e-9)) & ~table["cyclic_state_of_charge"].astype(bool),
        "state_of_charge_initial",
        initial,
        "which is above battery_e_nom. Lower it (it is in MWh) or enlarge the battery.",
    )
    pays_more = table["export_tariff"] > table["import_tariff"]
    refuse_where(
        pays_more & (table["export_p_nom"] > 0) & active,
        "export_tariff",
        table["export_tariff"],
        "which is above import_tariff, so importing in order to export would pay. "
        "Lower export_tariff or set export_p_nom to 0.",
    )
