"""The figures and the plot of docs/crouzeix-raviart.md. Run it on one rank.

python -m bench.crouzeix_raviart effectivity [--dofs N] [--plot FILE.png]
python -m bench.crouzeix_raviart cost [--dofs N]
"""

import argparse
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import solvers  # noqa: F401  (sets the thread counts and starts MPI before DOLFINx loads)

# isort: split
from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

from problems.equations.poisson import Diffusion
from solvers.adapt import Level, adapt
from solvers.marking import marker
from solvers.methods.diffusion.nonconforming import poisson_cr
from solvers.table import EQUATIONS, SURVEY

BENCHMARKS = ("lshape", "slit", "peak", "sector", "jumps_square", "octagon")
MARKINGS = ("uniform", "doerfler")
ESTIMATE = {
    name: EQUATIONS["poisson"].estimators[name].estimate for name in (*SURVEY, "equilibrated")
}


class History(NamedTuple):
    """One entry per level."""

    dofs: np.ndarray
    errors: np.ndarray
    effectivities: np.ndarray
    guaranteed: np.ndarray

    @property
    def rate(self) -> float:
        """The error's rate over the last factor of 10 in the unknowns."""
        last = self.dofs >= self.dofs[-1] / 10
        return -np.polyfit(np.log(self.dofs[last]), np.log(self.errors[last]), 1)[0]


def benchmark(name: str) -> Diffusion:
    return EQUATIONS["poisson"].benchmarks[name].build(MPI.COMM_WORLD)


def levels(problem: Diffusion, name: str, marking: str, dofs: int) -> Iterator[Level]:
    mark = marker(marking, 0.5)
    for level in adapt(problem, lambda p, mesh, _: poisson_cr(p, mesh, 1), ESTIMATE[name], mark):
        yield level
        if level.approximation.dofs >= dofs:
            return


def history(problem: Diffusion, name: str, marking: str, dofs: int) -> History:
    """A run that the estimator drives itself."""
    rows = []
    for level in levels(problem, name, marking, dofs):
        error, result = level.approximation.true_error(), level.estimate
        rows.append((level.approximation.dofs, error, result.value / error, result.guaranteed))
    return History(*map(np.array, zip(*rows, strict=True)))


def effectivity(dofs: int, plot: str | None) -> None:
    """Print the last effectivities (uniform / adaptive), the rates, and the tightest bound."""
    runs = {}
    print("| estimator |", " | ".join(BENCHMARKS), "| adaptive rates |")
    for name in ESTIMATE:
        for problem in BENCHMARKS:
            for marking in MARKINGS:
                runs[name, problem, marking] = history(benchmark(problem), name, marking, dofs)
        last = (
            " / ".join(f"{runs[name, problem, m].effectivities[-1]:.2f}" for m in MARKINGS)
            for problem in BENCHMARKS
        )
        rates = [runs[name, problem, "doerfler"].rate for problem in BENCHMARKS]
        print(f"| `{name}` |", " | ".join(last), f"| {min(rates):.2f}–{max(rates):.2f} |")
    claimed = np.concatenate([run.effectivities[run.guaranteed] for run in runs.values()])
    print(f"{len(claimed)} guaranteed estimates; the least effectivity is {claimed.min():.15f}")
    if plot:
        draw(runs).savefig(plot, dpi=90)


def draw(runs: dict[tuple[str, str, str], History]) -> Figure:
    figure = Figure(figsize=(10.5, 4.4), layout="constrained")
    plain = [name for name in SURVEY if not name.endswith("_post")]
    colours = {name: f"C{i}" for i, name in enumerate(plain[:10])}
    colours |= {"repin": "navy", "carstensen_funken": "gold", "equilibrated": "black"}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, marking, title in zip(panels, MARKINGS, ("uniform", "adaptive"), strict=True):
        for name in ESTIMATE:
            run, base = runs[name, "lshape", marking], name.removesuffix("_post")
            style = "-" if name == base else "--"
            axes.semilogx(run.dofs, run.effectivities, style, color=colours[base], label=name)
        axes.set(title=f"lshape, {title}", xlabel="unknowns")
        axes.grid(alpha=0.3)
    panels[0].set(ylabel="estimate / error", ylim=(1, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    return figure


def cost(dofs: int) -> None:
    """Print each estimator's CPU time over the solve's, as the medians of three runs."""
    problem = benchmark("lshape")
    *_, first, level = levels(problem, "pmred", "doerfler", dofs)
    solves = []
    for name, estimate in ESTIMATE.items():
        estimate(problem, first.approximation)  # compiles
        ratios = []
        for _ in range(3):
            # A copy of the mesh has none of the spaces and patches that earlier runs built.
            approximation, solve = timed(poisson_cr, problem, replace(level.mesh), 1)
            ratios.append(timed(estimate, problem, approximation)[1] / solve)
            solves.append(solve)
        print(f"| `{name}` | {np.median(ratios):.2f} |")
    print(f"The solve takes {np.median(solves):.2f} s for {level.approximation.dofs} unknowns.")


def timed[T](task: Callable[..., T], *arguments: Any) -> tuple[T, float]:
    begin = time.process_time()
    return task(*arguments), time.process_time() - begin


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("effectivity", "cost"))
    parser.add_argument("--dofs", type=int, help="default: 5000, and 50000 for the cost")
    parser.add_argument("--plot", help="where to draw the effectivities on lshape")
    options = parser.parse_args()
    if options.table == "cost":
        cost(options.dofs or 50_000)
    else:
        effectivity(options.dofs or 5000, options.plot)
