"""Check a problem and a start once, and bring them into the form that solvers see."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._jax.arrays import epsilon, join, largest, noise
from jaxvi._jax.layout import Flat, Layout, as_point, is_list_of_numbers, ravel
from jaxvi._jax.tracing import Traced, trace, with_forward_mode
from jaxvi._linalg.operators import Dense, Derivative, Operator, dense_if_small, negative, stack
from jaxvi._linalg.sparse import SparseMatrix
from jaxvi.problem import Affine, Matrix, Problem
from jaxvi.sets import Set
from jaxvi.solvers.system import AffineMap, System

PyTree = Any

_TRACER_ERRORS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


class Rows(eqx.Module):
    """A checked matrix with its vector: (M, q), (A, b) or (G, h)."""

    matrix: Matrix | None
    vector: Array | None
    count: int = eqx.field(static=True)

    def flat(self, layout: Layout, dtype: Any) -> tuple[Operator, Array]:
        vector = jnp.zeros(self.count, dtype) if self.vector is None else ravel(self.vector, dtype)
        return self._operator(layout, dtype), vector

    def _operator(self, layout: Layout, dtype: Any) -> Operator:
        matrix, shape = self.matrix, (self.count, layout.size)
        if self.count == 0:
            return Dense(jnp.zeros(shape, dtype))
        if matrix is None:
            nowhere = jnp.zeros(0, jnp.int32)
            matrix = SparseMatrix(jnp.zeros(0, dtype), nowhere, nowhere, None, None, shape)
        if isinstance(matrix, SparseMatrix):
            return dense_if_small(matrix.operator(dtype))
        if callable(matrix):
            origin = jnp.zeros(layout.size, dtype)
            return dense_if_small(Derivative(Flat(matrix, layout), origin, self.count))
        return Dense(matrix.astype(dtype).reshape(shape))

    def is_linear(self, layout: Layout, dtype: Any) -> Array:
        """Whether a matrix given as a function agrees with its derivative at 0, at one point."""
        if not callable(self.matrix):
            return jnp.asarray(True)
        function, probe = Flat(self.matrix, layout), noise((layout.size,), dtype)
        offset, slope = jax.jvp(function, (0 * probe,), (probe,))
        error = jnp.abs(function(probe) - slope) + jnp.abs(offset)
        return ~(largest(error) > epsilon(probe) ** 0.5 * largest(slope))


class Checked(eqx.Module):
    """A problem whose shapes agree and whose functions are traced: every number is a leaf."""

    f: Traced | Rows
    domain: Set
    equalities: Rows
    inequalities: Rows
    layout: Layout = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def system(self) -> System:
        form = self.layout, self.dtype
        f = AffineMap(*self.f.flat(*form)) if isinstance(self.f, Rows) else Flat(self.f, form[0])
        (A, b), (G, h) = self.equalities.flat(*form), self.inequalities.flat(*form)
        C, d = stack(A, negative(G)), join(b, -h)
        return System(f, self.domain, C, d, self.equalities.count, self.layout)

    def is_valid(self) -> Array:
        """What can only be checked on values, which may be traced."""
        valid = self.domain.is_valid()
        for rows in (self.f, self.equalities, self.inequalities):
            if isinstance(rows, Rows):
                valid &= rows.is_linear(self.layout, self.dtype)
        return valid


def check(problem: Problem, x0: PyTree) -> tuple[Checked, PyTree]:
    """Return the checked problem and its start, or raise an error that names the argument."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a jaxvi.Problem, but is a {type(problem).__name__}.")
    x = _start(problem, x0)
    try:
        return _check(problem, x, given=x0 is not None or problem.start is not None), x
    except (TypeError, ValueError, AttributeError) as error:
        # A tuple of numbers is a pytree of scalars if the problem takes one, else a vector.
        if not (isinstance(x0, tuple) and is_list_of_numbers(list(x0))):
            raise
        try:
            return check(problem, list(x0))
        except (TypeError, ValueError):
            raise error from None


def _start(problem: Problem, x0: PyTree) -> PyTree:
    if x0 is None:
        return _default_start(problem)
    try:
        x = as_point(x0)
    except (TypeError, ValueError) as error:
        raise TypeError(f"x0 must be an array or a pytree of arrays: {error}") from error
    if Layout.of(x).size == 0 or any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        raise ValueError(f"x0 must hold at least one number, all real, but is {x0!r}.")
    return x


