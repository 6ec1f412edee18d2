"""Table 1 of Ern and Vohralík (2015): IIPG with penalty 20 on four nested unstructured meshes.

[mpirun -n N] python examples/ern_vohralik_table.py [DEGREE ...]
"""

import argparse
import itertools
import math

import solvers  # noqa: F401  (starts MPI before DOLFINx loads)

# isort: split
from mpi4py import MPI

from estimators.bounds.diffusion.upper import equilibrated
from estimators.indicators.residual.consistency import jump
from problems.benchmarks.unstructured import sine_unstructured
from problems.equations.poisson import Diffusion
from solvers.adapt import Level, adapt
from solvers.marking import marker
from solvers.methods.diffusion.discontinuous import poisson_iipg

NORMS = ("error", "jumps", "all jumps", "DG error", "flux", "potential", "osc", "η", "η_DG")
EFFECTIVITIES = ("I_eff", "I_eff,DG")


def table(degree: int, meshes: int = 4) -> list[dict[str, float]]:
    """The paper's columns for one degree, a row per mesh."""
    problem = sine_unstructured(MPI.COMM_WORLD)
    levels = adapt(
        problem,
        lambda problem, mesh, start: poisson_iipg(problem, mesh, degree, penalty=20),
        equilibrated,
        marker("uniform", 1),
    )
    return [_row(problem, level) for level in itertools.islice(levels, meshes)]


def _row(problem: Diffusion, level: Level) -> dict[str, float]:
    error, eta = level.approximation.true_error(), level.estimate.value
    parts = level.estimate.parts
    # u has no jumps, so ‖u − u_h‖_J = ‖u_h‖_J enters both the DG error and its estimate; see (4.7).
    dg_error, dg_eta = math.hypot(error, parts["jumps"]), math.hypot(eta, parts["jumps"])
    return {
        "error": error,
        "jumps": parts["jumps"],  # of the means on the edges, as the paper defines ‖·‖_J
        "all jumps": jump(problem, level.approximation).value,  # without taking means
        "DG error": dg_error,
        "flux": parts["equilibrium"],
        "potential": parts["consistency"],
        "osc": parts["oscillation"],
        "η": eta,
        "η_DG": dg_eta,
        "I_eff": eta / error,
        "I_eff,DG": dg_eta / dg_error,
    }


def lines(degree: int, rows: list[dict[str, float]]) -> list[str]:
    """The rows as text, each refined one followed by its orders in h."""
    text = []
    for level, row in enumerate(rows):
        norms = "".join(f"{row[name]:10.2e}" for name in NORMS)
        effectivities = "".join(f"{row[name]:10.3f}" for name in EFFECTIVITIES)
        text.append(f"{degree:<3}h0/{2**level:<2}{norms}{effectivities}")
        if level > 0:
            orders = (f"({math.log2(rows[level - 1][name] / row[name]):.2f})" for name in NORMS)
            text.append(" " * 8 + "".join(order.rjust(10) for order in orders))
    return text


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("degrees", nargs="*", type=int, choices=range(1, 7), help="default: 1 to 5")
    degrees = parser.parse_args().degrees or range(1, 6)

    def show(*text: str) -> None:
        if MPI.COMM_WORLD.rank == 0:
            print(*text, sep="\n", flush=True)

    show("p  h    " + "".join(name.rjust(10) for name in NORMS + EFFECTIVITIES))
    for degree in degrees:
        show(*lines(degree, table(degree)))


if __name__ == "__main__":
    main()
