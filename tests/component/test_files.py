"""Files that are read in a new process, with the package and without it."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pypsa
import pytest
from regional_networks import AGG, assert_close, assert_same_aggregators, series

import pypsa_prosumer as pro
from pypsa_prosumer._pypsa import files
from pypsa_prosumer._pypsa.tables import Assets

HERE = Path(__file__).parent


def without_topology(n):
    """PyPSA 1.2 cannot pickle the sub-networks that a solve leaves."""
    n.remove("SubNetwork", n.c.sub_networks.names)
    return n


@pytest.fixture(scope="module")
def saved(shared_dispatch):
    n = without_topology(shared_dispatch.copy())
    n.c[AGG].static["suburb"] = ["Penrith", "Stirling"]
    # Series that PyPSA does not write, or that Excel cannot hold as numbers.
    series(n)["export_tariff"] = pd.DataFrame({"west": 0.0}, n.snapshots)
    series(n)["export_p_nom"] = pd.DataFrame({"hills": [np.inf, 1, 1, 1, 1, 1]}, n.snapshots)
    return n


@pytest.fixture(scope="module")
def folder(saved, tmp_path_factory):
    folder, before = tmp_path_factory.mktemp("files"), saved.copy()
    saved.export_to_netcdf(folder / "n.nc")
    saved.export_to_csv_folder(folder / "csv")
    saved.export_to_excel(folder / "n.xlsx")
    assert saved.equals(before)
    (folder / "n.pickle").write_bytes(pickle.dumps(saved))
    (folder / "native.pickle").write_bytes(pickle.dumps(pro.to_native(saved)))
    return folder


@pytest.fixture(scope="module")
def seen(folder):
    command = [sys.executable, HERE / "without_the_package.py", folder]
    run = subprocess.run(command, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    return pickle.loads((folder / "seen.pickle").read_bytes())


@pytest.mark.parametrize("kind", ["netcdf", "csv", "excel", "pickle"])
def test_inputs_and_results_are_kept(saved, seen, kind):
    assert_same_aggregators(saved, seen[kind])
    assert seen[kind].c.buses.dynamic.keys() == saved.c.buses.dynamic.keys()


def test_sheet_names_fit_excel(folder, saved):
    assert max(map(len, openpyxl.load_workbook(folder / "n.xlsx", read_only=True).sheetnames)) <= 31
    short = [files._sheet_name(str, f"prosumer_aggregators-{attr}") for attr in series(saved)]
    assert max(map(len, short)) <= 31
    assert len(set(short)) == len(short)


def test_the_import_changes_no_result_of_a_network_without_aggregators(seen):
    assert seen["after"].keys() == seen["before"].keys()
    assert [k for k, table in seen["before"].items() if not table.equals(seen["after"][k])] == []
    assert_close(seen["before"]["statistics"].sum(), 0, atol=1e-4)


def test_a_network_made_before_the_import_takes_aggregators(seen):
    assert seen["early"]["late"].tolist() == [1, 2, 3, 4, 5, 6]
    assert seen["equal"]


def test_reading_without_the_package_warns_and_solving_is_refused(seen):
    assert (
        "ProsumerAggregators of this file were left out: import pypsa_prosumer" in seen["warnings"]
    )
    assert "read without its ProsumerAggregators" in seen["too early"]


def test_a_folder_keeps_no_aggregators_of_an_earlier_export(n, tmp_path):
    n.export_to_csv_folder(tmp_path)
    n.remove(AGG, ["west", "hills"])
    n.export_to_csv_folder(tmp_path)
    assert list(tmp_path.glob("*prosumer*")) == []


@pytest.mark.parametrize("name", ["network.nc", "csv"])
def test_a_network_stored_by_release_0_1_opens_whole(name):
    """Files leave out defaults, so a changed default or name would change users' networks."""
    stored = HERE / "stored_0_1"
    n = pypsa.Network(stored / name)
    expected = pd.read_csv(stored / "expected.csv", index_col=[0, 1], dtype=str, na_filter=False)
    assert expected.index.unique("attribute").size == 50
    for (attr, aggregator), row in expected.iterrows():
        if n.c[AGG].defaults.at[attr, "varying"]:
            found = n.get_switchable_as_dense(AGG, attr)[aggregator].astype(float)
            np.testing.assert_allclose(found, row.astype(float), atol=1e-9, err_msg=attr)
        else:
            assert str(n.c[AGG].static.at[aggregator, attr]) == row.iloc[0], attr


@pytest.mark.parametrize("name", ["network.nc", "csv", "network.xlsx"])
def test_stores_and_chosen_sizes_of_the_second_release_open_whole(name):
    """Release 2e66e25 wrote these files, and the expected values from its network in memory."""
    stored, n = HERE / "stored_with_stores", pypsa.Network()
    if name.endswith(".xlsx"):
        n.import_from_excel(stored / name, engine="openpyxl")
    else:
        n = pypsa.Network(stored / name)
    expected = pd.read_csv(stored / "expected.csv", index_col=[0, 1, 2], dtype=str, na_filter=False)
    assert len(expected) > 150
    for (component, attr, asset), row in expected.iterrows():
        c = n.c[component]
        if c.defaults.at[attr, "type"] in ("string", "boolean"):
            assert str(c.static.at[asset, attr]) == row.iloc[0], attr
        else:
            found = Assets(n, component, names=pd.Index([asset]))[attr][:, 0]
            values = row.replace("", "nan").astype(float)
            np.testing.assert_allclose(found, values, atol=1e-9, err_msg=attr)
    bills = pd.read_csv(stored / "bills.csv", index_col=0)
    np.testing.assert_allclose(pro.bills(n)[bills.columns], bills, atol=1e-6)
    assert n.c.prosumer_charges.static.empty
    if name == "network.nc":
        objective, sizes = n.objective, n.c[AGG].static.filter(like="_nom_opt").copy()
        n.optimize(extra_functionality=pro.extra_functionality)
        assert n.objective == pytest.approx(objective)
        np.testing.assert_allclose(n.c[AGG].static[sizes.columns], sizes, atol=1e-6)
