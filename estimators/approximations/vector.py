"""What Stokes and Lamé share: both balance a stress, −div σ = f, and have a vector field u."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import basix
import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.estimate import Approximation
from meshes.parallel import total
from numerics import measures
from numerics.forms import Expr, integrate
from numerics.projection import project
from numerics.quadrature import data_degree
from numerics.spaces import boundary_dofs, cellwise, element, from_rows, rows, space, tabulated
from problems.conditions import Condition
from problems.equations.lame import Elasticity
from problems.equations.stokes import Stokes
from problems.fields import Field, is_constant, on_mesh, sample

# A coefficient's polynomial stays within this fraction of its mean on the cell.
VARIATION = 0.5


@dataclass(frozen=True)
class VectorData[P: (Stokes, Elasticity)](ProblemData[P], abc.ABC):
    """The moduli as polynomials, and integrals with the boundary data. All is collective."""

    @property
    @abc.abstractmethod
    def moduli(self) -> tuple[Field, ...]:
        """The coefficients as given; the first is μ."""

    @abc.abstractmethod
    def shear_stress(self, u: Expr) -> Expr:
        """τ(u) in σ = τ(u) − pI."""

    @property
    def shear_bound(self) -> int:
        """The c in |τ(u)|² ≤ c μ τ(u) : ∇u."""
        return 2

    @property
    def is_piecewise_constant(self) -> bool:
        return all(map(is_constant, self.moduli))

    @cached_property
    def mu(self) -> fem.Function:
        return self.coefficient(self.moduli[0])

    @cached_property
    def mu_cells(self) -> np.ndarray:
        """A typical μ on each cell."""
        return sample(self.moduli[0], self.mesh).mean(axis=1)

    def quadrature_degree(self, degree: int) -> int:
        """The degree of a rule for polynomials of this degree times coefficients."""
        return degree if self.is_piecewise_constant else degree + self.degree

    def on_boundary(
        self, conditions: Sequence[Condition], integrand: Callable[[Condition], Expr]
    ) -> ufl.Form:
        """The sum of an integral with boundary data over the facets of each condition."""
        degree = data_degree(self.degree)
        pieces = (integrand(c) * measures.data_ds(self.mesh, c.tags, degree) for c in conditions)
        return sum(pieces, ufl.Form([]))

    def work(self, conditions: Sequence[Condition], v: Expr) -> ufl.Form:
        """The integral of datum · v, over the facets and components that have a datum."""
        given = [condition for condition in conditions if not condition.is_zero]
        return self.on_boundary(given, lambda c: ufl.dot(part(c.value, c), part(v, c)))

    def load(self, v: Expr) -> ufl.Form:
        """(f, v) + (g, v)_Γ_N."""
        return ufl.dot(self.source.function, v) * measures.dx(self.mesh) + self.work(
            self.neumann, v
        )

    def per_enclosed_volume(self, functional: Callable[[Expr], ufl.Form]) -> fem.Function:
        """On each enclosed part, a functional of its indicator function, divided by its volume."""
        mesh, values = self.mesh, np.zeros(len(self.mesh.regions))
        for component in self.problem.enclosed:
            inside = mesh.components == component
            volume = total(mesh.comm, np.where(inside, mesh.volumes, 0)[: mesh.num_owned])
            values[inside] = integrate(functional(cellwise(mesh, inside))) / volume
        return cellwise(mesh, values)

    def rounding_level(self, u: fem.Function, stress_norm: float) -> float:
        """Noise in a stress, and in a u that is large although it hardly strains."""
        mesh, dofmap = self.mesh, u.function_space.dofmap
        degree = u.ufl_element().embedded_superdegree
        stiffness = self.mu_cells * (degree**2 / mesh.geometry.diameters) ** 2
        sizes = np.abs(u.x.array.reshape(-1, dofmap.bs)[dofmap.list]).max(axis=(1, 2))
        noise = sizes**2 * stiffness * mesh.geometry.volumes
        return 1e-11 * stress_norm + 1e-13 * total(mesh.comm, noise[: mesh.num_owned]) ** 0.5

    def coefficient(self, field: Field) -> fem.Function:
        """A positive field as a positive polynomial on each cell.

        A formula could not tell the two sides of a facet apart. On a cell that does not resolve
        it, the projection is damped towards its mean.
        """
        if self.is_piecewise_constant:
            return cellwise(self.mesh, sample(field, self.mesh)[:, 0])
        function = project(self.mesh, on_mesh(field, self.mesh), self.degree).function
        points = basix.create_lattice(self.mesh.cell, 8, basix.LatticeType.equispaced, True)
        modes = tabulated(function.ufl_element(), 0, points)[0]
        constant, varying = np.hsplit(rows(function), [1])  # (cell, 1) and (cell, other modes)
        allowed = VARIATION * modes[0, 0] * constant
        deviation = np.abs(varying @ modes[:, 1:].T).max(axis=1, keepdims=True)
        damping = allowed / np.maximum(deviation, allowed)
        coefficients = np.hstack([constant, damping * varying])
        return from_rows(self.mesh, function.ufl_element(), coefficients)


def part(vector: Expr, condition: Condition) -> Expr:
    """The components of a vector that a condition prescribes."""
    return ufl.as_vector([vector[i] for i in condition.components])


@dataclass(frozen=True, kw_only=True)
class VectorApproximation(Approximation):
    """A velocity or displacement, from which subclasses get a stress.

    Attributes:
        data: The data that the method used.
        u: u_h as a polynomial of `degree` on each cell.
        is_conforming: Whether u_h is continuous.
    """

    data: VectorData
    u: fem.Function
    is_conforming: bool

    def force(self, tags: Sequence[int], component: int) -> float:
        """A component of ∫ σn over some boundaries, from the balance of forces. Collective.

        Where u is held, ∫ σn·ψ = (σ, ∇ψ) − (f, ψ) − the same on the rest of the boundary, for a ψ
        that is 1 there. That converges faster than σ_h n, and balances the loads.
        """
        mesh, data, sigma = self.mesh, self.data, self.stress().value
        held = {tag for c in data.dirichlet if component in c.components for tag in c.tags}
        V = space(mesh, element("P", mesh.cell, 1, shape=(mesh.dim,)))
        psi, (dofs, _) = fem.Function(V), boundary_dofs(mesh, V, held.intersection(tags))
        psi.x.array[dofs * mesh.dim + component] = 1
        degree = 2 * self.degree + 2
        work = ufl.inner(sigma, ufl.grad(psi))
        traction = ufl.dot(sigma * measures.normal(mesh), psi)
        beside = traction * measures.ds(mesh, held.difference(tags), degree)
        reaction = integrate(work * measures.dx(mesh, degree) - beside)
        reaction -= integrate(data.load(psi))
        loaded = [replace(c, tags=tuple(set(c.tags).intersection(tags))) for c in data.neumann]
        return reaction + integrate(data.work(loaded, on_mesh(np.eye(mesh.dim)[component], mesh)))

    def rounding_level(self) -> float:
        """See `VectorData.rounding_level`."""
        return self.data.rounding_level(self.u, self._stress_norm())
