"""Small networks, and checks that share no code with the package."""

import heapq
from collections import defaultdict

import numpy as np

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
