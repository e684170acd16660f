"""The one derivative rule: differentiate the optimality condition at the solution.

A solution u = (x, y, z) satisfies R(u, θ) = u - P_U(u - F(u)) = 0, so its tangent solves
∂ᵤR du = -∂_θR dθ. That solve is transposable and differentiable, which gives every mode and order.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.inputs import Checked, Rows
from jaxvi.linear import dense
from jaxvi.linear.kkt import KKT, Slope, jacobian
from jaxvi.linear.krylov import gmres
from jaxvi.numerics import epsilon, maxima
from jaxvi.scaling import equilibrate, unscaled
from jaxvi.sets import NonNegative
from jaxvi.sparse import SparseMatrix
from jaxvi.system import System

Map = Callable[[Array], Array]

_REFINEMENTS = 30
_PRODUCTS = 20_000


@eqx.filter_custom_jvp
def attach(problem: Checked, u: Array, converged: Array, smoothing: Array | None) -> Array:
    """Return the solution u of a problem, with its dependence on the problem's data."""
    return u


@attach.def_jvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    problem, _, converged, smoothing = primals
    u = attach(*primals)
    if not jax.tree.leaves(tangents[0]):
        return u, jnp.zeros_like(u)
    return u, _tangent(problem, tangents[0], u, converged, smoothing)


@eqx.filter_jit
def _tangent(
    problem: Checked, change: Checked, u: Array, converged: Array, smoothing: Array | None
) -> Array:
    u = jnp.where(converged, u, 0)
    frozen, point = jax.lax.stop_gradient((eqx.filter(problem, eqx.is_array), u))
    system = eqx.combine(frozen, problem).system()
    is_dense = system.size <= dense.AUTOMATIC_LIMIT
    x = point[: system.n]
    if smoothing is None:
        units = equilibrate(system, jacobian(system, x, is_dense), x, system.f(x))
    else:
        units = unscaled(system)
    scale = jnp.concatenate(units.leave(jnp.ones_like(x), jnp.ones_like(system.d)))

    def condition(problem: Checked, u: Array) -> Array:
        system = _gated(problem, converged).system().scaled(units)
        return u - _projection(system, smoothing)(u - system.F(u))

    system, point = system.scaled(units), point / scale
    slope = Slope.at(system, _projection(system, smoothing), point - system.F(point))
    # ∂ᵤR = I - P' + P'F' is the transpose of this matrix.
    kkt = KKT(system.jacobian(point[: system.n]), system.C, slope, 0.0).adjoint
    solve = functools.partial(_direct if is_dense else _iterative, kkt)

    u = u / scale
    in_data = eqx.filter_jvp(lambda problem: condition(problem, u), (problem,), (change,))[1]
    in_u = lambda v: jax.jvp(lambda u: condition(problem, _gate(converged, u)), (u,), (v,))[1]
    masked = lambda transposed, _, b: jnp.where(
        converged, solve(transposed, jnp.where(converged, b, 0)), 0
    )
    solves = functools.partial(masked, True), functools.partial(masked, False)
    tangent = jax.lax.custom_linear_solve(in_u, -in_data, *solves)
    return jnp.where(converged, scale * tangent, 0) + _poison(change, u, converged)


def _projection(system: System, smoothing: Array | None) -> Map:
    """The projection on U, or its smooth stand-in."""
    if smoothing is None:
        return system.project_pair

    def project(u: Array) -> Array:
        x, dual = system.split(u)
        x = system.apply(lambda x: system.domain.smooth_project(x, smoothing), x)
        z = NonNegative().smooth_project(dual, smoothing)
        return jnp.concatenate([x, jnp.where(system.is_equality, dual, z)])

    return project


def _direct(kkt: KKT, transposed: bool, b: Array) -> Array:
    """Solve with K or Kᵀ, from one factorisation of K under a tiny r.

    Each term of the sum removes the bias that r left in the one before. Where K is singular and b
    is out of its range, the terms tend to one null vector, which is taken out again.
    """
    eps = epsilon(b)
    shift = eps**0.75
    solve = dense.factor(kkt._replace(r=shift).dense())

    def add_term(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, total, term, *_ = carry
        new = solve(jnp.where(count == 0, b, shift * (kkt.slope @ term)), transposed)
        size, change, answer = maxima(abs(new), abs(new - term), abs(total - count * new))
        goes_on = jnp.minimum(size, change) > eps**0.55 * answer + 8 * eps * size
        return count + 1, total + new, new, change < size, goes_on | (count == 0)

    zeros, yes = jnp.zeros_like(b), jnp.asarray(True)
    start = jnp.zeros((), b.dtype), zeros, zeros, yes, yes
    unfinished = lambda carry: (carry[0] < _REFINEMENTS) & carry[-1]
    count, total, term, is_null, _ = jax.lax.while_loop(unfinished, add_term, start)
    return total - jnp.where(is_null, count * term, 0)


def _iterative(kkt: KKT, transposed: bool, b: Array) -> Array:
    """Solve with K or Kᵀ by GMRES; NaN where that does not converge."""
    if transposed:
        # Kᵀ(b + P'v) = b if v solves a system of K's own form, with F' and F'ᵀ exchanged.
        other = kkt.adjoint
        return b + kkt.slope @ _iterative(other, False, b - other.apply_derivative(b))
    x, error = gmres(kkt.__matmul__, kkt.preconditioner(1e-3), b, epsilon(b) ** 0.7, _PRODUCTS)
    return jnp.where(error <= epsilon(b) ** 0.5, x, jnp.nan)


def _gate(converged: Array, value: Array) -> Array:
    """The value, with no derivative for a failed item, not even 0 × NaN."""
    return jnp.where(converged, value, jax.lax.stop_gradient(value))


def _gated(problem: Checked, converged: Array) -> Checked:
    """Gate the problem's data. Matrices need no gate, and would lose their sharing by one."""

    def gate(node: Any) -> Any:
        if isinstance(node, Rows) and isinstance(node.matrix, Array | SparseMatrix):
            return dataclasses.replace(node, vector=jax.tree.map(gate, node.vector))
        return _gate(converged, node) if eqx.is_inexact_array(node) else node

    is_explicit = lambda node: (
        isinstance(node, Rows) and not callable(node.matrix) and node.matrix is not None
    )
    return jax.tree.map(gate, problem, is_leaf=is_explicit)


def _poison(change: Checked, u: Array, converged: Array) -> Array:
    """0 for a converged item. For a failed one NaN, unless its cotangent is zero."""
    total = sum(jnp.sum(leaf).astype(u.dtype) for leaf in jax.tree.leaves(change))
    forward = lambda _, b: jnp.where(converged, 0, jnp.full_like(b, jnp.nan))
    backward = lambda _, b: jnp.where(converged | (b == 0), 0, jnp.full_like(b, jnp.nan))
    return jax.lax.custom_linear_solve(
        lambda v: v, jnp.broadcast_to(total, u.shape), forward, backward
    )
