"""The PETSc options of MUMPS, and what its pivots tell about a matrix."""

from typing import Any

from petsc4py import PETSc


def mumps_options(
    *,
    symmetric: bool,
    dim: int | None = None,
    margin: int = 50,
    null_pivot: float | None = None,
    inertia: bool = False,
) -> dict[str, Any]:
    """The options of a direct solve.

    Args:
        symmetric: Factorise as LDLᵀ, which takes half the time and the memory of LU.
        dim: The dimension of the mesh, if it should choose the ordering.
        margin: By how many per cent pivoting may outgrow the estimated workspace.
        null_pivot: Prepare for `null_pivots`: pivots below this size count as zero.
        inertia: Prepare for `negative_pivots`.
    """
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": margin,
    }
    if dim == 2:
        # Minimum degree: on plane meshes, nested dissection costs more than it saves.
        options["mat_mumps_icntl_7"] = "0"
    if null_pivot is not None:
        options |= {"mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": -null_pivot}
    if inertia:
        # ScaLAPACK, which MUMPS would use for its last block, does not count negative pivots.
        options["mat_mumps_icntl_13"] = 1
    return options


def null_pivots(ksp: PETSc.KSP) -> int:
    """Factorise, and count the null pivots; 0 if PETSC_OPTIONS chose another package."""
    ksp.setUp()
    pc = ksp.getPC()
    return pc.getFactorMatrix().getMumpsInfog(28) if pc.getFactorSolverType() == "mumps" else 0


def negative_pivots(ksp: PETSc.KSP) -> int | None:
    """Factorise, and count the negative eigenvalues; None if the factorisation fails."""
    ksp.setUp()
    pc = ksp.getPC()
    factor = pc.getFactorMatrix()
    count = None if pc.getFailedReason() else factor.getMumpsInfog(12)
    factor.destroy()
    pc.destroy()
    return count
