"""The equilibrium on the known paths, for BPR costs: projected gradient steps in NumPy.

BPR costs are the gradient of a convex function, whose descent does the work of the ADM's
correction (14), so that its prediction (9) is enough. A step then needs one projection and one
evaluation of the costs. The lengths are Barzilai and Borwein's: the long one where the two agree,
and else the least of the latest short ones.

The problem has a new size in every round. On the host that needs neither padding nor compiling.
"""

import collections
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._solve.task import Task

_FIRST_LENGTH = 1.0  # a Newton step, if the diagonal is the true curvature.
_LONGEST = 1e12
_AGREEMENT = 0.8  # The two lengths agree if the short one is at least this part of the long one.
_SHORT_LENGTHS = 4  # how many of them are remembered
_MEMORY = 0.9  # the part of its past descent that a step may give back


class _Point(NamedTuple):
    """The flow of each option, and how much more it costs than the cheapest of its choice."""

    x: np.ndarray
    regret: np.ndarray


@np.errstate(all="ignore")  # A step that overflows is refused like any other that is too long.
def descend(
    choices: Choices, time: Callable[[np.ndarray], np.ndarray], charge: np.ndarray, task: Task
) -> tuple[np.ndarray, int]:
    """Return the options' flows of least excess cost that were met, and the number of steps."""
    choice, detours = choices.choice, choices.detours

    def point_at(x: np.ndarray) -> _Point:
        flow = task.flow + detours.load(x - task.start)
        arc_cost = time(flow) if task.queues is None else time(flow) + task.queues.delay(flow)
        cost = detours.along(arc_cost) + charge
        return _Point(x, cost - np.minimum.reduceat(cost, choices.first)[choice])

    # With one weight for a whole simplex, the weighted projection is the usual one.
    diagonal = np.maximum.reduceat(task.curvature, choices.first)[choice]
    old, length, allowance = point_at(task.start), _FIRST_LENGTH, 0.0
    short_lengths: collections.deque[float] = collections.deque(maxlen=_SHORT_LENGTHS)
    # The start is never the answer, so that a changed multiplier always moves the flows.
    best, least_excess, steps = task.start, math.inf, 0
    while steps < task.max_steps:
        steps += 1
        y = old.x - length * old.regret / diagonal
        new = point_at(_project(y, old.x > 0.0, choices, task.total))
        if (excess := _dot(new.x, new.regret)) < least_excess:
            best, least_excess = new.x, excess
        if least_excess <= task.excess:
            break

        move = new.x - old.x
        long, short = _secant_lengths(choices, diagonal, move, old, new)
        short_lengths.append(short)
        proposed = min(short_lengths) if short < _AGREEMENT * long else long
        proposed = min(4 * length if math.isinf(long) else proposed, _LONGEST)
        # The trapezoid rule keeps its digits where a difference of two objectives would not.
        rise = 0.5 * _dot(move, old.regret + new.regret)
        if rise <= allowance:
            old, length, allowance = new, proposed, _MEMORY * (allowance - rise)
        else:
            length = min(max(proposed, length / 100), length / 2)
    return best, steps


def _project(y: np.ndarray, guess: np.ndarray, choices: Choices, total: np.ndarray) -> np.ndarray:
    """Project on the simplices by Michelot's method: drop what falls below 0, and spread again.

    `guess` marks the options that are expected to stay in use. Usually one pass confirms it.
    """
    # A step only lowers flows, so all that are kept rise by a lift of 0 or more. It leaves
    # the cheapest option of each choice at 0 or above, so that one is never dropped.
    kept, is_guess = guess | (y >= 0.0), True
    while True:
        lift = (total - choices.total(y * kept)) / choices.total(kept)
        x = y + np.maximum(lift, 0.0)[choices.choice]
        # A wrong guess overstates the lift. So only the first pass can bring an option back.
        stays = x >= 0.0 if is_guess else kept & (x >= 0.0)
        if not np.count_nonzero(stays != kept):
            return x * kept
        kept, is_guess = stays, False


def _secant_lengths(
    choices: Choices, diagonal: np.ndarray, move: np.ndarray, old: _Point, new: _Point
) -> tuple[float, float]:
    """Return the long and the short length; both are infinite where the costs did not rise."""
    change = new.regret - old.regret
    curvature = _dot(move, change)
    if not curvature > 0:
        return math.inf, math.inf
    # Only the differences between the options in use can move flow.
    in_use = np.sign(np.minimum(old.x, new.x))
    mean = choices.total(change * in_use) / np.maximum(choices.total(in_use), 1.0)
    change = (change - mean[choices.choice]) * in_use
    long = _dot(move, diagonal * move) / curvature
    return long, min(curvature / _dot(change, change / diagonal), long)


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    """Keep long vectors from BLAS, whose threads would then spin on the cores that search."""
    return a.dot(b) if len(a) < 10_000 else np.einsum("i,i", a, b)
