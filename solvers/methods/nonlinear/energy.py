"""The energy of a minimisation problem on P1, with its derivatives from UFL."""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from ufl.algorithms.analysis import has_type

from estimators.approximations.data import ProblemData
from estimators.reconstruct.boundary_values import nodal_values
from meshes.errors import InputError
from meshes.parallel import anywhere, total
from numerics import measures
from numerics.forms import compile_form, integrate
from numerics.quadrature import data_degree
from numerics.spaces import element, space
from problems.minimisation import TINY, Minimisation, length


class Energy:
    """J at the current iterate `u`. Arrays hold the owned dofs. Every method is collective.

    Attributes:
        u: The iterate. It starts with the Dirichlet values, and zero elsewhere.
        fixed: The mask of the Dirichlet dofs.
        smoothing: The slope below which W may be rounded off.
        damping: The multiple of −Δ that the tangent adds. It leaves the solution alone.
    """

    def __init__(self, data: ProblemData[Minimisation], degree: int) -> None:
        problem, mesh = data.problem, data.mesh
        if degree != 1 or not mesh.is_simplex:
            raise InputError(
                f"{problem.equation}_lagrange offers P1 only: "
                "use --degree 1, on triangles or tetrahedra."
            )
        V = space(mesh, element("P", mesh.cell, 1, shape=problem.shape or None))
        self.data, self.comm = data, mesh.comm
        self.volume = total(mesh.comm, mesh.volumes[: mesh.num_owned])
        self._owned = slice(V.dofmap.index_map.size_local * V.dofmap.bs)
        self.u, fixed = nodal_values(mesh, V, data.dirichlet)
        self.fixed = fixed[self._owned]
        self.smoothing = fem.Constant(mesh.domain, TINY)
        self.damping = fem.Constant(mesh.domain, 0.0)

        u, v, w = self.u, ufl.TestFunction(V), ufl.TrialFunction(V)
        W = problem.stored_energy(mesh, ufl.grad(u), self.smoothing)
        Z = problem.load_energy(u, data.source.function)
        # ∇u is constant on each cell, so one point is exact unless a coefficient varies.
        dx = measures.dx(mesh, 4 if has_type(W, ufl.SpatialCoordinate) else 0)
        self._inside = W * dx + Z * measures.dx(mesh, 2)
        gradient = ufl.derivative(self._inside, u, v)
        damped = self.damping * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx
        self._gradient = compile_form(gradient)
        self._tangent = compile_form(ufl.derivative(gradient, u, w) + damped)
        self._variation = compile_form(length(ufl.grad(u)) * dx)
        self._traction = self._assemble_traction(v)

    @property
    def values(self) -> np.ndarray:
        """A copy of the iterate's coefficients."""
        return self.u.x.array[self._owned].copy()

    def move_to(self, values: np.ndarray) -> None:
        """Set the iterate."""
        self.u.x.array[self._owned] = values
        self.u.x.scatter_forward()

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self.comm, a * b)

    def value(self) -> float:
        """J(u), with the projected load."""
        return integrate(self._inside) - self.dot(self._traction, self.values)

    def gradient(self) -> np.ndarray:
        """DJ(u). At the Dirichlet dofs it holds the reactions."""
        return self.assemble(self._gradient) - self._traction

    def tangent(self) -> PETSc.Mat:
        """D²J(u) plus the damping, without boundary conditions. The caller frees it."""
        matrix = fem_petsc.assemble_matrix(self._tangent)
        matrix.assemble()
        return matrix

    def mean_slope(self) -> float:
        """The mean of |∇u| over the domain."""
        return self.comm.allreduce(fem.assemble_scalar(self._variation)) / self.volume

    def at_nodes(self, corners: np.ndarray) -> np.ndarray:
        """The coefficients of a continuous field that is given at the vertices of each cell."""
        dofmap = self.u.function_space.dofmap
        values = np.zeros_like(self.u.x.array).reshape(-1, dofmap.bs)
        values[dofmap.list] = corners
        return values.ravel()[self._owned]

    def assemble(self, form: fem.Form) -> np.ndarray:
        """The vector of a linear form on u's space."""
        vector = fem.assemble_vector(form)
        vector.scatter_reverse(la.InsertMode.add)
        return vector.array[self._owned].copy()

    def _assemble_traction(self, v: ufl.Argument) -> np.ndarray:
        traction = np.zeros(len(self.fixed))
        for g in self.data.neumann:
            if not g.is_zero:
                ds = measures.data_ds(self.data.mesh, g.tags, data_degree(1))
                traction += self.assemble(compile_form(ufl.inner(g.value, v) * ds))
        if anywhere(self.comm, ~np.isfinite(traction)):
            raise InputError("'neumann' must be finite, but it is not.")
        return traction
