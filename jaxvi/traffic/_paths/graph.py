"""Shortest paths that do not pass through zones."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxvi.traffic.network import Network

# Trees are grown for so many origins at once that their tables have about this many cells.
_CELLS_AT_ONCE = 2_000_000


class Routes(NamedTuple):
    """Paths laid end to end: path k serves `pair[k]` with its next `length[k]` of `links`."""

    pair: np.ndarray
    length: np.ndarray
    links: np.ndarray

    def take(self, rows: np.ndarray) -> "Routes":
        length = self.length[rows]
        entries = np.repeat(np.cumsum(self.length)[rows] - np.cumsum(length), length)
        entries += np.arange(len(entries))
        return Routes(self.pair[rows], length, self.links[entries])


def join(parts: list[Routes]) -> Routes:
    """Return the paths of all the parts, in order."""
    nothing = Routes(np.zeros(0, int), np.zeros(0, int), np.zeros(0, np.int32))
    return Routes(*(np.concatenate(arrays) for arrays in zip(nothing, *parts, strict=True)))


class Graph:
    """The links of a network, ready for repeated searches between fixed pairs.

    The links out of a zone leave from a copy of it that no link enters, so that no path can pass
    through. Parallel links make one edge, which stands for the cheapest of them.
    """

    def __init__(self, network: Network) -> None:
        nodes = network.nodes
        zones = np.unique(nodes.find(network.zones))
        self._size = len(nodes) + len(zones)
        departure = np.arange(len(nodes))
        departure[zones] = len(nodes) + np.arange(len(zones))

        keys = departure[nodes.tail] * self._size + nodes.head
        edges, self._edge = np.unique(keys, return_inverse=True)
        self._first_link = np.searchsorted(np.sort(self._edge), np.arange(len(edges)))
        self._edge_tail, self._edge_head = np.divmod(edges, self._size)
        self._row_start = np.searchsorted(self._edge_tail, np.arange(self._size + 1))

        self._sources, self._tree = np.unique(departure[network.origin_node], return_inverse=True)
        stays = network.origin_node == network.destination_node
        self._target = np.where(stays, self._sources[self._tree], network.destination_node)
        self._groups = list(self._group_pairs())

    def search(self, cost: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, Routes]:
        """Return each pair's least cost, and a shortest path where that is below its `bound`."""
        link = np.lexsort((cost, self._edge))[self._first_link]
        matrix = sparse.csr_array(
            (cost[link], self._edge_head.astype(np.int32), self._row_start.astype(np.int32)),
            shape=(self._size, self._size),
        )
        least = np.empty(len(self._target))
        found = []
        for trees, pairs in self._groups:
            distance, parent = _grow_trees(matrix, self._sources[trees])
            tree = self._tree[pairs] - trees.start
            least[pairs] = distance[tree, self._target[pairs]]
            wanted = least[pairs] < bound[pairs]
            if wanted.any():
                found.append(self._trace(parent, link, tree[wanted], pairs[wanted]))
        return least, join(found)

    def _group_pairs(self) -> Iterator[tuple[slice, np.ndarray]]:
        count = max(1, _CELLS_AT_ONCE // max(self._size, len(self._edge_head)))
        order = np.argsort(self._tree, kind="stable")
        firsts = np.arange(0, len(self._sources) + count, count)
        cuts = np.searchsorted(self._tree[order], firsts)
        for first, begin, end in zip(firsts, cuts, cuts[1:], strict=False):
            yield slice(first, first + count), order[begin:end]

    def _trace(
        self, parent: np.ndarray, link: np.ndarray, tree: np.ndarray, pairs: np.ndarray
    ) -> Routes:
        """Walk back from all the destinations at once, one link a pass."""
        row, edge = np.nonzero(parent[:, self._edge_head] == self._edge_tail[None, :])
        entering = np.full(parent.size, -1, np.int32)
        entering[row * self._size + self._edge_head[edge]] = link[edge]
        previous = (parent + self._size * np.arange(len(parent))[:, None]).ravel()

        walking, cell = np.arange(len(pairs)), tree * self._size + self._target[pairs]
        length = np.zeros(len(pairs), int)
        passes = []
        while len(walking):
            links = entering[cell]
            going = links >= 0
            walking, cell = walking[going], previous[cell[going]]
            passes.append((walking, links[going]))
            length[walking] = len(passes)

        end = np.cumsum(length)
        ordered = np.empty(end[-1], np.int32)
        for back, (walked, links) in enumerate(passes, start=1):
            ordered[end[walked] - back] = links
        return Routes(pairs, length, ordered)


def _grow_trees(matrix: sparse.csr_array, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    method = csgraph.dijkstra if matrix.data.min() >= 0 else csgraph.johnson
    try:
        return method(matrix, indices=sources, return_predecessors=True)
    except csgraph.NegativeCycleError:
        raise ValueError(
            "a cycle of links has a negative cost, so no path is the shortest; "
            "raise the negative tolls or times"
        ) from None
