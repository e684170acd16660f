"""The rounds of an assignment: search for better paths, then equilibrate on the known ones.

Scenarios of demand go through the rounds together and share the paths that any of them finds.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxvi import Status
from jaxvi.traffic._paths.choices import Choices, Choosers
from jaxvi.traffic._paths.pieces import Routes
from jaxvi.traffic._solve.adm import PaddedADM
from jaxvi.traffic._solve.descent import descend
from jaxvi.traffic._solve.limits import Limits
from jaxvi.traffic._solve.model import Parameters
from jaxvi.traffic._solve.progress import Report, silent
from jaxvi.traffic._solve.start import Routing
from jaxvi.traffic._solve.task import Task, estimate_curvature

_REDUCTION = 0.05  # Each round leaves this part of its gap on the known paths,
_LAST_STRETCH = 0.6  # but no less than this part of the gap that is asked for.
_FEWEST_STEPS, _MOST_STEPS = 400, 3200  # a round's budget, which doubles when it runs out
_PATIENCE = 30  # rounds without progress
_TIE = 1e-14  # Costs that differ by this part are equal but for rounding.
# Above this gap, and with so many new paths, those that together gain so little are left out.
_ROUGH_GAP, _MANY_PATHS, _NEGLECTED_GAIN = 1e-4, 2000, 0.1
_LARGE_DEMAND = 100_000  # pairs, beyond which at most half get a new path in one such round
_OPTIONS_AT_ONCE = 120_000  # at first; a little under a power of two, as blocks vary in size
_IDLE_ROUNDS_FOR_A_BLOCK = 3


class Outcome(NamedTuple):
    """How one scenario ended. `routing` has the paths in use and no others; `flow` is by arc."""

    routing: Routing
    flow: np.ndarray
    gap: float
    status: Status
    rounds: int
    steps: int


@dataclasses.dataclass
class _Scenario:
    """A scenario that is still open, and what the last search showed of it.

    Attributes:
        share: Each path's share of its pair's trips.
        flow, slope: For each arc, its flow and how fast its time rises.
        total_cost: What all travellers would pay on their shortest paths.
        budget: The steps that the next solve may take.
    """

    index: int
    demand: np.ndarray
    limits: Limits
    share: np.ndarray
    flow: np.ndarray = dataclasses.field(init=False)
    slope: np.ndarray = dataclasses.field(init=False)
    gap: float = np.inf
    last_gap: float = np.inf
    total_cost: float = 0.0
    steps: int = 0
    least_error: float = np.inf
    idle_rounds: int = 0
    budget: int = _FEWEST_STEPS
    ran_out: bool = False

    @property
    def is_slow(self) -> bool:
        """Whether the gap has stopped falling or, once it is small, halving in every round."""
        lingers = self.gap < _ROUGH_GAP and self.gap > 0.5 * self.last_gap
        return lingers or self.idle_rounds >= _IDLE_ROUNDS_FOR_A_BLOCK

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
        self.times = parameters.times
        self.paths = start.paths
        self.open = [
            _Scenario(index, demand, Limits(parameters.limit, start.delay, gap), start.share)
            for index, demand in enumerate(demands)
        ]
        self.outcomes: dict[int, Outcome] = {}
        self.options_at_once = _OPTIONS_AT_ONCE
        self.adm = None if self.times.is_bpr else PaddedADM(self.times)

    def run(self, max_rounds: int, report: Report = silent) -> list[Outcome]:
        """Return an outcome for each scenario. `report` gets the largest gap and the paths."""
        for done in range(max_rounds + 1):
            measured = list(self.open)
            self._search(done, is_last=done == max_rounds)
            report(max(scenario.gap for scenario in measured), len(self.paths))
            if not self.open:
                break
            self._equilibrate()
        return [self.outcomes[index] for index in sorted(self.outcomes)]

    def _search(self, done: int, is_last: bool) -> None:
        """Measure each gap, close the scenarios that have ended, and renew the paths."""
        going, found, keep = [], [], np.zeros(len(self.paths), bool)
        for scenario in self.open:
            limits, share = scenario.limits, scenario.share
            flow = self.paths.incidence.load(share * scenario.demand[self.paths.pair])
            time, slope = self.times.perceived_with_slope(flow)
            if done == 0:
                total_cost = abs(flow @ (time + self.parameters.charge[0]))
                limits.calibrate(flow, total_cost / (scenario.demand.sum() or 1))
            delay = limits.queues.delay(flow)
            cheapest, new = self._measure(scenario, time + delay)
            status = self._verdict(scenario, flow, delay)
            if status != Status.MAX_STEPS or is_last:
                routing = self._final_routing(scenario, new, delay)
                ending = (scenario.gap, status, done, scenario.steps)
                self.outcomes[scenario.index] = Outcome(routing, flow, *ending)
                continue
            limits.step(delay, scenario.gap, scenario.ran_out)
            scenario.flow, scenario.slope = flow, slope
            # Dropping unused paths can cycle under asymmetric costs, so only progress allows it.
            keep |= cheapest | (share > 0) | (scenario.idle_rounds > 0)
            going.append(scenario)
            found.append(new)
        self.open = going
        if going:
            shares = np.array([scenario.share for scenario in going])
            self.paths, shares = self.paths.renew(shares, keep, Routes.join(found))
            for scenario, share in zip(going, shares, strict=True):
                scenario.share = share

    def _measure(self, scenario: _Scenario, time: np.ndarray) -> tuple[np.ndarray, Routes]:
        """Set the gap from fresh shortest paths. Return the best known paths, and better ones."""
        paths, demand = self.paths, scenario.demand
        if not np.isfinite(time).all():
            scenario.gap = np.nan
            return np.zeros(len(paths), bool), Routes.join([])
        cost = time + self.parameters.charge
        path_cost = paths.incidence.along(cost[0])
        for k in range(1, len(cost)):
            is_own = self.travellers.pair_class[paths.pair] == k
            path_cost[is_own] = paths.incidence.along(cost[k])[is_own]
        known = np.minimum.reduceat(path_cost, paths.first)
        # A pair without trips gets its shortest path afresh, as no solve moves it there.
        bound = np.where(demand > 0, known - _TIE * np.abs(known), np.inf)
        least, new = self.travellers.search(cost, bound)
        least = np.where(demand > 0, least, 0)
        path_flow = scenario.share * demand[paths.pair]
        excess = max(float(path_flow @ (path_cost - least[paths.pair])), 0.0)
        scenario.total_cost = float(demand @ np.abs(least)) or excess
        scenario.last_gap = scenario.gap
        scenario.gap = excess and excess / scenario.total_cost
        if scenario.gap > max(_ROUGH_GAP, self.goal) and len(new.pair) > _MANY_PATHS:
            gain = (demand * (known - least))[new.pair]
            new = _worthwhile(new, gain, most=max(_LARGE_DEMAND, len(demand) // 2))
        return path_cost <= known[paths.pair], new

    def _verdict(self, scenario: _Scenario, flow: np.ndarray, delay: np.ndarray) -> Status:
        """Return the status if the scenario ended here; `MAX_STEPS` while it can go on."""
        limits = scenario.limits
        if not np.isfinite(scenario.gap):
            return Status.NON_FINITE
        if limits.are_met(flow, delay) and scenario.gap <= self.goal:
            return Status.CONVERGED
        is_stuck = limits.is_stuck(scenario.gap)
        if is_stuck and limits.are_impossible(delay, self.travellers, scenario.demand):
            return Status.INFEASIBLE
        error = max(scenario.gap, limits.error)
        scenario.idle_rounds += 1
        if error < 0.9 * scenario.least_error:
            scenario.least_error, scenario.idle_rounds = error, 0
        return Status.STALLED if scenario.idle_rounds >= _PATIENCE else Status.MAX_STEPS

    def _final_routing(self, scenario: _Scenario, new: Routes, delay: np.ndarray) -> Routing:
        """Keep the paths in use, and put each pair without trips on its shortest path."""
        moved = new.take(np.flatnonzero(scenario.demand[new.pair] == 0))
        is_moved = np.bincount(moved.pair, minlength=len(scenario.demand)) > 0
        keep = (scenario.share > 0) & ~is_moved[self.paths.pair]
        paths, (share,) = self.paths.renew(scenario.share[None], keep, moved)
        share[is_moved[paths.pair]] = 1
        return Routing(self.travellers, paths, share, delay)

    def _equilibrate(self) -> None:
        """Move each open scenario towards its equilibrium on the known paths."""
        choosers = Choosers.of(self.paths, self.travellers.pair_class)
        if not len(choosers.pair):
            return
        # A region's choices are solved in blocks, each at the flows that the one before left.
        # Drawn at random, every block reaches all over the network and needs only a few steps.
        # The last digits, though, come from trades between choices, which must share a block.
        if any(scenario.is_slow for scenario in self.open):
            self.options_at_once *= 2
        size = choosers.size[choosers.example]
        count = -(-int(size.sum()) // self.options_at_once)
        if count == 1:
            self._solve(choosers, 1.0)
            return
        block = np.random.default_rng(len(self.paths)).integers(count, size=len(size))
        for k in np.unique(block):
            self._solve(choosers.of_choices(block == k), 1 / count)

    def _solve(self, choosers: Choosers, part: float) -> None:
        """Equilibrate some choices, which are this part of all, while the others stay fixed."""
        choices = Choices(self.paths, self.travellers.pair_class, choosers)
        charge = choices.charges(self.parameters.charge, len(choices))
        tasks = [self._task(scenario, choices, part) for scenario in self.open]
        if self.adm is None:
            answers = [descend(choices, self.times.perceived, charge, task) for task in tasks]
        else:
            will_grow = max(scenario.gap for scenario in self.open) > 0.1
            answers = self.adm(choices, charge, tasks, will_grow)
        for scenario, task, (x, steps) in zip(self.open, tasks, answers, strict=True):
            scenario.spend(steps)
            choices.set_shares(scenario.share, x)
            if part < 1:
                scenario.flow = scenario.flow + choices.detours.load(x - task.start)
                _, scenario.slope = self.times.perceived_with_slope(scenario.flow)

    def _task(self, scenario: _Scenario, choices: Choices, part: float) -> Task:
        start = choices.option_flow(scenario.share, scenario.demand)
        total, slope, queues = choices.total(start), scenario.slope, None
        if scenario.limits.exist:
            queues = scenario.limits.queues
            slope = slope + queues.penalty * (queues.multiplier > 0)
        curvature = estimate_curvature(choices, total, slope)
        excess = part * self._excess_left(scenario)
        return Task(start, total, scenario.flow, queues, curvature, excess, scenario.budget)

    def _excess_left(self, scenario: _Scenario) -> float:
        """Return the excess cost at which this round's solve may stop."""
        limits = scenario.limits
        floor = min(self.goal, 0.1 * limits.tolerance) if limits.exist else self.goal
        # While limits are broken, the next multiplier step undoes any accuracy far beyond that.
        gap = _REDUCTION * max(min(scenario.gap, 1.0), 0.01 * min(limits.error, 1.0))
        return float(max(gap, _LAST_STRETCH * floor) * scenario.total_cost)


def _worthwhile(new: Routes, gain: np.ndarray, most: int) -> Routes:
    """Leave out the many paths of little gain, which would only enlarge the early rounds."""
    order = np.argsort(gain)
    best = order[np.cumsum(gain[order]) > _NEGLECTED_GAIN * gain.sum()][-most:]
    return new.take(np.sort(best))
