"""Charges on the energy or the peak of each billing period: demand charges, blocks and the like.

Each costs `price * max(0, amount - threshold)`. That takes one variable for each billing period,
with one row for an energy, or a row for each snapshot of the window for a peak.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.period_charges import PeriodCharges
from pypsa_prosumer.households.parts import BillLines, Part, Past
from pypsa_prosumer.lp.linear import Builder


class PeriodCharge(Part):
    """Every `ProsumerCharge`, and the aggregators' own `demand_charge`."""

    def define_variables(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add each period's amount above the threshold, at the period's last snapshot."""
        if len(c := f.charges):
            cost = c.price * f.share[:, c.owner]
            lp.add_variables("charge_excess", _ends(c), problem[:, c.owner], 0.0, np.inf, cost)

    def define_constraints(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Hold each period's amount to its allowance plus the excess."""
        if not len(c := f.charges):
            return
        # For each snapshot and charge, the cell of its period's variable.
        end = c.items.last[c.items.of], np.arange(len(c))
        problem, allowance = problem[:, c.owner], c.allowance[c.items.of]
        excess, weight = lp.variables["charge_excess"], c.counted(np.ones(1), f.billed_hours)
        flow = [
            (weight * c.of_import, lp.variables["p_import"][:, c.owner]),
            (weight * c.of_export, lp.variables["p_export"][:, c.owner]),
        ]
        where = c.is_peak & (c.window > 0)
        lp.add_rows("charge_peak", where, problem, [*flow, (-1.0, excess[end])], "<=", allowance)
        where = ~c.is_peak & _ends(c)
        rows = lp.add_rows("charge_energy", where, problem, [(-1.0, excess)], "<=", allowance)
        lp.add_terms(rows[end], flow)

    def continue_after(self, f: Fleet, past: Past) -> Fleet:
        """Carry over the energy or the peak that the meter has shown in each running period."""
        if not len(f.charges) or past.new_investment_period:
            return f
        earlier = past.fleet()
        c, items = earlier.charges, earlier.charges.items
        flow = c.flow(*(past.result(name, slice(None)) for name in ("p_import", "p_export")))
        amount = c.amounts(np.nan_to_num(flow), earlier.billed_hours)
        carried = c.before[items.first, items.charge]
        allowed = c.threshold[items.charge] * items.sum(c.share * ~np.isnan(flow))
        so_far = np.where(
            c.is_peak[items.charge], np.maximum(amount, carried), carried + amount - allowed
        )

        now, before = f.charges.items, np.array(f.charges.before)
        same = pd.Index(_keys(c)).get_indexer(_keys(f.charges))
        before[now.first[same >= 0], now.charge[same >= 0]] = so_far[same[same >= 0]]
        return f.with_charges(before=before)

    def bill(self, f: Fleet, results: Arrays) -> Iterator[BillLines]:
        """Yield the charges on peaks as `demand_charge`, and those on energy as `block_charge`."""
        kinds = ("demand_charge", "MW", True), ("block_charge", "MWh", False)
        for column, unit, is_peak in kinds:
            if len(c := f.charges.take(columns=f.charges.is_peak == is_peak)):
                amount = c.amounts(c.flow(results["p_import"], results["p_export"]), f.billed_hours)
                excess = np.zeros(c.window.shape)
                excess[c.items.last, c.items.charge] = np.maximum(amount - c.allowance, 0)
                by_line = c.owner, c.names, c.period_names, c.window > 0
                yield BillLines(column, unit, excess, c.price * excess, *by_line)


def expected_after(f: Fleet, plan: Arrays) -> Array:
    """Return the table `charges.after`: what the rest of each period adds, if it follows `plan`."""
    c = f.charges
    counted = c.counted(c.flow(plan["p_import"], plan["p_export"]), f.billed_hours)
    counted = np.where(c.is_peak, counted, counted - c.threshold * c.share)
    item = c.items.of[::-1].ravel()
    later = pd.Series(counted[::-1].ravel()).groupby(item).shift(fill_value=0.0).groupby(item)
    highest, total = (
        a.to_numpy().reshape(counted.shape)[::-1] for a in (later.cummax(), later.cumsum())
    )
    return np.where(c.is_peak, highest, total)


def _ends(c: PeriodCharges) -> Array:
    """Return the last cell of each billing period that has a snapshot in the charge's window."""
    items, ends = c.items, np.zeros(c.window.shape, bool)
    ends[items.last, items.charge] = items.sum(c.window) > 0
    return ends


def _keys(c: PeriodCharges) -> Array:
    """Return a number for each pair of a charge and a billing period, which no window changes."""
    return c.period[c.items.first, c.items.charge] * len(c) + c.items.charge
