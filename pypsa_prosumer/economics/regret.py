"""What households could still save at the prices that a solve has given."""

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.bilevel.metrics import as_bill_minimisers
from pypsa_prosumer.bilevel.solvers.solve import solve_households
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.solved import (
    OF_STORES,
    continue_from_results,
    read_prices,
    read_solved,
)
from pypsa_prosumer.households.parts import (
    bill_lines,
    capital_cost,
    first_of_name,
    results_of,
    total_cost,
)

_COLUMNS = ["cost", "least_cost", "regret", "relative_regret"]
# A bill whose items nearly cancel counts as this share of their sizes.
_LEAST_BILL = 1e-3


def regret(n: pypsa.Network) -> pd.DataFrame:
    """Return what each aggregator could still save, if the solved spot prices stayed as they are.

    Each aggregator's own problem is solved afresh, with foresight over all solved snapshots and
    with its sizes open again. A regret of 0 for all who minimise their bill proves an equilibrium.

    Parameters
    ----------
    n : pypsa.Network
        A solved network.

    Returns
    -------
    pandas.DataFrame
        A row per active aggregator. `cost` is its bill, wear and capital for the schedule that it
        planned, before any backstop. `least_cost` is the least that those can be, `regret` is the
        difference, and `relative_regret` is that as a share of the bill. Households that choose
        sizes or pay the spot price weigh snapshots, periods and scenarios as the market does.

    Examples
    --------
    >>> import pypsa_prosumer as pro
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, behaviour="greedy",
    ...           battery_p_nom=5, battery_e_nom=5, import_tariff=[100, 300])
    >>> pro.optimize_households(n)
    >>> regret(n).loc["suburb"].tolist()
    [4000.0, 3000.0, 1000.0, 0.25]
    """
    if aggregators(n).active_assets.empty:
        return pd.DataFrame(index=aggregators(n).static.index[:0], columns=_COLUMNS, dtype=float)
    return regret_of(n, slice(None))


def regret_of(n: pypsa.Network, columns: Array | slice) -> pd.DataFrame:
    """Return the table of `regret` for some of the active aggregators."""
    solved, x = read_solved(n)
    positions, chosen = n.snapshots.get_indexer(solved.snapshots), np.zeros(len(solved.names), bool)
    chosen[columns] = True
    fleet = continue_from_results(n, read_fleet(n, positions), positions[0])[0]
    if fleet.pays_spot.any():
        fleet = fleet.at_prices(read_prices(n, fleet))
    x = {
        v: table[:, chosen[fleet.storage.owner] if v in OF_STORES else chosen]
        for v, table in x.items()
    }
    fleet, sizes = (
        as_bill_minimisers(fleet.take(columns=chosen)),
        solved.take(columns=chosen).sizes(),
    )

    known = fleet.with_sizes(sizes)
    plan = x | {"p_import": x["p_import"] - x["pv_backstop"], "pv_backstop": 0 * x["pv_backstop"]}
    cost, bill = _costs(known, results_of(known, plan), fleet)
    best = solve_households(fleet, guess=sizes)
    known = fleet.with_sizes(best.sizes)
    least = np.minimum(_costs(known, results_of(known, best.schedule), fleet)[0], cost)
    values = cost, least, cost - least, (cost - least) / bill
    return pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)), fleet.names)


def _costs(f: Fleet, results: Arrays, unsized: Fleet) -> tuple[Array, Array]:
    """Return each aggregator's own objective, and the size of its bill, which is above 0."""
    count = len(f.names)
    cost, bill = capital_cost(f, f.share), np.zeros(count)
    turnover = cost.copy()
    for lines in bill_lines(f, results):
        own = total_cost(f, lines, f.share)
        cost, bill = cost + own, bill + own * lines.retail
        turnover += total_cost(f, lines._replace(cost=abs(lines.cost)), f.share)
    # What a solver's tolerance on each flow is worth, for a home that pays nothing at all.
    prices = np.maximum(abs(f.import_tariff), abs(f.export_tariff)) * f.billed_hours * f.share
    noise = 1e-3 * f.power_scale * prices.max(axis=0)
    bill = np.max([abs(bill), _LEAST_BILL * turnover, noise, np.full(count, 1e-12)], axis=0)
    # One size serves all scenarios, so only their sum can be compared with the best.
    first = np.where(unsized.choosing, first_of_name(f), np.arange(count))
    return np.bincount(first, cost, count)[first], np.bincount(first, bill, count)[first]
