"""Node ids of any kind, and their positions in a compact numbering."""

from typing import Any

import numpy as np


def as_ids(name: str, ids: Any) -> np.ndarray:
    """Return a vector of ids: of integers if all are integers, and of objects otherwise."""
    if isinstance(ids, str) or not hasattr(ids, "__iter__"):
        raise ValueError(f"{name} must be a sequence of node ids, not {ids!r}")
    if getattr(ids, "ndim", 1) != 1:
        raise ValueError(f"{name} must be a vector of node ids, but has shape {np.shape(ids)}")
    items = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    if any(item is None or item != item for item in items):
        raise ValueError(f"{name} has a missing node id")
    if all(_is_small_integer(item) for item in items):
        return np.array(items, dtype=np.int64)
    return np.fromiter(items, dtype=object, count=len(items))


def _is_small_integer(item: Any) -> bool:
    whole = isinstance(item, int | np.integer) or (isinstance(item, float) and item.is_integer())
    return whole and abs(item) < 2**63


class Nodes:
    """The nodes that links touch, numbered from 0 so that memory does not follow the ids."""

    def __init__(self, tail: np.ndarray, head: np.ndarray) -> None:
        ids = dict.fromkeys(tail.tolist() + head.tolist())
        self.number = {node: number for number, node in enumerate(ids)}
        self.tail = self.find(tail)
        self.head = self.find(head)

    def __len__(self) -> int:
        return len(self.number)

    def find(self, ids: np.ndarray) -> np.ndarray:
        """Return the number of each id, or -1 where no link touches it."""
        return np.array([self.number.get(node, -1) for node in ids.tolist()], dtype=np.int64)
