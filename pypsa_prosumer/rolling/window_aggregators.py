"""Hold the aggregators to their own optimum in each window of a longer model."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pypsa
from scipy import sparse

from pypsa_prosumer._pypsa.rows import is_nodal_balance
from pypsa_prosumer.bilevel.feasibility import explaining_failure, feasibility_problems
from pypsa_prosumer.bilevel.kkt import Response, respond
from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS, is_of_charges, state_lower_level
from pypsa_prosumer.bilevel.model import cap_rows, embedded, keep
from pypsa_prosumer.bilevel.solution import bus_numbers, free_to_settle, settled
from pypsa_prosumer.bilevel.spot import steering_costs
from pypsa_prosumer.bilevel.ties import ZERO_DUAL, may_tie, settle_market_ties
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.households.parts import Past, continue_after, results_of
from pypsa_prosumer.lp.linear import padded_terms, pick
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.rolling.acceleration.merged import Owners
from pypsa_prosumer.rolling.solvers import Solution


class WindowAggregators:
    """The aggregators of a model that is solved window by window."""

    def __init__(self, n: pypsa.Network, programme: Programme) -> None:
        self._programme, self._held = programme, embedded(n)
        self._free, self._buses = free_to_settle(self._held), bus_numbers(n, self._held.fleet)
        self._multipliers = {k: np.full(self._held.place.axes.shape, np.nan) for k in MULTIPLIERS}
        self._gap = np.zeros(len(self._held.fleet.names))
        rows = [
            n.model.constraints[k].labels for k in filter(is_nodal_balance, n.model.constraints)
        ]
        self._is_balance = np.isin(
            programme.row_labels, np.concatenate([a.values.ravel() for a in rows])
        )
        self._response: Response
        self.owners: Owners  # in the window last restricted

    def restrict(self, window: Window, start: int, stop: int) -> Window:
        """Return the window with each aggregator held to its own optimum over it."""
        fleet = window_fleet(self._held.fleet, start, stop, self._schedule)
        refuse(feasibility_problems(fleet, jointly=False))
        with explaining_failure(fleet):
            self._response = response = respond(state_lower_level(fleet))
        self._gap += response.gap
        for name, values in response.multipliers.items():
            self._multipliers[name][start:stop] = values

        at = response.level.pack(self._columns(window, start, stop), -1)
        window.lower[at] = np.maximum(window.lower[at], response.allowed.lower)
        window.upper[at] = np.minimum(window.upper[at], response.allowed.upper)
        if fleet.follows_market.any():
            window.cost[at] += steering_costs(response.level)
        window = _with_own_rows(window, response, at)
        first_cap, owner = len(window.row_lower), np.full(len(window.columns), -1)
        if fleet.slack.any():
            window = _with_limits(window, *cap_rows(response, at)[1:])
        owner[at] = response.level.lp.problem % len(fleet.names)
        self.owners = Owners(owner, fleet.power_scale, slice(first_cap, None))
        return window

    def settle_ties(self, window: Window, found: Solution, start: int, stop: int) -> Solution:
        """Return the solution that households prefer among those that cost the market the same."""
        level, columns = self._response.level, self._columns(window, start, stop)
        prices = found.y[: len(window.rows)][self._is_balance[window.rows]]
        has_cut = "pv_backstop" in columns and bool(pick(found.x, columns["pv_backstop"]).any())
        if not may_tie(level.fleet, bool((np.abs(prices) <= ZERO_DUAL).any()), has_cut):
            return found
        held = self._programme.integer[window.columns]
        lower, upper = (np.where(held, found.x, bound) for bound in (window.lower, window.upper))
        market = replace(window, lower=lower, upper=upper)
        return replace(
            found, x=settle_market_ties(market, found.x, found.y, level, columns, self._buses)
        )

    def settle(self, start: int, stop: int) -> None:
        """Keep the last window's stores as full as its exchange allows, and audit it."""
        programme, level, labels = self._programme, self._response.level, self._labels(start, stop)
        x = {v: programme.values(table) for v, table in labels.items()}
        x = settled(level, x, self._free, self._response.optimum)
        for v, table in labels.items():
            programme.x[programme.column_of[table[table >= 0]]] = x[v][table >= 0]

    def store_in_model(self) -> None:
        """Put the multipliers of all solved windows into the model."""
        keep(self._programme.model, self._multipliers | {"bill_gap": self._gap})

    def _labels(self, start: int, stop: int) -> Arrays:
        return {v: table[start:stop] for v, table in self._held.labels.items()}

    def _columns(self, window: Window, start: int, stop: int) -> Arrays:
        """Return each family's columns in the window, and -1 where it has none."""
        column_of = self._programme.column_of - window.columns[0]
        return {v: pick(column_of, table, -1) for v, table in self._labels(start, stop).items()}

    def _schedule(self, start: int, stop: int) -> Arrays:
        return {v: self._programme.values(a) for v, a in self._labels(start, stop).items()}


def window_fleet(
    whole: Fleet, start: int, stop: int, schedule: Callable[[int, int], Arrays]
) -> Fleet:
    """Return the fleet of a window, with the state that earlier windows have left.

    `schedule` returns what those have solved from one position up to another.
    """
    if not start:
        return whole.take(slice(stop))

    def result(name: str, rows: slice) -> Array:
        first, last, _ = rows.indices(start)
        x = schedule(first, last)
        return x[name] if name in OF_STORES else results_of(whole.take(slice(first, last)), x)[name]

    is_new = any(start == period.start for period in whole.periods())
    past = Past(lambda: whole.take(slice(start)), result, is_new)
    return continue_after(whole.take(slice(start, stop)), past)


def _with_own_rows(window: Window, response: Response, columns: Array) -> Window:
    """Add the rows of the charges, and hold the limits that every optimum reaches."""
    level, allowed = response.level, response.allowed
    charges = [rows[rows >= 0] for name, rows in level.rows.items() if is_of_charges(name)]
    reached = np.flatnonzero(allowed.equal & ~level.lp.equal)
    for sign, rows in (*((1.0, rows) for rows in charges), (-1.0, reached)):
        coeffs, at = padded_terms(allowed.matrix, rows, columns)
        window = _with_limits(window, sign * coeffs, at, sign * allowed.rhs[rows])
    return window


def _with_limits(window: Window, coeffs: Array, columns: Array, limits: Array) -> Window:
    """Add the rows `coeffs` x[`columns`] <= `limits`. Both tables are rows by terms."""
    if not len(limits):
        return window
    used = (coeffs != 0) & (columns >= 0)
    entries = coeffs[used], (np.nonzero(used)[0], columns[used])
    matrix = sparse.csr_array(entries, shape=(len(limits), len(window.cost)))
    return window.with_rows(matrix, np.full(len(limits), -np.inf), limits)
