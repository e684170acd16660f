"""A road network with its demand."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxvi.traffic._checks import (
    EntryError,
    Values,
    concrete,
    first_invalid,
    is_traced,
    one_for_each,
    single_number,
)
from jaxvi.traffic._nodes import Nodes, as_ids

LINK_VALUES = ("free_flow_time", "capacity", "b", "power", "length", "toll", "link_type")
WEIGHTS = ("toll_weight", "distance_weight")


class Network:
    """Directed links with BPR costs, and the trips between pairs of nodes.

    A link that carries the flow v costs

        free_flow_time (1 + b (v / capacity)^power) + toll_weight toll + distance_weight length.

    Each link value is one number for all links, or one for each. A link whose time is infinite
    for every positive flow is closed.

    Args:
        tail, head: The node where each link starts and ends. Ids are any hashable values.
        demand: `{(origin, destination): trips}`, or an array that goes with `origin` and
            `destination`.
        zones: Nodes where a path may start or end, but which it may not pass through.
        link_type: Not used by the BPR cost; it is kept for cost functions of your own.

    Example:
        >>> from jaxvi import traffic
        >>> network = traffic.Network(
        ...     tail=["home", "home", "mall"],
        ...     head=["work", "mall", "work"],
        ...     free_flow_time=[10, 4, 8],
        ...     capacity=100,
        ...     demand={("home", "work"): 250},
        ... )
        >>> network
        Network(3 nodes, 3 links, 1 pairs, 250 trips)
        >>> network.link("mall", "work")
        2
    """

    free_flow_time: Values
    capacity: Values
    b: Values
    power: Values
    length: Values
    toll: Values
    link_type: Values
    demand: Values
    toll_weight: Values
    distance_weight: Values

    def __init__(
        self,
        tail: Iterable[Hashable],
        head: Iterable[Hashable],
        *,
        free_flow_time: Any,
        demand: Any,
        origin: Iterable[Hashable] | None = None,
        destination: Iterable[Hashable] | None = None,
        capacity: Any = np.inf,
        b: Any = 0.15,
        power: Any = 4.0,
        length: Any = 0.0,
        toll: Any = 0.0,
        link_type: Any = 1,
        toll_weight: Any = 1.0,
        distance_weight: Any = 0.0,
        zones: Iterable[Hashable] = (),
    ) -> None:
        self.tail, self.head = _id_columns(tail=tail, head=head)
        if not len(self.tail):
            raise ValueError("the network has no links")
        self.nodes = Nodes(self.tail, self.head)
        self.zones = as_ids("zones", zones)
        if len(unknown := self.zones[self.nodes.find(self.zones) < 0]):
            raise ValueError(f"zone {unknown[0]} is an unknown node: no link touches it")
        self._set_values(
            free_flow_time=free_flow_time,
            capacity=capacity,
            b=b,
            power=power,
            length=length,
            toll=toll,
            link_type=link_type,
            toll_weight=toll_weight,
            distance_weight=distance_weight,
        )
        self._set_demand(demand, origin, destination)

    def replace(self, **changes: Any) -> "Network":
        """Return the network with other link values, weights or demand.

        The new values may be those that `jax.grad` follows. An array of demand goes with the
        present pairs, unless `origin` and `destination` are given too.

        Example:
            >>> from jaxvi import traffic
            >>> network = traffic.Network([1], [2], free_flow_time=5, demand={(1, 2): 10})
            >>> network.replace(toll=2, demand=3 * network.demand).demand
            array([30.])
        """
        known = (*LINK_VALUES, *WEIGHTS, "demand", "origin", "destination")
        if unknown := sorted(set(changes) - set(known)):
            raise TypeError(f"cannot replace {unknown[0]}; choose from {', '.join(known)}")
        new = copy.copy(self)
        origin, destination = changes.pop("origin", None), changes.pop("destination", None)
        demand = changes.pop("demand", self.demand)
        if isinstance(demand, Mapping) or origin is not None or destination is not None:
            new._set_demand(demand, origin, destination)
        elif demand is not self.demand:
            new._set_values(demand=demand)
        new._set_values(**changes)
        return new

    def frozen(self) -> "Network":
        """Return the network with plain numbers in place of those that a derivative follows."""
        values = {name: getattr(self, name) for name in (*LINK_VALUES, *WEIGHTS, "demand")}
        traced = {name: concrete(value) for name, value in values.items() if is_traced(value)}
        return self.replace(**traced) if traced else self

    def link(self, tail: Hashable, head: Hashable) -> int:
        """Return the position of the one link from `tail` to `head`."""
        start, end = self.nodes.number.get(tail), self.nodes.number.get(head)
        found = np.flatnonzero((self.nodes.tail == start) & (self.nodes.head == end))
        if len(found) == 0:
            raise ValueError(f"there is no link {tail} -> {head}")
        if len(found) > 1:
            raise ValueError(f"the links {found.tolist()} all lead {tail} -> {head}; pick one")
        return int(found[0])

    def name_link(self, index: int) -> str:
        """Return how messages refer to a link."""
        return f"link {self.tail[index]} -> {self.head[index]}"

    def name_pair(self, index: int) -> str:
        """Return how messages refer to an origin-destination pair."""
        return f"pair {self.origin[index]} -> {self.destination[index]}"

    def __repr__(self) -> str:
        return (
            f"Network({len(self.nodes)} nodes, {len(self.tail)} links, {len(self.origin)} pairs, "
            f"{concrete(self.demand).sum():.10g} trips)"
        )

    def _set_demand(self, demand: Any, origin: Any, destination: Any) -> None:
        if isinstance(demand, Mapping):
            if origin is not None or destination is not None:
                raise ValueError("a dict of demand names its pairs; omit origin and destination")
            if not all(isinstance(pair, tuple) and len(pair) == 2 for pair in demand):
                raise ValueError("the keys of demand must be (origin, destination) tuples")
            origin, destination = ([pair[end] for pair in demand] for end in (0, 1))
            demand = list(demand.values())
        elif origin is None or destination is None:
            raise ValueError("an array of demand needs origin and destination")
        self.origin, self.destination = _id_columns(origin=origin, destination=destination)
        self.origin_node = self._find_ends(self.origin)
        self.destination_node = self._find_ends(self.destination)
        self._set_values(demand=demand)

    def _find_ends(self, ids: np.ndarray) -> np.ndarray:
        numbers = self.nodes.find(ids)
        if (numbers < 0).any():
            index = int(np.argmin(numbers))
            cause = f"unknown node {ids.tolist()[index]!r}, which no link touches"
            raise EntryError(f"{self.name_pair(index)} has no route: {cause}", "pair", index)
        return numbers

    def _set_values(self, **values: Any) -> None:
        for name, value in values.items():
            check = single_number if name in WEIGHTS else self._checked
            setattr(self, name, check(name, value))

    def _checked(self, name: str, value: Any) -> Values:
        table, ids = ("pair", self.origin) if name == "demand" else ("link", self.tail)
        array = one_for_each(name, value, table, len(ids))
        invalid = first_invalid(
            concrete(array),
            negative=name in ("toll", "link_type"),
            infinite=name in ("free_flow_time", "capacity"),
        )
        if invalid:
            index, fault = invalid
            entry = self.name_pair(index) if table == "pair" else self.name_link(index)
            raise EntryError(f"{name} of {entry} {fault}", table, index)
        return array


def _id_columns(**columns: Any) -> list[np.ndarray]:
    first, second = (as_ids(name, ids) for name, ids in columns.items())
    if len(first) != len(second):
        raise ValueError(f"{' and '.join(columns)} differ in length: {len(first)}, {len(second)}")
    return [first, second]
