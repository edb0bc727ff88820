"""Fill page.md.jinja from the table of weeks."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
import weeks
from answers import Kind, Sample, kind
from weeks import NO_BATTERIES, NO_LIMITS, TARGET_GW, TARIFFS


class Measure(NamedTuple):
    """How the page shows a column."""

    label: str
    unit: float = 1
    digits: int = 0


MARGIN, COLLAPSE = "margin_mw", "margin_mw:unlimited"
MEASURES = {
    "cost": Measure("system cost, M$ a year", 1e6),
    "gas_mwh": Measure("gas, GWh a year", 1e3),
    "peak_mw": Measure("weekly peak, GW", 1e3, 1),
    "minimum_mw": Measure("weekly minimum demand, GW", 1e3, 1),
    "swing_mw": Measure("daily swing of demand, GW", 1e3, 1),
    "median_price": Measure("median price, $/MWh", 1, 1),
    "mean_price": Measure("mean price, $/MWh"),
    "running_mw": Measure("coal, gas and hydro running, GW", 1e3, 1),
    MARGIN: Measure("mean margin, GW", 1e3, 1),
    "least_margin_mw": Measure("weekly least margin, GW", 1e3, 1),
    COLLAPSE: Measure("mean margin to collapse, GW", 1e3, 1),
    "margin_mw:unity": Measure("the same, farms at unity power factor", 1e3, 1),
    "margin_mw:volt_var": Measure("the same, with volt-var", 1e3, 1),
    "margin_mw:SA/VIC": Measure("mean margin for demand in VIC supplied from SA, GW", 1e3, 2),
    "min_eigenvalue": Measure("smallest eigenvalue"),
    "hours_unsolved": Measure("hours a week with no AC solution"),
    "bill:mean": Measure("bill of the average home, $ a year"),
    **{f"bill:{k}": Measure(f"of a {k} home") for k in ("small", "medium", "large")},
    "bill:without": Measure("of the average home without PV or battery"),
}
BAU, ZP, HP, PV_ONLY = kind("BAU"), kind("ZP"), kind("HP"), kind("HP", NO_BATTERIES)
SCENARIOS = {"BAU": BAU, "ZP": ZP, "HP, no batteries": PV_ONLY, "HP": HP}
ON_TARIFF = {label: kind("HP", variant) for label, variant in TARIFFS.items()}
BAU_UNLIMITED = kind("BAU", NO_LIMITS)
KEPT = {name: kind(name, target_gw=TARGET_GW) for name in ("ZP", "HP")}
HOMES = 20e6 / 6.8  # HP has 20 GW of PV, and the average home 6.8 kW


class Finding(NamedTuple):
    """The paper's finding that a column moves in a direction from one dispatch to another."""

    text: str
    column: str
    before: Kind
    after: Kind
    direction: int


FINDINGS = [
    Finding("Renewables lower the margin", MARGIN, BAU, ZP, -1),
    Finding("Prosumers restore it", MARGIN, ZP, HP, 1),
    Finding("Renewables lower the SA/VIC margin", "margin_mw:SA/VIC", BAU, ZP, -1),
    Finding("Prosumers restore it", "margin_mw:SA/VIC", ZP, HP, 1),
    Finding("Renewables lower the smallest eigenvalue", "min_eigenvalue", BAU, ZP, -1),
    Finding("Prosumers restore it", "min_eigenvalue", ZP, HP, 1),
    Finding("Renewables raise gas use", "gas_mwh", BAU, ZP, 1),
    Finding("Batteries lower it again", "gas_mwh", PV_ONLY, HP, -1),
    Finding("Batteries flatten demand", "swing_mw", PV_ONLY, HP, -1),
    Finding("Batteries run for the homes make no new peak", "peak_mw", PV_ONLY, HP, -1),
]
_VERDICTS = {1: "confirmed", 0: "undecided", -1: "refuted"}


def shown(value: float, column: str) -> str:
    """Return a figure in its column's unit."""
    _, unit, digits = MEASURES[column]
    return "–" if pd.isna(value) else f"{value / unit:z,.{digits}f}".replace("-", "−")


def markdown(head: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Return a table in Markdown."""
    lines = [list(map(str, line)) for line in (head, *rows)]
    first, *rest = (f"| {' | '.join(line)} |" for line in lines)
    return "\n".join([first, "|---" * len(lines[0]) + "|", *rest])


class Page(Sample):
    """The sample's figures and tables, as the page shows them."""

    def value(self, of: Kind, column: str) -> str:
        """Return a figure's mean over the weeks."""
        return shown(self.mean(of, column), column)

    def size(self, before: Kind, after: Kind, column: str) -> str:
        """Return the size of a change, without its sign."""
        return shown(abs(self.change(before, after, column)), column)

    def noise_of(self, column: str) -> str:
        """Return a column's noise."""
        return shown(self.noise[column], column)

    def table(self, kinds: Mapping[str, Kind], *columns: str) -> str:
        """Return a table with a row for each measure, and its noise in the last column."""
        rows = [
            [MEASURES[c].label, *(self.value(of, c) for of in kinds.values()), self.noise_of(c)]
            for c in columns
        ]
        return markdown(["", *kinds, "noise"], rows)

    def verdict(self, finding: Finding) -> str:
        """Return whether the sample confirms a finding, with the two figures."""
        _, column, before, after, direction = finding
        word = _VERDICTS[direction * self.direction(before, after, column)]
        return f"**{word}**: {self.value(before, column)} → {self.value(after, column)}"

    def findings(self) -> str:
        """Return the table of the paper's findings."""
        names = {of: name for name, of in SCENARIOS.items()}
        rows = []
        for finding in FINDINGS:
            text, column, before, after, _ = finding
            measure = f"{MEASURES[column].label}: {names[before]} → {names[after]}"
            rows.append([text, measure, self.verdict(finding), self.noise_of(column)])
        return markdown(["the paper finds that", "measure", "here", "noise"], rows)

    def assumptions(self) -> str:
        """Return the verdicts on the paper's two main findings, under other assumptions."""
        rows = []
        for label, column in (
            ("as in the preset", MARGIN),
            ("unlimited generators", COLLAPSE),
            ("unlimited generators, farms at unity power factor", "margin_mw:unity"),
            ("unlimited generators, homes with volt-var", "margin_mw:volt_var"),
        ):
            pair = Finding("", column, BAU, ZP, -1), Finding("", column, ZP, HP, 1)
            rows.append([label, *map(self.verdict, pair), self.noise_of(column)])
        head = [
            "mean margin, GW",
            "renewables lower it (BAU → ZP)",
            "prosumers restore it (ZP → HP)",
        ]
        return markdown([*head, "noise"], rows)


def holds(condition: bool, words: str) -> str:
    """Return `words`, or stop if the figures no longer support them."""
    if not condition:
        raise SystemExit(f"The results no longer show {words!r}. Rewrite that in page.md.jinja.")
    return words


def render(table: Path) -> str:
    """Return the page for the table of weeks in a CSV file."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        undefined=jinja2.StrictUndefined,
        keep_trailing_newline=True,
        trim_blocks=True,
    )
    environment.filters["percent"] = lambda value, digits=0: f"{value:.{digits}%}"
    page = Page(pd.read_csv(table, index_col=list(weeks.Case._fields)))
    kept = Page(page.weeks[page.weeks.index.isin(weeks.TARGET_WEEKS, level="week")])
    names = {name: value for name, value in globals().items() if name.isupper()}
    return environment.get_template("page.md.jinja").render(p=page, k=kept, holds=holds, **names)
