"""The forms in which users give demand, as one list of pairs."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic._checks import array_module, is_traced
from jaxvi.traffic._nodes import as_ids


class Demand(NamedTuple):
    """The ids of each pair's ends, and its trips, which are not yet checked."""

    origin: Any
    destination: Any
    trips: Any


def names_its_pairs(demand: Any) -> bool:
    """Return whether demand says by itself which pairs it is for, unlike a vector of trips."""
    return _is_labelled(demand) or _is_matrix(demand)


def as_pairs(demand: Any, origin: Any, destination: Any, zones: np.ndarray) -> Demand:
    """Return the pairs of a dict, a DataFrame, a square array over `zones`, or three vectors."""
    if not names_its_pairs(demand):
        if origin is None or destination is None:
            raise ValueError("an array of demand needs origin and destination")
        return Demand(origin, destination, demand)
    if origin is not None or destination is not None:
        raise ValueError("a dict or table of demand names its pairs; omit origin and destination")
    if hasattr(demand, "columns"):
        return _from_frame(demand)
    if _is_labelled(demand):
        return _from_items(list(demand.items()))
    trips = _as_numbers(demand)
    if trips.shape != (len(zones), len(zones)):
        raise ValueError(
            f"demand has shape {trips.shape}, but the network has {len(zones)} zones. A square "
            "array follows the order of zones=; a DataFrame can name any nodes"
        )
    return from_matrix(zones, zones, trips)


def from_matrix(origins: np.ndarray, destinations: np.ndarray, trips: Any) -> Demand:
    """Return a pair for each cell that has trips, row by row."""
    # A derivative also asks what a first trip in an empty cell would change.
    row, column = np.nonzero(np.ones(trips.shape, bool) if is_traced(trips) else trips)
    return Demand(origins[row], destinations[column], trips[row, column])


def _is_labelled(demand: Any) -> bool:
    """Recognise a dict, a DataFrame, or a Series indexed by (origin, destination)."""
    levels = getattr(getattr(demand, "index", None), "nlevels", 1)
    return isinstance(demand, Mapping) or hasattr(demand, "columns") or levels > 1


def _is_matrix(demand: Any) -> bool:
    if isinstance(demand, list | tuple):
        return len(demand) > 0 and np.ndim(demand[0]) == 1
    return getattr(demand, "ndim", 0) == 2


def _as_numbers(demand: Any) -> Any:
    try:
        dense = demand.toarray() if hasattr(demand, "toarray") else demand
        return array_module(dense).asarray(dense, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"demand must hold numbers: {error}") from None


def _from_items(items: list[tuple[Any, Any]]) -> Demand:
    if not all(isinstance(pair, tuple) and len(pair) == 2 for pair, _ in items):
        raise ValueError("the keys of demand must be (origin, destination) tuples")
    origin, destination = ([pair[end] for pair, _ in items] for end in (0, 1))
    return Demand(origin, destination, [trips for _, trips in items])


def _from_frame(frame: Any) -> Demand:
    if {"origin", "destination", "demand"} <= set(frame.columns):
        return Demand(*(frame[name].to_numpy() for name in ("origin", "destination", "demand")))
    origins = as_ids("the index of demand", frame.index.tolist())
    # pandas.read_csv turns the ids in the first column into numbers, and leaves headings as text.
    by_text = {str(zone): zone for zone in origins.tolist()}
    headings = [by_text.get(zone, zone) for zone in frame.columns.tolist()]
    destinations = as_ids("the columns of demand", headings)
    for side, ids in (("rows", origins), ("columns", destinations)):
        if len(set(ids.tolist())) < len(ids):
            raise ValueError(f"two {side} of demand have the same zone id")
    blank = frame.isna().to_numpy()
    return from_matrix(origins, destinations, _as_numbers(np.where(blank, 0, frame.to_numpy())))
