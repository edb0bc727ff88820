"""Put the aggregators into PyPSA's model."""

from collections.abc import Iterator
from dataclasses import dataclass

import linopy
import numpy as np
import pypsa
import xarray as xr
from scipy import sparse

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.balance import withdraw
from pypsa_prosumer._pypsa.budget import has_budget
from pypsa_prosumer.bilevel.backstop import define_backstop
from pypsa_prosumer.bilevel.big_m import big_m_problems, define_kkt_conditions, optimising
from pypsa_prosumer.bilevel.feasibility import explaining_failure, feasibility_problems
from pypsa_prosumer.bilevel.kkt import Response, objective_cap, respond
from pypsa_prosumer.bilevel.lookahead import is_window, read_for_solve
from pypsa_prosumer.bilevel.lower_level import LowerLevel, is_of_charges, state_lower_level
from pypsa_prosumer.bilevel.placement import OWN_VARIABLES, Placement, name_of_charges
from pypsa_prosumer.bilevel.problems import aggregator_problems
from pypsa_prosumer.bilevel.sizing import choose_sizes
from pypsa_prosumer.bilevel.spot import define_steering, spot_problems, steered
from pypsa_prosumer.component.aggregators import NAME, SIZES, aggregators
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.checks import refuse_missing
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.static import static_column
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.lp.linear import Linear, padded_terms, pick, terms_of

FORMULATIONS = ("kkt", "big_m")
# Set in `model.parameters` by a rolling horizon that finds the aggregators' response itself.
BY_WINDOW = "response_by_window"
# Set beside it if the model is to hold only the total exchange of the aggregators at each bus.
AS_TOTALS = "aggregators_as_totals"


@dataclass(frozen=True)
class Embedded:
    """The aggregators of a model: their place, inputs and variable labels."""

    place: Placement
    fleet: Fleet
    labels: Arrays


def in_model(n: pypsa.Network) -> bool:
    """Return whether the network's model holds the aggregators."""
    return f"{NAME}-p_import" in n.model.variables


def embedded(n: pypsa.Network) -> Embedded:
    """Return the aggregators of a model that holds them."""
    fleet = read_for_solve(n, internals.model_positions(n))
    if fleet.choosing.any():
        fleet = fleet.with_sizes({size: recall(n.model, size) for size in SIZES})
    place = Placement.of(n, fleet)
    return Embedded(place, fleet, place.labels())


def require_aggregators(n: pypsa.Network) -> None:
    """Refuse a model that leaves out active aggregators."""
    if not aggregators(n).static.empty and not (in_model(n) and AS_TOTALS in n.model.parameters):
        held = n.model.variables[f"{NAME}-p_import"].indexes["name"] if in_model(n) else []
        refuse_missing(aggregators(n).active_assets.difference(held))


def define_aggregators(n: pypsa.Network, formulation: str) -> None:
    """Add the aggregators, held to the schedules that they would choose themselves."""
    m = n.model
    if formulation not in FORMULATIONS:
        raise InputError(f"formulation is {formulation!r}, but must be 'kkt' or 'big_m'.")
    if aggregators(n).active_assets.empty:
        refuse(aggregator_problems(n))
        return
    if in_model(n):
        raise InputError(
            "The model already holds the aggregators. Call pypsa_prosumer.extra_functionality "
            "once for each model: either before solve_model or as its hook."
        )
    by_window = BY_WINDOW in m.parameters
    if by_window and formulation == "big_m":
        raise InputError("formulation='big_m' needs a model for each window: reuse_model=False.")

    # Everything that can refuse the input comes before the first change to the model.
    fleet = read_for_solve(n, internals.model_positions(n))
    problems = [*spot_problems(n, fleet), *_steering_problems(n, fleet)]
    if formulation == "big_m":
        problems += big_m_problems(fleet)
    if not by_window:
        problems += feasibility_problems(fleet, jointly=not is_window(n))
    refuse(problems)
    earlier = set(m.variables)
    if AS_TOTALS in m.parameters:
        _define_totals(n, fleet)
    else:
        _define_each(n, fleet, formulation)
    added = [name for name in m.variables if name not in earlier]
    m.parameters = m.parameters.assign({OWN_VARIABLES: (f"{OWN_VARIABLES}_number", added)})


