"""Proofs that a problem has no solution, read from the direction in which iterates drift.

Both need only projections, so they hold for every set.
"""

import jax.numpy as jnp
from jax import Array

from jaxvi._engine.stopping import Measure, Sizes
from jaxvi._jax.arrays import epsilon, inner, largest, positive_or
from jaxvi._linalg.operators import Scaled
from jaxvi.solvers.system import System

_FAR = 1e3


def _accuracy(x: Array) -> float:
    """The relative change in the matrices under which a certificate is exact."""
    return epsilon(x) ** 0.6


def infeasibility(
    system: System, sizes: Sizes, x: Array, seen: Measure, drift: Array
) -> tuple[Array, Array]:
    """Test whether weights w from the multipliers' drift have wᵀ(Cx' - d) < 0 on all of X."""
    weights = system.project_dual(drift)
    weights = weights / positive_or(largest(weights * sizes.rows), 1)
    direction = system.C.T @ weights
    size = 1 + largest(x)
    reach = 10 * size / _accuracy(x)
    # The direction splits into a normal of X at `support` and a leak, along which X goes on.
    support = system.project(x + reach * direction)
    leak = (support - x) / reach
    gap = inner(weights, system.d) - inner(direction - leak, support)
    margin = inner(jnp.abs(weights), seen.row_limit) + _FAR * size * jnp.sum(jnp.abs(leak))
    if not system.is_polyhedral:
        margin += epsilon(x) * reach * largest(direction) ** 2
    columns = Scaled(1 / sizes.rows, system.C, jnp.ones_like(x)).T.row_norms()
    columns = system.apply(system.domain.pool, columns)
    return (gap > margin) & jnp.all(jnp.abs(leak) <= _accuracy(x) * columns), weights


def endless_ray(
    system: System, sizes: Sizes, x: Array, seen: Measure, drift: Array, dual_drift: Array
) -> tuple[Array, Array]:
    """Test whether x can follow its drift for ever, with f pushing it on all the way."""
    eps, length = epsilon(x), positive_or(largest(drift), 1)
    horizon = (1 + largest(x)) / eps**2
    ray = (system.project(x + horizon * (drift / length)) - x) / horizon
    change = system.C @ ray
    leaves = jnp.where(system.is_equality, jnp.abs(change), -change) > _accuracy(x) * sizes.rows
    reach = jnp.maximum(_FAR * largest(x), eps**-0.75)
    far = system.project(x + reach * ray)
    f_far = system.f(far)
    pushes = jnp.maximum(inner(ray, f_far), inner(ray, seen.f)) < -(eps**0.5) * largest(seen.f)
    # Whatever f gains along the ray must be held by constraints, or the path would turn later.
    held = jnp.where(seen.slack <= seen.row_limit, system.project_dual(dual_drift) / length, 0)
    gain = (f_far - seen.f - reach * (system.C.T @ held)) / positive_or(seen.slope, seen.f_size)
    straight = largest(far - system.project(far - gain)) <= eps**0.5 * reach
    return (largest(ray) > 0.5) & ~jnp.any(leaves) & pushes & straight, ray
