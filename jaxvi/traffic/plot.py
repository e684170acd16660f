"""Maps of link flows, and of how two results differ."""

import collections
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic._checks import optional_library

_FULLEST = 1.5  # the flow over capacity at the top of the scale, which is the same in every map
_THINNEST, _WIDEST = 0.4, 6.0  # points
_POINTS_IN_AN_INCH = 72
_GREY = "0.65"
_CLOSED: dict[str, Any] = {"color": "black", "linewidth": 1.5, "linestyle": (0, (1, 1))}
_NOISE = 1e-6  # of the largest flow; smaller changes are the solver's, and not worth a colour


class Drawing(NamedTuple):
    """What a map shows of each link: its two node ids and points, flow, and flow over capacity."""

    nodes: list[tuple[Hashable, Hashable]]
    ends: np.ndarray
    flow: np.ndarray
    load: np.ndarray
    closed: np.ndarray
    crs: str | None


def require_matplotlib() -> Any:
    """Return Matplotlib, or raise with the remedy."""
    return optional_library("matplotlib", "a map", extra="plot")


def draw_flows(links: Drawing, ax: Any) -> Any:
    """Draw each link as wide as its flow, and coloured by its flow over capacity."""
    scale = require_matplotlib().colormaps["plasma_r"]
    from matplotlib.colors import ListedColormap

    # The scale's palest yellow would not show on white.
    colours = ListedColormap(scale(np.linspace(0.1, 1, 256))).with_extremes(bad=_GREY)
    ax, lines = _draw(links, links.flow, "flow", ax)
    lines.set(array=np.ma.masked_invalid(links.load), cmap=colours, clim=(0, _FULLEST))
    ax.figure.colorbar(lines, ax=ax, label="flow / capacity", shrink=0.7, extend="max")
    return ax


def draw_change(after: Drawing, before: Drawing, ax: Any) -> Any:
    """Draw each link as wide as the change of its flow: red for more, and blue for less."""
    require_matplotlib()
    from matplotlib.colors import LinearSegmentedColormap

    # Links that only the baseline has join the map as closed ones.
    position = {key: k for k, key in enumerate(_keys(after))}
    place = np.array([position.setdefault(key, len(position)) for key in _keys(before)])
    is_gone = place >= len(after.flow)
    change = np.concatenate([after.flow, np.zeros(is_gone.sum())])
    change[place] -= before.flow
    change[np.abs(change) < _NOISE * before.flow.max()] = 0
    links = after._replace(
        ends=np.concatenate([after.ends, before.ends[is_gone]]),
        closed=np.concatenate([after.closed, is_gone[is_gone]]),
    )
    ax, lines = _draw(links, np.abs(change), "change", ax)
    # Grey in the middle, where the usual white would hide the roads that do not change.
    colours = LinearSegmentedColormap.from_list("change", ["#1f5fbf", "0.75", "#c4281c"])
    largest = np.abs(change).max() or 1.0
    lines.set(array=change, cmap=colours, clim=(-largest, largest))
    ax.figure.colorbar(lines, ax=ax, label="change in flow", shrink=0.7)
    return ax


def _keys(links: Drawing) -> list[tuple]:
    """Return each link's nodes, and how many parallel links come before it."""
    seen: collections.Counter = collections.Counter()
    keys = []
    for nodes in links.nodes:
        keys.append((*nodes, seen[nodes]))
        seen[nodes] += 1
    return keys


def _draw(links: Drawing, amount: np.ndarray, title: str, ax: Any) -> tuple[Any, Any]:
    """Draw the links with widths for an amount, and their legend. Return the axes and lines."""
    from matplotlib.collections import LineCollection

    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    # The more links there are, the less room each has.
    points_per_unit = _WIDEST * min(1.0, (100 / len(amount)) ** 0.2) / (amount.max() or 1)
    width = _THINNEST + points_per_unit * amount
    aspect = _aspect(links)
    offsets = _to_the_right(links.ends, width, aspect)
    inches = ax.figure.dpi_scale_trans
    lines = LineCollection(list(links.ends), linewidths=width, offsets=offsets)
    lines.set_offset_transform(inches)
    ax.add_collection(lines, autolim=False)
    if links.closed.any():
        ends, offsets = links.ends[links.closed], offsets[links.closed]
        marks = LineCollection(list(ends), offsets=offsets, offset_transform=inches, **_CLOSED)
        ax.add_collection(marks, autolim=False)
    ax.update_datalim(links.ends.reshape(-1, 2))
    ax.autoscale_view()
    ax.set_aspect(aspect, adjustable="datalim")
    ax.set_axis_off()
    _add_legend(ax, title, amount.max(), points_per_unit, bool(links.closed.any()))
    return ax, lines


def _add_legend(
    ax: Any, title: str, largest: float, points_per_unit: float, has_closed: bool
) -> None:
    from matplotlib.lines import Line2D

    top = float(f"{largest:.1g}")
    samples = [
        Line2D([], [], color="0.3", lw=_THINNEST + points_per_unit * amount, label=f"{amount:,g}")
        for amount in dict.fromkeys([top / 10, top / 2, top])
    ]
    if has_closed:
        samples.append(Line2D([], [], label="closed", **_CLOSED))
    below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "ncols": len(samples)}
    ax.legend(handles=samples, title=title, frameon=False, fontsize="small", **below)


def _aspect(links: Drawing) -> float:
    """Return how much longer a unit of y is than one of x: more than 1 for degrees."""
    x, y = links.ends.reshape(-1, 2).T
    could_be_degrees = np.abs(x).max() <= 180 and np.abs(y).max() < 89
    if links.crs is None:
        # A town covers a few degrees somewhere on the globe; a sketch starts near (0, 0).
        size = max(np.ptp(x), np.ptp(y))
        are_degrees = size < min(5, np.abs(y).min()) and (links.ends % 1).any()
    else:
        are_degrees = links.crs.upper() in ("EPSG:4326", "EPSG:4269", "EPSG:4258", "WGS84")
    return 1 / np.cos(np.radians(y.mean())) if could_be_degrees and are_degrees else 1.0


def _to_the_right(ends: np.ndarray, width: np.ndarray, aspect: float) -> np.ndarray:
    """Return shifts in inches, of half a line's width, so that both directions of a road show."""
    along = (ends[:, 1] - ends[:, 0]) * np.array([[1, aspect]])
    length = np.maximum(np.linalg.norm(along, axis=1, keepdims=True), np.finfo(float).tiny)
    right = np.stack([along[:, 1], -along[:, 0]], axis=1) / length
    return right * (0.5 * width[:, None] + 0.2) / _POINTS_IN_AN_INCH