def _define_each(n: pypsa.Network, fleet: Fleet, formulation: str) -> None:
    """Add every aggregator's variables and rows."""
    m, by_window = n.model, BY_WINDOW in n.model.parameters
    with explaining_failure(fleet):
        sizes = _sizes_before_market(fleet)
        level = state_lower_level(fleet.with_sizes(sizes))
        by_kkt = ~np.asarray(optimising(fleet).any(axis=0)) | (formulation == "kkt")
        response = None if by_window else respond(level, complementarity=by_kkt)

    place = Placement.of(n, fleet)
    allowed = response.allowed if response else level.lp
    x = define_variables(place, level, allowed, by_window)
    labels = level.pack(x, -1)
    define_rows(place, level, allowed, labels)
    exchange: list[Term] = [(1.0, x["p_import"]), (-1.0, x["p_export"])]
    exchange += define_backstop(n, place.axes, level.fleet, x)
    define_set_points(n, place.axes, fleet, exchange)
    buses = static_column(aggregators(n), "bus", place.axes.names)
    withdraw(n, Axes(n, n.c.buses.names).collect(place.axes, buses, exchange))
    keep(m, sizes)
    if response:
        define_charge_rows(m, level, allowed, labels)
        define_steering(m, level, labels)
        define_objective_cap(place.axes, response, labels)
        keep(
            m,
            response.multipliers
            | {
                "bill_gap": np.maximum(response.gap, sizes.get("bill_gap", 0.0)),
                "optimum": response.optimum.reshape(-1, len(fleet.names)),
            },
        )
        if formulation == "big_m":
            define_kkt_conditions(place.axes, response.level, x)


def _steering_problems(n: pypsa.Network, f: Fleet) -> Iterator[Problem]:
    """Find models whose objective is not the cost that households on the spot price respond to."""
    unweighted = n.has_periods and not internals.has_period_weightings(n)
    if unweighted and (n.investment_period_weightings["objective"] != 1).any():
        cause = "but the model leaves out the weightings of the investment periods."
        remedy = "Solve with multi_investment_periods=True."
    elif has_budget(n.model) or n.model.sense != "min":
        cause = "but this solve does not minimise system cost, so it gives no spot prices."
        remedy = "Set both spot factors to 0."
    else:
        return
    yield from f.problems(steered(f), "import_spot_factor", f.import_spot_factor[0], cause, remedy)


def _sizes_before_market(fleet: Fleet) -> Arrays:
    """Return the sizes that households choose, with NaN for those that the market's solve finds."""
    if not fleet.choosing.any():
        return {}
    sizes = {size: np.full(len(fleet.names), np.nan) for size in SIZES}
    sizes["bill_gap"] = np.zeros(len(fleet.names))
    if (own := fleet.choosing & ~steered(fleet)).any():
        for size, values in choose_sizes(fleet.take(columns=own), leave_ties=True).items():
            sizes[size][own] = values
    return sizes


def _define_totals(n: pypsa.Network, fleet: Fleet) -> None:
    """Add one import and one export for each bus, under the name of its first aggregator."""
    buses = static_column(aggregators(n), "bus", fleet.names.unique("name")).drop_duplicates()
    axes = Axes(n, buses.index)
    drawn, fed = (axes.add_variables(f"{NAME}-{v}", 0.0, np.inf) for v in ("p_import", "p_export"))
    withdraw(n, Axes(n, n.c.buses.names).collect(axes, buses, [(1.0, drawn), (-1.0, fed)]))


def define_variables(
    place: Placement, level: LowerLevel, allowed: Linear, by_window: bool
) -> Arrays:
    """Add the lower level's variables, and return their labels by family."""
    x = {}
    for v, family in level.variables.items():
        lower, upper = pick(allowed.lower, family), pick(allowed.upper, family, np.inf)
        if v in SIZES:
            x[v] = _define_size(place.axes, v, lower[0], upper[0], family[0] >= 0)
            continue
        if is_of_charges(v):  # a window may end a billing period at any snapshot
            low, high, mask = map(place.by_charge, (lower, upper, (family >= 0) | by_window))
            variable = place.axes.model.add_variables(low, high, name=name_of_charges(v), mask=mask)
            x[v] = variable.labels.values
            continue
        parts = [
            axes.add_variables(name, lower[:, k], upper[:, k], family[:, k] >= 0)
            for name, axes, k in place.parts(v, family)
        ]
        x[v] = np.hstack(parts)
    return x


def _define_size(axes: Axes, size: str, *values: Array) -> Array:
    """Add a variable that has neither snapshot nor scenario, as PyPSA's own sizes."""
    count = len(axes.names)
    lower, upper, mask = (xr.DataArray(v[:count], {"name": axes.names}) for v in values)
    axes.model.add_variables(lower, upper, name=f"{NAME}-{size}", mask=mask)
    return axes.labels(f"{NAME}-{size}")[:1]


