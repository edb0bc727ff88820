"""Hold the aggregators to their own optimum in each window of a longer model."""

from typing import Self

import numpy as np
import pypsa

from pypsa_prosumer.bilevel.feasibility import explaining_failure, feasibility_problems
from pypsa_prosumer.bilevel.kkt import Response, respond
from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS, is_of_charges, state_lower_level
from pypsa_prosumer.bilevel.model import BY_WINDOW, cap_rows, embedded, in_model, keep
from pypsa_prosumer.bilevel.solution import free_to_settle, settled
from pypsa_prosumer.bilevel.spot import steering_costs
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.households.parts import Past, continue_after, results_of
from pypsa_prosumer.lp.linear import padded_terms
from pypsa_prosumer.lp.programme import Programme, Window
from pypsa_prosumer.rolling.acceleration.merged import Owners


class WindowAggregators:
    """The aggregators of a model that is solved window by window."""

    def __init__(self, n: pypsa.Network, programme: Programme) -> None:
        self._programme, self._held = programme, embedded(n)
        self._free = free_to_settle(self._held)
        self._multipliers = {k: np.full(self._held.place.axes.shape, np.nan) for k in MULTIPLIERS}
        self._gap = np.zeros(len(self._held.fleet.names))
        self._response: Response
        self.owners: Owners  # in the window last restricted

    @classmethod
    def of(cls, n: pypsa.Network, programme: Programme) -> Self | None:
        """Return the aggregators, unless the model has none or holds their response already."""
        return cls(n, programme) if in_model(n) and BY_WINDOW in n.model.parameters else None

    def restrict(self, window: Window, start: int, stop: int) -> None:
        """Hold each aggregator to its own optimum over this window."""
        fleet = self._continued(start, stop)
        refuse(feasibility_problems(fleet, jointly=False))
        with explaining_failure(fleet):
            self._response = response = respond(state_lower_level(fleet))
        self._gap += response.gap
        for name, values in response.multipliers.items():
            self._multipliers[name][start:stop] = values

        columns = self._programme.column_of[response.level.pack(self._labels(start, stop), -1)]
        at = columns - window.columns[0]
        window.lower[at] = np.maximum(window.lower[at], response.allowed.lower)
        window.upper[at] = np.minimum(window.upper[at], response.allowed.upper)
        self.owners = Owners(np.full(len(window.columns), -1), fleet.power_scale)
        self.owners.of_columns[at] = response.level.lp.problem % len(fleet.names)
        if fleet.follows_market.any():
            window.cost = window.cost.copy()
            window.cost[at] += steering_costs(response.level)
        _add_own_rows(window, response, columns)
        if fleet.slack.any():
            capped, coeffs, columns, limits = cap_rows(response, columns)
            if len(capped):
                window.add_rows(coeffs, columns, limits)

    def settle(self, start: int, kept: int, stop: int) -> None:
        """Choose among the equally good schedules of the window last solved, and audit it."""
        programme, level, labels = self._programme, self._response.level, self._labels(start, stop)
        x = {v: programme.values(table) for v, table in labels.items()}
        x = settled(level, x, self._free, self._response.optimum)
        for v, table in labels.items():
            programme.x[programme.column_of[table[table >= 0]]] = x[v][table >= 0]

    def hand_back(self) -> None:
        """Put the multipliers of all solved windows into the model."""
        keep(self._programme.model, self._multipliers | {"bill_gap": self._gap})

    def _labels(self, start: int, stop: int) -> Arrays:
        return {v: table[start:stop] for v, table in self._held.labels.items()}

    def _continued(self, start: int, stop: int) -> Fleet:
        """Return the fleet of a window, with the state that earlier windows have left."""
        whole = self._held.fleet
        if not start:
            return whole.take(slice(stop))

        def result(name: str, rows: slice) -> Array:
            first, last, _ = rows.indices(start)
            x = {v: self._programme.values(a) for v, a in self._labels(first, last).items()}
            return (
                x[name]
                if name in OF_STORES
                else results_of(whole.take(slice(first, last)), x)[name]
            )

        is_new = any(start == period.start for period in whole.periods())
        past = Past(lambda: whole.take(slice(start)), result, is_new)
        return continue_after(whole.take(slice(start, stop)), past)


def _add_own_rows(window: Window, response: Response, columns: Array) -> None:
    """Add the rows of the charges, and hold the limits that every optimum reaches."""
    level, allowed = response.level, response.allowed
    charges = [rows[rows >= 0] for name, rows in level.rows.items() if is_of_charges(name)]
    reached = np.flatnonzero(allowed.equal & ~level.lp.equal)
    for sign, rows in (*((1.0, rows) for rows in charges), (-1.0, reached)):
        if len(rows):
            coeffs, at = padded_terms(allowed.matrix, rows, columns)
            window.add_rows(sign * coeffs, at, sign * allowed.rhs[rows])
