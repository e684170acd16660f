"""Carries patterns through a traced program, including its calls, branches and loops."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxvi._inputs.sparsity import folding, products, rules
from jaxvi._inputs.sparsity.dependence import (
    Algebra,
    NoPattern,
    Shape,
    Value,
    group_numbers,
    numbered,
)
from jaxvi._inputs.sparsity.movement import REARRANGEMENTS

# A pattern is of use with up to this many entries a row or column, or up to this many in all.
MAX_ENTRIES_PER_LINE = 50
MAX_SMALL_ENTRIES = 1_000_000
# Intermediate arrays may have more entries than the result, and their counts are upper bounds.
INTERMEDIATE_FACTOR = 4
# A scan is followed step by step up to this many equations in all, which take about a second.
MAX_UNROLLED_EQUATIONS = 4000
# A pattern that still grows after this many turns of a loop is on its way to being dense.
MAX_TURNS = 64

_RULES = rules.RULES | products.RULES
_CALLS = ("jit", "closed_call", "call", "remat2", "checkpoint")
_IDENTITIES = ("copy", "device_put", "name", "optimization_barrier", "sharding_constraint", "stage")


def jacobian_pattern(jaxpr: Jaxpr, constants: Sequence[np.ndarray | None]) -> sp.csr_array | None:
    """Return the entries of the Jacobian that can be nonzero, as a boolean matrix.

    The Jacobian is the one that JAX computes: it follows custom rules and `stop_gradient`.

    Args:
        jaxpr: A program without constvars. It takes the constants and then the leaves of x.
        constants: The value of each constant, or None if the pattern must hold for any value.

    Returns:
        A matrix with a row for each entry of the outputs and a column for each entry of x. It is
        None if it would be too dense, or if x passes through a primitive that has no rule here.
    """
    shapes = [_shape(var) for var in jaxpr.invars]
    width = sum(map(math.prod, shapes[len(constants) :]))
    height = sum(math.prod(_shape(var)) for var in jaxpr.outvars)
    limit = max(MAX_ENTRIES_PER_LINE * max(height, width), MAX_SMALL_ENTRIES)
    algebra = Algebra(width, INTERMEDIATE_FACTOR * limit)
    inputs = [
        Value(shape, known=None if constant is None else np.asarray(constant, _dtype(var)))
        for var, shape, constant in zip(jaxpr.invars, shapes, constants, strict=False)
    ]
    try:
        outputs = _run(algebra, jaxpr, inputs + _variables(shapes[len(constants) :]))
        pattern = algebra.matrix(Value((height,), algebra.stack(outputs)))
    except NoPattern:
        return None
    return pattern.sorted_indices() if pattern.nnz <= limit else None


def _shape(var: Any) -> Shape:
    return tuple(getattr(var.aval, "shape", ()))


def _dtype(var: Any) -> Any:
    return getattr(var.aval, "dtype", None)


def _is_differentiable(var: Any) -> bool:
    return _dtype(var) is not None and jnp.issubdtype(_dtype(var), jnp.inexact)


def _variables(shapes: Sequence[Shape]) -> list[Value]:
    """Return arrays whose entries are the independent variables."""
    ends = np.cumsum([0, *map(math.prod, shapes)])
    identity = sp.eye_array(ends[-1], dtype=bool, format="csr")
    return [Value(shape, identity[ends[k] : ends[k + 1]]) for k, shape in enumerate(shapes)]


def _constant(var: Any, value: Any) -> Value:
    """Return a constant of the program. Floats count as unknown, so that they may change."""
    if folding.is_discrete(_dtype(var)) and not isinstance(value, jax.core.Tracer):
        return Value(_shape(var), known=np.asarray(value, var.aval.dtype))
    return Value(_shape(var))


def _run(algebra: Algebra, program: Any, inputs: Sequence[Value]) -> list[Value]:
    """Return the outputs of an open or closed jaxpr."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for var, value in zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True):
        values[var] = _constant(var, value)

    def read(var: Any) -> Value:
        return _constant(var, var.val) if isinstance(var, Literal) else values[var]

    for eqn, last_uses in _schedule(jaxpr):
        results = _equation(algebra, eqn, [read(var) for var in eqn.invars])
        values.update(zip(eqn.outvars, results, strict=True))
        for var in last_uses:
            del values[var]
    return [read(var) for var in jaxpr.outvars]


