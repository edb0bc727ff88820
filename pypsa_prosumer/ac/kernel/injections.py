"""The power that buses inject at a state: loads, inverters, and units up to their capacity."""

import math

from pypsa_prosumer.ac.kernel import arrays as a
from pypsa_prosumer.ac.kernel.arrays import LAMBDA, LEFT, MAGNITUDE, SHARE, SIGMA, System
from pypsa_prosumer.ac.points import Array
from pypsa_prosumer.jit import inner

LIMIT_TOLERANCE = 1e-7
# The corners of a volt-var curve are rounded over this many pu to either side, so that a PV curve
# has a tangent everywhere.
ROUNDING = 1e-3


@inner
def first_unit_event(s: System) -> int:
    """Return the number of the event in which the first unit reaches its capacity."""
    return 2 * len(s.bus) + len(s.ratings)


@inner
def inject(s: System, x: Array, k: int) -> None:
    """Fill `s.wanted`. If the event `k` is a unit's, that unit does not count as full."""
    n, bus, w = len(s.bus), s.bus, s.wanted
    lam, sigma = x[n, LAMBDA], x[n, SIGMA]
    for i in range(n):
        dp, dq, weight = bus[i, a.DP], bus[i, a.DQ], bus[i, a.WEIGHT]
        w[i, a.P], w[i, a.Q] = bus[i, a.P] + lam * dp + sigma * weight, bus[i, a.Q] + lam * dq
        w[i, a.DP], w[i, a.DQ], w[i, a.WEIGHT] = dp, dq, weight
    if bus.shape[1] > a.PLAIN_COLUMNS:
        _follow_voltage(bus, s.volt_var, x, w)
    if len(s.units) and not s.notes[a.UNCHECKED]:
        s.notes[a.LAST_UNIT] = _share_out(s.units, lam, sigma, k - first_unit_event(s), w)


@inner
def _follow_voltage(bus: Array, volt_var: Array, x: Array, w: Array) -> None:
    lam = x[len(bus), LAMBDA]
    for i in range(len(bus)):
        v = x[i, MAGNITUDE]
        for c in range(2):
            grown, grown_square = bus[i, a.BY_V + a.DP + c], bus[i, a.BY_SQUARE + a.DP + c]
            linear = bus[i, a.BY_V + c] + lam * grown
            square = bus[i, a.BY_SQUARE + c] + lam * grown_square
            w[i, c] += linear * (v - 1.0) + square * (v * v - 1.0)
            w[i, a.DP + c] += grown * (v - 1.0) + grown_square * (v * v - 1.0)
            w[i, a.P_SLOPE + c] = v * (linear + 2.0 * v * square)
        for corner in range(len(volt_var)):
            past, slope = v - volt_var[corner, 0], volt_var[corner, 1] * bus[i, a.INVERTER]
            turned = min(max(0.5 + 0.5 * past / ROUNDING, 0.0), 1.0)
            w[i, a.Q] += slope * (past if turned == 1.0 else ROUNDING * turned * turned)
            w[i, a.Q_SLOPE] += slope * turned * v


@inner
def _share_out(u: Array, lam: float, sigma: float, kept: int, w: Array) -> int:
    """Share out what units cannot give beyond their capacity. Return the last unit to fill up.

    That unit takes whatever is left, and is never marked as full.
    """
    last, most = -1, -math.inf
    for g in range(len(u)):
        u[g, LEFT] = u[g, a.ROOM] - lam * u[g, a.GROWTH] - sigma * u[g, a.PART]
        u[g, a.FULL] = 0.0
        if u[g, SHARE] > 0.0 and u[g, LEFT] / u[g, SHARE] > most:
            last, most = g, u[g, LEFT] / u[g, SHARE]
    # Units that fill up together with the last one, or with the one that is `kept`, stay with it.
    if kept >= 0 and u[kept, SHARE] > 0.0:
        most = u[kept, LEFT] / u[kept, SHARE]
    most -= LIMIT_TOLERANCE * (1.0 + min(abs(most), 1e300))

    excess = by_lambda = by_sigma = shares = 0.0
    filled = True
    while filled:
        filled, shares, level = False, 0.0, excess / shares if shares else 0.0
        for g in range(len(u)):
            if u[g, a.FULL]:
                continue
            stays = g == kept or (u[g, SHARE] > 0.0 and u[g, LEFT] >= most * u[g, SHARE])
            if u[g, LEFT] - level * u[g, SHARE] < LIMIT_TOLERANCE and not stays:
                u[g, a.FULL], filled = 1.0, True
                excess -= u[g, LEFT]
                by_lambda += u[g, a.GROWTH]
                by_sigma += u[g, a.PART]
            else:
                shares += u[g, SHARE]

    for g in range(len(u)):
        i, share = int(u[g, a.PLACE]), u[g, SHARE] / shares
        more, faster, heavier = share * excess, share * by_lambda, share * by_sigma
        if u[g, a.FULL]:
            more, faster, heavier = u[g, LEFT], -u[g, a.GROWTH], -u[g, a.PART]
        w[i, a.P] += more
        w[i, a.DP] += faster
        w[i, a.WEIGHT] += heavier
        u[g, LEFT] -= more
        u[g, a.LEFT_BY_LAMBDA] = -u[g, a.GROWTH] - faster
        u[g, a.LEFT_BY_SIGMA] = -u[g, a.PART] - heavier
    return last
