"""Travel times as JAX functions of all link flows."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi import Problem, solvers
from jaxvi.traffic._checks import Values, concrete
from jaxvi.traffic._paths.padded import pad, room_for
from jaxvi.traffic.network import Network

TimeFunction = Callable[[Array], Array]

# Times are taken at no less than this flow, where fractional powers still have finite slopes.
_LEAST_FLOW = 1e-30
_FEWEST_LINKS = 128


class BPR(eqx.Module):
    """t0 (1 + b (v / capacity)^power), which is infinite on a closed link."""

    free_flow_time: Values
    capacity: Values
    b: Values
    power: Values

    def __call__(self, flow: Array) -> Array:
        # Each infinity is swapped out before it is used, or it would make a derivative NaN.
        congests = (self.free_flow_time > 0) & (self.b > 0) & (self.power > 0)
        closed = jnp.isinf(self.free_flow_time) | (congests & (self.capacity == 0))
        sized = (self.capacity > 0) & jnp.isfinite(self.capacity)
        load = flow / jnp.where(sized, self.capacity, 1)
        crowding = jnp.where(sized, jnp.where(sized, load, 1) ** self.power, self.power == 0)
        time = jnp.where(closed, 0, self.free_flow_time) * (1 + self.b * crowding)
        return jnp.where(closed, jnp.inf, time)

    def marginal(self) -> "BPR":
        """Return the derivative of flow × time, which has the same form."""
        return BPR(self.free_flow_time, self.capacity, self.b * (1 + self.power), self.power)


class LinkTimes(eqx.Module):
    """The times of links, as a pytree whose leaves are all the numbers that they depend on.

    Its vectors are padded with idle links, so that networks of like size share compiled code.

    Attributes:
        actual: The travel times.
        perceived: The times that routes are chosen by: for a system optimum, the marginal ones.
        closed: The links of infinite time. Both methods give them 0, as no path uses them.
    """

    actual: TimeFunction
    perceived: TimeFunction
    closed: np.ndarray

    @property
    def size(self) -> int:
        return len(self.closed)

    @jax.jit
    def time(self, flow: Array) -> Array:
        return jnp.where(self.closed, 0.0, self.actual(_positive(flow)))

    def felt(self, flow: Array) -> Array:
        return jnp.where(self.closed, 0.0, self.perceived(_positive(flow)))

    def felt_and_slope(self, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each row of flows, the felt times and how fast they rise with all flows."""
        placed = jax.device_put(self)
        both = np.array([np.asarray(_felt_and_slope(placed, v)) for v in pad(flows, self.size)])
        return both[:, 0, : flows.shape[1]], both[:, 1, : flows.shape[1]]


def _positive(flow: Array) -> Array:
    """Lift the value of flows that are zero but for rounding, and keep their derivative."""
    fixed = jax.lax.stop_gradient(flow)
    return jnp.maximum(fixed, _LEAST_FLOW) + (flow - fixed)


@jax.jit
def _felt_and_slope(times: LinkTimes, flow: Array) -> Array:
    felt, slope = jax.jvp(times.felt, (flow,), (jnp.ones_like(flow),))
    return jnp.stack([felt, jnp.abs(slope)])


def link_times(network: Network, function: TimeFunction | None, marginal: bool) -> LinkTimes:
    """Return the network's BPR times, or check the user's function."""
    size = room_for(len(network.tail), _FEWEST_LINKS)
    actual: TimeFunction
    perceived: TimeFunction
    if function is None:
        columns = (network.free_flow_time, network.capacity, network.b, network.power)
        actual = bpr = BPR(*(pad(column, size) for column in columns))
        perceived = bpr.marginal() if marginal else bpr
    else:
        _check_shape(function, len(network.tail))
        actual = _as_pytree(function, len(network.tail), size)
        perceived = _as_pytree(_marginal(function), len(network.tail), size) if marginal else actual
    empty = concrete(LinkTimes(actual, actual, np.zeros(size, bool)).time(np.zeros(size)))
    if (wrong := np.isnan(empty) | np.isneginf(empty)).any():
        index = int(np.argmax(wrong))
        raise ValueError(f"the time of {network.name_link(index)} is {empty[index]} at flow 0")
    return LinkTimes(actual, perceived, np.isinf(empty))


def _check_shape(function: TimeFunction, count: int) -> None:
    if not callable(function):
        raise TypeError(f"travel_time must be a function of the link flows, not {function!r}")
    flow = jax.ShapeDtypeStruct((count,), np.float64)
    time = jax.eval_shape(lambda flow: jnp.asarray(function(flow)), flow)
    if time.shape != flow.shape:
        raise ValueError(
            f"travel_time must return one time for each of the {count} links, "
            f"but returned the shape {time.shape}"
        )


def _marginal(function: TimeFunction) -> TimeFunction:
    def total(flow: Array) -> Array:
        time = jnp.asarray(function(flow))
        return flow @ jnp.where(jnp.isinf(time), 0, time)

    return jax.grad(total)


def _as_pytree(function: TimeFunction, count: int, size: int) -> TimeFunction:
    """Let the core trace a function.

    What the function closes over becomes leaves, which can be frozen or differentiated, and
    functions that differ only in those share compiled code.
    """
    padded = lambda flow: jnp.pad(jnp.asarray(function(flow[:count]), float), (0, size - count))
    system, _ = solvers.prepare(Problem(padded), np.ones(size))
    return system.map
