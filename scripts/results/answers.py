"""What follows from the figures: the noise, the cost of a margin, and the paper's findings."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
from runs import SEASONS
from weeks import WEEKS

YEAR = {"BAU": "BAU", "ZP": "ZP", "LP": "LP-4h", "MP": "MP-4h", "HP": "HP-4h"}
YEAR["HP, no batteries"] = "HP-0h"
MARGIN, SA_VIC, EIGENVALUE = "mean_margin_mw", "mean_margin_mw:SA/VIC", "mean_min_eigenvalue"
PEAK, LEAST, UNSOLVED = "peak_grid_demand_mw", "min_grid_demand_mw", "hours_without_solution"
_KIND = ["scenario", "variant", "target_gw", "draw"]
_WEEKS_A_YEAR = 365 / 7


def over_weeks(weeks: pd.DataFrame) -> pd.DataFrame:
    """Join each dispatch's sample weeks, with sums at the rate of a year."""
    how = dict.fromkeys(weeks, "mean") | {PEAK: "max", LEAST: "min"}
    table = weeks.groupby(_KIND).agg(how)
    table[["cost", "gas_mwh", "load_shed_mwh", UNSOLVED]] *= _WEEKS_A_YEAR
    table["hours_short_of_margin"] *= len(WEEKS)
    return table


def equally_cheap(weeks: pd.DataFrame) -> pd.DataFrame:
    """Return the dispatches that differ by chance, and cost the same within the commitment gap."""
    table = over_weeks(weeks).xs(0, level="target_gw")
    table = table[table.groupby(_KIND[:2]).cost.transform("size") > 1]
    usual = table.groupby(_KIND[:2]).transform("first")
    return table[(table.cost / usual.cost - 1).abs() <= usual.mean_gap]


def spreads(weeks: pd.DataFrame) -> pd.DataFrame:
    """Return the highest less the lowest of each figure, among equally cheap dispatches."""
    groups = equally_cheap(weeks).groupby(_KIND[:2], sort=False)
    return (groups.max() - groups.min()).assign(dispatches=groups.size())


def margin_costs(weeks: pd.DataFrame) -> pd.DataFrame:
    """Return what each target adds to the cost of the same weeks without one, for a year."""
    table = over_weeks(weeks).xs(0, level="draw").cost.unstack("target_gw").dropna()
    return table.sub(table[0], axis=0)


class Claim(NamedTuple):
    """The paper's finding that `column` moves in a `direction` from one run to another."""

    text: str
    column: str
    before: str
    after: str
    direction: int


CLAIMS = [
    Claim("Renewables raise gas use", "gas_mwh", "BAU", "ZP", 1),
    Claim("Batteries lower it again", "gas_mwh", "HP-0h", "HP-4h", -1),
    Claim("Batteries flatten demand", "daily_swing_mw", "HP-0h", "HP-4h", -1),
    Claim("Renewables lower the margin", MARGIN, "BAU", "ZP", -1),
    Claim("Prosumers restore it", MARGIN, "ZP", "HP-4h", 1),
    Claim("Renewables lower the SA/VIC margin", SA_VIC, "BAU", "ZP", -1),
    Claim("Prosumers restore it", SA_VIC, "ZP", "HP-4h", 1),
    Claim("Renewables lower the smallest eigenvalue", EIGENVALUE, "BAU", "ZP", -1),
    Claim("Prosumers restore it", EIGENVALUE, "ZP", "HP-4h", 1),
    Claim("Renewables bring hours with no AC solution", UNSOLVED, "BAU", "ZP", 1),
    Claim("Prosumers remove them", UNSOLVED, "ZP", "HP-4h", -1),
]


def verdict(support: float, noise: float) -> str:
    """Judge a change, which is positive in the direction that was claimed."""
    return "undecided" if abs(support) <= noise else "confirmed" if support > 0 else "refuted"


def peaks(runs: pd.DataFrame, preset: str, run: str) -> Iterator[float]:
    """Yield the highest demand in the weeks with price-takers: without batteries, and in `run`."""
    folders = [season if preset == "homes" else f"{preset}-{season}" for season in SEASONS]
    for name in ("HP-0h", run):
        yield runs.loc[[(folder, name) for folder in folders], PEAK].max()
