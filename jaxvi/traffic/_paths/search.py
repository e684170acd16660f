"""Shortest paths between fixed pairs, cut into pieces."""

import numpy as np

from jaxvi.traffic._paths.graph import Graph
from jaxvi.traffic._paths.pieces import Lists, Numbering, Pieces, Routes, random_keys
from jaxvi.traffic._paths.trees import grow_trees

# Trees are grown for so many origins at once that their tables have about this many cells.
_CELLS_AT_ONCE = 500_000
# Paths are cut into long pieces where listing their arcs would take about this many numbers.
_ARCS_WORTH_SHARING = 5_000_000
_VERTICES_FOR_EACH_CUT = 8


class Search:
    """Repeated searches of a graph, for pairs given by the numbers of their two nodes."""

    def __init__(
        self, graph: Graph, pieces: Pieces, origin: np.ndarray, destination: np.ndarray
    ) -> None:
        self._graph, self._pieces = graph, pieces
        source = graph.departure[origin]
        sources = np.flatnonzero(np.bincount(source))
        tree = np.searchsorted(sources, source)
        target = np.where(origin == destination, source, graph.arrival[destination])

        # A cell is a position in the flattened table of a block: its sources by all vertices.
        height = max(1, _CELLS_AT_ONCE // graph.size)
        firsts = np.arange(0, len(sources), height)
        order = np.argsort(tree, kind="stable")
        self._sources = [sources[first : first + height] for first in firsts]
        self._pairs = np.split(order, np.searchsorted(tree[order], firsts[1:]))[: len(firsts)]
        self._cell = (tree % height * graph.size + target).astype(np.int32)

        # A path across a road network has about as many arcs as the square root of its size.
        self._is_cut = None
        if len(origin) * np.sqrt(graph.size) > _ARCS_WORTH_SHARING:
            self._vertex_key = random_keys(graph.size)
            self._is_cut = self._vertex_key % _VERTICES_FOR_EACH_CUT == 0

    def __call__(self, cost: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, Routes]:
        """Return each pair's least cost, and a shortest path where that is below its `bound`."""
        matrix, entry_arc = self._graph.weighted(cost)
        cutter = None
        if self._is_cut is not None:
            cutter = _Cutter(self._graph, entry_arc, self._is_cut, self._vertex_key)
        least, found = np.empty(len(self._cell)), []
        trees = grow_trees(matrix, self._sources)
        for pairs, (distance, parent) in zip(self._pairs, trees, strict=True):
            least[pairs] = distance.ravel()[self._cell[pairs]]
            pairs = pairs[least[pairs] < bound[pairs]]
            if len(pairs) and cutter:
                found.append(Routes(pairs, cutter.trace(parent, self._cell[pairs])))
            elif len(pairs):
                cells = _walk_back(_parent_cells(parent), self._cell[pairs])
                found.append(Routes(pairs, _arcs_into(cells, parent, self._graph, entry_arc)))
        routes = Routes.join(found)
        if cutter:
            routes = routes._replace(pieces=cutter.as_pieces(routes.pieces, self._pieces))
        return least, routes


class _Cutter:
    """Traces the paths of one search from cut to cut, and lists the arcs of each stretch once."""

    def __init__(
        self, graph: Graph, entry_arc: np.ndarray, is_cut: np.ndarray, vertex_key: np.ndarray
    ) -> None:
        self._graph, self._entry_arc = graph, entry_arc
        self._is_cut, self._vertex_key = is_cut, vertex_key
        self._numbering = Numbering()
        self._stretches: list[Lists] = []

    def trace(self, parent: np.ndarray, targets: np.ndarray) -> Lists:
        """Return the numbers of the stretches that lead to each target cell."""
        previous = _parent_cells(parent)
        is_start = np.tile(self._is_cut, len(parent)) | (previous < 0)
        key = np.tile(self._vertex_key, len(parent))
        stretch_start = np.full(len(previous), -1, np.int32)
        is_end = np.tile(self._is_cut, len(parent))
        is_end[targets] = True
        ends = np.flatnonzero(is_end & (previous >= 0))
        stretch_start[ends], hashes = _follow_to_start(ends, previous, is_start, key)

        cells = _walk_back(stretch_start, targets)
        is_used = np.zeros(len(previous), bool)
        is_used[cells.items] = True
        ends, hashes = ends[is_used[ends]], hashes[is_used[ends]]
        number = np.empty(len(previous), np.int32)
        number[ends], new = self._numbering.add(hashes)

        inside = _walk_back(previous, ends[new], is_start)
        self._stretches.append(_arcs_into(inside, parent, self._graph, self._entry_arc))
        return Lists(cells.length, number[cells.items])

    def as_pieces(self, paths: Lists, pieces: Pieces) -> Lists:
        """Turn lists of stretches into lists of pieces. A stretch of free edges makes none."""
        piece = pieces.add(Lists.join(self._stretches))
        paths = Lists(paths.length, piece[paths.items])
        return paths.where(paths.items >= 0) if (piece < 0).any() else paths


def _parent_cells(parent: np.ndarray) -> np.ndarray:
    """Return the cell of each cell's parent, which is negative at a root."""
    row_start = parent.shape[1] * np.arange(len(parent), dtype=np.int32)[:, None]
    return np.where(parent < 0, -1, parent + row_start).ravel()


def _follow_to_start(
    ends: np.ndarray, previous: np.ndarray, is_start: np.ndarray, key: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where the stretch that ends at each cell starts, and a hash of its vertices."""
    # The last vertex counts three times, or a stretch and its reverse would have the same hash.
    start, hashes = previous[ends], 3 * key[ends]
    walking, cell = np.arange(len(ends)), start.copy()
    while len(walking):
        start[walking] = cell
        hashes[walking] += key[cell]
        going = np.flatnonzero(~is_start[cell])
        walking, cell = walking[going], previous[cell[going]]
    return start, hashes


def _walk_back(previous: np.ndarray, ends: np.ndarray, stop: np.ndarray | None = None) -> Lists:
    """List the cells that lead to each end, in the order of travel.

    All lists grow by one cell in a pass. Each begins just after a root, or a cell marked in `stop`.
    """
    stop = previous < 0 if stop is None else stop
    walking = np.flatnonzero(previous[ends] >= 0)
    cell, length, passes = ends[walking], np.zeros(len(ends), np.int32), []
    while len(walking):
        passes.append((walking, cell))
        length[walking] = len(passes)
        cell = previous[cell]
        going = ~stop[cell]
        walking, cell = walking[going], cell[going]
    cells = Lists(length, np.empty(length.sum(), np.int32))
    after = cells.start[1:]
    for back, (walked, cell) in enumerate(passes, start=1):
        cells.items[after[walked] - back] = cell
    return cells


def _arcs_into(cells: Lists, parent: np.ndarray, graph: Graph, entry_arc: np.ndarray) -> Lists:
    """Return the arcs by which the trees reach the listed cells."""
    heads = Lists(cells.length, cells.items % graph.size)
    return graph.arcs_between(parent.ravel()[cells.items], heads, entry_arc)
