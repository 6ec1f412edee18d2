"""The trace of the lifting w_D on boundary facets beside Γ_D. See `lifting` for its terms.

δ vanishes at the vertices, so in 2D there is none. On a triangle F, each w_e is zero or the w_e of
an edge of F, and their multiplicities add up to one. So w_D = Σ ρ^α δ(ξ) over F's edges e on Γ_D,
where each term has the squared norm

    |F|/(1 + α) × the mean of δ² over e.
"""

from collections.abc import Callable, Sequence

import numpy as np
from dolfinx import fem

from estimators.reconstruct.lifting import dirichlet_entities
from meshes.parallel import largest
from numerics.enclosures.enclosure import Enclosure
from numerics.enclosures.formulas import Formulas, Role
from numerics.enclosures.norms import Norms
from numerics.enclosures.pieces import Pieces
from numerics.quadrature import data_degree
from numerics.reference import facets_through
from problems.conditions import Dirichlet


def lifting_trace_norms(
    facets: Pieces,
    conditions: Sequence[Dirichlet],
    potential: fem.Function,
    decay: int,
    enclose: Callable[[Formulas, int], Enclosure],
) -> Norms:
    """‖w_D‖_F on boundary facets off Γ_D, for s_h = `potential` and α = `decay`. Collective."""
    mesh, norms = facets.mesh, np.zeros((2, len(facets)))
    varying = [i for i, u_D in enumerate(conditions) if not isinstance(u_D.value, fem.Constant)]
    if mesh.dim == 2 or not varying:
        return Norms(*norms)
    _, owners, _ = dirichlet_entities(mesh, conditions)[1]  # (cell, edge)
    holds = (facets_through(mesh.cell)[4:10] >> facets.local[:, None]) & 1  # (facet, edge)
    role = Role("'dirichlet'", size=largest(mesh.comm, np.abs(potential.x.array)))
    for index in varying:
        beside, local = np.nonzero((holds == 1) & (owners[facets.cells] == index))
        edges = Pieces.of_entities(mesh, 1, np.column_stack([facets.cells[beside], local]))
        formulas, means = Formulas(edges), np.zeros((len(edges), 2))
        formulas.add(conditions[index].value, role)
        for block in enclose(formulas, data_degree(potential.ufl_element().degree)).blocks():
            delta = block.values[0] - block.evaluate(potential)[0, 0]
            uncertain = (2 * block.error(0, block.degree // 2)) ** 2 * block.weights.sum(axis=-1)
            np.add.at(means, block.pieces, np.column_stack([block.integrate(delta**2), uncertain]))
        np.add.at(norms.T, beside, np.sqrt(means * facets.sizes[beside, None] / (1 + decay)))
    return Norms(*norms)
