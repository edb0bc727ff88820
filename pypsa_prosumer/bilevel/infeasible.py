"""Say why a model is infeasible, if the aggregators are the cause."""

from dataclasses import replace

import highspy
import linopy
import numpy as np
import pypsa
from scipy import sparse

from pypsa_prosumer._pypsa.rows import is_nodal_balance, place_of
from pypsa_prosumer.bilevel.backstop import BACKSTOP_ROWS
from pypsa_prosumer.bilevel.lower_level import state_lower_level
from pypsa_prosumer.bilevel.model import BY_WINDOW, Embedded, embedded, in_model
from pypsa_prosumer.bilevel.solution import model_programme
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.lp.highs import load_highs, run_highs
from pypsa_prosumer.lp.linear import Linear, pick

_LISTED, _SMALL = 5, 1e-6
# What households do plan under, in place of a row on each of their variables.
_ATTRIBUTES = {
    "p_export": "export_p_nom or export_p_max_pu",
    "p_import": "import_p_nom",
    "state_of_charge": "state_of_charge_min_pu or state_of_charge_max_pu",
    "p_store": "battery_p_min_pu, battery_p_set or battery_grid_charging",
    "p_dispatch": "battery_p_max_pu or battery_p_set",
    "pv_curtailment": "pv_curtailable or pv_p_max_pu",
}
_LET_THE_OPERATOR = "let the operator steer them with behaviour='central' or import_slack_pu"


def explain_infeasibility(n: pypsa.Network) -> None:
    """Raise a `SolveError` with the cause if the aggregators make `n.model` infeasible.

    That is so if the grid cannot take their power, or if the model has a solution once they
    give up their own optimum. For any other infeasible model this does nothing.
    """
    m = n.model
    if not in_model(n) or BY_WINDOW in m.parameters:
        return
    held, (lp, source) = embedded(n), model_programme(m)
    column_of = np.full(max(v.range[1] for v in m.variables.data.values()), -1)
    column_of[source.vlabels] = np.arange(len(source.vlabels))
    columns = {v: pick(column_of, labels, -1) for v, labels in held.labels.items()}
    names = _row_names(m, source.clabels[: lp.matrix.shape[0]])
    lp, whole = replace(lp, cost=0 * lp.cost), np.isin(source.vtypes, ["B", "I"])

    nodal = np.isin(names, list(filter(is_nodal_balance, m.constraints)))
    if (unwanted := _unwanted_power(lp, whole, held.fleet, columns, nodal)) is not None:
        raise SolveError(_export_message(n, held, unwanted))
    if _solve(_without_optimality(lp, held, columns, names), whole) is None:
        return
    ours = np.concatenate([table[table >= 0] for table in columns.values()])
    foreign = ~np.char.startswith(names, "Prosumer") | (names == f"{NAME}-p_set")
    rows = np.flatnonzero(foreign & (np.diff(sparse.csr_array(lp.matrix[:, ours]).indptr) > 0))
    each = sparse.eye_array(len(names), format="csc")[:, rows]
    # Other rows give way first, since the balance of a bus could stand in for many of them.
    missed = _least_slack(lp, whole, sparse.hstack([each, -each]), np.tile(1 + 99 * nodal[rows], 2))
    if missed is not None:
        missed = missed.reshape(2, -1).sum(axis=0)
        row = rows[(missed > _SMALL * missed.max()).argmax()]
        used = [v for v, at in columns.items() if np.isin(lp.matrix[[row]].indices, at).any()]
        raise SolveError(_row_message(m, str(names[row]), source.clabels[row], used))


def _row_names(m: linopy.Model, labels: Array) -> Array:
    starts = sorted((row.range[0], name) for name, row in m.constraints.items() if row.labels.size)
    first, names = map(np.array, zip(*starts, strict=True))
    return names[np.searchsorted(first, labels, side="right") - 1]


def _solve(lp: Linear, whole: Array) -> Array | None:
    """Return a good solution, or None if a short search finds none."""
    options = {"mip_max_nodes": 1000, "mip_rel_gap": 0.1}
    highs = load_highs(lp.cost, lp.lower, lp.upper, lp.matrix, lp.row_lower, lp.row_upper, options)
    at = np.flatnonzero(whole).astype(np.int32)
    highs.changeColsIntegrality(len(at), at, np.ones(len(at), np.uint8))
    run_highs(highs)
    feasible = (
        highs.getInfo().primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
    )
    return np.array(highs.getSolution().col_value) if feasible else None


