"""The equilibrium on the known paths: a variational inequality on a product of simplices."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import AcceleratedADM, Problem, sets, solvers
from jaxvi.traffic.checks import Values
from jaxvi.traffic.choices import Choices
from jaxvi.traffic.costs import LinkTimes
from jaxvi.traffic.limits import Queues
from jaxvi.traffic.padded import SignMatrix, pad, room_for, strips_of

_FEWEST_OPTIONS = 512
_STEPS_BETWEEN_TESTS = 8


class Room(NamedTuple):
    """The padded sizes of a restricted problem. Each new room costs a compilation."""

    options: int = 0
    strips: int = 0

    def fitting(self, choices: Choices, spare: float = 1.0) -> "Room":
        """Return this room if the choices fit it and fill a fair part, or else a new one."""
        strips = max(strips_of(matrix).sum() for matrix in (choices.detours, choices.loads))
        options = room_for(spare * len(choices), _FEWEST_OPTIONS)
        snug = Room(options, room_for(spare * strips, options))
        fits = len(choices) <= self.options and strips <= self.strips
        return self if fits and self.strips < 8 * snug.strips else snug


class Options(eqx.Module):
    """`Choices` as padded arrays. The spare options form simplices whose total is 0."""

    detours: SignMatrix
    loads: SignMatrix
    choice: Array

    @staticmethod
    def of(choices: Choices, room: Room, links: int) -> "Options":
        spare = choices.members.shape[0] + np.arange(room.options - len(choices)) // 2
        return Options(
            SignMatrix.of(choices.detours, (room.options, links), room.strips),
            SignMatrix.of(choices.loads, (links, room.options), room.strips),
            jax.device_put(np.concatenate([choices.choice, spare], dtype=np.int32)),
        )

    @property
    def size(self) -> int:
        return len(self.choice)

    @property
    def choice_count(self) -> int:
        return self.size // 2 + 1


class Restricted(eqx.Module):
    """The problem in the flows of the options, stated around known ones.

    Attributes:
        total: The demand of each choice.
        start: The known flows of the options.
        flow: The link flows that go with `start`.
        charge: What each option pays in tolls and length, more than the first of its choice.
    """

    options: Options
    times: LinkTimes
    queues: Queues | None
    total: Values
    start: Values
    flow: Values
    charge: Values

    def link_flow(self, x: Array) -> Array:
        return self.flow + self.options.loads @ (x - self.start)

    def __call__(self, x: Array) -> Array:
        """Return the cost of each option, less that of the first of its choice."""
        flow = self.link_flow(x)
        delay = 0 if self.queues is None else self.queues.delay(flow)
        return self.options.detours @ (self.times.felt(flow) + delay) + self.charge

    @property
    def domain(self) -> sets.Simplex:
        return sets.Simplex(self.total, segments=self.options.choice)

    def excess_cost(self, x: Array) -> Array:
        """Return what all travellers would save, each alone, by taking their cheapest option."""
        cost, choice = self(x), self.options.choice
        return x @ (cost - jax.ops.segment_min(cost, choice, len(self.total))[choice])


def stiffness(choices: Choices, total: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Estimate how fast each option's cost rises with its flow, for each row of link slopes.

    Its own flow gives a lower bound. An upper bound has all options on its links move with it,
    in proportion to their demand. Their geometric mean takes half the steps of either bound.
    """
    touches = abs(choices.detours)
    weight = total[:, choices.choice] + 1e-9 * total.mean()
    alone = (touches @ slope.T).T
    together = (touches @ (slope * (weight @ touches)).T).T / weight
    return np.sqrt(alone * together)


def solver_diagonal(stiffness: np.ndarray, size: int) -> np.ndarray:
    """Pad the stiffness, and keep options on links of constant cost from taking endless steps."""
    rising = np.sort(stiffness[stiffness > 0])
    typical = rising[len(rising) // 2] if len(rising) else 1.0
    return pad(np.maximum(stiffness, 1e-6 * typical), size, typical)


@jax.jit
def equilibrate(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Return flows of the options with at most this excess cost, and the steps that it took.

    The solver is driven by hand because the measure of a traffic equilibrium is a sum over
    travellers, where that of `solve` is a maximum over variables.
    """
    problem = Problem(restricted, domain=restricted.domain)
    system, start = solvers.prepare(problem, restricted.start)
    solver = AcceleratedADM(diagonal=diagonal)

    def advance(carry: tuple) -> tuple:
        state, _, steps = carry
        step = lambda _, state: solver.step(system, state)
        state = jax.lax.fori_loop(0, _STEPS_BETWEEN_TESTS, step, state)
        left = restricted.excess_cost(solver.report(system, state).x)
        return state, left, steps + _STEPS_BETWEEN_TESTS

    unfinished = lambda carry: ~(carry[1] <= excess) & (carry[2] < max_steps)
    state, _, steps = jax.lax.while_loop(
        unfinished, advance, (solver.init(system, start), jnp.inf, 0)
    )
    return solver.report(system, state).x, steps
