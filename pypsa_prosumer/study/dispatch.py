"""The dispatch stage: the market's rules as a hook, and the tasks that solve blocks of days."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.lookahead import needs_lookahead
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.logs import collected
from pypsa_prosumer.market.angles import add_angle_limit
from pypsa_prosumer.market.hook import MAY_REPEAT, extra_functionality, solve_problems
from pypsa_prosumer.market.losses import add_losses
from pypsa_prosumer.market.reserve import add_spinning_reserve
from pypsa_prosumer.market.stored_margin import kept_margin, store
from pypsa_prosumer.rolling.energy.plan import plan_energy, write_shadow_prices
from pypsa_prosumer.rolling.fixed_history import memory
from pypsa_prosumer.rolling.horizon import optimize_with_rolling_horizon
from pypsa_prosumer.rolling.windows import WindowError, energy_limits, ties
from pypsa_prosumer.study.checkpoints import Results, energy_plan_to_bytes, mark_solved
from pypsa_prosumer.study.hooks import UserHook, parts_of, tie_between_snapshots
from pypsa_prosumer.study.margin import MarginSettings
from pypsa_prosumer.study.outputs import balance_table, run_files
from pypsa_prosumer.study.price_takers import define_shedding_limit
from pypsa_prosumer.study.settings import DispatchSettings
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.tables import from_csv, to_csv, with_snapshots
from pypsa_prosumer.study.workers import Files

NODAL_PRICE = "price:"


class Block(NamedTuple):
    """The positions of the snapshots whose results a task keeps, and of all that it needs."""

    kept: range
    seen: range


def snapshots_in(n: pypsa.Network, hours: float, least: int = 1) -> int:
    """Return the number of snapshots that cover these hours."""
    return max(round(hours / n.snapshot_weightings["stores"].mean()), least)


def window(n: pypsa.Network, rules: DispatchSettings) -> tuple[int, int]:
    """Return the horizon and the overlap, in snapshots."""
    if not rules.horizon:
        return len(n.snapshots), 0
    horizon = snapshots_in(n, rules.horizon)
    return horizon, min(snapshots_in(n, rules.overlap, least=0), horizon - 1)


def lay_out_blocks(n: pypsa.Network, rules: DispatchSettings, see_all: bool = False) -> list[Block]:
    """Return blocks of snapshots whose windows are the same as in one uninterrupted run."""
    total = len(n.snapshots)
    horizon, overlap = window(n, rules)
    step = horizon - overlap
    # Investment periods are tied together by their weightings, so they stay in one network.
    if n.has_periods or horizon >= total:
        return [Block(range(total), range(total))]
    length = step * snapshots_in(n, 24 * rules.block_days / step)
    starts = [0, *range(length, total - horizon, length)]
    # Sizes, trips and the month's peak reach beyond any window.
    see_all = see_all or needs_lookahead(n) or aggregators(n).static["demand_charge"].any()
    before, after = (total, total) if see_all else (memory(n), overlap)
    return [
        Block(range(start, stop), range(max(start - before, 0), min(stop + after, total)))
        for start, stop in zip(starts, [*starts[1:], total], strict=True)
    ]


def check_inputs(n: pypsa.Network, rules: DispatchSettings) -> None:
    """Raise `InputError` for bad inputs anywhere in the network, before any block is solved."""
    problems = [problem for problem in solve_problems(n) if problem.refused]  # The solve warns.
    if window(n, rules)[0] < len(n.snapshots):
        at_once = "or set the horizon to 0, which makes a single window."
        for tie in (tie for tie in ties(n) if tie.refused):
            problems.append(tie._replace(remedy=re.sub("or solve all snap.*", at_once, tie.remedy)))
    refuse(problems)


def obstacle_to_windows(n: pypsa.Network) -> str:
    """Return a description of the first input that couples all snapshots, or an empty string."""
    found = (p for p in (*ties(n), *energy_limits(n)) if p.refused)
    return next(
        (f"{p.component} {p.name!r}: {p.attribute} refers to the whole horizon" for p in found),
        "",
    )


def market_rules(n: pypsa.Network, snapshots: pd.Index, rules: DispatchSettings) -> None:
    """Add the aggregators, the reserve, the angle limit and the losses to the model."""
    extra_functionality(n, snapshots)
    define_shedding_limit(n)
    if rules.reserve_share:
        add_spinning_reserve(
            n,
            snapshots,
            rules.reserve_share,
            carriers=rules.reserve_carriers,
            shortfall_price=rules.reserve_shortfall_price,
        )
    if rules.angle_limit:
        add_angle_limit(n, snapshots, rules.angle_limit)
    if rules.losses in ("demand", "flow"):
        add_losses(n, snapshots, rules.loss_share, of=rules.losses)


@dataclass(frozen=True)
class Market:
    """The rules, the user's own hook and the margin to keep. An instance is a run's hook."""

    rules: DispatchSettings
    hook: UserHook | None = None
    margin: MarginSettings | None = None

    def __call__(self, n: pypsa.Network, snapshots: pd.Index) -> None:
        """Add the rules, and then the user's constraints, which may refer to the aggregators."""
        n.model.parameters[MAY_REPEAT] = True
        market_rules(n, snapshots, self.rules)
        if self.hook:
            self.hook(n, snapshots)

    @property
    def solver_options(self) -> dict[str, Any]:
        """The solver's options, with the gap if it is HiGHS."""
        rules = self.rules
        gap = {"mip_rel_gap": rules.mip_rel_gap} if rules.solver_name == "highs" else {}
        return gap | rules.solver_options


