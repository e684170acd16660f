"""A generated metropolitan region, with trips between all pairs of its zones."""

from typing import NamedTuple

import numpy as np


class Region(NamedTuple):
    """Link columns and a square table of trips. The nodes 1 to len(trips) are the zones."""

    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    length: np.ndarray
    time: np.ndarray
    trips: np.ndarray


def region(side=97, zones=1500, reach=0.2, load=0.8, seed=0):
    """A grid of streets with arterials and motorways, and zones that hang on it by connectors.

    Trips fall off with distance over `reach` times the width of the region. They are scaled so
    that their grid distances add up to `load` times the capacity × length of all roads.
    """
    random = np.random.default_rng(seed)
    node = zones + 1 + np.arange(side * side).reshape(side, side)
    start = np.r_[node[:, :-1].ravel(), node.T[:, :-1].ravel()]
    end = np.r_[node[:, 1:].ravel(), node.T[:, 1:].ravel()]
    line = np.tile(np.repeat(np.arange(side), side - 1), 2)
    kind = (line % 6 == 0).astype(int) + (line % 24 == 12)
    length = random.uniform(0.4, 0.6, len(start))  # km
    time = 60 * length / (np.array([35, 55, 90])[kind] * random.uniform(0.9, 1.1, len(start)))
    capacity = np.array([600, 1800, 5400])[kind] * random.uniform(0.8, 1.2, len(start))

    place = random.choice(side * side, zones, replace=False)
    row, column = np.divmod(place, side)
    distance = 0.5 * (abs(row[:, None] - row) + abs(column[:, None] - column))
    size = random.lognormal(0, 0.5, zones)
    trips = np.outer(size, size) * np.exp(-distance / (0.5 * side * reach))
    np.fill_diagonal(trips, 0)
    trips *= load * 2 * (capacity @ length) / (trips * distance).sum()

    start, end = np.r_[start, 1 + np.arange(zones)], np.r_[end, node.ravel()[place]]
    connectors = ((capacity, 1e5), (length, 0.2), (time, 0.5))
    both_ways = (np.tile(np.r_[roads, np.full(zones, own)], 2) for roads, own in connectors)
    return Region(np.r_[start, end], np.r_[end, start], *both_ways, trips.round(6))


def write_tntp(region, folder):
    """Write a region as `net.tntp` and `trips.tntp`, and return their paths."""
    zones, net, trips = len(region.trips), folder / "net.tntp", folder / "trips.tntp"
    with net.open("w") as file:
        file.write(f"<NUMBER OF ZONES> {zones}\n<NUMBER OF NODES> {region.tail.max()}\n")
        file.write(f"<FIRST THRU NODE> {zones + 1}\n<NUMBER OF LINKS> {len(region.tail)}\n")
        file.write("<END OF METADATA>\n")
        for link in zip(*region[:5], strict=True):
            file.write("\t{}\t{}\t{}\t{}\t{}\t0.15\t4\t0\t0\t1\t;\n".format(*link))
    with trips.open("w") as file:
        file.write(f"<NUMBER OF ZONES> {zones}\n<TOTAL OD FLOW> {region.trips.sum():.6f}\n")
        file.write("<END OF METADATA>\n")
        for origin, row in enumerate(region.trips.tolist(), start=1):
            entries = [f"{zone} : {amount:.6f};" for zone, amount in enumerate(row, start=1)]
            lines = (" ".join(entries[k : k + 5]) for k in range(0, zones, 5))
            file.write(f"Origin {origin}\n" + "\n".join(lines) + "\n")
    return net, trips
