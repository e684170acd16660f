"""A picture of link flows."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from jaxvi.traffic.network import Network

Positions = Mapping[Hashable, tuple[float, float]]

_WIDEST = 6.0  # points


def link_ends(network: Network, positions: Positions) -> np.ndarray:
    """Return the start and end point of each link, or raise if a node has no position."""
    if missing := [node for node in network.nodes.number if node not in positions]:
        raise ValueError(f"{len(missing)} nodes have no position, such as node {missing[0]!r}")
    points = np.array([positions[node] for node in network.nodes.number], dtype=float)
    if points.shape != (len(network.nodes), 2) or not np.isfinite(points).all():
        raise ValueError("each position must be two finite numbers, x and y")
    return np.stack([points[network.nodes.tail], points[network.nodes.head]], axis=1)


def require_matplotlib() -> None:
    """Raise with the remedy if Matplotlib is not installed."""
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("a flow map needs Matplotlib: pip install matplotlib") from None


def draw(network: Network, flow: np.ndarray, positions: Positions, ax: Any) -> Any:
    """Draw each link to the right of its direction, wide as its flow and coloured by its load."""
    require_matplotlib()
    from matplotlib.collections import LineCollection

    ends = link_ends(network, positions)
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    capacity = network.capacity
    has_room = (capacity > 0) & np.isfinite(capacity)
    load = np.divide(flow, capacity, out=np.zeros(len(flow)), where=has_room)
    widest = _WIDEST * min(1.0, (100 / len(flow)) ** 0.2)
    width = 0.3 + widest * flow / max(flow.max(), np.finfo(float).tiny)
    lines = LineCollection(list(ends), linewidths=width, cmap="plasma_r")
    lines.set_offsets(_sideways(ends, width))
    lines.set_offset_transform(ax.figure.dpi_scale_trans)
    lines.set_array(load if has_room.any() else flow)
    lines.set_clim(0, None)
    ax.add_collection(lines, autolim=False)
    ax.update_datalim(ends.reshape(-1, 2))
    ax.autoscale_view()
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    label = "flow / capacity" if has_room.any() else "flow"
    ax.figure.colorbar(lines, ax=ax, label=label, shrink=0.7)
    return ax


def _sideways(ends: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Return shifts in inches, of half a line's width, so that both directions of a road show."""
    along = ends[:, 1] - ends[:, 0]
    length = np.maximum(np.linalg.norm(along, axis=1, keepdims=True), np.finfo(float).tiny)
    right = np.stack([along[:, 1], -along[:, 0]], axis=1) / length
    return right * (0.5 * width[:, None] + 0.2) / 72
