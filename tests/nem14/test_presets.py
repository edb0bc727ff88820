import numpy as np
import pytest

import pypsa_prosumer as pro
from pypsa_prosumer.networks import load_assumptions, nem14

pytestmark = pytest.mark.either_stack


def mwh_per_kw(n):
    homes = n.c.prosumer_aggregators
    return homes.dynamic.demand.sum().sum() / homes.static.pv_p_nom.sum() / 1e3


@pytest.mark.slow
def test_homes_have_a_real_homes_demand_and_hydro_its_budget():
    n = nem14("HP", preset="homes")
    assert 0.9 < mwh_per_kw(n) < 2.3
    available = n.c.generators.dynamic.p_max_pu["HPS_1"]
    assert 0.97 * 3728e3 < available.sum() * n.c.generators.static.p_nom["HPS_1"] <= 3728e3
    assert np.isin(available.index[available > 0].hour, range(16, 23)).mean() > 0.5

    days = nem14("HP", preset="homes", start="2010-07-05", days=2)
    assert days.c.generators.dynamic.p_max_pu["HPS_1"].equals(available[days.snapshots])
    pro.optimize_with_rolling_horizon(days, 24, 0, commitment="rounded", progress=False)
    output = days.c.generators.dynamic.p["HPS_1"]
    assert output.sum() > 0
    np.testing.assert_allclose(output[available[days.snapshots] == 0], 0, atol=1e-6)


def test_the_papers_prosumers_are_lossless_with_five_mwh_for_each_kw():
    n = nem14("LP", preset="paper")
    assert mwh_per_kw(n) == pytest.approx(5, rel=0.01)
    assert (n.c.prosumer_aggregators.static.efficiency_store == 1).all()
    assert "HPS_1" not in n.c.generators.dynamic.p_max_pu


@pytest.fixture(scope="module")
def nem():
    return nem14("HP", preset="nem", start="2010-01-12", days=1)


def test_nem_has_three_types_of_home_within_the_same_demand(nem):
    homes, bau = nem.c.prosumer_aggregators, nem14("BAU", preset="nem", start="2010-01-12", days=1)
    per_home = homes.static[["pv_p_nom", "export_p_nom"]].div(homes.static["homes"], axis=0) * 1e3
    assert set(map(tuple, per_home.round(6).to_numpy())) == {(5, 5), (6.6, 5), (10, 5)}
    assert homes.static["pv_p_nom"].sum() == pytest.approx(20_000)
    at_bus = homes.dynamic.demand.T.groupby(homes.static["bus"]).sum().T
    whole = bau.c.loads.dynamic.p_set
    np.testing.assert_allclose((at_bus + nem.c.loads.dynamic.p_set)[whole.columns], whole)
    shapes = homes.dynamic.demand[["207 small", "207 large"]]
    evening_over_noon = shapes.iloc[18] / shapes.iloc[11]
    assert evening_over_noon["207 small"] > 2 * evening_over_noon["207 large"]
    assert nem.c.generators.static.at["HPS_1", "e_sum_max"] == pytest.approx(3728e3 / 365)


def test_the_peak_price_follows_each_regions_own_clock(nem):
    """In January, Sydney is an hour ahead of NEM time, and Adelaide half an hour."""
    prices = nem.c.prosumer_aggregators.dynamic.import_tariff.reset_index(drop=True)
    peak = {name: prices.index[prices[f"{name} small"] > 290].tolist() for name in (405, 207, 507)}
    assert peak == {405: [*range(15, 21)], 207: [*range(14, 20)], 507: [*range(15, 20)]}
    assert prices.loc[14, "507 small"] == pytest.approx((203.7 + 295.8) / 2)


def test_the_plain_hook_keeps_the_interconnectors_within_their_limits():
    n = nem14("BAU", preset="nem", start="2010-10-12", days=2 / 24)
    pro.optimize_with_rolling_horizon(n, commitment="relaxed", progress=False)
    lines, region = n.c.lines.static, n.c.buses.static["region"]
    start, end = lines["bus0"].map(region), lines["bus1"].map(region)
    north = 1 * ((start == "VIC") & (end == "NSW")) - 1 * ((start == "NSW") & (end == "VIC"))
    np.testing.assert_allclose((n.c.lines.dynamic.p0 * north).sum(axis=1), 1600)


def test_homes_never_use_more_than_their_bus():
    everything = {"scenarios": {"HP": {"prosumer_share": 1}}}
    n = nem14("HP", preset="nem", days=1, assumptions=everything, tariff="flat")
    drawn = n.c.loads.dynamic.p_set.sum(axis=1) + n.c.prosumer_aggregators.dynamic.demand.sum(
        axis=1
    )
    whole = nem14("BAU", preset="nem", days=1).c.loads.dynamic.p_set.sum(axis=1)
    np.testing.assert_allclose(drawn, whole)


@pytest.mark.parametrize(
    ("assumptions", "message"),
    [
        ({"prosumers": {"tariff": "peak"}}, "tariff is 'peak'. Choose from flat"),
        ({"prosumers": {"import_tariff": 300}}, "import_tariff.*no effect.*tariff to 'none'"),
        ({"prosumers": {"export_pu": 1}}, "export_pu has no effect.*export_kw"),
        ({"interconnectors": {"VIC-TAS": {"forward": 1, "reverse": 1}}}, "two regions"),
        ({"interconnectors": {"NSW-VIC": {"forward": 1, "reverse": 1}}}, "Give only VIC-NSW"),
        ({"homes": {"flat": {"share": 0.1}}}, "homes.flat.*pv_kw"),
        ({"hydro": {"limit": "weekly"}}, "hydro.limit is 'weekly'"),
    ],
)
def test_assumptions_that_cannot_apply_are_refused(assumptions, message):
    with pytest.raises(pro.InputError, match=message):
        load_assumptions(assumptions, preset="nem")


def test_overrides_win_over_a_preset():
    mine = load_assumptions({"scenarios": {"HP": {"prosumer_share": 0.3}}}, preset="homes")
    assert [mine["scenarios"][name]["prosumer_share"] for name in ("MP", "HP")] == [0.075, 0.3]
    with pytest.raises(pro.InputError, match="preset is 'home'. Choose from nem, homes, paper"):
        nem14(preset="home")
