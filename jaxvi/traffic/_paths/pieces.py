"""Paths as lists of shared pieces.

A region has millions of paths of about a hundred arcs each. Cut at the same few nodes, they fall
into far fewer distinct pieces, so that a path takes about a dozen numbers, and a sum over all paths
two small sparse products. On a small network each piece is a single arc.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxvi.traffic._checks import array_module
from jaxvi.traffic._paths.padded import product
from jaxvi.traffic._types import Matrix, Values

_LISTS_AT_ONCE = 100_000  # An index for all entries would be larger than the entries themselves.
_MOST_DENSE_CELLS = 80_000  # Below this, SciPy spends longer on its checks than on a product.


class Lists:
    """Lists of numbers laid end to end: list k is `items[start[k] : start[k + 1]]`."""

    def __init__(self, length: np.ndarray, items: np.ndarray) -> None:
        self.length, self.items = length, items.astype(np.int32, copy=False)
        self.start: np.ndarray = np.zeros(
            len(length) + 1, np.int32 if len(items) < 2**31 else np.int64
        )
        length.cumsum(out=self.start[1:])

    @staticmethod
    def empty(count: int = 0) -> "Lists":
        """Return so many lists with nothing in them."""
        return Lists(np.zeros(count, np.int32), np.zeros(0, np.int32))

    @staticmethod
    def join(parts: list["Lists"]) -> "Lists":
        """Return the lists of all the parts, in order."""
        parts = parts or [Lists.empty()]
        length = np.concatenate([part.length for part in parts])
        return Lists(length, np.concatenate([part.items for part in parts]))

    def __len__(self) -> int:
        return len(self.length)

    def __getitem__(self, index: int) -> np.ndarray:
        return self.items[self.start[index] : self.start[index + 1]]

    def take(self, rows: np.ndarray) -> "Lists":
        """Return some of the lists."""
        length = self.length[rows]
        taken = Lists(length, np.empty(length.sum(), np.int32))
        for first in range(0, len(rows), _LISTS_AT_ONCE):
            last = min(first + _LISTS_AT_ONCE, len(rows))
            begin, end = taken.start[first], taken.start[last]
            shift = self.start[rows[first:last]] - taken.start[first:last]
            source = np.arange(begin, end) + shift.repeat(length[first:last])
            taken.items[begin:end] = self.items[source]
        return taken

    def where(self, keep: np.ndarray) -> "Lists":
        """Return the lists with only the items that are marked."""
        return Lists(self.sums(keep).astype(np.int32), self.items[keep])

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Add up integers, one for each item, within each list."""
        running = np.zeros(len(values) + 1, np.int64)
        values.cumsum(out=running[1:])
        return running[self.start[1:]] - running[self.start[:-1]]

    def sums_of(self, table: np.ndarray) -> np.ndarray:
        """Add up the integers that a table holds for the items, within each list."""
        if len(self) <= _LISTS_AT_ONCE:
            return self.sums(table[self.items])
        return product(self.matrix(len(table)), table)

    def matrix(self, width: int, dtype: type = np.int8) -> Matrix:
        """Return a matrix with a row for each list, and a 1 in the column of each item."""
        if len(self) * width <= _MOST_DENSE_CELLS:
            dense = np.zeros(len(self) * width)
            dense[(width * np.arange(len(self))).repeat(self.length) + self.items] = 1
            return dense.reshape(len(self), width)
        ones: np.ndarray = np.ones(len(self.items), dtype)
        return sparse.csr_array((ones, self.items, self.start), (len(self), width))


class Routes(NamedTuple):
    """Paths: the pair that each serves, and its pieces in the order of travel."""

    pair: np.ndarray
    pieces: Lists

    @staticmethod
    def join(parts: list["Routes"]) -> "Routes":
        """Return the paths of all the parts, in order."""
        if len(parts) == 1:
            return parts[0]
        pair = np.concatenate([np.zeros(0, int), *(part.pair for part in parts)])
        return Routes(pair, Lists.join([part.pieces for part in parts]))

    def take(self, rows: np.ndarray) -> "Routes":
        """Return some of the paths."""
        return Routes(self.pair[rows], self.pieces.take(rows))


def random_keys(count: int) -> np.ndarray:
    """Return 64 random bits for each of some things. A sum of them identifies a set of things."""
    return np.random.default_rng(0).integers(-(2**63), 2**63, count)


