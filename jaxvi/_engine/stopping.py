"""The one stopping test. It sees only a point and the problem, never a solver's state.

A point passes if each entry of u either has no force on it, or lies on the bound against which its
force presses. Each entry is judged in its own terms:

    force allowed    = tol · min(1, its size) + rtol · its terms
    distance allowed = tol + rtol · |the entry|

The size is that of the entry's value and slopes, so that a tiny f or row cannot pass for solved.
The terms are the numbers that add up to the force, whose rounding no solver can remove.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._jax.arrays import (
    clip,
    finite,
    join,
    larger,
    largest,
    maxima,
    positions,
    positive_or,
    smaller,
)
from jaxvi._linalg.precision import Precision
from jaxvi.solvers.base import Allowance
from jaxvi.solvers.system import AffineMap, System

_FLAT = 1e-6  # Where f flattens out, as x³ does, its size stays at this share of its first size.
_MOST_PULL = 2  # The pull of one multiplier counts as a term up to so many times the largest f.
_USUAL_PULL = 10  # A row whose pull exceeds f by more than this is held tighter, in proportion.
_PROBES_OF_SLOPES = 2  # Too small an estimate only makes the test stricter.


class Tolerance(NamedTuple):
    absolute: Array
    relative: Array


class Norms(NamedTuple):
    """The norms of the rows of C, and of M if f is affine."""

    rows: Array
    slopes: Array | None

    @staticmethod
    def of(system: System) -> "Norms":
        slopes = system.map.M.row_norms() if isinstance(system.map, AffineMap) else None
        return Norms(positive_or(system.C.row_norms(), 1), slopes)


class Measure(NamedTuple):
    """A point as the test sees it.

    Attributes:
        merit: At most 1 if the point passes, and infinite if something in it is not finite.
        is_feasible: Whether the rows hold.
        magnitude: The largest entry of u.
        f_size: The size of each entry of f, from its value and slopes.
    """

    merit: Array
    is_feasible: Array
    magnitude: Array
    f: Array
    f_size: Array
    allowance: Allowance


def violations(system: System, u: Array, F: Array) -> Array:
    """u - P_U(u - F): that is x - P_X(x - (f - Aᵀy + Gᵀz)), then Ax - b, then min(z, h - Gx)."""
    # On a box this form is exact, where a large u would swallow a small F.
    entries = clip(F, u - system.upper, u - system.lower)
    if system.is_box:
        return entries
    x, force = u[: system.n], F[: system.n]
    return join(x - system.project(x - force), system.split(entries)[1])


def residual(system: System, u: Array) -> Array:
    """The largest violation, or NaN if one of them is."""
    return jnp.max(jnp.abs(violations(system, u, system.F(u))), axis=0)


def measure(system: System, norms: Norms, tol: Tolerance, u: Array, start_size: Array) -> Measure:
    """Test a point. `start_size` is `f_size` at the first test of the solve."""
    precision, (x, dual) = Precision.of(u), system.split(u)
    # A tolerance of 0 still has to rank points.
    tol = tol._replace(absolute=larger(tol.absolute, precision.tiny**0.25))
    pull, slack = system.C.T @ dual, system.slack(x)
    f, f_size, f_terms, linear = _expand(system, norms, tol, x, pull)
    F = join(f - pull, slack)
    plain = violations(system, u, F)

    pull_terms = jnp.sqrt(system.C.T.row_squares(dual))
    largest_size, largest_value = maxima(f_size, larger(jnp.abs(f), jnp.abs(linear)))
    # A variable with no cost of its own, as in many LPs, is judged like the problem's other costs.
    size = larger(f_size, smaller(pull_terms, largest_size))
    size = jnp.where(f_size > 0, size, positive_or(largest_size, 1))
    if not system.is_affine:
        size = larger(size, _FLAT * smaller(start_size, 1))
    # Far along a ray, or where multipliers run off along repeated rows, cancelling terms grow until
    # their rounding could hide any force. So the excuse stays well below the values that f takes.
    terms = larger(f_terms, smaller(pull_terms, _MOST_PULL * largest_value))
    most_noise = larger(tol.relative, precision.third_of_digits) * largest_value
    noise = smaller(tol.relative * terms, most_noise)
    rounding = larger(tol.relative, precision.rounding) * jnp.abs(x)
    if not system.is_box:
        # The projection mixes the entries of a block, but not one that it merely holds at 0.
        noise = jnp.where((x == 0) & (plain[: system.n] == 0), 0, noise)
        size, noise, rounding = map(system._pooled, (size, noise, rounding))

    row_terms = larger(jnp.sqrt(system.C.row_squares(x)), jnp.abs(system.d))
    # Nearly dependent rows have vast multipliers, and a slight violation of them moves x far.
    leverage = jnp.abs(dual) * norms.rows / positive_or(_USUAL_PULL * largest_size, np.inf)
    tolerance = tol.absolute * join(smaller(size, 1), smaller(norms.rows, 1) / larger(leverage, 1))
    noise = join(noise, tol.relative * row_terms)
    force = tolerance + noise
    # A multiplier counts as 0 only if its pull is too weak to matter to any variable.
    weakest = jax.lax.rsqrt(system.C.row_squares(tol.absolute / force[: system.n]))
    weakest = smaller(weakest, positive_or(largest_size, 1) / norms.rows)  # An empty row has none.
    of_dual = tol.absolute * smaller(weakest, 1) + tol.relative * jnp.abs(dual)
    allowance = Allowance(force, join(tol.absolute + rounding, of_dual), noise)

    error = _error(system, u, F, plain, allowance)
    # Far from a solution, error / (rtol · terms) saturates at 1 / rtol. Taking the terms out again
    # lets a point with a smaller residual still rank better.
    rank = smaller(jnp.where(error <= 1, error, error * (force / tolerance)), precision.huge)
    # A row is unmet if its force drives its multiplier in a direction with no bound.
    is_unmet = (jnp.abs(F) > force) & jnp.isinf(jnp.where(F < 0, system.upper, system.lower))
    is_unmet &= positions(system.size, u) >= system.n
    merit, any_unmet, magnitude = maxima(
        jnp.where(jnp.isfinite(u + F), rank, np.inf), is_unmet, jnp.abs(u)
    )
    return Measure(merit, ~any_unmet & (merit < np.inf), magnitude, f, f_size, allowance)


def _error(system: System, u: Array, F: Array, plain: Array, allowance: Allowance) -> Array:
    """Each entry's violation, with its force and its distance in units of their allowances."""
    force, distance, _ = allowance
    error = jnp.abs(clip(F / force, (u - system.upper) / distance, (u - system.lower) / distance))
    if system.is_box:
        return error
    # On any other set, the force is tested by a step that is just long enough to show beside x.
    x, n = u[: system.n], system.n
    step = x - system.project(x - (distance / force * F)[:n])
    of_x = jnp.maximum(jnp.abs(step) / distance[:n], (jnp.abs(plain) / larger(force, distance))[:n])
    return join(of_x, system.split(error)[1])


