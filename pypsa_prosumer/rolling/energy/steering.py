"""Make the windows of a model follow a plan for the whole period."""

from typing import NamedTuple

import linopy
import numpy as np
import pandas as pd
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import own_change
from pypsa_prosumer._pypsa.axes import Axes, Term
from pypsa_prosumer._pypsa.budget import add_system_cost
from pypsa_prosumer._pypsa.rows import terms_of
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.lp.programme import END_OF_WINDOW
from pypsa_prosumer.rolling.energy.budgets import STORAGE_LEVELS, balance_of, define_running_totals

# A miss costs the water value, and more the larger it is, so that errors do not add up. These are
# shares of what later snapshots could make up for, and the rise in price up to each and beyond.
_SHARES = np.array([0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1.0])
_RISES = np.array([0.01, 0.05, 0.2, 0.5, 1.5, 5.0, 20.0, 1000.0])


class Targets(NamedTuple):
    """The plan of one variable: a level of storage, or a running total. Snapshots by assets."""

    target: Array
    value: Array  # what a unit more at the end of the snapshot saves later; NaN if nothing follows
    lower: Array  # beyond these the limit can no longer be kept
    upper: Array
    cycle: Array  # the level at which the cycle of this snapshot starts and ends, if it has one
    room_below: Array  # the miss that later snapshots could make up for
    room_above: Array
    price_scale: Array  # by which the price rises with the miss
    most_below: Array  # the highest price of a miss
    most_above: Array


class Steering:
    """A plan from `plan_energy`, at the snapshots of a network."""

    def __init__(self, n: pypsa.Network, plan: pd.DataFrame, seen: range, resumed: bool) -> None:
        self._n, self._rows = n, plan.index.get_indexer(n.snapshots)
        remedy = "Make it with plan_energy, for this network and these snapshots."
        if plan.columns.nlevels != 4 or (self._rows[seen.start : seen.stop] < 0).any():
            raise InputError(f"energy_plan does not cover the snapshots to be solved. {remedy}")
        if self._rows[seen.start] and not resumed:
            raise InputError(f"energy_plan starts before the first snapshot to solve. {remedy}")
        self._plans: dict[str, tuple[pd.Index, Targets]] = {}
        for variable in plan.columns.unique(1):
            part = plan.xs(variable, axis=1, level=1)
            names = part.columns.unique(2)
            if len(unknown := names.difference(n.c[variable.partition("-")[0]].names)):
                raise InputError(f"energy_plan has {unknown[0]!r}, but the network not. {remedy}")
            tables = (part.xs(k, axis=1).to_numpy(float) for k in Targets._fields)
            self._plans[variable] = names, Targets(*tables)

    def _at_model(self, variable: str) -> tuple[Axes, Targets]:
        names, targets = self._plans[variable]
        rows = self._rows[internals.model_positions(self._n)]
        return Axes(self._n, names), Targets(*(table[rows] for table in targets))

    def restate(self) -> None:
        """Replace what ties the whole period together in a new model by what windows can carry."""
        needed = [budgets.variable for budgets in define_running_totals(self._n)]
        stored = [v for v in STORAGE_LEVELS.values() if v in self._n.model.variables]
        if missing := [v for v in needed + stored if v not in self._plans]:
            raise InputError(
                f"energy_plan has no targets for {missing[0]}. Make it again with plan_energy."
            )
        for variable in stored:
            axes, targets = self._at_model(variable)
            if not np.isnan(targets.cycle).all():
                _open_cycles(variable, axes, targets.cycle)

    def steer(self, ends: Array) -> None:
        """Hold the model to the limits, and price a miss of the targets at the snapshots `ends`."""
        parts = []
        for variable in self._plans.keys() & set(self._n.model.variables):
            axes, targets = self._at_model(variable)
            define_limits(variable, axes, targets.lower, targets.upper)
            parts.append((variable, axes.labels(variable), targets))
        parts.sort(key=lambda part: part[0])
        if parts:
            levels = np.hstack([labels[ends] for _, labels, _ in parts])
            tables = zip(*(targets for *_, targets in parts), strict=True)
            _define_misses(self._n, ends, levels, Targets(*(np.hstack(t)[ends] for t in tables)))


