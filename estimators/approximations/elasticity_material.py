"""Norms of stresses, bounded for any material and on curved cells. All is collective."""

import copy
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from estimators.approximations.data import ProblemData
from estimators.cell_integrals import cell_test, per_cell
from estimators.reconstruct.stress.equilibration import EquilibratedStress
from estimators.reconstruct.stress.moduli import Moduli
from estimators.reconstruct.stress.polynomials import as_components, as_matrix
from meshes.bending import bending
from numerics import measures, pullback
from numerics.branches import branch
from numerics.enclosures.definite import Definite
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import Term, moments
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.forms import Expr
from numerics.quadrature import data_degree
from problems.equations.lame import Elasticity, hooke, strain
from problems.fields import is_constant, on_mesh, refuse_where, sample


class PolynomialStress(NamedTuple):
    """A stress σ, for which det F · σ is nearly a polynomial on each straight cell.

    Attributes:
        numerator: That polynomial, for forms that are pulled back.
        degree: Its degree on the cells that are straight.
        curved_degree: And on the others.
        rest: A bound of ‖C^−½ ·‖_T of what it leaves of σ, on each owned cell.
    """

    numerator: Expr
    degree: int
    curved_degree: int
    rest: np.ndarray

    def combined(
        self, factor: float, other: "PolynomialStress", other_factor: float
    ) -> "PolynomialStress":
        """factor · σ + other_factor · the other."""
        domain = ufl.domain.extract_unique_domain(self.numerator)
        a, b = (fem.Constant(domain, float(number)) for number in (factor, other_factor))
        return PolynomialStress(
            a * self.numerator + b * other.numerator,
            max(self.degree, other.degree),
            max(self.curved_degree, other.curved_degree),
            abs(factor) * self.rest + abs(other_factor) * other.rest,
        )


