"""The report, on folders of made-up tables whose findings are known."""

import json
import re
import shutil

import numpy as np
import pandas as pd
import pypsa
import pytest
from report_page import charts_in

from pypsa_prosumer.study.report import page as pages
from pypsa_prosumer.study.report.caveats import caveats
from pypsa_prosumer.study.report.contents import Contents
from pypsa_prosumer.study.report.findings import findings
from pypsa_prosumer.study.report.words import amount
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.summary import summarise
from pypsa_prosumer.study.stored.tables import to_csv, with_snapshots

pytestmark = pytest.mark.either_stack(half=1)

HOSTILE = "<img src=x onerror=alert(1)></script>%{x}&lt;"
STABILITY = {"pattern": "NEM", "more_patterns": [], "contingencies": "n-1"}


def write_run(home, snapshots, pv, cost, gap):
    """Demand of 1000 MW, or 1500 at 18:00. Homes use a fifth, and shift 100 MWh a day to then."""
    count, hour = len(snapshots), np.arange(len(snapshots)) % 24
    demand = 1000.0 + 500 * (hour == 18)
    sun, battery = pv * 300.0 * (hour == 12), pv * 100.0 * ((hour == 18) * 1 - (hour == 12))
    drawn, homes = demand - sun - battery, pv * demand / 5
    balance = {"demand": demand, "grid_demand": drawn, "prosumer_demand": homes}
    balance |= {"prosumer_import": homes - sun - battery, "prosumer_export": 0.0, "rooftop_pv": sun}
    balance |= {"rooftop_curtailment": sun / 3, "state_of_charge": 0.0, "battery": battery}
    balance |= {"supply:CCGT": drawn - 500, f"supply:{HOSTILE}": 500.0, "price": 50.0, "hours": 1.0}
    stability = {"converged": True, "margin_mw": 2000 - drawn, "contingency": HOSTILE}
    stability |= {"stop_reason": "nose", "min_eigenvalue": 9.0, "v_min_pu": 0.95}
    for name, columns in {
        folder.BALANCE: balance,
        folder.STABILITY: stability,
        folder.PARTICIPATION: {f"participation:{HOSTILE}": np.ones(count), "participation:b": 0.0},
    }.items():
        folder.write(home / name, to_csv(with_snapshots(pd.DataFrame(columns, snapshots))))
    window = {"cost": cost, "gap": gap, "load_shed": 0, "reserve_shortfall": 0, "warning": "`run`"}
    folder.write(home / folder.WINDOWS, to_csv(pd.DataFrame([window])))
    sizes = {
        "carrier": ["CCGT", "home batteries"],
        "capacity": [2e3, pv * 200],
        "unit": ["MW", "MWh"],
    }
    folder.write(home / folder.CAPACITY, to_csv(pd.DataFrame(sizes)))
    (home / folder.NETWORK).touch()


def made_up(out, runs, snapshots=None, gap=0.0):
    """`runs` gives whether each has prosumers, and its cost."""
    snapshots = (
        pd.date_range("2030-01-01", periods=480, freq="h") if snapshots is None else snapshots
    )
    for name, (pv, cost) in runs.items():
        write_run(out / name, snapshots, pv, cost, gap)
    n = pypsa.Network()
    n.add("Bus", [HOSTILE, "b"], x=[0, 1], y=[0, 1])
    n.add("Line", "l", bus0=HOSTILE, bus1="b", x=1)
    n.export_to_netcdf(out / next(iter(runs)) / folder.NETWORK)
    rules = {"reserve_share": 0, "commitment": "rounded", "horizon": 72}
    settings = {"network": "network", "name": HOSTILE, "synthetic": False, "dispatch": rules}
    manifest = {"settings": settings | {"stability": STABILITY}, "versions": [{"pandapower": "3"}]}
    return manifest | {"runs": [Run("network", table=name) for name in runs]}


def claims(out, manifest):
    return [" ".join(f.claim.split()) for f in findings(Contents(out, manifest))]


TWO = {"none": (0, 8e6), "homes": (1, 6e6)}


