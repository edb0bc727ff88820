"""Eigenvalues and participation factors of the reduced V-Q Jacobian of one island."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.points import Array

DENSE_UP_TO = 150  # nodes
_SPARE_MODES = 4


@dataclass(frozen=True)
class Modes:
    """The lowest modes, in rising order, and apart from them those of series capacitors."""

    eigenvalues: Array
    participation: Array  # modes by nodes
    capacitor_eigenvalues: Array


def find_modes(flow: PowerFlow, wanted: int, *, expect_negative: bool = False) -> Modes:
    """Analyse J_R = J_QV - J_Qθ · J_Pθ⁻¹ · J_PV over the nodes that do not hold their voltage.

    On a large island only the modes nearest zero are found. With `expect_negative` that search
    widens until it meets one that has crossed zero.
    """
    nodes = len(flow.island.nodes)
    idle = _idle_terminals(flow)
    free = np.flatnonzero((flow.state[:-1, a.MODE] != a.HOLDING) & ~idle)
    if not len(free):
        return Modes(np.empty(0), np.empty((0, nodes)), np.empty(0))
    entries, size = _jacobian(flow, np.concatenate([free, np.flatnonzero(idle)]))
    count = wanted + _SPARE_MODES
    while True:
        dense = nodes <= DENSE_UP_TO or 2 * count + 1 >= len(free)
        if dense:
            values, right, left = _all_modes(entries, size, len(free))
        else:
            values, right, left = _modes_near_zero(entries, size, len(free), count)
        apart = _capacitor_modes(flow, free, idle, values, right, dense and expect_negative)
        kept = np.flatnonzero(~apart)[np.argsort(values.real[~apart], kind="stable")][:wanted]
        missing = len(kept) < wanted or (expect_negative and values.real[kept].min() > 0)
        if dense or not missing or count > 100 + wanted:
            break
        count *= 3
    participation = np.zeros((len(kept), nodes))
    participation[:, free] = (left[kept] * right[:, kept].T).real
    return Modes(values.real[kept], participation, np.sort(values.real[apart]))


def _idle_terminals(flow: PowerFlow) -> Array:
    """Return which nodes have only stopped generators, and only their step-up transformer.

    In service that transformer would be switched out. Left in, its reactance would pass for the
    weakest mode of the system, so these nodes are eliminated from J_R like the angles.
    """
    island, points, t = flow.island, flow.points, flow.t
    busy = (points.p[t] != 0) | (points.q[t] != 0) | points.controls[t]
    stopped = island.total(island.is_generator & (points.units[t] == 0)) > 0
    loose = flow.state[:-1, a.MODE] != a.HOLDING
    return island.terminals & stopped & loose & (island.total(busy) == 0)


def _jacobian(flow: PowerFlow, free: Array) -> tuple[tuple[Array, tuple[Array, Array]], int]:
    """Return the Jacobian's entries and size. The Q rows and V columns of `free` come first."""
    s, n, m = flow.system, len(flow.island.nodes), len(free)
    row, column = flow.island.sparsity.row, s.column
    flows, power = flow.flows()
    own = np.where(row == column, power[row], 0.0)
    by_angle = 1j * (own - flows)
    slope = np.where(row == column, s.wanted[row, a.P_SLOPE] + 1j * s.wanted[row, a.Q_SLOPE], 0.0)
    by_voltage = (own + flows - slope) / flow.state[column, a.MAGNITUDE]

    loose = np.flatnonzero(s.bus[:, a.PINNED] == 0)
    voltage, angle = np.full((2, n), -1)
    voltage[free], angle[loose] = np.arange(m), m + np.arange(len(loose))
    size, balance = m + len(loose), angle.copy()
    blocks = [(by_voltage.imag, voltage[row], voltage[column])]
    if s.shared >= 0:  # The distributed slack takes the place of the pinned angle.
        balance[s.shared] = size
        blocks.append((-s.bus[:, a.WEIGHT] / s.bus[:, a.WEIGHT].sum(), balance, np.full(n, size)))
        size += 1
    blocks += [
        (by_angle.imag, voltage[row], angle[column]),
        (by_voltage.real, balance[row], voltage[column]),
        (by_angle.real, balance[row], angle[column]),
    ]
    values, rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
    used = (rows >= 0) & (columns >= 0)
    return (values[used], (rows[used], columns[used])), size


def _all_modes(entries: tuple[Array, tuple[Array, Array]], size: int, m: int) -> tuple[Array, ...]:
    j = np.zeros((size, size))
    j[entries[1]] = entries[0]
    values, right = np.linalg.eig(j[:m, :m] - j[:m, m:] @ np.linalg.solve(j[m:, m:], j[m:, :m]))
    return values, right, np.linalg.inv(right)


def _modes_near_zero(
    entries: tuple[Array, tuple[Array, Array]], size: int, m: int, count: int
) -> tuple[Array, ...]:
    """J_R is dense, but its inverse is a corner of the inverse of the sparse Jacobian."""
    factors = splu(sparse.csc_array(entries, shape=(size, size)))
    start = np.random.default_rng(0).uniform(0.5, 1.5, m)

    def largest(trans: str, k: int) -> tuple[Array, Array]:
        def apply(q: Array) -> Array:
            return factors.solve(np.concatenate([q.ravel(), np.zeros(size - m)]), trans)[:m]

        return eigs(LinearOperator((m, m), apply, dtype=float), k, v0=start, tol=1e-10)

    inverse, right = largest("N", count)
    # A few more on the left, in case equal eigenvalues straddle the cut. The pseudo-inverse pairs
    # left with right vectors and scales them.
    left = largest("T", min(count + _SPARE_MODES, m - 2))[1].T
    return 1 / inverse, right, np.linalg.pinv(left @ right) @ left


def _capacitor_modes(
    flow: PowerFlow, free: Array, idle: Array, values: Array, right: Array, count: bool
) -> Array:
    """Return which modes are negative because they are made of voltage across negative reactance.

    Their shape stores negative energy in the branches. Far down the unstable side, shapes mix, and
    it takes a `count` of the negative modes that the branches have without any load.
    """
    apart, negative = np.zeros(len(values), bool), np.flatnonzero(values.real < 0)
    if len(negative):
        island = flow.island
        i, j = island.ends.T
        susceptance = island.grid.y[island.branches, 1].imag * ~(idle[i] | idle[j])
        shapes = (
            right[:, negative] if not count else np.hstack([right[:, negative], np.eye(len(free))])
        )
        v = np.zeros((len(island.nodes), shapes.shape[1]), complex)
        v[free] = shapes
        across, unit = np.split(v[i] - v[j], [len(negative)], axis=1)
        energy = susceptance @ np.abs(across) ** 2
        natural = np.linalg.eigvalsh((unit.T * susceptance) @ unit) if count else energy
        apart[negative[np.argsort(energy)[: (natural < 0).sum()]]] = True
    return apart
