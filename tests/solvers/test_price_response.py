"""The households' answers to the operator's prices, against a plain programme for each home."""

from dataclasses import replace

import numpy as np
import pytest
from random_homes import PlainProgramme, cost_scale, feasible_homes, fleet_of

from pypsa_prosumer.bilevel.lower_level import SCHEDULE
from pypsa_prosumer.bilevel.rules import greedy_schedule
from pypsa_prosumer.bilevel.solvers.response import PriceResponse

pytestmark = [pytest.mark.either_stack(half=0), pytest.mark.slow]
HOURS = np.full(16, 2.0)


@pytest.mark.parametrize(
    ("behaviour", "slack", "charges"),
    [
        ("self_consumption", 0, ()),
        ("self_consumption", 0, ["peak"]),
        ("self_consumption", 0.05, ()),
        ("central", 0, ()),
    ],
)
def test_answers_are_the_cheapest_that_each_home_allows(behaviour, slack, charges):
    homes, _ = feasible_homes(1, 50, HOURS, charges=charges)
    for home in homes:  # The plain programme does not count a price of 0 as barely above 0.
        home["import_tariff"] = home["import_tariff"] + abs(home["import_tariff"]).max() / 50
        home |= {"behaviour": behaviour, "import_slack_pu": slack}
    homes = [home for home in homes if home["import_tariff"].all()]
    f, rng = fleet_of(homes, HOURS), np.random.default_rng(0)
    group = np.arange(len(homes)) % 3
    buy = rng.normal(40, 60, (len(HOURS), 3))
    sell = buy - rng.choice([0, 5], buy.shape)

    response = PriceResponse(f, group)
    x = response.schedules(buy, sell)

    assert response.covered.mean() > 0.85
    cost = (buy[:, group] * x["p_import"] - sell[:, group] * x["p_export"]).sum(axis=0)
    for k in np.flatnonzero(response.covered):
        plain = PlainProgramme(homes[k], HOURS)
        optimum, cap = plain.solve(), np.inf
        if behaviour != "central":
            assert response.optimum[k] == pytest.approx(optimum, abs=1e-9 * cost_scale(f)[k])
            cap = optimum + slack * abs(optimum) + 1e-13 * cost_scale(f)[k]
        least = plain.solve(
            plain.costs(p_import=buy[:, group[k]], p_export=-sell[:, group[k]]), cap
        )
        assert cost[k] == pytest.approx(least, abs=1e-7 * abs(buy).sum() * f.power_scale[k])
        sizes = [size[k] for size in f.sizes().values()]
        assert plain.violation({v: x[v][:, k] for v in SCHEDULE}, sizes) < 1e-9
    for total, v in zip(response.totals(buy, sell), ("p_import", "p_export"), strict=True):
        assert total[:, 1] == pytest.approx(x[v][:, group == 1].sum(axis=1))


def test_greedy_homes_follow_their_rule_at_any_price():
    homes, _ = feasible_homes(2, 6, HOURS)
    f = fleet_of(homes, HOURS)
    f = replace(f, behaviour=np.full(f.hours.shape, "greedy"))
    prices = np.arange(len(HOURS), dtype=float)[:, None]
    response = PriceResponse(f, np.zeros(len(homes), int))
    assert response.covered.all()
    assert np.isnan(response.optimum).all()
    assert np.array_equal(
        response.schedules(prices, prices)["p_store"], greedy_schedule(f)["p_store"]
    )
