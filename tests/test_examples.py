"""The examples of the README, the manual and the docstrings."""

import doctest
import importlib
import re
from importlib.util import find_spec
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
LINKING = [*PAGES, ROOT / "networks" / "README.md", *sorted(ROOT.glob("notebooks/[!.]*.*"))]
SOURCES = sorted(p for p in (ROOT / "pypsa_prosumer").rglob("*.py") if b">>>" in p.read_bytes())
NEEDS_PANDAPOWER = re.compile(r"(import |from |to_)pandapower")


def blocks(page, language="python"):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def can_run(code):
    """Return whether the packages that this code needs are installed."""
    return find_spec("pandapower") is not None or not NEEDS_PANDAPOWER.search(code)


@pytest.mark.examples
@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize(
    "page", [k for k in PAGES[1:] if blocks(k) and k != TUTORIAL], ids=lambda page: page.name
)
def test_page_runs(page):
    names = {"__name__": "example"}
    for block in blocks(page):
        if not can_run(block):  # Later blocks may use its results.
            pytest.skip("the rest of this page needs pandapower")
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.examples
@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_docstrings(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    found = [k for k in doctest.DocTestFinder().find(importlib.import_module(name)) if k.examples]
    assert found
    runnable = [k for k in found if can_run("".join(line.source for line in k.examples))]
    if not runnable:
        pytest.skip("these examples need pandapower")
    assert [k.name for k in runnable if doctest.DocTestRunner().run(k).failed] == []


@pytest.mark.examples
@pytest.mark.usefixtures("elsewhere")
def test_the_tutorial_shows_what_it_prints(capsys):
    names = {}
    pattern = r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?"
    for code, shown in re.findall(pattern, TUTORIAL.read_text("utf-8"), re.DOTALL | re.MULTILINE):
        exec(code, names)
        assert capsys.readouterr().out.endswith(shown)


def test_the_readme_shows_what_its_example_prints(capsys):
    (code,) = blocks(PAGES[0])
    (shown,) = blocks(PAGES[0], "text")
    names = {}
    exec(code, names)
    assert capsys.readouterr().out.endswith(shown)  # HiGHS may print its banner first

    # By hand: 81% of what is stored comes back. Coal is at its limit in the evening alone.
    def row(night, evening):
        return pytest.approx([night, 0, evening, 30 * (300 + night + 300 + 500) + 150 * evening])

    assert list(names["results"]["self_consumption"].values()) == row(50, 150 - 0.81 * 100)
    assert list(names["results"]["central"].values()) == row(50 + 100 / 0.81 - 100, 150 - 100)


def anchors(page):
    """Return the anchors that GitHub gives a page's headings, and those of the API's names."""
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    names = re.findall(r"^::: pypsa_prosumer\.(.*)", text, re.MULTILINE)
    return {*names, *(re.sub(r"[^\w\- ]", "", k.lower()).replace(" ", "-") for k in headings)}


@pytest.mark.parametrize("page", LINKING, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    targets = [(page.parent / (file or page.name), anchor) for file, anchor in links]
    assert [path for path, _ in targets if not path.exists()] == []
    assert [(path, k) for path, k in targets if k and k not in anchors(path)] == []
