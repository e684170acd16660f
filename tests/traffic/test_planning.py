"""Turns, bans, preload and skims, alone and with everything else."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.traffic_peers import aequilibrae_assignment, aequilibrae_class, aequilibrae_graph
from jaxvi import Status, traffic
from tests.traffic import reference
from tests.traffic.reference import gap_of_paths, town, two_roads


def fork(**changes):
    """From a to c by b in 1 + v, or straight in 2 + 2v."""
    links = {"free_flow_time": [1, 0, 2], "capacity": 1, "b": 1, "power": 1} | changes
    return traffic.Network(list("aba"), list("bcc"), demand={("a", "c"): 4}, **links)


@pytest.mark.parametrize(("penalty", "by_b", "time"), [(0, 3, 4), (3, 2, 6), (np.inf, 0, 10)])
@pytest.mark.parametrize("is_function", [False, True])
def test_a_turn(penalty, by_b, time, is_function):
    network = fork(turns={("a", "b", "c"): penalty})
    function = (lambda flow: network.free_flow_time * (1 + flow)) if is_function else None
    result = traffic.assign(network, 1e-10, travel_time=function)
    assert_allclose(result.flow, [by_b, by_b, 4 - by_b], atol=1e-7)
    assert_allclose([result.pairs.time[0], result.total_time / 4, result.skims().time[0, 1]], time)


def test_a_banned_turn_is_avoided_by_passing_its_node_twice():
    turns = {(1, 2, 3): np.inf, (2, 4, 2): 0.5}
    links = ([1, 2, 2, 4], [2, 3, 4, 2])
    network = traffic.Network(*links, free_flow_time=1, turns=turns, demand={(1, 3): 1, (1, 2): 1})
    paths = traffic.assign(network).paths
    assert [(path.nodes, path.time) for path in paths] == [([1, 2, 4, 2, 3], 4.5), ([1, 2], 1)]


@pytest.mark.parametrize("function", [None, lambda flow: np.array([1, 2]) * (1 + flow)])
def test_preload(function):
    network = two_roads(preload=[3, 0])
    result = traffic.assign(network, 1e-10, travel_time=function)
    assert_allclose([*result.flow, *result.time], [2, 2, 6, 6])
    # The marginal times 4 + 2v and 2 + 4w are equal.
    optimum = traffic.assign(network, 1e-10, travel_time=function, objective="system")
    assert_allclose(optimum.flow, [7 / 3, 5 / 3])


def test_preload_counts_towards_a_limit_and_the_beckmann_objective():
    network = two_roads(preload=[3, 0])
    assert traffic.assign(network).beckmann == pytest.approx((4 * 2 + 2) + (2 * 2 + 4))
    result = traffic.assign(network, limit=[4, np.inf])
    assert_allclose([*result.flow, *result.delay], [1, 3, 3, 0], atol=1e-6)
    assert traffic.assign(network, limit=[2.5, np.inf]).status == Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(4))
def test_all_at_once_with_limits_and_skims(seed, sharing):
    network, classes = town(seed)
    free = traffic.assign(network, classes=classes)
    assert abs(gap_of_paths(network, free, classes)) <= 1e-8
    # The system optimum shows that this limit can be met.
    optimum = traffic.assign(network, classes=classes, objective="system").flow
    limit = np.where(free.flow - optimum == max(free.flow - optimum), optimum, np.inf)
    limit += network.preload
    result = traffic.assign(network, classes=classes, limit=limit, start=free)
    assert result.converged and result.delay.max() > 0
    assert (result.flow + network.preload <= limit).all()
    assert abs(gap_of_paths(network, result, classes)) <= 1e-8

    lorry = result.time + result.delay + network.toll / 3 + 0.1 * network.length
    costs = {
        "car": result.cost + result.delay,
        "lorry": np.where(classes["lorry"].banned, np.inf, lorry),
    }
    for name, cost in costs.items():
        skims = result.skims(name)
        pairs = itertools.product(skims.zones, repeat=2)
        least = [reference.least_cost_with_turns(network, cost, *pair) for pair in pairs]
        assert_allclose(skims.cost.ravel(), least)
    skims = free.skims()
    assert_allclose(skims.cost, skims.time + skims.toll + 0.1 * skims.length)


def test_warm_starts_across_other_turns_and_bans(sharing):
    network, classes = town(0)
    other, other_classes = town(1)
    result = None
    for turns, own in [({}, classes), (network.turns, classes), (other.turns, other_classes)] * 2:
        changed = network.replace(turns=turns)
        result = traffic.assign(changed, classes=own, start=result)
        assert abs(gap_of_paths(changed, result, own)) <= 1e-8
        assert traffic.assign(changed, classes=own, start=result).steps == 0


def test_scenarios(sharing):
    network, _ = town(2)
    demands = np.outer([0.5, 1, 1.5], network.demand)
    for demand, result in zip(demands, traffic.assign_scenarios(network, demands), strict=True):
        assert abs(gap_of_paths(network.replace(demand=demand), result)) <= 1e-8


def test_derivatives(sharing):
    (network, classes), random = town(3), np.random.default_rng(0)
    allowed = [turn for turn, time in network.turns.items() if 0 < time < np.inf][::4]
    point = {
        "turns": np.array([network.turns[turn] for turn in allowed]),
        "preload": network.preload,
        "toll": network.toll,
    }
    weights = random.normal(size=48)
    # Only trips keep tied paths tied. The skim of another pair has a kink at a tie.
    zones = sorted({*network.origin, *network.destination})
    row, column = ([*map(zones.index, ends)] for ends in (network.origin, network.destination))

    def loss(p):
        turns = network.turns | dict(zip(allowed, p["turns"], strict=True))
        result = traffic.assign(network.replace(**p | {"turns": turns}), 1e-13, classes=classes)
        totals = result.total_time + result.beckmann
        return weights @ result.flow + 0.01 * totals + result.skims("car").cost[row, column].sum()

    reference.check_gradient(loss, point, random, step=1e-5)


def test_derivative_in_a_square_array_of_demand():
    def total(trips):
        return traffic.assign(two_roads(zones=[2, 1]).replace(demand=trips)).total_time

    # d trips take (4 + 2d) / 3 each.
    assert jax.grad(total)(np.array([[0, 0], [4.0, 0]]))[1, 0] == pytest.approx(20 / 3)


def test_the_zones_of_skims():
    assert traffic.assign(fork()).skims().zones.tolist() == ["a", "c"]
    skims = traffic.assign(fork(zones=["c", "b", "a"], length=[1, 2, 7], toll=[5, 0, 1])).skims()
    assert skims.zones.tolist() == ["c", "b", "a"]
    assert skims.length.tolist() == [[0, np.inf, np.inf], [2, 0, np.inf], [7, 1, 0]]
    assert (skims.time[2].tolist(), skims.toll[2].tolist()) == ([10, 1, 0], [1, 5, 0])


def test_demand_without_a_route_names_what_cuts_it_off():
    # 2 -> 3 twice and 4 -> 5 are in the way. 2 -> 6 only leads back, and 7 -> 5 is out of reach.
    tail, head = [1, 2, 2, 3, 4, 2, 6, 7], [2, 3, 3, 4, 5, 6, 1, 5]
    time = [1, np.inf, np.inf, 1, np.inf, np.inf, 1, np.inf]
    network = traffic.Network(tail, head, free_flow_time=time, demand={(1, 5): 1})
    with pytest.raises(ValueError, match=r": link 2 -> 3, link 2 -> 3, link 4 -> 5\. "):
        traffic.assign(network)
    lorries = {"lorry": traffic.VehicleClass([1], banned=[False, False, True])}
    with pytest.raises(ValueError, match="class 'lorry'.*: link a -> c, turn a -> b -> c"):
        traffic.assign(fork(turns={("a", "b", "c"): np.inf}), classes=lorries)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fork(turns={("a", "c", "b"): 1}), "needs a link 'c' -> 'b'"),
        (lambda: fork(turns={("a", "b", "c"): -1}), "time of turn .* is negative"),
        (lambda: fork(turns={("a", "b"): 1}), "must be three nodes"),
        (lambda: fork(preload=[0, -1, 0]), "preload of link b -> c is negative"),
        (lambda: fork(zone_nodes={"a": ["z"]}), "zone a has the node 'z'"),
        (lambda: traffic.assign(fork()).skims("bus"), "no class 'bus'"),
        (
            lambda: traffic.assign(fork(), classes={1: traffic.VehicleClass([1], banned=[2])}),
            "class 1: banned must be a mask",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("preload", "method", "rtol"),
    # With a preload, its line search stalls; successive averages are slow, but converge.
    [(0, "bfw", 2e-3), (0.3, "msa", 1e-2)],
)
def test_bans_preload_and_skims_agree_with_aequilibrae(load, preload, method, rtol):
    network, random = load("SiouxFalls"), np.random.default_rng(0)
    network = network.replace(
        preload=preload * network.capacity * random.random(76), length=random.uniform(1, 9, 76)
    )
    banned = np.isin(np.arange(76), [network.link(10, 15), network.link(15, 10)])
    classes = {
        "car": traffic.VehicleClass(0.4 * network.demand),
        "lorry": traffic.VehicleClass(0.05 * network.demand, pce=2, banned=banned),
    }
    result = traffic.assign(network, classes=classes)

    theirs = [aequilibrae_class(network, name, vehicles) for name, vehicles in classes.items()]
    assignment = aequilibrae_assignment(network, theirs, 1e-6, max_steps=200, method=method)
    table = assignment.results().sort_index()
    assert_allclose(result.time, table["Congested_Time_AB"], rtol=rtol)
    congested = network.replace(free_flow_time=table["Congested_Time_AB"].to_numpy())
    for name, vehicles in classes.items():
        graph = aequilibrae_graph(congested, np.arange(1, 25), vehicles.banned)
        graph.set_skimming(["time", "length"])
        ours, matrices = result.skims(name), graph.compute_skims().results.skims
        assert_allclose(ours.time, matrices.get_matrix("time"), rtol=rtol)
        # Where paths tie, each program may report another's length.
        assert np.isclose(ours.length, matrices.get_matrix("length")).mean() > 0.8
