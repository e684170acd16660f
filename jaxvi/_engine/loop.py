"""The one loop: it steps a solver, tests its points, and keeps the best."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxvi._engine.certificates import endless_ray, infeasibility
from jaxvi._engine.stopping import Measure, Sizes, Tolerance, largest_violation, measure
from jaxvi._jax.arrays import epsilon, join, select, sums
from jaxvi._jax.compiling import compiled
from jaxvi._jax.lanes import any_item
from jaxvi.solvers.base import Solver
from jaxvi.solvers.system import Iterate, System
from jaxvi.status import Status

_PROGRESS = 0.9  # The merit must fall to this share of its last mark to count as progress.
_SEARCH_EVERY = 20


class Stage(eqx.Module):
    """A solver's turn in a solve.

    Attributes:
        solver: The solver.
        index: The position of its name among a solution's `solver_names`.
        budget: The most steps that it may take; None for all that are left.
        reserve: The share of `max_steps` that it leaves to later stages.
        run_up: The steps before its first test, if it is not expected to finish sooner.
        certify: Whether it looks for proofs that there is no solution.
    """

    solver: Solver
    index: int = eqx.field(static=True)
    budget: int | Array | None = None
    reserve: float = 0.0
    run_up: int = eqx.field(static=True, default=1)
    certify: bool = eqx.field(static=True, default=True)


class Limits(NamedTuple):
    tol: Tolerance
    max_steps: Array


class Outcome(NamedTuple):
    """The result so far, which one stage hands to the next."""

    best: Iterate
    merit: Array
    status: Array
    steps: Array
    solver: Array
    monotone: Array
    start_size: Array
    certificate: Array
    history: Array | None
    """A row for each step: residual, r and beta, then x and the multipliers if they are kept."""

    @property
    def is_open(self) -> Array:
        """Whether another solver could still do better."""
        status = self.status
        proved = (status == int(Status.INFEASIBLE)) | (status == int(Status.NO_SOLUTION))
        hopeless = (status == int(Status.NON_FINITE)) & (self.steps == 0)
        settled = (status == int(Status.CONVERGED)) | (status == int(Status.INVALID_INPUT))
        return ~(proved | hopeless | settled)


class _Watch(NamedTuple):
    """What the loop remembers from one test to the next."""

    point: Iterate
    f: Array
    merit: Array
    mark: Array
    marked_at: Array
    first_size: Array
    feasible: Array


class _Carry(NamedTuple):
    state: Any
    outcome: Outcome
    watch: _Watch
    running: Array
    taken: Array
    next_steps: Array


def begin(
    start: Iterate, solver: Array, valid: Array, history: int | None, iterates: bool
) -> Outcome:
    """The outcome before any step."""
    dtype, size = start.x.dtype, start.x.size + start.dual.size
    return Outcome(
        best=start,
        merit=jnp.full((), jnp.inf, dtype),
        status=jnp.where(valid, int(Status.MAX_STEPS), int(Status.INVALID_INPUT)).astype(jnp.int32),
        steps=jnp.zeros((), jnp.int32),
        solver=solver,
        monotone=jnp.asarray(True),
        start_size=jnp.zeros((), dtype),
        certificate=jnp.zeros(size, dtype),
        history=jnp.full((history, 3 + size * iterates), jnp.nan, dtype) if history else None,
    )


@compiled
def run(system: System, stage: Stage, limits: Limits, outcome: Outcome) -> Outcome:
    """Continue an outcome with one solver, until it ends or the solver's turn does.

    Under `vmap` the loop's condition is shared: finished items step on, and only their outcome is
    frozen. That spares a copy of the state in every step, and keeps shared factors shared.
    """
    solver, sizes, entry = stage.solver, Sizes.of(system), outcome
    reserve = (stage.reserve * limits.max_steps.astype(float)).astype(jnp.int32)
    budget = limits.max_steps - entry.steps - reserve
    budget = budget if stage.budget is None else jnp.minimum(budget, stage.budget)

    def advance(carry: _Carry) -> _Carry:
        def record(history: Array, state: Any, k: Array | int) -> Array:
            point, steps = solver.report(system, state), entry.steps + carry.taken + k
            return _record(system, history, point, steps, carry.running)

        def step(k: Array, both: tuple[Any, Array]) -> tuple[Any, Array]:
            state = solver.step(system, both[0])
            return state, record(both[1], state, k + 1)

        if (history := carry.outcome.history) is None:
            state = solver._take_steps(system, carry.state, carry.next_steps)
        else:
            both = carry.state, record(history, carry.state, 0)
            state, history = jax.lax.fori_loop(0, carry.next_steps, step, both)
        return test(carry._replace(state=state, taken=carry.taken + carry.next_steps), history)

    def test(carry: _Carry, history: Array | None) -> _Carry:
        # The start is tested as given, since `init` may move it: a solution then takes no step.
        point = select(carry.taken == 0, entry.best, solver.report(system, carry.state))
        old = carry.outcome._replace(history=None)
        seen = measure(system, sizes, limits.tol, point.x, point.dual, old.start_size)
        if (length := solver.step_length(carry.state)) is not None:
            seen = seen._replace(
                merit=jnp.where(seen.finite, length / limits.tol.absolute, jnp.inf)
            )
        watch = _observe(carry.watch, point, seen, carry.taken)
        status = _status(solver, point, seen, watch, carry.taken)
        new = _keep_best(old, stage, point, seen, carry.taken)._replace(
            steps=entry.steps + carry.taken,
            monotone=old.monotone & ((carry.taken == 0) | _is_monotone(carry.watch, point, seen)),
        )
        if stage.certify:
            slow = carry.running & (seen.merit > 0.5 * carry.watch.merit) & (seen.merit > 1)
            # Beside cheap steps, a search at every test would take most of the time.
            slow &= True if solver.patience else carry.taken % _SEARCH_EVERY == 0
            status, proof = _certify(system, sizes, carry.watch, watch, seen, slow, status)
            new = new._replace(certificate=proof)
        outcome = select(carry.running, new._replace(status=status), old)._replace(history=history)
        running = carry.running & (status == int(Status.MAX_STEPS)) & (carry.taken < budget)
        stride = jnp.maximum(solver.stride, stage.run_up - carry.taken)
        near_end = any_item(running & (carry.taken + stride > budget))
        next_steps = jnp.where(near_end, 1, stride).astype(jnp.int32)
        return _Carry(carry.state, outcome, watch, running, carry.taken, next_steps)

    # Step sizes carry over only from a solver of the same kind.
    forget = lambda size: jnp.where(entry.solver == stage.index, size, jnp.nan)
    start = entry.best._replace(r=forget(entry.best.r), beta=forget(entry.best.beta))
    zero, unknown = jnp.zeros((), jnp.int32), jnp.full_like(entry.merit, jnp.inf)
    no_f, no = jnp.zeros_like(start.x), jnp.asarray(False)
    watch = _Watch(start, no_f, unknown, unknown, zero, unknown, no)
    carry = _Carry(solver.init(system, start), entry, watch, entry.is_open, zero, zero)
    return jax.lax.while_loop(lambda carry: any_item(carry.running), advance, carry).outcome


def _observe(watch: _Watch, point: Iterate, seen: Measure, taken: Array) -> _Watch:
    # The start sets no mark: a solver may have to leave a good one before it can do better.
    progress = (seen.merit < _PROGRESS * watch.mark) & (taken > 0)
    return _Watch(
        point=point,
        f=seen.f,
        merit=seen.merit,
        mark=jnp.where(progress, seen.merit, watch.mark),
        marked_at=jnp.where(progress, taken, watch.marked_at),
        first_size=jnp.where(taken == 0, seen.size, watch.first_size),
        feasible=watch.feasible | seen.feasible,
    )


def _status(solver: Solver, point: Iterate, seen: Measure, watch: _Watch, taken: Array) -> Array:
    """The status if the solve ended here; `MAX_STEPS` while there is no other reason to stop."""
    # One bad value of f ends nothing, as a solver may back away from it; its own NaN does.
    broken = jnp.where(taken == 0, ~seen.finite, jnp.isnan(jnp.sum(point.x)) | jnp.isinf(point.r))
    horizon = (1 + watch.first_size) / epsilon(point.x) ** 2
    verdicts = {
        Status.CONVERGED: seen.merit <= 1,
        Status.NON_FINITE: broken,
        Status.DIVERGED: (taken > 0) & (seen.size > horizon),
    }
    if solver.patience is not None:
        verdicts[Status.STALLED] = taken - watch.marked_at >= solver.patience
    status = jnp.asarray(int(Status.MAX_STEPS), jnp.int32)
    for verdict, holds in reversed(verdicts.items()):
        status = jnp.where(holds, int(verdict), status)
    return status


def _keep_best(old: Outcome, stage: Stage, point: Iterate, seen: Measure, taken: Array) -> Outcome:
    first = (old.steps == 0) & (taken == 0)
    better = (seen.merit < old.merit) | (seen.merit <= 1)
    return old._replace(
        best=select(better, point, old.best),
        merit=jnp.where(better, seen.merit, old.merit),
        solver=jnp.where((better & (taken > 0)) | first, stage.index, old.solver),
        start_size=jnp.where(first, seen.f_size, old.start_size),
    )


def _is_monotone(before: _Watch, point: Iterate, seen: Measure) -> Array:
    move, change = point.x - before.point.x, seen.f - before.f
    work, moved, changed = sums(move * change, move**2, change**2)
    noise = 100 * seen.f_noise + epsilon(move) ** 0.5 * (jnp.sqrt(changed) + seen.f_size)
    return ~(work < -noise * jnp.sqrt(moved))


def _certify(
    system: System,
    sizes: Sizes,
    before: _Watch,
    now: _Watch,
    seen: Measure,
    slow: Array,
    status: Array,
) -> tuple[Array, Array]:
    """Look for a proof that there is no solution, but only while some item is slow."""
    x, dual = now.point.x, now.point.dual
    nothing = jnp.zeros(system.size, x.dtype)

    def search() -> tuple[Array, Array]:
        drift, dual_drift = x - before.point.x, dual - before.point.dual
        result, code = (status, nothing), lambda verdict: jnp.asarray(int(verdict), jnp.int32)
        if not system.domain.is_bounded():
            endless, ray = endless_ray(system, sizes, x, seen, drift, dual_drift)
            found = code(Status.NO_SOLUTION), join(ray, jnp.zeros_like(dual))
            result = select(slow & endless & now.feasible, found, result)
        if dual.size:
            infeasible, weights = infeasibility(system, sizes, x, seen, dual_drift)
            found = code(Status.INFEASIBLE), join(jnp.zeros_like(x), weights)
            result = select(slow & infeasible & ~now.feasible, found, result)
        return result

    return jax.lax.cond(any_item(slow), search, lambda: (status, nothing))


def _record(system: System, history: Array, point: Iterate, steps: Array, on: Array) -> Array:
    residual = largest_violation(system, point.x, point.dual)
    row = join(jnp.stack([residual, point.r, point.beta]), point.x, point.dual)
    return history.at[jnp.where(on, steps, len(history))].set(row[: history.shape[1]], mode="drop")
