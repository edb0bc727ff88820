"""The NEM study from the command line to its report, on a few synthetic hours."""

import contextlib
import io
import re
import shutil
import zipfile
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from report_page import charts_in
from two_towns import files_in

import pypsa_prosumer as pro
from pypsa_prosumer import cli
from pypsa_prosumer.study import dispatch, open_study, plan, results, run_study
from pypsa_prosumer.study.stored.checksums import write

PERIOD = {"start": "2010-10-12 12:00", "days": 0.375}
QUICK = {"workers": 1, "progress": False, "comparison": False, **PERIOD}


def command(folder):
    period = ["--start", PERIOD["start"], "--days", str(PERIOD["days"])]
    return ["study", "--scenario", "MP", "--workers", "1", "--quiet", "--out", str(folder), *period]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    solve, solved = dispatch._solve, {}

    def keep(n, *args):
        solved[n.name.split()[1]] = n
        return solve(n, *args)

    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(io.StringIO()) as out:
        patch.setattr(dispatch, "_solve", keep)
        cli.main(command(folder))
    study = open_study(folder)
    return {"study": study, "n": study.network(), "said": out.getvalue(), "solved": solved}


@pytest.fixture
def copy(finished, tmp_path, monkeypatch):
    """A copy of the finished folder, in which reports and pandapower are skipped."""
    monkeypatch.setattr(plan, "find_spec", lambda _: None)
    monkeypatch.setattr(results, "render", lambda *_: "")
    return shutil.copytree(finished["study"].folder, tmp_path / "copy")


def test_the_dispatch_follows_the_papers_rules(finished):
    n, row = finished["n"], finished["study"].summary.loc["MP-4h"]
    homes = n.c.prosumer_aggregators.dynamic
    drawn = n.c.loads.dynamic.p_set.sum(axis=1) + homes.p_import.sum(axis=1)
    np.testing.assert_allclose(n.c.generators.dynamic.p.sum(axis=1), 1.03 * drawn)
    reserve = pro.spinning_reserve(n)
    np.testing.assert_allclose(reserve["required"].sum(axis=1), 0.1 * drawn)
    assert (n.c.generators.dynamic.units_on.dropna(axis=1) % 1 == 0).all(axis=None)
    own = pro.self_consumption(n)
    np.testing.assert_allclose(own["import"], own["optimum_import"], atol=1e-4)

    assert row["prosumer_import_mwh"] == pytest.approx(own["import"].sum())
    assert row["peak_grid_demand_mw"] == pytest.approx(drawn.max())
    assert row.filter(like="supply_mwh:").sum() == pytest.approx(1.03 * drawn.sum())
    assert row["cost"] == pytest.approx(n.objective)
    assert 0 < row["mean_margin_mw:SA/VIC"] != row["mean_margin_mw"] > 0


def test_every_output_says_that_it_is_synthetic(finished):
    folder = finished["study"].folder
    tables = list(folder.rglob("*.csv"))
    assert len(tables) >= 9
    assert [path for path in tables if not pd.read_csv(path)["synthetic"].all()] == []
    assert finished["n"].meta["synthetic"]
    for text in (finished["said"], finished["n"].name, repr(finished["study"])):
        assert "synthetic" in text
    assert "Synthetic traces." in (folder / "report.html").read_text(encoding="utf-8")


def test_the_report_has_the_papers_tables_and_figures(finished):
    page = (finished["study"].folder / "report.html").read_text(encoding="utf-8")
    assert charts_in(page).keys() >= {
        "Generation",
        "Storage sizes",
        "Price-taking and price-anticipating prosumers",
        "Loadability margin",
        "Map of the weak buses",
    }
    margin = finished["study"].summary["mean_margin_mw"].item() / 1e3
    assert f"{margin:.2f} <small>(5.9)</small>" in page
    for words in ("Installed capacity", "load was shed", "reserve", "gap to the lower bound"):
        assert words.lower() in page.lower()
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_pandapower_checks_the_ac_flow_or_is_said_to_be_missing(finished):
    home = finished["study"].folder / "MP-4h"
    if find_spec("pandapower"):
        checked = pd.read_csv(home / "pandapower.csv")
        assert checked["converged"].all()
        assert (checked["deviation_pu"] < 1e-6).all()
        assert (home / "pv_curves.png").exists()
    else:
        assert "pandapower is not installed, so the export to it" in finished["said"]


