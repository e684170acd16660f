"""The rounds of an assignment: search for better paths, then equilibrate on the known ones.

Scenarios of demand go through the rounds together and share the paths that any of them finds.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxvi import Status
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.graph import Routes, join
from jaxvi.traffic._paths.padded import pad
from jaxvi.traffic._solve.equilibrate import equilibrate, solver_diagonal, stiffness
from jaxvi.traffic._solve.limits import Limits
from jaxvi.traffic._solve.model import Parameters
from jaxvi.traffic._solve.restricted import Options, Restricted, Room
from jaxvi.traffic._solve.start import Routing

_REDUCTION = 0.05  # Each round leaves this part of its gap on the known paths,
_LAST_STRETCH = 0.3  # but no less than this part of the gap that is asked for.
_LEAST_ROOM = Room(options=1024, strips=1024)
_FEWEST_STEPS, _MOST_STEPS = 400, 3200  # a round's budget, which doubles when it runs out
_PATIENCE = 30  # rounds without progress
_TIE = 1e-14  # Costs that differ by this part are equal but for rounding.
_MANY_PATHS = 2000
_ROUGH_GAP = 1e-4
_NEGLECTED_GAIN = 0.02


class Outcome(NamedTuple):
    """How one scenario ended. `routing` has the paths in use and no others."""

    routing: Routing
    flow: np.ndarray
    gap: float
    status: Status
    rounds: int
    steps: int


@dataclasses.dataclass
class _Scenario:
    """A scenario that is still open, and what the last search showed of it."""

    index: int
    demand: np.ndarray
    limits: Limits
    gap: float = np.inf
    total_cost: float = 0.0
    steps: int = 0
    least_error: float = np.inf
    idle_rounds: int = 0
    budget: int = _FEWEST_STEPS
    ran_out: bool = False

    def spend(self, steps: int) -> None:
        self.steps += steps
        self.ran_out = steps >= self.budget
        if self.ran_out:
            self.budget = min(2 * self.budget, _MOST_STEPS)


class Rounds:
    """The state of the search for the equilibria of some scenarios."""

    def __init__(
        self, parameters: Parameters, demands: np.ndarray, start: Routing, gap: float
    ) -> None:
        self.parameters, self.travellers, self.goal = parameters, start.travellers, gap
        self.times = jax.device_put(parameters.times)
        self.closed = parameters.times.closed[: len(parameters.limit)]
        self.paths, self.share = start.paths, np.tile(start.share, (len(demands), 1))
        self.open = [
            _Scenario(index, demand, Limits(parameters.limit, start.delay, gap))
            for index, demand in enumerate(demands)
        ]
        self.outcomes: dict[int, Outcome] = {}
        self.room = _LEAST_ROOM

    def run(self, max_rounds: int, report: Callable[[float, int], None]) -> list[Outcome]:
        """Return an outcome for each scenario. `report` gets the largest gap and the paths."""
        for done in range(max_rounds + 1):
            measured = list(self.open)
            flows, slopes = self._search(done, is_last=done == max_rounds)
            report(max(scenario.gap for scenario in measured), len(self.paths))
            if not self.open:
                break
            self._equilibrate(flows, slopes)
        return [self.outcomes[index] for index in sorted(self.outcomes)]

    def _path_flows(self) -> np.ndarray:
        return (
            self.share * np.array([scenario.demand for scenario in self.open])[:, self.paths.pair]
        )

    def _search(self, done: int, is_last: bool) -> tuple[np.ndarray, np.ndarray]:
        """Measure each gap, close the scenarios that have ended, and renew the paths.

        Returns the link flows of the open scenarios and the slopes of their link costs.
        """
        flows = self._path_flows() @ self.paths.incidence
        times, slopes = self.times.felt_and_slope(flows)
        going, found, keep = [], [], np.zeros(len(self.paths), bool)
        for k, scenario in enumerate(self.open):
            if done == 0:
                trip_cost = abs(flows[k] @ (times[k] + self.parameters.charge[0]))
                scenario.limits.calibrate(flows[k], trip_cost / (scenario.demand.sum() or 1))
            delay = scenario.limits.queues.delay(flows[k])
            cheapest, new = self._measure(scenario, self.share[k], times[k] + delay)
            status = self._verdict(scenario, flows[k], delay)
            if status != Status.MAX_STEPS or is_last:
                routing = self._final_routing(scenario, self.share[k], new, delay)
                ending = (scenario.gap, status, done, scenario.steps)
                self.outcomes[scenario.index] = Outcome(routing, flows[k], *ending)
                continue
            scenario.limits.step(delay, scenario.gap, scenario.ran_out)
            slopes[k] += scenario.limits.queues.penalty * (delay > 0)
            # Dropping unused paths can cycle under asymmetric costs, so only progress allows it.
            keep |= cheapest | (self.share[k] > 0) | (scenario.idle_rounds > 0)
            going.append(k)
            found.append(new)
        self.open = [self.open[k] for k in going]
        if going:
            self.paths, self.share = self.paths.renew(self.share[going], keep, join(found))
        return flows[going], slopes[going]

    def _measure(
        self, scenario: _Scenario, share: np.ndarray, time: np.ndarray
    ) -> tuple[np.ndarray, Routes]:
        """Set the gap from fresh shortest paths. Return the best known paths, and better ones."""
        paths, demand = self.paths, scenario.demand
        if not np.isfinite(time).all():
            scenario.gap = np.nan
            return np.zeros(len(paths), bool), join([])
        cost = time + self.parameters.charge
        own_class = self.travellers.pair_class[paths.pair]
        path_cost = (paths.incidence @ cost.T)[np.arange(len(paths)), own_class]
        known = np.minimum.reduceat(path_cost, paths.first)
        # A pair without trips gets its shortest path afresh, as no solve moves it there.
        bound = np.where(demand > 0, known - _TIE * np.abs(known), np.inf)
        least, new = self.travellers.search(np.where(self.closed, np.inf, cost), bound)
        least = np.where(demand > 0, least, 0)
        excess = max(float((share * demand[paths.pair]) @ (path_cost - least[paths.pair])), 0.0)
        scenario.total_cost = float(demand @ np.abs(least)) or excess
        scenario.gap = excess and excess / scenario.total_cost
        if scenario.gap > max(_ROUGH_GAP, self.goal) and len(new.pair) > _MANY_PATHS:
            new = _worthwhile(new, (demand * (known - least))[new.pair], excess)
        return path_cost <= known[paths.pair], new

    def _verdict(self, scenario: _Scenario, flow: np.ndarray, delay: np.ndarray) -> Status:
        """Return the status if the scenario ended here; `MAX_STEPS` while it can go on."""
        limits = scenario.limits
        if not np.isfinite(scenario.gap):
            return Status.NON_FINITE
        if limits.are_met(flow, delay) and scenario.gap <= self.goal:
            return Status.CONVERGED
        if limits.is_stuck(scenario.gap) and limits.are_impossible(
            delay, self.travellers, scenario.demand, self.closed
        ):
            return Status.INFEASIBLE
        error = max(scenario.gap, limits.error)
        scenario.idle_rounds += 1
        if error < 0.9 * scenario.least_error:
            scenario.least_error, scenario.idle_rounds = error, 0
        return Status.STALLED if scenario.idle_rounds >= _PATIENCE else Status.MAX_STEPS

    def _final_routing(
        self, scenario: _Scenario, share: np.ndarray, new: Routes, delay: np.ndarray
    ) -> Routing:
        moved = new.take(np.flatnonzero(scenario.demand[new.pair] == 0))
        stays = ~np.isin(self.paths.pair, moved.pair)
        paths, (share,) = self.paths.renew(share[None], stays & (share > 0), moved)
        share[np.isin(paths.pair, moved.pair)] = 1
        return Routing(self.travellers, paths, share, delay)

    def _equilibrate(self, flows: np.ndarray, slopes: np.ndarray) -> None:
        """Move each open scenario towards its equilibrium on the known paths."""
        choices = Choices(self.paths, self.travellers.pair_class)
        if not len(choices):
            return
        will_grow = max(scenario.gap for scenario in self.open) > 0.1
        self.room = self.room.fitting(choices, spare=2.0 if will_grow else 1.2)
        options = Options.of(choices, self.room, self.times.size)
        charge = jax.device_put(choices.charges(self.parameters.charge, options.size))
        starts = choices.pool(self._path_flows())
        totals = (choices.members @ np.array([scenario.demand for scenario in self.open]).T).T
        diagonals = stiffness(choices, totals, slopes)
        running = []  # JAX solves one scenario while Python prepares the next
        for k, scenario in enumerate(self.open):
            restricted = Restricted(
                options,
                self.times,
                jax.tree.map(lambda v: pad(v, self.times.size), scenario.limits.queues),
                total=pad(totals[k], options.choice_count),
                start=pad(starts[k], options.size),
                flow=pad(flows[k], self.times.size),
                charge=charge,
            )
            diagonal = solver_diagonal(diagonals[k], options.size)
            excess = self._excess_left(scenario)
            running.append(equilibrate(restricted, diagonal, excess, scenario.budget))
        for scenario, share, (x, steps) in zip(self.open, self.share, running, strict=True):
            scenario.spend(int(steps))
            choices.spread(np.asarray(x), share)

    def _excess_left(self, scenario: _Scenario) -> float:
        """Return the excess cost at which this round's solve may stop."""
        limits = scenario.limits
        floor = min(self.goal, 0.1 * limits.tolerance) if limits.limited.any() else self.goal
        gap = max(_REDUCTION * min(scenario.gap, 1.0), 0.01 * _REDUCTION * min(limits.error, 1.0))
        return float(max(gap, _LAST_STRETCH * floor) * scenario.total_cost)


def _worthwhile(new: Routes, gain: np.ndarray, excess: float) -> Routes:
    """Leave out the many paths of little gain, which would only enlarge the early rounds."""
    order = np.argsort(gain)
    return new.take(np.sort(order[np.cumsum(gain[order]) > _NEGLECTED_GAIN * excess]))
