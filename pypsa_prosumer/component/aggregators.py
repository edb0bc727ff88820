"""The component class and its attribute table."""

from importlib.resources import files

import pandas as pd
import pypsa
from pypsa.components.components import Components

NAME = "ProsumerAggregator"
LIST_NAME = "prosumer_aggregators"
DESCRIPTION = "Homes with rooftop PV and batteries that are run for their own benefit."
BEHAVIOURS = ("self_consumption", "central", "greedy")


class ProsumerAggregators(Components):
    """All prosumer aggregators of a network, found at `n.c.prosumer_aggregators`."""


def read_attributes() -> pd.DataFrame:
    """Return the attribute table, in the format of PyPSA's own."""
    with (files(__package__) / "attributes.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=0, na_values="n/a")


def aggregators(n: pypsa.Network) -> ProsumerAggregators:
    """Return the network's aggregators, whichever components API is switched on."""
    return n.components[LIST_NAME]
