"""The component classes and their attribute tables."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import pandas as pd
import pypsa
from pypsa.components.components import Components

from pypsa_prosumer.validators import Range

NAME = "ProsumerAggregator"
LIST_NAME = "prosumer_aggregators"
STORE = "ProsumerStore"
STORE_LIST_NAME = "prosumer_stores"
CHARGE = "ProsumerCharge"
CHARGE_LIST_NAME = "prosumer_charges"
BEHAVIOURS = ("self_consumption", "central", "greedy")
# The sizes that households can choose, and the attribute that prices each.
SIZES = {"pv_p_nom": "pv_capital_cost", "battery_e_nom": "battery_capital_cost"}
# With any of these, households weigh snapshots against a capital cost or a price as the market
# does, by the `objective` weighting. All others weigh them by their length.
WEIGH_AS_MARKET = (
    *(f"{size}_extendable" for size in SIZES),
    "import_spot_factor",
    "export_spot_factor",
)


class ProsumerAggregators(Components):
    """All prosumer aggregators of a network, found at `n.c.prosumer_aggregators`."""

    def rename_component_names(self, **kwargs: str) -> None:
        """Rename aggregators, also where their stores and charges name them."""
        _rename(self, kwargs)
        if self.attached:
            for c in (stores(self.n_save), charges(self.n_save)):
                c.static["aggregator"] = c.static["aggregator"].replace(kwargs)


class ProsumerStores(Components):
    """All stores behind the aggregators' meters, found at `n.c.prosumer_stores`."""

    def rename_component_names(self, **kwargs: str) -> None:
        """Rename stores."""
        _rename(self, kwargs)


class ProsumerCharges(Components):
    """All demand charges and blocks on the aggregators' bills, at `n.c.prosumer_charges`."""

    def rename_component_names(self, **kwargs: str) -> None:
        """Rename charges."""
        _rename(self, kwargs)


def _rename(c: Components, names: dict[str, str]) -> None:
    """PyPSA's own goes on to look for columns named after the component, and fails."""
    if not all(isinstance(name, str) for name in names.values()):
        raise ValueError("New names must be strings.")
    c.static = c.static.rename(index=names, level="name")
    for attr, table in c.dynamic.items():
        c.dynamic[attr] = table.rename(columns=names, level=-1)


class ComponentType(NamedTuple):
    """What PyPSA needs to know of a component. One that has a bus has a `category`."""

    name: str
    list_name: str
    description: str
    category: str
    cls: type[Components]
    file: str


TYPES = (
    ComponentType(
        NAME,
        LIST_NAME,
        "Homes with rooftop PV and batteries that are run for their own benefit.",
        "controllable_one_port",
        ProsumerAggregators,
        "attributes.csv",
    ),
    ComponentType(
        STORE,
        STORE_LIST_NAME,
        "Cars, hot-water tanks and other stores behind the meter of a prosumer aggregator.",
        "",
        ProsumerStores,
        "store_attributes.csv",
    ),
    ComponentType(
        CHARGE,
        CHARGE_LIST_NAME,
        "Charges on a prosumer aggregator's energy or peak power in each billing period.",
        "",
        ProsumerCharges,
        "charge_attributes.csv",
    ),
)


def read_attributes(component: str = NAME) -> pd.DataFrame:
    """Return a component's attribute table, in the format of PyPSA's own."""
    return _read_table(component).drop(columns="allowed")


@cache
def allowed_values(component: str) -> dict[str, Range | tuple[str, ...]]:
    """Return the range of numbers, or the words, that each attribute of a component may take."""
    return {
        str(attr): tuple(text.split("|")) if "|" in text else Range.parse(text)
        for attr, text in _read_table(component)["allowed"].dropna().items()
    }


def _read_table(component: str) -> pd.DataFrame:
    name = next(kind.file for kind in TYPES if kind.name == component)
    with (files(__package__) / name).open(encoding="utf-8") as file:
        return pd.read_csv(file, index_col=0, na_values="n/a")


def aggregators(n: pypsa.Network) -> ProsumerAggregators:
    """Return the network's aggregators, whichever components API is switched on."""
    return n.components[LIST_NAME]


def stores(n: pypsa.Network) -> ProsumerStores:
    """Return the network's prosumer stores, whichever components API is switched on."""
    return n.components[STORE_LIST_NAME]


def charges(n: pypsa.Network) -> ProsumerCharges:
    """Return the network's prosumer charges, whichever components API is switched on."""
    return n.components[CHARGE_LIST_NAME]
