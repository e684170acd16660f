"""Small array helpers that the whole core shares."""

import itertools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

Tree = TypeVar("Tree")


def dot(a: Array, b: Array) -> Array:
    """Matrix product at full precision: TF32 on a GPU would block or fake convergence."""
    return jnp.matmul(a, b, precision="highest")


def inner(a: Array, b: Array) -> Array:
    """Inner product over the last axis, written so that XLA fuses it with its operands."""
    return jnp.sum(a * b, axis=-1)


def norm(v: Array) -> Array:
    """Euclidean norm."""
    return jnp.sqrt(inner(v, v))


def largest(v: Array) -> Array:
    """The largest magnitude in a vector; 0 if it is empty. It need not pass NaN on."""
    return maxima(jnp.abs(v))[0]


def maxima(*vectors: Array) -> list[Array]:
    """The maximum of each of several vectors of one length, or 0 if that is more.

    XLA compiles one kernel for every reduction, so those that can share a pass do.
    """
    return _reduce(lambda a, b: jax.lax.select(a > b, a, b), vectors)


def sums(*vectors: Array) -> list[Array]:
    """The sum of each of several vectors of one length, in one pass."""
    return _reduce(jax.lax.add, vectors)


def _reduce(combine: Callable[[Array, Array], Array], vectors: tuple[Array, ...]) -> list[Array]:
    zeros = [np.zeros((), v.dtype) for v in vectors]
    return jax.lax.reduce([*vectors], zeros, lambda a, b: [*map(combine, a, b)], (0,))


def join(*vectors: Array) -> Array:
    """Concatenate vectors. Empty ones are left out, for the reason given in `split`."""
    filled = [v for v in vectors if v.size] or [vectors[0]]
    return filled[0] if len(filled) == 1 else jnp.concatenate(filled)


def split(v: Array, *cuts: int) -> list[Array]:
    """Cut the last axis.

    An empty piece is made afresh: after an empty slice of a concatenation, XLA (as of JAX 0.12)
    can fail to compile the LAPACK calls in the same program.
    """
    spans = itertools.pairwise((0, *cuts, v.shape[-1]))
    return [v[..., i:j] if j > i else jnp.zeros((*v.shape[:-1], 0), v.dtype) for i, j in spans]


def finite(v: Array) -> Array:
    """v with 0 in place of NaN and infinity."""
    return jnp.where(jnp.isfinite(v), v, 0)


def positive_or(v: Array, default: Array | float) -> Array:
    """v where it is positive and finite, else the default."""
    return jnp.where((v > 0) & (v < jnp.inf), v, default)


def epsilon(v: Any) -> float:
    """The rounding unit of v's dtype."""
    return float(jnp.finfo(v.dtype).eps)


def select(condition: Array, new: Tree, old: Tree) -> Tree:
    """`jnp.where` over pytrees. Leaves that are the same object stay unbatched under `vmap`."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def noise(shape: tuple[int, ...], dtype: Any) -> Array:
    """Fixed pseudo-random numbers in (-1, 1), far cheaper to compile than `jax.random`."""
    count = math.prod(shape)
    # A few numbers are cheaper as constants; many would swell the program.
    arange: Any = np.arange if count <= 4096 else jnp.arange
    bits = arange(1, count + 1, dtype=np.uint32) * np.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(multiplier)
    return jnp.asarray(((bits >> 9).astype(dtype) + 0.5) / 2**22 - 1).reshape(shape)
