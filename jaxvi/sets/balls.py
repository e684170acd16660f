"""Balls of the Euclidean norm and of the 1-norm."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxvi._jax.types import PyTree
from jaxvi.sets import parameters
from jaxvi.sets.base import Set
from jaxvi.sets.groups import Slices
from jaxvi.sets.numerics import falling_root, polar, smooth_abs, smooth_max, smoothing_like
from jaxvi.sets.points import as_point, flatten
from jaxvi.sets.thresholds import project_simplices


class _NormBall(Set):
    """What balls share: a centre, and the care that a radius of 0 or infinity needs."""

    radius: jax.Array
    center: PyTree

    def __init__(self, radius: Any = 1.0, center: Any = 0.0) -> None:
        name = type(self).__name__
        self.radius = parameters.store(parameters.read_nonnegative(radius, f"{name}: radius"))
        self.center = parameters.store(parameters.read(center, f"{name}: center"))

    def project(self, x: PyTree) -> PyTree:
        flat, restore = flatten(x := as_point(x))
        radius, center = self._parameters(x)
        inside = self._norm(flat - center) < radius
        surface = center + self._to_surface(flat - center, jnp.where(inside, 1, radius))
        return restore(jnp.where(inside, flat, surface))

    def smooth_project(self, x: PyTree, mu: ArrayLike) -> PyTree:
        flat, restore = flatten(x := as_point(x))
        radius, center = self._parameters(x)
        point, everything = radius == 0, radius == jnp.inf
        radius = jnp.where(point | everything, 1, radius)
        offset = self._to_interior(flat - center, radius, smoothing_like(mu, x))
        return restore(jnp.where(everything, flat, center + jnp.where(point, 0, offset)))

    def bind(self, x: PyTree) -> Set:
        self._parameters(x)
        return self

    def template(self) -> PyTree | None:
        return parameters.template_of(self.center)

    def is_valid(self) -> jax.Array:
        return jnp.all(self.radius >= 0) & parameters.holds(jnp.isfinite, self.center)

    def is_bounded(self) -> bool:
        return True

    def _parameters(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        name = type(self).__name__
        center = parameters.point_like(self.center, x, f"{name}: center")
        return parameters.scalar_like(self.radius, x, f"{name}: radius"), flatten(center)[0]

    @abc.abstractmethod
    def _norm(self, v: jax.Array) -> jax.Array:
        """Return the norm of an offset from the centre."""

    @abc.abstractmethod
    def _to_surface(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        """Project an offset that is not inside the ball."""

    @abc.abstractmethod
    def _to_interior(self, v: jax.Array, radius: jax.Array, mu: jax.Array) -> jax.Array:
        """Project an offset smoothly, for a positive and finite radius."""


class Ball(_NormBall):
    """The Euclidean ball |x - center| <= radius, over all entries of x.

    >>> from jaxvi import sets
    >>> sets.Ball(radius=2, center=[1, 0]).project([1, 8]).tolist()
    [1.0, 2.0]
    """

    def _norm(self, v: jax.Array) -> jax.Array:
        return polar(v)[0]

    def _to_surface(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        return radius * polar(v)[1]

    def _to_interior(self, v: jax.Array, radius: jax.Array, mu: jax.Array) -> jax.Array:
        # The length, smoothly clipped to [-radius, radius], with the division by it cancelled.
        length = self._norm(v)
        return v * (
            2 * radius / (smooth_abs(length + radius, mu) + smooth_abs(length - radius, mu))
        )


class L1Ball(_NormBall):
    """The ball Σ|x - center| <= radius, over all entries of x.

    >>> from jaxvi import sets
    >>> sets.L1Ball(radius=2).project([3.0, -2.0, 0.5]).tolist()
    [1.5, -0.5, 0.0]
    """

    def _norm(self, v: jax.Array) -> jax.Array:
        return jnp.sum(jnp.abs(v))

    def _to_surface(self, v: jax.Array, radius: jax.Array) -> jax.Array:
        negative = v < 0
        magnitude = project_simplices(jnp.where(negative, -v, v), radius, Slices(0))
        return jnp.where(negative, -magnitude, magnitude)

    def _to_interior(self, v: jax.Array, radius: jax.Array, mu: jax.Array) -> jax.Array:
        # A threshold near a huge entry is measured from it, or rounding would swamp the radius.
        top = jax.lax.stop_gradient(jnp.max(jnp.abs(v), initial=0))
        origin = jnp.where(top > 2 * radius, top, 0)
        signed = jnp.stack([v, -v]) - origin

        # v's positive part, its negative part and the slack mu / τ add up to the radius.
        def excess(threshold: jax.Array) -> jax.Array:
            return jnp.sum(smooth_max(signed - threshold, mu)) + mu / (origin + threshold) - radius

        start = jnp.maximum(mu / radius - origin, (top - origin) - radius)
        positive, negative = smooth_max(signed - falling_root(excess, start), mu)
        return positive - negative