def _model_options(n: pypsa.Network, rules: DispatchSettings) -> dict[str, Any]:
    options: dict[str, Any] = {"transmission_losses": True} if rules.losses == "pypsa" else {}
    return options | ({"multi_investment_periods": True} if n.has_periods else {})


def obstacle_in_hook(n: pypsa.Network, market: Market) -> str:
    """Return why the user's hook cannot be applied to each window, or an empty string."""
    assert market.hook is not None
    part = internals.copy_without_model(n)
    snapshots = part.snapshots[: window(n, market.rules)[0]]
    with collected():
        options = _model_options(n, market.rules)
        m = part.optimize.create_model(snapshots, include_objective_constant=False, **options)
        Market(market.rules)(part, internals.model_snapshots(part))
        before = parts_of(m)
        try:
            market.hook(part, internals.model_snapshots(part))
        except InputError as error:
            return f"Given one window's snapshots: {str(error).rstrip('.')}"
    tie = tie_between_snapshots(m, before)
    return tie and f"The hook's {tie} ties snapshots together"


def _solve(n: pypsa.Network, market: Market, size: tuple[int, int], **options: Any) -> pd.DataFrame:
    """Dispatch the network, and return the table of windows with any warnings in its first row."""
    rules = market.rules
    with collected() as messages:
        windows = optimize_with_rolling_horizon(
            n,
            horizon=size[0],
            overlap=size[1],
            extra_functionality=market,
            commitment=rules.commitment,
            reuse_model=market.hook is None,
            progress=False,
            solver_name=rules.solver_name,
            solver_options=market.solver_options,
            **options,
            **(market.margin.arguments if market.margin else {}),
            **_model_options(n, rules),
        )
    # A block's warning of a margin shortfall is dropped, since the caveats count all blocks.
    messages = [text for text in messages if "kept_margin(n)" not in text]
    windows["warning"] = [" ".join(messages), *[""] * (len(windows) - 1)]
    return windows.assign(start=windows["start"].map(str), end=windows["end"].map(str))


def dispatch_whole(n: pypsa.Network, market: Market) -> Files:
    """Solve a network that makes a single block, and return a finished run's files."""
    windows = _solve(internals.restore_snapshot_name(n), market, window(n, market.rules))
    internals.drop_model(n, None)
    return run_files(n, windows)


def plan_blocks(n: pypsa.Network, market: Market, name: str) -> Files:
    """Return the file `name`, with the plan for energy budgets and storage of all blocks."""
    with collected():  # The blocks give the same warnings.
        plan = plan_energy(
            n,
            extra_functionality=market,
            solver_name=market.rules.solver_name,
            solver_options=market.solver_options,
            **_model_options(n, market.rules),
        )
    return {name: energy_plan_to_bytes(plan)}


def dispatch_block(
    n: pypsa.Network,
    market: Market,
    size: tuple[int, int],
    block: Block,
    name: str,
    energy_plan: pd.DataFrame | bool = False,
) -> Files:
    """Solve the snapshots that a block keeps. `n` holds those that it sees, and their past."""
    first, last = (edge - block.seen.start for edge in (block.kept.start, block.kept.stop))
    stop = n.snapshots[last] if last < len(n.snapshots) else None
    # A series that is empty from here on holds what a hook wrote in earlier blocks.
    before = {
        (c.name, attr)
        for c in n.components
        for attr, table in c.dynamic.items()
        if attr in c.defaults.index or table.iloc[first:].notna().any(axis=None)
    }
    try:
        windows = _solve(
            n, market, size, start=n.snapshots[first], stop=stop, energy_plan=energy_plan
        )
    except WindowError as error:
        # Count windows from the start of the run, not of what this task sees.
        step = size[0] - size[1]
        skipped = block.kept.start // step - first // step
        raise WindowError(error.args[0] + skipped, *error.args[1:]) from error
    results = Results.of(n, block.seen.start, before).at(block.kept)
    margins = {f"{name}.{folder.MARGIN}": to_csv(kept_margin(n))} if market.margin else {}
    return {f"{name}.csv": to_csv(windows), f"{name}.npz": results.to_bytes(), **margins}


def assemble(
    n: pypsa.Network,
    results: Sequence[bytes],
    tables: Sequence[bytes],
    margins: Sequence[bytes],
    energy_plan: pd.DataFrame | bool,
) -> Files:
    """Put the blocks' results into the unsolved network, and return a finished run's files."""
    Results.join([Results.from_bytes(data) for data in results]).put_into(n)
    windows = pd.concat([from_csv(data) for data in tables])
    if margins:
        store(n, pd.concat([from_csv(data) for data in margins]).set_axis(n.snapshots))
    if isinstance(energy_plan, pd.DataFrame):
        write_shadow_prices(n, energy_plan)
    mark_solved(n, float(windows["cost"].sum()))
    return run_files(n, windows)


def dispatch_for_comparison(n: pypsa.Network, market: Market, name: str) -> Files:
    """Solve one of the report's short runs, and return only its balance and nodal prices."""
    _solve(n, market, window(n, market.rules))
    prices = n.c.buses.dynamic["marginal_price"].filter(aggregators(n).static["bus"])
    return {name: to_csv(with_snapshots(balance_table(n).join(prices.add_prefix(NODAL_PRICE))))}
