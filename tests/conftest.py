import os
from pathlib import Path

import matplotlib
import pytest

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def reference_data():
    """Folder of third-party data (au14/, nem2010/, household/), which is not distributed."""
    folder = os.environ.get("PYPSA_PROSUMER_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set PYPSA_PROSUMER_DATA to the folder of third-party reference data")
    return Path(folder).resolve()
