"""`assess_stability`, which needs no pandapower."""

import numpy as np
import pandas as pd
import psutil
import pypsa
import pytest
from au14 import au14
from grid_networks import feeder, pypsa_voltages, random_network

import pypsa_prosumer as pro
from pypsa_prosumer.stability import hourly, pool


def assess(n, *args, **options):
    return pro.assess_stability(n, *args, progress=False, **options)


def two_circuits(loads):
    n = feeder(circuits=2)
    n.set_snapshots(range(len(loads)))
    n.c.loads.dynamic["p_set"]["homes"] = np.array(loads, float)
    return n


def test_each_kind_of_hour():
    n = two_circuits([200, 600, 1001, 0])
    before = n.copy()
    table = assess(n, participation=True)
    assert n.equals(before)
    assert table["converged"].tolist() == [True, True, False, True]
    assert table["stop_reason"].tolist() == [
        "nose",
        "outage_unsolvable",
        "no_solution",
        "no_growth",
    ]
    assert table["contingency"].tolist() == ["line 0", "line 0", "", ""]
    margins = table[["margin_mw", "intact_margin_mw"]].to_numpy()
    assert margins[:2] == pytest.approx(np.array([[300, 800], [0, 400]]), rel=1e-6)
    assert np.isnan(margins[2:]).all()
    assert table.select_dtypes(float).loc[2].dropna().index.tolist() == ["solvable_share"]
    assert table.loc[0, ["participation:plant", "participation:town"]].tolist() == [0, 1]
    assert table.at[3, "min_eigenvalue"] == pytest.approx(20)


