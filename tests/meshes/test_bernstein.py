"""Positivity is proven for what is positive, and never for what is not."""

import numpy as np
import pytest

from meshes.bernstein import are_positive, lattice


@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (2, 6), (3, 3), (3, 9)])
def test_a_dip_between_the_lattice_points_is_found_wherever_it_lies(dim, degree):
    centres = np.random.default_rng(0).dirichlet(np.ones(dim + 1), 200)
    squares = ((lattice(dim, degree) - centres[:, None]) ** 2).sum(axis=2)
    assert (squares.min(axis=1) > 1e-4).mean() > 0.9  # sampling would miss these
    assert are_positive(squares + 1e-3, dim, degree).all()
    assert not are_positive(squares - 1e-6, dim, degree).any()
    assert not are_positive(squares, dim, degree).any()
