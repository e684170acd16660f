"""The one linear system behind Newton steps, interior steps and derivatives.

With F' = [[J, -Cᵀ], [C, 0]] and the slope P' of the projection on U, it is

    K = (F' + rI) P' + I - P'.

P' is symmetric with eigenvalues in [0, 1], so K is regular for monotone f and any r > 0.
"""

import functools
from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import dot, finite, join, noise, positive_or, split
from jaxvi._linalg import dense
from jaxvi._linalg.krylov import Preconditioner, conjugate_gradients, gmres
from jaxvi._linalg.operators import Dense, Derivative, Operator, Scaled, negative
from jaxvi.solvers.system import System

Method = Literal["elimination", "lu", "krylov"]

_SCHUR_STEPS = 5000


class Slope(NamedTuple):
    """P': a vector for the multipliers; for x a vector if X is a box, else an operator."""

    x: Array | Operator
    dual: Array

    @staticmethod
    def at(system: System, w: Array) -> "Slope":
        """The slope of the projection on U at w."""
        x, dual = system.split(w)
        of_x = Derivative(system.project, x, system.n)
        of_dual = Derivative(system.project_dual, dual, dual.size) @ jnp.ones_like(dual)
        return Slope(of_x @ jnp.ones_like(x) if system.is_box else of_x, of_dual)

    def of_x(self, v: Array) -> Array:
        return self.x @ v if isinstance(self.x, Operator) else self.x * v

    def __matmul__(self, v: Array) -> Array:
        x, dual = split(v, v.size - self.dual.size)
        return join(self.of_x(x), self.dual * dual)


class KKT(NamedTuple):
    """The matrix K of the module's docstring."""

    J: Operator
    C: Operator
    slope: Slope
    r: Array | float

    @property
    def adjoint(self) -> "KKT":
        """K with F'ᵀ in place of F'."""
        return self._replace(J=self.J.T, C=negative(self.C))

    def apply_derivative(self, v: Array) -> Array:
        """(F' + rI) v."""
        x, dual = split(v, self.J.shape[0])
        return join(finite(self.J @ x) - self.C.T @ dual, self.C @ x) + self.r * v

    def __matmul__(self, v: Array) -> Array:
        moved = self.slope @ v
        return self.apply_derivative(moved) + v - moved

    def dense(self) -> Array:
        J, C, slope = finite(self.J.dense()), self.C.dense(), self.slope
        (k, n), dtype = C.shape, C.dtype
        left = jnp.concatenate([J + self.r * jnp.eye(n, dtype=dtype), C])
        right = jnp.concatenate([-C.T, self.r * jnp.eye(k, dtype=dtype)])
        if isinstance(slope.x, Operator):
            P = slope.x.dense()
            left = dot(left, P) + jnp.pad(jnp.eye(n, dtype=dtype) - P, ((0, k), (0, 0)))
            diagonal = join(jnp.ones(n, dtype), slope.dual)
        else:
            diagonal = join(slope.x, slope.dual)
        return jnp.concatenate([left, right], 1) * diagonal[None, :] + jnp.diag(1 - diagonal)

    def solver(self, method: Method, rtol: float, products: int) -> Callable[[Array], Array]:
        """Return b -> K⁻¹b: exact, or as far as a Krylov method gets."""
        if method == "elimination":
            return functools.partial(dot, dense.invert(self.dense()))
        if method == "lu":
            return functools.partial(dense.factor(self.dense()), transposed=False)
        precondition = self.preconditioner(factorise=self.C.shape[0] <= dense.NEWTON_LIMIT)
        return lambda b: gmres(self.__matmul__, precondition, b, rtol, products)[0]

    def preconditioner(self, floor: float = 0.0, factorise: bool = False) -> Preconditioner:
        """K⁻¹ with J replaced by a diagonal, through the Schur complement of the rows.

        Near a vertex that complement stalls conjugate gradients, and it pays to `factorise` it.
        """
        C, slope, r = self.C, self.slope, self.r + floor
        # Entries that a bound holds drop out of K, and may have been scaled to any size.
        moves = (slope.of_x(noise(C.shape[1:], C.dtype)) != 0).astype(C.dtype)
        diagonal = finite(Scaled(moves, self.J, moves).row_norms()) + r
        if isinstance(slope.x, Operator):
            weights = 1 / jnp.maximum(diagonal, jnp.sum(diagonal) / positive_or(jnp.sum(moves), 1))
            root = jnp.sqrt(weights)
            respond = lambda v: root * slope.of_x(root * v)
            invert = lambda v: v - slope.of_x(v) + slope.of_x(weights * slope.of_x(v))
        else:
            inverse = 1 / (diagonal * slope.x + (1 - slope.x))
            weights = slope.x * inverse
            respond, invert = (lambda v: weights * v), (lambda v: inverse * v)
        active, own = jnp.sqrt(slope.dual), r * slope.dual + (1 - slope.dual)
        schur = lambda v: active * (C @ respond(C.T @ (active * v))) + own * v
        if own.size == 0:
            return lambda b: (invert(b), jnp.asarray(0))
        if factorise:
            direct = dense.factor(_matrix_of(schur, own))
            solve_schur = lambda b: (direct(b, False), jnp.asarray(0))
        else:
            sizes = slope.dual * C.row_squares(jnp.sqrt(weights)) + own
            solve_schur = lambda b: conjugate_gradients(schur, sizes, b, 1e-4, _SCHUR_STEPS)

        def solve(b: Array) -> tuple[Array, Array]:
            top, bottom = split(b, C.shape[1])
            dual, steps = solve_schur(active * (bottom - C @ respond(top)))
            top = top + C.T @ (active * dual)
            passive = (bottom - C @ respond(top)) / own
            rows = jnp.where(slope.dual > 0.5, dual / positive_or(active, 1), passive)
            return join(invert(top), rows), steps

        return solve


def _matrix_of(product: Callable[[Array], Array], like: Array) -> Array:
    """A symmetric map's matrix, row by row: all at once would take a long vector for each."""
    index = jnp.arange(like.size)
    return jax.lax.map(lambda k: product((index == k).astype(like.dtype)), index)


def jacobian(system: System, x: Array, is_dense: bool) -> Operator:
    """The Jacobian of f, formed if a dense solve will need it anyway."""
    J = system.jacobian(x)
    return Dense(finite(J.dense())) if is_dense and not system.is_affine else J