def test_price_takers_pay_the_prices_without_batteries(finished):
    assert list(finished["solved"]) == ["MP-4h", "MP-0h", "MP-2h", "MP-4h-price_taking"]
    plain, n = (finished["solved"][name] for name in ("MP-0h", "MP-4h-price_taking"))
    homes = n.c.prosumer_aggregators
    prices = plain.c.buses.dynamic.marginal_price[homes.static["bus"]]
    assert prices.std().min() > 0
    np.testing.assert_allclose(homes.dynamic.import_tariff[homes.names], prices.clip(lower=1))
    own = pro.self_consumption(n)
    np.testing.assert_allclose(own["bill"], own["optimum_bill"], atol=1e-3)


@pytest.mark.either_stack(half=0)
def test_stability_is_redone_on_the_kept_dispatch(finished, copy, monkeypatch):
    monkeypatch.setattr(dispatch, "_solve", None)
    changed = {"scenarios": "MP", "assumptions": {"voltage": {"reactive_scale": 0.5}}, **QUICK}
    with pytest.raises(pro.InputError, match="reactive_scale was 1 and is now 0.5.*redo"):
        run_study(copy, **changed)
    study = run_study(copy, **changed, redo_stability=True)

    n, margins = study.network(), study.stability()["margin_mw"]
    pd.testing.assert_frame_equal(n.c.generators.dynamic.p, finished["n"].c.generators.dynamic.p)
    assert not np.allclose(margins, finished["study"].stability()["margin_mw"])
    again = pro.assess_stability(n, n.snapshots[:2], progress=False)
    np.testing.assert_allclose(again["margin_mw"], margins[:2])


@pytest.mark.either_stack(half=0)
def test_other_traces_or_assumptions_are_refused(copy):
    before = files_in(copy)
    for assumptions, message in (
        ({"synthetic": {"seed": 1}}, "trace_hashes.synthetic was"),
        ({"demand": {"scale": 0.9}}, "assumptions.demand.scale was"),
    ):
        with pytest.raises(pro.InputError, match=message):
            run_study(copy, scenarios="MP", assumptions=assumptions, **QUICK)
    assert files_in(copy) == before


@pytest.mark.either_stack(half=0)
def test_runs_are_added_and_a_failed_one_stops_only_those_that_need_it(copy, monkeypatch):
    solve, solved = dispatch._solve, []

    def fail_without_batteries(n, *args):
        solved.append(n.name.split()[1])
        if "MP-0h" in n.name:
            raise pro.SolveError("No luck.")
        return solve(n, *args)

    monkeypatch.setattr(dispatch, "_solve", fail_without_batteries)
    behaviours = ["self_consumption", "price_taking", "greedy"]
    with pytest.raises(pro.SolveError, match="MP-0h failed: No luck.*prices come from MP-0h"):
        run_study(copy, scenarios="MP", behaviours=behaviours, stability=False, **QUICK)
    assert solved == ["MP-0h", "MP-4h-greedy"]
    assert pd.read_csv(copy / "summary.csv", index_col="run")["status"].to_dict() == {
        "MP-0h": "failed",
        "MP-4h": "ok",
        "MP-4h-greedy": "dispatched",
        "MP-4h-price_taking": "failed",
    }
    caveats = open_study(copy).caveats
    assert "MP-0h failed: No luck." in caveats
    assert "The AC flow and voltage stability have not been assessed for MP-4h-greedy." in caveats


