"""Newton's method on a fixed pattern of 2-by-2 blocks, with reactive limits.

Every bus keeps both of its equations. Where its angle or voltage is held, that row becomes a row
of the identity, so neither a reactive limit nor an outage changes the pattern. The distributed
slack σ and the loading λ border the matrix, and cost one more right-hand side each.
"""

import math

from pypsa_prosumer.grid.kernel import arrays as a
from pypsa_prosumer.grid.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.grid.kernel.jit import inner
from pypsa_prosumer.grid.points import Array

LIMIT_TOLERANCE = 1e-7
# λ counts this little in lengths, so that they depend on the voltages and not on how the growth is
# scaled. It still gives a length to growth that moves no voltage.
LAMBDA_WEIGHT = 1e-7
_STEP, _GROWTH, _SLACK = 0, 1, 2
_SWITCH_BELOW = 0.02
_MAX_ITERATIONS, _MAX_SWITCHES = 12, 25


@inner
def copy(source: Array, target: Array) -> None:
    """Copy one state, or as many columns as `target` has."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@inner
def evaluate(s: System, x: Array) -> None:
    """Compute the power that each bus injects at the voltages of `x`."""
    n = len(s.bus)
    for i in range(n):
        v, angle = x[i, MAGNITUDE], x[i, ANGLE]
        s.phasor[i] = complex(v * math.cos(angle), v * math.sin(angle))
    for i in range(n):
        here, total = s.phasor[i], 0j
        for k in range(s.row_start[i], s.row_start[i + 1]):
            flow = here * (s.y[k] * s.phasor[s.column[k]]).conjugate()
            s.flow[k] = flow
            total += flow
        s.power[i] = total


@inner
def _assemble(s: System, x: Array, guess: bool) -> None:
    """Write the Jacobian, for changes of angle and relative changes of voltage."""
    n, f, r = len(s.bus), s.factors, s.sides
    lam, sigma = x[n, LAMBDA], x[n, a.SIGMA]
    for k in range(4 * n, len(f)):
        f[k] = 0.0
    for i in range(n):
        p_row = 1.0 - s.bus[i, a.PINNED]
        q_row = 0.0 if x[i, MODE] == a.HOLDING else 1.0
        first = s.row_start[i]
        for k in range(first + 1, s.row_start[i + 1]):
            b, flow = 4 * s.block[k], s.flow[k]
            f[b], f[b + 1] = p_row * flow.imag, p_row * flow.real
            f[b + 2], f[b + 3] = -q_row * flow.real, q_row * flow.imag
        own, total = s.flow[first], s.power[i]
        f[4 * i] = p_row * (own.imag - total.imag) + (1.0 - p_row)
        f[4 * i + 1] = p_row * (own.real + total.real)
        f[4 * i + 2] = q_row * (total.real - own.real)
        # At a flat start, off-nominal taps drive large flows that would spoil this entry.
        f[4 * i + 3] = q_row * (own.imag + (0.0 if guess else total.imag)) + (1.0 - q_row)

        dp, dq, weight = s.bus[i, a.DP], s.bus[i, a.DQ], s.bus[i, a.WEIGHT]
        r[6 * i] = p_row * (s.bus[i, a.P] + lam * dp + sigma * weight - total.real)
        r[6 * i + 1], r[6 * i + 2] = p_row * dp, p_row * weight
        if q_row:
            r[6 * i + 3] = s.bus[i, a.Q] + lam * dq + x[i, CONTROL_Q] - total.imag
        else:
            r[6 * i + 3] = s.bus[i, a.V_SET] / x[i, MAGNITUDE] - 1.0
        r[6 * i + 4], r[6 * i + 5] = q_row * dq, 0.0


@inner
def _eliminate(s: System) -> int:
    """Solve for the three right-hand sides in place. Count the pivots' negative eigenvalues."""
    n, f, r = len(s.bus), s.factors, s.sides
    negative, pair = 0, 0
    for i in range(n):
        d0, d1, d2, d3 = f[4 * i], f[4 * i + 1], f[4 * i + 2], f[4 * i + 3]
        determinant = d0 * d3 - d1 * d2
        negative += 1 if determinant < 0.0 else 2 * (d0 < 0.0 and d3 < 0.0)
        scale = 1.0 / determinant
        d0, d1, d2, d3 = d3 * scale, -d1 * scale, -d2 * scale, d0 * scale
        for c in range(3):
            p, q = r[6 * i + c], r[6 * i + c + 3]
            r[6 * i + c], r[6 * i + c + 3] = d0 * p + d1 * q, d2 * p + d3 * q
        first, last = s.edge_start[i], s.edge_start[i + 1]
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
    for back in range(n):
        i = n - 1 - back
        for e in range(s.edge_start[i], s.edge_start[i + 1]):
            u, j = 4 * n + 8 * e, s.edge_end[e]
            u0, u1, u2, u3 = f[u], f[u + 1], f[u + 2], f[u + 3]
            for c in range(3):
                p, q = r[6 * j + c], r[6 * j + c + 3]
                r[6 * i + c] -= u0 * p + u1 * q
                r[6 * i + c + 3] -= u2 * p + u3 * q
    return negative


