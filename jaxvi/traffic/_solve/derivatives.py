"""How an equilibrium responds to its parameters, by the derivative rule of `solve`.

The paths in use were found for the very parameters that are differentiated, and dearer paths stay
unused under a small change. So the derivative is that of the problem on the paths in use and those
tied with them, with the full links as constraints.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import Problem, Status, solve, solvers
from jaxvi.traffic._checks import frozen, is_traced
from jaxvi.traffic._paths.choices import Choices
from jaxvi.traffic._paths.padded import pad, product, room_for
from jaxvi.traffic._paths.pathset import PathSet
from jaxvi.traffic._solve.model import Parameters
from jaxvi.traffic._solve.restricted import Options, Restricted, Room
from jaxvi.traffic._solve.rounds import Outcome, Rounds
from jaxvi.traffic._solve.ties import with_tied_paths
from jaxvi.traffic._types import Values

_LEAST_ROOM = Room(options=512, strips=2048)
_FEWEST_FULL_LINKS = 32
# Before a derivative, so many rounds try for this part of the gap, but for no less than this.
_SHARPENING_ROUNDS, _SHARPENING, _SHARPEST_GAP = 20, 1e-3, 1e-12


class Response(NamedTuple):
    """An equilibrium whose arrays carry derivatives. Path k has the share `split[slot[k]]`."""

    flow: Values
    delay: Values
    split: Values
    paths: PathSet
    slot: np.ndarray


class _FullLinks(NamedTuple):
    """The links that have a delay, padded with rows that are not `real`."""

    link: np.ndarray
    real: np.ndarray
    delay: np.ndarray
    limit: Values


class _Accept(solvers.Solver):
    """Takes its start as the solution: the gap has already been measured on the whole network."""

    def init(self, system: solvers.System, start: solvers.Iterate) -> solvers.Iterate:
        return start

    def step(self, system: solvers.System, state: solvers.Iterate) -> solvers.Iterate:
        return state

    def step_length(self, state: solvers.Iterate) -> Array:
        return jnp.zeros((), state.x.dtype)


def sharpened(outcome: Outcome, plain: Parameters, gap: float) -> Outcome:
    """Go on to a smaller gap if that succeeds: slopes on quiet links settle later than costs."""
    goal = max(_SHARPENING * gap, _SHARPEST_GAP)
    if outcome.gap <= goal:
        return outcome
    rounds = Rounds(plain, plain.demand[None], outcome.routing, goal)
    (sharp,) = rounds.run(_SHARPENING_ROUNDS)
    if sharp.status != Status.CONVERGED:
        return outcome
    return sharp._replace(rounds=outcome.rounds + sharp.rounds, steps=outcome.steps + sharp.steps)


def respond(outcome: Outcome, parameters: Parameters) -> Response:
    """Attach derivatives to a converged outcome."""
    plain = frozen(parameters)
    travellers, paths, share, delay = with_tied_paths(outcome, plain)
    times, demand = parameters.times.padded(), parameters.demand
    size = times.size
    choices = Choices(paths, travellers.pair_class)
    options = Options.of(choices, _LEAST_ROOM.fitting(choices), size)
    flow = pad(outcome.flow, size)
    if is_traced(demand):  # new trips take their pair's first path until they choose another
        flow = flow + pad(paths.take(paths.first).incidence.load(_change(demand)), size)
    # A tied path is lent some flow, which loads no link, so that its flow may change both ways.
    real, lent = (choices.option_flow(part, plain.demand) for part in (share, share == 0))
    total = product(choices.members(len(travellers)), demand, options.choice_count)
    restricted = Restricted(
        options,
        times,
        queues=None,
        total=total + pad(choices.total(lent), options.choice_count),
        start=pad(real + lent, options.size),
        flow=flow,
        charge=choices.charges(parameters.charge, options.size),
    )
    flow, delay_change, change = _follow(restricted, _full_links(delay, parameters.limit))
    split = _split(pad(real, options.size), change, total, options.choice)
    slot = np.full(len(paths), options.size)
    slot[choices.open_paths] = choices.option
    return Response(flow[: len(delay)], delay + delay_change[: len(delay)], split, paths, slot)


@jax.jit
def _split(option_flow: Array, change: Array, total: Array, choice: Array) -> Array:
    """Return each option's share of its choice, and then the 1 of paths that have no rival."""
    return jnp.append((option_flow + change) / jnp.where(total > 0, total, 1)[choice], 1)


def _change(value: Array) -> Array:
    """Return zeros that have the derivative of the value."""
    return value - jax.lax.stop_gradient(value)


def _full_links(delay: np.ndarray, limit: Values) -> _FullLinks | None:
    full = np.flatnonzero(delay > 0)
    if not len(full):
        return None
    size = room_for(len(full), _FEWEST_FULL_LINKS)
    link = pad(full, size, full[0])
    return _FullLinks(link, np.arange(size) < len(full), pad(delay[full], size), limit[link])


@jax.jit
def _follow(restricted: Restricted, full: _FullLinks | None) -> tuple[Array, Array, Array]:
    """Return the link flows, and the changes of the delays and of the options' flows."""
    options, rows, delay = restricted.options, {}, jnp.zeros_like(restricted.flow)
    if full is not None:

        def load(x: Array) -> Array:
            return jnp.where(full.real, options.load(x)[full.link], 0)

        # The limits hold with equality here, and only their change matters.
        room = load(restricted.start) + _change(full.limit - restricted.flow[full.link])
        rows = {"G": load, "h": jnp.where(full.real, room, 1)}
    problem = Problem(restricted, domain=restricted.domain, **rows)
    z0 = None if full is None else full.delay
    solution = solve(problem, restricted.start, z0=z0, solver=_Accept(), max_steps=0)
    if full is not None:
        delay = delay.at[full.link].add(jnp.where(full.real, _change(solution.z), 0))
    change = _change(solution.x)
    return restricted.flow + options.load(change), delay, change
