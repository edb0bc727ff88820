"""The aggregators' own linear programme, stated once.

Everything else reads this statement: the programme that is solved for the multipliers, the rows
in PyPSA's model, the stationarity rows of `big_m`, and the audit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet, starts_period
from pypsa_prosumer.component.solved import OF_STORES
from pypsa_prosumer.lp.linear import Builder, Linear, pick

SCHEDULE = ("p_import", "p_export", "pv_curtailment", *OF_STORES)
OF_PEAK = ("peak", "peak_rise", "peak_headroom")
BALANCES = {"lambda_power": "power_balance", "lambda_energy": "energy_balance"}
MULTIPLIERS = (*BALANCES, *(f"mu_{v}_{side}" for v in SCHEDULE for side in ("lower", "upper")))


@dataclass(frozen=True)
class LowerLevel:
    """The programme of a fleet, and where each family of variables and rows is in it.

    A family is a table of snapshots by aggregators, or by stores. A size has one row. Each
    aggregator is a problem of its own in each investment period and scenario, unless it chooses
    sizes, which tie them together.
    """

    fleet: Fleet
    lp: Linear
    variables: Arrays
    rows: Arrays
    problem: Array  # of each snapshot and aggregator

    def unpack(self, x: Array) -> Arrays:
        """Return values of the variables as a table for each family."""
        return {name: pick(x, family) for name, family in self.variables.items()}

    def pack(self, tables: Mapping[str, Array | float], fill: Any = 0.0) -> Array:
        """Return tables by family as values of the variables."""
        x = np.full(len(self.lp.cost), fill)
        for name in self.variables.keys() & tables.keys():
            family = self.variables[name]
            x[family[family >= 0]] = np.broadcast_to(tables[name], family.shape)[family >= 0]
        return x

    @property
    def count(self) -> int:
        """The number of problems, those without variables included."""
        return len(self.fleet.periods()) * len(self.fleet.names)

    def objective(self, x: Array) -> Array:
        """Return each problem's objective."""
        return np.bincount(self.lp.problem, self.lp.cost * x, self.count)

    def by_problem(self, values: Array) -> Array:
        """Return, for each problem, a value that is given by aggregator."""
        return np.tile(values, len(self.fleet.periods()))

    def changed(self, **parts: Any) -> Self:
        """Return the level with other costs, bounds or senses."""
        return replace(self, lp=replace(self.lp, **parts))

    @cached_property
    def power_scale(self) -> Array:
        """Each problem's typical power, which makes tolerances relative."""
        return self.by_problem(self.fleet.power_scale)

    @cached_property
    def cost_scale(self) -> Array:
        """Each problem's typical cost of a MW in one snapshot."""
        # A demand charge or a capital cost is set against the tariffs of hundreds of snapshots.
        weight = self.pack(dict.fromkeys(("p_import", "p_export"), 1.0), 1e-3)
        scale = np.zeros(self.count)
        np.maximum.at(scale, self.lp.problem, weight * np.abs(self.lp.cost) * (self.lp.upper > 0))
        return np.where(scale > 0, scale, 1.0)


def state_lower_level(f: Fleet) -> LowerLevel:
    """State the problem of each aggregator of the fleet."""
    lp, problem = begin(f)
    return LowerLevel(f, lp.finish(), lp.variables, lp.rows, problem)


def begin(f: Fleet) -> tuple[Builder, Array]:
    """Return the statement while it is open to additions, and the problem of each cell."""
    period = np.cumsum(starts_period(f.snapshots)) - 1
    problem = period[:, None] * len(f.names) + np.arange(len(f.names))
    if f.choosing.any():
        problem = np.where(f.choosing, _first_of_name(f), problem)
    lp = Builder()
    _define_meter(lp, f, problem)
    _define_storage(lp, f, problem)
    if f.demand_charge.any():
        _define_peak(lp, f, problem)
    if f.choices["pv_p_nom"].open.any():
        _define_pv_size(lp, f, problem)
    if f.choices["battery_e_nom"].open.any():
        _define_battery_size(lp, f, problem)
    return lp, problem


def least_charge(f: Fleet) -> Array:
    """Return each store's lower bound: at the last snapshot it covers what follows too."""
    s, least = f.storage, f.storage.e_min.copy()
    looks_ahead = f.behaviour[0, s.owner] != "greedy"
    least[-1] = np.clip(s.e_needed[-1] * looks_ahead, least[-1], s.e_nom[-1])
    return least


def _define_meter(lp: Builder, f: Fleet, problem: Array) -> None:
    """Import, export and curtailment. Balances are in MWh, so their multipliers are prices."""
    w, billed, cells = f.hours, f.billed_hours * f.share, (f.active, problem)
    pv_max = np.where(f.choices["pv_p_nom"].open & (f.pv_pu > 0), np.inf, f.pv)
    drawn = lp.add_variables("p_import", *cells, 0.0, f.import_max, billed * f.import_tariff)
    fed = lp.add_variables("p_export", *cells, 0.0, f.export_max, -billed * f.export_tariff)
    spilt = lp.add_variables("pv_curtailment", *cells, 0.0, np.where(f.curtailable, pv_max, 0.0))
    terms = [(w, drawn), (-w, fed), (-w, spilt)]
    lp.add_rows("power_balance", *cells, terms, "=", w * (f.demand - f.pv))


