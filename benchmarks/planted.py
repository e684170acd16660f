"""10,000 degenerate, badly scaled problems that have a solution, each checked with NumPy."""

import collections
import sys

import jax

import jaxvi
from benchmarks.measuring import print_table
from jaxvi import Status
from tests import families
from tests.problems import affine


def main():
    tally = collections.Counter()
    for count, shape in ((7000, (12, 4, 5)), (3000, (40, 12, 15))):
        arrays = families.stacked(lambda rng: families.planted(rng, *shape), count, seed=1)  # noqa: B023
        sol = jax.device_get(jaxvi.batch(lambda a: jaxvi.solve(affine(**a)))(arrays))
        for own, one in families.items(arrays, sol):
            is_false = one.converged and not families.is_solved(one, own)
            tally["falsely converged" if is_false else Status(one.status).name] += 1
    false = "falsely converged", "INFEASIBLE", "NO_SOLUTION"
    rows = [[name, tally[name]] for name in dict.fromkeys([*tally, *false])]
    print_table("Planted solutions", ["Outcome", "Draws"], rows)
    return any(tally[name] for name in false)


if __name__ == "__main__":
    sys.exit(main())
