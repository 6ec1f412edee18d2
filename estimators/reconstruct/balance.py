"""What the patches leave unbalanced, carried out of the domain.

Patches balance every cell only if the residual vanishes on all hat functions. An iterative solver
leaves a defect, and so does rounding. A flux along a spanning tree of the cells removes it exactly,
so a bound covers the algebraic error without any further constant.
"""

from collections.abc import Iterable

import numpy as np

from estimators.reconstruct.inputs import Weight
from estimators.reconstruct.routing import Forest
from meshes.tagged import TaggedMesh, components_without


class Drainage:
    """Where a supply can go: through Γ_D, or into cells with reaction. Collective.

    A connected part is closed if it has no Γ_D and d dominates nowhere in it. Its total supply
    stays, and is shared out as d is. If there is no d either, the part floats, and its total
    supply is left at one cell, its root.

    Attributes:
        roots: The mask of the owned cells that are the roots of floating parts.
    """

    def __init__(self, mesh: TaggedMesh, dirichlet: Iterable[int], weight: Weight) -> None:
        self._mesh, owned = mesh, slice(mesh.num_owned)
        outlets, self._sinks = mesh.facets(dirichlet), weight.penalty(mesh) > 0
        closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(self._sinks)))
        self.roots = np.zeros(mesh.num_owned, bool)
        if closed:
            self.roots[mesh.one_cell_each(closed)] = True
        self._forest = Forest(mesh, outlets, self._sinks | self.roots)

        self._portions = None
        if closed and weight.d is not None:
            masses = (
                weight.d * mesh.geometry.volumes
                if weight.d_integrals is None
                else weight.d_integrals
            )
            masses = np.where(np.isin(mesh.components, closed), masses, 0)[owned]
            totals = mesh.sum_by_part(masses)
            self._portions = masses / np.where(totals > 0, totals, 1)
            self.roots &= totals == 0

    def carry(self, supply: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outflows (cell, facet), and what stays in cells with reaction and in roots."""
        shared_out = np.zeros(len(supply))
        if self._portions is not None:
            shared_out = self._portions * self._mesh.sum_by_part(supply)
        flows = self._forest.flows(supply - shared_out)
        (keeping,) = np.nonzero(self._sinks | self.roots)
        shared_out[keeping] = supply[keeping] - flows[keeping].sum(axis=1)
        return flows, shared_out
