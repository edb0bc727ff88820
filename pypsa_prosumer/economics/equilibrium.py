"""The price-taking equilibrium of the market with households on any mix of spot factors.

One solve finds it only if a household's two factors are equal. So both are raised to the larger
one, and the tariffs take back the difference at the last prices. When the prices repeat, the
household has met its true tariffs. Handing it the last prices outright would go round in circles.
"""

import inspect
import warnings
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.direction.choice import close_directions
from pypsa_prosumer.bilevel.direction.meter import is_inverted
from pypsa_prosumer.bilevel.solvers.solve import solve_households
from pypsa_prosumer.bilevel.spot import unequal_factors
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.reading import read_fleet
from pypsa_prosumer.component.solved import read_prices, read_solved
from pypsa_prosumer.economics.regret import regret_of
from pypsa_prosumer.economics.trials import (
    SIZING,
    TARIFFS,
    keep_chosen_sizes,
    restore_inputs,
    set_input,
    take_results,
)
from pypsa_prosumer.errors import SolveError
from pypsa_prosumer.market import hook
from pypsa_prosumer.rolling.horizon import optimize_with_rolling_horizon
from pypsa_prosumer.validators import POSITIVE, require_integer, require_number

_CHANGED = (*TARIFFS, "import_p_nom", "export_p_nom")
_ROLLING_OPTIONS = inspect.signature(optimize_with_rolling_horizon).parameters
_ROLLING = {*_ROLLING_OPTIONS} - {"snapshots", "kwargs"}
_PATIENCE = 3  # rounds without a new least regret, after which the step is halved again


