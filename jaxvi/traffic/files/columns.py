"""What the columns of link, demand and node tables are called, and the network they make."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxvi.traffic._checks import EntryError
from jaxvi.traffic.files.text import Column, decimal_mark, error_at, numbers
from jaxvi.traffic.network import Network

Table = dict[str, Column]
Names = Mapping[str, str]

LINK_NAMES: Names = {
    "tail": "tail from fromnode fromnodeid initnode tailnode anode source",
    "head": "head to tonode tonodeid termnode headnode bnode target",
    "capacity": "capacity cap",
    "length": "length distance",
    "free_flow_time": "freeflowtime fftt fft time traveltime t0",
    "b": "b alpha",
    "power": "power beta",
    "speed": "speed speedlimit",
    "toll": "toll",
    "link_type": "linktype type",
}
DEMAND_NAMES: Names = {
    "origin": "origin o from ozoneid source",
    "destination": "destination d to dzoneid target",
    "demand": "demand trips flow volume",
}
NODE_NAMES: Names = {
    "node": "node nodeid id",
    "x": "x xcoord lon longitude",
    "y": "y ycoord lat latitude",
}
_ZERO_IF_EMPTY = ("length", "toll", "link_type")


def recognise(heading: str, names: Names) -> str | None:
    """Return which of `names` a heading is, whatever its case, spacing and unit in brackets."""
    plain = re.sub(r"\(.*\)|\[.*\]|[\W_]", "", heading.casefold())
    return next((name for name, known in names.items() if plain in known.split()), None)


def link_values(links: Table, usual_mark: str, decimal: str | None) -> dict[str, np.ndarray]:
    """Return the numeric columns of a table of links, by the names that `Network` has for them."""
    columns = {name: links[name] for name in links if name not in ("tail", "head", "speed")}
    mark = decimal_mark(list(columns.values()), usual_mark, decimal)
    if "link_type" in columns and any(cell[:1].isalpha() for cell in columns["link_type"].cells):
        del columns["link_type"]  # names of road types take no part in any cost
    # A link of capacity 0 whose time is left empty does not exist in this direction.
    capacity = numbers(columns["capacity"], mark)
    time = columns["free_flow_time"]
    cells = [
        cell or ("" if room else "inf") for cell, room in zip(time.cells, capacity, strict=True)
    ]
    columns["free_flow_time"] = time._replace(cells=cells)
    return {
        name: numbers(column, mark, 0.0 if name in _ZERO_IF_EMPTY else None)
        for name, column in columns.items()
    }


def build_network(links: Column, pairs: Column, **arguments: Any) -> Network:
    """Return the network, or raise with the file and line of the link or pair that is wrong."""
    try:
        return Network(**arguments)
    except EntryError as error:
        source = links if error.table == "link" else pairs
        raise error_at(source.path, source.lines[error.index], str(error)) from None


def select(column: Column, rows: Sequence[int] | np.ndarray) -> Column:
    """Return some rows of a column."""
    return column._replace(
        cells=[column.cells[row] for row in rows], lines=[column.lines[row] for row in rows]
    )
