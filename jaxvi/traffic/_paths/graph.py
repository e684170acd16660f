"""A network as a plain graph, in which every path obeys its zones and turns."""

import copy

import numpy as np
from scipy import sparse

from jaxvi.traffic._paths.pieces import Lists
from jaxvi.traffic.network import Network

FREE = -1  # the arc of an edge that only joins parts of one node, and costs nothing


class Graph:
    """Vertices, and edges that each stand for an arc or are free.

    Most nodes are one vertex. Three kinds need more:

    - The links out of a zone leave from a second vertex that no link enters, so that no path can
      pass through.
    - At a junction with listed turns, each link has a vertex of its own, and each turn is an edge.
    - A zone with several nodes has one vertex that leads to them and one that they lead to.

    Attributes:
        size: The number of vertices.
        departure, arrival: The vertex where trips start and end, by `Network.origin_node`.
        tail, head, arc: For each edge, its vertices and its arc.
    """

    def __init__(self, network: Network) -> None:
        nodes = network.nodes
        self.size = len(nodes)
        self._edges: list[tuple[np.ndarray, ...]] = []
        is_zone, is_junction = np.zeros((2, len(nodes)), bool)
        is_zone[nodes.find(network.zones)] = True
        is_junction[nodes.head[network.turn_table.inbound]] = True
        is_junction &= ~is_zone

        self.arrival = np.arange(len(nodes))
        self.departure = self._split(self.arrival, is_zone | is_junction)
        link_start = self._split(self.departure[nodes.tail], is_junction[nodes.tail])
        link_end = self._split(nodes.head, is_junction[nodes.head])
        self._connect(link_start, link_end, np.arange(len(link_start)))
        if is_junction.any():
            self._add_turns(network, is_junction, link_start, link_end)
        if network.zone_nodes:
            self._add_zones(network)

        self.tail, self.head, self.arc = map(np.concatenate, zip(*self._edges, strict=True))
        # A sparse matrix has one entry for all parallel edges.
        self._entries, self._entry = np.unique(
            self.tail * self.size + self.head, return_inverse=True
        )
        self._first_edge = np.searchsorted(np.sort(self._entry), np.arange(len(self._entries)))
        rows, columns = np.divmod(self._entries, self.size)
        row_start = np.searchsorted(rows, np.arange(self.size + 1))
        pattern = columns.astype(np.int32), row_start.astype(np.int32)
        self._matrix = sparse.csr_array((np.ones(len(rows)), *pattern), (self.size, self.size))
        self._sorted_arcs = self.arc[np.argsort(self._entry)]

    def weighted(self, cost: np.ndarray) -> tuple[sparse.csr_array, np.ndarray]:
        """Return the matrix of edge costs, and the cheapest arc behind each of its entries."""
        cost, arcs = np.append(cost, 0), self._sorted_arcs  # FREE picks the appended 0
        if len(self._entries) < len(self.arc):
            arcs = self.arc[np.lexsort((cost[self.arc], self._entry))[self._first_edge]]
        matrix = copy.copy(self._matrix)  # SciPy would check the pattern of a new one again
        matrix.data = cost[arcs]
        return matrix, arcs

    def arcs_between(self, tail: np.ndarray, head: Lists, entry_arc: np.ndarray) -> Lists:
        """Turn lists of edges, given by their tails and heads, into lists of arcs."""
        arcs = entry_arc[np.searchsorted(self._entries, tail * np.int64(self.size) + head.items)]
        lists, is_paid = Lists(head.length, arcs), arcs != FREE
        return lists if is_paid.all() else lists.where(is_paid)

    def _new_vertices(self, count: int) -> np.ndarray:
        self.size += count
        return np.arange(self.size - count, self.size)

    def _split(self, vertices: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Return the vertices with a new one in place of each that is chosen."""
        vertices = vertices.copy()
        vertices[chosen] = self._new_vertices(int(chosen.sum()))
        return vertices

    def _connect(self, tail: np.ndarray, head: np.ndarray, arc: np.ndarray | int = FREE) -> None:
        self._edges.append((tail, head, np.broadcast_to(arc, tail.shape)))

    def _add_turns(
        self, network: Network, is_junction: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> None:
        nodes = network.nodes
        entering, leaving = is_junction[nodes.head], is_junction[nodes.tail]
        self._connect(end[entering], self.arrival[nodes.head[entering]])
        self._connect(self.departure[nodes.tail[leaving]], start[leaving])
        exits = Lists(np.bincount(nodes.tail, minlength=len(nodes)), np.argsort(nodes.tail))
        outbound = exits.take(nodes.head[entering])
        inbound = np.repeat(np.flatnonzero(entering), outbound.length)
        turn = network.turn_table.find(inbound, outbound.items)
        arc = np.where(turn < 0, FREE, len(start) + turn)
        self._connect(end[inbound], start[outbound.items], arc)

    def _add_zones(self, network: Network) -> None:
        members = list(network.zone_nodes.values())
        zone = np.repeat(np.arange(len(members)), [len(nodes) for nodes in members])
        node = np.array([network.nodes.number[node] for nodes in members for node in nodes], int)
        sources, sinks = self._new_vertices(len(members)), self._new_vertices(len(members))
        self._connect(sources[zone], self.departure[node])
        self._connect(self.arrival[node], sinks[zone])
        self.departure = np.concatenate([self.departure, sources])
        self.arrival = np.concatenate([self.arrival, sinks])
