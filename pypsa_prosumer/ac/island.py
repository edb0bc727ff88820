"""The islands of a grid, and each one's power-flow equations at a snapshot."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.sparse.linalg import spsolve

from pypsa_prosumer.ac.couplers import is_ordinary
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.jacobian import linearise
from pypsa_prosumer.ac.points import GENERATION, Array, OperatingPoints, islands_of
from pypsa_prosumer.ac.solution import solve
from pypsa_prosumer.ac.sparsity import analyse

_NO_UNITS, _NO_CORNERS = np.empty((0, a.UNIT_COLUMNS)), np.empty((0, 2))
_NO_RATINGS = np.empty((0, a.RATING_COLUMNS))


@dataclass(frozen=True)
class Admittance:
    """An island's admittances for one setting of its phase shifters."""

    shift: Array
    branches: Array  # as `Grid.y`
    y: Array  # as `System.y`
    angle: Array  # the voltage angles that the phase shifters alone cause
    scale: float
    couplers: Array  # the branches of next to no impedance


class Island:
    """A connected part of a grid, with the data that is the same in every snapshot."""

    def __init__(self, points: OperatingPoints, nodes: Array) -> None:
        grid = self.grid = points.grid
        self.branches = np.flatnonzero(np.isin(grid.ends[:, 0], nodes))
        self.sparsity = analyse(len(nodes), np.searchsorted(nodes, grid.ends[self.branches]))
        self.nodes = nodes[self.sparsity.order]
        self.place = np.full(len(grid.shunt), -1)
        self.place[self.nodes] = np.arange(len(nodes))
        self.ends = self.place[grid.ends[self.branches]]
        at = self.place_of = self.place[points.injections["node"].to_numpy()]
        self.injections = np.flatnonzero(at >= 0)
        self.injection_place = at[self.injections]
        self._admittance = self._build_admittance(points.shift[0, self.branches])

        self.is_generator = (points.injections["role"] == GENERATION).to_numpy()
        # The first bus of each node, or -1. The island goes by the name of its own first bus.
        nodes_with_bus, first = np.unique(grid.buses["node"], return_index=True)
        bus = np.full(len(grid.shunt), -1)
        bus[nodes_with_bus] = first
        self.bus = bus[self.nodes]
        self.has_bus = self.bus >= 0
        self.bus_names = grid.buses.index.tolist()
        self.name = self.bus_names[self.bus[self.has_bus].min()]
        kind = np.append(grid.elements["table"], "")[grid.element[self.branches]]
        dead_end = (np.bincount(self.sparsity.row) == 2) & (grid.shunt[self.nodes] == 0)
        self.terminals = dead_end & ~np.isin(np.arange(len(nodes)), self.ends[kind != "trafo"])

    def total(self, values: Array) -> Array:
        """Return the sum, at each of the island's nodes, of a value that every injection has."""
        return np.bincount(self.injection_place, values[self.injections], len(self.nodes))

    def admittance(self, shift: Array) -> Admittance:
        """Return the admittances for the phase shifts of all of the grid's branches."""
        shift = shift[self.branches]
        unchanged = np.array_equal(shift, self._admittance.shift)
        return self._admittance if unchanged else self._build_admittance(shift)

    def ratings(self, admittance: Admittance) -> Array:
        """Return the table `System.ratings`."""
        limit = self.grid.max_current[self.branches]
        branch, side = np.nonzero(np.isfinite(limit))
        table = np.empty((len(branch), a.RATING_COLUMNS))
        table[:, a.NEAR], table[:, a.FAR] = self.ends[branch, side], self.ends[branch, 1 - side]
        table[:, a.ELEMENT] = self.grid.element[self.branches[branch]]
        for column, corner in ((a.Y_NEAR, 3 * side), (a.Y_FAR, 1 + side)):
            y = admittance.branches[branch, corner] / limit[branch, side]
            table[:, column], table[:, column + 1] = y.real, y.imag
        return table

    def bus_name(self, place: int) -> Hashable:
        """Return the name of a node's first bus, or of a neighbour's if it has no bus."""
        if not self.has_bus[place]:  # A star point, or the open end of a line.
            neighbours = self.ends[(self.ends == place).any(axis=1)].ravel()
            place = neighbours[self.has_bus[neighbours].argmax()]
        return self.bus_names[self.bus[place]]

    def _build_admittance(self, shift: Array) -> Admittance:
        branches = self.grid.y[self.branches] * np.exp(1j * np.outer(shift, [0, 1, -1, 0]))
        y = np.zeros(len(self.sparsity.row), complex)
        np.add.at(y, self.sparsity.entries, branches)
        diagonal = self.sparsity.indices["row_start"][:-1]
        y[diagonal] += self.grid.shunt[self.nodes]
        ordinary = is_ordinary(1 / np.abs(branches[:, 1]), self.grid.base_mva)
        ordinary = ordinary | ~ordinary.any()
        own = self.grid.shunt[self.nodes].astype(complex)
        np.add.at(own, self.ends[ordinary], branches[ordinary][:, [0, 3]])
        scale = float(np.median(np.abs(own[own != 0]))) if own.any() else 1.0
        return Admittance(shift, branches, y, self._shifted_angles(shift), scale, ~ordinary)

    def _shifted_angles(self, shift: Array) -> Array:
        """Return the angles without load. At a flat start, a phase shifter would carry many GW."""
        n = len(self.nodes)
        angle = np.zeros(n)
        if not shift.any():
            return angle
        # Adding up the shifts along a tree takes care of vector groups, such as 150°.
        zone = islands_of(n, self.ends[shift == 0])
        i, j = zone[self.ends[shift != 0]].T
        drop = dict(zip(zip(j, i, strict=True), -shift[shift != 0], strict=True))
        drop |= dict(zip(zip(i, j, strict=True), shift[shift != 0], strict=True))
        graph = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(n, n))
        order, parent = breadth_first_order(graph, 0, directed=False)
        for child in order[1:]:
            angle[child] = angle[parent[child]] - drop[parent[child], child]
        angle = angle[zone]

        # What is left over in loops drives a circulating flow, which a linear power flow spreads.
        branch = np.repeat(np.arange(len(shift)), 2)
        signs = np.tile([1.0, -1.0], len(shift))
        incidence = sparse.csr_array((signs, (branch, self.ends.ravel())))
        left = np.angle(np.exp(1j * (shift - incidence @ angle)))
        if np.abs(left).max() > 1e-9:
            mutual = self.grid.y[self.branches, 1]
            weighted = incidence.T * np.where(mutual.imag < 0, -1, 1) * np.abs(mutual)
            laplacian = sparse.csc_array(weighted @ incidence)
            angle[1:] += spsolve(laplacian[1:, 1:], (weighted @ left)[1:])
        return angle


