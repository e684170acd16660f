"""Orders a sparse matrix, and predicts the size of its factor without computing it.

A graph here is a square CSR array with a symmetric pattern and a full diagonal. Its values are
ignored. The count of a column is the number of its entries in the Cholesky factor.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

# An entry of a factor takes 16 bytes, so this is 1.5 GB.
MAX_ENTRIES = 9.4e7
# The sum of the squared counts. One factorisation then takes about ten seconds.
MAX_FLOPS = 2e10
# A node with more neighbours than this times sqrt(size) is dense. It is the rule of approximate
# minimum degree, which the symmetric factorisation orders by.
DENSE_DEGREE = 10
# A contraction has enough nodes to exceed MAX_FLOPS, and few enough edges to be ordered quickly.
CONTRACTED_SIZE = 10_000
CONTRACTED_EDGES = 12 * CONTRACTED_SIZE
# Random graphs near the limit cost over five times as much as their contractions, and meshes
# hundreds of times as much.
CONTRACTION_MARGIN = 5
# Contracting saves time only where it shrinks the graph by about this factor.
MIN_CONTRACTION = 4


def is_affordable(graph: sp.csr_array) -> bool:
    """Whether a factorisation with diagonal pivots stays within the limits on memory and work."""
    size = graph.shape[0]
    if _within_limits(np.arange(size, 0, -1)):
        return True
    core, border = split_border(graph)
    inner = graph[core][:, core] if len(border) else graph
    if _within_limits(_with_border(_envelope_counts(inner), len(border))):
        return True
    # Minimum degree is slowest on the graphs that fill most. Contracting edges never makes the
    # best factor larger, so a small contraction that fills too much settles those cases early.
    if len(core) > MIN_CONTRACTION * CONTRACTED_SIZE:
        counts = _minimum_degree_counts(_contract(inner))
        if CONTRACTION_MARGIN * _flops(counts) > MAX_FLOPS:
            return False
    return _within_limits(_minimum_degree_counts(graph))


def split_border(graph: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return the sparse nodes and the dense ones."""
    dense = np.diff(graph.indptr) > DENSE_DEGREE * np.sqrt(graph.shape[0])
    return np.flatnonzero(~dense), np.flatnonzero(dense)


def symmetric_order(graph: sp.csr_array) -> np.ndarray:
    """Return the nodes in minimum-degree order, with the dense ones last."""
    core, border = split_border(graph)
    # SuperLU's own minimum degree takes minutes on graphs with many hubs. COLAMD does not, and it
    # orders MᵀM, which is the graph if M has a row for each edge. Unit rows and columns make M
    # square without adding fill.
    edges = sp.tril(graph[core][:, core], k=-1, format="coo")
    size = len(core) + edges.nnz
    rows = np.tile(np.arange(len(core), size), 2)
    incidence = sp.csc_array(
        (np.ones(len(rows), bool), (rows, np.concatenate(edges.coords))), (size, size)
    )
    order = _colamd(incidence + sp.eye_array(size, dtype=bool, format="csc"))
    return np.concatenate([core[order[order < len(core)]], border])


def pivoting_order(graph: sp.csr_array) -> np.ndarray | None:
    """Return an order of the columns that is affordable however the sparse rows are exchanged.

    The Cholesky factor of KᵀK contains the factors of K for every choice of pivot rows (George
    and Ng). The result is None where that bound is too large.
    """
    core, border = split_border(graph)
    inner = graph[core][:, core]
    order = _colamd(inner.T)
    if not _within_limits(np.arange(graph.shape[0], 0, -1)):
        # A row is a clique in KᵀK. Joining its first column to the others gives the same fill.
        entries = inner[:, order].tocsr()
        first = np.minimum.reduceat(entries.indices, entries.indptr[:-1])
        stars = _graph(np.repeat(first, np.diff(entries.indptr)), entries.indices, len(core))
        if not _within_limits(_with_border(column_counts(stars), len(border))):
            return None
    return np.concatenate([core[order], border])


def column_counts(graph: sp.csr_array) -> np.ndarray:
    """Return the exact counts for elimination in the given order, in nearly linear time.

    Row i of the factor is the subtree of the elimination tree that spans the entries of row i of
    the matrix. Weights of +1 at those entries, and -1 where the paths from consecutive ones meet,
    add up to 1 below each node of that subtree (Gilbert, Ng and Peyton).
    """
    size = graph.shape[0]
    lower = sp.tril(graph, format="csr")
    parent = _elimination_tree(lower)
    descendants, position = _preorder(parent)
    entries = sp.csr_array((lower.data, position[lower.indices], lower.indptr), (size, size + 1))
    entries.sort_indices()
    follows = np.ones(entries.nnz, bool)
    follows[entries.indptr[:-1]] = False
    later = np.flatnonzero(follows)
    # The common ancestor of two nodes is the highest parent of the nodes between them in preorder.
    parent_at = np.zeros(size + 1, np.int32)
    parent_at[position[:size]] = position[parent]
    meetings = _range_minima(parent_at, entries.indices[later - 1] + 1, entries.indices[later] + 1)
    weights = np.bincount(entries.indices, minlength=size + 1)
    weights -= np.bincount(np.concatenate([meetings, position[parent]]), minlength=size + 1)
    totals = np.concatenate([[0], np.cumsum(weights)])
    return (totals[position + descendants] - totals[position])[:size]


