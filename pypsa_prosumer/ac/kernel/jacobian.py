"""The Jacobian on a fixed pattern of 2-by-2 blocks, and its factors.

Every bus keeps both of its equations. Where its angle or voltage is held, that row becomes a row
of the identity, so neither a reactive limit nor an outage changes the pattern. The unknowns are
changes of angle and relative changes of voltage.
"""

import math

import numpy as np

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, CONTROL_Q, MAGNITUDE, MODE, System
from pypsa_prosumer.ac.kernel.injections import inject
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inner

_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))
_SINE = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))


@inner
def _phasor(v: float, angle: float) -> complex:
    """Return v·exp(j·angle), by series. The library's sine took a quarter of a Newton step."""
    quarter = 0.25 * (angle - math.tau * np.floor(angle * (1.0 / math.tau) + 0.5))
    square, cos, sin = quarter * quarter, 0.0, 0.0
    for k in range(len(_SINE)):
        cos, sin = cos * square + _COSINE[k], sin * square + _SINE[k]
    sin *= quarter
    for _ in range(2):
        cos, sin = 1.0 - 2.0 * sin * sin, 2.0 * sin * cos
    return complex(v * cos, v * sin)


@entry
def linearise(s: System, x: Array, closing: int, k: int) -> None:
    """Compute the flows and injections at `x`, and write the whole Jacobian."""
    for i in range(len(s.bus)):
        s.phasor[i] = _phasor(x[i, MAGNITUDE], x[i, ANGLE])
    for b in range(len(s.factors)):
        s.factors[b] = 0.0
    inject(s, x, k)
    # At a flat start, off-nominal taps drive large flows that would spoil the diagonal.
    add_rows(s, x, s.every, 1.0, 0.0 if closing == a.FIRST_GUESS else 1.0)


@inner
def add_rows(s: System, x: Array, buses: Array, sign: float, loaded: float) -> None:
    """Add the rows of `buses` to the matrix, times `sign`. Write their flows and sides."""
    f, r, w = s.factors, s.sides, s.wanted
    for bus in range(len(buses)):
        i = buses[bus]
        p_row = 1.0 - s.bus[i, a.PINNED]
        q_row = 0.0 if x[i, MODE] == a.HOLDING else 1.0
        p, q = sign * p_row, sign * q_row
        here, total = s.phasor[i], 0j
        for k in range(s.row_start[i], s.row_start[i + 1]):
            b, flow = 4 * s.block[k], here * (s.y[k] * s.phasor[s.column[k]]).conjugate()
            s.flow[k] = flow
            total += flow
            f[b] += p * flow.imag
            f[b + 1] += p * flow.real
            f[b + 2] -= q * flow.real
            f[b + 3] += q * flow.imag
        s.power[i] = total
        f[4 * i] += sign - p - p * total.imag
        f[4 * i + 1] += p * (total.real - w[i, a.P_SLOPE])
        f[4 * i + 2] += q * total.real
        f[4 * i + 3] += sign - q + q * (loaded * total.imag - w[i, a.Q_SLOPE])

        r[6 * i] = p_row * (w[i, a.P] - total.real)
        r[6 * i + 1], r[6 * i + 2] = p_row * w[i, a.DP], p_row * w[i, a.WEIGHT]
        if q_row:
            r[6 * i + 3] = w[i, a.Q] + x[i, CONTROL_Q] - total.imag
        else:
            r[6 * i + 3] = s.bus[i, a.V_SET] / x[i, MAGNITUDE] - 1.0
        r[6 * i + 4], r[6 * i + 5] = q_row * w[i, a.DQ], 0.0


@inner
def eliminate(s: System, buses: Array) -> int:
    """Eliminate `buses` from the matrix and its sides. Count the pivots' negative eigenvalues."""
    n, f, r = len(s.bus), s.factors, s.sides
    negative = 0
    for bus in range(len(buses)):
        i = buses[bus]
        d0, d1, d2, d3 = f[4 * i], f[4 * i + 1], f[4 * i + 2], f[4 * i + 3]
        determinant = d0 * d3 - d1 * d2
        negative += 1 if determinant < 0.0 else 2 * (d0 < 0.0 and d3 < 0.0)
        scale = 1.0 / determinant
        d0, d1, d2, d3 = d3 * scale, -d1 * scale, -d2 * scale, d0 * scale
        for c in range(3):
            p, q = r[6 * i + c], r[6 * i + c + 3]
            r[6 * i + c], r[6 * i + c + 3] = d0 * p + d1 * q, d2 * p + d3 * q
        first, last, pair = s.edge_start[i], s.edge_start[i + 1], s.pair_start[i]
        for e in range(first, last):
            u = 4 * n + 8 * e
            u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
            f[u], f[u + 1] = d0 * u0 + d1 * u2, d0 * u1 + d1 * u3
            f[u + 2], f[u + 3] = d2 * u0 + d3 * u2, d2 * u1 + d3 * u3
        for e in range(first, last):
            low, j = 4 * n + 8 * e + 4, s.edge_end[e]
            l0, l1, l2, l3 = f[low], f[low + 1], f[low + 2], f[low + 3]
            for c in range(3):
                p, q = r[6 * i + c], r[6 * i + c + 3]
                r[6 * j + c] -= l0 * p + l1 * q
                r[6 * j + c + 3] -= l2 * p + l3 * q
            for other in range(first, last):
                u, b = 4 * n + 8 * other, 4 * s.updated[pair]
                u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
                f[b] -= l0 * u0 + l1 * u2
                f[b + 1] -= l0 * u1 + l1 * u3
                f[b + 2] -= l2 * u0 + l3 * u2
                f[b + 3] -= l2 * u1 + l3 * u3
                pair += 1
    return negative


