"""One assignment problem, checked: who travels where, and at what cost."""

import functools
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxvi.traffic._checks import (
    Values,
    array_module,
    concrete,
    first_invalid,
    one_for_each,
    single_number,
)
from jaxvi.traffic._paths.graph import Graph, Routes, join
from jaxvi.traffic._solve.costs import LinkTimes, link_times
from jaxvi.traffic.network import Network
from jaxvi.traffic.vehicles import VehicleClass

_MOST_NAMED = 5


class Parameters(NamedTuple):
    """Every number that an equilibrium depends on, and that a derivative may follow.

    Attributes:
        times: The travel times.
        charge: Classes by links: the weighted tolls and lengths.
        pce: For each class, the car equivalents of a vehicle.
        demand: For each pair, its trips in car equivalents.
        limit: For each link, the most that it may carry.
    """

    times: LinkTimes
    charge: Values
    pce: Values
    demand: Values
    limit: Values


class Travellers:
    """The pairs of all classes, one class after another, with the graphs to route them on."""

    def __init__(self, networks: Mapping[Hashable, Network]) -> None:
        self.names = list(networks)
        self.networks = list(networks.values())
        counts = [len(network.origin) for network in self.networks]
        self.pair_class = np.repeat(np.arange(len(counts)), counts)
        self._starts = np.cumsum([0, *counts])
        self._graphs = [Graph(network) for network in self.networks]

    def __len__(self) -> int:
        return len(self.pair_class)

    def gather(self, name: str) -> np.ndarray:
        """Return an attribute of the pairs, such as "origin", for all classes."""
        return np.concatenate([getattr(network, name) for network in self.networks])

    @functools.cached_property
    def keys(self) -> np.ndarray:
        """A number for each pair that depends only on its class and its two nodes."""
        size = len(self.networks[0].nodes)
        origin, destination = self.gather("origin_node"), self.gather("destination_node")
        return (self.pair_class * size + origin) * size + destination

    def search(self, cost: np.ndarray, bound: np.ndarray) -> tuple[np.ndarray, Routes]:
        """As `Graph.search`, with one row of link costs for each class."""
        least, found = [], []
        for k, graph in enumerate(self._graphs):
            own, routes = graph.search(cost[k], bound[self._starts[k] : self._starts[k + 1]])
            least.append(own)
            found.append(routes._replace(pair=routes.pair + self._starts[k]))
        return np.concatenate(least), join(found)

    def refuse_stranded(self, stranded: np.ndarray) -> None:
        """Raise if any pair is marked as having trips and no route."""
        pairs = np.flatnonzero(stranded)
        if len(pairs):
            named = ", ".join(self.name(pair) for pair in pairs[:_MOST_NAMED])
            more = f" and {len(pairs) - _MOST_NAMED} more" if len(pairs) > _MOST_NAMED else ""
            raise ValueError(
                f"no route for the demand of {named}{more}. Links are one-way, no path passes "
                "through a zone, and a link of infinite time or of capacity 0 is closed."
            )

    def name(self, pair: int) -> str:
        """Return how messages refer to a pair."""
        k = self.pair_class[pair]
        name = self.networks[k].name_pair(pair - self._starts[k])
        return name if self.names[k] is None else f"{name} of class {self.names[k]!r}"


def build(
    network: Network,
    travel_time: Callable[[Array], Array] | None,
    objective: str,
    classes: Mapping[Hashable, VehicleClass] | None,
    limit: Any,
) -> tuple[Travellers, Parameters]:
    """Check the arguments of `assign` that state the problem."""
    if not isinstance(network, Network):
        raise TypeError(f"expected a traffic.Network, not {type(network).__name__}")
    if objective not in ("user", "system"):
        raise ValueError(f"objective must be 'user' or 'system', not {objective!r}")
    if classes is None:
        classes = {None: VehicleClass(network.demand)}
    if not isinstance(classes, Mapping) or not classes:
        raise TypeError("classes must be a dict of at least one name and its VehicleClass")
    networks, pce = {}, []
    for name, vehicles in classes.items():
        if not isinstance(vehicles, VehicleClass):
            raise TypeError(f"class {name!r} must be a VehicleClass, not {type(vehicles).__name__}")
        try:
            networks[name] = _network_of(vehicles, network)
            pce.append(_positive("pce", vehicles.pce))
        except ValueError as error:
            raise ValueError(f"class {name!r}: {error}") from None
    demand = [size * own.demand for size, own in zip(pce, networks.values(), strict=True)]
    charges = [charge(own) for own in networks.values()]
    parameters = Parameters(
        times=link_times(network, travel_time, marginal=objective == "system"),
        charge=array_module(charges).asarray(charges),
        pce=array_module(pce).asarray(pce),
        demand=array_module(demand).concatenate(demand),
        limit=_checked_limit(network, np.inf if limit is None else limit),
    )
    return Travellers(networks), parameters


def charge(network: Network) -> Values:
    """Return the part of each link's cost that is not travel time."""
    return network.toll_weight * network.toll + network.distance_weight * network.length


def _positive(name: str, value: Any) -> Values:
    value = single_number(name, value)
    if concrete(value) == 0:
        raise ValueError(f"{name} must be positive")
    return value


def _network_of(vehicles: VehicleClass, network: Network) -> Network:
    """Return the network as one class sees it."""
    own = network.replace(
        demand=vehicles.demand, origin=vehicles.origin, destination=vehicles.destination
    )
    if vehicles.value_of_time is None:
        return own
    return own.replace(toll_weight=1 / _positive("value_of_time", vehicles.value_of_time))


def _checked_limit(network: Network, limit: Any) -> Values:
    limit = one_for_each("limit", limit, "link", len(network.tail))
    if invalid := first_invalid(concrete(limit), infinite=True):
        raise ValueError(f"limit of {network.name_link(invalid[0])} {invalid[1]}")
    return limit
