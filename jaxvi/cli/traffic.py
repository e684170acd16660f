"""`jaxvi traffic`: assign the trips of one file to the network of another."""

import argparse
import sys
from pathlib import Path

from jaxvi import traffic
from jaxvi.traffic import plot as flow_map
from jaxvi.traffic.files import tntp, writers

NOT_CONVERGED = 3


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.epilog = (
        f"If the gap is not reached, nothing is written and the exit code is {NOT_CONVERGED}."
    )
    add = parser.add_argument
    add("net", metavar="NET", type=Path, help="the links: a TNTP or CSV file")
    add("trips", metavar="TRIPS", type=Path, help="the demand, in the same format")
    add("--gap", type=float, default=1e-8, help="the relative gap to reach (default: 1e-8)")
    add("-o", "--output", type=Path, help="where to write the link flows (default: the screen)")
    add("--format", choices=["csv", "tntp"], help="default: tntp for an output *.tntp, else csv")
    add("--map", type=Path, help="where to draw the flows (*.png, *.svg, *.pdf); needs --nodes")
    add("--nodes", type=Path, help="node positions: a TNTP node file, or CSV with node, x, y")
    add("--toll-weight", type=float, help="the time that a unit of toll is worth")
    add("--distance-weight", type=float, help="the time that a unit of length is worth")
    add("--system-optimum", action="store_true", help="minimise the total cost instead")
    add("--max-rounds", type=int, default=200, help="the most searches for paths (default: 200)")
    add("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ',', if a file is ambiguous")
    add("-q", "--quiet", action="store_true", help="show no progress and no summary")


def run(arguments: argparse.Namespace) -> int:
    """Run the command and return its exit code."""
    _check_outputs(arguments)
    network = _read(arguments)
    named_tntp = arguments.output is not None and arguments.output.suffix.lower() == ".tntp"
    layout = arguments.format or ("tntp" if named_tntp else "csv")
    if layout == "tntp":
        writers.require_integer_ids(network)
    positions = _read_positions(arguments, network)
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
        sys.stdout.write(result.as_text(layout))
    else:
        result.write(arguments.output, layout)
    if positions is not None:
        _save_map(result, positions, arguments.map)
    if not arguments.quiet:
        print(f"{result.message} Total travel time: {result.total_time:.10g}.", file=sys.stderr)
    return 0


def _check_outputs(arguments: argparse.Namespace) -> None:
    """Find what would stop the writing before the solving takes its time."""
    if (arguments.map is None) != (arguments.nodes is None):
        raise ValueError("--map and --nodes go together: a map needs the positions of the nodes")
    taken = [path.resolve() for path in (arguments.net, arguments.trips, arguments.nodes) if path]
    for path in filter(None, (arguments.output, arguments.map)):
        if path.resolve() in taken:
            raise ValueError(f"{path} would overwrite another file of this command")
        if path.is_dir():
            raise ValueError(f"cannot write {path}: it is a folder")
        if not path.parent.is_dir():
            raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
        taken.append(path.resolve())


def _read(arguments: argparse.Namespace) -> traffic.Network:
    names = ("toll_weight", "distance_weight", "decimal")
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    is_tntp = arguments.net.suffix.lower() == ".tntp" or tntp.is_tntp(arguments.net)
    read = traffic.read_tntp if is_tntp else traffic.read_csv
    return read(arguments.net, arguments.trips, **options)


def _read_positions(
    arguments: argparse.Namespace, network: traffic.Network
) -> flow_map.Positions | None:
    if arguments.map is None:
        return None
    flow_map.require_matplotlib()
    from matplotlib.backend_bases import FigureCanvasBase

    if arguments.map.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot draw {arguments.map}: end its name in .png, .svg or .pdf")
    positions = traffic.read_positions(arguments.nodes, decimal=arguments.decimal)
    try:
        flow_map.link_ends(network, positions)
    except ValueError as error:
        raise ValueError(f"{arguments.nodes}: {error}") from None
    return positions


def _save_map(result: traffic.Assignment, positions: flow_map.Positions, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 8), layout="constrained")
    result.plot(positions, figure.subplots())
    with writers.replacing(path) as partial:
        figure.savefig(partial, dpi=150)
