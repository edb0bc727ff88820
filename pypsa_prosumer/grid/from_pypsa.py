"""Snapshots of a PyPSA network as AC operating points."""

from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.errors import InputError
from pypsa_prosumer.grid.branches import as_grid, phase_shifts, read_passive
from pypsa_prosumer.grid.capability import Capability
from pypsa_prosumer.grid.dispatch import Dispatch
from pypsa_prosumer.grid.points import Array, OperatingPoints, islands_of


def snapshot_rows(n: pypsa.Network, snapshots: Any) -> Array:
    """Return the positions of one snapshot, of several, or of a slice or mask of them."""
    if not isinstance(n, pypsa.Network):
        raise InputError(f"Expected a pypsa.Network, not a {type(n).__name__}.")
    rows = pd.Series(np.arange(len(n.snapshots)), n.snapshots)
    try:
        found = np.atleast_1d(rows if snapshots is None else rows.loc[snapshots])
    except (KeyError, IndexError, TypeError, ValueError, pd.errors.IndexingError):
        found = np.empty(0)
    if not len(found):
        shown = str(snapshots) if len(str(snapshots)) < 80 else "Some of the snapshots"
        raise InputError(
            f"{shown} is not among the network's snapshots, which run from {n.snapshots[0]} to "
            f"{n.snapshots[-1]}. Choose from n.snapshots."
        )
    return found


def periods_of(n: pypsa.Network, rows: Array) -> Array:
    """Return the investment period of each row, or None for each."""
    return (
        n.snapshots.get_level_values(0).to_numpy()[rows]
        if n.has_periods
        else np.full(len(rows), None)
    )


class Reader:
    """Reads the snapshots of one investment period, which share a grid."""

    def __init__(self, n: pypsa.Network, period: Any, capability: Capability) -> None:
        self.n, self.period, self.capability = n, period, capability
        self.passive = read_passive(n, period)
        self.grid = as_grid(self.passive)
        self.island = islands_of(len(self.grid.buses), self.grid.ends)

    def read(self, rows: Array) -> OperatingPoints:
        """Return the operating points at the given positions of `n.snapshots`."""
        buses, steps = self.grid.buses.index, len(rows)
        dispatch = Dispatch(self.n, rows, buses, self.period)
        generators = dispatch.generators(self.island, self.capability)
        parts = [generators, *dispatch.one_ports(), *dispatch.ports()]
        parts = [part for part in parts if len(part[0])] or [generators]
        table = pd.concat([listed for listed, _ in parts], ignore_index=True)
        is_plant = table["component"] == "Generator"
        table = table.assign(table=np.where(is_plant, "gen", "load"), key=table["name"])

        def joined(attr: str, dtype: type = float) -> Array:
            blocks = [arrays.get(attr, np.zeros(arrays["p"].shape)) for _, arrays in parts]
            return np.hstack(blocks).astype(dtype)

        # As in PyPSA, an island without a generator is held at its first bus.
        first = np.unique(self.island, return_index=True)[1]
        slack = np.tile(first, (steps, 1))
        t, generator = np.nonzero(generators[1]["slack"])
        node = generators[0]["node"].to_numpy()[generator]
        slack[t, self.island[node]] = node
        slack_angle = np.full((steps, len(buses)), np.nan)
        np.put_along_axis(slack_angle, slack, 0.0, axis=1)

        v_set = dispatch.series("Bus", "v_mag_pu_set", buses)
        dispatch.check(
            "Bus",
            buses,
            ~((v_set > 0) & (v_set < 2)),
            "has a v_mag_pu_set {} that is not between 0 and 2. Give it per unit.",
        )
        shifts = phase_shifts(self.n, self.passive, rows)[:, self.passive.transformers["active"]]
        lines = np.zeros((steps, self.passive.lines["active"].sum()))
        return OperatingPoints(
            grid=self.grid,
            injections=table,
            controls=joined("controls", bool),
            **{attr: joined(attr) for attr in ("p", "q", "q_min", "q_max", "weight", "units")},
            v_set=v_set,
            slack_angle=slack_angle,
            shift=np.hstack([lines, np.radians(shifts)]),
        )