def _schedule(jaxpr: Jaxpr) -> list[tuple[JaxprEqn, set]]:
    """Return the equations that the outputs need, each with the variables that it uses last."""
    needed = {var for var in jaxpr.outvars if not isinstance(var, Literal)}
    schedule = []
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(eqn.outvars):
            last_uses = {var for var in eqn.invars if not isinstance(var, Literal)} - needed
            needed |= last_uses
            schedule.append((eqn, last_uses))
    return schedule[::-1]


def _equation(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    name, params = eqn.primitive.name, eqn.params
    unknown = [Value(_shape(var)) for var in eqn.outvars]
    varies = any(operand.pattern is not None for operand in operands)
    known = [operand.known for operand in operands if operand.known is not None]
    if any(hasattr(var.aval, "inner_aval") for var in eqn.invars):
        # A mutable array carries values from one equation to another unseen.
        raise NoPattern
    if name in _CALLS:
        return _run(algebra, params["jaxpr" if "jaxpr" in params else "call_jaxpr"], operands)
    if name in _IDENTITIES:
        return operands
    if operands and not varies and not known:
        return unknown
    try:
        algebra.require(max(result.size for result in unknown))
        if name in _MANY_RESULTS:
            return _MANY_RESULTS[name](algebra, eqn, operands)
        if name in REARRANGEMENTS:
            return rules.rearrange(algebra, name, operands, params)
        if name in ("gather", "dynamic_slice"):
            return [rules.read(algebra, name, operands, unknown[0].shape, params)]
        if name == "bcoo_transpose":
            return products.transpose_bcoo(operands, params)
    except NoPattern:
        if varies:
            raise
        return unknown
    if len(known) == len(operands):
        arrays = folding.fold(eqn, known)
        return [Value(r.shape, known=array) for r, array in zip(unknown, arrays, strict=True)]
    if not varies or not any(map(_is_differentiable, eqn.outvars)):
        return unknown
    if name not in _RULES:
        raise NoPattern
    return [Value(unknown[0].shape, _RULES[name](algebra, operands, unknown[0].shape, params))]


def _merge(algebra: Algebra, alternatives: Sequence[Sequence[Value]]) -> list[Value]:
    """Return values that cover each of several lists of values."""
    return [
        Value(values[0].shape, algebra.union(value.pattern for value in values))
        for values in zip(*alternatives, strict=True)
    ]


def _cond(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    index, *inputs = operands
    branches = eqn.params["branches"]
    if index.known is not None and 0 <= index.known < len(branches):
        return _run(algebra, branches[int(index.known)], inputs)
    return _merge(algebra, [_run(algebra, branch, inputs) for branch in branches])


def _any_turn(
    algebra: Algebra, body: Callable[[list[Value]], list[Value]], carry: list[Value], turns: float
) -> list[Value]:
    """Return a carry that covers the loop's after any number of turns up to `turns`."""

    def entries(values: list[Value]) -> int:
        return sum(value.pattern.nnz for value in values if value.pattern is not None)

    carry = _merge(algebra, [carry])
    for turn in range(1, MAX_TURNS + 1):
        previous, carry = carry, _merge(algebra, [carry, body(carry)[: len(carry)]])
        if turn >= turns or entries(carry) == entries(previous):
            return carry
    raise NoPattern


def _while(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    operands, count = operands[eqn.params["cond_nconsts"] :], eqn.params["body_nconsts"]

    def body(carry: list[Value]) -> list[Value]:
        return _run(algebra, eqn.params["body_jaxpr"], operands[:count] + carry)

    return _any_turn(algebra, body, operands[count:], math.inf)


def _scan(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    program, length = eqn.params["jaxpr"], eqn.params["length"]
    jaxpr = getattr(program, "jaxpr", program)
    # What is scanned over or stacked has one more axis outside the body than inside.
    carried = sum(_shape(a) == _shape(b) for a, b in zip(eqn.outvars, jaxpr.outvars, strict=True))
    whole = sum(_shape(a) == _shape(b) for a, b in zip(eqn.invars, jaxpr.invars, strict=True))
    fixed, carry = operands[: whole - carried], operands[whole - carried : whole]
    sequences, stacked = operands[whole:], [_shape(var) for var in eqn.outvars[carried:]]

    work = length * sum(value.size for value in operands)
    if 0 < length * (len(jaxpr.eqns) + 1) <= MAX_UNROLLED_EQUATIONS and work <= algebra.limit:
        steps: list[list[Value]] = [[]] * length
        for step in range(length)[:: -1 if eqn.params["reverse"] else 1]:
            slices = [_at_step(algebra, sequence, step) for sequence in sequences]
            outputs = _run(algebra, program, fixed + carry + slices)
            carry, steps[step] = outputs[:carried], outputs[carried:]
        return carry + [
            Value(shape, algebra.stack([outputs[k] for outputs in steps]))
            for k, shape in enumerate(stacked)
        ]

    any_slice = [Value(value.shape[1:], algebra.reduce(value, [0])) for value in sequences]

    def body(carry: list[Value]) -> list[Value]:
        return _run(algebra, program, fixed + carry + any_slice)

    carry = _any_turn(algebra, body, carry, length)
    return carry + [
        Value(shape, algebra.broadcast(output, shape))
        for output, shape in zip(body(carry)[carried:], stacked, strict=True)
    ]


def _at_step(algebra: Algebra, sequence: Value, step: int) -> Value:
    shape = sequence.shape[1:]
    known = None if sequence.known is None else np.asarray(sequence.known[step])
    entries = numbered(shape, step * math.prod(shape))
    return Value(shape, algebra.take(sequence.pattern, entries), known)


def _sort(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    known = [operand.known for operand in operands if operand.known is not None]
    if len(known) == len(operands):
        return [Value(operands[0].shape, known=array) for array in folding.fold(eqn, known)]
    axes = [eqn.params["dimension"]]
    groups = group_numbers(operands[0].shape, axes)
    return [Value(o.shape, algebra.take(algebra.reduce(o, axes), groups)) for o in operands]


def _custom_derivative(algebra: Algebra, eqn: JaxprEqn, operands: list[Value]) -> list[Value]:
    """Follow the rule and not the function, since the rule may have entries that it has not."""
    varying = [k for k, operand in enumerate(operands) if operand.pattern is not None]
    if not varying:
        return _run(algebra, eqn.params["call_jaxpr"], operands)
    smooth = [k for k, var in enumerate(eqn.outvars) if _is_differentiable(var)]
    forward = eqn.primitive.name == "custom_jvp_call"

    def derivative(primals: list[jax.Array], seeds: list[jax.Array]) -> Any:
        def function(*arguments: jax.Array) -> list[jax.Array]:
            replaced = dict(zip(varying, arguments, strict=True))
            results = folding.apply(eqn, [replaced.get(k, a) for k, a in enumerate(primals)])
            return [results[k] for k in smooth]

        point = [primals[k] for k in varying]
        if forward:
            return jax.jvp(function, point, seeds)[1]
        return jax.vjp(function, *point)[1](seeds)

    seeds = [eqn.invars[k] for k in varying] if forward else [eqn.outvars[k] for k in smooth]
    program = jax.make_jaxpr(derivative)([v.aval for v in eqn.invars], [v.aval for v in seeds])
    primals = [Value(operand.shape, known=operand.known) for operand in operands]
    tangents = [Value(operands[k].shape, operands[k].pattern) for k in varying]
    if forward:
        results = _run(algebra, program, primals + tangents)
    else:
        results = _transposed(algebra, program, primals, tangents, [_shape(v) for v in seeds])
    patterns = {k: result.pattern for k, result in zip(smooth, results, strict=True)}
    return [Value(_shape(var), patterns.get(k)) for k, var in enumerate(eqn.outvars)]


def _transposed(
    algebra: Algebra, pullback: Any, primals: list[Value], inputs: list[Value], shapes: list[Shape]
) -> list[Value]:
    """Return a function's outputs, from the pattern of its pullback in the cotangents."""
    local = Algebra(sum(map(math.prod, shapes)), algebra.limit)
    transpose = local.stack(_run(local, pullback, primals + _variables(shapes)))
    if transpose is None:
        return [Value(shape) for shape in shapes]
    sources, targets = transpose.tocoo().coords
    pattern = algebra.collect(algebra.stack(inputs), sources, targets, local.width)
    starts = np.cumsum([0, *map(math.prod, shapes)])
    return [
        Value(shape, algebra.take(pattern, numbered(shape, start)))
        for shape, start in zip(shapes, starts, strict=False)
    ]


_MANY_RESULTS = {
    "cond": _cond,
    "custom_jvp_call": _custom_derivative,
    "custom_vjp_call": _custom_derivative,
    "scan": _scan,
    "sort": _sort,
    "while": _while,
}
