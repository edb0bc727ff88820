"""Find sizes and billed peaks by cutting planes around the compiled solver.

A home's cost is convex and piecewise linear in its two sizes and in a limit on each billed peak.
Each solve at trial values gives a plane below that cost, and a small linear programme of all such
planes proposes the next trial, until its own value is reached. The planes are split at the ends
of billing periods, so that twelve monthly peaks take hardly more rounds than one.
"""

import numpy as np
from scipy import sparse

from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes
from pypsa_prosumer.bilevel.solvers.highs import Status, load, run
from pypsa_prosumer.bilevel.solvers.layout import (
    BY_BATTERY,
    BY_PEAK,
    BY_PV,
    COST,
    SOLVED,
    ResultTables,
)
from pypsa_prosumer.component.aggregators import SIZES
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.lp.linear import Linear

_ROUNDS = 200
# Costs are in units of a thousandth of the bill for the home's typical power at all snapshots.
_COST_UNIT, _GAP = 1e-3, 1e-9
# What a size costs in addition, so that of equally good sizes the smallest PV and then the
# smallest battery is taken.
_PREFER_SMALL = np.array([1e-5, 1e-6])
# Sizes that grow beyond this many times the typical power are left to HiGHS, which can tell
# whether they have no end.
_LARGEST = 1e6
_ROUND_OFF = 1e-11  # Homes that buy nothing get a size of exactly 0.
_NEAR_GUESS = 0.03  # the first step away from given sizes, relative to them


