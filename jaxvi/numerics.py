"""Small array helpers that the whole core shares."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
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


def largest(*vectors: Array) -> Array:
    """The largest magnitude in vectors of one length; 0 if they are empty."""
    top = jnp.abs(vectors[0])
    for vector in vectors[1:]:
        top = jnp.maximum(top, jnp.abs(vector))
    return jnp.max(top, initial=0)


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
    bits = jnp.arange(1, math.prod(shape) + 1, dtype=jnp.uint32) * jnp.uint32(0x9E3779B1)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(multiplier)
    return (((bits >> 9).astype(dtype) + 0.5) / 2**22 - 1).reshape(shape)
