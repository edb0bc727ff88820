"""Dispatch, assess and report on a user's own network."""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pypsa

from pypsa_prosumer._pypsa.as_built import edits, is_untouched
from pypsa_prosumer._pypsa.internals import Hook, copy_without_model, has_model, model_snapshots
from pypsa_prosumer.errors import InputError
from pypsa_prosumer.io import add_prosumers, check_read_options, input_files
from pypsa_prosumer.logs import collected, quiet
from pypsa_prosumer.study.dispatch import (
    Market,
    check_inputs,
    obstacle_in_hook,
    obstacle_to_windows,
    window,
)
from pypsa_prosumer.study.fingerprints import HASHES, input_hashes, model_hash
from pypsa_prosumer.study.hooks import UserHook, load_hook, pack
from pypsa_prosumer.study.output_folder import TABLES, OutputFolder
from pypsa_prosumer.study.plan import Plan
from pypsa_prosumer.study.prebuilt import (
    adopt_solved,
    check_solved,
    solve_built,
    unpack_built,
)
from pypsa_prosumer.study.results import Study
from pypsa_prosumer.study.runner import execute, read_stages
from pypsa_prosumer.study.settings import DispatchSettings, earlier_settings, resolve
from pypsa_prosumer.study.sources import Tables, name_tables, open_network, unsolved_copy
from pypsa_prosumer.study.steps import Task
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run

logger = logging.getLogger(__name__)

_Path = str | PathLike[str]
_NO_RULES: dict[str, Any] = {"reserve_share": 0, "angle_limit": 0, "losses": "none"}


