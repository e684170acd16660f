"""The one stopping test. It sees only a point and the problem, never a solver's state.

A point passes if its residual is small in the user's units, and also in units in which f and each
row have size 1 near that point, so that a tiny f or row cannot pass for solved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import epsilon, finite, join, largest, maxima, noise, positive_or
from jaxvi._jax.lanes import any_item
from jaxvi.solvers.system import AffineMap, System

ROUNDING = 16
"""Rounding noise, in units of the dtype's epsilon."""

_FLAT = 1e-6  # Where f flattens out, its size is kept at this share of its size at the start.
_SPREAD = 100  # An entry of f this much smaller than the rest is held to its own size.


class Tolerance(NamedTuple):
    absolute: Array
    relative: Array


class Sizes(NamedTuple):
    """What the test needs to know of a problem's matrices."""

    rows: Array
    constrained: Array
    slopes: Array | None

    @staticmethod
    def of(system: System) -> "Sizes":
        slopes = system.map.M.row_norms() if isinstance(system.map, AffineMap) else None
        return Sizes(positive_or(system.C.row_norms(), 1), system.C.T.row_norms() > 0, slopes)


class Measure(NamedTuple):
    """A point as the test sees it. `merit` is at most 1 if the point passes."""

    merit: Array
    feasible: Array
    finite: Array
    size: Array
    f: Array
    f_size: Array
    f_noise: Array
    slope: Array
    slack: Array
    row_limit: Array


def violations(system: System, x: Array, dual: Array, f: Array) -> tuple[Array, Array]:
    """x - P_X(x - (f - Aᵀy + Gᵀz)), and Ax - b followed by min(z, h - Gx)."""
    force = f - system.C.T @ dual
    return x - system.project(x - force), _complementarity(system, dual, system.slack(x))


def largest_violation(system: System, x: Array, dual: Array) -> Array:
    """The residual: the largest of the violations, or NaN if one of them is."""
    entries = join(*violations(system, x, dual, system.f(x)))
    return jnp.where(jnp.any(jnp.isnan(entries)), jnp.nan, jnp.max(jnp.abs(entries)))


def measure(
    system: System, sizes: Sizes, tol: Tolerance, x: Array, dual: Array, start_size: Array
) -> Measure:
    """Test a point. `start_size` is `f_size` at the start of the solve."""
    f, linear_term, slopes = _expand(system, sizes, x)
    pull, slack = system.C.T @ dual, system.slack(x)
    own = jnp.maximum(jnp.abs(f), slopes)
    x_error, row_error = violations(system, x, dual, f)
    # A huge cost that only presses its entry against a bound adds no noise to the others.
    values = jnp.maximum(jnp.abs(f), jnp.abs(pull))
    values = jnp.where((x_error == 0) & (jnp.abs(f - pull) > 0.5 * values), 0, values)
    x_size, values, linear, f_size, slope = maxima(abs(x), values, abs(linear_term), own, slopes)
    own_linear = linear
    if not system.is_affine:
        # Near a pole J·x is vast, but is no term of f, and excuses no other entry.
        matters = tol.relative * linear > tol.absolute
        linear *= _linearity(system, x, f, 0.1 * x_size, f - pull, matters)
        own_linear = jnp.minimum(linear, _SPREAD * slopes * x_size)
    terms, own_terms = jnp.maximum(values, linear), jnp.maximum(values, own_linear)
    # A start at which f is vast must not lift the floor.
    floor = _FLAT * jnp.minimum(start_size, 1)
    f_size = positive_or(jnp.maximum(f_size, floor), 1)

    # A tolerance of 0 still has to rank points.
    tol = tol._replace(absolute=jnp.maximum(tol.absolute, jnp.finfo(x.dtype).tiny ** 0.5))

    is_own = ~sizes.constrained & (own > 0) & (_SPREAD * own < f_size)
    own = jnp.where(is_own, _SPREAD * own + floor, f_size)
    own = system.apply(system.domain.pool, own)
    # The force may be `limit`. It is tested by a step that is long enough to show beside x, or an x
    # that ran off would hide any force; and short enough that no distant bound cuts it off.
    limit = jnp.minimum(tol.absolute * own, tol.absolute + tol.relative * x_size)
    limit += tol.relative * terms
    move = _larger(tol.absolute + tol.relative * terms / own, ROUNDING * epsilon(x) * x_size)
    x_merit = _merit(
        f + pull + x,
        x_error * (1 / (tol.absolute + tol.relative * jnp.maximum(own_terms, x_size))),
        (x - system.project(x - move / limit * (f - pull))) / move,
    )

    rounding = tol.relative * jnp.maximum(jnp.sqrt(system.C.row_squares(x)), jnp.abs(system.d))
    balanced = _complementarity(system, dual * sizes.rows**2 / f_size, slack)
    row_merit = _merit(
        slack + dual + rounding,
        row_error / (tol.absolute + rounding),
        balanced / (tol.absolute * sizes.rows + rounding),
    )
    row_limit = tol.absolute * jnp.minimum(sizes.rows, 1) + rounding
    is_broken = ~(jnp.where(system.is_equality, jnp.abs(slack), -slack) <= row_limit)
    row_merit, any_broken, dual_size = maxima(row_merit, is_broken, jnp.abs(dual))
    merit = jnp.maximum(jnp.max(x_merit), row_merit)
    # An error as large as its terms has a merit of 1/rtol whatever its size, and shows no progress.
    rank = jnp.minimum(merit * (1 + tol.relative * values / tol.absolute), jnp.finfo(x.dtype).max)
    return Measure(
        merit=jnp.where((merit > 1) & (merit < jnp.inf), rank, merit),
        feasible=~any_broken & (merit < jnp.inf),
        finite=merit < jnp.inf,
        size=jnp.maximum(x_size, dual_size),
        f=f,
        f_size=f_size,
        f_noise=ROUNDING * epsilon(x) * terms,
        slope=slope,
        slack=slack,
        row_limit=row_limit,
    )


