"""What the problems of all equations share: a mesh, a load, boundary data, a known solution."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from meshes.errors import InputError, unknown
from meshes.tagged import TaggedMesh
from numerics import measures
from numerics.forms import Expr
from problems.conditions import Condition, Dirichlet, Neumann, Pressure
from problems.continuity import dirichlet_jump
from problems.fields import (
    EXACT,
    Datum,
    Field,
    FromExact,
    PerRegion,
    identity,
    is_adjustable,
    is_zero,
    on_mesh,
)
from problems.keys import Key, RegionEntries
from problems.quantities import Quantity, ScalarField, scalar_components


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The base of every equation's data. Its class variables describe the problem file.

    Attributes:
        equation: The name of the equation, and of its module.
        is_vector: Whether u is a vector.
        keys: The coefficients.
        choices: Keys at the top of the file, each with the words that it takes.
        conditions: The kinds of boundary conditions.
        unknowns: The keys of [exact], each with the attribute that it fills.
        outputs: The fields of which quantities are taken, each with its tensor rank.
        boundary_outputs: Those that exist only on the boundary.
        example_source: What `hypercircle init` writes as the source, or its first component.
        has_continuous_trace: Whether u is in H¹, so that Dirichlet data must not jump.
        mesh: The mesh of level 0.
        source: The load f.
        dirichlet: The values of u, by boundary tag.
        neumann: The outward flux or traction, by boundary tag; zero where nothing is given.
        boundary_pressure: The P of a further traction −P n, by boundary tag.
        exact: The solution u, if it is known.
        energy: The solution's squared energy norm or minimal energy, if that is known.
        caveat: Why no bound is guaranteed, if the data themselves do not show it.
        gap: The squared error between a mesh and the curved domain that it approximates.
        quantities: The numbers that are asked for.
    """

    equation: ClassVar[str]
    is_vector: ClassVar[bool] = False
    keys: ClassVar[tuple[Key, ...]] = ()
    choices: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    conditions: ClassVar[tuple[type[Condition], ...]] = (Dirichlet, Neumann)
    unknowns: ClassVar[Mapping[str, str]] = {"u": "exact"}
    outputs: ClassVar[Mapping[str, int]] = {"u": 0}
    boundary_outputs: ClassVar[Mapping[str, int]] = {}
    example_source: ClassVar[str] = "1"
    has_continuous_trace: ClassVar[bool] = True

    mesh: TaggedMesh
    source: Datum = 0.0
    dirichlet: Mapping[int, Datum] = field(default_factory=dict)
    neumann: Mapping[int, Datum] = field(default_factory=dict)
    boundary_pressure: Mapping[int, Field] = field(default_factory=dict)
    exact: Field | None = None
    energy: float | None = None
    caveat: str | None = None
    gap: Callable[[TaggedMesh], float] | None = None
    quantities: tuple[Quantity, ...] = ()

    @classmethod
    def coefficients(cls, given: RegionEntries, chosen: Mapping[str, str]) -> dict[str, Any]:
        """The attributes that a file's entries give, with the `choices` it makes. Collective."""
        return {key.name: given.field(key.name, key.default) for key in cls.keys}

    @classmethod
    def check_mesh(cls, mesh: TaggedMesh) -> None:
        """Refuse a mesh on which the equation is not posed."""

    @classmethod
    def scalar_fields(cls, dim: int) -> dict[str, ScalarField]:
        """What a quantity may be taken of, by names such as u, flux_x and stress_xy."""
        anywhere = scalar_components(cls.outputs, dim, is_boundary_only=False)
        return anywhere | scalar_components(cls.boundary_outputs, dim, is_boundary_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of u."""
        return (self.mesh.dim,) if self.is_vector else ()

    @cached_property
    def dirichlet_jump(self) -> str | None:
        """A clause that says where the Dirichlet data jump, if they do and must not. Collective."""
        if not self.has_continuous_trace:
            return None
        return dirichlet_jump(self.mesh, self.dirichlet_data(self.mesh))

    def check(self) -> None:
        """Refuse data that admit no unique solution. Collective."""
        if self.boundary_pressure and Pressure not in self.conditions:
            raise InputError(f"'pressure' is no condition of {self.equation}.")
        for tag in (*self.dirichlet, *self.neumann, *self.boundary_pressure):
            if tag not in self.mesh.boundary_tags:
                raise unknown("boundary tag", tag, self.mesh.boundary_tags)
        conditions = [*self.dirichlet_data(self.mesh), *self.neumann_data(self.mesh)]
        for datum in (self.load(self.mesh), *(condition.value for condition in conditions)):
            if datum.ufl_shape != self.shape:
                wanted = f"vectors of length {self.mesh.dim}" if self.is_vector else "scalars"
                raise InputError(f"The source and boundary data of {self.equation} are {wanted}.")

    def check_coefficients(self, mesh: TaggedMesh) -> None:
        """Refuse coefficients that are out of range somewhere on a mesh. Collective."""

    def solution(self, mesh: TaggedMesh) -> Expr:
        """The exact solution u."""
        if self.exact is None:
            raise InputError('Data given as "exact" need the solution: add it under [exact].')
        return on_mesh(self.exact, mesh, self.shape)

    def exact_source(self, mesh: TaggedMesh) -> Expr:
        """The load that the exact solution meets."""
        raise InputError(f"The source of {self.equation} cannot be derived: give its formula.")

    def exact_traction(self, mesh: TaggedMesh, normal: Expr) -> Expr:
        """The Neumann datum that the exact solution meets."""
        raise InputError(f"Neumann data of {self.equation} cannot be derived: give their formula.")

    def load(self, mesh: TaggedMesh) -> Expr:
        """The load f."""
        if isinstance(self.source, FromExact):
            return self.exact_source(mesh)
        source = self.source
        if isinstance(source, PerRegion) and any(v is EXACT for v in source.values.values()):
            derived = self.exact_source(mesh)
            source = PerRegion(
                {tag: (lambda x: derived) if v is EXACT else v for tag, v in source.values.items()}
            )
        return on_mesh(source, mesh, self.shape)

    def dirichlet_data(self, mesh: TaggedMesh) -> list[Dirichlet]:
        """The Dirichlet conditions, with tags that share a datum grouped."""
        return self._conditions(Dirichlet, self.dirichlet, mesh, lambda: self.solution(mesh))

    def neumann_data(self, mesh: TaggedMesh) -> list[Neumann]:
        """The Neumann conditions on all that the other kinds leave free, zero ones included.

        Their value is g − P n.
        """
        normal = measures.normal(mesh)
        groups: dict[tuple[tuple[int, ...], object], list[int]] = {}
        for tag in sorted(filter(self._free, self.mesh.boundary_tags), key=self._free):
            pressure = self.boundary_pressure.get(tag, 0.0)
            groups.setdefault((self._free(tag), identity(pressure)), []).append(tag)

        conditions = []
        for (components, _), tags in groups.items():
            data = {tag: self.neumann.get(tag, 0.0) for tag in tags}
            found = self._conditions(Neumann, data, mesh, lambda: self.exact_traction(mesh, normal))
            if not _vanishes(pressure := self.boundary_pressure.get(tags[0], 0.0)):
                push = on_mesh(pressure, mesh) * normal
                found = [replace(g, value=g.value - push, is_zero=False) for g in found]
            conditions += [replace(condition, components=components) for condition in found]
        return conditions

    def _free(self, tag: int) -> tuple[int, ...]:
        fixed = self._given(self.dirichlet[tag]) if tag in self.dirichlet else ()
        return tuple(i for i in range(int(np.prod(self.shape))) if i not in fixed)

    def _given(self, datum: Datum) -> tuple[int, ...]:
        if isinstance(datum, Sequence):
            return tuple(i for i, entry in enumerate(datum) if entry is not None)
        return tuple(range(int(np.prod(self.shape))))

    def _conditions[C: Condition](
        self, kind: type[C], data: Mapping[int, Datum], mesh: TaggedMesh, derive: Callable[[], Expr]
    ) -> list[C]:
        groups: dict[object, list[int]] = {}
        for tag, datum in sorted(data.items()):
            groups.setdefault(identity(datum), []).append(tag)
        conditions = []
        for tags in groups.values():
            datum = data[tags[0]]
            value = derive() if isinstance(datum, FromExact) else on_mesh(datum, mesh, self.shape)
            conditions.append(kind(tuple(tags), value, self._given(datum), _vanishes(datum)))
        return conditions


def _vanishes(datum: Datum) -> bool:
    """Whether forms may leave it out. For a parameter that is 0, that would need other kernels."""
    return is_zero(datum) and not is_adjustable(datum)
