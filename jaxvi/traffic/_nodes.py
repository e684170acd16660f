"""Ids of any kind, and their positions in a compact numbering."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np


def as_ids(name: str, ids: Any) -> np.ndarray:
    """Return a vector of ids: of integers if all are integers, and of objects otherwise."""
    if isinstance(ids, str) or not hasattr(ids, "__iter__"):
        raise ValueError(f"{name} must be a sequence of ids, not {ids!r}")
    if getattr(ids, "ndim", 1) != 1:
        raise ValueError(f"{name} must be a vector of ids, but has shape {np.shape(ids)}")
    if isinstance(ids, np.ndarray) and ids.dtype.kind == "i":
        return ids.astype(np.int64)
    items = ids.tolist() if hasattr(ids, "tolist") else list(ids)
    distinct = set(items)
    if any(_is_missing(item) for item in distinct):
        raise ValueError(f"{name} has a missing id")
    if all(_is_small_integer(item) for item in distinct):
        return np.array(items, dtype=np.int64)
    return np.fromiter(items, dtype=object, count=len(items))


def _is_missing(item: Any) -> bool:
    try:
        return item is None or bool(item != item)
    except TypeError:  # pandas.NA refuses to be true or false
        return True


def _is_small_integer(item: Any) -> bool:
    whole = isinstance(item, int | np.integer) or (isinstance(item, float) and item.is_integer())
    return whole and abs(item) < 2**63


def look_up(number: Mapping[Hashable, int], ids: np.ndarray) -> np.ndarray:
    """Return the number of each id, or -1 where it has none."""
    if ids.dtype == object:
        return np.fromiter((number.get(each, -1) for each in ids), np.int64, len(ids))
    distinct = np.unique(ids)  # millions of pairs have only a few thousand different ends
    numbers = np.array([number.get(each, -1) for each in distinct.tolist()], dtype=np.int64)
    return numbers[np.searchsorted(distinct, ids)]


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
        return look_up(self.number, ids)
