"""Where the lower level's families are in PyPSA's model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pypsa
import xarray as xr

from pypsa_prosumer._pypsa import internals
from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer.component.aggregators import CHARGE, NAME, SIZES, STORE
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES

# In `model.parameters`: the names of the variables that the hook has added.
OWN_VARIABLES = "prosumer_variables"


@dataclass(frozen=True)
class Placement:
    """The axes of a fleet's aggregators and, if it has any, of its `ProsumerStore`s."""

    axes: Axes
    store_axes: Axes | None
    snapshots: xr.Coordinates

    @classmethod
    def of(cls, n: pypsa.Network, fleet: Fleet) -> "Placement":
        """Return the axes of a fleet that is read at the snapshots of the network's model."""
        others = Axes(n, fleet.store_names.unique("name")) if len(fleet.store_names) else None
        return cls(Axes(n, fleet.names.unique("name")), others, internals.snapshot_coords(n))

    def parts(self, name: str, table: Array) -> Iterator[tuple[str, Axes, slice]]:
        """Yield the name in the model, the axes and the columns of each part of a family.

        A family of stores has two parts, since a battery belongs to its aggregator.
        """
        count = self.axes.shape[1]
        yield f"{NAME}-{name}", self.axes, slice(count)
        if self.store_axes and table.shape[1] > count:
            yield f"{STORE}-{name}", self.store_axes, slice(count, None)

    def by_charge(self, table: Array) -> xr.DataArray:
        """Label a table of snapshots by charges, which are numbered as in the fleet."""
        coords = xr.Coordinates(self.snapshots).assign(charge=np.arange(table.shape[1]))
        return xr.DataArray(table, coords, ("snapshot", "charge"))

    def labels(self) -> Arrays:
        """Return the labels of the variables that the model holds, by family."""
        axes, found = self.axes, {}
        for name in axes.model.parameters[OWN_VARIABLES].values.tolist():
            family = name.removeprefix(f"{NAME}-")
            if name.startswith(f"{CHARGE}_"):
                found[name.replace(CHARGE, "charge")] = axes.model.variables[name].labels.values
            elif family != name and not family.startswith(("lambda_", "mu_")):
                found[family] = axes.labels(name)[: 1 if family in SIZES else None]
        if others := self.store_axes:
            for family in found.keys() & OF_STORES:
                found[family] = np.hstack([found[family], others.labels(f"{STORE}-{family}")])
        return found


def name_of_charges(family: str) -> str:
    """Return the model's name for a family by charge. PyPSA skips names that have no dash."""
    return family.replace("charge", CHARGE, 1)
