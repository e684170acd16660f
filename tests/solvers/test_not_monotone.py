"""Models that are not monotone, and starts far out: the default plan must do what Newton does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvi import Problem, solve
from tests import complementarity, families
from tests.complementarity import MODELS, small_economy


@pytest.mark.core
def test_a_small_economy():
    sol = solve(Problem(small_economy), [1.0, 4, 1, 8])
    assert sol.converged
    assert_allclose(sol.x, [0.420448, 8, 0.660689, 11.14532], atol=1e-5)


def test_economies_that_plain_newton_steps_solve():
    def draw(rng):
        start = np.array([1.0, 4, 1, 8]) * 3 ** rng.uniform(-1, 1, 4)
        settings = np.array([8.0, 4, 0.8]) * np.array([2, 2, 1.2]) ** rng.uniform(-1, 1, 3)
        return {"start": start, "settings": settings}

    def f(x, settings):
        return small_economy(x, *settings)

    def newton(x, settings):
        def step(_, x):
            return x - jnp.linalg.solve(jax.jacfwd(f)(x, settings), f(x, settings))

        return jnp.abs(f(jax.lax.fori_loop(0, 12, step, x), settings)).max() < 1e-8

    start, settings = families.stacked(draw, 400).values()
    is_easy = np.asarray(jax.vmap(newton)(start, settings))
    sol = jax.vmap(lambda x, settings: solve(Problem(f, args=settings), x))(start, settings)
    assert 0.2 < is_easy.mean() < 1
    assert sol.converged[is_easy].all()
    assert sol.converged[~is_easy].mean() > 0.5
    assert np.abs(jax.vmap(f)(sol.x, settings)[sol.converged]).max() < 1.1e-6


def test_starts_far_out_on_an_exponential():
    starts = np.array([80.0, 20, 300, -40, -300])
    sol = jax.vmap(lambda start: solve(Problem(lambda x: jnp.exp(x) - 2), start))(starts)
    assert sol.converged.all()
    assert_allclose(sol.x, np.log(2), atol=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_classic_models_from_several_starts(name):
    model = MODELS[name]
    sol = jax.vmap(lambda start: solve(model.problem(), start))(model.starts(20, spread=3))
    assert sol.converged[0]
    assert sol.converged.mean() >= 0.9
    assert max(map(model.error, np.asarray(sol.x)[sol.converged])) < 1e-5


@pytest.mark.parametrize("goods", [3, 10, 40])
def test_exchange_economies_on_a_simplex_of_prices(goods):
    economies = families.stacked(lambda rng: complementarity.exchange_economy(rng, goods), 20)
    sol = jax.vmap(lambda economy: solve(complementarity.exchange_problem(economy)))(economies)
    assert sol.converged.all()
    assert_allclose(sol.x.sum(axis=1), 1)
    assert np.abs(jax.vmap(complementarity.excess_supply)(sol.x, economies)).max() < 1e-5
