"""Stored studies: those of earlier releases open whole, and a damaged file is never trusted.

The archives were written by releases. Never replace them. Add one for each new release.
"""

import json
import re
import shutil
import zipfile
from importlib import metadata
from pathlib import Path

import numpy as np
import pandas as pd
import pypsa
import pytest
from report_page import charts_in
from two_towns import files_in

import pypsa_prosumer as pro
from pypsa_prosumer import cli
from pypsa_prosumer.study import dispatch, open_study, outputs, plan, results, run_network

QUICK = {"workers": 1, "progress": False}
AS_RELEASED = {"dispatch": {"horizon": 3, "overlap": 1}, "min_margin_mw": 200, **QUICK}
BLOCKS = {"dispatch": {"horizon": 2, "overlap": 0, "block_days": 2 / 24}, **QUICK}
TABLES = ["windows", "balance", "capacity", "bills", "stability", "participation"]


def suburb():
    """The network of release_0_2.zip, which `run_network(..., **AS_RELEASED)` wrote."""
    n = pypsa.Network(
        name="suburb", snapshots=pd.date_range("2030-03-01 10:00", periods=6, freq="h")
    )
    n.add("Bus", ["plant", "town"], v_nom=100)
    n.add("Line", ["north", "south"], bus0="plant", bus1="town", x=10, s_nom=500)
    n.add("Generator", "coal", bus="plant", p_nom=2000, marginal_cost=20, control="Slack")
    n.add("Generator", "gas", bus="town", p_nom=100, marginal_cost=80)
    n.add("Load", "mill", bus="town", p_set=[150, 250, 150, 300, 150, 320])
    sun = {"pv_p_nom": 80, "pv_p_max_pu": [0.5, 1, 1, 0.5, 0, 0], "export_p_nom": 40}
    battery = {"battery_p_nom": 10, "battery_e_nom": 20, "efficiency_store": 0.9}
    tariff = {"import_tariff": 300, "export_tariff": 50, "demand_charge": 1000}
    homes = sun | battery | tariff
    n.add("ProsumerAggregator", "homes", bus="town", demand=40, import_slack_pu=0.05, **homes)
    n.add("ProsumerAggregator", "fleet", bus="town", demand=10, behaviour="central", **battery)
    trip = {"outflow": [0, 0, 0, 0, 0, 8], "p_min_pu": [-1, -1, -1, -1, -1, 0]}
    n.add("ProsumerStore", "cars", aggregator="homes", carrier="EV", p_nom=4, e_nom=30, **trip)
    return n


def skip_pictures(patch):
    patch.setattr(results, "render", lambda *_: "")
    patch.setattr(outputs, "_figure", lambda *_: b"")
    patch.setattr(plan, "find_spec", lambda _: None)


@pytest.fixture
def released(tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name("release_0_2.zip")) as archive:
        archive.extractall(tmp_path / "released")
    return tmp_path / "released"


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """A finished run, and the same run as it was before its two blocks were joined."""
    home = tmp_path_factory.mktemp("stored")
    assemble = dispatch.assemble

    def copy_first(*args):
        shutil.copytree(home / "finished", home / "blocks")
        return assemble(*args)

    copy_first.__module__, copy_first.__qualname__ = dispatch.__name__, "assemble"  # to be pickled
    with pytest.MonkeyPatch.context() as patch:
        skip_pictures(patch)
        patch.setattr(dispatch, "assemble", copy_first)
        run_network(suburb(), home / "finished", **BLOCKS)
    return home


def cut_in_half(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def drop_last_row(path):
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))


def assert_refused(folder, path):
    before = files_in(folder)
    with pytest.raises(pro.InputError, match=re.escape(str(path))):
        open_study(folder).write_report()
    assert files_in(folder) == before


