"""`jaxvi traffic`: assign trips to a network, and write its flows, skims and map."""

import argparse
import contextlib
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from jaxvi import traffic
from jaxvi.traffic import plot
from jaxvi.traffic.files import gmns, omx, tables, tntp, writers

NOT_CONVERGED = 3

_ANY_FORMAT = ("toll_weight", "distance_weight", "decimal", "columns")
_DEMAND = ("matrix", "mapping", "skip_unknown_zones")
_OPTIONS = {
    "TNTP": _ANY_FORMAT,
    "CSV": (*_ANY_FORMAT, *_DEMAND, "zones"),
    "GMNS": (*_ANY_FORMAT, *_DEMAND, "length_unit", "speed_unit"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.epilog = (
        f"If the gap is not reached, nothing is written and the exit code is {NOT_CONVERGED}."
    )
    add = parser.add_argument
    add("net", metavar="NET", type=Path, help="a GMNS folder, or the links as TNTP or CSV")
    trips = add("trips", metavar="[TRIPS]", type=Path, help="the demand, unless NET holds it")
    trips.required = False  # with nargs="?", no option could stand between the two files

    add = parser.add_argument_group("reading").add_argument
    add("--nodes", type=Path, help="node positions: a TNTP node file, or CSV with node, x, y")
    add("--turns", type=Path, help="turn times and bans: CSV with from, via, to, time")
    add("--zones", help="for CSV, the nodes that no path passes through: 1-24,30 or a file of ids")
    add(
        "--column",
        dest="columns",
        action="append",
        metavar="NAME=HEADING",
        help="which heading is a column, as in capacity=CAP_AM; lanes= leaves one out",
    )
    add("--matrix", help="which matrix of an OMX file holds the trips")
    add("--mapping", help="which mapping of an OMX file holds the zones")
    skip = "leave out the trips of zones that have no node"
    add("--skip-unknown-zones", action="store_const", const=True, help=skip)
    add("--length-unit", metavar="UNIT", help="for GMNS, in place of that in config.csv")
    add("--speed-unit", metavar="UNIT", help="likewise")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if a file is ambiguous")

    add = parser.add_argument_group("solving").add_argument
    add("--gap", type=float, default=1e-8, help="the relative gap to reach (default: 1e-8)")
    add("--toll-weight", type=float, help="the time that a unit of toll is worth")
    add("--distance-weight", type=float, help="the time that a unit of length is worth")
    add("--system-optimum", action="store_true", help="minimise the total cost instead")
    add("--max-rounds", type=int, default=200, help="the most searches for paths (default: 200)")

    add = parser.add_argument_group("writing").add_argument
    add("-o", "--output", type=Path, help="where to write the link flows (default: the screen)")
    add("--format", choices=["csv", "tntp", "geojson"], help="default: the output's ending, or csv")
    add("--skims", type=Path, help="where to write zone-to-zone times and costs (*.csv, *.omx)")
    add("--map", type=Path, help="where to draw the flows (*.png, *.svg, *.pdf)")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")


def run(arguments: argparse.Namespace) -> int:
    """Run the command and return its exit code."""
    layout = arguments.format or writers.usual_layout(arguments.output or "")
    needs_positions = arguments.map is not None or layout == "geojson"
    _check_outputs(arguments, needs_positions)
    with _plain_warnings():
        network = _read(arguments)
        positions = _read_positions(arguments, network) if needs_positions else None
    if layout == "tntp":
        writers.require_integer_ids(network)
    result = traffic.assign(
        network,
        gap=arguments.gap,
        objective="system" if arguments.system_optimum else "user",
        max_rounds=arguments.max_rounds,
        progress=sys.stderr.isatty() and not arguments.quiet,
    )
    if not result.converged:
        print(f"jaxvi traffic: {result.message} Nothing was written.", file=sys.stderr)
        return NOT_CONVERGED
    if arguments.output is None:
        sys.stdout.write(result.as_text(layout, positions))
    else:
        result.write(arguments.output, layout, positions)
    if arguments.skims is not None:
        result.skims().write(arguments.skims)
    if arguments.map is not None:
        _save_map(result, positions, arguments.map)
    if not arguments.quiet:
        print(f"{result.message} Total travel time: {result.total_time:.10g}.", file=sys.stderr)
    return 0


@contextlib.contextmanager
def _plain_warnings() -> Iterator[None]:
    """Show the readers' warnings as the command's own, without a line of its source."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            yield
        finally:
            for warning in caught:
                print(f"jaxvi traffic: warning: {warning.message}", file=sys.stderr)


def _check_outputs(arguments: argparse.Namespace, needs_positions: bool) -> None:
    """Find what would stop the writing before the solving takes its time."""
    has_positions = arguments.nodes is not None or arguments.net.is_dir()
    if needs_positions and not has_positions or arguments.nodes and not needs_positions:
        raise ValueError(
            "--map and --nodes go together: a map, like GeoJSON, needs the positions of the nodes"
        )
    inputs = [arguments.net, arguments.trips, arguments.nodes, arguments.turns, arguments.zones]
    inputs += gmns.tables_in(arguments.net).values()
    taken = [Path(path).resolve() for path in inputs if path]
    for path in filter(None, (arguments.output, arguments.skims, arguments.map)):
        if path.resolve() in taken:
            raise ValueError(f"{path} would overwrite another file of this command")
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        taken.append(path.resolve())
    if arguments.skims is not None and arguments.skims.suffix.lower() == ".omx":
        omx.library()
    if arguments.map is not None:
        plot.require_matplotlib()
        from matplotlib.backend_bases import FigureCanvasBase

        if arguments.map.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
            raise ValueError(f"cannot draw {arguments.map}: end its name in .png, .svg or .pdf")


def _read(arguments: argparse.Namespace) -> traffic.Network:
    net, trips = arguments.net, arguments.trips
    if net.is_dir():
        kind = "GMNS"
    else:
        kind = "TNTP" if net.suffix.lower() == ".tntp" or tntp.is_tntp(net) else "CSV"
    if trips is None and not gmns.tables_in(net)["demand.csv"].is_file():
        raise ValueError(f"{net} holds no demand.csv; name the trips after it")
    read: Any = {"GMNS": traffic.read_gmns, "TNTP": traffic.read_tntp, "CSV": traffic.read_csv}[
        kind
    ]
    network = read(net, trips, **_reader_options(arguments, kind))
    if arguments.turns is not None:
        turns = traffic.read_turns(arguments.turns, decimal=arguments.decimal)
        with _blaming(arguments.turns):
            network = network.replace(turns=network.turns | turns)
    return network


def _reader_options(arguments: argparse.Namespace, kind: str) -> dict[str, Any]:
    names = dict.fromkeys(name for own in _OPTIONS.values() for name in own)
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if unusable := [name for name in options if name not in _OPTIONS[kind]]:
        raise ValueError(f"--{unusable[0].replace('_', '-')} does not apply to {kind} input")
    if "zones" in options:
        options["zones"] = tables.read_zones(options["zones"])
    if "columns" in options:
        if bare := [entry for entry in options["columns"] if "=" not in entry]:
            raise ValueError(f"--column {bare[0]}: write NAME=HEADING, or NAME= to leave it out")
        entries = (entry.split("=", 1) for entry in options["columns"])
        options["columns"] = {name: heading or None for name, heading in entries}
    return options


def _read_positions(arguments: argparse.Namespace, network: traffic.Network) -> Any:
    """Return the positions from --nodes, or None for the network's own, once they are checked."""
    positions = None
    if arguments.nodes is not None:
        positions = traffic.read_positions(arguments.nodes, decimal=arguments.decimal)
    with _blaming(arguments.nodes or arguments.net / "node.csv"):
        network.link_ends(positions)
    return positions


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _save_map(result: traffic.Assignment, positions: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 8), layout="constrained")
    result.plot(positions, figure.subplots())
    with writers.replacing(path) as partial:
        figure.savefig(partial, dpi=150)
