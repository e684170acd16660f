"""Scalar functions whose values and derivatives stay accurate at the edges."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike

from jaxvi._jax.types import PyTree
from jaxvi.sets.points import float_dtype

MAX_NEWTON_STEPS = 100


def smoothing_like(mu: ArrayLike, x: PyTree) -> jax.Array:
    """Return mu in the dtype of x, and positive even if it has underflowed."""
    dtype = float_dtype(x)
    return jnp.maximum(jnp.asarray(mu, dtype), jnp.finfo(dtype).tiny)


def smooth_abs(t: jax.Array, mu: jax.Array) -> jax.Array:
    """Return sqrt(t² + 4 mu)."""
    return jnp.sqrt(t * t + 4 * mu)


def smooth_tail(t: jax.Array, mu: jax.Array) -> jax.Array:
    """Return `smooth_max(-t, mu)` for t >= 0, which may be infinite."""
    far = jnp.isinf(t)
    t = jnp.where(far, 1, t)
    return jnp.where(far, 0, 2 * mu / (smooth_abs(t, mu) + t))


def smooth_max(t: jax.Array, mu: jax.Array) -> jax.Array:
    """Return (t + sqrt(t² + 4 mu)) / 2, the smoothed max(t, 0), without cancellation."""
    positive = t > 0
    return jnp.where(positive, t, 0) + smooth_tail(jnp.where(positive, t, -t), mu)


def polar(v: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the length and direction of a vector; at 0, these and their derivatives are 0."""
    largest = lax.stop_gradient(jnp.max(jnp.abs(v), initial=0))
    zero = largest == 0
    # Scaling keeps the squares from overflowing or underflowing.
    scaled = jnp.where(zero, 0, v / jnp.where(zero, 1, largest))
    length = jnp.sqrt(jnp.where(zero, 1, jnp.sum(scaled * scaled)))
    return largest * length, scaled / length


def falling_root(excess: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    """Solve excess(t) = 0 entry by entry, differentiably in whatever `excess` closes over.

    Each entry is convex and decreasing, and `start` lies left of its root, so Newton's steps
    rise to the root without a safeguard.
    """
    return lax.custom_root(
        excess,
        lax.stop_gradient(start),
        _newton_from_left,
        lambda slope, value: value / slope(jnp.ones_like(value)),
    )


def _newton_from_left(excess: Callable[[jax.Array], jax.Array], start: jax.Array) -> jax.Array:
    State = tuple[jax.Array, jax.Array, int]

    def step(state: State) -> State:
        t, rising, count = state
        value, slope = jax.jvp(excess, (t,), (jnp.ones_like(t),))
        new = t - value / slope
        return jnp.where(rising, new, t), rising & (new > t), count + 1

    def unfinished(state: State) -> jax.Array:
        return jnp.any(state[1]) & (state[2] < MAX_NEWTON_STEPS)

    return lax.while_loop(unfinished, step, (start, jnp.ones(start.shape, bool), 0))[0]
