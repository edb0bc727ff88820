"""Restate limits on a sum over all snapshots as running totals.

A running total passes from one window to the next as a state of charge does. Its coefficients
are taken from PyPSA's own row, so they are right for every kind of limit and version of PyPSA.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.rows import terms_of
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError

GLOBAL_TYPES = ("primary_energy", "operational_limit")
GLOBAL_USE = "GlobalConstraint-used"
STORAGE_LEVELS = {"StorageUnit": "StorageUnit-state_of_charge", "Store": "Store-e"}


class Budgets(NamedTuple):
    """The running totals of one kind of limit. Arrays run over the columns of `axes`."""

    variable: str
    axes: Axes
    lower: Array  # on the total at the last snapshot
    upper: Array
    terms: list[Term]  # what each snapshot adds


def balance_of(variable: str) -> str:
    """Return the name of the rows that lead a level or a running total from one snapshot on."""
    if variable in STORAGE_LEVELS.values():
        return f"{variable.partition('-')[0]}-energy_balance"
    return variable.replace("-", "_") + "_balance"


def global_limits(n: pypsa.Network) -> pd.Index:
    """Return the global constraints that limit the dispatch, and not investment."""
    static = n.c.global_constraints.static
    return static.index[static["type"].isin(GLOBAL_TYPES)].unique("name")


def define_running_totals(n: pypsa.Network) -> list[Budgets]:
    """Replace the model's energy budgets by running totals, which have no limits yet."""
    m, found = n.model, []
    for attr in ("e_sum_min", "e_sum_max"):
        if (row := f"Generator-{attr}") in m.constraints:
            axes = Axes(n, m.constraints[row].labels.indexes["name"].unique())
            found.append(_define(n, f"{row}_used", axes, {row: None}, None))
    if len(names := global_limits(n)):
        axes = Axes(n, names)
        rows = {f"GlobalConstraint-{name}": name for name in names}
        constant = axes.values(n.c.global_constraints.da.constant)[0]
        found.append(_define(n, GLOBAL_USE, axes, rows, constant))
    return found


def _define(
    n: pypsa.Network, variable: str, axes: Axes, rows: dict[str, str | None], constant: Array | None
) -> Budgets:
    """Replace `rows`, each of one name or of all, by the running total `variable`."""
    m, width = n.model, axes.shape[1]
    lower, upper, opening = np.full(width, -np.inf), np.full(width, np.inf), np.zeros(width)
    entries = [np.empty((3, 0))]
    for name in [name for name in rows if name in m.constraints]:
        row, coeffs, labels = m.constraints[name], *terms_of(m.constraints[name])
        place = row.labels.copy(data=np.arange(row.labels.size).reshape(row.labels.shape))
        place = place.where(row.labels != -1, -1)
        named = place if rows[name] is None else place.expand_dims(name=[rows[name]])
        at = axes.values(named.drop_duplicates("name"), -1)[0]  # PyPSA 1.2 repeats some rows
        columns = np.flatnonzero(at >= 0)
        rhs, sign = (a.variable.set_dims(place.sizes).values for a in (row.rhs, row.sign))
        rhs, sign, coeffs, labels = (
            a.reshape(place.size, -1)[at[columns]] for a in (rhs, sign, coeffs, labels)
        )
        limit = rhs[:, 0] if constant is None else constant[columns]
        opening[columns] = limit - rhs[:, 0]  # PyPSA has moved initial levels to the right
        lower[columns] = np.where(sign[:, 0] == "<=", -np.inf, limit)
        upper[columns] = np.where(sign[:, 0] == ">=", np.inf, limit)
        owner = np.broadcast_to(columns[:, None], labels.shape)
        entries.append(np.array([a[coeffs != 0] for a in (owner, coeffs, labels)]))
        m.remove_constraints(name)

    terms = _by_snapshot(n, axes, *np.hstack(entries))
    used = axes.add_variables(variable, -np.inf, np.inf)
    first = np.arange(len(used))[:, None] == 0
    before = np.where(first, -1, np.roll(used, 1, axis=0))
    balance: list[Term] = [(-1.0, used), (1.0, before), *terms]
    axes.add_constraints(balance_of(variable), balance, "=", -opening * first, used >= 0)
    return Budgets(variable, axes, lower, upper, terms)


def _by_snapshot(
    n: pypsa.Network, axes: Axes, column: Array, coeffs: Array, labels: Array
) -> list[Term]:
    """Sort the terms of sums over all snapshots into what each snapshot adds."""
    column, labels = column.astype(int), labels.astype(int)
    parts = [np.empty((4, 0))]
    for name, table in _label_tables(n, labels):
        times, series = np.nonzero(table >= 0)
        at = pd.Index(table[times, series]).get_indexer(labels)
        own, at = at >= 0, at[at >= 0]
        if name not in STORAGE_LEVELS.values():
            parts.append(np.array([times[at], column[own], coeffs[own], labels[own]]))
            continue
        if n.has_periods:
            raise InputError(
                f"GlobalConstraint {axes.names[column[own][0] % len(axes.names)]!r} counts the "
                f"level of a {name.partition('-')[0]} in a network with investment periods, which "
                "windows cannot follow. Supply its carrier by a Generator, or solve all snapshots "
                "in one window."
            )
        # The sum holds the last level, which is the sum of the level's changes.
        levels, time = table[:, series[at]], np.arange(len(table))[:, None]
        for when, sign, level in ((time, 1, levels), (time[1:], -1, levels[:-1])):
            spread = np.broadcast_arrays(when, column[own], sign * coeffs[own], level)
            parts.append(np.reshape(spread, (4, -1)))
    time, column, coeffs, labels = np.hstack(parts)
    cell = (time * axes.shape[1] + column).astype(int)
    rank = pd.Series(cell).groupby(cell).cumcount().to_numpy()
    shape = (rank.max(initial=-1) + 1, axes.shape[0] * axes.shape[1])
    tables = np.zeros(shape), np.full(shape, -1)
    tables[0][rank, cell], tables[1][rank, cell] = coeffs, labels
    return list(zip(*(table.reshape(-1, *axes.shape) for table in tables), strict=True))


def _label_tables(n: pypsa.Network, labels: Array) -> Iterator[tuple[str, Array]]:
    """Yield the variables that have any of `labels`, each with its labels by snapshot."""
    for name, variable in n.model.variables.items():
        start, stop = variable.range
        if ((labels >= start) & (labels < stop)).any():
            table = variable.labels.transpose("snapshot", ...).values
            yield name, table.reshape(len(table), -1)
