"""Solve the households on their own, without a market."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.lookahead import read_for_solve
from pypsa_prosumer.bilevel.lower_level import MULTIPLIERS
from pypsa_prosumer.bilevel.problems import likely_mistakes
from pypsa_prosumer.bilevel.results import write_results
from pypsa_prosumer.bilevel.solvers.solve import solve_households
from pypsa_prosumer.component.aggregators import NAME, aggregators, charges, stores
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import market_prices, require_prices, solved_sizes
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.households.values import on_snapshots
from pypsa_prosumer.validators import as_numbers, require_memory

# How many tables of snapshots by aggregators, stores and charges a solve holds at its peak.
_TABLES_PER_AGGREGATOR, _TABLES_PER_STORE, _TABLES_PER_CHARGE = 17, 12, 4


def optimize_households(
    n: pypsa.Network,
    snapshots: Any = None,
    *,
    prices: Any = None,
    multipliers: bool = False,
    solver: str = "auto",
    workers: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> None:
    """Solve each aggregator's own problem without a market, and write its results into `n`.

    Each aggregator chooses any extendable sizes and then the schedule with the least bill, so
    `bills` works afterwards. A `greedy` one follows its rule instead. With no operator to run
    them, `central` ones minimise their bill too, and neither `import_slack_pu` nor
    `backstop_price` has any effect. Of equally good sizes the smallest are taken, and of equally
    good schedules the one with the fullest stores.

    The network needs no generator, and the results of other components stay as they are.

    Parameters
    ----------
    n : pypsa.Network
        A network with at least one active `ProsumerAggregator`.
    snapshots : list-like, optional
        The snapshots to solve, by default all. If those just before them have results, stores and
        billing periods continue from there.
    prices : float, list-like, pandas.Series or pandas.DataFrame, optional
        Spot prices in currency/MWh, for aggregators with a spot factor: one number, one for each
        snapshot, or a column for each bus or for each such aggregator. By default they are the
        buses' `marginal_price`. They are kept as the result `spot_price`.
    multipliers : bool
        Whether to write the multipliers too, which are 14 more tables.
    solver : {"auto", "compiled", "highs"}
        `"auto"` loads the compiled solver if there is more than about a home-year of work for
        it. Homes that it does not cover go to HiGHS in any case, with the same results.
    workers : int, optional
        The number of threads. By default there is one for each core.
    client : dask.distributed.Client, optional
        A cluster over which to spread the homes. Its workers need this version of the package.
    progress : bool
        Whether work that takes more than two seconds shows a progress bar.

    Raises
    ------
    InputError
        If an input is wrong, an aggregator has no feasible schedule, or the results would not fit
        in memory. The network is then unchanged.

    Examples
    --------
    >>> import pypsa_prosumer as pro
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, pv_p_nom=14,
    ...           pv_p_max_pu=[1, 0], battery_p_nom=5, battery_e_nom=10, import_tariff=[200, 300])
    >>> optimize_households(n)
    >>> n.c.prosumer_aggregators.dynamic.p["suburb"].round(6).tolist()
    [1.0, 5.0]
    >>> float(pro.bills(n).loc["suburb", "total"])
    1700.0
    """
    if aggregators(n).active_assets.empty:
        raise InputError(
            f"The network has no active {NAME}, so there is nothing to solve. Add one."
        )
    if client is not None and not hasattr(client, "nthreads"):
        raise InputError(f"client is {client!r}, but must be a dask.distributed.Client.")
    positions = internals.positions_of(n, snapshots)
    if not len(positions):
        raise InputError("snapshots is empty. Give at least one, or None for all.")
    _require_room(n, multipliers)
    fleet = read_for_solve(n, positions)
    refuse([*_set_point_problems(n, fleet, positions), *likely_mistakes(n, fleet)])
    spot = _spot_prices(n, fleet, positions, prices)

    solution = solve_households(
        fleet if spot is None else fleet.at_prices(spot),
        guess=_earlier_sizes(n, fleet),
        multipliers=multipliers,
        solver=solver,
        workers=workers,
        client=client,
        progress=progress,
    )
    x, blank = solution.schedule, np.broadcast_to(np.nan, fleet.hours.shape)
    duals = {name: x.get(name, blank) for name in MULTIPLIERS} if multipliers else None
    x = {v: values for v, values in x.items() if v not in MULTIPLIERS} | solution.sizes
    write_results(n, positions, fleet, x, duals, gap=solution.gap, prices=spot)


def _require_room(n: pypsa.Network, multipliers: bool) -> None:
    """Refuse a job whose tables cannot fit in memory. Results have a row for every snapshot."""
    count = len(aggregators(n).static)
    tables = count * (_TABLES_PER_AGGREGATOR + 2 * len(MULTIPLIERS) * bool(multipliers))
    tables += (
        len(stores(n).static) * _TABLES_PER_STORE + len(charges(n).static) * _TABLES_PER_CHARGE
    )
    require_memory(
        8 * tables * len(n.snapshots),
        f"Solving {count:,} aggregators over {len(n.snapshots):,} snapshots",
        "Split the homes over several networks, or use fewer snapshots.",
    )


def _earlier_sizes(n: pypsa.Network, fleet: Fleet) -> Arrays:
    """Return the sizes of the last solve, from which the search is quicker, or else NaN."""
    sizes = solved_sizes(n, fleet)
    bought = np.any([fleet.choices[size].open & (sizes[size] > 0) for size in sizes], axis=0)
    return {size: np.where(bought, values, np.nan) for size, values in sizes.items()}


def _set_point_problems(n: pypsa.Network, fleet: Fleet, positions: Array) -> Iterator[Problem]:
    """Find set points of the exchange, which households do not plan for."""
    c = aggregators(n)
    if c.static["p_set"].notna().any() or not c.dynamic["p_set"].empty:
        p_set = (
            n.get_switchable_as_dense(NAME, "p_set").iloc[positions][fleet.names].to_numpy(float)
        )
        yield from fleet.problems(
            ~np.isnan(p_set) & fleet.active,
            "p_set",
            p_set,
            "but only a market can hold households to it.",
            "Set it to NaN. To replay a battery's schedule, use battery_p_set.",
        )


def _spot_prices(n: pypsa.Network, fleet: Fleet, positions: Array, given: Any) -> Array | None:
    """Return the spot price by snapshot and aggregator, or None if no aggregator pays it."""
    if not fleet.pays_spot.any():
        if given is not None:
            cause = "prices are given, but no aggregator pays them, so they have no effect."
            remedy = "Set import_spot_factor or export_spot_factor, unless that is meant."
            refuse([Problem(NAME, None, "import_spot_factor", cause, remedy, refused=False)])
        return None
    if given is None:
        given = market_prices(n)
    elif not isinstance(given, pd.DataFrame | pd.Series) and np.ndim(given):
        if np.shape(given) not in ((len(positions),), (len(n.snapshots),)):
            raise InputError(
                f"prices has the shape {np.shape(given)}, for {len(positions)} snapshots. "
                "Give one price for each, or a DataFrame with a column for each bus."
            )
        given = pd.Series(given, fleet.snapshots if len(given) == len(positions) else n.snapshots)

    if isinstance(given, pd.DataFrame):
        columns = _price_columns(n, fleet, given.columns)
        table = np.column_stack([_at_snapshots(n, fleet, given), np.full(len(positions), np.nan)])
        table = table[:, columns]
    elif isinstance(given, pd.Series):
        table = _at_snapshots(n, fleet, given)[:, None]
    else:
        table = as_numbers(given)
    table = np.where(fleet.pays_spot & fleet.active, table, np.nan)
    remedy = "Pass prices to optimize_households, with a number for each snapshot."
    require_prices(fleet, table, remedy)
    return table


def _at_snapshots(n: pypsa.Network, fleet: Fleet, given: pd.Series | pd.DataFrame) -> Array:
    """Return prices at the solved snapshots. They may cover those alone, or all snapshots."""
    own = given.index.is_unique and given.index.nlevels == fleet.snapshots.nlevels
    if not (own and fleet.snapshots.isin(given.index).all()):
        given = on_snapshots(n, given, "prices")
    return as_numbers(given.reindex(fleet.snapshots))


def _price_columns(n: pypsa.Network, fleet: Fleet, columns: pd.Index) -> Array:
    """Return each aggregator's position among columns of buses or of aggregators, or -1."""
    if not columns.is_unique:
        raise InputError("prices has columns of the same name. Give it one for each bus.")
    found = []
    for names in (aggregators(n).static["bus"].loc[fleet.names], fleet.names.get_level_values(-1)):
        if columns.nlevels > 1 and n.has_scenarios:
            names = pd.MultiIndex.from_arrays([fleet.names.get_level_values(0), names])
        found.append(columns.get_indexer(names))
    return max(found, key=lambda at: (at[fleet.pays_spot] >= 0).sum())
