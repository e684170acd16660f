"""One linear inequality."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi._jax.types import PyTree
from jaxvi.sets import parameters
from jaxvi.sets.base import Set
from jaxvi.sets.numerics import polar, smooth_max, smoothing_like
from jaxvi.sets.points import as_point, flatten


class Halfspace(Set):
    """The halfspace normal·x <= offset, where `normal` is shaped as x.

    >>> from jaxvi import sets
    >>> sets.Halfspace(normal=[0, 2], offset=2).project([5, 3]).tolist()
    [5.0, 1.0]
    """

    normal: PyTree
    offset: jax.Array

    def __init__(self, normal: Any, offset: Any) -> None:
        normal = parameters.read(normal, "Halfspace: normal")
        offset = parameters.read(offset, "Halfspace: offset")
        if parameters.is_concrete((normal, offset)):
            _check_not_empty(normal, np.asarray(offset))
        self.normal, self.offset = parameters.store(normal), jnp.asarray(offset)

    def project(self, x: PyTree) -> PyTree:
        return self._retreat(as_point(x), lambda distance: jnp.where(distance < 0, 0, distance))

    def smooth_project(self, x: PyTree, mu: ArrayLike) -> PyTree:
        x = as_point(x)
        return self._retreat(x, lambda distance: smooth_max(distance, smoothing_like(mu, x)))

    def bind(self, x: PyTree) -> "Halfspace":
        self._parameters(x)
        return self

    def template(self) -> PyTree | None:
        return parameters.template_of(self.normal)

    def is_valid(self) -> jax.Array:
        zero = parameters.holds(lambda normal: normal == 0, self.normal)
        reachable = jnp.where(zero, self.offset >= 0, self.offset > -jnp.inf)
        return jnp.all(reachable) & parameters.holds(jnp.isfinite, self.normal)

    def _parameters(self, x: PyTree) -> tuple[jax.Array, jax.Array]:
        normal = parameters.point_like(self.normal, x, "Halfspace: normal")
        return flatten(normal)[0], parameters.scalar_like(self.offset, x, "Halfspace: offset")

    def _retreat(self, x: PyTree, amount: Callable[[jax.Array], jax.Array]) -> PyTree:
        """Move x against the normal, by an amount that depends on its signed distance."""
        flat, restore = flatten(x)
        normal, offset = self._parameters(x)
        length, direction = polar(normal)
        everything = (length == 0) | (offset == jnp.inf)
        level = jnp.where(everything, 0, offset) / jnp.where(everything, 1, length)
        distance = jnp.sum(direction * flat) - level
        return restore(flat - jnp.where(everything, 0, amount(distance)) * direction)


def _check_not_empty(normal: PyTree, offset: np.ndarray) -> None:
    if np.any(offset == -np.inf):
        raise ValueError(
            "Halfspace: offset is -inf, so the set is empty. Expected a number or inf."
        )
    if np.any(offset < 0) and not any(np.asarray(leaf).any() for leaf in jax.tree.leaves(normal)):
        raise ValueError(
            f"Halfspace: normal is zero and offset is {offset}, so the set is empty. "
            "Expected a nonzero normal, or an offset of at least 0."
        )
