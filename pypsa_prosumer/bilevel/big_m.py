"""The KKT conditions as a mixed-integer programme, after Riaz et al.

Multipliers are variables, per unit of the aggregator's highest tariff, and each complementarity
pair has a binary and two rows. The formulation page of the manual proves the bounds used as M.
"""

from collections.abc import Iterator

import numpy as np

from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer.bilevel.lower_level import BALANCES, SCHEDULE, LowerLevel
from pypsa_prosumer.bilevel.spot import steered
from pypsa_prosumer.component.aggregators import CHARGE, NAME, STORE
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import Problem
from pypsa_prosumer.households.devices.storage import state_limits
from pypsa_prosumer.households.parts import needs_programme
from pypsa_prosumer.lp.linear import pick, terms_of

# Beyond this, a solver's integrality tolerance of 1e-6 lets a multiplier through the wrong row.
_LARGEST_M = 1e4


def optimising(f: Fleet) -> Array:
    """Return where binaries hold an aggregator to its optimum.

    An import price that counts as barely above 0 is below a solver's tolerance on binaries, so
    `kkt` holds the aggregators that have one.
    """
    exact = (f.behaviour == "self_consumption") & (f.slack == 0) & f.active & ~steered(f)
    return exact & (f.import_price == f.import_tariff).all(axis=0)


def highest_tariff(f: Fleet) -> Array:
    """Return each aggregator's unit of the multipliers."""
    tariff = np.max(np.abs([f.import_price, f.export_tariff * (f.export_max > 0)]), axis=(0, 1))
    return np.where(tariff > 0, tariff, 1.0)


def big_m_problems(f: Fleet) -> Iterator[Problem]:
    """Find aggregators for whose multipliers no bound is known, or none that a solver can use."""
    mask, s = np.asarray(optimising(f).any(axis=0)), f.storage
    unknown = (
        "but formulation='big_m' knows no bound on the multipliers then.",
        "Use formulation='kkt'.",
    )
    owners = np.asarray(f.names.get_level_values(-1))[s.owner[f.others]]
    yield from f.problems(mask[s.owner[f.others]], "aggregator", owners, *unknown, STORE)
    c = f.charges
    for k in np.flatnonzero(mask[c.owner])[:1]:
        own = c.names[k] == "demand_charge"
        component, name = (NAME, f.names[c.owner[k]]) if own else (CHARGE, c.names[k])
        attr = "demand_charge" if own else "price"
        yield Problem(component, name, attr, f"{attr} is {c.price[k]:g}, {unknown[0]}", unknown[1])
    rules = {
        "battery_marginal_cost": (s.marginal_cost[:, f.batteries], 0.0),
        "battery_p_set": (np.where(np.isnan(s.p_set), np.inf, s.p_set)[:, f.batteries], np.inf),
        "battery_grid_charging": (f.grid_charging, True),
    }
    for attr, (values, unset) in rules.items():
        yield from f.problems(mask & (values != unset), attr, values, *unknown)
    cause = "but formulation='big_m' does not know all of its devices and charges."
    yield from f.problems(mask & needs_programme(f), "behaviour", f.behaviour[0], cause, unknown[1])
    reweighted = (f.billed_hours * f.share != f.hours).any(axis=0)
    for size, choice in f.choices.items():
        sized = choice.open | (reweighted & (choice.cost > 0))
        yield from f.problems(mask & sized, f"{size}_extendable", sized, *unknown)
    yield from f.problems(
        optimising(f) & (_least_gain(f) * _LARGEST_M < 1),
        "standing_loss",
        1 - s.kept[:, f.batteries] ** (1 / f.hours),
        "so that over this horizon formulation='big_m' needs an M too large for a solver's "
        "tolerances.",
        "Use formulation='kkt' or a shorter horizon.",
    )


def _least_gain(f: Fleet) -> Array:
    """Return the least share of a MWh that is left after a way through the battery."""
    s, decay = f.storage.take(columns=f.batteries), np.ones(f.hours.shape)
    # If spare energy can be thrown away and none is ever forced in, its value cannot compound.
    # Otherwise a price can grow by the standing loss over the whole period.
    forced = ~f.curtailable | (f.import_tariff < 0) | (state_limits(f)[0][:, f.batteries] > 0)
    forced |= s.max_pu < 1
    forced |= np.isfinite(f.import_max) | (f.export_tariff > f.import_tariff)
    for rows in f.periods():
        decay[rows] = np.where(forced[rows].any(axis=0), s.kept[rows].prod(axis=0), 1.0)
    return s.efficiency_store * s.efficiency_dispatch * decay


