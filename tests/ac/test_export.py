"""`export_snapshot`, read back by pandapower and by matpowercaseframes."""

import json
import sys
from importlib.util import find_spec

import numpy as np
import pypsa
import pytest
from drawn_networks import Draw
from grid_networks import feeder, last_point, own_voltages, pypsa_voltages, runpp
from snem2000 import snem_net, snem_network

import pypsa_prosumer as pro
from pypsa_prosumer.ac.from_pandapower import read_net

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def matpower_voltages(path):
    """Read a case, and solve it from a flat start with PyPSA."""
    case = pytest.importorskip("matpowercaseframes").CaseFrames(str(path))
    tables = {name: getattr(case, name).to_numpy(float) for name in ("bus", "gen", "branch")}
    n = pypsa.Network()
    n.import_from_pypower_ppc({"version": "2", "baseMVA": case.baseMVA, **tables}, 100)
    return pypsa_voltages(n, x_tol=1e-6).set_axis(case.bus_name), case


def twin_voltages(draw):
    twin = draw.twin()
    twin.pf()
    results = twin.c.buses.dynamic
    return results["v_mag_pu"].iloc[0] * np.exp(1j * results["v_ang"].iloc[0])


@pytest.mark.parametrize("seed", [pytest.param(3, marks=pytest.mark.slow), 4])
def test_both_formats_hold_the_network(seed, tmp_path, monkeypatch):
    draw = Draw(seed, 3)
    n, expected = draw.network(), twin_voltages(draw)
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "pandapower", None)
        for name in ("hour.json", "1 hour.m"):
            pro.export_snapshot(n, n.snapshots[-1], tmp_path / name)
    assert (tmp_path / "1 hour.m").read_text().startswith("function mpc = case_1_hour\n")
    solved, case = matpower_voltages(tmp_path / "1 hour.m")
    assert np.abs((solved - expected[solved.index]).to_numpy()).max() < 1e-6
    stored = case.bus["VM"] * np.exp(1j * np.radians(case.bus["VA"]))
    assert np.abs(stored.to_numpy() - solved.to_numpy()).max() < 1e-6

    tables = json.loads((tmp_path / "hour.json").read_text())["_object"]
    assert [row[0] for row in json.loads(tables["bus"]["_object"])["data"]] == list(solved.index)
    if find_spec("pandapower"):
        from pandapower import from_json
        from pandapower.converter.matpower import from_mpc

        for net in (from_json(tmp_path / "hour.json"), from_mpc(str(tmp_path / "1 hour.m"))):
            found = runpp(net, init="flat", max_iteration=30)
            assert np.abs(found.to_numpy() - solved.to_numpy()).max() < 1e-6


def test_the_tables_have_pandapowers_columns_and_can_be_added_to(tmp_path):
    pp = pytest.importorskip("pandapower")
    n = Draw(4, 3).network()
    net, empty = pro.to_pandapower(n, n.snapshots[-1]), pp.create_empty_network()
    for name in ("bus", "line", "trafo", "shunt", "gen", "sgen", "load", "storage", "ext_grid"):
        assert len(net[name])
        assert set(empty[name]) <= set(net[name]), name
    bus = pp.create_bus(net, net.bus.at[1, "vn_kv"])
    pp.create_line_from_parameters(net, 1, bus, 1, 0.1, 1, 0, 1)
    pp.create_load(net, bus, 1)
    assert runpp(net).notna().all()


def test_circuits_names_limits_and_a_bus_without_a_generator(tmp_path):
    n = feeder(p_nom=400, p_max_pu=0.9, p_set=200)
    n.c.lines.static[["num_parallel", "s_nom"]] = [2, 600.0]
    n.add("Bus", ["O'Neil", "quay"], v_nom=50)
    n.add("Line", "road", bus0="O'Neil", bus1="quay", x=3)
    n.add("Link", "cable", bus0="town", bus1="quay", p_set=20)
    pro.export_snapshot(n, "now", tmp_path / "a.m", capability={"": [(0, -0.1, 0.5)]})
    assert "\t'O''Neil';" in (tmp_path / "a.m").read_text()
    solved, case = matpower_voltages(tmp_path / "a.m")
    n.add("Generator", "which n.pf needs", bus="O'Neil")
    assert solved.to_numpy() == pytest.approx(pypsa_voltages(n).to_numpy())
    assert case.branch[["BR_X", "RATE_A"]].to_numpy()[:2].tolist() == [[0.2, 300]] * 2
    assert case.gen[["QMIN", "QMAX", "PMAX"]].iloc[0].tolist() == [-40, 200, 360]


def test_the_case_says_what_grows(tmp_path):
    n = feeder(q=10, p_set=50)
    n.add("Generator", "gas", bus="town", p_set=100)
    n.add("Generator", "roofs", bus="town", carrier="solar rooftop", p_set=30)
    n.add("ProsumerAggregator", "suburb", bus="town", demand=40, pv_p_nom=60, export_p_nom=60)
    pro.export_snapshot(n, "now", tmp_path / "a.m")
    text = (tmp_path / "a.m").read_text()
    assert "mpc.bus_growth = [\n\t0\t0;\n\t240\t10;\n];" in text
    assert "mpc.gen_growth = [\n\t80;\n\t160;\n\t0;\n];" in text
    assert matpower_voltages(tmp_path / "a.m")[1].bus["PD"].tolist() == [0, 180]


def test_a_snapshot_without_a_solution_is_written_all_the_same(tmp_path):
    pro.export_snapshot(feeder(p=900), "now", tmp_path / "a.json")
    assert "res_bus" not in json.loads((tmp_path / "a.json").read_text())["_object"]


def test_matpower_has_no_loads_that_depend_on_voltage(tmp_path):
    n = feeder()
    n.c.loads.static["const_z_p_percent"] = 40.0
    with pytest.warns(UserWarning, match="Load 'homes' depends on voltage"):
        pro.export_snapshot(n, "now", tmp_path / "a.m")


def test_nothing_is_written_on_an_error(tmp_path):
    for name, message in (("a.mat", "ends in .json"), ("none/a.m", "does not exist")):
        with pytest.raises(pro.InputError, match=message):
            pro.export_snapshot(feeder(), "now", tmp_path / name)
    with pytest.raises(pro.InputError, match="not among"):
        pro.export_snapshot(feeder(), "later", tmp_path / "a.m")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_2000_buses_through_pypsa(reference_data, tmp_path):
    n = snem_network(reference_data)
    expected = pypsa_voltages(n).to_numpy()
    assert np.abs(own_voltages(last_point(n)).to_numpy() - expected).max() < 1e-8
    pro.export_snapshot(n, "now", tmp_path / "nem.m")
    assert np.abs(matpower_voltages(tmp_path / "nem.m")[0].to_numpy() - expected).max() < 1e-8


@pytest.mark.slow
def test_2000_buses_through_pandapower(reference_data):
    net = snem_net(reference_data)
    ours = own_voltages(read_net(net, q_limits=False)[0]).to_numpy()
    assert np.abs(ours - runpp(net, init="flat").to_numpy()).max() < 1e-8
