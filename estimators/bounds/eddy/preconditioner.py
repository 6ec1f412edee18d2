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

from estimators.approximations.eddy import Energy
from estimators.bounds.eddy.sampling import Sampling
from estimators.reconstruct.reference_face import nedelec
from meshes.tagged import TaggedMesh
from numerics.forms import compile_form
from numerics.linalg.solve import configured, destroying
from numerics.spaces import boundary_dofs, element, space

# Maps the owned entries of a vector to those of another.
type Operator = Callable[[np.ndarray], np.ndarray]

_CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


@contextlib.contextmanager
def two_levels(
    mesh: TaggedMesh, V: fem.FunctionSpace, energy: Energy, tags: tuple[int, ...], fine: Sampling
) -> Iterator[tuple[Operator, Operator]]:
    """The coarse solve and the smoother, for fields with no trace on the tags."""
    coarse = space(mesh, nedelec(1))
    potentials = space(mesh, element("P", mesh.cell, V.ufl_element().degree))
    with contextlib.ExitStack() as stack:

        def kept(matrix: PETSc.Mat) -> PETSc.Mat:
            stack.enter_context(destroying(matrix))
            matrix.assemble()
            return matrix

        def is_free(W: fem.FunctionSpace) -> np.ndarray:
            owned = np.arange(W.dofmap.index_map.size_local)
            return ~np.isin(owned, boundary_dofs(mesh, W, tags)[0])

        def assembled(W: fem.FunctionSpace, product: Callable) -> PETSc.Mat:
            bc = fem.dirichletbc(fem.Function(W), boundary_dofs(mesh, W, tags)[0])
            form = compile_form(product(ufl.TrialFunction(W), ufl.TestFunction(W)) * energy.dx)
            return kept(fem_petsc.assemble_matrix(form, bcs=[bc]))

        def operator(action: Callable, matrix: PETSc.Mat, transposed: bool = False) -> Operator:
            x, y = matrix.createVecs()[:: -1 if transposed else 1]
            stack.enter_context(destroying(x, y))

            def apply(values: np.ndarray) -> np.ndarray:
                x.array[:] = values
                action(x, y)
                return y.array.copy()

            return apply

        def through(embedding: PETSc.Mat, inner_free: np.ndarray, solve: Operator) -> Operator:
            up = operator(embedding.mult, embedding)
            down = operator(embedding.multTranspose, embedding, transposed=True)
            return lambda residual: free * up(solve(inner_free * down(free * residual)))

        free, lowest = is_free(V), assembled(coarse, energy.product)
        lowest.setOption(PETSc.Mat.Option.SPD, True)
        factors = stack.enter_context(configured(lowest, {**_CHOLESKY, "mat_mumps_icntl_14": 50}))
        embedding = kept(fem_petsc.interpolation_matrix(coarse, V))

        laplace = assembled(
            potentials, lambda p, q: energy.beta * ufl.dot(ufl.grad(p), ufl.grad(q))
        )
        diagonal = laplace.getDiagonal()
        stack.enter_context(destroying(diagonal))
        gradient = kept(fem_petsc.discrete_gradient(potentials, V))
        on_gradients = through(gradient, is_free(potentials), lambda r: r / diagonal.array)
        jacobi = fine.block_inverse()
        yield (
            through(embedding, is_free(coarse), operator(factors.solve, lowest)),
            lambda residual: jacobi @ (free * residual) + on_gradients(residual),
        )
