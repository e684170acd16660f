"""Matrix-free solves.

These are written here because the libraries' GMRES takes no preconditioner that is itself an
iteration, and JAX's does not report whether it converged.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxvi.numerics import dot, epsilon, inner, norm, positive_or

Map = Callable[[Array], Array]

_BASIS_ENTRIES = 1_500_000


class _Arnoldi(NamedTuple):
    count: Array
    basis: Array
    directions: Array
    triangle: Array
    rotation: Array


def gmres(
    product: Map, precondition: Map, b: Array, rtol: Array | float, products: int
) -> tuple[Array, Array]:
    """Restarted flexible GMRES. Returns x and its true residual, relative to b."""
    length = min(b.size, max(12, min(200, _BASIS_ENTRIES // b.size)))
    scale = positive_or(jnp.max(jnp.abs(b)), 1)
    b = b / scale
    size = positive_or(norm(b), 1)

    def restart(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        cycles, x, residual, _ = carry
        trial = x + _cycle(product, precondition, residual, rtol * size, length)
        left = b - product(trial)
        gains = norm(left) < norm(residual)
        going = norm(left) < 0.9999 * norm(residual)
        return cycles + 1, jnp.where(gains, trial, x), jnp.where(gains, left, residual), going

    def unfinished(carry: tuple[Array, ...]) -> Array:
        cycles, _, residual, going = carry
        return going & (cycles * length < products) & (norm(residual) > rtol * size)

    start = jnp.asarray(0), jnp.zeros_like(b), b, jnp.asarray(True)
    _, x, residual, _ = jax.lax.while_loop(unfinished, restart, start)
    return scale * x, norm(residual) / size


def _cycle(product: Map, precondition: Map, b: Array, target: Array, length: int) -> Array:
    size, index = norm(b), jnp.arange(length + 1)

    def extend(state: _Arnoldi) -> _Arnoldi:
        k = state.count
        direction = precondition(state.basis[k])
        w = product(direction)
        column = jnp.zeros(length + 1, b.dtype)
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            overlap = dot(state.basis, w)
            w, column = w - dot(overlap, state.basis), column + overlap
        rest = norm(w)
        column = dot(state.rotation, column)
        diagonal = jnp.hypot(column[k], rest)
        cos, sin = column[k] / diagonal, rest / diagonal
        upper, lower = state.rotation[k], (index == k + 1).astype(b.dtype)
        turned = jnp.stack([cos * upper + sin * lower, cos * lower - sin * upper])
        return _Arnoldi(
            k + 1,
            state.basis.at[k + 1].set(w / positive_or(rest, 1)),
            state.directions.at[k].set(direction),
            state.triangle.at[:, k].set(column.at[k].set(diagonal)[:length]),
            jax.lax.dynamic_update_slice_in_dim(state.rotation, turned, k, 0),
        )

    def unfinished(state: _Arnoldi) -> Array:
        return (state.count < length) & (size * jnp.abs(state.rotation[state.count, 0]) > target)

    basis = jnp.zeros((length + 1, b.size), b.dtype)
    eye = jnp.eye(length + 1, dtype=b.dtype)
    state = _Arnoldi(jnp.asarray(0), basis.at[0].set(b / size), basis[1:], eye[1:, 1:], eye)
    state = jax.lax.while_loop(unfinished, extend, state)
    image = jnp.where(index < state.count, size * state.rotation[:, 0], 0)[:length]
    return dot(solve_triangular(state.triangle, image), state.directions)


def conjugate_gradients(product: Map, diagonal: Array, b: Array, rtol: float, steps: int) -> Array:
    """Conjugate gradients with a diagonal preconditioner, for a positive definite matrix."""
    start = b / diagonal
    target = max(rtol, epsilon(b)) ** 2 * inner(b, start)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, x, residual, direction, size = carry
        image = product(direction)
        length = size / positive_or(inner(direction, image), jnp.inf)
        residual = residual - length * image
        new_size = inner(residual, residual / diagonal)
        turned = residual / diagonal + new_size / size * direction
        return count + 1, x + length * direction, residual, turned, new_size

    carry = jnp.asarray(0), jnp.zeros_like(b), b, start, inner(b, start)
    return jax.lax.while_loop(lambda c: (c[0] < steps) & (c[4] > target), step, carry)[1]
