"""The report's opening, which says in plain words what was studied."""

from __future__ import annotations

from collections.abc import Iterator

from pypsa_prosumer.networks._nem14.description import describe_tariff
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.formatting import amount, counted, listed, moment
from pypsa_prosumer.study.report.names import regions
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run

_SCENARIOS = {
    "BAU": "business as usual, with no wind or solar farms and no rooftop PV",
    "ZP": "wind and solar farms in place of some coal, with no rooftop PV",
    "LP": "wind and solar farms in place of some coal, with low uptake of rooftop PV",
    "MP": "wind and solar farms in place of some coal, with medium uptake of rooftop PV",
    "HP": "wind and solar farms in place of some coal, with high uptake of rooftop PV",
}
_BEHAVIOURS = {
    "greedy": "Their batteries charge from spare PV and discharge as soon as they can.",
    "central": "The system operator runs their batteries.",
    "price_taking": "They minimise their bills at the prices of the run without batteries.",
}
_OUTAGES = {
    "n-1": "after the worst loss of one line or transformer (N-1)",
    "generators": "after the worst loss of one generating unit",
    "all": "after the worst loss of one line, transformer or generating unit",
    "none": "with every branch in service",
}
_MOST_RUNS = 10


def overview(contents: FolderContents) -> list[tuple[str, str]]:
    """Return a heading and a paragraph for each part of what was studied."""
    if not contents.runs:
        return []
    runs = [(_heading(contents, run), _run(contents, run)) for run in contents.runs]
    if len(runs) > _MOST_RUNS:
        rest = listed(run.name for run in contents.runs[_MOST_RUNS:])
        runs = [*runs[:_MOST_RUNS], ("More runs", f"The tables also have {rest}.")]
    description = contents.network.meta.get("description", [])
    if not isinstance(description, list):  # An own network's meta may hold anything.
        description = [description]
    # nem14 ends its description with its tariff, which each run's own paragraph gives.
    description = [k for k in description if not any(str(k) in text for _, text in runs)]
    parts = [
        ("Network", _network(contents)),
        ("Period", _period(contents)),
        *runs,
        ("Assumptions", " ".join(map(str, description))),
        ("Margin", " ".join(_margin(contents))),
        ("Money", _money(contents)),
    ]
    return [(heading, text) for heading, text in parts if text]


def _network(contents: FolderContents) -> str:
    n = contents.network
    size = counted(len(n.c.buses.static), "bus", "buses")
    if 0 < len(names := sorted(set(regions(n)) - {""})) <= 8:
        size += f" in {listed(names)}"
    if contents.own:
        branches = sum(len(n.c[kind].static) for kind in ("Line", "Transformer", "Link"))
        return f"A PyPSA network of {size}, with {counted(branches, 'branch', 'branches')}."
    text = (
        f"A reduced model of Australia's National Electricity Market (NEM), with {size}. Its "
        "buses are not real substations, and Tasmania is left out."
    )
    factor = contents.settings["assumptions"]["network"]["reinforcement"]
    if factor != 1:
        text += (
            f" The published network is reinforced by a factor of {factor:g} to carry this "
            "demand, so its flows and margins are not those of the real grid."
        )
    return text


def _period(contents: FolderContents) -> str:
    snapshots = contents.snapshots
    ends = " to ".join(dict.fromkeys(moment(snapshots[k]) for k in (0, -1)))
    count = counted(len(snapshots), "snapshot")
    length = count if contents.duration == count else f"{contents.duration}, in {count}"
    return f"{length}: {ends}{'' if contents.own else ', in NEM time (UTC+10)'}."


def _heading(contents: FolderContents, run: Run) -> str:
    if contents.own:
        return f"Run {run.name}" if len(contents.runs) > 1 else "Homes"
    return f"Scenario {run.name}"


def _run(contents: FolderContents, run: Run) -> str:
    row, sentences = contents.dispatched.loc[run.name], []
    first = next(other for other in contents.runs if other.scenario == run.scenario)
    if run.scenario in _SCENARIOS and run == first:
        sentences.append(f"{run.scenario} stands for {_SCENARIOS[run.scenario]}.")
        plant = contents.tables(folder.CAPACITY)[run.name]
        kinds = {"coal": "coal", "gas": "CGT", "hydro": "hydro", "wind": "wind", "solar": "solar"}
        sizes = {
            kind: plant.loc[plant["carrier"].str.contains(part), "capacity"].sum()
            for kind, part in kinds.items()
        }
        owned = [f"{amount(size, 'MW')} of {kind}" for kind, size in sizes.items() if size]
        sentences += [f"The system has {listed(owned)}."] if owned else []
    if run.name not in contents.with_prosumers:
        return " ".join(sentences) or "There are no prosumers."
    share = row["prosumer_demand_mwh"] / row["demand_mwh"] if row["demand_mwh"] else 0.0
    pv, batteries = (
        f"{amount(row[size], unit)} of" if row[size] else "no"
        for size, unit in (("rooftop_pv_mw", "MW"), ("battery_mwh", "MWh"))
    )
    homes = "Prosumers"
    if run.name == contents.with_prosumers[0]:
        homes += ", the homes that are modelled behind their meters,"
    sentences.append(
        f"{homes} use {share:.1%} of the electricity. They have {pv} rooftop PV and {batteries} "
        "batteries."
    )
    if not contents.own and (tariff := run.tariff_in(contents.settings["assumptions"])):
        sentences.append(describe_tariff(tariff, contents.settings["assumptions"]))
    if not contents.own and row["battery_mwh"]:
        aim = "bills" if run.name in contents.bills else "import from the grid"
        sentences.append(_BEHAVIOURS.get(run.behaviour, f"They minimise their own {aim}."))
    if run.import_slack_pu:
        sentences.append(f"The market may worsen that optimum by {100 * run.import_slack_pu:g}%.")
    return " ".join(sentences)


def _margin(contents: FolderContents) -> Iterator[str]:
    if not contents.tables(folder.STABILITY):
        return
    options = contents.settings["stability"]
    limits = ("v_min", "v_max", "p_limits", "s_limits")
    end = " or a limit is reached" if any(options.get(key) for key in limits) else ""
    yield (
        "The loadability margin is the demand that could be added in a snapshot before the "
        f"voltage collapses{end}. It is measured {_OUTAGES[options['contingencies']]}."
    )
    for pattern in (options["pattern"], *options["more_patterns"]):
        if "/" in pattern:
            source, _, sink = pattern.partition("/")
            yield f"For “{pattern}”, demand grows only in {sink}, and is supplied from {source}."


def _money(contents: FolderContents) -> str:
    if contents.currency == "AUD":
        currency = "Australian dollars (AUD)"
    else:
        currency = contents.currency or "the currency of the network's own costs"
    text = f"Amounts are in {currency}. Costs and bills are totals over {contents.duration}."
    if contents.snapshots.nlevels > 1:
        text += " System cost is weighted by investment period, as in PyPSA's objective."
    return text
