"""The equilibrium on the known paths: a variational inequality on a product of simplices."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxvi import sets
from jaxvi.traffic._checks import Values
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.padded import SignMatrix, room_for, strips_of
from jaxvi.traffic._solve.costs import LinkTimes
from jaxvi.traffic._solve.limits import Queues


class Room(NamedTuple):
    """The padded sizes of a restricted problem. Each new room costs a compilation."""

    options: int
    strips: int

    def fitting(self, choices: Choices, spare: float = 1.0) -> "Room":
        """Return this room if the choices fit it, or else one for `spare` times their size."""
        strips = max(strips_of(matrix).sum() for matrix in (choices.detours, choices.loads))
        if len(choices) <= self.options and strips <= self.strips:
            return self
        options = room_for(spare * len(choices), self.options)
        return Room(options, room_for(spare * strips, max(options, self.strips)))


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

    def regret(self, x: Array) -> Array:
        """Return how much more each option costs than the cheapest of its choice."""
        cost = self(x)
        return cost + self.domain.pool(-cost)
