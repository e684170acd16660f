"""Hard limits on link flows, by the multiplier step (5) of the ADM.

Between two steps a link's multiplier is z, and its travellers meet the delay
max(0, z + penalty (flow - limit)). The problem on the known paths therefore always has a solution,
even while they are too few to meet the limits.
"""

from typing import NamedTuple

import numpy as np

from jaxvi.traffic._checks import array_module
from jaxvi.traffic._paths.travellers import Travellers
from jaxvi.traffic._types import Values

_FIRST_PENALTY = 1.0  # in costs of a mean trip for each 100% of overflow
_MOST_GROWTH, _MOST_RELIEF = 1e6, 8  # how far a penalty may rise and fall from its first value
_CLOSE_CALLS = 5  # rounds within the tolerance but over a limit, before that is accepted
_LEAST_SCALE = 1e-3  # of the mean flow, for limits near 0


class Queues(NamedTuple):
    """The delay before each link as a function of its flow. Unlimited links have a penalty of 0."""

    multiplier: Values
    penalty: Values
    aim: Values

    def delay(self, flow: Values) -> Values:
        return array_module(flow).maximum(self.multiplier + self.penalty * (flow - self.aim), 0)


class Limits:
    """The multipliers and penalties of the limits, for one scenario."""

    def __init__(self, limit: np.ndarray, multiplier: np.ndarray, gap: float) -> None:
        self.limited = np.isfinite(limit)
        self.exist = bool(self.limited.any())
        self.limit = np.where(self.limited, limit, 0.0)
        self.queues = Queues(multiplier * self.limited, np.zeros(len(limit)), self.limit)
        self.tolerance = min(max(gap, 1e-11), 1e-7)
        self.error = 0.0
        self._scale = np.ones(len(limit))
        self._growth = 1.0
        self._last_error = np.inf
        self._close_calls = 0

    def calibrate(self, flow: np.ndarray, trip_cost: float) -> None:
        """Choose penalties that fit the units of the network."""
        self._scale = np.maximum(self.limit, _LEAST_SCALE * (flow.mean() or 1))
        penalty = self.limited * _FIRST_PENALTY * (trip_cost or 1) / self._scale
        # Aiming just under the limit lets a finite number of steps end at or below it.
        aim = self.limit - 0.5 * self.tolerance * self._scale
        self.queues = Queues(self.queues.multiplier, penalty, aim)

    def are_met(self, flow: np.ndarray, delay: np.ndarray) -> bool:
        """Set `error`, and return whether no limit is exceeded and only full links have a delay."""
        if not self.exist:
            return True
        excess = self.limited * (flow - self.limit) / self._scale
        self.error = float(np.max(np.where(delay > 0, np.abs(excess), excess), initial=0))
        self._close_calls = self._close_calls + 1 if self.error <= self.tolerance else 0
        # Limits that leave no room at all can only be met to within the tolerance.
        return self.error <= self.tolerance and (
            excess.max() <= 0 or self._close_calls > _CLOSE_CALLS
        )

    def is_stuck(self, gap: float) -> bool:
        """Return whether the last step did little, though its equilibrium was accurate enough."""
        return self.error > max(0.5 * self._last_error, self.tolerance, gap)

    def step(self, delay: np.ndarray, gap: float, was_hard: bool) -> None:
        """Take the present delays as multipliers, and balance the penalties.

        High penalties move the multipliers faster, but make each round harder to solve. So they
        fall after a round that ran out of steps, and rise when the overflow stops shrinking.
        """
        factor = 1.0
        if was_hard and self.error < 10 * gap and self._growth > 1 / _MOST_RELIEF:
            factor = 0.5
        elif not was_hard and self.is_stuck(gap) and self._growth < _MOST_GROWTH:
            factor = 2.0
        self._growth *= factor
        self._last_error = self.error
        self.queues = Queues(delay, factor * self.queues.penalty, self.queues.aim)

    def are_impossible(self, delay: np.ndarray, travellers: Travellers, demand: np.ndarray) -> bool:
        """Look for a proof, by Farkas's lemma, that no routing meets the limits.

        It is a price for each link, at which even the cheapest routing pays more than flows at the
        limits would. Where there is one, the growth of the multipliers tends towards it.
        """
        price = np.maximum(delay - self.queues.multiplier, 0)
        least, _ = travellers.search(price, -np.inf)
        needed = demand @ np.where(demand > 0, least, 0)
        return bool(needed > price @ (self.limit + self.tolerance * self._scale))
