"""A slice of the random networks. `tests/market_properties.py` runs as many as you like."""

import pytest
from market_properties import EXACT, property_of, totals_cost_what_single_homes_do


@pytest.mark.parametrize("seed", [*range(7), 8])
@pytest.mark.slow
@pytest.mark.either_stack
def test_properties_of_random_networks(seed, monkeypatch):
    monkeypatch.delitem(EXACT, "time_limit")  # a busy machine must not change the outcome
    property_of(seed)(seed, islands=5)


@pytest.mark.slow
@pytest.mark.either_stack
def test_totals_of_random_homes(monkeypatch):
    monkeypatch.delitem(EXACT, "time_limit")
    totals_cost_what_single_homes_do(34, islands=4)  # linear, with investment periods
