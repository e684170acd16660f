"""The General Modeling Network Specification, and its dialect in DTALite and Path4GMNS."""

import re
from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxvi.traffic._types import FilePath, Positions
from jaxvi.traffic.files import units
from jaxvi.traffic.files.columns import (
    DEMAND_NAMES,
    LINK_NAMES,
    NODE_NAMES,
    Chosen,
    Headings,
    Names,
    checked_choice,
    folded,
    plain,
)
from jaxvi.traffic.files.demand import DemandOptions, read_demand
from jaxvi.traffic.files.links import MAY_CHANGE_A_LINK, Links, allows_cars, yes_or_no
from jaxvi.traffic.files.sheet import Required, Sheet, Table, each
from jaxvi.traffic.files.text import Column, as_id, decimal_mark, ids, numbers, require_distinct
from jaxvi.traffic.network import Network

_FILES = ("node.csv", "link.csv", "demand.csv", "config.csv", "movement.csv")

_LINK_NAMES: Names = {**LINK_NAMES, "speed": "freespeed | speed freeflowspeed speedlimit"}
_NODE_NAMES: Names = {
    **NODE_NAMES,
    "zone": "zoneid",
    "node_type": "nodetype",
    "is_centroid": "iscentroid",
}
_CONFIG_NAMES: Names = {"length": "longlength", "speed": "speed", "crs": "crs"}
_MOVEMENT_NAMES: Names = {
    "via": "nodeid",
    "inbound": "iblinkid",
    "outbound": "oblinkid",
    "penalty": "penalty",
    "allowed_uses": "alloweduses",
}
_MAY_CHANGE_A_MOVEMENT = re.compile(r"capac|penalt|delay|time|cost|toll")
_MISSING = {"", "nan", "null", "(null)"}


class _Nodes(NamedTuple):
    positions: Positions
    centroids: list[Hashable]
    zone_nodes: dict[Hashable, list[Hashable]]


def read_gmns(
    folder: FilePath,
    demand_path: FilePath | None = None,
    *,
    toll_weight: float | None = None,
    distance_weight: float = 0.0,
    length_unit: str | None = None,
    speed_unit: str | None = None,
    skip_unknown_zones: bool = False,
    columns: Chosen | None = None,
    matrix: str | None = None,
    mapping: str | None = None,
    decimal: str | None = None,
) -> Network:
    """Read `node.csv` and `link.csv`, and `demand.csv`, `config.csv` and `movement.csv` if present.

    Times are in minutes, and lengths stay in the file's unit. The links keep the order of the
    file; the ways back of undirected ones follow at the end. Paths may pass through a zone's node
    unless it is a centroid.

    Args:
        demand_path: A file to read in place of `demand.csv`, in any form that `read_csv` takes.
        toll_weight: The minutes that a unit of toll is worth. Without it the file's tolls are not
            charged, with a warning.
        length_unit: Such as "foot", in place of that in `config.csv`.
        speed_unit: Such as "km/h", likewise. Without any unit, they are miles and miles per hour.

    The other arguments are those of `read_csv`.

    Examples:
        >>> import pathlib, tempfile
        >>> from jaxvi import traffic
        >>> tables = {
        ...     "node": "node_id,x_coord,y_coord,zone_id\\n1,0,0,10\\n2,1,0,20",
        ...     "link": "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes"
        ...     "\\nA1,1,2,false,5,60,900,2",
        ...     "demand": "o_zone_id,d_zone_id,volume\\n20,10,600",
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for name, text in tables.items():
        ...         _ = pathlib.Path(folder, f"{name}.csv").write_text(text)
        ...     network = traffic.read_gmns(folder)
        >>> network.free_flow_time.tolist(), network.capacity.tolist(), network.link_id.tolist()
        ([5.0, 5.0], [1800.0, 1800.0], ['A1', 'A1'])
    """
    node_path, link_path, own_demand, config_path, movement_path = tables_in(folder).values()
    chosen = checked_choice(columns, _LINK_NAMES, DEMAND_NAMES, _NODE_NAMES)
    table = _read(link_path, Headings(_LINK_NAMES, chosen), each("tail", "head"))
    links = Links(table, decimal, by_the_letter=True)
    _warn_of_unread_link_columns(table)
    nodes = _read_nodes(node_path, links, chosen, decimal)
    config = _read_config(config_path)
    scale = units.Units.of(config.get("length"), config.get("speed"), length_unit, speed_unit)
    crs = _crs(config.get("crs"))
    doubt = units.doubt_lengths(links, scale, nodes.positions, crs)

    arguments = links.arguments(_minutes(links, scale), _capacity(links))
    if toll_weight is None:
        toll_weight = _weight_of_unvalued_tolls(links)
    if movement_path.exists():
        arguments["turns"] = _read_turns(movement_path, links, chosen, decimal)

    demand_path = own_demand if demand_path is None and own_demand.exists() else demand_path
    demand: dict[str, Any] = {"demand": {}}
    source = None
    if demand_path is not None:
        options = DemandOptions(chosen, decimal, matrix, mapping, skip_unknown_zones, _MISSING)
        ends = set(nodes.zone_nodes or [*links.tail.tolist(), *links.head.tolist()])
        try:
            trips = read_demand(demand_path, ends, "zone" if nodes.zone_nodes else "node", options)
        except ValueError as error:  # A traceback may be all that the user sees.
            raise ValueError(f"{error}\nBesides, {doubt}" if doubt else str(error)) from None
        demand, source = trips.arguments(), trips.source
    return links.network(
        source,
        toll_weight=toll_weight,
        distance_weight=distance_weight,
        zones=nodes.centroids,
        zone_nodes=nodes.zone_nodes,
        positions=nodes.positions or None,
        crs=crs,
        **arguments,
        **demand,
    )


