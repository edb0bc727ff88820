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


def test_overrides_win_over_a_preset():
    mine = load_assumptions({"scenarios": {"HP": {"prosumer_share": 0.3}}}, preset="homes")
    assert [mine["scenarios"][name]["prosumer_share"] for name in ("MP", "HP")] == [0.075, 0.3]
    with pytest.raises(pro.InputError, match="preset is 'home'. Choose from nem, homes, paper"):
        nem14(preset="home")
