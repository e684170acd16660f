"""Run a plan so that nobody pays for a stage that they do not need.

A single solve outside `jit` compiles a later stage only when it gets there. A batch runs the first
stage in groups that fit the cache, and each later stage on its open items alone.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxvi.lanes import any_item, map_in_groups, update_where
from jaxvi.loop import Limits, Outcome, Stage, run
from jaxvi.plan import plan
from jaxvi.solvers import FactoredADM, Solver
from jaxvi.system import AffineMap, System

_GROUP_ENTRIES = 2**13
_FALLBACK_WIDTH = 8


class Job(NamedTuple):
    """All that a stage needs besides the outcome so far."""

    system: System
    solver: Solver | None
    limits: Limits


def run_plan(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    """Take an outcome through the stages of the job's plan."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((job, outcome))):
        return _run_traced(job, outcome, is_warm)
    for position, stage in enumerate(plan(job.system, job.solver, is_warm, is_shared=False)):
        if position and not _is_open(outcome, job.limits):
            break
        outcome = run(job.system, stage, job.limits, outcome)
    return outcome


@jax.jit
def _is_open(outcome: Outcome, limits: Limits) -> jax.Array:
    return outcome.is_open & (outcome.steps < limits.max_steps)


@eqx.filter_jit
def _run_traced(job: Job, outcome: Outcome, is_warm: bool) -> Outcome:
    arrays, static = eqx.partition(job, eqx.is_array)

    @jax.custom_batching.custom_vmap
    def solve(arrays: Job, outcome: Outcome) -> Outcome:
        job = eqx.combine(arrays, static)
        first, *later = plan(job.system, job.solver, is_warm, is_shared=False)
        outcome = run(job.system, first, job.limits, outcome)
        for stage in later:
            go_on = functools.partial(run, job.system, stage, job.limits)
            outcome = jax.lax.cond(
                any_item(_is_open(outcome, job.limits)), go_on, lambda o: o, outcome
            )
        return outcome

    @solve.def_vmap
    def solve_batch(
        size: int, batched: list[Any], arrays: Job, outcome: Outcome
    ) -> tuple[Any, Any]:
        outcome = _run_batch(size, batched, arrays, static, outcome, is_warm)
        return outcome, jax.tree.map(lambda _: True, outcome)

    return solve(arrays, outcome)


def _run_batch(
    size: int, batched: list[Any], arrays: Job, static: Job, outcome: Outcome, is_warm: bool
) -> Outcome:
    flags = batched[0]
    axes = jax.tree.map(lambda flag: 0 if flag else None, flags)
    one = jax.tree.map(
        lambda leaf, flag: jnp.zeros_like(leaf, shape=leaf.shape[1:]) if flag else leaf,
        arrays,
        flags,
    )
    system = eqx.combine(one, static).system
    matrices = flags.system.C, isinstance(system.map, AffineMap) and flags.system.map.M
    is_shared = system.is_affine and not any(jax.tree.leaves(matrices))
    # The factor is made here, once, not in every group.
    factored = FactoredADM()

    def stages(job: Job) -> list[Stage]:
        return plan(job.system, job.solver, is_warm, is_shared)

    def run_stage(position: int, inputs: tuple[Job, Outcome]) -> Outcome:
        job = eqx.combine(inputs[0], static)
        stage = stages(job)[position]
        if type(stage.solver) is FactoredADM:
            stage = dataclasses.replace(stage, solver=factored)
        return run(job.system, stage, job.limits, inputs[1])

    outline = stages(eqx.combine(one, static))
    if is_shared and type(outline[0].solver) is FactoredADM:
        factored = factored.factorised(system)
    if size == 0:
        return jax.tree.map(
            lambda leaf, flag: leaf if flag else leaf[None][:0], outcome, batched[1]
        )
    on_cpu = jax.default_backend() == "cpu"
    width = max(8, min(512, _GROUP_ENTRIES // system.size)) if on_cpu else size
    outcome = map_in_groups(
        functools.partial(run_stage, 0), width, tuple(batched), (arrays, outcome)
    )
    for position in range(1, len(outline)):
        needed = jax.vmap(_is_open, (0, axes.limits))(outcome, arrays.limits)
        narrow = _FALLBACK_WIDTH if on_cpu else 1024
        stage = functools.partial(run_stage, position)
        outcome = update_where(needed, stage, narrow, flags, arrays, outcome)
    return outcome
