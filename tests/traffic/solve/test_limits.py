"""Hard capacities, against closed forms and a linear program."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from jaxvi import SolveError, Status, traffic
from tests.traffic import reference
from tests.traffic.reference import grid, two_roads


@pytest.mark.parametrize(
    ("limit", "flow", "delay"),
    [([2, np.inf], [2, 2], [3, 0]), ([3.5, 9], [3, 1], [0, 0])],
)
def test_delay_is_the_toll_that_keeps_the_limit(limit, flow, delay):
    result = traffic.assign(two_roads(), limit=limit)
    assert result.converged
    assert_allclose(result.flow, flow, atol=1e-6)
    assert_allclose(result.delay, delay, atol=1e-6)


@pytest.mark.parametrize("limit", [[0, np.inf], [1, 3], [0, 4]])
def test_limits_that_leave_no_room(limit):
    result = traffic.assign(two_roads(), limit=limit)
    assert result.converged
    assert_allclose(result.flow, [limit[0], 4 - limit[0]], atol=1e-7)


def _least_feasible_factor(network):
    """The least multiple of the capacities within which the demand can be routed."""
    number = {node: k for k, node in enumerate(set(network.tail))}
    node = np.eye(len(number))

    def ends(ids):
        return node[[number[each] for each in ids]]

    pairs, links = len(network.demand), len(network.tail)
    balance = np.kron(np.eye(pairs), (ends(network.tail) - ends(network.head)).T)
    supply = network.demand[:, None] * (ends(network.origin) - ends(network.destination))
    return linprog(
        np.r_[np.zeros(pairs * links), 1],
        A_ub=np.c_[np.tile(np.eye(links), pairs), -network.capacity],
        b_ub=np.zeros(links),
        A_eq=np.c_[balance, np.zeros(len(balance))],
        b_eq=supply.ravel(),
    ).fun


@pytest.mark.parametrize("seed", range(6))
def test_either_side_of_what_is_feasible(seed):
    network = grid(seed, b=0.15 * (seed % 3 > 0))
    least = _least_feasible_factor(network) * network.capacity
    assert traffic.assign(network, limit=0.995 * least).status == Status.INFEASIBLE
    limit = 1.005 * least
    result = traffic.assign(network, limit=limit)
    assert result.converged
    assert (result.flow <= limit).all()
    assert_allclose(result.flow[result.delay > 0], limit[result.delay > 0], rtol=1e-8)
    cost = reference.bpr(network, result.flow) + result.delay
    assert reference.relative_gap(network, result.flow, cost) <= 1e-8


def test_an_infeasible_scenario_leaves_the_others_right():
    results = traffic.assign_scenarios(two_roads(), [[4], [20], [1]], limit=[2, 3])
    assert results.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED]
    assert_allclose(results.flow[::2], [[2, 2], [1, 0]], atol=1e-6)
    with pytest.raises(SolveError, match="Scenario 1: .* no routing"):
        results.raise_for_status()