@inner
def substitute(s: System) -> None:
    """Turn the three eliminated sides into solutions."""
    n, f, r = len(s.bus), s.factors, s.sides
    for back in range(n):
        i = n - 1 - back
        for e in range(s.edge_start[i], s.edge_start[i + 1]):
            u, j = 4 * n + 8 * e, s.edge_end[e]
            u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
            for c in range(3):
                p, q = r[6 * j + c], r[6 * j + c + 3]
                r[6 * i + c] -= u0 * p + u1 * q
                r[6 * i + c + 3] -= u2 * p + u3 * q


@inner
def undo(s: System, buses: Array) -> int:
    """Undo the elimination of `buses`, and clear their sides. Count as `eliminate` does."""
    n, f, negative = len(s.bus), s.factors, 0
    for back in range(len(buses)):
        i = buses[len(buses) - 1 - back]
        first, last, pair = s.edge_start[i], s.edge_start[i + 1], s.pair_start[i]
        for e in range(first, last):
            low = 4 * n + 8 * e + 4
            l0, l1, l2, l3 = f[low], f[low + 1], f[low + 2], f[low + 3]
            for other in range(first, last):
                u, b = 4 * n + 8 * other, 4 * s.updated[pair]
                u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
                f[b] += l0 * u0 + l1 * u2
                f[b + 1] += l0 * u1 + l1 * u3
                f[b + 2] += l2 * u0 + l3 * u2
                f[b + 3] += l2 * u1 + l3 * u3
                pair += 1
        d0, d1, d2, d3 = f[4 * i], f[4 * i + 1], f[4 * i + 2], f[4 * i + 3]
        negative += 1 if d0 * d3 - d1 * d2 < 0.0 else 2 * (d0 < 0.0 and d3 < 0.0)
        for e in range(first, last):
            u = 4 * n + 8 * e
            u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
            f[u], f[u + 1] = d0 * u0 + d1 * u2, d0 * u1 + d1 * u3
            f[u + 2], f[u + 3] = d2 * u0 + d3 * u2, d2 * u1 + d3 * u3
        for c in range(6):
            s.sides[6 * i + c] = 0.0
    return negative


@inner
def forward(s: System, d: Array) -> None:
    """Eliminate one more side, given as buses by (P, Q), with the factors as they are."""
    n, f = len(s.bus), s.factors
    for i in range(n):
        d0, d1, d2, d3 = f[4 * i], f[4 * i + 1], f[4 * i + 2], f[4 * i + 3]
        scale = 1.0 / (d0 * d3 - d1 * d2)
        p, q = (d3 * d[i, 0] - d1 * d[i, 1]) * scale, (d0 * d[i, 1] - d2 * d[i, 0]) * scale
        d[i, 0], d[i, 1] = p, q
        for e in range(s.edge_start[i], s.edge_start[i + 1]):
            low, j = 4 * n + 8 * e + 4, s.edge_end[e]
            d[j, 0] -= f[low] * p + f[low + 1] * q
            d[j, 1] -= f[low + 2] * p + f[low + 3] * q


@inner
def backward(s: System, d: Array) -> None:
    """Turn one eliminated side into its solution: buses by (angle, relative voltage)."""
    n, f = len(s.bus), s.factors
    for back in range(n):
        i = n - 1 - back
        turn, rise = d[i, 0], d[i, 1]
        for e in range(s.edge_start[i], s.edge_start[i + 1]):
            u, j = 4 * n + 8 * e, s.edge_end[e]
            turn -= f[u] * d[j, 0] + f[u + 1] * d[j, 1]
            rise -= f[u + 2] * d[j, 0] + f[u + 3] * d[j, 1]
        d[i, 0], d[i, 1] = turn, rise
