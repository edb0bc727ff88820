"""Runs of a network that already has a built model, or already has results."""

from __future__ import annotations

import pickle
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.component.aggregators import NAME, aggregators
from pypsa_prosumer.component.solved import read_solved
from pypsa_prosumer.errors import InputError, Problem, SolveError, refuse
from pypsa_prosumer.logs import collected
from pypsa_prosumer.rolling.horizon import shortfalls
from pypsa_prosumer.study.dispatch import Market
from pypsa_prosumer.study.outputs import run_files
from pypsa_prosumer.study.workers import Files

_SOLVE_AGAIN = "Solve it again, or leave out solve=False (--solved)."


def unpack_built(payload: bytes) -> pypsa.Network:
    """Return a pickled network with its model, which `n.copy` and netCDF files would drop."""
    n = pickle.loads(payload)
    internals.restore_snapshot_name(n).determine_network_topology()
    return n


def solve_built(payload: bytes, market: Market) -> Files:
    """Solve a model as it was handed over, with the aggregators and the market's rules added."""
    n, began = unpack_built(payload), time.perf_counter()
    options = dict(market.solver_options)
    with collected() as messages:
        status, condition = n.optimize.solve_model(
            extra_functionality=market,
            solver_name=market.rules.solver_name,
            log_to_console=options.pop("log_to_console", False),
            solver_options=options,
            progress=False,
        )
    if status != "ok":
        raise SolveError(
            f"The network's model has no solution: the solver reports {condition!r}. If it is "
            "infeasible, add load shedding or loosen your own constraints."
        )
    row = {"status": condition, "gap": _gap(n), "time": time.perf_counter() - began}
    internals.drop_model(n, None)
    return run_files(n, _one_window(n, float(n.objective or 0), messages, row))


def _gap(n: pypsa.Network) -> float:
    if not (len(n.model.integers) or len(n.model.binaries)):
        return 0.0
    report = getattr(getattr(n.model, "solver", None), "report", None)
    gap = getattr(report, "mip_gap", None)
    return np.nan if gap is None else float(gap)


def adopt_solved(n: pypsa.Network) -> Files:
    """Return a finished run's files for a network that was solved elsewhere."""
    with collected() as messages:
        cost = _cost(internals.restore_snapshot_name(n))
    return run_files(n, _one_window(n, cost, messages, {"status": "given"}))


def _cost(n: pypsa.Network) -> float:
    """Return `n.objective`, or the operating cost if that is higher or there is no objective."""
    stated = n.objective if n.is_solved else None
    sized = any(c.static.filter(like="_nom_extendable").any(axis=None) for c in n.components)
    if stated is not None and (sized or n.has_periods):
        return float(stated)
    running = float(np.sum(n.statistics.opex(round=9).to_numpy()))
    if stated is not None and stated >= running - 1e-4 * abs(running):
        return float(stated)
    why = "The network holds no objective"
    if stated is not None:  # as after PyPSA's own rolling horizon, which keeps the last window's
        why = f"n.objective ({stated:,.0f}) is less than the operating cost of all snapshots"
    warnings.warn(f"{why}, so the cost is that of n.statistics.opex.", stacklevel=1)
    return running


def _one_window(
    n: pypsa.Network, cost: float, messages: list[str], known: dict[str, Any]
) -> pd.DataFrame:
    row = {"start": str(n.snapshots[0]), "end": str(n.snapshots[-1]), "status": ""}
    row |= {"cost": cost, "objective": cost, "bound": np.nan, "gap": np.nan}  # type: ignore
    row |= shortfalls(n).sum().to_dict()
    return pd.DataFrame([row | {"time": np.nan, "warning": " ".join(messages)} | known])


def check_solved(n: pypsa.Network) -> None:
    """Raise `InputError` if results are missing, or belong to other inputs than the network's."""
    if all(c.dynamic["p"].empty for c in n.components[["Generator", "StorageUnit", "Store", NAME]]):
        raise InputError(
            "The network has no dispatch. Solve it first, or leave out solve=False (--solved)."
        )
    refuse(_unsolved_parts(n))
    if not aggregators(n).active_assets.empty:
        read_solved(n)


def _unsolved_parts(n: pypsa.Network) -> Iterator[Problem]:
    for c in n.components[["Generator", "StorageUnit", "Store", NAME]]:
        power = c.dynamic["p"].filter(c.active_assets)
        if not n.has_periods and (gaps := power.isna()).any(axis=None):
            cause = f"it has no dispatch at snapshot {gaps.any(axis=1).idxmax()}."
            yield Problem(c.name, gaps.any().idxmax(), "p", cause, _SOLVE_AGAIN)
    names = n.c.loads.active_assets
    asked = n.get_switchable_as_dense("Load", "p_set")[names]
    served = n.c.loads.dynamic["p"].reindex_like(asked).fillna(0.0)
    differs = (served - asked).abs() > 1e-4 * asked.abs().max() + 1e-6
    if differs.any(axis=None):
        name = differs.any().idxmax()
        cause = f"the results are not for its p_set, as at snapshot {differs[name].idxmax()}."
        yield Problem("Load", name, "p_set", cause, _SOLVE_AGAIN)
