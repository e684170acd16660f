"""Colours a sparse Jacobian, so that a few products give all its entries (Curtis, Powell and Reid).

Columns that share no row get the same colour, and one forward product gives all their entries.
A long row would need a colour for each of its entries, so long rows are coloured in the same way
among themselves, and come from reverse products.
"""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from jaxvi._linalg.compressed import Colouring

# With more products than this, a Jacobian costs as much as a whole Krylov solve.
MAX_PRODUCTS = 100
# The lengths above which rows may count as long, from none of the rows to all of them.
ROW_LENGTHS = (MAX_PRODUCTS, 64, 32, 16, 8, 4, 2, 1, 0)
# A reverse pass is more code to compile, so it must save at least this many products.
REVERSE_OVERHEAD = 4
# Colouring reads the pattern as Python lists, and this many columns at a time keeps them small.
CHUNK = 10_000
# The colour of a row or column that is in no product.
NO_COLOUR = -1


def colour(pattern: sp.sparray) -> Colouring | None:
    """Colour the stored entries of `pattern`, or return None if that takes too many products."""
    pattern = sp.csr_array(pattern, copy=True)
    pattern.sum_duplicates()
    pattern.data = np.ones(pattern.nnz, bool)
    height, width = pattern.shape
    rows, columns = (index.astype(np.int32) for index in pattern.tocoo().coords)

    # Columns that fill most rows can share no product. Set aside, they do not keep long rows apart.
    dense = np.bincount(columns, minlength=width) > max(height // 2, MAX_PRODUCTS)
    own = int(dense.sum())
    pattern.data[dense[columns]] = False
    pattern.eliminate_zeros()

    for long in _choices_of_long_rows(pattern, MAX_PRODUCTS - own):
        column_colours = _greedy(pattern[~long].tocsc(), MAX_PRODUCTS - own)
        if column_colours is None:
            continue
        column_colours[dense] = _count(column_colours) + np.arange(own)
        forward = _count(column_colours)
        long_colours = _greedy(pattern[long].T, MAX_PRODUCTS - forward)
        if long_colours is None:
            continue
        row_colours = np.full(height, NO_COLOUR, np.int32)
        row_colours[long] = long_colours
        reverse = _count(row_colours)
        if forward * height + reverse * width > np.iinfo(np.int32).max:
            continue
        sources = np.where(
            long[rows] & ~dense[columns],
            forward * height + row_colours[rows] * width + columns,
            column_colours[columns] * height + rows,
        )
        shape = int(height), int(width)
        return Colouring(
            rows, columns, column_colours, row_colours, sources, shape, forward, reverse
        )
    return None


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=NO_COLOUR)) + 1


def _choices_of_long_rows(pattern: sp.csr_array, limit: int) -> list[np.ndarray]:
    """Return masks of the rows to take in reverse, by a lower bound on their products."""
    lengths = np.diff(pattern.indptr)
    choices = {}
    for threshold in ROW_LENGTHS:
        long = lengths > threshold
        if (count := int(long.sum())) in choices:
            continue
        forward = lengths[~long].max(initial=0)
        reverse = np.bincount(pattern.indices[np.repeat(long, lengths)]).max(initial=0)
        if forward + reverse <= limit:
            choices[count] = forward + reverse + (REVERSE_OVERHEAD if count else 0), long
    return [long for _, long in sorted(choices.values(), key=lambda choice: choice[0])]


def _greedy(pattern: sp.csc_array, limit: int) -> np.ndarray | None:
    """Give each column in turn the first colour that none of its rows has, or None at the limit."""
    height, width = pattern.shape
    colours = np.full(width, NO_COLOUR, np.int32)
    filled = np.flatnonzero(np.diff(pattern.indptr))
    starts = np.append(pattern.indptr[filled], pattern.nnz)
    # Each row's colours are the bits of an integer.
    used = [0] * height
    for first in range(0, len(filled), CHUNK):
        bounds = starts[first : first + CHUNK + 1]
        indices, chosen = pattern.indices[bounds[0] : bounds[-1]].tolist(), []
        for start, stop in pairwise((bounds - bounds[0]).tolist()):
            rows, taken = indices[start:stop], 0
            for row in rows:
                taken |= used[row]
            lowest_free = ~taken & (taken + 1)
            for row in rows:
                used[row] |= lowest_free
            chosen.append(lowest_free.bit_length() - 1)
        if max(chosen) >= limit:
            return None
        colours[filled[first : first + CHUNK]] = chosen
    return colours