def optimize_equilibrium(
    n: pypsa.Network,
    *,
    extra_functionality: internals.Hook | None = None,
    tolerance: float = 1e-4,
    max_rounds: int = 40,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Solve the market until no household that pays the spot price could do better at its prices.

    This takes any mix of `import_spot_factor` and `export_spot_factor`, such as a fixed retail
    price with spot feed-in. Results and prices go into `n`, whose inputs stay as they are.

    Parameters
    ----------
    n : pypsa.Network
        A network with or without households on the spot price.
    extra_functionality : callable, optional
        Your own hook, which must call `pypsa_prosumer.extra_functionality`.
    tolerance : float
        The regret that may remain, as a share of each aggregator's bill.
    max_rounds : int
        The most solves of the market to try. Twelve in a row that bring no progress end them too.
    progress : bool
        Whether a progress bar counts the rounds, if they take more than two seconds.
    **options
        Those of `optimize_with_rolling_horizon`, and so of `n.optimize`. Without `horizon` or
        `overlap`, all snapshots are solved at once. In windows, sizes that depend on prices come
        from one equilibrium of all snapshots with linearised commitment.

    Returns
    -------
    pandas.DataFrame
        A row per round, counted from 1: the highest `regret` as a share of a bill, the
        `aggregator` that has it, the `total_regret` in currency, the `system_cost`, the largest
        `price_change` and whether the round is `converged`. The last row is that of the results.

    Raises
    ------
    SolveError
        If the rounds do not converge. The network is then unchanged, and the error's attribute
        `rounds` has the table.

    Warns
    -----
    UserWarning
        If the rounds settle, but windows that cannot see the whole period leave more regret than
        `tolerance`. The results are written, and the last row is not `converged`.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Load", "city", bus="sydney", p_set=[20, 60])
    >>> _ = n.add("Generator", ["coal", "gas"], bus="sydney", p_nom=50, marginal_cost=[30, 200])
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", pv_p_nom=8, pv_p_max_pu=[1, 0],
    ...           battery_p_nom=5, battery_e_nom=5, export_p_nom=10,
    ...           import_tariff=300, export_spot_factor=1)
    >>> rounds = optimize_equilibrium(n, log_to_console=False)
    >>> bool(rounds["converged"].iloc[-1]), n.prosumer_aggregators_t.p_export["suburb"].tolist()
    (True, [3.0, 5.0])
    """
    require_number(tolerance, "tolerance", POSITIVE)
    require_integer(max_rounds, "max_rounds", 1)
    if "overlap" in options:
        options.setdefault("horizon", _ROLLING_OPTIONS["horizon"].default)
    options["extra_functionality"] = extra_functionality or hook.extra_functionality
    fleet, trial = read_fleet(n, np.arange(len(n.snapshots))), internals.copy_without_model(n)
    in_windows = options.get("horizon", np.inf) < len(n.snapshots)
    if in_windows and (fleet.choosing & fleet.follows_market).any():
        whole = {k: v for k, v in options.items() if k not in _ROLLING}
        whole |= {"extra_functionality": extra_functionality, "linearized_unit_commitment": True}
        sized = internals.copy_without_model(n)
        optimize_equilibrium(
            sized, tolerance=tolerance, max_rounds=max_rounds, progress=progress, **whole
        )
        keep_chosen_sizes(trial, sized)

    rounds = _Rounds(n, trial, fleet, options)
    rows: list[dict[str, Any]] = []
    with tqdm(unit="round", delay=2, disable=not progress) as bar:
        while len(rows) < max_rounds and _stalled(rows) < 4 * _PATIENCE:
            rows.append(rounds.solve())
            bar.update()
            if rows[-1]["regret"] <= tolerance or (in_windows and rounds.settled(tolerance)):
                break
            rounds.move_prices(rows)
        else:
            raise _not_converged(_table(rows, tolerance))
    take_results(n, rounds.result)
    table = _table(rows, tolerance)
    if not table["converged"].iloc[-1]:
        warnings.warn(
            f"This is no equilibrium of the whole period: {_regret_left(table)}, because each "
            "window sees only part of it. Lengthen horizon and overlap, or leave them out.",
            stacklevel=2,
        )
    return table


class _Rounds:
    """The solves of a trial network, with the prices that its tariffs assume."""

    def __init__(
        self, n: pypsa.Network, trial: pypsa.Network, fleet: Fleet, options: dict[str, Any]
    ) -> None:
        self._n, self._unsolved, self._options, self._market = (
            n,
            trial,
            options,
            fleet.follows_market,
        )
        # Equal factors need rounds too where export may pay more than import.
        self._mixed = unequal_factors(fleet) | (self._market & is_inverted(fleet).any(axis=0))
        self._homes = read_fleet(trial, np.arange(len(n.snapshots))).take(columns=self._mixed)
        self._assumed = self._prices = self._earlier = np.zeros(self._homes.hours.shape)
        self._step, self._regret, self._trial = 1.0, np.zeros(0), trial
        self.result = trial

    def solve(self) -> dict[str, Any]:
        """Solve the market once, and return the round's row. `result` has the true inputs."""
        self._trial = trial = internals.copy_without_model(self._unsolved)
        if self._mixed.any():
            self._set_tariffs(trial)
        _solve_market(trial, self._options)
        self.result = result = internals.copy_without_model(trial)
        restore_inputs(result, self._n, (*_CHANGED, *SIZING))

        row = {"regret": 0.0, "aggregator": None, "total_regret": 0.0}
        if self._market.any():
            table = regret_of(result, self._market)
            self._regret = table["relative_regret"].to_numpy()
            worst = table.index[self._regret.argmax()]
            row = {
                "regret": self._regret.max(),
                "aggregator": worst,
                "total_regret": table["regret"].sum(),
            }
        if self._mixed.any():
            solved = read_solved(result)[0].take(columns=self._mixed)
            self._prices = self._assumed.copy()
            self._prices[result.snapshots.get_indexer(solved.snapshots)] = np.nan_to_num(
                read_prices(result, solved)
            )
        change = abs(self._prices - self._assumed).max(initial=0.0)
        return row | {"system_cost": result.objective, "price_change": change}

    def settled(self, tolerance: float) -> bool:
        """Return whether the regret is just what the windows leave at the trial's tariffs."""
        if not self._mixed.any():
            return True
        unavoidable = regret_of(self._trial, self._market)["regret"]
        true = regret_of(self.result, self._market)
        caused = abs(true["regret"] - unavoidable) * self._regret
        return bool((caused <= tolerance * true["regret"]).all()) and self._same_directions()

    def move_prices(self, rows: list[dict[str, Any]]) -> None:
        """Move the assumed prices toward the last ones, by a step that shrinks if they swing."""
        stalled = _stalled(rows)
        if len(rows) == 2 or (stalled and stalled % _PATIENCE == 0):
            self._step = max(self._step / 2, 1 / 16)
        # Prices that have stopped moving need no caution.
        step = 1.0 if np.allclose(self._prices, self._earlier, rtol=1e-9) else self._step
        self._assumed, self._earlier = (
            self._assumed + step * (self._prices - self._assumed),
            self._prices,
        )

    def _same_directions(self) -> bool:
        before, now = (is_inverted(self._homes.at_prices(p)) for p in (self._assumed, self._prices))
        return np.array_equal(before, now)

    def _set_tariffs(self, trial: pypsa.Network) -> None:
        f, at_prices = self._homes, self._homes.at_prices(self._assumed)
        factor = np.maximum(f.import_spot_factor[0], f.export_spot_factor[0])
        inputs: dict[str, Array] = {
            "import_spot_factor": factor,
            "export_spot_factor": factor,
            "import_tariff": at_prices.import_tariff - factor * self._assumed,
            "export_tariff": at_prices.export_tariff - factor * self._assumed,
        }
        if (inverted := is_inverted(at_prices)).any():
            if at_prices.choosing.any():
                at_prices = at_prices.with_sizes(solve_households(at_prices).sizes)
            exports = close_directions(at_prices)[0].export_max > 0
            inputs["import_p_nom"] = np.where(inverted & exports, 0.0, f.import_max)
            inputs["export_p_nom"] = np.where(inverted & ~exports, 0.0, f.export_max)
        # Where export does not pay more, rounding must not make it look so.
        capped = np.minimum(inputs["export_tariff"], inputs["import_tariff"])
        inputs["export_tariff"] = np.where(inverted, inputs["export_tariff"], capped)
        for attr, values in inputs.items():
            set_input(trial, attr, f.names, values)


