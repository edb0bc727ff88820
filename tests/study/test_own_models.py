"""`run_network` with a user's hook, a model that is built, results that exist, several tables."""

import dataclasses
import shlex
import subprocess
import sys
import threading
from functools import partial

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import LOSSY, assert_same_inputs, four_hours, inputs_of, solve
from two_towns import files_in

import pypsa_prosumer as pro
from pypsa_prosumer import cli
from pypsa_prosumer.study import open_study, outputs, results, run_network
from pypsa_prosumer.study.fingerprints import Fingerprint
from pypsa_prosumer.study.hooks import UserHook, load_hook

QUICK = {"workers": 1, "progress": False, "stability": False}
WINDOWS = {"horizon": 2, "overlap": 0}


@pytest.fixture(autouse=True)
def _no_pictures(monkeypatch):
    monkeypatch.setattr(results, "render", lambda *_: "")
    monkeypatch.setattr(outputs, "_figure", lambda *_: b"")


def plain(snapshots=4):
    """100 MW from a cheap and a dear generator."""
    n = pypsa.Network(snapshots=range(snapshots))
    n.add("Bus", "town")
    n.add("Load", "load", bus="town", p_set=100)
    n.add("Generator", ["cheap", "dear"], bus="town", p_nom=200, marginal_cost=[10, 100])
    return n


def at_most(mw):
    def limit(n, snapshots):
        n.model.add_constraints(n.model["Generator-p"].sel(name="cheap") <= mw, name="limit")

    return limit


def energy_cap(n, snapshots, mwh=300):
    n.model.add_constraints(n.model["Generator-p"].sel(name="cheap").sum() <= mwh, name="cap")


def cost(study):
    return pytest.approx(study.summary["cost"].tolist())


def table(folder, name="homes", pv=20):
    (folder / f"{name}.csv").write_text(f"load,share,pv_p_nom,pv_p_max_pu\nload,0.3,{pv},0.5\n")
    return folder / f"{name}.csv"


@pytest.mark.either_stack
def test_a_hook_holds_in_every_block_and_another_hook_is_refused(tmp_path):
    blocks = {"dispatch": {"horizon": 1, "overlap": 0, "block_days": 1 / 24}, **QUICK}
    study = run_network(plain(3), tmp_path, extra_functionality=at_most(60), **blocks)
    assert cost(study) == [3 * (600 + 4000)]
    before = files_in(tmp_path)
    run_network(plain(3), tmp_path, extra_functionality=at_most(60), **blocks)
    for other in (at_most(61), None):
        with pytest.raises(pro.InputError, match="different settings: hook was"):
            run_network(plain(3), tmp_path, extra_functionality=other, **blocks)
    assert files_in(tmp_path) == before


@pytest.mark.either_stack
def test_a_hook_may_add_the_aggregators_itself_and_refer_to_them(tmp_path):
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        n.model.add_constraints(n.model["ProsumerAggregator-p_dispatch"] <= 4, name="slow")

    n = four_hours(**LOSSY, behaviour="central")
    unlimited = solve(n.copy()).objective
    study = run_network(n, tmp_path, extra_functionality=hook, **QUICK)
    n.optimize(extra_functionality=hook)
    assert cost(study) == [n.objective]
    assert n.objective > unlimited + 1


@pytest.mark.either_stack
@pytest.mark.slow
def test_a_cap_on_energy_holds_over_all_snapshots_unless_windows_are_asked_for(tmp_path):
    study = run_network(plain(80), tmp_path / "a", extra_functionality=energy_cap, **QUICK)
    assert cost(study) == [300 * 10 + 7700 * 100]
    hook = partial(energy_cap, mwh=150)
    study = run_network(
        plain(), tmp_path / "b", extra_functionality=hook, dispatch=WINDOWS, **QUICK
    )
    assert cost(study) == [2 * (1500 + 5000)]
    assert any("'cap' ties snapshots together, and was applied to each" in c for c in study.caveats)


@pytest.mark.either_stack
def test_hooks_that_cannot_work_are_refused(tmp_path):
    lock = threading.Lock()
    (tmp_path / "rules.py").write_text("def limits(n, snapshots):\n    n.model['nuclear']\n")
    (tmp_path / "broken.py").write_text("\nimport not_installed_anywhere\n")
    for hook, message in (
        (lambda n: None, r"cannot be called as hook\(n, snapshots\)"),
        (lambda n, snapshots: lock, "cannot be sent to a worker"),
        ("rules.py", "Give FILE.py:NAME"),
        (f"{tmp_path}/none.py:limits", "does not exist"),
        (f"{tmp_path}/rules.py:limit", "no function 'limit'. It has: limits"),
        (f"{tmp_path}/broken.py:limits", r"ModuleNotFoundError.*broken.py, line 2"),
        (f"{tmp_path}/rules.py:limits", r"'limits' raised KeyError: .*line 2"),
    ):
        with pytest.raises(pro.InputError, match=message):
            run_network(plain(), tmp_path / "out", extra_functionality=hook, **QUICK)


