"""The report, on folders of made-up tables whose findings are known."""

import html
import json
import re

import numpy as np
import pandas as pd
import pytest
from report_page import HOSTILE, STABILITY, TWO, charts_in, made_up, with_tariffs

from pypsa_prosumer import __version__
from pypsa_prosumer.study.report import page as pages
from pypsa_prosumer.study.report.caveats import caveats
from pypsa_prosumer.study.report.contents import FolderContents
from pypsa_prosumer.study.report.findings import findings
from pypsa_prosumer.study.report.formatting import amount
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.summary import summarise
from pypsa_prosumer.study.stored.tables import to_csv

pytestmark = pytest.mark.either_stack(half=1)


def claims(out, manifest):
    return [" ".join(f.claim.split()) for f in findings(FolderContents(out, manifest))]


def test_findings_set_prosumers_against_the_run_without(tmp_path):
    assert claims(tmp_path, made_up(tmp_path, dict(reversed(TWO.items())))) == [
        "System cost over 20 days is 2.00 million EUR (25.0%) lower in homes than in none.",
        "Peak demand on the grid is 100 MW (6.7%) lower in homes than in none.",
        "Minimum demand on the grid is 200 MW (20.0%) lower in homes than in none.",
        "Generation from gas is 6.00 GWh (2.4%) lower in homes than in none.",
        "Prosumers meet 6% of their own demand.",
        "Home batteries run 10.0 full cycles in 20 days.",
        "The mean loadability margin is 12.5 MW (1.3%) higher in homes than in none.",
        f"On average the weakest bus is {HOSTILE} (north).",
    ]


def test_no_difference_within_the_commitment_gap_is_claimed(tmp_path):
    found = claims(tmp_path, made_up(tmp_path, {"none": (0, 1000), "homes": (1, 995)}, gap=0.03))
    assert found[0] == (
        "System cost over 20 days is the same, within the commitment gap, in none and homes."
    )
    assert "Generation from gas is the same, within the commitment gap, in none and homes." in found
    assert "The mean loadability margin is from 979 MW to 992 MW." in found


def test_a_single_run_is_set_against_its_own_demand(tmp_path):
    found = claims(tmp_path, made_up(tmp_path, {"homes": (1, 6e6)}))
    assert (
        "Peak demand on the grid is 1,400 MW, 100 MW less than without PV and batteries." in found
    )


def test_warnings_that_differ_only_in_numbers_are_one_caveat(tmp_path):
    said = {"a": ["9 of 24 sag.", "", "2 of 24 sag."], "b": ["1 of 24 sag."], "c": ["No sun."]}
    manifest = made_up(tmp_path, dict.fromkeys(said, (0, 1.0)))
    for run, texts in said.items():
        path = tmp_path / run / folder.WINDOWS
        folder.write(
            path, to_csv(pd.concat([pd.read_csv(path)] * len(texts)).assign(warning=texts))
        )
    notes = caveats(tmp_path, manifest, summarise(tmp_path, manifest))
    assert [note for note in notes if "sag" in note or "sun" in note] == [
        "a: 9 of 24 sag. That is for one block of days. "
        "More warnings are in windows.csv of a and b.",
        "c: No sun.",
    ]


def test_amounts_in_one_sentence_share_a_unit_unless_one_is_tiny():
    found = [amount(value, "MW", beside=18_700).split() for value in (18_700, 1359, 42)]
    assert found == [["18.7", "GW"], ["1.36", "GW"], ["42.0", "MW"]]


def test_the_page_has_its_sections_in_order_and_draws_the_folders_numbers(tmp_path):
    page = pages.render(tmp_path, made_up(tmp_path, TWO))
    titles = re.findall(r"<h2[^>]*>(.*?)</h2>", page)
    assert (titles[:3], titles[-1]) == (["What was studied", "Findings", "Caveats"], "Settings")
    assert "<img src=x" not in page
    assert not re.search(r'(src|href)="(?!data:|#)', page)
    lines = charts_in(page)["The runs side by side"]["views"][0]["traces"]
    assert [(t["name"], t["x"][18], t["y"][18]) for t in lines] == [
        ("none", "2030-01-01 18:00", 1500),
        ("homes", "2030-01-01 18:00", 1400),
    ]


def test_too_many_values_are_thinned_and_keep_the_least_margin(tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "_MOST_VALUES", 5000)
    page = pages.render(tmp_path, made_up(tmp_path, TWO))
    margins = charts_in(page)["Loadability margin"]["views"][0]["traces"][0]["y"]
    assert (len(margins), min(margins)) == (96, 500)
    assert "Each point stands for 5 snapshots" in page


@pytest.mark.parametrize(
    "snapshots",
    [pd.RangeIndex(1), pd.Index([f"<b>{k}" for k in range(30)]), pd.date_range("2030", periods=1)],
)
def test_snapshots_of_any_kind_are_drawn(tmp_path, snapshots):
    charts = charts_in(pages.render(tmp_path, made_up(tmp_path, TWO, snapshots)))
    assert len(charts["Generation"]["views"][0]["traces"][0]["x"]) == len(snapshots)
    assert "<b>" not in json.dumps(charts)