def tables_in(folder: FilePath) -> dict[str, Path]:
    """Return the path of each table, which need not exist. As on Windows, any letter case does."""
    present = {path.name.casefold(): path for path in sorted(Path(folder).glob("*"))}
    return {name: present.get(name, Path(folder, name)) for name in _FILES}


def _read(path: Path, headings: Headings, required: Required, may_be_empty: bool = False) -> Table:
    """Read a table, with the specification's marks of a missing value as empty cells."""
    if not path.is_file():
        raise FileNotFoundError(f"{path.parent} is not a GMNS folder: it has no {path.name}")
    table = Sheet(path).table(headings, required, may_be_empty)
    for name, column in table.known.items():
        cells = ["" if cell.casefold() in _MISSING else cell for cell in column.cells]
        table.known[name] = column._replace(cells=cells)
    return table


def _warn_of_unread_link_columns(table: Table) -> None:
    """DTALite's peak-hour factor changes nothing at 1, and its `dir_flag` may mean two ways."""
    others = []
    for column in table.others:
        heading = plain(column.name)
        if heading == "dirflag" and "one_way" not in table.known and "0" in column.cells:
            cause = "is 0, but only a column 'directed' can make a link two-way"
            column.warn(column.cells.index("0"), cause)
        if not re.fullmatch("vdf(phf|plf)1?", heading) or {*map(as_id, column.cells)} - {1, ""}:
            others.append(column)
    table._replace(others=others).warn_of_unread(MAY_CHANGE_A_LINK)


def _read_config(path: Path) -> dict[str, Column]:
    """Return the cells of the settings that are filled in."""
    if not path.exists():
        return {}
    known = _read(path, Headings(_CONFIG_NAMES), [list(_CONFIG_NAMES)], may_be_empty=True).known
    for column in known.values():
        if len(set(column.cells)) > 1:
            raise column.error(1, "has a second value, but this table must have a single row")
    return {name: column for name, column in known.items() if any(column.cells)}


def _crs(column: Column | None) -> str | None:
    if column is None:
        return None
    code = as_id(column.cells[0])
    return f"EPSG:{code}" if isinstance(code, int) else column.cells[0]


def _minutes(links: Links, scale: units.Units) -> np.ndarray:
    """Return each link's stated free-flow time, or else its length over its speed."""
    stated = links.values("vdf_time", "free_flow_time", empty=np.nan)
    length, speed = links.amounts("length", np.nan), links.amounts("speed", np.nan)
    with np.errstate(all="ignore"):
        driven = np.where(length == 0, 0, 60 * length / speed * (scale.length / scale.speed))
    time = np.where(np.isnan(stated), driven, stated)
    is_closed = (links.capacity() == 0) | ~links.is_for_cars
    cause = "are needed for the time of this link, unless VDF_fftt1 gives it"
    links.require(np.where(is_closed, 0, time), "length and free_speed", cause)
    return time


def _capacity(links: Links) -> np.ndarray:
    capacity = links.capacity()
    if np.isnan(capacity).all():
        source = links.table.known["tail"]._replace(name="capacity")
        source.warn(0, "is given for no link, so none can become congested")
    return np.where(np.isnan(capacity), np.inf, capacity)


def _weight_of_unvalued_tolls(links: Links) -> float:
    """Without tolls in the file it is 1, so that those which the user sets count as minutes."""
    toll, column = links.values("toll", empty=0.0), links.column("toll")
    if column is None or not toll.any():
        return 1.0
    column.warn(
        int(np.argmax(toll != 0)),
        "is money, and is not charged until toll_weight= (--toll-weight in the command) says "
        "how many minutes a unit is worth",
    )
    return 0.0


