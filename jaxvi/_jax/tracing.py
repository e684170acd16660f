"""Turn a user's function into a pytree: a static program, and its numbers as leaves.

Closed-over values thereby become inputs that can be batched and differentiated, and two functions
that differ only in their arrays share one compilation.
"""

import collections
import contextlib
import functools
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxvi._jax.fingerprint import digest, fingerprint
from jaxvi._jax.meshes import refuse_varying

PyTree = Any

_INPUT = ...  # Marks the place of a number among static leaves.
_MOST_CACHED = 16
_MOST_CACHED_BYTES = 2**25
_MOST_LITERALS = 64
_cache: collections.OrderedDict[Hashable, "Traced"] = collections.OrderedDict()


class _Program:
    """A jaxpr that compares by structure."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs, self.structure = jax.tree.flatten(outputs)
        self.key = (_key(jaxpr), self.structure)
        self.hash = hash(self.key)

    @functools.cached_property
    def text(self) -> str:
        return str(self.jaxpr)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, _Program) and self.key == other.key)


class Traced(eqx.Module):
    """A traced function. Its leaves are the arrays that it closed over or was bound to."""

    program: _Program = eqx.field(static=True)
    constants: list[jax.Array]
    bound: list[jax.Array]

    @property
    def output(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return jax.tree.unflatten(self.program.structure, self.program.outputs)

    def __call__(self, x: PyTree) -> PyTree:
        inputs = (*self.constants, *self.bound, *jax.tree.leaves(x))
        outputs = core.jaxpr_as_fun(core.ClosedJaxpr(self.program.jaxpr, ()))(*inputs)
        return jax.tree.unflatten(self.program.structure, outputs)


class _BothModes(Traced):
    """A function with a `custom_vjp` inside. Its forward rule is its reverse rule, transposed."""

    def __call__(self, x: PyTree) -> PyTree:
        return _call_both_ways((Traced(self.program, self.constants, self.bound), x))


def _call(inputs: tuple[Traced, PyTree]) -> PyTree:
    return inputs[0](inputs[1])


_call_both_ways = eqx.filter_custom_jvp(_call)


@_call_both_ways.def_jvp
def _forward_from_reverse(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    is_moving = jax.tree.map(lambda t: t is not None, tangents[0], is_leaf=lambda t: t is None)
    moving, fixed = eqx.partition(primals[0], is_moving)
    value, pull = jax.vjp(lambda moving: _call(eqx.combine(moving, fixed)), moving)
    return value, jax.vjp(pull, value)[1](tangents)[0]


def with_forward_mode(function: Traced) -> Traced:
    """Make `jax.jvp` work on a function, as Newton steps and the stopping test need."""
    if "custom_vjp_call" not in function.program.text:
        return function
    return _BothModes(function.program, function.constants, function.bound)


def as_pytree(function: Callable) -> Callable:
    """Wrap a plain function so that it can pass through `jax.jit` inside a pytree."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def trace(
    function: Callable, x: PyTree, *args: PyTree, context: Callable = contextlib.nullcontext
) -> Traced:
    """Trace `x -> function(x, *args)` for points shaped as x, inside `context()`.

    Arrays and floats in `function` and `args` stay inputs; their other leaves are static.
    """
    leaves, structure = jax.tree.flatten((function, args))
    bound = [jnp.asarray(leaf) for leaf in leaves if _is_number(leaf)]
    static = [_INPUT if _is_number(leaf) else leaf for leaf in leaves]
    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)

    def call(bound: list[jax.Array], x: PyTree) -> PyTree:
        inputs = iter(bound)
        filled = [next(inputs) if leaf is _INPUT else leaf for leaf in static]
        function, args = jax.tree.unflatten(structure, filled)
        return function(x, *args)

    def key() -> Hashable | None:
        reach = fingerprint([_static_parts(structure), static])
        types = tuple(map(jax.typeof, bound)), *map(_frozen, jax.tree.flatten(shapes))
        settings = jnp.result_type(float), jax.sharding.get_abstract_mesh()
        return None if reach is None else (reach, types, settings)

    with context():
        traced = _cache.get(key())
        if traced is None:
            traced = _trace(call, bound, shapes)
            # The key is taken again because tracing may have changed the function's own state.
            _remember(key(), traced)
    refuse_varying((traced.constants, bound))
    return Traced(traced.program, traced.constants, bound)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind in "biuf"
    return isinstance(leaf, jax.Array | float | np.floating)


