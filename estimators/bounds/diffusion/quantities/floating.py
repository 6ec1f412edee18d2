"""The level of u on a floating part P with curved cells.

A balanced adjoint sees the solution u' whose mean over the straight cells is zero. That of u over
the curved ones is, so Q(u) = Q(u') − ℓ̃(1_P) ∫_P u'/|P|.
"""

import itertools
from dataclasses import replace
from typing import cast

import numpy as np

from estimators.approximations.diffusion_data import DiffusionData
from estimators.bounds.diffusion.quantities.adjoint import Adjoint
from estimators.quantities.answer import Interval, NoInterval
from estimators.quantities.integrals import Representation, mean_of
from meshes.parallel import total
from numerics.enclosures.pieces import Pieces
from numerics.spaces import cellwise
from problems.fields import Field


def represent_level(data: DiffusionData, part: int) -> Representation | NoInterval:
    """The mean over a part. Collective."""
    mesh, inside = data.mesh.physical, data.mesh.components == part
    cells = np.flatnonzero(inside[: mesh.num_owned])

    def weighted(weight: Field) -> Representation:
        source = cellwise(mesh, cast(float, weight) * inside)
        adjoint = replace(
            Adjoint.without_load(data.problem), source=lambda x: source, support=cells
        )
        return Representation(adjoint, [])

    return mean_of(data, Pieces.of_cells(mesh, cells), weighted)


def lowered(found: Interval, adjoint: DiffusionData, part: int, level: Interval) -> Interval:
    """From the intervals of Q(u') and of the mean of u' over a part. Collective."""
    mesh, owned = adjoint.mesh, slice(adjoint.mesh.num_owned)
    inside, volumes = mesh.components[owned] == part, mesh.geometry.volumes[owned]
    load = total(mesh.comm, (adjoint.excess[owned] * volumes)[inside])
    doubt = total(mesh.comm, volumes[inside]) * total(mesh.comm, adjoint.excess_errors[inside])
    ends = itertools.product((load - doubt, load + doubt), (level.lower, level.upper))
    products = [a * b for a, b in ends]
    return replace(
        found,
        lower=found.lower - max(products),
        upper=found.upper - min(products),
        shares=found.shares + abs(load) * level.shares,
    )
