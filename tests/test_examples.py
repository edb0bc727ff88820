"""The examples of the README, the manual and the docstrings."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LINKING = [*PAGES, ROOT / "networks" / "README.md", *sorted(ROOT.glob("notebooks/[!.]*.*"))]
SOURCES = sorted(p for p in (ROOT / "pypsa_prosumer").rglob("*.py") if b">>>" in p.read_bytes())


def blocks(page, language="python"):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    pytest.importorskip("pandapower")
    monkeypatch.chdir(tmp_path)


@pytest.mark.examples
@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("page", [*filter(blocks, PAGES[1:])], ids=lambda page: page.name)
def test_page_runs(page):
    names = {"__name__": "example"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), names)


@pytest.mark.examples
@pytest.mark.usefixtures("elsewhere")
@pytest.mark.parametrize("source", SOURCES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_docstrings(source):
    name = ".".join(source.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    failed, attempted = doctest.testmod(importlib.import_module(name))
    assert attempted
    assert not failed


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
    """Return the anchors that GitHub gives a page's headings."""
    text = re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", text, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", LINKING, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_to_files_and_headings(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8"))
    targets = [(page.parent / (file or page.name), anchor) for file, anchor in links]
    assert [path for path, _ in targets if not path.exists()] == []
    assert [(path, k) for path, k in targets if k and k not in anchors(path)] == []
