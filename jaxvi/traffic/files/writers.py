"""Results as CSV, TNTP or GeoJSON, written whole or not at all."""

import contextlib
import csv
import io
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxvi.traffic._types import FilePath
from jaxvi.traffic.network import Network

# What a spreadsheet would run as a formula, or turn into a number, date or truth value.
_NOT_TEXT = re.compile(
    r"[\s=+\-@#$€£(.,]|\d|(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d",
    re.IGNORECASE,
)


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[Path]:
    """Give a temporary file that takes the place of `path` once it is complete."""
    if Path(path).exists() and not Path(path).is_file():
        yield Path(path)  # a pipe or device must be written to, not replaced
        return
    target = Path(path).resolve()
    partial = target.with_name(f".{uuid.uuid4().hex}{Path(path).suffix}")
    try:
        yield partial
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def usual_layout(path: FilePath) -> str:
    """Return the layout that a file's name asks for."""
    return {".tntp": "tntp", ".geojson": "geojson"}.get(Path(path).suffix.lower(), "csv")


def write_text(path: FilePath, text: str) -> None:
    """Write UTF-8, with the byte-order mark that spreadsheets need if it is not plain ASCII."""
    with replacing(path) as partial:
        partial.write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def link_table(network: Network, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return the columns of a result: the ends of each link, its values, and its id if it has one.

    The id comes last, so that the other columns have the same places with and without it.
    """
    own_ids = {} if network.link_id is None else {"link_id": network.link_id}
    return {"from": network.tail, "to": network.head, **values, **own_ids}


def format_csv(table: Mapping[str, np.ndarray]) -> str:
    """Return columns of floats, to full precision, and of ids, which stay text."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(table)
    writer.writerows(zip(*map(_csv_cells, table.values()), strict=True))
    return text.getvalue()


def _csv_cells(column: np.ndarray) -> list[Any]:
    values = column.tolist()
    if column.dtype.kind == "f":
        return values
    text = {value: _as_text(value) for value in set(values)}
    return [text[value] for value in values]


def format_geojson(table: Mapping[str, np.ndarray], ends: np.ndarray, crs: str | None) -> str:
    """Return a straight line for each link, with its row of the table as properties."""
    collection: dict[str, Any] = {"type": "FeatureCollection"}
    if crs is not None and crs.upper() != "EPSG:4326":
        # RFC 7946 knows only longitude and latitude. GDAL and QGIS still read the older "crs".
        name = re.sub("^EPSG:", "urn:ogc:def:crs:EPSG::", crs, flags=re.IGNORECASE)
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    rows = zip(*(map(_as_json, column.tolist()) for column in table.values()), strict=True)
    collection["features"] = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": line},
            "properties": dict(zip(table, row, strict=True)),
        }
        for line, row in zip(ends.tolist(), rows, strict=True)
    ]
    return json.dumps(collection, allow_nan=False) + "\n"


def _as_json(value: Any) -> Any:
    """JSON has no infinity, so the time of a closed link is null."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int) else str(value)


def require_integer_ids(network: Network) -> None:
    """Raise if TNTP cannot hold the ids of this network."""
    if network.tail.dtype == object or network.head.dtype == object:
        raise ValueError("TNTP needs node ids that are integers; write CSV instead")


def format_tntp(network: Network, flow: np.ndarray, cost: np.ndarray) -> str:
    """Return the layout of the collection's `*_flow.tntp` files."""
    require_integer_ids(network)
    columns = (values.tolist() for values in (network.tail, network.head, flow, cost))
    rows = [("From", "To", "Volume", "Cost"), *zip(*columns, strict=True)]
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def _as_text(node: Hashable) -> str:
    """Put an apostrophe before an id that a spreadsheet would change or run."""
    text = str(node).replace("\r", "\n")
    unchanged = re.fullmatch(r"0|[1-9]\d{0,10}", text)  # longer ones are shown as 1.2E+11
    return "'" + text if _NOT_TEXT.match(text) and not unchanged else text