def _expand(system: System, sizes: Sizes, x: Array) -> tuple[Array, Array, Array]:
    """f(x), its linear term J·x, which sets its rounding noise, and the size of each row of J."""
    if isinstance(system.map, AffineMap) and sizes.slopes is not None:
        linear_term = system.map.M @ x
        return linear_term + system.map.q, linear_term, sizes.slopes
    f, derivative = jax.linearize(system.f, x)
    probe = noise(x.shape, x.dtype)
    linear_term = finite(derivative(x))
    along_probe = finite(derivative(jnp.sign(probe) * 0.5 + probe))
    along_x = linear_term / jnp.maximum(largest(x), 1)
    return f, linear_term, jnp.maximum(jnp.abs(along_probe), jnp.abs(along_x))


def _linearity(
    system: System, x: Array, f: Array, reach: Array, force: Array, matters: Array
) -> Array:
    """The share of its slope that f keeps, on average, while x yields to the force by `reach`."""

    def secant() -> Array:
        far = system.project(x - reach / positive_or(largest(force), 1) * finite(force))
        actual, linear = maxima(abs(system.f(far) - f), abs(system.jacobian(x) @ (far - x)))
        return jnp.where(matters & (actual < linear), actual / linear, 1)

    return jax.lax.cond(any_item(matters), secant, lambda: jnp.ones_like(reach))


def _complementarity(system: System, dual: Array, slack: Array) -> Array:
    return jnp.where(system.is_equality, slack, jnp.minimum(dual, slack))


def _merit(terms: Array, plain: Array, balanced: Array) -> Array:
    """The larger of two errors over their limits; infinite only where a term is not finite."""
    size = _larger(jnp.abs(plain), jnp.abs(balanced))
    most = jnp.finfo(size.dtype).max
    is_number = jnp.abs(plain) + jnp.abs(balanced) < most
    return jnp.where(jnp.isfinite(terms), jnp.where(is_number, size, most), jnp.inf)


def _larger(a: Array, b: Array) -> Array:
    """Faster than `jnp.maximum`, which has to look for NaN."""
    return jnp.where(a > b, a, b)
