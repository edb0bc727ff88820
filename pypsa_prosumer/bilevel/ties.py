"""Choose among the market's equally cheap solutions, so that no result depends on the solver.

After the households' own objective and system cost come the least bills, the fullest stores and
the most PV output. Each is a linear programme over the solutions that the one before has left.
"""

from collections.abc import Iterator
from dataclasses import replace

import highspy
import numpy as np
import pandas as pd
from scipy import sparse

from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.bilevel.spot import steered
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.parts import first_of_name
from pypsa_prosumer.lp.highs import load_highs, run_highs
from pypsa_prosumer.lp.linear import Linear, pick

ZERO_DUAL = 1e-7  # HiGHS's own tolerance
_FEASIBLE = 1e-7


def may_tie(f: Fleet, has_zero_price: bool, has_cut: bool) -> bool:
    """Return whether bills or PV output can differ between the market's optimal solutions.

    Otherwise the households' own optimum settles both, and `settle_market_ties` can be skipped.
    """
    if ((f.behaviour[0] == "central") | (f.slack[0] > 0) | steered(f)).any() or has_cut:
        return True
    unpaid = (f.export_tariff == 0) & (f.export_max > 0) & (f.behaviour[0] != "greedy")
    return has_zero_price and bool(unpaid.any() or (f.backstop_price == 0).any())


def settle_market_ties(
    market: Linear, x: Array, y: Array | None, level: LowerLevel, columns: Arrays, buses: Array
) -> Array:
    """Return the solution of the market's programme that the order of ties prefers.

    `x` is an optimal solution, in which integer variables are held by their bounds, and `y` has
    the duals of the rows, if those are known. `columns` gives each family's columns in `market`,
    and `buses` a label for the bus of each aggregator.
    """
    if y is None and (y := _duals(market)) is None:
        return x
    face, free = _optimal_solutions(market, x, y)
    x = x.copy()
    if len(free):
        costs = (cost[free] for cost in _preferences(level, columns, len(x)))
        x[free] = _least_in_turn(face, costs, x[free])
    x = _where_equally_good(market, x, *_averaged(x, level, columns, buses))
    if "pv_backstop" in columns:
        x = _where_equally_good(market, x, *_shared_backstop(x, level.fleet, columns, buses))
    return x


def _load(lp: Linear) -> highspy.Highs:
    bounds = lp.lower, lp.upper, lp.matrix, lp.row_lower, lp.row_upper
    return load_highs(lp.cost, *bounds, {"solver": "simplex"})


def _run(highs: highspy.Highs) -> bool:
    return run_highs(highs) == highspy.HighsModelStatus.kOptimal


def _duals(lp: Linear) -> Array | None:
    highs = _load(lp)
    return np.array(highs.getSolution().row_dual) if _run(highs) else None


def _optimal_solutions(lp: Linear, x: Array, y: Array) -> tuple[Linear, Array]:
    """Return the programme of all solutions that are as good as `x`, and its columns in `lp`.

    What has a dual is held at its value in `x`, which stays feasible whatever the solver's error.
    """
    activity, tight = lp.matrix @ x, np.abs(y) > ZERO_DUAL
    row_lower = np.where(tight, activity, np.minimum(lp.row_lower, activity))
    row_upper = np.where(tight, activity, np.maximum(lp.row_upper, activity))
    held = (np.abs(lp.cost - lp.matrix.T @ y) > ZERO_DUAL) | (lp.lower == lp.upper)
    single = np.flatnonzero((np.diff(lp.matrix.indptr) == 1) & (row_lower == row_upper))
    held[lp.matrix.indices[lp.matrix.indptr[single]]] = True

    free = np.flatnonzero(~held)
    matrix = sparse.csr_array(lp.matrix[:, free])
    rows, known = np.diff(matrix.indptr) > 0, lp.matrix @ (x * held)
    lower, upper = np.minimum(lp.lower, x)[free], np.maximum(lp.upper, x)[free]
    sides = (row_lower - known)[rows], (row_upper - known)[rows]
    return Linear(np.zeros(len(free)), lower, upper, matrix[rows], *sides), free


def _preferences(level: LowerLevel, columns: Arrays, size: int) -> Iterator[Array]:
    """Yield the objectives that settle ties, most important first."""
    f, lp = level.fleet, level.lp

    def as_cost(**tables: Array) -> Array:
        cost = np.zeros(size)
        for name in tables.keys() & columns.keys():
            at = columns[name]
            cost[at[at >= 0]] = np.broadcast_to(tables[name], at.shape)[at >= 0]
        return cost

    # Among aggregators that could take each other's place, these weights pick the same every time.
    unequal = np.random.default_rng(0).uniform(1, 2, len(f.names))
    if (billed := (f.behaviour[0] == "central") | (f.slack[0] > 0)).any():
        own = level.unpack(lp.cost * level.by_problem(billed)[lp.problem])
        # Where export pays more than import, a programme would import in order to export.
        both = (pick(lp.upper, level.variables["p_import"]) > 0) & (
            own["p_export"] < -own["p_import"]
        )
        own["p_export"] = np.where(both, -own["p_import"], own["p_export"])
        yield as_cost(**own)
        if billed.sum() > 1:
            yield as_cost(**level.unpack(level.pack(own) * level.by_problem(unequal)[lp.problem]))
    yield as_cost(state_of_charge=-f.storage.hours * unequal[f.storage.owner])
    # With the stores' charge settled, more discharging only wastes PV in another way.
    lost, s = f.hours * unequal, f.storage
    wasted = 2 * lost[:, s.owner] / (s.efficiency_store * s.efficiency_dispatch)
    yield as_cost(pv_curtailment=lost, pv_backstop=lost, p_dispatch=wasted)
    sizes = unequal[None][:, first_of_name(f)]
    yield as_cost(pv_p_nom=sizes, battery_e_nom=sizes)


