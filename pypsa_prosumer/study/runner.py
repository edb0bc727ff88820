"""Run the NEM study, or a user's own network, into a folder."""

from __future__ import annotations

import datetime as dt
import logging
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError, SolveError
from pypsa_prosumer.io.settings import as_list, check_choice, check_type, read_toml
from pypsa_prosumer.logs import quiet
from pypsa_prosumer.networks._nem14.assumptions import NO_TARIFF, Overrides, load_assumptions
from pypsa_prosumer.networks._nem14.network import nem14
from pypsa_prosumer.study.dispatch import Market
from pypsa_prosumer.study.margin import MarginSettings
from pypsa_prosumer.study.output_folder import OutputFolder, stored_growth_rule
from pypsa_prosumer.study.plan import Plan
from pypsa_prosumer.study.results import Study
from pypsa_prosumer.study.settings import (
    DispatchSettings,
    StabilitySettings,
    earlier_settings,
    resolve,
    section,
)
from pypsa_prosumer.study.steps import describe, run_steps
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, SCENARIOS, VPP, Run, plan_runs
from pypsa_prosumer.study.workers import start_workers

logger = logging.getLogger(__name__)

_Path = str | PathLike[str]
# The settings of `assess_stability` that come with a preset. A user's own win over them.
_STABILITY_OF_PRESET = {"nem": {"p_limits": True}}


