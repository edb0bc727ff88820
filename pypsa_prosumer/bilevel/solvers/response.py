"""How households answer the operator's prices, within what their behaviour allows."""

import numpy as np

from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS, SCHEDULE
from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.bilevel.solvers.charges import find_optimum
from pypsa_prosumer.bilevel.solvers.compiled import (
    TIE_WEIGHT,
    CompiledHomes,
    OperatorPrices,
    covers,
    covers_multipliers,
)
from pypsa_prosumer.bilevel.solvers.layout import SOLVED, ResultTables
from pypsa_prosumer.bilevel.solvers.schedules import empty_schedule, optimal_schedules, place
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import SolveError

_SLACK_ROUNDS, _SLACK_GAP = 60, 1e-10
_CLEARLY = 1e-6  # a multiplier that is not 0, relative to the tariffs
_LIMITS = {
    "p_import": "import_max",
    "p_export": "export_max",
    "p_store": "store_pu",
    "p_dispatch": "dispatch_pu",
}


class PriceResponse:
    """The cheapest schedules that households allow at the operator's prices, for many prices.

    A `self_consumption` home answers with one of its own optima, or with a schedule within its
    `import_slack_pu`. A `central` one answers with any schedule, and a `greedy` one with its rule.
    Ties go to the least bill and then to the fullest stores. Any mix of a home's answers is
    allowed too.

    Parameters
    ----------
    fleet : Fleet
        One investment period, with known sizes. Where export pays more than import, the meters of
        `self_consumption` homes must have had one direction closed.
    group : numpy.ndarray
        For each aggregator, the column of the price tables that it faces, such as its bus.

    Attributes
    ----------
    covered : numpy.ndarray
        For each aggregator, whether it is answered for. The others have schedules of 0. They are
        those that need HiGHS, and those that have no feasible schedule.
    optimum : numpy.ndarray
        The own optimum of each covered `self_consumption` aggregator, and NaN for all others.
    """

    def __init__(self, fleet: Fleet, group: Array) -> None:
        self.fleet, self._group = fleet, group
        behaviour = fleet.behaviour[0]
        self._greedy, self._central = behaviour == "greedy", behaviour == "central"
        exact = ~self._greedy & ~self._central & (fleet.slack[0] == 0)
        self._priced = covers(fleet) & ~self._greedy & (exact | ~fleet.has_charges)
        self._priced[fleet.charges.owner[~fleet.charges.is_peak]] = False
        self.optimum = np.full(len(fleet.names), np.nan)
        self._fixed = empty_schedule(fleet)
        if self._greedy.any():
            place(
                fleet, self._fixed, greedy_schedule(fleet.take(columns=self._greedy)), self._greedy
            )
        if self._priced.any():
            self._prepare()
        self.covered = self._priced | self._greedy

    def _prepare(self) -> None:
        """Find the homes' own optima, and leave out those that have none."""
        f = self.fleet.take(columns=self._priced)
        self._homes = homes = CompiledHomes(f)
        self._results, sound, _ = find_optimum(homes, values=True)
        if not sound.all():
            self._priced[self._priced] = sound
            return self._prepare() if sound.any() else None

        central, x = self._central[self._priced], self._results
        if central.any():  # Their meters are open both ways, and must not earn by running both.
            t = homes.tables
            lower = np.minimum(t.export_tariff, np.where(central, t.import_tariff, np.inf))
            homes.tables = t._replace(export_tariff=np.asfortranarray(lower))
        optimum = homes.homes["own_cost"].copy()
        if len(c := f.charges):
            excess = c.amounts(c.flow(x.p_import, x.p_export), f.billed_hours) - c.allowance
            cost = c.price[c.items.charge] * np.maximum(excess, 0)
            optimum += np.bincount(c.owner[c.items.charge], cost, len(optimum))
        self.optimum[self._priced] = np.where(central, np.nan, optimum * f.share[0])
        self._cap = np.where(central, np.inf, optimum + f.slack[0] * abs(optimum))
        self._yields = central | (f.slack[0] > 0)
        self._tariff = homes.mean_tariff()
        self._answer, self._other = homes.new_results(), homes.new_results()
        self._multipliers = homes.multipliers(self._results)
        self._close_unused()
        return None

    def _close_unused(self) -> None:
        """Set to 0 the limits of all flows that no optimum uses, which makes answers quicker."""
        homes, f, mu = self._homes, self._homes.fleet, self._multipliers
        exact = ~self._yields & ~homes.homes["cyclic"] & covers_multipliers(f)
        clearly = np.where(exact, _CLEARLY * homes.homes["tariff_scale"], np.inf)
        limits = {}
        for flow, name in _LIMITS.items():
            limits[name] = np.array(getattr(homes.tables, name), order="F")
            limits[name][:, f.batteries][mu[f"mu_{flow}_lower"] > clearly] = 0.0
        homes.tables = homes.tables._replace(**limits)

    def totals(self, buy: Array, sell: Array) -> tuple[Array, Array]:
        """Return the import and the export of `schedules`, summed over each group."""
        groups = np.arange(buy.shape[1])
        drawn, fed = np.zeros(buy.shape), np.zeros(buy.shape)
        parts = [(self._greedy, [self._fixed[v][:, self._greedy] for v in SCHEDULE[:2]])]
        if self._priced.any():
            parts.append((self._priced, list(self._solve(buy, sell)[:2])))
        for chosen, (p_import, p_export) in parts:
            member = (self._group[chosen, None] == groups).astype(float)
            drawn, fed = drawn + p_import @ member, fed + p_export @ member
        return drawn, fed

    def schedules(self, buy: Array, sell: Array) -> Arrays:
        """Return the arrays of `SCHEDULE` that minimise `buy * p_import - sell * p_export`.

        Both tables are snapshots by groups, and hold the cost of 1 MW for the whole snapshot.
        """
        x = {v: values.copy(order="F") for v, values in self._fixed.items()}
        if self._priced.any():
            place(self.fleet, x, self._homes.schedule(self._solve(buy, sell)), self._priced)
        return x

    def multipliers(self) -> Arrays:
        """Return the tables of `MULTIPLIERS`, with NaN where `optimum` is NaN."""
        f = self.fleet
        found: Arrays = {}
        if self._priced.any():
            place(f, found, self._multipliers, self._priced)
        if (left := self._priced & ~covers_multipliers(f)).any():
            x = optimal_schedules(f.take(columns=left), compiled=False, multipliers=True)
            place(f, found, {name: x[name] for name in MULTIPLIERS}, left)
        blank = np.full(f.hours.shape, np.nan)
        return {
            k: np.where(np.isnan(self.optimum), blank, found.get(k, blank)) for k in MULTIPLIERS
        }

    def _solve(self, buy: Array, sell: Array) -> ResultTables:
        """Return the answers of the compiled homes, in tables that the next call overwrites."""
        homes, group = self._homes.homes, self._group[self._priced]
        largest = np.maximum(abs(buy), abs(sell)).max(axis=0)
        # The operator's prices, in units that make them as large as each home's tariffs.
        exchange_rate = self._tariff / np.where(largest > 0, largest, 1.0)[group]
        buy, sell = (np.ascontiguousarray(table.T, float)[group].T for table in (buy, sell))
        self._prices = OperatorPrices(buy, sell, np.broadcast_to(0.0, buy.shape))
        homes["own_weight"] = np.where(self._yields, TIE_WEIGHT, 1.0)
        homes["price_weight"] = np.where(self._yields, 1.0, TIE_WEIGHT) * exchange_rate
        self._run(self._answer, slice(None))
        over = np.flatnonzero(self._yields & (homes["own_cost"] > self._cap))
        if len(over):
            self._keep_within_slack(over, exchange_rate[over])
        return self._answer

    def _keep_within_slack(self, which: Array, exchange_rate: Array) -> None:
        """Replace answers that cost a home more than its slack by the best ones that do not.

        The operator's cost is convex in the home's. Two answers, one on either side of the cap,
        move together until no better answer lies between them, and are then mixed.
        """
        homes, cap = self._homes.homes, self._cap[which]

        def costs(at: Array) -> Array:
            return np.array([homes["own_cost"][at], homes["operator_cost"][at]])

        beyond = costs(which)
        homes["own_weight"][which], homes["price_weight"][which] = 1.0, TIE_WEIGHT * exchange_rate
        self._run(self._other, which)
        within, trial = costs(which), self._homes.new_results()
        homes["price_weight"][which] = exchange_rate
        scale = len(self.fleet.snapshots) * (self._tariff * homes["power_scale"])[which]
        k = np.arange(len(which))
        for _ in range(_SLACK_ROUNDS):
            dearer, saved = beyond[0, k] - within[0, k], within[1, k] - beyond[1, k]
            gains = (dearer > 0) & (saved * exchange_rate[k] > _SLACK_GAP * scale[k])
            k, weight = k[gains], saved[gains] / dearer[gains]
            if not len(k):
                break
            homes["own_weight"][which[k]] = weight * exchange_rate[k]
            self._run(trial, which[k])
            found = costs(which[k])
            gain = weight * (within[0, k] - found[0]) + within[1, k] - found[1]
            better = gain * exchange_rate[k] > _SLACK_GAP * scale[k]
            k, found = k[better], found[:, better]
            fits = found[0] <= cap[k]
            for side, ends, tables in ((fits, within, self._other), (~fits, beyond, self._answer)):
                ends[:, k[side]], columns = found[:, side], which[k[side]]
                for kept, new in zip(tables[: len(SCHEDULE)], trial, strict=False):
                    kept[:, columns] = new[:, columns]
        dearer = beyond[0] - within[0]
        share = np.clip((cap - within[0]) / np.where(dearer > 0, dearer, np.inf), 0, 1)
        for answer, other in zip(self._answer[: len(SCHEDULE)], self._other, strict=False):
            answer[:, which] = other[:, which] + share * (answer[:, which] - other[:, which])

    def _run(self, results: ResultTables, which: Array | slice) -> None:
        self._homes.solve(results, which, prices=self._prices)
        failed = np.flatnonzero(self._homes.homes["status"] != SOLVED)
        if len(failed):
            name = self._homes.fleet.names[failed[0]]
            raise SolveError(
                f"The compiled solver could not prove the answer of ProsumerAggregator {name!r} to "
                "the market's prices. Check its standing_loss and its sizes for extreme values."
            )
