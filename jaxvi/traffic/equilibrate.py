"""Solving the problem on the known paths.

The loops are written here, not left to `solve`, because the measure of a traffic equilibrium is a
sum over travellers, their excess cost, where that of `solve` is a maximum over variables.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import AcceleratedADM, Problem, solvers
from jaxvi.traffic.choices import Choices
from jaxvi.traffic.costs import BPR
from jaxvi.traffic.padded import pad
from jaxvi.traffic.restricted import Restricted

_STEPS_BETWEEN_TESTS = 8
_FIRST_LENGTH = 0.5
_LONGEST = 1e12
_MEMORY = 0.9  # the part of its past descent that a step may give back


def stiffness(choices: Choices, total: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Estimate how fast each option's cost rises with its flow, for each row of link slopes.

    Its own flow gives a low estimate. A high one has all options on its links move with it, in
    proportion to their demand. This is their geometric mean.
    """
    touches = abs(choices.detours)
    weight = total[:, choices.choice] + 1e-9 * (total.mean() or 1)
    alone = (touches @ slope.T).T
    together = (touches @ (slope * (weight @ touches)).T).T / weight
    return np.sqrt(alone * together)


def solver_diagonal(stiffness: np.ndarray, size: int) -> np.ndarray:
    """Pad the stiffness, and keep options on links of constant cost from taking endless steps."""
    stiffness = np.nan_to_num(stiffness, posinf=0)
    rising = np.sort(stiffness[stiffness > 0])
    typical = rising[len(rising) // 2] if len(rising) else 1.0
    return pad(np.maximum(stiffness, 1e-6 * typical), size, typical)


@jax.jit
def equilibrate(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Return flows of the options with at most this excess cost, and the steps that it took."""
    method = _descend if isinstance(restricted.times.perceived, BPR) else _predict_and_correct
    return method(restricted, diagonal, excess, max_steps)


def _predict_and_correct(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Run the ADM, which converges for any monotone costs."""
    problem = Problem(restricted, domain=restricted.domain)
    system, start = solvers.prepare(problem, restricted.start)
    solver = AcceleratedADM(diagonal=diagonal)

    def advance(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
        state, _, steps = carry
        step = lambda _, state: solver.step(system, state)
        state = jax.lax.fori_loop(0, _STEPS_BETWEEN_TESTS, step, state)
        x = solver.report(system, state).x
        return state, x @ restricted.regret(x), steps + _STEPS_BETWEEN_TESTS

    unfinished = lambda carry: ~(carry[1] <= excess) & (carry[2] < max_steps)
    first = solver.init(system, start), jnp.asarray(jnp.inf), jnp.asarray(0)
    state, _, steps = jax.lax.while_loop(unfinished, advance, first)
    return solver.report(system, state).x, steps


class _Descent(NamedTuple):
    """`allowance` is how far the objective may rise in the next step."""

    x: Array
    regret: Array
    length: Array
    allowance: Array
    steps: Array


def _descend(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Repeat the ADM's prediction (9) alone, with 1/r from the last secant (Barzilai-Borwein).

    BPR costs are the gradient of a convex function, whose descent does the work of the correction
    (14). A step then needs one projection and one evaluation of the costs.
    """
    domain = restricted.domain
    diagonal = domain.pool(diagonal)

    def step(old: _Descent) -> _Descent:
        x = domain.project(old.x - old.length * old.regret / diagonal)
        regret, move = restricted.regret(x), x - old.x
        # The trapezoid rule keeps its digits where a difference of two objectives would not.
        rise = 0.5 * move @ (old.regret + regret)
        curvature = move @ (regret - old.regret)
        length = jnp.where(curvature > 0, move @ (diagonal * move) / curvature, 4 * old.length)
        length = jnp.minimum(length, _LONGEST)
        allowance = _MEMORY * (old.allowance - rise)
        # The first pass only evaluates the start, which spares compiling the costs twice.
        is_first = old.steps == 0
        taken = _Descent(
            x,
            regret,
            jnp.where(is_first, _FIRST_LENGTH, length),
            jnp.where(is_first, 0, allowance),
            old.steps + 1,
        )
        shorter = jnp.clip(length, old.length / 100, old.length / 2)
        refused = old._replace(length=shorter, steps=old.steps + 1)
        is_taken = is_first | (rise <= old.allowance)
        return jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), taken, refused)

    def unfinished(state: _Descent) -> Array:
        # At least one step is made, so that a changed multiplier always moves the flows.
        return ((state.steps < 2) | (state.x @ state.regret > excess)) & (state.steps < max_steps)

    start, zero = restricted.start, jnp.zeros(())
    last = jax.lax.while_loop(
        unfinished, step, _Descent(start, 0 * start, zero, zero, jnp.asarray(0))
    )
    return last.x, last.steps
