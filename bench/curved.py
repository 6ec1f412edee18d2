"""Rates and effectivities on curved domains: python -m bench.curved [2|3]"""

import sys
import tempfile
import warnings
from pathlib import Path

import hypercircle

# isort: split
import numpy as np

FEWEST = 1_000
SHAPES = {
    2: "Disk(1) = {0, 0, 0, 1.3, 1}; Disk(2) = {0.3, 0.1, 0, 0.4};"
    "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};"
    "Physical Surface(1) = {3}; Physical Curve(1) = {1}; Physical Curve(2) = {2};",
    3: "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1, Pi/2}; Sphere(2) = {0, 0, 0, 0.5};"
    "BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};"
    "Physical Volume(1) = {3}; Physical Surface(1) = {1}; MeshSize{PointsOf{Volume{3};}} = 0.5;",
}
SOLUTIONS = {2: "sin(2*x + 1) * exp(y)", 3: "sin(2*x + 1) * exp(y) * cos(z + 0.3)"}
# Unknowns, by dimension and degree.
MOST = {2: (15_000, 15_000, 15_000), 3: (5_000, 15_000, 30_000)}
METHODS = {
    2: ("lagrange", "cr", "rt", "bdm", "rt_hybrid", "sipg", "iipg", "nipg", "ldg"),
    3: ("lagrange", "rt", "bdm", "sipg"),
}


def row(geometry, dim, method, degree):
    """Side 1 is curved and has Dirichlet data. The others have Neumann data."""
    problem = {
        "equation": "poisson",
        "mesh": str(geometry),
        "coefficients": {"source": "exact"},
        "boundary": {"1": {"dirichlet": "exact"}, "default": {"neumann": "exact"}},
        "exact": {"u": SOLUTIONS[dim]},
    }
    levels = hypercircle.solve(
        problem,
        method=f"poisson_{method}",
        degree=degree,
        estimator="equilibrated",
        lower_bound=True,
        rtol=1e-12,
        max_dofs=MOST[dim][degree - 1],
    ).levels
    assert all(level["guaranteed"] for level in levels)
    keys = "dofs", "error", "estimate", "lower_bound"
    dofs, error, upper, lower = np.array(
        [[level[key] for key in keys] for level in levels if level["dofs"] > FEWEST]
    ).T
    rate = -np.polyfit(np.log(dofs), np.log(error), 1)[0]
    ranges = " | ".join(f"{r.min():.2f}–{r.max():.2f}" for r in (upper / error, lower / error))
    return f"| {dim}D | `{method}` | {degree} | {ranges} | {dim * rate:.2f} |"


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "--rtol .* was not reached")
    print("| Domain | Method | Degree | upper/error | lower/error | Order |\n" + "|---" * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for dim in map(int, sys.argv[1:] or SHAPES):
            geometry = Path(folder, f"part{dim}.geo")
            geometry.write_text(f'SetFactory("OpenCASCADE");\n{SHAPES[dim]}\n')
            for method in METHODS[dim]:
                for degree in (1, 2, 3):
                    print(row(geometry, dim, method, degree), flush=True)
