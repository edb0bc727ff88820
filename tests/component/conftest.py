import pytest
from regional_networks import regions, solved


@pytest.fixture(scope="session")
def _blank():
    return regions()


@pytest.fixture(scope="session")
def shared_dispatch(_blank):
    """The regional network, solved once. Tests that change it take `dispatched`."""
    return solved(_blank.copy())


@pytest.fixture
def n(_blank):
    return _blank.copy()


@pytest.fixture
def dispatched(shared_dispatch):
    copy = shared_dispatch.copy()
    copy.determine_network_topology()
    return copy