def define_rows(place: Placement, level: LowerLevel, allowed: Linear, labels: Array) -> None:
    """Add the rows of the devices. Limits that every optimum reaches become equalities."""
    for row, family in level.rows.items():
        for name, axes, k in () if is_of_charges(row) else place.parts(row, family):
            rows = family[:, k]
            terms, rhs = terms_of(allowed.matrix, rows, labels), pick(allowed.rhs, rows)
            always, tight = (pick(lp.equal, rows, False) for lp in (level.lp, allowed))
            axes.add_constraints(name, terms, "=", rhs, always)
            axes.add_constraints(name, terms, "<=", rhs, (rows >= 0) & ~tight)
            axes.add_constraints(f"{name}_reached", terms, "=", rhs, tight & ~always)


def define_charge_rows(m: linopy.Model, level: LowerLevel, allowed: Linear, labels: Array) -> None:
    """Add the rows of the charges as plain lists, one for each range of their number of terms."""
    for name, family in level.rows.items():
        if not is_of_charges(name):
            continue
        rows = family[family >= 0]
        # linopy pads every row to the longest, and a year has many more terms than a day.
        size = np.log2(np.diff(allowed.matrix.indptr)[rows]).astype(int) // 2
        for k in np.unique(size):
            own, label = rows[size == k], f"{name_of_charges(name)}_{k}"
            coeffs, variables = padded_terms(allowed.matrix, own, labels)
            dims = (f"{label}_row", "_term")
            data = xr.Dataset({"coeffs": (dims, coeffs), "vars": (dims, variables)}, {dims[0]: own})
            sides = np.where(allowed.equal[own], "=", "<="), allowed.rhs[own]
            sign, rhs = (xr.DataArray(values, {dims[0]: own}) for values in sides)
            m.add_constraints(linopy.LinearExpression(data, m), sign, rhs, name=label)


def define_set_points(n: pypsa.Network, axes: Axes, fleet: Fleet, exchange: list[Term]) -> None:
    """Fix the exchange with the grid where `p_set` is given."""
    c = aggregators(n)
    if c.static["p_set"].notna().any() or not c.dynamic["p_set"].empty:
        p_set = axes.assets(NAME)["p_set"]
        axes.add_constraints(f"{NAME}-p_set", exchange, "=", p_set, ~np.isnan(p_set) & fleet.active)


def cap_rows(response: Response, labels: Array) -> tuple[Array, Array, Array, Array]:
    """Return the problems with `import_slack_pu`, and their rows "own objective <= cap".

    The rows come as coefficients and `labels`, each problems by terms, and as limits.
    """
    level, lp = response.level, response.level.lp
    capped = np.flatnonzero(
        level.by_problem(level.fleet.slack[0] > 0) & ~np.isnan(response.optimum)
    )
    priced = np.flatnonzero((lp.cost != 0) & np.isin(lp.problem, capped))
    entries = lp.cost[priced] / level.cost_scale[lp.problem[priced]], (lp.problem[priced], priced)
    costs = sparse.csr_array(entries, shape=(level.count, len(lp.cost)))
    capped = capped[np.diff(costs.indptr)[capped] > 0]
    limits = (objective_cap(level, response.optimum) / level.cost_scale)[capped]
    return capped, *padded_terms(costs, capped, labels), limits


def define_objective_cap(axes: Axes, response: Response, labels: Array) -> None:
    """Let the operator worsen an aggregator's optimum by no more than `import_slack_pu`."""
    if not response.level.fleet.slack.any():
        return
    capped, coeffs, labels, limits = cap_rows(response, labels)
    template, width = axes.array(0.0).isel(snapshot=0, drop=True), axes.shape[1]
    for k in np.unique(capped // width):
        # For each aggregator, the position of its row in this investment period.
        row = np.full(width, -1)
        row[capped[capped // width == k] % width] = np.flatnonzero(capped // width == k)
        dims, shape, has = (*template.dims, "_term"), (*template.shape, -1), row[:, None] >= 0
        data = {
            "coeffs": (dims, np.where(has, coeffs[row], 0.0).reshape(shape)),
            "vars": (dims, np.where(has, labels[row], -1).reshape(shape)),
        }
        axes.model.add_constraints(
            linopy.LinearExpression(xr.Dataset(data, template.coords), axes.model),
            "<=",
            template.copy(data=pick(limits, row).reshape(template.shape)),
            name=f"{NAME}-import_slack" + (f"-{k}" if response.level.count > width else ""),
            mask=template.copy(data=has.reshape(template.shape)),
        )


def keep(m: linopy.Model, tables: Arrays) -> None:
    """Keep tables by aggregator in the model until there is a solution to go with them."""
    rows = {"optimum": (f"{NAME}-period",)} | dict.fromkeys((*SIZES, "bill_gap"), ())
    m.parameters = m.parameters.assign(
        {f"{NAME}-{k}": ((*rows.get(k, ("snapshot",)), NAME), v) for k, v in tables.items()}
    )


def recall(m: linopy.Model, name: str) -> Array:
    """Return a table that `keep` has put into the model."""
    return m.parameters[f"{NAME}-{name}"].values
