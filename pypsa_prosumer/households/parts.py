"""What a household is made of: devices, and the kinds of charge on its bill.

Each module in `devices/` and `charges/` defines one subclass of `Part`, and is found by being
there. The households' programme, their results, their bills and the state that a rolling horizon
carries are all put together from these parts.
"""

from collections.abc import Callable, Iterator
from functools import cache
from importlib import import_module
from pkgutil import iter_modules
from typing import NamedTuple

import numpy as np
import pandas as pd

from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet, starts_period
from pypsa_prosumer.lp.linear import Builder


class Past(NamedTuple):
    """The solved snapshots before a window. They are read only when a part asks for them."""

    fleet: Callable[[], Fleet]  # returns their inputs
    result: Callable[[str, slice], Array]  # returns some rows of a result, NaN where unsolved
    new_investment_period: bool  # whether the window starts one


class BillLines(NamedTuple):
    """Some lines of the bills. `quantity` and `cost` are snapshots by lines, and add up in time."""

    column: str  # of `bills`
    unit: str
    quantity: Array
    cost: Array
    # By line. By default there is one for each aggregator, named as the column and billed monthly.
    owner: Array | None = None
    names: Array | None = None
    periods: Array | None = None
    applies: Array | None = None  # by snapshot and line; by default while the owner is active
    retail: bool = True  # False for a cost that the retailer does not bill, such as wear


class Part:
    """A device or a kind of charge. A subclass overrides only the methods that it needs.

    All tables are snapshots by aggregators, or by stores. Families whose names start with
    `charge_` are snapshots by charges, and their rows may span a billing period.
    """

    # The series that `results` returns, each of which has its row in the attribute table.
    outputs: tuple[str, ...] = ()

    def needs_programme(self, f: Fleet) -> Array:
        """Return which aggregators can only be solved by the linear programme, for this part.

        The greedy rule and the compiled solver know the meter, PV, stores, tariffs and period
        charges. Any other part that affects the schedule returns True where it is in use.
        """
        return np.zeros(len(f.names), bool)

    def define_variables(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add the part's variables. `problem` is the number of each cell's problem."""

    def define_constraints(self, lp: Builder, f: Fleet, problem: Array) -> None:
        """Add the part's rows and costs, and its terms in the row `power_balance`, in MWh."""

    def continue_after(self, f: Fleet, past: Past) -> Fleet:
        """Return the fleet with the state that earlier snapshots have left in this part."""
        return f

    def results(self, f: Fleet, x: Arrays) -> Arrays:
        """Return the part's `outputs`, given the values of all variables."""
        return {name: x.get(name, np.broadcast_to(0.0, f.hours.shape)) for name in self.outputs}

    def supply(self, f: Fleet, results: Arrays) -> Array | float:
        """Return the MW that the part has given to the homes' demand."""
        return 0.0

    def bill(self, f: Fleet, results: Arrays) -> Iterator[BillLines]:
        """Yield what the part has cost the households."""
        return iter(())


@cache
def all_parts() -> tuple[Part, ...]:
    """Return the devices and then the charges, each in the order of their modules' names."""
    parts = []
    for folder in ("devices", "charges"):
        package = import_module(f"{__package__}.{folder}")
        for found in iter_modules(package.__path__, f"{package.__name__}."):
            import_module(found.name)
            parts += [kind() for kind in Part.__subclasses__() if kind.__module__ == found.name]
    return tuple(parts)


def needs_programme(f: Fleet) -> Array:
    """Return which aggregators have a part that only the linear programme knows."""
    return np.any([part.needs_programme(f) for part in all_parts()], axis=0)


def continue_after(f: Fleet, past: Past) -> Fleet:
    """Return the fleet of a window, with all the state that earlier snapshots have left."""
    for part in all_parts():
        f = part.continue_after(f, past)
    return f


def results_of(f: Fleet, x: Arrays) -> Arrays:
    """Return the results of a schedule `x`, as the meter shows them after any backstop."""
    return {name: table for part in all_parts() for name, table in part.results(f, x).items()}


def bill_lines(f: Fleet, results: Arrays) -> Iterator[BillLines]:
    """Yield everything that these results cost the households, apart from capital."""
    for part in all_parts():
        yield from part.bill(f, results)


def total_cost(f: Fleet, lines: BillLines, weights: Array | None = None) -> Array:
    """Return what some lines cost each aggregator. `weights` are by snapshot and aggregator."""
    owner = np.arange(len(f.names)) if lines.owner is None else lines.owner
    cost = lines.cost if weights is None else lines.cost * weights[:, owner]
    return np.bincount(owner, cost.sum(axis=0), len(f.names))


def operating_cost(f: Fleet, results: Arrays) -> Array:
    """Return each aggregator's bill and wear."""
    return np.sum([total_cost(f, lines) for lines in bill_lines(f, results)], axis=0)


def periods_owned(f: Fleet, weights: Array | float = 1.0) -> Array:
    """Return in how many investment periods each aggregator pays its capital costs."""
    starts = starts_period(f.snapshots)
    return (np.broadcast_to(weights, f.active.shape)[starts] * f.active[starts]).sum(axis=0)


def capital_cost(f: Fleet, weights: Array | float = 1.0) -> Array:
    """Return what the sizes that each aggregator has chosen cost it, in all investment periods."""
    costs = [f.choices[name].cost * size for name, size in f.sizes().items()]
    return periods_owned(f, weights) * np.sum(costs, axis=0)


def define_size(lp: Builder, f: Fleet, problem: Array, name: str) -> None:
    """Add one variable for all snapshots, investment periods and scenarios of an aggregator."""
    choice, first = f.choices[name], first_of_name(f)
    if choice.open.any():
        cost = np.bincount(first, choice.cost * periods_owned(f, f.share), len(first))
        own = (choice.open & (first == np.arange(len(first))))[None]
        size = lp.add_variables(name, own, problem[:1], choice.lower, choice.upper, cost)
        lp.variables[name] = size[:, first]


def first_of_name(f: Fleet) -> Array:
    """Return, for each column, that of the same aggregator in the first scenario."""
    codes = pd.factorize(f.names.get_level_values(-1))[0]
    return np.unique(codes, return_index=True)[1][codes]
