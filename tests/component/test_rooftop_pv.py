"""`split_loads` on networks that already hold their rooftop PV."""

import numpy as np
import pandas as pd
import pypsa
import pytest
from small_networks import AGG, assert_same_inputs, inputs_of, solve

import pypsa_prosumer as pro

pytestmark = pytest.mark.filterwarnings("error:.*counts twice")

SUN = np.array([0, 0.5, 1, 0.25])
NET = np.array([60.0, 20, -10, 70])


def town(load=NET, periods=None):
    n = pypsa.Network(snapshots=range(4))
    n.add("Bus", ["town", "farm"])
    n.add("Load", "homes", bus="town", p_set=load)
    n.add("Generator", "grid", bus="town", p_nom=500, p_min_pu=-1, marginal_cost=10)
    if periods:
        n.set_investment_periods(periods)
    return n


def with_roofs(periods=None, **attrs):
    n = town(100, periods)
    sun = pd.Series(np.resize(SUN, len(n.snapshots)), n.snapshots)
    n.add("Generator", "roofs", **{"bus": "town", "p_nom": 40, "p_max_pu": sun} | attrs)
    return n


def seen_by_the_grid(n):
    dense = n.get_switchable_as_dense
    homes = n.c[AGG].static
    left = (dense("Load", "p_set") * -n.c.loads.static.sign).sum(axis=1)
    return left + (dense(AGG, "demand") - dense(AGG, "pv_p_max_pu") * homes.pv_p_nom).sum(axis=1)


@pytest.mark.parametrize("share", [0.3, 1])
def test_a_load_that_is_negative_at_noon_gets_its_pv_back(share):
    n = town()
    pro.split_loads(
        n, share=share, pv_p_nom=50, pv_p_max_pu=SUN, export_p_nom=50, export_tariff=0.5,
        demand_is_net=True,
    )  # fmt: skip
    np.testing.assert_allclose(
        n.c[AGG].dynamic.demand["homes prosumers"], share * np.array([60, 45, 40, 82.5])
    )
    np.testing.assert_allclose(seen_by_the_grid(n), NET)
    np.testing.assert_allclose(solve(n).c.generators.dynamic.p["grid"], NET, atol=1e-7)


def test_net_loads_that_are_static_signed_or_reactive_with_a_total():
    n = town()
    n.add("Load", "flat", bus="farm", p_set=-35, q_set=-7, sign=1)
    pro.split_loads(n, share=0.5, totals={"pv_p_nom": 80}, pv_p_max_pu=SUN, demand_is_net=True)
    assert n.c[AGG].static.pv_p_nom.tolist() == [40, 40]
    np.testing.assert_allclose(seen_by_the_grid(n), NET + 35)
    assert n.c.loads.static.q_set["flat"] == -7
    assert (n.c[AGG].static.power_factor == 1).all()


def test_pv_is_added_back_only_once_it_is_built():
    n = town(100, [2030, 2040])
    sun = pd.Series(SUN)
    pro.split_loads(n, share=0.5, pv_p_nom=40, pv_p_max_pu=sun, build_year=2040, demand_is_net=True)
    assert n.c.loads.dynamic.p_set["homes"].tolist() == [100] * 4 + [50, 60, 70, 55]


def test_what_is_still_negative_stays_on_the_load():
    n = town()
    with pytest.warns(UserWarning, match="'homes'.*still negative.*snapshot 2"):
        pro.split_loads(n, share=0.5, pv_p_nom=4, pv_p_max_pu=SUN, demand_is_net=True)
    assert n.c.loads.dynamic.p_set["homes"][2] == -6
    np.testing.assert_allclose(seen_by_the_grid(n), NET)


def test_a_generator_taken_over_leaves_the_dispatch_as_it_was():
    n, plain = with_roofs(), solve(with_roofs())
    pro.split_loads(n, share=0.2, pv_generator="roofs", export_p_nom=40, export_tariff=0.5)
    assert n.c.generators.names.tolist() == ["grid"]
    assert solve(n).objective == pytest.approx(plain.objective) == 3300


@pytest.mark.parametrize(
    ("named", "sizes"),
    [
        ("roofs", [30, 10, 0]),
        (["barns", "roofs", "sheds"], [45, 15, 8]),
        (["sheds", "roofs", "barns"], [20, 40, 8]),
        ({"homes": ["roofs", "sheds"], "cows": "barns"}, [60, 0, 8]),
    ],
)
def test_generators_go_to_the_loads_at_their_buses(named, sizes):
    n = with_roofs()
    n.add("Load", ["shops", "cows"], bus=["town", "farm"], p_set=100 / 3)
    n.add("Generator", ["sheds", "barns"], bus=["town", "farm"], p_nom=[20, 8], p_max_pu=0.5)

    def residual():
        c = n.c.generators
        pv = n.get_switchable_as_dense("Generator", "p_max_pu") * c.static.p_nom
        return seen_by_the_grid(n) - pv.drop(columns="grid").sum(axis=1)

    before = residual()
    pro.split_loads(n, share=0.5, pv_generator=named)
    np.testing.assert_allclose(n.c[AGG].static.pv_p_nom, sizes)
    np.testing.assert_allclose(residual(), before)


