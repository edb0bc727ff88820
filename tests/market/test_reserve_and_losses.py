import warnings

import numpy as np
import pypsa
import pytest
from small_networks import AGG

import pypsa_prosumer as pro

pytestmark = pytest.mark.either_stack


def two_regions():
    n = pypsa.Network()
    n.set_snapshots(range(2))
    n.add("Bus", ["north", "south"], region=["N", "S"], v_nom=100)
    n.add("Line", "tie", bus0="north", bus1="south", x=50, r=1, s_nom=500)
    n.add("Load", "north", bus="north", p_set=[50, 20])
    n.add("Load", "south", bus="south", p_set=[40, 70])
    coal = {"committable": True, "carrier": "coal"}
    n.add("Generator", "north", bus="north", p_nom=100, marginal_cost=10, **coal)
    n.add("Generator", "south", bus="south", p_nom=50, marginal_cost=30, **coal)
    return n


def solve(n, add, *args, solver=None, **options):
    def hook(n, snapshots):
        pro.extra_functionality(n, snapshots)
        add(n, snapshots, *args, **options)

    return n.optimize(extra_functionality=hook, **solver or {})


def test_reserve_holds_in_each_region_at_each_snapshot():
    n = two_regions()
    n.generators.loc["south", "stand_by_cost"] = 5
    n.add(AGG, "homes", bus="north", demand=20, pv_p_nom=10)
    solve(n, pro.add_spinning_reserve, 0.1)
    reserve = pro.spinning_reserve(n)
    assert reserve["required"].to_numpy() == pytest.approx(np.array([[6, 4], [3, 7]]))
    assert n.generators_t.p["north"].tolist() == pytest.approx([94, 97])
    assert reserve["available"].to_numpy() == pytest.approx(np.array([[6, 44], [3, 47]]))
    assert reserve["price"].to_numpy() == pytest.approx(np.array([[20, 0], [20, 0]]))


def test_reserve_price_is_per_hour():
    n = two_regions()
    n.snapshot_weightings *= 0.5
    solve(n, pro.add_spinning_reserve, 0.3)
    assert pro.spinning_reserve(n)["price", "N"].tolist() == pytest.approx([20, 0])


def test_shedding_wind_and_solar_are_no_reserve():
    n = two_regions()
    n.generators.loc["south", "p_nom"] = 3
    others = ["load shedding", "wind", "solar"]
    spare = {"p_nom": 900, "marginal_cost": 99, "committable": [False, True, False]}
    n.add("Generator", others, bus="south", carrier=others, **spare)
    assert solve(n, pro.add_spinning_reserve, 0.1)[1] == "infeasible"
    solve(n, pro.add_spinning_reserve, 0.1, shortfall_price=1000)
    assert pro.spinning_reserve(n)["shortfall", "S"].tolist() == pytest.approx([1, 4])
    assert n.objective == pytest.approx(1800 + 5000)
    solve(n, pro.add_spinning_reserve, 0.1, carriers=["coal", "solar"])
    assert n.objective == pytest.approx(1800)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda n: n.buses.pop("region"), {}, "no column 'region'"),
        (lambda n: n.buses.update({"region": {"south": ""}}), {}, "Bus 'south': region is empty"),
        (lambda n: n.remove("Generator", "south"), {}, "Region 'S' has demand but no generator"),
        (None, {"share": 10}, "not per cent"),
        (None, {"carriers": ["Coal"]}, "'Coal' is not in the network"),
        (None, {"shortfall_price": -1}, "shortfall_price is -1.*above 0"),
    ],
)
def test_bad_reserve(change, options, message):
    n = two_regions()
    if change:
        change(n)
    with pytest.raises(pro.InputError, match=message):
        solve(n, pro.add_spinning_reserve, **options)


def test_angle_limit():
    n = two_regions()
    solve(n, pro.add_angle_limit, 15)
    limit = np.radians(15) * 100**2 / 50
    assert n.lines_t.p0["tie"].tolist() == pytest.approx([40, limit])
    angles = np.degrees(n.buses_t.v_ang.loc[1])
    assert angles["north"] - angles["south"] == pytest.approx(15)


def test_losses_as_a_share_of_demand():
    n = two_regions()
    n.buses["carrier"] = "mains"
    n.add(AGG, "homes", bus="north", demand=8, pv_p_nom=3)
    solve(n, pro.add_losses, 0.04)
    assert n.generators_t.p.sum(axis=1).tolist() == pytest.approx([95 * 1.04] * 2)
    assert n.buses_t.loss["north"].tolist() == pytest.approx([2.2, 1.0])


def test_each_line_loses_a_share_of_its_flow():
    n = two_regions()
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*absorbing")
        solve(n, pro.add_losses, 0.1, of="flow")
    sent, received = n.lines_t.p0["tie"], -n.lines_t.p1["tie"]
    assert received.tolist() == pytest.approx([40, 70])
    assert (sent - received).tolist() == pytest.approx((0.1 * (sent + received) / 2).tolist())
    assert n.generators_t.p["north"].tolist() == pytest.approx((sent + [50, 20]).tolist())


@pytest.mark.parametrize("native", [False, True])
def test_losses_that_absorb_surplus_are_reported(native):
    n = two_regions()
    n.loads_t.p_set.loc[:, "north"] = [87.0, 87.0]
    n.loads_t.p_set.loc[:, "south"] = [10.0, 10.0]
    n.generators.loc["north", ["p_min_pu", "committable"]] = 1.0, False
    with pytest.warns(UserWarning, match="Line 'tie' are absorbing surplus"):  # noqa: PT031
        if native:
            n.optimize(extra_functionality=pro.extra_functionality, transmission_losses=True)
        else:
            solve(n, pro.add_losses, 0.1, of="flow")


@pytest.mark.parametrize("native", [False, True])
def test_losses_on_lines_in_windows_equal_those_of_one_solve(native):
    def hook(n, snapshots):
        if not native:
            pro.add_losses(n, snapshots, 0.1, of="flow")

    options = {"extra_functionality": hook, "transmission_losses": native}
    n, direct = two_regions(), two_regions()
    direct.optimize(**options)
    pro.optimize_with_rolling_horizon(n, 1, 0, progress=False, **options)
    assert n.objective == pytest.approx(direct.objective)
    for attr in ("p0", "p1"):
        assert n.lines_t[attr].to_numpy() == pytest.approx(direct.lines_t[attr].to_numpy())
