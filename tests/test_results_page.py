"""The page of results says what its table of weeks holds."""

import importlib
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.either_stack

ROOT = Path(__file__).parents[1]
TABLE = ROOT / "docs" / "figures" / "weeks.csv"


@pytest.fixture
def page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "results")
    return importlib.import_module("page")


def test_the_page_is_current(page):
    written = (ROOT / "docs" / "results.md").read_text("utf-8")
    assert written == page.render(TABLE), "Edit scripts/results/page.md.jinja, not the page."


def test_a_sentence_that_the_figures_contradict_stops_the_page(page, tmp_path):
    weeks = pd.read_csv(TABLE)
    weeks.loc[weeks["scenario"] == "HP", "margin_mw"] += 5000
    weeks.to_csv(tmp_path / "weeks.csv", index=False)
    with pytest.raises(SystemExit, match="do not raise it"):
        page.render(tmp_path / "weeks.csv")


@pytest.mark.parametrize(
    ("changes", "direction"),
    [([3, 3, 3, 3], 1), ([-3, -3, -3, -3], -1), ([1, 1, 1, 1], 0), ([9, 9, 9, -1], 0)],
)
def test_a_change_counts_beyond_the_noise_if_all_weeks_agree(page, changes, direction):
    costs = {"base": [0, 0, 0, 0], "redrawn": [2, -2, 2, -2], "flat": changes}
    rows = {("HP", k, 0, week): [cost] for k in costs for week, cost in enumerate(costs[k])}
    index = pd.MultiIndex.from_tuples(rows, names=page.weeks.Case._fields)
    sample = page.Sample(pd.DataFrame(rows.values(), index, ["cost"]))
    assert sample.noise["cost"] == 2
    assert sample.direction(page.HP, page.kind("HP", "flat"), "cost") == direction
