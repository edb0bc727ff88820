"""What the households pay."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.feasibility import least_violation, shares_a_limit
from pypsa_prosumer.bilevel.metrics import best_schedule, billing_weighting, read_billed
from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.arrays import Array, Arrays, by_cell
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.period_charges import billing_periods, period_labels
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.households.devices.storage import Stores
from pypsa_prosumer.households.parts import (
    BillLines,
    bill_lines,
    capital_cost,
    needs_programme,
    results_of,
    total_cost,
)

_COLUMNS = [
    *("energy", "feed_in", "demand_charge", "total", "capital", "without_pv_or_battery"),
    *("block_charge", "fixed_charge", "wear", "hours"),
]
_ITEM_COLUMNS = ["aggregator", "period", "charge", "kind", "quantity", "unit", "cost"]


def bills(
    n: pypsa.Network, *, itemised: bool = False, weighting: str | None = None
) -> pd.DataFrame:
    """Return each aggregator's bill at its own tariffs, over all solved snapshots.

    All rows cover the same time, which the column `hours` states. Investment periods are added
    up without weights.

    Parameters
    ----------
    n : pypsa.Network
        A solved network.
    itemised : bool
        If True, return a row for each aggregator, billing period and charge.
    weighting : {"stores", "objective"}, optional
        The column of `n.snapshot_weightings` that says for how many hours a snapshot counts. By
        default it is `"objective"` if any aggregator chooses a size or pays the spot price, and
        otherwise `"stores"`, the snapshot's length. `attrs["weighting"]` of the result names it.

    Returns
    -------
    pandas.DataFrame
        A row per active aggregator. `total` is all that the retailer bills for what the meter
        shows after any backstop. It is the sum of `energy`, `feed_in` (negative for income),
        `demand_charge` (all charges on peaks), `block_charge` (all charges on a period's energy)
        and `fixed_charge`. Not in it are `capital`, the cost of the sizes that the households
        chose, and `wear`. `without_pv_or_battery` is the least `total` of the same homes, cars and
        tanks without either, or that of their rule if they are greedy. It ignores an import limit
        that they could not keep.

        If `itemised`, the columns are `aggregator`, `period`, `charge`, its `kind` (the column
        above that holds it), the `quantity` billed with its `unit`, and `cost`, which adds up to
        `total`. A `ProsumerCharge` has its own billing period, and all else is by month.

    Examples
    --------
    >>> import pypsa_prosumer as pro
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Generator", "coal", bus="sydney", p_nom=50, marginal_cost=30)
    >>> _ = n.add("Load", "city", bus="sydney", p_set=20)
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, pv_p_nom=14,
    ...           pv_p_max_pu=[1, 0], export_p_nom=5, import_tariff=300, export_tariff=50)
    >>> _ = n.optimize(extra_functionality=pro.extra_functionality, log_to_console=False)
    >>> bills(n).loc["suburb", ["energy", "feed_in", "total", "without_pv_or_battery"]].tolist()
    [3000.0, -200.0, 2800.0, 6000.0]
    >>> bills(n, itemised=True)[["charge", "quantity", "cost"]].values.tolist()
    [['energy', 10.0, 3000.0], ['feed_in', 4.0, -200.0]]
    """
    if weighting not in (None, "stores", "objective"):
        raise InputError(f"weighting is {weighting!r}, but must be 'stores' or 'objective'.")
    c = aggregators(n)
    if c.active_assets.empty:
        empty = pd.DataFrame(index=c.static.index[:0], columns=_COLUMNS, dtype=float)
        table = pd.DataFrame(columns=_ITEM_COLUMNS) if itemised else empty
    else:
        fleet, x = read_billed(n, weighting)
        table = _itemised(n, fleet, x) if itemised else _totals(fleet, x)
    table.attrs["weighting"] = weighting or billing_weighting(n)
    return table


def _totals(fleet: Fleet, x: Arrays) -> pd.DataFrame:
    table = pd.DataFrame(0.0, fleet.names, _COLUMNS)
    for lines in bill_lines(fleet, x):
        cost = total_cost(fleet, lines)
        table[lines.column] = table.get(lines.column, 0.0) + cost
        table["total"] += cost * lines.retail
    without = bill_lines(*_without_pv_or_battery(fleet))
    return table.assign(
        capital=capital_cost(fleet),
        without_pv_or_battery=sum(total_cost(fleet, lines) for lines in without if lines.retail),
        hours=fleet.billed_hours[:, 0].sum(),
    )


def _itemised(n: pypsa.Network, fleet: Fleet, x: Arrays) -> pd.DataFrame:
    zones = aggregators(n).static["timezone"].loc[fleet.names].fillna("").to_numpy()
    billed = [lines for lines in bill_lines(fleet, x) if lines.retail]
    table = pd.concat([part for lines in billed for part in _by_period(n, fleet, lines, zones)])
    table = table.sort_values(["owner", "first"], kind="stable", ignore_index=True)
    names = fleet.names[table["owner"]]
    leading = {"scenario": names.get_level_values(0)} if n.has_scenarios else {}
    if n.has_periods:
        leading["investment_period"] = fleet.snapshots.get_level_values(0)[table["first"]]
    table = table.assign(**leading, aggregator=names.get_level_values(-1))
    return table[[*leading, *_ITEM_COLUMNS]]


def _by_period(n: pypsa.Network, f: Fleet, lines: BillLines, zones: Array) -> list[pd.DataFrame]:
    """Return the sums of some lines over their billing periods, in a table for each calendar."""
    owner = np.arange(len(f.names)) if lines.owner is None else lines.owner
    names = np.full(len(owner), lines.column, object) if lines.names is None else lines.names
    periods = np.full(len(owner), "month", object) if lines.periods is None else lines.periods
    positions, tables = n.snapshots.get_indexer(f.snapshots), []
    for period, zone in dict.fromkeys(zip(periods, zones[owner], strict=True)):
        own = np.flatnonzero((periods == period) & (zones[owner] == zone))
        number = billing_periods(n, period, zone)[0][positions]
        first = np.unique(number, return_index=True)[1]
        in_force = f.active[:, owner] if lines.applies is None else lines.applies
        quantity, cost, applies = (
            pd.DataFrame(table[:, own]).groupby(number).sum().to_numpy().ravel()
            for table in (lines.quantity, lines.cost, in_force)
        )
        line = np.tile(own, len(first))
        columns = {
            "owner": owner[line],
            "first": first.repeat(len(own)),
            "period": period_labels(n, period, zone)[positions[first]].repeat(len(own)),
            "charge": names[line],
            "kind": lines.column,
            "quantity": quantity,
            "unit": lines.unit,
            "cost": cost,
        }
        tables.append(pd.DataFrame(columns)[applies > 0])
    return tables


def _without_pv_or_battery(fleet: Fleet) -> tuple[Fleet, Arrays]:
    """Return the same homes with neither PV nor a battery, and their results."""
    s, zero = fleet.storage, np.broadcast_to(0.0, fleet.hours.shape)
    other = np.arange(len(s.owner)) >= len(fleet.names)
    unset = {"p_nom": 0.0, "e_nom": 0.0, "e_before": 0.0, "p_set": np.nan}
    tables = {k: by_cell(partial(_where, other, v), getattr(s, k)) for k, v in unset.items()}
    fleet = replace(fleet.with_storage(**tables), pv_p_nom=zero)
    greedy = fleet.has_others & (fleet.behaviour[0] == "greedy")
    planning = (fleet.has_others & ~greedy) | needs_programme(fleet)
    if (limited := (planning | greedy) & shares_a_limit(fleet)).any():
        f = fleet.take(columns=limited)
        missed, lifted = least_violation(f), np.zeros(len(fleet.names), bool)
        lifted[limited] = (missed["unserved"] + f.total(missed["lacking"])).any(axis=0)
        fleet = replace(fleet, import_max=np.where(lifted, np.inf, fleet.import_max))

    idle = dict.fromkeys(Stores.outputs, np.broadcast_to(0.0, s.hours.shape))
    x = {"p_import": np.array(fleet.demand), "p_export": np.array(zero), "pv_curtailment": zero}
    if planning.any():
        best = best_schedule(fleet.take(columns=planning))
        for name in best.keys() - {*idle, "pv_curtailment"}:
            x.setdefault(name, np.array(zero))[:, planning] = best[name]
    for rows in fleet.periods() if greedy.any() else ():
        x["p_import"][rows, greedy] = greedy_schedule(fleet.take(rows, greedy))["p_import"]
    return fleet, results_of(fleet, x | idle)


def _where(kept: Array, otherwise: float, table: Array) -> Array:
    return np.where(kept, table, otherwise)
