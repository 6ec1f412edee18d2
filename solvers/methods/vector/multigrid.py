"""An iterative solver for large 3D flows, where the factors of MUMPS outgrow time and memory."""

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from estimators.approximations.stokes import StokesData
from numerics.linalg.rigid_multigrid import AGGREGATION, node_positions, set_rigid_modes
from numerics.linalg.scaled import Preset
from numerics.linalg.solve import destroying
from numerics.spaces import num_dofs, space

# The number of unknowns from which this solver beats MUMPS.
TAYLOR_HOOD_FROM = 75_000

# A residual this small leaves the marking, which ties at 1e-6, as with a direct solver.
_KRYLOV = {"ksp_rtol": 1e-11, "ksp_max_it": 400}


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
    points = node_positions(mesh, V)[owned]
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
        set_rigid_modes(viscous, points, count, scales[velocities])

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
    velocity = {f"fieldsplit_u_{key}": value for key, value in AGGREGATION.items()}
    return Preset(options | velocity | _KRYLOV, prepare)
