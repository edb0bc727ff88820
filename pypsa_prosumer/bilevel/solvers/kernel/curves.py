"""The cost of each snapshot as a convex, piecewise linear function of the energy stored in it."""

from typing import Any

import numpy as np

from pypsa_prosumer.bilevel.solvers.layout import HomeTables, PeakLimits, record
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.jit import ZERO, inner

# All that is known of one snapshot of the home being solved. Costs are for 1 MW.
STEP = record(
    float64="""hours net_demand spare import_max export_max import_cost export_gain spill_cost wear
        store_max dispatch_max store_gain dispatch_loss p_set outflow kept e_min e_max
        spill_edge first_store first_dispatch least_gain low high used state
        value_low value_high value""",
    int64="first last",
    bool="may_burn both_ways empty full",
)
# A linear piece of a snapshot's curve, with the store's powers at its upper end. `position` is
# the state of charge above which the cheapest path starts to use it.
PIECE = record(float64="slope length p_store p_dispatch position")
# A linear piece of the cost at the meter, which ends at the net charging power `end`.
METER_PIECE = record(float64="slope end")

# Relative to the home's typical power.
FEASIBLE, AT_BOUND, ROUND_OFF = 1e-9, 1e-11, 1e-14


@inner
def read_steps(tables: HomeTables, home: Any, steps: Array) -> None:
    """Fill `steps` with the limits and the weighted costs of one home."""
    k, store = home.column, home.store
    power, tariffs, hours = 0.0, 0.0, 0.0
    for t in range(len(steps)):
        s = steps[t]
        s.hours = tables.hours[t, k]
        pv = home.pv_p_nom * tables.pv_pu[t, k]
        s.net_demand = tables.demand[t, k] - pv
        s.spare = pv if home.curtailable else 0.0
        s.import_max, s.export_max = tables.import_max[t, k], tables.export_max[t, k]
        if tables.export_pu[t, k] < np.inf:
            s.export_max = min(s.export_max, tables.export_pu[t, k] * home.pv_p_nom)

        own, priced = home.own_weight * tables.billed_hours[t, k], home.price_weight
        s.import_cost = own * tables.import_tariff[t, k] + priced * tables.import_price[t, k]
        s.export_gain = own * tables.export_tariff[t, k] + priced * tables.export_price[t, k]
        s.spill_cost = priced * tables.curtailment_price[t, k]
        s.wear = own * home.wear

        s.store_max = home.p_nom * tables.store_pu[t, store]
        s.dispatch_max = home.p_nom * tables.dispatch_pu[t, store]
        s.outflow = s.hours * tables.outflow[t, store]
        if home.e_nom == 0:
            s.store_max, s.dispatch_max = s.store_max * (s.outflow > 0), 0.0
        if not home.grid_charging:  # With PV that can be curtailed, these two limits say the same.
            s.store_max = min(s.store_max, pv)
            s.import_max = min(s.import_max, tables.demand[t, k])
        s.store_gain = s.hours * tables.efficiency_store[t, store]
        s.dispatch_loss = s.hours / tables.efficiency_dispatch[t, store]
        s.p_set, s.kept = tables.p_set[t, store], tables.kept[t, store]
        s.e_min = home.e_nom * tables.min_pu[t, store]
        s.e_max = home.e_nom * tables.max_pu[t, store]
        two_way = s.store_max > 0 and s.dispatch_max > 0 and np.isnan(s.p_set)
        s.may_burn = two_way and home.grid_charging and s.dispatch_loss > s.store_gain

        # Only the operator's prices can make it pay to import and export at once. A linear
        # programme then does so up to a limit, and without one we take what the home can export.
        s.both_ways = s.export_gain > s.import_cost and s.import_max > 0 and s.export_max > 0
        if s.both_ways and min(s.import_max, s.export_max) == np.inf:
            s.export_max = max(s.dispatch_max - s.net_demand, 0.0)
        power = max(power, max(max(pv, tables.demand[t, k]), max(s.store_max, s.dispatch_max)))
        tariffs, hours = tariffs + max(abs(s.import_cost), abs(s.export_gain)), hours + s.hours
    home.power_scale, home.tariff_scale = power, tariffs / hours
    last = steps[len(steps) - 1]
    last.e_min = min(max(last.e_min, home.e_needed), last.e_max)
    last.e_max = max(min(last.e_max, home.e_allowed), last.e_min)


@inner
def penalty_at(peaks: PeakLimits, home: Any, t: int, exchange: float) -> float:
    """Return what the peak limits add to the cost of 1 MW more exchange, just above `exchange`."""
    slope = 0.0
    for c in range(home.first_peak, home.last_peak):
        peak, sign = peaks.peak[t, c], peaks.sign[c]
        if peak >= 0 and (exchange >= sign * peaks.limit[peak]) == (sign > 0):
            slope += sign * peaks.penalty[peak]
    return slope


