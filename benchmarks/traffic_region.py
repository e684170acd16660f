"""A region of 40,000 links and 1500 zones beside pytraf, to a relative gap of 1e-4.

Run `python -m benchmarks.traffic_region`; it takes about seven minutes. Each solver runs
once, in a fresh process, and reads the same TNTP files. Reading is timed. Memory is the peak of
the process together with its workers. Both gaps are recomputed alike from the link flows.
"""

import argparse
import concurrent.futures
import importlib.util
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks.regions import region, write_tntp

GAP = 1e-4


def with_jaxvi(net, trips):
    from jaxvi import traffic

    start = time.perf_counter()
    result = traffic.assign(traffic.read_tntp(net, trips), GAP)
    return time.perf_counter() - start, result.rounds, result.flow


def with_pytraf(net, trips):
    import pytraf

    start = time.perf_counter()
    roads = pytraf.Network.from_tntp(str(net))
    result = roads.assign(pytraf.Demand.from_tntp(roads, str(trips)), gap=GAP, max_iter=10_000)
    return time.perf_counter() - start, result.iterations, np.array(result.links.flow)


SOLVERS = {"jaxvi": with_jaxvi, "pytraf": with_pytraf}


def with_peak_memory(solver, files):
    """Return a solver's result, and the most gigabytes that its processes held at one time."""
    context, peak = multiprocessing.get_context("spawn"), 0
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        job = pool.submit(solver, *files)
        while not concurrent.futures.wait([job], timeout=0.1).done:
            peak = max(peak, sum(map(memory_of, psutil.Process().children(recursive=True))))
        return *job.result(), peak / 1e9


def memory_of(process):
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0


def gap_of(roads, flow):
    """Each zone hangs on one node, so no shortest path could pass through it anyway."""
    cost = roads.time * (1 + 0.15 * (flow / roads.capacity) ** 4)
    graph, zones = sparse.csr_array((cost, (roads.tail - 1, roads.head - 1))), len(roads.trips)
    least = csgraph.dijkstra(graph, indices=np.arange(zones))[:, :zones]
    return flow @ cost / (roads.trips * least).sum() - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=97, help="the nodes along a side of the grid")
    parser.add_argument("--zones", type=int, default=1500)
    parser.add_argument("--load", type=float, default=0.8, help="how congested the roads are")
    parser.add_argument("--only", choices=SOLVERS, help="run just this solver")
    arguments = parser.parse_args()
    roads = region(arguments.side, arguments.zones, load=arguments.load)
    print(f"{len(roads.tail)} links, {np.count_nonzero(roads.trips)} pairs\n")
    print("| Solver | Time (s) | Rounds | Gap | Peak memory (GB) |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        files = write_tntp(roads, Path(folder))
        for name, solver in SOLVERS.items():
            if arguments.only in (None, name) and importlib.util.find_spec(name):
                seconds, rounds, flow, peak = with_peak_memory(solver, files)
                gap = gap_of(roads, flow)
                print(f"| {name} | {seconds:.0f} | {rounds} | {gap:.1e} | {peak:.2f} |", flush=True)


if __name__ == "__main__":
    main()
