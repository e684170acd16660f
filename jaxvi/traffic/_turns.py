"""Turn penalties and bans, as pairs of links."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic._checks import array_module, concrete, first_invalid
from jaxvi.traffic._nodes import Nodes
from jaxvi.traffic._types import Values


class TurnTable(NamedTuple):
    """Turn k leads from the link `inbound[k]` to the link `outbound[k]` and takes `time[k]`.

    The turns are sorted by their two links.
    """

    inbound: np.ndarray
    outbound: np.ndarray
    time: Values

    def find(self, inbound: np.ndarray, outbound: np.ndarray) -> np.ndarray:
        """Return the position of each turn, or -1 where the table does not list it."""
        keys = np.append(_key(self.inbound, self.outbound), np.iinfo(np.int64).max)
        wanted = _key(inbound, outbound)
        position = np.searchsorted(keys, wanted)
        return np.where(keys[position] == wanted, position, -1)


def _key(inbound: np.ndarray, outbound: np.ndarray) -> np.ndarray:
    return (inbound.astype(np.int64) << 32) + outbound


def turn_table(turns: Any, nodes: Nodes) -> TurnTable:
    """Check the `turns` of a network, and find the links of each."""
    if not isinstance(turns, Mapping):
        raise TypeError(
            f"turns must be a dict {{(from, via, to): time}}, not {type(turns).__name__}"
        )
    time = _checked_times(turns)
    between = defaultdict(list)
    if turns:
        for link, ends in enumerate(zip(nodes.tail.tolist(), nodes.head.tolist(), strict=True)):
            between[ends].append(link)
    by_nodes: dict[tuple[int, int], int] = {}
    by_links = {}  # these are more specific, and so they win
    for entry, turn in enumerate(turns):
        if isinstance(turn, tuple) and len(turn) == 3:
            inbound, outbound = (_links_of(turn, k, between, nodes) for k in (0, 1))
            by_nodes |= {(first, second): entry for first in inbound for second in outbound}
        else:
            by_links[_checked_link_pair(turn, nodes)] = entry
    rows = sorted((*links, entry) for links, entry in (by_nodes | by_links).items())
    columns = np.array(rows, dtype=np.int64).reshape(-1, 3).T
    return TurnTable(columns[0], columns[1], time[columns[2]])


def _checked_times(turns: Mapping) -> Values:
    times = list(turns.values())
    try:
        time = array_module(times).asarray(times, dtype=float).reshape(len(times))
    except (TypeError, ValueError):
        raise ValueError("each turn needs one number: its time, or inf for a ban") from None
    if invalid := first_invalid(concrete(time), infinite=True):
        raise ValueError(f"the time of turn {list(turns)[invalid[0]]} {invalid[1]}")
    return time


def _links_of(turn: tuple, leg: int, between: dict, nodes: Nodes) -> list[int]:
    """Return the parallel links of a turn's first or second leg."""
    tail, head = turn[leg : leg + 2]
    if links := between[nodes.number.get(tail), nodes.number.get(head)]:
        return links
    raise ValueError(f"turn {turn} needs a link {tail!r} -> {head!r}, and there is none")


def _checked_link_pair(turn: Any, nodes: Nodes) -> tuple[int, int]:
    is_pair = isinstance(turn, tuple) and len(turn) == 2
    if is_pair and all(isinstance(k, int | np.integer) and 0 <= k < len(nodes.tail) for k in turn):
        inbound, outbound = turn
        if nodes.head[inbound] == nodes.tail[outbound]:
            return int(inbound), int(outbound)
    raise ValueError(
        f"turn {turn!r} must be three nodes (from, via, to), or the positions of two links "
        "of which the second starts where the first ends"
    )
