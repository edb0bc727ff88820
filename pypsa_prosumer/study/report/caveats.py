"""The caveats: what a reader must know before relying on a study's results."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pypsa_prosumer import __version__
from pypsa_prosumer.study.report.formatting import listed
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import OWN_NETWORK
from pypsa_prosumer.study.stored.summary import growth_rule

_NOTICEABLE_MWH = 1e-3
_AGREEMENT_PU = 1e-5
_WIDE_GAP = 0.02


def caveats(out: Path, manifest: Mapping[str, Any], summary: pd.DataFrame) -> list[str]:
    """Return the caveats, each a sentence or two, with the most serious first."""
    settings, notes = manifest["settings"], []
    if settings["synthetic"]:
        notes.append(
            "The traces are synthetic: they describe no real year. For the real one, run "
            "`pypsa-prosumer fetch-traces DIR` and give DIR as --traces."
        )
    notes += [f"{run} failed: {error}" for run, error in summary["error"].dropna().items()]
    if error := folder.read_note(out / folder.COMPARISON / folder.ERROR):
        notes.append(f"A run for the figures of storage sizes and price-takers failed: {error}")
    if unfinished := list(summary.index[summary["status"] == "unfinished"]):
        notes.append(f"Not finished: {', '.join(unfinished)}. The same command resumes.")
    if "cost" in summary:
        dispatched = summary[summary["cost"].notna()]
        notes += _of_dispatch(out, settings, dispatched)
        notes += _of_stability(out, manifest, dispatched)
    notes += _of_versions(manifest["versions"])
    return list(dict.fromkeys(notes))  # Both stages may give the same warning.


def _of_versions(versions: list[dict[str, str]]) -> Iterator[str]:
    used = pd.DataFrame(versions).fillna("missing")
    if mixed := [f"{k} {listed(used[k].unique())}" for k in used if used[k].nunique() > 1]:
        yield f"Different package versions have written to this folder: {'; '.join(mixed)}."
    if earlier := sorted(set(used.get("pypsa-prosumer", [])) - {__version__}):
        yield (
            f"Results were computed by pypsa-prosumer {listed(earlier)}, and are reported here by "
            f"{__version__}. The manual's page on upgrading lists the results that were corrected."
        )


def _by_run(values: pd.Series, unit: str) -> str:
    """Return a text such as "3 h in ZP, 1 h in LP-4h"."""
    return ", ".join(
        f"{v:{',.0f' if v >= 100 else '.3g'}} {unit}" + ("" if run == OWN_NETWORK else f" in {run}")
        for run, v in values.items()
    )


def _of_dispatch(out: Path, settings: Mapping[str, Any], summary: pd.DataFrame) -> Iterator[str]:
    rules = settings["dispatch"]
    behind_meters = summary[["prosumer_import_mwh", "rooftop_pv_mwh"]]
    if settings["network"] == OWN_NETWORK and not behind_meters.any(axis=None):
        yield "The network has no prosumers. Add a table of them with --prosumers."
    shed, short = (
        summary.loc[summary[column] > _NOTICEABLE_MWH, column]
        for column in ("load_shed_mwh", "reserve_shortfall_mwh")
    )
    yield f"Load was shed: {_by_run(shed, 'MWh')}." if len(shed) else "No load was shed."
    yield from _of_kept_margin(summary)
    if settings.get("solved"):
        yield "The dispatch is taken as it was given. How it was solved is not known here."
        yield from _warnings(out, summary.index, folder.WINDOWS)
        return
    if len(short):
        yield f"Spinning reserve fell short: {_by_run(short, 'MWh')}."
    elif rules["reserve_share"]:
        yield "Spinning reserve never fell short."
    elif not (settings.get("hook") or settings.get("model")):
        yield "No spinning reserve was asked for."

    if rules["commitment"] == "relaxed":
        yield "Commitment is relaxed: parts of units run, so costs are too low."
    elif summary["max_gap"].max() > 1e-9:
        mean, most = summary["mean_gap"].mean(), summary["max_gap"].max()
        wide = rules["commitment"] == "rounded" and mean > _WIDE_GAP
        advice = " --commitment integer may narrow it." if wide else ""
        yield (
            f"Unit commitment is approximate ({rules['commitment']}). The cost has a gap to the "
            f"lower bound of {mean:.2%} on average and {most:.2%} at most, so smaller differences "
            f"in cost mean little.{advice}"
        )
    elif summary["max_gap"].notna().all():
        yield "There is no commitment gap: every window was solved to its optimum."
    if not rules["horizon"]:
        yield "All snapshots were solved in one window, with perfect foresight."
    if own := [part for part in ("model", "hook") if settings.get(part)]:
        yield f"The dispatch holds the constraints of your own {' and '.join(own)}."
    if tie := settings.get("hook_in_windows"):
        yield f"{tie}, and was applied to each window by itself. For all at once, set horizon to 0."

    yield from _warnings(out, summary.index, folder.WINDOWS)


def _of_kept_margin(summary: pd.DataFrame) -> Iterator[str]:
    if "hours_short_of_margin" not in summary:
        return
    short = summary[summary["hours_short_of_margin"] > 0]
    if len(short):
        hours = _by_run(short["hours_short_of_margin"], "h")
        most = short["max_margin_shortfall_mw"].max()
        yield (
            f"The margin fell short of its target for {hours}, by up to {most:,.0f} MW. "
            f"{folder.MARGIN} lists the snapshots. Raise --margin-price, or lower the target."
        )


def _warnings(out: Path, runs: Iterable[str], file: str) -> Iterator[str]:
    """Yield each run's first warning. Those that differ only in their numbers are merged."""
    kinds: dict[str, dict[str, list[str]]] = {}
    for run in runs:
        column = folder.read_table(out / run / file).get("warning", pd.Series())
        if said := list(dict.fromkeys(column[column.notna() & (column != "")])):
            kinds.setdefault(re.sub(r"\d+", "", said[0]), {})[run] = said
    for by_run in kinds.values():
        text, *later = next(iter(by_run.values()))
        same = [run for run, said in by_run.items() if said[0] == text]
        where = "" if same == [OWN_NETWORK] else f"{', '.join(same)}: "
        note = where + text + " That is for one block of days." * bool(later)
        if more := [run for run, said in by_run.items() if said != [text]]:
            of = "" if more == [OWN_NETWORK] else f" of {listed(more)}"
            note += f" More warnings are in {file}{of}."
        yield note


