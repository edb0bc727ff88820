"""The columns that a table of each component may have, and their units."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from pypsa_prosumer.component.aggregators import (
    CHARGE,
    NAME,
    STORE,
    allowed_values,
    read_attributes,
)
from pypsa_prosumer.io.labels import key
from pypsa_prosumer.io.units import split_unit
from pypsa_prosumer.io.values import Quantity
from pypsa_prosumer.validators import FINITE, Range

COUNT, HOURS_OF_DAY = "a count", "hours of the day"
# The arguments of `add_evs` and `add_hot_water` that a column may give, with their units.
CAR = {
    **{"kwh_per_day": "kWh/day", "battery_kwh": "kWh", "charger_kw": "kW", "discharge_kw": "kW"},
    **dict.fromkeys(("efficiency", "departure_charge_pu", "reserve_pu"), "per unit"),
    "at_home": HOURS_OF_DAY,
}
TANK = {
    **{"kwh_per_day": "kWh/day", "heater_kw": "kW", "tank_litres": "litres"},
    **dict.fromkeys(("cop", "standing_loss", "reserve_pu"), "per unit"),
    **{"temperature_rise": "kelvins", "drawn_at": HOURS_OF_DAY},
}


@dataclass(frozen=True, eq=False)
class TableKind:
    """A table's component, and the columns that it takes besides that component's inputs."""

    component: str
    noun: str
    sheet: str
    extra: dict[str, str]
    needs: tuple[str, ...]  # one of these columns

    @cached_property
    def attributes(self) -> pd.DataFrame:
        """The component's attribute table."""
        return read_attributes(self.component)

    @cached_property
    def inputs(self) -> pd.DataFrame:
        """Its inputs."""
        return self.attributes[self.attributes["status"] != "Output"]

    @cached_property
    def varying(self) -> tuple[str, ...]:
        """The inputs that may be series."""
        return tuple(self.inputs.index[self.inputs["type"] == "static or series"])

    @cached_property
    def units(self) -> dict[str, str]:
        """Each column's unit."""
        units = {**self.inputs["unit"].fillna("per unit"), **self.extra}
        return {name: unit + "/month" * (name == "demand_charge") for name, unit in units.items()}

    @cached_property
    def words(self) -> dict[str, tuple[str, ...]]:
        """The words that some inputs are chosen from."""
        return {a: v for a, v in allowed_values(self.component).items() if not isinstance(v, Range)}

    def is_optional(self, attr: str) -> bool:
        """Return whether NaN is a value of an input, as it is of a set point."""
        return attr in self.inputs.index and bool(pd.isna(self.inputs.at[attr, "default"]))

    def quantity(self, attr: str) -> Quantity:
        """Return the unit and the range of an input's series."""
        allowed = allowed_values(self.component).get(attr, FINITE)
        assert isinstance(allowed, Range)
        return Quantity(
            self.units[attr],
            allowed.low,
            allowed.high,
            may_be_infinite=allowed.holds(math.inf),
            may_be_empty=self.is_optional(attr),
        )

    def column(self, header: str) -> str | None:
        """Return the column that a header names, with or without a unit."""
        name, unit = split_unit(header)
        names = [header, header.partition("(")[0].partition("[")[0], name] if unit else [header]
        return next(filter(None, (self._by_key.get(key(name)) for name in names)), None)

    @cached_property
    def _by_key(self) -> dict[str, str]:
        return {key(name): name for name in self.units}


AGGREGATORS = TableKind(
    NAME,
    "aggregator",
    "prosumers",
    {
        **{"load": "", "share": "per unit", "pv_generator": ""},
        **dict.fromkeys(("homes", "cars", "tanks"), COUNT),
        **{f"ev_{name}": unit for name, unit in CAR.items()},
        **{f"hot_water_{name}": unit for name, unit in TANK.items()},
    },
    ("bus", "load"),
)
STORES = TableKind(STORE, "store", "stores", {"homes": COUNT}, ("aggregator",))
CHARGES = TableKind(CHARGE, "charge", "charges", {"homes": COUNT}, ("aggregator",))
# The components that belong to an aggregator, and have a table beside that of the aggregators.
OWNED = (STORES, CHARGES)
SERIES_QUANTITIES = {a: kind.quantity(a) for kind in (AGGREGATORS, *OWNED) for a in kind.varying}
