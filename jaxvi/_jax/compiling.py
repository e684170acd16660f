"""`jit` for the library's own programs, which are long chains of small kernels."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

from jaxvi._jax.types import PyTree

Function = TypeVar("Function", bound=Callable)

PREFIX = "jaxvi_"
"""How the names of the library's own jitted functions begin."""

# Where XLA still offers its older CPU code generator, that compiles these programs twice as fast.
# Each part into which it splits a program takes three memory maps, of which a process has 65,530.
_QUICK: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 4,
}
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_MOST_UNOPTIMISED = 2**13  # Entries, in all arguments together.
_LARGEST_FOLDED = 1024
_ARRAYS = jax.Array, np.ndarray, np.generic


class Skeleton(NamedTuple):
    """A pytree without its arrays: hashable, so that it can key a compilation."""

    structure: Any
    others: tuple[tuple[int, type, Any], ...]
    """The position, type and value of each leaf that is no array."""

    def fill(self, arrays: Any) -> PyTree:
        """Put the arrays back."""
        leaves = list(arrays)
        for position, _, value in self.others:
            leaves.insert(position, value)
        return jax.tree.unflatten(self.structure, leaves)


def separate(tree: PyTree) -> tuple[list[Any], Skeleton]:
    """The arrays of a pytree, and the rest of it."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [*filter(is_array, leaves)]
    if len(arrays) == len(leaves):
        return arrays, Skeleton(structure, ())
    others = tuple((k, type(leaf), leaf) for k, leaf in enumerate(leaves) if not is_array(leaf))
    return arrays, Skeleton(structure, others)


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def compiled(function: Function, *, differentiable: bool = False, light: bool = False) -> Function:
    """As `jax.jit`, with all leaves static that are no arrays, and quick compilation if possible.

    Only the outermost `jit` takes compiler options, and a derivative may be staged into one later.

    Args:
        differentiable: Whether derivatives may pass through it.
        light: Whether small arguments mean little work. Then machine code is not worth optimising.
    """

    def flat(skeleton: Skeleton, arrays: list[Any]) -> PyTree:
        with own_conventions():
            return function(*skeleton.fill(arrays))

    flat.__name__ = PREFIX + function.__name__.lstrip("_")
    nested = jax.jit(flat, static_argnums=0)

    @functools.cache
    def outermost(is_small: bool) -> Callable:
        options = (_QUICK if _has_quick_option() else {}) | (_UNOPTIMISED if is_small else {})
        return jax.jit(flat, static_argnums=0, compiler_options=options)

    @functools.wraps(function)
    def call(*args: Any) -> PyTree:
        arrays, skeleton = separate(args)
        is_traced = any(isinstance(array, jax.core.Tracer) for array in arrays)
        if (differentiable and is_traced) or is_staging():
            return nested(skeleton, arrays)
        is_small = light and not is_traced and sum(a.size for a in arrays) <= _MOST_UNOPTIMISED
        return outermost(is_small)(skeleton, arrays)

    return cast(Function, call)


@contextlib.contextmanager
def own_conventions() -> Iterator[None]:
    """Trace with full-precision products, in users' derivative rules too, and usual promotion."""
    with (
        jax.default_matmul_precision("highest"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),  # A number for each item broadcasts along a vector.
    ):
        yield


def shapes_of(function: Callable, *args: PyTree) -> PyTree:
    """As `jax.eval_shape` for a function of the library, remembered by the arguments' types."""
    arrays, skeleton = separate(args)
    types = tuple((a.shape, a.dtype, getattr(a, "weak_type", False)) for a in arrays)
    return _shapes_of(function, skeleton, types, jnp.result_type(float))


@functools.lru_cache(maxsize=256)
def _shapes_of(function: Callable, skeleton: Skeleton, types: tuple, _float: Any) -> PyTree:
    shapes = [jax.ShapeDtypeStruct(shape, dtype, weak_type=weak) for shape, dtype, weak in types]
    return jax.eval_shape(lambda arrays: function(*skeleton.fill(arrays)), shapes)


def hidden_from_folding(tree: PyTree) -> PyTree:
    """Hide large arrays from XLA's constant folding, which takes a minute for a million entries."""

    def hide(leaf: Any) -> Any:
        is_large = is_array(leaf) and leaf.size > _LARGEST_FOLDED
        return jax.lax.optimization_barrier(leaf) if is_large else leaf

    return jax.tree.map(hide, tree) if is_staging() else tree


def has_tracers(tree: PyTree) -> bool:
    """Whether any leaf is traced, by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether a `jit`, `scan` or the like is tracing: then even work on constants is traced."""
    return isinstance(_probe.bind(), jax.core.Tracer)


# An operation that does nothing. Any of JAX's own would cost 40 µs to run, several times a solve.
_probe = core.Primitive(PREFIX + "probe")
_probe.def_impl(lambda: np.False_)
_probe.def_abstract_eval(lambda: jax.core.ShapedArray((), bool))
mlir.register_lowering(_probe, mlir.lower_fun(lambda: np.False_, multiple_results=False))


@functools.cache
def _has_quick_option() -> bool:
    try:
        jax.jit(jnp.negative, compiler_options=_QUICK)(np.int32(0))
    except jax.errors.JaxRuntimeError:
        return False
    return True
