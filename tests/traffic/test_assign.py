"""Equilibria on small networks, against closed forms and an independent gap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxvi import SolveError, Status, traffic
from tests.traffic import reference
from tests.traffic.reference import grid, two_roads


def gap_of(network, flow):
    cost = reference.bpr(network, flow) + reference.charge(network)
    return reference.relative_gap(network, flow, cost)


@pytest.mark.parametrize("seed", range(12))
def test_awkward_links_in_any_units(seed):
    random = np.random.default_rng(seed)
    network = grid(seed, side=5, pairs=25, zones=[(0, 0), (2, 2)])

    def pick(*values):
        return random.choice(values, len(network.tail))

    trips, minutes = 10.0 ** random.integers(-4, 6, 2)
    network = network.replace(
        free_flow_time=minutes * pick(0, 1, 1, 2, 3.5),
        b=pick(0, 0.15, 1, 5),
        power=pick(0, 0.5, 1, 4, 6.5),
        toll=minutes * pick(0, 0, 1),
        capacity=trips * network.capacity,
        demand=trips * network.demand * 10 ** random.uniform(-3, 0.7, len(network.demand)),
    )
    result = traffic.assign(network)
    assert result.converged
    assert gap_of(network, result.flow) <= 1e-8


def test_paths_pairs_and_select_link_agree_with_the_links():
    network = grid(0)
    result = traffic.assign(network, gap=1e-12)
    least = reference.least_costs(network, result.cost)
    assert_allclose(result.pairs.time, least, rtol=1e-9)
    assert_allclose(result.paths.cost, least[result.paths.pair], rtol=1e-8)
    assert_allclose(np.bincount(result.paths.pair, result.paths.flow), network.demand)
    busiest = int(np.argmax(result.flow))
    users = result.select_link((network.tail[busiest], network.head[busiest]))
    assert sum(users.values()) == pytest.approx(result.flow[busiest])
    assert set(users) == {(p.origin, p.destination) for p in result.paths if busiest in p.links}


def test_system_optimum():
    # The marginal times 1 + 2v and 2 + 4w are equal.
    result = traffic.assign(two_roads(), objective="system")
    assert_allclose(result.flow, [17 / 6, 7 / 6], rtol=1e-6)
    assert_allclose(result.cost, [23 / 6, 26 / 6], rtol=1e-6)


def _linear_times(matrix, constant):
    matrix, constant = np.array(matrix, float), np.array(constant, float)
    return lambda flow: matrix @ flow + constant


def _two_way_road():
    demand = {("A", "B"): 210, ("B", "A"): 120}
    return traffic.Network(list("AAABB"), list("BBBAA"), free_flow_time=0, demand=demand)


TWO_WAY = [[10, 0, 0, 5, 0], [0, 15, 0, 0, 5], [0, 0, 20, 0, 0], [2, 0, 0, 20, 0], [0, 1, 0, 0, 25]]
TWO_WAY_CONSTANT = [1000, 950, 3000, 1000, 1300]


def test_asymmetric_two_way_road():
    time = _linear_times(TWO_WAY, TWO_WAY_CONSTANT)
    result = traffic.assign(_two_way_road(), travel_time=time)
    assert_allclose(result.flow, [120, 90, 0, 70, 50], atol=1e-4)
    assert_allclose(result.pairs.time, [2550, 2640])
    with pytest.raises(ValueError, match="only for the BPR"):
        _ = result.beckmann


def test_costs_that_are_far_from_a_gradient():
    matrix = np.eye(5)
    matrix[0, 3], matrix[3, 0] = 40, -40
    flow = np.array([100.0, 60, 50, 70, 50])
    time = _linear_times(matrix, 20_000 - matrix @ flow)
    result = traffic.assign(_two_way_road(), gap=1e-10, travel_time=time)
    assert_allclose(result.flow, flow, atol=1e-3)


def test_system_optimum_of_asymmetric_costs():
    time = _linear_times(TWO_WAY, TWO_WAY_CONSTANT)
    flow = traffic.assign(_two_way_road(), travel_time=time, objective="system").flow
    marginal = (np.array(TWO_WAY) + np.array(TWO_WAY).T) @ flow + TWO_WAY_CONSTANT
    assert reference.relative_gap(_two_way_road(), flow, marginal) <= 1e-8


def test_a_function_that_was_changed_is_not_answered_from_a_cache():
    constant = np.array(TWO_WAY_CONSTANT, float)
    matrix = np.array(TWO_WAY, float)

    def time(flow):
        return matrix @ flow + constant

    assert traffic.assign(_two_way_road(), travel_time=time).flow[2] == 0
    constant[2] = 0
    assert traffic.assign(_two_way_road(), travel_time=time).flow[2] > 50


def test_classes_are_each_in_equilibrium():
    network = grid(1, toll=np.random.default_rng(0).uniform(0, 2, 48))
    lorries = {((0, 0), (3, 3)): 5.0, ((3, 0), (0, 2)): 2.0}
    classes = {
        "car": traffic.VehicleClass(network.demand, value_of_time=0.5),
        "lorry": traffic.VehicleClass(lorries, value_of_time=4, pce=2.5),
    }
    result = traffic.assign(network, gap=1e-10, classes=classes)
    flows = result.class_flow
    assert_allclose(result.flow, flows["car"] + 2.5 * flows["lorry"])
    time = reference.bpr(network, result.flow)
    assert reference.relative_gap(network, flows["car"], time + network.toll / 0.5) <= 1e-8
    own = network.replace(demand=lorries)
    assert reference.relative_gap(own, flows["lorry"], time + network.toll / 4) <= 1e-8
    is_lorry = result.pairs.vehicle_class == "lorry"
    assert_allclose(result.pairs.cost[is_lorry], reference.least_costs(own, time + own.toll / 4))


def test_warm_start():
    network = grid(2)
    cold = traffic.assign(network)
    assert traffic.assign(network, start=cold).steps == 0
    nearby = network.replace(demand=1.001 * network.demand)
    warm = traffic.assign(nearby, start=cold)
    assert warm.rounds < traffic.assign(nearby).rounds
    assert gap_of(nearby, warm.flow) <= 1e-8


def test_warm_start_with_a_closed_link_and_other_pairs():
    network = grid(2)
    cold = traffic.assign(network)
    closed = np.arange(48) == np.argmax(cold.flow)
    pairs = [((0, 0), (3, 3)), *zip(network.origin[:2:-1], network.destination[:2:-1], strict=True)]
    changed = network.replace(
        free_flow_time=np.where(closed, np.inf, network.free_flow_time),
        demand=dict.fromkeys(pairs, 9.0),
    )
    warm = traffic.assign(changed, start=cold)
    assert warm.flow[closed] == 0
    assert gap_of(changed, warm.flow) <= 1e-8


@pytest.mark.parametrize(
    ("changes", "flow", "cost"),
    [
        ({"free_flow_time": [np.inf, 2]}, [0, 4], [np.inf, 10]),
        ({"capacity": [0, 1]}, [0, 4], [np.inf, 10]),
        ({"capacity": [0, 1], "free_flow_time": [0, 2]}, [4, 0], [0, 2]),
        ({"capacity": [0, 1], "b": [0, 1]}, [4, 0], [1, 2]),
        ({"toll": [0, -3]}, [2, 2], [3, 3]),
        ({"trips": 0}, [0, 0], [1, 2]),
    ],
)
def test_closed_free_and_subsidised_links(changes, flow, cost):
    result = traffic.assign(two_roads(**changes))
    assert result.converged
    assert_allclose(result.flow, flow, atol=1e-6)
    assert_allclose(result.cost, cost, atol=1e-6)
    assert np.isfinite([result.total_time, result.beckmann]).all()


def test_pairs_without_trips_or_without_travel():
    demand = {(1, 2): 4, (1, 1): 7, (2, 1): 0, (0, 2): 0}
    network = traffic.Network(
        [1, 1, 0], [2, 2, 1], free_flow_time=[1, 2, 5], capacity=1, b=1, power=1, demand=demand
    )
    assert_allclose(traffic.assign(network).pairs.time, [4, 0, np.inf, 9], rtol=1e-6)
    assert traffic.assign(network.replace(demand={})).flow.tolist() == [0, 0, 0]


def test_float64_is_used_but_not_left_on():
    network = grid(3)
    with jax.enable_x64(False):
        result = traffic.assign(network)
        assert jnp.zeros(1).dtype == np.float32
        assert result.cost.dtype == result.pairs.time.dtype == np.float64
    assert gap_of(network, result.flow) <= 1e-8


def test_failures_are_statuses_with_advice():
    network = grid(3)
    result = traffic.assign(network, max_rounds=1)
    assert result.status == Status.MAX_STEPS
    assert result.gap == pytest.approx(gap_of(network, result.flow))
    with pytest.raises(SolveError, match="rounds ran out"):
        result.raise_for_status()
    undefined = traffic.assign(two_roads(), travel_time=lambda flow: -jnp.log(1 - flow))
    assert undefined.status == Status.NON_FINITE


def test_progress(capsys):
    traffic.assign(two_roads(), progress=True)
    assert "100%" in capsys.readouterr().err


def test_scenarios_each_reach_the_gap(monkeypatch):
    monkeypatch.setattr("jaxvi.traffic.assignment._PATH_FLOWS_AT_ONCE", 200)  # several blocks
    network = grid(4)
    demands = network.demand * np.random.default_rng(0).choice([0, 0.3, 1, 4], (9, 1))
    demands[:, 1], demands[::2, 0] = 3, 0
    results = traffic.assign_scenarios(network, demands)
    results.raise_for_status()
    assert results.flow.shape == (9, 48)
    for demand, flow, result in zip(demands, results.flow, results, strict=True):
        assert gap_of(network.replace(demand=demand), flow) <= 1e-8
        assert_allclose(result.pairs.cost, reference.least_costs(network, result.cost), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: two_roads(capacity=[1, -5]), "capacity of link 1 -> 2 is negative"),
        (lambda: two_roads(capacity=[1, 2, 3]), "one for each of the 2 links"),
        (lambda: two_roads(np.nan), "demand of pair 1 -> 2 is not a number"),
        (lambda: two_roads(zones=[7]), "zone 7 is an unknown node"),
        (lambda: two_roads().replace(demand={(1, "2"): 1}), "unknown node '2'"),
        (lambda: two_roads().replace(tolls=1), "cannot replace tolls"),
        (lambda: two_roads().link(1, 2), "pick one"),
        (lambda: traffic.assign(two_roads().replace(demand={(2, 1): 1})), "no route .* 2 -> 1"),
        (lambda: traffic.assign(two_roads(capacity=0)), "no route .* 1 -> 2"),
        (lambda: traffic.assign(two_roads(), gap=0), "gap must be a positive"),
        (lambda: traffic.assign(two_roads(), objective="social"), "'user' or 'system'"),
        (lambda: traffic.assign(two_roads(), limit=-1), "limit of link 1 -> 2 is negative"),
        (lambda: traffic.assign(two_roads(), travel_time=jnp.sum), "one time for each"),
        (lambda: traffic.assign(grid(0, toll=-9)), "cycle of links has a negative cost"),
        (lambda: traffic.assign(grid(0), start=traffic.assign(two_roads())), "another network"),
        (
            lambda: traffic.assign(two_roads(), classes={"bus": traffic.VehicleClass(1, pce=0)}),
            "class 'bus': pce must be positive",
        ),
        (lambda: traffic.assign_scenarios(two_roads(), [1, 2]), "one row for each scenario"),
        (lambda: traffic.assign_scenarios(two_roads(), [[1], [-2]]), "scenario 1 is negative"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