def define_kkt_conditions(axes: Axes, level: LowerLevel, x: Arrays) -> None:
    """Add multipliers, stationarity and complementarity for the primal variables `x`."""
    f, lp, mask = level.fleet, level.lp, optimising(level.fleet)
    if not mask.any():
        return
    s = f.storage.take(columns=f.batteries)
    power = 1 / np.maximum(_least_gain(f), 1 / _LARGEST_M)
    lambdas, bound = np.full(len(lp.rhs), -1), np.zeros(len(lp.rhs))
    for (name, row), most in zip(
        BALANCES.items(), (power, power * s.efficiency_dispatch), strict=True
    ):
        rows = level.rows[row][:, f.batteries][mask]
        lambdas[rows] = axes.add_variables(f"{NAME}-{name}", -most, most, mask)[mask]
        bound[rows] = most[mask]
    if "time_sharing" in level.rows:
        rows = np.where(mask, level.rows["time_sharing"][:, f.batteries], -1)
        most = 2 * power * f.hours
        nu = _define_row_multiplier(axes, level, rows, level.pack(x, -1), most)
        lambdas[rows[rows >= 0]], bound[rows[rows >= 0]] = nu[rows >= 0], most[rows >= 0]
    transposed = lp.matrix.T.tocsr()
    largest_price = abs(transposed) @ bound
    # Importing and exporting at once gains nothing.
    reach = {"p_import": f.demand + s.store_max, "p_export": f.pv + s.dispatch_max}

    for v in SCHEDULE:
        family = np.where(mask, level.variables[v][:, f.batteries], -1)
        hours = 1.0 if v == "state_of_charge" else f.hours
        cost = pick(lp.cost, family) / highest_tariff(f) / hours
        gradient: list[Term] = [(a / hours, y) for a, y in terms_of(transposed, family, lambdas)]
        largest = np.abs(cost) + pick(largest_price, family) / hours

        lower, upper = pick(lp.lower, family), pick(lp.upper, family)
        highest = np.minimum(upper, reach.get(v, np.inf))
        span = highest - lower
        sides = (("lower", 1, lower, mask), ("upper", -1, upper, mask & (upper <= highest)))
        for side, sign, limit, can_bind in sides:
            if v == "p_import" and not can_bind.any():
                continue
            name = f"{NAME}-mu_{v}_{side}"
            mu = axes.add_variables(name, 0.0, largest, can_bind)
            gradient.append((-sign, mu))
            # A variable without room sits at its bounds, so any multiplier is complementary.
            pair = can_bind & (upper > lower)
            binds = axes.add_variables(f"{name}_binds", 0, 1, pair, binary=True)
            axes.add_constraints(f"{name}-dual", [(1, mu), (-largest, binds)], "<=", 0, pair)
            unit = np.where(span > 0, span, 1.0)
            slack: list[Term] = [(sign / unit, x[v][:, f.batteries]), (span / unit, binds)]
            rhs = (span + sign * np.where(pair, limit, 0)) / unit
            axes.add_constraints(f"{name}-primal", slack, "<=", rhs, pair)
        axes.add_constraints(f"{NAME}-stationarity_{v}", gradient, "=", -cost, mask)


def _define_row_multiplier(
    axes: Axes, level: LowerLevel, rows: Array, labels: Array, most: Array
) -> Array:
    """Add the multiplier of the row by which a battery shares its time, with its binary."""
    name, has, limit = f"{NAME}-mu_time_sharing", rows >= 0, pick(level.lp.rhs, rows, 1.0)
    nu = axes.add_variables(name, 0.0, most, has)
    binds = axes.add_variables(f"{name}_binds", 0, 1, has, binary=True)
    axes.add_constraints(f"{name}-dual", [(1, nu), (-most, binds)], "<=", 0, has)
    used: list[Term] = [(-a / limit, v) for a, v in terms_of(level.lp.matrix, rows, labels)]
    axes.add_constraints(f"{name}-primal", [*used, (1.0, binds)], "<=", 0, has)
    return nu
