"""Market equilibria."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from jaxvi import Affine, Problem, sets
from jaxvi.models.arguments import function, gradient, numbers, one_each


def cournot(price: Callable, cost: Any, *, capacity: Any = None, **options: Any) -> Problem:
    """Firms choose outputs x >= 0, each to maximise x_i·price(Σx) - cost_i(x_i).

    So f_i = cost_i'(x_i) - price(Σx) - x_i·price'(Σx).

    Args:
        price: The inverse demand, a function of the total output.
        cost: A vector of unit costs, or a function from x to the vector of the firms' costs.
            With `args`, both functions take it as a second argument.
        capacity: The largest output of each firm.

    Examples:
        >>> import jaxvi
        >>> market = jaxvi.models.cournot(lambda total: 16 / total, cost=[1, 3])
        >>> [round(value, 3) for value in jaxvi.solve(market).x.tolist()]
        [3.0, 1.0]
    """
    if callable(cost):
        cost = function(cost, "cost")
    else:
        unit_cost = _unit_costs(cost)
        # Not 0, where a price of constant elasticity is infinite.
        options.setdefault("start", jnp.ones_like(unit_cost))
        cost = Partial(_linear_cost, unit_cost)
    f = Partial(_marginal_loss, function(price, "price"), cost)
    return Problem(f, domain=_up_to(capacity), **options)


def linear_cournot(
    intercept: Any,
    slope: Any,
    cost: Any,
    *,
    cost_slope: Any = 0.0,
    capacity: Any = None,
    **options: Any,
) -> Problem:
    """A Cournot market with the price intercept - slope·Σx, so that f is affine.

    Firm i has the marginal cost cost_i + cost_slope_i·x_i, and makes at most capacity_i.

    Examples:
        >>> import jaxvi
        >>> market = jaxvi.models.linear_cournot(intercept=10, slope=1, cost=[2, 3])
        >>> [round(value, 3) for value in jaxvi.solve(market).x.tolist()]
        [3.0, 2.0]
    """
    cost = _unit_costs(cost)
    intercept = one_each(intercept, len(cost), "intercept", "firm")
    slope = one_each(slope, len(cost), "slope", "firm")
    cost_slope = one_each(cost_slope, len(cost), "cost_slope", "firm")
    M = _diagonal(slope + cost_slope) + slope[:, None]
    return Problem(Affine(M, cost - intercept), domain=_up_to(capacity), **options)


def spatial_price(
    supply_intercept: Any,
    supply_slope: Any,
    demand_intercept: Any,
    demand_slope: Any,
    transport_cost: Any,
    *,
    capacity: Any = None,
    **options: Any,
) -> Problem:
    """Spatial price equilibrium: goods move only where the price gap pays for the transport.

    x[i, j] >= 0 is the shipment from source i to market j. With supplies s = x.sum(1) and demands
    d = x.sum(0), the prices are u = supply_intercept + supply_slope·s at the sources and
    v = demand_intercept - demand_slope·d in the markets, and f_ij = u_i + transport_cost_ij - v_j.

    A slope is a scalar, a vector, or a matrix of cross effects, which need not be symmetric.
    `capacity` bounds each shipment; 0 closes a route.

    Examples:
        >>> import jaxvi
        >>> trade = jaxvi.models.spatial_price(1, 1, [10, 4], 1, transport_cost=[[1, 1]])
        >>> [round(value, 3) for value in jaxvi.solve(trade).x[0].tolist()]
        [4.0, 0.0]
    """
    cost = numbers(transport_cost, "transport_cost")
    if cost.ndim != 2:
        raise ValueError(f"transport_cost has shape {cost.shape}. Expected (sources, markets).")
    sources, markets = cost.shape
    supply = one_each(supply_intercept, sources, "supply_intercept", "source")
    demand = one_each(demand_intercept, markets, "demand_intercept", "market")
    # As a matrix, this map would have (sources × markets)² entries.
    M = Partial(
        _price_response,
        _slopes(supply_slope, sources, "supply_slope", "source"),
        _slopes(demand_slope, markets, "demand_slope", "market"),
    )
    options.setdefault("start", jnp.zeros_like(cost))
    f = Affine(M, supply[:, None] + cost - demand[None, :])
    return Problem(f, domain=_up_to(capacity), **options)


def _up_to(capacity: Any) -> sets.Set:
    return sets.NonNegative() if capacity is None else sets.Box(0.0, capacity)


def _unit_costs(cost: Any) -> jax.Array:
    cost = numbers(cost, "cost")
    if cost.ndim != 1:
        raise ValueError(f"cost has shape {cost.shape}. Expected one number for each firm.")
    return cost


def _diagonal(values: jax.Array) -> jax.Array:
    """As `jnp.diag`, but a weakly typed vector stays so, and leaves float32 data alone."""
    return jnp.where(jnp.eye(len(values), dtype=bool), values[:, None], 0)


def _linear_cost(unit_cost: jax.Array, x: jax.Array, *_: Any) -> jax.Array:
    return unit_cost * x


def _marginal_loss(price: Callable, cost: Callable, x: jax.Array, *args: Any) -> jax.Array:
    total = jnp.sum(x)
    marginal_cost = gradient(lambda x: jnp.sum(cost(x, *args)), "cost", x)
    return marginal_cost - price(total, *args) - x * gradient(price, "price", total, *args)


def _slopes(value: Any, count: int, name: str, owner: str) -> jax.Array:
    slopes = numbers(value, name)
    return slopes if slopes.shape == (count, count) else one_each(slopes, count, name, owner)


def _price_response(supply_slope: jax.Array, demand_slope: jax.Array, x: jax.Array) -> jax.Array:
    def times(slope: jax.Array, amounts: jax.Array) -> jax.Array:
        return slope @ amounts if slope.ndim == 2 else slope * amounts

    return times(supply_slope, x.sum(1))[:, None] + times(demand_slope, x.sum(0))[None, :]
