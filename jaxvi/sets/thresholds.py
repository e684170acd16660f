"""Projection on simplices: max(x - τ, 0), with one threshold τ for each group of entries."""

import jax
import jax.numpy as jnp
from jax import lax

from jaxvi.sets.groups import Groups
from jaxvi.sets.numerics import falling_root, smooth_max


@jax.custom_jvp
def project_simplices(x: jax.Array, total: jax.Array, groups: Groups) -> jax.Array:
    """Return the nearest point that is nonnegative and whose groups sum to `total`."""
    v = _below_top(x, groups)
    gap = v - groups.spread(_threshold(v, total, groups))
    return jnp.where(gap <= 0, 0, gap)


@project_simplices.defjvp
def _project_simplices_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    # The projection is affine wherever its support is fixed, so this rule is exact to all orders.
    (x, total, groups), (dx, dtotal, _) = primals, tangents
    point = project_simplices(x, total, groups)
    support = point > 0
    # A total of 0 leaves no support; as it grows, the mass goes to the largest entries.
    receiving = support | (_below_top(lax.stop_gradient(x), groups) == 0)
    dx = jnp.where(support, dx, 0)
    share = (dtotal - groups.sum(dx)) / groups.count(receiving, x)
    return point, dx + jnp.where(receiving, groups.spread(share), 0)


def smooth_project_simplices(
    x: jax.Array, total: jax.Array, groups: Groups, mu: jax.Array
) -> jax.Array:
    """Return the minimiser of |p - x|²/2 - mu Σ log p over the simplices."""
    v = _below_top(x, groups)
    present = v != -jnp.inf
    empty = (total == 0) | (groups.sum(present.astype(x.dtype)) == 0)
    total = jnp.where(empty, 1, total)

    def point_at(threshold: jax.Array) -> jax.Array:
        return smooth_max(v - groups.spread(threshold), mu)

    def excess(threshold: jax.Array) -> jax.Array:
        return jnp.where(empty, -threshold, groups.sum(point_at(threshold)) - total)

    # Two lower bounds on τ: the top entry holds at most the total, and smooth_max is convex.
    share = total / groups.count(present, x)
    start = jnp.maximum(mu / total - total, groups.mean(v, present) + mu / share - share)
    point = point_at(falling_root(excess, start))
    return jnp.where(groups.spread(empty), 0, point)


def _below_top(x: jax.Array, groups: Groups) -> jax.Array:
    """Shift each group's largest entry to 0, so that a huge x cannot swamp the total."""
    top = groups.max(lax.stop_gradient(x))
    return x - groups.spread(jnp.where(top == -jnp.inf, 0, top))


def _threshold(v: jax.Array, total: jax.Array, groups: Groups) -> jax.Array:
    """Find τ by Michelot's iteration, which needs a few passes and no sort.

    Each pass drops the entries under τ and solves for τ on the rest. τ only rises, so the loop
    ends when no entry is dropped, or on NaN.
    """

    def step(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        threshold, _ = state
        kept = v >= groups.spread(threshold)
        kept_sum, count = groups.sum_both(jnp.where(kept, v, 0), kept.astype(v.dtype))
        new = (kept_sum - total) / jnp.maximum(count, 1)
        return jnp.maximum(new, threshold), jnp.any(new > threshold)

    return lax.while_loop(lambda state: state[1], step, (-total, jnp.asarray(True)))[0]
