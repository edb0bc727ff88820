"""The page of results says what its tables of figures hold."""

import importlib
import shutil
from pathlib import Path

import pandas as pd
import pytest

pytestmark = pytest.mark.either_stack

ROOT = Path(__file__).parents[1]
FIGURES = ROOT / "docs" / "figures"


@pytest.fixture
def page(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts" / "results")
    return importlib.import_module("page")


def test_the_page_is_current(page):
    written = (ROOT / "docs" / "results.md").read_text("utf-8")
    assert written == page.render(FIGURES), "Edit scripts/results/page.md.jinja, not the page."


def test_a_sentence_that_the_figures_contradict_stops_the_page(page, tmp_path):
    shutil.copy(FIGURES / "weeks.csv", tmp_path)
    runs = pd.read_csv(FIGURES / "summary.csv", index_col=[0, 1])
    runs.loc[("homes", "HP-4h"), "mean_margin_mw"] += 5000
    runs.to_csv(tmp_path / "summary.csv")
    with pytest.raises(SystemExit, match="do not raise the margin"):
        page.render(tmp_path)


def test_the_noise_leaves_out_a_dispatch_that_costs_more_than_the_gap(page):
    weeks = pd.read_csv(FIGURES / "weeks.csv").query("scenario == 'ZP' and variant == 'base'")
    draw = weeks["draw"]
    weeks = weeks.assign(mean_gap=0.01, cost=100 + 0.3 * draw, mean_margin_mw=1000.0 * draw)
    (found,) = page.answers.spreads(weeks.set_index(list(weeks.columns[:5]))).itertuples()
    assert (found.dispatches, found.mean_margin_mw) == (4, 3000)