@pytest.mark.either_stack
def test_a_hooks_hash_follows_its_code_and_data_but_not_its_place():
    def digest(source, **names):
        exec(compile(source, f"<cell {len(source)}>", "exec"), names := {"__name__": "x"} | names)
        return Fingerprint(names["hook"]).digest

    @dataclasses.dataclass
    class Limits:
        mw: float

    source = "def part(n): return LIMIT\ndef hook(n, s): return [part(n) * 2 for _ in s]"
    solved, changed = solve(four_hours()), four_hours(demand=11)
    assert digest(source, LIMIT=1) == digest(f"# a note\n\n{source}", LIMIT=1, unrelated=2)
    assert digest(source, LIMIT=1) != digest(source.replace("* 2", "* 3"), LIMIT=1)
    assert digest(source, LIMIT=four_hours()) == digest(source, LIMIT=solved)
    values = [1, 2, {"a", "b"}, {"a": 1}, Limits(1), Limits(2), np.ones(2), solved, changed]
    values += [pd.Series([1.0], [k]) for k in "ab"] + [pd.Timestamp(k) for k in ("2030", "2031")]
    assert len({digest(source, LIMIT=value) for value in values}) == len(values)


@pytest.mark.processes
@pytest.mark.slow
def test_a_hook_reaches_a_process_that_cannot_import_its_modules(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "my_limits.py").write_text("NAMES = {'a', 'b', 'c'}\ndef mw(): return len(NAMES)")
    (tmp_path / "rules.py").write_text("import my_limits\ndef hook(n, s): print(my_limits.mw())")
    hook = UserHook.of(load_hook(f"{tmp_path}/rules.py:hook")[0])
    script = "import pickle, sys; pickle.loads(sys.stdin.buffer.read())(None, None)"
    done = subprocess.run([sys.executable, "-c", script], input=hook.payload, capture_output=True)
    assert done.stdout.strip() == b"3", done.stderr


def planning_model():
    """Shaped like ISPyPSA's: periods, new plant, and a built model with a soft group limit."""
    n = plain(2)
    n.set_investment_periods([2030, 2040])
    n.investment_period_weightings["objective"] = [1.0, 0.5]
    n.add("Generator", "wind", bus="town", p_nom_extendable=True, capital_cost=1, build_year=2040)
    m = n.optimize.create_model(multi_investment_periods=True)
    excess = m.add_variables(0, 5, name="excess")
    m.add_constraints(m["Generator-p_nom"].sum() - excess <= 10, name="zone_limit")
    m.objective = m.objective.expression + 2 * excess
    at_most(60)(n, None)
    return n


def test_a_built_model_takes_prosumers_and_keeps_its_own_parts(tmp_path):
    n = planning_model()
    before, names = inputs_of(n), list(n.model.constraints)
    tables = [None, table(tmp_path)]
    study = run_network(n, tmp_path / "out", prosumers=tables, demand_is_gross=True, **QUICK)

    def by_hand(load):
        return 2 * (600 + 100 * (load - 60)) + (600 + 100 * (load - 75)) + 0.5 * 15 + 2 * 5

    assert study.runs == ["baseline", "homes"]
    assert cost(study) == [by_hand(100), by_hand(90)]
    assert study.network("homes").c.generators.static.p_nom_opt["wind"] == pytest.approx(15)
    assert_same_inputs(n, before)
    assert (list(n.model.constraints), n.model.status) == (names, "initialized")

    run_network(planning_model(), tmp_path / "out", prosumers=tables, demand_is_gross=True, **QUICK)
    n.model.constraints["zone_limit"].rhs = 11
    with pytest.raises(pro.InputError, match="different settings: model was"):
        run_network(n, tmp_path / "out", prosumers=tables, demand_is_gross=True, **QUICK)


