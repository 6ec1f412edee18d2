"""Curved meshes for the tests: unstructured unit boxes, bent by a smooth map."""

from mpi4py import MPI

import numpy as np
from support import WORLD, box_sides, halves, unstructured

from meshes.build import from_arrays
from meshes.curving import Curving, nodal_element
from meshes.domains import coarse_mesh
from meshes.tagged import Features

ANGLE = 1.2


def ring(x):
    """Onto 1 ≤ r ≤ 2, 0 ≤ φ ≤ ANGLE, and in 3D 0 ≤ z ≤ 1. Every cell is curved."""
    r, phi = 1 + x[..., 0], ANGLE * x[..., 1]
    return np.concatenate([np.stack([r * np.cos(phi), r * np.sin(phi)], -1), x[..., 2:]], -1)


def bulge(x):
    """The side x = 0 becomes wavy. The cells beyond x = 1/2 stay straight."""
    wave = np.sin(2.5 * x[..., 1] + 0.3) * np.cos(x[..., 2:].sum(axis=-1))
    moved = x.copy()
    moved[..., 0] -= 0.5 * np.maximum(0.5 - x[..., 0], 0) * wave
    return moved


def bent(bend, dim, n, order, seed=0, comm=WORLD):
    """The box of `support.unit_box`, with the regions of `halves`, interpolated at an order."""
    box = coarse_mesh(
        MPI.COMM_SELF, *unstructured(dim, n, seed), regions=halves, boundary=box_sides
    )
    nodes, corners = nodal_element(box.cell, order).points, bend(box.corners())
    straight = corners[:, :1] + nodes @ (corners[:, 1:] - corners[:, :1])
    w = bend(box.positions(np.arange(box.num_owned), nodes)) - straight
    w[np.abs(w) < 1e-15] = 0
    is_curved = (w != 0).any(axis=(1, 2))

    points = bend(box.domain.geometry.x[:, :dim])
    whole = [points, box.nodes(), box.regions, box.sides, is_curved, w[is_curved]]
    *arrays, is_curved, w = (array if comm.rank == 0 else array[:0] for array in whole)
    features = Features({"1": (1,), "2": (2,)}, {str(t): (t,) for t in range(1, 2 * dim + 1)})
    return from_arrays(comm, *arrays, features, Curving(order, is_curved, w))
