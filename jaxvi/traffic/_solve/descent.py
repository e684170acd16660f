"""The ADM's prediction (9) alone, with 1/r from secants, for costs that are a gradient.

BPR costs are the gradient of a convex function, whose descent does the work of the correction
(14). A step then needs one projection and one evaluation of the costs. The lengths are Barzilai
and Borwein's: the long one where the two agree, and else the least of the latest short ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxvi.traffic._solve.restricted import Restricted

_FIRST_LENGTH = 0.5
_LONGEST = 1e12
_AGREEMENT = 0.8
_SHORT_LENGTHS = 4
_MEMORY = 0.9  # the part of its past descent that a step may give back


class _Point(NamedTuple):
    """`allowance` is how far the objective may rise in a step from here."""

    x: Array
    regret: Array
    allowance: Array


class _State(NamedTuple):
    point: _Point
    length: Array
    short_lengths: Array
    best: Array
    least_excess: Array
    steps: Array


def descend(
    restricted: Restricted, diagonal: Array, excess: Array, max_steps: Array
) -> tuple[Array, Array]:
    """Return the flows of least excess cost that were met, and the number of steps."""
    diagonal = restricted.domain.pool(diagonal)
    start, zero, endless = restricted.start, jnp.zeros(()), jnp.full((), jnp.inf, float)
    # A first pass of length 0 evaluates the start, which spares compiling the costs twice.
    point = _Point(start, jnp.zeros_like(start), zero)
    first = _State(point, zero, jnp.full(_SHORT_LENGTHS, endless), start, endless, jnp.asarray(0))
    unfinished = lambda state: (state.least_excess > excess) & (state.steps < max_steps)
    last = jax.lax.while_loop(unfinished, lambda state: _step(restricted, diagonal, state), first)
    return last.best, last.steps


def _step(restricted: Restricted, diagonal: Array, state: _State) -> _State:
    old, is_first = state.point, state.steps == 0
    x = restricted.domain.project(old.x - state.length * old.regret / diagonal)
    regret = restricted.regret(x)
    # The trapezoid rule keeps its digits where a difference of two objectives would not.
    rise = jnp.where(is_first, 0, 0.5 * (x - old.x) @ (old.regret + regret))
    new = _Point(x, regret, _MEMORY * (old.allowance - rise))
    is_taken = rise <= old.allowance

    long, short = _secant_lengths(restricted, diagonal, old, new)
    short_lengths = jnp.append(state.short_lengths[1:], short)
    length = jnp.where(short < _AGREEMENT * long, short_lengths.min(), long)
    length = jnp.minimum(jnp.where(jnp.isinf(long), 4 * state.length, length), _LONGEST)
    length = jnp.where(is_taken, length, jnp.clip(length, state.length / 100, state.length / 2))

    # The start is never the answer, so that a changed multiplier always moves the flows.
    excess = jnp.where(is_first, jnp.inf, x @ regret)
    is_best = excess < state.least_excess
    return _State(
        point=jax.tree.map(lambda a, b: jnp.where(is_taken, a, b), new, old),
        length=jnp.where(is_first, _FIRST_LENGTH, length),
        short_lengths=jnp.where(is_first, state.short_lengths, short_lengths),
        best=jnp.where(is_best, x, state.best),
        least_excess=jnp.where(is_best, excess, state.least_excess),
        steps=state.steps + 1,
    )


def _secant_lengths(
    restricted: Restricted, diagonal: Array, old: _Point, new: _Point
) -> tuple[Array, Array]:
    """Return the long and the short length; both are infinite where the costs did not rise."""
    move, change = new.x - old.x, new.regret - old.regret
    curvature = move @ change
    # Only the differences between the options in use can move flow.
    choice, in_use = restricted.options.choice, (old.x > 0) & (new.x > 0)
    total = lambda v: jax.ops.segment_sum(jnp.where(in_use, v, 0.0), choice, len(restricted.total))
    mean = total(change) / jnp.maximum(total(1.0), 1)
    change = jnp.where(in_use, change - mean[choice], 0)
    long = move @ (diagonal * move) / curvature
    short = jnp.minimum(curvature / (change @ (change / diagonal)), long)
    return jnp.where(curvature > 0, long, jnp.inf), jnp.where(curvature > 0, short, jnp.inf)
