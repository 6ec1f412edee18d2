"""What the patches leave unbalanced, carried to the supports.

A spanning tree of the cells takes each cell's net force and moment, its wrench, to a clamped
facet. A part of the body that has only rollers is first balanced as a whole, by reactions on them.
"""

import basix
import numpy as np

from estimators.reconstruct.routing import Forest
from estimators.reconstruct.stress.cells import Forces, SplitCells, motions_on
from meshes.bending import bending
from meshes.parallel import largest
from meshes.tagged import INTERIOR, TaggedMesh, components_without
from numerics.rigid import rigid_motions

# What a difference of long sums may lose to rounding, as a share of its terms.
_CANCELLATION = 1e-12


class StressBalance:
    """For the owned cells of a body that cannot move rigidly. Every method is collective.

    On a curved mesh, `bulges` has the modes of what the cells' maps add to those of their chords.
    """

    def __init__(self, mesh: TaggedMesh, cells: SplitCells, bulges: Forces | None = None) -> None:
        self._mesh, self._cells, self._dim, self._bulges = mesh, cells, mesh.dim, bulges
        clamped = np.argwhere(cells.held.all(axis=2))
        self._on_rollers = components_without(mesh, clamped[:, 0])
        roots = np.zeros(mesh.num_owned, bool)
        if self._on_rollers:
            roots[mesh.one_cell_each(self._on_rollers)] = True
        self._forest = Forest(mesh, clamped, roots)

        # Moments are taken about the middle of each part's supports.
        self._parts = mesh.components[: mesh.num_owned]
        self._centres = cells.corners[:, basix.topology(mesh.cell)[-2]].mean(axis=2)
        is_held = cells.held.any(axis=2)
        counts = self._by_part(is_held.sum(axis=1))
        self._origins = self._by_part((self._centres * is_held[..., None]).sum(axis=1))
        self._origins /= counts[:, None]

    def balanced(self, forces: Forces, kept: np.ndarray | float = 0.0) -> Forces:
        """Forces that act alike, and balance on each cell. They are small if the given ones are.

        Only the sum of the tractions on a facet's sides counts, so each takes half of it. But each
        keeps the part `kept` of its own, which serves where that nearly balances its cell.
        """
        mesh, cells, dim = self._mesh, self._cells, self._dim
        shares = np.where(mesh.sides[: mesh.num_owned] == INTERIOR, 0.5, 1)[..., None] * ~cells.held
        tractions = kept + cells.both_sides(mesh, forces.facets - kept) * shares[:, :, None]

        loads = forces.cells[:, : cells.tables.load_modes]
        inside = self._bent(motions_on(mesh.cell, cells.corners - self._origins[:, None]), 0)
        inside = inside[:, : loads.shape[1]]
        of_cells = np.einsum("cma,cmai->ci", loads[:, : inside.shape[1]], inside)
        motions = self._facet_motions(self._origins[:, None])
        leading = tractions[:, :, : motions.shape[2]]

        def wrenches() -> np.ndarray:
            return of_cells + np.einsum("cfma,cfmai->ci", leading, motions)

        if self._on_rollers:
            leading -= np.einsum("cfmai,ci->cfma", self._reactions(), self._by_part(wrenches()))
        flows = np.stack([self._forest.flows(supply) for supply in wrenches().T], axis=2)
        # About a facet's own centre, the moment loses that of the force.
        arms = rigid_motions(self._centres - self._origins[:, None])[..., dim:]
        flows[..., dim:] -= np.einsum("cfa,cfai->cfi", flows[..., :dim], arms)
        leading -= np.einsum("cfmai,cfi->cfma", self._spreads(), flows)
        return Forces(loads, tractions)

    def worst_tractions(self, supply: np.ndarray) -> np.ndarray:
        """Bounds (cell, facet) of the norm over ξ of the tractions that `balanced` would add.

        That is for any forces whose work on a rigid motion v is at most `supply` × max |v|, on
        each cell.
        """
        mesh, dim = self._mesh, self._dim
        places = self._cells.corners[:, 0] - self._origins
        widths = bending(mesh).longest if mesh.curving else mesh.geometry.diameters[: len(places)]

        def worst(per_wrench: np.ndarray, force: np.ndarray, moment: np.ndarray) -> np.ndarray:
            squares = np.einsum("cfmai,cfmai->cfi", per_wrench, per_wrench)
            of_force, of_moment = squares[..., :dim].sum(axis=2), squares[..., dim:].sum(axis=2)
            return np.sqrt(of_force) * force + np.sqrt(of_moment) * moment

        reactions = np.zeros(self._cells.turns.shape)
        if self._on_rollers:
            moments = supply * (np.linalg.norm(places, axis=1) + widths)
            totals = (self._by_part(own)[:, None] for own in (supply, moments))
            reactions = worst(self._reactions(), *totals)
        supply = supply + np.sqrt(basix.cell.volume(self._cells.tables.facet)) * reactions.sum(
            axis=1
        )

        # Behind a facet with the centre c, Σ s |x − c| ≤ (Σ s · Σ s |x − c|²)^½.
        weights = np.column_stack([np.ones(len(places)), widths, (places**2).sum(axis=1), places])
        flows = np.array([self._forest.flows(supply * weight) for weight in weights.T])
        force, of_widths, second, *first = flows * np.sign(flows[0])
        centres = self._centres - self._origins[:, None]
        gross = second + force * (centres**2).sum(axis=2)
        spread = gross - 2 * np.einsum("acf,cfa->cf", first, centres) + _CANCELLATION * gross
        moment = np.sqrt(force * np.maximum(spread, 0)) + of_widths
        return reactions + worst(self._spreads(), force, moment)

    def _spreads(self) -> np.ndarray:
        """(cell, facet, mode, axis, wrench): the least traction with a wrench about its centre."""
        motions = self._facet_motions(self._centres)
        flat = motions.reshape(*motions.shape[:2], motions.shape[2] * self._dim, motions.shape[4])
        return (flat @ _inverse(flat.mT @ flat)).reshape(motions.shape)

    def _reactions(self) -> np.ndarray:
        """The same for all rollers of a part together, with a wrench about its origin."""
        cells = self._cells
        held = cells.held & np.isin(self._parts, self._on_rollers)[:, None, None]
        motions = self._facet_motions(self._origins[:, None]) * held[:, :, None, :, None]
        corners = cells.corners[:, basix.topology(self._mesh.cell)[-2]]
        axes = corners[:, :, 1:] - corners[:, :, :1]
        weighted = motions * np.sqrt(np.linalg.det(axes @ axes.mT))[..., None, None, None]
        gram = self._by_part(np.einsum("cfmai,cfmaj->cij", weighted, motions))
        gram[~np.isin(self._parts, self._on_rollers)] = np.eye(gram.shape[1])
        return np.einsum("cfmai,cij->cfmaj", weighted, _inverse(gram))

    def _facet_motions(self, origins: np.ndarray) -> np.ndarray:
        return self._bent(self._cells.facet_motions(origins), 1)

    def _bent(self, motions: np.ndarray, kind: int) -> np.ndarray:
        """From the modes of the rigid motions on chords to those on the cells (0) or facets (1)."""
        if self._bulges is None:
            return motions
        bent = rigid_motions(self._bulges[kind])
        bent[..., : self._dim] = 0
        bent[..., : motions.shape[-3], :, :] += motions
        return bent

    def _by_part(self, values: np.ndarray) -> np.ndarray:
        """For each cell, the sum of values (cell, …) over its part."""
        comm = self._mesh.comm
        sums = np.zeros((int(largest(comm, self._parts)) + 1, *values.shape[1:]))
        np.add.at(sums, self._parts, values)
        return comm.allreduce(sums)[self._parts]


def _inverse(gram: np.ndarray) -> np.ndarray:
    """Scaled first, since forces and moments differ in their units."""
    roots = np.sqrt(np.einsum("...ii->...i", gram))
    scales = roots[..., None] * roots[..., None, :]
    return np.linalg.inv(gram / scales) / scales