def _of_stability(out: Path, manifest: Mapping[str, Any], summary: pd.DataFrame) -> Iterator[str]:
    assessed = [run for run in summary.index if (out / run / folder.STABILITY).exists()]
    others = summary.index.drop(assessed)
    reasons = {run: folder.read_note(out / run / folder.NO_STABILITY) for run in others}
    for reason in dict.fromkeys(filter(None, reasons.values())):
        yield f"Voltage stability was left out. {reason}"
    if missing := [run for run in others if not reasons[run]]:
        which = f" for {', '.join(missing)}" if assessed else ""
        yield f"The AC flow and voltage stability have not been assessed{which}."
    if not assessed:
        return

    if manifest["settings"]["stability"]["contingencies"] == "none":
        yield "Margins are those of the intact network: no outage was considered."
    tables = {run: folder.read_table(out / run / folder.STABILITY) for run in assessed}
    if growth_rule(manifest["settings"]["stability"]) == "net":
        yield (
            "The margins follow the rule of releases before 0.3.0, in which rooftop PV and "
            "batteries grow along with demand. That understates the margin where roofs have PV. "
            "To let only demand grow, repeat the study with `--redo-stability`, or in a new folder "
            "if it kept a margin. Its settings must not set `grow`."
        )
    yield from _of_options(manifest["settings"]["stability"])
    for column, what in (
        ("hours_without_solution", "The means leave out the hours with no AC solution"),
        ("hours_without_margin", _no_margin(manifest["settings"]["stability"])),
    ):
        if len(hours := summary.loc[summary[column] > 0, column]):
            yield f"{what}: {_by_run(hours, 'h')}."
    yield from _of_unsolved(tables.values())
    if (summary["hours_without_solution"] == summary["hours"]).any():
        yield (
            "No snapshot has an AC solution. Check v_nom, the impedances and the reactive limits, "
            "which a dispatch does not test."
        )
    yield from _warnings(out, assessed, folder.STABILITY)
    stalled = pd.Series(
        {
            run: table.filter(regex="^stop_reason").eq("stalled").any(axis=1).sum()
            for run, table in tables.items()
        }
    )
    if stalled.any():
        where = _by_run(stalled[stalled > 0], "of the snapshots")
        yield f"The margin is a lower bound where the continuation stalled: {where}."
    yield _of_pandapower([out / run / folder.CROSS_CHECK for run in assessed], manifest)


def _of_unsolved(tables: Iterable[pd.DataFrame]) -> Iterator[str]:
    rows = pd.concat(table[~table["converged"]] for table in tables)
    if "solvable_share" in rows and rows["solvable_share"].notna().any():
        worst = rows.iloc[rows["solvable_share"].argmin()]
        where = f", and fails at bus {worst['collapse_bus']}" if worst["collapse_bus"] else ""
        yield (
            f"The worst hour with no AC solution has one up to {worst['solvable_share']:.1%} of "
            f"its load{where}."
        )


def _no_margin(options: Mapping[str, Any]) -> str:
    limits = " or a limit is already passed" * bool(_limits(options))
    return f"The margin is 0 where an outage leaves no AC solution{limits}"


def _limits(options: Mapping[str, Any]) -> list[str]:
    stops = [f"a bus falls to {options['v_min']:g} pu"] if options.get("v_min") else []
    stops += [f"a bus rises to {options['v_max']:g} pu"] if options.get("v_max") else []
    stops += ["a branch reaches its rating"] * bool(options.get("s_limits"))
    return stops + ["the running units have no capacity left"] * bool(options.get("p_limits"))


def _of_options(options: Mapping[str, Any]) -> Iterator[str]:
    if stops := _limits(options):
        yield f"A margin also ends where {' or '.join(stops)}."
    if options.get("volt_var"):
        yield "Rooftop inverters support the voltage, and are taken to see that of their bus."
    left_out = [f"branches below {options['min_kv']:g} kV"] if options.get("min_kv") else []
    if left_out := left_out + options.get("exclude", []):
        yield f"No outage was tried of {', '.join(left_out)}."


def _of_pandapower(paths: list[Path], manifest: Mapping[str, Any]) -> str:
    tables = [folder.read_table(path) for path in paths if path.exists()]
    if not tables:
        absent = all(versions["pandapower"] == "missing" for versions in manifest["versions"])
        return (
            f"pandapower {'is not installed' if absent else 'has not run'}, so the export to it, "
            "its check of the AC flow and the PV curves were left out. Margins and eigenvalues "
            "do not need it."
        )
    checked = pd.concat(tables)
    solved = checked["converged"].sum()
    text = f"As a check, pandapower solved {solved} of {len(checked)} sampled snapshots"
    if pd.isna(deviation := checked["deviation_pu"].max()):
        return f"{text}."
    verdict = "agree to" if deviation < _AGREEMENT_PU else "DIFFER from ours by up to"
    return f"{text}, and its voltages {verdict} {deviation:.0e} pu."
