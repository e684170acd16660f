"""The field's usual baselines, Optax's optimisers, and the count of evaluations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

from jaxvi import Problem, Status, sets, solve, solvers
from tests.problems import PAPER_STARTS, paper

METHODS = [
    solvers.Extragradient,
    solvers.ForwardBackwardForward,
    solvers.ForwardReflected,
    solvers.GoldenRatio,
]
COUPLING = np.array([[2.0, 1], [-1, 3]])
SADDLE = np.array([0.3, -0.2, 0.5, 0.1])


def bilinear(x, scale=1.0):
    u, v = (x - SADDLE).reshape(2, 2)
    return scale * jnp.concatenate([COUPLING @ v, -COUPLING.T @ u])


@pytest.mark.parametrize("method", METHODS)
def test_a_bilinear_game_with_no_step_size_given(method):
    def play(scale):
        return solve(Problem(bilinear, sets.Box(-1, 1), args=scale), jnp.ones(4), solver=method())

    sol = jax.vmap(play)(np.array([1, 1e-3, 1e3]))
    assert sol.converged.all()
    assert_allclose(sol.x, np.tile(SADDLE, (3, 1)), atol=1e-5)
    assert set(sol.solver) == {method.__name__}


@pytest.mark.parametrize("method", METHODS)
def test_the_papers_example_with_its_row(method):
    sol = jax.vmap(lambda start: solve(paper(), start, solver=method()))(1.0 * PAPER_STARTS)
    assert sol.converged.all()
    assert_allclose(sol.x, 2, atol=1e-5)
    assert_allclose(sol.y, 2, atol=1e-4)


@pytest.mark.parametrize("method", [*METHODS, solvers.InexactADM, solvers.AcceleratedADM])
def test_evaluations_are_those_that_the_method_makes(method):
    """Driven by hand, with no stopping test, the method calls f as often as `solve` reports."""
    calls = []

    def f(x):
        jax.debug.callback(lambda: calls.append(1))
        return bilinear(x) + 0.1 * jnp.tanh(x)

    problem, solver = Problem(f, sets.Box(-1, 1)), method()
    sol = solve(problem, jnp.ones(4), solver=solver, max_steps=10, history=11)
    system, start = solvers.prepare(problem, jnp.ones(4))
    state, step = solver.init(system, start), jax.jit(solver.step)
    jax.effects_barrier()
    calls.clear()
    for _ in range(10):
        state = step(system, state)
    jax.effects_barrier()
    counts = np.asarray(sol.history.evaluations)
    assert sol.evaluations == counts[10]
    assert counts[10] - counts[0] == len(calls)


def test_a_given_step_size_is_the_formula():
    t, x = 0.1, np.array([1.0, 0, -1, 0.5])
    ahead = np.clip(x - t * bilinear(x), -1, 1)
    solver = solvers.Extragradient(step_size=t)
    problem = Problem(bilinear, sets.Box(-1, 1))
    sol = solve(problem, x, solver=solver, max_steps=1, history=2, iterates=True)
    assert_allclose(sol.history.x[1], np.clip(x - t * bilinear(ahead), -1, 1))


def test_optax_optimisers():
    game = Problem(bilinear, sets.Box(-1, 1))
    optimistic = solvers.FromOptax(optax.optimistic_gradient_descent(0.1))
    assert_allclose(solve(game, jnp.ones(4), solver=optimistic).x, SADDLE, atol=1e-5)
    circling = solve(game, jnp.ones(4), solver=solvers.FromOptax(optax.sgd(0.1)), max_steps=300)
    assert (circling.status, circling.evaluations) == (Status.MAX_STEPS, 300)

    def nearest(c):
        problem = Problem(lambda x: {"a": x["a"] - c}, sets.Box(0, 1))
        return solve(problem, {"a": jnp.zeros(2)}, solver=solvers.FromOptax(optax.adam(0.05)))

    sol = jax.vmap(nearest)(jnp.array([[0.5, 2], [-1, 0.25]]))
    assert_allclose(sol.x["a"], [[0.5, 1], [0, 0.25]], atol=1e-5)
    with pytest.raises(TypeError, match="Optax optimiser"):
        solvers.FromOptax(optax.adam)
