"""A window's solution as AC operating points, and their margins as functions of its variables.

The converter that `assess_stability` uses reads the solution here too, straight from the solver's
columns: writing each round through PyPSA would take longer than solving it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.ac.dispatch import ZERO
from pypsa_prosumer.ac.from_pypsa import periods_of
from pypsa_prosumer.ac.points import OperatingPoints
from pypsa_prosumer.component.fleet import Array
from pypsa_prosumer.lp.programme import Programme
from pypsa_prosumer.rolling.margin.margin_target import Target
from pypsa_prosumer.rolling.margin.outputs import Outputs
from pypsa_prosumer.rolling.margin.trial_reader import Trial, TrialReader
from pypsa_prosumer.stability.options import Options
from pypsa_prosumer.stability.shortfalls import Shortfall, Shortfalls

_STEP = 1e-4  # of output in MW and of status, for the slopes of the generators' limits
_LIMITS = ("q_min", "q_max", "p_max")
_CURVES = 3  # the most cuts for one snapshot in one round
_NEAR = 0.25  # a margin this near the target gets cuts too, or raising others might lower it


class SnapshotMargin(NamedTuple):
    """A snapshot's margin, and its worst curves: each a margin and its slopes by `columns`."""

    margin: float
    target: float  # the least margin that a full assessment would report as held
    scale: float  # tolerances are shares of these MW, which are above 0 even for a target of 0
    curves: list[tuple[float, Array]]
    columns: Array

    @property
    def responds(self) -> bool:
        """Whether the dispatch bears on any of the curves."""
        return any((np.abs(slopes[self.columns >= 0]) > 1e-6).any() for _, slopes in self.curves)


class Trials:
    """Assesses solutions of the network's model. Positions count from its first snapshot."""

    def __init__(self, n: pypsa.Network, programme: Programme, target: Target, past: int) -> None:
        self._periods = periods_of(n, internals.model_positions(n))
        self._grids = {p: _Period(n, programme, target, past, p) for p in pd.unique(self._periods)}

    def assess(self, x: Array, times: Array, binding: Array) -> Iterator[SnapshotMargin]:
        """Yield the margins of `x` at `times`, with curves where near the target or `binding`."""
        for period in pd.unique(self._periods[times]):
            here = self._periods[times] == period
            yield from self._grids[period].assess(np.append(x, 0.0), times[here], binding[here])


class _Period:
    """The snapshots of a model that share a grid."""

    def __init__(
        self, n: pypsa.Network, programme: Programme, target: Target, past: int, period: Any
    ) -> None:
        options, self._target = target.stability, target.mw[internals.model_positions(n)]
        # Stepping rounds a margin down to a whole step. A target of 0 asks for a solution.
        stepping = options.get("method") == "stepping"
        self._rounding = options.get("step", Options.step) * stepping + 1e-6
        self._reader = TrialReader(
            n, period, options.get("capability"), internals.model_positions(n)
        )
        self._outputs = Outputs(n, programme, self._reader.source, past)
        points = self._read(np.zeros(len(programme.x) + 1), np.arange(1))
        self._finder = Shortfalls(points, **options)
        self._injections, self._gains, self._columns = self._outputs.injected(points.injections)
        self._last: dict[int, tuple[Array, SnapshotMargin]] = {}

    def _read(self, x: Array, times: Array, steps: Array | None = None) -> OperatingPoints:
        """Read `x` at `times`. `steps` has for each a step of all generators' output and status."""
        results, reader = self._outputs.values(x, times), self._reader
        if steps is not None:
            p = results["Generator", "p"]
            p -= steps[:, :1] * (p > 2 * _STEP)  # downwards, since a curve ends at full output
            results["Generator", "status"] += steps[:, 1:]
        reader.trial = Trial(reader.source, times, results, self._outputs.sizes(x))
        points = reader.read(reader.trial.rows)
        return replace(points, shift=self._outputs.shifts(x, times, points.shift, reader.passive))

    def _slopes(self, x: Array, times: Array) -> tuple[OperatingPoints, Array]:
        """Return the points, and the generators' limits by output, status and size."""
        count, sized = len(times), self._outputs.size >= 0
        steps = np.repeat([[0, 0], [_STEP, 0], [0, _STEP]], count, axis=0)
        points = self._read(x, np.tile(times, 3), steps)

        def limits(of: OperatingPoints) -> Array:
            values = np.stack([getattr(of, name)[:, : len(sized)] for name in _LIMITS], axis=1)
            return np.where(np.isfinite(values), values, np.nan)

        base, less, more = np.split(limits(points), 3)
        larger = base
        if sized.any():
            grown = x.copy()
            grown[self._outputs.size[sized]] += _STEP
            larger = limits(self._read(grown, times))
        slopes = np.stack([base - less, more - base, larger - base], axis=1) / _STEP
        return points, np.nan_to_num(slopes)

    def assess(self, x: Array, times: Array, binding: Array) -> Iterator[SnapshotMargin]:
        points, slopes = self._slopes(x, times)
        outputs, growth = self._outputs, self._finder.growth
        for k, t in enumerate(times.tolist()):
            state = np.concatenate([points.p[k], points.units[k], points.shift[k], slopes[k, 1, 1]])
            state = np.append(state, np.nan_to_num(points.q_max[k], posinf=0.0))
            state = np.append(state, binding[k])
            if t not in self._last or np.abs(state - self._last[t][0]).max() > 1e-9:
                load = abs(float(growth.load_mw(points, k) @ growth.load))
                target = self._target[t] + self._rounding * load
                scale = max(min(target, load), 0.1 * load)
                below = np.inf if binding[k] else target + _NEAR * scale
                margin, found = self._finder.find(points, k, below, _CURVES)
                # Added demand relieves an export, so as soon as that has a solution it has a wide
                # margin. Its cut asks for no more than a solution.
                curves = [
                    (s.margin_mw + target * s.by_exports, self._row(s, t, points, k, slopes[k]))
                    for s in found
                ]
                if any(not s.p.any() and s.margin_mw == 0 for s in found):
                    margin = -load  # not even a lower load has a solution
                columns = np.concatenate([self._columns[t], *outputs.of_generators(t)])
                self._last[t] = state, SnapshotMargin(margin, target, scale, curves, columns)
            yield self._last[t][1]

    def _row(self, s: Shortfall, t: int, points: OperatingPoints, k: int, slopes: Array) -> Array:
        """Return the margin's slopes by the injections' variables and then the generators'."""
        count = slopes.shape[-1]
        worth = np.array([getattr(s, name)[:count] for name in _LIMITS])
        if not self._finder.options.q_limits:
            # No limit has a price then, but a unit that starts still holds its bus's voltage.
            stopped = points.units[k, :count] < ZERO
            starts = stopped & points.injections["wants_control"].to_numpy()[:count].astype(bool)
            worth[1] = np.maximum(s.q[:count], 0.0) * starts
        by_limits = (slopes * worth).sum(axis=1).ravel()
        return np.concatenate([s.p[self._injections] * self._gains[t], by_limits])
