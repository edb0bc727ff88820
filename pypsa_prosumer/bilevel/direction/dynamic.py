"""The exact directions of a home with one battery, by dynamic programming over its charge."""

from typing import NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.solvers.layout import record
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.devices.storage import state_limits
from pypsa_prosumer.households.parts import needs_programme

_FORGOTTEN = 400  # snapshots after which the value of charge hardly depends on what follows
_PROVED = 1e-7

# One snapshot of the home, in units of its typical power and cost.
SNAPSHOT = record(
    float64="""net_demand pv curtailable import_max export_max import_cost export_gain wear
        store_max dispatch_max p_set from_pv kept per_store per_dispatch used e_min e_max"""
)


class Path(NamedTuple):
    """A home's best way through one investment period."""

    exports: Array  # by snapshot, where export pays more than import
    cost: float
    gap: float  # above 0 only for a cyclic battery, or with charges


def covers(f: Fleet) -> Array:
    """Return which aggregators have no state but their battery's charge."""
    forgets = (f.storage.kept[:, f.batteries] < 1e-6).any(axis=0)
    return ~f.has_others & ~f.has_charges & ~needs_programme(f) & ~forgets


def best_path(home: Fleet) -> Path | None:
    """Return the best path of one aggregator in one investment period, or None if it has none."""
    from pypsa_prosumer.bilevel.direction.kernel.values import ValueFunctions  # loads numba

    table, power, unit = _snapshots(home)
    values, free = ValueFunctions(table), np.array([[0.0, 0.0], [table["e_max"].max() + 1, 0.0]])
    if not home.storage.cyclic[0, 0]:
        start = home.storage.e_before[0, 0] / power
        found = values.follow(start) if len(values.solve(free)) else None
        return Path(found.exports, found.cost * unit, 0.0) if found else None

    # Whatever the final charge is paid, charging the same for the initial one gives a bound on
    # the best cycle. The bound is reached if that price is the charge's true value.
    price = values.solve(free, _FORGOTTEN)
    first = values.solve(price) if len(price) else price
    if not len(first):
        return None
    ends = max(first[0, 0], price[0, 0]), min(first[-1, 0], price[-1, 0])
    starts = np.clip(np.r_[first[:, 0], price[:, 0]], *ends)
    net = np.interp(starts, *first.T) - np.interp(starts, *price.T)
    if not (found := values.follow(starts[net.argmin()])):
        return None
    start = found.final
    if not (found := values.follow(start)) or abs(found.final - start) > 1e-9:
        found = values.follow(start) if len(values.solve(np.array([[start, 0.0]]))) else None
    if not found:
        return None
    gap = found.cost - net.min()
    return Path(
        found.exports, found.cost * unit, gap * unit * (gap > _PROVED * (1 + abs(found.cost)))
    )


def _snapshots(f: Fleet) -> tuple[Array, float, float]:
    """Return the scaled snapshots, and the units of power and of cost."""
    s, billed, power = f.storage, f.billed_hours * f.share, float(f.power_scale[0])
    costs = {
        "import_cost": billed * f.import_price,
        "export_gain": billed * f.export_tariff,
        "wear": billed * s.marginal_cost,
    }
    price = max(float(abs(cost).max()) for cost in costs.values()) or 1.0
    powers = {
        "net_demand": f.demand - f.pv,
        "pv": f.pv,
        "import_max": f.import_max,
        "export_max": f.export_max,
        "store_max": s.store_max,
        "dispatch_max": s.dispatch_max,
        "p_set": s.p_set,
        **dict(zip(("e_min", "e_max"), state_limits(f), strict=True)),
    }
    columns = s.recursion._asdict() | {"curtailable": f.curtailable, "from_pv": ~f.grid_charging}
    columns |= {k: v / price for k, v in costs.items()} | {k: v / power for k, v in powers.items()}
    table = np.empty(len(f.snapshots), SNAPSHOT)
    for name, column in columns.items():
        table[name] = column[:, 0]
    return table, power, power * price
