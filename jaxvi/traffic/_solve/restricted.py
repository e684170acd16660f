"""The equilibrium on the known paths: a variational inequality on a product of simplices."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxvi import sets
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.padded import SignMatrix, room_for, strips_of
from jaxvi.traffic._solve.costs import ArcTimes
from jaxvi.traffic._solve.limits import Queues
from jaxvi.traffic._types import Values


class Room(NamedTuple):
    """The padded sizes of a restricted problem. Each new room costs a compilation.

    Attributes:
        strips: Those of the matrix of options by pieces, and of its transpose.
        long_pieces, long_strips: Likewise for the matrix of long pieces by arcs.
    """

    options: int
    strips: int
    long_pieces: int = 0
    long_strips: int = 0

    def fitting(self, choices: Choices, spare: float = 1.0) -> "Room":
        """Return this room if the choices fit it, or else one for `spare` times their size."""
        detours = choices.detours.as_sparse()
        rows, long = detours.rows, detours.long
        needed = Room(len(choices), _strips_either_way(rows))
        if long is not None:
            needed = needed._replace(
                long_pieces=long.shape[0], long_strips=_strips_either_way(long)
            )
        if all(size <= room for size, room in zip(needed, self, strict=True)):
            return self
        options, strips, *others = (
            room_for(spare * size, room) for size, room in zip(needed, self, strict=True)
        )
        return Room(options, max(strips, options), *others)


def _strips_either_way(matrix: sparse.csr_array) -> int:
    in_columns = np.bincount(matrix.indices, minlength=1)
    return int(max(strips_of(np.diff(matrix.indptr)).sum(), strips_of(in_columns).sum()))


class _TwoWay(eqx.Module):
    """A padded matrix and its transpose, each laid out for products."""

    matrix: SignMatrix
    transpose: SignMatrix

    @staticmethod
    def of(matrix: sparse.csr_array, shape: tuple[int, int], strips: int) -> "_TwoWay":
        transpose = SignMatrix.of(matrix.tocsc(), shape[::-1], strips)
        return _TwoWay(SignMatrix.of(matrix, shape, strips), transpose)


class Options(eqx.Module):
    """`Choices` as padded arrays. The spare options form simplices whose total is 0.

    Attributes:
        rows, long: The two factors of `Choices.detours`.
    """

    rows: _TwoWay
    long: _TwoWay | None
    choice: Values

    @staticmethod
    def of(choices: Choices, room: Room, arcs: int) -> "Options":
        """Pad the choices to a room, and their arcs to the given number."""
        detours, long, width = choices.detours.as_sparse(), None, arcs
        rows = detours.rows
        if detours.long is not None:
            long = _TwoWay.of(detours.long, (room.long_pieces, arcs), room.long_strips)
            width += room.long_pieces
            # The columns of the long pieces move up, behind the padded arcs.
            column = rows.indices.copy()
            column[column >= detours.arc_count] += arcs - detours.arc_count
            rows = sparse.csr_array((rows.data, column, rows.indptr), (rows.shape[0], width))
        spare = choices.count + np.arange(room.options - len(choices)) // 2
        choice = np.concatenate([choices.choice, spare], dtype=np.int32)
        return Options(_TwoWay.of(rows, (room.options, width), room.strips), long, choice)

    @property
    def size(self) -> int:
        return len(self.choice)

    @property
    def choice_count(self) -> int:
        return self.size // 2 + 1

    def along(self, values: Array) -> Array:
        """Add up values of the arcs along each option's detour."""
        if self.long is not None:
            values = jnp.concatenate([values, self.long.matrix @ values])
        return self.rows.matrix @ values

    def load(self, flow: Array) -> Array:
        """Return what flows on the options' detours add to each arc."""
        load = self.rows.transpose @ flow
        if self.long is None:
            return load
        arcs = self.long.transpose.height
        return load[:arcs] + self.long.transpose @ load[arcs:]


class Restricted(eqx.Module):
    """The problem in the flows of the options, stated around known ones.

    Attributes:
        total: The demand of each choice.
        start: The known flows of the options.
        flow: The flows on the arcs that go with `start`.
        charge: What each option pays in tolls and length, more than the first of its choice.
    """

    options: Options
    times: ArcTimes
    queues: Queues | None
    total: Values
    start: Values
    flow: Values
    charge: Values

    def arc_flow(self, x: Array) -> Array:
        return self.flow + self.options.load(x - self.start)

    def __call__(self, x: Array) -> Array:
        """Return the cost of each option, less that of the first of its choice."""
        flow = self.arc_flow(x)
        delay = 0 if self.queues is None else self.queues.delay(flow)
        return self.options.along(self.times.perceived_time(flow) + delay) + self.charge

    @property
    def domain(self) -> sets.Simplex:
        return sets.Simplex(self.total, segments=self.options.choice)

    def regret(self, x: Array) -> Array:
        """Return how much more each option costs than the cheapest of its choice."""
        cost = self(x)
        return cost + self.domain.pool(-cost)  # `pool` takes the largest of each simplex
