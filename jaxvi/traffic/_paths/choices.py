"""The route choices that a set of paths leaves open, without their repetitions.

Most pairs have one path and nothing to choose. Of the others, many choose between the same
detours and differ only in the arcs that all their paths share. Such pairs make one choice, with
the sum of their demands, and split their trips in the same proportions.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxvi.traffic._paths.padded import pad
from jaxvi.traffic._paths.pathset import PathSet
from jaxvi.traffic._paths.pieces import Incidence
from jaxvi.traffic._types import Matrix, Values


class Choosers(NamedTuple):
    """Pairs with several paths: how many each has, and its choice, numbered from 0."""

    pair: np.ndarray
    size: np.ndarray
    choice: np.ndarray

    @staticmethod
    def of(paths: PathSet, pair_class: np.ndarray) -> "Choosers":
        """Find the pairs with several paths, and those among them that make the same choice."""
        count = np.bincount(paths.pair)
        pair = np.flatnonzero(count > 1)
        _, choice = np.unique(_signatures(paths, pair_class)[pair], return_inverse=True)
        return Choosers(pair, count[pair], choice)

    @property
    def example(self) -> np.ndarray:
        """For each choice, the position of one pair that makes it."""
        example = np.empty(self.choice.max(initial=-1) + 1, int)
        example[self.choice] = np.arange(len(self.choice))
        return example

    def of_choices(self, chosen: np.ndarray) -> "Choosers":
        """Return the pairs whose choice is marked."""
        rows = np.flatnonzero(chosen[self.choice])
        renumbered = np.cumsum(chosen) - 1
        return Choosers(self.pair[rows], self.size[rows], renumbered[self.choice[rows]])


class Choices:
    """Choices, each with one option for each path of its pairs.

    Attributes:
        count: The number of choices. The length is that of the options.
        choice: For each option, the choice that it belongs to.
        first: For each choice, its first option.
        detours: Options by arcs: what a vehicle adds to each arc by leaving the first option.
        open_paths: The paths of the pairs that choose.
        option: The option of each of these paths.
    """

    def __init__(
        self, paths: PathSet, pair_class: np.ndarray, choosers: Choosers | None = None
    ) -> None:
        choosers = Choosers.of(paths, pair_class) if choosers is None else choosers
        example = choosers.example
        size, example_pair = choosers.size[example], choosers.pair[example]
        self.count, self._choosers = len(example), choosers
        self.choice = np.repeat(np.arange(self.count), size)
        self.first = np.cumsum(size) - size
        self._class = pair_class[example_pair][self.choice]

        first_path = paths.first[example_pair]
        own = paths.routes.pieces.take(_ranges(first_path, size))
        reference = paths.routes.pieces.take(first_path[self.choice])
        width = len(paths.pieces)
        self.detours = _without_idle_pieces(
            own.matrix(width, float) - reference.matrix(width, float), paths
        )
        self.unsigned_detours = self.detours.unsigned()

        self.open_paths = _ranges(paths.first[choosers.pair], choosers.size)
        self.option = _ranges(self.first[choosers.choice], choosers.size)
        self._open_pairs = np.repeat(choosers.pair, choosers.size)

    def __len__(self) -> int:
        return len(self.choice)

    def members(self, pair_count: int) -> sparse.csr_array:
        """Return choices by pairs: 1 where the pair makes the choice."""
        pair, _, choice = self._choosers
        return sparse.csr_array((np.ones(len(pair)), (choice, pair)), (self.count, pair_count))

    def option_flow(self, share: np.ndarray, demand: np.ndarray) -> np.ndarray:
        """Return the flow of each option, from the shares of paths and the demands of pairs."""
        flow = share[self.open_paths] * demand[self._open_pairs]
        return np.bincount(self.option, flow, len(self))

    def total(self, option_flow: np.ndarray) -> np.ndarray:
        """Return the flow of each choice."""
        return np.bincount(self.choice, option_flow, self.count)

    def set_shares(self, share: np.ndarray, option_flow: np.ndarray) -> None:
        """Set the shares of paths to those of their options, wherever a choice has trips."""
        total = self.total(option_flow)[self.choice][self.option]
        made = total > 0
        share[self.open_paths[made]] = option_flow[self.option[made]] / total[made]

    def charges(self, charge: Values, size: int) -> Values:
        """Return what each option pays more than the first, from the arcs' charges by class."""
        if len(charge) == 1:
            return self.detours.along(charge[0], size)
        own_class = pad(self._class, size)
        return sum((own_class == k) * self.detours.along(own, size) for k, own in enumerate(charge))


def _ranges(start: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Return the ranges with these starts and lengths, one after another."""
    return np.arange(length.sum()) + (start - length.cumsum() + length).repeat(length)


def _without_idle_pieces(detours: Matrix, paths: PathSet) -> Incidence:
    """Keep a column for each arc, but only for those long pieces that some detour has."""
    arc_count = paths.pieces.arc_count
    if len(paths.pieces) == arc_count:
        return Incidence(detours, None)
    detours = sparse.csr_array(detours)
    kept = np.arange(len(paths.pieces)) < arc_count
    kept[detours.indices] = True
    column = (np.cumsum(kept, dtype=np.int32) - 1)[detours.indices]
    rows = sparse.csr_array((detours.data, column, detours.indptr), (detours.shape[0], kept.sum()))
    long = paths.pieces.arcs.take(np.flatnonzero(kept)[arc_count:])
    return Incidence(rows, long.matrix(arc_count, float))


def _signatures(paths: PathSet, pair_class: np.ndarray) -> np.ndarray:
    """Return a hash of each pair's class and of how its paths differ from its first."""
    difference = paths.key - paths.key[paths.first][paths.pair]
    return np.add.reduceat(_scramble(difference), paths.first) + pair_class.astype(np.uint64)


def _scramble(key: np.ndarray) -> np.ndarray:
    """Mix the bits, so that different sets of keys with the same sum stay different."""
    bits = key.astype(np.uint64)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(6364136223846793005)
    return bits ^ (bits >> np.uint64(31))
