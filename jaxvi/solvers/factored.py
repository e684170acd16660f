"""The classical ADM (4)-(5) for affine f, with X split off from the linear subproblem.

This is the Douglas-Rachford splitting of (3) in the metric R = diag(r, 1/β). From a point w it
takes u = P_U(w), solves (F' + R) ũ = R (2u - w) - F(0), and moves w by a multiple of ũ - u.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import dot, epsilon, join, positive_or
from jaxvi._jax.lanes import items_last
from jaxvi._linalg import dense
from jaxvi._linalg.kkt import KKT, Slope
from jaxvi.solvers._scaling import equilibrate
from jaxvi.solvers.base import Solver
from jaxvi.solvers.system import Iterate, System, Units

_RELAXATION = 1.7
_SHORT = 64  # Up to this size, a batch steps faster with its items on the last axis.
_EASY_R = 0.6  # The best r for a well-conditioned M whose largest row has norm 1.


class Factor(NamedTuple):
    """All that depends on M, A and G alone, and so serves every item that shares them.

    A step takes w to inertia·w + (2u - w) @ matrix + offset.
    """

    units: Units
    r: Array
    metric: Array
    inertia: Array
    matrix: Array


class FactoredState(NamedTuple):
    factor: Factor
    offset: Array
    bounds: tuple[Array, Array] | None
    w: Array


class FactoredADM(Solver):
    """One factorisation, then one matrix product a step. It needs an `Affine` f.

    In a batch that shares M, A and G, the factorisation is made once and a step is one product of
    matrices. `solve` finishes the items that converge slowly by exact solves on their active sets.
    The factor is dense, so there may be at most 8192 variables and rows.

    Example:
        >>> problem = jaxvi.Problem(jaxvi.Affine(jnp.eye(2), [-1.0, 1.0]), sets.NonNegative())
        >>> [round(v, 3) for v in jaxvi.solve(problem, solver=jaxvi.FactoredADM()).x.tolist()]
        [1.0, 0.0]
    """

    stride: ClassVar[int] = 20

    def factorised(self, system: System) -> "_Factorised":
        """This solver with the factor of the system's matrices in hand."""
        return _Factorised(_factorise(system))

    def init(self, system: System, start: Iterate) -> FactoredState:
        return self.factorised(system).init(system, start)

    def step(self, system: System, state: FactoredState) -> FactoredState:
        reflected = 2 * _project(system, state) - state.w
        w = state.factor.inertia * state.w + dot(reflected, state.factor.matrix) + state.offset
        return state._replace(w=w)

    def report(self, system: System, state: FactoredState) -> Iterate:
        factor = state.factor
        u = _project(system, state)
        return Iterate(*factor.units.leave(*system.split(u)), factor.r, 1 / factor.metric[-1])


class _Factorised(FactoredADM):
    factor: Factor

    def useful_steps(self) -> Array:
        """The steps after which exact solves are cheaper: more for a large or ill-conditioned M."""
        size = self.factor.metric.size
        steps = (80 if size <= dense.TINY else max(60, size)) * jnp.clip(
            _EASY_R / self.factor.r, 1, 5
        )
        return jnp.round(steps / self.stride).astype(jnp.int32) * self.stride

    def init(self, system: System, start: Iterate) -> FactoredState:
        factor, system = self.factor, system.scaled(self.factor.units)
        u = join(*factor.units.enter(start.x, start.dual))
        constant = system.F(jnp.zeros(u.shape, u.dtype)) / factor.metric
        offset = -dot(constant, factor.matrix) - (1 - factor.inertia) * constant
        # At a solution w = u - R⁻¹F(u). Equalities have no bound to hold F back.
        w = u - jnp.where(_is_free(system), 0, system.F(u) / factor.metric)
        return FactoredState(factor, offset, system.bounds() if system.is_box else None, w)

    def _take_steps(self, system: System, state: FactoredState, count: Array) -> FactoredState:
        if state.bounds is None or system.size > _SHORT:
            return super()._take_steps(system, state, count)
        inertia, matrix = state.factor.inertia, state.factor.matrix.T
        w = _steps_on_a_box(count, state.w, inertia, matrix, state.offset, *state.bounds)
        return state._replace(w=w)


def _project(system: System, state: FactoredState) -> Array:
    """P_U(w); on a box in one pass, since it is half of a step's time."""
    if state.bounds is None:
        return system.scaled(state.factor.units).project_pair(state.w)
    return _clip(state.w, *state.bounds)


def _clip(w: Array, lower: Array, upper: Array) -> Array:
    return jnp.where(w < lower, lower, jnp.where(w > upper, upper, w))


@items_last
def _steps_on_a_box(
    count: Array, w: Array, inertia: Array, matrix: Array, offset: Array, *bounds: Array
) -> Array:
    def product(v: Array) -> Array:
        # An outer `vmap` may bring a matrix for each item.
        return dot(matrix[..., 0], v) if matrix.shape[-1] == 1 else jnp.sum(matrix * v[None], 1)

    step = lambda _, w: inertia * w + product(2 * _clip(w, *bounds) - w) + offset
    start = jnp.broadcast_to(w, jax.eval_shape(step, 0, w).shape)
    return jax.lax.fori_loop(0, count[0], step, start)


def _is_free(system: System) -> Array:
    """Which entries of u are multipliers of equalities."""
    index = jnp.arange(system.size)
    return (index >= system.n) & (index < system.n + system.equalities)


def _factorise(system: System) -> Factor:
    if not system.is_affine:
        raise TypeError("FactoredADM needs f to be a jaxvi.Affine(M, q). Use NewtonADM() instead.")
    dense.require_fit(system.size, "FactoredADM", "AcceleratedADM() or the default solver")
    # Neither q nor d may enter here, or a batch would lose its shared factor.
    origin, dtype = jnp.zeros(system.n, system.d.dtype), system.d.dtype
    system = dataclasses.replace(system, d=jnp.zeros(system.d.shape, dtype))
    units = equilibrate(system, system.jacobian(origin), origin, origin)
    system = system.scaled(units)
    M = system.jacobian(origin)
    r = _typical_slope(M.dense())
    rows = jnp.where(system.is_equality, epsilon(r) ** 0.3, 1) / r
    metric = join(jnp.full(system.n, r), rows)
    matrix = KKT(M, system.C, Slope(origin + 1, jnp.ones(rows.shape, dtype)), 0.0).dense()
    if system.size <= dense.TINY:
        resolvent = metric[:, None] * dense.invert(matrix + jnp.diag(metric)).T
    else:
        resolvent = dense.factor(matrix + jnp.diag(metric))(jnp.diag(metric), False).T
    half = 0.5 * jnp.where(_is_free(system), 1, jnp.full_like(metric, _RELAXATION))
    return Factor(units, r, metric, 1 - half, 2 * resolvent * half[None, :] - jnp.diag(half))


def _typical_slope(M: Array) -> Array:
    """Twice the geometric mean of M's singular values, since bounds cut off the smallest ones.

    For a tiny M a constant does as well, and costs nothing.
    """
    if len(M) <= dense.TINY:
        return jnp.full((), _EASY_R, M.dtype)
    pivots = jnp.diagonal(dense.lu(M + 0.01 * jnp.eye(len(M), dtype=M.dtype))[0])
    return 2 * positive_or(jnp.exp(jnp.mean(jnp.log(jnp.abs(pivots)))), 1)
