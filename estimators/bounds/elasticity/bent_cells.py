"""The curved cells that the proof does not reach."""

import numpy as np

from estimators.approximations.elasticity import ElasticityData
from meshes.bending import bending, with_mild_cells
from meshes.parallel import first_point
from meshes.points import place
from meshes.tagged import TaggedMesh
from problems.equations.lame import Elasticity


def first_mesh(problem: Elasticity) -> TaggedMesh:
    """The problem's, refined where the proof would not reach its curved cells. Collective."""
    return with_mild_cells(problem.mesh)


def too_bent(data: ElasticityData) -> str | None:
    """Why there is no guarantee, if the proof does not reach some curved cell. Collective."""
    mesh = data.mesh
    if mesh.curving is None:
        return None
    cells = np.flatnonzero(~bending(mesh).is_mild)
    centres = mesh.positions(cells, np.full((1, mesh.dim), 1 / (mesh.dim + 1)))[:, 0]
    if (point := first_point(mesh.comm, centres)) is None:
        return None
    return f"the cell at {place(point)} is bent too much for the proof, until it is refined"