def find_islands(points: OperatingPoints) -> list[Island]:
    """Return the islands that have more than one node."""
    label = islands_of(len(points.grid.shunt), points.grid.ends)
    large = np.flatnonzero(np.bincount(label) > 1)
    return [Island(points, np.flatnonzero(label == k)) for k in large]


class PowerFlow:
    """One island at one snapshot. It owns the arrays that the kernel works in.

    `volt_var` has rows of voltage and reactive power per unit of the inverters' rating. With
    `p_limits` even a single slack gives its output as σ, so that it can be held to a capacity.
    """

    def __init__(
        self,
        island: Island,
        points: OperatingPoints,
        t: int,
        *,
        q_limits: bool,
        distributed_slack: bool,
        v_min: float | None = None,
        v_max: float | None = None,
        p_limits: bool = False,
        s_limits: bool = False,
        volt_var: Array | None = None,
    ) -> None:
        self.island, self.points, self.t = island, points, t
        self.admittance = island.admittance(points.shift[t])
        self.distributed_slack, self.p_limits = distributed_slack, p_limits
        n, base = len(island.nodes), island.grid.base_mva

        controls = points.controls[t]
        self.q_min = np.where(controls, points.q_min[t] / base if q_limits else -np.inf, 0.0)
        self.q_max = np.where(controls, points.q_max[t] / base if q_limits else np.inf, 0.0)
        self.volt_var = None if points.inverter is None else volt_var
        plain = points.voltage_shares is None and self.volt_var is None
        bus = np.zeros((n, a.PLAIN_COLUMNS if plain else a.ALL_COLUMNS))
        # What each injection adds to the columns of its bus, in MW and Mvar.
        self.parts: dict[int, Array] = {}
        self._set_parts(bus, a.P, points.p[t], points.q[t])
        for column, limit in ((a.V_FLOOR, v_min), (a.V_CEILING, v_max)):
            if limit is not None:
                bus[island.has_bus, column] = limit
        bus[:, a.Q_MIN], bus[:, a.Q_MAX] = island.total(self.q_min), island.total(self.q_max)
        bus[:, a.V_SET] = points.v_set[t, island.nodes]

        given = points.slack_angle[t, island.nodes]
        slack = np.flatnonzero(~np.isnan(given))
        pinned = slack[[island.nodes[slack].argmin()]] if distributed_slack else slack
        self.unlimited = slack[island.total(controls)[slack] == 0] if distributed_slack else slack
        bus[self.unlimited, a.Q_MIN], bus[self.unlimited, a.Q_MAX] = -np.inf, np.inf
        bus[pinned, a.PINNED] = 1.0
        angle = self.admittance.angle
        bus[:, a.START_ANGLE] = angle - angle[pinned[0]] + given[pinned[0]]
        bus[pinned, a.START_ANGLE] = given[pinned]
        shared = distributed_slack or (p_limits and len(pinned) == 1)
        if distributed_slack:
            bus[:, a.WEIGHT] = island.total(points.weight[t])
        self.weighted = bool(bus[:, a.WEIGHT].any())
        if shared and not self.weighted:
            bus[pinned, a.WEIGHT] = 1.0

        corners = _NO_CORNERS
        if self.volt_var is not None:
            v, q = self.volt_var.T
            corners = np.column_stack([v, np.diff(np.diff(q) / np.diff(v), prepend=0, append=0)])
        indices, entries = island.sparsity.indices, len(self.admittance.y)
        states = np.zeros((7, n + 1, 4))
        self.state = states[0]
        self.system = a.System(
            **indices,
            y=self.admittance.y.copy(),
            bus=bus,
            units=_NO_UNITS,
            ratings=island.ratings(self.admittance) if s_limits else _NO_RATINGS,
            volt_var=corners,
            shared=int(pinned[0]) if shared else -1,
            q_scale=self.admittance.scale,
            phasor=np.empty(n, complex),
            flow=np.empty(entries, complex),
            power=np.empty(n, complex),
            wanted=np.zeros((n, a.Q_SLOPE + 1)),
            factors=np.empty(4 * n + 8 * len(indices["edge_end"])),
            sides=np.empty(6 * n),
            tangent=states[1],
            next_tangent=states[2],
            anchor=states[3],
            peak=states[4],
            peak_tangent=states[5],
            step=states[6],
            notes=np.zeros(a.UNCHECKED + 1),
        )
        self.system.notes[a.ELEMENT_OUT] = -1

    def _set_parts(self, bus: Array, column: int, p: Array, q: Array) -> None:
        """Write P and Q, or DP and DQ, and the parts of them that depend on voltage."""
        parts, points = {column: p, column + 1: q}, self.points
        if points.voltage_shares is not None:
            for k, (side, power) in enumerate(((0, p), (0, p), (1, q), (1, q))):
                start = (a.BY_V, a.BY_SQUARE)[k % 2]
                parts[start + column + side] = power * points.voltage_shares[self.t, :, k]
        if column == a.P and self.volt_var is not None and points.inverter is not None:
            parts[a.INVERTER] = points.inverter[self.t]
            parts[a.Q] = q + self.volt_var[0, 1] * parts[a.INVERTER]
        for key, values in parts.items():
            bus[:, key] = self.island.total(values) / self.island.grid.base_mva
        self.parts |= parts

    def grow(self, dp: Array, dq: Array, units: Array = _NO_UNITS) -> None:
        """Set the MW and Mvar that λ = 1 adds to each injection, and the units with a capacity."""
        self._set_parts(self.system.bus, a.DP, dp, dq)
        if units is not self.system.units:
            self.system = self.system._replace(units=units)

    def solve(self) -> bool:
        """Put the stable solution into `state`. Return whether there is one."""
        return solve(self.system, self.state)

    def flows(self) -> tuple[Array, Array]:
        """Return V_i · conj(y_ij · V_j) for each entry, and its sum by node: the injection.

        This also brings `system.wanted` to `state`.
        """
        linearise(self.system, self.state, a.AT_LAMBDA, a.NO_EVENT)
        return self.system.flow.copy(), self.system.power.copy()

    def at_limit(self) -> Array:
        """Return which nodes have voltage control that is at a reactive limit."""
        bus = self.system.bus
        return (self.state[:-1, a.MODE] != a.HOLDING) & (bus[:, a.Q_MAX] > bus[:, a.Q_MIN])


def by_bus(flows: list[PowerFlow], values: list[Array], missing: float = np.nan) -> Array:
    """Return a value for each bus, from arrays whose last axis is each island's nodes."""
    grid = flows[0].island.grid
    gathered = np.full((*values[0].shape[:-1], len(grid.shunt)), missing)
    for flow, value in zip(flows, values, strict=True):
        gathered[..., flow.island.nodes] = value
    return gathered[..., grid.buses["node"].to_numpy()]
