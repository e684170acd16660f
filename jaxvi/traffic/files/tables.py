"""Networks and node positions from CSV files."""

import csv
import re
import unicodedata
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxvi.traffic.files.columns import (
    DEMAND_NAMES,
    LINK_NAMES,
    NODE_NAMES,
    Names,
    Table,
    build_network,
    link_values,
    recognise,
    select,
)
from jaxvi.traffic.files.text import (
    Column,
    FilePath,
    decimal_mark,
    error_at,
    numbers,
    read_lines,
)
from jaxvi.traffic.network import Network

_DELIMITERS = ",\t;| "
_LONGEST_TITLE = 50
_INTEGER = re.compile(r"(0|-?[1-9]\d{0,17})(?:[.,]0+)?")


def read_csv(
    links_path: FilePath,
    demand_path: FilePath,
    *,
    toll_weight: float = 1.0,
    distance_weight: float = 0.0,
    zones: Iterable[Hashable] = (),
    decimal: str | None = None,
) -> Network:
    """Read a network from a table of links and a table of demand.

    The links need the columns `from`, `to`, `capacity` and `free_flow_time`, and may have `b`,
    `power`, `length`, `toll` and `link_type`. The demand needs `origin`, `destination` and
    `demand`. An id that is written as a plain integer becomes one; any other stays text.

    Args:
        zones: Nodes that no path may pass through.
        decimal: "." or ",", for a file whose numbers do not show which is the decimal mark.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxvi import traffic
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     links, demand = pathlib.Path(folder, "l.csv"), pathlib.Path(folder, "d.csv")
        ...     _ = links.write_text("From;To;Capacity;Free flow time\\nA;B;900;2,5")
        ...     _ = demand.write_text("origin,destination,demand\\nA,B,600")
        ...     traffic.read_csv(links, demand).free_flow_time
        array([2.5])
    """
    links, links_mark = _read_table(
        links_path, LINK_NAMES, ("tail", "head", "capacity", "free_flow_time")
    )
    pairs, pairs_mark = _read_table(demand_path, DEMAND_NAMES, tuple(DEMAND_NAMES))
    if distance_weight and "length" not in links:
        raise ValueError(f"{links_path} has no length column for the distance weight to act on")
    demand = numbers(pairs["demand"], decimal_mark([pairs["demand"]], pairs_mark, decimal))
    pairs = {name: select(column, np.flatnonzero(demand)) for name, column in pairs.items()}
    return build_network(
        links["tail"],
        pairs["origin"],
        tail=_ids(links["tail"]),
        head=_ids(links["head"]),
        origin=_ids(pairs["origin"]),
        destination=_ids(pairs["destination"]),
        demand=demand[demand != 0],
        toll_weight=toll_weight,
        distance_weight=distance_weight,
        zones=zones,
        **link_values(links, links_mark, decimal),
    )


def read_positions(
    path: FilePath, *, decimal: str | None = None
) -> dict[Hashable, tuple[float, float]]:
    """Read `{node: (x, y)}` from a TNTP node file, or a CSV file with `node`, `x` and `y`.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxvi import traffic
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "nodes.csv")
        ...     _ = path.write_text("node,x,y\\nA,0,1.5")
        ...     traffic.read_positions(path)
        {'A': (0.0, 1.5)}
    """
    table, usual = _read_table(path, NODE_NAMES, tuple(NODE_NAMES), terminator=";")
    mark = decimal_mark([table["x"], table["y"]], usual, decimal)
    x, y = (numbers(table[axis], mark).tolist() for axis in "xy")
    return dict(zip(_ids(table["node"]), zip(x, y, strict=True), strict=True))


def _ids(column: Column) -> list[Any]:
    if "" in column.cells:
        raise column.error(column.cells.index(""), "is empty")
    return [
        int(whole[1]) if (whole := _INTEGER.fullmatch(cell)) else unicodedata.normalize("NFC", cell)
        for cell in column.cells
    ]


def _read_table(
    path: FilePath, names: Names, required: Sequence[str], terminator: str = ""
) -> tuple[Table, str]:
    """Return the known columns of a file, and the decimal mark that is usual for its delimiter."""
    lines = [line.rstrip(" ").removesuffix(terminator) for line in read_lines(path)]
    start, delimiter = _find_header(path, lines, names, required)
    (header_line, header), *rows = _rows(path, lines, start, delimiter)
    rows = [(line, cells) for line, cells in rows if cells != header]
    if not rows:
        raise error_at(path, header_line, "no rows follow the header; is the file truncated?")
    places = _places(path, header_line, header, names)
    for line, cells in rows:
        if len(cells) <= max(places.values()) or any(cells[len(header) :]):
            cause = "is the file truncated?" if len(cells) < len(header) else "is a quote missing?"
            raise error_at(path, line, f"{len(cells)} fields under {len(header)} headings; {cause}")
    numbered = [line for line, _ in rows]
    table = {
        name: Column(path, header[place], [cells[place] for _, cells in rows], numbered)
        for name, place in places.items()
    }
    return table, "," if delimiter == ";" else "."


def _find_header(
    path: FilePath, lines: list[str], names: Names, required: Sequence[str]
) -> tuple[int, str]:
    """Return the position and delimiter of the first line that has the required headings."""
    closest, fewest = 0, list(required)
    filled = [position for position, line in enumerate(lines) if line.strip(_DELIMITERS)]
    for position in filled[:_LONGEST_TITLE]:
        for delimiter in _DELIMITERS:
            found = {recognise(cell, names) for cell in lines[position].split(delimiter)}
            missing = [name for name in required if name not in found]
            if not missing:
                return position, delimiter
            if len(missing) < len(fewest):
                closest, fewest = position, missing
    wanted = "; ".join(
        f"{name} (also called {', '.join(names[name].split()[1:4])})" for name in fewest
    )
    raise error_at(path, closest + 1, f"the header has no column for {wanted}")


def _rows(
    path: FilePath, lines: list[str], start: int, delimiter: str
) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and trimmed cells of each row that is not blank or a comment."""
    ended = (line + "\n" for line in lines[start:])
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not (cells[0].startswith(("#", "~")) and not any(cells[1:])):
                yield start + reader.line_num, cells
    except csv.Error as error:
        raise error_at(path, start + reader.line_num, f"{error}; is a quote missing?") from None


def _places(path: FilePath, line: int, header: list[str], names: Names) -> dict[str, int]:
    places: dict[str, int] = {}
    for place, heading in enumerate(header):
        name = recognise(heading, names)
        if name in places:
            both = f"{header[places[name]]!r} and {heading!r}"
            raise error_at(path, line, f"{both} could both be the {name} column; rename one")
        if name:
            places[name] = place
    return places
