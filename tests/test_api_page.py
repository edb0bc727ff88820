"""The manual's site, its API page, and the docstrings that the page is drawn from."""

import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import ModuleType, SimpleNamespace

import pytest

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack(half=0)

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def hooks():
    return SimpleNamespace(**runpy.run_path(str(ROOT / "scripts" / "site_hooks.py")))


def importable_names():
    """Return the public names as Python finds them, where the hooks read the source."""
    names = set()
    for name in pro.__all__:
        item = getattr(pro, name)
        names |= {f"{name}.{k}" for k in item.__all__} if type(item) is ModuleType else {name}
    return {f"pypsa_prosumer.{name}" for name in names}


def gaps(item):
    """Yield what the docstring of a function or class leaves out, or describes in vain."""
    if not item.docstring:
        yield f"{item.name} has no docstring"
        return
    described = {
        name.lstrip("*")
        for section in item.docstring.parse("numpy", warnings=False)
        if section.kind.value in ("parameters", "attributes")
        for entry in section.value
        for name in entry.name.split(", ")
        if entry.description
    }
    if item.is_class:
        members = {k: member for k, member in item.members.items() if not k.startswith("_")}
        apart = [k for k, m in members.items() if m.is_function or "property" in m.labels]
        for name in apart:
            yield from gaps(members.pop(name))
        real = set(members)
    else:
        real = {parameter.name for parameter in getattr(item, "parameters", ())} - {"self"}
        if item.parent.is_class:  # A method's one line may name its parameter.
            described |= {k for k in real if f"`{k}`" in item.docstring.value}
    yield from (f"{item.name} does not describe {k}" for k in sorted(real - described))
    yield from (f"{item.name} describes {k}, which it lacks" for k in sorted(described - real))


def test_all_that_is_public_is_documented(hooks):
    public = hooks.public_names()
    assert importable_names() <= set(public)
    assert [gap for item in public.values() for gap in gaps(item)] == []


@pytest.mark.slow
def test_the_site_builds_strictly_and_has_every_public_name(tmp_path):
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    headings = re.findall(r'<h3 id="([^"]+)"', (tmp_path / "api.html").read_text("utf-8"))
    assert importable_names() <= set(headings)
    assert any(heading.endswith(".Loadability") for heading in headings)


def test_new_names_reach_the_page_and_gaps_are_found(hooks, tmp_path):
    (tmp_path / "pypsa_prosumer").mkdir()
    (tmp_path / "pypsa_prosumer" / "__init__.py").write_text('''
__all__ = ["bills", "check"]

class Bill:
    """A bill."""
    total: float
    def pay(self, day):
        """Pay it."""

def bills(n, *, months) -> Bill:
    """Return a bill.

    Parameters
    ----------
    n, years : object
        What to bill.
    """

def check(n): ...
''')
    public = hooks.public_names(tmp_path)
    page = hooks.with_all_names("::: pypsa_prosumer.bills\n", public)
    assert re.findall(r"::: pypsa_prosumer\.(.*)", page) == ["bills", "Bill", "check"]
    assert [gap for item in public.values() for gap in gaps(item)] == [
        "bills does not describe months",
        "bills describes years, which it lacks",
        "check has no docstring",
        "pay does not describe day",
        "Bill does not describe total",
    ]


def test_the_citation_file_has_the_packages_version():
    import yaml

    assert yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == pro.__version__
