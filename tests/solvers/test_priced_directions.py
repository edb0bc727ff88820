"""Directions of homes with charges from the dynamic programme, against the exact search."""

import numpy as np
import pytest
from random_homes import cost_scale, feasible_homes, fleet_of

from pypsa_prosumer.bilevel.direction import choice, priced
from pypsa_prosumer.bilevel.solvers.solve import solve_households

pytestmark = [pytest.mark.either_stack(half=0), pytest.mark.slow]


@pytest.mark.parametrize("measure", ["peak", "energy"])
def test_the_cost_is_within_the_reported_gap_of_the_optimum(measure, monkeypatch):
    hours, rng = np.full(16, 3.0), np.random.default_rng(0)
    homes, _ = feasible_homes(7, 30, hours, charges=[measure])
    for home in homes:
        bonus = abs(home["import_tariff"]).max() * rng.choice([0, 0, 1.5], len(hours))
        home["export_tariff"] = home["export_tariff"] + bonus
    f = fleet_of(homes, hours)
    monkeypatch.setattr(choice, "_FEW", np.inf)
    exact = solve_households(f)

    monkeypatch.setattr(choice, "_FEW", 0)
    monkeypatch.setattr(choice, "SEARCHED_WHOLE", 0)
    monkeypatch.setattr(choice, "search_directions", None)
    monkeypatch.setattr(priced, "_GOOD_ENOUGH", np.inf)
    found = solve_households(f)

    excess, margin = found.objective - exact.objective, 1e-6 * cost_scale(f)
    assert not exact.gap.any()
    assert ((-margin <= excess) & (excess <= found.gap + margin)).all()
    assert (found.gap == 0).mean() > 0.6