def _default_start(problem: Problem) -> PyTree:
    if problem.start is not None:
        return problem.start
    template = problem.domain.template()
    if template is not None:
        return template
    affine = problem.f if isinstance(problem.f, Affine) else None
    if affine is not None and affine.q is not None:
        return jnp.zeros(affine.q.shape)
    for matrix in (affine and affine.M, problem.A, problem.G):
        if isinstance(matrix, Array | SparseMatrix) and matrix.shape and matrix.shape[-1]:
            return jnp.zeros(matrix.shape[-1])
    raise ValueError(
        "x0 is needed: the size of x does not follow from the problem's matrices or domain. "
        "Pass a start, such as solve(problem, jnp.zeros(n))."
    )


def _check(problem: Problem, x: PyTree, given: bool) -> Checked:
    layout, dtype = Layout.of(x), _dtype(problem, x if given else None)
    f: Traced | Rows
    if isinstance(problem.f, Affine):
        f = _check_rows(problem.f.M, problem.f.q, "M", "q", layout, dtype)
        if f.count != layout.size:
            raise ValueError(f"Affine gives {f.count} values, but x has {layout.size} entries.")
    else:
        f = _trace_f(problem, layout, dtype)
        if (wider := _widest([f.output], dtype)) != dtype:
            f, dtype = _trace_f(problem, layout, wider), wider
    domain = problem.domain.bind(jax.tree.map(lambda leaf: leaf.astype(dtype), x))
    equalities = _check_rows(problem.A, problem.b, "A", "b", layout, dtype)
    inequalities = _check_rows(problem.G, problem.h, "G", "h", layout, dtype)
    return Checked(f, domain, equalities, inequalities, layout, dtype)


def _dtype(problem: Problem, x0: PyTree) -> Any:
    """The widest float of f's data and the start; failing that, of the constraints."""
    data = [x0, problem.f if isinstance(problem.f, Affine) else None]
    rest = [problem.f, problem.args, problem.A, problem.b, problem.G, problem.h, problem.domain]
    return _widest(data, None) or _widest(rest, None) or jnp.result_type(float)


def _widest(trees: list[PyTree], least: Any) -> Any:
    leaves = [leaf for leaf in jax.tree.leaves(trees) if not getattr(leaf, "weak_type", False)]
    dtypes = [leaf.dtype for leaf in leaves if hasattr(leaf, "dtype")] + [least] * bool(least)
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    if not bits:
        return None
    return jax.dtypes.canonicalize_dtype(jnp.float64 if max(bits) > 32 else jnp.float32)


def _trace(name: str, function: Callable, x: PyTree, *args: PyTree) -> Traced:
    try:
        return with_forward_mode(trace(function, x, *args))
    except _TRACER_ERRORS as error:
        raise TypeError(
            f"{name} must be traceable by JAX, but it used x as a concrete value. Call jax.numpy "
            "in place of NumPy or math, and jnp.where in place of a Python `if`."
        ) from error
    except (TypeError, ValueError, IndexError, KeyError) as error:
        error.add_note(f"This came from {name}, called with x of shape {Layout.of(x)}.")
        raise


def _trace_f(problem: Problem, layout: Layout, dtype: Any) -> Traced:
    args = () if problem.args is None else (problem.args,)
    f = _trace("f", problem.f, layout.template(dtype), *args)
    output = Layout.of(f.output)
    # A sequence may stand for another: f can list the entries of a vector, or stack scalars.
    sequences = not any(isinstance(v, dict) for v in (f.output, layout.template(dtype)))
    as_vector = lambda shapes: ((len(shapes),),) if len(shapes) > 1 and not any(shapes) else shapes
    if output != layout and not (
        sequences and as_vector(output.shapes) == as_vector(layout.shapes)
    ):
        raise ValueError(f"f must return the shape of x, {layout}, but returned {output}.")
    if any(jnp.issubdtype(v.dtype, jnp.complexfloating) for v in jax.tree.leaves(f.output)):
        raise TypeError("f must return real numbers, but returned complex ones.")
    return f


def _check_rows(
    matrix: Matrix | None,
    vector: Array | None,
    name: str,
    vector_name: str,
    layout: Layout,
    dtype: Any,
) -> Rows:
    if matrix is None:
        count = 0 if vector is None else vector.size
    elif callable(matrix):
        matrix = _trace(name, matrix, layout.template(dtype))
        count = Layout.of(matrix.output).size
    elif matrix.shape == (0,):
        count = 0
    else:
        if len(matrix.shape) > 2 or (1, *matrix.shape)[-1] != layout.size:
            raise ValueError(
                f"{name} has shape {matrix.shape}, but x has {layout.size} entries: expected shape "
                f"(rows, {layout.size}). For a batch, build the problem inside jax.vmap."
            )
        count = math.prod(matrix.shape[:-1])
    if vector is not None and vector.size != count:
        raise ValueError(
            f"{vector_name} has shape {vector.shape}, but {name} has {count} rows: "
            f"expected shape ({count},)."
        )
    return Rows(matrix, vector, count)
