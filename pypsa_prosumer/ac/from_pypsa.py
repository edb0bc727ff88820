"""Snapshots of a PyPSA network as AC operating points."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pypsa

from pypsa_prosumer.ac.branches import as_grid, phase_shifts, read_passive
from pypsa_prosumer.ac.capability import Capability
from pypsa_prosumer.ac.data_warnings import add_data_warnings
from pypsa_prosumer.ac.dispatch import NetworkResults, Part
from pypsa_prosumer.ac.findings import Findings
from pypsa_prosumer.ac.generators import read_generators
from pypsa_prosumer.ac.injections import SHARES, read_injections, static_fields
from pypsa_prosumer.ac.points import Array, Grid, OperatingPoints, islands_of
from pypsa_prosumer.errors import InputError, Problem, refuse
from pypsa_prosumer.support_matrix import refused

# Snapshots are checked in blocks of about this many values of each attribute, to bound memory.
_BLOCK_VALUES = 2_000_000
_ZERO_UNLESS_GIVEN = ("p", "q", "demand", "pv", "q_min", "q_max", "weight", "units")


def ac_problems(n: pypsa.Network) -> Iterator[Problem]:
    """Yield every problem that an AC study of a network would refuse or warn of.

    The network need not be solved, and nothing is compiled.

    Examples
    --------
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", ["plant", "town"], v_nom=100)
    >>> _ = n.add("Line", "main", bus0="plant", bus1="town", type="rope")
    >>> print(*ac_problems(n))
    Line 'main' has a type that is not in n.line_types. Add it there.
    """
    rows = snapshot_rows(n, None)
    periods, found = periods_of(n, rows), Findings()
    length = max(_BLOCK_VALUES // max(len(n.c.generators.static) + len(n.c.buses.static), 1), 1)
    for period in pd.unique(periods):
        here = rows[periods == period]
        try:
            reader = PointReader(n, period, None)
            found += reader.found
            for block in np.split(here, range(length, len(here), length)):
                found += reader.gather(block, needs_dispatch=False)[0]
        except InputError as error:
            found += error.problems or [Problem("Network", None, "meta", str(error), "")]
    # A fault in a series is met again in later blocks.
    first: dict[Any, Problem] = {}
    for p in found:
        first.setdefault((p.component, p.name, p.attribute, p.remedy), p)
    yield from first.values()


def ac_obstacle(n: pypsa.Network) -> str | None:
    """Return why a network's buses and branches allow no AC power flow, or None if they do.

    The network need not be solved.

    Examples
    --------
    >>> n = pypsa.Network()
    >>> _ = n.add("Bus", "alone")
    >>> ac_obstacle(n)[:50]
    'The network has no active Line or Transformer betw'
    """
    found = Findings()
    try:
        for period in n.periods if n.has_periods else [None]:
            read_passive(n, period, found)
    except InputError as error:
        found.extend(error.problems)
    reasons = (p._replace(component="") if p.name is None else p for p in found if p.refused)
    return " ".join(dict.fromkeys(map(str, reasons))) or None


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


class PointReader:
    """Reads the snapshots of one investment period, which share a grid."""

    def __init__(self, n: pypsa.Network, period: Any, capability: Capability) -> None:
        self.n, self.period, self.capability = n, period, capability
        self.found = Findings([*refused(n, "ac"), *refused(n, "stability")])
        self.passive = passive = read_passive(n, period, self.found)
        ends = [
            t.loc[t["active"], ["node0", "node1"]] for t in (passive.lines, passive.transformers)
        ]
        self.island = islands_of(len(passive.buses), np.vstack(ends).astype(int))
        add_data_warnings(n, passive, self.island, self.found)
        self._warned_of: set[tuple[str, str]] = set()

    @cached_property
    def grid(self) -> Grid:
        """The admittances. They are valid only after `read` has succeeded."""
        return as_grid(self.passive)

    def dispatch(self, rows: Array, needs_dispatch: bool) -> NetworkResults:
        """Return the source of the snapshots' dispatch."""
        return NetworkResults(self.n, rows, self.passive.buses.index, self.period, needs_dispatch)

    def gather(self, rows: Array, *, needs_dispatch: bool) -> tuple[Findings, list[Part], Array]:
        """Return the snapshots' problems, their injections with generators first, and `v_set`."""
        buses = self.passive.buses.index
        d = self.dispatch(rows, needs_dispatch)
        parts = [read_generators(d, self.island, self.capability), *read_injections(d)]
        v_set = d.series("Bus", "v_mag_pu_set", buses)
        bad, fault = (
            ~((v_set > 0) & (v_set < 2)),
            "has a v_mag_pu_set {} that is not between 0 and 2",
        )
        d.check("Bus", "v_mag_pu_set", buses, bad, fault, "Give it per unit.")
        return d.found, parts, v_set

    def read(self, rows: Array) -> OperatingPoints:
        """Return the operating points at the given positions of `n.snapshots`.

        All problems that are refused are raised in one `InputError`. Each warning is given once.
        """
        found, parts, v_set = self.gather(rows, needs_dispatch=True)
        problems = [*self.found, *found]
        refuse(
            p for p in problems if p.refused or (p.component, p.attribute) not in self._warned_of
        )
        self._warned_of |= {(p.component, p.attribute) for p in problems}

        buses, steps, generators = self.grid.buses.index, len(rows), parts[0]
        parts = [part for part in parts if len(part[0])] or [generators]
        table = pd.concat([listed for listed, _ in parts], ignore_index=True)
        is_plant = table["component"] == "Generator"
        table = table.assign(table=np.where(is_plant, "gen", "load"), key=table["name"])
        extras = [*SHARES, "inverter_mva"]
        table[extras] = table.reindex(columns=extras).astype(float).fillna(0.0)

        def joined(attr: str, otherwise: float = 0.0) -> Array:
            return np.hstack([a.get(attr, np.full(a["p"].shape, otherwise)) for _, a in parts])

        # As in PyPSA, an island without a generator is held at its first bus.
        first = np.unique(self.island, return_index=True)[1]
        slack = np.tile(first, (steps, 1))
        t, generator = np.nonzero(generators[1]["slack"])
        node = generators[0]["node"].to_numpy()[generator]
        slack[t, self.island[node]] = node
        slack_angle = np.full((steps, len(buses)), np.nan)
        np.put_along_axis(slack_angle, slack, 0.0, axis=1)

        shifts = phase_shifts(self.n, self.passive, rows)[:, self.passive.transformers["active"]]
        lines = np.zeros((steps, self.passive.lines["active"].sum()))
        return OperatingPoints(
            grid=self.grid,
            injections=table,
            controls=joined("controls").astype(bool),
            p_max=joined("p_max", np.inf),
            **{attr: joined(attr) for attr in _ZERO_UNLESS_GIVEN},
            v_set=v_set,
            slack_angle=slack_angle,
            shift=np.hstack([lines, np.radians(shifts)]),
            **static_fields(table, steps),
        )