def test_a_folder_of_the_second_release_opens_whole(released, caplog):
    study, stored = open_study(released), pd.read_csv(released / "summary.csv", index_col="run")
    numbers = stored.select_dtypes("number").columns.drop(["error", "storage_hours"])
    row = study.summary.loc["network"]
    assert row[numbers.drop("import_slack_pu")].to_dict() == pytest.approx(
        stored.loc["network", numbers.drop("import_slack_pu")].to_dict()
    )
    assert (row["behaviour"], row["import_slack_pu"]) == ("central, self_consumption", 0.05)

    n, bills = study.network(), study.bills()
    assert n.objective == pytest.approx(study.windows()["cost"].sum())
    assert n.c.prosumer_stores.dynamic.p_store["cars"].sum() == pytest.approx(8)
    np.testing.assert_allclose(pro.bills(n)[bills.columns], bills)
    imports = n.c.prosumer_aggregators.dynamic.p_import.sum(axis=1)
    np.testing.assert_allclose(study.balance()["prosumer_import"], imports)

    by_old_rule = pro.assess_stability(n, grow="net", progress=False)["margin_mw"]
    for table in (study.stability(), study.kept_margin(), pro.kept_margin(n)):
        np.testing.assert_allclose(table["margin_mw"], by_old_rule, rtol=1e-4)
    assert row["grow"] == "net"
    assert "grow='net'" in caplog.text
    assert "Loadability margin" in charts_in(study.write_report().read_text(encoding="utf-8"))


@pytest.mark.skipif(not pd.__version__.startswith("2"), reason="inputs hash by pandas' time unit")
def test_a_released_folder_resumes_by_its_own_growth_rule(released, monkeypatch, caplog):
    skip_pictures(monkeypatch)
    monkeypatch.setattr(dispatch, "_solve", None)
    margins, before = open_study(released).stability()["margin_mw"], files_in(released)
    for redo in (
        False,
        True,
    ):  # Its dispatch keeps a margin, so a redo cannot change the rule.
        with pytest.raises(pro.InputError, match="grow was 'net' and is now 'demand'"):
            run_network(
                suburb(), released, stability={"grow": "demand"}, redo_stability=redo, **AS_RELEASED
            )
    assert files_in(released) == before

    caplog.clear()
    monkeypatch.setattr(metadata, "version", lambda _: "0.1.0")  # as in a stale editable install
    study = run_network(suburb(), released, redo_stability=True, **AS_RELEASED)
    assert "new ones in this folder will too" in caplog.text
    np.testing.assert_allclose(study.stability()["margin_mw"], margins, rtol=1e-4)
    assert [found["pypsa-prosumer"] for found in study.versions] == ["0.1.0", pro.__version__]
    assert any("versions" in caveat for caveat in study.caveats)


@pytest.mark.either_stack(half=1)
def test_redoing_stability_moves_a_folder_to_the_present_rule(folders, tmp_path, monkeypatch):
    skip_pictures(monkeypatch)
    out = shutil.copytree(folders / "finished", tmp_path / "out")
    manifest = json.loads((out / "study.json").read_text())
    del manifest["settings"]["stability"]["grow"]
    (out / "study.json").write_text(json.dumps(manifest))
    assert run_network(suburb(), out, **BLOCKS).summary["grow"].item() == "net"
    study = run_network(suburb(), out, redo_stability=True, **BLOCKS)
    assert study.summary["grow"].item() == study.settings["stability"]["grow"] == "demand"


@pytest.mark.either_stack(half=1)
def test_the_summary_has_the_behaviours_of_the_users_network(folders):
    row = open_study(folders / "finished").summary.loc["network"]
    assert (row["behaviour"], row["import_slack_pu"]) == ("central, self_consumption", 0.05)
    assert "bill_import_slack_pu" not in row


