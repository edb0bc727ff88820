"""Solve a list of homes, and write their schedules, multipliers and cuts."""

from typing import Any

import numba
import numpy as np

from pypsa_prosumer.bilevel.solvers.kernel.curves import (
    AT_BOUND,
    METER_PIECE,
    PIECE,
    ROUND_OFF,
    STEP,
    build_curves,
    penalty_at,
    read_steps,
)
from pypsa_prosumer.bilevel.solvers.kernel.path import OFFER, find_path, find_values
from pypsa_prosumer.bilevel.solvers.layout import (
    BY_BATTERY,
    BY_PEAK,
    BY_PV,
    COST,
    HOME,
    INFEASIBLE,
    SOLVED,
    UNPROVEN,
    HomeTables,
    PeakLimits,
    ResultTables,
)
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.jit import entry, inner


def solve_homes(
    tables: HomeTables,
    peaks: PeakLimits,
    homes: Array,
    results: ResultTables,
    segment: Array,
    cuts: Array,
) -> None:
    """Solve each of `homes`, set its status and costs, and fill its columns of `results`.

    If `cuts` has rows, each snapshot adds its part to that of its `segment`.
    """
    count = len(tables.hours)
    # Export, curtailment and import, and one more piece for each peak limit.
    at_meter = 3 + int((homes["last_peak"] - homes["first_peak"]).max(initial=0))
    most = count * (at_meter + 2) + 1  # The store adds a kink at 0, and a piece for burning.
    work = (count, STEP), (at_meter, METER_PIECE), (most, PIECE), (most, OFFER)
    _solve(tables, peaks, homes, results, segment, cuts, *(np.empty(*each) for each in work))


@inner
def _write_schedule(
    tables: HomeTables, home: Any, steps: Array, pieces: Array, results: ResultTables
) -> float:
    """Write the powers of the path that was found. Return the share of charge that outlasts it."""
    k, noise = home.column, ROUND_OFF * home.power_scale
    own, operator, kept = 0.0, 0.0, 1.0
    for t in range(len(steps)):
        s = steps[t]
        store, dispatch, rest = s.first_store, s.first_dispatch, s.used
        margin = noise * s.hours
        for p in range(s.first, s.last):
            piece = pieces[p]
            if rest < piece.length - margin:
                if rest > margin:
                    store += rest / piece.length * (piece.p_store - store)
                    dispatch += rest / piece.length * (piece.p_dispatch - dispatch)
                break
            store, dispatch, rest = piece.p_store, piece.p_dispatch, rest - piece.length
        exchange, spill = s.net_demand + store - dispatch, 0.0
        if s.spare > 0 and s.spill_edge - exchange > noise:
            spill = min(s.spill_edge - exchange, s.spare)
            exchange = min(exchange + s.spare, s.spill_edge)
        drawn = min(exchange, s.import_max) if exchange > noise else 0.0
        fed = min(-exchange, s.export_max) if exchange < -noise else 0.0
        if s.both_ways:
            fed = max(min(s.export_max, s.import_max - exchange), 0.0)
            drawn = max(exchange + fed, 0.0)

        results.p_import[t, k], results.p_export[t, k] = drawn, fed
        results.pv_curtailment[t, k] = spill
        results.p_store[t, k], results.p_dispatch[t, k] = store, dispatch
        results.state_of_charge[t, k] = s.state
        bill = tables.import_tariff[t, k] * drawn - tables.export_tariff[t, k] * fed
        own += tables.billed_hours[t, k] * (bill + home.wear * dispatch)
        operator += tables.import_price[t, k] * drawn - tables.export_price[t, k] * fed
        operator += tables.curtailment_price[t, k] * spill
        kept = max(kept * s.kept, 1e-100)
    home.own_cost, home.operator_cost = own, operator
    return kept


@inner
def _write_values(peaks: PeakLimits, home: Any, steps: Array, results: ResultTables) -> None:
    """Write the values of stored energy, and values of power that fit both store and meter."""
    k, margin = home.column, AT_BOUND * home.power_scale
    for t in range(len(steps)):
        s = steps[t]
        charge = results.p_store[t, k] - results.p_dispatch[t, k]
        exchange = results.p_import[t, k] - results.p_export[t, k]
        spill = results.pv_curtailment[t, k]

        # The store charges where power is worth less than `buys`, and discharges above `sells`.
        buys, sells = s.store_gain * s.value, s.dispatch_loss * s.value + s.wear
        if s.may_burn and buys > sells:
            share = s.store_max / (s.store_max + s.dispatch_max)
            buys = sells = share * buys + (1 - share) * sells
        value = 0.0
        if np.isnan(s.p_set):
            if charge > margin - s.dispatch_max:
                value = min(value, buys if charge > margin else sells)
            if charge < s.store_max - margin and (
                charge < -margin or home.grid_charging or buys > 0
            ):
                value = max(value, sells if charge < -margin else buys)

        if spill > margin:
            value = min(value, -s.spill_cost)
        if spill < s.spare - margin:
            value = max(value, -s.spill_cost)
        if exchange > margin - s.export_max:
            slope = s.import_cost if exchange > margin else s.export_gain
            value = max(value, slope + penalty_at(peaks, home, t, exchange - margin))
        if exchange < s.import_max - margin:
            slope = s.export_gain if exchange < -margin else s.import_cost
            value = min(value, slope + penalty_at(peaks, home, t, exchange + margin))
        results.power_value[t, k], results.energy_value[t, k] = value, s.value


