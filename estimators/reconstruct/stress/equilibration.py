"""A symmetric stress that carries a load, near a given one."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimators.reconstruct.stress.balance import StressBalance
from estimators.reconstruct.stress.cells import Forces, SplitCells, facet_turns
from estimators.reconstruct.stress.correction import Correction
from estimators.reconstruct.stress.curved import CurvedCells, Remainders
from estimators.reconstruct.stress.inequalities import CellInequalities
from estimators.reconstruct.stress.moduli import Moduli
from estimators.reconstruct.stress.patches import StressPatches, whole_mesh_projection
from estimators.reconstruct.stress.polynomials import as_matrix, projected
from estimators.reconstruct.stress.tables import split_tables
from meshes.parallel import anywhere, norm
from meshes.tagged import TaggedMesh
from numerics.branches import branch
from numerics.forms import Expr
from numerics.linalg.operators import conjugate_gradients, while_it_pays
from problems.conditions import Dirichlet

# Sweeps go on while the later half of them has lowered the square by this share.
_WORTHWHILE = 0.06
# Sweeps that must factorise the patches anew pay only beyond this ratio of the moduli.
_STIFF = 10
# What is carried to the supports counts as negligible below this share of the correction δ.
_NEGLIGIBLE = 0.01
# On a curved mesh, defects are lifted again while each round shrinks them by this factor.
_CONTRACTION, _MOST_ROUNDS = 0.8, 30


@dataclass(frozen=True)
class EquilibratedStress:
    """σ_eq = τ + δ. Arrays have a row per owned cell.

    For every v, ℓ(v) − (σ_eq, ε(v)) is the work of `remainders`, `unbalanced` and `reactions`.

    Attributes:
        equilibration: What it came from.
        base: τ as (cell, mode, component). On a curved cell it is τ̂ instead.
        field: δ, a split field.
        remainders: What the load has beyond the degrees of σ_eq.
        transported: The norms of the part of δ that carries the patches' defects to the supports.
        unbalanced: On a curved mesh, δ has no such part, and these norms bound what it would be.
        reactions: The tractions on the supports, with the sign of a load.
    """

    equilibration: "Equilibration"
    base: np.ndarray
    field: np.ndarray
    remainders: Remainders
    transported: np.ndarray
    unbalanced: np.ndarray
    reactions: np.ndarray

    def combined(
        self, factor: float, other: "EquilibratedStress", other_factor: float
    ) -> "EquilibratedStress":
        """A linear combination, of which only τ and δ are meant."""
        base = factor * self.base + other_factor * other.base
        return replace(self, base=base, field=factor * self.field + other_factor * other.field)

    def polynomial(self, degree: int) -> tuple[Expr, np.ndarray]:
        """On straight cells, its projection onto a degree ≥ k and the norms of the rest."""
        mesh, cells = self.equilibration.mesh, self.equilibration.cells
        tables, embedding = cells.tables, cells.tables.embedding(degree)
        by_mode = self.field.reshape(len(self.field), tables.num_modes, len(tables.components))
        modes = embedding @ by_mode
        rest = cells.norms(self.field) ** 2 - ((modes @ cells.roots) ** 2).sum(axis=(1, 2))
        modes = modes @ cells.piola
        modes[:, : self.base.shape[1]] += self.base
        return as_matrix(mesh, tables.components, modes, degree), np.sqrt(np.maximum(rest, 0))

    def curved_distances(self, numerator: Expr, degree: int) -> np.ndarray:
        """`CurvedCells.distances`, and zero on the straight cells."""
        curved = self.equilibration.curved
        assert curved is not None
        field = self.equilibration.on_curved_cells(self.base, self.field)
        return curved.on_owned_cells(curved.distances(field, numerator, degree))


class Equilibration:
    """The problems on one mesh, which several loads can share. Every method is collective.

    Args:
        mesh: The mesh.
        degree: k ≥ 2, that of the stresses.
        moduli: They are near in this norm.
        supports: Only their places and components count. They must hold the body.
        everywhere: Whether sweeps solve one problem on the whole mesh, instead of the patches.

    Attributes:
        load_degree: That at which loads are given.
    """

    def __init__(
        self,
        mesh: TaggedMesh,
        degree: int,
        moduli: Moduli,
        supports: Sequence[Dirichlet],
        *,
        everywhere: bool = False,
    ) -> None:
        self.mesh = mesh = mesh.pulled_back
        self.degree, self.load_degree = degree, max(degree, mesh.order)
        self._moduli, self._supports, self._everywhere = moduli.softened(), supports, everywhere
        tables, owned = split_tables(mesh.cell, degree), np.arange(mesh.num_owned)
        held = np.zeros((mesh.num_owned, mesh.dim + 1, mesh.dim), bool)
        for support in supports:
            held[tuple(mesh.facets(support.tags).T)] = np.isin(range(mesh.dim), support.components)
        vertices = mesh.entities(0)[: mesh.num_owned]
        vertices = mesh.index_map(0).local_to_global(vertices.ravel()).reshape(vertices.shape)
        compliance = self._moduli.compliance(tables.components)
        turns = facet_turns(mesh.cell, vertices)

        self.cells = SplitCells(tables, mesh.vertices(owned), turns, held, compliance)
        self.curved = CurvedCells(mesh, self.cells) if mesh.curving else None
        self.balance = StressBalance(
            mesh, self.cells, self.curved.bulges() if self.curved else None
        )
        self.inequalities = CellInequalities(mesh, degree, moduli)
        self._patches = StressPatches(mesh, self.cells)

    def equilibrated(
        self, stress: Expr, degree: int, load: Forces, *, is_galerkin: bool, beside: float = 0.0
    ) -> EquilibratedStress:
        """A σ_eq that carries a load, and is near a stress.

        Args:
            stress: On straight cells, a polynomial. On curved ones, det F times the stress.
            degree: That of the polynomial.
            load: The load.
            is_galerkin: Whether the stress should already carry the load as far as P2 sees it.
            beside: The distance of σ_eq is to be added to this one, in squares.
        """
        mesh, cells = self.mesh, self.cells
        base = projected(mesh, cells.tables, branch(stress, curved=False), self.degree, degree)
        if self.curved:
            base[self.curved.rows] = self.curved.projected(stress)
        residual = _Residual(self, base, load)
        forces, rest = residual.of(np.zeros((mesh.num_owned, cells.tables.size)))
        beside = float(np.hypot(beside, norm(mesh.comm, self.inequalities.remainders(*rest[:2]))))

        if self.curved:
            return self._settled(residual, forces, beside)
        attempts = []
        for found in self._attempts(residual, forces, beside, is_galerkin):
            attempts.append(found)
            if self._is_negligible(found.transported, found.field, beside):
                break
        return min(attempts, key=lambda own: norm(mesh.comm, cells.norms(own.field)))

    def on_curved_cells(self, base: np.ndarray, field: np.ndarray) -> np.ndarray:
        """τ̂ + δ there, as one split field."""
        assert self.curved is not None
        rows, tables = self.curved.rows, self.cells.tables
        embedded = tables.embedding(self.degree).T @ base[rows]
        return field[rows] + embedded.reshape(len(rows), tables.size)

    def close(self) -> None:
        """Give back the memory of the solver that all ranks share. A later load sets it up anew."""
        if "_correction" in vars(self):
            self._correction.system.free()

    def forget(self) -> None:
        """And that of the patches' factors."""
        self._patches.forget()

    @cached_property
    def _correction(self) -> Correction:
        return Correction(self.mesh, self.cells, self._moduli, self._supports)

    def _attempts(
        self, residual: "_Residual", forces: Forces, beside: float, is_galerkin: bool
    ) -> Iterator[EquilibratedStress]:
        """On straight cells. Each one is tried only if those before it left large defects."""
        if is_galerkin:
            yield self._drained(residual, self._swept(self._patches.lifted(forces), beside))
        corrected = self._corrected(forces)
        yield self._drained(residual, self._swept(corrected, beside))
        # The correction was solved loosely, or rounding has spoilt the sweeps.
        yield (unswept := self._drained(residual, corrected))
        spread = self._drained(residual, self._swept(unswept.field, beside))
        yield replace(spread, transported=unswept.transported + spread.transported)

    def _corrected(self, forces: Forces) -> np.ndarray:
        """A field that carries any forces, on the chords."""
        field = self._correction.stress(forces)
        return field + self._patches.lifted(forces.less(self.cells.forces(field)))

    def _swept(self, field: np.ndarray, beside: float) -> np.ndarray:
        """CG over the fields that carry no forces, preconditioned by the patches."""
        cells, comm, basis = self.cells, self.mesh.comm, self.cells.tables.solenoidal
        is_stiff = anywhere(comm, self._moduli.bulk > _STIFF * self._moduli.shear)
        if not (self._patches.are_kept or is_stiff or self._everywhere):
            return field
        solver = contextlib.nullcontext(self._patches.projected)
        with whole_mesh_projection(self.mesh, cells) if self._everywhere else solver as projection:
            steps = conjugate_gradients(
                comm, lambda z: cells.tested(z @ basis), -cells.tested(field), projection
            )
            changes = while_it_pays(
                (change @ basis for change, _ in steps),
                lambda change: norm(comm, cells.norms(change)) ** 2,
                norm(comm, cells.norms(field)) ** 2 + beside**2,
                share=_WORTHWHILE,
                fewest=1,
            )
            return sum(changes, field)

    def _drained(self, residual: "_Residual", field: np.ndarray) -> EquilibratedStress:
        """On straight cells: the stress, once the field's defects are carried to the supports."""
        forces, remainders = residual.of(field)
        left = self.balance.balanced(forces)
        carrying, reactions = self.cells.lifted(left), self._on_supports(forces, left)
        norms = self.cells.norms(carrying), np.zeros(len(field))
        return EquilibratedStress(
            self, residual.base, field + carrying, remainders, *norms, reactions
        )

    def _settled(self, residual: "_Residual", forces: Forces, beside: float) -> EquilibratedStress:
        """A field carries nearly the same forces on a curved cell as on its chord. So iterate."""
        comm, change = self.mesh.comm, self._swept(self._corrected(forces), beside)
        field, best, least = change, None, np.inf
        for _ in range(_MOST_ROUNDS):
            # The two differ by forces that balance on each cell, but for a moment.
            on_chords = forces.facets - self.cells.tractions(change)
            forces, remainders = residual.of(field)
            left = self.balance.balanced(forces, kept=forces.facets - on_chords)
            sizes = (
                np.linalg.norm(left.cells, axis=(1, 2)),
                np.linalg.norm(left.facets, axis=(2, 3)),
            )
            norms = np.zeros(len(field)), self.inequalities.general(*sizes)
            size, enough = norm(comm, norms[1]), self._negligible(field, beside)
            if best is None or size < least:
                # The tree depends on the ranks. Its price, rounded up, does not.
                norms[1][:] *= max(enough / size, 1) if size > 0 else 1
                reactions = self._on_supports(forces, left)
                best = EquilibratedStress(self, residual.base, field, remainders, *norms, reactions)
            if not enough < size < _CONTRACTION * least:
                break
            forces.cells[:, self.cells.tables.load_modes :] = 0  # no field carries these
            least, change = size, self._corrected(forces)
            field = field + change
        assert best is not None
        return best

    def _on_supports(self, forces: Forces, left: Forces) -> np.ndarray:
        return (forces.facets - left.facets) * self.cells.held[:, :, None]

    def _is_negligible(self, norms: np.ndarray, field: np.ndarray, beside: float) -> bool:
        return norm(self.mesh.comm, norms) <= self._negligible(field, beside)

    def _negligible(self, field: np.ndarray, beside: float) -> float:
        return _NEGLIGIBLE * float(np.hypot(norm(self.mesh.comm, self.cells.norms(field)), beside))


class _Residual:
    """What τ + δ leaves of a load."""

    def __init__(self, equilibration: Equilibration, base: np.ndarray, load: Forces) -> None:
        self._equilibration, self.base, self._load = equilibration, base, load
        cells = equilibration.cells
        self._of_base = load.cut(cells.tables).less(cells.polynomial_forces(base))

    def of(self, field: np.ndarray) -> tuple[Forces, Remainders]:
        """The forces that patches can take, and the norms of the rest."""
        own, load, tables = self._equilibration, self._load, self._equilibration.cells.tables
        forces = self._of_base.less(own.cells.forces(field))
        of_facets = np.linalg.norm(load.facets[:, :, tables.facet_modes :], axis=(2, 3))
        of_cells = np.linalg.norm(load.cells[:, tables.load_modes :], axis=(1, 2))
        remainders = Remainders(of_cells, of_facets, np.zeros_like(of_facets))
        if curved := own.curved:
            there = Forces(*(array[curved.rows] for array in load))
            found = curved.residual(own.on_curved_cells(self.base, field), there, own.load_degree)
            for array, rows in zip((*forces, *remainders), (*found[0], *found[1]), strict=True):
                array[curved.rows] = rows
        return forces, remainders
