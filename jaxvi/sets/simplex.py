"""One simplex, or many at once."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxvi._jax.types import PyTree
from jaxvi.sets import parameters
from jaxvi.sets.base import Set
from jaxvi.sets.groups import Groups, Segments, Slices
from jaxvi.sets.numerics import smoothing_like
from jaxvi.sets.points import as_point, filled, flatten, is_array, shapes, size
from jaxvi.sets.thresholds import project_simplices, smooth_project_simplices


class _Layout(NamedTuple):
    entries: jax.Array
    total: jax.Array
    groups: Groups
    restore: Callable[[jax.Array], PyTree]


class Simplex(Set):
    """The simplex x >= 0, Σx = total, or a product of many in one vectorised call.

    Args:
        total: The sum, or one sum for each simplex. A vector with a 2-D x means one for each row.
        axis: Make one simplex of each slice along this axis: 1 for rows, 0 for columns.
        sizes: Make consecutive simplices of these sizes from x, flattened.
        segments: Put entry i of x, flattened, in simplex `segments[i]`. The ids may be traced;
            the length of `total` is the number of simplices.

    An entry of -inf is padding: it projects to 0.

    >>> from jaxvi import sets
    >>> sets.Simplex().project([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    >>> sets.Simplex([1, 6], sizes=[2, 3]).project([0, 0, 0, 0, 0]).tolist()
    [0.5, 0.5, 2.0, 2.0, 2.0]
    """

    total: jax.Array
    segments: jax.Array | None
    axis: int | None = eqx.field(static=True)

    def __init__(
        self, total: Any = 1.0, *, axis: int | None = None, sizes: Any = None, segments: Any = None
    ) -> None:
        options = {"axis": axis, "sizes": sizes, "segments": segments}
        given = [name for name, value in options.items() if value is not None]
        if len(given) > 1:
            raise ValueError(f"Simplex: expected one of axis, sizes and segments, but got {given}.")
        total = parameters.read_nonnegative(total, "Simplex: total")
        if sizes is not None:
            segments, number = _ids_from_sizes(sizes)
        elif segments is not None:
            segments, number = _read_ids(segments, total)
        if segments is not None:
            _check_segments(segments, number, total)
            total = jnp.broadcast_to(total, (number,))
        self.total, self.segments = parameters.store((total, segments))
        self.axis = None if axis is None else operator.index(axis)

    def project(self, x: PyTree) -> PyTree:
        entries, total, groups, restore = self._layout(x)
        return restore(project_simplices(entries, total, groups))

    def smooth_project(self, x: PyTree, mu: ArrayLike) -> PyTree:
        entries, total, groups, restore = self._layout(x)
        mu = smoothing_like(mu, entries)
        return restore(smooth_project_simplices(entries, total, groups, mu))

    def bind(self, x: PyTree) -> "Simplex":
        self._layout(x)
        return self

    def template(self) -> jax.Array | None:
        if self.segments is None:
            return None
        return jnp.zeros_like(self.total, shape=self.segments.shape)

    def is_valid(self) -> jax.Array:
        valid = (self.total >= 0) & (self.total < math.inf)
        if self.segments is None:
            return jnp.all(valid)
        ids, number = self.segments, len(self.total)
        occupied = Segments(ids, number).sum(jnp.ones_like(ids)) > 0
        return jnp.all(valid & (occupied | (self.total == 0))) & jnp.all(
            (ids >= 0) & (ids < number)
        )

    def is_bounded(self) -> bool:
        return True

    def pool(self, weights: PyTree) -> PyTree:
        entries, _, groups, restore = self._layout(weights)
        return restore(jnp.broadcast_to(groups.spread(groups.max(entries)), entries.shape))

    def tangent(self, v: PyTree) -> PyTree:
        entries, _, groups, restore = self._layout(v)
        return restore(entries - groups.spread(groups.mean(entries, jnp.ones(entries.shape, bool))))

    def bounds(self, x: PyTree) -> tuple[PyTree, PyTree]:
        return filled(x, 0), filled(x, math.inf)

    def equalities(self, x: PyTree) -> jax.Array:
        entries, total, groups, _ = self._layout(x)
        return jnp.ravel(groups.sum(entries) - total)

    def _layout(self, x: PyTree) -> _Layout:
        x = as_point(x)
        if self.segments is None and (self.axis is not None or self.total.ndim):
            return self._along_axis(x)
        flat, restore = flatten(x)
        total = self.total.astype(flat.dtype)
        if self.segments is None:
            return _Layout(flat, total, Slices(0), restore)
        if self.segments.shape != flat.shape:
            raise ValueError(
                f"Simplex: sizes or segments cover {self.segments.size} entries, "
                f"but x has {size(x)}."
            )
        return _Layout(flat, total, Segments(self.segments, len(total)), restore)

    def _along_axis(self, x: PyTree) -> _Layout:
        axis = -1 if self.axis is None else self.axis
        if not is_array(x) or not -x.ndim <= axis < x.ndim:
            raise ValueError(
                f"Simplex: expected x to be one array with an axis {axis}, but it has shape "
                f"{shapes(x)}. Use sizes= to cut a vector or a pytree into simplices."
            )
        axis %= x.ndim
        shape = x.shape[:axis] + x.shape[axis + 1 :]
        if self.total.shape not in ((), shape):
            raise ValueError(
                f"Simplex: total has shape {self.total.shape}, but x of shape {x.shape} needs "
                f"{shape} along axis {axis}. Use sizes= to cut a vector into simplices."
            )
        total = jnp.broadcast_to(self.total.astype(x.dtype), shape)
        return _Layout(x, total, Slices(axis), lambda point: point)


def _ids_from_sizes(sizes: Any) -> tuple[np.ndarray, int]:
    sizes = parameters.read_sizes(sizes, "Simplex: sizes")
    return np.repeat(np.arange(len(sizes), dtype=np.int32), sizes), len(sizes)


def _read_ids(segments: Any, total: Any) -> tuple[Any, int]:
    concrete = parameters.is_concrete(segments)
    ids = np.asarray(segments) if concrete else jnp.asarray(segments)
    if not jnp.issubdtype(ids.dtype, jnp.integer):
        raise ValueError(f"Simplex: segments must be integers, but has dtype {ids.dtype}.")
    if not concrete and np.ndim(total) == 0:
        raise ValueError(
            "Simplex: total is a scalar, but traced segments need one total for each simplex."
        )
    number = len(total) if np.ndim(total) else int(ids.max(initial=-1)) + 1
    return ids.reshape(-1).astype(np.int32), number


def _check_segments(ids: Any, number: int, total: Any) -> None:
    if np.shape(total) not in ((), (number,)):
        raise ValueError(
            f"Simplex: total has shape {np.shape(total)}. Expected a scalar or shape ({number},)."
        )
    if not parameters.is_concrete(ids):
        return
    if np.any((ids < 0) | (ids >= number)):
        raise ValueError(
            f"Simplex: segments run from {ids.min()} to {ids.max()}. "
            f"Expected ids from 0 to {number - 1}, one for each total."
        )
    if parameters.is_concrete(total):
        starved = (np.bincount(ids, minlength=number) == 0) & (np.asarray(total) > 0)
        if starved.any():
            raise ValueError(
                f"Simplex: sizes or segments give simplex {starved.argmax()} no entry, "
                "but its total is positive. Expected at least one entry, or a total of 0."
            )
