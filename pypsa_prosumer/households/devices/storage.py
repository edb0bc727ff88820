"""Batteries, cars, tanks and buildings, which all store energy in the same way."""

from collections.abc import Iterator

import numpy as np

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.households.devices.pv import output_terms
from pypsa_prosumer.households.parts import BillLines, Part, Past, define_size, needs_programme
from pypsa_prosumer.lp.linear import Builder


class Stores(Part):
    """Each aggregator's battery, of a given or a chosen size, and its `ProsumerStore`s."""

    outputs = ("p_store", "p_dispatch", "state_of_charge")

    def define_variables(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add charging, discharging, the state of charge and any open size."""
        s, sized = f.storage, _sized(f)
        cells, free = (s.active, problem[:, s.owner]), np.isnan(s.p_set)
        for name, rating, fixed in (
            ("p_store", s.store_max, -s.p_set),
            ("p_dispatch", s.dispatch_max, s.p_set),
        ):
            least = np.fmax(fixed, 0.0)
            lp.add_variables(
                name, *cells, least, np.where(free, np.where(sized, np.inf, rating), least)
            )
        least, most = state_limits(f)
        lp.add_variables("state_of_charge", *cells, least, np.where(sized, np.inf, most))
        define_size(lp, f, problem, "battery_e_nom")

    def define_constraints(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add the energy balance, the wear, and the limits that bounds cannot state."""
        s, w = f.storage, f.storage.hours
        charge, discharge = lp.variables["p_store"], lp.variables["p_dispatch"]
        lp.add_terms(lp.rows["power_balance"][:, s.owner], [(-w, charge), (w, discharge)])
        if s.marginal_cost.any():
            lp.add_costs(discharge, s.marginal_cost * (f.billed_hours * f.share)[:, s.owner])
        _define_energy_balance(lp, f, problem)
        _define_size_limits(lp, f, problem)
        _define_time_sharing(lp, f, problem)
        if not f.grid_charging[0].all():
            terms = [(1.0, charge[:, f.batteries]), *((-a, v) for a, v in output_terms(lp, f))]
            lp.add_rows("pv_charging", f.active & ~f.grid_charging, problem, terms, "<=", f.pv)

    def continue_after(self, f: Fleet, past: Past) -> Fleet:
        """Start each store where it ended, unless a new investment period starts."""
        if past.new_investment_period:
            return f
        before = past.result("state_of_charge", slice(-1, None))[0]
        return f.starting_from(np.where(np.isnan(before), f.storage.e_before[0], before))

    def supply(self, f: Fleet, results: Arrays) -> Array:
        """Return discharging less charging."""
        return f.total(results["p_dispatch"] - results["p_store"])

    def bill(self, f: Fleet, results: Arrays) -> Iterator[BillLines]:
        """Yield the wear of the batteries."""
        if (wear := f.storage.marginal_cost[:, f.batteries])[0].any():
            energy = f.billed_hours * results["p_dispatch"][:, f.batteries]
            yield BillLines("wear", "MWh", energy, wear * energy, retail=False)


def state_limits(f: Fleet) -> tuple[Array, Array]:
    """Return the bounds of each state of charge. The last ones allow for what follows, too."""
    s, least, most = f.storage, f.storage.e_min.copy(), f.storage.e_max.copy()
    looks_ahead = f.behaviour[0, s.owner] != "greedy"
    least[-1] = np.clip(s.e_needed[-1] * looks_ahead, least[-1], most[-1])
    most[-1] = np.clip(np.where(looks_ahead, s.e_allowed[-1], np.inf), least[-1], most[-1])
    return least, most


def may_waste_energy(f: Fleet) -> Array:
    """Return which aggregators may gain by losing energy in a store, or may be made to.

    The others can always curtail PV or import less instead, at no cost to anybody.
    """
    s = f.storage
    forced = (s.outflow < 0) | (s.max_pu < 1) | (s.p_set > 0) | (s.e_allowed < s.e_max)
    steered = (f.behaviour[0] == "central") | (f.slack[0] > 0) | f.pays_spot
    unwanted = (f.import_tariff < 0).any(axis=0) | ~f.curtailable[0] | needs_programme(f)
    return steered | unwanted | f.owns(forced.any(axis=0))


def _sized(f: Fleet) -> Array:
    """Return which stores are batteries whose size is still to be chosen."""
    return np.r_[f.choices["battery_e_nom"].open, np.zeros(len(f.store_names), bool)]


def _size_by_store(lp: Builder, f: Fleet) -> Array:
    size = np.full((1, len(f.storage.owner)), -1)
    size[:, f.batteries] = lp.variables.get("battery_e_nom", -1)
    return size


def _define_energy_balance(lp: Builder, f: Fleet, problem: Array) -> None:
    s, r = f.storage, f.storage.recursion
    previous, from_initial = np.arange(len(s.hours)) - 1, np.zeros(s.hours.shape, bool)
    for period in f.periods():
        previous[period.start] = period.stop - 1
        from_initial[period.start] = ~s.cyclic[period.start]
    e = lp.variables["state_of_charge"]
    terms = [
        (1.0, e),
        (-r.kept * ~from_initial, e[previous]),
        (-r.per_store, lp.variables["p_store"]),
        (r.per_dispatch, lp.variables["p_dispatch"]),
    ]
    if "battery_e_nom" in lp.variables:
        terms.append((-r.kept * s.initial_pu * from_initial, _size_by_store(lp, f)))
    rhs = r.after(slice(None), s.e_before * from_initial)
    lp.add_rows("energy_balance", s.active, problem[:, s.owner], terms, "=", rhs)


def _define_size_limits(lp: Builder, f: Fleet, problem: Array) -> None:
    if (size := lp.variables.get("battery_e_nom")) is None:
        return
    s, where = f.storage.take(columns=f.batteries), (size >= 0) & f.active
    x = {v: lp.variables[v][:, f.batteries] for v in Stores.outputs}
    limits = s.store_pu / f.max_hours, s.dispatch_pu / f.max_hours, s.max_pu
    for v, per_unit in zip(x, limits, strict=True):
        lp.add_rows(f"{v}_limit", where, problem, [(1.0, x[v]), (-per_unit, size)], "<=")
    terms = [(-1.0, x["state_of_charge"]), (s.min_pu, size)]
    lp.add_rows("state_of_charge_floor", where & (s.min_pu > 0), problem, terms, "<=")


def _define_time_sharing(lp: Builder, f: Fleet, problem: Array) -> None:
    """Let the shares of a snapshot spent on charging and on discharging add up to 1 at most.

    The row only matters where losing energy can pay, so it is left out elsewhere for speed.
    """
    s = f.storage
    where = s.active & may_waste_energy(f)[s.owner] & (f.behaviour[0, s.owner] != "greedy")
    if not where.any():
        return
    where &= (s.efficiency_store * s.efficiency_dispatch < 1) & np.isnan(s.p_set)
    where &= (s.store_pu > 0) & (s.dispatch_pu > 0) & (_sized(f) | (s.dispatch_max > 0))
    if where.any():
        larger = np.maximum(s.store_pu, s.dispatch_pu)
        terms = [
            (larger / np.where(where, s.store_pu, 1.0), lp.variables["p_store"]),
            (larger / np.where(where, s.dispatch_pu, 1.0), lp.variables["p_dispatch"]),
            (-larger / f.max_hours[:, s.owner], _size_by_store(lp, f)),
        ]
        lp.add_rows("time_sharing", where, problem[:, s.owner], terms, "<=", larger * s.p_nom)
