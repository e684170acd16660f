"""The results for a batch of demands."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from jaxvi import SolveError
from jaxvi.traffic._checks import array_module
from jaxvi.traffic._types import Values
from jaxvi.traffic.result import Assignment


def _stacked(name: str) -> Any:
    def gather(self: "Scenarios") -> Values:
        rows = [getattr(item, name) for item in self.items]
        return array_module(rows).asarray(rows)

    return property(gather, doc=f"`Assignment.{name}`, with one row for each scenario.")


class Scenarios(eqx.Module, Sequence[Assignment]):
    """A sequence of one `Assignment` for each scenario, with their main values stacked."""

    items: tuple[Assignment, ...]

    flow = _stacked("flow")
    time = _stacked("time")
    cost = _stacked("cost")
    delay = _stacked("delay")
    total_time = _stacked("total_time")
    gap = _stacked("gap")
    status = _stacked("status")
    converged = _stacked("converged")

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def raise_for_status(self) -> None:
        """Raise `jaxvi.SolveError` unless every scenario converged."""
        failed = np.flatnonzero(~self.converged)
        if len(failed):
            raise SolveError(
                f"{len(failed)} of {len(self)} scenarios failed. "
                f"Scenario {failed[0]}: {self.items[failed[0]].message}"
            )

    def __repr__(self) -> str:
        return f"Scenarios({self.converged.sum()} of {len(self)} converged)"
