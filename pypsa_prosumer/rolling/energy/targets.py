"""Read the solve of the whole period as targets for each of the network's own snapshots."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer._pypsa.tables import Assets, load_by_bus
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.fleet import Array, starts_period
from pypsa_prosumer.rolling.energy.budgets import STORAGE_LEVELS, Budgets, balance_of
from pypsa_prosumer.rolling.energy.steering import Targets

# The attributes that make storage cyclic, and that restart it in each investment period.
CYCLIC = {"StorageUnit": "cyclic_state_of_charge", "Store": "e_cyclic"}
_INITIAL = {"StorageUnit": "state_of_charge_initial", "Store": "e_initial"}
_DEAREST_MISS = 20  # for storage, in water values. It must stay cheaper than shedding load.


@dataclass(frozen=True)
class SolvedPeriod:
    """The solved model of `coarse`, whose snapshots are steps from `starts` on within `whole`."""

    n: pypsa.Network
    coarse: pypsa.Network
    whole: range
    starts: Array
    price: float  # the mean cost of a MWh, which stands in where a water value is 0

    @property
    def step(self) -> Array:
        """For each snapshot, the step that it is in."""
        return np.searchsorted(self.starts, np.arange(len(self.whole)), side="right") - 1

    def assets(self, component: str) -> Assets:
        """Return a component's inputs at the network's own snapshots."""
        return Assets(self.n, component, np.array(self.whole))

    def between(self, before: Array, after: Array) -> Array:
        """Interpolate between the values before and after each step."""
        hours = np.maximum(self.n.snapshot_weightings["stores"].to_numpy()[self.whole], 1e-12)
        passed = pd.Series(hours).groupby(self.step).cumsum().to_numpy()
        share = (passed / np.add.reduceat(hours, self.starts)[self.step])[:, None]
        return after[self.step] - (1 - share) * (after - before)[self.step]

    def read(self, variable: str, axes: Axes) -> tuple[Array, Array]:
        """Return a variable by step, and what a unit more in its balance would save."""
        m = self.coarse.model
        solved = np.nan_to_num(axes.values(m.variables[variable].solution))
        duals = axes.values(m.constraints[balance_of(variable)].dual)
        return solved, duals * (1 if m.sense == "min" else -1)

    def value(self, duals: Array) -> Array:
        """Return the value of a unit that is left to the next snapshot."""
        return np.vstack([duals[self.step[1:]], np.full(duals.shape[1], np.nan)])


def budget_targets(solved: SolvedPeriod, budgets: Budgets) -> Targets:
    """Return the targets of running totals."""
    used, duals = solved.read(budgets.variable, budgets.axes)
    opening = -budgets.axes.values(budgets.axes.model.constraints[balance_of(budgets.variable)].rhs)
    before = np.vstack([opening[:1], used[:-1]])
    target, value = solved.between(before, used), solved.value(duals)
    # What the plan leaves of a budget is free to use at any time.
    capped, floored = np.isfinite(budgets.upper), np.isfinite(budgets.lower)
    limit = np.where(capped, budgets.upper, np.where(floored, budgets.lower, used[-1]))
    moves = np.abs(np.diff(target, axis=0, append=target[-1:]))
    room = np.cumsum(moves[::-1], axis=0)[::-1]
    least, most = _still_to_come(solved, budgets)
    with np.errstate(invalid="ignore"):
        lower = np.where(floored, budgets.lower - most, -np.inf)
        upper = np.where(capped, budgets.upper - least, np.inf)
    return Targets(
        target=target + limit - used[-1],
        value=value,
        lower=lower,
        upper=upper,
        cycle=np.full(target.shape, np.nan),
        room_below=room,
        room_above=room,
        price_scale=_price_scale(value, solved.price),
        most_below=np.where(floored, np.inf, np.maximum(value, 0.0)),
        most_above=np.where(capped, np.inf, np.maximum(-value, 0.0)),
    )


def _still_to_come(solved: SolvedPeriod, budgets: Budgets) -> tuple[Array, Array]:
    """Return the least and the most that the snapshots after each can add to running totals."""
    coarse = solved.coarse
    plant = Assets(coarse, "Generator", internals.model_positions(coarse))
    count = max(variable.range[1] for variable in coarse.model.variables.data.values()) + 1
    bounds = np.repeat([[-np.inf], [np.inf]], count, axis=1)
    if not plant.columns.empty:
        labels = Axes(coarse, plant.c.names).labels("Generator-p")
        with np.errstate(invalid="ignore"):
            low, high = (
                np.nan_to_num(plant[k] * plant["p_nom"], posinf=np.inf, neginf=-np.inf)
                for k in ("p_min_pu", "p_max_pu")
            )
        may_stop, fixed = plant["committable"] > 0, plant["p_set"]
        low = np.where(may_stop, np.minimum(low, 0.0), low)
        high = np.where(may_stop, np.maximum(high, 0.0), high)
        bounds[:, labels] = np.fmax(low, fixed), np.fmin(high, fixed)
    bounds[:, -1] = 0.0
    added = np.zeros((2, *budgets.axes.shape))
    for coeffs, labels in budgets.terms:
        added += np.sort(coeffs * bounds[:, labels], axis=0)
    after = np.zeros_like(added)
    after[:, :-1] = np.cumsum(added[:, :0:-1], axis=1)[:, ::-1]
    # Inside a step, nothing is known of how its sum is spread over its snapshots.
    inside = np.append(np.diff(solved.step) == 0, False)[:, None]
    unknown = np.minimum(added[0], 0.0), np.maximum(added[1], 0.0)
    least, most = (
        a[solved.step] + np.where(inside, b[solved.step], 0.0)
        for a, b in zip(after, unknown, strict=True)
    )
    return least, most


def storage_targets(solved: SolvedPeriod, component: str) -> Targets:
    """Return the targets of all StorageUnits, or of all Stores."""
    a = solved.assets(component)
    level, duals = solved.read(STORAGE_LEVELS[component], Axes(solved.coarse, a.c.names))
    hours = solved.n.snapshot_weightings["stores"].to_numpy()[solved.whole, None]
    kept, active = (1 - a["standing_loss"]) ** hours, a.active()
    opens, closes, cyclic = _stretches(solved, a)
    last_of_step = np.append(solved.starts[1:], len(kept)) - 1
    closing = pd.DataFrame(np.where(closes[last_of_step], level, np.nan)).bfill().to_numpy()
    cycle = np.where(cyclic & active, closing[solved.step], np.nan)
    initial = np.where(cyclic, cycle, a[_INITIAL[component]])[solved.starts]
    before = np.where(opens[solved.starts], initial, np.roll(level, 1, axis=0))
    target = np.where(active, solved.between(np.nan_to_num(before), level), np.nan)
    value = np.where(closes, np.nan, solved.value(duals) * np.roll(kept, -1, axis=0))

    floor, ceiling, gain, loss = _physical_limits(solved, a, hours)
    change = np.nan_to_num(np.diff(target, axis=0, append=target[-1:]))
    lower, upper = (
        np.where(cyclic & closes, cycle, floor),
        np.where(cyclic & closes, cycle, ceiling),
    )
    below, above = target - lower, upper - target
    for t in range(len(kept) - 2, -1, -1):
        on, k = ~closes[t] & active[t], np.maximum(kept[t + 1], 1e-12)
        np.maximum(lower[t], (lower[t + 1] - gain[t + 1]) / k, out=lower[t], where=on)
        np.minimum(upper[t], (upper[t + 1] + loss[t + 1]) / k, out=upper[t], where=on)
        # A miss can be made up for by leaving out planned moves, until the plan reaches a limit.
        np.minimum(below[t], below[t + 1] + np.maximum(-change[t], 0), out=below[t], where=on)
        np.minimum(above[t], above[t + 1] + np.maximum(change[t], 0), out=above[t], where=on)
    scale = _price_scale(value, solved.price)
    span = np.nanmax(np.abs(np.nan_to_num(target)), axis=0)  # for storage without a limit
    return Targets(
        target=target,
        value=value,
        lower=np.where((lower > floor) & active, lower, -np.inf),
        upper=np.where((upper < ceiling) & active, upper, np.inf),
        cycle=cycle,
        room_below=np.clip(below, 0.0, np.where(np.isinf(below), span, np.inf)),
        room_above=np.clip(above, 0.0, np.where(np.isinf(above), span, np.inf)),
        price_scale=scale,
        most_below=np.abs(value) + _DEAREST_MISS * scale,
        most_above=np.maximum(-value, 0.0) + 0.01 * scale * cyclic,
    )


def _stretches(solved: SolvedPeriod, a: Assets) -> tuple[Array, Array, Array]:
    """Return where each asset starts anew, where such a stretch ends, and which are cyclic."""
    cyclic, restarts = a[CYCLIC[a.c.name]] > 0, np.zeros(a.shape, bool)
    if internals.has_period_weightings(solved.coarse):
        each_period = a[f"{CYCLIC[a.c.name]}_per_period"] > 0
        restarts = each_period | (a[f"{_INITIAL[a.c.name]}_per_period"] > 0)
        cyclic = np.where(restarts, each_period, cyclic)
    active = a.active()
    opens = restarts & starts_period(solved.n.snapshots[solved.whole])[:, None]
    opens[0] = True
    opens[1:] |= active[1:] != active[:-1]
    return opens & active, np.roll(opens, -1, axis=0) & active, cyclic


def _physical_limits(solved: SolvedPeriod, a: Assets, hours: Array) -> list[Array]:
    """Return the lowest and highest level, and the most that a snapshot can add and take."""
    with np.errstate(invalid="ignore", divide="ignore"):
        if a.c.name == "StorageUnit":
            power = a["p_nom"]
            charge = -a["p_min_pu"] * power * a["efficiency_store"] + a["inflow"]
            # Inflow can be spilt.
            draw = a["p_max_pu"] * power / a["efficiency_dispatch"] - np.minimum(a["inflow"], 0)
            limits = [0.0 * power, power * a["max_hours"], hours * charge, hours * draw]
            fixed = a["state_of_charge_set"]
        else:
            supply, demand = (hours * power for power in store_power(solved.n, a))
            limits = [a["e_min_pu"] * a["e_nom"], a["e_max_pu"] * a["e_nom"], supply, demand]
            fixed = a["e_set"]
    floor, ceiling, *moves = (np.nan_to_num(x, posinf=np.inf, neginf=-np.inf) for x in limits)
    return [np.fmax(floor, fixed), np.fmin(ceiling, fixed), *moves]


def store_power(n: pypsa.Network, stores: Assets) -> tuple[Array, Array]:
    """Return the most power that each Store can get from its bus, and can give to it.

    Both are infinite at a bus with anything but loads, generators and Links without a delay.
    """
    positions = stores.positions
    loads = load_by_bus(n, positions)
    buses, supply, demand = loads.columns, -loads.to_numpy(), loads.to_numpy()
    for c in n.components[sorted(n.one_port_components | n.branch_components | {NAME})]:
        if c.static.empty or c.name in ("Load", "ShuntImpedance") or not c.ports:
            continue
        a = Assets(n, c.name, positions)
        for port in c.ports:
            if c.name == "Store":
                others = a.by_bus(a.active() * 1.0, buses) > 1
                supply, demand = (np.where(others, np.inf, x) for x in (supply, demand))
                continue
            low, high = np.full((2, *a.shape), [[[-np.inf]], [[np.inf]]])
            suffix = "" if port == "1" else port
            if c.name == "Generator" or (c.name == "Link" and not (a[f"delay{suffix}"] > 0).any()):
                gain = {"": a["sign"], "0": -1.0}.get(port, a[f"efficiency{suffix}"])
                with np.errstate(invalid="ignore"):
                    ends = [gain * a[k] * a["p_nom"] for k in ("p_min_pu", "p_max_pu")]
                low, high = np.fmin(np.fmin(*ends), 0.0), np.fmax(np.fmax(*ends), 0.0)
            supply = supply + a.by_bus(np.where(a.active(), high, 0.0), buses, port)
            demand = demand - a.by_bus(np.where(a.active(), low, 0.0), buses, port)
    at = stores.static["bus"].to_numpy(object)
    if n.has_scenarios:
        at = pd.MultiIndex.from_arrays([stores.columns.get_level_values(0), at])
    supply, demand = supply[:, buses.get_indexer(at)], demand[:, buses.get_indexer(at)]
    plain = stores["sign"] == 1
    return np.where(plain, supply, np.inf), np.where(plain, demand, np.inf)


def _price_scale(value: Array, price: float) -> Array:
    size = np.abs(np.nan_to_num(value))
    priced = size > 1e-9 * price
    mean = (size * priced).sum(axis=0) / np.maximum(priced.sum(axis=0), 1)
    return np.maximum(size, 0.1 * np.where(mean > 0, mean, price))
