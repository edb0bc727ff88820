"""The rolling horizon on networks with investment periods or scenarios."""

import pandas as pd
import pypsa
import pytest
from small_networks import AGG, LOSSY, four_hours

import pypsa_prosumer as pro


def hook(n, snapshots):
    pro.extra_functionality(n, snapshots)
    pro.add_spinning_reserve(n, snapshots, 0.05, shortfall_price=500)
    pro.add_losses(n, snapshots, 0.02)


def market():
    n = four_hours(behaviour="greedy", **LOSSY)
    n.buses["region"] = "all"
    station = {"committable": True, "units": 2, "stand_by_cost": 20, "start_up_cost": 10}
    n.add("Generator", "coal", bus="town", p_nom=30, marginal_cost=5, min_up_time=2, **station)
    return n


def with_periods():
    n = market()
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [1.0, 0.5]
    n.add(AGG, "later", bus="town", demand=7, build_year=2040, lifetime=20)
    return n, {"multi_investment_periods": True}


def with_scenarios():
    if pypsa.__version__.startswith("1.2."):
        pytest.skip("PyPSA 1.2 cannot commit units in a stochastic network")
    n = market()
    n.set_scenarios({"low": 0.25, "high": 0.75})
    n.c.prosumer_aggregators.static.loc[("high", "homes"), "demand"] = 14
    return n, {}


@pytest.mark.parametrize(
    ("make", "reuse"),
    [
        pytest.param(with_periods, True, marks=pytest.mark.either_stack(half=1)),
        pytest.param(with_periods, False, marks=pytest.mark.either_stack(half=0)),
        (with_scenarios, True),
    ],
)
@pytest.mark.slow
@pytest.mark.either_stack
def test_windows_equal_one_solve_where_foresight_is_worthless(make, reuse):
    (n, options), (direct, _) = make(), make()
    options["extra_functionality"] = hook
    direct.optimize(**options)
    pro.optimize_with_rolling_horizon(n, 3, 0, progress=False, reuse_model=reuse, **options)
    assert n.objective == pytest.approx(direct.objective)
    for c, attr in [("generators", "p"), ("buses", "marginal_price"), (AGG, "state_of_charge")]:
        found, expected = (m.c[c].dynamic[attr] for m in (n, direct))
        pd.testing.assert_frame_equal(found, expected, check_like=True, check_column_type=False)
    pd.testing.assert_frame_equal(pro.spinning_reserve(n), pro.spinning_reserve(direct))
