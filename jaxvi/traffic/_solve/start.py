"""The paths and shares from which an assignment sets out."""

from typing import NamedTuple

import numpy as np

from jaxvi.traffic._paths.graph import Routes
from jaxvi.traffic._paths.pathset import PathSet
from jaxvi.traffic._solve.model import Parameters, Travellers


class Routing(NamedTuple):
    """How travellers are routed: each path's share of its pair's trips, and each link's delay."""

    travellers: Travellers
    paths: PathSet
    share: np.ndarray
    delay: np.ndarray


def first_routing(
    travellers: Travellers, parameters: Parameters, wanted: np.ndarray, earlier: Routing | None
) -> Routing:
    """Keep what still holds of an earlier routing, and give other pairs their free-flow path.

    Args:
        wanted: The pairs that have trips, and so must have a route.
    """
    links = len(parameters.limit)
    closed = parameters.times.closed[:links]
    paths, share, delay = PathSet.empty(links), np.zeros(0), np.zeros(links)
    if earlier is not None:
        paths, share = _carried_over(earlier, travellers, closed)
        delay = earlier.delay
    lacking = np.bincount(paths.pair, minlength=len(travellers)) == 0
    if lacking.any():
        time, _ = parameters.times.felt_and_slope(np.zeros((1, links)))
        cost = np.where(closed, np.inf, time + parameters.charge)
        least, found = travellers.search(cost, np.where(lacking, np.inf, -np.inf))
        travellers.refuse_stranded(np.isinf(least) & wanted)
        # Every pair needs a path; one without trips or a route gets an empty one.
        idle = np.flatnonzero(np.isinf(least))
        new = Routes(np.r_[found.pair, idle], np.r_[found.length, 0 * idle], found.links)
        paths, (share,) = paths.renew(share[None], np.ones(len(paths), bool), new)
        share[lacking[paths.pair]] = 1
    share = share / np.bincount(paths.pair, share)[paths.pair]
    return Routing(travellers, paths, share, delay)


def _carried_over(
    earlier: Routing, travellers: Travellers, closed: np.ndarray
) -> tuple[PathSet, np.ndarray]:
    """Return the earlier paths that are still open and whose pair still exists, with shares."""
    old, new = earlier.travellers.networks[0], travellers.networks[0]
    if not all(np.array_equal(getattr(old, k), getattr(new, k)) for k in ("tail", "head", "zones")):
        raise ValueError("start is the result for another network: its links or zones differ")
    paths = earlier.paths
    pair = paths.pair
    if not np.array_equal(earlier.travellers.keys, travellers.keys):
        # Of twin pairs only the first hands its paths on, or a path could be listed twice.
        _, before, now = np.intersect1d(
            earlier.travellers.keys, travellers.keys, return_indices=True
        )
        renumbered = np.full(len(earlier.travellers), -1)
        renumbered[before] = now
        pair = renumbered[pair]
    stays = travellers.gather("origin_node") == travellers.gather("destination_node")
    is_route = (paths.routes.length > 0) | np.append(stays, False)[pair]
    rows = np.flatnonzero((pair >= 0) & is_route & (paths.incidence @ closed == 0))
    rows = rows[np.argsort(pair[rows], kind="stable")]
    renamed = PathSet(paths.routes._replace(pair=pair), paths.key, paths.link_count)
    return renamed.take(rows), earlier.share[rows]
