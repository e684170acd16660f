"""The one derivative rule: differentiate the optimality condition at the solution.

A solution u = (x, y, z) satisfies R(u, θ) = u - P_U(u - F(u)) = 0, so its tangent solves
∂ᵤR du = -∂_θR dθ. That solve is transposable and differentiable, which gives every mode and order.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._inputs.checks import Checked
from jaxvi._jax.arrays import Tree, join
from jaxvi._jax.lanes import stand_ins
from jaxvi._linalg.kkt import KKT, Slope
from jaxvi._linalg.operators import Scaled
from jaxvi._linalg.singular import solve_singular
from jaxvi.sets import Set
from jaxvi.solvers._scaling import equilibrate, unscaled
from jaxvi.solvers.system import System, Units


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
    problem: Checked, change: Checked, solution: Array, converged: Array, smoothing: Array | None
) -> Array:
    gated = lambda problem: _gated((problem, solution), converged)
    sound, u = gated(problem)
    arrays, point = jax.lax.stop_gradient((eqx.filter(sound, eqx.is_array), u))
    frozen = eqx.combine(arrays, sound).system()
    units = _units(frozen, point) if smoothing is None else unscaled(frozen)
    scale = join(*units.leave(jnp.ones_like(units.columns), jnp.ones_like(units.rows)))
    in_units = lambda system: _smoothed(system, smoothing).scaled(units)
    u, point, frozen = u / scale, point / scale, in_units(frozen)

    condition = lambda problem, u: _condition(in_units(problem.system()), u)
    in_data = eqx.filter_jvp(lambda p: condition(gated(p)[0], u), (problem,), (change,))[1]
    in_u = lambda v: jax.jvp(functools.partial(condition, sound), (u,), (v,))[1]

    # ∂ᵤR = I - P' + P'F' is the transpose of this matrix.
    slope = Slope.at(frozen, point - frozen.F(point))
    kkt = KKT(frozen.jacobian(point[: frozen.n]), frozen.C, slope, 0.0).adjoint
    # K passes over slopes that are not finite, which is only right in rows that a bound holds.
    probe = jax.jvp(functools.partial(_condition, frozen), (point,), (jnp.ones_like(point),))[1]

    def solve(transposed: bool, _: Any, b: Array) -> Array:
        x = solve_singular(kkt, jnp.where(converged, b, 0), transposed)
        return jnp.where(converged, jnp.where(jnp.isfinite(jnp.sum(probe)), x, jnp.nan), 0)

    solves = functools.partial(solve, True), functools.partial(solve, False)
    tangent = jax.lax.custom_linear_solve(in_u, -in_data, *solves)
    return jnp.where(converged, scale * tangent, 0) + _poison(change, u, converged)


def _condition(system: System, u: Array) -> Array:
    return u - system.project_pair(u - system.F(u))


def _units(system: System, u: Array) -> Units:
    """Units for the entries that can move: a steep one on its bound must not dwarf them."""
    x = u[: system.n]
    inside = system.is_inside(x).astype(x.dtype)
    return equilibrate(system, Scaled(inside, system.jacobian(x), inside), x, system.f(x))


class _Smooth(Set):
    """A set whose projection is the smooth stand-in of another's."""

    exact: Set
    mu: Array

    def project(self, x: Any) -> Any:
        return self.exact.smooth_project(x, self.mu)


def _smoothed(system: System, mu: Array | None) -> System:
    if mu is None:
        return system
    domain, signs = _Smooth(system.domain, mu), _Smooth(system.signs, mu)
    return dataclasses.replace(system, domain=domain, signs=signs)


def _gated(tree: Tree, converged: Array) -> Tree:
    """The tree, with no derivative for a failed item, not even 0 × NaN.

    A gate on what a batch shares would give each item its own copy. So a failed item borrows the
    numbers of a converged one, from which its zero cotangent can only add zero.
    """
    arrays, static = eqx.partition(tree, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    borrowed, owned = stand_ins(converged, jax.lax.stop_gradient(leaves))
    gate = lambda is_own, own, other: (
        jnp.where(is_own, own, other) if eqx.is_inexact_array(own) else other
    )
    return eqx.combine(jax.tree.unflatten(structure, map(gate, owned, leaves, borrowed)), static)


def _poison(change: Checked, u: Array, converged: Array) -> Array:
    """0 for a converged item. For a failed one NaN, unless its cotangent is zero."""
    total = sum(jnp.sum(leaf).astype(u.dtype) for leaf in jax.tree.leaves(change))
    forward = lambda _, b: jnp.where(converged, 0, jnp.full_like(b, jnp.nan))
    backward = lambda _, b: jnp.where(converged | (b == 0), 0, jnp.full_like(b, jnp.nan))
    return jax.lax.custom_linear_solve(
        lambda v: v, jnp.broadcast_to(total, u.shape), forward, backward
    )
