"""A slice of the random networks. `tests/market_properties.py` runs as many as you like."""

import pytest
from market_properties import EXACT, property_of


@pytest.mark.parametrize("seed", range(9))
@pytest.mark.slow
@pytest.mark.either_stack
def test_properties_of_random_networks(seed, monkeypatch):
    monkeypatch.delitem(EXACT, "time_limit")  # a busy machine must not change the outcome
    property_of(seed)(seed, islands=5)
