"""The kernel is compiled once, beside the dispatch."""

import gc
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numba
import pytest
from two_towns import files_in
from weak_town import weak_town

from pypsa_prosumer import SolveError, jit
from pypsa_prosumer.stability import screening
from pypsa_prosumer.study.assess import compile_kernel
from pypsa_prosumer.study.dispatch import Market
from pypsa_prosumer.study.margin import MarginSettings
from pypsa_prosumer.study.plan import Plan
from pypsa_prosumer.study.settings import DispatchSettings, StabilitySettings
from pypsa_prosumer.study.steps import Step, run_steps
from pypsa_prosumer.study.stored.runs import OWN_NETWORK, Run
from pypsa_prosumer.study.workers import Workers

pytestmark = pytest.mark.either_stack


@pytest.fixture
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield SimpleNamespace(can_warm_up=True, capacity=lambda: 3, submit=pool.submit)


def steps(home, dispatch, warm_up, log):
    def assess(name):
        log.append("assess")
        return partial(dict, {name: b""})

    first = Step(home, "dispatch", "", lambda: dispatch)
    later = [Step(home, k, "", partial(assess, k), [first], warm_up=warm_up) for k in "ab"]
    return [first, *later]


@pytest.mark.parametrize("fails", [False, True])
def test_a_warm_up_runs_once_beside_other_steps_and_before_its_own(tmp_path, threads, fails):
    log, dispatched = [], threading.Event()

    def warm_up():
        assert dispatched.wait(20)
        threading.Event().wait(0.1)  # in which a step that did not wait for it would start
        log.append("warm up")
        if fails:
            raise RuntimeError

    for _ in range(2):  # The second time there is nothing to do.
        plan = steps(tmp_path, partial(dict, dispatch=b""), warm_up, log)
        assert not run_steps(plan, threads, False, dispatched.set)
    assert log == ["warm up", "assess", "assess"]
    assert set(files_in(tmp_path)) == {"dispatch", "a", "b", "checksums.json"}


def test_a_failed_dispatch_does_not_wait_for_the_warm_up(tmp_path, threads):
    log, over = [], threading.Event()

    def dispatch():
        raise SolveError("No solution.")

    plan = steps(tmp_path, dispatch, lambda: log.append(over.wait(20)), log)
    assert list(run_steps(plan, threads, False, lambda: None)) == [tmp_path]
    assert not log
    over.set()


def test_a_single_process_does_not_warm_up(tmp_path):
    log = []
    plan = steps(tmp_path, partial(dict, dispatch=b""), (tmp_path / "warm").touch, log)
    assert not run_steps(plan, Workers(), False, lambda: None)
    assert set(files_in(tmp_path)) == {"dispatch", "a", "b", "checksums.json"}


@pytest.mark.parametrize(
    ("incomplete", "margin", "labels"),
    [
        (True, None, ["stability 1/1"]),
        (True, MarginSettings(100, 1000, {}), ["dispatch", "stability 1/1"]),
        (False, MarginSettings(100, 1000, {}), []),
    ],
)
def test_the_steps_that_would_compile_wait(tmp_path, monkeypatch, incomplete, margin, labels):
    monkeypatch.setattr(jit, "cache_is_incomplete", lambda: incomplete)
    n = weak_town()
    plan = Plan(
        tmp_path, lambda _: n, Market(DispatchSettings(), margin=margin), StabilitySettings()
    )
    planned = plan.steps([Run(OWN_NETWORK)], False)
    assert [step.label for step in planned if step.warm_up is compile_kernel] == labels


def test_two_buses_compile_the_whole_kernel(monkeypatch):
    called = set()

    def call(function, *arguments):
        called.add(function.__name__)
        return function(*arguments)

    for name in ("trace", "sweep"):  # which call all the rest
        monkeypatch.setattr(screening, name, partial(call, getattr(screening, name)))
    compile_kernel()
    assert called == {"trace", "sweep"}
    assert not jit.cache_is_incomplete()


def test_the_cache_is_incomplete_until_a_function_is_compiled(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(jit, "_CACHED", [])
    double = jit.entry(_double)
    assert jit.cache_is_incomplete()
    assert double(2) == 4
    assert not jit.cache_is_incomplete()
    assert gc.isenabled()


def _double(x):
    return 2 * x
