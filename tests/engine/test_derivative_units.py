"""A derivative is right or NaN, however tiny an entry is and whatever the units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose

from jaxvi import Affine, Problem, sets, solve
from tests import families

COSTS = np.array([0, 0.5, 13, 6, 2, 1, 16, 18, 13, 15])


@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1), (np.float64, 2.2)])
def test_tiny_shares_are_not_on_their_bound(dtype, scale):
    def shares(costs):
        start = jnp.full(10, 0.1, dtype)
        return solve(Problem(lambda x: costs + jnp.log(x), sets.Simplex()), start).x

    rng = np.random.default_rng(0)
    costs = scale * np.stack([COSTS, *(rng.permutation(COSTS) + rng.normal(size=(15, 10)))])
    exact = scipy.special.softmax(-costs, axis=1)
    slopes = exact[:, :, None] * (exact[:, None, :] - np.eye(10))
    for mode in (jax.jacfwd, jax.jacrev):
        assert_allclose(jax.vmap(mode(shares))(costs.astype(dtype)), slopes, atol=1e-3)


def test_an_entry_beside_a_pole_is_not_on_its_bound():
    def root(w):
        return solve(Problem(lambda x: w / (1 - x) - 1, sets.Box(0, 1)), 0.0).x

    assert_allclose(jax.vmap(jax.grad(root))(np.array([1e-8, 1e-2, 1e-5, 1e-10])), -1, rtol=1e-3)


def test_a_root_at_0_where_hidden_terms_cancel():
    def root(shift, level):
        return solve(Problem(lambda x: jnp.sin(x + shift) / 3 - level), 0.1).x

    shifts = np.linspace(0.1, 1.2, 50)
    slopes = jax.vmap(jax.grad(root))(shifts, np.sin(shifts) / 3 + 1e-17)
    assert_allclose(slopes, -1, rtol=1e-5)


@pytest.mark.parametrize(
    ("dtype", "gain", "row", "smoothing"), [(np.float32, 1, 5e-4, 1e-6), (np.float64, 1e6, 1e-4, 1)]
)
def test_smoothing_does_not_lose_a_tiny_row(dtype, gain, row, smoothing):
    def first(c):
        rows = {"A": np.full(3, row, dtype), "b": dtype(row)}
        problem = Problem(lambda x: gain * (x - c), sets.Box(dtype(-9), dtype(9)), **rows)
        return solve(problem, smoothing=smoothing).x[0]

    assert_allclose(
        jax.grad(first)(np.array([1, 2, -1], dtype)), [2 / 3, -1 / 3, -1 / 3], atol=2e-3
    )


def planted_with_slopes(rng, widest, n=8):
    """A regular solution, with the exact change of x for a change of q, in random units."""
    N, A, G = (rng.normal(size=(rows, n)) for rows in (n, 2, 3))
    M = N @ N.T / n + 0.5 * np.eye(n) + (N - N.T) / 4
    is_held, is_active = rng.permutation(n) < 2, rng.permutation(3) < 1
    x, z = rng.uniform(0.5, 2, n) * ~is_held, rng.uniform(0.5, 2, 3) * is_active
    force = rng.uniform(0.5, 2, n) * is_held
    q = force - M @ x - 0.3 * np.tanh(x) + A.T @ rng.normal(size=2) - G.T @ z
    C = np.vstack([A, G[is_active], np.eye(n)[is_held]])
    J = M + np.diag(0.3 / np.cosh(x) ** 2)
    kkt = np.block([[J, C.T], [C, np.zeros((len(C), len(C)))]])
    columns, gain, a, g = (widest ** rng.uniform(-1, 1, size) for size in (n, (), 2, 3))
    return {
        "M": M,
        "q": q,
        "A": a[:, None] * A * columns,
        "b": a * (A @ x),
        "G": g[:, None] * G * columns,
        "h": g * (G @ x + rng.uniform(0.5, 2, 3) * ~is_active),
        "columns": columns,
        "gain": gain,
        "slopes": -np.linalg.inv(kkt)[:n, :n],
        "x": x,
    }


@pytest.mark.parametrize(("dtype", "widest"), [(np.float32, 300), (np.float64, 1e5)])
@pytest.mark.parametrize("is_affine", [True, False])
def test_a_change_of_units_changes_no_derivative(dtype, widest, is_affine):
    def x_of(q, arrays):
        """The solution in the first units, of the problem as it is stated in the others."""
        M, columns, gain, planted = (arrays[name] for name in ("M", "columns", "gain", "x"))

        def f(v):
            x = columns * v
            return gain * columns * (M @ x + 0.3 * jnp.tanh(x) + q)

        if is_affine:
            slopes = 0.3 / jnp.cosh(planted) ** 2
            offset = q + 0.3 * jnp.tanh(planted) - slopes * planted
            matrix = gain * jnp.outer(columns, columns) * (M + jnp.diag(slopes))
            f = Affine(matrix, gain * columns * offset)
        rows = {name: arrays[name] for name in "AbGh"}
        return columns * solve(Problem(f, sets.NonNegative(), **rows)).x

    arrays = families.stacked(lambda rng: planted_with_slopes(rng, widest), 300)
    given = families.cast(arrays, dtype)
    for mode in (jax.jacfwd, jax.jacrev):
        slopes = np.asarray(jax.vmap(mode(x_of))(given["q"], given))
        errors = np.abs(slopes - arrays["slopes"]).max(axis=(1, 2))
        assert np.isnan(errors).mean() <= 0.02
        assert not np.any(errors > 0.01 * np.abs(arrays["slopes"]).max(axis=(1, 2)))


def test_link_flows_have_a_derivative_where_path_flows_are_not_unique():
    rng = np.random.default_rng(0)
    uses = 1.0 * (rng.uniform(size=(15, 120)) < 0.3)
    serves, weights = np.kron(np.eye(10), np.ones(12)), rng.normal(size=15)

    def loss(tolls):
        def costs(paths):
            return uses.T @ (1 + tolls + (uses @ paths / 3) ** 4)

        problem = Problem(costs, sets.NonNegative(), A=serves, b=1)
        return weights @ uses @ solve(problem, tol=1e-11).x

    tolls, change = 0.1 * rng.uniform(size=15), rng.normal(size=15)
    difference = (loss(tolls + 1e-6 * change) - loss(tolls - 1e-6 * change)) / 2e-6
    assert_allclose(jax.grad(loss)(tolls) @ change, difference, rtol=1e-3)
    assert_allclose(jax.jvp(loss, (tolls,), (change,))[1], difference, rtol=1e-3)


@pytest.mark.core
def test_forward_mode_through_a_whole_solution():
    def solution(c):
        return solve(Problem(lambda x: x - c, A=[1, 1], b=1))

    slopes = jax.jacfwd(solution)(jnp.array([1.0, 2]))
    assert_allclose(slopes.x, [[0.5, -0.5], [-0.5, 0.5]], atol=1e-9)
    assert_allclose(slopes.y, [[-0.5, -0.5]], atol=1e-9)


def test_products_in_a_users_reverse_rule_keep_full_precision():
    @jax.custom_vjp
    def product(M, x):
        return M @ x

    product.defvjp(
        lambda M, x: (M @ x, (M, x)), lambda kept, g: (g[:, None] @ kept[1][None], g @ kept[0])
    )

    def loss(M):
        problem = Problem(lambda x: product(M, x) + jnp.tanh(x) - 1, sets.NonNegative())
        return solve(problem, jnp.zeros(40, M.dtype)).x.sum()

    shape = jax.ShapeDtypeStruct((40, 40), np.float32)
    text = jax.export.export(jax.jit(jax.grad(loss)), platforms=["cuda"])(shape).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
