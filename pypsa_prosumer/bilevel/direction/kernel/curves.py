"""Continuous, piecewise linear functions, each held as rows of (x, y) with x rising.

The functions write into a given array and return the number of points, since they allocate nothing.
"""

import numpy as np

from pypsa_prosumer.component.arrays import Array
from pypsa_prosumer.jit import ZERO, inner

NEAR = 1e-11  # two values of x, for powers of about 1
REACHED = 1e-7  # a limit, as from the result of another solver
_STRAIGHT = 1e-13


@inner
def append(curve: Array, count: int, x: float, y: float) -> int:
    """Add a point, unless it repeats the last. Drop the last if it lies on a straight line."""
    if count and x - curve[count - 1, 0] <= NEAR:
        curve[count - 1, 1] = min(curve[count - 1, 1], y)
        return count
    if count > 1 and abs(_above_chord(curve, count, x, y)) <= _STRAIGHT:
        count -= 1
    curve[count, 0], curve[count, 1] = x, y
    return count + 1


@inner
def _above_chord(curve: Array, count: int, x: float, y: float) -> float:
    """Return how far the last point is above the line from the one before it to (x, y)."""
    x0, y0 = curve[count - 2, 0], curve[count - 2, 1]
    return curve[count - 1, 1] - y0 - (y - y0) * (curve[count - 1, 0] - x0) / (x - x0)


@inner
def value_at(curve: Array, first: int, stop: int, x: float) -> float:
    """Return the value of the function in the rows from `first` to `stop`, held at its ends."""
    if x <= curve[first, 0]:
        return curve[first, 1]
    low, high = first, stop - 1
    if x >= curve[high, 0]:
        return curve[high, 1]
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if curve[middle, 0] <= x else (low, middle)
    share = (x - curve[low, 0]) / (curve[high, 0] - curve[low, 0])
    return curve[low, 1] + share * (curve[high, 1] - curve[low, 1])


@inner
def lower_hull(points: Array, size: int, out: Array) -> int:
    """Write the lower convex hull of some points, which are sorted in passing."""
    for i in range(1, size):
        x, y, j = points[i, 0], points[i, 1], i
        while j and points[j - 1, 0] > x:
            points[j, 0], points[j, 1] = points[j - 1, 0], points[j - 1, 1]
            j -= 1
        points[j, 0], points[j, 1] = x, y
    count = ZERO
    for i in range(size):
        x, y = points[i, 0], points[i, 1]
        if count and x - out[count - 1, 0] <= NEAR:
            x, y = out[count - 1, 0], min(y, out[count - 1, 1])
            count -= 1
        while count > 1 and _above_chord(out, count, x, y) >= -_STRAIGHT:
            count -= 1
        out[count, 0], out[count, 1] = x, y
        count += 1
    return count


@inner
def slope(curve: Array, i: int) -> float:
    """Return the slope from point `i` to the next."""
    return (curve[i + 1, 1] - curve[i, 1]) / (curve[i + 1, 0] - curve[i, 0])


@inner
def convolve(a: Array, i: int, last: int, b: Array, size: int, out: Array) -> int:
    """Write the least a(u) + b(v) for each u + v, by merging the slopes of two convex functions."""
    j = count = ZERO
    while True:
        count = append(out, count, a[i, 0] + b[j, 0], a[i, 1] + b[j, 1])
        if i == last and j == size - 1:
            return count
        if j == size - 1 or (i < last and slope(a, i) <= slope(b, j)):
            i += 1
        else:
            j += 1


@inner
def lower_envelope(a: Array, size_a: int, b: Array, size_b: int, out: Array) -> int:
    """Write the lower of two functions, which must join without a jump."""
    i = j = count = start = ZERO
    x0 = a0 = b0 = np.inf
    while i < size_a or j < size_b:
        if j == size_b or (i < size_a and a[i, 0] <= b[j, 0]):
            x, i = a[i, 0], i + 1
        else:
            x, j = b[j, 0], j + 1
        a1 = b1 = np.inf
        if size_a and a[0, 0] - NEAR <= x <= a[size_a - 1, 0] + NEAR:
            a1 = value_at(a, start, size_a, x)
        if size_b and b[0, 0] - NEAR <= x <= b[size_b - 1, 0] + NEAR:
            b1 = value_at(b, start, size_b, x)
        if max(a0, b0, a1, b1) < np.inf and (a0 - b0) * (a1 - b1) < 0:
            share = (a0 - b0) / (a0 - b0 - a1 + b1)
            count = append(out, count, x0 + share * (x - x0), a0 + share * (a1 - a0))
        count = append(out, count, x, min(a1, b1))
        x0, a0, b0 = x, a1, b1
    return count
