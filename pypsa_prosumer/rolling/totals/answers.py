"""The total schedules with which the homes of a window answer the market's prices."""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pypsa_prosumer.bilevel.direction.choice import close_directions
from pypsa_prosumer.bilevel.direction.meter import meter_reach
from pypsa_prosumer.bilevel.feasibility import explaining_failure
from pypsa_prosumer.bilevel.kkt import objective_cap, respond
from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS, SCHEDULE, state_lower_level
from pypsa_prosumer.bilevel.solvers.highs import batches, load, require_optimal, run, scaled
from pypsa_prosumer.bilevel.solvers.schedules import empty_schedule, place
from pypsa_prosumer.bilevel.spot import steered, steering_costs
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.lp.linear import Linear, pick

_PRIMAL_SIMPLEX = 4


class Answer(NamedTuple):
    """A total schedule for each group of homes."""

    flows: Array  # import and export, each snapshots by groups
    steering: Array  # by group: what the tariffs of homes on the spot price add to the objective


class Homes(Protocol):
    """Some of a window's homes. Prices are the market's cost of 1 MW of each of `flows`."""

    def answer(self, prices: Array) -> Answer:
        """Return the totals of the schedules that cost the market least and that homes allow."""

    def mix(self, weights: Array) -> Arrays:
        """Return each home's mean of its answers so far. `weights` are answers by groups."""

    def multipliers(self) -> Arrays:
        """Return the tables of `MULTIPLIERS`."""


class CompiledAnswers:
    """The homes that the compiled solver covers. An answer is found again when it is needed."""

    def __init__(self, fleet: Fleet, group: Array) -> None:
        from pypsa_prosumer.bilevel.solvers.response import PriceResponse  # loads numba

        self._response, self._group = PriceResponse(fleet, group), group
        self.covered, self.optimum = self._response.covered, self._response.optimum
        self._prices: list[Array] = []

    def answer(self, prices: Array) -> Answer:
        """Return the totals of the schedules that cost the market least and that homes allow."""
        self._prices.append(prices)
        flows = np.array(self._response.totals(prices[0], -prices[1]))
        return Answer(flows, np.zeros(prices.shape[-1]))

    def mix(self, weights: Array) -> Arrays:
        """Return each home's mean of its answers so far. `weights` are answers by groups."""
        fleet, groups = self._response.fleet, np.arange(weights.shape[1])
        x, prices = empty_schedule(fleet), np.array(self._prices)
        # Groups do not affect each other, so one solve gives each group another of its answers.
        for chosen in np.argsort(-weights, axis=0)[: (weights > 0).sum(axis=0).max()]:
            buy, sell = np.moveaxis(prices[chosen, :, :, groups], 0, -1)
            share = weights[chosen, groups][self._group]
            for name, values in self._response.schedules(buy, -sell).items():
                x[name] += values * share[fleet.storage.owner[: values.shape[1]]]
        return x

    def multipliers(self) -> Arrays:
        """Return the tables of `MULTIPLIERS`."""
        return self._response.multipliers()