@inner
def _changes(s: System, i: int) -> tuple[complex, complex, complex]:
    """Return how the injection of bus `i` changes along each of the three solutions."""
    r = s.sides
    step = growth = slack = 0j
    for k in range(s.row_start[i], s.row_start[i + 1]):
        j, flow = s.column[k], s.flow[k]
        step += flow * complex(r[6 * i + 3] + r[6 * j + 3], r[6 * i] - r[6 * j])
        growth += flow * complex(r[6 * i + 4] + r[6 * j + 4], r[6 * i + 1] - r[6 * j + 1])
        slack += flow * complex(r[6 * i + 5] + r[6 * j + 5], r[6 * i + 2] - r[6 * j + 2])
    return step, growth, slack


@inner
def newton_step(s: System, x: Array, closing: int, k: int) -> float:
    """Take one Newton step and return its size. Leave dx/dλ in `s.next_tangent`.

    `closing` names the equation that fixes λ: it stays (AT_LAMBDA, FIRST_GUESS), bus `k` is just
    at its limit (AT_LIMIT), or the step is normal to `s.tangent` (ON_PLANE).
    """
    n, r, z = len(s.bus), s.sides, s.next_tangent
    lam = x[n, LAMBDA]
    evaluate(s, x)
    _assemble(s, x, closing == a.FIRST_GUESS)
    negative = _eliminate(s)

    sigma_step = sigma_rate = 0.0
    if s.shared >= 0:  # The pinned bus's own balance gives σ.
        i = s.shared
        step, growth, slack = _changes(s, i)
        pivot = s.bus[i, a.WEIGHT] - slack.real
        negative += pivot < 0.0
        wanted = s.bus[i, a.P] + lam * s.bus[i, a.DP] + x[n, a.SIGMA] * s.bus[i, a.WEIGHT]
        sigma_step = (s.power[i].real + step.real - wanted) / pivot
        sigma_rate = (growth.real - s.bus[i, a.DP]) / pivot
        for row in range(2 * n):
            r[3 * row + _STEP] += sigma_step * r[3 * row + _SLACK]
            r[3 * row + _GROWTH] += sigma_rate * r[3 * row + _SLACK]

    along, along_rate = 0.0, LAMBDA_WEIGHT**2 * s.tangent[n, LAMBDA]
    for i in range(n):
        v = x[i, MAGNITUDE]
        z[i, ANGLE], z[i, MAGNITUDE], z[i, CONTROL_Q] = r[6 * i + 1], v * r[6 * i + 4], 0.0
        if x[i, MODE] == a.HOLDING:
            step, growth, _ = _changes(s, i)
            x[i, CONTROL_Q] = s.power[i].imag + step.imag - s.bus[i, a.Q] - lam * s.bus[i, a.DQ]
            z[i, CONTROL_Q] = growth.imag - s.bus[i, a.DQ]
        t_angle, t_magnitude = s.tangent[i, ANGLE], s.tangent[i, MAGNITUDE]
        along += t_angle * r[6 * i] + t_magnitude * v * r[6 * i + 3]
        along_rate += t_angle * z[i, ANGLE] + t_magnitude * z[i, MAGNITUDE]
    z[n, LAMBDA], z[n, a.SIGMA] = 1.0, sigma_rate

    change = 0.0
    if closing == a.ON_PLANE:
        change = -along / along_rate
    elif closing == a.AT_LIMIT and x[k, MODE] == a.HOLDING:
        limit = s.bus[k, a.Q_MAX] if s.tangent[k, CONTROL_Q] > 0.0 else s.bus[k, a.Q_MIN]
        change = (limit - x[k, CONTROL_Q]) / z[k, CONTROL_Q]
    elif closing == a.AT_LIMIT:
        change = (s.bus[k, a.V_SET] - x[k, MAGNITUDE] * (1.0 + r[6 * k + 3])) / z[k, MAGNITUDE]

    size = 0.0
    for i in range(n):
        turn = r[6 * i] + change * z[i, ANGLE]
        rise = x[i, MAGNITUDE] * r[6 * i + 3] + change * z[i, MAGNITUDE]
        x[i, ANGLE] += turn
        x[i, MAGNITUDE] += rise
        x[i, CONTROL_Q] += change * z[i, CONTROL_Q]
        size = max(size, abs(turn), abs(rise))
        if not (x[i, MAGNITUDE] > 0.0 and abs(turn) < 1e3):  # Also true of NaN.
            size = math.inf
    x[n, LAMBDA] += change
    x[n, a.SIGMA] += sigma_step + change * sigma_rate
    x[n, a.INDEX] = negative
    return size


