"""The public networks, against their published solutions."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxvi import traffic
from tests.traffic import reference

OPTIMA = {
    "SiouxFalls": 4231335.287107,
    "Anaheim": 1286032.171096,
    "Winnipeg": 827911.494630,
    "Chicago-Sketch": 17313018.738748,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_reaches_the_published_optimum_without_compiling(load, name, caplog):
    network = load(name)
    with jax.log_compiles():
        result = traffic.assign(network)
    assert result.converged
    cost = reference.bpr(network, result.flow) + reference.charge(network)
    np.testing.assert_allclose(result.cost, cost, rtol=1e-12)
    gap = reference.relative_gap(network, result.flow, cost)
    assert gap <= 1e-8
    assert result.gap == pytest.approx(gap, abs=1e-13)
    assert reference.beckmann(network, result.flow) == pytest.approx(OPTIMA[name], rel=1e-7)
    assert result.beckmann == pytest.approx(OPTIMA[name], rel=1e-7)
    assert not any("Compiling" in message for message in caplog.messages)


@pytest.mark.parametrize("name", ["Anaheim", "Winnipeg"])
def test_no_path_passes_through_a_zone(load, name):
    network = load(name)
    zones, flow = set(network.zones.tolist()), np.zeros(len(network.tail))
    assert len(zones) > 30
    result = traffic.assign(network, gap=1e-5)
    for path in result.paths:
        assert zones.isdisjoint(path.nodes[1:-1])
        assert network.tail[path.links].tolist() == path.nodes[:-1]
        flow[path.links] += path.flow
    np.testing.assert_allclose(flow, result.flow, atol=1e-8)


def test_flows_are_in_the_order_of_the_file(load, data):
    published = np.loadtxt(data / "tntp/SiouxFalls/SiouxFalls_flow.tntp", skiprows=1)
    result = traffic.assign(load("SiouxFalls"), gap=1e-12)
    np.testing.assert_allclose(np.c_[result.flow, result.cost], published[:, 2:], rtol=1e-8)


def test_braess(load):
    result = traffic.assign(load("Braess-Example"))
    np.testing.assert_allclose(result.paths.flow, [2, 2, 2], atol=1e-5)
    np.testing.assert_allclose(result.paths.time, 92, atol=1e-5)


@pytest.mark.parametrize("minor_capacity", [None, 400])
def test_asymmetric_junctions(load, minor_capacity, caplog):
    network = load("Winnipeg-Asymmetric")
    priority = network.link_type == 1
    capacity = np.where(priority, network.capacity, minor_capacity or network.capacity)
    head = network.head

    def time(flow):
        load = flow / (7 * capacity)
        crossing = jax.ops.segment_sum(load * priority, head, head.max() + 1)[head]
        waiting = network.free_flow_time + jax.nn.softplus(0.8 * (load + crossing - 1)) / 0.2
        return jnp.where(priority, 0.75 * (1 + 0.1 * load**1.5), waiting)

    with jax.log_compiles():
        result = traffic.assign(network, gap=1e-6, travel_time=time)
    assert result.converged
    compiled = sum("Compiling jit(_equilibrate)" in message for message in caplog.messages)
    assert (minor_capacity is None) <= compiled <= 3 < result.rounds
    assert reference.relative_gap(network, result.flow, np.asarray(time(result.flow))) <= 1e-6


def test_hard_capacities(load):
    network = load("SiouxFalls")
    limit = 2 * network.capacity
    result = traffic.assign(network, limit=limit)
    assert result.converged
    assert (result.flow <= limit).all()
    assert result.delay.min() == 0
    assert (result.delay > 0).sum() > 5
    np.testing.assert_allclose(result.flow[result.delay > 0], limit[result.delay > 0], rtol=1e-8)
    cost = reference.bpr(network, result.flow) + result.delay
    assert reference.relative_gap(network, result.flow, cost) <= 1e-8
    tolled = traffic.assign(network.replace(toll=result.delay), gap=1e-10)
    np.testing.assert_allclose(tolled.flow, result.flow, rtol=1e-5)


def _total_time(toll, network, start=None, gap=1e-8):
    result = traffic.assign(network.replace(toll=toll), gap, start=start)
    return result.total_time, result


def test_toll_gradient_matches_differences_of_full_assignments(load):
    network, toll = load("SiouxFalls"), np.zeros(76)
    gradient, _ = jax.grad(_total_time, has_aux=True)(toll, network)

    def total(toll):
        return _total_time(toll, network, gap=1e-13)[0]

    links = np.arange(0, 76, 5)
    differences = [reference.central_difference(total, toll, 1e-3 * np.eye(76)[k]) for k in links]
    # A link that no pair can avoid has a derivative of 0, and its difference is only noise.
    noise = 1e-6 * np.abs(gradient).max()
    np.testing.assert_allclose(gradient[links], np.array(differences) / 1e-3, rtol=1e-4, atol=noise)


def test_gradient_is_accurate_where_many_links_are_quiet(load):
    network = load("Anaheim")
    gradient = jax.grad(_total_time, has_aux=True)
    usual, exact = (gradient(np.zeros(914), network, gap=gap)[0] for gap in (1e-8, 1e-14))
    assert np.linalg.norm(usual - exact) <= 1e-4 * np.linalg.norm(exact)


def test_learned_tolls_approach_the_system_optimum(load):
    network = load("SiouxFalls")
    result = traffic.assign(network)
    selfish, congestion = result.total_time, result.time - network.free_flow_time
    optimum = traffic.assign(network, objective="system").flow
    marginal = reference.bpr(network.replace(b=5 * network.b), optimum)
    assert reference.relative_gap(network, optimum, marginal) <= 1e-8
    best = optimum @ reference.bpr(network, optimum)

    optimiser = optax.adam(optax.cosine_decay_schedule(0.4, 60))
    toll = jnp.zeros(76)
    state = optimiser.init(toll)
    for _ in range(60):
        gradient, result = jax.grad(_total_time, has_aux=True)(toll, network, result)
        update, state = optimiser.update(gradient, state)
        toll = jnp.maximum(toll + congestion * update, 0)
    learned, _ = _total_time(toll, network)
    assert 0.95 <= (selfish - learned) / (selfish - best) <= 1
