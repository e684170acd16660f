"""Small networks, and checks that share no code with the package."""

import heapq
import itertools
from collections import defaultdict

import jax
import numpy as np
import pytest

from jaxvi import traffic


def two_roads(trips=4.0, **changes):
    """Parallel links with the times 1 + v and 2 + 2v."""
    links = {"free_flow_time": [1, 2], "capacity": 1, "b": 1, "power": 1} | changes
    return traffic.Network([1, 1], [2, 2], demand={(1, 2): trips}, **links)


def grid(seed, side=4, pairs=12, **changes):
    """Two-way streets with random values, and trips that congest them."""
    random = np.random.default_rng(seed)
    nodes = [(i, j) for i in range(side) for j in range(side)]
    links = [(a, b) for a in nodes for b in nodes if abs(a[0] - b[0]) + abs(a[1] - b[1]) == 1]
    ends = [random.choice(len(nodes), 2, replace=False) for _ in range(pairs)]
    values = {
        "free_flow_time": random.uniform(1, 3, len(links)),
        "capacity": random.uniform(5, 10, len(links)),
        "demand": {(nodes[a], nodes[b]): random.uniform(4, 12) for a, b in ends},
    }
    return traffic.Network(*zip(*links, strict=True), **values | changes)


def bpr(network, flow):
    return network.free_flow_time * (1 + network.b * (flow / network.capacity) ** network.power)


def charge(network):
    return network.toll_weight * network.toll + network.distance_weight * network.length


def beckmann(network, flow):
    crowding = network.b * (flow / network.capacity) ** network.power / (network.power + 1)
    return flow @ (network.free_flow_time * (1 + crowding) + charge(network))


def least_costs(network, cost):
    """Dijkstra's method, which expands no zone but the origin."""
    leaving, zones = defaultdict(list), set(network.zones.tolist())
    links = zip(
        network.tail.tolist(), network.head.tolist(), np.asarray(cost).tolist(), strict=True
    )
    for tail, head, length in links:
        leaving[tail].append((head, length))
    trees = {}
    for origin in set(network.origin.tolist()):
        done, queue = {}, [(0.0, origin)]
        while queue:
            distance, node = heapq.heappop(queue)
            if node not in done:
                done[node] = distance
                for head, length in leaving[node] if node == origin or node not in zones else ():
                    heapq.heappush(queue, (distance + length, head))
        trees[origin] = done
    pairs = zip(network.origin.tolist(), network.destination.tolist(), strict=True)
    return np.array([trees[origin].get(destination, np.inf) for origin, destination in pairs])


def relative_gap(network, flow, cost):
    """The gap of link flows, after checking that they carry the demand."""
    balance = defaultdict(float)
    for tail, head, amount in (
        *zip(network.tail.tolist(), network.head.tolist(), flow, strict=True),
        *zip(network.destination.tolist(), network.origin.tolist(), network.demand, strict=True),
    ):
        balance[tail] -= amount
        balance[head] += amount
    assert max(map(abs, balance.values())) <= 1e-11 * network.demand.sum()
    assert flow.min() >= 0
    used = flow > 0
    return flow[used] @ cost[used] / (network.demand @ least_costs(network, cost)) - 1


def central_difference(function, point, direction):
    return (function(point + direction) - function(point - direction)) / 2


def turn_time(network, first, second):
    nodes = (network.tail[first], network.head[first], network.head[second])
    return network.turns.get((first, second), network.turns.get(nodes, 0))


def route_cost(network, links, cost):
    turns = sum(turn_time(network, *both) for both in itertools.pairwise(links))
    return sum(cost[link] for link in links) + turns


def least_cost_with_turns(network, cost, origin, destination):
    """Dijkstra's method on links in place of nodes."""
    tail, head, zones = network.tail.tolist(), network.head.tolist(), network.zones.tolist()
    queue = sorted((cost[link], link) for link, node in enumerate(tail) if node == origin)
    done = set()
    while queue and origin != destination:
        distance, link = heapq.heappop(queue)
        if head[link] == destination:
            return distance
        if link not in done and head[link] not in zones:
            done.add(link)
            for onward in (k for k, node in enumerate(tail) if node == head[link]):
                step = turn_time(network, link, onward) + cost[onward]
                heapq.heappush(queue, (distance + step, onward))
    return 0 if origin == destination else np.inf


def gap_of_paths(network, result, classes=None):
    """The gap of a result's paths, after checking that they carry the demand and make its flows."""
    classes = classes or {None: traffic.VehicleClass(network.demand)}
    time = bpr(network, result.flow + network.preload) + result.delay
    flow, paid, least = np.zeros(len(time)), 0, 0
    for name, vehicles in classes.items():
        weight = (
            network.toll_weight if vehicles.value_of_time is None else 1 / vehicles.value_of_time
        )
        cost = time + charge(network.replace(toll_weight=weight))
        if vehicles.banned is not None:
            cost[vehicles.banned] = np.inf
        carried = defaultdict(float)
        for path in (path for path in result.paths if path.vehicle_class == name):
            assert [*network.tail[path.links], path.destination] == path.nodes
            assert [path.origin, *network.head[path.links]] == path.nodes
            assert np.isclose(path.cost, route_cost(network, path.links, cost))
            flow[path.links] += vehicles.pce * path.flow
            paid += vehicles.pce * path.flow * route_cost(network, path.links, cost)
            carried[path.origin, path.destination] += path.flow
        for *pair, trips in zip(network.origin, network.destination, vehicles.demand, strict=True):
            carried[tuple(pair)] -= trips
            least += vehicles.pce * trips * least_cost_with_turns(network, cost, *pair)
        assert max(map(abs, carried.values())) < 1e-9
    np.testing.assert_allclose(result.flow, flow, atol=1e-9)
    return paid / least - 1


def town(seed, side=4):
    """A grid with turns, preload, tolls and lengths; cars, and lorries with bans in its centre."""
    random, network = np.random.default_rng(seed), grid(seed, side)
    links = list(zip(network.tail, network.head, strict=True))
    turns = [(a, b, d) for a, b in links for c, d in links if b == c]
    times = random.choice([0, 0.3, 1, np.inf], len(turns), p=[0.2, 0.4, 0.3, 0.1])
    listed = random.random(len(turns)) < 0.5
    network = network.replace(
        turns={turn: time for turn, time, own in zip(turns, times, listed, strict=True) if own},
        distance_weight=0.1,
        **{name: random.uniform(0, 2, len(links)) for name in ("preload", "toll", "length")},
    )
    banned = np.array([{a, b} <= {(1, 1), (1, 2), (2, 2)} for a, b in links])
    banned &= random.random(len(links)) < 0.8
    lorries = traffic.VehicleClass(0.2 * network.demand, value_of_time=3, pce=2, banned=banned)
    return network, {"car": traffic.VehicleClass(network.demand), "lorry": lorries}


def check_gradient(loss, point, random, step):
    """Compare the gradient in each entry of a dict with a difference in a random direction."""
    gradient = jax.grad(loss)(point)
    for name, value in point.items():
        direction = step * random.normal(size=value.shape)
        ahead, behind = (loss(point | {name: value + sign * direction}) for sign in (1, -1))
        assert gradient[name] @ direction == pytest.approx((ahead - behind) / 2, rel=1e-4), name
