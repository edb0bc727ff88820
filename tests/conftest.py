import os
from pathlib import Path

import matplotlib
import pypsa
import pytest

matplotlib.use("Agg")
# PyPSA looks for a newer release whenever it reads a network; the variable reaches subprocesses.
os.environ["PYPSA_GENERAL__ALLOW_NETWORK_REQUESTS"] = "false"
pypsa.options.general.allow_network_requests = False
pypsa.options.params.optimize.log_to_console = False
pypsa.options.params.optimize.include_objective_constant = False


@pytest.fixture(scope="session")
def reference_data():
    """Folder of third-party data (au14/, nem2010/, household/), which is not distributed."""
    folder = os.environ.get("PROSUMER_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PROSUMER_TEST_DATA to the folder of third-party reference data")
    return Path(folder).resolve()
