"""Reads a sparsity pattern once, with NumPy and SciPy: is K banded, and in which order?"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxvi._linalg.banded import Bands, targets_of

_WIDEST_BLOCK = 32
_MOST_BORDER_ROWS = 8
_FEWEST_BLOCKS = 4  # With fewer, a dense factorisation is as good.
# A factorisation inside the band that would cost more than this for each entry of K hints at heavy
# fill. Grids of 500 × 500 stay below it, and random patterns of 10,000 unknowns lie above.
_MOST_WORK_AN_ENTRY = 3e5
_DEPTHS = range(1, 10)  # The numbers of terms that a sum may have.
_SCATTER_COST = 3  # Adding a sum to its targets takes as long as computing so many terms.


class Pattern(NamedTuple):
    """The places of a matrix's entries."""

    rows: np.ndarray
    columns: np.ndarray
    shape: tuple[int, int]

    def graph(self) -> sp.csr_array:
        return sp.csr_array((np.ones(len(self.rows), bool), (self.rows, self.columns)), self.shape)


class _Order(NamedTuple):
    nodes: np.ndarray
    width: int
    work: float


def find_bands(J: Pattern, C: Pattern) -> tuple[Bands | None, bool]:
    """Return the bands of K if it has narrow ones, and whether its factor may fill heavily."""
    (m, n), lengths = C.shape, np.bincount(C.rows, minlength=C.shape[0])
    # A row that spans more than three blocks cannot lie in the band.
    is_dense = lengths > 3 * _WIDEST_BLOCK
    has_border = is_dense.sum() <= _MOST_BORDER_ROWS
    is_border = is_dense if has_border else lengths > 10 * np.sqrt(m + n)
    in_band = ~is_border[C.rows]
    rows = Pattern(C.rows[in_band], C.columns[in_band], C.shape).graph()
    coupling = J.graph()
    graph = sp.block_array([[coupling + coupling.T, rows.T], [rows, None]], format="csr")
    is_left = np.concatenate([np.ones(n, bool), ~is_border])
    order = _order(graph, is_left)
    may_fill = order.work > _MOST_WORK_AN_ENTRY * graph.nnz
    if not has_border or may_fill:
        return None, may_fill

    is_eliminated = np.bincount(rows.indices, minlength=n) <= 2 * _WIDEST_BLOCK
    is_eliminated &= np.bincount(rows.indices, minlength=n) > 0
    for ends in (J.rows, J.columns):
        is_eliminated[ends[J.rows != J.columns]] = False
    if is_eliminated.any():
        # Eliminating a variable joins all the rows in which it stands.
        joined = rows[:, is_eliminated] @ rows[:, is_eliminated].T
        graph = graph + sp.block_diag([sp.csr_array((n, n), dtype=bool), joined], format="csr")
        reduced = _order(graph, is_left & ~np.pad(is_eliminated, (0, m)))
        if 0 < len(reduced.nodes) * reduced.width**2 < len(order.nodes) * order.width**2:
            order = reduced
        else:
            is_eliminated[:] = False
    if order.width > _WIDEST_BLOCK or m + n < _FEWEST_BLOCKS * order.width:
        return None, may_fill
    return _lay_out(C, order, is_eliminated, is_border), may_fill


def _order(graph: sp.csr_array, is_left: np.ndarray) -> _Order:
    """Order the nodes that are left so that the matrix is block tridiagonal with small blocks."""
    nodes = np.flatnonzero(is_left)
    graph = graph if is_left.all() else graph[nodes][:, nodes]
    if graph.nnz == 0:
        return _Order(nodes, 1, 0.0)
    edges = graph.tocoo()
    backwards = reverse_cuthill_mckee(graph, symmetric_mode=True)
    # Cuthill-McKee can start in the middle of a chain. A second search, from its far end, cannot.
    candidates = [backwards, np.arange(len(nodes))]
    if len(nodes) <= 10**5:
        from_end = sp.csgraph.breadth_first_order(graph, backwards[0], return_predecessors=False)
        candidates += [backwards[::-1], *[from_end] * (len(from_end) == len(nodes))]
    best = _Order(nodes, len(nodes) + _WIDEST_BLOCK + 1, np.inf)
    for candidate in candidates:
        position = np.empty(len(nodes), np.int64)
        position[candidate] = np.arange(len(nodes))
        starts, ends = position[edges.row], position[edges.col]
        reach = np.zeros(len(nodes), np.int64)
        np.maximum.at(reach, ends, ends - starts)
        work, band = min(best.work, float(np.square(reach.astype(float)).sum())), int(reach.max())
        widths = range(max(1, (band + 1) // 2), min(best.width, _WIDEST_BLOCK + 1))
        width = next((w for w in widths if np.abs(starts // w - ends // w).max() <= 1), None)
        best = best._replace(work=work) if width is None else _Order(nodes[candidate], width, work)
    return best


def _lay_out(C: Pattern, order: _Order, is_eliminated: np.ndarray, is_border: np.ndarray) -> Bands:
    (m, n), width = C.shape, order.width
    length = -(-len(order.nodes) // width) * width
    slots = np.full(m + n, length)
    slots[order.nodes] = np.arange(len(order.nodes))

    entries = np.flatnonzero(is_eliminated[C.columns] & ~is_border[C.rows])
    by_column = Pattern(entries, C.columns[entries], (len(C.rows), n)).graph()
    first, second = (by_column @ by_column.T).tocoo().coords
    rows, columns = slots[C.rows[first] + n], slots[C.rows[second] + n]
    targets = targets_of(rows, columns, width, length)
    mirrored = targets_of(np.where(rows == columns, length, columns), rows, width, length)
    # The products are symmetric, so only the lower triangle is computed.
    lower = np.flatnonzero(rows >= columns)
    terms, is_term = _in_sums(targets[lower])
    terms = lower[terms]
    return Bands(
        order=np.pad(order.nodes, (0, length - len(order.nodes)), constant_values=m + n).astype(
            np.int32
        ),
        slots=slots.astype(np.int32),
        is_eliminated=is_eliminated.astype(np.int32) if is_eliminated.any() else None,
        pairs=np.stack([first[terms], second[terms], is_term]).astype(np.int32),
        sum_targets=np.stack([targets[terms[0]], mirrored[terms[0]]]).astype(np.int32),
        border=(np.flatnonzero(is_border) + n).astype(np.int32),
        width=width,
    )


def _in_sums(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Group terms with one target into sums of one depth, since scattering each is slow.

    Returns the positions of the terms, of shape (depth, sums), and which of them are no padding.
    """
    order = np.argsort(targets, kind="stable")
    _, starts, counts = np.unique(targets[order], return_index=True, return_counts=True)
    depth = min(_DEPTHS, key=lambda depth: (depth + _SCATTER_COST) * np.ceil(counts / depth).sum())
    ranks = np.arange(len(targets)) - np.repeat(starts, counts)
    firsts = np.flatnonzero(ranks % depth == 0)
    places = firsts + np.arange(depth)[:, None]
    is_term = places < np.repeat(starts + counts, counts)[firsts]
    return order[np.where(is_term, places, firsts)], is_term
