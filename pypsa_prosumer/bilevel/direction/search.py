"""Find an aggregator's directions by mixed-integer programming, whatever its parts are.

Each snapshot with a choice has a binary switch. A long period is improved in blocks of snapshots,
one at a time. Pricing the rows between the blocks then gives a bound on the optimum.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pypsa_prosumer.bilevel.direction.meter import meter_reach
from pypsa_prosumer.bilevel.lower_level import LowerLevel, begin, is_of_charges
from pypsa_prosumer.bilevel.solvers.highs import Status, load, require_optimal, run, scaled
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.devices.pv import output_terms
from pypsa_prosumer.households.parts import needs_programme
from pypsa_prosumer.lp.linear import Linear

SEARCHED_WHOLE = 48  # switches
_IN_A_BLOCK = 12
_NODES = 2000  # not seconds, so that the same input always gives the same answer
_PROVED = 1e-7  # of the typical cost of a snapshot, and of the objective
_FARTHEST = 1e3  # times the typical power, for a meter that nothing is known to limit


class Found(NamedTuple):
    """The best solution of a search, and a bound on the optimum."""

    x: Array
    bound: float


class Switched:
    """The scaled programme of one aggregator, with a switch that is 1 where it exports."""

    def __init__(self, f: Fleet, contested: Array, largest: Fleet) -> None:
        """State the programme. `largest` is the same aggregator at its largest sizes."""
        lp, problem = begin(f)
        power = float(f.power_scale[0])
        drawn, fed = (np.minimum(a, _FARTHEST * largest.power_scale) for a in meter_reach(largest))
        # A switch counts in MW like all else, so that it is 0 or 1 once the programme is scaled.
        switch = lp.add_variables("exports", contested, problem, 0.0, power)
        x = lp.variables
        lp.add_rows(
            "imports_only",
            contested,
            problem,
            [(1, x["p_import"]), (drawn / power, switch)],
            "<=",
            drawn,
        )
        lp.add_rows(
            "exports_only", contested, problem, [(1, x["p_export"]), (-fed / power, switch)], "<="
        )
        # What is exported comes from the homes. That tightens the relaxation while sizes are open.
        terms = [(1.0, x["p_export"]), *((-a, v) for a, v in output_terms(lp, f))]
        rows = lp.add_rows(
            "own_export", contested & ~needs_programme(f), problem, terms, "<=", f.pv
        )
        lp.add_terms(rows[:, f.storage.owner], [(-1.0, x["p_dispatch"])])

        self.level = level = LowerLevel(f, lp.finish(), lp.variables, lp.rows, problem)
        self.lp = scaled(level, np.arange(len(level.lp.cost)), np.arange(len(level.lp.rhs)))
        self.unit = float(level.power_scale[0] * level.cost_scale[0])  # of the objective
        self.switches = switch[contested]
        self._drawn, self._fed = x["p_import"][contested], x["p_export"][contested]

    def exports(self, x: Array) -> Array:
        """Return for each switch whether a solution exports more than it imports."""
        return x[self._fed] > x[self._drawn] + 1e-9

    def solve_linear(self, exports: Array | None = None) -> tuple[Array, Array]:
        """Return the solution and the duals with the switches set, or else relaxed."""
        lower, upper = self.lp.lower.copy(), self.lp.upper.copy()
        if exports is not None:
            lower[self.switches] = upper[self.switches] = exports
        highs = load(replace(self.lp, lower=lower, upper=upper), solver="simplex")
        run(highs)
        require_optimal(self.level, self.lp, highs)
        return np.array(highs.getSolution().col_value), np.array(highs.getSolution().row_dual)

    def gap(self, value: float, bound: float) -> float:
        """Return the distance of a scaled objective from its bound, in currency."""
        return (value - bound) * self.unit if value - bound > _PROVED * (1 + abs(value)) else 0.0


def search(lp: Linear, switches: Array) -> Found | None:
    """Return the best solution that HiGHS finds with these columns whole, if it finds any."""
    options = {"mip_rel_gap": 0.0, "mip_abs_gap": 1e-8, "mip_feasibility_tolerance": 1e-9}
    highs = load(lp, mip_max_nodes=_NODES, **options)
    highs.changeColsIntegrality(
        len(switches), switches.astype(np.int32), np.ones(len(switches), np.uint8)
    )
    if (
        run(highs) not in (Status.kOptimal, Status.kSolutionLimit)
        or not highs.getSolution().value_valid
    ):
        return None
    return Found(np.array(highs.getSolution().col_value), highs.getInfo().mip_dual_bound)


def search_directions(home: Fleet, contested: Array) -> tuple[Array, float]:
    """Return at which snapshots one aggregator exports in one investment period, and the gap."""
    problem, exports = Switched(home, contested[:, None], home), np.zeros(len(contested), bool)
    found = search(problem.lp, problem.switches) if contested.sum() <= SEARCHED_WHOLE else None
    x, bound = found or _search_in_blocks(problem, contested)
    exports[contested] = problem.exports(x)
    return exports, problem.gap(float(problem.lp.cost @ x), bound)


def _search_in_blocks(problem: Switched, contested: Array) -> Found:
    lp, level = problem.lp, problem.level
    relaxed = problem.solve_linear()[0]
    x = problem.solve_linear(problem.exports(relaxed))[0]
    is_switch = np.isin(np.arange(len(x)), problem.switches)
    by_column = sparse.csc_array(lp.matrix)

    # The variable of a charge belongs to no block, since its rows span many.
    blocks = _blocks(contested)[:, None]
    block = level.pack({v: blocks for v in level.variables if not is_of_charges(v)}, -1)
    for k in range(block.max() + 1):
        near = lp.matrix[np.unique(by_column[:, block == k].indices)].indices
        columns = np.union1d(np.flatnonzero(block == k), near[block[near] < 0])
        rows = np.unique(by_column[:, columns].indices)
        part = _with_others_fixed(lp, x, columns, rows)
        found = search(part, np.flatnonzero(is_switch[columns]))
        if found and part.cost @ found.x < part.cost @ x[columns]:
            x[columns] = found.x
    x, y = problem.solve_linear(problem.exports(x))
    return Found(x, max(float(lp.cost @ relaxed), _priced_bound(lp, y, block, is_switch)))


def _blocks(contested: Array) -> Array:
    """Number blocks of snapshots, each of which ends midway between two that have a choice."""
    at = np.flatnonzero(contested)
    cuts, first = [], 0
    while len(at) - first > _IN_A_BLOCK:
        # Of the places at which a block may end, the longest pause parts it best from the next.
        pauses = np.diff(at[first + _IN_A_BLOCK // 2 - 1 : first + _IN_A_BLOCK + 1])
        first += _IN_A_BLOCK - int(pauses[::-1].argmax())
        cuts.append((at[first - 1] + at[first] + 1) // 2)
    return np.searchsorted(cuts, np.arange(len(contested)), side="right")


def _with_others_fixed(lp: Linear, x: Array, columns: Array, rows: Array) -> Linear:
    matrix = lp.matrix[rows]
    own = sparse.csr_array(matrix[:, columns])
    known = matrix @ x - own @ x[columns]
    sides = lp.row_lower[rows] - known, lp.row_upper[rows] - known
    return Linear(lp.cost[columns], lp.lower[columns], lp.upper[columns], own, *sides)


def _priced_bound(lp: Linear, y: Array, block: Array, is_switch: Array) -> float:
    """Return the Lagrangian bound in which the rows between blocks are priced at the duals `y`."""
    entries, starts = block[lp.matrix.indices], lp.matrix.indptr[:-1]
    first, last = np.minimum.reduceat(entries, starts), np.maximum.reduceat(entries, starts)
    row_block = np.where(first == last, first, -1)
    y = np.where(row_block < 0, y, 0.0)
    # The charges' own variables then cost at least nothing, and so add nothing.
    priced, bound = replace(lp, cost=lp.cost - lp.matrix.T @ y), float(y @ lp.rhs)
    for k in range(block.max() + 1):
        columns = np.flatnonzero(block == k)
        found = search(
            priced.part(columns, np.flatnonzero(row_block == k)), np.flatnonzero(is_switch[columns])
        )
        bound += found.bound if found else -np.inf
    return bound