@pytest.mark.parametrize(
    ("generator", "options", "bought"),
    [
        ({"p_nom_extendable": True, "capital_cost": 100}, {}, 8),
        ({"p_nom_extendable": True, "capital_cost": 100, "fom_cost": 80}, {}, 2),
        ({"capital_cost": 100}, {"pv_p_nom_extendable": True}, 8),
        ({"p_nom_extendable": True, "capital_cost": 100}, {"pv_p_nom_max": 5}, 5),
    ],
)
def test_an_extendable_generator_hands_over_its_cost_and_limits(generator, options, bought):
    """A MW of PV gives 1.75 MWh, which save 175."""
    n = with_roofs(p_nom_min=2, p_nom_max=8, **generator)
    pro.split_loads(n, share=0.5, pv_generator="roofs", import_tariff=100, **options)
    assert solve(n).c[AGG].static["pv_p_nom_opt"].item() == pytest.approx(bought)


def test_extendable_pv_is_shared_among_loads_and_adds_to_what_is_built():
    n = with_roofs()
    n.add("Load", ["shops", "closed"], bus="town", p_set=[100 / 3, 0])
    dear = {"overnight_cost": 8760 * 10, "discount_rate": 0, "lifetime": 20}
    n.add("Generator", "new", bus="town", p_nom_extendable=True, p_max_pu=SUN, **dear)
    other = n.copy()
    with pytest.warns(UserWarning, match="'new'.*import_tariff is 1"):
        pro.split_loads(n, share=0.5, pv_generator=["roofs", "new"])
    static = n.c[AGG].static
    assert static["pv_p_nom_min"].tolist() == pytest.approx([30, 10, 0])
    assert static["pv_p_nom_max"].tolist() == [np.inf, np.inf, 0]
    assert static["pv_capital_cost"].tolist() == pytest.approx([10 / 20 * 4] * 3)
    other.c.generators.dynamic["p_max_pu"]["new"] *= 0.9
    with pytest.raises(pro.InputError, match="'roofs'.*p_max_pu.*another suffix"):
        pro.split_loads(other, share=0.5, pv_generator=["roofs", "new"])


def test_a_generators_lifetime_must_run_and_cost():
    n = with_roofs([2030, 2040], build_year=2040, marginal_cost=0.01)
    n.c.generators.dynamic["p_min_pu"] = n.c.generators.dynamic.p_max_pu.copy()
    with pytest.raises(pro.InputError, match="'roofs'.*output would be lost"):
        pro.split_loads(n, share=1, pv_generator="roofs", build_year=2030, lifetime=5)
    with pytest.warns(UserWarning, match="marginal_cost drops out"):
        pro.split_loads(n, share=1, pv_generator="roofs")
    assert n.c[AGG].dynamic.pv_p_max_pu["homes prosumers"].tolist() == [0] * 4 + list(SUN)
    assert not n.c[AGG].static.pv_curtailable.item()


@pytest.mark.parametrize(
    ("generator", "options", "message"),
    [
        ({"bus": "farm"}, {}, "'roofs' is at bus 'farm'"),
        ({"committable": True, "e_sum_max": 9}, {}, "(?s)2 problems.*e_sum_max"),
        ({"p_nom_extendable": True, "p_nom_mod": 5}, {}, "'roofs'.*p_nom_mod"),
        ({"p_min_pu": 0.1}, {}, "'roofs'.*p_min_pu"),
        ({"active": False}, {}, "'roofs'.*active"),
        ({}, {"pv_generator": "rofs"}, "'rofs' is not in the network"),
        ({}, {"pv_generator": {"home": "roofs"}}, "'home', which is not among"),
        ({}, {"pv_p_nom": 3}, "pv_p_nom comes from pv_generator"),
        ({}, {"demand_is_net": True}, "counts it twice"),
        ({}, {"efficiency_store": 95}, "efficiency_store is 95"),
    ],
)
def test_a_generator_that_cannot_move_changes_nothing(generator, options, message):
    n = with_roofs(**generator)
    before = inputs_of(n)
    with pytest.raises(pro.InputError, match=message):
        pro.split_loads(n, **{"share": 0.5, "pv_generator": "roofs"} | options)
    assert_same_inputs(n, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "'homes'.*negative.*snapshot 2.*demand_is_net=True"),
        ({"demand_is_net": True, "demand_is_gross": True}, "both True"),
        ({"demand_is_net": True, "pv_p_max_pu": [0, np.nan, 1, 0]}, "pv_p_max_pu is nan"),
    ],
)
def test_a_net_load_that_cannot_move_changes_nothing(options, message):
    n = town()
    before = inputs_of(n)
    with pytest.raises(pro.InputError, match=message):
        pro.split_loads(n, share=0.5, pv_p_nom=50, **options)
    assert_same_inputs(n, before)