def _flops(counts: np.ndarray) -> float:
    return float(np.square(counts, dtype=float).sum())


def _within_limits(counts: np.ndarray) -> bool:
    return bool(counts.sum() <= MAX_ENTRIES and _flops(counts) <= MAX_FLOPS)


def _minimum_degree_counts(graph: sp.csr_array) -> np.ndarray:
    order = symmetric_order(graph)
    return column_counts(graph[order][:, order])


def _with_border(counts: np.ndarray, width: int) -> np.ndarray:
    """Return the counts after adding `width` full rows and columns at the end."""
    return np.concatenate([counts + width, np.arange(width, 0, -1)])


def _graph(rows: np.ndarray, columns: np.ndarray, size: int) -> sp.csr_array:
    edges = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return edges + edges.T + sp.eye_array(size, dtype=bool, format="csr")


def _envelope_counts(graph: sp.csr_array) -> np.ndarray:
    """Return upper bounds on the counts in reverse Cuthill-McKee order."""
    size = graph.shape[0]
    if size == 0:
        return np.zeros(0, int)
    position = np.empty(size, np.int32)
    position[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    first = np.minimum.reduceat(position[graph.indices], graph.indptr[:-1])
    return np.cumsum(np.bincount(first, minlength=size)) - np.arange(size)


def _contract(graph: sp.csr_array) -> sp.csr_array:
    """Merge each node into the nearest of some random seeds, and drop those that reach none."""
    size = graph.shape[0]
    rng = np.random.default_rng(0)
    seeds = rng.choice(size, CONTRACTED_SIZE, replace=False)
    # One breadth-first search from an extra node that points at all the seeds.
    indices = np.concatenate([graph.indices, seeds], dtype=np.int32)
    indptr = np.concatenate([graph.indptr, [len(indices)]], dtype=np.int32)
    rooted = sp.csr_array((np.ones(len(indices)), indices, indptr), (size + 1, size + 1))
    _, source = csgraph.breadth_first_order(rooted, size)
    source[source < 0] = size
    source[seeds] = seeds
    while not np.array_equal(further := source[source], source):
        source = further
    label = np.full(size + 1, -1, np.int32)
    label[seeds] = np.arange(CONTRACTED_SIZE)
    label = label[source[:size]]
    rows, columns = np.repeat(label, np.diff(graph.indptr)), label[graph.indices]
    crossing = np.flatnonzero(rows < columns)
    if len(crossing) > CONTRACTED_EDGES:
        crossing = rng.choice(crossing, CONTRACTED_EDGES, replace=False)
    return _graph(rows[crossing], columns[crossing], CONTRACTED_SIZE)


def _colamd(matrix: sp.csc_array) -> np.ndarray:
    """Return the column approximate minimum degree order of a pattern with a full diagonal.

    SciPy gives it only along with a factorisation, but an incomplete one of an identity matrix
    with that pattern costs little.
    """
    size = matrix.shape[0]
    if size == 0:
        return np.zeros(0, int)
    on_diagonal = matrix.indices == np.repeat(np.arange(size), np.diff(matrix.indptr))
    structure = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    identity = sp.csc_array((on_diagonal.astype(float), *structure), matrix.shape)
    factor = spilu(identity, drop_tol=0.5, permc_spec="COLAMD", relax=1, panel_size=1)
    return np.argsort(factor.perm_c)


def _elimination_tree(lower: sp.csr_array) -> np.ndarray:
    """Return each node's parent. The roots get an extra node, numbered last, as theirs."""
    size = lower.shape[0]
    # The tree depends only on which nodes are connected within each leading submatrix. A minimum
    # spanning forest, with an edge's later end as its weight, preserves that with few edges.
    weights = np.repeat(np.arange(1.0, size + 1), np.diff(lower.indptr))
    structure = lower.indices.astype(np.int32), lower.indptr.astype(np.int32)
    forest = csgraph.minimum_spanning_tree(sp.csr_array((weights, *structure), lower.shape)).tocoo()
    later, earlier = np.maximum(forest.row, forest.col), np.minimum(forest.row, forest.col)
    order = np.argsort(later, kind="stable")
    parent, ancestor = [size] * size, list(range(size))
    for row, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while (above := ancestor[node]) != node:
            ancestor[node] = row
            node = above
        parent[node] = ancestor[node] = row
    return np.array(parent)


def _preorder(parent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the size of each node's subtree, and the node's position in a depth-first order."""
    parents = parent.tolist()
    descendants, position = [1] * (len(parents) + 1), [0] * (len(parents) + 1)
    for node, above in enumerate(parents):
        position[node] = descendants[above]
        descendants[above] += descendants[node]
    for node in reversed(range(len(parents))):
        position[node] += position[parents[node]]
    return np.array(descendants), np.array(position)


def _range_minima(values: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the least of each values[start:stop], from two windows of a power-of-two length."""
    minima = np.empty(len(starts), values.dtype)
    levels = np.frexp(stops - starts)[1] - 1
    for level in range(levels.max(initial=-1) + 1):
        width, chosen = 1 << level, np.flatnonzero(levels == level)
        minima[chosen] = np.minimum(values[starts[chosen]], values[stops[chosen] - width])
        values = np.minimum(values[:-width], values[width:])
    return minima