def _frozen(value: Any) -> Hashable:
    return tuple(value) if isinstance(value, list) else value


def _static_parts(structure: Any) -> list[Any]:
    return [structure.node_data(), *map(_static_parts, structure.children())]


def _trace(call: Callable, bound: list[jax.Array], shapes: PyTree) -> Traced:
    # Products in f keep full precision on accelerators, where the default would be TF32.
    with jax.default_matmul_precision("highest"):
        closed, outputs = jax.make_jaxpr(call, return_shape=True)(_bare(bound), shapes)
        jaxpr, literals = _without_literals(closed.jaxpr)
        constants = [*map(_snapshot, closed.consts), *literals]
        # A second pass makes the constants ordinary inputs of the program.
        evaluate = lambda constants, inputs: jax.core.eval_jaxpr(jaxpr, [], *constants, *inputs)
        flat = jax.make_jaxpr(evaluate)(*_bare((constants, jax.tree.leaves((bound, shapes)))))
    return Traced(_Program(flat.jaxpr, outputs), constants, [])


def _bare(arrays: PyTree) -> PyTree:
    """Their types without shardings, which would tie the program to one mesh."""
    strip = lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype, weak_type=jax.typeof(v).weak_type)
    return jax.tree.map(strip, arrays)


def _is_float(atom: Any) -> bool:
    return isinstance(atom, core.Literal) and jnp.issubdtype(
        np.asarray(atom.val).dtype, np.floating
    )


def _without_literals(jaxpr: Any) -> tuple[core.Jaxpr, list[jax.Array]]:
    """Make the floats written into a program its inputs, after its constants.

    Otherwise each new value of a closed-over Python float would be a new program.
    """
    found = [v for equation in jaxpr.eqns for v in equation.invars if _is_float(v)]
    values = [_snapshot(np.asarray(v.val, v.aval.dtype)) for v in found[:_MOST_LITERALS]]
    names = jax.make_jaxpr(lambda *_: None)(*values).jaxpr.invars
    unused = iter(names)
    rename = lambda v: next(unused, v) if _is_float(v) else v
    equations = [
        equation.replace(invars=[*map(rename, equation.invars)]) for equation in jaxpr.eqns
    ]
    inputs = [*jaxpr.constvars, *names, *jaxpr.invars]
    about = jaxpr.debug_info._replace(arg_names=("",) * len(inputs))
    return core.Jaxpr([], inputs, jaxpr.outvars, equations, jaxpr.effects, about), values


def _snapshot(constant: Any) -> Any:
    """A NumPy array is copied, so that the trace outlives later changes to it."""
    if isinstance(constant, jax.Array):
        return constant
    if jax.sharding.get_abstract_mesh().manual_axes:
        return np.array(constant)  # A JAX array made in a `shard_map` cannot leave it.
    with jax.ensure_compile_time_eval():
        return jnp.array(constant)


def _remember(key: Hashable | None, traced: Traced) -> None:
    if key is None or any(isinstance(c, jax.core.Tracer) for c in traced.constants):
        return
    # A callback holds on to the very objects that it was traced with, not to equal ones.
    is_large = sum(c.nbytes for c in traced.constants) > _MOST_CACHED_BYTES
    if is_large or "callback" in traced.program.text:
        return
    _cache[key] = traced
    if len(_cache) > _MOST_CACHED:
        _cache.popitem(last=False)


def _key(value: Any) -> Hashable:
    """Describe a jaxpr or one of its parameters; what has no known structure keys as itself."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _jaxpr_key(value)
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if isinstance(value, dict):
        return tuple((name, _key(entry)) for name, entry in value.items())
    if isinstance(value, jax.core.Tracer):
        return object()
    if hasattr(value, "__array__") and not isinstance(value, type):
        return digest(np.asarray(value))
    if isinstance(value, float):
        return repr(float(value))
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _jaxpr_key(closed: Any) -> Hashable:
    jaxpr = getattr(closed, "jaxpr", closed)
    numbers: dict[Any, int] = {}

    def atoms(variables: list[Any]) -> Hashable:
        return tuple(
            ((_key(v.val),) if isinstance(v, core.Literal) else numbers.setdefault(v, len(numbers)))
            for v in variables
        ), tuple(v.aval for v in variables)

    inputs = atoms([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (e.primitive, atoms(e.invars), atoms(e.outvars), _key(e.params)) for e in jaxpr.eqns
    )
    return inputs, equations, atoms(jaxpr.outvars), _key(getattr(closed, "consts", ()))
