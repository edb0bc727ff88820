"""`n.statistics`, `NetworkCollection` and `to_native`."""

import matplotlib.pyplot as plt
import pypsa
import pytest
from regional_networks import AGG, assert_close, series, solved
from small_networks import assert_same_inputs, inputs_of

import pypsa_prosumer as pro


@pytest.fixture(scope="module")
def native(shared_dispatch):
    return pro.to_native(shared_dispatch)


def test_energy_and_money_balance(shared_dispatch):
    n = shared_dispatch
    assert_close(n.statistics.energy_balance(groupby_time=False).sum(), 0, atol=1e-4)
    row = n.statistics().loc[AGG, "prosumers"]
    prices = n.c.buses.dynamic.marginal_price[["NSW", "SA"]].to_numpy()
    expected = {
        "Withdrawal": 0.5 * series(n).p_import.sum(axis=None).sum(),
        "Supply": 0.5 * series(n).p_export.sum(axis=None).sum(),
        "Revenue": -0.5 * (series(n).p.to_numpy() * prices).sum(),
        "Installed Capacity": 150 + 40 + 40 + 15,
        "Optimal Capacity": 150 + 40 + 40 + 15,
        "Operational Expenditure": 0,
    }
    assert_close(row[list(expected)], list(expected.values()), atol=1e-4)
    assert row["Supply"] > 0


@pytest.mark.parametrize(
    ("metric", "options"),
    [
        ("installed_capacity", {"storage": True}),
        ("optimal_capacity", {}),
        ("energy_balance", {}),
        ("revenue", {}),
    ],
)
def test_totals_by_bus_equal_those_of_native_components(shared_dispatch, native, metric, options):
    ours, theirs = (
        getattr(n.statistics, metric)(groupby="bus", drop_zero=False, **options)
        .groupby("bus")
        .sum()
        for n in (shared_dispatch, native)
    )
    assert_close(ours, theirs, atol=1e-4)


def test_curtailment_and_capacity_factor_are_those_of_pv_and_battery(shared_dispatch, native):
    ours, theirs = shared_dispatch.statistics, native.statistics
    by_time = {"groupby_time": False, "drop_zero": False}
    curtailed = theirs.curtailment(carrier="rooftop PV", **by_time).sum()
    assert_close(ours.curtailment(components=AGG, **by_time).sum(), curtailed, atol=1e-4)
    assert_close(ours.curtailment()[AGG], 0.5 * curtailed.sum(), atol=1e-4)
    assert curtailed.sum() > 1
    devices = {"carrier": ["rooftop PV", "home battery"]}
    used = (theirs.capacity_factor(**devices) * theirs.optimal_capacity(**devices)).sum()
    assert_close(ours.capacity_factor()[AGG], used / 245, atol=1e-4)


def test_an_unsolved_network_has_only_installed_capacity(n):
    assert n.statistics.installed_capacity()[AGG, "prosumers"] == 245
    assert n.statistics.optimal_capacity().empty
    assert n.statistics.curtailment().empty


def test_plots_show_the_aggregators(shared_dispatch):
    _, ax, _ = shared_dispatch.statistics.energy_balance.plot.bar()
    assert "prosumers" in [label.get_text() for label in ax.get_yticklabels()]
    plt.close("all")
    area = shared_dispatch.statistics.energy_balance.iplot.area()
    assert "prosumers" in {trace.name for trace in area.data}


def test_collection(shared_dispatch, native):
    both = pypsa.NetworkCollection({"with": shared_dispatch, "without": native})
    assert both.prosumer_aggregators.index.tolist() == [("with", "west"), ("with", "hills")]
    assert_close(both.prosumer_aggregators_t.p["with"], series(shared_dispatch).p)
    balance = both.statistics.energy_balance()
    assert_close(balance.xs("with", level="network").sum(), 0, atol=1e-4)
    assert_close(balance[AGG, "with"], shared_dispatch.statistics.energy_balance()[AGG])
    for metric in ("installed_capacity", "curtailment"):
        alone = getattr(shared_dispatch.statistics, metric)(components=AGG)
        assert_close(getattr(both.statistics, metric)(components=AGG)["with"], alone)


def test_to_native_solves_to_the_same_dispatch(dispatched, tmp_path):
    n = dispatched
    n.c.generators.static["owner"], n.c.generators.static["scheduled"] = "state", True
    n.optimize.create_model()
    before = inputs_of(n)
    native = pro.to_native(n)
    assert_same_inputs(n, before)
    assert n.model is not None
    assert native.c[AGG].static.empty
    assert native.c.generators.static.carrier["west pv"] == "rooftop PV"
    native.consistency_check(strict=["all"])
    native.export_to_netcdf(tmp_path / "n.nc")

    solved(native, extra_functionality=None)
    assert_close(native.objective, n.objective)
    assert_close(native.c.buses.dynamic.p, n.c.buses.dynamic.p)
    assert_close(native.c.loads.dynamic.q_set["west demand"], series(n).q["west"])


def test_to_native_continues_the_charge_of_later_snapshots(dispatched):
    later = dispatched.copy(snapshots=dispatched.snapshots[4:])
    initial = pro.to_native(later).c.storage_units.static.state_of_charge_initial
    assert_close(initial.to_numpy(), series(dispatched).state_of_charge.iloc[3].to_numpy())
    table = pro.self_consumption(later)
    assert_close(table.optimum_bill, table.bill.rename("optimum_bill"))


def test_to_native_refuses_an_unsolved_network_and_a_name_in_use(n, dispatched):
    with pytest.raises(pro.InputError, match="'west': p_import is nan.*Solve first"):
        pro.to_native(n)
    dispatched.add("Generator", "hills pv", bus="SA")
    with pytest.raises(pro.InputError, match="'hills pv' exists already"):
        pro.to_native(dispatched)