@pytest.mark.slow
def test_a_built_model_that_was_split_or_solved_since_keeps_its_constraint(tmp_path):
    n = plain(2)
    n.optimize.create_model()
    at_most(60)(n, None)
    pro.split_loads(n, share=0.3)
    with pytest.raises(pro.InputError, match="'limit'.*would be lost.*rolling horizon.*hook"):
        run_network(n, tmp_path / "a", dispatch={"horizon": 1, "overlap": 0}, **QUICK)
    assert cost(run_network(n, tmp_path / "a", **QUICK)) == [9200]
    both = run_network(n, tmp_path / "b", extra_functionality=partial(energy_cap, mwh=100), **QUICK)
    assert cost(both) == [11000]

    n.optimize.solve_model(extra_functionality=pro.extra_functionality)
    assert cost(run_network(n, tmp_path / "c", **QUICK)) == [9200]
    assert cost(run_network(n, tmp_path / "d", extra_functionality=at_most(60), **QUICK)) == [9200]
    for other in (energy_cap, at_most(70)):
        with pytest.raises(pro.InputError, match="'limit', which the hook does not add"):
            run_network(n, tmp_path / "e", extra_functionality=other, **QUICK)


@pytest.mark.either_stack
def test_an_edit_that_keeps_a_constraints_sum_is_solved_as_it_is(tmp_path):
    n = plain()
    n.c.loads.dynamic.p_set["load"] = [100, 100, 300, 300]
    n.c.generators.dynamic.p_max_pu["cheap"] = [0.5, 0.5, 1, 1]
    n.c.generators.static[["p_nom", "marginal_cost"]] = [[300.0, 30.0], [300.0, 150.0]]
    limit = n.optimize.create_model().constraints["Generator-fix-p-upper"]
    limit.rhs = limit.rhs.copy(data=limit.rhs.isel(snapshot=slice(None, None, -1)).to_numpy())
    assert limit.rhs.sel(name="cheap").to_numpy().tolist() == [300, 300, 150, 150]
    assert cost(run_network(n, tmp_path, **QUICK)) == [60_000]


def test_a_model_with_nothing_of_the_users_is_built_again_in_windows(tmp_path):
    study = run_network(solve(four_hours(**LOSSY)), tmp_path, dispatch=WINDOWS, **QUICK)
    assert len(study.windows()) == 2


def test_a_solved_network_is_reported_as_it_is(tmp_path, monkeypatch):
    n = four_hours(**LOSSY)
    n.optimize(extra_functionality=lambda *a: (pro.extra_functionality(*a), at_most(30)(*a)))
    n.export_to_netcdf(tmp_path / "solved.nc")
    monkeypatch.chdir(tmp_path)
    cli.main(shlex.split("run solved.nc --solved --out a --workers 1 --quiet"))
    for study in (open_study("a"), run_network(n, "b", solve=False, **QUICK)):
        assert cost(study) == [n.objective]
        assert study.network().c.generators.dynamic.p["cheap"].tolist() == [30] * 4
        assert not any("optimum" in caveat for caveat in study.caveats)

    for network, options, message in (
        (plain(), {}, "has no dispatch"),
        (n, {"extra_functionality": energy_cap}, "extra_functionality would have no effect"),
        (n, {"dispatch": WINDOWS}, "dispatch would have no effect"),
    ):
        with pytest.raises(pro.InputError, match=message):
            run_network(network, "c", solve=False, **options, **QUICK)
    pro.split_loads(n, share=0.1)
    with pytest.raises(pro.InputError, match="'load'.*results are not for its p_set"):
        run_network(n, "c", solve=False, **QUICK)


@pytest.mark.either_stack
def test_the_objective_of_pypsas_last_window_is_not_taken_for_the_cost(tmp_path):
    n = plain()
    n.optimize.optimize_with_rolling_horizon(horizon=2)
    study = run_network(n, tmp_path, solve=False, **QUICK)
    assert cost(study) == [4000]
    assert any("n.objective (2,000) is less" in caveat for caveat in study.caveats)


@pytest.mark.either_stack
@pytest.mark.slow
def test_tables_are_compared_added_and_never_mixed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plain().export_to_netcdf("town.nc")
    for name, pv in (("few", 20), ("2030", 40)):
        table(tmp_path, name, pv)
    rest = "--demand-is-gross --out out --workers 1 --quiet --no-stability"
    cli.main(shlex.split(f"run --prosumers none few.csv town.nc {rest}"))
    cli.main(shlex.split(f"run town.nc --prosumers few.csv --prosumers 2030.csv {rest}"))
    assert open_study("out").runs == ["baseline", "few", "2030"]
    assert cost(open_study("out")) == [4000, 3600, 3200]

    table(tmp_path, "few", 21)
    for tables, message in (
        ([None, "few.csv"], "tables.few.ProsumerAggregator was"),
        (["few.csv", "few.csv"], "both called"),
        ({"../few": "few.csv"}, "cannot name its folder"),
        ({"summary.csv": "few.csv"}, "cannot name its folder"),
    ):
        with pytest.raises(pro.InputError, match=message):
            run_network("town.nc", "out", prosumers=tables, demand_is_gross=True, **QUICK)
