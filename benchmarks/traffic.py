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

from benchmarks.traffic_peers import aequilibrae_assignment, aequilibrae_class, charge, pytraf_call
from jaxvi import traffic

GAP = 1e-6
SCENARIOS = 256
LATER_CALLS = 15
ENOUGH_SECONDS = 4  # After calls that took this long together, no more are made.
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
    return pytraf_call(network, demands, GAP)


def with_aequilibrae(network, demands):
    warnings.simplefilter("ignore")
    cars = aequilibrae_class(network, "car", traffic.VehicleClass(demands[0]))

    def call():
        assignment = aequilibrae_assignment(network, [cars], GAP)
        return [assignment.results()["PCE_tot"].sort_index().to_numpy()]

    return call


SOLVERS = {"jaxvi": with_jaxvi, "pytraf": with_pytraf, "aequilibrae": with_aequilibrae}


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
            if len(results) > 1 and sum(result[0] for result in results) > ENOUGH_SECONDS:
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