class ProgrammeAnswers:
    """Any homes, as linear programmes of their own optimal schedules that HiGHS keeps in memory."""

    def __init__(self, fleet: Fleet, group: Array) -> None:
        with explaining_failure(fleet):
            self._response = response = respond(state_lower_level(fleet))
        self.optimum = response.optimum
        self._level = level = replace(response.level, lp=self._allowed())
        self._group = group[level.lp.problem]
        self._steering = steering_costs(response.level)
        self._meter = np.array([level.variables[v] for v in ("p_import", "p_export")])
        self._member = sparse.csr_array((np.ones(len(group)), (np.arange(len(group)), group)))
        # Most variables are fixed in every optimum, and would only slow down each round.
        lp, self._batches = level.lp, []
        self._fixed = np.where(lp.lower < lp.upper, 0.0, lp.lower)
        known = lp.matrix @ self._fixed
        rest = level.changed(row_lower=lp.row_lower - known, row_upper=lp.row_upper - known)
        for columns, rows in batches(level, np.ones(level.count, bool)):
            part, free = scaled(rest, columns, rows), lp.lower[columns] < lp.upper[columns]
            if free.any():
                matrix = sparse.csr_array(part.matrix[:, free])
                used = np.diff(matrix.indptr) > 0
                of_columns = (a[free] for a in (part.cost, part.lower, part.upper))
                of_rows = (a[used] for a in (matrix, part.row_lower, part.row_upper))
                highs = load(Linear(*of_columns, *of_rows), solver="simplex")
                self._batches.append((columns[free], part, highs))
        self._first, self._changes = np.empty(0), list[sparse.csr_array]()

    def _allowed(self) -> Linear:
        """Return what the homes allow, with the caps of `import_slack_pu` and bounded meters."""
        level, lp, optimum = self._response.level, self._response.allowed, self._response.optimum
        reach = level.pack(dict(zip(SCHEDULE, meter_reach(level.fleet), strict=False)), np.inf)
        lp = replace(lp, upper=np.maximum(np.minimum(lp.upper, reach), lp.lower))
        capped = np.flatnonzero((level.fleet.slack[0] > 0) & ~np.isnan(optimum))
        entries = lp.cost / level.cost_scale[lp.problem], (lp.problem, np.arange(len(lp.cost)))
        costs = sparse.csr_array(entries, shape=(level.count, len(lp.cost)))[capped]
        costs.eliminate_zeros()
        caps = (objective_cap(level, optimum) / level.cost_scale)[capped]
        lp = lp.with_rows(costs, np.full(len(caps), -np.inf), caps)
        return replace(lp, row_problem=np.r_[lp.row_problem, capped])

    def answer(self, prices: Array) -> Answer:
        """Return the totals of the schedules that cost the market least and that homes allow."""
        level, meter, count = self._level, self._meter, prices.shape[-1]
        cost = self._steering.copy()
        cost[meter[meter >= 0]] += prices[:, :, self._member.indices][meter >= 0]
        largest = np.zeros(level.count)
        np.maximum.at(largest, level.lp.problem, np.abs(cost))
        cost /= np.where(largest > 0, largest, 1.0)[level.lp.problem]
        x = np.zeros(len(cost))
        for columns, lp, highs in self._batches:
            highs.changeColsCost(
                len(columns), np.arange(len(columns), dtype=np.int32), cost[columns]
            )
            run(highs)
            require_optimal(level, lp, highs)
            x[columns] = highs.getSolution().col_value
            highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)  # only the costs will change
        x = x * level.power_scale[level.lp.problem] + self._fixed
        if not self._changes:
            self._first = x
        self._changes.append(sparse.csr_array((x - self._first)[None]))
        flows = np.zeros(prices.shape)
        flows[..., : self._member.shape[1]] = [flow @ self._member for flow in pick(x, meter)]
        return Answer(flows, np.bincount(self._group, self._steering * x, count))

    def mix(self, weights: Array) -> Arrays:
        """Return each home's mean of its answers so far. `weights` are answers by groups."""
        x = self._first.copy()
        for weight, change in zip(weights, self._changes, strict=True):
            x[change.indices] += weight[self._group[change.indices]] * change.data
        return self._level.unpack(x)

    def multipliers(self) -> Arrays:
        """Return the tables of `MULTIPLIERS`."""
        return self._response.multipliers


class AllAnswers:
    """All homes of a window, each investment period apart, and each home by the quickest solver."""

    def __init__(self, fleet: Fleet, group: Array) -> None:
        fleet, self.gap = close_directions(fleet, fleet.behaviour[0] == "self_consumption")
        self.fleet = fleet
        self._group, self.steered_groups = group, np.bincount(group, steered(fleet)) > 0
        self._parts: list[tuple[slice, Array, Homes]] = []
        self.optimum = np.full((len(fleet.periods()), len(group)), np.nan)
        for rows, optimum in zip(fleet.periods(), self.optimum, strict=True):
            part = fleet.take(rows)
            quick = ~steered(part)
            if quick.any():
                compiled = CompiledAnswers(part.take(columns=quick), group[quick])
                self._parts.append((rows, quick.copy(), compiled))
                optimum[quick] = compiled.optimum
                quick[quick] = compiled.covered
            if not quick.all():
                others = ProgrammeAnswers(part.take(columns=~quick), group[~quick])
                self._parts.append((rows, ~quick, others))
                optimum[~quick] = others.optimum

    def reach(self) -> Array:
        """Return the most that each group can import and export, as far as its limits tell."""
        most = np.zeros((len(self.steered_groups), 2, len(self.fleet.snapshots)))
        np.add.at(most, self._group, np.moveaxis(np.array(meter_reach(self.fleet)), -1, 0))
        return np.moveaxis(most, 0, -1)

    def answer(self, prices: Array) -> Answer:
        """Return the totals of the schedules that cost the market least and that homes allow."""
        flows, steering = np.zeros(prices.shape), np.zeros(prices.shape[-1])
        for rows, _, homes in self._parts:
            found = homes.answer(prices[:, rows])
            flows[:, rows] += found.flows
            steering += found.steering
        return Answer(flows, steering)

    def mix(self, weights: Array) -> Arrays:
        """Return each home's mean of its answers so far. `weights` are answers by groups."""
        x = empty_schedule(self.fleet)
        for rows, chosen, homes in self._parts:  # later parts fill in what earlier ones left out
            found = homes.mix(weights)
            place(self.fleet, {v: x[v][rows] for v in x}, {v: found[v] for v in x}, chosen)
        return x

    def multipliers(self) -> Arrays:
        """Return the tables of `MULTIPLIERS`."""
        found = {name: np.full(self.fleet.hours.shape, np.nan) for name in MULTIPLIERS}
        for rows, chosen, homes in self._parts:
            for name, values in homes.multipliers().items():
                found[name][rows, chosen] = values
        return found
