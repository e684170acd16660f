"""The front door: check the input, run the plan, attach the derivative, shape the result."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxvi._engine.derivative import attach
from jaxvi._engine.loop import Limits, Outcome, begin
from jaxvi._engine.plan import solver_names
from jaxvi._engine.schedule import Job, run_plan
from jaxvi._engine.stopping import ROUNDING, Tolerance, largest_violation, violations
from jaxvi._inputs.checks import Checked
from jaxvi._inputs.start import Start, check_start
from jaxvi._jax.arrays import finite, join, split
from jaxvi._jax.compiling import compiled, opaque
from jaxvi._jax.layout import ravel
from jaxvi._jax.meshes import refuse_varying
from jaxvi.problem import Problem
from jaxvi.solution import History, Parts, Solution
from jaxvi.solvers.base import Solver, setting
from jaxvi.solvers.system import System
from jaxvi.status import USE_FLOAT64, Status

PyTree = Any

_DEFAULT_TOL = {64: 1e-6, 32: 5e-5}
_DEFAULT_MAX_STEPS = 10_000
_DEFAULT_HISTORY = 1000


def solve(
    problem: Problem,
    x0: PyTree = None,
    *,
    solver: Solver | None = None,
    tol: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    y0: Any = None,
    z0: Any = None,
    history: int = 0,
    iterates: bool = False,
    smoothing: ArrayLike | None = None,
) -> Solution:
    """Solve a variational inequality. It composes with `jit`, `vmap`, `grad` and the rest.

    A converged solution has each of x - P_X(x - (f(x) - Aᵀy + Gᵀz)), Ax - b and min(z, h - Gx) at
    most `tol` + `rtol` × the size of its terms, in the max-norm; and the same in units in which f
    and each row have size 1. A failed solve returns its best point and a status, and never raises.

    Args:
        problem: What to solve.
        x0: A start, which need not be feasible; or an earlier `Solution`, whose multipliers and
            step sizes are used too. It may be absent if the problem tells the size of x.
        solver: By default one is picked from the problem's structure, with a fallback.
        tol: By default 1e-6 in float64 and 5e-5 in float32.
        rtol: By default 16 times the dtype's epsilon.
        max_steps: By default 10,000.
        y0: A start for the multipliers of Ax = b.
        z0: A start for the multipliers of Gx <= h.
        history: The length of `sol.history`, which holds the start and the first steps.
        iterates: Whether the history keeps x, y and z too.
        smoothing: If given, derivatives are those of the optimality condition with max(t, 0)
            replaced by (t + sqrt(t² + 4·smoothing)) / 2. The solution itself stays exact.

    Example:
        >>> def price(t):
        ...     return jaxvi.solve(jaxvi.Problem(lambda x: t * x - 6), 0.0).x
        >>> [round(float(v), 3) for v in jax.value_and_grad(price)(2.0)]
        [3.0, -1.5]
    """
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be an instance such as jaxvi.NewtonADM(), but is {solver!r}.")
    checked, start = opaque(check_start(problem, x0, y0, z0))
    refuse_varying((checked, start))
    limits = _limits(checked.dtype, tol, rtol, max_steps)
    history = _history_length(history, iterates)
    if smoothing is not None:
        smoothing = setting("smoothing", smoothing).astype(checked.dtype)

    # The iterations are not differentiated; `attach` gives the result its derivative.
    inputs = jax.tree.map(_without_derivative, (checked, start, solver, limits, history, iterates))
    # Between the stages, NaN and infinity stand for what is not known yet.
    with jax.debug_nans(False), jax.debug_infs(False):
        job, outcome = _set_up(*inputs)
        outcome = run_plan(job, outcome, is_warm=start.solver_index is not None)
        return _finish(checked, job.system, outcome, smoothing, solver_names(solver))


def residual(problem: Problem, x: PyTree, y: Any = None, z: Any = None) -> Array:
    """The largest magnitude in x - P_X(x - (f(x) - Aᵀy + Gᵀz)), Ax - b and min(z, h - Gx).

    It is 0 exactly at a solution. Multipliers that are left out count as zero.

    Example:
        >>> float(jaxvi.residual(jaxvi.Problem(lambda x: x - 1), jnp.array([1.0, 3.0])))
        2.0
    """
    return _residual(*opaque(check_start(problem, x, y, z, names=("y", "z"))))


@eqx.filter_jit
def _residual(problem: Checked, point: Start) -> Array:
    system = problem.system()
    return largest_violation(system, ravel(point.x, problem.dtype), point.dual(system))


def _without_derivative(leaf: Any) -> Any:
    return jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


def _limits(dtype: Any, tol: Any, rtol: Any, max_steps: Any) -> Limits:
    given = {"tol": tol, "rtol": rtol, "max_steps": max_steps}
    known = {k: v for k, v in given.items() if v is not None and not isinstance(v, jax.core.Tracer)}
    for name, value in known.items():
        if isinstance(value, str) or np.ndim(value) or not 0 <= value < np.inf:
            raise ValueError(f"{name} must be a finite number, at least 0, but is {value!r}.")
    if known.get("max_steps", 0) % 1:
        raise ValueError(f"max_steps must be a whole number, but is {max_steps!r}.")
    info = jnp.finfo(dtype)
    if info.bits == 32 and 0 < known.get("tol", 0) < info.eps and not known.get("rtol"):
        raise ValueError(
            f"tol={tol:g} is below what float32 can reach: expected at least {info.eps:.1e}, or "
            f"the default of {_DEFAULT_TOL[32]:g}. {USE_FLOAT64}"
        )
    tol = _DEFAULT_TOL[info.bits] if tol is None else tol
    rtol = ROUNDING * info.eps if rtol is None else rtol
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else max_steps
    max_steps = min(max_steps, 2**30) if "max_steps" in known else max_steps
    return Limits(Tolerance(_cast(tol, dtype), _cast(rtol, dtype)), _cast(max_steps, np.int32))


def _cast(value: Any, dtype: Any) -> Any:
    """As an array, so that a new value does not compile again."""
    return value.astype(dtype) if isinstance(value, jax.core.Tracer) else np.array(value, dtype)


def _history_length(history: int, iterates: bool) -> int:
    if history is True or (iterates and not history):
        return _DEFAULT_HISTORY
    if not isinstance(history, int | np.integer | None) or (history or 0) < 0:
        raise ValueError(f"history must be a Python integer, at least 0, but is {history!r}.")
    return int(history or 0)


@compiled
def _set_up(
    problem: Checked,
    start: Start,
    solver: Solver | None,
    limits: Limits,
    history: int,
    iterates: bool,
) -> tuple[Job, Outcome]:
    system = problem.system()
    valid = problem.is_valid() & (limits.tol.absolute >= 0) & (limits.tol.relative >= 0)
    valid &= True if solver is None else solver.is_valid()
    index = jnp.asarray(-1 if start.solver_index is None else start.solver_index, jnp.int32)
    return Job(system, solver, limits), begin(
        start.iterate(system), index, valid, history, iterates
    )


@functools.partial(compiled, differentiable=True)
def _finish(
    problem: Checked,
    system: System,
    outcome: Outcome,
    smoothing: Array | None,
    names: tuple[str, ...],
) -> Solution:
    best, converged = outcome.best, outcome.status == int(Status.CONVERGED)
    # Even a start of NaN gives a point of X, so that a loss can mask the item and stay finite.
    x = jnp.where(jnp.all(jnp.isfinite(best.x)), best.x, system.project(finite(best.x)))
    u = attach(problem, finite(join(x, best.dual)), converged, smoothing)
    parts = functools.partial(_parts, system)
    left = join(*violations(system, best.x, best.dual, system.f(best.x)))
    history = None
    if outcome.history is not None:
        scalars, points = split(outcome.history, 3)
        history = History(*scalars.T, *(parts(points) if points.size else ()))
    return Solution(
        *parts(u),
        status=outcome.status,
        residual=largest_violation(system, best.x, best.dual),
        steps=outcome.steps,
        violations=parts(left),
        certificate=parts(outcome.certificate),
        monotone=outcome.monotone,
        r=best.r,
        beta=best.beta,
        history=history,
        solver_index=outcome.solver,
        solver_names=names,
    )


def _parts(system: System, u: Array) -> Parts:
    x, y, z = split(u, system.n, system.n + system.equalities)
    return Parts(system.layout.unflatten(x), y, z)