def _read_nodes(path: Path, links: Links, chosen: Chosen, decimal: str | None) -> _Nodes:
    table = _read(path, Headings(_NODE_NAMES, chosen), each("node"))
    known = table.known
    node_ids = ids(known["node"])
    require_distinct(known["node"], node_ids)
    nodes, listed = node_ids.tolist(), set(node_ids.tolist())
    for end in ("tail", "head"):
        for row, node in enumerate(ids(links.table.known[end]).tolist()):
            if node not in listed:
                raise links.table.known[end].error(row, f"{node!r} is not in {path}")

    positions = {}
    if "x" in known and "y" in known:
        mark = decimal_mark([known["x"], known["y"]], table.usual_mark, decimal)
        points = np.stack([numbers(known[axis], mark, np.nan) for axis in "xy"], axis=1)
        placed = np.flatnonzero(np.isfinite(points).all(axis=1))
        positions = {nodes[row]: (points.item(row, 0), points.item(row, 1)) for row in placed}

    is_centroid = np.zeros(len(nodes), bool)
    if "node_type" in known:
        is_centroid |= ["centroid" in folded(cell) for cell in known["node_type"].cells]
    if "is_centroid" in known:
        is_centroid |= yes_or_no(known["is_centroid"])
    zones = [*map(as_id, known["zone"].cells if "zone" in known else [""] * len(nodes))]
    touched = {*links.tail.tolist(), *links.head.tolist()}
    centroids = [node for node in node_ids[is_centroid].tolist() if node in touched]
    return _Nodes(positions, centroids, _zone_nodes(nodes, zones, is_centroid, touched))


def _zone_nodes(
    nodes: list[Hashable], zones: list[Hashable], is_centroid: np.ndarray, touched: set[Hashable]
) -> dict[Hashable, list[Hashable]]:
    """Return where each zone's trips start: at its centroids, or without any at all its nodes."""
    centroids, others = defaultdict(list), defaultdict(list)
    for node, zone, own in zip(nodes, zones, is_centroid, strict=True):
        if own:
            centroids[node if zone in ("", 0) else zone].append(node)
        elif zone not in ("", 0):
            others[zone].append(node)
    members = {
        zone: [node for node in own if node in touched]
        for zone, own in (others | centroids).items()
    }
    order = sorted(members, key=lambda zone: (isinstance(zone, str), zone))
    return {zone: members[zone] for zone in order if members[zone]}


def _read_turns(
    path: Path, links: Links, chosen: Chosen, decimal: str | None
) -> dict[tuple, float]:
    """Return the penalties in minutes, and ban the other exits of each link that has movements."""
    left_out = {key: None for key, heading in chosen.items() if heading is None}
    required = each("via", "inbound", "outbound")
    table = _read(path, Headings(_MOVEMENT_NAMES, left_out), required, may_be_empty=True)
    table.warn_of_unread(_MAY_CHANGE_A_MOVEMENT)
    known = table.known
    minutes = np.zeros(len(known["via"].cells))
    if penalty := known.get("penalty"):
        minutes = numbers(penalty, decimal_mark([penalty], table.usual_mark, decimal), 0.0) / 60
        if not (minutes >= 0).all():
            raise penalty.error(int(np.argmin(minutes >= 0)), "must be 0 seconds or more")
    if "allowed_uses" in known:
        minutes[~allows_cars(known["allowed_uses"])] = np.inf

    via = ids(known["via"]).tolist()
    inbound = _links_at(known["inbound"], via, links, links.head, "end")
    outbound = _links_at(known["outbound"], via, links, links.tail, "start")
    listed: dict[tuple[int, int], float] = {}
    for turn, time in zip(zip(inbound, outbound, strict=True), minutes.tolist(), strict=True):
        listed[turn] = min(time, listed.get(turn, np.inf))  # a turn has a row for each lane

    tail, head = links.tail.tolist(), links.head.tolist()
    exits, parallel = defaultdict(list), defaultdict(list)
    for link, ends in enumerate(zip(tail, head, strict=True)):
        exits[ends[0]].append(link)
        parallel[ends].append(link)
    turns: dict[tuple, float] = {}
    for first in dict.fromkeys(inbound):
        for second in exits[head[first]]:
            nodes = (tail[first], head[first], head[second])
            is_plain = len(parallel[nodes[:2]]) == len(parallel[nodes[1:]]) == 1
            if time := listed.get((first, second), np.inf):
                turns[nodes if is_plain else (first, second)] = time
    return turns


def _links_at(
    column: Column, via: list[Hashable], links: Links, ends: np.ndarray, verb: str
) -> list[int]:
    """Return the direction of each named link that ends, or starts, at the movement's node."""
    if not via:
        return []
    own_ids = links.table.known.get("link_id")
    if own_ids is None:
        raise column.error(0, "names a link, but link.csv has no column link_id")
    link_ids = ids(own_ids)
    require_distinct(own_ids, link_ids)
    keys = zip(link_ids[links.row].tolist(), ends.tolist(), strict=True)
    position = {key: link for link, key in enumerate(keys)}
    found = [position.get(key, -1) for key in zip(ids(column).tolist(), via, strict=True)]
    if -1 in found:
        row = found.index(-1)
        raise column.error(row, f"{column.cells[row]!r} is no link with its {verb} at {via[row]!r}")
    return found
