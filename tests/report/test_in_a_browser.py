"""The report of a study with tariffs in Chromium: with a mouse, on a phone, and printed."""

import re
import shutil
import subprocess
from contextlib import contextmanager

import pandas as pd
import pytest
from report_page import HOSTILE, TWO, made_up, with_tariffs

from pypsa_prosumer.study.report import dispatch_charts
from pypsa_prosumer.study.report.page import render
from pypsa_prosumer.study.stored import folder
from pypsa_prosumer.study.stored.runs import Run
from pypsa_prosumer.study.stored.tables import to_csv

pytestmark = [pytest.mark.either_stack(half=0), pytest.mark.slow]

CARRIERS = [f"carrier{k:02}" for k in range(14)]


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Return a report with a chart of a few days only, and a table of many rows and columns."""
    out = tmp_path_factory.mktemp("report")
    manifest = with_tariffs(out, made_up(out, {f"spare{k}": (0, 1) for k in range(5)} | TWO))
    sizes = pd.read_csv(out / "homes" / folder.CAPACITY)
    more = pd.DataFrame({"carrier": CARRIERS, "capacity": 1234.5, "unit": "MW"})
    folder.write(out / "homes" / folder.CAPACITY, to_csv(pd.concat([sizes, more])))
    compared = [Run("MP", 0.0), Run("MP", 2.0)]
    for run in compared:
        balance = (out / "homes" / folder.BALANCE).read_bytes()
        folder.write(out / folder.COMPARISON / f"{run.name}.csv", balance)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(dispatch_charts, "comparison_runs", lambda runs: compared)
        (out / "report.html").write_text(render(out, manifest), encoding="utf-8")
    return out / "report.html"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("install chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium)


@contextmanager
def opened(browser, report, width, **device):
    """Open the report offline, and fail if it logs an error or asks for another file."""
    tab = browser.new_page(viewport={"width": width, "height": 800}, offline=True, **device)
    trouble = []
    for event in ("pageerror", "console", "dialog", "requestfailed"):
        tab.on(event, lambda what: trouble.append(what))
    tab.goto(report.as_uri())
    tab.wait_for_selector("body[data-drawn]", timeout=90_000)
    assert tab.evaluate("document.documentElement.scrollWidth") == width
    tab.set_default_timeout(10_000)
    yield tab
    assert trouble == []
    tab.close()


@pytest.fixture(scope="module")
def desktop(browser, report):
    with opened(browser, report, 1280) as tab:
        yield tab


def chart(tab, title):
    return tab.locator("figure.chart", has=tab.get_by_role("heading", name=title, exact=True))


def drawn(figure, what):
    return figure.locator(".plot").evaluate(f"plot => {what}")


def time_range(figure):
    return [pd.Timestamp(end) for end in drawn(figure, "plot.layout.xaxis.range")]


def position(figure, time):
    """Return where a time is on the screen, half-way up a chart."""
    figure.locator(".nsewdrag").scroll_into_view_if_needed()
    box, (first, last) = figure.locator(".nsewdrag").bounding_box(), time_range(figure)
    share = (pd.Timestamp(time) - first) / (last - first)
    return box["x"] + share * box["width"], box["y"] + box["height"] / 2


def hover_text(figure):
    return figure.locator(".hoverlayer .legend").text_content()


@pytest.mark.parametrize("paper", ["A4", "Letter"])
def test_printing_keeps_the_last_day_and_every_column(desktop, tmp_path, paper):
    if not shutil.which("pdftotext"):
        pytest.skip("install poppler")
    width = drawn(chart(desktop, "Generation"), "plot._fullLayout.width")
    desktop.pdf(path=tmp_path / "report.pdf", format=paper)
    text = subprocess.check_output(["pdftotext", tmp_path / "report.pdf", "-"], text=True)
    ticks = {day: len(re.findall(rf"^Jan {day}\b", text, re.MULTILINE)) for day in (12, 15)}
    assert ticks[15] == ticks[12] == 5  # one for each chart over time
    assert [name for name in CARRIERS if name not in text] == []
    assert drawn(chart(desktop, "Generation"), "plot._fullLayout.width") == width


def test_names_choices_and_bills_are_shown(desktop):
    stack = chart(desktop, "Generation")
    assert "`" not in desktop.inner_text("body")
    assert HOSTILE in stack.locator("div.legend").inner_text()
    assert HOSTILE in chart(desktop, "Map of the weak buses").locator(".plot").text_content()
    assert "the voltage collapses at 500" in chart(desktop, "PV curves").inner_text()

    peak = "Math.max(...plot.data.find(t => t.name == 'demand on the grid').y)"
    assert drawn(stack, peak) == 1400
    stack.locator("select.view").select_option("none")
    assert drawn(stack, peak) == 1500
    stack.get_by_role("button", name="CCGT").click()
    assert drawn(stack, "plot.data.find(t => t.name == 'CCGT').visible") is False

    bills = chart(desktop, "What each home pays")
    box = bills.locator(".nsewdrag").bounding_box()
    bills.locator(".nsewdrag").hover(position={"x": 0.95 * box["width"], "y": 50})
    bills.locator(".hoverlayer .legend").wait_for()
    assert "90 EUR per home (a: large)" in hover_text(bills)


def test_hover_has_units_and_names_the_battery_once(desktop):
    homes = chart(desktop, "Behind the meter")
    desktop.mouse.move(*position(homes, "2030-01-13 12:00"))
    text = hover_text(homes)
    assert text.count("battery") == 1
    assert re.search(r"battery : [−-]100 MW", text)


def test_every_chart_over_time_follows_the_zoom(desktop):
    stack, short = chart(desktop, "Generation"), chart(desktop, "Storage sizes")
    desktop.mouse.move(*position(stack, "2030-01-13"))
    desktop.mouse.down()
    desktop.mouse.move(*position(stack, "2030-01-14"), steps=3)
    desktop.mouse.up()
    zoomed = time_range(stack)
    assert [end.round("h") for end in zoomed] == list(pd.date_range("2030-01-13", periods=2))
    for title in ("Behind the meter", "Storage sizes", "Loadability margin"):
        assert time_range(chart(desktop, title)) == zoomed
    stack.locator("select.period").select_option("all")
    assert (time_range(stack)[1].day, time_range(short)[1].day) == (20, 15)
    stack.locator("select.period").select_option(index=0)


def test_on_a_phone_a_tap_keeps_the_zoom_and_reads_its_own_hour(browser, report):
    with opened(browser, report, 390, has_touch=True, is_mobile=True) as tab:
        stack = chart(tab, "Generation")
        before = time_range(stack)
        stack.locator("[data-title='Zoom in']").tap()
        zoomed = time_range(stack)
        assert before[0] < zoomed[0] < zoomed[1] < before[1]
        for hour in ("2030-01-13 18:00", "2030-01-14 12:00"):
            tab.touchscreen.tap(*position(stack, hour))
            tab.wait_for_timeout(500)  # longer than plotly waits for a second click
            assert time_range(stack) == zoomed
            assert f"Jan 2030 {hour[-5:]}" in hover_text(stack)
        ticks = chart(tab, "PV curves").locator(".ytick text")
        assert ticks.first.bounding_box()["height"] >= 12
