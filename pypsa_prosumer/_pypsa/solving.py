"""Check the input before each of PyPSA's ways to solve, and complete its results after."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from inspect import signature
from typing import Any

import linopy
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.files import refuse_if_left_out
from pypsa_prosumer._pypsa.internals import Hook, Steps, model_positions, positions_of
from pypsa_prosumer._pypsa.points import OPTIMIZE, WORKFLOWS, by_keyword, locate, wrap, wrapped
from pypsa_prosumer.component.aggregators import LIST_NAME, NAME, TYPES, aggregators
from pypsa_prosumer.component.checks import refuse_missing
from pypsa_prosumer.component.solved import clear_results
from pypsa_prosumer.errors import InputError, SolveError

logger = logging.getLogger(__name__)

_AWAITED = f"awaits_{LIST_NAME}"  # in `model.parameters`: the name of an active aggregator
_BUILDING: ContextVar[bool] = ContextVar("building", default=False)


class InconsistentAggregator(InputError, locate("consistency:ConsistencyError")):  # type: ignore
    """Bad input that a strict `n.consistency_check` has found."""


def install() -> None:
    """Wrap `n.optimize`, its methods and `n.consistency_check`."""
    wrap(f"{OPTIMIZE}.__call__", _optimize)
    wrap(f"{OPTIMIZE}.create_model", _create_model)
    wrap(f"{OPTIMIZE}.solve_model", _solve_and_explain)
    wrap(f"{OPTIMIZE}.assign_solution", _assign_solution)
    wrap(f"{OPTIMIZE}.post_processing", _post_processing)
    wrap(f"{OPTIMIZE}.optimize_mga_in_multiple_directions", _in_processes)
    wrap(f"{OPTIMIZE}.optimize_with_rolling_horizon", _in_windows)
    for name in WORKFLOWS:
        wrap(f"{OPTIMIZE}.{name}", _checked_first)
    wrap("networks:Network.consistency_check", _consistency_check)
    linopy.Model.solve = wrapped(linopy.Model.solve, _solve_directly)  # type: ignore


def _steps() -> Steps:
    return locate(OPTIMIZE)._prosumer_steps


@contextmanager
def _building() -> Iterator[None]:
    token = _BUILDING.set(True)
    try:
        yield
    finally:
        _BUILDING.reset(token)


def in_optimize() -> bool:
    """Return whether this is inside `n.optimize`, which has checked the network already."""
    return _BUILDING.get()


def _run_hook(hook: Hook | None, n: pypsa.Network, snapshots: pd.Index) -> None:
    if hook:
        hook(n, snapshots)
    _steps().before_solve(n)


def _checked_first(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    given = by_keyword(native, a, k)
    refuse_if_left_out(accessor._n)
    _steps().before_build(accessor._n, given.get("snapshots"), given.get("extra_functionality"))
    return native(accessor, *a, **k)


def _solve(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    given = by_keyword(native, a, k)
    given["extra_functionality"] = partial(_run_hook, given.get("extra_functionality"))
    return native(accessor, **given)


def _solve_and_explain(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    status, condition = _solve(native, accessor, *a, **k)
    if "infeasible" in condition:
        _steps().after_failure(accessor._n)
    return status, condition


def _optimize(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    with _building():
        return _checked_first(wrapped(native, _solve_and_explain), accessor, *a, **k)


def _in_windows(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    """Let the aggregators in PyPSA's own rolling horizon look ahead too."""
    n, given = accessor._n, by_keyword(native, a, k)
    if aggregators(n).static.empty:
        return native(accessor, *a, **k)
    positions = positions_of(n, given.get("snapshots"))
    whole = range(positions[0], positions[-1] + 1)
    options = {name: p.default for name, p in signature(native).parameters.items()} | given
    kept = whole[: options["horizon"] - options["overlap"]]
    with _steps().around_windows(n, whole, kept if positions.tolist() == list(whole) else whole):
        return native(accessor, *a, **k)


def _in_processes(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> Any:
    if aggregators(accessor._n).active_assets.empty:
        return native(accessor, *a, **k)
    # A worker imports this package to unpickle the hook, and so reads the network whole.
    directions, coordinates = _solve(native, accessor, *a, **k)
    if directions.empty:
        raise SolveError(
            "No direction was solved, and PyPSA's workers do not pass on why. Check that your "
            "hook calls pypsa_prosumer.extra_functionality, or run optimize_mga_in_direction "
            "to see the cause."
        )
    return directions, coordinates


def _create_model(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> linopy.Model:
    n = accessor._n
    refuse_if_left_out(n)
    with _building():
        _steps().around_build(n, lambda: native(accessor, *a, **k))
    m = n.model
    if not (active := aggregators(n).active_assets).empty:
        m.parameters[_AWAITED] = active[0]
    return m


def _solve_directly(native: Callable[..., Any], m: linopy.Model, *a: Any, **k: Any) -> Any:
    """Refuse `n.model.solve()` on a model that lacks the aggregators."""
    if _AWAITED in m.parameters and f"{NAME}-p_import" not in m.variables:
        refuse_missing(pd.Index([m.parameters[_AWAITED].item()]))
    return native(m, *a, **k)


def _assign_solution(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> None:
    n = accessor._n
    _steps().around_solution(n, lambda: native(accessor, *a, **k))
    if not aggregators(n).static.empty and aggregators(n).active_assets.empty:
        clear_results(n, model_positions(n))


def _post_processing(native: Callable[..., Any], accessor: Any, *a: Any, **k: Any) -> None:
    native(accessor, *a, **k)
    _steps().after_results(accessor._n)


def _consistency_check(
    native: Callable[..., Any], n: pypsa.Network, check_dtypes: bool = False, strict: Any = None
) -> None:
    """Report bad aggregators as PyPSA reports others: by a warning, or an error if `strict`."""
    ours = {kind.list_name for kind in TYPES}
    raises = strict is not None and not {"all", *ours}.isdisjoint(strict)
    if raises:
        strict = [option for option in strict if option not in ours]
    native(n, check_dtypes=check_dtypes, strict=strict)
    if _BUILDING.get():
        return  # a solve checks its own snapshots, and refuses
    try:
        refuse_if_left_out(n)
        _steps().before_build(n, None, lambda n, snapshots: None)
    except InputError as error:
        if raises:
            raise InconsistentAggregator(str(error)) from None
        logger.warning("%s", error)
