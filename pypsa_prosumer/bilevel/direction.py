"""Keep a meter from importing and exporting at once, where export pays more than import costs.

A linear programme would do both. So at such a snapshot one direction is closed: that which the
meter cannot take anyway, or else that which the aggregator's true optimum does not take.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from pypsa_prosumer.bilevel.lower_level import LowerLevel
from pypsa_prosumer.bilevel.optimum import Status, batches, load, require_optimal, run, scaled
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import Problem, refuse
from pypsa_prosumer.households.parts import needs_programme
from pypsa_prosumer.lp.linear import Linear

# Nodes, not seconds, so that the same input is always solved or always refused.
_NODES = 500


def _inverted(f: Fleet) -> Array:
    return (f.export_tariff > f.import_price) & (f.export_max > 0)


def meter_reach(f: Fleet) -> tuple[Array, Array]:
    """Return the most that each meter can import, and export, whatever sizes are chosen."""
    s, sized = f.storage, {size: choice.open for size, choice in f.choices.items()}
    drawn = f.demand - f.pv * ~f.curtailable + f.total(s.most_charging)
    fed = f.pv - f.demand - f.total(s.least_charging)
    unknown = sized["battery_e_nom"] | needs_programme(f)
    drawn = np.where(unknown, np.inf, drawn)
    fed = np.where(unknown | (sized["pv_p_nom"] & (f.pv_pu > 0)), np.inf, fed)
    return np.clip(drawn, 0, f.import_max), np.clip(fed, 0, f.export_max)


def _problems(f: Fleet, bad: Array, cause: str, remedy: str) -> Iterator[Problem]:
    if bad.any():
        at = f.snapshots[bad[:, np.argwhere(bad)[0, 1]]]
        listed = ", ".join(map(str, at[:6])) + (f" and {len(at) - 6} more" if len(at) > 6 else "")
        also = f" Its snapshots of this kind are {listed}." if len(at) > 1 else ""
        cause = f"which is above import_tariff, {cause}{also}"
        yield from f.problems(bad, "export_tariff", f.export_tariff, cause, remedy)


def tariff_problems(f: Fleet) -> Iterator[Problem]:
    """Find tariffs that reward an optimising aggregator for importing in order to export."""
    inverted = _inverted(f) & ~f.pays_spot
    if not inverted.any():
        return
    remedy = "Lower export_tariff or set export_p_nom to 0 there"
    cause = "so the best sizes cannot be found by a linear programme."
    yield from _problems(f, inverted & f.choosing, cause, f"{remedy}, or give the sizes.")
    trades = (f.total(f.storage.dispatch_max) > 0) & (f.export_tariff > 0)
    trades &= (np.minimum(*meter_reach(f)) > 0) & (f.behaviour == "self_consumption") & ~f.choosing
    cause = "so with a battery importing in order to export would pay."
    yield from _problems(f, inverted & trades, cause, f"{remedy}, or choose another behaviour.")


def with_directions(level: LowerLevel, optimising: Array) -> LowerLevel:
    """Close import or export wherever an optimising aggregator would gain by using both."""
    f = level.fleet
    inverted = _inverted(f) & optimising
    if not inverted.any():
        return level
    most_drawn, most_fed = meter_reach(f)
    # With nothing to carry over, each snapshot is a choice between its two extremes.
    gain = np.maximum(f.export_tariff, 0) * most_fed + np.minimum(f.import_tariff, 0) * most_drawn
    exports = (most_fed > 0) & ((most_drawn == 0) | (gain > 0))
    linked = (f.total(f.storage.p_nom * f.storage.active) > 0) | f.has_charges
    contested = inverted & linked & (most_drawn > 0) & (most_fed > 0)
    if contested.any():
        settled = _closed(level, inverted & ~contested, exports)
        exports[contested] = _search(settled, contested, most_drawn, most_fed)
    return _closed(level, inverted, exports)


def _closed(level: LowerLevel, where: Array, exports: Array) -> LowerLevel:
    upper = level.lp.upper.copy()
    upper[np.where(exports, level.variables["p_import"], level.variables["p_export"])[where]] = 0.0
    return level.changed(upper=upper)


def _search(level: LowerLevel, contested: Array, most_drawn: Array, most_fed: Array) -> Array:
    """Tell at which contested snapshots the aggregator's own optimum exports."""
    problem = level.problem[contested]
    exports = np.zeros(len(problem), bool)
    for columns, rows in batches(level, np.isin(np.arange(level.count), problem), alone=True):
        lp = scaled(level, columns, rows)
        own, power = problem == lp.problem[0], level.power_scale[lp.problem[0]]
        drawn, fed = (
            np.searchsorted(columns, level.variables[v][contested][own])
            for v in ("p_import", "p_export")
        )
        limits = most_drawn[contested][own] / power, most_fed[contested][own] / power
        highs = load(
            _with_switches(lp, drawn, fed, *limits),
            mip_rel_gap=0.0,
            mip_abs_gap=1e-8,
            mip_feasibility_tolerance=1e-9,
            mip_max_nodes=_NODES,
        )
        switches = np.arange(own.sum(), dtype=np.int32) + len(columns)
        highs.changeColsIntegrality(len(switches), switches, np.ones(len(switches), np.uint8))
        if run(highs) == Status.kSolutionLimit:
            cause = "and there are too many such snapshots to prove which way the meter runs."
            remedy = "Set export_p_nom to 0 there, or solve in a rolling horizon."
            bad = contested & (level.problem == lp.problem[0])
            refuse(_problems(level.fleet, bad, cause, remedy))
        require_optimal(level, lp, highs)
        x = np.array(highs.getSolution().col_value)
        exports[own] = x[fed] > x[drawn] + 1e-9
    return exports


def _with_switches(
    lp: Linear, drawn: Array, fed: Array, most_drawn: Array, most_fed: Array
) -> Linear:
    """Add a variable from 0 to 1 for each pair of columns: 1 allows export, and 0 import."""
    count, width = len(drawn), len(lp.cost)
    each = sparse.eye_array(width, format="csr")
    blocks = [
        [lp.matrix, None],
        [each[drawn], sparse.diags_array(most_drawn)],
        [each[fed], sparse.diags_array(-most_fed)],
    ]
    zeros = np.zeros(count)
    return Linear(
        np.r_[lp.cost, zeros],
        np.r_[lp.lower, zeros],
        np.r_[lp.upper, zeros + 1],
        sparse.csr_array(sparse.block_array(blocks)),
        np.r_[lp.row_lower, np.full(2 * count, -np.inf)],
        np.r_[lp.row_upper, most_drawn, zeros],
        np.full(width + count, lp.problem[0]),
        np.full(len(lp.rhs) + 2 * count, lp.problem[0]),
    )
