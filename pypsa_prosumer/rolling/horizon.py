"""The rolling horizon's public function, and the checks of its input."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pypsa
from tqdm.auto import tqdm

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer.bilevel.lookahead import looking_ahead
from pypsa_prosumer.component.aggregators import aggregators
from pypsa_prosumer.component.carriers import is_shedding
from pypsa_prosumer.errors import InputError, refuse
from pypsa_prosumer.market import hook as own
from pypsa_prosumer.market.problems import quadratic_with_integers
from pypsa_prosumer.rolling.commitment import MODES
from pypsa_prosumer.rolling.energy.plan import needs_plan, solve_plan, write_shadow_prices
from pypsa_prosumer.rolling.energy.steering import Steering
from pypsa_prosumer.rolling.margin.margin_target import MARGIN_PRICE, read_target
from pypsa_prosumer.rolling.options import RunOptions
from pypsa_prosumer.rolling.run import RollingRun
from pypsa_prosumer.rolling.totals.choice import choose_totals
from pypsa_prosumer.rolling.windows import Span, WindowError, energy_limits, lay_out, ties
from pypsa_prosumer.validators import SHARE, require_number

logger = logging.getLogger(__name__)

# The checks that `n.optimize` makes strictly, and the functions of the versions that have them.
_STRICT = {
    "unknown_buses": "check_for_unknown_buses",
    "maintenance": "check_maintenance_attributes",
    "phase_shift_bounds": "check_phase_shift_bounds",
}


def optimize_with_rolling_horizon(
    n: pypsa.Network,
    horizon: int = 72,
    overlap: int = 48,
    *,
    extra_functionality: internals.Hook | None = own.extra_functionality,
    commitment: str = "integer",
    snapshots: Any = None,
    start: Any = None,
    stop: Any = None,
    reuse_model: bool | None = None,
    progress: bool = True,
    min_margin_mw: Any = None,
    margin_price: float = MARGIN_PRICE,
    stability: Mapping[str, Any] | None = None,
    energy_plan: pd.DataFrame | bool | None = None,
    totals: bool | None = None,
    totals_gap: float | None = None,
    accelerate: bool = True,
    **kwargs: Any,
) -> pd.DataFrame:
    """Dispatch a network in overlapping windows, each continuing exactly from the last.

    Results and prices go into `n`, and `n.objective` is the cost of the kept snapshots. Inputs
    stay as they are. Energy budgets and cyclic or seasonal storage are kept by following a coarse
    solve of the whole period. Extendable capacity is refused unless there is only one window.

    Parameters
    ----------
    n : pypsa.Network
        Any network, with or without aggregators.
    horizon, overlap : int
        Snapshots in a window, and how many of them the next window solves again. The window
        that reaches the last snapshot is kept whole.
    extra_functionality : callable, optional
        The hook. Your own must call `pypsa_prosumer.extra_functionality` if there are aggregators.
    commitment : {"integer", "rounded", "relaxed"}
        `"integer"` solves each window to the solver's gap (for HiGHS, pass `mip_rel_gap`).
        `"rounded"` reaches whole units from the linear relaxation by a heuristic, and is much
        faster. `"relaxed"` allows parts of units.
    snapshots : pandas.Index, optional
        Consecutive snapshots to dispatch. By default all.
    start, stop : snapshot, optional
        Dispatch only from `start` up to but not including `stop`. Results in `n` before `start`
        are the past, and windows still look ahead of `stop`. Use these to run in blocks.
    reuse_model : bool, optional
        Build one model for weeks at a time and cut the windows out of it, which is several times
        faster. The hook is then called once for each such model, so its constraints must not
        depend on where a window starts or ends. By default this is done for the package's own
        hook, while yours is called for each window.
    progress : bool
        Show a progress bar.
    min_margin_mw : float or pandas.Series, optional
        Keep this voltage stability margin in every snapshot, under the worst outage, and mend
        those that have no AC solution. `kept_margin` then gives each snapshot's margin, its price
        and the outage that binds. Snapshots that fall short are listed in a warning.
    margin_price : float
        The cost of each MW of margin that is missing for an hour, and so the most that is paid
        for one. It is no part of `cost` or of `n.objective`.
    stability : dict, optional
        Options of `assess_stability` that define the margin, such as ``{"v_min": 0.9}``.
    energy_plan : pandas.DataFrame or bool, optional
        The targets for energy budgets and storage, from `plan_energy`. By default a plan is made
        if the network has budgets, cyclic storage, or storage that lasts more than 24 hours at
        full power. `True` makes one for any storage. With `False` windows give stored energy no
        value, and budgets and cyclic storage are refused.
    totals : bool, optional
        Let the aggregators at each bus enter the market as a mix of a few total schedules, which
        is much faster for many homes. Each still gets its own exact schedule. By default this is
        done for many homes, unless the model needs their variables, as a hook may. With `True`
        such a model is refused.
    totals_gap : float, optional
        With totals, stop once a window's cost is proved to be within this share of the least. By
        default 1e-5, or 1e-4 with rounded commitment.
    accelerate : bool
        Use the exact shortcuts that make linear solves faster. `False` hands HiGHS each window as
        it is, which gives the same optimum and helps to trace a fault.
    **kwargs
        As for `n.optimize`: options of the model, `solver_name` and solver options.

    Returns
    -------
    pandas.DataFrame
        A row per window, counted from 1: its first and last kept snapshot (`start`, `end`), the
        solver's `status`, the `cost` of the kept snapshots, the `objective` of the whole window
        and its lower `bound`, the relative `gap`, `load_shed` and `reserve_shortfall` in MWh,
        and `time` in seconds. With `min_margin_mw` also the `added_cost` against the same window
        without it, the `rounds` of cuts, `least_margin_mw`, `margin_shortfall` in MW times hours
        and its `margin_penalty`. With totals also the `totals_gap` that remains at the window's
        commitment, and the `totals_rounds` in which the homes answered the market's prices.

    Raises
    ------
    SolveError
        If a window has no solution. The results of earlier windows are in `n`.
    """
    if commitment not in MODES:
        raise InputError(f"commitment is {commitment!r}, but must be one of {MODES}.")
    spans, whole = lay_out(n, snapshots, horizon, overlap, start, stop)
    if totals_gap is not None:
        require_number(totals_gap, "totals_gap", SHARE)
    options = RunOptions(commitment, kwargs, accelerate, totals_gap)
    run = RollingRun(n, extra_functionality, options)
    if not isinstance(energy_plan, pd.DataFrame | bool | None):
        raise InputError("energy_plan must be the result of plan_energy, True, False or None.")
    at_once = len(spans) == 1 and (spans[0].start, spans[0].stop) == (whole.start, whole.stop)
    _check_inputs(run, spans, whole, at_once, planned=energy_plan is not False)
    run.totals = choose_totals(n, totals, options, spans[0], at_once)
    if energy_plan is None:
        energy_plan = not at_once and needs_plan(n)
    if min_margin_mw is not None:
        seen = range(spans[0].start, spans[-1].stop)
        run.target = read_target(n, seen, min_margin_mw, margin_price, stability)
    elif stability:
        raise InputError("stability has no effect without min_margin_mw. Give both, or neither.")
    if options.build.get("consistency_check", True):
        n.consistency_check(strict=[k for k, f in _STRICT.items() if hasattr(pypsa.consistency, f)])

    run.reuse = run.can_reuse_model(reuse_model) and len(spans) > 1
    rows: list[dict[str, Any]] = []
    try:
        with (
            looking_ahead(n, whole, range(spans[0].start, spans[0].kept)),
            tqdm(total=len(spans), unit="window", disable=not progress) as bar,
        ):
            if energy_plan is True:
                energy_plan = solve_plan(n, whole, extra_functionality, options)
            if isinstance(energy_plan, pd.DataFrame):
                seen = range(spans[0].start, spans[-1].stop)
                run.steering = Steering(n, energy_plan, seen, resumed=seen.start > whole.start)
            pending = spans
            while pending:
                for row in run.solve_next(pending, whole):
                    rows.append(row)
                    bar.update()
                pending = spans[len(rows) :]
    except WindowError:
        run.finish(spans, rows)
        raise
    except BaseException:
        run.target = None  # an interrupt is not kept waiting for an assessment
        run.finish(spans, rows)
        raise
    run.finish(spans, rows)
    if isinstance(energy_plan, pd.DataFrame):
        write_shadow_prices(n, energy_plan)
    return _table(n, spans, rows)


def _check_inputs(
    run: RollingRun, spans: list[Span], whole: range, at_once: bool, planned: bool
) -> None:
    n, first = run.n, spans[0]
    own.missing_hook(n, run.hook)
    problems = list(own.solve_problems(n, n.snapshots[first.start : spans[-1].stop]))
    if not at_once:
        problems += [*ties(n), *(() if planned else energy_limits(n))]
    if run.options.solver_name == "highs":
        problems += quadratic_with_integers(n, relaxed=run.options.commitment != "integer")
    refuse(problems)
    solved = [n.c.buses.dynamic["p"]]
    if not aggregators(n).active_assets.empty:
        solved.append(aggregators(n).dynamic["state_of_charge"])
    if first.start > whole.start and any(t.iloc[first.start - 1].isna().all() for t in solved):
        raise InputError(
            f"The network has no results at snapshot {n.snapshots[first.start - 1]}, from which "
            "this solve continues. Solve the earlier snapshots first, or leave out `start`."
        )


def shortfalls(n: pypsa.Network) -> pd.DataFrame:
    """Return each snapshot's `load_shed` and `reserve_shortfall` in MWh, weighted by scenario."""
    generators = n.c.generators.static
    sign = generators.loc[is_shedding(generators["carrier"]), "sign"]
    powers = {
        "load_shed": n.c.generators.dynamic["p"].reindex(columns=sign.index) * sign,
        "reserve_shortfall": n.c.buses.dynamic.get(
            "reserve_shortfall", pd.DataFrame(index=n.snapshots)
        ),
    }
    energy = pd.DataFrame(index=n.snapshots)
    for name, power in powers.items():
        if n.has_scenarios and not power.empty:
            power = power.mul(n.scenario_weightings["weight"], level="scenario")
        energy[name] = power.sum(axis=1) * n.snapshot_weightings["generators"]
    return energy


def _table(n: pypsa.Network, spans: list[Span], rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows, pd.Index([span.number for span in spans], name="window"))
    for name, energy in shortfalls(n).items():
        kept = [energy.iloc[span.start : span.kept].sum() for span in spans]
        table.insert(len(table.columns) - 1, name, np.array(kept, float))
    if (shed := table["load_shed"].sum()) > 1e-6:
        logger.warning("%.4g MWh of load were shed; see the column load_shed.", shed)
    return table
