"""A two-level preconditioner for (α curl v, curl w) + (β v, w) in a Nédélec space.

It adds an exact solve at the lowest degree, block Jacobi, and Jacobi for the gradients
(Hiptmair's smoother). No part depends on how the mesh is numbered or distributed.
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from estimators.approximations.eddy_energy import Energy
from estimators.bounds.eddy.sampling import Sampling
from estimators.reconstruct.reference_face import nedelec
from meshes.tagged import TaggedMesh
from numerics.forms import Expr, compile_form
from numerics.linalg.mumps import mumps_options
from numerics.linalg.operators import Operator, on_arrays
from numerics.linalg.solve import configured, destroying
from numerics.spaces import boundary_dofs, element, space


@contextlib.contextmanager
def two_levels(
    mesh: TaggedMesh, V: fem.FunctionSpace, energy: Energy, tags: tuple[int, ...], fine: Sampling
) -> Iterator[tuple[Operator, Operator]]:
    """The coarse solve and the smoother, for fields with no trace on the tags."""
    coarse = space(mesh, nedelec(1))
    potentials = space(mesh, element("P", mesh.cell, V.ufl_element().degree))
    free = _is_free(mesh, V, tags)

    def gradient_product(p: Expr, q: Expr) -> Expr:
        return energy.of_values(ufl.grad(p), ufl.grad(q))

    with contextlib.ExitStack() as stack:

        def kept(matrix: PETSc.Mat) -> PETSc.Mat:
            stack.enter_context(destroying(matrix))
            matrix.assemble()
            return matrix

        def assembled(W: fem.FunctionSpace, product: Callable[[Expr, Expr], Expr]) -> PETSc.Mat:
            bc = fem.dirichletbc(fem.Function(W), boundary_dofs(mesh, W, tags)[0])
            form = compile_form(product(ufl.TrialFunction(W), ufl.TestFunction(W)) * energy.dx)
            return kept(fem_petsc.assemble_matrix(form, bcs=[bc]))

        def correction(W: fem.FunctionSpace, P: PETSc.Mat, solve: Operator) -> Operator:
            """P solve Pᵀ on the free dofs, for a map P from W into V."""
            prolong = stack.enter_context(on_arrays(P.mult, P))
            restrict = stack.enter_context(on_arrays(P.multTranspose, P, transposed=True))
            free_in_W = _is_free(mesh, W, tags)

            def apply(residual: np.ndarray) -> np.ndarray:
                restricted = np.where(free_in_W, restrict(np.where(free, residual, 0)), 0)
                return np.where(free, prolong(solve(restricted)), 0)

            return apply

        lowest = assembled(coarse, energy.product)
        lowest.setOption(PETSc.Mat.Option.SPD, True)
        factors = stack.enter_context(configured(lowest, mumps_options(symmetric=True)))
        exact = stack.enter_context(on_arrays(factors.solve, lowest))
        on_coarse = correction(coarse, kept(fem_petsc.interpolation_matrix(coarse, V)), exact)

        diagonal = assembled(potentials, gradient_product).getDiagonal()
        stack.enter_context(destroying(diagonal))
        gradient = kept(fem_petsc.discrete_gradient(potentials, V))
        on_gradients = correction(potentials, gradient, lambda r: r / diagonal.array)
        jacobi = fine.block_inverse()

        def smooth(residual: np.ndarray) -> np.ndarray:
            return jacobi @ np.where(free, residual, 0) + on_gradients(residual)

        yield on_coarse, smooth


def _is_free(mesh: TaggedMesh, V: fem.FunctionSpace, tags: tuple[int, ...]) -> np.ndarray:
    """The mask of the owned dofs that do not lie on the tagged facets. Collective."""
    owned = np.arange(V.dofmap.index_map.size_local)
    return ~np.isin(owned, boundary_dofs(mesh, V, tags)[0])