@inner
def _next_limit(peaks: PeakLimits, home: Any, t: int, exchange: float, end: float) -> float:
    """Return the first peak limit above `exchange`, or `end` if that comes sooner."""
    for c in range(home.first_peak, home.last_peak):
        peak = peaks.peak[t, c]
        if peak >= 0 and exchange < peaks.sign[c] * peaks.limit[peak] < end:
            end = peaks.sign[c] * peaks.limit[peak]
    return end


@inner
def build_curves(peaks: PeakLimits, home: Any, steps: Array, meter: Array, pieces: Array) -> bool:
    """Fill `pieces` with the curve of each snapshot. Return False if one has no feasible point."""
    tolerance, has_peaks = FEASIBLE * home.power_scale, home.last_peak > home.first_peak
    count = ZERO
    for t in range(len(steps)):
        s = steps[t]
        least, most = -s.dispatch_max, s.store_max  # of the net charging power
        if not np.isnan(s.p_set):
            least, most = max(least, -s.p_set), min(most, -s.p_set)
        least = max(least, -s.export_max - s.net_demand - s.spare)
        most = min(most, s.import_max - s.net_demand)
        if least > most + tolerance:
            return False
        most = max(least, most)

        # More charging is supplied in merit order: by less export, less curtailment or more
        # import. Of equal costs curtailment comes first, so PV is exported rather than lost.
        exchange = max(-s.export_max, s.net_demand + least)
        top = min(s.import_max, s.net_demand + s.spare + most)
        turn = s.import_max - s.export_max if s.both_ways else 0.0
        spill, size = s.spare, ZERO
        while True:
            slope = s.export_gain if (exchange < turn) != s.both_ways else s.import_cost
            end = min(top, turn) if exchange < turn else top
            if has_peaks:
                slope += penalty_at(peaks, home, t, exchange)
                end = _next_limit(peaks, home, t, exchange, end)
            if spill > 0 and (exchange >= top or -s.spill_cost <= slope):
                s.spill_edge = exchange
                slope, spill = -s.spill_cost, 0.0
            elif exchange < top:
                exchange = end
            else:
                break
            meter[size].slope = slope
            meter[size].end = min(exchange - s.net_demand - spill, most)
            size += 1
        s.first = count
        count = s.last = _add_curve(s, meter, size, least, most, pieces, count)
    return True


@inner
def _add_curve(
    s: Any, meter: Array, size: int, least: float, most: float, pieces: Array, count: int
) -> int:
    """Turn the meter's pieces into pieces by stored energy, and return the new count of pieces.

    A store that charges and discharges by turns within a snapshot draws more power for the same
    stored energy. It does so where power is worth less than nothing, or cannot be got rid of. So
    the curve first follows the limit on shared time, then gives up both powers alike, and then
    only discharges or only charges.
    """
    charge, j = least, 0
    store, dispatch = max(charge, 0.0), max(-charge, 0.0)
    share = s.store_max / (s.store_max + s.dispatch_max)
    if s.may_burn:
        store = share * (charge + s.dispatch_max)
        dispatch = (1 - share) * (s.store_max - charge)
    s.first_store, s.first_dispatch = store, dispatch
    s.least_gain = s.store_gain * store - s.dispatch_loss * dispatch - s.outflow

    if s.may_burn:
        burnt = s.dispatch_loss - s.store_gain
        gain = share * s.store_gain + (1 - share) * s.dispatch_loss
        while j < size and meter[j].slope * burnt < -s.wear * s.store_gain:
            if meter[j].end > charge:
                piece, end = pieces[count], meter[j].end
                piece.slope = (meter[j].slope - (1 - share) * s.wear) / gain
                piece.length = gain * (end - charge)
                piece.p_store = store = share * (end + s.dispatch_max)
                piece.p_dispatch = dispatch = (1 - share) * (s.store_max - end)
                charge, count = end, count + 1
            j += 1
        if min(store, dispatch) > 0:
            piece = pieces[count]
            piece.slope, piece.length = -s.wear / burnt, burnt * min(store, dispatch)
            piece.p_store, piece.p_dispatch = max(charge, 0.0), max(-charge, 0.0)
            count += 1

    while j < size and charge < most:
        end = min(meter[j].end, 0.0) if charge < 0 else meter[j].end
        if end > charge:
            piece = pieces[count]
            gain, wear = (s.dispatch_loss, s.wear) if charge < 0 else (s.store_gain, 0.0)
            piece.slope, piece.length = (meter[j].slope - wear) / gain, gain * (end - charge)
            piece.p_store, piece.p_dispatch = max(end, 0.0), max(-end, 0.0)
            charge, count = end, count + 1
        if meter[j].end <= charge:
            j += 1
    return count