def _define_storage(lp: Builder, f: Fleet, problem: Array) -> None:
    """Batteries, cars and tanks alike."""
    s = f.storage
    w, cells = s.hours, (s.active, problem[:, s.owner])
    previous, from_initial = np.arange(len(w)) - 1, np.zeros(w.shape, bool)
    for period in f.periods():
        previous[period.start] = period.stop - 1
        from_initial[period.start] = ~s.cyclic[period.start]

    sized = np.zeros(len(s.owner), bool)  # rows take the place of their bounds
    sized[f.batteries] = f.choices["battery_e_nom"].open
    charge = lp.add_variables("p_store", *cells, 0.0, np.where(sized, np.inf, s.store_max))
    discharge = lp.add_variables("p_dispatch", *cells, 0.0, np.where(sized, np.inf, s.dispatch_max))
    e = lp.add_variables(
        "state_of_charge", *cells, least_charge(f), np.where(sized, np.inf, s.e_nom)
    )
    lp.add_terms(lp.rows["power_balance"][:, s.owner], [(-w, charge), (w, discharge)])
    terms = [
        (1.0, e),
        (-s.kept * ~from_initial, e[previous]),
        (-w * s.efficiency_store, charge),
        (w / s.efficiency_dispatch, discharge),
    ]
    rhs = s.kept * s.e_before * from_initial - w * s.outflow
    lp.add_rows("energy_balance", *cells, terms, "=", rhs)


def _define_peak(lp: Builder, f: Fleet, problem: Array) -> None:
    """The month's peak so far, of which each rise is paid for.

    Unlike one variable for the month, this can be cut into windows as a store can.
    """
    cells = f.active & (f.demand_charge > 0), problem
    peak = lp.add_variables("peak", *cells, 0.0, np.inf)
    rise = lp.add_variables("peak_rise", *cells, 0.0, np.inf, f.demand_charge * f.share)
    headroom = lp.add_variables("peak_headroom", *cells, 0.0, np.inf)
    previous = pd.Series(np.arange(len(f.month))).groupby(f.month).shift(fill_value=-1).to_numpy()
    first = (previous < 0)[:, None]
    terms = [(1.0, peak), (-1.0 * ~first, peak[previous]), (-1.0, rise)]
    lp.add_rows("peak_balance", *cells, terms, "=", f.peak_before * first)
    terms = [(1.0, lp.variables["p_import"]), (1.0, headroom), (-1.0, peak)]
    lp.add_rows("peak_limit", *cells, terms, "=")


def _define_size(lp: Builder, f: Fleet, problem: Array, name: str) -> Array:
    """One variable for all snapshots, investment periods and scenarios of an aggregator."""
    choice, first = f.choices[name], _first_of_name(f)
    starts = starts_period(f.snapshots)
    cost = np.bincount(first, choice.cost * (f.share * f.active)[starts].sum(axis=0), len(first))
    own = (choice.open & (first == np.arange(len(first))))[None]
    size = lp.add_variables(name, own, problem[:1], choice.lower, choice.upper, cost)
    lp.variables[name] = size[:, first]
    return lp.variables[name]


def _define_pv_size(lp: Builder, f: Fleet, problem: Array) -> None:
    size = _define_size(lp, f, problem, "pv_p_nom")
    lp.add_terms(lp.rows["power_balance"], [(f.hours * f.pv_pu, size)])
    terms = [(1.0, lp.variables["pv_curtailment"]), (-f.pv_pu, size)]
    where = (size >= 0) & f.curtailable & (f.pv_pu > 0)
    lp.add_rows("pv_curtailment_limit", where, problem, terms, "<=")


def _define_battery_size(lp: Builder, f: Fleet, problem: Array) -> None:
    size = _define_size(lp, f, problem, "battery_e_nom")
    s, where = f.storage.take(columns=f.batteries), (size >= 0) & f.active
    x = {v: lp.variables[v][:, f.batteries] for v in OF_STORES}
    limits = s.store_pu / f.max_hours, s.dispatch_pu / f.max_hours, np.ones(1)
    for v, per_unit in zip(x, limits, strict=True):
        lp.add_rows(f"{v}_limit", where, problem, [(1.0, x[v]), (-per_unit, size)], "<=")
    terms = [(-1.0, x["state_of_charge"]), (s.min_pu, size)]
    lp.add_rows("state_of_charge_floor", where & (s.min_pu > 0), problem, terms, "<=")


def _first_of_name(f: Fleet) -> Array:
    """Return, for each column, that of the same aggregator in the first scenario."""
    codes = pd.factorize(f.names.get_level_values(-1))[0]
    return np.unique(codes, return_index=True)[1][codes]
