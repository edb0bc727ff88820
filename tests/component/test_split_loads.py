import warnings

import numpy as np
import pandas as pd
import pytest
from regional_networks import AGG, SHAPE, SUN, assert_close, series
from small_networks import assert_same_inputs, inputs_of

import pypsa_prosumer as pro

NEW = ["Sydney prosumers", "Adelaide prosumers"]


def test_total_demand_stays(n):
    n.add("Load", "smelter", bus="VIC", p_set=80, q_set=-5)
    before = {k: n.get_switchable_as_dense("Load", k).to_numpy() for k in ("p_set", "q_set")}
    names = pro.split_loads(n, share={"Sydney": 0.2, "Adelaide": 1, "smelter": 0.5})
    static = n.c[AGG].static.loc[names]
    assert static.bus.tolist() == ["NSW", "SA", "VIC"]
    demand = n.get_switchable_as_dense(AGG, "demand")[names].to_numpy()
    assert_close(demand[:, 0], 50 * SHAPE)
    reactive = demand * np.tan(np.arccos(static.power_factor.to_numpy()))
    assert_close(n.get_switchable_as_dense("Load", "p_set") + demand, before["p_set"])
    assert_close(n.get_switchable_as_dense("Load", "q_set") + reactive, before["q_set"])
    assert "smelter" not in n.c.loads.dynamic.p_set


def test_sizes_as_scalars_by_load_and_as_totals(n):
    n.add("Load", "closed", bus="VIC", p_set=80, active=False)
    pro.split_loads(
        n,
        share=0.1,
        battery_p_nom=3,
        battery_e_nom=pd.Series({"closed": 0, "Adelaide": 4, "Sydney": 9}),
        totals={"pv_p_nom": 60},
        pv_p_max_pu=SUN,
        demand_is_gross=True,
    )
    static = n.c[AGG].static.loc[NEW, ["battery_p_nom", "battery_e_nom", "pv_p_nom"]]
    assert_close(static, [[3, 9, 50], [3, 4, 10]])
    assert_close(series(n).pv_p_max_pu[NEW].T, [SUN, SUN])
    assert not n.c[AGG].static.active["closed prosumers"]


def test_a_profile_for_each_load_and_a_carrier_for_the_plots(n):
    n.remove("Carrier", "prosumers")
    sun = pd.Series(SUN, n.snapshots)
    pro.split_loads(n, share=0.1, pv_p_max_pu={"Adelaide": sun / 2, "Sydney": sun})
    assert_close(series(n).pv_p_max_pu[NEW].T, [SUN, SUN / 2])
    assert n.c.carriers.static.color[n.c[AGG].static.carrier[NEW]].str.startswith("#").all()


def test_pv_on_demand_that_may_be_net_of_it_warns(n):
    before = inputs_of(n)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        with pytest.raises(UserWarning, match="operational demand.*counts twice"):
            pro.split_loads(n, "Sydney", share=0.1, pv_p_nom=5)
        assert_same_inputs(n, before)
        pro.split_loads(n, "Sydney", share=0.1, pv_p_nom=5, demand_is_gross=True)
        pro.split_loads(n, "Adelaide", share=0.1, battery_p_nom=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 20}, "'Sydney': share is 20"),
        ({"share": {"Sydney": 0.1}}, "'Adelaide': share has no value"),
        ({"loads": ["Sidney"]}, "'Sidney' is not in the network"),
        ({"pv_pnom": 1}, "cannot set 'pv_pnom'"),
        ({"active": False}, "cannot set 'active'"),
        ({"efficiency_store": 95}, "efficiency_store is 95"),
        ({"pv_p_max_pu": pd.Series([0.5] * 6)}, "pv_p_max_pu is nan at snapshot 2030-01-12 10:00"),
        ({"totals": {"pv_p_nom": 1}, "pv_p_nom": 1}, "totals cannot hold 'pv_p_nom'"),
        ({"build_year": 2040}, "Call n.set_investment_periods before"),
    ],
)
def test_a_mistake_changes_nothing(n, options, message):
    before = inputs_of(n)
    with pytest.raises(pro.InputError, match=message):
        pro.split_loads(n, **{"share": 0.1} | options)
    assert_same_inputs(n, before)


def test_loads_of_other_carriers_and_scenarios_are_refused(n):
    n.add("Bus", "port", carrier="hydrogen")
    n.add("Load", "ships", bus="port", p_set=5)
    with pytest.raises(pro.InputError, match="several carriers.*hydrogen"):
        pro.split_loads(n, share=0.1)
    n.set_scenarios(["wet", "dry"])
    with pytest.raises(pro.InputError, match="before set_scenarios"):
        pro.split_loads(n, "Sydney", share=0.1)
