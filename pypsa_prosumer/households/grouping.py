"""Groups of homes whose surplus and deficit coincide, so that they can share a meter."""

import heapq

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from pypsa_prosumer.component.arrays import Array

# Ward's method compares every pair of homes, so it serves only small sets.
_MOST_HOMES_FOR_WARD = 500
_ROUNDS_A_SPLIT = 6


def group_homes(net: Array, bus: Array, groups: int) -> Array:
    """Return the group of each home, numbered in order of first appearance.

    `net` is demand less PV output, as snapshots by homes. Homes with different numbers in `bus`
    are never in one group. Time and memory grow in proportion to the size of `net`.
    """
    if groups == len(bus):
        return np.arange(groups)
    # Only opposite signs cancel behind a meter, so the root makes signs count for more than sizes.
    shape = np.abs(net.T, order="C")
    np.copysign(np.sqrt(shape, out=shape), net.T, out=shape)
    shape /= np.maximum(np.sqrt(np.einsum("ij,ij->i", shape, shape)), 1e-300)[:, None]
    method = _ward if len(bus) <= _MOST_HOMES_FOR_WARD else _bisect
    return pd.factorize(method(shape, bus, groups))[0]


def _ward(shape: Array, bus: Array, groups: int) -> Array:
    """Return groups that are made by merging the two most alike, again and again."""
    from scipy.cluster.hierarchy import cut_tree, linkage
    from scipy.spatial.distance import pdist

    distance = pdist(shape) + 1e6 * (pdist(bus[:, None]) > 0)
    return cut_tree(linkage(distance, "ward"), groups).ravel()


def _bisect(shape: Array, bus: Array, groups: int) -> Array:
    """Return groups that are made by splitting the most varied in two, again and again."""
    length = np.einsum("ij,ij->i", shape, shape)

    def entry(homes: Array) -> tuple[bool, float, int, Array]:
        spread = length[homes].sum() - np.square(shape[homes].sum(axis=0)).sum() / len(homes)
        return len(homes) == 1, -spread, homes[0], homes

    heap = [entry(homes) for homes in pd.Series(bus).groupby(bus).indices.values()]
    heapq.heapify(heap)
    for _ in tqdm(range(groups - len(heap)), desc="grouping homes", unit="group", delay=5):
        homes = heapq.heappop(heap)[-1]
        side = _split(shape[homes])
        heapq.heappush(heap, entry(homes[side]))
        heapq.heappush(heap, entry(homes[~side]))
    group = np.empty(len(bus), int)
    for number, (*_, homes) in enumerate(heap):
        group[homes] = number
    return group


def _split(rows: Array) -> Array:
    """Return one of two non-empty parts of `rows`, by k-means from their main axis."""
    rows -= rows.mean(axis=0)
    axis = rows[np.einsum("ij,ij->i", rows, rows).argmax()]
    for _ in range(_ROUNDS_A_SPLIT):
        axis = (rows @ axis) @ rows
        axis /= max(np.linalg.norm(axis), 1e-300)
    side = rows @ axis > 0
    for _ in range(_ROUNDS_A_SPLIT):
        if side.all() or not side.any():
            break
        one, other = (part / part.sum() @ rows for part in (side, ~side))
        side = rows @ (one - other) > (one @ one - other @ other) / 2
    if side.all() or not side.any():  # the homes are all alike
        return np.arange(len(rows)) < len(rows) // 2
    return side
