"""One curve of voltage against load, from a solution to its end."""

import math
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.continuation import trace
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.ac.solution import no_path, solve_without_checks
from pypsa_prosumer.stability.options import Options

_PATH_POINTS = 200
_MOST_STEPS = 100_000


@dataclass(frozen=True)
class Curve:
    """The states along one curve, and where and why it ends."""

    path: Array
    limit: float
    reason: int
    # As in `System.notes`.
    event: int
    centre: int
    extent: float
    # The state and the tangent at which the continuation ended.
    end: Array
    tangent: Array

    @property
    def place(self) -> tuple[int, int, float]:
        """The event, the centre and the extent."""
        return self.event, self.centre, self.extent


def trace_curve(flow: PowerFlow, x: Array, options: Options) -> Curve:
    """Return the curve from the solution `x` to its end."""
    s, end = flow.system, x.copy()
    path = np.empty((_PATH_POINTS, *x.shape))
    reason, count = trace(s, end, math.inf, options.longest, path)
    limit = math.inf if reason == a.UNBOUNDED else max(float(end[-1, a.LAMBDA]), 0.0)
    path, ending = path[:count], _ending(s)
    if options.method == "stepping" and reason != a.UNBOUNDED:
        # A power flow knows no criterion, so the steps end at the last that is short of it.
        criterion = reason in (a.VOLTAGE_LIMIT, a.CAPACITY_LIMIT, a.THERMAL_LIMIT)
        path, diverged = _step(s, x.copy(), options.step, limit if criterion else math.inf)
        limit = float(path[-1, -1, a.LAMBDA])
        reason = a.DIVERGED if diverged else reason if criterion else a.STALLED
    return Curve(path, limit, reason, *ending, end, s.peak_tangent.copy())


def failed_curve(flow: PowerFlow) -> Curve:
    """Return an empty curve for a power flow that has just failed, with where it failed."""
    return Curve(
        no_path(flow.state), 0.0, a.UNSOLVABLE, *_ending(flow.system), flow.state, flow.state
    )


def _ending(s: a.System) -> tuple[int, int, float]:
    return int(s.notes[a.EVENT]), int(s.notes[a.CENTRE]), float(s.notes[a.EXTENT])


def _step(s: a.System, x: Array, step: float, stop: float) -> tuple[Array, bool]:
    """Raise λ in equal steps, each a plain power flow from the last. Return whether one failed."""
    path = [x.copy()]
    for count in range(1, int(min(_MOST_STEPS, stop / step + 1))):
        x[-1, a.LAMBDA] = count * step
        if not solve_without_checks(s, x, False):
            return np.array(path), True
        path.append(x.copy())
    return np.array(path), False
