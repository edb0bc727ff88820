"""Turn runs into steps: blocks of dispatch, one after another, then blocks of stability."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cache, cached_property, lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import zip_longest
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.internals import copy_without_model
from pypsa_prosumer.component.aggregators import NAME
from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.market.stored_margin import kept_margin, store
from pypsa_prosumer.rolling.energy.plan import needs_plan
from pypsa_prosumer.study import assess, dispatch
from pypsa_prosumer.study.checkpoints import (
    Results,
    cut,
    energy_plan_from_bytes,
    mark_solved,
    to_netcdf,
)
from pypsa_prosumer.study.fingerprints import HASHES, input_hashes
from pypsa_prosumer.study.price_takers import take_prices
from pypsa_prosumer.study.settings import StabilitySettings
from pypsa_prosumer.study.steps import Step, Task
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run, comparison_runs
from pypsa_prosumer.study.stored.summary import figure_days

logger = logging.getLogger(__name__)

_PLAN = f"{folder.BLOCKS}/dispatch-0-plan"  # sorts before the blocks that depend on it
_MARKET_SERIES = (("Load", "p_set"), ("Generator", "p_max_pu"), (NAME, "demand"))


class Plan:
    """The steps of a set of runs in a folder.

    Networks are built here and sent to the workers in pieces, when a step's turn comes.

    Parameters
    ----------
    out
        The folder.
    build
        Returns a run's unsolved network, which the plan does not change.
    market, stability
        The settings of the two stages. Without the second, only the first is planned.
    given
        Returns the task that takes the place of a run's dispatch.
    """

    def __init__(
        self,
        out: Path,
        build: Callable[[Run], pypsa.Network],
        market: dispatch.Market,
        stability: StabilitySettings | None,
        given: Callable[[Run], Task] | None = None,
    ) -> None:
        self._out, self._build, self._given = out, build, given
        self._market, self._rules, self._stability = market, market.rules, stability
        self._prices = cache(self._read_prices)
        self._solved = lru_cache(2)(self._read_solved)  # a solved year takes over 100 MB
        self._network = lru_cache(8)(self._unsolved)
        self._warned: set[str] = set()
        self._dispatched: dict[Run, Step] = {}

    def steps(self, runs: list[Run], comparison: bool) -> list[Step]:
        """Return all steps, in the order in which they should be tried."""
        # A run's blocks must follow each other. Runs take turns, so that none is left to the end
        # to be solved on one core while the others are idle.
        turns = zip_longest(*[self._dispatch_steps(run) for run in runs])
        steps = [step for turn in turns for step in turn if step]
        if self._stability:
            steps += [step for run in runs for step in self._stability_steps(run, self._stability)]
        if comparison:  # Last, to keep workers busy while the last run's steps wait for each other.
            steps += self._comparison_steps(runs)
        return steps

    @cached_property
    def _compile(self) -> Task | None:
        """The warm-up of the steps that use the kernel, unless that is compiled already."""
        import_module("pypsa_prosumer.stability")  # loads numba, and the whole kernel
        from pypsa_prosumer.jit import cache_is_incomplete

        return assess.compile_kernel if cache_is_incomplete() else None

    def _read_solved(self, run: Run) -> pypsa.Network:
        """Return a run's solved network, after updating the inputs that only the AC flow uses."""
        home = self._out / run.name
        stored = folder.read_network(home)
        if run.scenario == OWN_NETWORK:
            return stored
        current = self._network(run)
        if stored.meta.get(HASHES) == current.meta[HASHES]:
            return stored
        _require_same_market(home, stored, current)
        n = cut(current, range(len(current.snapshots)), Results.of(stored))
        mark_solved(n, stored.objective)
        if self._market.margin:
            store(n, kept_margin(stored))
        folder.write(home / folder.NETWORK, to_netcdf(n))
        return n

    def _read_prices(self, run: Run) -> pd.DataFrame:
        if not (self._out / run.name / folder.NETWORK).exists():
            raise SolveError(f"The prices come from {run.name}, which failed.")
        return folder.read_network(self._out / run.name).c.buses.dynamic["marginal_price"]

    def _unsolved(self, run: Run) -> pypsa.Network:
        n = copy_without_model(self._build(run))
        if run.behaviour == "price_taking":
            take_prices(n, self._prices(run.without_batteries), self._rules.price_floor)
        dispatch.check_inputs(n, self._rules)
        n.meta = n.meta | {HASHES: input_hashes(n)}
        return n

    def _dispatch_steps(self, run: Run) -> list[Step]:
        home, rules = self._out / run.name, self._rules
        needs = [self._dispatched[run.without_batteries]] if run.behaviour == "price_taking" else []
        step = partial(Step, home, warm_up=self._compile if self._market.margin else None)
        try:
            blocks = dispatch.lay_out_blocks(
                self._build(run), rules, see_all=bool(self._market.hook)
            )
        except Exception:
            blocks = []  # The step raises the same error, which fails only this run.

        def whole() -> Task:
            if self._given:
                return self._given(run)
            return partial(dispatch.dispatch_whole, self._network(run), self._market)

        if len(blocks) < 2:
            self._dispatched[run] = step(folder.NETWORK, "dispatch", whole, needs)
            return [self._dispatched[run]]

        names = [f"{folder.BLOCKS}/dispatch-{block.kept.start:06d}" for block in blocks]
        planned = needs_plan(self._build(run))

        def read(name: str, suffix: str) -> bytes:
            return folder.read_bytes(home / f"{name}.{suffix}")

        def plan() -> pd.DataFrame | bool:
            snapshots = self._network(run).snapshots
            return planned and energy_plan_from_bytes(read(_PLAN, "npz"), snapshots)

        def part(block: dispatch.Block, name: str) -> Task:
            n = self._network(run)
            past = [
                Results.from_bytes(read(earlier, "npz")).without_multipliers()
                for other, earlier in zip(blocks, names, strict=True)
                if block.seen.start < other.kept.stop <= block.kept.start
            ]
            piece, size = cut(n, block.seen, Results.join(past)), dispatch.window(n, rules)
            return partial(dispatch.dispatch_block, piece, self._market, size, block, name, plan())

        def first() -> Task:
            return partial(dispatch.plan_blocks, self._network(run), self._market, f"{_PLAN}.npz")

        def last() -> Task:
            results, tables = ([read(name, suffix) for name in names] for suffix in ("npz", "csv"))
            margins = [read(name, folder.MARGIN) for name in names if self._market.margin]
            return partial(dispatch.assemble, self._network(run), results, tables, margins, plan())

        steps = [Step(home, f"{_PLAN}.npz", "energy plan", first, needs)] if planned else []
        for k, (block, name) in enumerate(zip(blocks, names, strict=True), 1):
            label, prepare = f"dispatch {k}/{len(blocks)}", partial(part, block, name)
            steps.append(step(f"{name}.npz", label, prepare, steps[-1:] or needs))
        self._dispatched[run] = Step(home, folder.NETWORK, "saving", last, steps, replaces=steps)
        return [*steps, self._dispatched[run]]

    def _stability_steps(self, run: Run, settings: StabilitySettings) -> list[Step]:
        from pypsa_prosumer.ac import ac_obstacle, ac_problems

        home, needs = self._out / run.name, [self._dispatched[run]]
        try:
            n = self._build(run)
        except Exception:
            return []  # The dispatch fails, and says why.
        if obstacle := ac_obstacle(n):
            note: Task = partial(dict, {folder.NO_STABILITY: f"{obstacle}\n".encode()})
            return [Step(home, folder.NO_STABILITY, "stability", lambda: note, needs)]

        if run.scenario == OWN_NETWORK:
            # Warn before the dispatch starts. Problems with `p_set` concern results to come.
            for problem in map(str, (p for p in ac_problems(n) if p.attribute != "p_set")):
                if problem not in self._warned:
                    self._warned.add(problem)
                    logger.warning("For voltage stability: %s", problem)

        total = len(n.snapshots)
        length = total if n.has_periods else dispatch.snapshots_in(n, 24 * self._rules.block_days)

        def part(rows: range, name: str) -> Task:
            return partial(assess.assess_block, cut(self._solved(run), rows), settings, name)

        def last() -> Task:
            return partial(assess.merge, [folder.read_bytes(step.path) for step in steps])

        def check() -> Task:
            rows, drawn = assess.sample_hours(folder.read_table(home / folder.STABILITY))
            solved = self._solved(run)
            hours, hour = n.snapshots[rows], None if drawn is None else n.snapshots[drawn]
            sample = solved if n.has_periods else cut(solved, rows)
            return partial(assess.cross_check, sample, hours, hour, settings)

        steps, starts = [], range(0, total, length)
        for k, start in enumerate(starts, 1):
            name = f"{folder.BLOCKS}/stability-{start:06d}.csv"
            prepare = partial(part, range(start, min(start + length, total)), name)
            label = f"stability {k}/{len(starts)}"
            steps.append(Step(home, name, label, prepare, needs, warm_up=self._compile))
        merged = Step(home, folder.STABILITY, "saving", last, steps, replaces=steps)
        if not find_spec("pandapower"):
            return [*steps, merged]
        return [*steps, merged, Step(home, folder.CROSS_CHECK, "pandapower", check, [merged])]

    def _comparison_steps(self, runs: list[Run]) -> list[Step]:
        home, wanted = self._out / folder.COMPARISON, comparison_runs(runs)
        try:
            snapshots = self._build(wanted[0]).snapshots
        except Exception:
            return []  # There is no scenario with prosumers, or its dispatch fails and says why.
        rows = range(len(snapshots))[figure_days(snapshots)]
        # A longer run enters these days in another state, so it replaces all or none of them.
        if len(rows) == len(snapshots) or set(wanted) <= set(runs):
            wanted = [run for run in wanted if run not in runs]

        def prices(source: Run) -> pd.DataFrame:
            if source not in wanted:
                return self._prices(source)
            table = folder.read_table(home / f"{source.name}.csv")
            return table.rename(columns=lambda name: name.removeprefix(dispatch.NODAL_PRICE))

        def prepare(run: Run, name: str) -> Task:
            n = cut(self._build(run), rows)
            n.c.generators.static["e_sum_max"] *= len(rows) / len(snapshots)  # hydro's budget
            if run.behaviour == "price_taking":
                take_prices(n, prices(run.without_batteries), self._rules.price_floor)
            return partial(dispatch.dispatch_for_comparison, n, dispatch.Market(self._rules), name)

        steps: dict[Run, Step] = {}
        for run in wanted:
            name, earlier = f"{run.name}.csv", self._dispatched | steps
            needs = [earlier[run.without_batteries]] if run.behaviour == "price_taking" else []
            steps[run] = Step(home, name, run.name, partial(prepare, run, name), needs)
        return list(steps.values())


def _require_same_market(home: Path, stored: pypsa.Network, current: pypsa.Network) -> None:
    """Raise `InputError` if an earlier release built another network from the same settings."""
    for component, attr in _MARKET_SERIES:
        then, now = (n.get_switchable_as_dense(component, attr) for n in (stored, current))
        if not np.allclose(then, now.reindex(columns=then.columns)):
            raise InputError(
                f"{home} was dispatched with another {component} {attr} than this release "
                "builds. Use the release in its study.json, or another folder."
            )
