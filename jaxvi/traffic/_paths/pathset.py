"""The paths found so far."""

import functools

import numpy as np
from scipy import sparse

from jaxvi.traffic._paths.graph import Routes, join


@functools.lru_cache(maxsize=4)
def _link_keys(count: int) -> np.ndarray:
    return np.random.default_rng(0).integers(2**54, size=count)


class PathSet:
    """Distinct paths, sorted by pair and then by key.

    A path's key is the sum of random numbers drawn for its links. It tells paths apart, and the
    difference of two keys depends only on the links that the two paths do not share. A clash
    could only slow an assignment down: its gap is measured on the links themselves.
    """

    def __init__(self, routes: Routes, key: np.ndarray, link_count: int) -> None:
        self.routes, self.key, self.link_count = routes, key, link_count
        self.pair = routes.pair
        self.start = np.concatenate([[0], np.cumsum(routes.length)])

    @staticmethod
    def empty(link_count: int) -> "PathSet":
        return PathSet(join([]), np.zeros(0, np.int64), link_count)

    def __len__(self) -> int:
        return len(self.pair)

    @functools.cached_property
    def incidence(self) -> sparse.csr_array:
        """Paths by links. Each row lists its links in the order of travel."""
        links = self.routes.links
        start = self.start.astype(np.int32 if len(links) < 2**31 else np.int64)
        return sparse.csr_array((np.ones(len(links)), links, start), (len(self), self.link_count))

    @functools.cached_property
    def first(self) -> np.ndarray:
        """The position of each pair's first path."""
        return np.flatnonzero(np.diff(self.pair, prepend=-1))

    def links(self, index: int) -> np.ndarray:
        return self.routes.links[self.start[index] : self.start[index + 1]].copy()

    def take(self, rows: np.ndarray) -> "PathSet":
        return PathSet(self.routes.take(rows), self.key[rows], self.link_count)

    def renew(
        self, share: np.ndarray, keep: np.ndarray, new: Routes
    ) -> tuple["PathSet", np.ndarray]:
        """Return the kept and the new paths, and the shares of both, which are 0 for the new."""
        running = np.concatenate([[0], np.cumsum(_link_keys(self.link_count)[new.links])])
        end = np.cumsum(new.length)
        key = np.concatenate([self.key, running[end] - running[end - new.length]])
        both = PathSet(join([self.routes, new]), key, self.link_count)

        rows = np.concatenate([np.flatnonzero(keep), np.arange(len(self), len(both))])
        rows = rows[np.lexsort((key[rows], both.pair[rows]))]
        distinct = (np.diff(both.pair[rows], prepend=-1) != 0) | (
            np.diff(key[rows], prepend=0) != 0
        )
        rows = rows[distinct]  # the sort is stable, so an old path wins over its new twin
        old = rows < len(self)
        renewed = np.zeros((len(share), len(rows)))
        renewed[:, old] = share[:, rows[old]]
        return both.take(rows), renewed
