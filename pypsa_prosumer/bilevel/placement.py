"""Where the lower level's families are in PyPSA's model."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pypsa

from pypsa_prosumer._pypsa.axes import Axes
from pypsa_prosumer.bilevel.lower_level import OF_PEAK, SCHEDULE
from pypsa_prosumer.component.aggregators import NAME, SIZES, STORE
from pypsa_prosumer.component.arrays import Array, Arrays
from pypsa_prosumer.component.fleet import Fleet
from pypsa_prosumer.component.solved import OF_STORES


@dataclass(frozen=True)
class Placement:
    """The axes of a fleet's aggregators and, if it has any, of its `ProsumerStore`s."""

    axes: Axes
    store_axes: Axes | None

    @classmethod
    def of(cls, n: pypsa.Network, fleet: Fleet) -> "Placement":
        """Return the axes of a fleet that is read at the snapshots of the network's model."""
        others = Axes(n, fleet.store_names.unique("name")) if len(fleet.store_names) else None
        return cls(Axes(n, fleet.names.unique("name")), others)

    def parts(self, name: str, table: Array) -> Iterator[tuple[str, Axes, slice]]:
        """Yield the name in the model, the axes and the columns of each part of a family.

        A family of stores has two parts, since a battery belongs to its aggregator.
        """
        count = self.axes.shape[1]
        yield f"{NAME}-{name}", self.axes, slice(count)
        if self.store_axes and table.shape[1] > count:
            yield f"{STORE}-{name}", self.store_axes, slice(count, None)

    def labels(self) -> Arrays:
        """Return the labels of the variables that the model holds, by family."""
        axes, variables = self.axes, self.axes.model.variables
        names = (*SCHEDULE, *OF_PEAK, *SIZES, "pv_backstop")
        found = {v: axes.labels(f"{NAME}-{v}") for v in names if f"{NAME}-{v}" in variables}
        for v in found.keys() & SIZES:
            found[v] = found[v][:1]
        if self.store_axes:
            for v in OF_STORES:
                found[v] = np.hstack([found[v], self.store_axes.labels(f"{STORE}-{v}")])
        return found

    def solution(self, labels: Arrays) -> Arrays:
        """Return the model's solution by family, with 0 where there is no variable."""
        x = {}
        for v, table in labels.items():
            parts = [
                axes.values(axes.model.variables[name].solution)[: len(table)]
                for name, axes, _ in self.parts(v, table)
            ]
            x[v] = np.where(table >= 0, np.hstack(parts), 0.0)
        return x
