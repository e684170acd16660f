"""A `traffic.Network` as pytraf and AequilibraE take it."""

import os

import numpy as np


def charge(network):
    return network.toll_weight * network.toll + network.distance_weight * network.length


def pytraf_call(network, demands, gap):
    """Return a function that assigns each demand, and returns their link flows."""
    import pytraf

    is_zone = np.zeros(len(network.nodes), bool)
    is_zone[network.nodes.find(network.zones)] = True
    links = {name: getattr(network, name) for name in ("free_flow_time", "capacity", "b", "power")}
    ends = {"from_node": network.nodes.tail, "to_node": network.nodes.head}
    roads = pytraf.Network.from_tables(links | ends, is_centroid=is_zone)
    pairs = {"origin": network.origin_node, "destination": network.destination_node}
    tables = [pytraf.Demand.from_table(roads, pairs | {"flow": demand}) for demand in demands]
    classes = [pytraf.TrafficClass(table, extra_link_cost=charge(network)) for table in tables]
    return lambda: [roads.assign(cars, gap=gap, max_iter=10_000).links.flow for cars in classes]


def aequilibrae_class(network, name, vehicles):
    """The zones must be the nodes 1 to n, and the class must have trips for the network's pairs."""
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import TrafficClass

    centroids = np.arange(1, 1 + max(network.origin.max(), network.destination.max()))
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(centroids), matrix_names=[name], memory_only=True)
    matrix.index[:] = centroids
    matrix.matrices[:] = 0
    matrix.matrices[network.origin - 1, network.destination - 1, 0] = vehicles.demand
    matrix.computational_view([name])
    own = TrafficClass(name, aequilibrae_graph(network, centroids, vehicles.banned), matrix)
    own.set_pce(vehicles.pce)
    own.set_fixed_cost("charge")
    return own


def aequilibrae_assignment(network, classes, gap, max_steps=100_000, method="bfw"):
    """Run an assignment; by default by bi-conjugate Frank-Wolfe."""
    import pandas
    from aequilibrae.paths import TrafficAssignment

    assignment = TrafficAssignment()
    assignment.set_classes(classes)
    assignment.set_vdf("BPR")
    assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
    assignment.set_capacity_field("capacity")
    assignment.set_time_field("time")
    if network.preload.any():
        links = {"link_id": 1 + np.arange(len(network.tail)), "direction": 1}
        assignment.add_preload(pandas.DataFrame(links | {"preload": network.preload}))
    assignment.set_algorithm(method)
    assignment.max_iter, assignment.rgap_target = max_steps, gap
    assignment.execute()
    return assignment


def aequilibrae_graph(network, centroids, banned):
    import pandas
    from aequilibrae.paths import Graph

    graph = Graph()
    graph.network = pandas.DataFrame(
        {
            "link_id": 1 + np.arange(len(network.tail)),
            "a_node": network.tail,
            "b_node": network.head,
            "direction": 1,
            "time": np.maximum(network.free_flow_time, 1e-9),  # it refuses a time of 0
            "capacity": network.capacity,
            "b": network.b,
            "power": network.power,
            "length": network.length,
            "charge": charge(network),
        }
    )
    graph.prepare_graph(centroids)
    if banned is not None:
        graph.exclude_links(1 + np.flatnonzero(banned))
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(len(network.zones)))
    return graph