class Numbering:
    """Gives each distinct key the next free number."""

    def __init__(self) -> None:
        self._keys, self._numbers = np.zeros(0, np.int64), np.zeros(0, np.int32)

    def add(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the number of each key, and a position in `keys` for each new number."""
        distinct, inverse = np.unique(keys, return_inverse=True)
        example = np.empty(len(distinct), int)
        example[inverse] = np.arange(len(keys))
        place = np.searchsorted(self._keys, distinct)
        is_new = place == np.searchsorted(self._keys, distinct, side="right")
        new_numbers = len(self._keys) + np.arange(is_new.sum())
        self._keys = np.insert(self._keys, place[is_new], distinct[is_new])
        self._numbers = np.insert(self._numbers, place[is_new], new_numbers)
        return self._numbers[place + np.cumsum(is_new) - is_new][inverse], example[is_new]


class Pieces:
    """The pieces met so far. Piece k is arc k, for as many as there are arcs; longer ones follow.

    Pieces are only ever added, so the numbers that a path holds stay valid.

    Attributes:
        arcs: The arcs of each piece.
        key: For each piece, the sum of random numbers drawn for its arcs.
    """

    def __init__(self, arc_count: int) -> None:
        self.arc_count = arc_count
        self.arcs = Lists(np.ones(arc_count, np.int32), np.arange(arc_count))
        self._arc_key = random_keys(arc_count)
        # Keys of paths are compared by size, so these leave bits free for their sums.
        self.key = self._arc_key >> 9
        self._long = Numbering()

    def __len__(self) -> int:
        return len(self.arcs)

    def add(self, runs: Lists) -> np.ndarray:
        """Return the piece of each run of arcs, or -1 for an empty one.

        Runs are told apart by a hash of 64 bits. Among a million pieces, the chance that two
        share one is 3e-8.
        """
        piece = np.full(len(runs), -1, np.int32)
        piece[runs.length == 1] = runs.items[runs.start[:-1][runs.length == 1]]
        long = np.flatnonzero(runs.length > 1)
        number, new = self._long.add(runs.sums_of(self._arc_key)[long])
        piece[long] = self.arc_count + number
        added = runs.take(long[new])
        self.key = np.concatenate([self.key, added.sums_of(self.key)])
        self.arcs = Lists.join([self.arcs, added])
        return piece

    def long_matrix(self, count: int) -> Matrix | None:
        """Return the long ones among the first pieces, by arcs; or None if there are none."""
        if count == self.arc_count:
            return None
        begin, end = self.arc_count, self.arcs.start[count]
        long = Lists(self.arcs.length[begin:count], self.arcs.items[begin:end])
        return long.matrix(self.arc_count)


class Incidence:
    """A matrix of 1 and -1 from arcs to paths or detours, kept as two factors.

    Both products take plain or traced numbers.

    Attributes:
        rows: Paths or detours by pieces.
        long: The long pieces by arcs, or None if there are none.
    """

    def __init__(self, rows: Matrix, long: Matrix | None) -> None:
        self.rows, self.long = rows, long
        self.arc_count = rows.shape[1] - (0 if long is None else long.shape[0])
        self._columns = rows.T
        self._long_columns = None if long is None else long.T

    def along(self, values: Values, height: int | None = None) -> Values:
        """Add up values of the arcs along each row, and pad the sums to `height`."""
        if self.long is not None:
            values = array_module(values).concatenate([values, product(self.long, values)])
        return product(self.rows, values, height)

    def load(self, flow: Values) -> Values:
        """Return the flow on each arc, from a flow for each row."""
        load = product(self._columns, flow)
        if self.long is None:
            return load
        return load[: self.arc_count] + product(self._long_columns, load[self.arc_count :])

    def unsigned(self) -> "Incidence":
        """Return the matrix with 1 for each -1 of its first factor."""
        rows = self.rows
        if isinstance(rows, np.ndarray):
            return Incidence(np.abs(rows), self.long)
        entries = (np.abs(rows.data), rows.indices, rows.indptr)  # SciPy's abs would sort them
        return Incidence(sparse.csr_array(entries, rows.shape), self.long)

    def as_sparse(self) -> "Incidence":
        """Return the same with sparse factors, however small they are."""
        long = None if self.long is None else sparse.csr_array(self.long)
        return Incidence(sparse.csr_array(self.rows), long)

    def multiplied_out(self) -> sparse.csr_array:
        """Return the one matrix, whose columns are the arcs."""
        factors, arcs = self.as_sparse(), self.arc_count
        if factors.long is None:
            return factors.rows
        return factors.rows[:, :arcs] + factors.rows[:, arcs:] @ factors.long
