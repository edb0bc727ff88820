"""The elimination order and the pattern of the factors, found once for each island."""

import heapq
from dataclasses import dataclass

import numpy as np

from pypsa_prosumer.ac.points import Array


@dataclass(frozen=True)
class Sparsity:
    """The index arrays of a `System`, and the place of each node and branch in them."""

    order: Array  # the node at each place of the elimination
    row: Array  # of each entry of the admittance matrix
    entries: Array  # branches by (00, 01, 10, 11): the entry that each adds to
    indices: dict[str, Array]


def analyse(nodes: int, ends: Array) -> Sparsity:
    """Order the nodes by minimum degree and lay out the admittance matrix and its factors."""
    order, later = _minimum_degree(nodes, ends)
    place = np.argsort(order)
    degree = np.array([len(group) for group in later])
    edge_start = np.concatenate([[0], np.cumsum(degree)])
    edge_keys = np.sort(
        np.repeat(np.arange(nodes), degree) * nodes + place[[j for group in later for j in group]]
    )
    edge_from, edge_end = np.divmod(edge_keys, nodes)

    def block(i: Array, j: Array) -> Array:
        edge = np.searchsorted(edge_keys, np.minimum(i, j) * nodes + np.maximum(i, j))
        return np.where(i == j, i, nodes + 2 * edge + (i > j))

    # Eliminating a node updates the block of every ordered pair of its later neighbours.
    repeats = degree[edge_from]
    lower = np.repeat(np.arange(len(edge_keys)), repeats)
    within = np.arange(len(lower)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
    upper = edge_start[edge_from[lower]] + within

    # Counting columns from the diagonal puts it first in its row.
    rows, columns = place[ends[:, [0, 0, 1, 1]]], place[ends[:, [0, 1, 0, 1]]]
    keys, entries = np.unique(rows * nodes + (columns - rows) % nodes, return_inverse=True)
    row, offset = np.divmod(keys, nodes)
    column = (row + offset) % nodes
    indices = {
        "every": np.arange(nodes),
        "row_start": np.searchsorted(row, np.arange(nodes + 1)),
        "column": column,
        "block": block(row, column),
        "edge_start": edge_start,
        "edge_end": edge_end,
        "pair_start": np.cumsum(degree**2) - degree**2,
        "updated": block(edge_end[lower], edge_end[upper]),
    }
    # Unsigned, so that the compiled code has no negative indices to check for.
    unsigned = {name: values.astype(np.uint32) for name, values in indices.items()}
    return Sparsity(order, row, entries.reshape(-1, 4), unsigned)


def _minimum_degree(nodes: int, ends: Array) -> tuple[Array, list[set[int]]]:
    """Return the order of elimination, and each node's neighbours when its turn comes."""
    neighbours: list[set[int]] = [set() for _ in range(nodes)]
    for i, j in ends[ends[:, 0] != ends[:, 1]].tolist():
        neighbours[i].add(j)
        neighbours[j].add(i)
    queue = sorted((len(group), i) for i, group in enumerate(neighbours))
    order: dict[int, set[int]] = {}
    while queue:
        degree, i = heapq.heappop(queue)
        group = neighbours[i]
        if i in order or degree != len(group):
            continue
        order[i] = group
        for j in group:
            neighbours[j] |= group
            neighbours[j] -= {i, j}
            heapq.heappush(queue, (len(neighbours[j]), j))
    return np.array(list(order)), list(order.values())
