"""Unit commitment for stations of identical units.

PyPSA's commitment rows are linear in status, so they also hold for the share of a station that
runs. One integer for each station then replaces a binary for each unit.
"""

import re
from collections.abc import Iterator

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, Term, write_series
from pypsa_prosumer._pypsa.tables import Array, Assets
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.market.scope import clear_series, is_ours

UNITS_ON = "Generator-units_on"
# Set in `model.parameters` while the first snapshots of a model stand for a solved past.
WITH_PAST = "with_past"


def read_units(n: pypsa.Network) -> pd.Series:
    """Return the checked number of units of each active, committable generator."""
    refuse(unit_problems(n))
    return _as_numbers(_given_units(n))


def _given_units(n: pypsa.Network) -> pd.Series:
    c = n.c.generators
    names = c.committables.intersection(c.active_assets)
    return static_column(c, "units", names) if "units" in c.static else pd.Series(1.0, names)


def _as_numbers(given: pd.Series) -> pd.Series:
    return pd.to_numeric(given.where(given.notna(), 1), errors="coerce").astype(float)


def unit_problems(n: pypsa.Network) -> Iterator[Problem]:
    """Yield what is wrong with the column `units`."""
    c = n.c.generators
    if "units" not in c.static:
        return
    given = _given_units(n)
    units, names = _as_numbers(given), given.index
    for name in names[~((units >= 1) & (units % 1 == 0))]:
        cause = f"units is {given[name]}, but must be a whole number of at least 1."
        yield Problem(c.name, name, "units", cause, "Correct it, or leave it empty for one unit.")
    stations = names[units > 1]
    for name in stations.intersection(c.extendables):
        cause = "units is above 1 and p_nom_extendable is True, so the size of a unit is unknown."
        yield Problem(c.name, name, "units", cause, "Fix p_nom, or set units to 1.")
    for name in names.intersection(c.modulars) if len(stations) else []:
        cause = "p_nom_mod on a committable generator cannot be mixed with the column units."
        remedy = "Set p_nom_mod to 0 and give its units instead."
        yield Problem(c.name, name, "p_nom_mod", cause, remedy)


