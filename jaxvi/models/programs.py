"""Convex programs: f is the gradient of the objective."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from jaxvi import Affine, Problem, sets
from jaxvi._jax.compiling import has_tracers
from jaxvi._linalg.sparse import is_jax_sparse, is_scipy_sparse
from jaxvi.models.arguments import function, gradient, transposable


def qp(
    P: Any,
    q: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Problem:
    """Minimise xᵀPx/2 + qᵀx subject to Gx <= h, Ax = b and lb <= x <= ub.

    Only the symmetric part of P counts, and it must be positive semidefinite: give all of P, not
    one triangle, for which there is a warning. Any matrix may be sparse. P may be a symmetric
    linear function, or None for 0.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.qp([[1, 0], [0, 3]], [0, 0], A=[1, 1], b=4, ub=2.5)
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [2.5, 1.5]
    """
    if lb is not None or ub is not None:
        if options.get("domain") is not None:
            raise ValueError("domain was given with lb or ub. Expected a domain or bounds.")
        options["domain"] = sets.Box(lb, ub)
    return Problem(Affine(_symmetric_part(P), q), A=A, b=b, G=G, h=h, **options)


def lp(
    c: Any,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    lb: Any = None,
    ub: Any = None,
    **options: Any,
) -> Problem:
    """Minimise cᵀx subject to Gx <= h, Ax = b and lb <= x <= ub. Without `lb`, x is free.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.lp([-1, -2], G=[1, 1], h=4, lb=0, ub=3)
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [1.0, 3.0]
    """
    return qp(None, c, G, h, A, b, lb, ub, **options)


def minimize(objective: Callable, **options: Any) -> Problem:
    """Minimise a smooth convex `objective(x)`, or `objective(x, args)`, by its gradient.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.minimize(lambda x: (x**4).sum(), A=[1, 1], b=2)
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [1.0, 1.0]
    """
    return Problem(Partial(_objective_gradient, function(objective, "objective")), **options)


def projection(point: Any, **options: Any) -> Problem:
    """Find the x nearest to `point` with Ax = b, Gx <= h and x in `domain`: f(x) = x - point.

    Examples:
        >>> import jaxvi
        >>> problem = jaxvi.models.projection([2, 1], G=[[1, 1], [0, -1]], h=[2, 0])
        >>> [round(value, 3) for value in jaxvi.solve(problem).x.tolist()]
        [1.5, 0.5]
    """
    point = sets.Reals().project(point)
    options.setdefault("start", jax.lax.stop_gradient(point))
    return Problem(Affine(_identity, -ravel_pytree(point)[0]), **options)


def _symmetric_part(P: Any) -> Any:
    if P is None or callable(P):
        return P
    P = transposable(P, "P")
    if P.shape != P.shape[::-1] or P.ndim > 2:
        raise ValueError(f"P has shape {P.shape}. Expected a square matrix.")
    if triangle := _only_triangle(P):
        warnings.warn(
            f"P has entries in its {triangle} triangle only. qp takes all of P and uses its "
            "symmetric part, so these count half. If P is one triangle of a symmetric matrix, as "
            "OSQP takes it, pass P + P.T - diag(P).",
            stacklevel=3,
        )
    # Known values stay known under `jit`, so that the pattern of a sparse P can be read.
    with jax.ensure_compile_time_eval():
        return (P + P.T) * 0.5


def _only_triangle(P: Any) -> str | None:
    """The side of the diagonal on which P has entries, if it has them on one only and is known."""
    if P.ndim < 2:
        return None
    if is_jax_sparse(P):
        P = P.update_layout(n_batch=0, n_dense=0) if P.n_batch or P.n_dense else P
        if has_tracers(P.indices):
            return None
        is_entry = True if has_tracers(P.data) else np.asarray(P.data) != 0
        rows, columns = np.asarray(P.indices)[is_entry].reshape(-1, 2).T
    elif has_tracers(P):
        return None
    else:
        rows, columns = (P if is_scipy_sparse(P) else np.asarray(P)).nonzero()
    has_upper, has_lower = np.any(rows < columns), np.any(rows > columns)
    return None if has_upper == has_lower else "upper" if has_upper else "lower"


def _objective_gradient(objective: Callable, x: Any, *args: Any) -> Any:
    return gradient(objective, "objective", x, *args)


def _identity(x: Any) -> Any:
    return x
