"""Iterative solvers for large 3D problems, where the factors of MUMPS outgrow time and memory."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from estimators.approximations.elasticity import ElasticityData
from estimators.approximations.stokes import StokesData
from meshes.parallel import anywhere, total
from meshes.tagged import TaggedMesh
from numerics.linalg.scaled import Preset
from numerics.linalg.solve import destroying
from numerics.spaces import num_dofs, space
from problems.supports import rigid_motions

# The numbers of unknowns from which these solvers beat MUMPS, for P1 and P2.
LAGRANGE_FROM = 40_000
TAYLOR_HOOD_FROM = 75_000
# κ/μ at ν = 0.45. Beyond it, multigrid slows down as the material locks.
_STIFFEST = 10.0

# A residual this small leaves the marking, which ties at 1e-6, as with a direct solver.
_KRYLOV = {"ksp_rtol": 1e-11, "ksp_max_it": 400}
_GAMG = {"pc_type": "gamg", "pc_gamg_coarse_eq_limit": 500, "mg_levels_pc_type": "jacobi"}


def for_lagrange(data: ElasticityData, V: fem.FunctionSpace) -> Preset | None:
    """CG with smoothed aggregation that knows the rigid motions; None where MUMPS wins."""
    mesh = data.mesh
    if mesh.dim == 2 or data.degree > 2 or num_dofs(V) < LAGRANGE_FROM:
        return None
    if anywhere(mesh.comm, data.bulk_cells > _STIFFEST * data.mu_cells):
        return None
    points = _nodes(mesh, V)[: V.dofmap.index_map.size_local]

    def prepare(ksp: PETSc.KSP, scales: np.ndarray) -> None:
        _set_modes(mesh, ksp.getOperators()[0], points, scales, 6)

    return Preset({"ksp_type": "cg", **_KRYLOV, **_GAMG}, prepare)


def for_taylor_hood(data: StokesData, W: fem.FunctionSpace) -> Preset | None:
    """GMRES with the preconditioner [[A, Bᵀ], [0, −I]] and multigrid for A; None where MUMPS wins.

    The scaling has made the Schur complement spectrally equivalent to −I.
    """
    mesh = data.mesh
    if mesh.dim == 2 or data.degree > 2 or num_dofs(W) < TAYLOR_HOOD_FROM:
        return None
    V = space(mesh, W.sub(0).ufl_element())
    index_map = W.dofmap.index_map
    # The dofs of W that hold the velocity at each node of V: (node, component)
    by_node = np.empty((V.dofmap.list.max(initial=-1) + 1, 3), PETSc.IntType)
    by_node[V.dofmap.list] = W.sub(0).dofmap.list.reshape(*V.dofmap.list.shape, 3)
    owned = by_node[:, 0] < index_map.size_local
    velocities = by_node[owned].ravel()
    points = _nodes(mesh, V)[owned]
    pressures = np.setdiff1d(np.arange(index_map.size_local, dtype=PETSc.IntType), velocities)

    def prepare(ksp: PETSc.KSP, scales: np.ndarray) -> None:
        pc, first = ksp.getPC(), index_map.local_range[0]
        u, p = (PETSc.IS().createGeneral(first + d, mesh.comm) for d in (velocities, pressures))
        schur = PETSc.Mat().createConstantDiagonal(((len(pressures), None),) * 2, -1, mesh.comm)
        with destroying(u, p, schur):
            u.setBlockSize(3)
            pc.setFieldSplitIS(("u", u), ("p", p))
            pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, schur)
        ksp.setUp()
        viscous = pc.getFieldSplitSubKSP()[0].getOperators()[1]
        # ∇u vanishes for the translations, ε(u) for the rotations too.
        count = 3 if data.problem.form == "gradient" else 6
        _set_modes(mesh, viscous, points, scales[velocities], count)

    options = {
        "ksp_type": "fgmres",
        "ksp_gmres_restart": 100,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_schur_fact_type": "upper",
        "fieldsplit_u_ksp_type": "preonly",
        "fieldsplit_p_ksp_type": "preonly",
        "fieldsplit_p_pc_type": "jacobi",
    }
    velocity = {f"fieldsplit_u_{key}": value for key, value in _GAMG.items()}
    return Preset(options | velocity | _KRYLOV, prepare)


def _nodes(mesh: TaggedMesh, V: fem.FunctionSpace) -> np.ndarray:
    """Where the nodes of a Lagrange space lie."""
    points, cells = V.tabulate_dof_coordinates(), np.flatnonzero(mesh.is_curved)
    points[V.dofmap.list[cells]] = mesh.positions(cells, V.element.interpolation_points)
    return points


def _set_modes(
    mesh: TaggedMesh, matrix: PETSc.Mat, points: np.ndarray, scales: np.ndarray, count: int
) -> None:
    """Tell multigrid the first rigid motions, orthonormal and in the scaled unknowns."""
    size = total(mesh.comm, np.array(len(points)))
    centred = points - mesh.comm.allreduce(points.sum(axis=0)) / size
    modes = rigid_motions(centred).reshape(-1, 6)[:, :count] / scales[:, None]
    gram = mesh.comm.allreduce(modes.T @ modes)
    modes = modes @ np.linalg.inv(np.linalg.cholesky(gram)).T  # (dof, mode)
    vectors = [matrix.createVecRight() for _ in range(count)]
    for vector, mode in zip(vectors, modes.T, strict=True):
        vector.array[:] = mode
    with destroying(*vectors, near := PETSc.NullSpace().create(vectors=vectors, comm=mesh.comm)):
        matrix.setNearNullSpace(near)
