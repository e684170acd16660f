"""Run the benchmarks, each in a process of its own so that none warms another's caches."""

import argparse
import subprocess
import sys

NAMES = ["paper", "batches", "first_calls", "gradients", "scale"]
NAMES += ["maros", "complementarity", "planted", "traffic"]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(NAMES)}; default all")
names = parser.parse_args().names or NAMES
if unknown := set(names) - set(NAMES):
    parser.error(f"unknown benchmark {sorted(unknown)}")
codes = [subprocess.call([sys.executable, "-m", f"benchmarks.{name}"]) for name in names]
sys.exit(any(codes))
