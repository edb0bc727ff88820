"""Solve every aggregator's own problem: its sizes, then its schedule."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from pypsa_prosumer.bilevel.direction.choice import close_directions
from pypsa_prosumer.bilevel.feasibility import explaining_failure, feasibility_problems
from pypsa_prosumer.bilevel.lower_level import is_of_charges, state_lower_level
from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.bilevel.sizing import SIZING_EFFORT, choose_sizes
from pypsa_prosumer.bilevel.solvers.compiled import covers, use_compiled
from pypsa_prosumer.bilevel.solvers.parallel import count_threads, map_blocks, split_homes
from pypsa_prosumer.bilevel.solvers.schedules import empty_schedule, optimal_schedules, place
from pypsa_prosumer.component.aggregators import SIZES
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.errors import refuse
from pypsa_prosumer.households.parts import capital_cost, operating_cost, results_of

# Snapshots times homes in one block. The greedy rule steps through time in Python, so it needs
# many homes at once, while HiGHS is slow enough to report each home-year.
_GREEDY_CELLS, _COMPILED_CELLS, _HIGHS_CELLS = 2_000_000, 200_000, 10_000
_QUIET_SECONDS = 2.0  # before a progress bar appears


@dataclass(frozen=True)
class HouseholdSolution:
    """What the aggregators of a fleet do when each is alone."""

    fleet: Fleet
    schedule: Arrays  # a table for each family of variables, and on request for `MULTIPLIERS`
    sizes: Arrays  # chosen or given, by aggregator
    gap: Array  # by how much each objective may exceed the optimum; 0 where that is proved

    @cached_property
    def objective(self) -> Array:
        """Each aggregator's bill, wear and capital, summed over the investment periods."""
        f = self.fleet.with_sizes(self.sizes)
        return operating_cost(f, results_of(f, self.schedule)) + capital_cost(f)


def solve_households(
    fleet: Fleet,
    *,
    prices: Array | None = None,
    guess: Arrays | None = None,
    multipliers: bool = False,
    solver: str = "auto",
    workers: int | None = None,
    client: Any = None,
    progress: bool = False,
) -> HouseholdSolution:
    """Return each aggregator's optimal sizes and schedule, or its rule's if it is `greedy`.

    Of equally good sizes it takes the smallest. Of equally good schedules it takes the cheapest
    at `prices`, and then the one with the fullest stores. Raises `InputError` if an aggregator
    has no feasible schedule.

    Parameters
    ----------
    fleet : Fleet
        The aggregators. Spot prices must be in their tariffs already: see `Fleet.at_prices`.
    prices : numpy.ndarray, optional
        The price of a MWh of exchange with the grid, by snapshot and aggregator, to break ties.
    guess : dict, optional
        Sizes near the best, such as the `sizes` of an earlier solution. They only save time.
    multipliers : bool
        Whether to add the multipliers to the schedule.
    solver : {"auto", "compiled", "highs"}
        `"auto"` loads the compiled solver only if there is enough work for it.
    workers : int, optional
        The number of threads. By default there is one for each core.
    client : dask.distributed.Client, optional
        A cluster to solve on instead.
    progress : bool
        Whether long work shows a progress bar.
    """
    count, threads = len(fleet.names), count_threads(workers)
    greedy, covered = fleet.behaviour[0] == "greedy", covers(fleet)
    effort = np.where(fleet.choosing, SIZING_EFFORT, ~greedy)[covered].sum()
    compiled = use_compiled(solver, len(fleet.snapshots) * effort)
    by_rule = greedy & ~fleet.choosing
    quick = covered & compiled & ~by_rule
    names = fleet.names.get_level_values(-1)
    quick &= ~names.isin(names[~quick & fleet.choosing])
    blocks = [
        *split_homes(fleet, by_rule, _GREEDY_CELLS),
        *split_homes(fleet, quick, _COMPILED_CELLS),
        *split_homes(fleet, ~by_rule & ~quick, _HIGHS_CELLS),
    ]
    tasks = (
        (
            fleet.take(columns=block),
            None if prices is None else prices[:, block] * fleet.hours[:, block],
            guess and {size: guess[size][block] for size in SIZES},
        )
        for block in blocks
    )
    work = partial(_solve_block, compiled=compiled, multipliers=multipliers)
    parts = map_blocks(work, tasks, threads=min(threads, max(len(blocks), 1)), client=client)

    sizes = {size: np.zeros(count) for size in SIZES}
    whole = HouseholdSolution(fleet, _all_tables(fleet), sizes, np.zeros(count))
    with tqdm(total=count, unit="aggregator", delay=_QUIET_SECONDS, disable=not progress) as bar:
        for block, (x, chosen, gap) in zip(blocks, parts, strict=True):
            place(fleet, whole.schedule, x, block)
            whole.gap[block] = gap
            for size in SIZES:
                sizes[size][block] = chosen[size]
            bar.update(block.sum())
    return whole


def _all_tables(f: Fleet) -> Arrays:
    """Return a schedule of zeros. It has a further part's variables even if no home uses it."""
    x, names = empty_schedule(f), state_lower_level(f.take(slice(1), slice(1))).variables
    further = (v for v in names.keys() - x.keys() - set(SIZES) if not is_of_charges(v))
    return x | {v: np.zeros(f.hours.shape, order="F") for v in further}


def _solve_block(
    f: Fleet, prices: Array | None, guess: Arrays | None, *, compiled: bool, multipliers: bool
) -> tuple[Arrays, Arrays, Array]:
    """Return the schedules, the sizes and the gaps of some aggregators."""
    size_gap = np.zeros(len(f.names))
    with explaining_failure(f):
        if f.choosing.any():
            solver = "compiled" if compiled else "highs"
            sizes = choose_sizes(f, leave_ties=False, solver=solver, guess=guess)
            f, size_gap = f.with_sizes(sizes), sizes["bill_gap"]
        f, gap = close_directions(f, f.behaviour[0] != "greedy")
        x = _schedules(f, prices, compiled, multipliers)
    return x, f.sizes(), np.maximum(gap, size_gap)


def _schedules(f: Fleet, prices: Array | None, compiled: bool, multipliers: bool) -> Arrays:
    greedy, periods = f.behaviour[0] == "greedy", f.periods()
    solve = partial(optimal_schedules, compiled=compiled, multipliers=multipliers)
    if len(periods) == 1 and not greedy.any():
        return solve(f, prices)
    if greedy.any():
        refuse(feasibility_problems(f.take(columns=greedy)))
    x = empty_schedule(f)
    for rows in periods:
        if greedy.any():
            place(f, x, greedy_schedule(f.take(rows, greedy)), greedy, rows)
        if not greedy.all():
            own = None if prices is None else prices[rows][:, ~greedy]
            place(f, x, solve(f.take(rows, ~greedy), own), ~greedy, rows)
    return x
