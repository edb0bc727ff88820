"""The network tariff that still collects its cost once households have reacted to it."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.tables import Assets
from pypsa_prosumer.bilevel.metrics import billing_weighting
from pypsa_prosumer.component.aggregators import NAME, SIZES, charges
from pypsa_prosumer.component.aggregators import aggregators as aggregators_of
from pypsa_prosumer.component.arrays import Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import market_weights, read_fleet
from pypsa_prosumer.component.solved import read_result
from pypsa_prosumer.economics.trials import TARIFFS, set_input
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.households.bills import bills
from pypsa_prosumer.households.optimize import optimize_households
from pypsa_prosumer.households.parts import bill_lines, total_cost
from pypsa_prosumer.households.values import amounts, amounts_over_time, chosen_aggregators
from pypsa_prosumer.validators import NON_NEGATIVE, POSITIVE, require_integer, require_number

_COLUMNS = {
    "energy": "network_energy",
    "demand_charge": "network_demand",
    "fixed_charge": "network_fixed",
}
_NOTHING = 1e-9  # of what the tariff collected before anyone reacted


@dataclass(frozen=True)
class CostRecovery:
    """The result of `recover_cost`.

    Attributes
    ----------
    level : float
        The lowest multiple of the tariff's shape that collects the cost. It is infinite after a
        death spiral.
    death_spiral : bool
        Whether households escape the tariff faster than it rises, so that no level collects the
        cost. `bills` and `network` are then those of the last round.
    rounds : pandas.DataFrame
        A row per round, counted from 1: the `level` tried, the `revenue` that it collects, the
        `cost`, and the sums of `pv_p_nom` and `battery_e_nom` that the payers then have.
    bills : pandas.DataFrame
        The table of `bills`, followed by what each aggregator pays to the `network`, its
        `network_share` of all that is collected, and the parts `network_energy`, `network_demand`
        and `network_fixed`.
    network : pypsa.Network
        A solved copy of the network, whose aggregators pay this tariff on top of their own.
    """

    level: float
    death_spiral: bool
    rounds: pd.DataFrame
    bills: pd.DataFrame
    network: pypsa.Network


def recover_cost(
    n: pypsa.Network,
    cost: float,
    *,
    import_tariff: Any = 0,
    demand_charge: Any = 0,
    fixed_charge: Any = 0,
    aggregators: Any = None,
    tolerance: float = 1e-6,
    max_rounds: int = 200,
    progress: bool = True,
    **options: Any,
) -> CostRecovery:
    """Find the lowest network tariff of a given shape that collects a cost from the households.

    The tariff comes on top of the aggregators' own. Each round lets them choose their sizes and
    schedules with `optimize_households`, and then sets the level that would collect the cost from
    that behaviour. The level rises until they stop reacting. `n` is not changed.

    Parameters
    ----------
    n : pypsa.Network
        A network with aggregators. It needs no generator.
    cost : float
        What the tariff must collect, over the time that `bills` covers. Investment periods and
        scenarios count by their weights.
    import_tariff : float, pandas.Series, pandas.DataFrame or mapping
        The shape's price for each MWh imported: one number, one for each snapshot or aggregator,
        or a table of both.
    demand_charge, fixed_charge : float or mapping
        The shape's price for each MW of a month's highest import, and for each day, of one
        aggregator. Give a value for each aggregator if they stand for different numbers of homes.
    aggregators : str or list of str, optional
        Those who pay the tariff. By default all do.
    tolerance : float
        The share of `cost` that may be left uncollected.
    max_rounds : int
        The most rounds to try.
    progress : bool
        Whether a progress bar counts the rounds, if they take more than two seconds.
    **options
        Those of `optimize_households`, such as `prices` or `client`.

    Returns
    -------
    CostRecovery
        The `level`, the `rounds`, the `bills` and the solved `network`.

    Raises
    ------
    InputError
        If the tariff collects nothing even before anyone reacts to it.
    SolveError
        If the level is still rising after `max_rounds`.

    Warns
    -----
    UserWarning
        After a death spiral.

    Examples
    --------
    Once energy costs more than 150, the owners buy PV for half of their demand.

    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("ProsumerAggregator", ["owners", "tenants"], bus="sydney", demand=1,
    ...           import_tariff=100, pv_p_nom_extendable=[True, False], pv_capital_cost=150)
    >>> n.prosumer_aggregators_t.pv_p_max_pu["owners"] = [1.0, 0.0]
    >>> found = recover_cost(n, 300, import_tariff=1)
    >>> found.rounds["level"].round().tolist(), found.bills["network"].round().tolist()
    ([0.0, 75.0, 100.0], [100.0, 200.0])
    """
    cost = require_number(cost, "cost", POSITIVE)
    require_number(tolerance, "tolerance", POSITIVE)
    require_integer(max_rounds, "max_rounds", 2)
    if "snapshots" in options:
        raise InputError("recover_cost covers all snapshots. Pass n.copy(snapshots=...) instead.")
    names = chosen_aggregators(n, aggregators)
    rate = amounts_over_time(n, import_tariff, names, "import_tariff", NON_NEGATIVE)
    shape = {
        "import_tariff": np.broadcast_to(rate, (len(rate), len(names))),
        "demand_charge": amounts(demand_charge, names, "demand_charge").to_numpy(),
        "fixed_charge": amounts(fixed_charge, names, "fixed_charge").to_numpy(),
    }
    tariff, level = _NetworkTariff(n, names, shape), 0.0
    rows: list[dict[str, float]] = []
    with tqdm(unit="round", delay=2, disable=not progress) as bar:
        while len(rows) < max_rounds:
            paid = tariff.solve(level, options, quietly=bool(rows))
            collected = float(paid.to_numpy().sum())
            if not rows:
                _require_revenue(first := collected)
            rows.append(
                {"level": level, "revenue": level * collected, "cost": cost} | tariff.sizes()
            )
            bar.update()
            if (spiral := collected <= _NOTHING * first) or level * collected >= cost * (
                1 - tolerance
            ):
                break
            level = cost / collected
        else:
            raise SolveError(
                f"After {max_rounds} rounds the level is {level:.6g} and still rising, with "
                f"{rows[-1]['revenue'] / cost:.4%} of the cost collected. Raise max_rounds or "
                "tolerance, or give the tariff a fixed_charge, which no household can escape."
            )

    rounds = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="round"))
    if spiral:
        warnings.warn(
            f"This is a death spiral: households escape the tariff as it rises, and at a level of "
            f"{level:.6g} they pay none of it. No round collected more than "
            f"{rounds['revenue'].max():.6g} of the cost of {cost:.6g}. Give the tariff a "
            "fixed_charge, which no household can escape.",
            stacklevel=2,
        )
    network = level * paid.sum(axis=1)
    share = network / network.sum() if not spiral else np.nan
    table = bills(tariff.trial).assign(network=network, network_share=share, **level * paid)
    return CostRecovery(np.inf if spiral else level, spiral, rounds, table, tariff.trial)


def _require_revenue(collected: float) -> None:
    if not collected > 0:
        raise InputError(
            f"No {NAME} pays anything of this tariff, so no level of it can collect the cost. Give "
            "an import_tariff or a demand_charge on homes that import, or a fixed_charge."
        )


class _NetworkTariff:
    """A tariff of a given shape, on a copy of a network."""

    def __init__(self, n: pypsa.Network, names: pd.Index, shape: Arrays) -> None:
        self.trial = internals.copy_without_model(n)
        columns = aggregators_of(n).static.index
        self._payers = columns[columns.get_level_values(-1).isin(names)]
        at = names.get_indexer(self._payers.get_level_values(-1))
        self._shape = {attr: values[..., at] for attr, values in shape.items() if values.any()}
        read_fleet(
            n, np.arange(len(n.snapshots))
        )  # which refuses bad input, before any is added to
        own = Assets(n, NAME, names=self._payers)
        self._own = {attr: np.asarray(own.given(attr), float) for attr in self._shape}
        self._alone = self._read_shape_alone(n)

    def _read_shape_alone(self, n: pypsa.Network) -> Fleet:
        """Return the aggregators as if they paid nothing but this tariff, at a level of 1."""
        alone = internals.copy_without_model(n)
        charges(alone).static["active"] = False
        for attr in (*TARIFFS, "demand_charge", "fixed_charge", "battery_marginal_cost"):
            set_input(alone, attr, aggregators_of(n).static.index, 0.0)
        for attr, values in self._shape.items():
            set_input(alone, attr, self._payers, values)
        hours = n.snapshot_weightings[billing_weighting(n)].to_numpy(float)
        return read_fleet(alone, np.arange(len(hours))).billed_by(hours)

    def solve(self, level: float, options: dict[str, Any], quietly: bool) -> pd.DataFrame:
        """Solve the households at a level, and return what each pays for each unit of level."""
        for attr, values in self._shape.items():
            set_input(self.trial, attr, self._payers, self._own[attr] + level * values)
        with warnings.catch_warnings():
            if quietly:  # the first round has given the same warnings
                warnings.filterwarnings("ignore", "(?!.*bill_gap)", UserWarning)
            optimize_households(self.trial, progress=False, **options)

        f, positions = self._alone, np.arange(len(self.trial.snapshots))
        flows = {
            name: read_result(self.trial, f, name, positions) for name in ("p_import", "p_export")
        }
        paid = pd.DataFrame(0.0, f.names, list(_COLUMNS.values()))
        weights = market_weights(self.trial, f.snapshots, f.names)
        for lines in bill_lines(f, flows):
            if lines.column in _COLUMNS:
                paid[_COLUMNS[lines.column]] = total_cost(f, lines, weights)
        return paid

    def sizes(self) -> dict[str, float]:
        """Return the payers' total PV and battery sizes, as last solved."""
        static = aggregators_of(self.trial).static.loc[self._payers]
        static = static[static["active"]]
        scenarios = len(self.trial.scenarios) if self.trial.has_scenarios else 1
        return {size: static[f"{size}_opt"].sum() / scenarios for size in SIZES}
