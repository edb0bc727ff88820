"""The aggregators' own linear programme, stated once.

Everything else reads this statement: the sparse matrix that is solved for the multipliers, the
primal rows in PyPSA's model, and the stationarity rows of `big_m`.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pypsa_prosumer.component.fleet import Array, Fleet

BATTERY_AND_PV = ("pv_curtailment", "p_store", "p_dispatch", "state_of_charge")
VARIABLES = ("p_import", "p_export", *BATTERY_AND_PV)
ROWS = ("power", "energy")
MULTIPLIERS = (
    *(f"lambda_{row}" for row in ROWS),
    *(f"mu_{v}_lower" for v in VARIABLES),
    *(f"mu_{v}_upper" for v in VARIABLES if v != "p_import"),
)

Arrays = dict[str, Array]


class Entry(NamedTuple):
    """A variable's coefficient in a row, taken at the snapshot before if `lagged`."""

    row: str
    variable: str
    coefficient: Array
    lagged: bool = False


@dataclass(frozen=True)
class LowerLevel:
    """Minimise `cost` x subject to `entries` x = `rhs` and `lower` <= x <= `upper`.

    Both rows are in MWh, so that their multipliers are prices at any snapshot length.
    """

    fleet: Fleet
    cost: Arrays
    lower: Arrays
    upper: Arrays
    entries: list[Entry]
    rhs: Arrays
    previous: Array  # for each snapshot the one before; for the first of a period, its last

    def lag(self, entry: Entry, values: Array) -> Array:
        """Return the values of the entry's variable at the snapshots of its row."""
        return values[self.previous] if entry.lagged else values

    def lead(self, entry: Entry, values: Array) -> Array:
        """Return values of the entry's row at the snapshots of its variable."""
        return values[np.argsort(self.previous)] if entry.lagged else values

    def hours(self, variable: str) -> Array | float:
        """Return the MWh that one unit of a variable stands for."""
        return 1.0 if variable == "state_of_charge" else self.fleet.hours

    def objective(self, x: Arrays) -> Array:
        """Return each aggregator's objective."""
        return np.sum([self.cost[v] * x[v] for v in ("p_import", "p_export")], axis=(0, 1))

    def reduced_cost(self, variable: str, lambdas: Arrays) -> Array:
        """Return the gradient of the Lagrangian without the bounds' multipliers."""
        total = self.cost[variable]
        for entry in self.entries:
            if entry.variable == variable:
                total = total + self.lead(entry, entry.coefficient * lambdas[entry.row])
        return total


def state_lower_level(f: Fleet) -> LowerLevel:
    """State the problem of each aggregator of the fleet."""
    w, zero = f.hours, np.zeros(f.hours.shape)
    previous = np.arange(len(w)) - 1
    from_initial = np.zeros(w.shape, bool)
    for period in f.periods():
        previous[period.start] = period.stop - 1
        from_initial[period.start] = ~f.cyclic[period.start]

    # A battery without capacity must not pass power through its losses.
    has_battery = f.e_max > 0
    return LowerLevel(
        fleet=f,
        cost=dict.fromkeys(VARIABLES, zero)
        | {"p_import": w * f.import_tariff, "p_export": -w * f.export_tariff},
        lower=dict.fromkeys(VARIABLES, zero) | {"state_of_charge": f.e_min},
        upper={
            "p_import": np.where(f.active, np.inf, 0.0),
            "p_export": f.export_max,
            "pv_curtailment": f.pv * f.curtailable,
            "p_store": f.store_max * has_battery,
            "p_dispatch": f.dispatch_max * has_battery,
            "state_of_charge": f.e_max,
        },
        entries=[
            Entry("power", "p_import", w),
            Entry("power", "p_export", -w),
            Entry("power", "pv_curtailment", -w),
            Entry("power", "p_store", -w),
            Entry("power", "p_dispatch", w),
            Entry("energy", "state_of_charge", zero + 1),
            Entry("energy", "state_of_charge", -f.kept * ~from_initial, lagged=True),
            Entry("energy", "p_store", -w * f.efficiency_store),
            Entry("energy", "p_dispatch", w / f.efficiency_dispatch),
        ],
        rhs={"power": w * (f.demand - f.pv), "energy": f.kept * f.e_before * from_initial},
        previous=previous,
    )


def scales(level: LowerLevel) -> tuple[Array, Array]:
    """Return each aggregator's typical power and tariff, which make tolerances relative."""
    f = level.fleet
    power = np.max([f.demand, f.pv, f.store_max, f.dispatch_max], axis=(0, 1))
    tariff = np.max(np.abs([f.import_tariff, f.export_tariff * (f.export_max > 0)]), axis=(0, 1))
    return np.where(power > 0, power, 1.0), np.where(tariff > 0, tariff, 1.0)
