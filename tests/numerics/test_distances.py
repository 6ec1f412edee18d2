"""Powers and logarithms of a squared distance, on sets that come close to its zero."""

import itertools

import numpy as np
import pytest
import ufl
from support import unit_box

from numerics.enclosures.bounding import bound
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.pieces import Pieces

POINT, AXES = np.array([0.3, 0.6, 0.4]), np.array([[1, 0.7, 0], [-0.5, 1, 0.4], [0.2, 0, 2]])
FUNCTIONS = [lambda q, log: log(q), lambda q, log: q**-0.5, lambda q, log: (q + 1e-4) ** -1.5]


def errors(function, corners, ratio=0.0):
    mesh = unit_box(3, 1)
    y = ufl.as_matrix(AXES.tolist()) * (ufl.SpatialCoordinate(mesh.domain) - ufl.as_vector(POINT))
    formulas = Formulas(Pieces.of_cells(mesh))
    formulas.add(function(sum(y[i] ** 2 for i in range(3)), ufl.ln), Role("f"))
    variables = np.concatenate([corners, 0 * corners], axis=2)
    return bound(formulas.code, variables, formulas.undecided(len(corners)), 6, ratio).errors[:, 0]


def least_errors(function, start, end, n):
    """No polynomial of degree n is nearer on a segment (de la Vallée Poussin)."""
    t = (1 + np.cos(np.pi * np.arange(n + 2) / (n + 1)))[:, None] / 2
    y = (start[:, None] + t * (end - start)[:, None] - POINT) @ AXES.T
    weights = (-1.0) ** np.arange(n + 2) * np.r_[0.5, np.ones(n), 0.5] / (n + 1)
    return np.abs(function((y**2).sum(axis=2), np.log) @ weights)


def centres_and_widths(rng, count):
    offsets = rng.normal(size=(count, 1, 3)) * 10 ** rng.uniform(-2, 0, (count, 1, 1))
    distances = np.linalg.norm(offsets, axis=2, keepdims=True)
    return POINT + offsets, distances * rng.uniform(0.02, 0.3, (count, 1, 1))


@pytest.mark.parametrize("function", FUNCTIONS)
def test_tetrahedra_claim_no_less_than_their_edges_show(function):
    rng = np.random.default_rng(0)
    centres, widths = centres_and_widths(rng, 500)
    corners = centres + widths * rng.uniform(-1, 1, (500, 4, 3))
    claimed = errors(function, corners)
    for (i, j), n in itertools.product(itertools.combinations(range(4), 2), range(7)):
        assert (least_errors(function, corners[:, i], corners[:, j], n) <= claimed[:, n]).all()
    assert np.mean(claimed[:, 6] < 0.1 * claimed[:, 0]) > 0.7


@pytest.mark.parametrize("function", FUNCTIONS)
def test_boxes_claim_no_less_than_the_small_boxes_in_their_corners_show(function):
    rng, ratio = np.random.default_rng(1), 4
    centres, widths = centres_and_widths(rng, 500)
    corners = centres + widths * np.array(list(itertools.product([-1, 1], repeat=3)))
    claimed = errors(function, corners, ratio)
    for i, n in itertools.product(range(8), range(5)):
        inwards = corners[:, i] + (corners[:, 7 - i] - corners[:, i]) / ratio
        assert (least_errors(function, corners[:, i], inwards, n) <= claimed[:, n]).all()
