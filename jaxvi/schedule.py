"""Run a plan so that nobody pays for a stage that they do not need.

A single solve outside `jit` compiles a later stage only when it gets there. A batch runs the first
stage in groups that fit the cache, and each later stage on its open items alone.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax import Array

from jaxvi.compiling import compiled, has_tracers
from jaxvi.lanes import any_item, group_width, map_in_groups, update_where
from jaxvi.loop import Limits, Outcome, run
from jaxvi.plan import Setting, plan
from jaxvi.solvers import FactoredADM, Solver
from jaxvi.system import AffineMap, System

_STRAGGLERS = 16  # A later stage works in groups this many times smaller, as it has fewer items.


class Job(NamedTuple):
    """All that a stage needs besides the outcome so far."""

    system: System
    solver: Solver | None
    limits: Limits


def run_plan(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    """Take an outcome through the stages of the job's plan."""
    if has_tracers((job, outcome)):
        return _run_traced(job, outcome, is_warm)
    for position, stage in enumerate(plan(job.system, job.solver, Setting(is_warm))):
        if position and not _needs_more(outcome, job.limits):
            break
        outcome = run(job.system, stage, job.limits, outcome)
    return outcome


@jax.jit
def _needs_more(outcome: Outcome, limits: Limits) -> Array:
    return outcome.is_open & (outcome.steps < limits.max_steps)


@compiled
def _run_traced(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    arrays, static = eqx.partition(job, eqx.is_array)

    @jax.custom_batching.custom_vmap
    def solve(arrays: Job, outcome: Outcome) -> Outcome:
        job = eqx.combine(arrays, static)
        first, *later = plan(job.system, job.solver, Setting(is_warm))
        outcome = run(job.system, first, job.limits, outcome)
        for stage in later:
            go_on = functools.partial(run, job.system, stage, job.limits)
            needed = any_item(_needs_more(outcome, job.limits))
            outcome = jax.lax.cond(needed, go_on, lambda outcome: outcome, outcome)
        return outcome

    @solve.def_vmap
    def solve_batch(size: int, batched: list[Any], *inputs: Any) -> tuple[Outcome, Any]:
        if size == 0:
            return inputs[1], batched[1]
        outcome = _run_batch(size, tuple(batched), inputs, static, is_warm)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(arrays, outcome)


def _run_batch(size: int, batched: tuple, inputs: tuple, static: Job, is_warm: bool) -> Outcome:
    """`inputs` are a job's arrays and an outcome; `batched` tells which of them have items."""
    arrays, flags = inputs[0], batched[0]
    sample = eqx.combine(jax.tree.map(lambda a, f: a[0] if f else a, arrays, flags), static)
    f = flags.system.map
    is_shared = isinstance(f, AffineMap) and not any(jax.tree.leaves((f.M, flags.system.C)))
    setting = Setting(is_warm, is_batch=True, is_shared=is_shared)
    outline = plan(sample.system, sample.solver, setting)
    # A shared factor is made here, once, and not in every group.
    shares_factor = is_shared and type(outline[0].solver) is FactoredADM
    factorised = FactoredADM().factorised(sample.system) if shares_factor else None

    def run_stage(position: int, inputs: tuple[Job, Outcome]) -> Outcome:
        job = eqx.combine(inputs[0], static)
        stage = plan(job.system, job.solver, setting)[position]
        if factorised is not None and type(stage.solver) is FactoredADM:
            budget = None if stage.budget is None else factorised.useful_steps()
            stage = dataclasses.replace(stage, solver=factorised, budget=budget)
        return run(job.system, stage, job.limits, inputs[1])

    width = group_width(sample.system.size, size)
    outcome = map_in_groups(functools.partial(run_stage, 0), width, batched, inputs)
    limit_axes = jax.tree.map(lambda flag: 0 if flag else None, flags.limits)
    for position in range(1, len(outline)):
        needed = jax.vmap(_needs_more, (0, limit_axes))(outcome, arrays.limits)
        stage = functools.partial(run_stage, position)
        outcome = update_where(needed, stage, max(1, width // _STRAGGLERS), flags, arrays, outcome)
    return outcome
