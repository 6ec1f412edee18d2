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
    """Where a supply can go: through Γ_D or Γ_R, or into cells with reaction. Collective.

    A connected part is closed if it has no Γ_D, and neither d nor h dominates anywhere in it. Its
    total supply is shared out as d and h are. If it has neither, the part floats, and its total
    supply is left at one cell, its root.

    Attributes:
        roots: The mask of the owned cells that are the roots of floating parts.
    """

    def __init__(self, mesh: TaggedMesh, dirichlet: Iterable[int], weight: Weight) -> None:
        self._mesh, owned = mesh, slice(mesh.num_owned)
        outlets, self._sinks = mesh.facets(dirichlet), weight.penalty(mesh) > 0
        if weight.h is not None:
            outlets = np.vstack([outlets, np.argwhere(weight.h.resistances > 0)])
        closed = components_without(mesh, np.append(outlets[:, 0], np.flatnonzero(self._sinks)))
        self.roots = np.zeros(mesh.num_owned, bool)
        if closed:
            self.roots[mesh.one_cell_each(closed)] = True
        self._forest = Forest(mesh, outlets, self._sinks | self.roots)

        # (cell, place): what stays in the cell, and with h what leaves through each facet.
        self._portions = None
        if closed and (weight.d is not None or weight.h is not None):
            masses = _masses(mesh, weight) * np.isin(mesh.components[owned], closed)[:, None]
            totals = mesh.sum_by_part(masses.sum(axis=1))
            self._portions = masses / np.where(totals > 0, totals, 1)[:, None]
            self.roots &= totals == 0

    def carry(self, supply: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outflows (cell, facet), and what stays in cells with reaction and in roots."""
        shares = np.zeros((len(supply), 1))
        if self._portions is not None:
            shares = self._portions * self._mesh.sum_by_part(supply)[:, None]
        flows, shared_out = self._forest.flows(supply - shares.sum(axis=1)), shares[:, 0]
        if shares.shape[1] > 1:
            flows += shares[:, 1:]
        (keeping,) = np.nonzero(self._sinks | self.roots)
        shared_out[keeping] = supply[keeping] - flows[keeping].sum(axis=1)
        return flows, shared_out


def _masses(mesh: TaggedMesh, weight: Weight) -> np.ndarray:
    """∫_T d for each owned cell, and beside it ∫_F h for its facets if there is an h."""
    of_cells = weight.d_integrals
    if of_cells is None:
        of_cells = (0 if weight.d is None else weight.d) * mesh.geometry.volumes
    of_facets = [] if weight.h is None else [weight.h.integrals]
    return np.column_stack([of_cells[: mesh.num_owned], *of_facets])
