"""Primitives that only move entries, in NumPy, which spares XLA a compilation for each.

Applied to arrays of entry numbers, they tell where each entry of their result comes from.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxvi._inputs.sparsity.dependence import NOWHERE, Shape, numbered

Params = Mapping[str, Any]


def pad(array: np.ndarray, filler: Any, config: Sequence[tuple[int, int, int]]) -> np.ndarray:
    """Pad each axis before, after and between its entries. A negative width crops."""
    shape, inside, cropped = [], [], []
    for length, (low, high, between) in zip(array.shape, config, strict=True):
        start, span = max(low, 0), length + max(length - 1, 0) * between
        shape.append(start + span + max(high, 0))
        inside.append(slice(start, start + span, between + 1))
        cropped.append(slice(start - low, start + span + high))
    padded = np.full(shape, filler, array.dtype)
    padded[tuple(inside)] = array
    return padded[tuple(cropped)]


def _broadcast_in_dim(params: Params, array: np.ndarray) -> np.ndarray:
    shape = np.ones(len(params["shape"]), int)
    shape[list(params["broadcast_dimensions"])] = array.shape
    order = np.argsort(params["broadcast_dimensions"])
    return np.broadcast_to(array.transpose(order).reshape(shape), params["shape"])


def _slice(params: Params, array: np.ndarray) -> np.ndarray:
    strides = params["strides"] or (1,) * array.ndim
    return array[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


# Each takes the primitive's parameters and its operands, and returns an array or a list of them.
REARRANGEMENTS: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda p, *arrays: np.concatenate(arrays, p["dimension"]),
    "pad": lambda p, array, filler: pad(array, filler, p["padding_config"]),
    "reshape": lambda p, array: (
        array if p["dimensions"] is None else array.transpose(p["dimensions"])
    ).reshape(p["new_sizes"]),
    "rev": lambda p, array: np.flip(array, p["dimensions"]),
    "slice": _slice,
    "split": lambda p, array: np.split(array, np.cumsum(p["sizes"])[:-1], p["axis"]),
    "squeeze": lambda p, array: array.squeeze(tuple(p["dimensions"])),
    "stack": lambda p, *arrays: np.stack(arrays, p["axis"]),
    "tile": lambda p, array: np.tile(array, p["reps"]),
    "transpose": lambda p, array: array.transpose(p["permutation"]),
    "unstack": lambda p, array: list(np.moveaxis(array, p["axis"], 0)),
}


def gather_sources(operand: Shape, indices: np.ndarray, result: Shape, p: Params) -> np.ndarray:
    """Return the operand's entry that each entry of a gather reads."""
    clip = p["mode"] in (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)
    return _indexed(operand, indices, result, p["dimension_numbers"], clip)


def scatter_targets(operand: Shape, indices: np.ndarray, updates: Shape, p: Params) -> np.ndarray:
    """Return the operand's entry that each update goes to, as the gather that would read it."""
    scatter = p["dimension_numbers"]
    gather = lax.GatherDimensionNumbers(
        scatter.update_window_dims,
        scatter.inserted_window_dims,
        scatter.scatter_dims_to_operand_dims,
        scatter.operand_batching_dims,
        scatter.scatter_indices_batching_dims,
    )
    return _indexed(operand, indices, updates, gather, p["mode"] == lax.GatherScatterMode.CLIP)


def block(operand: Shape, starts: Sequence[Any], sizes: Shape) -> np.ndarray:
    """Return the entries of a dynamic slice, whose start is moved to keep it inside."""
    ranges = [
        np.arange(size) + min(max(int(start), 0), length - size)
        for length, start, size in zip(operand, starts, sizes, strict=True)
    ]
    return np.asarray(np.ravel_multi_index(np.ix_(*ranges), operand) if operand else 0)


def windows(
    operand: Shape,
    window: Shape,
    result: Shape,
    strides: Sequence[int],
    padding: Sequence[tuple[int, int]],
    operand_dilation: Sequence[int],
    window_dilation: Sequence[int],
) -> np.ndarray:
    """Return the entries under a sliding window, as a view with the shape result + window."""
    config = [(*ends, step - 1) for ends, step in zip(padding, operand_dilation, strict=True)]
    if 0 in result + window:
        return np.zeros(result + window, int)
    entries = pad(numbered(operand), NOWHERE, config)
    spans = [(size - 1) * step + 1 for size, step in zip(window, window_dilation, strict=True)]
    view = np.lib.stride_tricks.sliding_window_view(entries, tuple(spans))
    return view[tuple(slice(None, None, step) for step in (*strides, *window_dilation))]


def _indexed(
    operand: Shape, indices: np.ndarray, result: Shape, axes: lax.GatherDimensionNumbers, clip: bool
) -> np.ndarray:
    """Follow XLA's gather. A window that sticks out is moved inside if `clip`, or else dropped."""
    grid = np.indices(result, sparse=True)
    batch = [axis for axis in range(len(result)) if axis not in axes.offset_dims]
    collapsed = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    sliced = [axis for axis in range(len(operand)) if axis not in collapsed]
    offsets = dict(zip(sliced, axes.offset_dims, strict=True))
    batched = dict(zip(axes.operand_batching_dims, axes.start_indices_batching_dims, strict=True))
    entries, inside = np.zeros(result, np.int64), np.ones(result, bool)
    for axis, length in enumerate(operand):
        entries *= length
        if axis in offsets:
            entries += grid[offsets[axis]]
        if axis in batched:
            entries += grid[batch[batched[axis]]]
        if axis in axes.start_index_map:
            start = indices[..., axes.start_index_map.index(axis)].astype(np.int64)
            start = np.expand_dims(start, axes.offset_dims)
            last = length - (result[offsets[axis]] if axis in offsets else 1)
            inside &= clip | ((start >= 0) & (start <= last))
            entries += np.clip(start, 0, last)
    return np.where(inside, entries, NOWHERE)
