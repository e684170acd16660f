"""Batches that users bring, beside DAQP, PIQP and qpax. `--plot` redraws the picture."""

import sys
from typing import NamedTuple

import jax
import numpy as np

import jaxvi
from benchmarks import paper, peers
from benchmarks.measuring import (
    ROOT,
    Timing,
    in_fresh_process,
    in_turns,
    jit_in_turns,
    jit_timer,
    ms,
    print_table,
    with_gradient,
)
from tests import problems, workloads

WORK = {
    "Safety filters": workloads.safety_filter,
    "Portfolios": workloads.portfolio,
    "Control, shared dynamics": workloads.control,
    "Control, own dynamics": lambda: workloads.control(64, own_dynamics=True),
    "Asymmetric games": workloads.game,
    "Shared M and A, n = 50": lambda: workloads.standard_form(1024, 50, 10),
    "Shared M and A, n = 10": lambda: workloads.standard_form(4096, 10, 3),
    "Own asymmetric M, n = 20": lambda: workloads.standard_form(1024, 20, 4, own_matrices=True),
}
WITH_GRADIENTS = list(WORK)[:4]
_CHECKED_ITEMS = 128


class Row(NamedTuple):
    """`runs` maps a solver's name to its timing, whose result is the largest error in x."""

    work: str
    items: int
    runs: dict[str, Timing]

    @property
    def best_peer(self):
        """The fastest of the peers that are as accurate as asked."""
        accurate = [name for name, run in self.runs.items() if run.result <= 1e-5]
        return min(set(accurate) - {"jaxvi"}, key=lambda name: self.runs[name].seconds)


def is_staged(work):
    return work.startswith("Control")


def as_given(work, data):
    return workloads.as_sparse(data) if is_staged(work) else data


def with_matrices(data):
    return workloads.solve_all(data).x


def with_constraints(data):
    """The same, with the rows stated as `Constraint`s in place of A and G."""

    def solve_one(arrays):
        problem = workloads.problem(arrays)
        rows = {"A": (problem.A, {"equals": problem.b}), "G": (problem.G, {"upper": problem.h})}
        named = {k: jaxvi.Constraint(g, **limit) for k, (g, limit) in rows.items() if k in arrays}
        return jaxvi.solve(jaxvi.Problem(problem.f, problem.domain, constraints=named)).x

    axes = {name: 0 if workloads.is_own(data, name) else None for name in data}
    return jaxvi.batch(solve_one, (axes,))(data)


def beside_c_solvers(work):
    """Each solver's best timing. They take turns, and so meet the same load."""
    data = WORK[work]()
    timers = {"jaxvi": jit_timer(with_matrices, as_given(work, data), repeats=3)}
    if is_staged(work):
        timers["PIQP"] = lambda: peers.piqp(data, repeats=3)
    timers["DAQP"] = lambda: peers.daqp(data, repeats=1 if is_staged(work) else 3)
    return dict(zip(timers, jax.device_get(in_turns(timers.values(), turns=6)), strict=True))


def affine_row(work):
    data = WORK[work]()
    # A new process has caches as empty as a user's first.
    runs = in_fresh_process(beside_c_solvers, work)
    if np.allclose(data["M"], data["M"].mT) and not is_staged(work):
        runs["qpax"] = peers.qpax(data)
    count, guesses = workloads.count_of(data), runs["jaxvi"].result
    checked = np.arange(0, count, max(1, count // _CHECKED_ITEMS))
    exact = np.array([workloads.exact(workloads.item(data, k), guesses[k]) for k in checked])
    errors = {
        name: run._replace(result=np.abs(run.result[checked] - exact).max())
        for name, run in runs.items()
        if run
    }
    return Row(work, count, errors)


def paper_starts():
    def solve(start):
        return jaxvi.solve(problems.paper(10.0, 5), start).x

    return jax.device_get(
        jit_in_turns([jaxvi.batch(solve), jax.vmap(paper.jax_loop)], paper.STARTS)
    )


def paper_row():
    runs = dict(zip(["jaxvi", "hand-written loop"], in_fresh_process(paper_starts), strict=True))
    errors = {name: run._replace(result=np.abs(run.result - 2).max()) for name, run in runs.items()}
    return Row("Starts of the paper's example", len(paper.STARTS), errors)


def break_even(row, name):
    """The number of items beyond which jaxvi is ahead with compiling counted on both sides."""
    own, other = row.runs["jaxvi"], row.runs[name]
    gain = (other.seconds - own.seconds) / row.items
    return rounded((own.compiling - other.compiling) / gain) if gain > 0 else "never"


def rounded(number):
    """To two significant digits."""
    return f"{float(f'{number:.2g}'):,.12g}"


def table(rows):
    for row in rows:
        for name, run in row.runs.items():
            ratio = rounded(run.seconds / row.runs["jaxvi"].seconds)
            is_ours = name == "jaxvi"
            yield [
                f"{row.work} ({row.items:,})" * is_ours,
                name,
                ms(run.seconds),
                "" if is_ours else ratio,
                f"{run.compiling:.1f} s" if run.compiling else "",
                "" if is_ours else break_even(row, name),
                f"{run.result:.0e}",
            ]


def other_forms(work):
    """What a gradient and named constraints cost, over a solve with A and G."""
    forms = with_matrices, with_gradient(with_matrices), with_constraints
    plain, gradient, named = jit_in_turns(forms, as_given(work, WORK[work]()))
    assert all(np.isfinite(slopes).all() for slopes in gradient.result[1].values())
    assert np.abs(named.result - plain.result).max() <= 2e-5
    return [work, *(f"{run.seconds / plain.seconds:.2f}" for run in (gradient, named))]


def plot(rows):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(
        1, 2, figsize=(9, 4.6), sharey=True, width_ratios=[2, 1], layout="constrained"
    )
    places = np.arange(len(rows))
    names = [["jaxvi"] * len(rows), [row.best_peer for row in rows]]
    for shift, colour, of_rows in zip((-0.2, 0.2), ("C0", "0.7"), names, strict=True):
        runs = [row.runs[name] for row, name in zip(rows, of_rows, strict=True)]
        bars = axes[0].barh(places + shift, [1e3 * run.seconds for run in runs], 0.4, color=colour)
        labels = [f"{name} {ms(run.seconds)}" for name, run in zip(of_rows, runs, strict=True)]
        axes[0].bar_label(bars, labels, padding=3, fontsize=8)
        bars = axes[1].barh(places + shift, [run.compiling for run in runs], 0.4, color=colour)
        axes[1].bar_label(bars, fmt="%.1f s", padding=3, fontsize=8)
    axes[0].set_yticks(places, [f"{row.work} ({row.items:,})" for row in rows])
    axes[0].invert_yaxis()
    axes[0].set_xlabel("each batch, in ms: jaxvi and the fastest peer")
    axes[1].set_xlabel("compiling, once, in s")
    for ax in axes:
        ax.margins(x=0.35)
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "batches.png", dpi=100)


def main():
    rows = [*map(affine_row, WORK), paper_row()]
    header = ["Work (items)", "Solver", "Warm", "Over jaxvi", "Compile", "Break-even", "Error in x"]
    print_table("Batches", header, table(rows))
    forms = (in_fresh_process(other_forms, work) for work in WITH_GRADIENTS)
    print_table("In solves", ["Work", "Value and gradient", "Stated with `Constraint`"], forms)
    if "--plot" in sys.argv:
        plot(rows)


if __name__ == "__main__":
    main()