def define_units(n: pypsa.Network) -> None:
    """Let whole units of a station start and stop."""
    m, units = n.model, read_units(n)
    if UNITS_ON in m.variables or not (units > 1).any():
        return
    axes = Axes(n, units.index)
    count = np.tile(units.to_numpy(), axes.shape[1] // len(units))
    status_before, p_before = _before(n, axes)
    for attr in ("status", "start_up", "shut_down"):
        m.variables[f"Generator-{attr}"].relax()

    status = axes.labels("Generator-status")
    active = status >= 0
    whole = not internals.is_linearized(n)
    running = axes.add_variables(UNITS_ON, 0, count, active, integer=whole)
    axes.add_constraints(UNITS_ON, [(1, running), (-count, status)], "=", 0, active)
    define_unit_ramps(n, axes, active & (count > 1), status_before, p_before)
    _scale_piecewise_curves(m, units.index[units > 1])


def _scale_piecewise_curves(m: linopy.Model, stations: pd.Index) -> None:
    """Let the running units of a station go along a piecewise curve together.

    linopy opens a piece once the one before is filled to 1, but a station that partly runs fills
    it only to its status. So `opens <= filled` becomes `opens <= filled + 1 - status`.
    """
    status = m.variables["Generator-status"].labels
    for name in [k for k in m.constraints if re.fullmatch("Generator-.*_binary_order", k)]:
        row = m.constraints[name]
        names = row.labels.indexes["name"]
        labels = status.reindex(name=names, fill_value=-1)
        labels = labels.where(labels.coords["name"].isin(list(stations)), -1)
        share = linopy.LinearExpression(
            xr.Dataset({"coeffs": (labels >= 0) * 1.0, "vars": labels}).expand_dims(
                "_term", axis=-1
            ),
            m,
        )
        lhs, rhs, mask = row.lhs + share, row.rhs + (labels >= 0), row.labels != -1
        m.remove_constraints(name)
        m.add_constraints(lhs, "<=", rhs, name=name, mask=mask)


def _before(n: pypsa.Network, axes: Axes) -> tuple[Array, Array]:
    """Return status and output before the first snapshot; NaN where the output is not known."""
    c = n.c.generators
    first = internals.model_positions(n)[0]
    if first == 0 or c.dynamic["status"].empty:
        assets = Assets(n, c.name, [first], axes.names)
        status = (assets["up_time_before"][0] > 0) * 1.0
        return status, np.where(status > 0, assets["p_init"][0], 0.0)
    assets = Assets(n, c.name, [first - 1], axes.names)
    status, p = assets["status"][0], assets["p"][0]
    partly = (status > 1e-6) & (status < 1 - 1e-6)
    if partly.any() and WITH_PAST not in n.model.parameters:
        raise InputError(
            f"Generator {axes.names[partly.argmax() % len(axes.names)]!r}: only some of its units "
            "run before this solve's first snapshot, which PyPSA cannot carry over. Use "
            "pypsa_prosumer.optimize_with_rolling_horizon, or solve from the first snapshot."
        )
    return status, p


def define_unit_ramps(
    n: pypsa.Network, axes: Axes, mask: Array, status_before: Array, p_before: Array
) -> None:
    """Limit starting, stopping and staying units each by their own ramp.

    PyPSA's rows see only the net change of status. They would let the staying units lend their
    spare range to a starting one, and take up at once what a stopping one leaves.
    """
    assets = axes.assets("Generator")
    p_nom = assets["p_nom"]
    low, high = assets["p_min_pu"] * p_nom, assets["p_max_pu"] * p_nom
    up, down, on_start, on_stop = (
        np.nan_to_num(assets[f"ramp_limit_{k}"], nan=1.0) * p_nom
        for k in ("up", "down", "start_up", "shut_down")
    )
    p, status, start = (axes.labels(f"Generator-{a}") for a in ("p", "status", "start_up"))
    first = np.arange(len(p))[:, None] == 0

    def earlier(values: Array) -> Array:
        return np.concatenate([values[:1], values[:-1]])

    low_before, high_before = earlier(low), earlier(high)
    on_start, on_stop = np.minimum(on_start, high), np.minimum(on_stop, high_before)
    p_last, status_last = (np.where(first, -1, earlier(labels)) for labels in (p, status))
    linked = mask & np.where(first, ~np.isnan(p_before), status_last >= 0)
    if n.has_periods:  # PyPSA does not ramp from one investment period into the next
        period = n.snapshots.codes[0][internals.model_positions(n)]
        linked &= (period == earlier(period))[:, None]

    def at_most(name: str, now: int, last: int, by: list[Array | float], where: Array) -> None:
        """Limit `now * p[t] + last * p[t-1]` by MW for staying, starting and stopping units."""
        staying, starting, stopping = by
        terms: list[Term] = [
            (now, p),
            (last, p_last),
            (stopping - staying, status),
            (-stopping, status_last),
            (staying - starting - stopping, start),
        ]
        known = first * (stopping * status_before - last * np.nan_to_num(p_before))
        axes.add_constraints(f"Generator-units-{name}", terms, "<=", known, where)

    # Rows that the others imply are left out.
    at_most("start_up", 1, 0, [high, on_start, 0.0], mask & (on_start < high))
    at_most("shut_down", 0, 1, [high_before, 0.0, on_stop], linked & (on_stop < high_before))
    at_most("ramp_up", 1, -1, [up, on_start, -low_before], linked & (up < high - low_before))
    at_most("ramp_down", -1, 1, [down, -low, on_stop], linked & (down < high_before - low))


def write_units(n: pypsa.Network) -> None:
    """Write the number of running units, if the network has the column `units`."""
    c, m = n.c.generators, n.model
    if not (is_ours(n) and "units" in c.static and "Generator-status" in m.variables):
        clear_series(n, c, "units_on")
        return
    source = m.variables[UNITS_ON if UNITS_ON in m.variables else "Generator-status"]
    running = source.solution.fillna(0.0)
    write_series(
        n, c, "units_on", running.where(abs(running - running.round()) > 1e-6, running.round())
    )