@inner
def _add_cuts(
    tables: HomeTables,
    peaks: PeakLimits,
    home: Any,
    steps: Array,
    results: ResultTables,
    segment: Array,
    cuts: Array,
) -> None:
    """Add up the cost of each segment, and its derivatives by the sizes and the peak limits."""
    k, store, margin = home.column, home.store, AT_BOUND * home.power_scale
    for t in range(len(steps)):
        s, cut, value = steps[t], cuts[segment[t]], results.power_value[t, k]
        drawn, fed = results.p_import[t, k], results.p_export[t, k]
        cut[COST] += s.import_cost * drawn - s.export_gain * fed
        cut[COST] += s.wear * results.p_dispatch[t, k]

        # What the tariff does not explain of the value of power is owed to the limits reached.
        importing, exporting = value - s.import_cost, s.export_gain - value
        if drawn > margin:
            importing -= penalty_at(peaks, home, t, drawn - margin)
        if fed > margin:
            exporting += penalty_at(peaks, home, t, margin - fed)
        for c in range(home.first_peak, home.last_peak):
            peak = peaks.peak[t, c]
            if peak < 0:
                continue
            above = (drawn if peaks.sign[c] > 0 else fed) - peaks.limit[peak]
            owed = peaks.penalty[peak] if above > margin else 0.0
            if abs(above) <= margin and peaks.sign[c] > 0:
                owed = min(max(importing, 0.0), peaks.penalty[peak])
                importing -= owed
            elif abs(above) <= margin:
                owed = min(max(exporting, 0.0), peaks.penalty[peak])
                exporting -= owed
            cut[COST] += peaks.penalty[peak] * max(above, 0.0)
            cut[BY_PEAK + c - home.first_peak] -= owed

        pv_value = max(value, 0.0) if home.curtailable else value
        charging = s.store_gain * s.value - (value if home.grid_charging else pv_value)
        discharging = value - s.dispatch_loss * s.value - s.wear
        pv = home.pv_p_nom * tables.pv_pu[t, k]
        if not home.grid_charging and pv < home.p_nom * tables.store_pu[t, store]:
            pv_value, charging = pv_value + max(charging, 0.0), 0.0
        cut[BY_PV] -= pv_value * tables.pv_pu[t, k]
        export_pu = tables.export_pu[t, k]
        if export_pu < np.inf and export_pu * home.pv_p_nom < tables.export_max[t, k]:
            cut[BY_PV] -= export_pu * max(exporting, 0.0)

        power = max(
            charging * tables.store_pu[t, store], discharging * tables.dispatch_pu[t, store]
        )
        following = steps[t + 1 - len(steps)]
        later = following.kept * following.value if t + 1 < len(steps) or home.cyclic else 0.0
        bound = tables.min_pu[t, store] if s.value > later else tables.max_pu[t, store]
        cut[BY_BATTERY] += (s.value - later) * bound - max(power, 0.0) / home.max_hours


def _solve_each(
    tables: HomeTables,
    peaks: PeakLimits,
    homes: Array,
    results: ResultTables,
    segment: Array,
    cuts: Array,
    steps: Array,
    meter: Array,
    pieces: Array,
    offers: Array,
) -> None:
    with_values = results.power_value.shape[1] > 0
    for i in range(len(homes)):
        home = homes[i]
        read_steps(tables, home, steps)
        if not build_curves(peaks, home, steps, meter, pieces):
            home.status = INFEASIBLE
            continue
        home.status = find_path(home, steps, pieces, offers)
        if home.status != SOLVED:
            continue
        kept = _write_schedule(tables, home, steps, pieces, results)
        # A heavy standing loss magnifies round-off, so such a path must prove itself.
        if (with_values or kept < 1e-4) and not find_values(home, steps, pieces):
            home.status = UNPROVEN
        elif with_values:
            _write_values(peaks, home, steps, results)
            if len(cuts):
                _add_cuts(tables, peaks, home, steps, results, segment, cuts[i])


def _signature() -> tuple[Any, ...]:
    """Return types that take tables of any memory layout, so that one compilation serves all."""
    types, real, whole = numba.types, numba.float64, numba.int64
    table = types.Array(real, 2, "A", readonly=True)
    homes, *work = (numba.from_dtype(k)[::1] for k in (HOME, STEP, METER_PIECE, PIECE, OFFER))
    return (
        types.NamedUniTuple(table, len(HomeTables._fields), HomeTables),
        types.NamedTuple((whole[:, :], real[::1], real[::1], real[::1]), PeakLimits),
        homes,
        types.NamedUniTuple(real[:, :], len(ResultTables._fields), ResultTables),
        whole[::1],
        real[:, :, ::1],
        *work,
    )


_solve = entry(_solve_each, _signature())