def test_no_solution_starts_exactly_at_the_limit():
    table = assess(two_circuits([999.9, 1000.1]), contingencies=None)
    assert table["converged"].tolist() == [True, False]
    assert table.at[0, "margin_mw"] == pytest.approx(0.1, abs=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_an_hour_solves_up_to_the_limit_that_continuation_found_and_no_further(seed):
    n = random_network(20 + seed, size=25)
    n.c.generators.static["q_set"] = 0.0
    limit = 1 + assess(n, contingencies=None)["lambda_max"].item()
    factors = limit * np.array([0.9, 0.99, 0.9995, 1.0005, 1.01])
    n.set_snapshots(range(len(factors)))
    for component, attr in (("Load", "p_set"), ("Load", "q_set"), ("Generator", "p_set")):
        base = n.get_switchable_as_dense(component, attr).iloc[0]
        n.c[component].dynamic[attr] = pd.DataFrame(
            np.outer(factors, base), n.snapshots, base.index
        )
    table = assess(n, contingencies=None)
    assert table["converged"].tolist() == [True, True, True, False, False]
    assert ((1 + table["lambda_max"]) * factors)[:3].tolist() == pytest.approx([limit] * 3, 1e-5)


def test_the_state_is_that_of_pypsa():
    n = random_network(8)
    row = assess(n, q_limits=False, distributed_slack=False).iloc[0]
    v = pypsa_voltages(n).abs()
    assert (row["v_min_pu"], row["v_max_pu"]) == pytest.approx((v.min(), v.max()))
    n.pf()
    assert row["losses_mw"] == pytest.approx(n.c.buses.dynamic["p"].sum(axis=1).item(), abs=1e-4)
    assert row["load_mw"] == pytest.approx(n.c.loads.dynamic["p"].sum(axis=1).item())


@pytest.mark.parametrize(
    ("case", "lam", "eigenvalue", "bus"), [(1, 0.43197, 15.87, "415"), (4, 0.80109, 16.56, "414")]
)
def test_au14_without_limits(reference_data, case, lam, eigenvalue, bus):
    n, _ = au14(reference_data, case)
    row = assess(n, q_limits=False, distributed_slack=False, contingencies=None).iloc[0]
    assert row["lambda_max"] == pytest.approx(lam, abs=1e-5)
    assert row["min_eigenvalue"] == pytest.approx(eigenvalue, abs=5e-3)
    assert row["weakest_bus"] == bus


def test_outages_equal_networks_without_those_assets():
    n = random_network(9, size=8)
    n.c.lines.static["num_parallel"] = 1.0
    outages = assess(n, contingencies="all", ranking=True, n_critical=99).filter(like="outage:")
    assert outages.notna().sum(axis=1).item() > 10
    for component in ("Line", "Transformer", "Generator"):
        static = n.c[component].static
        name = next(k for k in static.index[::-1] if outages[f"outage:{k}"].item() > 0)
        static.loc[name, "active"] = False
        expected = assess(n, contingencies=None)["margin_mw"].item()
        static.loc[name, "active"] = True
        assert outages[f"outage:{name}"].item() == pytest.approx(expected, rel=1e-5)


def test_a_generator_outage_takes_one_unit_of_a_station():
    def with_station(units):
        n = feeder(p=300, q=100, p_set=200)
        size = {"p_nom": 50 * units, "p_set": 25 * units, "units": units}
        n.add("Generator", "station", bus="town", control="PV", **size)
        return n

    row = assess(with_station(4), contingencies=["station"], distributed_slack=False).iloc[0]
    expected = assess(with_station(3), contingencies=None, distributed_slack=False)["margin_mw"]
    assert row["margin_mw"] == pytest.approx(expected.item(), rel=1e-6)


def test_a_drop_that_a_released_generator_arrests_is_no_collapse():
    # `support` reaches its upper limit while `absorber` is at its lower one. The curve turns back
    # there, and forward again once the voltage has fallen to the absorber's set-point.
    n = feeder(p=400)
    n.add("Bus", "yard", v_nom=100, v_mag_pu_set=0.97)
    n.add("Line", "tie", bus0="town", bus1="yard", x=0.1)
    attrs = {"control": "PV", "p_nom": 100, "q_min_pu": -0.1}
    n.add("Generator", ["support", "absorber"], bus=["town", "yard"], q_max_pu=[7, 50], **attrs)
    row = assess(n, contingencies=None).iloc[0]
    first_turn = 1000 * np.sin(np.arccos(1 - 0.1 * 6.9))
    assert row["load_mw"] + row["margin_mw"] > first_turn + 15


def test_the_weakest_island_binds():
    n = feeder(p=100)
    n.add("Bus", ["quay", "fort"], v_nom=100)
    n.add("Line", ["east", "west"], bus0="quay", bus1="fort", x=50)
    n.add("Link", "cable", bus0="plant", bus1="quay", p_set=80)
    n.add("Load", "fort", bus="fort", p_set=80)
    row = assess(n).iloc[0]
    assert (row["lambda_max"], row["margin_mw"]) == pytest.approx((0.25, 45), rel=1e-5)
    assert (row["contingency"], row["weakest_bus"]) == ("east", "fort")


def test_investment_periods_have_their_own_grids():
    n = feeder(p=200)
    n.set_investment_periods([2030, 2040])
    n.add("Line", "new", bus0="plant", bus1="town", x=10, build_year=2035)
    table = assess(n)
    assert table.index.equals(n.snapshots)
    assert table["intact_margin_mw"].tolist() == pytest.approx([300, 800], rel=1e-6)
    assert table["contingency"].tolist() == ["", "line 0"]


def test_stepping_ends_on_the_last_step_below_the_nose():
    row = assess(two_circuits([210]), method="stepping", step=0.05).iloc[0]
    assert (row["lambda_max"], row["stop_reason"]) == (pytest.approx(1.35), "diverged")


@pytest.mark.processes
def test_a_long_run_goes_on_in_processes_and_gives_the_same_rows(monkeypatch):
    n = random_network(3, snapshots=8)
    alone, note, here = assess(n, workers=1, ranking=True), pool.Pool._note, []
    monkeypatch.setattr(pool.Pool, "_note", lambda *args: here.append(note(*args)))
    for name, seconds in (("_TRIAL", 0), ("_WORTH_PROCESSES", 0), ("_TASK", 1e-9)):
        monkeypatch.setattr(pool, name, seconds)
    monkeypatch.setattr(hourly, "_BLOCK_VALUES", 200)
    pd.testing.assert_frame_equal(assess(n, workers=2, ranking=True), alone)
    assert (len(here), alone["margin_mw"].nunique()) == (2, 8)
    assert not [p for p in psutil.Process().children() if "LokyProcess" in str(p.cmdline())]


def test_rows_do_not_depend_on_blocks_or_order(monkeypatch):
    n = random_network(6, snapshots=6)
    whole = assess(n, more_patterns={"town": {"load": "south"}})
    monkeypatch.setattr(hourly, "_BLOCK_VALUES", 70)
    some = assess(n, [5, 0, 2], more_patterns={"town": {"load": "south"}})
    pd.testing.assert_frame_equal(some, whole.loc[[5, 0, 2]], check_index_type=False)
    alone = assess(n, pattern={"load": "south"})
    assert whole["margin_mw:town"].tolist() == pytest.approx(alone["margin_mw"].tolist())


def test_progress_bar(capsys):
    pro.assess_stability(two_circuits([100, 200]))
    assert "2/2" in capsys.readouterr().err


def test_refusals():
    n = pypsa.Network()
    n.add("Bus", ["a", "b"])
    n.add("Link", "ab", bus0="a", bus1="b", p_nom=10)
    with pytest.raises(pro.InputError, match="Links only transport power"):
        assess(n)
    n = feeder()
    n.c.loads.static["bus"] = "plant"
    with pytest.raises(pro.InputError, match="only where the slack supplies it"):
        assess(n)
    for options, message in (
        ({"snapshots": ["never"]}, "not among the network's snapshots"),
        ({"workers": 0}, "workers is 0"),
        ({"pattern": "SA/VIC"}, "Regions: coast, hills"),
        ({"more_patterns": [{"load": "town"}]}, "without a name"),
    ):
        with pytest.raises(pro.InputError, match=message):
            assess(feeder(), **options)


def test_outages_that_split_the_network_are_listed():
    table = assess(feeder())
    assert table.attrs["islanding"] == ["line 0"]
    assert table["margin_mw"].item() == pytest.approx(300)


@pytest.mark.parametrize("carrier", ["load shedding", "Unserved Energy"])
def test_shed_load_is_not_load(caplog, carrier):
    n = feeder(p=300)
    n.add("Generator", "unserved", bus="town", carrier=carrier, p_set=100)
    assert assess(n)[["load_mw", "margin_mw"]].iloc[0].tolist() == pytest.approx([200, 300])
    assert not caplog.records
    n.c.loads.static["p_set"] = 700.0
    assert not assess(n)["converged"].item()
    assert not caplog.records  # shedding is no plant that could be set to control voltage


def test_a_limit_that_is_reached_within_the_tolerance_does_not_stall_the_curve():
    """Behind a weak line, the last trace of reactive power lifts the voltage past its set-point."""
    n = pypsa.Network()
    n.add("Bus", ["plant", "yard", "depot", "town", "farm"], v_nom=100)
    n.add("Line", ["a", "b"], bus0=["plant", "yard"], bus1=["yard", "depot"], x=0.01)
    n.add("Line", ["c", "d"], bus0="depot", bus1=["town", "farm"], x=[9.98, 100])
    n.add("Generator", "source", bus="plant", control="Slack")
    n.add("Load", "homes", bus="town", p_set=200)
    n.add("Generator", "farm", bus="farm", control="PV", p_nom=1, q_max_pu=0.05)
    hour = assess(n, contingencies=None).iloc[0]
    assert hour["stop_reason"] == "nose"
    assert hour["margin_mw"] == pytest.approx(300, abs=0.01)  # 1 / 2X less the load
