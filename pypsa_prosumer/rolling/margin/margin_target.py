"""The voltage stability margin that a rolling horizon is to keep, checked before it starts."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, is_number, require_number

MARGIN_PRICE = 1000.0
# These options of `assess_stability` only add columns, which nothing here reads.
_UNUSED = ("more_patterns", "participation", "ranking", "progress")


@dataclass(frozen=True)
class Target:
    """The margin in MW for each of `n.snapshots`, its price, and how it is assessed."""

    mw: Array
    price: float
    stability: dict[str, Any]


def read_target(n: pypsa.Network, rows: range, mw: Any, price: Any, stability: Any) -> Target:
    """Return the target for the snapshots at `rows`, or raise an `InputError` if it is invalid."""
    from pypsa_prosumer.rolling.margin.trial_reader import try_options  # loads numba

    price = require_number(price, "margin_price", POSITIVE)
    if not isinstance(stability, Mapping | None):
        raise InputError(
            f"stability is {stability!r}. Give a dict of options of assess_stability, such as "
            "{'v_min': 0.9}."
        )
    options = {name: value for name, value in (stability or {}).items() if name not in _UNUSED}
    for name, value in options.items():
        if isinstance(value, Iterator):  # it is read once for each model
            options[name] = list(value)
    target = Target(_by_snapshot(n, rows, mw), price, options)
    refuse(_network_problems(n))
    try_options(n, rows, options)
    return target


def _by_snapshot(n: pypsa.Network, rows: range, given: Any) -> Array:
    values, wanted = np.full(len(n.snapshots), np.nan), n.snapshots[rows.start : rows.stop]
    if is_number(given):
        return np.full(len(values), require_number(given, "min_margin_mw", NON_NEGATIVE))
    if isinstance(given, pd.Series):
        if given.index.has_duplicates:
            twice = given.index[given.index.duplicated()][0]
            raise InputError(f"min_margin_mw has snapshot {twice} twice. Give each once.")
        found = given.index.to_flat_index().get_indexer(wanted.to_flat_index())
        if (found < 0).any():
            raise InputError(
                f"min_margin_mw has no value for snapshot {wanted[found.argmin()]}. Index it by "
                "n.snapshots, and cover those that the windows look ahead to."
            )
        given = given.iloc[found]
    listed = np.asarray(given, object)
    if listed.ndim != 1 or not all(is_number(v) or v is None or v is pd.NA for v in listed):
        raise InputError(
            "min_margin_mw must be a number of MW, or a Series of them indexed by n.snapshots, "
            f"but is {repr(given) if listed.ndim == 0 else 'a collection of something else'}."
        )
    if len(listed) not in (len(values), len(rows)):
        raise InputError(
            f"min_margin_mw has {len(listed)} values for {len(values)} snapshots. Give one for "
            "each, or a Series indexed by n.snapshots."
        )
    at = slice(None) if len(listed) == len(values) else slice(rows.start, rows.stop)
    values[at] = [v if is_number(v) else np.nan for v in listed]
    own = values[rows.start : rows.stop]
    if (bad := ~NON_NEGATIVE.holds(own)).any():
        raise InputError(
            f"min_margin_mw is {own[bad][0]} in snapshot {wanted[bad.argmax()]}. Give a finite "
            "number of MW, or 0 where any AC solution will do."
        )
    return values


def _network_problems(n: pypsa.Network) -> Iterator[Problem]:
    from pypsa_prosumer.ac.from_pypsa import ac_obstacle, ac_problems

    if n.has_scenarios:
        cause = "min_margin_mw needs one dispatch to assess, but the network has scenarios."
        yield Problem("Network", None, "scenarios", cause, "Solve each with n.get_scenario(name).")
    elif obstacle := ac_obstacle(n):
        cause = f"min_margin_mw needs an AC power flow. {obstacle}"
        yield Problem("Network", None, "min_margin_mw", cause, "Or leave out min_margin_mw.")
    else:  # the warnings come with the final assessment
        yield from (problem for problem in ac_problems(n) if problem.refused)
