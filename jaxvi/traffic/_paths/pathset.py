"""The paths found so far."""

import functools

import numpy as np

from jaxvi.traffic._paths.pieces import Incidence, Pieces, Routes

_KEY_RANGE = 2.0**64


class PathSet:
    """Distinct paths, sorted by pair and then by key.

    A path's key is the sum of random numbers drawn for its arcs. It tells paths apart, and the
    difference of two keys depends only on the arcs that the two paths do not share. A clash
    could only slow an assignment down: its gap is measured on the arcs themselves.
    """

    def __init__(self, routes: Routes, key: np.ndarray, pieces: Pieces) -> None:
        self.routes, self.key, self.pieces = routes, key, pieces
        self.pair = routes.pair

    @staticmethod
    def of(routes: Routes, pieces: Pieces) -> "PathSet":
        """Return the paths as they are, whether or not they are distinct and sorted."""
        return PathSet(routes, routes.pieces.sums_of(pieces.key), pieces)

    def __len__(self) -> int:
        return len(self.pair)

    @functools.cached_property
    def incidence(self) -> Incidence:
        """Paths by arcs."""
        count = len(self.pieces)
        return Incidence(self.routes.pieces.matrix(count), self.pieces.long_matrix(count))

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The position of each pair's first path."""
        return np.flatnonzero(_differs_from_previous(self.pair))

    def arcs(self, index: int) -> np.ndarray:
        """Return the arcs of one path, in the order of travel."""
        return self.pieces.arcs.take(self.routes.pieces[index]).items

    def take(self, rows: np.ndarray) -> "PathSet":
        """Return some of the paths."""
        return PathSet(self.routes.take(rows), self.key[rows], self.pieces)

    def renew(
        self, share: np.ndarray, keep: np.ndarray, new: Routes
    ) -> tuple["PathSet", np.ndarray]:
        """Return the kept and the new paths, and the shares of both, which are 0 for the new.

        `share` has a row for each scenario.
        """
        key = np.concatenate([self.key, PathSet.of(new, self.pieces).key])
        both = PathSet(Routes.join([self.routes, new]), key, self.pieces)
        rows = np.concatenate([np.flatnonzero(keep), np.arange(len(self), len(both))])
        # One sort merges the two runs, much faster than a sort by two columns would. It is stable,
        # so an old path stays ahead of its new twin, and keeps its share.
        rows = rows[np.argsort(both.pair[rows] + key[rows] / (2 * _KEY_RANGE), kind="stable")]
        rows = rows[_differs_from_previous(both.pair[rows]) | _differs_from_previous(key[rows])]
        is_old = rows < len(self)
        renewed = np.zeros((len(share), len(rows)))
        renewed[:, is_old] = share[:, rows[is_old]]
        return both.take(rows), renewed


def _differs_from_previous(values: np.ndarray) -> np.ndarray:
    differs = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=differs[1:])
    return differs
