"""Newton's method with reactive limits.

The distributed slack σ and the loading λ border the Jacobian, and cost one more right-hand side
each. *Events* are numbered: a change of mode at each bus, then each bus's voltage limits, then
each branch end's rating, and last each unit's capacity.
"""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.ac.kernel.currents import current_and_change
from pypsa_prosumer.ac.kernel.injections import LIMIT_TOLERANCE, first_unit_event
from pypsa_prosumer.ac.kernel.jacobian import eliminate, linearise, substitute
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inner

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
def _changes(s: System, i: int) -> tuple[complex, complex, complex]:
    """Return how the surplus of flow at bus `i` changes along each of the three solutions."""
    r = s.sides
    own = -complex(s.wanted[i, a.P_SLOPE], s.wanted[i, a.Q_SLOPE])
    step, growth, slack = own * r[6 * i + 3], own * r[6 * i + 4], own * r[6 * i + 5]
    for k in range(s.row_start[i], s.row_start[i + 1]):
        j, flow = s.column[k], s.flow[k]
        step += flow * complex(r[6 * i + 3] + r[6 * j + 3], r[6 * i] - r[6 * j])
        growth += flow * complex(r[6 * i + 4] + r[6 * j + 4], r[6 * i + 1] - r[6 * j + 1])
        slack += flow * complex(r[6 * i + 5] + r[6 * j + 5], r[6 * i + 2] - r[6 * j + 2])
    return step, growth, slack


@inner
def _change_to_rating(s: System, x: Array, end: int) -> float:
    """Return the change of λ with which a Newton step takes a branch end to its rating."""
    for column in (a.NEAR, a.FAR):
        i = int(s.ratings[end, column])
        s.step[i, ANGLE], s.step[i, MAGNITUDE] = (
            s.sides[6 * i],
            x[i, MAGNITUDE] * s.sides[6 * i + 3],
        )
    current, by_step = current_and_change(s, x, end, s.step)
    by_lambda = current_and_change(s, x, end, s.next_tangent)[1]
    direction = current.conjugate() / abs(current)
    return (1.0 - (direction * (current + by_step)).real) / (direction * by_lambda).real


@entry
def newton_step(s: System, x: Array, closing: int, k: int) -> float:
    """Take one Newton step and return its size. Leave dx/dλ in `s.next_tangent`.

    `closing` names the equation that fixes λ: it stays (AT_LAMBDA, FIRST_GUESS), the event `k`
    is just reached (AT_EVENT), or the step is normal to `s.tangent` (ON_PLANE).
    """
    n, r, z, w = len(s.bus), s.sides, s.next_tangent, s.wanted
    linearise(s, x, closing, k if closing == a.AT_EVENT else a.NO_EVENT)
    negative = eliminate(s, s.every)
    substitute(s)

    sigma_step = sigma_rate = 0.0
    if s.shared >= 0:  # The pinned bus's own balance gives σ.
        i = s.shared
        step, growth, slack = _changes(s, i)
        pivot = w[i, a.WEIGHT] - slack.real
        negative += pivot < 0.0
        sigma_step = (s.power[i].real + step.real - w[i, a.P]) / pivot
        sigma_rate = (growth.real - w[i, a.DP]) / pivot
        for row in range(2 * n):
            r[3 * row + _STEP] += sigma_step * r[3 * row + _SLACK]
            r[3 * row + _GROWTH] += sigma_rate * r[3 * row + _SLACK]

    along, along_rate = 0.0, LAMBDA_WEIGHT**2 * s.tangent[n, LAMBDA]
    for i in range(n):
        v = x[i, MAGNITUDE]
        z[i, ANGLE], z[i, MAGNITUDE], z[i, CONTROL_Q] = r[6 * i + 1], v * r[6 * i + 4], 0.0
        if x[i, MODE] == a.HOLDING:
            step, growth, _ = _changes(s, i)
            x[i, CONTROL_Q] = s.power[i].imag + step.imag - w[i, a.Q]
            z[i, CONTROL_Q] = growth.imag - w[i, a.DQ]
        t_angle, t_magnitude = s.tangent[i, ANGLE], s.tangent[i, MAGNITUDE]
        along += t_angle * r[6 * i] + t_magnitude * v * r[6 * i + 3]
        along_rate += t_angle * z[i, ANGLE] + t_magnitude * z[i, MAGNITUDE]
    z[n, LAMBDA], z[n, a.SIGMA] = 1.0, sigma_rate

    change = 0.0
    if closing == a.ON_PLANE:
        change = -along / along_rate
    elif closing == a.AT_EVENT and k >= first_unit_event(s):
        g = k - first_unit_event(s)
        by_lambda, by_sigma = s.units[g, a.LEFT_BY_LAMBDA], s.units[g, a.LEFT_BY_SIGMA]
        change = -(s.units[g, a.LEFT] + by_sigma * sigma_step) / (by_lambda + by_sigma * sigma_rate)
    elif closing == a.AT_EVENT and k >= 2 * n:
        change = _change_to_rating(s, x, k - 2 * n)
    elif closing == a.AT_EVENT and k < n and x[k, MODE] == a.HOLDING:
        limit = s.bus[k, a.Q_MAX] if s.tangent[k, CONTROL_Q] > 0.0 else s.bus[k, a.Q_MIN]
        change = (limit - x[k, CONTROL_Q]) / z[k, CONTROL_Q]
    elif closing == a.AT_EVENT:
        i = k % n
        limit = s.bus[i, a.V_CEILING if s.tangent[i, MAGNITUDE] > 0.0 else a.V_FLOOR]
        target = s.bus[i, a.V_SET] if k < n else limit
        change = (target - x[i, MAGNITUDE] * (1.0 + r[6 * i + 3])) / z[i, MAGNITUDE]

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


@entry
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