def words_of(page):
    """Return the text that a reader sees before any script has run."""
    text = re.sub(r"<(script|style).*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    return " ".join(html.unescape(text).split())


def test_the_page_says_what_was_studied_and_explains_names(tmp_path):
    words = words_of(pages.render(tmp_path, made_up(tmp_path, TWO)))
    for expected in (
        "A PyPSA network of 2 buses in north and south, with 1 branch.",
        "20 days, in 480 snapshots: 1 Jan 2030 00:00 to 20 Jan 2030 23:00.",
        "use 20.0% of the electricity. They have 400 MW of rooftop PV and 200 MWh of batteries.",
        "Amounts are in EUR.",
        f"the 220 kV line between buses {HOSTILE} (north) and b (south)",
        "In the worst snapshot of homes the voltage gives way at bus b (south).",
        "No bills are shown, because these homes have no tariff.",
    ):
        assert expected in words
    assert "a year" not in words


def test_weighted_snapshots_are_not_called_days(tmp_path):
    snapshots = pd.date_range("2030", periods=30, freq="7h")  # Each is weighted as one hour.
    assert FolderContents(tmp_path, made_up(tmp_path, TWO, snapshots)).duration == "30 snapshots"


def test_bills_are_for_each_home_and_their_spread_counts_homes(tmp_path):
    manifest = with_tariffs(tmp_path, made_up(tmp_path, TWO))
    found = claims(tmp_path, manifest)
    assert "Over 20 days the median home pays 90.0 EUR in homes." in found
    assert "PV and batteries save households 46% of their bills." in found  # 1 - 6,500 / 12,000
    page = pages.render(tmp_path, manifest)
    assert (
        "lowest EUR −10 lower quartile EUR 40 median EUR 90 upper quartile EUR 90 highest EUR 90"
    ) in words_of(page)
    without, paid = charts_in(page)["What each home pays"]["views"][0]["traces"]
    assert list(np.interp([0.09, 0.11, 0.39, 0.41], paid["x"], paid["y"])) == [-10, 40, 40, 90]
    assert set(without["y"]) == {120}


def test_bills_of_weighted_snapshots_name_their_own_period(tmp_path):
    manifest = with_tariffs(tmp_path, made_up(tmp_path, TWO))
    path = tmp_path / "homes" / folder.BILLS
    folder.write(path, to_csv(folder.read_table(path).assign(hours=8760.0)))
    assert "Over 8,760 weighted hours the median home pays 90.0 EUR in homes." in claims(
        tmp_path, manifest
    )


def test_bills_are_for_each_aggregator_where_homes_are_not_counted(tmp_path):
    manifest = with_tariffs(tmp_path, made_up(tmp_path, TWO), ["homes", "home_type"])
    words = words_of(pages.render(tmp_path, manifest))
    assert "Spread across aggregators" in words
    assert "median EUR 1,200" in words
    assert "median home" not in words


def test_limits_unsolved_hours_and_the_earlier_rule_are_reported(tmp_path):
    manifest = made_up(tmp_path, TWO)
    assert not any("0.3.0" in k for k in caveats(tmp_path, manifest, summarise(tmp_path, manifest)))
    manifest["settings"]["stability"] = {k: v for k, v in STABILITY.items() if k != "grow"}
    old, new = (tmp_path / run / folder.STABILITY for run in TWO)
    folder.write(old, to_csv(pd.read_csv(old).drop(columns=["solvable_share", "collapse_bus"])))
    table = pd.read_csv(new).assign(stop_reason=["thermal_limit"] * 288 + ["voltage_limit"] * 192)
    table.loc[0, ["converged", "margin_mw", "solvable_share"]] = False, np.nan, 0.875
    folder.write(new, to_csv(table))
    words = words_of(pages.render(tmp_path, manifest))
    for expected in (
        "The margins follow the rule of releases before 0.3.0",
        "has one up to 87.5% of its load, and fails at bus b.",
        "where a branch reaches its rating in 30% and where a bus reaches its voltage limit in 20%",
    ):
        assert expected in words


def test_each_name_on_the_map_points_at_its_own_bus(tmp_path):
    charts = charts_in(pages.render(tmp_path, made_up(tmp_path, TWO)))
    labels = charts["Map of the weak buses"]["views"][0]["layout"]["annotations"]
    assert {html.unescape(k["text"]): (k["x"], k["y"]) for k in labels} == {
        f"{HOSTILE} (north)": (0, 0),
        "b (south)": (1, 1),
    }


def test_caveats_name_the_releases_that_wrote_a_folder(tmp_path):
    manifest = made_up(tmp_path, {"homes": (1, 1.0)})

    def about(*releases):
        manifest["versions"] = [{"pypsa-prosumer": k, "pandapower": "3"} for k in releases]
        notes = caveats(tmp_path, manifest, summarise(tmp_path, manifest))
        return [note for note in notes if "prosumer 0." in note]

    assert about(__version__) == []
    mixed, earlier = about("0.1.0", __version__)
    assert mixed.endswith(f"folder: pypsa-prosumer 0.1.0 and {__version__}.")
    assert f"computed by pypsa-prosumer 0.1.0, and are reported here by {__version__}" in earlier
