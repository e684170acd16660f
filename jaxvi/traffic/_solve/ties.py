"""Unused paths that a derivative must know of.

Path flows are not unique. Two bottlenecks in a row, each of two equal links, are in equilibrium
with half the trips on (left, left) and half on (right, right). A toll on the first left link then
moves trips to (right, left), which is as cheap but which no search had a reason to find.
"""

import numpy as np
from scipy.sparse.linalg import lsqr

from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.pathset import PathSet
from jaxvi.traffic._paths.pieces import Routes
from jaxvi.traffic._solve.model import Parameters
from jaxvi.traffic._solve.rounds import Outcome
from jaxvi.traffic._solve.start import Routing

# Paths are tied if their costs differ by so many times the gap, kept within these two bounds.
_GAPS_IN_A_TIE, _CLOSEST, _LOOSEST = 30, 1e-9, 1e-5
_CLEAR_GAIN = 1e-3  # of the nudge; what is less may be rounding


def with_tied_paths(outcome: Outcome, parameters: Parameters) -> Routing:
    """Add shortest paths, with a share of 0, until they span all shifts of flow between ties.

    Link costs are nudged at random, but so that the known paths of each pair stay tied. A path
    that then wins offers a shift that the known ones do not.
    """
    travellers, paths, share, delay = outcome.routing
    time, _ = parameters.times.perceived_with_slope(outcome.flow)
    # Flow cannot shift both ways on an empty link. Between links in use, an empty turn is just
    # what the paths above lack.
    is_turn = np.arange(len(time)) >= len(travellers.networks[0].tail)
    cost = np.where((outcome.flow > 0) | is_turn, time + delay + parameters.charge, np.inf)
    least, _ = travellers.search(cost, -np.inf)
    tie = np.clip(_GAPS_IN_A_TIE * outcome.gap, _CLOSEST, _LOOSEST)
    bound = np.where(parameters.demand > 0, least, 0)
    bound = np.where(parameters.demand > 0, bound - _CLEAR_GAIN * tie * np.abs(bound), -np.inf)
    random = np.random.default_rng(0)
    for _ in range(len(time)):  # each pass adds a dimension
        nudge = tie * _neutral_nudge(paths, travellers.pair_class, np.abs(time), random)
        shift = paths.incidence.along(nudge)[paths.first]
        found = [travellers.search(cost + s * nudge, bound + s * shift)[1] for s in (1, -1)]
        known = len(paths)
        paths, (share,) = paths.renew(share[None], np.ones(known, bool), Routes.join(found))
        if len(paths) == known:
            break
    return Routing(travellers, paths, share, delay)


def _neutral_nudge(
    paths: PathSet, pair_class: np.ndarray, scale: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return random link costs, each of about its `scale`, that add to 0 along every detour."""
    noise = random.uniform(-1, 1, len(scale))
    detours = Choices(paths, pair_class).detours.multiplied_out()
    if detours.nnz:
        scaled = detours.multiply(scale[None]).tocsr()
        noise -= lsqr(scaled, scaled @ noise, atol=1e-12, btol=1e-12, iter_lim=10 * len(scale))[0]
    return scale * noise
