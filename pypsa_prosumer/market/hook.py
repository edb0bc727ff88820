"""The hook, and the steps that the package adds around every solve."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.as_built import own_change, remember
from pypsa_prosumer._pypsa.budget import has_budget
from pypsa_prosumer._pypsa.solving import in_optimize
from pypsa_prosumer.bilevel.infeasible import explain_infeasibility
from pypsa_prosumer.bilevel.lookahead import looking_ahead
from pypsa_prosumer.bilevel.model import define_aggregators, in_model, require_aggregators
from pypsa_prosumer.bilevel.problems import aggregator_problems
from pypsa_prosumer.bilevel.results import add_to_buses, assign_with_aggregators
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.checks import refuse_missing
from pypsa_prosumer.errors import Problem, SolveError, refuse
from pypsa_prosumer.market.audit import audit
from pypsa_prosumer.market.corrections import build_despite_inactive_assets
from pypsa_prosumer.market.delays import write_deliveries
from pypsa_prosumer.market.losses import write_losses
from pypsa_prosumer.market.prices import mark_missing_prices, resolve_for_prices
from pypsa_prosumer.market.problems import network_problems, quadratic_with_integers, unbuildable
from pypsa_prosumer.market.reserve import write_reserve
from pypsa_prosumer.market.scope import is_ours, snapshot_mask
from pypsa_prosumer.market.statuses import advice, is_solved
from pypsa_prosumer.market.stored_margin import forget
from pypsa_prosumer.market.transfer import add_stored_transfer_limits
from pypsa_prosumer.market.units import define_units, read_units, unit_problems, write_units

# Keys of `model.parameters`. The first lets a hook call `extra_functionality` a second time.
MAY_REPEAT = "hook_may_repeat"
IN_WINDOWS = "solved_in_windows"


def extra_functionality(n: pypsa.Network, snapshots: pd.Index, *, formulation: str = "kkt") -> None:
    """Add the prosumer aggregators and the stations of identical units to `n.model`.

    Pass this to `n.optimize`, or call it inside your own hook. If the model has integer
    variables, prices come from a second solve with those fixed. The transfer limits in
    `n.meta["transfer_limits"]` are added too.

    Parameters
    ----------
    n : pypsa.Network
        A network whose model has been built.
    snapshots : pandas.Index
        The snapshots of the model.
    formulation : {"kkt", "big_m"}
        How each aggregator is held to its own optimum. Both are exact. `"kkt"` adds no binary
        variable; `"big_m"` is the MILP of Riaz et al. and suits only small cases.

    Examples
    --------
    >>> n = pypsa.Network(snapshots=range(2))
    >>> _ = n.add("Bus", "sydney")
    >>> _ = n.add("Generator", "coal", bus="sydney", p_nom=50, marginal_cost=30)
    >>> _ = n.add("ProsumerAggregator", "suburb", bus="sydney", demand=10, pv_p_nom=14,
    ...           pv_p_max_pu=[1, 0], battery_p_nom=5, battery_e_nom=10)
    >>> n.optimize(extra_functionality=extra_functionality, log_to_console=False)
    ('ok', 'optimal')
    >>> n.c.prosumer_aggregators.dynamic.p["suburb"].tolist()
    [0.0, 6.0]
    """
    if internals.has_model(n) and not (in_optimize() or is_ours(n)):  # the user has built it
        _refuse_all(n, n.snapshots[internals.model_positions(n)])
    snapshot_mask(n, snapshots, whole="extra_functionality")
    if MAY_REPEAT in n.model.parameters and in_model(n):
        return
    read_units(n)
    with own_change(n.model):
        define_aggregators(n, formulation)
        define_units(n)
        add_stored_transfer_limits(n, snapshots)


def is_own_hook(hook: internals.Hook | None) -> bool:
    """Return whether a hook is `extra_functionality` itself, with or without options."""
    return (hook.func if isinstance(hook, partial) else hook) is extra_functionality


def solve_problems(
    n: pypsa.Network, snapshots: Any = None, *, network_warnings: bool = True
) -> Iterator[Problem]:
    """Yield all that a solve with the hook would refuse or warn of."""
    yield from (problem for problem in network_problems(n) if problem.refused or network_warnings)
    yield from unit_problems(n)
    yield from aggregator_problems(n, snapshots)


def _refuse_all(n: pypsa.Network, snapshots: Any) -> None:
    # The network's warnings are given once, when the package first adds to its model.
    refuse(solve_problems(n, snapshots, network_warnings=False))


def missing_hook(n: pypsa.Network, hook: internals.Hook | None) -> None:
    """Raise an `InputError` if the network has aggregators and the solve has no hook."""
    if hook is None:
        refuse_missing(aggregators(n).active_assets)
        if n.meta.get("transfer_limits"):
            warnings.warn(
                "n.meta['transfer_limits'] is set, but a solve without a hook ignores it. Pass "
                "extra_functionality=pypsa_prosumer.extra_functionality.",
                stacklevel=2,
            )


class SolveSteps:
    """The checks before each solve, and the results that are added after it."""

    def before_build(self, n: pypsa.Network, snapshots: Any, hook: internals.Hook | None) -> None:
        """Refuse bad input while the network is still untouched."""
        missing_hook(n, hook)
        if is_own_hook(hook) or not aggregators(n).active_assets.empty:
            _refuse_all(n, snapshots)
        elif hook:  # perhaps a hook that has nothing to do with this package
            refuse(unbuildable(n))

    def around_windows(
        self, n: pypsa.Network, whole: range, kept: range
    ) -> AbstractContextManager[None]:
        """Return a context in which the aggregators know what follows each window."""
        return looking_ahead(n, whole, kept)

    def around_build(self, n: pypsa.Network, build: Callable[[], None]) -> None:
        """Build the model, and record it so that later edits can be told from PyPSA's own work."""
        build_despite_inactive_assets(n, build)
        remember(n)

    def before_solve(self, n: pypsa.Network) -> None:
        """Refuse a model without the aggregators."""
        require_aggregators(n)

    def after_failure(self, n: pypsa.Network) -> None:
        """Raise an error that names the cause, if the aggregators make the model infeasible."""
        if not has_budget(n.model):  # PyPSA's MGA goes on to its next direction
            explain_infeasibility(n)

    def around_solution(self, n: pypsa.Network, assign: Callable[[], None]) -> None:
        """Find the prices, and write the solution with the aggregators' results."""
        require_aggregators(n)
        if is_ours(n):
            _require_solution(n)
            resolve_for_prices(n.model)
        if in_model(n):
            assign_with_aggregators(n, assign)
        else:
            assign()

    def after_results(self, n: pypsa.Network) -> None:
        """Complete the results of buses and generators."""
        if in_model(n):
            add_to_buses(n)
        write_units(n)
        write_losses(n)
        write_reserve(n)
        if IN_WINDOWS in n.model.parameters:
            return  # the rolling horizon does the rest, for the snapshots that it keeps
        forget(n, internals.model_positions(n))
        if is_ours(n):
            write_deliveries(n, internals.model_positions(n))
            mark_missing_prices(n)
            audit(n, internals.model_positions(n))


def _require_solution(n: pypsa.Network) -> None:
    m = n.model
    if not is_solved(m):
        condition = str(m.termination_condition)
        known = list(quadratic_with_integers(n)) if m.solver_name == "highs" else []
        why = known[0] if known and m.is_quadratic and condition == "unknown" else advice(condition)
        raise SolveError(f"The solver ended as '{condition}', so no results were written. {why}")