def run_study(
    out: _Path,
    *,
    scenarios: str | Iterable[str] | None = None,
    storage_hours: float | Iterable[float] | None = None,
    tariffs: str | Iterable[str] | None = None,
    behaviours: str | Iterable[str] | None = None,
    import_slack_pu: float | Iterable[float] | None = None,
    start: str | dt.date | None = None,
    days: float | None = None,
    traces: _Path | None = None,
    read_options: Mapping[str, Any] | None = None,
    preset: str | None = None,
    assumptions: Overrides = None,
    dispatch: Mapping[str, Any] | None = None,
    stability: bool | Mapping[str, Any] | None = None,
    min_margin_mw: float | pd.Series | None = None,
    margin_price: float | None = None,
    comparison: bool | None = None,
    settings: _Path | None = None,
    redo_stability: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Study:
    """Dispatch scenarios of `networks.nem14`, assess their stability and write a report.

    Every combination of scenario, storage size, tariff, behaviour and slack is a run. Results
    are saved as they come, and a second call does only what is missing: it resumes, adds runs, or
    adds stability to an earlier dispatch.

    Parameters
    ----------
    out : path
        The folder for the results.
    scenarios : str or list of str, optional
        Any of "BAU", "ZP", "LP", "MP" and "HP". By default all.
    storage_hours : float or list of float, optional
        kWh of battery per kW of rooftop PV. By default 4.
    tariffs : str or list of str, optional
        The homes' retail tariff: "flat", "time_of_use", "free_midday", "spot", or one that the
        assumptions define. "vpp" is a virtual power plant, which is the behaviour "central" on
        the default tariff. The default is "time_of_use" with the preset "nem", and else "none".
    behaviours : str or list of str, optional
        "self_consumption" (the default), "greedy", "central" or "price_taking". Price-takers pay
        the nodal prices of the same scenario without batteries, which is therefore run too.
    import_slack_pu : float or list of float, optional
        Share by which the operator may worsen the aggregators' optimum. By default 0.
    start, days, traces, read_options, preset, assumptions : optional
        As for `networks.nem14`. By default a whole synthetic year.
    dispatch : mapping, optional
        The market's rules, such as ``{"commitment": "relaxed"}``. By default the paper's.
    stability : bool or mapping, optional
        False to dispatch only, or settings such as ``{"more_patterns": []}``. With the preset
        "nem", `p_limits` is True by default.
    min_margin_mw : float or pandas.Series, optional
        Dispatch so that every snapshot keeps this voltage stability margin, as `stability`
        defines it for its first pattern. See `optimize_with_rolling_horizon`.
    margin_price : float, optional
        The most that is paid for one MW of that margin for an hour.
    comparison : bool, optional
        Whether to dispatch four days with each storage size and with price-takers, for the
        report's figures. By default True.
    settings : path, optional
        A TOML file with any of the parameters above but `out`. Arguments win over it.
    redo_stability : bool
        Discard these runs' stability results and assess them again, keeping their dispatch.
    workers : int, optional
        Local processes. By default one for each core; with 1, everything runs in this process.
    scheduler : str, optional
        Address of a Dask scheduler whose workers to use instead.
    progress : bool
        Show a progress bar.

    Returns
    -------
    Study
        The folder, opened.

    Raises
    ------
    InputError
        If a setting is wrong or differs from those of results in the folder, or if one of those
        results is damaged. The folder is then left as it was.
    SolveError
        If a run failed. The others have been finished and reported: see `open_study`.
    """
    inputs = [Path(path) for path in (settings, assumptions) if isinstance(path, str | PathLike)]
    if isinstance(assumptions, str | PathLike):
        assumptions = read_toml(Path(assumptions))
    given = {
        "scenarios": scenarios,
        "storage_hours": storage_hours,
        "tariffs": tariffs,
        "behaviours": behaviours,
        "import_slack_pu": import_slack_pu,
        "start": start,
        "days": days,
        "traces": traces,
        "read_options": read_options,
        "preset": preset,
        "assumptions": assumptions,
        "dispatch": dispatch,
        "stability": stability,
        "min_margin_mw": min_margin_mw,
        "margin_price": margin_price,
        "comparison": comparison,
    }
    defaults = {"scenarios": SCENARIOS, "storage_hours": 4, "comparison": True}
    tables: dict[str, Any] = {"assumptions": {}, "dispatch": {}, "stability": {}}
    chosen = resolve(settings, dict.fromkeys(given) | defaults | tables, given)
    assumed = load_assumptions(chosen["assumptions"], preset=chosen["preset"])
    # These two vary from run to run, so the assumptions give only their defaults.
    behaviour, slack = (assumed["prosumers"].pop(key) for key in ("behaviour", "import_slack_pu"))
    runs = plan_runs(
        chosen["scenarios"],
        chosen["storage_hours"],
        behaviour if chosen["behaviours"] is None else chosen["behaviours"],
        slack if chosen["import_slack_pu"] is None else chosen["import_slack_pu"],
        _tariff_names(chosen["tariffs"], assumed),
    )
    of_preset = _STABILITY_OF_PRESET.get(chosen["preset"], {})
    rules, assessment, margin = read_stages(chosen, Path(out), redo_stability, of_preset)

    @cache
    def build(run: Run) -> pypsa.Network:
        own = "self_consumption" if run.behaviour == "price_taking" else run.behaviour
        homes = assumed["prosumers"] | {"behaviour": own, "import_slack_pu": run.import_slack_pu}
        n = nem14(
            run.scenario,
            storage_hours=run.storage_hours or 0,
            tariff=NO_TARIFF if run.behaviour == "price_taking" else run.tariff,
            assumptions=assumed | {"prosumers": homes},
            **{key: chosen[key] for key in ("traces", "start", "days", "read_options", "preset")},
        )
        n.name = f"nem14 {run.name}" + " (synthetic traces)" * n.meta["synthetic"]
        return n

    with quiet():
        n = _any_network(build, runs)
        if margin:
            margin.check(n)
    market, grid = _split_assumptions(assumed)
    recorded = {
        "network": "nem14",
        "start": str(n.snapshots[0]),
        "days": len(n.snapshots) / 24,
        **{key: n.meta[key] for key in ("synthetic", "trace_hashes", "read_options")},
        **({"preset": chosen["preset"]} if chosen["preset"] else {}),
        "assumptions": market,
        "dispatch": asdict(rules),
        **({"margin": margin.record | {"assumptions": grid}} if margin else {}),
        "stability": assessment and asdict(assessment) | {"assumptions": grid},
    }
    # The defaults of newer assumptions leave the networks of earlier releases as they were.
    earlier = earlier_settings() | {"assumptions": load_assumptions()}
    inputs += [] if chosen["traces"] is None else [Path(chosen["traces"])]
    return execute(
        Plan(Path(out), build, Market(rules, margin=margin), assessment),
        OutputFolder(Path(out), recorded, runs, inputs, redo_stability, earlier),
        comparison=chosen["comparison"],
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )


def read_stages(
    chosen: Mapping[str, Any], out: Path, redo_stability: bool, defaults: Mapping[str, Any]
) -> tuple[DispatchSettings, StabilitySettings | None, MarginSettings | None]:
    """Return the checked settings of the dispatch, of stability and of the margin to keep.

    `defaults` are those of stability. They also define the margin if stability is switched off.
    """
    rules = section(DispatchSettings, chosen["dispatch"])
    assessed, kept = chosen["stability"] is not False, chosen["min_margin_mw"] is not None
    if not kept and chosen["margin_price"] is not None:
        raise InputError("margin_price has no effect without min_margin_mw. Give both.")
    if not (assessed or kept):
        return rules, None, None
    given = {} if isinstance(chosen["stability"], bool) else chosen["stability"]
    check_type("stability", given, Mapping, "a table of settings")
    stability = section(StabilitySettings, {**defaults, **given})
    if "grow" not in given and stored_growth_rule(out, redo_stability) == "net":
        logger.warning(
            "The margins in %s grow rooftop PV with the load (grow='net'), as they did before "
            "release 0.3.0, so new ones in this folder will too. For the present rule, %s.",
            out,
            "use another folder" if kept else "add --redo-stability (redo_stability=True)",
        )
        stability = replace(stability, grow="net")
    margin = MarginSettings.read(chosen, stability) if kept else None
    return rules, stability if assessed else None, margin


def _tariff_names(given: Any, assumptions: Mapping[str, Any]) -> list[str | None]:
    """Return the checked names of the tariffs, with None for that of the assumptions."""
    if given is None:
        return [None]
    known, default = (*assumptions["tariffs"], VPP, NO_TARIFF), assumptions["prosumers"]["tariff"]
    names = [check_choice("tariff", str(name).replace("-", "_"), known) for name in as_list(given)]
    return [None if name == default else name for name in names]


def _any_network(build: Callable[[Run], pypsa.Network], runs: list[Run]) -> pypsa.Network:
    """Return the first network that can be built. Runs whose own cannot will fail later."""
    errors = []
    for run in runs:
        try:
            return build(run)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _split_assumptions(assumed: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the assumptions that the dispatch uses, and those that only the AC flow uses."""
    market = {**assumed, "network": dict(assumed["network"])}
    grid = {key: market.pop(key) for key in ("voltage", "svc")}
    return market, grid | {"network": {"charging": market["network"].pop("charging")}}


def execute(
    plan: Plan,
    output: OutputFolder,
    *,
    comparison: bool,
    workers: int | None,
    scheduler: str | None,
    progress: bool,
) -> Study:
    """Run a plan's steps in the folder, write the report and return the opened study."""
    if not isinstance(comparison, bool):
        raise InputError(f"comparison is {comparison!r}. Give true or false.")
    output.check()
    with quiet(), start_workers(workers, scheduler) as pool, output.lock():
        study = Study(output.folder)
        if study.settings["synthetic"]:
            logger.warning("The traces are synthetic, not those of a real year.")
        steps = plan.steps(output.runs, comparison)
        failures = run_steps(steps, pool, progress, study.write_summary)
        report = study.write_report()
    failures.pop(output.folder / folder.COMPARISON, None)  # The report only lacks a figure.
    if failures:
        first = next(iter(failures.values()))
        if study.runs == [OWN_NETWORK] and isinstance(first, InputError | SolveError):
            saved = (output.folder / OWN_NETWORK / folder.NETWORK).exists()
            kind = InputError if isinstance(first, InputError) else SolveError
            raise kind(f"{first}" + f" The dispatch is in {report}." * saved) from first
        what = " ".join(
            f"{home.name} failed: {describe(error).rstrip('.')}."
            for home, error in failures.items()
        )
        raise SolveError(f"{what} All else is in {report}.") from first
    return study
