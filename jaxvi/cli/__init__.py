"""The `jaxvi` command."""

import argparse
import sys
from collections.abc import Sequence

import jax

import jaxvi
from jaxvi.cli import paper, traffic

_COMMANDS = {
    "paper": (paper, "reproduce Tables I and II of Sun and Liu's paper"),
    "traffic": (traffic, "find the traffic equilibrium of a road network"),
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command in float64, and return its exit code."""
    parser = argparse.ArgumentParser(prog="jaxvi", description=jaxvi.__doc__)
    parser.add_argument("--version", action="version", version=f"jaxvi {jaxvi.__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, (module, summary) in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    arguments = parser.parse_args(argv)
    try:
        with jax.enable_x64():
            return arguments.run(arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"jaxvi: error: {error}", file=sys.stderr)
        return 2
