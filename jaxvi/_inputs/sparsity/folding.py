"""Evaluates the indices and masks that a program computes from known arrays.

Only exact arithmetic is folded. A rounded result could differ from the compiled program's, and a
comparison with it could then hide an entry of the Jacobian.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn

from jaxvi._inputs.sparsity import movement
from jaxvi._inputs.sparsity.dependence import NOWHERE

# These give the same results in NumPy as in XLA.
_ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "add": np.add,
    "and": np.bitwise_and,
    "clamp": lambda low, array, high: np.minimum(np.maximum(low, array), high),
    "convert_element_type": np.asarray,
    "eq": np.equal,
    "ge": np.greater_equal,
    "gt": np.greater,
    "le": np.less_equal,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "select_n": lambda which, *cases: np.select([which == k for k in range(len(cases))], cases),
    "sign": np.sign,
    "sub": np.subtract,
    "xor": np.bitwise_xor,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {
    "reduce_and": np.bitwise_and.reduce,
    "reduce_or": np.bitwise_or.reduce,
    "reduce_sum": np.sum,
}
# Every floating-point type of 16 bits or more holds the whole numbers up to this one exactly.
MAX_EXACT = 256


def is_discrete(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biu"


def apply(eqn: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """Apply the equation's primitive in JAX."""
    results = eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


def fold(eqn: JaxprEqn, operands: Sequence[np.ndarray]) -> list[np.ndarray | None]:
    """Return the equation's results for known operands, each None if it may be rounded."""
    avals: list[Any] = [var.aval for var in eqn.outvars]
    discrete = all(is_discrete(getattr(array, "dtype", None)) for array in (*operands, *avals))
    with np.errstate(all="ignore"):
        result = _in_numpy(eqn, operands, discrete)
    if result is not None:
        dtype = avals[0].dtype
        if is_discrete(dtype) or np.all(np.abs(result) <= MAX_EXACT):
            return [np.broadcast_to(np.asarray(result).astype(dtype), avals[0].shape)]
    elif discrete and not eqn.effects and operands and "callback" not in eqn.primitive.name:
        with jax.ensure_compile_time_eval():
            return [np.asarray(array) for array in apply(eqn, operands)]
    return [None] * len(avals)


def _in_numpy(eqn: JaxprEqn, operands: Sequence[np.ndarray], discrete: bool) -> Any:
    """Evaluate the common primitives without a compilation, and return None for the others."""
    name, params = eqn.primitive.name, eqn.params
    if name == "iota":
        grid = np.indices(params["shape"], sparse=True)
        return grid[params["dimension"]]
    if name in _ELEMENTWISE and params.get("out_dtype") is None:
        # XLA saturates when it converts a float to an integer, and NumPy does not.
        narrows = name == "convert_element_type" and not is_discrete(operands[0].dtype)
        if narrows and np.dtype(params["new_dtype"]).kind in "iu":
            return None
        return _ELEMENTWISE[name](*operands)
    if not discrete:
        return None
    if name in _REDUCTIONS:
        return _REDUCTIONS[name](operands[0], axis=tuple(params["axes"]))
    if name in ("div", "rem") and operands[1].all():
        remainder = np.fmod(*operands)
        return remainder if name == "rem" else (operands[0] - remainder) // operands[1]
    if name == "cumsum" and not params["reverse"]:
        return np.cumsum(operands[0], params["axis"])
    if name == "scatter-add":
        operand, indices, updates = operands
        targets = movement.scatter_targets(operand.shape, indices, updates.shape, params)
        total = operand.flatten()
        np.add.at(total, targets[targets != NOWHERE], updates[targets != NOWHERE])
        return total.reshape(operand.shape)
    return None