def test_shed_load_short_reserve_and_unsolved_hours_are_caveats(copy):
    for name, columns in {
        "windows.csv": {"load_shed": 120, "reserve_shortfall": 0.25},
        "stability.csv": {"converged": False, "margin_mw": np.nan},
    }.items():
        table = pd.read_csv(copy / "MP-4h" / name)
        for column, value in columns.items():
            table.loc[0, column] = value
        write(copy / "MP-4h" / name, table.to_csv(index=False).encode())
    study = open_study(copy)
    assert set(study.caveats) >= {
        "Load was shed: 120 MWh in MP-4h.",
        "Spinning reserve fell short: 0.25 MWh in MP-4h.",
        "The means leave out the hours with no AC solution: 1 h in MP-4h.",
    }
    assert study.summary["mean_margin_mw"].item() == pytest.approx(table["margin_mw"][1:].mean())


@pytest.mark.either_stack(half=0)
@pytest.mark.slow
def test_the_preset_nem_bills_each_home_on_each_tariff(tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "find_spec", lambda _: None)
    monkeypatch.setattr(results, "render", lambda *_: "")
    night = QUICK | {"start": "2010-07-05 01:00", "days": 2 / 24, "storage_hours": 0}
    study = run_study(tmp_path, preset="nem", scenarios="HP", tariffs=["flat", "spot"], **night)
    assert study.summary["tariff"].to_dict() == {"HP-0h-flat": "flat", "HP-0h-spot": "spot"}
    assert study.settings["stability"]["p_limits"]
    for run in study.runs:
        n = study.network(run)
        homes = n.c.prosumer_aggregators
        spot = n.c.buses.dynamic.marginal_price[homes.static["bus"]].set_axis(homes.names, axis=1)
        price = 268.3 if run.endswith("flat") else 240 + spot
        expected = (homes.dynamic.demand * price).sum() + 1.12 * homes.static["homes"] * 2 / 24
        bills = pd.read_csv(tmp_path / run / "bills.csv", index_col="aggregator")
        np.testing.assert_allclose(bills["total"], expected[bills.index])
        assert bills["priced"].all()
        assert set(bills["home_type"]) == {"small", "medium", "large"}


def test_a_folder_of_format_1_opens(tmp_path):
    """The archive was written by the first release. Never replace it: add one for a new format."""
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(tmp_path)
    study, stored = open_study(tmp_path), pd.read_csv(tmp_path / "summary.csv", index_col="run")
    assert study.summary["grow"].item() == "net"
    numbers = stored.select_dtypes("number").columns.drop("error")
    pd.testing.assert_frame_equal(study.summary[numbers], stored[numbers])
    n = study.network("MP-4h")
    assert n.objective == pytest.approx(study.windows("MP-4h")["cost"].sum())
    imports = n.c.prosumer_aggregators.dynamic.p_import.sum(axis=1)
    np.testing.assert_allclose(study.balance("MP-4h")["prosumer_import"], imports)
    assert study.stability("MP-4h").index.tolist() == n.snapshots.tolist()
    assert "Loadability margin" in charts_in(study.write_report().read_text(encoding="utf-8"))


@pytest.mark.either_stack(half=0)
def test_a_folder_of_format_1_resumes(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("format_1.zip")) as archive:
        archive.extractall(tmp_path)
    before = open_study(tmp_path).network().c.generators.dynamic.p
    monkeypatch.setattr(dispatch, "_solve", None)
    monkeypatch.setattr(results, "render", lambda *_: "")
    study = run_study(tmp_path, scenarios="MP", redo_stability=True, **QUICK | {"days": 0.25})
    pd.testing.assert_frame_equal(study.network().c.generators.dynamic.p, before)
    assert (study.stability()["margin_mw"] > 0).all()
    assert study.bills()["total"].sum() == pytest.approx(
        study.summary["prosumer_import_mwh"].item()
    )
    with pytest.raises(pro.InputError, match="preset was unset|prosumer_share was"):
        run_study(tmp_path, scenarios="MP", preset="homes", **QUICK | {"days": 0.25})
