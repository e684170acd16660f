"""Maps with poles and logarithms, whose slopes span many orders of magnitude."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from jaxvi import Problem, sets, solve

COSTS = np.array([10.0, 8, 6, 4, 2])
CAPACITY = np.array([1.0, 2, 3])


@pytest.mark.parametrize("margin", [1e-4, 1e-9, 1e-15])
@pytest.mark.parametrize("scale", [1e-8, 1.0])
def test_a_start_on_a_bound_beside_a_pole(margin, scale):
    problem = Problem(lambda x: scale * (COSTS - 1 / x), sets.Box(margin, np.inf))
    sol = solve(problem, jnp.zeros(5))
    assert sol.converged
    assert_allclose(sol.x, 1 / COSTS, rtol=1e-3)


@pytest.mark.parametrize(
    ("dtype", "margin"), [(np.float64, 1e-9), (np.float64, 1e-15), (np.float32, 1e-6)]
)
def test_a_feasible_start_at_a_pole_does_not_pass_for_solved(dtype, margin):
    """Three queues share 4.5 customers, which leaves each a spare capacity of 0.5."""
    capacity = CAPACITY.astype(dtype)
    problem = Problem(
        lambda x: 1 / (capacity - x), sets.Box(0, capacity - margin), A=np.ones(3), b=4.5
    )
    sol = solve(problem, np.array([1, 1.75, 1.75], dtype))
    assert sol.converged
    assert_allclose(sol.x, CAPACITY - 0.5, atol=1e-3)


def test_an_entry_at_a_pole_does_not_excuse_the_others():
    prices = np.array([1e9, 5, 5])
    problem = Problem(lambda x: 1 / (CAPACITY - x) - prices, sets.Box(0, CAPACITY))
    sol = solve(problem, np.array([1 - 1e-9, 1, 1]))
    assert not sol.converged or np.allclose(sol.x, CAPACITY - 1 / prices)


@pytest.mark.parametrize(
    "constraints",
    [{"domain": sets.Simplex()}, {"domain": sets.NonNegative(), "A": np.ones(10), "b": 1}],
    ids=["simplex", "row"],
)
def test_logit_shares_too_small_to_see(constraints):
    def shares(costs):
        return solve(Problem(lambda x: costs + jnp.log(x), **constraints), jnp.full(10, 0.1)).x

    rng = np.random.default_rng(0)
    for spread in np.repeat([30, 100, 1000], 4):
        costs = rng.uniform(0, spread, 10)
        x, slope = jax.jvp(shares, (costs,), (np.arange(10.0),))
        exact = scipy.special.softmax(-costs)
        assert_allclose(x, exact, atol=1e-5)
        assert_allclose(slope, exact * (exact @ np.arange(10) - np.arange(10)), atol=1e-4)


def test_a_start_where_f_is_flat():
    targets = np.array([2.0, 1e3, 1e-3])
    sol = solve(Problem(lambda x: jnp.exp(x) - targets), jnp.full(3, -30.0))
    assert sol.converged
    assert_allclose(sol.x, np.log(targets), atol=1e-3)
