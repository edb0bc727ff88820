"""Reduce the stored weeks to a table, and judge differences against the noise."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from weeks import BASE, REDRAWN, UNITY, UNLIMITED_GROWTH, VOLT_VAR, Case, cases, read_case

WEEKS_A_YEAR = 365 / 7
Kind = tuple[str, str, int]  # scenario, variant and target


def read_weeks(out: Path) -> pd.DataFrame:
    """Return a row of figures for each case. Sums are at the rate of a year."""
    stored = {case: read_case(case, out) for case in cases()}
    if len({str(week["made_with"]) for week in stored.values()}) > 1:
        raise SystemExit(f"{out} mixes traces or versions of the package. Use another folder.")
    rows = [_figures(case, week) for case, week in stored.items()]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(list(stored), names=Case._fields))


def _figures(case: Case, week: dict[str, Any]) -> dict[str, float]:
    hours = week["hours"]
    demand, days = hours.grid_demand, hours.grid_demand.resample("D")
    sums = {key: week[key] for key in ("cost", "penalties", "load_shed_mwh")}
    sums["running_cost"] = week["cost"] - week["penalties"]
    sums["gas_mwh"] = hours.filter(regex="CCGT|OCGT").sum().sum()
    sums["hydro_mwh"] = hours["supply:hydro"].sum()
    sums["curtailed_mwh"] = hours.rooftop_curtailment.sum()
    sums |= {f"bill:{kind}": bill for kind, bill in week["bills"].items()}
    row = {key: value * WEEKS_A_YEAR for key, value in sums.items()}
    row |= {
        "gap": week["gap"],
        "peak_mw": demand.max(),
        "minimum_mw": demand.min(),
        "swing_mw": (days.max() - days.min()).mean(),
        "mean_price": np.average(hours.price, weights=demand),
        "median_price": hours.price.median(),
        "running_mw": hours.running_mw.mean(),
        "cpu_seconds": week["seconds"],
    }
    if "margin_mw" in hours:
        row |= hours.filter(regex="^margin_mw|^min_eigenvalue").mean().to_dict()
        for variant in (UNITY, VOLT_VAR):
            # Without farms, or without homes, their inverters make no difference.
            if case.scenario == "BAU" or (case.scenario, variant) == ("ZP", VOLT_VAR):
                row[f"margin_mw:{variant}"] = row.get(f"margin_mw:{UNLIMITED_GROWTH}", np.nan)
        row |= {
            "least_margin_mw": hours.margin_mw.min(),
            "hours_unsolved": (~hours.converged).sum(),
            "hours_short": (~(hours.margin_mw >= 1e3 * case.target_gw)).sum(),
            "capacity_limited": (hours.stop_reason == "capacity_limit").mean(),
            "weakest_in_sa": hours.weakest_bus.astype(str).str.startswith("5").mean(),
        }
    return row


def kind(scenario: str, variant: str = BASE, target_gw: int = 0) -> Kind:
    """Return the key of a way to dispatch the sample weeks."""
    return scenario, variant, target_gw


class Sample:
    """The table of `read_weeks`, with the noise of each of its columns.

    A week's difference between two equally good dispatches is chance. The `noise` is twice the
    standard error that it gives a mean over the weeks.
    """

    def __init__(self, weeks: pd.DataFrame) -> None:
        self.weeks = weeks.sort_index()
        redrawn = self.weeks.xs(REDRAWN, level="variant")
        chance = redrawn - self.weeks.xs(BASE, level="variant").loc[redrawn.index]
        self.noise = 2 * ((chance**2).mean() / len(chance)) ** 0.5
        # The margins under other assumptions are as noisy as the one that they are variants of.
        for column in self.weeks.filter(regex="margin_mw:(volt_var|unity)"):
            self.noise[column] = self.noise["margin_mw:unlimited"]

    def mean(self, of: Kind, column: str) -> float:
        """Return a figure's mean over the weeks."""
        return self.weeks.loc[of, column].mean()

    def change(self, before: Kind, after: Kind, column: str) -> float:
        """Return a figure's mean difference between two kinds of dispatch."""
        return self.mean(after, column) - self.mean(before, column)

    def direction(self, before: Kind, after: Kind, column: str) -> int:
        """Return 1 or -1 for a change beyond the noise that no week contradicts, or else 0."""
        weekly = self.weeks.loc[after, column] - self.weeks.loc[before, column]
        sign = int(np.sign(weekly.mean()))
        return sign * bool(abs(weekly.mean()) > self.noise[column] and (sign * weekly >= 0).all())