class CuttingPlanes:
    """The search for some homes, all in step. It leaves the best values in the homes."""

    def __init__(
        self, homes: CompiledHomes, guess: Arrays | None = None, *, values: bool = False
    ) -> None:
        """Prepare the search. With `values`, its results hold optimal multipliers too."""
        self.homes, f = homes, homes.fleet
        c, count = f.charges, len(f.names)
        self.failed = np.zeros(count, bool)
        self._trials: list[tuple[Array, Array, Array]] | None = [] if values else None

        changes = (np.diff(c.items.of[:, homes.peak_charges], axis=0) != 0).any(axis=1)
        self._segment = np.r_[0, np.cumsum(changes)].astype(np.int64)
        self._starts = np.flatnonzero(np.r_[True, changes])
        segments = len(self._starts)

        # The programme's columns: two sizes for each home, the state of charge at the end of each
        # of its segments, the cost of each segment, and the limit of each billed item.
        self._size = np.arange(2 * count).reshape(count, 2)
        self._state = 2 * count + np.arange(count * segments).reshape(count, segments)
        self._cost = self._state + self._state.size
        self._limit = 2 * count + 2 * self._state.size + np.arange(len(c.items.charge))
        self._owner = c.owner[c.items.charge]
        slots = int((homes.homes["last_peak"] - homes.homes["first_peak"]).max())
        self._item = np.full((count, segments, slots), -1)
        owner = c.owner[homes.peak_charges]
        slot = np.arange(len(owner)) - homes.homes["first_peak"][owner]
        self._item[owner, :, slot] = c.items.of[self._starts][:, homes.peak_charges].T

        self._power = f.power_scale
        self._unit = _COST_UNIT * len(f.snapshots) * homes.mean_tariff()  # of a cost per MW
        self._open, lower, upper, self._capital = (
            np.column_stack(each) for each in zip(*(f.choices[k] for k in SIZES), strict=True)
        )
        given = np.column_stack([homes.homes["pv_p_nom"], homes.homes["e_nom"]])
        self._lower, self._upper = (np.where(self._open, b, given) for b in (lower, upper))
        self._start(guess)
        self._item_price = np.where(c.is_peak, c.price, 0.0)[c.items.charge]
        self._load_programme()

    def _start(self, guess: Arrays | None) -> None:
        """Set the first trial, and how far the second may be from it."""
        f, limit = self.homes.fleet, self.homes.peaks.limit
        demand = f.demand.mean(axis=0)
        demand = np.where(demand > 0, demand, self._power)
        typical = demand[:, None] * np.array([4.0, 6.0])
        self.sizes, self._radius = typical.copy(), typical.copy()
        if guess is not None:
            given = np.column_stack([guess[k] for k in SIZES])
            known = np.isfinite(given)
            self.sizes[known] = given[known]
            self._radius[known] = _NEAR_GUESS * np.maximum(given, 0.1 * typical)[known]
        self.sizes = np.clip(self.sizes, self._lower, self._upper)
        limit[:] = 1e30  # Planes that are flat in the limits keep the programme bounded.

    def _load_programme(self) -> None:
        width = 2 * len(self.sizes) + 2 * self._state.size + len(self._limit)
        cost, lower, upper = np.zeros(width), np.zeros(width), np.full(width, np.inf)
        cost[self._cost], lower[self._cost] = 1.0, -np.inf
        cost[self._limit] = self._item_price / self._unit[self._owner]
        lower[self._limit] = self.homes.fleet.charges.allowance / self._power[self._owner]
        lower[self._size] = upper[self._size] = self.sizes / self._power[:, None]
        upper[self._state] = (self._upper[:, 1] / self._power)[:, None]
        none = np.empty(0)
        lp = Linear(cost, lower, upper, sparse.csr_array((0, width)), none, none > 0, none, none)
        self._highs = load(lp, solver="simplex", presolve="off")

    def run(self, *, smallest: bool = True) -> ResultTables:
        """Search until each home is at its optimum or has `failed`. Return the last solve."""
        homes, columns = self.homes, self._size.ravel().astype(np.int32)
        results = homes.new_results(values=True)
        capital = self._capital / self._unit[:, None] + _PREFER_SMALL * (1 if smallest else -1)
        self._highs.changeColsCost(len(columns), columns, capital.ravel())
        count, power = len(self.sizes), self._power[:, None]
        searching, inside = ~self.failed, np.zeros(count, bool)
        centre, best, promised = self.sizes.copy(), np.full(count, np.inf), np.full(count, -np.inf)

        for _ in range(_ROUNDS):
            cuts, which = self._solve(results, searching)
            cost = cuts[..., COST].sum(axis=1) / (self._unit * self._power)[which]
            searching[which] = (cost > promised[which] + _GAP) | ~inside[which]
            searching &= ~self.failed
            if not searching.any():
                self._mix_values(results)
                return results
            self._add_cuts(cuts[searching[which]], results, np.flatnonzero(searching))

            # The next trial stays near the best so far. That box grows while it is in the way.
            peaks = np.bincount(self._owner, self._item_price * homes.peaks.limit, count)
            total = (capital * self.sizes / power).sum(axis=1) + peaks / (self._unit * self._power)
            total[which] += cost
            better = searching & (total <= best + _GAP)
            self._radius[better & ~inside & np.isfinite(best)] *= 2
            centre[better], best[better] = self.sizes[better], total[better]
            low = np.maximum(centre - self._radius, self._lower)
            high = np.minimum(centre + self._radius, self._upper)
            x = self._propose(searching, low / power, high / power)
            if x is None:
                self.failed[:] = True
                return results
            sizes = np.clip(x[self._size] * power, low, high)
            sizes = np.where(sizes - self._lower < _ROUND_OFF * power, self._lower, sizes)
            self.sizes[searching] = sizes[searching]
            inside = ((abs(sizes - centre) < 0.999 * self._radius) | ~self._open).all(axis=1)
            promised = x[self._cost].sum(axis=1)
            limit = x[self._limit] * self._power[self._owner]
            np.copyto(homes.peaks.limit, limit, where=searching[self._owner])
            self.failed |= (self._open & (self.sizes > _LARGEST * power)).any(axis=1)
        self.failed |= searching
        self._mix_values(results)
        return results

    def _solve(self, results: ResultTables, searching: Array) -> tuple[Array, Array]:
        """Solve the homes that are still searching. Return their cuts and their positions."""
        homes, s = self.homes.homes, self.homes.fleet.storage
        pv, e = self.sizes.T
        homes["pv_p_nom"], homes["e_nom"], sized = pv, e, self._open[:, 1]
        homes["p_nom"][sized] = (e / homes["max_hours"])[sized]
        initial = s.e_before[0, homes["store"]] + s.initial_pu[0, homes["store"]] * e
        homes["e_before"][sized] = initial[sized]
        which = np.flatnonzero(searching & ~self.failed)
        cuts = np.zeros((len(which), len(self._starts), BY_PEAK + self._item.shape[2]))
        self.homes.solve(results, which, segment=self._segment, cuts=cuts)
        self.failed[which] = homes["status"][which] != SOLVED
        return cuts, which

    def _add_cuts(self, cuts: Array, results: ResultTables, which: Array) -> None:
        """Add a row for each segment: its cost is at least the plane through this trial."""
        homes, s, starts = self.homes.homes[which], self.homes.fleet.storage, self._starts
        carried = (s.kept[starts][:, homes["store"]] * results.energy_value[starts][:, which]).T
        state = results.state_of_charge[np.r_[starts[1:], 0] - 1][:, which].T
        if self._trials is not None:
            tables = results.power_value[:, which], results.energy_value[:, which]
            self._trials.append((which, *tables))
        initial = ~homes["cyclic"]
        by_battery = cuts[..., BY_BATTERY].copy()
        by_battery[:, 0] -= initial * carried[:, 0] * s.initial_pu[0, homes["store"]]
        carried[initial, 0] = 0.0

        size, sizes, is_open = self._size[which], self.sizes[which], self._open[which]
        terms = [  # each has a column of the programme, the trial value and the derivative
            (size[:, :1], sizes[:, :1], cuts[..., BY_PV] * is_open[:, :1]),
            (size[:, 1:], sizes[:, 1:], by_battery * is_open[:, 1:]),
            (self._state[which], state, np.roll(carried, -1, axis=1)),
            (np.roll(self._state[which], 1, axis=1), np.roll(state, 1, axis=1), -carried),
        ]
        for slot in range(self._item.shape[2]):
            item, limit = self._item[which, :, slot], self.homes.peaks.limit
            terms.append((self._limit[item], limit[item], cuts[..., BY_PEAK + slot]))
        unit, shape = self._unit[which, None], cuts.shape[:2]
        height = cuts[..., COST] - sum(value * slope for _, value, slope in terms)
        height /= unit * self._power[which, None]
        columns = np.stack([np.broadcast_to(t[0], shape) for t in terms] + [self._cost[which]], -1)
        values = np.stack([-t[2] / unit for t in terms] + [np.ones(shape)], -1)
        rows = np.repeat(np.arange(height.size), columns.shape[-1])
        entries = values.ravel(), (rows, columns.ravel())
        matrix = sparse.csr_array(entries, (height.size, self._highs.getNumCol()))
        self._highs.addRows(
            height.size,
            height.ravel(),
            np.full(height.size, np.inf),
            matrix.nnz,
            matrix.indptr[:-1].astype(np.int32),
            matrix.indices.astype(np.int32),
            matrix.data,
        )

    def _mix_values(self, results: ResultTables) -> None:
        """Replace the multipliers of the last trial, which took its limits as given, by true ones.

        They are the mean of all trials' multipliers, weighted by the duals of their planes.
        """
        if not self._trials:
            return
        duals = np.array(self._highs.getSolution().row_dual)
        results.power_value[:] = results.energy_value[:] = 0.0
        for which, power, energy in self._trials:
            own, duals = np.split(duals, [len(which) * len(self._starts)])
            weight = own.reshape(len(which), -1)[:, self._segment].T
            results.power_value[:, which] += weight * power
            results.energy_value[:, which] += weight * energy

    def _propose(self, searching: Array, low: Array, high: Array) -> Array | None:
        """Return the programme's solution with the sizes in a box, or None if it has none."""
        if len(lost := self._cost[self.failed].ravel().astype(np.int32)):  # they may have no rows
            self._highs.changeColsCost(len(lost), lost, np.zeros(len(lost)))
        columns = self._size[searching].ravel().astype(np.int32)
        bounds = low[searching].ravel(), high[searching].ravel()
        self._highs.changeColsBounds(len(columns), columns, *bounds)
        if run(self._highs) != Status.kOptimal:
            return None
        return np.array(self._highs.getSolution().col_value)
