"""The passage between x as the user shapes it and the flat vector that solvers see."""

import dataclasses
import itertools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import join, split

PyTree = Any


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of x and the shapes of its arrays. Entries run in `jax.tree.leaves` order."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @staticmethod
    def of(x: PyTree) -> "Layout":
        leaves, structure = jax.tree.flatten(x)
        return Layout(structure, tuple(leaf.shape for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Array) -> PyTree:
        """Shape the last axis as x; axes before it stay in front."""
        ends = list(itertools.accumulate(map(math.prod, self.shapes)))
        pieces = split(flat, *ends[:-1])
        shaped = zip(pieces, self.shapes, strict=True)
        return self.structure.unflatten(p.reshape(flat.shape[:-1] + s) for p, s in shaped)

    def template(self, dtype: Any) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(s, dtype) for s in self.shapes)

    def __str__(self) -> str:
        return str(self.structure.unflatten(self.shapes))


class Flat(eqx.Module):
    """A function of x as a function of the flat vector, with a flat result of the same dtype."""

    function: Callable
    layout: Layout = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        return ravel(self.function(self.layout.unflatten(x)), x.dtype)


def ravel(x: PyTree, dtype: Any = None) -> Array:
    """All entries of a pytree in one vector."""
    leaves = [jnp.ravel(jnp.asarray(leaf, dtype)) for leaf in jax.tree.leaves(x)]
    return join(*leaves)


def as_point(x: PyTree) -> PyTree:
    """Make every leaf an array. A list of numbers is one array; a tuple or dict is a pytree."""
    return jax.tree.map(jnp.asarray, x, is_leaf=is_list_of_numbers)


def is_list_of_numbers(x: Any) -> bool:
    """Whether x is a list, perhaps nested, of scalars."""
    scalar = lambda v: isinstance(v, int | float) or getattr(v, "shape", None) == ()
    return isinstance(x, list) and all(scalar(v) or is_list_of_numbers(v) for v in x)
