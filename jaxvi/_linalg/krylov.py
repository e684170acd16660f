"""GMRES and conjugate gradients, for one item.

These are written here because the libraries' GMRES takes no preconditioner that is itself an
iteration, and JAX's does not report whether it converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvi._jax.arrays import dot, inner, norm, positive_or
from jaxvi._jax.types import VectorMap
from jaxvi._linalg.precision import Precision

Preconditioner = Callable[[Array], tuple[Array, Array]]
"""Returns its answer, and the inner steps that it took."""

_BASIS_ENTRIES = 1_500_000
_INNER_STEPS_A_PRODUCT = 50  # What one GMRES step counts for, against a budget of work.


class _Arnoldi(NamedTuple):
    """A growing Krylov basis, with the QR factors of its Hessenberg matrix.

    `directions` holds the preconditioned basis vectors, which flexible GMRES has to keep.
    """

    columns: Array
    budget: Array
    basis: Array
    directions: Array
    triangle: Array
    rotation: Array


def gmres(
    product: VectorMap, precondition: Preconditioner, b: Array, rtol: float, products: int
) -> tuple[Array, Array]:
    """Restarted flexible GMRES. Returns x and its true residual, relative to b.

    It stops after the work of `products` steps, that of the preconditioner included.
    """
    length = min(b.size, max(12, min(200, _BASIS_ENTRIES // b.size)))
    scale = positive_or(jnp.max(jnp.abs(b)), 1)
    b = b / scale
    size = positive_or(norm(b), 1)

    def restart(carry: tuple) -> tuple:
        budget, x, residual, _ = carry
        change, budget = _cycle(product, precondition, residual, rtol * size, length, budget)
        trial = x + change
        left = b - product(trial)
        gains = norm(left) < norm(residual)
        # A cycle that gains nothing would only repeat itself.
        going = norm(left) < 0.9999 * norm(residual)
        return budget, jnp.where(gains, trial, x), jnp.where(gains, left, residual), going

    def unfinished(carry: tuple) -> Array:
        budget, _, residual, going = carry
        return going & (budget > 0) & (norm(residual) > rtol * size)

    start = jnp.asarray(products * _INNER_STEPS_A_PRODUCT), jnp.zeros_like(b), b, jnp.asarray(True)
    _, x, residual, _ = jax.lax.while_loop(unfinished, restart, start)
    return scale * x, norm(residual) / size


def _cycle(
    product: VectorMap,
    precondition: Preconditioner,
    b: Array,
    target: Array,
    length: int,
    budget: Array,
) -> tuple[Array, Array]:
    """One cycle of at most `length` steps. Returns its change in x, and the budget that is left."""
    size, index = norm(b), jnp.arange(length + 1)

    def extend(state: _Arnoldi) -> _Arnoldi:
        k = state.columns
        direction, work = precondition(state.basis[k])
        w = product(direction)
        column = jnp.zeros(length + 1, b.dtype)
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            overlap = dot(state.basis, w)
            w, column = w - dot(overlap, state.basis), column + overlap
        rest = norm(w)
        column = dot(state.rotation, column)
        # A Givens rotation makes the new column triangular.
        diagonal = jnp.hypot(column[k], rest)
        cos, sin = column[k] / diagonal, rest / diagonal
        upper, lower = state.rotation[k], (index == k + 1).astype(b.dtype)
        turned = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            k + 1,
            state.budget - work - _INNER_STEPS_A_PRODUCT,
            state.basis.at[k + 1].set(w / positive_or(rest, 1)),
            state.directions.at[k].set(direction),
            state.triangle.at[:, k].set(column.at[k].set(diagonal)[:length]),
            jax.lax.dynamic_update_slice_in_dim(state.rotation, turned, k, 0),
        )

    def unfinished(state: _Arnoldi) -> Array:
        left = size * jnp.abs(state.rotation[state.columns, 0])
        return (state.columns < length) & (state.budget > 0) & (left > target)

    basis = jnp.zeros((length + 1, b.size), b.dtype)
    eye = jnp.eye(length + 1, dtype=b.dtype)
    state = _Arnoldi(jnp.asarray(0), budget, basis.at[0].set(b / size), basis[1:], eye[1:, 1:], eye)
    state = jax.lax.while_loop(unfinished, extend, state)
    image = jnp.where(index < state.columns, size * state.rotation[:, 0], 0)[:length]
    return dot(solve_triangular(state.triangle, image), state.directions), state.budget


def conjugate_gradients(
    product: VectorMap, diagonal: Array, b: Array, rtol: float, steps: int
) -> tuple[Array, Array]:
    """Conjugate gradients with a diagonal preconditioner. Returns x and the steps taken."""
    start = b / diagonal
    target = max(rtol, Precision.of(b).eps) ** 2 * inner(b, start)

    def step(carry: tuple) -> tuple:
        count, x, residual, direction, size = carry
        image = product(direction)
        length = size / positive_or(inner(direction, image), jnp.inf)
        residual = residual - length * image
        new_size = inner(residual, residual / diagonal)
        turned = residual / diagonal + new_size / size * direction
        return count + 1, x + length * direction, residual, turned, new_size

    carry = jnp.asarray(0), jnp.zeros_like(b), b, start, inner(b, start)
    count, x, *_ = jax.lax.while_loop(lambda c: (c[0] < steps) & (c[4] > target), step, carry)
    return x, count
