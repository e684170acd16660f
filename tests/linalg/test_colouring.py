"""Jacobians from coloured products, against dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jaxvi._linalg import colouring as module
from jaxvi._linalg.colouring import colour
from jaxvi._linalg.compressed import jacobian_values

N = 240


def banded(x):
    return jnp.sin(x) * jnp.pad(x[1:], (0, 1)) + jnp.pad(x[:-1], (1, 0)) ** 2


def arrow(x):
    return jnp.append(x[:-1] ** 2 * x[-1], jnp.sum(x**3))


def margins(x):
    table = x.reshape(12, -1) ** 2
    return jnp.concatenate([table.sum(0), table.sum(1)])


def scattered(x):
    first, second = np.random.default_rng(0).integers(N, size=(2, 300))
    return x[first] * jnp.exp(x[second])


@pytest.mark.parametrize(
    "function, most_forward, most_reverse",
    [
        (banded, 3, 0),
        (arrow, 2, 1),
        (margins, 0, 2),
        (scattered, 5, 0),
        (lambda x: jnp.sum(x**2, keepdims=True), 0, 1),
        (lambda x: jnp.append(banded(x), jnp.stack([x @ x, x.sum()])), 3, 2),
        (lambda x: jnp.outer(x[:2], jnp.arange(1, 150)).sum(0), 2, 0),
        (lambda x: jnp.ones(3), 0, 0),
        (lambda x: x[:0], 0, 0),
    ],
)
def test_matches_the_dense_jacobian(function, most_forward, most_reverse, monkeypatch):
    monkeypatch.setattr(module, "CHUNK", 70)
    x = np.random.default_rng(1).uniform(0.5, 1, N).astype(np.float32)
    J = np.asarray(jax.jit(jax.jacfwd(function))(x))
    colouring = colour(sp.csr_array(J != 0))
    assert colouring.shape == J.shape
    assert colouring.forward <= most_forward and colouring.reverse <= most_reverse
    assert all(leaf.dtype == np.int32 for leaf in jax.tree.leaves(colouring))
    values = jax.jit(jacobian_values, static_argnums=0)(function, x, colouring)
    assert len(values) == np.count_nonzero(J)
    np.testing.assert_allclose(values, J[colouring.rows, colouring.columns], rtol=1e-5)


def test_a_dense_column_does_not_keep_long_rows_apart():
    sums = sp.kron(sp.eye_array(150), np.ones((1, 150)), format="csr")
    colouring = colour(sp.hstack([sums, np.ones((150, 1))]))
    assert (colouring.forward, colouring.reverse) == (1, 1)
    x = np.arange(150**2 + 1, dtype=np.float32)
    values = jax.jit(jacobian_values, static_argnums=0)(
        lambda x: jnp.sum(x[:-1].reshape(150, 150) ** 2, 1) + x[-1] ** 2, x, colouring
    )
    np.testing.assert_allclose(values, 2 * x[colouring.columns])


def test_gives_up_on_too_many_products():
    assert colour(sp.csr_array(np.ones((120, 120)))) is None
    # Each row is short, but every two columns meet in one.
    pairs = np.stack(np.triu_indices(120, 1), axis=1).ravel()
    assert colour(sp.coo_array((np.ones(len(pairs)), (np.arange(len(pairs)) // 2, pairs)))) is None


def test_an_infinite_slope_spoils_only_its_row():
    colouring = colour(sp.eye_array(N) + sp.eye_array(N, k=1))
    x = np.where(np.arange(N) == 7, 0, 1).astype(np.float32)
    values = jax.jit(jacobian_values, static_argnums=0)(
        lambda x: jnp.sqrt(x) + jnp.pad(x[1:], (0, 1)), x, colouring
    )
    assert set(colouring.rows[~np.isfinite(values)]) == {7}
