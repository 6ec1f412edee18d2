"""Conjugate gradients with multigrid, for large definite diffusion problems.

The coarse spaces are P1 on this mesh and on those it was refined from. Algebraic multigrid goes on
from the last of them, so a mesh without ancestry needs no other treatment.
"""

import functools

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import interpolation_matrix
from petsc4py import PETSc

from meshes.parallel import largest
from meshes.tagged import TaggedMesh
from numerics.linalg.solve import Iterative, destroying
from numerics.spaces import element, space, vector

# In the energy norm, relative to the solution. Estimates then equal those of a direct solve to
# eight digits, and the cells' defects are usually rounding, which saves balancing them.
_KRYLOV = {"ksp_type": "cg", "ksp_norm_type": "natural", "ksp_rtol": 1e-13, "ksp_max_it": 200}
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_threshold": "0",
    "pc_gamg_esteig_ksp_max_it": 4,
    **_SMOOTHER,
}
# Meshes are skipped until the number of nodes has fallen by this factor.
_COARSENING = 2.5
# Algebraic multigrid takes over at this many nodes per rank: it can retreat to fewer ranks.
_COARSEST = 500


def multigrid(mesh: TaggedMesh, V: fem.FunctionSpace | None = None) -> Iterative:
    """CG with multigrid.

    Args:
        mesh: The mesh.
        V: The scalar space of the unknowns, if it contains P1. Otherwise all levels are algebraic.
    """
    is_p1 = V is not None and V.ufl_element() == element("P", mesh.cell, 1)
    per_level = _refinements_per_level(mesh)
    # In 2D a factorisation is hard to beat, but it is largely serial and its memory outgrows ours.
    above = 400_000 if mesh.comm.size == 1 else 60_000
    if mesh.dim == 3 or (is_p1 and len(per_level) > 1):
        above = 15_000
    if V is None or (is_p1 and not per_level):
        return Iterative(_KRYLOV | _ALGEBRAIC, above)
    p1_levels = len(per_level) + 1
    levels = p1_levels if is_p1 else p1_levels + 1
    options = {"pc_type": "mg", "pc_mg_levels": levels, "pc_mg_galerkin": "both"}
    options |= {f"mg_coarse_{key}": value for key, value in _ALGEBRAIC.items()}
    prepare = functools.partial(_set_prolongations, mesh, None if is_p1 else V, per_level)
    return Iterative(_KRYLOV | _SMOOTHER | options, above, prepare)


def _refinements_per_level(mesh: TaggedMesh) -> list[range]:
    """The refinements, as indices into the ancestry, that lead from level to level of multigrid."""
    sizes = mesh.comm.allreduce(np.array([len(origins) for origins in mesh.ancestry]))
    per_level, first = [], 0
    for last in range(len(sizes)):
        if sizes[first] <= _COARSEST * mesh.comm.size:
            break
        if last + 1 == len(sizes) or sizes[first] >= _COARSENING * sizes[last + 1]:
            per_level.append(range(first, last + 1))
            first = last + 1
    return per_level


def _set_prolongations(
    mesh: TaggedMesh, V: fem.FunctionSpace | None, per_level: list[range], ksp: PETSc.KSP
) -> None:
    matrices = [] if V is None else [from_p1(mesh, V)]
    matrices += [_prolongation(mesh, refinements) for refinements in per_level]
    with destroying(*matrices):
        for level, matrix in enumerate(reversed(matrices), start=1):
            ksp.getPC().setMGInterpolation(level, matrix)


def _prolongation(mesh: TaggedMesh, refinements: range) -> PETSc.Mat:
    product = _refinement(mesh, refinements[0])
    for index in refinements[1:]:
        with destroying(product, factor := _refinement(mesh, index)):
            product = product.matMult(factor)
    return product


def _refinement(mesh: TaggedMesh, index: int) -> PETSc.Mat:
    """The interpolation of P1 from one ancestor to the next finer one."""
    origins = mesh.ancestry[index]
    if index == 0:  # the finest level counts by dofs, not by nodes
        dofs = space(mesh, element("P", mesh.cell, 1)).dofmap.list
        nodes = np.empty(len(mesh.domain.geometry.x), np.int32)
        nodes[dofs] = mesh.domain.geometry.dofmaps[0]
        origins = origins.take(nodes[: len(origins)], axis=0)
    owned = len(mesh.ancestry[index + 1]) if index + 1 < len(mesh.ancestry) else None
    width = owned, int(largest(mesh.comm, origins)) + 1
    # An old node keeps its value. A new one takes half of each end of its edge.
    ends = np.column_stack([np.minimum(*origins.T), np.maximum(*origins.T)])  # (node, 2)
    is_new = ends[:, 0] < ends[:, 1]
    counts = np.where(is_new, 2, 1)
    offsets = np.append(0, np.cumsum(counts)).astype(PETSc.IntType)
    columns = ends[np.column_stack([np.ones_like(is_new), is_new])].astype(PETSc.IntType)
    csr = offsets, columns, np.repeat(1 / counts, counts)
    return PETSc.Mat().createAIJ(((len(origins), None), width), csr=csr, comm=mesh.comm)


def from_p1(mesh: TaggedMesh, V: fem.FunctionSpace) -> PETSc.Mat:
    """The embedding of P1 in a space of scalars or of vectors."""
    linear = space(mesh, vector("P", mesh, 1) if V.value_shape else element("P", mesh.cell, 1))
    with destroying(full := interpolation_matrix(linear, V)):
        full.assemble()
        sizes = full.getSizes()
        offsets, columns, values = full.getValuesCSR()
    # Stored zeros would widen the coarse matrix's stencil.
    kept = np.abs(values) > 1e-12
    kept_before = np.append(0, np.cumsum(kept)).astype(offsets.dtype)
    csr = kept_before[offsets], columns[kept], values[kept]
    return PETSc.Mat().createAIJ(sizes, V.dofmap.index_map_bs, csr=csr, comm=mesh.comm)