@pytest.mark.either_stack(half=1)
@pytest.mark.parametrize("name", [*(f"{k}.csv" for k in TABLES), "network.nc", "checksums.json"])
def test_a_damaged_result_is_refused_by_name(folders, tmp_path, name):
    out = shutil.copytree(folders / "finished", tmp_path / "out")
    path = out / "network" / name
    whole = path.read_bytes()
    damages = [cut_in_half, lambda path: path.write_bytes(b"")]
    if name != "checksums.json":
        damages.append(lambda path: path.write_bytes(whole.replace(b"0", b"1", 1)))
    if name not in ("stability.csv", "network.nc", "checksums.json"):  # Those end a stage.
        damages.append(Path.unlink)
    for damage in damages:
        path.write_bytes(whole)
        damage(path)
        assert_refused(out, path)


@pytest.mark.either_stack(half=1)
def test_a_study_does_not_go_on_from_a_damaged_table(folders, tmp_path, capsys):
    out = shutil.copytree(folders / "finished", tmp_path / "out")
    drop_last_row(out / "network/windows.csv")
    before = files_in(out)
    with pytest.raises(pro.InputError, match="windows.csv is damaged.*delete the folder"):
        run_network(suburb(), out, redo_stability=True, **BLOCKS)
    with pytest.raises(SystemExit, match="2"):
        cli.main(["report", str(out)])
    assert "windows.csv" in capsys.readouterr().err
    assert files_in(out) == before
    assert len(open_study(out).balance()) == 6


@pytest.mark.either_stack(half=1)
def test_damaged_stability_is_made_again_on_request(folders, tmp_path, monkeypatch):
    skip_pictures(monkeypatch)
    out = shutil.copytree(folders / "finished", tmp_path / "out")
    cut_in_half(out / "network/stability.csv")
    with pytest.raises(pro.InputError, match="stability.csv is damaged.*--redo-stability"):
        run_network(suburb(), out, **BLOCKS)
    run_network(suburb(), out, redo_stability=True, **BLOCKS)
    assert files_in(out) == files_in(folders / "finished")


@pytest.mark.either_stack(half=1)
def test_other_line_endings_are_no_damage(folders, tmp_path):
    out = shutil.copytree(folders / "finished", tmp_path / "out")
    for path in out.rglob("*.csv"):
        path.write_bytes(path.read_bytes().replace(b"\r\n", b"\n"))
    pd.testing.assert_frame_equal(open_study(out).summary, open_study(folders / "finished").summary)


@pytest.mark.either_stack(half=1)
@pytest.mark.parametrize(
    ("name", "damage", "solved"),
    [
        ("dispatch-000002.npz", cut_in_half, [12]),
        pytest.param("dispatch-000000.csv", drop_last_row, [10, 12], marks=pytest.mark.slow),
        pytest.param("dispatch-000000.npz", Path.unlink, [10, 12], marks=pytest.mark.slow),
        pytest.param("checksums.json", cut_in_half, [10, 12], marks=pytest.mark.slow),
    ],
)
def test_a_damaged_checkpoint_is_solved_again(folders, tmp_path, monkeypatch, name, damage, solved):
    out = shutil.copytree(folders / "blocks", tmp_path / "out")
    damage(out / "network/blocks" / name)
    solve, starts = dispatch._solve, []

    def count(*args, **span):
        starts.append(span["start"].hour)
        return solve(*args, **span)

    skip_pictures(monkeypatch)
    monkeypatch.setattr(dispatch, "_solve", count)
    study = run_network(suburb(), out, stability=False, **BLOCKS)
    assert starts == solved
    pd.testing.assert_frame_equal(study.balance(), open_study(folders / "finished").balance())
    assert not (out / "network/blocks").exists()


@pytest.mark.either_stack
@pytest.mark.slow
def test_a_released_folder_is_verified_without_checksums(released):
    for name in [*(f"{table}.csv" for table in [*TABLES, "margin"]), "network.nc"]:
        path = released / "network" / name
        whole = path.read_bytes()
        by_row = name not in ("network.nc", "capacity.csv")  # whose last rows are optional
        for damage in [cut_in_half, drop_last_row][: 1 + by_row]:
            damage(path)
            assert_refused(released, path)
            path.write_bytes(whole)
