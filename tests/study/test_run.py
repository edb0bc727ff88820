"""A user's own network: blocks, resuming, and the `run` command."""

import errno
import os
import re
import shlex

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import assert_same_inputs, four_hours, inputs_of
from two_towns import BLOCKS, files_in, two_towns

import pypsa_prosumer as pro
from pypsa_prosumer import cli
from pypsa_prosumer.study import dispatch, open_study, plan, price_takers, results, run_network
from pypsa_prosumer.study.fingerprints import input_hashes
from pypsa_prosumer.study.settings import DispatchSettings

pytestmark = pytest.mark.either_stack(half=0)

PLAIN = dispatch.Market(DispatchSettings(reserve_share=0, losses="none"))
QUICK = {"workers": 1, "progress": False}


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """A run whose disk filled up while it saved its network, and that was then resumed."""
    folder, n = tmp_path_factory.mktemp("run") / "out", two_towns()
    before, fsync, solve, solved = inputs_of(n), os.fsync, dispatch._solve, []

    def fill_up(file):
        if (folder / "network/dispatch.png").exists():
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(file)

    def count(*args, **span):
        solved.append(f"{span['start']:%H:%M}")
        return solve(*args, **span)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(results, "render", lambda *_: "")
        patch.setattr(plan, "find_spec", lambda _: None)
        patch.setattr(dispatch, "_solve", count)
        patch.setattr(os, "fsync", fill_up)
        with pytest.raises(OSError, match=r"No space.*network"):
            run_network(n, folder, dispatch=BLOCKS, **QUICK)
        left, status = sorted(files_in(folder)), open_study(folder).summary["status"].item()
        patch.setattr(os, "fsync", fsync)
        study = run_network(n, folder, dispatch=BLOCKS, **QUICK)
    assert_same_inputs(n, before)
    return {"study": study, "n": study.network(), "left": left, "status": status, "solved": solved}


def test_a_full_disk_leaves_only_whole_files_and_costs_no_block(resumed):
    blocks = [f"blocks/dispatch-00000{k}.{kind}" for k in (0, 4, 8) for kind in ("csv", "npz")]
    saved = ["balance.csv", "bills.csv", *blocks, "capacity.csv", "dispatch.png", "windows.csv"]
    left = [name for name in resumed["left"] if not name.endswith("checksums.json")]
    assert left == [".lock", *(f"network/{name}" for name in saved), "study.json"]
    assert resumed["status"] == "unfinished"
    assert resumed["solved"] == ["09:00", "11:00", "13:00"]
    assert not (resumed["study"].folder / "network/blocks").exists()


def test_blocks_give_what_one_rolling_horizon_gives(resumed):
    n, study, stitched = two_towns(), resumed["study"], resumed["n"]
    windows = pro.optimize_with_rolling_horizon(n, 4, 2, mip_rel_gap=0, progress=False)
    assert n.c.generators.dynamic.units_on["coal"].nunique() > 1
    assert list(study.windows().index) == list(windows.index)
    np.testing.assert_allclose(study.windows()["cost"], windows["cost"])
    assert stitched.objective == pytest.approx(n.objective)
    assert study.summary["cost"].item() == pytest.approx(n.objective)
    for component, attrs in {
        "Generator": ["p", "status", "units_on"],
        "StorageUnit": ["state_of_charge"],
        "ProsumerAggregator": ["p", "state_of_charge"],
        "Line": ["p0"],
        "Bus": ["marginal_price", "p", "v_ang"],
    }.items():
        for attr in attrs:
            ours = stitched.c[component].dynamic[attr]
            theirs = n.c[component].dynamic[attr]
            ours = ours.reindex(columns=theirs.columns, fill_value=0)
            np.testing.assert_allclose(ours, theirs, atol=1e-6, err_msg=f"{component} {attr}")
    assert stitched.c.generators.static["p_nom_opt"].tolist() == [160, 250]


def test_stability_is_that_of_the_saved_network(resumed):
    study = resumed["study"]
    expected = pro.assess_stability(resumed["n"], participation=True, progress=False)
    table, row = study.stability(), study.summary.loc["network"]
    assert table.index.equals(expected.index)
    for column in ("margin_mw", "min_eigenvalue", "participation:south"):
        np.testing.assert_allclose(table[column], expected[column], rtol=1e-6)
    assert row["mean_margin_mw"] == pytest.approx(expected["margin_mw"].mean())
    assert (row["status"], row["hours"], row["weakest_buses"]) == ("ok", 7, "south")
    assert row["demand_mwh"] == pytest.approx(
        resumed["n"].c.loads.dynamic.p_set.sum().item() / 2 + 70
    )


def test_other_inputs_or_settings_are_refused_and_nothing_changes(resumed):
    folder, n = resumed["study"].folder, two_towns()
    before = files_in(folder)
    with pytest.raises(pro.InputError, match="dispatch.overlap was 1.0 and is now 0.5"):
        run_network(n, folder, dispatch=BLOCKS | {"overlap": 0.5}, **QUICK)
    with pytest.raises(pro.InputError, match="stability.q_limits was True.*--redo-stability"):
        run_network(n, folder, dispatch=BLOCKS, stability={"q_limits": False}, **QUICK)
    n.c.loads.dynamic.p_set.iloc[-1] += 1e-9
    with pytest.raises(pro.InputError, match="input_hashes.Load was"):
        run_network(n, folder, dispatch=BLOCKS, **QUICK)
    assert files_in(folder) == before


