"""docs/api.md, and the docstrings that it is written from."""

import runpy
from pathlib import Path
from types import ModuleType, SimpleNamespace

import pytest

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack(half=0)


@pytest.fixture(scope="module")
def api():
    return SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "scripts" / "api.py")))


@pytest.fixture(scope="module")
def public(api):
    return api.public_names()


def test_the_page_is_current(api, public):
    assert api.PAGE.read_text("utf-8") == api.page(public), "Run `python scripts/api.py`."


def test_all_that_is_public_is_documented(api, public):
    imported = set()
    for name in pro.__all__:
        item = getattr(pro, name)
        imported |= {f"{name}.{k}" for k in item.__all__} if type(item) is ModuleType else {name}
    assert set(public) == imported
    assert api.gaps(public) == []


def test_gaps_are_found(api, tmp_path):
    (tmp_path / "pypsa_prosumer").mkdir()
    (tmp_path / "pypsa_prosumer" / "__init__.py").write_text('''
__all__ = ["bills", "check", "novelty"]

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
def novelty(): ...
''')
    assert api.gaps(api.public_names(tmp_path)) == [
        "novelty is in none of TASKS",
        "bills does not describe months",
        "bills describes years, which it lacks",
        "Bill.pay does not describe day",
        "Bill does not describe total",
        "check has no docstring",
    ]