def _least_slack(lp: Linear, whole: Array, slack: sparse.sparray, cost: Array) -> Array | None:
    """Return the least values of further columns that make `lp` feasible, if any are needed."""
    elastic = replace(
        lp,
        cost=np.r_[lp.cost, cost],
        lower=np.r_[lp.lower, np.zeros(len(cost))],
        upper=np.r_[lp.upper, np.full(len(cost), np.inf)],
        matrix=sparse.csr_array(sparse.hstack([lp.matrix, slack])),
    )
    x = _solve(elastic, whole)
    return x[len(lp.cost) :] if x is not None and (x[len(lp.cost) :] > _SMALL).any() else None


def _unwanted_power(
    lp: Linear, whole: Array, f: Fleet, columns: Arrays, nodal: Array
) -> Array | None:
    """Return the least of the homes' own power that must vanish to make the model feasible."""
    exports = columns["p_export"]
    own = f.pv + np.minimum(f.total(f.storage.dispatch_max), f.export_max)
    most = np.where(f.choosing, f.demand + f.export_max, own)[exports >= 0]
    if not most.any():
        return None
    # What is curtailed already cannot vanish too.
    at, curtailed = exports[exports >= 0], columns["pv_curtailment"][exports >= 0]
    limited = replace(
        lp,
        matrix=sparse.vstack([lp.matrix, sparse.eye_array(len(lp.cost), format="csr")[curtailed]]),
        row_lower=np.r_[lp.row_lower, np.full(len(at), -np.inf)],
        row_upper=np.r_[lp.row_upper, most],
    )
    in_balances = sparse.diags_array(1.0 * nodal) @ lp.matrix[:, at]
    slack = sparse.vstack([-in_balances, sparse.eye_array(len(at))])
    if (vanished := _least_slack(limited, whole, slack, np.ones(len(at)))) is None:
        return None
    table = np.zeros(exports.shape)
    table[exports >= 0] = vanished
    return table


def _without_optimality(lp: Linear, held: Embedded, columns: Arrays, names: Array) -> Linear:
    """Return the model in which the operator may run the aggregators as it likes."""
    level = state_lower_level(held.fleet)
    at, lower, upper = level.pack(columns, -1), lp.lower.copy(), lp.upper.copy()
    lower[at], upper[at] = level.lp.lower, level.lp.upper
    row_lower, row_upper = lp.row_lower.copy(), lp.row_upper.copy()
    for name in np.unique(names[np.char.startswith(names, "Prosumer")]):
        family = name.partition("-")[2]
        if family not in (*level.rows, *BACKSTOP_ROWS, "p_set"):
            row_lower[names == name] = -np.inf
            if not family.endswith("_reached"):
                row_upper[names == name] = np.inf
    return replace(lp, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def _listed(labels: list[str]) -> str:
    more = f" and {len(labels) - _LISTED} more" if len(labels) > _LISTED else ""
    return ", ".join(labels[:_LISTED]) + more


def _export_message(n: pypsa.Network, held: Embedded, unwanted: Array) -> str:
    f, bad = held.fleet, unwanted > _SMALL
    names = f.names[bad.any(axis=0)]
    buses = [repr(bus) for bus in aggregators(n).static["bus"].loc[names].unique()]
    return (
        f"The model is infeasible, because the homes supply up to {unwanted.sum(axis=1).max():.6g} "
        f"MW more than the grid can take, at Bus {_listed(buses)} in the snapshots "
        f"{_listed([str(s) for s in f.snapshots[bad.any(axis=1)]])}. Give {NAME} {names[0]!r} and "
        "others there a backstop_price, at which the operator may switch their PV off, or lower "
        "their export_p_nom."
    )


def _row_message(m: linopy.Model, name: str, label: int, variables: list[str]) -> str:
    labels = m.constraints[name].labels
    place = place_of(labels, np.atleast_1d(labels.values == label)) if labels.ndim else ""
    if is_nodal_balance(name):
        return (
            f"The model is infeasible, because at their own optimum the homes draw more or less "
            f"than the grid can balance, first at Bus {place}. Give each {NAME} there an "
            f"import_p_nom or a tariff that reflects it, or {_LET_THE_OPERATOR}."
        )
    attributes = [_ATTRIBUTES[v] for v in _ATTRIBUTES if v in variables]
    instead = f"State the limit as the {NAME}'s {', or '.join(attributes)}, or " * bool(attributes)
    remedy = instead + _LET_THE_OPERATOR
    where = f" ({place.strip()})" if place else ""
    return (
        f"The model is infeasible, because the constraint {name!r}{where} rules out the homes' own "
        "optimum. Households do not plan under the operator's constraints, only under their own "
        f"attributes. {remedy[0].upper()}{remedy[1:]}."
    )