class Material:
    """C on one mesh.

    Attributes:
        lam: λ as it was given.
        mu: μ likewise.
        has_numbers: Whether they are constant on each region.
        least: Moduli that are at most the true ones on each owned cell.
        greatest: Those that are at least as large.
    """

    def __init__(self, data: ProblemData[Elasticity]) -> None:
        self._data, self._mesh, problem = data, data.mesh.physical, data.problem
        mesh, owned = self._mesh, slice(self._mesh.num_owned)
        self.lam, self.mu = on_mesh(problem.lam, mesh), on_mesh(problem.mu, mesh)
        self.has_numbers = is_constant(problem.lam) and is_constant(problem.mu)
        if self.has_numbers:
            lam, mu = (sample(field, mesh)[owned, 0] for field in (problem.lam, problem.mu))
            self.least = self.greatest = Moduli(2 * mu, mesh.dim * lam + 2 * mu)
        else:
            self.least, self.greatest = self._ranges()
        # det F, by which a numerator's square is divided
        self._dilations = bending(mesh).dilations.T if mesh.curving else np.ones((2, 1))

    def shared_with(self, data: ProblemData) -> "Material":
        """The same for other data, which keep the record of what is enclosed for them."""
        shared = copy.copy(self)
        shared._data = data
        return shared

    def hooke(self, v: Expr) -> Expr:
        """Cε(v)."""
        return hooke(strain(v), self.lam, self.mu)

    def stress(self, v: fem.Function) -> PolynomialStress:
        """Cε(v), for a polynomial on each cell."""
        degree = v.ufl_element().embedded_superdegree - 1
        if self.has_numbers:
            return self.exactly(self.hooke(v), degree, is_of_gradient=True)
        return self.enclosed(self.hooke(v), degree + 2, "the material")

    def exactly(
        self, sigma: Expr, degree: int, *, is_of_gradient: bool = False
    ) -> PolynomialStress:
        """A σ of some degree. If all its terms have a gradient, det F · F⁻¹ lowers the degree."""
        mesh = self._mesh
        of_map = (mesh.dim - is_of_gradient) * (mesh.order - 1)
        numerator = pullback.density(mesh, sigma)
        return PolynomialStress(numerator, degree, degree + of_map, np.zeros(mesh.num_owned))

    def enclosed(self, sigma: Expr, degree: int, name: str) -> PolynomialStress:
        """Any symmetric σ, projected onto a degree. `name` is what messages call its formulas."""
        mesh, basis = self._mesh, _spherical_first(self._mesh.dim)
        degree += mesh.curving is not None
        coefficients, rest = [], np.zeros(mesh.num_owned)
        formulas = Formulas(Pieces.of_cells(mesh))
        role = Role(name, method_degree=self._data.degree)
        places = formulas.add_integrand(as_components(basis, sigma), role)
        enclosure = self._data.enclose(formulas, data_degree(degree))
        for part, modulus in ((places[:1], self.least.bulk), (places[1:], self.least.shear)):
            found = moments(enclosure, [[Term(place)] for place in part], degree)
            coefficients.append(found.coefficients)
            rest += (found.remainder + found.norm_error) ** 2 / (modulus * self._dilations[0])
        numerator = as_matrix(mesh, basis, np.concatenate(coefficients, axis=2), degree)
        return PolynomialStress(numerator, degree, degree, np.sqrt(rest))

    def norms(self, sigma: PolynomialStress) -> Norms:
        """‖C^−½σ‖_T from above."""
        return Norms(self._weighted(sigma, self.least.scaled(self._dilations[0])), sigma.rest)

    def least_norms(self, sigma: PolynomialStress) -> np.ndarray:
        """And from below."""
        found = self._weighted(sigma, self.greatest.scaled(self._dilations[1]))
        return np.maximum(found - sigma.rest, 0)

    def distances(self, equilibrated: EquilibratedStress, sigma: PolynomialStress) -> Norms:
        """‖C^−½(σ_eq − σ)‖_T from above."""
        mesh, degree = self._mesh, max(equilibrated.equilibration.degree, sigma.degree)
        # What σ_eq has beyond its projection is orthogonal to all else.
        projection, beyond = equilibrated.polynomial(degree)
        gap = PolynomialStress(
            projection - branch(sigma.numerator, curved=False), degree, 0, beyond
        )
        norms = np.hypot(self._weighted(gap, self.least), beyond)
        if mesh.curving:
            on_curved = equilibrated.curved_distances(sigma.numerator, sigma.curved_degree)
            is_curved = mesh.is_curved[: mesh.num_owned]
            norms = np.where(is_curved, on_curved / np.sqrt(self._dilations[0]), norms)
        return Norms(norms, sigma.rest)

    def _weighted(self, sigma: PolynomialStress, moduli: Moduli) -> np.ndarray:
        mesh = self._mesh.pulled_back
        dx = measures.dx(mesh, 2 * sigma.degree, 2 * sigma.curved_degree)
        return np.sqrt(per_cell(mesh, moduli.density(mesh, sigma.numerator) * cell_test(mesh) * dx))

    def _ranges(self) -> tuple[Moduli, Moduli]:
        mesh, formulas, places = self._mesh, Formulas(Pieces.of_cells(self._mesh)), []
        moduli = {"'mu'": 2 * self.mu, "the bulk modulus": mesh.dim * self.lam + 2 * self.mu}
        for name, modulus in moduli.items():
            own = formulas.add(modulus, Role(name, 1))
            places.append((own, formulas.add(1 / modulus, Role(f"the inverse of {name}", 1))))
        enclosure = self._data.enclose(formulas, data_degree(self._data.degree))
        # The leaves reach narrow features that the problem's own check has missed.
        for name, ((place,), _) in zip(moduli, places, strict=True):
            is_bad = np.zeros(len(mesh.regions), bool)
            for block in enclosure.leaf_blocks():
                counts = block.weights.sum(axis=1) > 1e-12
                is_bad[block.pieces[counts & ~(block.values[place] > 0).all(axis=1)]] = True
            refuse_where(is_bad, mesh, f"{name[0].upper()}{name[1:]} must be positive")
        shear, bulk = (Definite(enclosure, *own).eigenvalue_range() for own in places)
        return Moduli(shear[0], bulk[0]), Moduli(shear[1], bulk[1])


def _spherical_first(dim: int) -> np.ndarray:
    """An orthonormal basis of the symmetric matrices: a multiple of I, then deviators."""
    diagonals = np.linalg.qr(np.tri(dim))[0].T
    pairs = np.eye(dim)[np.column_stack(np.triu_indices(dim, 1))]
    shears = pairs[:, 0, :, None] * pairs[:, 1, None]
    return np.concatenate([diagonals[:, None] * np.eye(dim), (shears + shears.mT) / np.sqrt(2)])
