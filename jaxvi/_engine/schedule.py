"""Run a plan so that nobody pays for a stage that they do not need.

Outside `jit`, a later stage is compiled only when an item gets there. A batch runs the first stage
in groups that fit the cache, and each later stage on its open items alone.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxvi._engine.loop import Limits, Outcome, run
from jaxvi._engine.plan import Setting, plan
from jaxvi._jax.compiling import compiled, has_tracers, is_staging
from jaxvi._jax.lanes import any_item, group_width, map_in_groups, update_where
from jaxvi._jax.meshes import refuse_explicit_axes
from jaxvi.solvers import FactoredADM, Solver
from jaxvi.solvers.system import AffineMap, System

_STRAGGLERS = 16  # A later stage works in groups this many times smaller, as it has fewer items.


class Job(NamedTuple):
    """All that a stage needs besides the outcome so far."""

    system: System
    solver: Solver | None
    limits: Limits


def run_plan(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    """Take an outcome through the stages of the job's plan."""
    if is_staging():
        return _run_staged(job, outcome, is_warm)
    return (_run_batchable if has_tracers((job, outcome)) else _run_one)(job, outcome, is_warm)


def _run_one(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    first, *later = plan(job.system, job.solver, Setting(is_warm))
    outcome = run(job.system, first, job.limits, outcome)
    for stage in later:
        go_on = functools.partial(run, job.system, stage, job.limits)
        needed = _needs_more(outcome, job.limits.max_steps)
        if has_tracers(needed):
            outcome = jax.lax.cond(any_item(needed), go_on, lambda outcome: outcome, outcome)
        elif needed:
            outcome = go_on(outcome)
    return outcome


@jax.jit
def _needs_more(outcome: Outcome, max_steps: Array) -> Array:
    return outcome.is_open & (outcome.steps < max_steps)


def _run_batchable(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    """`_run_one`, which `vmap` turns into `_run_batch`."""
    arrays, static = eqx.partition(job, eqx.is_array)

    @jax.custom_batching.custom_vmap
    def solve(arrays: Job, outcome: Outcome) -> Outcome:
        return _run_one_staged(eqx.combine(arrays, static), outcome, is_warm)

    @solve.def_vmap
    def solve_batch(size: int, batched: list[Any], arrays: Job, outcome: Outcome) -> tuple:
        refuse_explicit_axes((arrays, outcome))
        if size == 0:
            return outcome, batched[1]
        outcome = _run_batch(_Batch(size, arrays, static, batched[0]), outcome, batched[1], is_warm)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(arrays, outcome)


# Under `jit` each is traced once for all solves of one structure.
_run_one_staged = eqx.filter_jit(_run_one)
_run_staged = eqx.filter_jit(_run_batchable)


class _Batch(NamedTuple):
    """A job's arrays, the rest of it, and which of the arrays have an axis of `size` items."""

    size: int
    arrays: Job
    static: Job
    has_items: Job

    def first(self) -> Job:
        take = lambda array, has_items: array[0] if has_items else array
        return eqx.combine(jax.tree.map(take, self.arrays, self.has_items), self.static)

    def shares_matrices(self) -> bool:
        f, C = self.has_items.system.map, self.has_items.system.C
        return isinstance(f, AffineMap) and not any(jax.tree.leaves((f.M, C)))


def _run_batch(batch: _Batch, outcome: Outcome, has_items: Outcome, is_warm: bool) -> Outcome:
    setting = Setting(is_warm, is_batch=True, is_shared=batch.shares_matrices())
    outcome, stages = _run_stage(batch, setting, 0, outcome, has_items)
    for position in range(1, stages):
        needed = _needs_more(outcome, batch.arrays.limits.max_steps)
        if has_tracers(needed) or np.any(needed):
            outcome, _ = _run_stage(batch, setting, position, outcome, needed)
    return outcome


@compiled
def _run_stage(
    batch: _Batch, setting: Setting, position: int, outcome: Outcome, which: Outcome | Array
) -> tuple[Outcome, int]:
    """Run one stage on a batch. Also returns the number of stages in the plan.

    For the first stage `which` tells the parts of the outcome that have items; for a later one, the
    items that need it.
    """
    sample = batch.first()
    outline = plan(sample.system, sample.solver, setting)
    shared = None
    if setting.is_shared and type(outline[position].solver) is FactoredADM:
        # The factor is made here, once, and not in every group.
        solver = FactoredADM().factorised(sample.system)
        budget = None if outline[position].budget is None else solver.useful_steps()
        shared = dataclasses.replace(outline[position], solver=solver, budget=budget)

    def run_item(inputs: tuple[Job, Outcome]) -> Outcome:
        job = eqx.combine(inputs[0], batch.static)
        stage = shared or plan(job.system, job.solver, setting)[position]
        return run(job.system, stage, job.limits, inputs[1])

    width = group_width(sample.system.size, batch.size)
    if isinstance(which, Outcome):
        outcome = map_in_groups(run_item, width, (batch.has_items, which), (batch.arrays, outcome))
    else:
        width = max(1, width // _STRAGGLERS)
        outcome = update_where(which, run_item, width, batch.has_items, batch.arrays, outcome)
    return outcome, len(outline)
