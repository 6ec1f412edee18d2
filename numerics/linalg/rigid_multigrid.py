"""Multigrid for displacements in 3D, whose coarse spaces must hold the rigid motions."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from meshes.tagged import TaggedMesh
from numerics.linalg.multigrid import from_p1
from numerics.linalg.solve import Iterative, destroying
from numerics.rigid import rigid_motions
from numerics.spaces import space, vector

AGGREGATION = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 500, "mg_levels_pc_type": "jacobi"}
# The number of unknowns from which it beats MUMPS.
ITERATIVE_FROM = 20_000
# κ/μ at ν = 0.45. Beyond it, multigrid slows down as the material locks.
_STIFFEST = 10.0
# A residual this small leaves the marking, which ties at 1e-6, as with a direct solver.
ACCURATE = 1e-11


def rigid_multigrid(
    mesh: TaggedMesh, V: fem.FunctionSpace, stiffness: float, rtol: float = ACCURATE
) -> Iterative | None:
    """CG, with P1 as the coarse space and smoothed aggregation below it; None where MUMPS wins.

    Args:
        mesh: The mesh.
        V: Continuous vector fields.
        stiffness: The greatest ratio κ/μ of the bulk and the shear modulus.
        rtol: The accuracy in the energy norm. A stiffer material pays if it is low.
    """
    if mesh.dim == 2 or stiffness * np.log(rtol) ** 2 > _STIFFEST * np.log(ACCURATE) ** 2:
        return None
    linear = space(mesh, vector("P", mesh, 1))
    options = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": rtol, "ksp_max_it": 400}
    if V.ufl_element().degree == 1:
        options |= AGGREGATION
    else:
        options |= {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "external"}
        options |= {"mg_levels_pc_type": "pbjacobi"}
        options |= {f"mg_coarse_{key}": value for key, value in AGGREGATION.items()}

    def prepare(ksp: PETSc.KSP) -> None:
        matrix = ksp.getOperators()[0]
        points = node_positions(mesh, linear)[: linear.dofmap.index_map.size_local]
        if V.ufl_element().degree == 1:
            set_rigid_modes(matrix, points)
            return
        with destroying(embedding := from_p1(mesh, V), coarse := matrix.ptap(embedding)):
            coarse.setBlockSize(mesh.dim)
            coarse.setOption(PETSc.Mat.Option.SPD, True)
            set_rigid_modes(coarse, points)
            ksp.getPC().setMGInterpolation(1, embedding)
            with destroying(on_coarse := ksp.getPC().getMGCoarseSolve()):
                on_coarse.setOperators(coarse)

    return Iterative(options, ITERATIVE_FROM, prepare)


def node_positions(mesh: TaggedMesh, V: fem.FunctionSpace) -> np.ndarray:
    """Where the nodes of a Lagrange space lie."""
    points, cells = V.tabulate_dof_coordinates(), np.flatnonzero(mesh.is_curved)
    points[V.dofmap.list[cells]] = mesh.positions(cells, V.element.interpolation_points)
    return points


def set_rigid_modes(
    matrix: PETSc.Mat, points: np.ndarray, count: int = 6, scales: np.ndarray | float = 1.0
) -> None:
    """Tell multigrid the first rigid motions, orthonormal and in the scaled unknowns."""
    comm = matrix.getComm().tompi4py()
    centred = points - comm.allreduce(points.sum(axis=0)) / comm.allreduce(len(points))
    modes = (rigid_motions(centred).reshape(-1, 6)[:, :count].T / scales).T
    gram = comm.allreduce(modes.T @ modes)
    modes = modes @ np.linalg.inv(np.linalg.cholesky(gram)).T  # (dof, mode)
    vectors = [matrix.createVecRight() for _ in range(count)]
    for own, mode in zip(vectors, modes.T, strict=True):
        own.array[:] = mode
    with destroying(*vectors, near := PETSc.NullSpace().create(vectors=vectors, comm=comm)):
        matrix.setNearNullSpace(near)
