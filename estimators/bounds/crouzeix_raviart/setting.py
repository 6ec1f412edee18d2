"""The survey's setting: −div(κ∇u) = f with u = u_D, and lowest-order elements on triangles."""

from dataclasses import dataclass
from functools import cached_property

import basix
import numpy as np

from estimators.approximations.diffusion import DiffusionApproximation, Kind, refuse_convection
from estimators.approximations.diffusion_data import DiffusionData
from meshes.errors import InputError
from meshes.parallel import largest
from meshes.tagged import TaggedMesh
from numerics.patches.weights import gradient_weights
from numerics.spaces import rows
from problems.fields import is_constant


@dataclass(frozen=True)
class Setting:
    """An approximation that meets the assumptions, as arrays over the owned cells.

    Raises:
        InputError: If it does not meet them.
    """

    approximation: DiffusionApproximation

    def __post_init__(self) -> None:
        data = self.data
        refuse_convection(data, "The Crouzeix–Raviart survey's estimators")
        needs = {
            "the method poisson_cr": self.approximation.kind is Kind.NONCONFORMING,
            "degree 1": self.approximation.degree == 1,
            "a mesh of triangles": self.mesh.dim == 2 and self.mesh.is_simplex,
            "straight cells": self.mesh.curving is None,
            "a diffusion that is constant on each region": is_constant(data.problem.diffusion),
            "a scalar diffusion": data.K.ufl_shape == (),
            "a problem without reaction": not data.has_reaction,
            "Dirichlet data on the whole boundary": not data.neumann,
        }
        if missing := [need for need, is_met in needs.items() if not is_met]:
            raise InputError(
                f"The Crouzeix–Raviart survey's estimators need {' and '.join(missing)}. "
                "Use --estimator equilibrated."
            )

    @property
    def mesh(self) -> TaggedMesh:
        return self.approximation.mesh

    @property
    def data(self) -> DiffusionData:
        return self.approximation.data

    @property
    def kappa(self) -> np.ndarray:
        return self.data.coefficients.K_cells[: self.mesh.num_owned]

    @property
    def areas(self) -> np.ndarray:
        return self.mesh.geometry.volumes[: self.mesh.num_owned]

    @property
    def orientations(self) -> np.ndarray:
        """1 on counter-clockwise cells, −1 on the others."""
        return self.mesh.geometry.signs[: self.mesh.num_owned]

    @cached_property
    def weights(self) -> np.ndarray:
        """The weights of the reference tensors of (κ∇u, ∇v)."""
        return gradient_weights(self.mesh, self.kappa)

    @cached_property
    def offsets(self) -> np.ndarray:
        """The vertices minus mid T, from differences alone, which stay exact on tiny cells."""
        jacobians = self.mesh.geometry.jacobians[: self.mesh.num_owned]
        on_reference = basix.geometry(self.mesh.cell) - 1 / 3
        return on_reference @ jacobians.mT  # (cell, vertex, 2)

    @cached_property
    def second_moment(self) -> np.ndarray:
        """The mean of |x − mid T|² over T."""
        return np.einsum("cvi,cvi->c", self.offsets, self.offsets) / 12

    @cached_property
    def u(self) -> np.ndarray:
        """u_CR at the vertices of each cell."""
        u = self.approximation.u
        midpoints = u.x.array[u.function_space.dofmap.list[: self.mesh.num_owned]]
        # The basis function of an edge is −1 at the opposite vertex, and 1 at the two others.
        return midpoints @ (1 - 2 * np.eye(3))

    @cached_property
    def size(self) -> float:
        """max |u_CR|, which scales rounding errors. Collective."""
        return largest(self.mesh.comm, np.abs(self.u))

    @property
    def f_modes(self) -> np.ndarray:
        """The affine part of f in a basis that starts with 1, and has orthonormal means."""
        return np.sqrt(2) * rows(self.data.f)[: self.mesh.num_owned]

    @property
    def num_parts(self) -> int:
        """The number of connected parts. Collective."""
        return int(largest(self.mesh.comm, self.mesh.components)) + 1

    @property
    def has_holes(self) -> bool:
        """By Euler's formula. Parts that touch at a vertex count too. Collective."""
        vertices, edges, cells = (self.mesh.index_map(dim).size_global for dim in range(3))
        return vertices - edges + cells != self.num_parts
