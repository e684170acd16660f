"""`jit` for the library's own programs, which are long chains of small kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Function = TypeVar("Function", bound=Callable)

# Where XLA still offers its older CPU code generator, that compiles these programs twice as fast.
_QUICK = {"xla_cpu_use_fusion_emitters": False}
_LARGEST_FOLDED = 1024


def compiled(function: Function, *, differentiable: bool = False) -> Function:
    """As `equinox.filter_jit`, with quick compilation where the call is the outermost one.

    Compiler options cannot be nested, and a derivative may be staged into a `jit` later on.
    """
    jit: Callable = eqx.filter_jit
    nested, outermost = jit(function), jit(function, compiler_options=_QUICK)

    @functools.wraps(function)
    def call(*args: Any) -> Any:
        is_inner = is_staging() or (differentiable and has_tracers(args))
        return (nested if is_inner or not _has_quick_option() else outermost)(*args)

    return cast(Function, call)


def opaque(tree: Any) -> Any:
    """Hide large arrays from XLA's constant folding, which takes a minute for a million entries."""
    is_large = lambda leaf: eqx.is_array(leaf) and leaf.size > _LARGEST_FOLDED
    hide = lambda leaf: jax.lax.optimization_barrier(leaf) if is_large(leaf) else leaf
    return jax.tree.map(hide, tree) if is_staging() else tree


def has_tracers(tree: Any) -> bool:
    """Whether any leaf is traced, by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a `jit`, `scan` or the like is tracing: then even work on constants is traced."""
    return has_tracers(jnp.negative(np.int32(0)))


@functools.cache
def _has_quick_option() -> bool:
    try:
        jax.jit(jnp.negative, compiler_options=_QUICK)(np.int32(0))
    except jax.errors.JaxRuntimeError:
        return False
    return True