def _expand(
    system: System, norms: Norms, tol: Tolerance, x: Array, pull: Array
) -> tuple[Array, Array, Array, Array]:
    """f(x), the size of each entry, the size of its terms, and the linear term J·x."""
    if isinstance(system.map, AffineMap):
        assert norms.slopes is not None
        M, q = system.map.M, system.map.q
        linear = M @ x
        terms = larger(jnp.sqrt(M.row_squares(x)), larger(jnp.abs(q), jnp.abs(linear)))
        return linear + q, larger(norms.slopes, jnp.abs(linear + q)), terms, linear

    f = system.f(x)
    # Beside a pole, J·x is vast but excuses nothing. So J is taken one rounding error further in
    # the direction of the force, where it is large only if a root is that near.
    yielded = system.project(x - tol.relative * jnp.abs(x) * jnp.sign(f - pull))
    J = system.jacobian(yielded).explicit()
    slopes = finite(J.row_norms(_PROBES_OF_SLOPES))
    size = larger(slopes, jnp.abs(f))
    matters = tol.relative * largest(x) * slopes > 0.01 * tol.absolute * smaller(size, 1)

    def linear_terms() -> tuple[Array, Array]:
        linear = finite(J @ x)
        terms = larger(jnp.sqrt(finite(J.row_squares(x))), jnp.abs(linear))
        return jnp.where(matters, terms, 0), jnp.where(matters, linear, 0)

    terms, linear = jax.lax.cond(jnp.any(matters), linear_terms, lambda: (jnp.zeros_like(f),) * 2)
    return f, size, larger(terms, jnp.abs(f)), linear
