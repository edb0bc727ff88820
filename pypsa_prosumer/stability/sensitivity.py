"""How the end of a curve moves with the injections.

At the end, the power flow's equations hold and one more: a voltage or a current is at its limit, a
generator is both at its reactive limit and at its set-point, or a unit has just reached its
capacity. At a nose the Jacobian is singular, and any equation that fixes the place along the curve
will do. One solve with the transpose of that bordered Jacobian gives the change of λ for every
injection at once.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pypsa_prosumer.ac.island import PowerFlow
from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.currents import current_parts
from pypsa_prosumer.ac.kernel.jacobian import linearise
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.stability.curves import Curve


@dataclass(frozen=True)
class LimitSensitivities:
    """The change of λ for each per-unit change of something."""

    p: Array  # by node: a constant injection
    q: Array
    at_max: Array  # whether it is the upper reactive limit that gives `q`
    # By unit: what it is asked to give, its capacity, and its share in taking over.
    output: Array
    capacity: Array
    share: Array


def limit_sensitivities(flow: PowerFlow, curve: Curve) -> LimitSensitivities:
    """Return the derivatives of λ at the end of `curve`, whose outage must be applied."""
    s, x, n, k = flow.system, curve.end, len(flow.island.nodes), curve.event
    linearise(s, x, a.AT_EVENT, k)
    balances_p = (s.bus[:, a.PINNED] == 0) | (s.shared >= 0)
    balances_q = (x[:-1, a.MODE] != a.HOLDING) | (np.arange(n) == k)
    balanced = np.concatenate([balances_p, balances_q])
    last = np.zeros(2 * n + 2)
    last[-1] = 1.0
    dual = splu(_transpose(flow, curve, balanced)).solve(last)
    p, q = (dual[:-2] * balanced).reshape(2, n)

    low, high, given = s.bus[:, a.Q_MIN], s.bus[:, a.Q_MAX], x[:-1, a.CONTROL_Q]
    wants_more = x[:-1, a.MAGNITUDE] < s.bus[:, a.V_SET]
    at_max = np.where(high > low, high - given < given - low, wants_more)
    return LimitSensitivities(
        p, q, at_max, *_unit_sensitivities(s.units, x, p, k - 2 * n - len(s.ratings), dual[-1])
    )


def _transpose(flow: PowerFlow, curve: Curve, balanced: Array) -> sparse.csc_array:
    """Return the transposed Jacobian, by angles, relative voltages, σ and λ."""
    s, n, k, w = flow.system, len(flow.island.nodes), curve.event, flow.system.wanted
    row, column, node = flow.island.sparsity.row, s.column.astype(int), np.arange(n)
    blocks = [
        (-1j * s.flow, row, column),
        (s.flow, row, n + column),
        (1j * s.power, node, node),
        (s.power - w[:, a.P_SLOPE] - 1j * w[:, a.Q_SLOPE], node, n + node),
        (-w[:, a.WEIGHT] / (np.abs(w[:, a.WEIGHT]).sum() or 1.0), node, np.full(n, 2 * n)),
        (-w[:, a.DP] - 1j * w[:, a.DQ], node, np.full(n, 2 * n + 1)),
    ]
    values, rows, columns = (np.concatenate(part) for part in zip(*blocks, strict=True))
    values, rows = np.append(values.real, values.imag), np.append(rows, n + rows)
    values, columns = values * balanced[rows], np.tile(columns, 2)

    closing = np.zeros(2 * n + 2)
    if (unit := k - 2 * n - len(s.ratings)) >= 0:
        closing[-2] = s.units[unit, a.LEFT_BY_SIGMA] / np.abs(w[:, a.WEIGHT]).sum()
        closing[-1] = s.units[unit, a.LEFT_BY_LAMBDA]
    elif k >= 2 * n:
        i, j = s.ratings[k - 2 * n, [a.NEAR, a.FAR]].astype(int)
        near, far = current_parts(s, curve.end, k - 2 * n)
        changes = np.array([-1j * far, 1j * far, near, far])
        closing[[i, j, n + i, n + j]] = (np.conj(near + far) * changes).real
    elif k >= 0:
        closing[n + k % n] = 1.0
    else:  # The voltage that falls fastest, or an angle if none does.
        speed = np.abs(curve.tangent[:-1, [a.ANGLE, a.MAGNITUDE]] * [1e-3, 1.0])
        closing[speed.T.argmax()] = 1.0
    held, closed = np.flatnonzero(~balanced), np.flatnonzero(closing)
    values = np.concatenate([values, np.ones(len(held) + 1), closing[closed]])
    rows = np.concatenate([rows, held, [2 * n], np.full(len(closed), 2 * n + 1)])
    columns = np.concatenate([columns, held, [s.shared if s.shared >= 0 else 2 * n], closed])
    used = values != 0
    return sparse.csc_array((values[used], (columns[used], rows[used])), shape=(2 * n + 2,) * 2)


def _unit_sensitivities(
    units: Array, x: Array, p: Array, event: int, dual: float
) -> tuple[Array, ...]:
    """Return the derivatives by each unit's output, capacity and share in taking over.

    A unit that is at its capacity passes a change of its output on to the others.
    """
    price, capacity = p[units[:, a.PLACE].astype(int)], np.zeros(len(units))
    if not len(units):
        return price, capacity, capacity
    if event >= 0:
        price[event] += dual
        capacity[event] = -dual
    full = units[:, a.FULL] > 0
    share = units[:, a.SHARE] * ~full
    mean = share @ price / share.sum()
    asked = x[-1, a.LAMBDA] * units[:, a.GROWTH] + x[-1, a.SIGMA] * units[:, a.PART]
    level = (asked - units[:, a.ROOM])[full].sum() / share.sum()
    capacity += full * (price - mean)
    return np.where(full, mean, price), capacity, ~full * level * (price - mean)
