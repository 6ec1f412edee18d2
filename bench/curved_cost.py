"""What curved cells add to the time of a level: python -m bench.curved_cost"""

import tempfile
import time
from pathlib import Path

from solvers.table import EQUATIONS, METHODS

# isort: split
from mpi4py import MPI

import numpy as np

from meshes.read import read_tagged
from meshes.refine import refine
from meshes.straighten import straightened
from problems.equations.poisson import Diffusion

# The size of the first mesh's cells, and how often it is refined uniformly.
MESHES = (0.04, 0), (0.02, 0), (0.08, 2), (0.32, 4)


def seconds(mesh, refinements):
    """Of the processor, for P2 and its bound; the better of two runs."""
    problem = Diffusion(mesh=mesh, source=1.0, dirichlet=dict.fromkeys(mesh.boundary_tags, 0.0))
    times = []
    for _ in range(2):
        fine = mesh
        for _ in range(refinements):
            fine = refine(fine, np.arange(fine.num_owned))
        begin = time.process_time()
        approximation = METHODS["poisson_lagrange"].solve(problem, fine, 2)
        EQUATIONS["poisson"].estimators["equilibrated"].estimate(problem, approximation)
        times.append(time.process_time() - begin)
    return fine, min(times)


if __name__ == "__main__":
    print("| Cells | Curved | Seconds | Straightened |\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder:
        for size, refinements in MESHES:
            path = Path(folder, "disc.geo")
            shape = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};'
            path.write_text(f"{shape}\nMesh.MeshSizeMin = {size}; Mesh.MeshSizeMax = {size};\n")
            mesh = read_tagged(MPI.COMM_SELF, path, curved=True)
            (fine, curved), (_, straight) = (
                seconds(own, refinements) for own in (mesh, straightened(mesh))
            )
            counts = f"{fine.num_global:,} | {fine.is_curved.sum():,}"
            print(f"| {counts} | {curved:.2f} | {straight:.2f} |", flush=True)
