"""Open Matrix files: HDF5, with matrices under /data and lists of zone ids under /lookup."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic._checks import MOST_ZONES, first_invalid, optional_library
from jaxvi.traffic._nodes import as_ids
from jaxvi.traffic._types import FilePath
from jaxvi.traffic.files.text import as_id, warn
from jaxvi.traffic.files.writers import replacing

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_CELLS_AT_ONCE = 4_000_000
_LONGEST_ID = 1000  # bytes


def library() -> Any:
    """Return h5py, or raise with the remedy."""
    return optional_library("h5py", "an OMX file", extra="omx")


def is_omx(path: FilePath) -> bool:
    """Return whether a file is named or begins like one. A pipe is left unread."""
    if Path(path).suffix.lower() == ".omx" or not Path(path).is_file():
        return Path(path).suffix.lower() == ".omx"
    with open(path, "rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


def read_trips(
    path: FilePath, matrix: str | None, mapping: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the origins, destinations and trips of the cells that are not 0."""
    h5py = library()
    with open(path, "rb") as stream:
        try:
            with h5py.File(stream) as file:
                return _read(file, matrix, mapping, path)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
        # HDF5 reports damage under all of these.
        except (OSError, KeyError, RuntimeError, TypeError, OverflowError) as error:
            raise ValueError(f"{path} is not a whole OMX file: {error}") from None


def _read(
    file: Any, matrix: str | None, mapping: str | None, path: FilePath
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    name, table = _pick(file, "data", matrix, "matrix")
    if table is None:
        raise ValueError("there is no matrix under /data")
    if table.ndim != 2 or table.shape[0] != table.shape[1] or table.dtype.kind not in "fiu":
        raise ValueError(
            f"{name!r} is not a square matrix of numbers: {table.shape}, {table.dtype}"
        )
    count = table.shape[0]
    if not 0 < count <= MOST_ZONES or max(table.chunks or [0]) > MOST_ZONES:
        raise ValueError(f"{name!r} has {count} zones; a matrix may have at most {MOST_ZONES}")
    zones = _zones(_pick(file, "lookup", mapping, "mapping")[1], count, path)

    parts, height = [], max(1, _CELLS_AT_ONCE // count)
    for first in range(0, count, height):
        with np.errstate(all="ignore"):
            block = table[first : first + height].astype(float)
        if "NA" in table.attrs:  # the format's mark of an empty cell
            missing = float(np.ravel(table.attrs["NA"])[0])
            block[np.isnan(block) if np.isnan(missing) else block == missing] = 0
        if invalid := first_invalid(block):
            row, column = divmod(invalid[0], count)
            raise ValueError(f"{name!r} from {zones[first + row]} to {zones[column]} {invalid[1]}")
        rows, columns = np.nonzero(block)
        parts.append((zones[first + rows], zones[columns], block[rows, columns]))
    origin, destination, trips = map(np.concatenate, zip(*parts, strict=True))
    return origin, destination, trips


def _pick(file: Any, group: str, chosen: str | None, option: str) -> tuple[str, Any]:
    """Return the chosen or only array of a group with its name, or None for an empty group."""
    arrays = _stored_in(_stored_in(file, "Group").get(group, {}), "Dataset")
    listed = ", ".join(map(repr, arrays)) or "none"
    if chosen is not None and chosen not in arrays:
        raise ValueError(f"there is no {option} {chosen!r}; the file has {listed}")
    if chosen is None and len(arrays) > 1:
        raise ValueError(f"choose one of {listed} with {option}= (--{option} in the command)")
    name = chosen or next(iter(arrays), "")
    array = arrays.get(name)
    if array is not None and (array.external or array.is_virtual):
        raise ValueError(f"{name!r} keeps its values in another file")
    return name, array


def _stored_in(group: Any, kind: str) -> dict[str, Any]:
    """Return a group's members of one kind. Links, which may lead to other files, do not count."""
    h5py = library()
    names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
    return {name: group[name] for name in names if isinstance(group[name], getattr(h5py, kind))}


def _zones(lookup: Any, count: int, path: FilePath) -> np.ndarray:
    if lookup is None:
        warn(f"{path} has no zone mapping, so its zones are taken to be 1 to {count}")
        return np.arange(1, count + 1)
    too_large = lookup.dtype.itemsize > _LONGEST_ID or max(lookup.chunks or [0]) > 2**20
    if lookup.shape != (count,) or lookup.dtype.kind not in "fiuSO" or too_large:
        raise ValueError(f"the mapping {lookup.name} is not a list of {count} zone ids")
    values = lookup[:].tolist()
    zones = as_ids(
        "the mapping", [as_id(v.decode()) if isinstance(v, bytes) else v for v in values]
    )
    if len(set(zones.tolist())) < count:
        raise ValueError(f"the mapping {lookup.name} holds a zone twice")
    return zones


def write(path: FilePath, zones: np.ndarray, matrices: Mapping[str, np.ndarray]) -> None:
    """Write square matrices, with their zones as the mapping "zone"."""
    h5py = library()
    if zones.dtype == object:
        zones = np.array([str(zone).encode() for zone in zones.tolist()])
    with replacing(path) as partial, h5py.File(partial, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["SHAPE"] = np.array([len(zones), len(zones)], np.int32)
        file["lookup/zone"] = zones
        for name, values in matrices.items():
            file.create_dataset(f"data/{name}", data=values, compression="gzip", compression_opts=1)
