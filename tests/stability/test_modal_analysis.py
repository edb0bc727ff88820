"""`modal_analysis`, against published figures and finite differences of pandapower's power flow."""

import copy

import numpy as np
import pytest
from au14 import au14
from grid_networks import case, convert, feeder, random_network, runpp

import pypsa_prosumer as pro
from pypsa_prosumer.stability import modes

pp = pytest.importorskip("pandapower")


@pytest.fixture(params=["dense", "sparse"])
def _method(request, monkeypatch):
    monkeypatch.setattr(modes, "DENSE_UP_TO", 1000 if request.param == "dense" else 0)


@pytest.mark.parametrize(
    ("name", "value", "buses"), [("case14", 2.7060, [14, 10, 9]), ("case39", 9.6460, [12, 7, 8])]
)
def test_published_modes(name, value, buses):
    result = pro.modal_analysis(case(name), q_limits=False)
    assert result.min_eigenvalue == pytest.approx(value, abs=1e-4)
    assert result.participation.nlargest(3).index.tolist() == buses
    assert result.modes.sum().to_numpy() == pytest.approx(1)
    assert result.eigenvalues.is_monotonic_increasing
    assert result.stable


@pytest.mark.usefixtures("_method")
@pytest.mark.parametrize(
    ("name", "value", "buses"),
    [(1, 15.87, ["415", "414", "413"]), (4, 16.56, ["414", "415", "413"])],
)
def test_series_capacitors_are_reported_apart(reference_data, name, value, buses):
    result = pro.modal_analysis(convert(au14(reference_data, name)[0]), q_limits=False)
    assert result.min_eigenvalue == pytest.approx(value, abs=5e-3)
    assert result.participation.nlargest(3).index.tolist() == buses
    assert result.capacitor_eigenvalues == pytest.approx([-80], abs=2)
    assert result.stable


def test_a_mode_that_has_crossed_zero_is_flagged_beside_a_series_capacitor():
    n = feeder(p=300)
    n.add("Bus", "beyond", v_nom=100)
    n.add("Line", "capacitor", bus0="town", bus1="beyond", x=-2)
    net = convert(n)
    assert pro.modal_analysis(net).min_eigenvalue > 0
    v = runpp(net, init_vm_pu=[1, 0.3, 0.3], init_va_degree=[0, -70, -70])
    assert abs(v["town"]) < 0.4
    result = pro.modal_analysis(net)
    assert result.min_eigenvalue < 0
    assert not result.stable
    assert len(result.capacitor_eigenvalues) == 1
    # Results that no longer solve the net are not used.
    net.load["p_mw"] = 100.0
    assert pro.modal_analysis(net).stable


def test_beyond_a_limit_induced_collapse_the_point_is_unstable():
    net = case("case39")
    net.load["scaling"] = net.gen["scaling"] = 1.2993
    result = pro.modal_analysis(net)
    assert not result.stable
    assert 30 in result.at_limit
    net.load["scaling"] = net.gen["scaling"] = 1.5
    with pytest.raises(pro.SolveError):
        pro.modal_analysis(net)


@pytest.mark.parametrize("distributed_slack", [False, True])
def test_modes_are_those_of_the_measured_sensitivities(distributed_slack):
    n = random_network(7, size=7)
    n.c.generators.static["control"] = ["Slack", "PV", "PV"]
    n.c.generators.static["q_max_pu"] = [9, 9, 0.02]
    net = convert(n)
    result = pro.modal_analysis(net, distributed_slack=distributed_slack)
    assert result.at_limit == [n.c.generators.static.at["g2", "bus"]]

    # pandapower drops a limited gen from a distributed slack, so that is tried without limits.
    if distributed_slack:
        result = pro.modal_analysis(net, q_limits=False, distributed_slack=True)
    options = {"enforce_q_lims": not distributed_slack, "distributed_slack": distributed_slack}
    free = np.flatnonzero(result.modes.abs().sum(axis=1) > 0)
    base = runpp(net, **options).abs().to_numpy()
    columns = []
    for bus in free:
        nudged = copy.deepcopy(net)
        pp.create_sgen(nudged, bus, 0, q_mvar=0.01)
        columns.append((runpp(nudged, **options).abs().to_numpy() - base)[free] / 1e-4)
    values, right = np.linalg.eig(np.array(columns).T)
    k = values.real.argmax()
    assert result.eigenvalues.to_numpy() == pytest.approx(np.sort(1 / values.real), rel=1e-3)
    expected = (right[:, k] * np.linalg.inv(right)[k]).real
    assert result.participation.to_numpy()[free] == pytest.approx(expected, abs=1e-3)


def test_the_sparse_method_equals_the_dense(monkeypatch):
    net = case("case300")
    sparse = pro.modal_analysis(net, q_limits=False)
    monkeypatch.setattr(modes, "DENSE_UP_TO", 1000)
    dense = pro.modal_analysis(net, q_limits=False)
    assert sparse.eigenvalues.to_numpy() == pytest.approx(dense.eigenvalues.to_numpy(), rel=1e-7)
    assert sparse.modes.to_numpy() == pytest.approx(dense.modes.to_numpy(), abs=1e-6)


def test_the_terminals_of_a_stopped_station_are_no_weak_bus():
    n = feeder()
    expected = pro.modal_analysis(convert(n)).min_eigenvalue
    n.add("Bus", "terminals", v_nom=20)
    n.add("Transformer", "step-up", bus0="terminals", bus1="town", s_nom=20, x=0.15)
    n.add("Generator", "peaker", bus="terminals", control="PV", active=False)
    assert pro.modal_analysis(convert(n)).min_eigenvalue == pytest.approx(expected)
    assert pro.assess_stability(n, progress=False)["min_eigenvalue"].item() == pytest.approx(
        expected
    )


def test_no_mode_if_every_bus_holds_its_voltage():
    n = feeder()
    n.add("Generator", "condenser", bus="town", control="PV")
    result = pro.modal_analysis(convert(n))
    assert np.isnan(result.min_eigenvalue)
    assert result.stable
    assert not result.participation.any()
