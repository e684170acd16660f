"""Derivatives, against closed forms and differences of full assignments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvi import SolveError, traffic
from tests.traffic import reference
from tests.traffic.reference import grid, two_roads


def test_every_parameter_at_once():
    network, random = grid(5), np.random.default_rng(0)
    busiest = np.argsort(traffic.assign(network).flow)[-3:]
    point = {
        "toll": random.uniform(0, 1, 48),
        "capacity": network.capacity,
        "free_flow_time": network.free_flow_time,
        "demand": network.demand,
        "limit": np.where(np.isin(np.arange(48), busiest), [[9.0, 10, 11] * 16], 1e3)[0],
        "lorry": np.array([3.0, 2.0, 1.5]),
    }
    weights = random.normal(size=(4, 48))

    def loss(p):
        links = {name: p[name] for name in ("toll", "capacity", "free_flow_time")}
        trips, value_of_time, pce = p["lorry"]
        classes = {
            "car": traffic.VehicleClass(p["demand"]),
            "lorry": traffic.VehicleClass({((0, 0), (3, 3)): trips}, value_of_time, pce),
        }
        result = traffic.assign(network.replace(**links), 1e-13, classes=classes, limit=p["limit"])
        assert (result.delay > 0).any()
        outputs = (result.flow, result.cost, result.delay, result.class_flow["lorry"])
        on_links = sum(weight @ output for weight, output in zip(weights, outputs, strict=True))
        return on_links + result.pairs.cost.sum() + 0.01 * (result.total_time + result.beckmann)

    reference.check_gradient(loss, point, random, step=1e-4)


def _toll_gradient(network, output):

    def loss(toll):
        return output(traffic.assign(network.replace(toll=toll)))

    return jax.grad(loss)(np.zeros(len(network.tail)))


def test_a_tied_path_that_no_search_found():
    stages = [0, 0, 1, 1, 2, 2, 3, 3]
    links = {"free_flow_time": 1, "capacity": 1, "b": 1, "power": 1}
    network = traffic.Network(stages, np.add(stages, 1), demand={(0, 4): 2}, **links)
    assert len(traffic.assign(network).paths) == 2
    gradient = _toll_gradient(network, lambda result: result.flow[0])
    assert_allclose(gradient, [-0.5, 0.5, 0, 0, 0, 0, 0, 0], atol=1e-7)


def test_a_symmetric_grid():
    corners = {((0, 0), (3, 3)): 20, ((3, 0), (0, 3)): 20}
    network = grid(0, free_flow_time=1, capacity=5, demand=corners)
    weights, direction = np.random.default_rng(0).normal(size=(2, 48))

    def loss(toll):
        return weights @ traffic.assign(network.replace(toll=toll), 1e-13).flow

    difference = reference.central_difference(loss, np.zeros(48), 1e-5 * direction) / 1e-5
    gradient = _toll_gradient(network, lambda result: weights @ result.flow)
    assert gradient @ direction == pytest.approx(difference, rel=1e-4)


def test_limits_that_imply_each_other():
    links = {"free_flow_time": [1, 1, 1, 9], "capacity": 10, "b": 1, "power": 1}
    network = traffic.Network([1, 2, 3, 1], [2, 3, 4, 4], demand={(1, 4): 10}, **links)

    def whole_delay(limit):
        return traffic.assign(network, limit=limit * np.array([1, 1, 1, 5])).delay.sum()

    # The delays make up the difference of the routes, 9 (1 + (10 - v)/10) - 3 (1 + v/10).
    assert jax.grad(whole_delay)(3.0) == pytest.approx(-1.2, rel=1e-6)


def test_second_derivative():
    links = {"free_flow_time": [1, 2], "capacity": 1, "b": 1, "power": 1}
    network = traffic.Network([1, 1], [2, 2], demand={(1, 2): 4}, **links)

    def total_time(toll):
        return traffic.assign(network.replace(toll=toll * np.array([1, 0]))).total_time

    # The first road carries v = 3 - toll/3, and the total is v (1 + v) + 2 (4 - v)(5 - v).
    assert jax.grad(jax.grad(total_time))(1.0) == pytest.approx(2 / 3, rel=1e-6)


def test_closed_and_unused_links_give_no_nan():
    network = two_roads(free_flow_time=[np.inf, 2], power=0.5)
    assert _toll_gradient(network, lambda result: result.total_time).tolist() == [0, 0]


def test_forward_mode_through_scenarios_and_a_function_of_the_user():
    def flows(point):
        slope, trips = point

        def time(flow):
            return jnp.array([1 + slope * flow[0] + flow[1], 2 + 2 * flow[1]])

        demands = jnp.array([[trips], [trips - 4]])
        return traffic.assign_scenarios(two_roads(), demands, 1e-12, travel_time=time).flow[:, 0]

    # The first link carries (1 + trips) / (1 + slope), or all the trips if they are few.
    assert_allclose(jax.jacfwd(flows)(jnp.array([1.0, 4.0])), [[-1.25, 0.5], [0, 1]], atol=1e-7)


def test_what_cannot_be_differentiated_says_why():

    def total(toll, **options):
        return traffic.assign(two_roads(toll=toll), **options).total_time

    with pytest.raises(SolveError, match="no derivative without an equilibrium"):
        jax.grad(total)(0.0, max_rounds=0)
    for transform in (jax.jit, jax.vmap):
        with pytest.raises(TypeError, match="cannot run under jax.jit or jax.vmap"):
            transform(total)(jnp.zeros(2))
    with jax.enable_x64(False), pytest.raises(ValueError, match="need float64"):
        jax.grad(total)(0.0)
