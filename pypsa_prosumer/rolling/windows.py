"""Lay out the windows of a rolling horizon, and refuse what cannot be cut into windows."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import linopy
import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.errors import InputError, Problem, SolveError
from pypsa_prosumer.market.statuses import advice
from pypsa_prosumer.rolling.energy.budgets import global_limits
from pypsa_prosumer.support_matrix import refused
from pypsa_prosumer.support_matrix.networks import and_more, in_use

_AT_ONCE = "or solve all snapshots in one window (horizon=len(n.snapshots), overlap=0)."
# Inputs that refer to the whole period, and that windows keep by following a plan.
_PLANNED = {
    "Generator": ("e_sum_min", "e_sum_max"),
    "StorageUnit": ("cyclic_state_of_charge", "cyclic_state_of_charge_per_period"),
    "Store": ("e_cyclic", "e_cyclic_per_period"),
    "GlobalConstraint": ("constant",),
}


class Span(NamedTuple):
    """A window, in positions of `n.snapshots`. Those from `start` up to `kept` are kept."""

    number: int
    start: int
    kept: int
    stop: int


class WindowError(SolveError):
    """A window without a solution.

    `args` are its number, its first and last snapshot, the solver's status and any known cause.
    """

    def __str__(self) -> str:
        number, first, last, status, *cause = self.args
        return (
            f"Rolling horizon window {number} (snapshots {first} to {last}) has no solution: the "
            f"solver reports '{status}'. {cause[0] if cause else advice(status)} Results of "
            "earlier windows are kept."
        )


def lay_out(
    n: pypsa.Network, snapshots: Any, horizon: int, overlap: int, start: Any, stop: Any
) -> tuple[list[Span], range]:
    """Return the windows to solve, and the positions of all snapshots of the horizon."""
    if not (isinstance(horizon, int | np.integer) and isinstance(overlap, int | np.integer)):
        raise InputError("horizon and overlap count snapshots. Give them as whole numbers.")
    if not 0 <= overlap < horizon:
        raise InputError(
            f"overlap is {overlap} and horizon {horizon}. Choose an overlap of at least 0 and "
            "below the horizon."
        )
    positions = internals.positions_of(n, snapshots)
    if not len(positions) or positions.min() < 0 or (np.diff(positions) != 1).any():
        raise InputError("snapshots must be consecutive snapshots of the network. Pass a slice.")
    whole = range(positions[0], positions[-1] + 1)
    first = whole.start if start is None else _position(n, whole, start, "start")
    last = whole.stop if stop is None else _position(n, whole, stop, "stop")
    if last <= first:
        raise InputError(f"stop is {stop}, which is not after start. Choose a later stop.")

    step, spans = horizon - overlap, []
    for begin in range(first, last, step):
        end = min(begin + horizon, whole.stop)
        final = end == last == whole.stop  # later windows would see nothing new
        number = (begin - whole.start) // step + 1
        spans.append(Span(number, begin, end if final else min(begin + step, last), end))
        if final:
            break
    return spans, whole


def _position(n: pypsa.Network, whole: range, label: Any, argument: str) -> int:
    timed = isinstance(n.snapshots, pd.DatetimeIndex) and isinstance(label, str)
    position = int(n.snapshots.get_indexer([pd.Timestamp(label) if timed else label])[0])
    if position not in whole:
        raise InputError(f"{argument} is {label}, which is not one of the snapshots. Choose one.")
    return position


def energy_limits(n: pypsa.Network) -> Iterator[Problem]:
    """Yield the energy budgets and the cyclic storage, as what is refused without a plan."""
    for component, attrs in _PLANNED.items():
        for attr in () if n.c[component].static.empty else attrs:
            names = global_limits(n) if attr == "constant" else in_use(n, n.c[component], attr)
            if len(names):
                cause = f"{attr} refers to the whole horizon, and energy_plan is False."
                remedy = f"Leave out energy_plan, {_AT_ONCE}"
                yield Problem(component, names[0], attr, cause + and_more(names), remedy)


def ties(n: pypsa.Network) -> Iterator[Problem]:
    """Yield each input that ties the whole horizon together, and that windows cannot keep."""
    found = list(refused(n, "rolling"))
    if n.has_risk_preference:
        cause = (
            "The risk preference refers to the whole horizon, and cannot be applied to each window."
        )
        found.append(Problem("Network", None, "risk_preference", cause, "Leave it out."))
    for problem in found:
        if "whole horizon" in problem.cause:
            yield problem._replace(remedy=f"{problem.remedy.rstrip('.')}, {_AT_ONCE}")
        else:
            yield problem


def check_local(m: linopy.Model, remedy: str = f"Remove it, {_AT_ONCE}") -> None:
    """Refuse a model with a variable or constraint that belongs to no snapshot."""
    for kind, parts in (("variable", m.variables), ("constraint", m.constraints)):
        for name, part in parts.items():
            if "snapshot" not in part.labels.dims and (part.labels != -1).any():
                raise InputError(
                    f"The {kind} {name!r} belongs to no single snapshot, so it cannot be cut "
                    f"into windows. {remedy}"
                )
