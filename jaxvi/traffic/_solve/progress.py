"""A display of how far an assignment has come."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
from tqdm import tqdm

Report = Callable[[float, int], None]


def silent(gap: float, paths: int) -> None:
    """Report nothing."""


@contextlib.contextmanager
def display(goal: float, shown: bool, title: str = "assign") -> Iterator[Report]:
    """Give a function of the gap and the number of paths; its bar counts the digits of the gap."""
    if not shown:
        yield silent
        return
    digits = max(-np.log10(goal), 1)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(total=100, desc=title, bar_format=layout) as bar:

        def report(gap: float, paths: int) -> None:
            reached = 1 if gap <= goal else np.nan_to_num(-np.log10(gap) / digits)
            bar.n = int(100 * np.clip(reached, 0, 1))
            bar.set_postfix_str(f"gap {gap:.1e}, {paths} paths")

        yield report
