"""Problems as users give them to `hypercircle.solve`, on an unstructured unit square or cube."""

import warnings
from pathlib import Path

import numpy as np
from dolfinx.mesh import compute_midpoints, exterior_facet_indices, meshtags
from support import WORLD, box_sides, halves, unit_box

import hypercircle
from problems.files.reader import read_document

# By dimension: symmetry on the sides through the origin.
ROLLERS = {
    dim: {
        str(1 + 2 * i): {"dirichlet": [0 if j == i else "free" for j in range(dim)]}
        for i in range(dim)
    }
    for dim in (2, 3)
}


def box(equation, dim=2, **keys):
    """A document whose mesh has the regions of `halves` and the boundaries of `box_sides`."""
    domain = unit_box(dim, 4).domain
    domain.topology.create_connectivity(dim - 1, dim)

    def tags(own_dim, entities, rule):
        midpoints = compute_midpoints(domain, own_dim, entities).T[:dim]
        return meshtags(domain, own_dim, entities, rule(midpoints).astype(np.int32))

    cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
    return {
        "equation": equation,
        "mesh": domain,
        "cell_tags": tags(dim, cells, halves),
        "facet_tags": tags(dim - 1, exterior_facet_indices(domain.topology), box_sides),
        **keys,
    }


def problem_of(equation, dim=2, **keys):
    """The checked problem of such a document."""
    problem = read_document(WORLD, box(equation, dim, **keys), Path()).problem
    problem.check()
    return problem


def values(document, method, degree=1, **options):
    """Its quantities on the first mesh, in their order."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "--rtol .* was not reached")
        result = hypercircle.solve(document, method=method, degree=degree, max_levels=1, **options)
    return [answer.value for answer in result.quantities.values()]
