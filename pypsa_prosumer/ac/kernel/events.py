"""What lies ahead on a curve: changes of mode, voltage limits, ratings and units' capacities."""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import ANGLE, CONTROL_Q, LAMBDA, MAGNITUDE, MODE, System
from pypsa_prosumer.ac.kernel.currents import current_and_change
from pypsa_prosumer.ac.kernel.injections import LIMIT_TOLERANCE, first_unit_event, inject
from pypsa_prosumer.ac.kernel.newton import room
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import entry, inner

NOISE = 1e-9
LARGEST_DROP = 0.05  # pu
_RELEASE_IN_REACH = 0.5
# A collapse reaches the buses whose voltage falls at least this share as fast as at its centre.
_REACHED = 0.2


@inner
def _distance(s: System, x: Array, i: int) -> float:
    """Return the length along the tangent at which bus `i` would change its mode."""
    if s.bus[i, a.Q_MAX] <= s.bus[i, a.Q_MIN]:
        return math.inf
    if x[i, MODE] == a.HOLDING:
        rate = s.tangent[i, CONTROL_Q] / s.q_scale
        limit = s.bus[i, a.Q_MAX] if rate > 0.0 else s.bus[i, a.Q_MIN]
        left, rate = math.copysign(1.0, rate) * (limit - x[i, CONTROL_Q]) / s.q_scale, abs(rate)
    else:
        left, rate = room(s, x, i), x[i, MODE] * s.tangent[i, MAGNITUDE]
    if rate < NOISE:
        return math.inf
    return left / rate if left > LIMIT_TOLERANCE else 0.0


@inner
def _stop_distance(left: float, rate: float) -> float:
    """Return the length at which what is `left` of a limit is used up, or below 0 if it is."""
    if left < -LIMIT_TOLERANCE:
        return left
    if rate < NOISE:
        return math.inf
    return left / rate if left > LIMIT_TOLERANCE else 0.0


@inner
def _unit_distance(s: System, g: int) -> float:
    u, t, n = s.units, s.tangent, len(s.bus)
    rate = u[g, a.LEFT_BY_LAMBDA] * t[n, LAMBDA] + u[g, a.LEFT_BY_SIGMA] * t[n, a.SIGMA]
    return _stop_distance(u[g, a.LEFT], -rate)


@inner
def _rating_distance(s: System, x: Array, end: int) -> float:
    """Return the length along the tangent at which a branch end would reach its rating."""
    current, change = current_and_change(s, x, end, s.tangent)
    left, along = 1.0 - abs(current), (current.conjugate() * change).real
    if left <= LIMIT_TOLERANCE or abs(change) < NOISE:
        return _stop_distance(left, along)
    # The current may first fall and then reverse, so this is where a line leaves the unit circle.
    spare = left * (2.0 - left)
    return spare / (along + math.sqrt(along * along + abs(change) * abs(change) * spare))


@entry
def next_stop(s: System, x: Array) -> tuple[int, float]:
    """Return the nearest event that would end the curve, and its distance."""
    n, event, nearest = len(s.bus), -1, math.inf
    if s.notes[a.UNCHECKED]:
        return event, nearest
    for i in range(n):
        if s.bus[i, a.V_FLOOR] > 0.0:
            left = x[i, MAGNITUDE] - s.bus[i, a.V_FLOOR]
            distance = _stop_distance(left, -s.tangent[i, MAGNITUDE])
            if distance < nearest:
                event, nearest = n + i, distance
        if s.bus[i, a.V_CEILING] > 0.0:
            left = s.bus[i, a.V_CEILING] - x[i, MAGNITUDE]
            distance = _stop_distance(left, s.tangent[i, MAGNITUDE])
            if distance < nearest:
                event, nearest = n + i, distance
    for end in range(len(s.ratings)):
        if s.ratings[end, a.ELEMENT] != s.notes[a.ELEMENT_OUT]:
            distance = _rating_distance(s, x, end)
            if distance < nearest:
                event, nearest = 2 * n + end, distance
    if len(s.units):
        inject(s, x, a.NO_EVENT)
        last = int(s.notes[a.LAST_UNIT])
        distance = _unit_distance(s, last)
        if distance < nearest:
            event, nearest = first_unit_event(s) + last, distance
    return event, nearest


@inner
def events_ahead(s: System, x: Array, within: float) -> tuple[int, float, int]:
    """Return the next event short of a stop, its distance, and the number `within` reach.

    The units must be as `next_stop` left them.
    """
    n, event, nearest, count = len(s.bus), -1, math.inf, 0
    for i in range(n):
        distance = _distance(s, x, i)
        count += distance < within
        if distance < nearest:
            event, nearest = i, distance
    for g in range(0 if s.notes[a.UNCHECKED] else len(s.units)):
        distance = math.inf if s.units[g, a.FULL] else _unit_distance(s, g)
        count += distance < within
        if 0.0 < distance < nearest:
            event, nearest = first_unit_event(s) + g, distance
    return event, nearest, count


@inner
def event_passed(s: System, x: Array) -> tuple[int, float]:
    """Return the first change of mode that the last step went past, and at which share of it."""
    bus, share = -1, 1.0
    for i in range(len(s.bus)):
        after = room(s, x, i)
        # A change of mode just short of the limit can leave a bus slightly on the wrong side.
        if after < -LIMIT_TOLERANCE and after < room(s, s.anchor, i) - LIMIT_TOLERANCE:
            before = max(room(s, s.anchor, i), 0.0)
            if before / (before - after) < share:
                bus, share = i, before / (before - after)
    return bus, share


@inner
def release_in_reach(s: System, x: Array) -> bool:
    """Return whether a generator at a limit is soon to hold its voltage again."""
    for i in range(len(s.bus)):
        if x[i, MODE] != a.HOLDING and _distance(s, x, i) < _RELEASE_IN_REACH:
            return True
    return False


@inner
def dropped(before: Array, x: Array) -> bool:
    """Return whether a voltage has moved so far past a fold that it counts as a collapse."""
    far = False
    for i in range(len(x) - 1):
        far |= abs(x[i, MAGNITUDE] - before[i, MAGNITUDE]) > LARGEST_DROP
    return far


@inner
def locate(s: System, x: Array, k: int) -> None:
    """Record the event `k` that ends a curve at `x`, and the buses whose voltage falls most."""
    n, t = len(s.bus), s.tangent
    centre, fastest = 0, 0.0
    for i in range(n):
        # Where every voltage is held, it is the angles that give way.
        rate = abs(t[i, MAGNITUDE]) + NOISE * abs(t[i, ANGLE])
        if rate > fastest:
            centre, fastest = i, rate
    if n <= k < first_unit_event(s):
        centre = k - n if k < 2 * n else int(s.ratings[k - 2 * n, a.NEAR])
        fastest = abs(t[centre, MAGNITUDE])
    extent = 0.0
    for i in range(n):
        if abs(t[i, MAGNITUDE]) + NOISE * abs(t[i, ANGLE]) >= _REACHED * fastest:
            extent += s.bus[i, a.LOAD]
    s.notes[a.EVENT], s.notes[a.CENTRE], s.notes[a.EXTENT] = k, centre, extent
