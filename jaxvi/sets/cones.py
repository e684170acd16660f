"""The second-order cone and the cone of positive semidefinite matrices."""

import math

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxvi._jax.types import PyTree
from jaxvi.sets.base import Set
from jaxvi.sets.numerics import polar, smooth_abs, smooth_max, smoothing_like
from jaxvi.sets.points import as_point, flatten, is_array, shapes, size


class SecondOrderCone(Set):
    """The cone |v| <= t, where x = (t, v): t is the first entry of x, flattened.

    >>> from jaxvi import sets
    >>> sets.SecondOrderCone().project([0, 0, 4]).tolist()
    [2.0, 0.0, 2.0]
    """

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x := as_point(x))
        self.bind(x)
        t, (length, direction) = flat[0], polar(flat[1:])
        surface = (t + length) / 2 * jnp.concatenate([jnp.ones(1, flat.dtype), direction])
        return restore(jnp.where(length <= -t, 0, jnp.where(length <= t, flat, surface)))

    def smooth_project(self, x: PyTree, mu: ArrayLike) -> PyTree:
        flat, restore = flatten(x := as_point(x))
        self.bind(x)
        mu = smoothing_like(mu, x)
        # The formula has fourth powers, which overflow unless x is scaled.
        scale = lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(flat)), jnp.sqrt(mu)))
        t, v, mu = flat[0] / scale, flat[1:] / scale, smoothing_like(mu / scale / scale, x)
        # This is smooth_max of the eigenvalues t ± |v|, written in |v|² to be smooth at v = 0.
        inner = smooth_max(jnp.sum(v * v) - t * t + 4 * mu, 4 * mu * t * t) / 4
        height = scale * smooth_max(t, inner)
        return restore(height * jnp.concatenate([jnp.ones(1, t.dtype), v / smooth_abs(t, inner)]))

    def bind(self, x: PyTree) -> "SecondOrderCone":
        if size(x) == 0:
            raise ValueError("SecondOrderCone: x is empty. Expected at least the entry t.")
        return self


class PSDCone(Set):
    """The symmetric matrices with no negative eigenvalue.

    x is a square matrix, or a vector of square length that holds one. The projection takes the
    symmetric part of x and sets its negative eigenvalues to 0.

    >>> from jaxvi import sets
    >>> sets.PSDCone().project([[2, 1], [-1, -3]]).tolist()
    [[2.0, 0.0], [0.0, 0.0]]
    """

    def project(self, x: PyTree) -> PyTree:
        matrix = _symmetric_part(x := as_point(x))
        return _shaped_as(x, _positive_part(matrix, jnp.zeros((), matrix.dtype)))

    def smooth_project(self, x: PyTree, mu: ArrayLike) -> PyTree:
        matrix = _symmetric_part(x := as_point(x))
        return _shaped_as(x, _positive_part(matrix, smoothing_like(mu, x)))

    def bind(self, x: PyTree) -> "PSDCone":
        _order(x)
        return self

    def tangent(self, v: PyTree) -> PyTree:
        return _shaped_as(v := as_point(v), _symmetric_part(v))


def _order(x: PyTree) -> int:
    order = math.isqrt(size(x))
    if order**2 != size(x) or (is_array(x) and x.ndim > 1 and x.shape != (order, order)):
        raise ValueError(
            f"PSDCone: x has shape {shapes(x)}. "
            "Expected a square matrix, or a vector whose length is a square."
        )
    return order


def _symmetric_part(x: PyTree) -> jax.Array:
    order = _order(x)
    matrix = flatten(x)[0].reshape(order, order)
    return (matrix + matrix.T) / 2


def _shaped_as(x: PyTree, matrix: jax.Array) -> PyTree:
    return flatten(x)[1](matrix.reshape(-1))


def _positive_part(matrix: jax.Array, mu: jax.Array) -> jax.Array:
    """Apply `smooth_max` to the eigenvalues of a symmetric matrix; mu may be 0."""
    # Eigenvectors have no derivative at repeated eigenvalues. The result is the same in any fixed
    # basis, so freeze this one: in it the matrix is diagonal, though its perturbations are not.
    frozen = lax.stop_gradient(matrix)
    values, basis = jnp.linalg.eigh(frozen, symmetrize_input=False)
    diagonal = jnp.diag(values) + _product(basis.T, matrix - frozen, basis)
    return _symmetric_part(_product(basis, _positive_part_at_diagonal(diagonal, mu), basis.T))


@jax.custom_jvp
def _positive_part_at_diagonal(matrix: jax.Array, mu: jax.Array) -> jax.Array:
    values = jnp.diag(matrix)
    return jnp.diag(jnp.where(mu == 0, jnp.maximum(values, 0), smooth_max(values, mu)))


@_positive_part_at_diagonal.defjvp
def _positive_part_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # P(P - X) = mu I gives R dP + dP R = P dX + dX P + 2 dmu I, with R = 2P - X. Stated as a
    # linear solve, this rule can be differentiated again.
    (matrix, mu), (dmatrix, dmu) = primals, tangents
    part = _positive_part_at_diagonal(matrix, mu)
    root = 2 * part - matrix
    values = lax.stop_gradient(jnp.diag(root))
    sums = values[:, None] + values[None, :]
    inverse = jnp.where(sums == 0, 0, 1 / sums)
    return part, lax.custom_linear_solve(
        lambda dpart: _anticommutator(root, dpart),
        _anticommutator(part, dmatrix) + 2 * dmu * jnp.eye(len(matrix), dtype=matrix.dtype),
        lambda _, right: inverse * right,
        symmetric=True,
    )


def _anticommutator(a: jax.Array, b: jax.Array) -> jax.Array:
    return _product(a, b) + _product(b, a)


def _product(*matrices: jax.Array) -> jax.Array:
    return jnp.linalg.multi_dot(matrices, precision=lax.Precision.HIGHEST)
