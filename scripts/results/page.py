"""Fill page.md.jinja from the tables of figures."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

import answers
import jinja2
import pandas as pd
import runs as studies
import weeks as samples
from answers import CLAIMS, EIGENVALUE, LEAST, MARGIN, PEAK, SA_VIC, UNSOLVED, YEAR, verdict


class Measure(NamedTuple):
    """How the page shows a column."""

    label: str
    unit: float = 1
    digits: int = 0


MEASURES = {
    "cost": Measure("system cost, M$", 1e6),
    "penalties": Measure("of which penalties, M$", 1e6, 1),
    "load_shed_mwh": Measure("load shed, MWh"),
    "farm_share": Measure("wind and solar farms, % of demand", 0.01, 1),
    "gas_mwh": Measure("gas, GWh", 1e3),
    "supply_mwh:hydro": Measure("hydro, GWh", 1e3),
    "rooftop_curtailment_mwh": Measure("rooftop PV curtailed, GWh", 1e3),
    "prosumer_import_mwh": Measure("prosumers' import, GWh", 1e3),
    "battery_cycles": Measure("battery cycles"),
    PEAK: Measure("peak, GW", 1e3, 1),
    LEAST: Measure("minimum demand, GW", 1e3, 1),
    "daily_swing_mw": Measure("daily swing, GW", 1e3, 1),
    "mean_gap": Measure("mean commitment gap, %", 0.01, 1),
    MARGIN: Measure("mean margin, GW", 1e3, 1),
    SA_VIC: Measure("mean margin SA/VIC, GW", 1e3, 1),
    "volt_var_margin_mw": Measure("mean margin with volt-var, GW", 1e3, 1),
    EIGENVALUE: Measure("mean smallest eigenvalue", 1, 1),
    "weakest_buses": Measure("weakest buses"),
    UNSOLVED: Measure("hours with no AC solution"),
    "hours_without_margin": Measure("hours with none after some outage"),
    "binding_outage": Measure("outage that binds most often"),
    "running_mw": Measure("synchronous plant running, GW", 1e3, 1),
    "vic_to_nsw_mw": Measure("flow from VIC to NSW, GW", 1e3, 1),
}
# Riaz et al., arXiv:1605.05833, for BAU, ZP, LP, MP and HP.
PUBLISHED = {
    MARGIN: [7.8, 2.5, 4.3, 5.9, 7.1],
    SA_VIC: [2.2, 0.8, 1.1, 1.5, 1.7],
    EIGENVALUE: [49.5, 42.3, 44.8, 45.6, 48.4],
    "weakest_buses": ["506, 306, 308", *["506, 505, 410"] * 2, "505, 506, 410", "505, 410, 408"],
    UNSOLVED: [0, 175, 37, 12, 0],
}
# The start of a folder's name, and a run in it.
BEHAVIOURS = {
    "no batteries": ("", "HP-0h"),
    "greedy": ("", "HP-4h-greedy"),
    "self-consumption, 2 h of storage": ("", "HP-2h"),
    "self-consumption": ("", "HP-4h"),
    f"the same with a slack of {studies.SLACK:.0%}": ("", f"HP-4h-slack{studies.SLACK:g}"),
    "central": ("", "HP-4h-central"),
    "price-taking": ("", "HP-4h-price_taking"),
    "no batteries, with export": ("export-", "HP-0h"),
    "self-consumption, with export": ("export-", "HP-4h"),
}


def shown(value: float | str, column: str, more_digits: int = 0) -> str:
    if isinstance(value, str) or pd.isna(value):
        return value if isinstance(value, str) else "–"
    _, unit, digits = MEASURES[column]
    return f"{value / unit:z,.{digits + more_digits}f}".replace("-", "−")


def markdown(head: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    lines = [list(map(str, line)) for line in (head, *rows)]
    first, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(lines[0]) + "|", *rest])


class Tables:
    """The page's tables, in Markdown."""

    def __init__(self, runs: pd.DataFrame, weeks: pd.DataFrame) -> None:
        self.runs, self.weeks = runs, weeks
        self.joined, self.spreads = answers.over_weeks(weeks), answers.spreads(weeks)
        self.noise, self.costs = self.spreads.max(), answers.margin_costs(weeks)

    def year(self, preset: str, *columns: str) -> str:
        """A row for each measure. For `paper`, the published figures stand beneath ours."""
        rows, table = [], self.runs.loc[preset].loc[list(YEAR.values())]
        for column in columns:
            rows.append([MEASURES[column].label, *(shown(v, column) for v in table[column])])
            if preset == "paper" and column in PUBLISHED:
                rows.append(["*Riaz et al.*", *(f"*{value}*" for value in PUBLISHED[column]), ""])
        return markdown(["", *YEAR], rows)

    def findings(self) -> str:
        """Each finding of the paper, with its verdict under each preset."""
        rows = []
        for text, column, *pair, direction in CLAIMS:
            values = [self.runs.loc[preset].loc[pair, column] for preset in studies.PRESETS]
            cells = [self._judged(*found, column, direction) for found in values]
            names = (next(k for k, run in YEAR.items() if run == wanted) for wanted in pair)
            what = f"{MEASURES[column].label}: {' → '.join(names)}"
            rows.append([text, what, *cells, shown(self.noise[column], column)])
        for text, run, direction in (
            ("Price-taking batteries make new peaks", "HP-4h-price_taking", 1),
            ("Price-anticipating ones do not", "HP-4h", -1),
        ):
            values = [answers.peaks(self.runs, preset, run) for preset in studies.PRESETS]
            cells = [self._judged(*found, PEAK, direction) for found in values]
            what = "peak of two weeks of HP, GW: no batteries → these"
            rows.append([text, what, *cells, shown(self.noise[PEAK], PEAK)])
        cells = []
        for preset in studies.PRESETS:
            weakest = self.runs.loc[preset].weakest_buses[list(YEAR.values())[:5]]
            count = weakest.str.startswith("5").sum()
            cells.append(f"**{verdict(count - 2.5, 0)}**: {count} of 5")
        rows.append(["The weakest bus is in SA", "scenarios in which it is", *cells, ""])
        return markdown(["the paper finds", "measure", "`homes`", "`paper`", "noise"], rows)

    def _judged(self, before: float, after: float, column: str, direction: int) -> str:
        word = verdict(direction * (after - before), self.noise[column])
        return f"**{word}**: {shown(before, column)} → {shown(after, column)}"

    def margin_costs(self) -> str:
        """What each target adds, in money and as a share of the cost without one."""
        rows = []
        kinds = [(name, "base") for name in samples.SCENARIOS]
        for kind in [*kinds, ("HP", samples.VOLT_VAR), ("HP", samples.STORES)]:
            free, added = self.joined.loc[(*kind, 0, 0)], self.costs.loc[kind].drop(0)
            cells = [f"{shown(v, 'cost')} ({v / free.cost:z.1%})" for v in added]
            name = kind[0] if kind[1] == "base" else " with ".join(kind)
            rows.append([name, shown(free[MARGIN], MARGIN), *cells])
        targets = (f"{target} GW" for target in samples.TARGETS_GW)
        return markdown(["", "mean margin with no target, GW", *targets], rows)

    def spread(self, *columns: str) -> str:
        """The noise in each measure, by scenario."""
        kinds = {name: (name, "base") for name in samples.SCENARIOS}
        table = self.spreads.loc[[*kinds.values(), ("HP", samples.PAPER)]]
        rows = [[MEASURES[c].label, *(shown(v, c) for v in table[c])] for c in columns]
        rows.append(["dispatches within the gap", *table.dispatches])
        return markdown(["", *kinds, "HP, `paper`"], rows)

    def assumptions(self) -> str:
        """The mean margin under other assumptions."""
        names = ["BAU", "ZP", "HP"]
        rows = [
            [
                "as in the study" if variant == "base" else variant,
                *(shown(self.joined[MARGIN][name, variant, 0, 0], MARGIN) for name in names),
            ]
            for variant in ("base", *samples.ASSUMPTIONS)
        ]
        return markdown([MEASURES[MARGIN].label, *names], rows)

    def behaviour(self, label: str) -> pd.DataFrame:
        """One way to run HP's batteries, with a row for each week."""
        prefix, run = BEHAVIOURS[label]
        return self.runs.loc[[(prefix + season, run) for season in studies.SEASONS]]

    def behaviours(self, *columns: str) -> str:
        """Each way to run HP's batteries, in both weeks."""

        def cell(label: str, column: str) -> str:
            values = self.behaviour(label)[column]
            return " / ".join(shown(v, column, column == "cost") for v in values)

        rows = [[label, *(cell(label, c) for c in columns)] for label in BEHAVIOURS]
        return markdown(["", *(MEASURES[column].label for column in columns)], rows)


def holds(condition: bool, words: str) -> str:
    """Return `words`, unless the figures no longer bear them out."""
    if not condition:
        raise SystemExit(f"The results no longer show {words!r}. Rewrite that in page.md.jinja.")
    return words


def render(folder: Path) -> str:
    """Return the page for the tables summary.csv and weeks.csv in `folder`."""
    runs = pd.read_csv(folder / "summary.csv", index_col=[0, 1])
    weeks = pd.read_csv(folder / "weeks.csv", index_col=list(samples.Case._fields))
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters |= {
        "gw": lambda mw: shown(mw, MARGIN),
        "millions": lambda cost: shown(cost, "cost"),
        "gwh": lambda mwh: shown(mwh, "gas_mwh"),
        "whole": lambda value: f"{value:,.0f}",
        "share": lambda value, digits=0: f"{value:.{digits}%}",
    }
    return environment.get_template("page.md.jinja").render(
        t=Tables(runs, weeks), holds=holds, samples=samples, **vars(answers)
    )
