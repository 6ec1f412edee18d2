"""Norms with a positive definite weight K that is a formula, bounded from above."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl.checks import is_cellwise_constant

from numerics import pullback
from numerics.enclosures.enclosure import Block, Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.moments import degree_of
from numerics.enclosures.norms import Norms
from numerics.forms import Expr

# Curved cells are subdivided until 1/det F is this near to a polynomial of degree 2.
_DETERMINANT = 0.1


class Factors(NamedTuple):
    """The places of formulas with |K^−½(K a + b)| = |W^½(A a + B b)|. No places stand for B = 1."""

    A: list[int]
    B: list[int]
    W: list[int]
    W_inverse: list[int]


class Places(NamedTuple):
    """Those of the entries of K and of K⁻¹, and on curved cells those of other `Factors`.

    There K = cof Fᵀ k cof F / det F is rational, and far from any polynomial on coarse cells. But
    A = k cof F and B = F are as smooth as k, and W = k⁻¹/det F is needed only to a few per cent.
    The condition of a matrix k would multiply that share. So if it is a constant L Lᵀ, then
    A = Lᵀcof F, B = L⁻¹F and W = 1/det F.
    """

    entries: list[int]
    inverse: list[int]
    curved: Factors | None = None


def add_definite(formulas: Formulas, k: Expr, name: str, factor_degree: int) -> Places:
    """Add the K that a positive scalar or definite matrix k becomes on the straight cells."""
    mesh, inverse = formulas.pieces.mesh, ufl.inv(k)
    role, of_inverse = (Role(own, 1, factor_degree) for own in (name, f"the inverse of {name}"))
    entries = formulas.add_pulled_back(k, pullback.conductivity, role)
    places = Places(entries, formulas.add_pulled_back(inverse, pullback.resistivity, of_inverse))
    if not formulas.pieces.may_be_curved:
        return places
    F, cofactor, det = pullback.deformation(mesh)
    if mesh.dim == 3:  # a product's bounds would miss how small its highest terms are
        cofactor = ufl.classes.Variable(cofactor, pullback.Polynomial())
    formulas.add(1 / det, Role("the inverse of the cells' Jacobian", 1, tolerance=_DETERMINANT))
    is_constant_matrix = k.ufl_shape and is_cellwise_constant(k)
    k, inverse = (pullback.composed(mesh, own) for own in (k, inverse))
    factors = k * cofactor, F, inverse / det, k * det
    if is_constant_matrix:
        L = _cholesky(k)
        factors = L.T * cofactor, ufl.inv(L) * F, 1 / det, det
    given = zip(factors, (role, role, of_inverse, role), strict=True)
    return places._replace(curved=Factors(*(formulas.add(v, own.passive) for v, own in given)))


def _cholesky(k: Expr) -> Expr:
    """The lower triangular L with k = L Lᵀ."""
    axes = range(k.ufl_shape[0])
    L = [[ufl.zero() for _ in axes] for _ in axes]
    for i in axes:
        for j in range(i + 1):
            rest = k[i, j] - sum(L[i][n] * L[j][n] for n in range(j))
            L[i][j] = ufl.sqrt(rest) if i == j else rest / L[j][j]
    return ufl.as_matrix(L)


class Definite(NamedTuple):
    """A positive scalar or a positive definite matrix K, in an enclosure."""

    enclosure: Enclosure
    entries: list[int]
    inverse: list[int]
    curved: Factors | None = None

    def eigenvalue_range(self) -> tuple[np.ndarray, np.ndarray]:
        """Bounds of K's least and greatest eigenvalue on each piece."""
        greatest = np.zeros((2, len(self.enclosure.pieces)))
        for block in self.enclosure.blocks(with_values=False):
            ranges = self.enclosure.ranges(block)
            for found, places in zip(greatest, (self.inverse, self.entries), strict=True):
                np.maximum.at(found, block.pieces, _greatest(ranges[:, places]))
        return 1 / greatest[0], greatest[1]

    def inverted(self) -> "Definite":
        """K⁻¹. As |K^½(K⁻¹a + b)| = |K^−½(K b + a)|, its factors A and B change places."""
        factors = self.curved and self.curved._replace(A=self.curved.B, B=self.curved.A)
        return Definite(self.enclosure, self.inverse, self.entries, factors)

    def norms(
        self,
        a: fem.Function | None,
        b: fem.Function | None,
        g: Sequence[int] = (),
        Bg: Sequence[int] = (),
    ) -> Norms:
        """‖K^−½(K a + b + g)‖, for polynomial fields a and b and the places of a formula g.

        None, or no places, stands for zero. Beside a g, `curved` needs the places of B g too.
        """
        squares = np.zeros((2, len(self.enclosure.pieces)))
        degrees = [0 if field is None else degree_of(field) for field in (a, b)]
        for block in self.enclosure.blocks():
            fields = np.broadcast_arrays(
                *(0.0 if field is None else block.evaluate(field)[0] for field in (a, b))
            )
            w = _times(block.values[self.entries], fields[0]) + fields[1]
            if g:
                w += block.values[list(g)]
            density = (_times(block.values[self.inverse], w) * w).sum(axis=0)
            by_rule = np.sqrt(np.maximum(block.integrate(density), 0))

            given = by_rule, block.integrate(np.square(fields)), degrees
            upper = self._upper(
                block, Factors(self.entries, [], self.inverse, self.entries), *given, list(g)
            )
            if self.curved and (Bg or not g):
                upper = np.minimum(upper, self._upper(block, self.curved, *given, list(Bg)))
            np.add.at(squares.T, block.pieces, np.column_stack([by_rule, upper]) ** 2)
        return Norms.between(*(squares * self.enclosure.pieces.scales))

    def _upper(
        self,
        block: Block,
        factors: Factors,
        by_rule: np.ndarray,
        squares: np.ndarray,
        degrees: list[int],
        g: list[int],
    ) -> np.ndarray:
        """An upper bound of the true norm, given the squares (a or b, axis, set) of the fields.

        Let P, R and Q be polynomials near A, B and W, and s = P a + R b. If |W − Q| ≤ ε W and the
        rule is exact for Q s·s, then ‖W^½s‖ ≤ γ ‖W^½s‖_rule with γ² = (1 + ε)/(1 − ε). Going over
        to s and back costs ‖W^½((A − P) a + (B − R) b)‖ each time. A polynomial near a further
        term g of A a + B b joins s likewise.
        """
        A, B, W, W_inverse = factors
        # Matrices are compared after scaling by D = (diag W⁻¹)^½, which takes out most anisotropy.
        ranges, size = self.enclosure.ranges(block), round(len(W) ** 0.5)
        D = np.sqrt(ranges[:, W_inverse[:: size + 1], 1])  # (set, axis)
        products = (D[:, :, None] * D[:, None]).reshape(len(D), -1)
        quotients = (D[:, None] / D[:, :, None]).reshape(len(D), -1)
        top = _greatest(ranges[:, W_inverse] / products[..., None])
        top_inverse = _greatest(ranges[:, W] * products[..., None])
        a_size = np.sqrt((squares[0].T * D**2).sum(axis=1))
        b_size = np.sqrt((squares[1].T / D**2).sum(axis=1))
        root_size = np.sqrt(block.weights.sum(axis=-1))

        def through(of_s: int) -> np.ndarray:
            """The bound through an s of this degree."""
            detour = np.linalg.norm(block.error(A, of_s - degrees[0]) / products, axis=1) * a_size
            if B:
                of_B = block.error(B, of_s - degrees[1]) * quotients
                detour += np.linalg.norm(of_B, axis=1) * b_size
            if g:
                detour += np.linalg.norm(block.error(g, of_s) / D, axis=1) * root_size
            detour *= np.sqrt(top_inverse)
            of_W = block.error(W, block.degree - 2 * of_s) * products
            epsilon = np.minimum(top * np.linalg.norm(of_W, axis=1), 1 - 1e-15)
            gamma_squared = np.where(epsilon < 0.99, (1 + epsilon) / (1 - epsilon), np.inf)
            gamma = np.sqrt(np.minimum(gamma_squared, top * top_inverse))
            return gamma * (by_rule + detour) + detour

        highest = max(*degrees, block.degree // 2)
        bounds = [through(of_s) for of_s in range(max(*degrees, highest - 3), highest + 1)]
        if not B:  # where K jumps, the triangle inequality does better
            of_g = np.linalg.norm(np.abs(ranges[:, g]).max(axis=2) / D, axis=1) if g else 0
            bounds.append(
                np.sqrt(top) * a_size + np.sqrt(top_inverse) * (b_size + of_g * root_size)
            )
        return np.min(bounds, axis=0)


def _times(entries: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """A scalar (1, …) or a flat matrix (n², …) times vectors (n, …)."""
    if len(entries) == 1:
        return entries * vectors
    return np.einsum("ij...,j...->i...", entries.reshape(len(vectors), *vectors.shape), vectors)


def _greatest(ranges: np.ndarray) -> np.ndarray:
    """A bound of the greatest eigenvalue of symmetric matrices with these ranges (set, n², 2)."""
    if ranges.shape[1] == 1:
        return ranges[:, 0, 1]
    size = round(ranges.shape[1] ** 0.5)
    middle, radius = ranges.mean(axis=2), (ranges[..., 1] - ranges[..., 0]) / 2
    greatest = np.linalg.eigvalsh(middle.reshape(-1, size, size))[:, -1]
    return greatest + np.linalg.norm(radius, axis=1)