def test_a_failed_window_is_counted_from_the_start_of_the_run():
    n = four_hours()
    n.c.loads.dynamic.p_set.iloc[1] = 9999
    block = dispatch.Block(range(4, 6), range(4, 8))
    with pytest.raises(pro.SolveError, match="window 3 "):
        dispatch.dispatch_block(n, PLAIN, (4, 2), block, "name")


def test_price_takers_that_ask_too_much_are_shed_up_to_their_import():
    n = four_hours(pv_p_nom=0, battery_p_nom=30, battery_e_nom=30)
    n.c.generators.static["p_nom"] = [80.0, 0.0]
    n.meta["assumptions"] = {"demand": {"shedding_price": 1000}}
    price_takers.take_prices(n, pd.DataFrame({"town": [0, 50, 50, 50]}), floor=1)
    n.add("Generator", "shedding", bus="town", p_nom=100, marginal_cost=2000)
    dispatch.dispatch_for_comparison(n, PLAIN, "name")
    assert n.c.prosumer_aggregators.dynamic.p["homes"].tolist() == pytest.approx([40, 0, 0, 0])
    shed = n.c.generators.dynamic.p.filter(like="shedding").to_numpy()
    np.testing.assert_allclose(shed.T, [[10, 0, 0, 0], [0, 0, 0, 20]], atol=1e-6)


def test_a_mistake_in_a_late_block_is_refused_before_any_is_solved(tmp_path):
    n = two_towns()
    n.c.prosumer_aggregators.dynamic.pv_p_max_pu.iloc[-1] = np.nan
    with pytest.raises(pro.InputError, match="'homes'.*pv_p_max_pu"):
        run_network(n, tmp_path / "out", dispatch=BLOCKS, **QUICK)
    n = two_towns()
    n.c.storage_units.static["p_nom_extendable"] = True
    with pytest.raises(pro.InputError, match="'dam'.*extendable.*horizon to 0"):
        run_network(n, tmp_path / "out", dispatch=BLOCKS, **QUICK)
    n.set_scenarios(["dry", "wet"])
    with pytest.raises(pro.InputError, match="stochastic"):
        run_network(n, tmp_path / "out", **QUICK)
    assert not (tmp_path / "out").exists()


def test_run_command_on_regions_joined_by_links(tmp_path, capsys, monkeypatch):
    """It must be solved at once, has no AC data, and has names that look like code."""
    script, formula = "<script>alert(1)</script>$\\x$", "=1+1"
    n = four_hours()
    n.remove("ProsumerAggregator", "homes")
    n.name = script
    n.add("Bus", "farm")
    n.add("Link", "cable", bus0="farm", bus1="town", p_nom=80, p_nom_extendable=True)
    n.c.links.static["p_nom_max"] = 80
    n.c.generators.static[["bus", "carrier"]] = [["farm", script], ["town", formula]]
    n.export_to_csv_folder(tmp_path / "grid")
    (tmp_path / "homes.csv").write_text(
        "Name;Bus;Demand;pv_p_nom;pv_p_max_pu;battery_p_nom;battery_e_nom;standing_loss\n"
        "homes;town;10;20;sun.csv;20;20;0,05\n"
    )
    (tmp_path / "sun.csv").write_text("snapshot,homes\n0,0\n1,1\n2,0\n3,0\n")
    inputs = files_in(tmp_path)
    monkeypatch.chdir(tmp_path)
    cli.main(shlex.split("run grid --prosumers homes.csv --out out --workers 1 --quiet"))

    said = capsys.readouterr()
    assert "one window. Link 'cable': p_nom_extendable" in said.err
    assert "Voltage stability was left out. The network has no active Line" in said.out
    assert files_in(tmp_path).items() >= inputs.items()
    summary = pd.read_csv("out/summary.csv").iloc[0]
    assert (summary["cost"], summary["prosumer_import_mwh"]) == pytest.approx((5405, 20.5))
    assert summary["status"] == "ok"
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<script>alert" not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt;" in page
    assert not re.search(r"(^|,)\"?=", (tmp_path / "out/network/capacity.csv").read_text(), re.M)
    with pytest.raises(pro.InputError, match="no stability.csv. The network has no active Line"):
        open_study("out").stability()


def test_a_network_with_investment_periods(tmp_path, monkeypatch):
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    n.periods = [2030, 2040]
    n.add("Bus", ["a", "b"], v_nom=132)
    n.add("Line", ["1", "2"], bus0="a", bus1="b", x=20, s_nom=100)
    n.add("Load", "town", bus="b", p_set=50)
    n.add("Generator", "gas", bus="a", p_nom=100, marginal_cost=10)
    n.add("ProsumerAggregator", "new", bus="b", demand=10, pv_p_nom=4, build_year=2040)
    n.determine_network_topology()  # as a solve does, and then the network does not pickle
    monkeypatch.setattr(results, "render", lambda *_: "")
    study = run_network(n, tmp_path, **QUICK)
    assert study.balance()["grid_demand"].groupby("period").sum().tolist() == [100, 112]
    assert study.summary["cost"].item() == pytest.approx(2120)
    assert study.stability().index.tolist() == n.snapshots.tolist()


def test_aggregators_hash_as_in_the_first_release_whose_folders_must_resume():
    first = "92483da6cbfb21a8c0e2a14ffdbbd4879fb8fe4f9ac8ee4d782b021f8bb0b7b7"
    if not pd.__version__.startswith("2"):  # Its time stamps have another unit.
        first = "f5a0f2511fbd0b74abda54712abd902c4277ac5a995e448cd938823297365bcc"
    assert input_hashes(two_towns().copy())["ProsumerAggregator"] == first
