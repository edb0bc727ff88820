"""Solve homes together with their charges and any sizes that they choose.

Peaks and sizes are found by cutting planes. An energy charge is either reached in a billing period,
and then adds its price to the tariff, or it is not. A few rounds settle which. A home that would
rather stop exactly at a threshold never settles, and HiGHS finishes it from the last schedule.
"""

from typing import NamedTuple

import numpy as np

from pypsa_prosumer.bilevel.solvers.compiled import CompiledHomes
from pypsa_prosumer.bilevel.solvers.layout import SOLVED, ResultTables
from pypsa_prosumer.bilevel.solvers.search import CuttingPlanes
from pypsa_prosumer.component.aggregators import SIZES
from pypsa_prosumer.component.arrays import Array, Arrays

_ROUNDS = 4
_AT_THRESHOLD = 1e-10  # in hours of the home's typical power


class KernelOptimum(NamedTuple):
    """The compiled solver's answer for some homes."""

    results: ResultTables
    proved: Array  # by home; the schedules of the others are at best near the optimum
    search: CuttingPlanes | None  # if there were sizes or peaks to find


def find_optimum(
    homes: CompiledHomes, *, guess: Arrays | None = None, values: bool = False
) -> KernelOptimum:
    """Solve the homes' own problems, and leave the best sizes, peaks and tariffs in `homes`."""
    f, search = homes.fleet, None
    for _ in range(_ROUNDS):
        if f.choosing.any() or len(homes.peak_charges):
            search = CuttingPlanes(homes, guess, values=values)
            results, solved = search.run(), ~search.failed
            guess = dict(zip(SIZES, search.sizes.T, strict=True))
        else:
            homes.solve(results := homes.new_results(values=values))
            solved = homes.homes["status"] == SOLVED
        wrong = misjudged_items(homes, results) & solved[f.charges.owner[f.charges.items.charge]]
        if not wrong.any():
            break
        homes.set_reached(homes.reached ^ wrong)
    return KernelOptimum(results, solved & ~owners_of(homes, wrong), search)


def misjudged_items(homes: CompiledHomes, results: ResultTables) -> Array:
    """Return the billed energies that a schedule puts on the other side of their threshold."""
    f, c = homes.fleet, homes.fleet.charges
    if c.is_peak.all():
        return np.zeros(len(homes.reached), bool)
    excess = c.amounts(c.flow(results.p_import, results.p_export), f.billed_hours) - c.allowance
    margin = _AT_THRESHOLD * homes.homes["power_scale"][c.owner[c.items.charge]]
    priced = (~c.is_peak & (c.price > 0))[c.items.charge]
    return priced & np.where(homes.reached, excess < -margin, excess > margin)


def owners_of(homes: CompiledHomes, items: Array) -> Array:
    """Return for each home whether it has one of some billed items."""
    c = homes.fleet.charges
    return np.bincount(c.owner[c.items.charge], items, len(homes.homes)) > 0