def test_findings_set_prosumers_against_the_run_without(tmp_path):
    assert claims(tmp_path, made_up(tmp_path, dict(reversed(TWO.items())))) == [
        "System cost is 2.00 million (25.0%) lower in homes than in none.",
        "Peak demand on the grid is 100 MW (6.7%) lower in homes than in none.",
        "Minimum demand on the grid is 200 MW (20.0%) lower in homes than in none.",
        "Generation from gas is 6.00 GWh (2.4%) lower in homes than in none.",
        "Prosumers meet 6% of their own demand.",
        "Home batteries run at a rate of 182 full cycles a year.",
        "The mean margin of voltage stability is 12.5 MW (1.3%) higher in homes than in none.",
        f"The weakest bus is {HOSTILE}.",
    ]


def test_no_difference_within_the_commitment_gap_is_claimed(tmp_path):
    found = claims(tmp_path, made_up(tmp_path, {"none": (0, 1000), "homes": (1, 995)}, gap=0.03))
    assert found[0] == "System cost is the same, within the commitment gap, in none and homes."
    assert "Generation from gas is the same, within the commitment gap, in none and homes." in found
    assert "The mean margin of voltage stability is from 979 MW to 992 MW." in found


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
        pd.concat([pd.read_csv(path)] * len(texts)).assign(warning=texts).to_csv(path, index=False)
    notes = caveats(tmp_path, manifest, summarise(tmp_path, manifest))
    assert [note for note in notes if "sag" in note or "sun" in note] == [
        "a: 9 of 24 sag. That is for one block of days. "
        "More warnings are in windows.csv of a and b.",
        "c: No sun.",
    ]


def test_amounts_in_one_sentence_share_a_unit_unless_one_is_tiny():
    found = [amount(value, "MW", beside=18_700).split() for value in (18_700, 1359, 42)]
    assert found == [["18.7", "GW"], ["1.36", "GW"], ["42.0", "MW"]]


def test_the_page_opens_with_findings_and_draws_the_folders_numbers(tmp_path):
    page = pages.render(tmp_path, made_up(tmp_path, TWO))
    titles = re.findall(r"<h2[^>]*>(.*?)</h2>", page)
    assert (titles[:2], titles[-1]) == (["Findings", "Caveats"], "Settings")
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


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 390])
def test_in_a_browser_without_a_network(tmp_path, width):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("install chromium")
    path = tmp_path / "report.html"
    path.write_text(pages.render(tmp_path, made_up(tmp_path, TWO)), encoding="utf-8")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=chromium)
        tab, trouble = browser.new_page(viewport={"width": width, "height": 800}, offline=True), []
        for event in ("pageerror", "console", "dialog", "requestfailed"):
            tab.on(event, lambda what: trouble.append(what))
        tab.goto(path.as_uri())
        tab.wait_for_selector("body[data-drawn]", timeout=90_000)
        assert tab.evaluate("document.documentElement.scrollWidth") == width
        assert "`" not in tab.inner_text("body")

        stack, other = (tab.locator("figure.chart").nth(k) for k in (0, 1))
        assert HOSTILE in stack.locator("div.legend").inner_text()
        assert HOSTILE in tab.locator("figure.chart").last.locator(".plot").text_content()

        def drawn(figure, what):
            return figure.locator(".plot").evaluate(f"plot => {what}")

        peak = "Math.max(...plot.data.find(t => t.name == 'demand on the grid').y)"
        assert drawn(stack, peak) == 1400
        stack.locator("select.view").select_option("none")
        assert drawn(stack, peak) == 1500
        stack.get_by_role("button", name="CCGT").click()
        assert drawn(stack, "plot.data.find(t => t.name == 'CCGT').visible") is False

        stack.locator(".nsewdrag").hover()
        assert HOSTILE in stack.locator(".hoverlayer .legend").text_content()
        before, box = (
            drawn(other, "plot.layout.xaxis.range"),
            stack.locator(".nsewdrag").bounding_box(),
        )
        tab.mouse.down()
        tab.mouse.move(box["x"] + 0.8 * box["width"], box["y"] + box["height"] / 2, steps=3)
        tab.mouse.up()
        after = drawn(other, "plot.layout.xaxis.range")
        assert before[0] < after[0] < after[1] < before[1]
        other.locator("select.period").select_option("all")
        assert drawn(stack, "plot.layout.xaxis.range")[1].startswith("2030-01-20")
        assert trouble == []
