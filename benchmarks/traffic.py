"""Traffic assignment beside pytraf and AequilibraE, to a relative gap of 1e-6.

Run `python -m benchmarks.traffic`. Peers that are not installed are left out. Each row runs in a
fresh process: "cold" is its first call, with compilation, and "warm" the median of the later ones,
each from free-flow paths. Imports and reading the files are not timed.
"""

import argparse
import importlib.metadata
import importlib.util
import multiprocessing
import os
import platform
import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np

from jaxvi import traffic

GAP = 1e-6
SCENARIOS = 256
LATER_CALLS = 3
TOO_SLOW_TO_REPEAT = 15  # seconds
NETWORKS = {
    "SiouxFalls": {},
    "Anaheim": {},
    "Chicago-Sketch": {"toll_weight": 0.02, "distance_weight": 0.04},
}


def with_jaxvi(network, demands):
    if len(demands) == 1:
        return lambda: [traffic.assign(network, GAP).flow]
    return lambda: traffic.assign_scenarios(network, demands, GAP).flow


def with_pytraf(network, demands):
    import pytraf

    is_zone = np.zeros(len(network.nodes), bool)
    is_zone[network.nodes.find(network.zones)] = True
    links = {name: getattr(network, name) for name in ("free_flow_time", "capacity", "b", "power")}
    ends = {"from_node": network.nodes.tail, "to_node": network.nodes.head}
    roads = pytraf.Network.from_tables(links | ends, is_centroid=is_zone)
    pairs = {"origin": network.origin_node, "destination": network.destination_node}
    tables = [pytraf.Demand.from_table(roads, pairs | {"flow": demand}) for demand in demands]
    classes = [pytraf.TrafficClass(table, extra_link_cost=charge(network)) for table in tables]
    return lambda: [roads.assign(cars, gap=GAP, max_iter=10_000).links.flow for cars in classes]


def with_aequilibrae(network, demands):
    os.environ["AEQ_SHOW_PROGRESS"] = "FALSE"
    warnings.simplefilter("ignore")
    from aequilibrae.matrix import AequilibraeMatrix
    from aequilibrae.paths import TrafficAssignment, TrafficClass

    centroids = np.arange(1, 1 + max(network.origin.max(), network.destination.max()))
    graph = aequilibrae_graph(network, centroids)
    matrix = AequilibraeMatrix()
    matrix.create_empty(zones=len(centroids), matrix_names=["trips"], memory_only=True)
    matrix.index[:] = centroids
    matrix.matrices[:] = 0
    matrix.matrices[network.origin - 1, network.destination - 1, 0] = demands[0]
    matrix.computational_view(["trips"])

    def call():
        cars = TrafficClass("car", graph, matrix)
        cars.set_fixed_cost("charge")
        assignment = TrafficAssignment()
        assignment.set_classes([cars])
        assignment.set_vdf("BPR")
        assignment.set_vdf_parameters({"alpha": "b", "beta": "power"})
        assignment.set_capacity_field("capacity")
        assignment.set_time_field("time")
        assignment.set_algorithm("bfw")
        assignment.max_iter, assignment.rgap_target = 100_000, GAP
        assignment.execute()
        return [assignment.results()["PCE_tot"].sort_index().to_numpy()]

    return call


def aequilibrae_graph(network, centroids):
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
            "charge": charge(network),
        }
    )
    graph.prepare_graph(centroids)
    graph.set_graph("time")
    graph.set_blocked_centroid_flows(bool(len(network.zones)))
    return graph


SOLVERS = {"jaxvi": with_jaxvi, "pytraf": with_pytraf, "aequilibrae": with_aequilibrae}


def charge(network):
    return network.toll_weight * network.toll + network.distance_weight * network.length


def gap_of(network, demand, flow):
    """Measure any solver's link flows alike, on shortest paths at their costs."""
    load = flow / network.capacity
    cost = network.free_flow_time * (1 + network.b * load**network.power) + charge(network)
    fixed = network.replace(free_flow_time=cost, b=0, toll=0, length=0, demand=demand)
    return flow @ cost / traffic.assign(fixed).total_time - 1


def read(data, name, scenarios):
    folder = data / "tntp" / name
    files = (next(folder.glob(pattern)) for pattern in ("*_net.tntp", "*_trips.tntp"))
    network = traffic.read_tntp(*files, **NETWORKS[name])
    if scenarios == 1:
        return network, network.demand[None]
    random = np.random.default_rng(0)
    level = random.uniform(0.8, 1.2, (scenarios, 1))
    return network, network.demand * level * random.uniform(
        0.8, 1.2, (scenarios, len(network.demand))
    )


def work(pipe, solver, problem):
    """Send word that all is ready, then the seconds, flows and peak memory of each call."""
    call = SOLVERS[solver](*read(*problem))
    pipe.send(None)
    while pipe.recv():
        start = time.perf_counter()
        flows = call()
        seconds = time.perf_counter() - start
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        pipe.send((seconds, np.array(flows), peak / (1e9 if sys.platform == "darwin" else 1e6)))


def calls(solver, problem, cap):
    """Return the results of the calls that ended within the cap."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=work, args=(theirs, solver, problem))
    process.start()
    theirs.close()
    results = []
    try:
        ours.recv()
        while len(results) <= LATER_CALLS:
            ours.send(True)
            if not ours.poll(cap):
                break
            results.append(ours.recv())
            if results[-1][0] > TOO_SLOW_TO_REPEAT:
                break
    finally:
        process.kill()
        process.join()
    return results


def row(solver, problem, cap):
    results = calls(solver, problem, cap)
    if not results:
        return [f"over {cap:g}", "-", "-", "-"]
    (cold, *later), flows, peaks = zip(*results, strict=True)
    network, demands = read(*problem)
    gap = max(gap_of(network, *both) for both in zip(demands, flows[-1], strict=True))
    warm = f"{statistics.median(later):.3g}" if later else "-"
    return [f"{cold:.3g}", warm, f"{gap:.1e}", f"{peaks[-1]:.2f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=Path(__file__).parents[2] / "shared" / "data")
    parser.add_argument("--cap", type=float, default=60, help="the most seconds for one call")
    arguments = parser.parse_args()
    if not (arguments.data / "tntp").is_dir():
        parser.error(f"{arguments.data} has no folder tntp; give the public data with --data")
    solvers = [name for name in SOLVERS if importlib.util.find_spec(name)]
    versions = (f"{name} {importlib.metadata.version(name)}" for name in ["jax", *solvers[1:]])
    print(f"{os.cpu_count()} cores, {platform.machine()}; {', '.join(versions)}\n")
    print("| Problem | Solver | Cold (s) | Warm (s) | Gap | Peak memory (GB) |")
    print("|---|---|---|---|---|---|")
    for name, scenarios in [*((name, 1) for name in NETWORKS), ("SiouxFalls", SCENARIOS)]:
        label = name if scenarios == 1 else f"{name}, {scenarios} scenarios"
        for solver in solvers:
            if scenarios == 1 or solver != "aequilibrae":
                cells = row(solver, (arguments.data, name, scenarios), arguments.cap)
                print(f"| {' | '.join([label, solver, *cells])} |", flush=True)


if __name__ == "__main__":
    main()
