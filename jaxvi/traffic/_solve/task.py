"""What a round asks of a solver: the equilibrium of one scenario on the known paths."""

from typing import NamedTuple

import numpy as np

from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._solve.limits import Queues


class Task(NamedTuple):
    """The numbers of one scenario that go with some `Choices`.

    Attributes:
        start: The present flow of each option.
        total: The demand of each choice.
        flow: The flows on the arcs that go with `start`.
        queues: The delays of the limits, if there are any.
        curvature: For each option, about how fast its cost rises with its flow.
        excess: The solve may stop when travellers pay only this much above their cheapest options.
    """

    start: np.ndarray
    total: np.ndarray
    flow: np.ndarray
    queues: Queues | None
    curvature: np.ndarray
    excess: float
    max_steps: int


def estimate_curvature(choices: Choices, total: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Estimate how fast each option's cost rises with its flow, from the slopes of the arcs.

    Its own flow gives a low estimate. A high one has all options on its arcs move with it, in
    proportion to the `total` of their choices. This is the geometric mean.
    """
    touches = choices.unsigned_detours
    weight = total[choices.choice] + 1e-9 * (total.mean() or 1)
    alone = touches.along(slope)
    together = touches.along(slope * touches.load(weight)) / weight
    estimate = np.sqrt(alone * together)
    estimate[~np.isfinite(estimate)] = 0
    rising = estimate[estimate > 0]
    median = np.partition(rising, len(rising) // 2)[len(rising) // 2] if len(rising) else 1.0
    # The floor keeps options on links of constant cost from taking endless steps.
    return np.maximum(estimate, 1e-6 * median)
