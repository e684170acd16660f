"""Solving the problem on the known paths.

The loops are written here, not left to `solve`, because the measure of a traffic equilibrium is a
sum over travellers, their excess cost, where that of `solve` is a maximum over variables.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import AcceleratedADM, Problem, solvers
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.padded import pad
from jaxvi.traffic._solve.costs import BPR
from jaxvi.traffic._solve.descent import descend
from jaxvi.traffic._solve.restricted import Restricted

_STEPS_BETWEEN_TESTS = 8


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
    method = descend if isinstance(restricted.times.perceived, BPR) else _predict_and_correct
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
