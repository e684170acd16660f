"""The classical ADM (4)-(5) for affine f, with X split off from the linear subproblem.

This is the Douglas-Rachford splitting of (3) in the metric R = diag(r, 1/β). From a point w it
takes u = P_U(w), solves (F' + R) ũ = R (2u - w) - F(0), and moves w by a multiple of ũ - u.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import lu_factor

from jaxvi.linear import dense
from jaxvi.linear.kkt import KKT, Slope
from jaxvi.numerics import dot, epsilon, positive_or
from jaxvi.scaling import equilibrate
from jaxvi.solvers.base import Solver
from jaxvi.system import Iterate, System, Units

_RELAXATION = 1.8


class Factor(NamedTuple):
    """All that depends on M, A and G alone, and so serves every item that shares them."""

    units: Units
    r: Array
    metric: Array
    inverse: Array


class FactoredState(NamedTuple):
    factor: Factor
    offset: Array
    w: Array


class FactoredADM(Solver):
    """One factorisation, then one matrix product a step. It needs an `Affine` f.

    In a batch that shares M, A and G, the factorisation is made once and a step is one product of
    matrices. `solve` finishes the items that converge slowly by exact solves on their active sets.
    The factor is dense, so there may be at most 8192 variables and rows.

    Example:
        >>> problem = jaxvi.Problem(jaxvi.Affine(jnp.eye(2), [-1.0, 1.0]), sets.NonNegative())
        >>> jaxvi.solve(problem, solver=jaxvi.FactoredADM()).x.round(3).tolist()
        [1.0, 0.0]
    """

    _factor: Factor | None = eqx.field(default=None, repr=False)

    stride: ClassVar[int] = 20

    def factorised(self, system: System) -> "FactoredADM":
        """This solver with the factor of the system's matrices in hand."""
        return self if self._factor is not None else FactoredADM(_factorise(system))

    def init(self, system: System, start: Iterate) -> FactoredState:
        factor = self._factor or _factorise(system)
        system = system.scaled(factor.units)
        u = jnp.concatenate(factor.units.enter(start.x, start.dual))
        offset = -dot(system.F(jnp.zeros_like(u)), factor.inverse)
        # At a solution w = u - R⁻¹F(u). Equalities have no bound to hold F back.
        is_free = jnp.concatenate([jnp.zeros(system.n, bool), system.is_equality])
        w = u - jnp.where(is_free, 0, system.F(u) / factor.metric)
        return FactoredState(factor, offset, w)

    def step(self, system: System, state: FactoredState) -> FactoredState:
        factor, w = state.factor, state.w
        u = system.scaled(factor.units).project_pair(w)
        solved = dot(factor.metric * (2 * u - w), factor.inverse) + state.offset
        is_free = jnp.concatenate([jnp.zeros(system.n, bool), system.is_equality])
        return state._replace(w=w + jnp.where(is_free, 1, _RELAXATION) * (solved - u))

    def report(self, system: System, state: FactoredState) -> Iterate:
        factor = state.factor
        u = system.scaled(factor.units).project_pair(state.w)
        return Iterate(*factor.units.leave(*system.split(u)), factor.r, 1 / factor.metric[-1])


def _factorise(system: System) -> Factor:
    if not system.is_affine:
        raise TypeError("FactoredADM needs f to be a jaxvi.Affine(M, q). Use NewtonADM() instead.")
    dense.require_fit(system.size, "FactoredADM", "AcceleratedADM() or the default solver")
    origin = jnp.zeros(system.n, system.d.dtype)
    units = equilibrate(system, system.jacobian(origin))
    system = system.scaled(units)
    M = system.jacobian(origin)
    # The best r lies between M's extreme singular values; their geometric mean stands in for it.
    pivots = jnp.diagonal(lu_factor(M.dense() + 0.01 * jnp.eye(system.n, dtype=M.dtype))[0])
    r = positive_or(jnp.exp(jnp.mean(jnp.log(jnp.abs(pivots)))), 1)
    rows = jnp.where(system.is_equality, epsilon(r) ** 0.3, 1) / r
    metric = jnp.concatenate([jnp.full(system.n, r), rows])
    derivative = KKT(M, system.C, Slope(origin + 1, jnp.ones_like(rows)), 0.0).dense()
    return Factor(units, r, metric, jnp.linalg.inv(derivative + jnp.diag(metric)).T)