@inner
def set_mode(s: System, x: Array, i: int, mode: float) -> None:
    """Make bus `i` hold its voltage, or give the reactive power of one of its limits."""
    x[i, MODE] = mode
    if mode != a.HOLDING:
        x[i, CONTROL_Q] = s.bus[i, a.Q_MAX] if mode == a.AT_MAX else s.bus[i, a.Q_MIN]


@inner
def room(s: System, x: Array, i: int) -> float:
    """Return how far bus `i` is from a change of mode. It is negative once the change is due."""
    low, high = s.bus[i, a.Q_MIN], s.bus[i, a.Q_MAX]
    if high <= low:
        return math.inf
    if x[i, MODE] == a.HOLDING:
        return min(high - x[i, CONTROL_Q], x[i, CONTROL_Q] - low) / s.q_scale
    return x[i, MODE] * (s.bus[i, a.V_SET] - x[i, MAGNITUDE])


@inner
def next_mode(s: System, x: Array, i: int) -> float:
    """Return the mode that bus `i` is nearest to changing to."""
    if x[i, MODE] != a.HOLDING:
        return a.HOLDING
    q = x[i, CONTROL_Q]
    return a.AT_MAX if s.bus[i, a.Q_MAX] - q < q - s.bus[i, a.Q_MIN] else a.AT_MIN


@inner
def correct(s: System, x: Array, closing: int, k: int, switching: int, tolerance: float) -> bool:
    """Iterate until a step is below `tolerance`, which leaves an error near its square."""
    before, iterations, switches = math.inf, 0, 0
    while iterations < _MAX_ITERATIONS and switches < _MAX_SWITCHES:
        size = newton_step(s, x, closing, k)
        iterations += 1
        if size == math.inf or (iterations > 2 and size > before and switching != a.NEVER_RELEASE):
            return False
        before, switched = size, False
        # A change that can be undone need not wait for convergence.
        early = switching == a.SWITCH and size < _SWITCH_BELOW
        if early or (switching != a.KEEP_MODES and size < tolerance):
            for i in range(len(s.bus)):
                free = switching == a.SWITCH or x[i, MODE] == a.HOLDING
                if free and room(s, x, i) < -LIMIT_TOLERANCE:
                    set_mode(s, x, i, next_mode(s, x, i))
                    switched = True
        if switched:
            iterations, switches = 0, switches + 1
        elif size < tolerance:
            return True
    return False