def define_limits(variable: str, axes: Axes, lower: Array, upper: Array) -> None:
    """Bound a level or a running total wherever a bound is finite."""
    level, name = axes.labels(variable), variable.replace("-", "_")
    for side, sign, bound in (("lower", ">=", lower), ("upper", "<=", upper)):
        where = np.isfinite(bound) & (level >= 0)
        axes.add_constraints(f"{name}_{side}", [(1.0, level)], sign, bound, where)


def _open_cycles(variable: str, axes: Axes, cycle: Array) -> None:
    """Let cyclic storage start from the planned level, in place of the model's last one."""
    m, name, level = axes.model, balance_of(variable), axes.labels(variable)
    row = m.constraints[name]
    coeffs, labels = terms_of(row)
    rhs, present, opened = axes.values(row.rhs, 0.0), axes.values(row.labels, -1) >= 0, False
    terms: list[Term] = []
    for k in range(labels.shape[-1]):
        a, label = (axes.values(row.labels.copy(data=t[..., k]), -1) for t in (coeffs, labels))
        # An asset's labels rise with time, and only the level before has a positive coefficient.
        wraps = present & (a > 0) & (label >= level) & np.isin(label, level[level >= 0])
        rhs, opened = rhs - np.where(wraps, a * cycle, 0.0), opened or bool(wraps.any())
        terms.append((a, np.where(wraps, -1, label)))
    if opened:
        with own_change(m, name.__eq__):
            m.remove_constraints(name)
            axes.add_constraints(name, terms, "=", rhs, present)


def _define_misses(n: pypsa.Network, ends: Array, levels: Array, plan: Targets) -> None:
    """Add the rows "level + misses below - misses above = target", and the misses' costs."""
    m, steered = n.model, (levels >= 0) & ~np.isnan(plan.value)
    if not steered.any():
        return
    widths, prices = [], []
    for side, room, most in (
        (1, plan.room_below, plan.most_below),
        (-1, plan.room_above, plan.most_above),
    ):
        width = room[..., None] * np.diff(_SHARES, prepend=0.0)
        widths.append(np.dstack([width, np.full(room.shape, np.inf)]))
        price = side * plan.value[..., None] + plan.price_scale[..., None] * _RISES
        prices.append(np.minimum(price, most[..., None]))
    width, price = (np.nan_to_num(np.dstack(a), posinf=np.inf) for a in (widths, prices))

    snapshots = internals.snapshot_coords(n).to_dataset().isel(snapshot=ends).coords
    coords = xr.Coordinates(snapshots).assign(planned=np.arange(levels.shape[1]))
    dims, tiers = ("snapshot", "planned"), np.arange(width.shape[-1])

    def by_tier(values: Array) -> xr.DataArray:
        return xr.DataArray(values, coords.assign(tier=tiers), (*dims, "tier"))

    mask = by_tier(steered[..., None] & (width > 0))
    misses = m.add_variables(
        by_tier(np.zeros(width.shape)), by_tier(width), None, END_OF_WINDOW, mask
    )
    labels = np.dstack([levels, misses.labels.values])
    signs = np.broadcast_to(np.r_[1.0, np.repeat([1.0, -1.0], len(_RISES))], labels.shape)
    terms = {"coeffs": ((*dims, "_term"), signs.copy()), "vars": ((*dims, "_term"), labels)}
    m.add_constraints(
        linopy.LinearExpression(xr.Dataset(terms, coords), m),
        "=",
        xr.DataArray(np.where(steered, plan.target, 0.0), coords, dims),
        name="energy_target",
        mask=xr.DataArray(steered, coords, dims),
    )
    used = misses.labels.values >= 0
    cost = price[used] * (1 if m.sense == "min" else -1)
    priced = {"coeffs": ("_term", cost), "vars": ("_term", misses.labels.values[used])}
    add_system_cost(m, linopy.LinearExpression(xr.Dataset(priced), m))