def run_network(
    network: pypsa.Network | _Path,
    out: _Path,
    *,
    prosumers: Tables = None,
    read_options: Mapping[str, Any] | None = None,
    demand_is_gross: bool = False,
    demand_is_net: bool = False,
    extra_functionality: Hook | str | None = None,
    solve: bool = True,
    dispatch: Mapping[str, Any] | None = None,
    stability: bool | Mapping[str, Any] | None = None,
    min_margin_mw: float | pd.Series | None = None,
    margin_price: float | None = None,
    settings: _Path | None = None,
    redo_stability: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Study:
    """Dispatch a network, assess its stability if it has AC data, and write a report.

    The network is taken as it is: reserve, the angle limit and losses apply only if `dispatch`
    sets them. One that cannot be cut into windows, because it has cyclic storage, extendable
    capacity or an emission limit, is solved in a single window unless a horizon is given.

    If the network's model is already built and you have added to it or edited it, a copy of
    that model is solved as it is, in one window.

    Parameters
    ----------
    network : pypsa.Network or path
        A network, which is not changed, or its netCDF file or CSV folder.
    out : path
        The folder for the results.
    prosumers : path, or list or mapping of paths, optional
        A table of aggregators to add, as for `add_prosumers`. Several tables are compared: each
        makes a run, named by its file or its key. None among them is the network as it is.
    read_options : mapping, optional
        How to read that table and its series, where they are ambiguous.
    demand_is_gross, demand_is_net : bool
        As for `add_prosumers`: whether the loads are before or after the tables' rooftop PV.
    extra_functionality : callable or "FILE.py:NAME", optional
        Your own constraints, as for `n.optimize`. It is called for each window, after the
        aggregators have been added. If it ties snapshots together, as a cap on energy does, all
        are solved in one window unless a horizon is given.
    solve : bool
        False takes the results that the network holds, and only assesses and reports them.
    min_margin_mw, margin_price : optional
        A voltage stability margin for the dispatch to keep, as for `run_study`.
    dispatch, stability, settings, redo_stability, workers, scheduler, progress : optional
        As for `run_study`.

    Returns
    -------
    Study
        The folder, opened. A single run is called ``"network"``.
    """
    given: dict[str, Any] = {
        "read_options": read_options,
        "dispatch": dispatch,
        "stability": stability,
    }
    defaults = {"read_options": {}, "dispatch": _NO_RULES, "stability": {"more_patterns": []}}
    given |= {"min_margin_mw": min_margin_mw, "margin_price": margin_price}
    chosen = resolve(settings, dict.fromkeys(given) | defaults, given)
    rules, assessment, margin = read_stages(chosen, Path(out), redo_stability, {})
    options = check_read_options(chosen["read_options"])
    inputs = [Path(p) for p in (network, settings) if isinstance(p, str | PathLike)]

    source, tables = open_network(network), name_tables(prosumers)
    inputs += [file for t in tables.values() if t is not None for file in input_files(t, options)]
    if isinstance(extra_functionality, str):
        extra_functionality, file = load_hook(extra_functionality)
        inputs.append(file)
    hook = None if extra_functionality is None else UserHook.of(extra_functionality)

    def with_prosumers(n: pypsa.Network, run: Run) -> pypsa.Network:
        if (table := tables[run]) is not None:
            demand = {"demand_is_gross": demand_is_gross, "demand_is_net": demand_is_net}
            add_prosumers(n, table, read_options=options, **demand)
        return n

    with quiet():
        if solve:
            job = _to_solve(
                source, list(tables), with_prosumers, Market(rules, hook, margin), chosen
            )
        else:
            idle = {"prosumers": prosumers, "extra_functionality": hook, "min_margin_mw": margin}
            job = _solved(source, rules, idle | {"dispatch": chosen["dispatch"] != _NO_RULES})
    hashes = {run.name: input_hashes(n) for run, n in job.networks.items()}
    recorded = {
        "network": OWN_NETWORK,
        "name": str(source.name),
        "synthetic": bool(source.meta.get("synthetic")),
        **({HASHES: hashes[OWN_NETWORK]} if Run(OWN_NETWORK) in tables else {TABLES: hashes}),
        **({"hook": hook.digest} if hook else {}),
        **({"margin": margin.record} if margin else {}),
        **job.record,
        "dispatch": asdict(job.market.rules),
        "stability": assessment and asdict(assessment),
    }
    return execute(
        Plan(Path(out), job.networks.__getitem__, job.market, assessment, job.given),
        OutputFolder(Path(out), recorded, list(tables), inputs, redo_stability, earlier_settings()),
        comparison=False,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )


class _Job(NamedTuple):
    networks: dict[Run, pypsa.Network]
    market: Market
    record: dict[str, Any]  # further entries of the folder's settings
    given: Callable[[Run], Task] | None = None


def _solved(source: pypsa.Network, rules: DispatchSettings, idle: Mapping[str, Any]) -> _Job:
    if named := [name for name, value in idle.items() if value]:
        raise InputError(
            f"solve=False (--solved) keeps the network's dispatch, so {named[0]} would have no "
            "effect. Leave out one of the two."
        )
    n = copy_without_model(source)
    n.remove("SubNetwork", n.c.sub_networks.static.index)  # They do not pickle.
    check_solved(n)
    market = Market(replace(rules, horizon=0))
    return _Job({Run(OWN_NETWORK): n}, market, {"solved": True}, lambda _: partial(adopt_solved, n))


def _to_solve(
    source: pypsa.Network,
    runs: list[Run],
    with_prosumers: Callable[[pypsa.Network, Run], pypsa.Network],
    market: Market,
    chosen: Mapping[str, Any],
) -> _Job:
    edited = has_model(source) and not is_untouched(source.model)
    if edited and market.hook and source.model.status != "initialized":
        # The hook cannot be added to a model twice, so it must be able to build this one again.
        _require_rebuilt_by_hook(source, market.hook)
    elif edited:
        market = replace(market, rules=_rules_for_model(source, market, chosen))
        payload = pack(source)
        built = {run: with_prosumers(unpack_built(payload), run) for run in runs}
        networks = {run: unsolved_copy(n) for run, n in built.items()}
        for n in networks.values():
            check_inputs(n, market.rules)
        record = {"model": model_hash(source.model)}
        return _Job(
            networks, market, record, lambda r: partial(solve_built, pack(built[r]), market)
        )

    networks = {run: with_prosumers(unsolved_copy(source), run) for run in runs}
    obstacle = next(filter(None, map(obstacle_to_windows, networks.values())), "")
    free, tie = "horizon" not in chosen["dispatch"], ""
    whole = replace(market, rules=replace(market.rules, horizon=0))
    if free and obstacle:
        market = whole
    for n in networks.values():
        check_inputs(n, market.rules)
        if market.margin:
            market.margin.check(n)
    n = networks[runs[-1]]
    if market.hook and window(n, market.rules)[0] < len(n.snapshots):
        tie = obstacle_in_hook(n, market)
    if free and (obstacle or tie):
        logger.warning("Solving all snapshots in one window. %s.", obstacle or tie)
        return _Job(networks, whole, {})
    return _Job(networks, market, {"hook_in_windows": tie} if tie else {})


def _require_rebuilt_by_hook(source: pypsa.Network, hook: UserHook) -> None:
    """Raise `InputError` unless the hook makes exactly the edits that the solved model has."""
    n, m = unsolved_copy(source), source.model
    with collected():
        rebuilt = n.optimize.create_model(
            model_snapshots(source),
            multi_investment_periods=n.has_periods,
            include_objective_constant="objective_constant" in m.variables,
        )
        Market(DispatchSettings(**_NO_RULES), hook)(n, model_snapshots(n))
    if (lost := edits(m, missing_from=rebuilt)) != []:
        what = f"holds {lost[0]}" if lost else "may hold constraints"
        raise InputError(
            f"The network's solved model {what}, which the hook does not add in the same way. "
            "Leave out the hook to solve that model as it is, or give n.copy(), which has no model."
        )


def _rules_for_model(
    n: pypsa.Network, market: Market, chosen: Mapping[str, Any]
) -> DispatchSettings:
    """Refuse the settings that need a new model, and return the rules that then hold."""
    rules = market.rules
    integers = len(n.model.integers) or len(n.model.binaries)
    needs_new = {
        "a rolling horizon": "horizon" in chosen["dispatch"]
        and window(n, rules)[0] < len(n.snapshots),
        f"{rules.commitment} commitment": integers
        and chosen["dispatch"].get("commitment", "integer") != "integer",
        "min_margin_mw": market.margin,
        "PyPSA's losses": rules.losses == "pypsa",
        "a run over all snapshots": len(model_snapshots(n)) < len(n.snapshots),
    }
    extras = edits(n.model)
    holds = f"holds {', '.join(extras[:3])}" if extras else "may hold constraints of yours"
    for what in (what for what, asked in needs_new.items() if asked):
        raise InputError(
            f"The network's model is already built and {holds}, which would be lost in the new "
            f"model that {what} needs. Give n.copy(), which has no model, and add your "
            "constraints in a hook, as extra_functionality."
        )
    logger.warning("Solving the network's own model, in one window. It %s.", holds)
    return replace(rules, horizon=0, commitment="integer")
