"""Quadrature rules."""

import basix
import pytest

from numerics.quadrature import composite, gauss, graded


@pytest.mark.parametrize("cell", [basix.CellType.triangle, basix.CellType.tetrahedron])
def test_rules_have_positive_weights_and_inner_points(cell):
    for points, weights in (gauss(cell, degree) for degree in range(25)):
        assert min(weights.min(), points.min(), 1 - points.sum(axis=1).max()) > 1e-12


@pytest.mark.parametrize("cell", [basix.CellType.triangle, basix.CellType.tetrahedron])
def test_careful_rules_integrate_polynomials(cell):
    def moment(rule):
        return rule.weights @ (rule.points[:, 0] * rule.points[:, -1] + 1)

    for rule in composite(cell, 8), graded(cell, 12, 2, cell == basix.CellType.tetrahedron):
        assert moment(rule) == pytest.approx(moment(gauss(cell, 2)), rel=1e-9)
