"""The TNTP format of the collection Transportation Networks for Research."""

import decimal as decimals
import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxvi.traffic.files.columns import (
    LINK_NAMES,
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

_TAG = re.compile(r'[\s"]*<([^<>]*)>(.*)')
_ORIGIN = re.compile(r"origin(?![a-z-])[\s:;]*([^\s;:]*)", re.IGNORECASE)
_ENTRY = re.compile(r"([^\s:;]+)\s*:\s*([^\s:;]*)(?![^\s;]|\s*:)")
_NEEDED = ("tail", "head", "capacity", "free_flow_time", "b", "power")


class _File(NamedTuple):
    """The tags of a file with their lines, and its other lines that are not blank."""

    path: FilePath
    tags: dict[str, Column]
    body: list[tuple[int, str]]
    last_line: int

    def number(self, tag: str, default: float) -> float:
        if tag not in self.tags:
            return default
        column = self.tags[tag]
        counts = tag.startswith(("NUMBER", "FIRST"))
        return float(numbers(column, decimal_mark([column], ".", "." if counts else None))[0])


def read_tntp(
    net_path: FilePath,
    trips_path: FilePath,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    *,
    decimal: str | None = None,
) -> Network:
    """Read a network from a TNTP link file and trip table.

    Links keep the order of the file. Nodes below `<FIRST THRU NODE>` are zones, which no path
    passes through. Pairs without trips are left out.

    Args:
        toll_weight: The time that a unit of toll is worth. The default is the file's
            `<TOLL FACTOR>`. Without one, the tolls in a file are not charged (0); a file that has
            no tolls gets 1, so that those you set later count as time.
        distance_weight: The time that a unit of length is worth. The default is the file's
            `<DISTANCE FACTOR>`, or 0.
        decimal: "." or ",", for a file whose numbers do not show which is the decimal mark.

    Example:
        >>> import pathlib, tempfile
        >>> from jaxvi import traffic
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     net, trips = pathlib.Path(folder, "net.tntp"), pathlib.Path(folder, "trips.tntp")
        ...     _ = net.write_text("<NUMBER OF LINKS> 1\\n1 2 900 3 2.5 0.15 4 0 0 1 ;")
        ...     _ = trips.write_text("<TOTAL OD FLOW> 600\\nOrigin 1\\n2 : 600;")
        ...     traffic.read_tntp(net, trips)
        Network(2 nodes, 1 links, 1 pairs, 600 trips)
    """
    net = _read(net_path)
    links = _links(net)
    tail, head = _ids(links["tail"]), _ids(links["head"])
    values = link_values(links, ".", decimal)
    origin, destination, demand = _trips(_read(trips_path), decimal)
    nodes = np.union1d(tail, head)
    if toll_weight is None:
        toll_weight = net.number("TOLL FACTOR", 0.0 if np.any(values.get("toll", 0)) else 1.0)
    if distance_weight is None:
        distance_weight = net.number("DISTANCE FACTOR", 0.0)
    return build_network(
        links["tail"],
        destination,
        tail=tail,
        head=head,
        origin=origin,
        destination=_ids(destination),
        demand=demand,
        zones=nodes[nodes < net.number("FIRST THRU NODE", -np.inf)],
        toll_weight=toll_weight,
        distance_weight=distance_weight,
        **values,
    )


def is_tntp(path: FilePath) -> bool:
    """Return whether a file of links looks like TNTP rather than CSV."""
    return any(_TAG.match(line) or line.lstrip().startswith("~") for line in read_lines(path))


def _read(path: FilePath) -> _File:
    tags: dict[str, Column] = {}
    body: list[tuple[int, str]] = []
    last_line = 1
    for number, line in enumerate(read_lines(path), start=1):
        if not line.strip(' \t;,"'):
            continue
        last_line = number
        if tag := _TAG.match(line):
            name = " ".join(tag[1].upper().split())
            if value := tag[2].split("~")[0].strip(' \t;,"'):
                tags[name] = Column(path, f"<{name}>", value.split()[:1], [number])
            if name == "END OF METADATA" or len(tags) == 1 and name in tags:
                body.clear()  # what came before was a title
        else:
            body.append((number, line))
    return _File(path, tags, body, last_line)


def _ids(column: Column) -> np.ndarray:
    for index, cell in enumerate(column.cells):
        if not (cell.isdecimal() and len(cell) < 19) and not re.fullmatch(r"\d{1,18}\.0*", cell):
            raise column.error(index, f"{cell!r} is not a node number")
    return np.array([int(cell.partition(".")[0]) for cell in column.cells], dtype=np.int64)


def _fields(line: str) -> list[str]:
    """Split a row. Only tabs or semicolons can show that a field is empty."""
    line = line.split("~")[0].strip()
    if ";" in line.rstrip("; \t"):
        return [field.strip() for field in line.strip(";").split(";")]
    return line.rstrip(";").split()


def _tabbed_fields(line: str) -> list[str]:
    row = line.split("~")[0].lstrip().rstrip(" ").removesuffix(";").rstrip(" ").removesuffix("\t")
    return [field.strip() for field in row.split("\t")]


def _column_names(comments: list[str]) -> list[str | None]:
    """Return the columns that the last full header names, or else the standard ones."""
    for comment in reversed(comments):
        for separator in (r"[\t;]+", r"[\s;]+"):
            headings = re.split(separator, comment.strip('~ \t;"'))
            names = [recognise(heading, LINK_NAMES) for heading in headings]
            if all(names.count(name) == 1 for name in _NEEDED):
                return names
    return list(LINK_NAMES)


def _is_link(line: str) -> bool:
    """Tell the first link, even a damaged one, from the notes and headings above it."""
    numeric = [bool(re.fullmatch(r"\d[\d.,eE+-]*", field)) for field in _fields(line)]
    return 2 * sum(numeric) > len(numeric)


def _links(net: _File) -> Table:
    first = next((k for k, (_, line) in enumerate(net.body) if _is_link(line)), None)
    if any(_ORIGIN.match(line.strip()) for _, line in net.body):
        raise ValueError(f"{net.path} is a trip table; give the network file first")
    if first is None:
        raise error_at(net.path, net.last_line, "no links; is this a whole TNTP network file?")
    names = _column_names([line for _, line in net.body[:first]])
    rows = [(number, line) for number, line in net.body[first:] if _fields(line)]
    split = [_fields(line) for _, line in rows]
    needed = 1 + max(names.index(name) for name in _NEEDED)
    width = max(needed, min(len(names), max(map(len, split))))
    for k, (number, line) in enumerate(rows):
        if len(split[k]) < width:
            split[k] = _tabbed_fields(line)
        if len(split[k]) < width:
            cause = f"a link with {len(_fields(line))} of {width} fields; is the file truncated?"
            raise error_at(net.path, number, cause)
    _check_count(net, len(rows))
    lines = [number for number, _ in rows]
    return {
        name: Column(net.path, name, [fields[place] for fields in split], lines)
        for place, name in enumerate(names[:width])
        if name
    }


def _check_count(net: _File, count: int) -> None:
    claimed = net.number("NUMBER OF LINKS", count)
    mismatch = f"{count} links, but <NUMBER OF LINKS> is {claimed:.0f}"
    if count < claimed:
        cause = f"the file ends after {mismatch}; it is truncated, or the tag needs correcting"
        raise error_at(net.path, net.last_line, cause)
    if count > claimed:
        warnings.warn(f"{net.path} has {mismatch}; all are used", stacklevel=4)


def _trips(trips: _File, decimal: str | None) -> tuple[np.ndarray, Column, np.ndarray]:
    """Return the origins, destinations and demands of the pairs that have trips."""
    origins: list[int] = []
    entries: list[tuple[str, str]] = []
    lines: list[int] = []
    origin = None
    for number, line in trips.body:
        line = line.split("~")[0].replace('"', "").strip()
        if block := _ORIGIN.match(line):
            origin = int(_ids(Column(trips.path, "origin", [block[1]], [number]))[0])
            line = line[block.end() :]
        if origin is None and not re.match(r"\d+\s*:", line):
            continue  # a title
        if origin is None or _ENTRY.sub("", line).strip("; \t"):
            cause = "expected 'Origin N', then 'destination : trips;'. Is the file truncated?"
            raise error_at(trips.path, number, f"cannot read {line.strip()[-40:]!r}: {cause}")
        found = _ENTRY.findall(line)
        entries += found
        origins += [origin] * len(found)
        lines += [number] * len(found)
    if origin is None:
        raise error_at(trips.path, trips.last_line, "no 'Origin' line; is this a whole trip table?")
    destination = Column(trips.path, "destination", [entry[0] for entry in entries], lines)
    column = Column(trips.path, "demand", [entry[1] for entry in entries], lines)
    demand = numbers(column, decimal_mark([column], ".", decimal))
    if np.all(demand >= 0):  # a negative entry gets its own message later
        _check_total(trips, demand.sum())
    used = np.flatnonzero(demand)
    return np.array(origins, dtype=np.int64)[used], select(destination, used), demand[used]


def _check_total(trips: _File, total: float) -> None:
    """The stated total is the only sign of a trip table that was cut between two entries."""
    claimed = trips.number("TOTAL OD FLOW", total)
    if not np.isfinite(claimed):
        return
    last_digit = int(decimals.Decimal(repr(claimed)).normalize().as_tuple().exponent)
    rounding = max(min(0.5 * 10.0**last_digit, max(0.5, 1e-3 * claimed)), 1e-5 * claimed)
    mismatch = f"{total:.10g} trips, but <TOTAL OD FLOW> is {claimed:.10g}"
    if total < claimed - rounding:
        cause = f"the file ends after {mismatch}; it is truncated, or the tag needs correcting"
        raise error_at(trips.path, trips.last_line, cause)
    if total > claimed + 2 * rounding:
        warnings.warn(f"{trips.path} has {mismatch}; all are used", stacklevel=4)
