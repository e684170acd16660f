"""Take a batch through its plan, so that no item pays for a stage that it does not need.

Each turn queues the items that wait at the earliest stage, and serves them packet by packet.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._engine.loop import Loop
from jaxvi._engine.packing import Shared, share
from jaxvi._engine.plan import Stage, make_plan
from jaxvi._engine.progress import FINISHED, Progress
from jaxvi._engine.situation import Situation
from jaxvi._jax.batched import Batch, take_items

Tables = list[Array]
"""The packed `Progress` of all items, with a row for each."""


class Schedule:
    """The plan for a batch of (job, packed progress), and its methods.

    Attributes:
        groups: The positions of the stages that share a compiled method, for each method.
    """

    def __init__(self, batch: Batch) -> None:
        self.job, self.situation = batch.shapes()[0], Situation.of(batch)
        self.stages = make_plan(self.situation, self.job.solver, self.job.is_warm)
        groups: dict[Any, list[int]] = {}
        for position, stage in enumerate(self.stages):
            groups.setdefault((jax.tree.structure(stage.method), stage.width), []).append(position)
        self.groups = list(groups.values())

    def group_of(self, position: int) -> int:
        return next(k for k, group in enumerate(self.groups) if position in group)

    def shared(self, batch: Batch, groups: list[list[int]]) -> Shared:
        """What the methods of these groups can share among the items."""
        stages = self._stages(groups)
        with_resolvent = any(stage.uses_resolvent for stage in stages)
        situation = self.situation
        if not situation.shares_matrices or not (with_resolvent or situation.is_batch):
            return Shared()
        return share(batch, situation, self.width(groups), with_resolvent)

    def width(self, groups: list[list[int]]) -> int | None:
        """The width of a packet that holds that of each of these methods."""
        return max((stage.width or 0 for stage in self._stages(groups)), default=0) or None

    def _stages(self, groups: list[list[int]]) -> list[Stage]:
        return [self.stages[group[0]] for group in groups]


def run_plan(batch: Batch) -> Tables:
    """Run all stages, in one program."""
    schedule = Schedule(batch)
    shared = schedule.shared(batch, schedule.groups)

    def run_earliest(carry: tuple[Array, Tables]) -> tuple[Array, Tables]:
        tables = run_stage(batch, schedule, schedule.groups, shared, *carry)
        return earliest_stage(tables), tables

    tables = first_tables(batch)
    start = earliest_stage(tables), tables
    return jax.lax.while_loop(lambda carry: carry[0] < FINISHED, run_earliest, start)[1]


def first_tables(batch: Batch) -> Tables:
    rows = batch.item(jnp.arange(batch.size, dtype=np.int32))[1:]
    return [jnp.broadcast_to(table, (batch.size, table.shape[-1])) for table in rows]


def earliest_stage(tables: Tables) -> Array:
    return jnp.min(tables[1][:, 0])


def run_stage(
    batch: Batch,
    schedule: Schedule,
    groups: list[list[int]],
    shared: Shared,
    position: Array,
    tables: Tables,
) -> Tables:
    """Run the stage at `position`, which must be in one of the groups, on the items that wait."""
    width = schedule.width(groups)

    def serve(items: Any, is_live: Array, tables: Tables) -> Tables:
        entry = Progress.unpack(schedule.job, *(take_items(t, [items]).T for t in tables))
        packet = batch.packet(items).part(lambda arguments: arguments[0])
        loop = Loop(packet, schedule.stages, groups, position, shared, entry)
        rows = loop.end(loop.run(loop.begin(is_live))).pack()
        places = jnp.where(is_live, items, batch.size)
        return [t.at[places].set(row.T, mode="drop") for t, row in zip(tables, rows, strict=True)]

    if batch.size == 1:
        return serve(0, jnp.asarray(True), tables)
    widths = jnp.array([stage.width or 1 for stage in schedule.stages], np.int32)
    return for_each_packet(tables[1][:, 0] == position, width, widths[position], serve, tables)


def for_each_packet(
    is_waiting: Array, width: int | None, live: Array | int, serve: Callable, results: Any
) -> Any:
    """Call `serve(items, is_live, results)` on packets of the waiting items, `live` at a time.

    The spare lanes of a packet repeat its first item.
    """
    size = len(is_waiting)
    queue = jax.lax.sort(
        jnp.where(is_waiting, jnp.arange(size, dtype=np.int32), size), is_stable=False
    )
    lanes = np.int32(0) if width is None else jnp.arange(width, dtype=np.int32)

    def item_at(place: Array) -> Array:
        return queue.at[place].get(mode="fill", fill_value=size, wrap_negative_indices=False)

    def serve_next(carry: tuple[Array, Any]) -> tuple[Array, Any]:
        first, results = carry
        items = item_at(first + lanes)
        is_live = (items < size) & (lanes < live)
        return first + live, serve(jnp.where(is_live, items, item_at(first)), is_live, results)

    start = jnp.zeros((), np.int32), results
    return jax.lax.while_loop(lambda carry: item_at(carry[0]) < size, serve_next, start)[1]