def _stalled(rows: list[dict[str, Any]]) -> int:
    """Return the number of rounds since the regret was last lower than ever before."""
    regrets = np.array([row["regret"] for row in rows])
    return len(rows) - 1 - int((regrets <= regrets.min() * 1.001).argmax()) if rows else 0


def _solve_market(n: pypsa.Network, options: dict[str, Any]) -> None:
    if options.keys() & _ROLLING - {"extra_functionality"}:
        if "horizon" not in options:
            options = options | {"horizon": len(n.snapshots), "overlap": 0}
        optimize_with_rolling_horizon(n, **options, progress=False)
        return
    status, condition = n.optimize(**options, progress=False)
    if status != "ok":
        raise SolveError(
            f"The market ended as '{condition}', so there is no equilibrium, and the network is "
            "unchanged. Check that its plant can meet the demand."
        )


def _table(rows: list[dict[str, Any]], tolerance: float) -> pd.DataFrame:
    table = pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="round"))
    return table.assign(converged=table["regret"] <= tolerance)


def _regret_left(table: pd.DataFrame) -> str:
    last = table.iloc[-1]
    return f"{NAME} {last['aggregator']!r} has a regret of {last['regret']:.3g} of its bill"


def _not_converged(table: pd.DataFrame) -> SolveError:
    error = SolveError(
        f"No equilibrium was found in {len(table)} rounds, and the network is unchanged: "
        f"{_regret_left(table)}. Whole units, or export that pays more than import, may leave none "
        f"to find. Raise max_rounds, or accept the least regret, {table['regret'].min():.3g}, by a "
        "tolerance above it. The attribute rounds of this error has each round."
    )
    error.rounds = table  # type: ignore[attr-defined]
    return error