def _least_in_turn(face: Linear, costs: Iterator[Array], x: Array) -> Array:
    """Minimise each cost among the solutions that minimise those before it."""
    left = np.arange(len(x))
    for cost in costs:
        if not cost[left].any():
            continue
        lp = replace(face, cost=cost[left] / np.abs(cost[left]).max())
        highs = _load(lp)
        if not _run(highs):  # such as a bill that has no least value; `x` is still optimal
            continue
        solution = highs.getSolution()
        x[left] = solution.col_value
        face, free = _optimal_solutions(lp, x[left], np.array(solution.row_dual))
        left = left[free]
    return x


def _averaged(x: Array, level: LowerLevel, columns: Arrays, buses: Array) -> tuple[Array, Array]:
    """Return `x` with one schedule for aggregators at a bus that differ only in size.

    The second array numbers the group that each changed column belongs to, and is -1 elsewhere.
    """
    lp, scale = level.lp, level.power_scale
    rank, row_rank = (
        pd.Series(p).groupby(p).cumcount().to_numpy() for p in (lp.problem, lp.row_problem)
    )
    marks = [level.by_problem(buses), np.arange(level.count) // len(buses)]
    marks += [level.by_problem(level.fleet.behaviour[0]), level.by_problem(level.fleet.slack[0])]
    for values, at, problem in (
        (lp.cost, rank, lp.problem),
        (lp.lower / scale[lp.problem], rank, lp.problem),
        (lp.upper / scale[lp.problem], rank, lp.problem),
        (lp.rhs / scale[lp.row_problem], row_rank, lp.row_problem),
        (lp.matrix @ np.cos(rank), row_rank, lp.row_problem),
    ):
        # Equal sums stand for equal problems. A false match is dropped when it is checked.
        sums = np.bincount(problem, np.arctan(values) * np.cos(at), level.count)
        marks.append(sums.round(9))
    group = pd.MultiIndex.from_arrays(marks).factorize()[0]

    at = level.pack(columns, -1)
    shared = (np.bincount(group)[group] > 1)[lp.problem] & (at >= 0)
    proposal, groups = x.copy(), np.full(len(x), -1)
    if shared.any():
        at, own, size = at[shared], group[lp.problem[shared]], scale[lp.problem[shared]]
        same = np.unique(own * len(rank) + rank[shared], return_inverse=True)[1]
        proposal[at] = size * (np.bincount(same, x[at]) / np.bincount(same, size))[same]
        groups[at] = own
        for name in columns.keys() & {"pv_backstop", "backstop_import"}:
            has, own = columns[name] >= 0, group[level.problem]
            at, size = columns[name][has], scale[level.problem[has]]
            same = np.unique(
                (own * len(own) + np.arange(len(own))[:, None])[has], return_inverse=True
            )[1]
            proposal[at] = size * (np.bincount(same, x[at]) / np.bincount(same, size))[same]
            groups[at] = own[has]
    return proposal, groups


def _shared_backstop(x: Array, f: Fleet, columns: Arrays, buses: Array) -> tuple[Array, Array]:
    """Return `x` with each bus's cut shared in proportion to PV output, and groups as above."""
    values = {name: pick(x, at) for name, at in columns.items()}
    output = f.with_sizes(f.sizes() | values).pv - values["pv_curtailment"]
    has = columns["pv_backstop"] >= 0
    rows, owners = np.nonzero(has)
    group = pd.MultiIndex.from_arrays([rows, buses[owners], f.backstop_price[has]]).factorize()[0]
    total = np.bincount(group, output[has])
    share = np.bincount(group, values["pv_backstop"][has]) / np.where(total > 0, total, 1.0)
    cut = output[has] * share[group]

    proposal, groups = x.copy(), np.full(len(x), -1)
    drawn = np.maximum(cut - values["p_export"][has], 0)
    for name, new in (("pv_backstop", cut), ("backstop_import", drawn)):
        at = columns[name][has][share[group] > 0]
        proposal[at], groups[at] = new[share[group] > 0], group[share[group] > 0]
    return proposal, groups


def _where_equally_good(lp: Linear, x: Array, proposal: Array, groups: Array) -> Array:
    """Take the proposed values of each group of columns that break no row and cost no more."""
    changed = groups >= 0
    if not changed.any():
        return x
    count = groups.max() + 1
    step = (proposal - x)[changed]
    extra, size = (
        np.bincount(groups[changed], a, count)
        for a in (lp.cost[changed] * step, abs(lp.cost[changed] * step))
    )
    refused = extra > 1e-9 * size + 1e-9
    outside = changed & (np.maximum(lp.lower - proposal, proposal - lp.upper) > _FEASIBLE)
    refused[groups[outside]] = True
    allowed = np.maximum(lp.violation(x), 0) + _FEASIBLE
    while True:
        taken = changed & ~refused[groups]
        trial = np.where(taken, proposal, x)
        broken = lp.matrix[lp.violation(trial) > allowed].indices
        if not taken[broken].any():
            return trial
        refused[groups[broken[taken[broken]]]] = True
