"""A status claims nothing that is false: no failure of a solvable problem passes for a proof."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxvi
from jaxvi import Affine, Problem, Status, models, sets, solve
from tests import families
from tests.problems import POSITIVE, affine

PROOFS = [Status.INFEASIBLE, Status.NO_SOLUTION]


def nearest_in_disc(c):
    """The optimality conditions of min ‖u - c‖² on the unit disc, with the multiplier last."""

    def f(v):
        u, multiplier = v[:2], v[2]
        return jnp.append(u - c + 2 * multiplier * u, 1 - u @ u)

    domain = sets.Box(np.array([-1, -1, 0]), np.array([1, 1, np.inf]))
    return solve(Problem(f, domain), jnp.zeros(3, c.dtype))


@pytest.mark.parametrize("spread", [3, 20, 300])
def test_optimality_conditions_written_by_hand(spread):
    c = np.random.default_rng(spread).normal(scale=spread, size=(1000, 2))
    c[0] = -19, -1.1
    sol = jaxvi.batch(nearest_in_disc)(c)
    assert sol.converged.all()
    lengths = np.linalg.norm(c, axis=1, keepdims=True)
    # Where the circle touches the box, a residual of 1e-6 leaves x free by its square root.
    errors = np.abs(sol.x[:, :2] - c / np.maximum(lengths, 1)).max(axis=1)
    assert np.all(errors < np.where(np.abs(c / lengths).min(axis=1) < 1e-2, 1e-3, 1e-5))


def test_a_ray_along_which_a_nonlinear_f_turns_round():
    sol = solve(models.ncp(lambda x: jnp.array([x[1] - 12, x[0] * x[1] - 6])), [1.0, 6.0])
    assert sol.converged
    assert_allclose(sol.x, [0.5, 12], atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_chain_of_ratios_is_bounded_however_long(dtype):
    def longest(ratio):
        G = jnp.eye(4, dtype=dtype) - ratio * jnp.eye(4, k=1, dtype=dtype)
        h, c = np.eye(4, dtype=dtype)[3], -np.eye(4, dtype=dtype)[0]
        return solve(models.lp(c, G, h, lb=dtype(0)))

    ratios = np.array([100, 3, 10, 30, 300, 1000], dtype)
    sol = jax.vmap(longest)(ratios)
    assert not np.isin(sol.status, PROOFS).any()
    assert sol.converged[:3].all() if dtype == np.float64 else sol.converged[1:3].all()
    exact = ratios[:, None].astype(float) ** np.arange(3, -1, -1)
    assert_allclose(sol.x[sol.converged], exact[sol.converged], rtol=1e-3)


@pytest.mark.core
def test_a_large_variable_does_not_excuse_a_small_one():
    def shifted(small):
        return Problem(lambda x: x - np.array([1e6, small], np.float32))

    sol = solve(shifted(0.9), solve(shifted(0.2), np.zeros(2, np.float32)))
    assert sol.converged
    assert_allclose(sol.x, [1e6, 0.9], rtol=1e-6, atol=5e-5)


def planted_curved(rng, n=6):
    """f = Mx + q + a sine and a product of entries, seldom monotone, with a solution in x >= 0."""
    x = rng.uniform(0, 5, n) * (rng.uniform(size=n) < 0.6)
    arrays = {"M": rng.normal(size=(n, n)) * rng.integers(0, 2), "wave": rng.normal(size=n)}
    arrays |= {"pairs": rng.normal(size=n) * rng.integers(0, 2), "G": rng.normal(size=(2, n))}
    force = rng.uniform(size=n) * (x == 0)
    arrays["q"] = force - np.asarray(curved(x, arrays | {"q": 0}))
    return arrays | {"h": arrays["G"] @ x + rng.uniform(size=2) * rng.integers(0, 2, 2)}


def curved(x, arrays):
    bends = arrays["wave"] * jnp.sin(x) + arrays["pairs"] * x * x[::-1]
    return arrays["M"] @ x + bends + arrays["q"]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solvable_nonlinear_problems_are_never_refuted(dtype):
    def run(arrays):
        problem = Problem(curved, POSITIVE, G=arrays["G"], h=arrays["h"], args=arrays)
        return solve(problem, jnp.zeros(6, dtype), max_steps=500)

    arrays = families.cast(families.stacked(planted_curved, 200), dtype)
    sol = jax.vmap(run)(arrays)
    assert not np.isin(sol.status, PROOFS).any()
    assert sol.converged.mean() > 0.8
    x, z = (np.asarray(v, float)[sol.converged] for v in (sol.x, sol.z))
    solved = jax.tree.map(lambda v: v[sol.converged].astype(float), arrays)
    force = jax.vmap(curved)(x, solved) + np.einsum("kij,ki->kj", solved["G"], z)
    sizes = 1 + np.abs(x).max(axis=1, keepdims=True) ** 2 + np.abs(z).max(axis=1, keepdims=True)
    assert np.max(np.abs(np.minimum(x, force)) / sizes) < (1e-6 if dtype == np.float64 else 6e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_solvable_affine_problems_are_never_refuted(dtype):
    """Half of them are not monotone. The data are small integers, and so exact in either dtype."""

    def draw(rng, n=8):
        N, A, G = (rng.integers(-3, 4, (rows, n)) for rows in (n, 2, 3))
        M = N * (rng.uniform(size=N.shape) < 0.3) if rng.integers(2) else N[:2].T @ N[:2]
        x = rng.integers(0, 3, n) * 4 ** rng.integers(0, 5, n)
        z = rng.integers(0, 3, 3)
        q = rng.integers(0, 3, n) * (x == 0) - M @ x + A.T @ rng.integers(-3, 4, 2) - G.T @ z
        h = G @ x + rng.integers(0, 2, 3) * (z == 0)
        return {"M": M, "q": q, "A": A, "b": A @ x, "G": G, "h": h}

    arrays = families.cast(families.stacked(draw, 400), dtype)
    sol = jax.vmap(lambda a: solve(affine(**a), max_steps=500))(arrays)
    assert not np.isin(sol.status, PROOFS).any()
    assert sol.converged.mean() > 0.6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("bend", [0, 0.1])
def test_a_vast_neighbour_leaves_the_accuracy_as_it_was(dtype, bend):
    """The second half of x is a problem of its own, whose solution is 1e8 times as large."""

    def draw(rng, n=5):
        halves = []
        for size in (1, 1e8):
            N, x = rng.normal(size=(n, n)), size * rng.uniform(size=n) * (rng.uniform(size=n) < 0.7)
            M = N @ N.T / n + np.eye(n) + (N - N.T) / 2
            q = size * rng.uniform(size=n) * (x == 0) - M @ x - bend * np.tanh(x)
            halves.append((M, q, x))
        return dict(zip("Mqx", map(np.stack, zip(*halves, strict=True)), strict=True))

    def run(M, q, start):
        def f(x):
            linear = jnp.einsum("kij,kj->ki", M, x) + q
            return linear + bend * jnp.tanh(x) if bend else linear

        return solve(Problem(f, POSITIVE), start)

    arrays = families.stacked(draw, 50)
    # The vast half starts at its solution, so that it could pass for the whole.
    starts = arrays["x"] * np.array([[0], [1]])
    M, q, starts = (v.astype(dtype) for v in (arrays["M"], arrays["q"], starts))
    for start in (starts, 0 * starts):
        sol = jax.vmap(run)(M, q, start)
        assert sol.converged.all()
        assert_allclose(sol.x[:, 0], arrays["x"][:, 0], atol=3e-6 if dtype == np.float64 else 2e-4)


def test_a_function_that_is_affine_gets_a_proof_and_any_other_none():
    assert solve(Problem(lambda x: 0 * x - 1, POSITIVE), 0.0).status == Status.NO_SOLUTION
    sol = solve(Problem(lambda x: -1 - jnp.exp(-x), POSITIVE), 0.0)
    assert sol.status in (Status.STALLED, Status.DIVERGED)
    rows = {"A": [[1, 1], [1, 1]], "b": [1, 2]}
    assert solve(Problem(jnp.tanh, **rows)).status == Status.INFEASIBLE
    assert solve(Problem(Affine(np.eye(2)), **rows)).status == Status.INFEASIBLE
