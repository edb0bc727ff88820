"""Energy, limits and the charge at departure through `n.cluster.temporal`."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, STORE, assert_same_inputs, inputs_of, solve

import pypsa_prosumer as pro

CHARGE = "ProsumerCharge"


def suburb(step=1, days=3, start="2030-01-01"):
    n = pypsa.Network(
        snapshots=pd.date_range(start, periods=int(days * 24 / step), freq=f"{step}h")
    )
    n.snapshot_weightings *= step
    n.add("Bus", "town")
    n.add("Generator", "grid", bus="town", p_nom=99, marginal_cost=10)
    evening = (n.snapshots.hour >= 17) & (n.snapshots.hour < 19)
    limit = np.where(evening, 4.2, np.inf)
    n.add(AGG, "homes", bus="town", demand=1.0 + evening, import_p_nom=limit)
    n.add(CHARGE, "evening", aggregator="homes", window=1.0 * evening, price=7)
    pro.add_evs(n, cars=1000)
    return n


def energy(n, component, attr):
    return (n.snapshot_weightings["stores"] @ n.c[component].dynamic[attr]).item()


@pytest.fixture
def tsam(monkeypatch):
    """The optional tsam, or else a stand-in that ends a segment at the largest changes."""

    def aggregate(table, n_clusters, period_duration, segments):
        assert np.isfinite(table).all(axis=None)
        change = table.diff().abs().sum(axis=1).to_numpy()
        starts = np.r_[0, np.sort(np.argsort(-change[1:], kind="stable")[: segments - 1] + 1)]
        lengths = np.diff(starts, append=len(table))
        means = table.groupby(np.repeat(starts, lengths)).mean()
        index = pd.MultiIndex.from_arrays([lengths], names=["Segment Duration"])
        return SimpleNamespace(cluster_representatives=means.set_axis(index))

    if find_spec("tsam") is None:
        module = SimpleNamespace(aggregate=aggregate, SegmentConfig=lambda n_segments: n_segments)
        module.__spec__ = ModuleSpec("tsam", None)
        monkeypatch.setitem(sys.modules, "tsam", module)


def by_map(temporal):
    snapshots = temporal._n.snapshots
    return temporal.from_snapshot_map(pd.Series(snapshots.floor("3h"), snapshots))


@pytest.mark.parametrize("cluster", [lambda t: t.resample("3h"), lambda t: t.downsample(3), by_map])
def test_cars_are_as_if_they_were_built_at_the_longer_step(cluster):
    n, built = suburb(), suburb(3)
    before = inputs_of(n)
    coarse = cluster(n.cluster.temporal)
    assert_same_inputs(n, before)
    for attr in ("outflow", "p_min_pu", "state_of_charge_min_pu"):
        found, expected = (k.c[STORE].dynamic[attr].to_numpy() for k in (coarse, built))
        assert found == pytest.approx(expected), attr
    limit = coarse.c[AGG].dynamic["import_p_nom"]["homes"]
    assert limit[:8].tolist() == [np.inf] * 5 + [4.2, 4.2, np.inf]
    assert coarse.c[CHARGE].dynamic["window"]["evening"][:8].tolist() == pytest.approx(
        [0] * 5 + [1 / 3, 1 / 3, 0]
    )


def test_resampled_cars_charge_what_they_drive():
    n = solve(suburb().cluster.temporal.resample("3h"))
    assert energy(n, STORE, "p_store") == pytest.approx(2 * 5.7 / 0.9)
    assert n.c[STORE].dynamic["state_of_charge"].at_time("03:00").min().item() >= 37.5 - 1e-6


@pytest.mark.parametrize("segments", [5, 14])
def test_segments_keep_energy_limits_and_set_points(tsam, segments):
    n = suburb()
    n.snapshot_weightings *= 2  # which PyPSA alone would reset
    unset = pd.DataFrame({"homes": np.where(n.snapshots.hour == 17, 0.0, np.nan)}, n.snapshots)
    n.c[AGG].dynamic["battery_p_set"] = unset
    result = n.cluster.temporal.get_segment_result(segments)
    m, of = result.n, result.snapshot_map
    for component, attr in ((AGG, "demand"), (STORE, "outflow"), (CHARGE, "window")):
        assert energy(m, component, attr) == pytest.approx(energy(n, component, attr))
    limit = m.c[AGG].dynamic["import_p_nom"]["homes"]
    assert set(limit) <= {4.2, np.inf}
    assert (limit[of.between_time("17:00", "18:30")] == 4.2).all()
    assert m.c[AGG].dynamic["battery_p_set"]["homes"].isna().any()
    assert m.c[STORE].dynamic["state_of_charge_min_pu"].max().item() == 0.75


def test_the_users_own_rule_and_a_ceiling_on_the_charge():
    n = suburb(days=1)
    n.c[AGG].static["battery_e_nom"] = 1.0
    ceiling = np.where(n.snapshots.hour.isin([0, 7, 11]), 0.4, 1.0)
    n.c[AGG].dynamic["state_of_charge_max_pu"] = pd.DataFrame({"homes": ceiling}, n.snapshots)
    m = n.cluster.temporal.resample("3h", aggregation_rules={"demand": "max"})
    assert m.c[AGG].dynamic["demand"]["homes"].max() == 2
    # The batteries start empty, and hour 11 ends with its snapshot.
    assert (
        m.c[AGG].dynamic["state_of_charge_max_pu"]["homes"].tolist() == [1, 0.4, 1, 0.4] + [1] * 4
    )


def test_periods_weeks_and_the_leap_day():
    n = suburb(days=1)
    n.set_investment_periods([2030, 2040])
    least = n.cluster.temporal.resample("3h").c[STORE].dynamic["state_of_charge_min_pu"]
    assert least.iloc[:, 0].tolist() == ([0.2, 0.75] + [0.2] * 6) * 2

    n = suburb(6, days=9, start="2032-02-26")
    n.c[AGG].dynamic["demand"]["homes"] = n.snapshots.day * 1.0
    weeks = n.cluster.temporal.resample("W")
    assert weeks.c[AGG].dynamic["demand"]["homes"].tolist() == pytest.approx([27.5, 3])
    days = n.cluster.temporal.resample("1D", drop_leap_day=True)
    assert days.c[AGG].dynamic["demand"]["homes"].tolist() == [26, 27, 28, 1, 2, 3, 4, 5]


def test_snapshots_that_name_their_end_still_do():
    n = suburb(days=1, start="2030-01-01 01:00")
    n.meta["stamps"] = "end"
    result = n.cluster.temporal.get_downsample_result(3)
    assert result.n.snapshots.hour.tolist() == [3, 6, 9, 12, 15, 18, 21, 0]
    assert result.snapshot_map.iloc[0] == result.n.snapshots[0]
    assert energy(result.n, STORE, "outflow") == pytest.approx(5.7)


@pytest.mark.slow
def test_a_resampled_network_with_periods_solves():
    n = suburb(days=2)
    n.set_investment_periods([2030, 2040])
    pro.add_evs(n, cars=1000, suffix=" vans")
    m = solve(n.cluster.temporal.resample("3h"), multi_investment_periods=True)
    charged = m.snapshot_weightings["stores"] @ m.c[STORE].dynamic["p_store"]
    assert charged.tolist() == pytest.approx([2 * 5.7 / 0.9] * 2)
