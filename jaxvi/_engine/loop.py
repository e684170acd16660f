"""The loop over one packet: a method takes a round of steps, and the one test judges the result.

However many methods a plan has, the test, the certificates and the bookkeeping are compiled once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxvi._engine.certificates import can_certify, certify
from jaxvi._engine.methods import Method, Methods, Report, first_items
from jaxvi._engine.packing import Shared, system_of
from jaxvi._engine.plan import UNLIMITED, Origin, Stage, solver_names
from jaxvi._engine.progress import FINISHED, Job, Progress
from jaxvi._engine.stopping import Measure, Norms, measure, residual
from jaxvi._engine.user_solver import UserSolver
from jaxvi._jax.arrays import each_item, join, larger, positions, select, sums
from jaxvi._jax.loops import packet_loop
from jaxvi._jax.packets import Packet
from jaxvi._jax.types import PyTree
from jaxvi._linalg.precision import Precision
from jaxvi.solvers._balanced import BalancedMethod
from jaxvi.solvers._scaling import equilibrate, with_costs, without_costs
from jaxvi.solvers.base import Allowance, Round, Solver, count, takes_packets
from jaxvi.solvers.system import Units
from jaxvi.status import Status

_SEARCH_EVERY = 20  # Beside cheap steps, a search for proofs at every test would take most time.
_WORTH_REPEATING = 1e-3  # A stage that repeats must have brought the merit down to this share.
_LARGEST_DENSE_JACOBIAN = 100  # Beyond this size, the units come from a few products.
_OPEN = Status.MAX_STEPS.value  # The status of an item while there is no other reason to stop.


class _Watch(NamedTuple):
    """What the loop remembers from one test to the next.

    Attributes:
        mark: The merit when the method last made progress, `marked_at` steps into its stage.
        horizon: The magnitude beyond which the iterates have diverged.
    """

    u: Array
    f: Array
    allowance: Allowance
    merit: Array
    mark: Array
    marked_at: Array
    horizon: Array


class Carry(NamedTuple):
    """The state of a packet between two rounds. `taken` counts the steps of this stage."""

    memory: PyTree
    progress: Progress
    watch: _Watch
    taken: Array
    is_running: Array
    is_first: Array


class Loop:
    """One stage's work on one packet.

    Args:
        packet: The job of each item.
        stages: The plan. Only the methods of `compiled` are built into the program.
        position: Which stage is due.
        entry: The progress with which the items enter it.
        units: Those of an earlier `Loop` for the same stage, whose work this one resumes.
    """

    def __init__(
        self,
        packet: Packet,
        stages: list[Stage],
        compiled: list[list[int]],
        position: Array,
        shared: Shared,
        entry: Progress,
        units: Units | None = None,
    ) -> None:
        self.stages, self.position, self.entry = stages, position, entry
        self.job: Job = packet.part(lambda job: job.replace(system=None, solver=None)).items_last()
        self.names = solver_names(packet.tree.solver)
        self.may_certify = any(stages[k].certifies for group in compiled for k in group)
        factorises = any(stages[k].name != "AcceleratedADM" for group in compiled for k in group)
        self.forms_matrices = factorises and stages[0].method is not None
        self.system = system_of(packet.part(lambda job: job.system), self.forms_matrices)
        self.norms, self.start = Norms.of(self.system), self._start()
        index = [next((m for m, g in enumerate(compiled) if k in g), 0) for k in range(len(stages))]
        self.index = self._look_up(index)
        self.units = units or self._units([stages[group[0]].method for group in compiled], shared)
        methods = [self._method(packet, group, shared) for group in compiled]
        self.methods = Methods(methods, self.index)

    def begin(self, is_live: Array) -> Carry:
        """The state before the first round. Lanes that are not live hold no item."""
        u, entry = self.start, self.entry
        # Step sizes carry over only from a solver of the same kind.
        r, beta = (
            jnp.where(entry.solver == self._name(), v, np.nan) for v in (entry.r, entry.beta)
        )
        memory, applies = self.methods.init(u, r, beta)
        # Until the first test, a method can only aim at the plain tolerance.
        plain, zeros = jnp.broadcast_to(self.job.tol.absolute, u.shape), jnp.zeros_like(u)
        unknown, none = each_item(np.inf, u), count(0, u)
        allowance, f = Allowance(plain, plain, zeros), zeros[: self.system.n]
        watch = _Watch(u, f, allowance, unknown, unknown, none, unknown)
        return Carry(memory, entry, watch, none, is_live & applies, jnp.asarray(True))

    def run(self, carry: Carry, most_rounds: Array | None = None) -> Carry:
        """Go on until every item has ended its stage, or for so many rounds."""
        if most_rounds is None:
            return packet_loop(
                lambda c: jnp.any(c.is_running), self._round, carry, carry.taken.shape
            )
        return jax.lax.while_loop(
            lambda both: (both[0] < most_rounds) & jnp.any(both[1].is_running),
            lambda both: (both[0] + 1, self._round(both[1])),
            (0, carry),
        )[1]

    def end(self, carry: Carry) -> Progress:
        """The progress after the stage, with each item's next stage."""
        progress = carry.progress
        status, has_steps = progress.status, progress.steps < self.job.max_steps
        is_proved = (status == Status.INFEASIBLE.value) | (status == Status.NO_SOLUTION.value)
        is_hopeless = (status == Status.NON_FINITE.value) & (progress.steps == 0)
        is_settled = (status == Status.CONVERGED.value) | is_proved | is_hopeless
        is_settled |= ~has_steps & ((progress.merit < np.inf) | (carry.taken > 0))
        repeats = self._setting("repeats") & (progress.merit < _WORTH_REPEATING * self.entry.merit)
        stage = jnp.where(repeats, self.position, self.position + 1)
        stage = jnp.where(is_settled | (stage >= len(self.stages)), FINISHED, stage)
        # If the plan ends before the steps do, more of them would not help.
        gave_up = (stage == FINISHED) & (status == _OPEN) & has_steps
        return progress._replace(
            stage=stage, status=jnp.where(gave_up, Status.STALLED.value, status)
        )

    def _round(self, carry: Carry) -> Carry:
        # A start that nobody has judged is tested as it is, so that a solution takes no step.
        tests_start = carry.is_first & carry.is_running & self._tests_start()
        stride = jnp.where(
            jnp.any(carry.taken > 0), self._setting("stride"), self._setting("first_round")
        )
        left = jnp.where(carry.is_running, self._budget() - carry.taken, UNLIMITED)
        steps = jnp.where(jnp.any(tests_start), 0, jnp.clip(jnp.min(left), 0, stride))
        round = Round(steps.astype(np.int32), carry.is_running, carry.watch.allowance)
        memory, report, history = self._advance(carry, round)
        taken = carry.taken + jnp.where(carry.is_running, report.steps, 0)
        is_tested = jnp.where(jnp.any(tests_start), tests_start, carry.is_running)
        progress, watch, goes_on = self._judge(carry, report, taken, is_tested)
        progress = select(is_tested, progress, carry.progress)._replace(history=history)
        # The items that are not tested keep their allowance, whatever their neighbours do.
        watch = watch._replace(allowance=select(is_tested, watch.allowance, carry.watch.allowance))
        is_running = jnp.where(is_tested, goes_on, carry.is_running)
        return Carry(memory, progress, watch, taken, is_running, jnp.asarray(False))

    def _judge(
        self, carry: Carry, report: Report, taken: Array, is_tested: Array
    ) -> tuple[Progress, _Watch, Array]:
        old, before, is_start = carry.progress, carry.watch, taken == 0
        point = report._replace(u=jnp.where(is_start, self.entry.best, report.u))
        seen = measure(self.system, self.norms, self.job.tol, point.u, old.start_size)
        if report.step_length is not None:
            by_step = report.step_length / self.job.tol.absolute
            seen = seen._replace(merit=jnp.where(seen.merit < np.inf, by_step, np.inf))
        watch = self._observe(before, point, seen, taken)
        status = self._status(point, seen, watch, taken, old)
        is_feasible, certificate = old.is_feasible | seen.is_feasible, old.certificate
        if self.may_certify and can_certify(self.system):
            is_slow = is_tested & ~is_start & (seen.merit > larger(0.5 * before.merit, 1))
            proved, certificate = self._certify(before, watch, is_slow, taken, is_feasible)
            status = jnp.where(proved < 0, status, proved)

        is_new = old.merit == np.inf
        is_better = (seen.merit < old.merit) | (seen.merit <= 1)
        is_broken_start = is_start & (status == Status.NON_FINITE.value)
        progress = old._replace(
            best=jnp.where(is_better, point.u, old.best),
            r=jnp.where(is_better & ~is_start, point.r, old.r),
            beta=jnp.where(is_better & ~is_start, point.beta, old.beta),
            merit=jnp.where(is_better, seen.merit, old.merit),
            start_size=jnp.where(is_new, seen.f_size[: len(old.start_size)], old.start_size),
            certificate=certificate,
            status=status,
            steps=jnp.where(is_broken_start, 0, self.entry.steps + taken),
            evaluations=self.entry.evaluations + report.evaluations,
            solver=jnp.where(
                (is_better & ~is_start) | (old.solver < 0) | is_new, self._name(), old.solver
            ),
            is_monotone=old.is_monotone & _is_monotone(before, watch),
            is_feasible=is_feasible,
        )
        return progress, watch, (status == _OPEN) & (taken < self._budget())

    def _observe(self, before: _Watch, point: Report, seen: Measure, taken: Array) -> _Watch:
        # The start sets no mark: a method may have to leave a good one before it can do better.
        is_progress = (seen.merit < self._setting("progress") * before.mark) & (taken > 0)
        horizon = (1 + seen.magnitude) / Precision.of(point.u).eps ** 2
        return _Watch(
            u=point.u,
            f=seen.f,
            allowance=seen.allowance,
            merit=seen.merit,
            mark=jnp.where(is_progress, seen.merit, before.mark),
            marked_at=jnp.where(is_progress, taken, before.marked_at),
            horizon=jnp.where(before.horizon < np.inf, before.horizon, horizon),
        )

    def _status(
        self, point: Report, seen: Measure, watch: _Watch, taken: Array, old: Progress
    ) -> Array:
        """The status if the solve ended here."""
        # One bad value of f ends nothing, as a method may back away from it; its own NaN does.
        is_lost = jnp.isnan(point.u[0]) | (old.merit == np.inf)
        verdicts = {
            Status.CONVERGED: seen.merit <= 1,
            Status.NON_FINITE: ((seen.merit == np.inf) & is_lost) | jnp.isinf(point.r),
            Status.DIVERGED: seen.magnitude > watch.horizon,
            Status.STALLED: taken - watch.marked_at >= self._setting("patience"),
        }
        status = count(_OPEN, point.u)
        for verdict, holds in reversed(verdicts.items()):
            status = jnp.where(holds, verdict.value, status)
        return status

    def _certify(
        self, before: _Watch, now: _Watch, is_slow: Array, taken: Array, is_feasible: Array
    ) -> tuple[Array, Array]:
        """Look for a proof that there is no solution, but only while some item is slow."""
        has_costly_steps = self._look_up([stage.name == "NewtonADM" for stage in self.stages])
        is_due = has_costly_steps | (taken % _SEARCH_EVERY < self._setting("stride"))
        is_wanted = is_slow & is_due & self._setting("certifies")
        inputs = now.u, now.u - before.u, now.allowance, is_wanted, is_feasible
        return jax.lax.cond(
            jnp.any(is_wanted),
            lambda: certify(self.system, self.norms, *inputs),
            lambda: (count(-1, now.u), jnp.zeros_like(now.u)),
        )

    def _advance(self, carry: Carry, round: Round) -> tuple[PyTree, Report, Array]:
        """Take the steps of a round. With a history, they are taken and recorded one by one."""
        history = carry.progress.history
        if not self.job.history:
            return *self.methods.advance(carry.memory, round, carry.taken), history

        def step(loop: tuple) -> tuple:
            done, memory, report, history = loop
            single = round._replace(steps=jnp.minimum(round.steps, 1))
            memory, new = self.methods.advance(memory, single, carry.taken + report.steps)
            new = new._replace(steps=report.steps + new.steps)
            return done + 1, memory, new, self._record(history, carry, new)

        _, shapes = jax.eval_shape(self.methods.advance, carry.memory, round, carry.taken)
        report = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        # A method that pauses for itself cannot do so between single steps, so each is tested.
        pauses = self._look_up(
            [stage.name in ("NewtonADM", "DualActiveSet") for stage in self.stages]
        )
        turns = jnp.where(pauses, 1, jnp.maximum(round.steps, 1))
        start = 0, carry.memory, report, history
        return jax.lax.while_loop(lambda loop: loop[0] < turns, step, start)[1:]

    def _record(self, history: Array, carry: Carry, report: Report) -> Array:
        taken = carry.taken + report.steps
        u = jnp.where(taken == 0, self.entry.best, report.u)
        evaluations = (self.entry.evaluations + report.evaluations).astype(u.dtype)
        numbers = residual(self.system, u), report.r, report.beta, evaluations
        row = join(jnp.stack(numbers), u)[: history.shape[1]]
        place = jnp.where(carry.is_running, self.entry.steps + taken, len(history))
        if u.ndim == 1:
            return history.at[place].set(row, mode="drop")
        return history.at[place, :, jnp.arange(len(place))].set(row.T, mode="drop")

    def _start(self) -> Array:
        """The point from which the stage sets out."""
        best, system = self.entry.best, self.system
        if all(stage.origin == Origin.BEST for stage in self.stages):
            return best
        origin, given = self._setting("origin"), self.job.start
        # Each restart scales the entries anew, by up to a factor of 20, and shifts those at 0.
        phases = (1 + positions(system.size, given)) * (1 + self.position).astype(given.dtype)
        waves = jnp.sin(phases * (phases + 0.7))
        moved = system.project_pair(
            given * jnp.exp(3 * waves) + jnp.where(given == 0, 2 * waves + 1, 0)
        )
        u = jnp.where(origin == Origin.PERTURBED.value, moved, given)
        return jnp.where(origin == Origin.BEST.value, best, u)

    def _units(self, methods: list[Solver | None], shared: Shared) -> Units | None:
        """The units in which the due method works, if any of the methods needs such."""
        balanced = {k: m for k, m in enumerate(methods) if isinstance(m, BalancedMethod)}
        if not balanced:
            return None
        system, x = self.system, self.start[: self.system.n]
        for k, method in balanced.items() if not system.is_affine else ():
            x = select(self.index == k, method.typical_point(system, self.start[: system.n]), x)
        is_dense = system.n <= _LARGEST_DENSE_JACOBIAN
        units = shared.units or equilibrate(
            system, system.jacobian(x).explicit(system.n * is_dense)
        )
        weighs = [k in balanced and balanced[k].weighs_costs for k in range(len(methods))]
        if not any(weighs):
            return without_costs(units)
        weighed = with_costs(units, system, x, system.f(x))
        return select(jnp.array(weighs)[self.index], weighed, without_costs(units))

    def _name(self) -> Array:
        return self._look_up([self.names.index(stage.name) for stage in self.stages])

    def _tests_start(self) -> Array:
        """Which items begin with a test. A cold batch on the default plan saves itself that."""
        is_cold_batch = self.entry.merit.ndim > 0 and not (self.job.is_warm or self.job.history)
        saves = is_cold_batch and self.stages[0].method is not None and len(self.stages) > 1
        return (self.entry.merit == np.inf) & ((self.position > 0) | (not saves))

    def _budget(self) -> Array:
        max_steps = self.job.max_steps
        reserve = (self._setting("reserve") * max_steps.astype(np.float32)).astype(np.int32)
        return jnp.minimum(max_steps - self.entry.steps - reserve, self._setting("budget"))

    def _method(self, packet: Packet, group: list[int], shared: Shared) -> Method:
        """The method that the stages of a group have in common, with the due stage's numbers."""
        stage = self.stages[group[0]]
        given, solver, units, resolvent = self.system, stage.method, self.units, shared.resolvent
        if stage.width != packet.width:
            head = packet.head(stage.width).part(lambda job: job.system)
            given, units = system_of(head, self.forms_matrices), first_items(units, stage.width)
        system = given.scaled(units) if units and isinstance(solver, BalancedMethod) else given
        if stage.uses_resolvent:
            system = system.replace(structure=system.structure.replace(resolvent=resolvent))
        if solver is not None:
            rows = [
                self.stages[k if k in group else group[0]].method for k in range(len(self.stages))
            ]
            solver = jax.tree.map(lambda *values: self._look_up(values), *rows)
        elif takes_packets(packet.tree.solver):
            solver = packet.part(lambda job: job.solver).items_last()
        else:
            solver = UserSolver(packet.part(lambda job: (job.solver, job.system)))
        return Method(solver, given, system, stage.width, packet.width)

    def _setting(self, name: str) -> Array:
        return self._look_up([getattr(stage, name) for stage in self.stages])

    def _look_up(self, values: Any) -> Array:
        """The due stage's entry in a column of the plan, as selections that XLA can fuse."""
        column = np.array(values)
        column = column.astype({"i": np.int32, "f": np.float32, "b": bool}[column.dtype.kind])
        value = jnp.asarray(column[0])
        for k in np.flatnonzero(column[1:] != column[:-1]) + 1:
            value = jnp.where(self.position >= k, column[k], value)
        return value


def _is_monotone(before: _Watch, now: _Watch) -> Array:
    """False if (f(x) - f(x'))ᵀ(x - x') is negative beyond doubt for two tested points."""
    n, precision = len(now.f), Precision.of(now.f)
    move, change = now.u[:n] - before.u[:n], now.f - before.f
    doubt = 100 * now.allowance.noise[:n] + precision.half_digits * (
        jnp.abs(now.f) + jnp.abs(change)
    )
    work, most_doubt = sums(move * change, jnp.abs(move) * (doubt + now.allowance.force[:n]))
    return ~(work < -most_doubt) | (before.merit == np.inf)
